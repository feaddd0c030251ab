"""Moments that depend on who ranks where, at one date.

A distribution is taken in bins, each with its mass spread evenly over an interval. Under lotteries the intervals are
points. Under DEGM they are fine enough to keep its accuracy, and results are smooth in parameters. Quantiles sort
nothing: XLA's sort is slower on a CPU than a bisection over all bins.
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.core.parameters import Scalar, as_float
from jaxhet.core.status import Check, SolveError, Status, nan_unless, require, unknown_name
from jaxhet.distributions.kernels import Field
from jaxhet.distributions.methods.base import Cells
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.process import CrossSection, Source, read_from
from jaxhet.moments.sources.leads_lags import Quantity
from jaxhet.moments.statistics.groups import Group, Where, cross_section
from jaxhet.moments.statistics.integrals import cells_of, is_finite, values_of
from jaxhet.numerics.interpolation import clamp
from jaxhet.runtime.conditions import Condition
from jaxhet.runtime.devices import is_untraced
from jaxhet.runtime.jit import filter_jit, jit
from jaxhet.stages.crossing import change_in

ByBin = Float[Array, "*bins"]


def cdf(population: Source, variable: Quantity, at: ArrayLike, *, where: Where = None) -> Float[Array, "..."]:
    """`P(x <= at)`."""
    section, variable, cells = _binned(population, variable, where)
    at = as_float(at)
    shares = _cdf(cells, at)
    if is_untraced((cells, at)):
        return shares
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
    if section.averages_cells and _is_grid(section, variable):
        return shares + 0 * flow  # which is as good, and is NaN in the same cases
    return (shares if section.has_points else jax.lax.stop_gradient(shares)) + flow


def quantile(population: Source, variable: Quantity, q: ArrayLike, *, where: Where = None) -> Float[Array, "..."]:
    """The smallest `x` with `P(variable <= x) >= q`. Under lotteries it is a value on the grid, and moves in jumps."""
    *_, cells = _binned(population, variable, where)
    return require(*_quantile(cells, as_float(q)))


def lorenz(population: Source, variable: Quantity, q: ArrayLike, *, where: Where = None) -> Float[Array, "..."]:
    """The share of the total held by the lowest fraction `q`. Households that tie at the boundary are split."""
    section, variable, cells = _binned(population, variable, where)
    return require(*_lorenz(cells, values_of(section, variable), as_float(q)))


def top_share(
    population: Source, variable: Quantity, fraction: ArrayLike, *, where: Where = None
) -> Float[Array, "..."]:
    """The share of the total held by the highest `fraction`: 0.01 gives the top 1%. With debts it may exceed one."""
    return 1 - lorenz(population, variable, 1 - as_float(fraction), where=where)


def gini(population: Source, variable: Quantity, *, where: Where = None) -> Scalar:
    """`E|x - x'| / (2 E[x])` for two households drawn at random. With debts it may exceed one."""
    section, variable, cells = _binned(population, variable, where)
    return require(*_gini(cells, values_of(section, variable), ordered=_is_grid(section, variable)))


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
    *_, cells = _binned(population, variable, where)
    return require(*_slope(cells, as_float(above), weights == "mass"))


def rank_band(
    population: Source,
    variable: Variable,
    low: ArrayLike,
    high: ArrayLike,
    *,
    where: Where = None,
    ties: Literal["split", "whole"] = "split",
) -> Field:
    """The weights of those whose rank by `variable` lies in `(low, high]`: `(0, 0.2)` is the bottom fifth.

    Households with the same value share its ranks at random, so the band's mass is exactly `high - low`. With
    `ties="whole"` a band instead takes in all of the value at which it ends. `where` ranks within another group.
    """
    if ties not in ("split", "whole"):
        raise SolveError(unknown_name("rule for ties", ties, ["split", "whole"]))
    group = Group(population, where)
    edges = jnp.stack([as_float(low), as_float(high)])
    band = bands(group.members(), group.process.own(variable), edges, split=ties == "split")[0]
    return band if group.weights is None else group.weights * band


def bands(section: CrossSection, variable: Variable, edges: Float[Array, " edges"], split: bool = True) -> Array:
    """The weights of each band of ranks between `edges`, along a first axis."""
    cells = cells_of(section, variable)
    return require(*_bands(cells, _is_grid(section, variable), edges, split, section.mass.shape[-1]))


def _binned(people: Source, variable: Quantity, where: Where) -> tuple[CrossSection, Variable, Cells]:
    """The households, each counted once; the variable on their states; and its distribution."""
    section, (variable,) = cross_section(people, where, variable)
    section = section.by_head().plain()
    return section, variable, require(*_finite(cells_of(section, variable), _is_grid(section, variable)))


def _is_grid(section: CrossSection, variable: Variable) -> bool:
    return isinstance(variable, str) and variable == "assets" and section.assets_are_grid


@filter_jit
def _finite(cells: Cells, pool_rows: bool) -> tuple[Cells, Check]:
    """`cells`, with zero for what is undefined where there is nobody. Rows with the same bins may be pooled."""
    exists = jnp.isfinite(cells.low + cells.high)
    low, high = (jnp.where(exists | (cells.mass != 0), end, 0) for end in (cells.low, cells.high))
    finite = is_finite(exists | ~(cells.mass > 0))
    if not pool_rows:
        return Cells(low, high, cells.mass), finite
    low, high, mass = (x.reshape(-1, x.shape[-1]) for x in (low, high, cells.mass))
    return Cells(low[0], high[0], jnp.sum(mass, axis=0)), finite


def _is_fraction(q: Array) -> Check:
    message = "A fraction of the population must lie in [0, 1]; write the top 1% as 0.01."
    return Check((q >= 0) & (q <= 1), Status.INVALID_INPUT, message)


def _rounding(x: Array) -> Array:
    """How far apart two values may be and still count as equal."""
    return 1000 * jnp.finfo(x.dtype).eps * jnp.abs(x)


def _is_atom(cells: Cells) -> Bool[Array, "*bins"]:
    return (cells.high == cells.low) | (cells.high - cells.low <= _rounding(cells.high))


def _share_below(cells: Cells, x: Scalar) -> ByBin:
    """How much of each bin is at most `x`."""
    atom = _is_atom(cells)
    spread = clamp(jnp.where(atom, 0, x - cells.low) / jnp.where(atom, 1, cells.high - cells.low), 0.0, 1.0)
    return jnp.where(atom, cells.low <= x, spread)


def _nan_if_failed(cells: Cells) -> Scalar:
    """Zero, or NaN with NaN derivatives: comparisons alone would turn a failed population into a number."""
    return 0 * jnp.sum(cells.mass * cells.low)


@jit
def _cdf(cells: Cells, at: Array) -> Array:
    return _each(lambda x: jnp.sum(cells.mass * _share_below(cells, x)) + 0 * jnp.sign(x), at) + _nan_if_failed(cells)


def _each(function: Callable[[Scalar], Scalar], points: Array) -> Array:
    """`function` at every point, one after another, so that memory does not grow with their number."""
    return jax.lax.map(jax.checkpoint(function), points.ravel()).reshape(points.shape)


def _smallest_reaching(cells: Cells, aim: Scalar) -> Scalar:
    """The smallest float at which the CDF reaches `aim`. Bisecting on bit patterns finds it at any scale."""
    info = jnp.finfo(cells.low.dtype)
    integer = jnp.dtype(f"int{info.bits}")

    def number(rank: Array) -> Scalar:
        size = jax.lax.bitcast_convert_type(jnp.abs(rank), info.dtype)
        return jnp.where(size < info.tiny, 0, jnp.where(rank < 0, -size, size))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] | ends[1]) - ((ends[0] ^ ends[1]) >> 1)
        reached = jnp.sum(cells.mass * _share_below(cells, number(middle))) >= aim
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    largest = jax.lax.bitcast_convert_type(jnp.asarray(info.max, info.dtype), integer)
    return number(jax.lax.fori_loop(0, info.bits, halve, (-largest, largest))[1])


def _one_quantile(cells: Cells, q: Scalar) -> Scalar:
    """An atom at the place is the answer; otherwise the CDF is locally a line, whose inverse gives the derivative."""
    fixed = jax.lax.stop_gradient(cells)
    eps = jnp.finfo(cells.mass.dtype).eps
    aim = jnp.maximum(jax.lax.stop_gradient(q) * jnp.sum(fixed.mass) * (1 - 50 * eps), 50 * eps)
    x = _smallest_reaching(fixed, aim)
    atom = _is_atom(fixed)
    here = jnp.where(atom & (fixed.low == x), fixed.mass, 0).ravel()
    around = ~atom & (fixed.low < x) & (x <= fixed.high)
    width = jnp.where(around, cells.high - cells.low, 1)
    density = jnp.sum(jnp.where(around, cells.mass / width, 0))
    shortfall = q - jnp.sum(cells.mass * jnp.where(around, (x - cells.low) / width, _share_below(fixed, x)))
    on_line = x + (shortfall - jax.lax.stop_gradient(shortfall)) / jnp.where(density > 0, density, jnp.inf)
    return jnp.where(jnp.sum(here) > 0, cells.low.ravel()[jnp.argmax(here)], on_line) + _nan_if_failed(cells)


def _bends(cells: Cells, x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The density at `x` and its first two derivatives, which flat bins lack and higher-order perturbation needs.

    They are differences over a few bins. Callers multiply them by powers of `x - stop_gradient(x)`, which changes
    neither a value nor a first derivative.
    """
    x = jax.lax.stop_gradient(x)
    around = ~_is_atom(cells) & (cells.low < x) & (x <= cells.high)
    density = jnp.sum(jnp.where(around, cells.mass, 0) / jnp.where(around, cells.high - cells.low, 1))
    spread = density > 0
    density = jnp.where(spread, density, 1)
    step = jax.lax.stop_gradient(jnp.where(spread, 8 * jnp.sum(cells.mass * around) / density, 1))
    cdf = jax.vmap(lambda k: jnp.sum(cells.mass * _share_below(cells, x + k * step)))(jnp.arange(-2, 3))
    return density, spread * jnp.diff(cdf, 2)[1] / step**2, spread * jnp.mean(jnp.diff(cdf, 3)) / step**3


