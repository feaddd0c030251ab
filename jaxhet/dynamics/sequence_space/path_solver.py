"""The search for the path of the unknowns that clears the markets.

It is Newton's method with the steady state's Jacobian, corrected by Anderson mixing (Walker and Ni 2011), inside a
continuation in the size of the experiment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.core.parameters import Scalar, Tree, without_gradient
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
_MEMORY = 24  # past steps that are mixed
_RIDGE = 1e-10  # keeps the mixing regular while the memory is empty or repeats itself
_MAX_STEPS = 400  # over all shares


def linear_path(experiment: Experiment, markets: Markets | None) -> Path:
    """The path that clears the markets to first order."""
    unknowns = experiment.at_rest
    if markets is not None and markets.horizon == experiment.horizon:
        unknowns = _first_step(experiment, markets)
    elif markets is not None:
        conditions, jacobian = jax.linearize(lambda x: experiment.along(x, linear=True).conditions, unknowns)
        solvers = _preconditioned_solvers(unknowns, without_gradient((experiment, markets)))
        unknowns -= jax.lax.custom_linear_solve(jacobian, conditions, *solvers)
    return experiment.along(unknowns, linear=True)


def _first_step(experiment: Experiment, markets: Markets) -> Unknowns:
    return experiment.at_rest - markets.solve_path(experiment.along(experiment.at_rest, linear=True).conditions)


def nonlinear_path(experiment: Experiment, markets: Markets) -> tuple[Path, "Continuation"]:
    """The path that clears the markets. Its derivatives are implicit, so they do not depend on the search."""
    fixed, markets = without_gradient((experiment, markets))
    end = member_by_member(lambda: _continuation(fixed, markets))
    # After a failure the residual at rest says so, and what households do there may say why.
    root = jnp.where(end.solved_share == 1, end.solution, fixed.at_rest)
    return experiment.along(implicit(_conditions, root, (experiment, markets), _preconditioned_solvers)), end


def _conditions(unknowns: Unknowns, problem: tuple[Experiment, Markets]) -> Conditions:
    return problem[0].along(unknowns).conditions


def _preconditioned_solvers(_: Array, problem: tuple[Experiment, Markets]) -> tuple[LinearSolver, LinearSolver]:
    def solver(transpose: bool) -> LinearSolver:
        preconditioner = Preconditioner(lambda x: problem[1].solve_path(x, transpose))
        return lambda operator, rhs: solve_linear(operator, lambda: preconditioner, rhs)

    return solver(False), solver(True)


class Trial(NamedTuple):
    unknowns: Unknowns
    conditions: Conditions
    newton_step: Unknowns
    """By the steady state's Jacobian."""
    error: Scalar
    """The size of that step, relative to `1 + |unknown|`. It is infinite if the conditions have no value."""

    @classmethod
    def of(cls, experiment: Experiment, markets: Markets, unknowns: Unknowns, conditions: Conditions) -> "Trial":
        newton_step = -markets.solve_path(conditions)
        size = jnp.abs(newton_step) / (1 + jnp.abs(experiment.at_rest))
        return cls(unknowns, conditions, newton_step, jnp.max(jnp.where(jnp.isnan(size), jnp.inf, size)))

    @classmethod
    def none(cls, rest: Unknowns) -> "Trial":
        return cls(rest, rest * jnp.nan, jnp.zeros_like(rest), jnp.full((), jnp.inf, rest.dtype))

    def clears(self, experiment: Experiment) -> Flag:
        return self.error <= max(_ACCEPTABLE, 10 * experiment.tolerance)


class Continuation(NamedTuple):
    """The state of the search over shares of the experiment."""

    share: Scalar
    """The one to try next."""
    solved_share: Scalar
    solution: Unknowns
    """That of `solved_share`; at first, the linear one of the whole."""
    best: Trial
    """Of the whole experiment."""
    steps: Int[Array, ""]


def _continuation(experiment: Experiment, markets: Markets) -> Continuation:
    """Tries the whole from its linear solution. If that fails, a share is solved first, and its solution extended."""
    rest = experiment.at_rest

    def unfinished(state: Continuation) -> Flag:
        can_advance = (state.share == 1) | (state.share - state.solved_share >= _LEAST_ADVANCE)
        return (state.solved_share < 1) & can_advance & (state.steps < _MAX_STEPS)

    def step(state: Continuation) -> Continuation:
        is_whole = state.share == 1
        stretch = state.share / jnp.where(state.solved_share > 0, state.solved_share, 1)
        solver = _Anderson(experiment.scaled(state.share), markets, is_whole)
        end = solver.solve(rest + (state.solution - rest) * stretch, state.steps)
        advance = state.share - state.solved_share
        return Continuation(
            share=jnp.where(end.solved, jnp.minimum(1, state.share + 2 * advance), state.share - advance / 2),
            solved_share=jnp.where(end.solved, state.share, state.solved_share),
            solution=jnp.where(end.solved, end.guess, state.solution),
            best=_where(is_whole & (end.best.error < state.best.error), end.best, state.best),
            steps=end.steps,
        )

    first = Continuation(jnp.ones(()), jnp.zeros(()), _first_step(experiment, markets), Trial.none(rest), jnp.int32(0))
    return jax.lax.while_loop(unfinished, step, first)


