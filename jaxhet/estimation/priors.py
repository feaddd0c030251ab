"""Priors from a mean and a standard deviation, as in Dynare. Each is a NumPyro distribution, and any other will do."""

import math
from typing import Any

import jax.numpy as jnp

from jaxhet.core.extras import load
from jaxhet.core.status import SolveError

__all__ = ["beta", "gamma", "inverse_gamma", "normal", "uniform"]

Prior = Any
"""A continuous NumPyro distribution."""


def normal(mean: float, sd: float) -> Prior:
    """On the whole line."""
    return load("numpyro.distributions").Normal(*_checked("normal", mean, sd))


def uniform(mean: float, sd: float) -> Prior:
    """On `mean - sqrt(3) sd` to `mean + sqrt(3) sd`. To give the ends instead, use NumPyro's `Uniform(low, high)`."""
    mean, sd = _checked("uniform", mean, sd)
    return load("numpyro.distributions").Uniform(mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd)


def beta(mean: float, sd: float) -> Prior:
    """Between 0 and 1, for a persistence or a share. Its shapes are `mean n` and `(1 - mean) n`.

    Here `n = mean (1 - mean) / sd^2 - 1`.
    """
    mean, sd = _checked("beta", mean, sd, low=0, high=1)
    if not sd < (most := math.sqrt(mean * (1 - mean))):
        raise SolveError(f"A beta prior with mean {mean:g} needs an sd below {most:.4g}; got {sd:g}.")
    count = (most / sd) ** 2 - 1
    return load("numpyro.distributions").Beta(mean * count, (1 - mean) * count)


def gamma(mean: float, sd: float) -> Prior:
    """Above 0, with shape `(mean / sd)^2` and rate `mean / sd^2`."""
    mean, sd = _checked("gamma", mean, sd, low=0)
    return load("numpyro.distributions").Gamma((mean / sd) ** 2, mean / sd**2)


def inverse_gamma(mean: float, sd: float, *, kind: int = 1) -> Prior:
    """Above 0, for the s.d. of a shock. `mean` and `sd` are those of the parameter itself, and `sd` may be infinite.

    With `kind=1` the parameter's square has an inverse gamma distribution, as with Dynare's `inv_gamma_pdf`. With
    `kind=2` the parameter itself has, as with `inv_gamma2_pdf`.
    """
    mean, sd = _checked("inverse gamma", mean, sd, low=0, infinite_sd=True)
    if kind not in (1, 2):
        raise SolveError(f"kind must be 1 or 2; got {kind!r}.")
    distributions = load("numpyro.distributions")
    if kind == 2:
        shape = jnp.asarray(2 + (mean / sd) ** 2)  # as a Python float, it would make an infinite variance an error
        return distributions.InverseGamma(shape, mean * (shape - 1))

    from jaxhet.estimation.root_inverse_gamma import RootInverseGamma

    return RootInverseGamma(mean, sd)


def _checked(
    family: str, mean: float, sd: float, low: float = -math.inf, high: float = math.inf, infinite_sd: bool = False
) -> tuple[float, float]:
    mean = float(mean)
    sd = float(sd)
    if not low < mean < high:
        raise SolveError(f"The mean of a {family} prior must lie between {low:g} and {high:g}; got {mean:g}.")
    if not (sd > 0 and (infinite_sd or sd < math.inf)):
        finite = "" if infinite_sd else " and finite"
        raise SolveError(f"The sd of a {family} prior must be positive{finite}; got {sd:g}.")
    return mean, sd
