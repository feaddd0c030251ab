"""Where a transition starts: the distribution at date 0, and the unknowns at date -1."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import (
    Named,
    UnknownName,
    Watched,
    as_float,
    escape,
    flat,
    named_parameters,
    shares_check,
    unflat,
    with_parameters,
    without_gradient,
)
from jaxhet.core.status import Check, SolveError, Status, at_failure, unknown_name
from jaxhet.distributions import Generations, Population
from jaxhet.distributions.demography import Flows, by_row
from jaxhet.distributions.life_cycle import People
from jaxhet.dynamics.period import SteadyState, conditions_of, refuse_stationary_only
from jaxhet.economies.economy import Values
from jaxhet.households.base import Household, OverStates
from jaxhet.numerics.interpolation import clamp


def starting_distribution(initial: Any, final: Any) -> tuple[OverStates, tuple[Check, ...]]:
    """`initial`, a population or masses on the nodes, on the grid of `final` and in the form that its method keeps."""
    if final.has_ages:
        return _start_of_each_age(initial, final)
    if (solved := isinstance(initial, People)) and initial.has_ages:
        raise SolveError("The initial population is that of a LifeCycle, but the final one is not.")
    if final.lists_moves:
        return _staged_start(initial, final)
    (states, nodes), grid = final.decision.savings.shape, final.grid
    if solved:
        refuse_stationary_only(initial)
        mass, old_grid = initial.mass, initial.grid
        if mass.ndim != 2 or len(mass) != states:
            raise SolveError(f"The initial population has shape {mass.shape}, but the household has {states} states.")
        checks = [Check(jnp.isfinite(mass), Status.INVALID_INPUT, "The initial population has failed: it is NaN.")]
    else:
        mass, old_grid = as_float(initial), grid
        if mass.shape != (states, nodes):
            raise SolveError(f"Initial masses need the shape (states, nodes) = {(states, nodes)}; got {mass.shape}.")
        checks = [shares_check("Initial masses", mass)]
    outside = jnp.sum(mass * jnp.abs(old_grid - clamp(old_grid, grid[0], grid[-1])))
    message = (
        "Some initial households lie off the final grid, which runs from {low:g} to {high:g}: putting them on it would "
        "move mean assets by {moved:.1e}. Use a final grid that covers them."
    )
    fits = outside <= 1e-4 * jnp.sum(mass * jnp.abs(old_grid))
    checks.append(Check(fits, Status.INVALID_INPUT, message, low=grid[0], high=grid[-1], moved=outside))
    source = (initial.method, initial.coefficients) if solved else (None, mass)
    corners = initial.decision.corners(old_grid) if solved else None
    return final.method.adopt(*source, mass, old_grid, grid, corners), tuple(checks)


def _start_of_each_age(initial: Any, final: Generations) -> tuple[Array, tuple[Check, ...]]:
    shares, shape = final.household.shares, (final.ages, *final.household.shape)
    solved = isinstance(initial, People)
    if (initial.has_ages and len(initial.coefficients)) != final.ages if solved else jnp.shape(initial) != shape:
        raise SolveError(f"A life cycle starts from a population of the same ages, or from masses of shape {shape}.")
    if solved:
        ages, before = initial.timeline, initial.household.shares  # pyright: ignore[reportAttributeAccessIssue]
    else:
        before = jnp.sum(as_float(initial).reshape(final.ages, -1), axis=1)
        ages = as_float(initial) / jnp.expand_dims(before, range(1, len(shape)))
    message = (
        "The shares of the ages differ between the start and the final steady state, but a path takes them as fixed. "
        "Give both the same survival and population_growth."
    )
    same = Check(jnp.abs(before / shares - 1) < 1e-9, Status.INVALID_INPUT, message)
    coefficients, checks = eqx.filter_vmap(starting_distribution)(ages, final.timeline)
    return coefficients, (same, *(at_failure(check, "age") if check.passed.ndim else check for check in checks))


def _staged_start(initial: Any, final: Population) -> tuple[Array, tuple[Check, ...]]:
    """Masses before any discrete choice. They are not moved between grids."""
    mass, shape = initial.coefficients if isinstance(initial, People) else as_float(initial), final.household.shape
    other_grids = f"{type(final.household).__name__} must start and end on the same grids"
    if mass.shape != shape:
        raise SolveError(
            f"{other_grids}: initial masses need the shape of its distribution, {shape}; got {mass.shape}."
        )
    checks = [shares_check("Initial masses", mass)]
    if isinstance(initial, People):
        before, after = (
            people.household.asset_choices(people.decision) for people in (cast(Population, initial), final)
        )
        for old, new in zip(before.values(), after.values(), strict=True):
            checks.append(Check(old.grid == new.grid, Status.INVALID_INPUT, f"{other_grids}. Solve both on those."))
    return mass, tuple(checks)


def with_inherited_tail(timeline: Any, initial: Any) -> Any:
    """Wealth grows by a bounded factor each period, so every date keeps the tail of `initial`."""
    inherits = isinstance(initial, People) and initial.household.may_have_fat_tail
    if timeline is None or not inherits:
        return timeline
    tail = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (len(timeline.coefficients), *x.shape)), cast(Population, initial).tail
    )
    return dataclasses.replace(timeline, solved_tail=tail)


def starting_point(
    steady: SteadyState, lags: Sequence[str], people: People | None, earlier: Any, given: Mapping[str, Array]
) -> tuple[Values, Values, tuple[Check, ...]]:
    """The unknowns, and the parameters named in `lags`, at date -1, if households start as `people`.

    Their assets were saved at date -1, so whatever mirrors savings, such as capital or the supply of bonds, moves
    until the conditions hold again. The rest keep their values in `steady`, or in the `earlier` household if there is
    one. `given` overrides any.
    """
    known = named_parameters(steady.economy) | named_parameters({"household": earlier})
    given = {name if name in steady.unknowns else dict(steady.aliases).get(name, name): x for name, x in given.items()}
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
    totals, past = steady.people.totals(), Watched(steady.unknowns)
    steady.economy.inputs(past, steady.unknowns)
    for reads in (steady.economy.conditions, steady.economy.report):
        reads(past, steady.unknowns, steady.unknowns, totals)
    own = {path: x for path, x in lagged.items() if path in named_parameters(steady.economy)}
    free = {name: value for name, value in fixed.items() if name in past.asked and name not in given}
    free |= {path: x for path, x in own.items() if not path.startswith("household.") and path not in {*given, *fixed}}
    if not free:
        return Named("unknown", fixed), lagged, ()

    if steady.selective or people.has_ages:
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
        saved = Named("variable", {**totals, "savings": savings})
        return conditions_of(economy, steady.unknowns, now, steady.unknowns, saved)

    before, inputs = with_parameters(steady.economy, own).household, steady.people.inputs
    change = _saved_before(people, before, inputs) - _saved_before(
        steady.people, cast(Any, steady.people.household), inputs
    )
    savings, moved = totals["savings"] + change, flat(free)
    slopes, of_savings = without_gradient(jax.jacfwd(conditions, argnums=(0, 1))(moved, totals["savings"]))
    slopes = jnp.where(of_savings[:, None] != 0, slopes, 0)
    relevant, inverse = jnp.any(slopes != 0, axis=1), jnp.linalg.pinv(slopes)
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


def _saved_before(people: Any, household: Household, inputs: Values) -> Float[Array, ""]:
    """The mean savings that lead to `people`, after the deaths, births and growth of the earlier `household`."""
    flows, growth, held = Flows.of(household, inputs), household.income_growth(), people.wealth_held()
    if flows.death is not None:
        held = (held - flows.births * flows.newborn_assets) / (1 - flows.death)  # pyright: ignore
    return jnp.sum(held if growth is None else held / by_row(household, growth))