@jit
def _quantile(cells: Cells, q: Array) -> tuple[Array, Check]:
    def curved(q: Scalar) -> Scalar:
        x = _one_quantile(cells, q)
        density, slope, curvature = _bends(cells, x)
        move = x - jax.lax.stop_gradient(x)
        return x - move**2 / density * (slope / 2 + move * (curvature / 6 - slope**2 / density / 2))

    return _each(curved, q), _is_fraction(q)


@filter_jit
def _bands(cells: Cells, is_grid: bool, edges: Array, split: bool, nodes: int) -> tuple[Array, *tuple[Check, ...]]:
    """Households that tie at an edge are below it in equal shares if `split`, and otherwise all of them."""
    pooled, finite = _finite(cells, is_grid)
    cells = _finite(cells, False)[0]

    def below_and_tied(cells: Cells, x: Scalar) -> tuple[ByBin, Bool[Array, "*bins"]]:
        tied = _is_atom(cells) & (jnp.abs(cells.low - x) <= _rounding(x))
        return jnp.where(tied, 0, _share_below(cells, x)), tied

    def lowest_fraction(q: Scalar) -> ByBin:
        x = _one_quantile(pooled, q)
        below, tied = below_and_tied(pooled, x)
        tied_mass = jnp.sum(pooled.mass * tied)
        missing = q * jnp.sum(pooled.mass) - jnp.sum(pooled.mass * below)
        share = clamp(missing / jnp.where(tied_mass > 0, tied_mass, 1), 0.0, 1.0) if split else 1
        below, tied = below_and_tied(cells, x)
        return jnp.where(q <= 0, 0, jnp.where(q >= 1, 1, below + share * tied)) + 0 * x

    below = jax.lax.map(lowest_fraction, edges)
    rising = (edges[0] >= 0) & (edges[-1] <= 1) & (jnp.diff(edges) > 0)
    message = "Ranks must rise, from at least 0 to at most 1; got {edges}. Write the top 1% as (0.99, 1)."
    checks = (finite, Check(rising, Status.INVALID_INPUT, message, edges=edges))
    if below.shape[-1] > nodes:
        # The bins of a Pareto tail all belong to the top node, so they must all be on one side of each edge.
        tail = cells.mass[..., nodes:]
        inside = below[..., nodes:]
        total = jnp.sum(tail, axis=-1)
        share = jnp.where(total > 0, jnp.sum(tail * inside, axis=-1) / jnp.where(total > 0, total, 1), inside[..., 0])
        uneven = jnp.sum(tail * jnp.abs(inside - share[..., None]), axis=(1, 2))
        message = "This band ends inside the Pareto tail, which the grid holds as one node. Raise the top of the grid."
        checks += (Check(~(uneven > 1e-3 * jnp.min(jnp.diff(edges))), Status.UNDEFINED_MOMENT, message),)
        below = below[..., :nodes].at[..., -1].set(share)
    return jnp.diff(below, axis=0), *checks


