"""Perfect-foresight paths: the economy along given unknowns, and the search for those that clear its markets."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import flat, unflat, without_gradient
from jaxhet.distributions.life_cycle import People
from jaxhet.dynamics.period import Setting, SteadyState, conditions_of, totals_of
from jaxhet.dynamics.sequence_space.jacobians import Markets
from jaxhet.economies.economy import Values
from jaxhet.households.base import Decision, OverStates
from jaxhet.households.income_risk import TRANSITION, with_transition
from jaxhet.numerics.batching import member_by_member
from jaxhet.numerics.implicit import LinearSolver, implicit
from jaxhet.numerics.linear.krylov import Preconditioner, solve_linear
from jaxhet.runtime.waiting import reported

Unknowns = Float[Array, "t unknowns"]

_ACCEPTABLE = 1e-8  # if rounding forbids better
_NEARLY = 1000  # times the tolerance
_MOST_STALLS = 3  # Anderson mixing often pauses for a step, long before rounding stops it
_MEMORY = 24
_MAX_STEPS = 400


class Path(NamedTuple):
    """The economy at each date, which is the first axis of every array."""

    unknowns: Unknowns
    conditions: Float[Array, "t conditions"]
    totals: Values
    decision: Decision | None
    distribution: Float[Array, "t states nodes"] | None


class Experiment(eqx.Module):
    """Everything that a path takes as given. From date `horizon` on, the economy is at `steady`."""

    steady: SteadyState
    settings: Setting
    """In levels, at each date up to and including `horizon`."""
    calm: Setting
    """The same entries in the steady state."""
    distribution: Any
    """At date 0; None without households."""
    past: Values
    horizon: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    """On the Newton step that the residuals call for, relative to `1 + |unknown|`."""

    @property
    def at_rest(self) -> Unknowns:
        rest = flat(self.steady.unknowns)
        return jnp.broadcast_to(rest, (self.horizon, rest.size))

    def dates(self, unknowns: Unknowns) -> tuple[Any, ...]:
        """At each date: the setting, and the past, present and future unknowns.

        Date `horizon` is included, because households must foresee a rate that is set at the date before.
        """
        steady, rest = self.steady, self.at_rest[:1]
        whole = jnp.concatenate([flat(self.past)[None], unknowns, rest, rest])
        return self.settings, *(unflat(whole[k : k + self.horizon + 1], steady.unknowns) for k in range(3))

    def within_horizon(self, dated: Any) -> Any:
        return jax.tree.map(lambda x: x[: self.horizon], dated)

    def population(self, date: tuple, decision: Decision, distribution: OverStates) -> People:
        setting, past, now, _ = date
        return self.steady.population(self.steady.economy_at(setting), decision, distribution, past, now)

    def timeline(self, path: Path) -> Any:
        """The populations of all dates, stacked."""
        if self.steady.people is None:
            return None
        steady, dates = self.steady, self.dates(path.unknowns)
        timeline = eqx.filter_vmap(self.population)(self.within_horizon(dates), path.decision, path.distribution)
        if not steady.draws_first:
            return timeline

        # Each date's population leads on by the matrix of the next.
        def matrix(setting: Setting, past: Values, now: Values, _: Values) -> Array:
            return jnp.asarray(steady.economy_at(setting).inputs(past, now)[TRANSITION], float)

        following = {TRANSITION: jax.vmap(matrix, axis_size=self.horizon + 1)(*dates)[1:]}
        household, decision = with_transition(timeline.household, following), timeline.decision
        return dataclasses.replace(timeline, household=household, decision=dataclasses.replace(decision, carried=None))

    def afterwards(self, path: Path) -> People:
        """The final steady state's population, in the form of one date of `timeline`."""
        people, date = self.steady.people, jax.tree.map(lambda x: x[-1], self.dates(self.at_rest))
        assert people is not None and path.decision is not None
        knots = None if path.decision.endogenous_assets is None else people.decision.endogenous_assets
        return self.population(date, dataclasses.replace(people.decision, endogenous_assets=knots), people.coefficients)

    def _decide(self, later: OverStates, date: tuple) -> Decision:
        setting, past, now, _ = date
        return self.steady.decide(self.steady.economy_at(setting), later, past, now)

    def _move(self, distribution: OverStates, date: tuple, decision: Decision) -> tuple[OverStates, Values]:
        people = self.population(date, decision, distribution).with_outcomes()
        if not self.steady.draws_first:
            return people.push_and_total()
        return self.steady.motion(people).push(distribution), people.totals()

    def along(self, unknowns: Unknowns) -> Path:
        """The path on which the unknowns take these values, whether or not markets clear."""
        people = self.steady.people
        households: Any = (totals_of(None), None, None)
        if people is not None:
            ends = (people.decision.continuation, self.distribution)
            dates = self.dates(unknowns)
            stored = functools.partial(people.household.stored, by_lottery=people.method.is_markov)
            households = _two_passes(self._decide, self._move, dates, *ends, self.horizon, stored)
        return Path(unknowns, self.each_date(conditions_of, unknowns, households[0]), *households)

    def linearly_along(self, unknowns: Unknowns) -> Path:
        """`along`, to first order around the steady state. One period is linearised, and serves for all."""
        people = self.steady.people
        households: Any = (totals_of(None), None, None)
        if people is not None:
            rest = jax.tree.map(lambda x: x[0], self.unchanged().dates(self.at_rest))
            cell, calm = people.decision.cell, self.steady.distribution

            def decide(later: OverStates, date: tuple) -> Decision:
                return dataclasses.replace(self._decide(later, date), cell=None)

            def move(distribution: OverStates, date: tuple, decision: Decision) -> tuple[OverStates, Values]:
                return self._move(distribution, date, dataclasses.replace(decision, cell=cell))

            decision, decide_linearly = jax.linearize(decide, people.decision.continuation, rest)
            (_, totals), move_linearly = jax.linearize(move, calm, rest, decision)
            dates = jax.tree.map(jnp.subtract, self.dates(unknowns), rest)
            ends = (jnp.zeros_like(decision.continuation), self.distribution - calm)
            changes = _two_passes(decide_linearly, move_linearly, dates, *ends, self.horizon)
            households = jax.tree.map(jnp.add, (totals, decision, calm), changes)
        return Path(unknowns, self.linearly_each_date(conditions_of, unknowns, households[0]), *households)

    def linearly_each_date(self, function: Any, unknowns: Unknowns, totals: Values) -> Any:
        """`each_date`, to first order around the steady state."""
        steady = self.steady
        rest = (*jax.tree.map(lambda x: x[0], self.unchanged().dates(self.at_rest)), totals_of(steady.people))
        level, slope = jax.linearize(lambda setting, *rest: function(steady.economy_at(setting), *rest), *rest)
        changes = jax.tree.map(jnp.subtract, self.within_horizon((*self.dates(unknowns), totals)), rest)
        return jax.tree.map(jnp.add, level, jax.vmap(slope, axis_size=self.horizon)(*changes))

    def each_date(self, function: Any, unknowns: Unknowns, totals: Values) -> Any:
        """`function(economy, past, now, future, totals)` along the path."""

        def at(setting: Setting, *rest: Values) -> Any:
            return function(self.steady.economy_at(setting), *rest)

        return jax.vmap(at, axis_size=self.horizon)(*self.within_horizon((*self.dates(unknowns), totals)))

    def unchanged(self) -> "Experiment":
        """The experiment in which nothing happens."""
        steady = self.steady
        levels = jax.tree.map(lambda calm, x: jnp.broadcast_to(calm, x.shape), self.calm, self.settings)
        distribution = None if steady.people is None else steady.distribution
        return dataclasses.replace(self, settings=levels, distribution=distribution, past=steady.unknowns)


