"""The search for the path of the unknowns that clears the markets.

It is Newton's method with the steady state's Jacobian, corrected by Anderson mixing (Walker and Ni 2011), inside a
continuation in the size of the experiment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.core.parameters import Scalar, without_gradient
from jaxhet.dynamics.sequence_space.jacobians import Markets
from jaxhet.dynamics.sequence_space.perfect_foresight import Conditions, Experiment, Path, Unknowns
from jaxhet.numerics.batching import member_by_member
from jaxhet.numerics.fixed_point import Flag
from jaxhet.numerics.implicit import LinearSolver, implicit
from jaxhet.numerics.linear.krylov import Preconditioner, solve_linear
from jaxhet.runtime.waiting import reported

_ACCEPTABLE = 1e-8  # if rounding forbids better
_NEARLY = 1000  # times the tolerance
_PARTIAL_TOLERANCE = 1e-4  # a share of the experiment is solved only to start the next
_MOST_GROWTH = 3  # of the error, in a trial that is accepted
_MOST_REJECTIONS = 4
_MOST_STALLS = 3  # Anderson mixing often pauses for a step, long before rounding stops it
_LEAST_ADVANCE = 1e-3  # in the share
_MEMORY = 24
_MAX_STEPS = 400


def linear_unknowns(experiment: Experiment, markets: Markets | None) -> Unknowns:
    """The unknowns that clear the markets to first order."""
    rest = experiment.at_rest
    if markets is None:
        return rest
    if markets.horizon == experiment.horizon:
        return _first_step(experiment, markets)
    conditions, jacobian = jax.linearize(lambda unknowns: experiment.linearly_along(unknowns).conditions, rest)
    solvers = _preconditioned_solvers(rest, without_gradient((experiment, markets)))
    return rest - jax.lax.custom_linear_solve(jacobian, conditions, *solvers)


def _first_step(experiment: Experiment, markets: Markets) -> Unknowns:
    return experiment.at_rest - markets.solve_path(experiment.linearly_along(experiment.at_rest).conditions)


class Progress(NamedTuple):
    """How far a search came."""

    share: Scalar
    """The largest share of the experiment that it solved."""
    conditions: Conditions
    """At its best trial of the whole experiment; NaN if none had a value."""


def nonlinear_path(experiment: Experiment, markets: Markets) -> tuple[Path, Progress]:
    """The path that clears the markets. Its derivatives are implicit, so they do not depend on the search."""
    markets = without_gradient(markets)
    fixed = without_gradient(experiment)
    root, progress = member_by_member(lambda: _Anderson(fixed, markets).solve())
    return experiment.along(implicit(_conditions, root, (experiment, markets), _preconditioned_solvers)), progress


def _conditions(unknowns: Unknowns, problem: tuple[Experiment, Markets]) -> Conditions:
    return problem[0].along(unknowns).conditions


def _preconditioned_solvers(_: Array, problem: tuple[Experiment, Markets]) -> tuple[LinearSolver, LinearSolver]:
    def solver(transpose: bool) -> LinearSolver:
        preconditioner = Preconditioner(lambda x: problem[1].solve_path(x, transpose))
        return lambda operator, rhs: solve_linear(operator, lambda: preconditioner, rhs)

    return solver(False), solver(True)


def remaining_error(experiment: Experiment, markets: Markets, conditions: Array) -> Scalar:
    """The residual, in units of the unknowns: the Newton step that it calls for, relative to `1 + |unknown|`."""
    return _size(experiment, markets.solve_path(conditions))


def cleared(experiment: Experiment, error: Scalar) -> Flag:
    return error <= max(_ACCEPTABLE, 10 * experiment.tolerance)


def _size(experiment: Experiment, step: Unknowns) -> Scalar:
    size = jnp.abs(step) / (1 + jnp.abs(experiment.at_rest))
    return jnp.max(jnp.where(jnp.isnan(size), jnp.inf, size))


class _State(NamedTuple):
    trial: Unknowns
    accepted: Unknowns
    newton_step: Unknowns
    """From `accepted`, by the steady state's Jacobian."""
    error: Scalar
    """The size of that step; infinite if `trial` is the first at this `share`."""
    moves: Float[Array, "memory n"]
    """Recent changes in the accepted point."""
    turns: Float[Array, "memory n"]
    """Recent changes in its step."""
    share: Scalar
    """The share of the experiment that is being solved."""
    anchor: Unknowns
    """The solution of the largest share that has been solved; at first, the linear one of the whole."""
    progress: Progress
    least_error: Scalar
    """Of any trial of the whole experiment."""
    rejections: Int[Array, ""]
    stalls: Int[Array, ""]
    steps: Int[Array, ""]
    done: Flag


