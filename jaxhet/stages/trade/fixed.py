"""A fixed cost of trading illiquid wealth (Kaplan and Violante 2014), by nested EGM (Druedahl 2021).

The future is not concave, so adjusters compare all local maxima. At each liquid node, the Euler equation of illiquid
wealth is solved by the upper envelope, on a ladder of resources. Between two liquid nodes, the choice is where the
liquid Euler equation holds too. The other order would hold `a'` at its nodes, which lie further apart than a period's
consumption, and so would change the return to saving.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.numerics.envelope import AT_LIMIT, best_segments
from jaxhet.numerics.interpolation import clamp
from jaxhet.numerics.pointwise import pick_along, read_at
from jaxhet.stages.dc_egm import best_decision, bounded_value, last_decision
from jaxhet.stages.decision import Decision
from jaxhet.stages.logit import Logit
from jaxhet.stages.saver import Saver
from jaxhet.stages.stage import Risk
from jaxhet.stages.trade.budget import Budget, Cube, Curve, Nodes, place_among
from jaxhet.stages.trade.friction import ADJUSTING, Friction, Portfolios, keeping_or_adjusting

Rungs = Float[Array, "*choices states rungs"]

_LEAST_RATIO = 1e-3  # a negative return can make illiquid wealth a burden, and its Euler equation then has no solution


class _Adjusters(NamedTuple):
    liquid: Cube
    illiquid: Cube
    continuation: Cube
    able: Bool[Array, "illiquid states nodes"]
    jumps: Bool[Array, "illiquid states nodes"]


class FixedCost(Friction):
    """A household may pay `cost` in goods to trade freely: `c + b' + a' + cost = (1 + r) b + R a + income`.

    Otherwise `a' = a` and the return is paid out: `c + b' = (1 + r) b + r_illiquid a + income`. Each option has an
    extreme-value shock of scale `s = taste_scale`, so `V = s log(exp(v_keep / s) + exp(v_adjust / s))`, and a household
    adjusts with probability `exp((v_adjust - V) / s)`. `s` must be positive. `V` is reported as
    `"value"`. A household of your own needs a field `beta` and the outcome `"utility"`.

    Levels, moments and paths at given prices can be computed. Jacobians are refused, and gradients of moments are NaN.
    """

    cost: float
    taste_scale: float
    branches: ClassVar[bool] = True
    carries: ClassVar[int] = 3

    def split(self, risk: Risk | None) -> tuple[Logit]:
        return (Logit(ADJUSTING, 0.0, self.taste_scale, first=True),)

    def step(self, budget: Budget, liquid: Cube, illiquid: Cube, value: Cube | None) -> Portfolios:
        assert value is not None
        keepers = _keepers(budget)
        kept = best_decision(keepers, liquid.reshape(keepers.shape), value.reshape(keepers.shape))[0]
        cell, share = place_among(budget.grid[None, None], kept.savings.reshape(1, 1, -1))
        locked = budget.locked_value(liquid, illiquid, cell.reshape(budget.shape), share.reshape(budget.shape))
        ladder = _Ladder.of(budget, jnp.asarray(self.cost), liquid, illiquid, value)
        node, segment, able = without_gradient(ladder).search()
        adjusters = ladder.at_states(_between(ladder.tried(node, segment)), able)
        return self._portfolios(budget, kept, adjusters, locked)

    def last(self, budget: Budget) -> Portfolios:
        least = budget.least
        able = budget.consumption(least, budget.held - self.cost) > 0
        spending_all = _Adjusters(least, 0 * least, 0 * least, able, jnp.zeros_like(able))
        return self._portfolios(budget, last_decision(_keepers(budget))[0], spending_all, 0.0)

    def _portfolios(self, budget: Budget, kept: Decision, adjusters: _Adjusters, locked: Cube | float) -> Portfolios:
        """Where the cost cannot be paid, adjusters are given the keepers' plan, and no mass."""
        kept = kept.map(lambda x: x.reshape(*x.shape[:-2], *budget.shape))
        assert kept.jumps is not None
        able = adjusters.able
        saved = jnp.where(able, adjusters.liquid, jax.lax.stop_gradient(kept.savings))
        chosen = jnp.where(able, adjusters.illiquid, budget.brought)
        cost = jnp.where(able, self.cost, 0)
        adjusting = budget.value(saved, adjusters.continuation, budget.held - chosen - cost)
        return keeping_or_adjusting(budget, kept.savings, locked, saved, chosen, cost)._replace(
            value=jnp.stack([kept.variables["value"], adjusting]),
            feasible=jnp.stack([jnp.ones_like(able), able]).astype(saved.dtype),
            jumps=jnp.stack([kept.jumps, adjusters.jumps]).astype(saved.dtype),
        )

    def derivative_checks(self) -> tuple[Check, ...]:
        message = (
            "Under a FixedCost portfolios jump, and a derivative on the grid misses the households who cross a jump. "
            "Use differences over a few percent of the parameter, or a nonlinear transition at given prices; or use "
            "RandomAdjustment or ConvexCost, whose derivatives are exact."
        )
        return (Check(False, Status.NOT_DIFFERENTIABLE, message),)

    def checks(self, budget: Budget) -> tuple[Check, ...]:
        if jnp.ndim(self.cost) or jnp.ndim(self.taste_scale):
            raise SolveError("cost and taste_scale must each be one number.")
        sharp = (
            "taste_scale must be positive: without taste shocks, the choice on a grid flips back and forth and never "
            "settles. Try about a fifth of the utility that the cost is worth."
        )
        return (
            Check(self.cost >= 0, Status.INVALID_INPUT, "The fixed cost cannot be negative."),
            Check(self.taste_scale > 0, Status.INVALID_INPUT, sharp),
            budget.keeper_check(),
        )


