"""Asset grids. Each runs from exactly `low`, the borrowing limit, to exactly `high`, with nodes crowded near `low`.

All are differentiable in their bounds and shape. Any other increasing array serves as a grid too.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import as_float, whole_number
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.runtime.jit import filter_jit

__all__ = ["affine_exponential", "exponential", "geometric", "power", "refined"]

Grid = Float[Array, " nodes"]
Spacing = Callable[..., tuple[Grid, Check]]


def geometric(low: ArrayLike, high: ArrayLike, nodes: int, *, pivot: ArrayLike | None = None) -> Grid:
    """Nodes evenly spaced in `log(a + pivot)`. The default `pivot = |low| + 0.25` is sequence-jacobian's."""
    return _grid(_geometric, low, high, nodes, None if pivot is None else as_float(pivot))


def power(low: ArrayLike, high: ArrayLike, nodes: int, *, curvature: ArrayLike = 2.0) -> Grid:
    """`low + (high - low) u^curvature` at evenly spaced `u` in `[0, 1]`."""
    return _grid(_power, low, high, nodes, as_float(curvature))


def exponential(low: ArrayLike, high: ArrayLike, nodes: int, *, median: ArrayLike) -> Grid:
    """The geometric grid that has half its nodes below `median` (Gouin-Bonenfant and Toda 2023, section 4.6)."""
    return _grid(_exponential, low, high, nodes, as_float(median))


def affine_exponential(low: ArrayLike, high: ArrayLike, nodes: int, *, median: ArrayLike) -> Grid:
    """Half the nodes evenly spaced on `[low, median]`, both included, and the rest as in `exponential`.

    Counting from one, node `n > nodes / 2` lies a fraction `n / nodes` along the exponential grid. `nodes` is even.
    """
    if whole_number("nodes", nodes, least=2) % 2 or nodes < 4:
        raise SolveError(f"An affine-exponential grid needs an even number of nodes, at least 4; got {nodes}.")
    return _grid(_affine_exponential, low, high, nodes, as_float(median))


def refined(grid: ArrayLike, limits: ArrayLike, *, scale: ArrayLike = 1.0, added: int | None = None) -> Grid:
    """A grid with the ends of `grid` and `added` more nodes, which crowd at and just above each of `limits`.

    Derivatives in borrowing limits that move apart need such a grid. `scale` is about one period's consumption. By
    default 480 nodes are added for one limit, and 960 for several. The inner nodes of `grid` are not kept, save one
    at zero, but no stretch loses any density. The result has no derivatives.
    """
    limits = as_float(limits).ravel()
    added = whole_number("added", 480 * min(limits.size, 2) if added is None else added, least=1)
    return _refined(*jax.lax.stop_gradient((as_float(grid), limits, as_float(scale))), added)


def distance_to_nearest(points: Float[Array, " points"], limits: Float[Array, "..."]) -> Float[Array, " points"]:
    """How far each point lies above a limit. Below one, where fewer households go, distance counts tenfold."""
    limits = jnp.pad(jnp.sort(limits.ravel()), 1, constant_values=(-jnp.inf, jnp.inf))
    above = jnp.searchsorted(limits, points, side="right")
    return jnp.minimum(points - limits[above - 1], 10 * (limits[above] - points))


@filter_jit
def _refined(grid: Grid, limits: Array, scale: Array, added: int) -> Grid:
    """The added nodes are `least + 0.02 d + 0.008 d^2` apart at a distance `d`, with the smallest `least` that fits."""
    steps = np.geomspace(1e-6, 100, 400).astype(grid.dtype)
    mesh = (limits[:, None] + scale * np.concatenate([-steps[::4] / 10, steps])).ravel()
    mesh = jnp.sort(jnp.concatenate([grid, jnp.clip(mesh, grid[0], grid[-1])]))
    distance = distance_to_nearest((mesh[1:] + mesh[:-1]) / 2, limits) / scale
    least = np.geomspace(1e-5 if grid.dtype == np.float64 else 1e-3, 0.1, 28).astype(grid.dtype)
    counts = jnp.diff(mesh) / scale / (least[:, None] + distance * (0.02 + 0.008 * distance))
    counts = counts[jnp.sum(jnp.sum(counts[:-1], axis=1) > added)]
    place = jnp.interp(mesh, grid, jnp.arange(grid.size, dtype=grid.dtype))
    place += added * jnp.pad(jnp.cumsum(counts), (1, 0)) / jnp.sum(counts)
    inner = jnp.interp(jnp.arange(1, grid.size + added - 1, dtype=grid.dtype), place, mesh)
    zero = jnp.any(grid[1:-1] == 0) & (jnp.arange(inner.size) == jnp.argmin(jnp.abs(inner)))
    return jnp.concatenate([grid[:1], jnp.where(zero, 0, inner), grid[-1:]])


def _grid(spacing: Spacing, low: ArrayLike, high: ArrayLike, nodes: int, shape: Array | None) -> Grid:
    grid, checks = _spaced(spacing, as_float(low), as_float(high), whole_number("nodes", nodes, least=2), shape)
    return require(grid, *checks)


@filter_jit
def _spaced(spacing: Spacing, low: Array, high: Array, nodes: int, shape: Array | None) -> tuple[Grid, list[Check]]:
    message = "A grid needs finite bounds with low < high; got low = {low:g} and high = {high:g}."
    ordered = Check(jnp.isfinite(high - low) & (low < high), Status.INVALID_INPUT, message, low=low, high=high)
    grid, valid = spacing(low, high, nodes, shape)
    return grid, [ordered, valid]


def _log_spaced(low: Array, high: Array, offset: Array, fractions: Array) -> Array:
    """Points evenly spaced in `log(a - low + offset)`."""
    points = low + offset * jnp.expm1(fractions * jnp.log1p((high - low) / offset))
    return points.at[-1].set(high)


def _geometric(low: Array, high: Array, nodes: int, pivot: Array | None) -> tuple[Grid, Check]:
    offset = low + (jnp.where(low > 0, low, -low) + 0.25 if pivot is None else pivot)
    message = "A geometric grid needs low + pivot > 0; it is {offset:g}. Raise the pivot."
    valid = Check(offset > 0, Status.INVALID_INPUT, message, offset=offset)
    return _log_spaced(low, high, offset, jnp.linspace(0, 1, nodes)), valid


def _power(low: Array, high: Array, nodes: int, curvature: Array) -> tuple[Grid, Check]:
    message = "A power grid needs a positive curvature; got {curvature:g}."
    valid = Check(curvature > 0, Status.INVALID_INPUT, message, curvature=curvature)
    inner = low + (high - low) * jnp.linspace(0, 1, nodes)[1:-1] ** curvature
    return jnp.concatenate([low[None], inner, high[None]]), valid


def _exponential(low: Array, high: Array, nodes: int, median: Array) -> tuple[Grid, Check]:
    message = "The grid's median, {median:g}, must lie between low and the midpoint of low and high, {middle:g}."
    middle = (low + high) / 2
    valid = Check((low < median) & (median < middle), Status.INVALID_INPUT, message, median=median, middle=middle)
    offset = (median - low) ** 2 / (low + high - 2 * median)
    return _log_spaced(low, high, offset, jnp.linspace(0, 1, nodes)), valid


def _affine_exponential(low: Array, high: Array, nodes: int, median: Array) -> tuple[Grid, Check]:
    upper, valid = _exponential(low, high, nodes + 1, median)
    return jnp.concatenate([jnp.linspace(low, median, nodes // 2), upper[nodes // 2 + 1 :]]), valid