class _Anderson(NamedTuple):
    """It starts from the linear solution. A trial that is much worse is halved. If that keeps failing, or if the path
    cannot even be evaluated, a share of the experiment is solved first, and its solution extended to start the whole.

    Trials keep only what the conditions read, which halves their cost. So the last step, when it is all but sure to
    be the last, is left for the caller to evaluate in full and to judge by its residual.
    """

    experiment: Experiment
    markets: Markets

    def solve(self) -> tuple[Unknowns, Progress]:
        calm = self.experiment.unchanged()
        end = jax.lax.while_loop(self.unfinished, lambda state: self.step(state, calm), self.init())
        # After a failure the residual at rest says so, and what households do there may say why.
        return jnp.where(end.progress.share == 1, end.anchor, self.experiment.at_rest), end.progress

    def init(self) -> _State:
        rest = self.experiment.at_rest
        linear = _first_step(self.experiment, self.markets)
        infinity = jnp.full((), jnp.inf, rest.dtype)
        return _State(
            trial=linear,
            accepted=rest,
            newton_step=jnp.zeros_like(rest),
            error=infinity,
            moves=jnp.zeros((_MEMORY, rest.size)),
            turns=jnp.zeros((_MEMORY, rest.size)),
            share=jnp.ones(()),
            anchor=linear,
            progress=Progress(jnp.zeros(()), rest * jnp.nan),
            least_error=infinity,
            rejections=jnp.int32(0),
            stalls=jnp.int32(0),
            steps=jnp.int32(0),
            done=jnp.asarray(False),
        )

    def unfinished(self, state: _State) -> Flag:
        return ~state.done & (state.steps < _MAX_STEPS)

    def step(self, state: _State, calm: Experiment) -> _State:
        tolerance = self.experiment.tolerance
        conditions = self.experiment.scaled(state.share, calm).along(state.trial).conditions
        newton_step = -self.markets.solve_path(conditions)
        error = reported(_size(self.experiment, newton_step))
        is_whole = state.share == 1
        is_first = jnp.isinf(state.error)
        is_best = is_whole & (error < state.least_error)
        accepted = error < _MOST_GROWTH * state.error
        mixed = self._mixed(state, newton_step, accepted)

        rejections = jnp.where(accepted, 0, state.rejections + 1)
        stalls = jnp.where(error > state.error / 2, state.stalls + 1, 0)
        converged = error <= jnp.where(is_whole, tolerance, _PARTIAL_TOLERANCE)
        at_rounding_floor = cleared(self.experiment, error) & (stalls >= _MOST_STALLS)
        one_step_away = is_whole & ~is_first & (error <= _NEARLY * tolerance) & (error**2 <= tolerance * state.error)
        solved = converged | at_rounding_floor | one_step_away
        stuck = ~accepted & (is_first | (rejections > _MOST_REJECTIONS))

        before = state.progress
        reached = jnp.where(solved, state.share, before.share)
        anchor = jnp.where(solved, state.trial, state.anchor)
        anchor = jnp.where(one_step_away, mixed.trial, anchor)
        share = jnp.where(stuck, (state.share + before.share) / 2, state.share)
        share = jnp.where(solved, jnp.minimum(1, 3 * state.share - 2 * before.share), share)
        rest = self.experiment.at_rest
        extended = rest + (anchor - rest) * share / jnp.where(reached > 0, reached, 1)
        restarts = solved | stuck
        return mixed._replace(
            trial=jnp.where(restarts, extended, mixed.trial),
            error=jnp.where(restarts, jnp.inf, jnp.where(accepted, error, state.error)),
            share=share,
            anchor=anchor,
            progress=Progress(reached, jnp.where(is_best, conditions, before.conditions)),
            least_error=jnp.where(is_best, error, state.least_error),
            rejections=rejections,
            stalls=stalls,
            steps=state.steps + 1,
            done=(solved & is_whole) | (stuck & (share - reached < _LEAST_ADVANCE)),
        )

    def _mixed(self, state: _State, newton_step: Unknowns, accepted: Flag) -> _State:
        """With the next trial: Anderson's if the last is `accepted`, and otherwise the last halved."""
        weight = 1 / (1 + jnp.abs(self.experiment.at_rest))

        def remembered(history: Array, change: Array) -> Array:
            newer = jnp.concatenate([(change * weight).reshape(1, -1), history[:-1]])
            return jnp.where(jnp.isinf(state.error), 0, jnp.where(accepted, newer, history))

        moves = remembered(state.moves, state.trial - state.accepted)
        turns = remembered(state.turns, newton_step - state.newton_step)
        point = jnp.where(accepted, state.trial, state.accepted)
        newton_step = jnp.where(accepted, newton_step, state.newton_step)
        correction = _least_squares(turns, (newton_step * weight).ravel()) @ (moves + turns)
        onward = point + newton_step - correction.reshape(point.shape) / weight
        trial = jnp.where(accepted, onward, (state.trial + point) / 2)
        return state._replace(trial=trial, accepted=point, newton_step=newton_step, moves=moves, turns=turns)


def _least_squares(rows: Float[Array, "memory n"], target: Float[Array, " n"]) -> Float[Array, " memory"]:
    """The combination of `rows` nearest to `target`. Rows shrink as the search converges, so each is scaled first."""
    length = jnp.linalg.norm(rows, axis=1)
    inverse = jnp.where(length > 0, 1 / length, 0)
    unit = rows * inverse[:, None]
    return inverse * jnp.linalg.solve(unit @ unit.T + 1e-10 * jnp.eye(len(rows)), unit @ target)
