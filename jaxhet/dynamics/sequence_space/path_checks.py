"""What a path must satisfy, at every date."""

import functools
import re
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.core.parameters import escape, member, named_parameters, unflat
from jaxhet.core.status import Check, Status, at_failure
from jaxhet.distributions import Population
from jaxhet.distributions.life_cycle import People
from jaxhet.distributions.methods.top import Truncations
from jaxhet.distributions.stationary import budget_checks, concave_checks
from jaxhet.dynamics.sequence_space.jacobians import Markets
from jaxhet.dynamics.sequence_space.path_solver import Continuation, Trial
from jaxhet.dynamics.sequence_space.perfect_foresight import Experiment, Path, to_first_order
from jaxhet.dynamics.steady_state import SteadyState
from jaxhet.economies.economy import Date, Values
from jaxhet.stages.consume import Unaffordable


def given_checks(steady: SteadyState, paths: Values, past: Values) -> tuple[Check, ...]:
    """On what the user gave."""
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


def same_types_checks(start: SteadyState, end: SteadyState) -> tuple[Check, ...]:
    """Households who neither die nor change type can never come to have other shares, and so neither can prices."""
    if end.people is None or not end.unknowns:
        return ()
    before = named_parameters(start.economy)
    return tuple(
        Check(
            end.people.is_mortal() | (jnp.abs(x - before[path]) < 1e-9),
            Status.INVALID_INPUT,
            f"{escape(repr(path))} cannot vary: households keep their types and do not die, so the final steady state "
            "is never reached. To change types at date 0, pass their new masses as initial=.",
        )
        for path, x in named_parameters(end.economy).items()
        if path.split(".")[-1] in ("shares", "initial") and path in before and x.shape == before[path].shape
    )


def nonlinear_checks(
    experiment: Experiment, path: Path, markets: Markets | None = None, search: Continuation | None = None
) -> tuple[Check, ...]:
    """A search that fails leaves the path at rest, where the first of these may still name its cause."""
    people = experiment.steady.people
    timeline = people and experiment.timeline(path)
    checks = [] if timeline is None else _household_checks(experiment, timeline)
    if markets is not None and search is not None:
        converged = Trial.of(experiment, markets, path.unknowns, path.conditions).clears(experiment)
        # Parameters may leave their steady-state range for a while. Report that only if the path fails.
        for check in experiment.each_date(lambda date, _: date.economy.checks(), path.unknowns, path.totals):
            checks.append(at_failure(check, "date", latest=False))
            checks[-1].passed |= converged
        checks.append(_convergence_check(experiment.steady, converged, search))
    if people is None:
        return tuple(checks)
    dates = jnp.arange(experiment.horizon)

    def least_consumption(date: Array) -> Array:
        return jnp.min(member(timeline, date).with_outcomes().decision.variables["consumption"])

    if "consumption" in people.decision.variables:
        starves = jax.lax.map(least_consumption, dates) < 0
        message = "At date {date} some households cannot afford to consume. Try a smaller shock, or a tighter limit."
        checks.append(Check(~starves, Status.BELOW_NATURAL_LIMIT, message, date=jnp.argmax(starves)))

    def truncations() -> Truncations:
        """A path that is NaN is left to other checks."""
        found = jax.lax.map(lambda date: member(timeline, date).grid_tops(people.decision), dates)
        return {name: cut._replace(lost=jnp.where(jnp.isnan(cut.lost), 0, cut.lost)) for name, cut in found.items()}

    message = (
        "The top of the {grid} binds along the path, most at date {date}, where it lowers mean assets by roughly "
        '{lost:.1e} of their level. Raise the top, or accept the cut with tail="truncate".'
    )
    return *checks, *people.method.top.checks(truncations, message)


def _convergence_check(steady: SteadyState, converged: Array, search: Continuation) -> Check:
    gaps = search.best.conditions
    like = jax.eval_shape(lambda: steady.at_rest.conditions(steady.totals()))
    names = "".join(f"|{re.sub('[|{}]', '', name)}" * x.size for name, x in like.items())
    date, worst = jnp.unravel_index(jnp.argmax(jnp.abs(gaps)), gaps.shape)
    cause = "" if steady.people is None else "for households to repay their debts or consume at all, or "
    message = (
        "The transition did not converge: {share:.0%} of the shock was solved. At the best trial of all of it, the "
        f"worst condition is {{worst:{names}}} at date {{date}}, with a residual of {{residual:.2g}}. The shock may be "
        f"too large {cause}for an equilibrium to exist. Try a smaller one, a longer horizon, or linear=True."
    )
    values = {"share": search.solved_share, "worst": worst, "date": date, "residual": gaps[date, worst]}
    return Check(converged, Status.TRANSITION_NOT_CONVERGED, message, **values)


