"""The policy on the long grids that fat tails and permanent income need."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import without_gradient
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.households.carried import CarriedProblem
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.policy import OwnStepProblem, PolicyProblem
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.numerics.linear.krylov import Operator
from jaxhet.numerics.linear.stencil import Stencil
from jaxhet.numerics.linear.woodbury import lumped


def policy_problem(
    household: Household, inputs: Inputs, interpolation: Interpolation, growth: Float[Array, " states"] | None
) -> PolicyProblem | CarriedProblem:
    """The household's fixed point. If `growth` is given, savings above the grid rise at that slope."""
    if household.carried_shape is not None:
        return (household.own_solver or CarriedProblem)(household, inputs, interpolation, growth)
    if household.has_euler_equation and (growth is not None or household.iid_states > 1):
        return _LongGridProblem(cast(OneAssetHousehold, household), inputs, interpolation, growth)
    if household.has_own_step:
        return OwnStepProblem.of(household, inputs, interpolation)
    return PolicyProblem(household, inputs, interpolation)


class _LongGridProblem(PolicyProblem):
    household: OneAssetHousehold  # pyright: ignore[reportIncompatibleVariableOverride]
    growth: Float[Array, " states"] | None

    def start(self) -> OverStates:
        """Savings with the slope of the rich, from the consumption that mean income allows at the limit."""
        household, inputs, growth = without_gradient((self.household, self.inputs, self.growth))
        growth, grid = household.limiting_growth(inputs) if growth is None else growth, household.grid
        if growth is None or household.has_separate_limit:
            return super().start()
        income = household.last_period(inputs).variables.get("consumption", jnp.zeros(household.shape))[:, :1]
        windfall = income - household.chain.stationary @ income
        savings = grid[0] + jnp.maximum(jnp.reshape(growth, (-1, 1)) * (grid - grid[0]) + windfall, 0)
        start = jnp.log(household.outcomes_at(savings, inputs)[0])
        return jnp.where(jnp.all(jnp.isfinite(start)), start, super().start())

    def decision(self, x: OverStates) -> Decision:
        """Where the rich keep saving, the last secant would leave the top free to choose its own slope."""
        decision, grid = super().decision(x), self.household.grid
        if self.growth is None or decision.endogenous_assets is None:
            return decision
        past = grid - decision.endogenous_assets[:, -1:]
        savings = jnp.where(past > 0, grid[-1] + self.growth[:, None] * past, decision.savings)
        marginal_value, variables = self.household.affordable_outcomes(savings, self.inputs)
        if self.household.has_own_step:  # whose outcomes need not be those of `outcomes`
            marginal_value = jnp.where(past > 0, marginal_value, decision.marginal_value)
            variables = {name: jnp.where(past > 0, variables.get(name, y), y) for name, y in decision.variables.items()}
        return dataclasses.replace(decision, savings=savings, marginal_value=marginal_value, variables=variables)

    def stencil(self, reused: Any, jacobian: Operator) -> Stencil:
        return lumped(super().stencil(reused, jacobian), self.household.iid_states)
