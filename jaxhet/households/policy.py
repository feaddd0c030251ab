"""The infinite-horizon policy as a fixed point, and its errors between the nodes."""

from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.regrid import on_grid
from jaxhet.numerics.fixed_point import FixedPointProblem
from jaxhet.numerics.interpolation import Interpolation, Reused, clamp, interpolate, share_of_cell
from jaxhet.numerics.linear.krylov import Operator
from jaxhet.numerics.linear.stencil import Stencil

_KEPT = 0.9
_PROBED_PERIODS = 20
_Reused = tuple[Int[Array, "states nodes"], OverStates, OverStates]


class PolicyProblem(FixedPointProblem):
    """The backward step in the log of the marginal value, which keeps it positive and makes residuals relative."""

    household: Household
    inputs: Inputs
    interpolation: Interpolation = eqx.field(static=True)
    tolerance: ClassVar[float] = 1e-12

    def start(self) -> OverStates:
        """The policy that keeps nine tenths of assets above the limit, where that leaves something to consume.

        It is two Newton steps nearer than that of the last period.
        """
        household, inputs = without_gradient((self.household, self.inputs))
        last = household.last_period(inputs)
        if not household.has_euler_equation or household.has_separate_limit:
            return self.coded(last.marginal_value)
        saver, savings = cast(OneAssetHousehold, household), last.savings + _KEPT * (household.grid - last.savings)
        nearer = saver.outcomes_at(savings, inputs)[0]
        usable = jnp.all((nearer >= last.marginal_value) & (jnp.diff(nearer, append=0) < 0))
        return self.coded(jnp.where(usable, nearer, last.marginal_value))

    def coded(self, marginal_value: OverStates) -> OverStates:
        return jnp.log(marginal_value)

    def decoded(self, x: OverStates) -> tuple[OverStates, OverStates]:
        """The marginal value, and its slope in `x`."""
        marginal_value = jnp.exp(x)
        return marginal_value, marginal_value

    def decision(self, x: OverStates) -> Decision:
        expected = self.household.chain.expect(self.decoded(x)[0])
        return self.household.backward(expected, self.inputs, cast(Interpolation, Reused(self.interpolation)))

    def step(self, x: OverStates) -> tuple[OverStates, _Reused]:
        decision, grid = self.decision(x), self.household.grid
        cell = decision.savings_cell(grid)
        share = share_of_cell(grid, decision.savings, cell)
        return self.coded(decision.marginal_value), (cell, share, self.decoded(x)[1])

    def project(self, x: OverStates) -> OverStates:
        """Marginal value falls with assets. A Newton step across a kink breaks that, and the next would go astray."""
        return jax.lax.cummin(x, axis=1)

    def stencil(self, reused: _Reused, jacobian: Operator) -> Stencil:
        """Each marginal value follows the expected one at its savings; a uniform change reveals by how much."""
        cell, share, marginal_value = reused
        response = jacobian(jnp.ones_like(share))
        mixing, cubic = self.household.chain.transition, self.interpolation != "linear"
        return Stencil(cell, clamp(share, 0.0, 1.0), response, mixing, scale=marginal_value, cubic=cubic)


class OwnStepProblem(PolicyProblem):
    """A user's own step may pass back anything as its `marginal_value`, such as a firm's value. Unless that is positive
    and falls with assets, it is solved in `arcsinh`, and nothing is assumed of its shape."""

    is_marginal: Bool[Array, ""]

    @classmethod
    def of(cls, household: Household, inputs: Inputs, interpolation: Interpolation) -> "OwnStepProblem":
        fixed, given = without_gradient((household, inputs))

        def step_back(later: OverStates, _: None) -> tuple[OverStates, Array]:
            earlier = fixed.backward_step(later, given, interpolation).marginal_value
            return earlier, jnp.all(later > 0) & ~jnp.any(later[:, -1] > later[:, 0])

        last = fixed.last_period(given).marginal_value
        return cls(household, inputs, interpolation, jnp.all(jax.lax.scan(step_back, last, length=_PROBED_PERIODS)[1]))

    def coded(self, marginal_value: OverStates) -> OverStates:
        logs = jnp.log(jnp.where(self.is_marginal, marginal_value, 1))
        return jnp.where(self.is_marginal, logs, jnp.arcsinh(marginal_value))

    def decoded(self, x: OverStates) -> tuple[OverStates, OverStates]:
        slope = jnp.where(self.is_marginal, jnp.exp(x), jnp.cosh(x))
        return jnp.where(self.is_marginal, slope, jnp.sinh(x)), slope

    def project(self, x: OverStates) -> OverStates:
        return jnp.where(self.is_marginal, super().project(x), x)


def euler_errors(
    household: OneAssetHousehold, decision: Decision, inputs: Inputs, interpolation: Interpolation
) -> Float[Array, "states nodes"]:
    """The relative error in consumption where savings fall midway between two nodes, at about each state.

    The Euler equation is inverted at the midpoints, with next period's choices read from the interpolated policy.
    Savings that the policy then misses are consumed instead. Households at the limit have no Euler equation: zero.
    """
    grid, knots, least = household.grid, decision.endogenous_assets, household.least_savings(inputs)
    assert knots is not None

    def policy(assets: Array) -> OverStates:
        if decision.flats is not None:
            return decision.flats.savings(knots, grid, assets, interpolation)
        return jnp.where(assets < knots[:, :1], grid[0], interpolate(knots, grid, assets, interpolation))

    middle = jnp.append((grid[1:] + grid[:-1]) / 2, grid[-1])
    shifted = on_grid(household, middle)
    marginal_value, _ = shifted.affordable_outcomes(policy(middle), inputs)
    assets = shifted.endogenous_assets(household.chain.expect(marginal_value), inputs)
    missed = jnp.take_along_axis(policy(assets) - middle, decision.savings_cell(grid), axis=1)
    free = (decision.savings > least) & (middle[decision.savings_cell(grid)] > least)
    return jnp.where(free, jnp.abs(missed / decision.variables["consumption"]), 0)
