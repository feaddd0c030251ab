"""The inverse gamma distribution of the first kind, which NumPyro lacks. Importing this file imports NumPyro."""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpyro.distributions import InverseGamma, TransformedDistribution
from numpyro.distributions.transforms import PowerTransform
from scipy import optimize, special


class RootInverseGamma(TransformedDistribution):
    """The distribution of `x` when `x^2` is inverse gamma.

    `E x = sqrt(scale) Gamma(shape - 1/2) / Gamma(shape)`, and `E x^2 = scale / (shape - 1)`.
    """

    pytree_data_fields = ("square_shape", "square_scale")

    def __init__(self, shape: float, scale: float) -> None:
        self.square_shape = shape
        self.square_scale = scale
        super().__init__(InverseGamma(shape, scale), PowerTransform(0.5))

    @classmethod
    def with_moments(cls, mean: float, sd: float) -> "RootInverseGamma":
        share = 1 / (1 + (sd / mean) ** 2)  # (E x)^2 / E x^2, which rises from 0 to 1 with the shape

        def gap(shape: float) -> float:
            return (shape - 1) / float(special.poch(shape - 0.5, 0.5)) ** 2 - share

        shape: float = optimize.brentq(gap, 1, 2 + (mean / sd) ** 2, xtol=1e-15)  # pyright: ignore[reportAssignmentType]
        return cls(shape, math.pow(mean * special.poch(shape - 0.5, 0.5), 2))

    @property
    def mean(self) -> Array:
        return jnp.sqrt(self.square_scale) * jnp.exp(gammaln(self.square_shape - 0.5) - gammaln(self.square_shape))

    @property
    def variance(self) -> Array:
        return jnp.divide(self.square_scale, self.square_shape - 1) - self.mean**2
