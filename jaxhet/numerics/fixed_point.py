"""Large fixed points `x = step(x)`, by a damped Newton-Krylov method."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.numerics.implicit import LinearSolver, implicit
from jaxhet.numerics.krylov import Operator, reduce_residual, solve_linear
from jaxhet.numerics.stencil import Field, Stencil

_FIRST_DAMPING = 0.03
_MAX_STEPS = 300
_MAX_KRYLOV_STEPS = 60


class FixedPointProblem(eqx.Module):
    """A map to be solved for its fixed point. Its fields are what the solution is differentiated in."""

    tolerance: ClassVar[float] = 1e-14
    """The largest `|step(x) - x|` to aim for in float64. A thousand times that is accepted if rounding forbids."""
    linear: ClassVar[bool] = False
    """Whether `step` is affine, so that one exact Newton step solves it."""

    @abc.abstractmethod
    def step(self, x: Field) -> tuple[Field, Any]:
        """The map, and whatever `stencil` would like to reuse. Iterating it should converge, however slowly."""

    @abc.abstractmethod
    def stencil(self, reused: Any, jacobian: Operator) -> Stencil:
        """An approximation to `jacobian`, the map's derivative."""

    def project(self, x: Field) -> Field:
        """Brings a trial point back to where `step` makes sense."""
        return x

    def clean(self, x: Field) -> Field:
        """Removes rounding noise from a solution."""
        return x


class FixedPoint(eqx.Module):
    """A solver's answer, without derivatives."""

    value: Field
    residual: Float[Array, ""]
    converged: Bool[Array, ""]
    newton_steps: Int[Array, ""]
    krylov_steps: Int[Array, ""]


class _State(NamedTuple):
    trial: Field
    best: Field
    best_residual: Float[Array, ""]
    fallback: Field
    last_residual: Float[Array, ""]
    damping: Float[Array, ""]
    stalls: Int[Array, ""]
    newton_steps: Int[Array, ""]
    krylov_steps: Int[Array, ""]
    done: Bool[Array, ""]


def solve_fixed_point(problem: FixedPointProblem, start: Field, warm: Bool[Array, ""] | bool = False) -> FixedPoint:
    """Solves `x = problem.step(x)`. `problem` must carry no derivatives; `differentiable` adds them afterwards.

    Each step solves `(I - (1 - damping) J) dx = step(x) - x`, which stands for about `1 / damping` plain
    iterations. Damping falls while the residual does. A step that makes it much worse is replaced by a plain one.
    """
    dtype = start.dtype
    target = max(problem.tolerance, 4 * float(jnp.finfo(dtype).eps))
    acceptable = min(1000 * target, 1e-4)

    def advance(state: _State) -> _State:
        mapped, jacobian, reused = jax.linearize(problem.step, state.trial, has_aux=True)
        gap = mapped - state.trial
        residual = jnp.max(jnp.where(jnp.isnan(gap), jnp.inf, jnp.abs(gap)))
        rejected = ~(residual < 10 * state.last_residual)
        improved = residual < state.best_residual
        best_residual = jnp.minimum(residual, state.best_residual)
        stalls = jnp.where(residual < 0.7 * state.best_residual, 0, state.stalls + 1)
        done = (best_residual <= target) | ((best_residual <= acceptable) & (stalls >= 2))
        done |= rejected & jnp.isinf(state.last_residual)
        eased = state.damping * jnp.minimum(0.25, residual / state.last_residual)
        damping = jnp.where(improved, eased, jnp.clip(3 * state.damping, 1e-3, 0.3))
        damping = jnp.where(state.newton_steps == 0, state.damping, damping)

        def newton() -> tuple[Field, Array]:
            factor = jnp.clip(jnp.sqrt(residual), jnp.minimum(0.1 * target / residual, 0.1), 0.1)
            if problem.linear:
                factor = jnp.maximum(0.1 * target / residual, 1e-12)
            precondition = problem.stencil(reused, jacobian).inverse(1 - damping)
            change, steps = reduce_residual(
                lambda x: x - (1 - damping) * jacobian(x), precondition, gap, factor, _MAX_KRYLOV_STEPS
            )
            return problem.project(state.trial + change), steps

        trial, krylov_steps = jax.lax.cond(done | rejected, lambda: (state.fallback, jnp.int32(0)), newton)
        return _State(
            trial=trial,
            best=jnp.where(improved, state.trial, state.best),
            best_residual=best_residual,
            fallback=jnp.where(rejected, state.fallback, mapped),
            last_residual=jnp.where(rejected, jnp.inf, residual),
            damping=damping,
            stalls=stalls,
            newton_steps=state.newton_steps + 1,
            krylov_steps=state.krylov_steps + krylov_steps,
            done=done,
        )

    infinity, zero = jnp.asarray(jnp.inf, dtype), jnp.int32(0)
    damping = jnp.where(warm | problem.linear, 0, _FIRST_DAMPING).astype(dtype)
    state = _State(start, start, infinity, start, infinity, damping, zero, zero, zero, jnp.asarray(False))
    state = jax.lax.while_loop(lambda state: ~state.done & (state.newton_steps < _MAX_STEPS), advance, state)
    converged = state.best_residual <= acceptable
    return FixedPoint(state.best, state.best_residual, converged, state.newton_steps, state.krylov_steps)


def differentiable(problem: FixedPointProblem, solution: Field) -> Field:
    """`solution`, a fixed point of `problem`, with its derivatives in the problem's fields."""
    return implicit(_residual, solution, problem, _krylov_solvers)


def _residual(x: Field, problem: FixedPointProblem) -> Field:
    return x - problem.step(x)[0]


def _krylov_solvers(_: Operator, x: Field, problem: FixedPointProblem) -> tuple[LinearSolver, LinearSolver]:
    _, jacobian, reused = jax.linearize(problem.step, x, has_aux=True)
    stencil = problem.stencil(reused, jacobian)

    def solver(transpose: bool) -> LinearSolver:
        return lambda operator, rhs: solve_linear(operator, lambda: stencil.inverse(transpose=transpose), rhs)

    return solver(False), solver(True)