def _total(cells: Cells, values: Field) -> tuple[Scalar, Check]:
    """The mean, and the check that shares of it make sense. `values_of` left NaN in `values` if it is infinite."""
    middle = (cells.low + cells.high) / 2
    mean = nan_unless(~jnp.all(jnp.isnan(values)), jnp.sum(cells.mass * middle))
    size = jnp.sum(cells.mass * jnp.abs(middle))
    message = "Shares and the Gini need a clearly positive mean, and this one is {mean:.3g}. Use quantiles or the s.d."
    return mean, Check(~(mean <= 1e-3 * size), Status.UNDEFINED_MOMENT, message, mean=mean)


@jit
def _lorenz(cells: Cells, values: Field, q: Array) -> tuple[Array, Check, Check]:
    mean, positive = _total(cells, values)

    def held(q: Scalar) -> Scalar:
        """`q x - E[(x - variable)+]` at the quantile `x`."""
        x = _one_quantile(cells, q)
        share = _share_below(cells, x)
        bend = _bends(cells, x)[1] * (x - jax.lax.stop_gradient(x)) ** 3 / 6
        return q * x - jnp.sum(cells.mass * share * (x - cells.low - share * (cells.high - cells.low) / 2)) - bend

    return _each(held, q) / mean, _is_fraction(q), positive


@filter_jit
def _gini(cells: Cells, values: Field, ordered: bool) -> tuple[Scalar, Check]:
    mean, positive = _total(cells, values)
    middle = ((cells.low + cells.high) / 2).ravel()
    mass = cells.mass.ravel()
    within = mass**2 @ (cells.high - cells.low).ravel() / 6
    if not ordered:
        order = jnp.argsort(middle)
        middle = middle[order]
        mass = mass[order]
    return ((mass * middle) @ (2 * jnp.cumsum(mass) - mass - 1) + within) / mean, positive


@jit
def _slope(cells: Cells, above: Scalar, by_mass: bool) -> tuple[Scalar, Check]:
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
    return slope, Check(enough, Status.UNDEFINED_MOMENT, message, above=above)