def _two_passes(
    decide: Any,
    move: Any,
    dates: tuple,
    last: OverStates,
    first: Any,
    horizon: int,
    stored: Any = lambda decision: decision,
) -> tuple[Values, Decision, Float[Array, "t states nodes"]]:
    """Households look backward from the `last` marginal value; the distribution moves forward from the `first`."""

    def look_back(later: OverStates, date: tuple) -> tuple[OverStates, Decision]:
        decision = decide(later, date)
        return decision.continuation, stored(decision)

    def move_on(distribution: OverStates, now: tuple[tuple, Decision]) -> tuple[OverStates, tuple]:
        following, totals = move(distribution, *now)
        return following, (totals, distribution)

    # Date `horizon` stays out of the scan: cutting it off afterwards would copy every array.
    last = decide(last, jax.tree.map(lambda x: x[horizon], dates)).continuation
    dates = jax.tree.map(lambda x: x[:horizon], dates)
    decisions = jax.lax.scan(look_back, last, dates, length=horizon, reverse=True)[1]
    totals, distributions = jax.lax.scan(move_on, first, (dates, decisions))[1]
    return totals, decisions, distributions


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

    share: Float[Array, ""]
    """The largest share of the experiment that it solved."""
    conditions: Float[Array, "t conditions"]
    """At its best trial of the whole experiment; NaN if none had a value."""


