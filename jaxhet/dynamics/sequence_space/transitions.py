"""Transitions under perfect foresight."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.core.display import table
from jaxhet.core.limits import check_size
from jaxhet.core.parameters import Named, at_working_precision, escape, whole_number, without_gradient
from jaxhet.core.status import (
    Check,
    Checked,
    SolveError,
    Status,
    is_concrete,
    nan_unless,
    raise_on_failure,
    status_of,
)
from jaxhet.core.tracing import fresh
from jaxhet.distributions import Population
from jaxhet.distributions.invariant import TOP_TOLERANCE
from jaxhet.distributions.timeline import Dated, member
from jaxhet.dynamics.period import Steady, unflat, values_of
from jaxhet.dynamics.sequence_space.initial_conditions import (
    starting_distribution,
    starting_unknowns,
    with_inherited_tail,
)
from jaxhet.dynamics.sequence_space.jacobians import Markets, partial_jacobians
from jaxhet.dynamics.sequence_space.perfect_foresight import (
    Experiment,
    Path,
    cleared,
    linear_unknowns,
    nonlinear_path,
    remaining_error,
)
from jaxhet.economies import Equilibrium
from jaxhet.economies.economy import Values, named

_DEFAULT_HORIZON = 300


class Transition(Checked):
    """A path of the economy. Dates are on the first axis of every array. After a failure the numbers are NaN."""

    values: Values
    """In levels: the unknowns, what the economy reports, and the mean of each of the households' variables."""
    _timeline: Population | None
    """The populations of all dates, stacked. None in an economy without households."""
    residual: Float[Array, ""]
    """The largest error left in the conditions."""
    checks: tuple[Check, ...]
    _final: Population | None = None
    """The stationary population that follows the last date."""

    @property
    def horizon(self) -> int:
        return len(next(iter(self.values.values())))

    def population(self, date: int | Int[Array, ""]) -> Dated:
        """Households at one date, for any moment. Longitudinal ones follow them through the later dates."""
        return Dated(self._populations(), date, checks=self.checks, final=self._final)

    def each_date(self, moment: Callable[[Population], Any]) -> Any:
        """A cross-sectional `moment(population)` at every date, stacked."""
        timeline = self._populations()
        return jax.lax.map(lambda date: moment(member(timeline, date)), jnp.arange(self.horizon))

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

    def _populations(self) -> Population:
        if self._timeline is None:
            raise SolveError("This economy has no households.")
        return self._timeline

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
    solved: Equilibrium | Population,
    paths: Mapping[str, ArrayLike] | None = None,
    *,
    linear: bool = False,
    initial: Population | Dated | Equilibrium | ArrayLike | None = None,
    final: Equilibrium | Population | None = None,
    past: Mapping[str, ArrayLike] | None = None,
    horizon: int | None = None,
    horizon_tolerance: float = 1e-2,
    throw: bool = True,
) -> Transition:
    """The economy's path once it learns, at date 0, that parameters will follow `paths`, which are in levels.

    From the last date on the economy is in the steady state `final`, which also gives every parameter that has no
    path. It starts from `initial`: a population, an equilibrium, or masses on the nodes. Both default to `solved`.
    Given a `Population` instead of an `Equilibrium`, prices are given too, and `paths` may name its inputs.

    The unknowns at date -1 are those of the initial equilibrium. If `initial` is only a distribution, those that
    mirror savings, such as capital, move with its mean assets. `past` sets any of them outright.

    `horizon` is the length of the paths unless given; when a shorter path ends, its parameter takes the value that it
    has in `final`. The horizon is too short if an unknown ends further from `final` than `horizon_tolerance` times its
    largest distance. `linear=True` gives the first-order path around `final`. A failure raises `SolveError`. With
    `throw=False`, or under `jit` or `vmap`, the result is returned with NaN for its numbers and their derivatives, and
    `status` says why.
    """
    if paths is not None and not isinstance(paths, Mapping):
        hint = " Pass a new steady state as final=." if isinstance(paths, Equilibrium | Population) else ""
        raise TypeError('paths must be a dict by the name of the parameter, such as {"productivity": levels}.' + hint)
    start, end = Steady.of(solved), None if final is None else Steady.of(final)
    if isinstance(initial, Equilibrium):
        start, initial = Steady.of(initial), None
        end = end or Steady.of(solved)
    if end is not None and (type(end.economy), list(end.unknowns)) != (type(start.economy), list(start.unknowns)):
        raise SolveError("A transition must start and end in steady states of one kind of economy.")
    if isinstance(initial, Dated):
        initial = initial.population
    if isinstance(initial, Population):
        initial = dataclasses.replace(initial, checks=(), residuals={})
    elif initial is not None:
        initial = jnp.asarray(initial)
    paths, past = at_working_precision((named("path", paths or {}), named("unknown", past or {})), None)
    horizon = _checked_horizon(end or start, paths, horizon)
    tolerance = jnp.asarray(horizon_tolerance, float)
    result = _transition(start, end, paths, initial, past, tolerance, horizon, linear, final is not None)
    checks = (*solved.checks, *(() if final is None else final.checks), *result.checks)
    result = dataclasses.replace(result, checks=checks, _final=_households(solved if final is None else final))
    if throw:
        raise_on_failure(result.checks)
    return result


