"""The inverse gamma distribution of the first kind, which NumPyro lacks. Importing this file imports NumPyro."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpyro.distributions import Gamma, TransformedDistribution
from numpyro.distributions.transforms import PowerTransform
from scipy import optimize, special


class RootInverseGamma(TransformedDistribution):
    """The distribution of `x`, with a given mean and s.d., when `1 / x^2` is gamma.

    `E x = sqrt(rate) Gamma(shape - 1/2) / Gamma(shape)`, and `E x^2 = rate / (shape - 1)`.
    """

    base_dist: Any  # a Gamma, whose parameters NumPyro sets by name and leaves untyped

    def __init__(self, mean: float, sd: float) -> None:
        share = 1 / (1 + (sd / mean) ** 2)  # (E x)^2 / E x^2, which rises from 0 to 1 with the shape

        def gap(shape: float) -> float:
            return (shape - 1) / float(special.poch(shape - 0.5, 0.5)) ** 2 - share

        shape: float = optimize.brentq(gap, 1, 2 + (mean / sd) ** 2, xtol=1e-15)  # pyright: ignore[reportAssignmentType]
        super().__init__(Gamma(shape, float(mean * special.poch(shape - 0.5, 0.5)) ** 2), PowerTransform(-0.5))

    @property
    def mean(self) -> Array:
        shape = self.base_dist.concentration
        return jnp.sqrt(self.base_dist.rate) * jnp.exp(gammaln(shape - 0.5) - gammaln(shape))

    @property
    def variance(self) -> Array:
        return jnp.divide(self.base_dist.rate, self.base_dist.concentration - 1) - self.mean**2