def _keepers(budget: Budget) -> Saver:
    """The household at each illiquid node, with its return paid out."""
    return budget.saver.with_transfers(jnp.broadcast_to(budget.held - budget.brought, (*budget.shape[:2], 1)))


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


class _Ladder(NamedTuple):
    """The adjusters' problem, at resources along the diagonal of the grids. Each node of either gives one rung."""

    budget: Budget
    cost: Float[Array, ""]
    future: _Future
    rungs: Curve

    @classmethod
    def of(cls, budget: Budget, cost: Array, liquid: Cube, illiquid: Cube, value: Cube) -> "_Ladder":
        def spread(nodes: Nodes) -> Array:
            place = np.linspace(0, nodes.size - 1, budget.grid.size + budget.illiquid.size)
            return jnp.interp(jnp.asarray(place, nodes.dtype), jnp.arange(nodes.size, dtype=nodes.dtype), nodes)

        rungs = budget.cash(spread(budget.grid)) + budget.gross_return * spread(budget.illiquid)
        illiquid = liquid * jnp.maximum(illiquid / liquid, _LEAST_RATIO)
        knots = [budget.cash(budget.knots(x, jnp.zeros_like(x))) + budget.brought + cost for x in (liquid, illiquid)]
        value = bounded_value(budget.grid, liquid, value)
        return cls(budget, cost, _Future(*(x.T for x in (*knots, value, illiquid))), rungs[None])

    def tried(self, node: Array, segment: Array) -> _Tried:
        """The plan on each `segment` of the illiquid Euler equation at each liquid `node`."""
        budget = self.budget
        count, states, _ = budget.shape
        cell = jnp.maximum(segment, 0)
        index = (node * states + jnp.arange(states, dtype=jnp.int32)[:, None]) * count + cell
        low, high = (_Future(*(pick_along(x.reshape(-1, 1, 1), index + k, 0) for x in self.future)) for k in (0, 1))
        width = high.illiquid_knots - low.illiquid_knots
        share = jnp.where(width > 0, (self.rungs - low.illiquid_knots) / jnp.where(width > 0, width, 1), 1)
        # The choice may pass the illiquid top by a cell, so that it is seen to bind.
        share = jnp.where(segment == AT_LIMIT, 0, clamp(share, 0.0, 2.0))
        read = jax.tree.map(lambda first, second: first + share * (second - first), low, high)
        bend = jnp.diff(budget.illiquid)[cell] * (low.illiquid_slope - high.illiquid_slope)
        continuation = read.value + _above_chord(share, bend, high.value - low.value)
        chosen = read_at(budget.brought, cell, share, 0)
        return _Tried(budget.grid[node], chosen, continuation, read.illiquid_slope, self.rungs - read.liquid_knots)

    def value(self, tried: _Tried) -> Rungs:
        budget = self.budget
        least = jnp.broadcast_to(budget.grid[0], self.rungs.shape[-1:])
        transfer = self.rungs - tried.chosen - self.cost - budget.cash(least)
        # A user's utility may be finite, and even high, at a negative consumption.
        affordable = budget.consumption(tried.saved, transfer, least) > 0
        return jnp.where(affordable, budget.value(tried.saved, tried.continuation, transfer, least), -jnp.inf)

    def search(self) -> tuple[Int[Array, "2 states rungs"], Int[Array, "2 states rungs"], Bool[Array, "1 ..."]]:
        """On each rung, the liquid nodes beside the best choice, their segments, and whether there is a choice."""
        future = self.future
        shape = (self.budget.grid.size, *self.rungs.shape[1:])
        node = jax.lax.broadcasted_iota(jnp.int32, shape, 0)

        def worth(segment: Array) -> Array:
            return self.value(self.tried(node, segment.reshape(shape))).reshape(segment.shape)

        rows = (x.reshape(-1, x.shape[-1]) for x in (future.illiquid_knots, jnp.broadcast_to(self.rungs, shape)))
        segment = best_segments(*rows, worth=worth).reshape(shape)
        # Each end comes twice, as a cell of no width that holds the choice of that corner.
        node, segment = (jnp.pad(x, ((1, 1), (0, 0), (0, 0)), mode="edge") for x in (node, segment))
        tried = self.tried(node, segment)
        rising = (tried.gain > 0).at[0].set(True).at[-1].set(False)
        peaks = jnp.where(rising[:-1] & ~rising[1:], self.value(_between(tried)), -jnp.inf)
        best = jnp.argmax(peaks, axis=0, keepdims=True).astype(jnp.int32)
        node, segment = (pick_along(x, jnp.concatenate([best, best + 1]), 0) for x in (node, segment))
        # Those who want no illiquid wealth would otherwise stay at the lower node, and put the rest into it.
        liquid, illiquid = (pick_along(x[..., :1], node, 0) for x in (future.liquid_knots, future.illiquid_knots))
        only_cash = (liquid[:1] < self.rungs) & (self.rungs <= liquid[1:]) & (liquid[1:] <= illiquid[1:])
        segment = jnp.where(only_cash & (segment[1:] == AT_LIMIT), AT_LIMIT, segment)
        return node, segment, jnp.any(jnp.isfinite(peaks), axis=0, keepdims=True)

    def at_states(self, best: _Tried, able: Array) -> _Adjusters:
        """Between two rungs whose portfolios are far apart, savings are split as on the nearer one."""
        budget = self.budget
        cell, share = place_among(self.rungs, budget.resources)
        saved, chosen, later, slope, _ = best
        spare = saved - budget.grid[0]
        step = jnp.diff(self.rungs)
        bend = jnp.where(chosen[..., :-1] > 0, -jnp.diff(slope) * jnp.diff(saved + chosen), 0)
        bonus = _above_chord(share, pick_along(bend, cell, -1), pick_along(jnp.diff(later), cell, -1))
        jumps = pick_along((jnp.abs(jnp.diff(chosen)) > 3 * step) & (jnp.abs(jnp.diff(saved)) > 2 * step), cell, -1)
        total = read_at(spare + chosen, cell, share, -1)
        nearer = cell + (share > 0.5)
        part = pick_along(chosen / jnp.where(spare + chosen > 0, spare + chosen, 1), nearer, -1)
        chosen = jnp.where(jumps, part * total, read_at(chosen, cell, share, -1))
        saved = jnp.where(jumps, budget.grid[0] + total - chosen, read_at(saved, cell, share, -1))
        later = read_at(later, cell, share, -1) + bonus
        found = (budget.within_limit(saved), chosen, later, pick_along(able, cell, -1), jumps)
        return _Adjusters(*map(budget.as_cube, found))
