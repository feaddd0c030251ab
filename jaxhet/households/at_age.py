"""One age of a life cycle, as a household in its own right."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.chains import Chain
from jaxhet.core.parameters import Named, forwards
from jaxhet.core.status import Check
from jaxhet.households.base import Decision, Future, Household, Inputs, OverStates
from jaxhet.households.bequests import WarmGlow
from jaxhet.households.types import Types
from jaxhet.numerics.interpolation import Interpolation, locate
from jaxhet.runtime.classes import users_own
from jaxhet.stages.flats import Flats, at_zero
from jaxhet.stages.markov import Survive
from jaxhet.stages.space import STATE

_NEGLIGIBLE = 1e-9


def _at_own_inputs(*names: str) -> Callable[[type], type]:
    """Makes these methods, whose last argument is the inputs, those of the household at this age's inputs."""

    def forwarded(name: str) -> Callable[..., Any]:
        return lambda self, *given: getattr(self.household, name)(*given[:-1], self._own(given[-1]))

    def decorate(cls: type) -> type:
        for name in names:
            setattr(cls, name, forwarded(name))
        return cls

    return decorate


@forwards("household", "shape", "state_axis", "carried_shape", "lists_moves", "lottery_only", "derivative_checks")
@forwards("household", "written_by_user", "has_own_step", "has_separate_limit", "has_kinked_rate", "may_change_states")
@forwards("household", "as_period", "branching", "asset_choices", "next_assets", "draw_assets", "concavity_checks")
@_at_own_inputs(
    "period_moves", "least_savings", "budget_checks", "repayment_checks", "mpc_at_limit", "typical_decision"
)
@_at_own_inputs("outcomes_again")
class AtAge(Household):
    """One age of a `LifeCycle`, as a household whose chain leads to the next age."""

    household: Household
    next_chain: Chain
    next_growth: Float[Array, "states 1"] | None
    """The growth of permanent income on entering each state of the next age, over the trend of newborns'."""
    age: Float[Array, ""]
    survival: Float[Array, "..."]
    """A number, or a column over the states."""
    leaving: Float[Array, "..."]
    """The share of savings that is expected to become an estate."""
    scales: dict[str, Float[Array, ""]]
    survived: Float[Array, ""] | None
    """With annuities, the chance of having lived from the age before."""
    bequest: WarmGlow | None = None

    @property
    def grid(self) -> Float[Array, " nodes"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.household.grid

    @property
    def chain(self) -> Chain:
        return self.next_chain

    def income_growth(self) -> Float[Array, "states 1"] | None:
        return self.next_growth

    @property
    def scaled_variables(self) -> tuple[str, ...]:
        return (*self.household.scaled_variables, "net_estates", "annuity")

    def _own(self, inputs: Inputs) -> Inputs:
        own = Named("input", inputs)
        own.update({name: scale * own[name] for name, scale in self.scales.items()})
        if self.survived is not None:
            own.update({name: (1 + own[name]) / self.survived - 1 for name in self.household.rates_of_return})
        return own

    @property
    def _ends(self) -> Bool[Array, ""]:
        """Whether nothing at all follows this age."""
        last = jnp.all(self.survival == 0)
        return last if self.bequest is None else last & (self.bequest.strength == 0)

    @property
    def _steps_to_the_end(self) -> bool:
        """A user's Euler equation may hold a warm glow, so it decides at the last age too, facing next to no future."""
        household = self.household
        is_plain = household.carried_shape is None and not household.lists_moves
        return is_plain and household.written_by_user and not _has_own_ending(household)

    def after_life(self, inputs: Inputs) -> Array:
        """The continuation that the last age is given. Unless that `_steps_to_the_end`, any valid one would do."""
        last = jax.lax.stop_gradient(self.household.last_period(self._own(inputs)).continuation)
        if not self._steps_to_the_end:
            return last
        return _NEGLIGIBLE * last[:, -1:] * jnp.linspace(2, 1, self.grid.size, dtype=self.grid.dtype)

    def backward_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, future: Future | None = None
    ) -> Decision:
        own = self._own(inputs)
        survive = Survive(jnp.where(self._ends, 1, self.survival), self.bequest)
        decision = self.household.mortal_step(later, own, interpolation, self.next_chain, survive)
        if not self._steps_to_the_end:
            return self._aged(self._unless_last(decision, self.household.last_period(own)))
        if (knots := decision.endogenous_assets) is not None:
            never_chosen = self._ends & (knots[:, :1] >= self.grid[-1])
            decision = dataclasses.replace(
                decision, endogenous_assets=jnp.where(never_chosen, self._out_of_reach, knots)
            )
        return self._aged(decision)

    def _unless_last(self, decision: Decision, ending: Decision) -> Decision:
        """`decision`, or `ending` if nothing follows. Then no assets on the grid make saving worthwhile."""
        ends = self._ends
        knots = decision.endogenous_assets
        cell = decision.cell
        flats = decision.flats
        unplaced = {"endogenous_assets": None, "cell": None, "flats": None}
        variables = {name: ending.variables.get(name, x) for name, x in decision.variables.items()}
        pair = dataclasses.replace(ending, variables=variables, **unplaced), dataclasses.replace(decision, **unplaced)
        decision = jax.tree.map(lambda last, x: jnp.where(ends, last, x), *pair)
        if knots is None or _has_own_ending(self.household):  # whose savings need not follow from endogenous assets
            return decision
        knots = jnp.where(ends, self._out_of_reach, knots)
        if cell is not None:
            cell = jnp.where(ends, locate(self.grid, ending.savings[:, :1]), cell)
        if flats is not None and flats.zero_from is not None:
            flats = Flats(flats.limit, jnp.where(ends, at_zero(knots, self.grid), flats.zero_from))
        return dataclasses.replace(decision, endogenous_assets=knots, cell=cell, flats=flats)

    @property
    def _out_of_reach(self) -> Float[Array, " nodes"]:
        return self.grid + 2 * (self.grid[-1] - self.grid[0])

    def _aged(self, decision: Decision, assets: Array | None = None) -> Decision:
        """`decision`, on the grid or at other `assets`, with the variables that a life cycle adds."""
        variables = decision.variables
        savings = decision.savings
        held = variables.get("assets", self.grid if assets is None else assets)
        leaving = self.leaving.reshape(-1, *[1] * (-1 - self.axis_of(STATE))) if self.leaving.ndim else self.leaving
        own = {"age": self.age, "net_estates": leaving * savings - jnp.where(self.age == 0, held, 0)}
        if "effective_labor" in variables:
            own["effective_labor"] = self.scales.get("w", 1) * variables["effective_labor"]
        if self.survived is not None:
            own["annuity"] = (1 / self.survived - 1) * held
        return decision.reporting(**{name: jnp.broadcast_to(x, savings.shape) for name, x in own.items()})

    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        discounted = self.survival * expected_marginal_value
        return self._aged(self.household.backward(discounted, self._own(inputs), interpolation))

    def last_period(self, inputs: Inputs) -> Decision:
        return self._aged(self.household.last_period(self._own(inputs)))

    def decision_on(
        self, assets: Float[Array, " other"], savings: Array, decision: Decision, read: Callable, inputs: Inputs
    ) -> Decision:
        found = self.household.decision_on(assets, savings, decision, read, self._own(inputs))
        return self._aged(found, assets) if self.household.has_euler_equation else found

    def completed(self, decision: Decision, inputs: Inputs) -> Decision:
        """`decision`, with the outcomes that `LifeCycle.stored` left out."""
        household: Any = self.household
        marginal_value, variables = household.affordable_outcomes(decision.savings, self._own(inputs))
        decision = self._aged(dataclasses.replace(decision, marginal_value=marginal_value, variables=variables))
        return dataclasses.replace(decision, variables=dict(sorted(decision.variables.items())))

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        return self.household.cash_per_unit(decision, self._own(inputs), axis)

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        checks = self.household.checks(self._own(inputs))
        if self.bequest is None:
            return checks
        mortal = jnp.reshape(self.survival < 1, (-1, *[1] * (-1 - self.axis_of(STATE))))
        return *checks, *self.bequest.checks(self.least_savings(inputs), mortal)


def _has_own_ending(household: Household) -> bool:
    members = household.households if isinstance(household, Types) else ()
    return users_own(household, "last_period") or any(map(_has_own_ending, members))
