"""A fixed cost of trading illiquid wealth (Kaplan and Violante 2014), by nested EGM (Druedahl 2021)."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import Inputs
from jaxhet.households.two_assets.adjusters import Adjusters, best_portfolios, spending_all
from jaxhet.households.two_assets.budget import Budget, Cube, place_among, with_transfers
from jaxhet.households.two_assets.friction import (
    Carried,
    Friction,
    Trade,
    expected_slopes,
    keeper_check,
    locked_value,
    packed,
    payout,
)
from jaxhet.households.valued import Plan, Rows, Stacked, best_plan, last_plan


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

    def step(self, budget: Budget, later: Carried, expect: Callable[[Cube], Cube]) -> Trade:
        (liquid, illiquid), value = expected_slopes(later, expect), expect(jnp.sinh(later[2]))
        rows = (liquid.reshape(-1, budget.grid.size), value.reshape(-1, budget.grid.size))
        kept = _as_cubes(best_plan(_Keepers(budget.household, payout(budget)), rows, budget.inputs), budget)
        cell, share = place_among(budget.grid[None, None], kept.savings.reshape(1, 1, -1))
        locked = locked_value(budget, liquid, illiquid, cell.reshape(budget.shape), share.reshape(budget.shape))
        adjusters = best_portfolios(budget, jnp.asarray(self.cost), liquid, illiquid / liquid, value)
        return self._trade(budget, kept, adjusters, locked)

    def last(self, budget: Budget) -> Trade:
        kept = _as_cubes(last_plan(_Keepers(budget.household, payout(budget)), budget.inputs), budget)
        return self._trade(budget, kept, spending_all(budget, jnp.asarray(self.cost)), jnp.zeros_like(kept.value))

    def _trade(self, budget: Budget, kept: Plan, adjusters: Adjusters, locked: Cube) -> Trade:
        """Where the cost cannot be paid, adjusters are given the keepers' plan, and no mass."""
        assert kept.jumps is not None
        able = adjusters.able
        saved = jnp.where(able, adjusters.liquid, jax.lax.stop_gradient(kept.savings))
        chosen, cost = jnp.where(able, adjusters.illiquid, budget.brought), jnp.where(able, self.cost, 0)
        transfer = budget.held - chosen - cost
        adjuster = budget.choose(saved, transfer)
        chance, value = self._logit(kept.value, budget.worth(saved, adjusters.continuation, transfer), able)
        keeping = (budget.gross_return - 1) * kept.marginal_value / budget.unit + locked
        illiquid = (1 - chance) * keeping + chance * budget.gross_return * adjuster[0] / budget.unit
        slopes = packed((1 - chance) * kept.marginal_value + chance * adjuster[0], illiquid)
        marginal_value, variables = jax.tree.map(
            lambda *x: jnp.stack(x), (kept.marginal_value, kept.variables), adjuster
        )
        variables |= {"probability": jnp.stack([1 - chance, chance]), "value": jnp.stack([value, value])}
        nothing = jnp.zeros_like(value)
        return Trade(
            liquid=jnp.stack([kept.savings, saved]),
            illiquid=jnp.stack([budget.brought + nothing, chosen]),
            cost=jnp.stack([nothing, cost]),
            adjusting=jnp.stack([nothing, nothing + 1]),
            marginal_value=marginal_value,
            variables=variables,
            carried=jnp.concatenate([slopes, jnp.arcsinh(value)[None]]),
            jumps=jnp.stack([kept.jumps, adjusters.jumps]).astype(value.dtype),
        )

    def _logit(self, keeping: Cube, adjusting: Cube, able: Bool[Array, "..."]) -> tuple[Cube, Cube]:
        """The probability of adjusting, and the log-sum of the two values."""
        gain = jnp.where(able, adjusting - keeping, 0) / self.taste_scale
        option = self.taste_scale * jax.nn.softplus(gain)
        return jnp.where(able, jax.nn.sigmoid(gain), 0), keeping + jnp.where(able, option, 0)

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


class _Keepers(Stacked):
    """The household at each illiquid node, as one saver whose rows run over those nodes and then states."""

    payout: Float[Array, "illiquid 1 1"]

    def each(self, function: Callable[..., Any], inputs: Inputs, *rows: Rows) -> Any:
        cubes = (x.reshape(-1, *self.household.shape) for x in rows)
        found = with_transfers(self.household, function, inputs, self.payout, *cubes)
        return jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), found)

    def assets_in_effect(self, inputs: Inputs) -> Rows:
        return jnp.broadcast_to(self.grid, (len(self.payout) * self.household.shape[0], self.grid.size))


def _as_cubes(plan: Plan, budget: Budget) -> Plan:
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], *budget.shape), plan)
