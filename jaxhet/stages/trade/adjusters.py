"""The best portfolio of those who pay a fixed cost. The future is not concave, so all local maxima are compared.

At each liquid node, the Euler equation of illiquid wealth is solved by the upper envelope, on a ladder of resources.
Between two liquid nodes, the choice is where the liquid Euler equation holds too. The other order would hold `a'` at
its nodes, which lie further apart than a period's consumption, and so would change the return to saving.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.numerics.envelope import AT_LIMIT, best_segments
from jaxhet.numerics.interpolation import clamp
from jaxhet.numerics.pointwise import pick_along, read_at
from jaxhet.stages.dc_egm import bounded_value
from jaxhet.stages.trade.budget import Budget, Cube, Nodes, place_among, within_limit

Rungs = Float[Array, "*choices states rungs"]

_LEAST_RATIO = 1e-3  # a negative return can make illiquid wealth a burden, and its Euler equation then has no solution


class Adjusters(NamedTuple):
    liquid: Cube
    illiquid: Cube
    continuation: Cube
    able: Bool[Array, "illiquid states nodes"]
    jumps: Bool[Array, "illiquid states nodes"]


class _Future(NamedTuple):
    """At each pair of choices, the resources at which each asset's Euler equation holds, and what the pair is worth."""

    liquid_knots: Float[Array, "nodes states illiquid"]
    illiquid_knots: Float[Array, "nodes states illiquid"]
    value: Float[Array, "nodes states illiquid"]
    illiquid_slope: Float[Array, "nodes states illiquid"]


class _Tried(NamedTuple):
    """A portfolio on each rung."""

    saved: Rungs
    chosen: Rungs
    continuation: Rungs
    illiquid_slope: Rungs
    gain: Rungs
    """By how much consumption exceeds that of the liquid Euler equation. If it is positive, more cash is better."""


def spending_all(budget: Budget, cost: Array) -> Adjusters:
    least = jnp.broadcast_to(within_limit(budget.least, budget.grid), budget.shape)
    able = budget.choose(least, budget.held - cost)[1]["consumption"] > 0
    return Adjusters(least, 0 * least, 0 * least, able, jnp.zeros_like(able))


def best_portfolios(budget: Budget, cost: Array, liquid: Cube, ratio: Cube, value: Cube) -> Adjusters:
    """From the expected marginal value of liquid wealth, that of illiquid wealth as a `ratio` to it, and the value."""
    illiquid = liquid * jnp.maximum(ratio, _LEAST_RATIO)
    knots = [budget.cash(budget.knots(x, jnp.zeros_like(x))) + budget.brought + cost for x in (liquid, illiquid)]
    value = bounded_value(budget.grid, liquid, value)
    future = _Future(*(x.T for x in (*knots, value, illiquid)))
    ladder = _ladder(budget)
    node, segment, able = _search(*without_gradient((budget, cost, future, ladder)))
    return _at_states(budget, ladder, _between(_tried(budget, future, ladder, node, segment)), able)


def _ladder(budget: Budget) -> Float[Array, "1 states rungs"]:
    """Resources along the diagonal of the two grids, with as many rungs as they have nodes together."""
    rungs = budget.grid.size + budget.illiquid.size

    def spread(nodes: Nodes) -> Array:
        place = np.linspace(0, nodes.size - 1, rungs)
        return jnp.interp(jnp.asarray(place, nodes.dtype), jnp.arange(nodes.size, dtype=nodes.dtype), nodes)

    return (budget.cash(spread(budget.grid)) + budget.gross_return * spread(budget.illiquid))[None]


def _tried(budget: Budget, future: _Future, ladder: Rungs, node: Array, segment: Array) -> _Tried:
    """The plan on each `segment` of the illiquid Euler equation at each liquid `node`."""
    count, states, _ = budget.shape
    cell = jnp.maximum(segment, 0)
    index = (node * states + jnp.arange(states, dtype=jnp.int32)[:, None]) * count + cell
    low, high = (_Future(*(pick_along(x.reshape(-1, 1, 1), index + k, 0) for x in future)) for k in (0, 1))
    width = high.illiquid_knots - low.illiquid_knots
    share = jnp.where(width > 0, (ladder - low.illiquid_knots) / jnp.where(width > 0, width, 1), 1)
    # The choice may pass the illiquid top by a cell, so that it is seen to bind.
    share = jnp.where(segment == AT_LIMIT, 0, clamp(share, 0.0, 2.0))
    read = jax.tree.map(lambda first, second: first + share * (second - first), low, high)
    bend = jnp.diff(budget.illiquid)[cell] * (low.illiquid_slope - high.illiquid_slope)
    continuation = read.value + _above_chord(share, bend, high.value - low.value)
    chosen = read_at(budget.brought, cell, share, 0)
    return _Tried(budget.grid[node], chosen, continuation, read.illiquid_slope, ladder - read.liquid_knots)


