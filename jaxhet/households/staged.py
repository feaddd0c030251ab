"""A household that is given by the stages of its period."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import forwards
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households import assumptions, limits
from jaxhet.households.base import Decision, Household, Inputs, Mortality, OverStates
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.types import Types
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.runtime.classes import users_own
from jaxhet.stages.dc_egm import resolution_check
from jaxhet.stages.flats import vast
from jaxhet.stages.markov import Survive
from jaxhet.stages.moves import Masses
from jaxhet.stages.period import Period
from jaxhet.stages.space import ASSETS, MARGINAL_VALUE, STATE, VALUE, Space, discrete_axes, points_of, shape_of
from jaxhet.stages.stage import Risk


@forwards("household", "chain", "iid_states", "innermost", "has_separate_limit", "has_kinked_rate", "rates_of_return")
@forwards("household", "efficiency_by_state")
class StagedHousehold(Household):
    """A household whose period you build from `jaxhet.stages`.

    A subclass has the field `household` and writes `period`. That household, such as a `ConsumptionSaving`, gives the
    grid, the exogenous states, and the budget and preferences for `Consume`. `household.period()` has its own stages,
    to which yours can add.
    """

    household: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        name = type(self).__name__
        inner = self.household
        if isinstance(inner, OneAssetHousehold | StagedHousehold) and inner.has_own_step:
            raise SolveError(
                f"{name} needs a household that is given by endogenous_assets and outcomes, but "
                f"{type(inner).__name__} writes its own step."
            )
        if not isinstance(inner, OneAssetHousehold | StagedHousehold) or not inner.innermost.has_euler_equation:
            raise TypeError(
                f"{name} takes a one-asset household, such as ConsumptionSaving, or one that adds stages to it; got "
                f"{type(inner).__name__}. LifeCycle, and Types of households with several stages, go around {name}."
            )

    @abc.abstractmethod
    def period(self) -> Period:
        """The stages of one period."""

    def as_period(self) -> Period:
        return self.period()

    @property
    def grid(self) -> Float[Array, " nodes"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.household.grid

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.period().space)

    @property
    def state_axis(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return len(discrete_axes(self.period().space))

    def named_axes(self) -> Space:
        return self.period().space

    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        raise SolveError(f"{type(self).__name__} needs more than the expected marginal value. Call backward_step.")

    def last_period(self, inputs: Inputs) -> Decision:
        return self.period().terminal(inputs)

    @property
    def written_by_user(self) -> bool:
        return users_own(self) or self.household.written_by_user

    @property
    def may_change_states(self) -> bool:
        return super().may_change_states or users_own(self, "period") or self.household.may_change_states

    def risk_over_branches(self) -> Risk | None:
        """The recursive preferences, if any, for a lottery other than that of the exogenous states."""
        saver = self.household.innermost
        if saver.recursive_preferences is not None and isinstance(saver, Types):
            raise SolveError(
                f"{type(self).__name__} cannot take Types with recursive preferences. Put Types around it."
            )
        return saver.recursive_preferences

    def refuse_unless_additive(self, shocks: str) -> None:
        """Taste shocks are added to a utility that is additive over time and has the same units for everyone."""
        saver = self.household.innermost
        if saver.recursive_preferences is not None:
            raise SolveError(
                f"{shocks} cannot take {type(saver).__name__}: its value is in units of consumption, so a taste shock "
                "that is added to it could make it negative, and has no certainty equivalent."
            )
        if saver.income_growth() is not None:
            raise SolveError(
                f"{shocks} cannot take permanent shocks: costs in utility and taste shocks do not scale with permanent "
                "income, so the choice would depend on its level. Put a persistent chain in income instead."
            )

    # The budget.

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        return self.period().budget_slopes(decision, inputs, axis)[0]

    def mpc_at_limit(self, decision: Decision, inputs: Inputs) -> ArrayLike | None:
        return self.period().budget_slopes(decision, inputs, self.axis_of(ASSETS))[1]

    def least_savings(self, inputs: Inputs) -> Array:
        return self.period().least_savings(inputs)

    def repayment_checks(
        self, decision: Decision, mass: Masses, foreseen: ArrayLike, inputs: Inputs
    ) -> tuple[Check, ...]:
        """Where the limit cannot be met, the consumption that stands in is as large as the shortfall."""
        if not self.has_separate_limit:
            return ()
        points = points_of(self.period().measured_space)
        shortfall = decision.variables["consumption"]
        short = (decision.marginal_value >= vast(mass)) & (shortfall > jnp.finfo(mass.dtype).eps ** 0.5)
        limit = self.least_savings(inputs)
        caught = jnp.where(short, mass, 0)
        return (limits.repayment_check(caught, limit, points[ASSETS], -shortfall, points[STATE], foreseen),)

    def decision_on(
        self, assets: Float[Array, " other"], savings: Array, decision: Decision, read: Callable, inputs: Inputs
    ) -> Decision:
        return self.household.decision_on(assets, savings, decision, read, inputs)

    # Checks.

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        period = self.period()
        checks = period.checks(inputs)
        if self.household is not self.innermost and users_own(self.household, "checks"):
            checks += self.household.checks(inputs)
        if users_own(self, "period"):
            other = 'The last stage of a period must be Markov("state", self.chain). Give the household that chain.'
            checks += (Check(period.draw.chain.transition == self.chain.transition, Status.INVALID_INPUT, other),)
        if not period.concave and len(period.saving.nested) == 1:
            checks += (resolution_check(period.saving.saver(period.saving_space, inputs)),)  # pyright: ignore[reportAttributeAccessIssue]
        return checks if self.has_separate_limit else checks + period.feasibility_checks(inputs)

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        return self.household.stationarity_checks(inputs) if self._survive() is None else ()

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        period = self.period()
        saver = self.household.innermost
        if not self.written_by_user or VALUE not in period.names or saver.recursive_preferences is not None:
            return ()
        assert decision.carried is not None
        values = period.decoded(decision.carried)
        slope, value = (jnp.moveaxis(values[name], self.axis_of(ASSETS), -1) for name in (MARGINAL_VALUE, VALUE))
        return (assumptions.value_check(type(saver).__name__, self.grid, slope, value),)

    # Demography and accounts.

    def _survive(self) -> Survive | None:
        return next((stage for stage in self.period().closing if isinstance(stage, Survive)), None)

    def mortality(self, inputs: Inputs) -> Mortality | None:
        if (survive := self._survive()) is None:
            return self.household.mortality(inputs)
        if self.household.innermost.mortality(inputs) is not None:
            raise SolveError("A period with Survive says who dies. Leave death out of the household.")
        return Mortality(1 - jnp.asarray(survive.probability), jnp.asarray(survive.entrants))

    @property
    def dies_by_state(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        survive = self._survive()
        return self.household.dies_by_state if survive is None else jnp.ndim(survive.probability) > self.grid.ndim - 1

    def long_run_efficiency(self) -> Float[Array, ""]:
        return self.household.mean_efficiency()

    def long_run_permanent_income(self) -> Float[Array, ""] | float:
        return self.household.mean_permanent_income()

    def highest_rate(self) -> Float[Array, ""] | None:
        return self.household.highest_rate() if self._survive() is None else None

    def resource_gap(self) -> str | None:
        own = "nobody receives the estates" if self._survive() is not None else None
        return own or self.household.resource_gap()

    def stationary_only(self) -> str | None:
        return self.household.stationary_only()

    def income_growth(self) -> Float[Array, "states 1"] | None:
        return self.household.income_growth()

    def income_trend(self) -> Float[Array, ""] | None:
        return self.household.income_trend()

    @property
    def scaled_variables(self) -> tuple[str, ...]:
        return self.household.scaled_variables
