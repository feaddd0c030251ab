"""Transitions under perfect foresight."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.chains.markov import Chain, dated_parameters
from jaxhet.core.display import table
from jaxhet.core.limits import check_size
from jaxhet.core.parameters import (
    as_float,
    at_working_precision,
    member,
    named_parameters,
    whole_number,
    without_gradient,
)
from jaxhet.core.status import Check, Checked, SolveError, Status, is_concrete, nan_unless, raise_on_failure, status_of
from jaxhet.core.tracing import fresh
from jaxhet.distributions import Generations, Lottery, Population
from jaxhet.distributions.jumps import step_checks, unless_checked
from jaxhet.distributions.life_cycle import People
from jaxhet.distributions.limit_cells import resolution_check, unless_resolved
from jaxhet.distributions.process import Source
from jaxhet.distributions.spread_resolution import is_spread, spread_checks
from jaxhet.distributions.timeline import Dated
from jaxhet.dynamics.sequence_space.initial_conditions import starting_point, starting_population, with_inherited_tail
from jaxhet.dynamics.sequence_space.jacobians import Markets
from jaxhet.dynamics.sequence_space.partials import partial_jacobians
from jaxhet.dynamics.sequence_space.path_checks import (
    given_checks,
    horizon_checks,
    identity_checks,
    nonlinear_checks,
    same_types_checks,
)
from jaxhet.dynamics.sequence_space.path_solver import linear_path, nonlinear_path
from jaxhet.dynamics.sequence_space.perfect_foresight import Experiment, Path, to_first_order
from jaxhet.dynamics.steady_state import Setting, SteadyState, limits_at
from jaxhet.dynamics.timing import OTHER_START, steady_state_of
from jaxhet.economies import Equilibrium
from jaxhet.economies.economy import Date, Values, named
from jaxhet.runtime.jit import filter_jit

_DEFAULT_HORIZON = 300
_LONGEST_JACOBIAN = 1000  # its cost rises with the cube of the dates, and that of the rest of a path only in proportion


class Transition(Checked, Source):
    """A path of the economy. Dates are on the first axis of every array. After a failure the numbers are NaN."""

    values: Values
    """In levels: the unknowns, what the economy reports, and the mean of each of the households' variables."""
    timeline: People | None
    """The populations of all dates, stacked. None in an economy without households."""
    residual: Float[Array, ""]
    """The largest error left in the conditions."""
    checks: tuple[Check, ...]
    _final: Any = None
    """The stationary population that follows the last date."""

    @property
    def horizon(self) -> int:
        return len(next(iter(self.values.values())))

    def population(self, date: int | Int[Array, ""]) -> Any:
        """Households at one date, for any moment. Longitudinal ones follow them through the later dates.

        In a life cycle they are `Generations`, whose `cohort(h)` is those aged `h` at that date.
        """
        return self._populations().date_of_path(date, self._final, self.checks)

    def as_source(self) -> Source:
        return self.population(0).as_source()

    def each_date(self, moment: Callable[[Population], Any]) -> Any:
        """A cross-sectional `moment(population)` at every date, stacked."""
        timeline = self._populations()
        dates = jnp.arange(self.horizon)
        return jax.lax.map(lambda date: moment(member(timeline, date).with_outcomes().near(self._final)), dates)

    @property
    def policy(self) -> Mapping[str, Float[Array, "t states nodes"]]:
        """Each date's `Population.policy`."""
        return self.each_date(lambda people: people.policy)

    @property
    def mass(self) -> Float[Array, "t states nodes"]:
        """Each date's `Population.mass`: the weights of the states, at the start of the date."""
        return self.each_date(lambda people: people.mass)

    @property
    def distribution(self) -> Float[Array, "t states nodes"]:
        """Each date's `Population.distribution`: masses under `Lottery`, CDFs under `DEGM`."""
        return self._populations().distribution

    def _populations(self) -> People:
        if self.timeline is None:
            raise SolveError("This economy has no households.")
        return self.timeline

    def __repr__(self) -> str:
        if not is_concrete(self) or jnp.ndim(self.ok):
            return "Transition (traced or batched)"
        if not self.ok:
            return f"Transition: {Status(int(self.status)).name}\n{self.message}"
        diagnostics = [("residual", f"{self.residual:.1e}")]
        return table(
            f"Transition over {self.horizon} periods", {"Values": self.values.items(), "Diagnostics": diagnostics}
        )


