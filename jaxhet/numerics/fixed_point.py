"""Large fixed points `x = step(x)`, by a damped Newton-Krylov method."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.precision import filter_jit
from jaxhet.numerics.compiling import while_loop
from jaxhet.numerics.implicit import LinearSolver, implicit
from jaxhet.numerics.linear.krylov import Operator, reduce_residual, refine, solve_linear, squared_norm
from jaxhet.numerics.linear.stencil import Field, Stencil

_FIRST_DAMPING = 0.01
_REJECTED_SURPRISE = 2.5
_PROJECTED_STEPS = 20
_MAX_STEPS = 200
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
        """Improves an early trial point with what is known about the solution's shape."""
        return x

    def solve(self, start: Field, warm: Bool[Array, ""] | bool) -> "FixedPoint":
        return solve_fixed_point(self, start, warm)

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
    predicted: Field
    """The gap that the linearised step foresaw at `trial`."""
    fallback: Field
    last_size: Float[Array, ""]
    """The norm of the gap at the last accepted point; infinite if `trial` did not come from a Newton step."""
    decay: Float[Array, ""]
    """That gap over the step it led to: the share that a plain iteration would remove."""
    damping: Float[Array, ""]
    best: FixedPoint
    stalls: Int[Array, ""]
    done: Bool[Array, ""]


def solve_fixed_point(
    problem: FixedPointProblem, start: Field, warm: Bool[Array, ""] | bool = False, max_steps: int = _MAX_STEPS
) -> FixedPoint:
    """Solves `x = problem.step(x)`. `problem` must carry no derivatives; `differentiable` adds them afterwards.

    Each step solves `(I - (1 - damping) J) dx = step(x) - x`, which stands for about `1 / damping` plain
    iterations. Damping follows the surprise: how far the next gap is from what linearisation foresaw. It falls to
    zero near the solution, and a step whose surprise is large is replaced by a plain iteration.
    """
    dtype = start.dtype
    target = max(problem.tolerance, 4 * float(jnp.finfo(dtype).eps))
    acceptable = min(1000 * target, 1e-4)
    if problem.linear:
        return _solve_affine(problem, start, target, acceptable)

    def advance(state: _State) -> _State:
        mapped, jacobian, reused = jax.linearize(problem.step, state.trial, has_aux=True)
        gap, best = mapped - state.trial, state.best
        residual, size, miss = _sizes(gap, gap - state.predicted)
        surprise, fresh = jnp.where(jnp.isinf(residual), jnp.inf, miss / state.last_size), jnp.isinf(state.last_size)
        rejected = jnp.isinf(residual) | (surprise > _REJECTED_SURPRISE) & (residual > acceptable)
        least = jnp.minimum(residual, best.residual)
        stalls = jnp.where(residual < 0.7 * best.residual, 0, state.stalls + 1)
        # A warm start may pass as it is, but a search for prices must see the answer to even a tiny change.
        responded = (best.newton_steps > 0) | jnp.logical_not(warm)
        done = (least <= target) & responded | (least <= acceptable) & (stalls >= 2) | rejected & fresh
        damping = jnp.where(fresh, state.damping, _next_damping(state, surprise))
        damping = jnp.where(residual <= acceptable, 0, damping)

        def operator(x: Field) -> Field:
            return x - (1 - damping) * jacobian(x)

        factor = jnp.minimum(jnp.maximum(jnp.sqrt(residual), 0.1 * target / residual), 0.1)
        precondition = problem.stencil(reused, jacobian).preconditioner(1 - damping)
        factor = jnp.where(done | rejected, jnp.inf, factor)
        change, krylov_steps = reduce_residual(operator, precondition, gap, size, factor, _MAX_KRYLOV_STEPS)
        trial = state.trial + change
        trial = jnp.where(best.newton_steps < _PROJECTED_STEPS, problem.project(trial), trial)
        trial = jnp.where(rejected, state.fallback, trial)
        change = trial - state.trial
        return _State(
            trial=trial,
            predicted=jnp.where(rejected, 0, damping / (1 - damping) * (change - gap)),
            fallback=jnp.where(rejected, state.fallback, mapped),
            last_size=jnp.where(rejected, jnp.inf, size),
            decay=size / jnp.sqrt(squared_norm(change)),
            damping=damping,
            best=FixedPoint(
                value=jnp.where(residual < best.residual, state.trial, best.value),
                residual=least,
                converged=least <= acceptable,
                newton_steps=best.newton_steps + 1,
                krylov_steps=best.krylov_steps + krylov_steps,
            ),
            stalls=stalls,
            done=done,
        )

    infinity, zero, no = jnp.asarray(jnp.inf, dtype), jnp.int32(0), jnp.asarray(False)
    damping = jnp.where(warm, 0, _FIRST_DAMPING).astype(dtype)
    nothing = FixedPoint(start, infinity, no, zero, zero)
    state = _State(start, jnp.zeros_like(start), start, infinity, infinity, damping, nothing, zero, no)
    return while_loop(lambda state: ~state.done & (state.best.newton_steps < max_steps), advance, state).best


