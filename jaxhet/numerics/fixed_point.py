"""Large fixed points `x = step(x)`, by an inexact Newton-Krylov method with pseudo-transient continuation.

See Kelley and Keyes (1998) for the continuation, and Eisenstat and Walker (1996) for the forcing term.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhet.core.parameters import Scalar
from jaxhet.numerics.batching import Flag, left_behind
from jaxhet.numerics.implicit import LinearSolver, implicit
from jaxhet.numerics.linear.krylov import UNLIMITED, Operator, reduce_residual, refine, solve_linear, squared_norm
from jaxhet.numerics.linear.stencil import Field, Stencil
from jaxhet.runtime.jit import filter_jit

_FIRST_DAMPING = 0.01
_AIMED_MISMATCH = 0.4
_REJECTED_MISMATCH = 2.5
_PROGRESS = 0.7  # a residual that falls by less has stalled
_LARGEST_FORCING = 0.1
_PROJECTED_STEPS = 20
_MAX_STEPS = 200
_MAX_KRYLOV_STEPS = 60
_ROUNDING_SLACK = 1000


class Effort(NamedTuple):
    """How a solve begins, and how far it goes. The default is from a cold start to the problem's tolerance."""

    warm: Flag | bool = False
    """Whether the start is an earlier solution."""
    reduction: Scalar | float = 0.0
    """It may stop once the residual has fallen to this share of the first."""
    krylov_steps: Int[Array, ""] | int = UNLIMITED
    """It gives up after about so many."""
    impatient: Flag | bool = False
    """Whether it gives up once the rest of a large batch has finished."""
    looseness: float = 1.0
    """A factor on the problem's tolerance."""


FULL_EFFORT = Effort()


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

    def solve(self, start: Field, effort: Effort) -> "FixedPoint":
        return solve_fixed_point(self, start, effort)

    def clean(self, x: Field) -> Field:
        """Removes rounding noise from a solution."""
        return x


class FixedPoint(eqx.Module):
    """A solver's answer, without derivatives."""

    value: Field
    residual: Scalar
    converged: Flag
    newton_steps: Int[Array, ""]
    krylov_steps: Int[Array, ""]


class _State(NamedTuple):
    trial: Field
    predicted: Field
    """The gap `step(x) - x` that the linearised step foresaw at `trial`."""
    fallback: Field
    """A plain iteration from the last accepted point."""
    last_norm: Scalar
    """The norm of the gap at the last accepted point; infinite if `trial` did not come from a Newton step."""
    decay: Scalar
    """That gap over the step it led to: the share that a plain iteration would remove."""
    damping: Scalar
    goal: Scalar
    best: FixedPoint
    stalls: Int[Array, ""]
    done: Flag


class _Newton(NamedTuple):
    """Each step solves `(I - (1 - damping) J) dx = step(x) - x`, which stands for about `1 / damping` plain iterations.

    Damping follows the mismatch: how far the next gap is from what linearisation foresaw, beside the last gap. It falls
    to zero near the solution, and a step whose mismatch is large is replaced by a plain iteration.
    """

    problem: FixedPointProblem
    effort: Effort
    tolerance: float
    acceptable: float
    max_steps: int

    def init(self, start: Field) -> _State:
        infinity = jnp.asarray(jnp.inf, start.dtype)
        return _State(
            trial=start,
            predicted=jnp.zeros_like(start),
            fallback=start,
            last_norm=infinity,
            decay=infinity,
            damping=jnp.where(self.effort.warm, 0, _FIRST_DAMPING).astype(start.dtype),
            goal=infinity,
            best=FixedPoint(start, infinity, jnp.asarray(False), jnp.int32(0), jnp.int32(0)),
            stalls=jnp.int32(0),
            done=jnp.asarray(False),
        )

    def unfinished(self, state: _State) -> Flag:
        return ~state.done & (state.best.newton_steps < self.max_steps)

    def step(self, state: _State) -> _State:
        best = state.best
        mapped, jacobian, reused = jax.linearize(self.problem.step, state.trial, has_aux=True)
        gap = mapped - state.trial
        residual, norm, unforeseen = _norms(gap, gap - state.predicted)
        mismatch = jnp.where(jnp.isinf(residual), jnp.inf, unforeseen / state.last_norm)
        was_plain_step = jnp.isinf(state.last_norm)
        rejected = jnp.isinf(residual) | (mismatch > _REJECTED_MISMATCH) & (residual > self.acceptable)

        is_first = best.newton_steps == 0
        goal = jnp.where(is_first, _goal(self.effort, residual, self.tolerance), state.goal)
        least = jnp.minimum(residual, best.residual)
        stalls = jnp.where(residual < _PROGRESS * best.residual, 0, state.stalls + 1)
        # A search for prices must see the answer to even a tiny change, so a warm start never passes as it is.
        converged = (least <= goal) & ~(is_first & self.effort.warm)
        at_rounding_floor = (least <= self.acceptable) & (stalls >= 2)
        steps_left = self.effort.krylov_steps - best.krylov_steps
        done = converged | at_rounding_floor | (rejected & was_plain_step) | (steps_left <= 0)
        abandoned = left_behind(~done & ~state.done, self.effort.impatient)
        done |= abandoned

        damping = jnp.where(was_plain_step, state.damping, _next_damping(state, mismatch))
        damping = jnp.where(residual <= self.acceptable, 0, damping)
        forcing = jnp.minimum(jnp.maximum(jnp.sqrt(residual), 0.1 * goal / residual), _LARGEST_FORCING)
        change, krylov_steps = reduce_residual(
            lambda x: x - (1 - damping) * jacobian(x),
            self.problem.stencil(reused, jacobian).preconditioner(1 - damping),
            gap,
            norm,
            jnp.where(done | rejected, jnp.inf, forcing),
            jnp.minimum(steps_left, _MAX_KRYLOV_STEPS),
            self.effort.impatient,
        )
        trial = state.trial + change
        trial = jnp.where(best.newton_steps < _PROJECTED_STEPS, self.problem.project(trial), trial)
        trial = jnp.where(rejected, state.fallback, trial)
        change = trial - state.trial
        return _State(
            trial=trial,
            predicted=jnp.where(rejected, 0, damping / (1 - damping) * (change - gap)),
            fallback=jnp.where(rejected, state.fallback, mapped),
            last_norm=jnp.where(rejected, jnp.inf, norm),
            decay=norm / jnp.sqrt(squared_norm(change)),
            damping=damping,
            goal=goal,
            best=FixedPoint(
                value=jnp.where(residual < best.residual, state.trial, best.value),
                residual=least,
                converged=(least <= jnp.maximum(self.acceptable, goal)) & ~abandoned,
                newton_steps=best.newton_steps + 1,
                krylov_steps=best.krylov_steps + krylov_steps,
            ),
            stalls=stalls,
            done=done,
        )