def _households(solved: Equilibrium | Population) -> Population | None:
    people = solved.population if isinstance(solved, Equilibrium) else solved
    return dataclasses.replace(people, checks=()) if isinstance(people, Population) else None


def _checked_horizon(steady: Steady, paths: Values, horizon: int | None) -> int:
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
@eqx.filter_jit
def _transition(
    start: Steady,
    end: Steady | None,
    paths: Values,
    initial: Population | Array | None,
    past: Values,
    horizon_tolerance: Array,
    horizon: int,
    linear: bool,
    has_final: bool,
) -> Transition:
    steady = end or start
    checks = (start.check, steady.check)
    distribution = assets = None
    if steady.people is not None and start.people is not None:
        check_size("states x nodes x dates", horizon * steady.people.coefficients.size)
        distribution = steady.people.coefficients
        if initial is not None or end is not None:
            distribution, fits = starting_distribution(start.people if initial is None else initial, steady.people)
            checks += fits
        if initial is not None:
            assets = dataclasses.replace(steady.people, coefficients=distribution).totals()["assets"]
    elif initial is not None:
        raise SolveError("This economy has no households to distribute. Give its starting point as past=.")
    past, consistent = starting_unknowns(start, assets, past)
    extended = {name: _extended(path, steady.parameter(name), horizon) for name, path in paths.items()}
    checks += (*consistent, *_path_checks(steady, extended, past))
    experiment = Experiment(steady, extended, distribution, past, horizon)

    markets = Markets.of(partial_jacobians(steady, (), (), {}, horizon)[0]) if steady.unknowns else None
    if markets is not None:
        checks += markets.checks()
    if linear:
        path = experiment.linearly_along(linear_unknowns(experiment, markets))
        values = experiment.linearly_each_date(values_of, path.unknowns, path.totals)
    else:
        # A doomed search would take its full number of steps; from NaN it gives up at once.
        doomed = dataclasses.replace(experiment, past=nan_unless(status_of(checks) == Status.OK, past))
        path = experiment.along(experiment.at_rest) if markets is None else nonlinear_path(doomed, markets)
        values = experiment.each_date(values_of, path.unknowns, path.totals)
        checks += _nonlinear_checks(*without_gradient((experiment, markets, path)))
    checks += _horizon_checks(*without_gradient((experiment, path.unknowns, horizon_tolerance)), has_final)
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(value)) for value in values.values()]))
    checks += (Check(finite, Status.NOT_FINITE, "The path is not finite. Check the paths, or try a smaller shock."),)
    values, spoiled = nan_unless(status_of(checks) == Status.OK, (values, path))
    residual = jnp.max(jnp.abs(without_gradient(path.conditions)), initial=0)
    timeline = with_inherited_tail(experiment.timeline(spoiled), start.people if initial is None else initial)
    return Transition(values=values, _timeline=timeline, residual=residual, checks=checks)


def _extended(path: Array, final: Array, horizon: int) -> Array:
    return jnp.concatenate([path, jnp.broadcast_to(final, (horizon - len(path), *final.shape))])


