"""Asset grids. Each runs from exactly `low`, the borrowing limit, to exactly `high`, with nodes crowded near `low`.

All are differentiable in their bounds and shape. Any other increasing array serves as a grid too.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import as_float, whole_number
from jaxhet.core.status import Check, SolveError, Status, require

__all__ = ["affine_exponential", "exponential", "geometric", "power"]

Grid = Float[Array, " nodes"]


def geometric(low: ArrayLike, high: ArrayLike, nodes: int, *, pivot: ArrayLike | None = None) -> Grid:
    """Nodes evenly spaced in `log(a + pivot)`. The default `pivot = |low| + 0.25` is sequence-jacobian's."""
    grid, checks = _geometric(
        as_float(low), as_float(high), whole_number("nodes", nodes, least=2), None if pivot is None else as_float(pivot)
    )
    return require(grid, *checks)


def power(low: ArrayLike, high: ArrayLike, nodes: int, *, curvature: ArrayLike = 2.0) -> Grid:
    """`low + (high - low) u^curvature` at evenly spaced `u` in `[0, 1]`."""
    grid, checks = _power(as_float(low), as_float(high), whole_number("nodes", nodes, least=2), as_float(curvature))
    return require(grid, *checks)


def exponential(low: ArrayLike, high: ArrayLike, nodes: int, *, median: ArrayLike) -> Grid:
    """The geometric grid that has half its nodes below `median` (Gouin-Bonenfant and Toda 2023, section 4.6)."""
    grid, checks = _exponential(
        as_float(low), as_float(high), whole_number("nodes", nodes, least=2), as_float(median), affine=False
    )
    return require(grid, *checks)


def affine_exponential(low: ArrayLike, high: ArrayLike, nodes: int, *, median: ArrayLike) -> Grid:
    """Half the nodes evenly spaced on `[low, median]`, both included, and the rest as in `exponential`.

    Counting from one, node `n > nodes / 2` lies a fraction `n / nodes` along the exponential grid. `nodes` is even.
    """
    if whole_number("nodes", nodes, least=2) % 2 or nodes < 4:
        raise SolveError(f"An affine-exponential grid needs an even number of nodes, at least 4; got {nodes}.")
    grid, checks = _exponential(as_float(low), as_float(high), int(nodes), as_float(median), affine=True)
    return require(grid, *checks)


def _ordered(low: Array, high: Array) -> Check:
    message = "A grid needs finite bounds with low < high; got low = {low:g} and high = {high:g}."
    return Check(jnp.isfinite(high - low) & (low < high), Status.INVALID_INPUT, message, low=low, high=high)


def _log_spaced(low: Array, high: Array, offset: Array, fractions: Array) -> Array:
    """Points evenly spaced in `log(a - low + offset)`."""
    points = low + offset * jnp.expm1(fractions * jnp.log1p((high - low) / offset))
    return points.at[-1].set(high)


@functools.partial(jax.jit, static_argnums=2)
def _geometric(low: Array, high: Array, nodes: int, pivot: Array | None) -> tuple[Grid, tuple[Check, ...]]:
    offset = low + (jnp.where(low > 0, low, -low) + 0.25 if pivot is None else pivot)
    message = "A geometric grid needs low + pivot > 0; it is {offset:g}. Raise the pivot."
    checks = (_ordered(low, high), Check(offset > 0, Status.INVALID_INPUT, message, offset=offset))
    return _log_spaced(low, high, offset, jnp.linspace(0, 1, nodes)), checks


@functools.partial(jax.jit, static_argnums=2)
def _power(low: Array, high: Array, nodes: int, curvature: Array) -> tuple[Grid, tuple[Check, ...]]:
    message = "A power grid needs a positive curvature; got {curvature:g}."
    checks = (_ordered(low, high), Check(curvature > 0, Status.INVALID_INPUT, message, curvature=curvature))
    inner = low + (high - low) * jnp.linspace(0, 1, nodes)[1:-1] ** curvature
    return jnp.concatenate([low[None], inner, high[None]]), checks


@functools.partial(jax.jit, static_argnames=("nodes", "affine"))
def _exponential(low: Array, high: Array, nodes: int, median: Array, affine: bool) -> tuple[Grid, tuple[Check, ...]]:
    message = "The grid's median, {median:g}, must lie between low and the midpoint of low and high, {middle:g}."
    middle = (low + high) / 2
    inside = Check((low < median) & (median < middle), Status.INVALID_INPUT, message, median=median, middle=middle)
    offset = (median - low) ** 2 / (low + high - 2 * median)
    if affine:
        upper = _log_spaced(low, high, offset, jnp.arange(nodes // 2 + 1, nodes + 1) / nodes)
        grid = jnp.concatenate([jnp.linspace(low, median, nodes // 2), upper])
    else:
        grid = _log_spaced(low, high, offset, jnp.linspace(0, 1, nodes))
    return grid, (_ordered(low, high), inside)
