"""The infinite-horizon policy, as a fixed point of the backward step."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.households.base import Decision, Future, Household, Inputs, OverStates
from jaxhet.numerics.fixed_point import Effort, FixedPoint, FixedPointProblem, solve_fixed_point
from jaxhet.numerics.interpolation import Interpolation, Reused, clamp, share_of_cell
from jaxhet.numerics.linear.krylov import Operator
from jaxhet.numerics.linear.stencil import Stencil
from jaxhet.numerics.linear.woodbury import lumped
from jaxhet.stages.preconditioners import preconditioner_for

_PROBED_PERIODS = 20

# Newton's method gains little until discrete choices have nearly settled, so those get more plain iterations first.
_FIRST_ITERATIONS = 16
_FIRST_ITERATIONS_WITH_CHOICES = 48
_MOST_ITERATIONS = 1024
_NEWTON_STEPS = 16
_ROUNDS = 8
_FLICKER = 1e-4
_ITERATIONS_TO_FLICKER = 256
_PROGRESS = 0.7


class PolicyProblem(FixedPointProblem):
    """If `growth` is given, savings above the grid rise at that slope."""

    household: Household
    inputs: Inputs
    interpolation: Interpolation = eqx.field(static=True)
    growth: Float[Array, " states"] | None

    tolerance: ClassVar[float] = 1e-12

    @abc.abstractmethod
    def start(self) -> Array: ...

    def decision(self, x: Array) -> Decision:
        future = None if self.growth is None else Future(self.household.chain, growth=self.growth)
        return self.household.backward_step(x, self.inputs, self.interpolation, future)


def policy_problem(
    household: Household, inputs: Inputs, interpolation: Interpolation, growth: Float[Array, " states"] | None
) -> PolicyProblem:
    if household.carried_shape is not None:
        return _SeveralValues(household, inputs, interpolation, growth)
    is_marginal = _passes_marginal_value(household, inputs, interpolation) if household.has_own_step else None
    return _MarginalValue(household, inputs, cast(Interpolation, Reused(interpolation)), growth, is_marginal)


def _passes_marginal_value(household: Household, inputs: Inputs, interpolation: Interpolation) -> Bool[Array, ""]:
    """Whether what a user's own step passes back is positive and falls with assets. It may be a firm's value."""
    fixed, given = without_gradient((household, inputs))

    def step_back(later: OverStates, _: None) -> tuple[OverStates, Array]:
        earlier = fixed.backward_step(later, given, interpolation).marginal_value
        return earlier, jnp.all(later > 0) & ~jnp.any(later[:, -1] > later[:, 0])

    last = fixed.last_period(given).marginal_value
    return jnp.all(jax.lax.scan(step_back, last, length=_PROBED_PERIODS)[1])


class _Linearised(NamedTuple):
    cell: Int[Array, "states nodes"]
    share: OverStates
    scale: OverStates


class _MarginalValue(PolicyProblem):
    """In the log of the marginal value, which keeps it positive and makes residuals relative."""

    is_marginal: Bool[Array, ""] | None
    """If false, the array is solved in `arcsinh`, and nothing is assumed of its shape. None is true."""

    def _either(self, marginal: Array, otherwise: Array) -> Array:
        return marginal if self.is_marginal is None else jnp.where(self.is_marginal, marginal, otherwise)

    def _coded(self, marginal_value: OverStates) -> OverStates:
        if self.is_marginal is None:
            return jnp.log(marginal_value)
        return self._either(jnp.log(jnp.where(self.is_marginal, marginal_value, 1)), jnp.arcsinh(marginal_value))

    def _decoded(self, x: OverStates) -> tuple[OverStates, OverStates]:
        """The marginal value, and its slope in `x`."""
        level = jnp.exp(x)
        if self.is_marginal is None:
            return level, level
        return self._either(level, jnp.sinh(x)), self._either(level, jnp.cosh(x))

    def start(self) -> OverStates:
        household, inputs, growth = without_gradient((self.household, self.inputs, self.growth))
        return self._coded(household.first_guess(inputs, growth))

    def decision(self, x: OverStates) -> Decision:
        return super().decision(self._decoded(x)[0])

    def step(self, x: OverStates) -> tuple[OverStates, _Linearised]:
        marginal_value, scale = self._decoded(x)
        decision = super().decision(marginal_value)
        grid = self.household.grid
        cell = decision.savings_cell(grid)
        return self._coded(decision.marginal_value), _Linearised(
            cell, share_of_cell(grid, decision.savings, cell), scale
        )

    def project(self, x: OverStates) -> OverStates:
        """Marginal value falls with assets. A Newton step across a kink breaks that, and the next would go astray."""
        return self._either(jax.lax.cummin(x, axis=1), x)

    def stencil(self, reused: _Linearised, jacobian: Operator) -> Stencil:
        """Each marginal value follows the expected one at its savings; a uniform change reveals by how much."""
        response = jacobian(jnp.ones_like(reused.share))
        share = clamp(reused.share, 0.0, 1.0)
        mixing = self.household.chain.transition
        stencil = Stencil(
            reused.cell, share, response, mixing, scale=reused.scale, cubic=self.interpolation != "linear"
        )
        return lumped(stencil, self.household.iid_states)


class _Round(NamedTuple):
    found: FixedPoint
    mean_gap: Float[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


class _SeveralValues(PolicyProblem):
    """In `Decision.carried`. Plain iterations and Newton's method take turns, with more of the first each time.

    Where savings jump, a few nodes may flip between two choices for ever, so that the grid has no exact fixed point.
    That is accepted once the mean gap is small and hundreds of iterations no longer lower it.
    """

    def start(self) -> Array:
        return self.household.last_period(self.inputs).continuation

    def step(self, x: Array) -> tuple[Array, tuple[Array, Decision]]:
        decision = self.decision(x)
        return decision.continuation, (x, decision)

    def stencil(self, reused: tuple[Array, Decision], jacobian: Operator) -> Stencil:
        return cast(Stencil, preconditioner_for(self.household.as_period(), *reused, jacobian))

    def solve(self, start: Array, effort: Effort) -> FixedPoint:
        first_iterations = _FIRST_ITERATIONS_WITH_CHOICES if self.household.state_axis else _FIRST_ITERATIONS

        def iterate(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            return self.step(last[0])[0], last[0]

        def advance(last: _Round) -> _Round:
            count = jnp.minimum(first_iterations << last.rounds, _MOST_ITERATIONS)
            count = jnp.where(effort.warm & (last.rounds == 0), 0, count)
            x, before = jax.lax.fori_loop(0, count, iterate, (last.found.value, last.found.value + jnp.inf))
            gap = jnp.mean(jnp.abs(x - before))
            flickers = (count >= _ITERATIONS_TO_FLICKER) & (gap < _FLICKER) & (gap > _PROGRESS * last.mean_gap)
            found = solve_fixed_point(self, x, Effort(effort.warm, looseness=effort.looseness), _NEWTON_STEPS)
            found = dataclasses.replace(
                found,
                converged=found.converged | flickers,
                newton_steps=found.newton_steps + last.found.newton_steps,
                krylov_steps=found.krylov_steps + last.found.krylov_steps,
            )
            return _Round(found, gap, last.rounds + 1, found.converged | ~jnp.isfinite(found.residual))

        infinity = jnp.asarray(jnp.inf, start.dtype)
        unsolved = FixedPoint(start, infinity, jnp.asarray(False), jnp.int32(0), jnp.int32(0))
        first = _Round(unsolved, infinity, jnp.int32(0), jnp.asarray(False))
        return jax.lax.while_loop(lambda last: ~last.done & (last.rounds < _ROUNDS), advance, first).found