def transition(
    solved: Equilibrium | Population | Generations,
    paths: Mapping[str, ArrayLike | Sequence[Chain]] | None = None,
    *,
    linear: bool = False,
    initial: Population | Generations | Dated | Equilibrium | ArrayLike | None = None,
    final: Equilibrium | Population | Generations | None = None,
    past: Mapping[str, ArrayLike] | None = None,
    horizon: int | None = None,
    horizon_tolerance: float = 1e-2,
    tolerance: float | None = None,
    throw: bool = True,
) -> Transition:
    """The economy's path once it learns, at date 0, that parameters will follow `paths`, which are in levels.

    The path of a chain may be a list of chains, one for each date.

    From the last date on the economy is in the steady state `final`, which also gives every parameter that has no
    path. It starts from `initial`: a population, an equilibrium, or masses on the nodes. Both default to `solved`.
    Given a `Population` instead of an `Equilibrium`, prices are given too, and `paths` may name its inputs.

    The unknowns at date -1 are those of the initial equilibrium. If `initial` is only a distribution, those that
    mirror savings, such as capital, move with its mean assets. `past` sets any of them outright. The same holds for
    parameters that are read with a lag, such as the supply of bonds.

    `horizon` is the length of the paths unless given; when a shorter path ends, its parameter takes the value that it
    has in `final`. The horizon is too short if an unknown ends further from `final` than `horizon_tolerance` times its
    largest distance. `tolerance` is about the relative error that may be left in the unknowns; by default it is that
    to which the steady state was solved. `linear=True` gives the first-order path around `final`.

    A failure raises `SolveError`. With
    `throw=False`, or under `jit` or `vmap`, the result is returned with NaN for its numbers and their derivatives, and
    `status` says why.
    """
    if paths is not None and not isinstance(paths, Mapping):
        hint = " Pass a new steady state as final=." if isinstance(paths, Equilibrium | People) else ""
        raise TypeError('paths must be a dict by the name of the parameter, such as {"productivity": levels}.' + hint)
    last = solved if final is None else final
    start = steady_state_of(solved)
    end = None if final is None else steady_state_of(final)
    if isinstance(initial, Equilibrium):
        end = end or start
        start = steady_state_of(initial)
        initial = None
    if end is not None and (type(end.economy), list(end.unknowns)) != (type(start.economy), list(start.unknowns)):
        raise SolveError("A transition must start and end in steady states of one kind of economy.")
    if isinstance(initial, Source):
        initial = _given_population(initial)
    elif initial is not None:
        initial = as_float(initial)
    chains = {f"{name}." for name in paths or {}}
    paths = {
        name: x  # where a chain started, long ago, is no part of its path
        for name, x in dated_parameters(paths or {}, "path").items()
        if not (name.endswith(".initial") and name.startswith(tuple(chains)))
    }
    paths, past = at_working_precision((named("path", paths), named("unknown", past or {})), None)
    horizon = _checked_horizon(end or start, paths, horizon)
    tolerance = Lottery(tolerance=(end or start).tolerance).with_tolerance(tolerance).tolerance  # which checks it
    options = horizon, linear, final is not None, tolerance
    result = _transition(start, end, paths, initial, past, jnp.asarray(horizon_tolerance, float), *options)
    checks = (*solved.checks, *(() if final is None else final.checks), *result.checks)
    people = last.population if isinstance(last, Equilibrium) else last
    result = dataclasses.replace(result, checks=checks, _final=people and people.after_path(result._final))
    if throw:
        raise_on_failure(result.checks)
    return result


def _given_population(initial: Source) -> People:
    if not isinstance(people := initial.as_section(), People):
        raise TypeError(
            f"initial must be a population or masses; got {type(initial).__name__}. Pass its .population(t)."
        )
    return people.unchecked()


def _checked_horizon(steady: SteadyState, paths: Values, horizon: int | None) -> int:
    for name, path in paths.items():
        shape = steady.parameter(name).shape
        if path.ndim == 0 or path.shape[1:] != shape or len(path) == 0:
            raise SolveError(
                f"The path of {name!r} needs its level at each date, in the shape {('dates', *shape)}; got "
                f"{path.shape}. For a permanent change, solve the new steady state and pass it as final=."
            )
    lengths = {name: len(path) for name, path in paths.items()}
    if horizon is None and len(set(lengths.values())) > 1:
        raise SolveError(
            f"The paths differ in length: {lengths}. Give horizon= to extend each with its value in the final steady "
            "state."
        )
    longest = max(lengths.values(), default=1)
    return whole_number("horizon", (longest if paths else _DEFAULT_HORIZON) if horizon is None else horizon, longest)