def solve_fixed_point(
    problem: FixedPointProblem, start: Field, effort: Effort = FULL_EFFORT, max_steps: int = _MAX_STEPS
) -> FixedPoint:
    """Solves `x = problem.step(x)`. `problem` must carry no derivatives; `differentiable` adds them afterwards."""
    rounding = 4 * float(jnp.finfo(start.dtype).eps)
    tolerance = max(problem.tolerance * effort.looseness, rounding)
    acceptable = max(min(_ROUNDING_SLACK * max(problem.tolerance, rounding), 1e-4), 10 * tolerance)
    if problem.linear:
        return _solve_affine(problem, start, effort, tolerance, acceptable)
    newton = _Newton(problem, effort, tolerance, acceptable, max_steps)
    return jax.lax.while_loop(newton.unfinished, newton.step, newton.init(start)).best


def _goal(effort: Effort, first_residual: Scalar, tolerance: float) -> Scalar:
    reduced = jnp.where(jnp.isfinite(first_residual), effort.reduction * first_residual, 0)
    return jnp.maximum(reduced, tolerance).astype(first_residual.dtype)


def _solve_affine(
    problem: FixedPointProblem, start: Field, effort: Effort, tolerance: float, acceptable: float
) -> FixedPoint:
    """One Newton step, taken however small the gap is. A residual's norm is several times its largest entry."""
    mapped, jacobian, reused = jax.linearize(problem.step, start, has_aux=True)
    precondition = problem.stencil(reused, jacobian).preconditioner()
    goal = _goal(effort, jnp.sqrt(squared_norm(mapped - start)), 4 * tolerance)
    change, gap, steps = refine(
        lambda x: x - jacobian(x),
        precondition,
        mapped - start,
        lambda _: goal,
        acceptable / tolerance / 4,
        effort.krylov_steps,
        effort.impatient,
    )
    residual = jnp.max(_magnitudes(gap))
    rounds = 1 + jax.lax.div(steps, jnp.int32(_MAX_KRYLOV_STEPS))
    return FixedPoint(start + change, residual, residual <= jnp.maximum(acceptable, goal), rounds, steps)


def _magnitudes(gap: Field) -> Field:
    return jnp.where(jnp.isnan(gap), jnp.inf, jnp.abs(gap))


def _norms(gap: Field, other: Field) -> tuple[Scalar, ...]:
    """The largest entry of `gap`, and the Euclidean norms of both, in one pass."""

    def join(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.lax.max(a[0], b[0]), a[1] + b[1], a[2] + b[2]

    terms = (_magnitudes(gap), gap**2, other**2)
    largest, *squares = jax.lax.reduce(terms, (jnp.zeros((), gap.dtype),) * 3, join, range(gap.ndim))
    return largest, *map(jnp.sqrt, squares)


def _next_damping(state: _State, mismatch: Scalar) -> Scalar:
    """From no damping, it restarts near the rate at which plain iteration converges."""
    ratio = mismatch / _AIMED_MISMATCH
    raised = jnp.maximum(state.damping * jnp.minimum(ratio, 3), 0.3 * state.decay * jnp.minimum(mismatch, 3))
    return jnp.where(ratio < 1, state.damping * jnp.clip(ratio, 0.01, 0.5), jnp.fmin(raised, 0.5))


def differentiable(problem: FixedPointProblem, solution: Field) -> Field:
    """`solution`, a fixed point of `problem`, with its derivatives in the problem's fields."""
    return implicit(_residual, solution, problem, _krylov_solvers)


@filter_jit
def _residual(x: Field, problem: FixedPointProblem) -> Field:
    return x - problem.step(x)[0]


def _krylov_solvers(x: Field, problem: FixedPointProblem) -> tuple[LinearSolver, LinearSolver]:
    _, jacobian, reused = jax.linearize(problem.step, x, has_aux=True)
    stencil = problem.stencil(reused, jacobian)

    def solver(transpose: bool) -> LinearSolver:
        return lambda matrix, rhs: solve_linear(matrix, lambda: stencil.preconditioner(transpose=transpose), rhs)

    return solver(False), solver(True)