def _solve_affine(problem: FixedPointProblem, start: Field, target: float, acceptable: float) -> FixedPoint:
    """One Newton step, taken however small the gap is. A residual's norm is several times its largest entry."""
    mapped, jacobian, reused = jax.linearize(problem.step, start, has_aux=True)
    precondition, norm = problem.stencil(reused, jacobian).preconditioner(), jnp.asarray(4 * target, start.dtype)
    change, gap, steps = refine(
        lambda x: x - jacobian(x), precondition, mapped - start, lambda _: norm, acceptable / target / 4
    )
    residual = _largest(gap)
    rounds = 1 + jax.lax.div(steps, jnp.int32(_MAX_KRYLOV_STEPS))
    return FixedPoint(start + change, residual, residual <= acceptable, rounds, steps)


def _largest(gap: Field) -> Float[Array, ""]:
    return jnp.max(jnp.where(jnp.isnan(gap), jnp.inf, jnp.abs(gap)))


def _sizes(gap: Field, miss: Field) -> tuple[Float[Array, ""], ...]:
    """`_largest(gap)` and the norms of both, in one pass."""
    terms = (jnp.where(jnp.isnan(gap), jnp.inf, jnp.abs(gap)), gap**2, miss**2)

    def join(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.lax.max(a[0], b[0]), a[1] + b[1], a[2] + b[2]

    largest, *squares = jax.lax.reduce(terms, (jnp.zeros((), gap.dtype),) * 3, join, range(gap.ndim))
    return largest, *map(jnp.sqrt, squares)


def _next_damping(state: _State, surprise: Float[Array, ""]) -> Float[Array, ""]:
    """Aims for a surprise of 0.4. From no damping, it restarts near the rate at which plain iteration converges."""
    ratio = surprise / 0.4
    raised = jnp.maximum(state.damping * jnp.minimum(ratio, 3), 0.3 * state.decay * jnp.minimum(surprise, 3))
    return jnp.where(ratio < 1, state.damping * jnp.clip(ratio, 0.01, 0.5), jnp.fmin(raised, 0.5))


def differentiable(problem: FixedPointProblem, solution: Field) -> Field:
    """`solution`, a fixed point of `problem`, with its derivatives in the problem's fields."""
    return implicit(_residual, solution, problem, _krylov_solvers)


@filter_jit
def _residual(x: Field, problem: FixedPointProblem) -> Field:
    return x - problem.step(x)[0]


def _krylov_solvers(_: Operator, x: Field, problem: FixedPointProblem) -> tuple[LinearSolver, LinearSolver]:
    _, jacobian, reused = jax.linearize(problem.step, x, has_aux=True)
    stencil = problem.stencil(reused, jacobian)

    def solver(transpose: bool) -> LinearSolver:
        return lambda matrix, rhs: solve_linear(matrix, lambda: stencil.preconditioner(transpose=transpose), rhs)

    return solver(False), solver(True)