def nonlinear_path(experiment: Experiment, markets: Markets) -> tuple[Path, Progress]:
    """The path that clears the markets. Its derivatives are implicit, so they do not depend on the search."""
    markets = without_gradient(markets)
    fixed = without_gradient(experiment)
    root, progress = member_by_member(lambda: _search(fixed, markets))
    return experiment.along(implicit(_conditions, root, (experiment, markets), _preconditioned_solvers)), progress


def _conditions(unknowns: Unknowns, problem: tuple[Experiment, Markets]) -> Float[Array, "t conditions"]:
    return problem[0].along(unknowns).conditions


def _preconditioned_solvers(_: Array, problem: Any) -> tuple[LinearSolver, LinearSolver]:
    def solver(transpose: bool) -> LinearSolver:
        preconditioner = Preconditioner(lambda x: problem[1].solve_path(x, transpose))
        return lambda operator, rhs: solve_linear(operator, lambda: preconditioner, rhs)

    return solver(False), solver(True)


def remaining_error(experiment: Experiment, markets: Markets, conditions: Array) -> Float[Array, ""]:
    """The residual, in units of the unknowns: the Newton step that it calls for, relative to `1 + |unknown|`."""
    return _size(experiment, markets.solve_path(conditions))


def cleared(experiment: Experiment, error: Float[Array, ""]) -> Bool[Array, ""]:
    return error <= max(_ACCEPTABLE, 10 * experiment.tolerance)


def _size(experiment: Experiment, step: Unknowns) -> Float[Array, ""]:
    size = jnp.abs(step) / (1 + jnp.abs(experiment.at_rest))
    return jnp.max(jnp.where(jnp.isnan(size), jnp.inf, size))