@fresh
@filter_jit
def _transition(
    start: SteadyState,
    end: SteadyState | None,
    paths: Values,
    initial: People | Array | None,
    past: Values,
    horizon_tolerance: Array,
    horizon: int,
    linear: bool,
    has_final: bool,
    tolerance: float,
) -> Transition:
    steady = end or start
    checks = (start.check, steady.check)
    distribution = first = None
    if steady.people is not None and start.people is not None:
        check_size("states x nodes x dates", horizon * steady.people.coefficients.size)
        if type(start) is not type(steady):
            raise SolveError(OTHER_START)
        if initial is not None or end is not None:
            first, fits = starting_population(start.opening(initial), steady.people)
            checks += fits
        distribution = steady.distribution if first is None else first.coefficients
    elif initial is not None:
        raise SolveError("This economy has no households to distribute. Give its starting point as past=.")
    extended = {name: _extended(path, steady.parameter(name), horizon) for name, path in paths.items()}
    moving = {steady.path_of(name): path for name, path in extended.items()}
    steady.refuse_new_composition(moving)
    anything = end is not None or initial is not None or not set(past) <= set(steady.unknowns)
    lags, means = steady.reads(named_parameters(steady.economy) if anything else moving, first is not None)
    household = initial.household if isinstance(initial, People) else None
    earlier = None if household is None or household.previous_period is household else household.previous_period
    past, lagged, consistent = starting_point(start, lags, None if initial is None else first, earlier, past)
    checks += (*consistent, *given_checks(steady, extended, past))
    checks += () if end is None or initial is not None else same_types_checks(start, end)
    settings, calm = _settings(steady, moving, lagged, means, first, horizon, linear)
    experiment = Experiment(steady, settings, calm, distribution, past, horizon, tolerance)

    window = min(horizon, _LONGEST_JACOBIAN)
    markets = Markets.of(partial_jacobians(steady, (), (), {}, window).dense()) if steady.unknowns else None
    if markets is not None:
        checks += markets.checks()
    if linear:
        checks += steady.linear_response_checks(paths, {})
        path = linear_path(experiment, markets)
    elif markets is None:
        path = experiment.along(experiment.at_rest)
        checks += nonlinear_checks(*without_gradient((experiment, path)))
    else:
        # A doomed search would take its full number of steps; from NaN it gives up at once.
        doomed = dataclasses.replace(experiment, past=nan_unless(status_of(checks) == Status.OK, past))
        path, search = nonlinear_path(doomed, markets)
        checks += nonlinear_checks(*without_gradient((experiment, path, markets, search)))
    values = experiment.each_date(Date.aggregates, path.unknowns, path.totals, linear)
    if not linear and (guards := _derivative_guards(experiment, path, start, end)):
        values, distribution = jax.tree.map(lambda x: x + sum(guards), (values, path.distribution))
        path = path._replace(distribution=distribution)
    checks += horizon_checks(*without_gradient((experiment, path.unknowns, horizon_tolerance)), has_final)
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(value)) for value in values.values()]))
    checks += (Check(finite, Status.NOT_FINITE, "The path is not finite. Check the paths, or try a smaller shock."),)
    checks += identity_checks(*without_gradient((experiment, path, end and start, initial is None)), linear)
    ok = status_of(checks) == Status.OK
    values, masked = nan_unless(ok, (values, path))
    residual = jnp.max(jnp.abs(without_gradient(path.conditions)), initial=0)
    timeline = final = None
    if steady.people is not None:
        timeline = with_inherited_tail(experiment.timeline(masked), start.people if initial is None else initial)
        final = nan_unless(ok, experiment.afterwards(path))
    return Transition(values=values, timeline=timeline, residual=residual, checks=checks, _final=final)


def _derivative_guards(experiment: Experiment, path: Path, start: SteadyState, end: SteadyState | None) -> list[Array]:
    """Zeros, with NaN for their derivatives in a limit or spread that the grid does not resolve, or a user's step."""
    steady = experiment.steady
    moving = experiment.settings.parameters
    guards = []
    if steady.moves_limit(moving) or (end is not None and end.limits() is not None):
        along = experiment.each_date(lambda date, _: limits_at(date), path.unknowns, path.totals)
        limits = jnp.concatenate([x.ravel() for x in (along, start.limits(), steady.limits()) if x is not None])
        guards.append(unless_resolved(limits, (resolution_check(steady.people, limits),)))
    if steady.people is not None and step_checks(steady.people):
        guards.append(unless_checked(experiment.settings, step_checks, steady.people))
    if spreads := [x for name, x in moving.items() if is_spread(name)]:
        guards.append(unless_checked(spreads, spread_checks, steady.people))
    return guards


def _extended(path: Array, final: Array, dates: int) -> Array:
    return jnp.concatenate([path, jnp.broadcast_to(final, (dates - len(path), *final.shape))])


def _settings(
    steady: SteadyState,
    paths: Values,
    lagged: Values,
    means: tuple[str, ...],
    first: People | None,
    horizon: int,
    linear: bool,
) -> tuple[Setting, Setting]:
    """What is exogenous at each date up to `horizon`, given the parameters `lagged` of date -1; and at rest."""
    known = named_parameters(steady.economy)
    dates = horizon + 1
    calm = Setting(steady.levels(paths), steady.levels(lagged), steady.means_at_rest(means))
    parameters = {path: _extended(x, known[path], dates) for path, x in paths.items()}
    before = {}
    for path, x in lagged.items():
        if x.ndim and x.shape != known[path].shape:
            raise SolveError(f"{path!r} has the shape {x.shape} at date -1, but {known[path].shape} afterwards.")
        earliest = jnp.broadcast_to(x, (1, *known[path].shape))
        before[path] = _extended(jnp.concatenate([earliest, paths.get(path, earliest[:0])]), known[path], dates)
    if not means:
        return Setting(parameters, before, {}), calm
    along = functools.partial(steady.means_along, means, dates)
    row_mass = steady.households.row_mass()
    point = (parameters, row_mass if first is None else first.mean_by_state(1.0))
    found = to_first_order(along, (calm.parameters, row_mass), point) if linear else along(*point)
    return Setting(parameters, before, found), calm