def _path_checks(steady: Steady, paths: Values, past: Values) -> tuple[Check, ...]:
    checks = [
        Check(jnp.isfinite(x), Status.INVALID_INPUT, f"The {kind} of {escape(repr(name))} holds NaN or infinity.")
        for kind, given in (("path", paths), ("past value", past))
        for name, x in given.items()
    ]
    for name, path in paths.items():
        final = steady.parameter(name)
        distance = jnp.max(jnp.abs(path - final).reshape(len(path), -1), axis=1)
        # One date may be an announced blip. Two that stay near the peak are a permanent change.
        returns = jnp.min(distance[-2:]) <= jnp.max(distance) / 2 + 1e-9 * jnp.max(jnp.abs(final))
        message = (
            f"The horizon is too short: the path of {escape(repr(name))} ends {{gap:.3g}} away from its value in the "
            "final steady state. Paths are levels, not deviations. Lengthen the path, or for a permanent change solve "
            "the new steady state and pass it as final=."
        )
        checks.append(Check(returns | (len(path) == 1), Status.HORIZON_TOO_SHORT, message, gap=distance[-1]))
        if name.split(".")[-1] == "transition":
            valid = (path >= 0) & (jnp.abs(jnp.sum(path, axis=-1, keepdims=True) - 1) < 1e-8)
            message = f"At each date the rows of {escape(repr(name))} must be probabilities that sum to one."
            checks.append(Check(valid, Status.INVALID_INPUT, message))
    return tuple(checks)


def _nonlinear_checks(experiment: Experiment, markets: Markets | None, path: Path) -> tuple[Check, ...]:
    checks = []
    if markets is not None:
        message = (
            "The transition did not converge. The shock may be too large for households to repay their debts or "
            "consume at all, or for an equilibrium to exist. Try a smaller one, a longer horizon, or linear=True."
        )
        error = remaining_error(experiment, markets, path.conditions)
        checks.append(Check(cleared(error), Status.TRANSITION_NOT_CONVERGED, message))
    if path.decision is None or experiment.steady.people is None:
        return tuple(checks)
    if "consumption" in path.decision.variables:
        lowest = jnp.min(path.decision.variables["consumption"], axis=(1, 2))
        message = "At date {date} some households cannot afford to consume. Try a smaller shock, or a tighter limit."
        date = jnp.argmax(lowest < 0)
        checks.append(Check(~(lowest < 0), Status.BELOW_NATURAL_LIMIT, message, date=date))
    if experiment.steady.people.method.tail is None:
        timeline, lasting = experiment.timeline(path), experiment.steady.people.decision
        lost = jax.lax.map(lambda date: member(timeline, date)._top_of_grid(lasting)[1], jnp.arange(experiment.horizon))
        message = (
            "The top of the grid binds along the path, most at date {date}, where it lowers mean assets by roughly "
            '{lost:.1e} of their level. Raise the top, or accept the cut with tail="truncate" in the method.'
        )
        where = {"date": jnp.argmax(lost), "lost": jnp.max(lost)}
        checks.append(Check(~(lost >= TOP_TOLERANCE), Status.GRID_TOP_BINDS, message, **where))
    return tuple(checks)


def _horizon_checks(experiment: Experiment, unknowns: Array, tolerance: Array, has_final: bool) -> tuple[Check, ...]:
    rest, checks = experiment.steady.unknowns, []
    hint = "" if has_final else " If the change is permanent, solve the new steady state and pass it as final=."
    for name, distance in Named("unknown", unflat(jnp.abs(unknowns - experiment.at_rest), rest)).items():
        last, peak = jnp.max(distance[-1]), jnp.max(distance)
        message = (
            f"The horizon of {experiment.horizon} periods is too short: {escape(repr(name))} ends {{last:.2g}} from "
            "the final steady state, which is {share:.1%} of its largest distance. Give a longer horizon=." + hint
        )
        settled = ~(last > tolerance * peak + 1e-8 * (1 + jnp.max(jnp.abs(rest[name]))))
        checks.append(Check(settled, Status.HORIZON_TOO_SHORT, message, last=last, share=last / peak))
    return tuple(checks)
