"""A fixed cost of trading illiquid wealth (Kaplan and Violante 2014), by nested EGM (Druedahl 2021)."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxhet.core.status import Check, SolveError, Status
from jaxhet.stages.dc_egm import best_decision, last_decision
from jaxhet.stages.decision import Decision
from jaxhet.stages.logit import Logit
from jaxhet.stages.saver import Saver
from jaxhet.stages.stage import Risk
from jaxhet.stages.trade.adjusters import Adjusters, best_portfolios, spending_all
from jaxhet.stages.trade.budget import Budget, Cube, place_among
from jaxhet.stages.trade.friction import (
    ADJUSTING,
    Expected,
    Friction,
    Portfolios,
    keeper_check,
    keeping_or_adjusting,
    locked_value,
)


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

    def step(self, budget: Budget, expected: Expected) -> Portfolios:
        liquid, illiquid, value = expected
        assert value is not None
        keepers = _keepers(budget)
        kept = _as_cubes(best_decision(keepers, liquid.reshape(keepers.shape), value.reshape(keepers.shape))[0], budget)
        cell, share = place_among(budget.grid[None, None], kept.savings.reshape(1, 1, -1))
        locked = locked_value(budget, expected, cell.reshape(budget.shape), share.reshape(budget.shape))
        adjusters = best_portfolios(budget, jnp.asarray(self.cost), liquid, illiquid / liquid, value)
        return self._portfolios(budget, kept, adjusters, locked)

    def last(self, budget: Budget) -> Portfolios:
        kept = _as_cubes(last_decision(_keepers(budget))[0], budget)
        adjusters = spending_all(budget, jnp.asarray(self.cost))
        return self._portfolios(budget, kept, adjusters, jnp.zeros_like(kept.savings))

    def _portfolios(self, budget: Budget, kept: Decision, adjusters: Adjusters, locked: Cube) -> Portfolios:
        """Where the cost cannot be paid, adjusters are given the keepers' plan, and no mass."""
        assert kept.jumps is not None
        able = adjusters.able
        saved = jnp.where(able, adjusters.liquid, jax.lax.stop_gradient(kept.savings))
        chosen = jnp.where(able, adjusters.illiquid, budget.brought)
        cost = jnp.where(able, self.cost, 0)
        adjusting = budget.worth(saved, adjusters.continuation, budget.held - chosen - cost)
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
            keeper_check(budget),
        )


def _keepers(budget: Budget) -> Saver:
    """The household at each illiquid node, with its return paid out."""
    return budget.saver.with_transfers(jnp.broadcast_to(budget.payout, (*budget.shape[:2], 1)))


def _as_cubes(decision: Decision, budget: Budget) -> Decision:
    return decision.map(lambda x: x.reshape(*x.shape[:-2], *budget.shape))
