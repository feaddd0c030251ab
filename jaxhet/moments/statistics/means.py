"""Moments that are means of products, and regressions: of one date, or of leads, lags and changes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import Scalar
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.distributions.process import Source, source_of
from jaxhet.moments.sources.leads_lags import Quantity, spans_dates
from jaxhet.moments.statistics.groups import Group, Where, cross_section
from jaxhet.moments.statistics.integrals import central_moment, mean_of
from jaxhet.moments.statistics.joint import Joint, is_constant, joint_moments, varies
from jaxhet.numerics.interpolation import clamp
from jaxhet.runtime.jit import jit


def mean(population: Source, variable: Quantity, *, where: Where = None) -> Scalar:
    """`E[x]`."""
    if spans_dates(variable):
        return joint_moments(population, [variable], where, 1).means[0]
    section, (variable,) = cross_section(population, where, variable)
    return mean_of(section, variable)


def covariance(population: Source, x: Quantity, y: Quantity, *, where: Where = None) -> Scalar:
    """`E[(x - E[x]) (y - E[y])]`."""
    if spans_dates(x, y):
        return joint_moments(population, [x, y], where, 2).covariance[0, 1]
    section, variables = cross_section(population, where, x, y)
    return central_moment(section, *variables)


def variance(population: Source, variable: Quantity, *, where: Where = None) -> Scalar:
    """`E[(x - E[x])^2]`."""
    if spans_dates(variable):
        return jnp.abs(joint_moments(population, [variable], where, 2).covariance[0, 0])
    return jnp.abs(covariance(population, variable, variable, where=where))


def sd(population: Source, variable: Quantity, *, where: Where = None) -> Scalar:
    """The square root of `variance`."""
    return root(variance(population, variable, where=where))


@jit
def root(variance: Array) -> Array:
    """The square root, with a derivative of zero where the variable is constant."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def correlation(population: Source, x: Quantity, y: Quantity, *, where: Where = None) -> Scalar:
    """`covariance(x, y) / (sd(x) sd(y))`. With a `lead` or a `lag` it is a cross-correlation."""
    joint = _moments_of(population, [x, y], where, 2)
    return require(*_correlation(joint.covariance, joint.constant))


@jit
def _correlation(covariance: Array, constant: Array) -> tuple[Scalar, Check]:
    ratio = covariance[0, 1] / jnp.sqrt(covariance[0, 0] * covariance[1, 1])
    return clamp(ratio, -1.0, 1.0), varies(constant, "The correlation")


def skewness(population: Source, variable: Quantity, *, where: Where = None) -> Scalar:
    """`E[(x - E[x])^3] / sd^3`."""
    return _standardized(population, variable, where, 3, "Skewness")


def kurtosis(population: Source, variable: Quantity, *, where: Where = None) -> Scalar:
    """`E[(x - E[x])^4] / sd^4`, which is 3 for a normal distribution."""
    return _standardized(population, variable, where, 4, "Kurtosis")


def _standardized(people: Source, variable: Quantity, where: Where, order: int, name: str) -> Scalar:
    joint = _moments_of(people, [variable], where, order)
    return require(joint.higher[-1] / joint.covariance[0, 0] ** (order / 2), varies(joint.constant, name))


def _moments_of(people: Source, variables: Sequence[Quantity], where: Where, order: int) -> Joint:
    """Their means and covariances, and as the last of `higher` the first one's central moment of `order`."""
    if spans_dates(*variables):
        return joint_moments(people, variables, where, order)
    section, own = cross_section(people, where, *variables)
    higher = jnp.array([central_moment(section, *[own[0]] * order)] if order > 2 else [])
    pairs = {(i, j): central_moment(section, x, y) for i, x in enumerate(own) for j, y in enumerate(own[: i + 1])}
    covariance = jnp.array([[pairs[max(i, j), min(i, j)] for j in range(len(own))] for i in range(len(own))])
    means = jnp.stack([mean_of(section, x) for x in own])
    return Joint(means, covariance, higher, is_constant(jnp.diagonal(covariance), means))


def group_size(population: Source, where: Where) -> Scalar:
    """The share of the population that is in a group."""
    return jnp.sum(Group(population, where).mass)


def share(population: Source, variable: Quantity, where: Where) -> Scalar:
    """The part of the total of `variable` that a group holds."""
    held = mean(population, variable, where=where) * group_size(population, where)
    return held / mean(population, variable, where=1.0)


def mass_at_limit(population: Source, *, where: Where = None) -> Scalar:
    """The share who bring in `grid[0]`. Under lotteries that includes part of those in the first cell.

    Under a borrowing limit apart from the grid, it is the share who choose that limit.
    """
    whole = source_of(population).as_section()
    if whole is not None and (chosen := whole.chooses_limit()) is not None:
        return mean(population, chosen, where=where)
    return cross_section(population, where)[0].by_head().mass_at_lowest_node()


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
    joint = _moments_of(population, variables, where, 2)
    return require(*_least_squares(joint.means, joint.covariance, joint.constant))


@jit
def _least_squares(means: Array, covariance: Array, constant: Array) -> tuple[Regression, Check, Check]:
    spread = jnp.sqrt(jnp.diagonal(covariance))
    correlations = covariance / spread / spread[:, None]
    standardized = jnp.linalg.solve(correlations[1:, 1:], correlations[1:, 0])
    slopes = standardized * spread[0] / spread[1:]
    explained = standardized @ correlations[1:, 0]
    smallest = jnp.linalg.eigvalsh(jax.lax.stop_gradient(correlations[1:, 1:]))[0]
    message = "The regressors are collinear: one is a linear function of the others. Drop it."
    independent = Check(~(smallest < jnp.finfo(means.dtype).eps ** (2 / 3)), Status.UNDEFINED_MOMENT, message)
    coefficients = jnp.append(means[0] - slopes @ means[1:], slopes)
    fit = Regression(coefficients, explained, residual_sd=spread[0] * root(jnp.abs(1 - explained)))
    return fit, varies(constant, "The regression"), independent
