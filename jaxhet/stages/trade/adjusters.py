"""The best portfolio of those who pay a fixed cost. The future is not concave, so all local maxima are compared.

An adjuster with resources `x` that chooses `a'` saves like a keeper of `a'` with cash `x - cost - a'`. That problem is
solved by the upper envelope for every illiquid node, on a ladder of resources. Between two nodes, `a'` is where the
marginal value of illiquid wealth equals marginal utility.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.numerics.envelope import AT_LIMIT, best_segments
from jaxhet.numerics.pointwise import pick_along, read_at
from jaxhet.stages.dc_egm import bounded_value
from jaxhet.stages.trade.budget import Budget, Cube, Nodes, place_among, within_limit

Rungs = Float[Array, "*choices states rungs"]


class Adjusters(NamedTuple):
    liquid: Cube
    illiquid: Cube
    continuation: Cube
    able: Bool[Array, "illiquid states nodes"]
    jumps: Bool[Array, "illiquid states nodes"]


class _Future(NamedTuple):
    """At each pair of choices, the resources that lead to it and what it is worth."""

    resources: Cube
    liquid: Cube
    ratio: Cube
    value: Cube


class _Tried(NamedTuple):
    """The best liquid savings beside a given illiquid node."""

    saved: Rungs
    continuation: Rungs
    worth: Rungs
    marginal_utility: Rungs
    gain: Rungs
    """The marginal value of illiquid wealth over marginal utility, less one."""


def spending_all(budget: Budget, cost: Array) -> Adjusters:
    least = jnp.broadcast_to(within_limit(budget.least, budget.grid), budget.shape)
    able = budget.choose(least, budget.held - cost)[1]["consumption"] > 0
    return Adjusters(least, 0 * least, 0 * least, able, jnp.zeros_like(able))


def best_portfolios(budget: Budget, cost: Array, liquid: Cube, ratio: Cube, value: Cube) -> Adjusters:
    """From the expected marginal value of liquid wealth, that of illiquid wealth as a `ratio` to it, and the value."""
    needed = budget.cash(budget.knots(liquid, jnp.zeros_like(liquid))) + budget.brought + cost
    value = bounded_value(budget.grid, liquid, value)
    future, ladder = _Future(needed, liquid, ratio, value), _ladder(budget)
    node, segment, able = _search(*without_gradient((budget, cost, future, ladder)))
    # Where nothing can be bought, any affordable resources keep the derivatives finite.
    resources = jnp.where(able, ladder, jax.lax.stop_gradient(needed[:1, :, :1]))
    tried = _tried(budget, cost, future, resources, node, segment)
    share, bonus = _between(tried, jnp.diff(budget.illiquid[node], axis=0))
    saved, chosen, continuation = (
        x[:1] + share * (x[1:] - x[:1]) for x in (tried.saved, budget.illiquid[node], tried.continuation)
    )
    continuation = continuation + bonus / budget.discounts((1.0,))[..., -1:]
    return _at_states(budget, ladder, saved, chosen, continuation, able)


def _ladder(budget: Budget) -> Float[Array, "1 states rungs"]:
    """Resources along the diagonal of the two grids, with as many rungs as they have nodes together."""
    rungs = budget.grid.size + budget.illiquid.size

    def spread(nodes: Nodes) -> Array:
        place = np.linspace(0, nodes.size - 1, rungs)
        return jnp.interp(jnp.asarray(place, nodes.dtype), jnp.arange(nodes.size, dtype=nodes.dtype), nodes)

    return (budget.cash(spread(budget.grid)) + budget.gross_return * spread(budget.illiquid))[None]


def _tried(budget: Budget, cost: Array, future: _Future, resources: Rungs, node: Array, segment: Array) -> _Tried:
    """The plan on each `segment` of the liquid Euler equation at each illiquid `node`."""
    _, states, nodes = budget.shape
    cell, limited = jnp.maximum(segment, 0), segment == AT_LIMIT
    index = (node * states + jnp.arange(states, dtype=jnp.int32)[:, None]) * nodes + cell
    flat = _Future(*(x.reshape(-1, 1, 1) for x in future))
    low, high = pick_along(flat.resources, index, 0), pick_along(flat.resources, index + 1, 0)
    share = jnp.where(limited, 0, jnp.where(high > low, (resources - low) / jnp.where(high > low, high - low, 1), 1))
    saved, continuation = read_at(budget.grid[:, None, None], cell, share, 0), read_at(flat.value, index, share, 0)
    least = jnp.broadcast_to(budget.grid[0], resources.shape[-1:])
    transfer = resources - budget.illiquid[node] - cost - budget.cash(least)
    marginal_value, outcomes = budget.choose(saved, transfer, least)
    marginal_utility = marginal_value / budget.unit[:, :1]
    # A user's utility may be finite, and even high, at a negative consumption.
    worth = jnp.where(outcomes["consumption"] > 0, budget.worth(saved, continuation, transfer, least), -jnp.inf)
    wanted = budget.discounts((1.0,))[..., -1:] * pick_along(flat.liquid, index, 0) / marginal_utility
    gain = read_at(flat.ratio, index, jnp.minimum(share, 1), 0) * jnp.where(limited, wanted, 1) - 1
    return _Tried(saved, continuation, worth, marginal_utility, gain)


def _between(tried: _Tried, width: Array) -> tuple[Rungs, Rungs]:
    """In each cell, where the gain falls to zero, and by how much the worth there exceeds its chord."""
    left, right = tried.gain[:-1], tried.gain[1:]
    turns = (left > 0) & (right <= 0)
    share = jnp.where(turns, left / jnp.where(turns, left - right, 1), 0)
    scale = jnp.minimum(tried.marginal_utility[:-1], tried.marginal_utility[1:])
    return share, share * (1 - share) / 2 * width * scale * jnp.where(turns, left - right, 0)


def _search(
    budget: Budget, cost: Array, future: _Future, ladder: Rungs
) -> tuple[Int[Array, "2 states rungs"], Int[Array, "2 states rungs"], Bool[Array, "1 states rungs"]]:
    """On each rung, the illiquid nodes on either side of the best choice, their segments, and whether there is one."""
    count = budget.illiquid.size
    shape = (count, *ladder.shape[1:])
    node = jax.lax.broadcasted_iota(jnp.int32, shape, 0)

    def worth(segment: Array) -> Array:
        return _tried(budget, cost, future, ladder, node, segment.reshape(shape)).worth.reshape(segment.shape)

    knots, rungs = (x.reshape(-1, x.shape[-1]) for x in (future.resources, jnp.broadcast_to(ladder, shape)))
    segment = best_segments(knots, rungs, worth).reshape(shape)
    tried = _tried(budget, cost, future, ladder, node, segment)
    # Above the liquid top a linear extension overstates the value, and would win falsely.
    valid = jnp.isfinite(tried.worth + tried.gain) & ((tried.saved <= budget.grid[-1]) | (node == count - 1))
    share, bonus = _between(tried, jnp.diff(budget.brought, axis=0))
    inside = valid[:-1] & valid[1:] & (tried.gain[:-1] > 0) & (tried.gain[1:] <= 0)
    blended = tried.worth[:-1] + share * jnp.diff(tried.worth, axis=0) + bonus
    none = jnp.zeros_like(valid[:1])
    below, above = jnp.concatenate([none, valid[:-1]]), jnp.concatenate([valid[1:], none])
    corner = valid & jnp.where(tried.gain > 0, ~above, ~below)
    peaks = jnp.concatenate([jnp.where(corner, tried.worth, -jnp.inf), jnp.where(inside, blended, -jnp.inf)])
    best = jnp.argmax(peaks, axis=0, keepdims=True).astype(jnp.int32)
    sides = jnp.concatenate([best % count, best % count + best // count])
    able = jnp.any(valid, axis=0, keepdims=True)
    return sides, jnp.where(able, pick_along(segment, sides, 0), AT_LIMIT), able


def _at_states(budget: Budget, ladder: Rungs, saved: Rungs, chosen: Rungs, later: Rungs, able: Array) -> Adjusters:
    """Between two rungs whose portfolios are far apart, savings are split as on the nearer one."""
    resources = jnp.moveaxis(budget.cash(budget.grid) + budget.held, 0, 1).reshape(1, budget.shape[1], -1)
    cell, share = place_among(ladder, resources)
    spare, step = saved - budget.grid[0], jnp.diff(ladder)
    jumps = pick_along((jnp.abs(jnp.diff(chosen)) > 3 * step) & (jnp.abs(jnp.diff(saved)) > 2 * step), cell, -1)
    total, nearer = read_at(spare + chosen, cell, share, -1), cell + (share > 0.5)
    part = pick_along(chosen / jnp.where(spare + chosen > 0, spare + chosen, 1), nearer, -1)
    chosen = jnp.where(jumps, part * total, read_at(chosen, cell, share, -1))
    saved = within_limit(
        jnp.where(jumps, budget.grid[0] + total - chosen, read_at(saved, cell, share, -1)), budget.grid
    )
    found = Adjusters(saved, chosen, read_at(later, cell, share, -1), pick_along(able, cell, -1), jumps)
    return Adjusters(*(jnp.moveaxis(x.reshape(budget.shape[1], budget.shape[0], -1), 1, 0) for x in found))