def _household_checks(experiment: Experiment, timeline: People) -> list[Check]:
    """That the household's parameters and inputs make sense, and that the method's assumptions hold."""

    def own(people: Population) -> tuple[Check, ...]:
        checks = experiment.steady.input_checks(people)
        return tuple(
            check for check in checks if check.status == Status.INVALID_INPUT and not isinstance(check, Unaffordable)
        )

    def sensible(people: People) -> tuple[Check, ...]:
        return *people.household.demography_checks(), *people.checks_of_each(own)

    def at_each_date(checks_of: Callable[[Population], tuple[Check, ...]]) -> tuple[Check, ...]:
        return eqx.filter_vmap(lambda people: people.checks_of_each(checks_of))(timeline)

    checks = []
    priced = jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in timeline.inputs.values()], bool))
    for check in eqx.filter_vmap(sensible)(timeline):
        checks.append(at_failure(check, "date", latest=False))
        checks[-1].passed |= ~priced
    # Two budgets that agree in the steady state differ most where an input or a parameter is furthest from it.
    moving = jax.tree.leaves((timeline.inputs, experiment.within_horizon(experiment.settings.parameters)))
    if moving:
        dates = jnp.stack([jnp.argmax(jnp.max(jnp.abs(x - x[-1]).reshape(len(x), -1), axis=1)) for x in moving])

        def budget(date: Array) -> tuple[Check, ...]:
            return member(timeline, date).checks_of_each(budget_checks)

        checks += [at_failure(check, "date", labels=dates) for check in jax.vmap(budget)(dates)]
    rest = experiment.steady.households
    at_first, at_rest = (people.mean_over_ages(Population.doomed_mass) for people in (member(timeline, 0), rest))
    repaying = functools.partial(Population.repayment_checks, foreseen=at_first <= 2 * at_rest)
    checks += [at_failure(check, "date", latest=False) for check in at_each_date(repaying)]
    return checks + [at_failure(check, "date") for check in at_each_date(concave_checks)]


def _wealth_along(timeline: People, linear: bool) -> tuple[Array, Array]:
    """`wealth_held` and `wealth_due` at each date. On a linear path they are taken to first order, around its end."""
    numbers, rest = eqx.partition(timeline, eqx.is_inexact_array)

    def wealth(numbers: Population) -> tuple[Array, Array]:
        return eqx.filter_vmap(lambda people: (people.wealth_held(), people.wealth_due()))(eqx.combine(numbers, rest))

    end = jax.tree.map(lambda x: x[-1], numbers)
    return to_first_order(wealth, (end,), (numbers,)) if linear else wealth(numbers)


def identity_checks(
    experiment: Experiment, path: Path, start: SteadyState | None, from_start: bool, linear: bool
) -> tuple[Check, ...]:
    """The economy's identities, at every date but the last, whose future has not been solved.

    `start` is the first steady state, if the last is another, and `from_start` whether households begin as in it.
    """
    steady = experiment.steady
    accounts = steady.accounts(10 * experiment.tolerance)
    if accounts is None or experiment.horizon == 1:
        return ()
    gaps = experiment.each_date(Date.identities, path.unknowns, path.totals, linear)

    def leak_along() -> Array:
        if steady.people is None:
            return accounts.leak
        held, due = _wealth_along(experiment.timeline(path), linear)
        leak = accounts.leak + jnp.max(jnp.sum(jnp.abs(held[1:] - due[:-1]), axis=1))
        if start is not None and start.people is not None and from_start:
            leak += start.wealth_missed(held[0])
        return leak

    # A slip of timing leaves only a small share of a small response, so a path gets less room than a steady state.
    room = jax.tree.map(lambda rounding, gap: 0.05 * rounding + 10 * jnp.abs(gap), accounts.rounding, accounts.gaps)
    strict = accounts._replace(rounding=jax.tree.map(jnp.minimum, room, accounts.rounding))
    # The leak only excuses gaps, and is costly to measure.
    gaps = jax.tree.map(lambda x: x[:-1], gaps)
    doubtful = jnp.any(jnp.array([jnp.any(jnp.abs(gap) > strict.rounding[name]) for name, gap in gaps.items()]))
    leak = jax.lax.cond(doubtful, leak_along, lambda: accounts.leak)
    checks = strict.checks_away(steady.economy, gaps, leak, "at date {date}")
    first = start and start.accounts(start.tolerance)
    for name, check in zip(gaps, checks, strict=True):
        if first is not None and name in first.gaps:
            check.passed |= ~first.hold(name)
    return checks


def horizon_checks(experiment: Experiment, unknowns: Array, tolerance: Array, has_final: bool) -> tuple[Check, ...]:
    rest = experiment.steady.unknowns
    checks = []
    hint = "" if has_final else " If the change is permanent, solve the new steady state and pass it as final=."
    for name, distance in unflat(jnp.abs(unknowns - experiment.at_rest), rest).items():
        last = jnp.max(distance[-1])
        peak = jnp.max(distance)
        message = (
            f"The horizon of {experiment.horizon} periods is too short: {escape(repr(name))} ends {{last:.2g}} from "
            "the final steady state, which is {share:.1%} of its largest distance. Give a longer horizon=." + hint
        )
        settled = ~(last > tolerance * peak + 1e-8 * (1 + jnp.max(jnp.abs(rest[name]))))
        checks.append(Check(settled, Status.HORIZON_TOO_SHORT, message, last=last, share=last / peak))
    return tuple(checks)
