"""Where a transition starts: the distribution at date 0, and the unknowns at date -1."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import (
    Named,
    UnknownName,
    escape,
    flat,
    named_parameters,
    shares_check,
    unflat,
    with_parameters,
    without_gradient,
)
from jaxhet.core.status import Check, SolveError, Status, at_failure, unknown_name
from jaxhet.distributions import Population
from jaxhet.distributions.demography import Flows, by_row
from jaxhet.distributions.life_cycle import People
from jaxhet.dynamics.steady_state import SteadyState
from jaxhet.dynamics.timing import refuse_stationary_only
from jaxhet.economies.economy import Date, Values
from jaxhet.households.base import HouseholdProblem, OverStates
from jaxhet.numerics.interpolation import clamp
from jaxhet.runtime.jaxprs import read_by


def starting_population(initial: People | Array, final: Any) -> tuple[People, tuple[Check, ...]]:
    """`final` with the distribution of `initial`, which is a population or masses on the nodes."""
    by_age, checks = final.start_by_age(initial)
    coefficients, own = final.each_age(_adopted, by_age)
    checks += tuple(at_failure(check, "age") if check.passed.ndim else check for check in own)
    first = final.with_coefficients(coefficients)
    message = (
        "Survival depends on the state, so a path must start with the shares of the states that its final steady state "
        "has. Give both the same chain and the same mortality."
    )
    return first, (*checks, Check(final.has_same_deaths(first.mean_by_state(1.0)), Status.INVALID_INPUT, message))


def _adopted(final: Population, initial: Population | Array) -> tuple[OverStates, tuple[Check, ...]]:
    """`initial` on the grid of `final`, and in the form that its method keeps."""
    shape = final.state_shape
    grid = final.grid
    if isinstance(initial, Array):
        if initial.shape != shape:
            raise SolveError(f"Initial masses need the shape of the distribution, {shape}; got {initial.shape}.")
        coefficients = final.method.adopt(None, initial, initial, grid, grid) if initial.ndim == 2 else initial
        return coefficients, (shares_check("Initial masses", initial),)
    if len(shape) != 2:
        return initial.coefficients, _same_grid_checks(initial, final)
    refuse_stationary_only(initial)
    mass = initial.mass
    old = initial.grid
    if mass.ndim != 2 or len(mass) != shape[0]:
        raise SolveError(f"The initial population has shape {mass.shape}, but the household has {shape[0]} states.")
    outside = jnp.sum(mass * jnp.abs(old - clamp(old, grid[0], grid[-1])))
    fits = outside <= 1e-4 * jnp.sum(mass * jnp.abs(old))
    message = (
        "Some initial households lie off the final grid, which runs from {low:g} to {high:g}: putting them on it would "
        "move mean assets by {moved:.1e}. Use a final grid that covers them."
    )
    return final.method.adopt(initial.method, initial.coefficients, mass, old, grid, initial.decision.corners(old)), (
        Check(jnp.isfinite(mass), Status.INVALID_INPUT, "The initial population has failed: it is NaN."),
        Check(fits, Status.INVALID_INPUT, message, low=grid[0], high=grid[-1], moved=outside),
    )


def _same_grid_checks(initial: Population, final: Population) -> tuple[Check, ...]:
    """Masses over further axes are not moved between grids."""
    message = f"{type(final.household).__name__} must start and end on the same grids. Solve both on those."
    if initial.coefficients.shape != final.state_shape:
        raise SolveError(f"{message} The shapes are {initial.coefficients.shape} and {final.state_shape}.")
    before, after = (people.household.asset_choices(people.decision).values() for people in (initial, final))
    same = (Check(old.grid == new.grid, Status.INVALID_INPUT, message) for old, new in zip(before, after, strict=True))
    return shares_check("Initial masses", initial.coefficients), *same


def with_inherited_tail(timeline: People, initial: People | Array | None) -> People:
    """Wealth grows by a bounded factor each period, so every date keeps the tail of `initial`."""
    if not (isinstance(initial, People) and initial.household.may_have_fat_tail):
        return timeline
    dates = len(timeline.coefficients)
    tail = jax.tree.map(lambda x: jnp.broadcast_to(x, (dates, *x.shape)), initial.tail)  # pyright: ignore[reportAttributeAccessIssue]
    return dataclasses.replace(timeline, solved_tail=tail)


def starting_point(
    steady: SteadyState,
    lags: Sequence[str],
    people: People | None,
    earlier: HouseholdProblem | None,
    given: Mapping[str, Array],
) -> tuple[Values, Values, tuple[Check, ...]]:
    """The unknowns, and the parameters named in `lags`, at date -1, if households start as `people`.

    Their assets were saved at date -1, so whatever mirrors savings, such as capital or the supply of bonds, moves
    until the conditions hold again. The rest keep their values in `steady`, or in the `earlier` household if there is
    one. `given` overrides any.
    """
    known = named_parameters(steady.economy) | named_parameters({"household": earlier})
    given = {name if name in steady.unknowns else steady.aliases.get(name, name): x for name, x in given.items()}
    for name in given:
        if name not in steady.unknowns and name not in lags:
            raise UnknownName(unknown_name("unknown", name, [*steady.unknowns, *lags]))
    for path in lags:
        if path not in known and path not in given:
            raise SolveError(
                f"The final economy reads {path!r} of the period before, which the first economy does not have. Give "
                "it to both, as zero if there is none."
            )
    fixed = {name: jnp.broadcast_to(given.get(name, value), value.shape) for name, value in steady.unknowns.items()}
    lagged = {path: given[path] if path in given else known[path] for path in lags}
    if people is None or steady.people is None:
        return Named("unknown", fixed), lagged, ()
    totals = steady.people.totals()

    def period(past: Values) -> tuple[Values, ...]:
        date = steady.at_rest._replace(past=past)
        return date.inputs(), date.conditions(totals), date.report(totals)

    (inherited,) = read_by(period, steady.unknowns)
    own = {path: x for path, x in lagged.items() if path in named_parameters(steady.economy)}
    free = {name: value for name, value in fixed.items() if name in inherited and name not in given}
    free |= {path: x for path, x in own.items() if not path.startswith("household.") and path not in {*given, *fixed}}
    if not free:
        return Named("unknown", fixed), lagged, ()

    if steady.people.fixed_shares().size or people.fixed_shares().size:
        raise SolveError(
            "The dead took part of last period's savings with them, so this distribution does not say what "
            f"{' and '.join(free)} were at date -1. Give them as past=, or pass a whole equilibrium as initial=."
        )

    def split(moved: Array) -> tuple[Values, Values]:
        found = unflat(moved, free)
        unknowns = Named("unknown", {name: found.get(name, x) for name, x in fixed.items()})
        return unknowns, {path: x if path in fixed else found.get(path, x) for path, x in lagged.items()}

    def conditions(moved: Array, savings: Array) -> Array:
        now, parameters = split(moved)
        economy = with_parameters(steady.economy, {path: parameters[path] for path in own})
        date = Date(economy, steady.unknowns, now, steady.unknowns)
        return flat(date.conditions(Named("variable", {**totals, "savings": savings})))

    before = with_parameters(steady.economy, own).household
    inputs = steady.people.inputs
    change = _saved_before(people, before, inputs) - _saved_before(steady.people, steady.people.household, inputs)
    savings = totals["savings"] + change
    moved = flat(free)
    slopes, of_savings = without_gradient(jax.jacfwd(conditions, argnums=(0, 1))(moved, totals["savings"]))
    slopes = jnp.where(of_savings[:, None] != 0, slopes, 0)
    relevant = jnp.any(slopes != 0, axis=1)
    inverse = jnp.linalg.pinv(slopes)
    moved = jax.lax.fori_loop(0, 30, lambda _, moved: moved - inverse @ conditions(moved, savings), moved)

    unique = jnp.sum(jnp.any(slopes != 0, axis=0)) <= jnp.sum(relevant)
    size = jnp.sum(people.mass * jnp.abs(people.assets_held))
    unmoved = jnp.abs(change) <= 1e-9 * size
    cleared = ~relevant | (jnp.abs(conditions(moved, savings)) <= 1e-8 * (1 + size))
    message = (
        f"The initial distribution's mean assets do not say what {escape(' and '.join(free))} were at date -1. Give "
        "all but the one that should take up the change in savings, as in "
        'past={{"K": 3.0}}, or pass a whole equilibrium as initial=.'
    )
    return *split(moved), (Check((unique | unmoved) & jnp.all(cleared), Status.INVALID_INPUT, message),)


def _saved_before(people: People, household: Any, inputs: Values) -> Float[Array, ""]:
    """The mean savings that lead to `people`, after the deaths, births and growth of the earlier `household`."""
    flows = Flows.of(household, inputs)
    growth = household.income_growth()
    held = people.wealth_held()
    if flows.death is not None:
        held = (held - flows.births * flows.newborn_assets) / (1 - flows.death)  # pyright: ignore
    return jnp.sum(held if growth is None else held / by_row(household, growth))
