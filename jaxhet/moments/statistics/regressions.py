"""Least squares on the whole population, with no sampling error."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.distributions.process import Source
from jaxhet.moments.sources.leads_lags import Quantity
from jaxhet.moments.statistics.groups import Where
from jaxhet.moments.statistics.joint import varies
from jaxhet.moments.statistics.means import moments_of, root
from jaxhet.runtime.jit import jit


class Regression(NamedTuple):
    coefficients: Float[Array, " regressors"]
    """The intercept, and then one for each regressor."""
    r_squared: Float[Array, ""]
    residual_sd: Float[Array, ""]


def regression(
    population: Source, outcome: Quantity, regressors: Quantity | Sequence[Quantity], *, where: Where = None
) -> Regression:
    """The best linear predictor of `outcome` from a constant and `regressors`, any of which may span dates."""
    variables = [outcome, *(regressors if isinstance(regressors, list | tuple) else [regressors])]
    if len(variables) < 2:
        raise SolveError("A regression needs at least one regressor.")
    means, covariance, _, constant = moments_of(population, variables, where, 2)
    fit, checks = _least_squares(means, covariance, constant)
    return require(fit, *checks)


@jit
def _least_squares(means: Array, covariance: Array, constant: Array) -> tuple[Regression, tuple[Check, ...]]:
    spread = jnp.sqrt(jnp.diagonal(covariance))
    correlations = covariance / spread / spread[:, None]
    standardized = jnp.linalg.solve(correlations[1:, 1:], correlations[1:, 0])
    slopes = standardized * spread[0] / spread[1:]
    explained = standardized @ correlations[1:, 0]
    smallest = jnp.linalg.eigvalsh(jax.lax.stop_gradient(correlations[1:, 1:]))[0]
    message = "The regressors are collinear: one is a linear function of the others. Drop it."
    independent = Check(~(smallest < jnp.finfo(means.dtype).eps ** (2 / 3)), Status.UNDEFINED_MOMENT, message)
    fit = Regression(
        jnp.append(means[0] - slopes @ means[1:], slopes), explained, spread[0] * root(jnp.abs(1 - explained))
    )
    return fit, (varies(constant, "The regression"), independent)
