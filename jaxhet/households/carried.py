"""The infinite-horizon policy of a household that carries more than one marginal value from period to period."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.households.base import Decision, Future, Household, Inputs
from jaxhet.numerics.fixed_point import Effort, FixedPoint, FixedPointProblem, solve_fixed_point
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.numerics.linear.krylov import Operator, PlainSteps

_PLAIN_STEPS = 5
_MOST_ITERATIONS = 1024
_NEWTON_STEPS = 16
_ROUNDS = 8
_FLICKER = 1e-4


class _Round(NamedTuple):
    found: FixedPoint
    mean_gap: Float[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


class CarriedProblem(FixedPointProblem):
    """`backward_step` as a map of `Decision.carried`. If `growth` is given, savings above the grid have that slope."""

    household: Household
    inputs: Inputs
    interpolation: Interpolation = eqx.field(static=True)
    growth: Float[Array, " states"] | None = None
    tolerance: ClassVar[float] = 1e-12
    first_iterations: ClassVar[int] = 16

    def start(self) -> Array:
        return self.household.last_period(self.inputs).continuation

    def decision(self, later: Array) -> Decision:
        future = Future(self.household.chain, growth=self.growth)
        return self.household.backward_step(later, self.inputs, self.interpolation, future)

    def step(self, x: Array) -> tuple[Array, None]:
        return self.decision(x).continuation, None

    def stencil(self, reused: None, jacobian: Operator) -> PlainSteps:  # pyright: ignore[reportIncompatibleMethodOverride]
        return PlainSteps(_PLAIN_STEPS)

    def solve(self, start: Array, effort: Effort) -> FixedPoint:
        """Plain iterations and Newton's method take turns, with more of the first each time.

        Where savings jump, a few nodes may flip between two choices for ever, so that the grid has no exact fixed
        point. That is accepted once the mean gap is small and hundreds of iterations no longer lower it.
        """

        def iterate(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            return self.step(last[0])[0], last[0]

        def advance(last: _Round) -> _Round:
            count = jnp.minimum(self.first_iterations << last.rounds, _MOST_ITERATIONS)
            count = jnp.where(effort.warm & (last.rounds == 0), 0, count)
            x, before = jax.lax.fori_loop(0, count, iterate, (last.found.value, last.found.value + jnp.inf))
            gap, found = (
                jnp.mean(jnp.abs(x - before)),
                solve_fixed_point(self, x, Effort(effort.warm, looseness=effort.looseness), _NEWTON_STEPS),
            )
            flickers = (count >= 256) & (gap < _FLICKER) & (gap > 0.7 * last.mean_gap)
            found = FixedPoint(
                found.value,
                found.residual,
                found.converged | flickers,
                found.newton_steps + last.found.newton_steps,
                found.krylov_steps + last.found.krylov_steps,
            )
            return _Round(found, gap, last.rounds + 1, found.converged | ~jnp.isfinite(found.residual))

        infinity, zero, no = jnp.asarray(jnp.inf, start.dtype), jnp.int32(0), jnp.asarray(False)
        first = _Round(FixedPoint(start, infinity, no, zero, zero), infinity, zero, no)
        return jax.lax.while_loop(lambda last: ~last.done & (last.rounds < _ROUNDS), advance, first).found