class _Mixing(NamedTuple):
    """The state of the search at one share."""

    guess: Unknowns
    """The point to try next, or the solution."""
    accepted: Trial
    best: Trial
    moves: Float[Array, "memory n"]
    """Recent changes in the accepted point."""
    turns: Float[Array, "memory n"]
    """Recent changes in its Newton step."""
    rejections: Int[Array, ""]
    stalls: Int[Array, ""]
    steps: Int[Array, ""]
    solved: Flag
    stuck: Flag


class _Anderson(NamedTuple):
    """A trial that is much worse is halved. The search is stuck if that keeps failing, or if its start has no value.

    Trials keep only what the conditions read, which halves their cost. So the last step, when it is all but sure to
    be the last, is left for the caller to evaluate in full and to judge by its residual.
    """

    experiment: Experiment
    markets: Markets
    is_whole: Flag

    def solve(self, guess: Unknowns, steps: Int[Array, ""]) -> _Mixing:
        none = Trial.none(self.experiment.at_rest)
        history = jnp.zeros((_MEMORY, guess.size))
        zero = jnp.int32(0)
        no = jnp.asarray(False)
        first = _Mixing(guess, none, none, history, history, zero, zero, steps, no, no)
        return jax.lax.while_loop(lambda x: ~x.solved & ~x.stuck & (x.steps < _MAX_STEPS), self.step, first)

    def step(self, state: _Mixing) -> _Mixing:
        experiment = self.experiment
        tolerance = experiment.tolerance
        last = state.accepted
        trial = Trial.of(experiment, self.markets, state.guess, experiment.along(state.guess).conditions)
        error = reported(trial.error)
        is_first = jnp.isinf(last.error)
        is_accepted = error < _MOST_GROWTH * last.error
        rejections = jnp.where(is_accepted, 0, state.rejections + 1)
        stalls = jnp.where(error > last.error / 2, state.stalls + 1, 0)

        converged = error <= jnp.where(self.is_whole, tolerance, _PARTIAL_TOLERANCE)
        at_rounding_floor = trial.clears(experiment) & (stalls >= _MOST_STALLS)
        is_near = self.is_whole & ~is_first & (error <= _NEARLY * tolerance)
        one_step_away = is_near & (error**2 <= tolerance * last.error)

        weight = 1 / (1 + jnp.abs(experiment.at_rest))

        def remembered(history: Array, change: Array) -> Array:
            newer = jnp.concatenate([(change * weight).reshape(1, -1), history[:-1]])
            return jnp.where(is_accepted & ~is_first, newer, history)

        moves = remembered(state.moves, trial.unknowns - last.unknowns)
        turns = remembered(state.turns, trial.newton_step - last.newton_step)
        correction = _least_squares(turns, (trial.newton_step * weight).ravel()) @ (moves + turns)
        mixed = trial.unknowns + trial.newton_step - correction.reshape(weight.shape) / weight
        onward = jnp.where(is_accepted, mixed, (trial.unknowns + last.unknowns) / 2)
        stays = (converged | at_rounding_floor) & ~one_step_away
        return _Mixing(
            guess=jnp.where(stays, trial.unknowns, onward),
            accepted=_where(is_accepted, trial, last),
            best=_where(error < state.best.error, trial, state.best),
            moves=moves,
            turns=turns,
            rejections=rejections,
            stalls=stalls,
            steps=state.steps + 1,
            solved=stays | one_step_away,
            stuck=~is_accepted & (is_first | (rejections > _MOST_REJECTIONS)),
        )


def _where(flag: Flag, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), chosen, other)


def _least_squares(rows: Float[Array, "memory n"], target: Float[Array, " n"]) -> Float[Array, " memory"]:
    """The combination of `rows` nearest to `target`. Rows shrink as the search converges, so each is scaled first."""
    length = jnp.linalg.norm(rows, axis=1)
    inverse = jnp.where(length > 0, 1 / length, 0)
    unit = rows * inverse[:, None]
    return inverse * jnp.linalg.solve(unit @ unit.T + _RIDGE * jnp.eye(len(rows)), unit @ target)
