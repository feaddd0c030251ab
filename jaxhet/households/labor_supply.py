"""A household that chooses its hours. It is also a model for writing one's own."""

from collections.abc import Mapping
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.chains import MarkovChain
from jaxhet.core.status import Check, Status
from jaxhet.households.base import Inputs, OverStates
from jaxhet.households.consumption_saving import crra_utility, impatience_check, preference_checks, without_overflow
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.numerics.powers import raised
from jaxhet.runtime.classes import built_in


class LaborSupply(OneAssetHousehold):
    """Maximises `E sum beta^t [u(c) - disutility n^(1 + 1/frisch) / (1 + 1/frisch)]` with `u'(c) = c^-gamma`.

    The budget is `c + a' = (1 + r) a + w e n + transfer + skill_transfer e`. Inputs are `r`, `w` and, optionally, the
    two lump sums. Besides consumption and earnings it reports `"hours"` (`n`) and `"effective_labor"` (`e n`).
    `limit`, one number or one for each state, replaces `grid[0]` as the least that may be saved.
    """

    _: KW_ONLY
    beta: float
    gamma: float
    frisch: float
    disutility: float
    income: MarkovChain
    grid: Float[Array, " nodes"]
    limit: Float[Array, "..."] | float | None = None

    @property
    def has_separate_limit(self) -> bool:
        return built_in(self, LaborSupply, "limit") is not None or super().has_separate_limit

    def lowest_savings(self, inputs: Inputs) -> Array | None:
        return built_in(self, LaborSupply, "limit")

    def _wage(self, inputs: Inputs) -> Float[Array, "states 1"]:
        return inputs["w"] * self.income.states[:, None]

    def _lump_sum(self, inputs: Inputs) -> Float[Array, "states 1"]:
        return inputs.get("transfer", 0.0) + inputs.get("skill_transfer", 0.0) * self.income.states[:, None]

    def _hours(self, marginal_utility: Array, inputs: Inputs) -> Array:
        wage = self._wage(inputs)
        hours = raised(jnp.where(wage == 0, 1, wage) * marginal_utility / self.disutility, jnp.asarray(self.frisch))
        return jnp.where(wage == 0, 0, hours)

    def endogenous_assets(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        marginal_utility = self.beta * expected_marginal_value
        consumption = raised(marginal_utility, -1 / jnp.asarray(self.gamma))
        earnings = self._wage(inputs) * self._hours(marginal_utility, inputs)
        return (consumption + self.grid - earnings - self._lump_sum(inputs)) / (1 + inputs["r"])

    def outcomes(self, savings: OverStates, inputs: Inputs) -> dict[str, Array]:
        unearned = (1 + inputs["r"]) * self.grid + self._lump_sum(inputs) - savings
        # By the condition for hours, earnings are potential * c^-elasticity.
        potential = self._wage(inputs) * self._hours(jnp.ones(()), inputs)
        idle = potential == 0
        log_consumption = _log_consumption(
            unearned, jnp.where(idle, 1, potential), jnp.asarray(self.gamma * self.frisch)
        )
        consumption = jnp.where(idle, unearned, jnp.exp(log_consumption))
        marginal_utility = raised(without_overflow(consumption, self.gamma), -jnp.asarray(self.gamma))
        hours = self._hours(jnp.where(idle, 1, marginal_utility), inputs)
        return {
            "consumption": consumption,
            "hours": hours,
            "effective_labor": self.income.states[:, None] * hours,
            "earnings": self._wage(inputs) * hours,
            "marginal_value": (1 + inputs["r"]) * marginal_utility,
        }

    def aggregate(self, outcomes: Mapping[str, Array], continuation: OverStates, inputs: Inputs) -> OverStates:
        power = 1 + 1 / jnp.asarray(self.frisch)
        hours = outcomes["hours"]
        effort = jnp.where(hours > 0, jnp.where(hours > 0, hours, 1) ** power, 0) / power
        utility = crra_utility(without_overflow(outcomes["consumption"], self.gamma), self.gamma)
        return outcomes.get("utility", utility - self.disutility * effort) + self.beta * continuation

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        positive = (self.frisch > 0) & (self.disutility > 0) & jnp.all(self._wage(inputs) >= 0)
        message = (
            "frisch and disutility must be positive, and neither w nor a state of income negative. For a chain in logs "
            "use .levels()."
        )
        preferences = preference_checks(jnp.asarray(self.beta), jnp.asarray(self.gamma))
        return (*preferences, Check(positive, Status.INVALID_INPUT, message), *super().checks(inputs))

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        return (impatience_check(self.beta * (1 + inputs["r"])),)

    def highest_rate(self) -> Float[Array, ""]:
        return 1 / jnp.asarray(self.beta) - 1

    def limiting_growth(self, inputs: Inputs) -> Float[Array, ""]:
        return jnp.minimum(raised(self.beta * (1 + inputs["r"]), 1 / jnp.asarray(self.gamma)), 1 + inputs["r"])

    @property
    def may_have_fat_tail(self) -> bool:
        return False


def _log_consumption(unearned: Array, potential: Array, elasticity: Array) -> Array:
    """Solves the budget `c = unearned + potential c^-elasticity` for `log c`, by Newton's method.

    With debts moved to the left, the log of one side over the other has a slope between `min(1, elasticity)` and
    `1 + elasticity` and never changes its curvature, so a fixed number of steps converges from anywhere. The last
    two carry derivatives, which makes those exact to third order.
    """

    def improve(log_c: Array, unearned: Array, potential: Array, elasticity: Array) -> Array:
        consumption = jnp.exp(log_c)
        earnings = potential * jnp.exp(-elasticity * log_c)
        uses = consumption + jnp.where(unearned < 0, -unearned, 0)
        sources = earnings + jnp.where(unearned < 0, 0, unearned)
        return log_c - jnp.log(uses / sources) / (consumption / uses + elasticity * earnings / sources)

    fixed = jax.lax.stop_gradient((unearned, potential, elasticity))
    start = jnp.broadcast_to(jnp.log(fixed[1]) / (1 + fixed[2]), unearned.shape)
    log_c = jax.lax.fori_loop(0, 5, lambda _, log_c: improve(log_c, *fixed), start)
    return improve(improve(log_c, unearned, potential, elasticity), unearned, potential, elasticity)
