"""Moments that depend on who ranks where, at one date."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Scalar, as_float
from jaxhet.core.status import Check, SolveError, Status, require, unknown_name
from jaxhet.distributions.methods.base import Cells
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.process import CrossSection, Source, read_from
from jaxhet.moments.sources.leads_lags import Quantity
from jaxhet.moments.statistics.groups import Where, cross_section, finite_cells, is_grid, pooled
from jaxhet.moments.statistics.integrals import values_of
from jaxhet.moments.statistics.order_statistics import cdf_of, gini_of, lorenz_of, quantile_of
from jaxhet.runtime.conditions import Condition
from jaxhet.runtime.devices import is_untraced
from jaxhet.runtime.jit import jit
from jaxhet.stages.crossing import change_in


def cdf(population: Source, variable: Quantity, at: ArrayLike, *, where: Where = None) -> Float[Array, "..."]:
    """`P(x <= at)`."""
    section, variable, cells = _binned(population, variable, where)
    at = as_float(at)
    if is_untraced((cells, at)):
        return cdf_of(cells, at)
    # The bins' own derivative follows each lump, so the flow past `at` is that of the condition `variable <= at`.
    values = cells.low[..., : section.mass.shape[-1]] if section.has_points else read_from(section, variable)
    values = jnp.broadcast_to(values, section.mass.shape)

    def flow_past(level: Scalar) -> Scalar:
        below = (values <= level).astype(values.dtype)
        flow = section.with_edges(below, [Condition.comparing(below, values, level)])
        if section.has_points:
            return jnp.sum(section.mass * (flow - below))
        return change_in(jnp.sum(section.mass * flow), jnp.asarray(False))

    flow = jnp.vectorize(flow_past)(at)
    if section.averages_cells and is_grid(section, variable):
        return cdf_of(cells, at) + 0 * flow  # which is as good, and is NaN in the same cases
    return (cdf_of(cells, at) if section.has_points else jax.lax.stop_gradient(cdf_of(cells, at))) + flow


def quantile(population: Source, variable: Quantity, q: ArrayLike, *, where: Where = None) -> Float[Array, "..."]:
    """The smallest `x` with `P(variable <= x) >= q`. Under lotteries it is a value on the grid, and moves in jumps."""
    q = as_float(q)
    return require(quantile_of(_bins(population, variable, where)[0], q), _is_fraction(q))


def lorenz(population: Source, variable: Quantity, q: ArrayLike, *, where: Where = None) -> Float[Array, "..."]:
    """The share of the total held by the lowest fraction `q`. Households that tie at the boundary are split."""
    q = as_float(q)
    shares, positive = lorenz_of(_bins(population, variable, where, needs_mean=True)[0], q)
    return require(shares, _is_fraction(q), positive)


def top_share(
    population: Source, variable: Quantity, fraction: ArrayLike, *, where: Where = None
) -> Float[Array, "..."]:
    """The share of the total held by the highest `fraction`: 0.01 gives the top 1%. With debts it may exceed one."""
    return 1 - lorenz(population, variable, 1 - as_float(fraction), where=where)


def gini(population: Source, variable: Quantity, *, where: Where = None) -> Scalar:
    """`E|x - x'| / (2 E[x])` for two households drawn at random. With debts it may exceed one."""
    return require(*gini_of(*_bins(population, variable, where, needs_mean=True)))


def pareto_slope(
    population: Source,
    variable: Quantity = "assets",
    *,
    above: ArrayLike,
    weights: Literal["mass", "nodes"] = "mass",
    where: Where = None,
) -> Scalar:
    """Minus the slope, through the origin, of `log P(x > v | x >= above)` on `log(v / above)`, for `v >= above`.

    Each value `v` counts by its mass, as in a regression on a sample, or once with `weights="nodes"`. This is what one
    would measure in data; the exponent that the tail tends to is `population.tail.exponent`.
    """
    if weights not in ("mass", "nodes"):
        raise SolveError(unknown_name("weights", weights, ["mass", "nodes"]))
    slope, checks = _slope(_bins(population, variable, where)[0], as_float(above), weights == "mass")
    return require(slope, *checks)


@jit
def _slope(cells: Cells, above: Scalar, by_mass: bool) -> tuple[Scalar, tuple[Check, ...]]:
    order = jnp.argsort((cells.low + cells.high).ravel())
    low, high, mass = (x.ravel()[order] for x in cells)
    share = jnp.where(high > low, jnp.clip((high - above) / jnp.where(high > low, high - low, 1), 0, 1), high >= above)
    mass = mass * share
    value = (low + high) / 2
    at_least = jnp.append(jnp.cumsum(mass[::-1])[::-1], 0)
    first, after = (jnp.searchsorted(value, value, side=side) for side in ("left", "right"))
    beyond = at_least[after] + jnp.where(high > low, mass / 2, 0)
    used = (value >= above) & (beyond > 50 * jnp.finfo(mass.dtype).eps) & (mass > 0)
    x = jnp.log(jnp.where(used, value / above, 1))
    y = jnp.log(jnp.where(used, beyond / at_least[0], 1))
    weight = jnp.where(by_mass, mass, 1 / (after - first))
    message = "A Pareto slope needs several values at or above {above:g}, which must be positive. Change above=."
    enough = (above > 0) & (jnp.sum(used / (after - first)) > 1.5) | jnp.isnan(at_least[0])
    slope = -jnp.sum(weight * x * y) / jnp.sum(weight * x * x) + 0 * at_least[0]
    return slope, (Check(enough, Status.UNDEFINED_MOMENT, message, above=above),)


def _binned(people: Source, variable: Quantity, where: Where) -> tuple[CrossSection, Variable, Cells]:
    """The households, each counted once; the variable on their states; and its distribution."""
    section, (variable,) = cross_section(people, where, variable)
    section = section.by_head().plain()
    return section, variable, pooled(section, variable, finite_cells(section, variable))


def _bins(people: Source, variable: Quantity, where: Where, needs_mean: bool = False) -> tuple[Cells, bool]:
    """The variable's distribution, and whether its bins are in order."""
    section, variable, cells = _binned(people, variable, where)
    if needs_mean:
        # Reading the values refuses an infinite mean, or leaves NaN under a trace.
        cells = cells._replace(mass=_unless_nan(cells.mass, values_of(section, variable)))
    return cells, is_grid(section, variable)


@jit
def _unless_nan(mass: Array, values: Array) -> Array:
    return mass * jnp.where(jnp.all(jnp.isnan(values)), jnp.nan, 1).astype(mass.dtype)


def _is_fraction(q: Array) -> Check:
    message = "A fraction of the population must lie in [0, 1]; write the top 1% as 0.01."
    return Check((q >= 0) & (q <= 1), Status.INVALID_INPUT, message)