class _Search(NamedTuple):
    trial: Unknowns
    accepted: Unknowns
    step: Unknowns  # the steady-state Newton step from `accepted`
    error: Float[Array, ""]
    moves: Float[Array, "memory n"]  # recent changes in the accepted point, and in its step
    turns: Float[Array, "memory n"]
    share: Float[Array, ""]  # of the experiment that is being solved
    reached: Float[Array, ""]  # the largest share that has been solved, and its solution; at first, the linear one
    anchor: Unknowns
    nearest: tuple[Float[Array, ""], Float[Array, "t conditions"]]  # the least error of the whole, and its conditions
    rejections: Int[Array, ""]
    stalls: Int[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def _search(experiment: Experiment, markets: Markets) -> tuple[Unknowns, Progress]:
    """Newton's method with the steady state's Jacobian, corrected by Anderson mixing, from the linear solution.

    A trial that is much worse is halved. If that keeps failing, or if the path cannot even be evaluated, a fraction
    of the experiment is solved first, and its solution extended to start the whole.

    Trials keep only what the conditions read, which halves their cost. So the last step, when it is all but sure to
    be the last, is left for the caller to evaluate in full and to judge by its residual.
    """
    base = experiment.unchanged()
    rest = experiment.at_rest
    tolerance = experiment.tolerance
    weight, linear = 1 / (1 + jnp.abs(rest)), _first_step(experiment, markets)

    def scaled(share: Array) -> Experiment:
        fields = ("settings", "distribution", "past")
        blend = lambda whole, none: whole + (1 - share) * (none - whole)  # noqa: E731
        return dataclasses.replace(
            experiment, **{name: jax.tree.map(blend, getattr(experiment, name), getattr(base, name)) for name in fields}
        )

    def advance(old: _Search) -> _Search:
        conditions = scaled(old.share).along(old.trial).conditions
        step = -markets.solve_path(conditions)
        error = reported(_size(experiment, step))
        fresh = jnp.isinf(old.error)
        good = error < 3 * old.error

        def remember(history: Array, change: Array) -> Array:
            newer = jnp.concatenate([(change * weight).reshape(1, -1), history[:-1]])
            return jnp.where(fresh, 0, jnp.where(good, newer, history))

        moves, turns = remember(old.moves, old.trial - old.accepted), remember(old.turns, step - old.step)
        accepted, step = jnp.where(good, old.trial, old.accepted), jnp.where(good, step, old.step)
        mixed = _least_squares(turns, (step * weight).ravel()) @ (moves + turns)
        trial = jnp.where(good, accepted + step - mixed.reshape(rest.shape) / weight, (old.trial + accepted) / 2)

        whole, rejections = old.share == 1, jnp.where(good, 0, old.rejections + 1)
        stalls = jnp.where(error > old.error / 2, old.stalls + 1, 0)
        stalled = cleared(experiment, error) & (stalls >= _MOST_STALLS)
        one_more = whole & ~fresh & (error <= _NEARLY * tolerance) & (error**2 <= tolerance * old.error)
        solved = (error <= jnp.where(whole, tolerance, 1e-4)) | stalled | one_more
        stuck = ~good & (fresh | (rejections > 4))
        reached = jnp.where(solved, old.share, old.reached)
        anchor = jnp.where(one_more, trial, jnp.where(solved, old.trial, old.anchor))
        further = jnp.minimum(1, 3 * old.share - 2 * old.reached)
        share = jnp.where(solved, further, jnp.where(stuck, (old.share + old.reached) / 2, old.share))
        restart = solved | stuck
        nearer = whole & (error < old.nearest[0])
        extended = rest + (anchor - rest) * share / jnp.where(reached > 0, reached, 1)
        return _Search(
            trial=jnp.where(restart, extended, trial),
            accepted=accepted,
            step=step,
            error=jnp.where(restart, jnp.inf, jnp.where(good, error, old.error)),
            moves=moves,
            turns=turns,
            share=share,
            reached=reached,
            anchor=anchor,
            nearest=jax.tree.map(lambda x, y: jnp.where(nearer, x, y), (error, conditions), old.nearest),
            rejections=rejections,
            stalls=stalls,
            steps=old.steps + 1,
            done=(solved & whole) | (stuck & (share - reached < 1e-3)),
        )

    infinity = jnp.full((), jnp.inf, rest.dtype)
    start = _Search(
        trial=linear,
        accepted=rest,
        step=jnp.zeros_like(rest),
        error=infinity,
        moves=jnp.zeros((_MEMORY, rest.size)),
        turns=jnp.zeros((_MEMORY, rest.size)),
        share=jnp.ones(()),
        reached=jnp.zeros(()),
        anchor=linear,
        nearest=(infinity, rest * jnp.nan),
        rejections=jnp.int32(0),
        stalls=jnp.int32(0),
        steps=jnp.int32(0),
        done=jnp.asarray(False),
    )
    end = jax.lax.while_loop(lambda search: ~search.done & (search.steps < _MAX_STEPS), advance, start)
    # After a failure the residual at rest says so, and what households do there may say why.
    return jnp.where(end.reached == 1, end.anchor, rest), Progress(end.reached, end.nearest[1])


def _least_squares(rows: Float[Array, "memory n"], target: Float[Array, " n"]) -> Float[Array, " memory"]:
    """The combination of `rows` nearest to `target`. Rows shrink as the search converges, so each is scaled first."""
    length = jnp.linalg.norm(rows, axis=1)
    inverse = jnp.where(length > 0, 1 / length, 0)
    unit = rows * inverse[:, None]
    return inverse * jnp.linalg.solve(unit @ unit.T + 1e-10 * jnp.eye(len(rows)), unit @ target)