def _above_chord(share: Array, bend: Array, rise: Array) -> Array:
    """The height of a monotone parabola over its chord. `bend` is the fall of its slope times the cell's width."""
    return share * (1 - share) * jnp.clip(bend / 2, -jnp.abs(rise), jnp.abs(rise))


def _between(tried: _Tried) -> _Tried:
    """In each liquid cell, the portfolio at which the gain falls to zero; or else that of its lower node."""
    left = tried.gain[:-1]
    right = tried.gain[1:]
    turns = (left > 0) & (right <= 0)
    share = jnp.where(turns, left / jnp.where(turns, left - right, 1), 0)
    return jax.tree.map(lambda x: x[:-1] + share * (x[1:] - x[:-1]), tried)


def _worth(budget: Budget, cost: Array, ladder: Rungs, tried: _Tried) -> Rungs:
    least = jnp.broadcast_to(budget.grid[0], ladder.shape[-1:])
    transfer = ladder - tried.chosen - cost - budget.cash(least)
    # A user's utility may be finite, and even high, at a negative consumption.
    affordable = budget.choose(tried.saved, transfer, least)[1]["consumption"] > 0
    return jnp.where(affordable, budget.worth(tried.saved, tried.continuation, transfer, least), -jnp.inf)


def _search(
    budget: Budget, cost: Array, future: _Future, ladder: Rungs
) -> tuple[Int[Array, "2 states rungs"], Int[Array, "2 states rungs"], Bool[Array, "1 states rungs"]]:
    """On each rung, the liquid nodes on either side of the best choice, their segments, and whether there is one."""
    count = budget.grid.size
    shape = (count, *ladder.shape[1:])
    node = jax.lax.broadcasted_iota(jnp.int32, shape, 0)

    def worth(segment: Array) -> Array:
        tried = _tried(budget, future, ladder, node, segment.reshape(shape))
        return _worth(budget, cost, ladder, tried).reshape(segment.shape)

    knots, rungs = (x.reshape(-1, x.shape[-1]) for x in (future.illiquid_knots, jnp.broadcast_to(ladder, shape)))
    segment = best_segments(knots, rungs, worth).reshape(shape)
    # Each end comes twice, as a cell of no width that holds the choice of that corner.
    node, segment = (jnp.pad(x, ((1, 1), (0, 0), (0, 0)), mode="edge") for x in (node, segment))
    tried = _tried(budget, future, ladder, node, segment)
    rising = (tried.gain > 0).at[0].set(True).at[-1].set(False)
    peaks = jnp.where(rising[:-1] & ~rising[1:], _worth(budget, cost, ladder, _between(tried)), -jnp.inf)
    best = jnp.argmax(peaks, axis=0, keepdims=True).astype(jnp.int32)
    node, segment = (pick_along(x, jnp.concatenate([best, best + 1]), 0) for x in (node, segment))
    # Those who want no illiquid wealth would otherwise stay at the lower node, and put the rest into it.
    liquid, illiquid = (pick_along(x[..., :1], node, 0) for x in (future.liquid_knots, future.illiquid_knots))
    only_cash = (liquid[:1] < ladder) & (ladder <= liquid[1:]) & (liquid[1:] <= illiquid[1:])
    segment = jnp.where(only_cash & (segment[1:] == AT_LIMIT), AT_LIMIT, segment)
    return node, segment, jnp.any(jnp.isfinite(peaks), axis=0, keepdims=True)


def _at_states(budget: Budget, ladder: Rungs, best: _Tried, able: Array) -> Adjusters:
    """Between two rungs whose portfolios are far apart, savings are split as on the nearer one."""
    resources = jnp.moveaxis(budget.cash(budget.grid) + budget.held, 0, 1).reshape(1, budget.shape[1], -1)
    cell, share = place_among(ladder, resources)
    saved, chosen, later, slope, _ = best
    spare = saved - budget.grid[0]
    step = jnp.diff(ladder)
    bend = jnp.where(chosen[..., :-1] > 0, -jnp.diff(slope) * jnp.diff(saved + chosen), 0)
    bonus = _above_chord(share, pick_along(bend, cell, -1), pick_along(jnp.diff(later), cell, -1))
    jumps = pick_along((jnp.abs(jnp.diff(chosen)) > 3 * step) & (jnp.abs(jnp.diff(saved)) > 2 * step), cell, -1)
    total = read_at(spare + chosen, cell, share, -1)
    nearer = cell + (share > 0.5)
    part = pick_along(chosen / jnp.where(spare + chosen > 0, spare + chosen, 1), nearer, -1)
    chosen = jnp.where(jumps, part * total, read_at(chosen, cell, share, -1))
    saved = within_limit(
        jnp.where(jumps, budget.grid[0] + total - chosen, read_at(saved, cell, share, -1)), budget.grid
    )
    found = Adjusters(saved, chosen, read_at(later, cell, share, -1) + bonus, pick_along(able, cell, -1), jumps)
    return Adjusters(*(jnp.moveaxis(x.reshape(budget.shape[1], budget.shape[0], -1), 1, 0) for x in found))
