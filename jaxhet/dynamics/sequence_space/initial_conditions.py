"""Where a transition starts: the distribution at date 0, and the unknowns at date -1."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Named, Watched, as_float, shares_check, without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.distributions import DEGM, Population
from jaxhet.distributions.methods.base import onto_nodes
from jaxhet.dynamics.period import Steady, conditions_of, flat, refuse_stationary_only, unflat
from jaxhet.economies.economy import Values
from jaxhet.households.base import OverStates
from jaxhet.numerics.interpolation import clamp


def starting_distribution(initial: Population | ArrayLike, final: Population) -> tuple[OverStates, tuple[Check, ...]]:
    """`initial`, a population or masses on the nodes, on the grid of `final` and in the form that its method keeps."""
    (states, nodes), grid = final.decision.savings.shape, final.grid
    if isinstance(initial, Population):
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

    method = final.method
    if isinstance(method, DEGM) and isinstance(initial, Population) and isinstance(initial.method, DEGM):
        return method.adopt(initial.method, initial.coefficients, old_grid, grid), tuple(checks)
    mass = onto_nodes(mass, old_grid, grid)
    if isinstance(method, DEGM) and not method.moves_cell_means:
        return _centred_cdf(mass, grid), tuple(checks)
    return method.from_masses(mass), tuple(checks)


def _centred_cdf(mass: OverStates, grid: Float[Array, " nodes"]) -> OverStates:
    """The CDF with each inner node's mass spread over the cells on both sides of it, so as to keep its mean."""
    width = jnp.diff(grid)
    above = jnp.pad(width[:-1] / (width[:-1] + width[1:]), 1)
    return jnp.cumsum(mass, axis=1) - above * mass


def with_inherited_tail(timeline: Population | None, initial: Population | Array | None) -> Population | None:
    """Wealth grows by a bounded factor each period, so every date keeps the tail of `initial`."""
    if timeline is None or not isinstance(initial, Population) or not initial.household.may_have_fat_tail:
        return timeline
    tail = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(timeline.coefficients), *x.shape)), initial.tail)
    return dataclasses.replace(timeline, _solved_tail=tail)


def starting_unknowns(
    steady: Steady, assets: Float[Array, ""] | None, given: Mapping[str, Array]
) -> tuple[Values, tuple[Check, ...]]:
    """The unknowns at date -1, when households start with mean `assets` instead of the steady state's.

    Those assets were saved at date -1, so the lagged unknowns that mirror savings, such as capital, move until the
    conditions hold again. All the others keep their steady values. `given` overrides either.
    """
    for name in given:
        steady.unknowns[name]  # a misspelt name fails here
    fixed = {name: jnp.broadcast_to(given.get(name, value), value.shape) for name, value in steady.unknowns.items()}
    if assets is None or steady.people is None:
        return Named("unknown", fixed), ()
    totals, past = steady.people.totals(), Watched(steady.unknowns)
    steady.economy.inputs(past, steady.unknowns)
    for reads in (steady.economy.conditions, steady.economy.report):
        reads(past, steady.unknowns, steady.unknowns, totals)
    free = {name: value for name, value in fixed.items() if name in past.asked and name not in given}
    if not free:
        return Named("unknown", fixed), ()

    def conditions(lagged: Array, savings: Array) -> Array:
        now = Named("unknown", fixed | dict(unflat(lagged, free)))
        saved = Named("variable", {**totals, "savings": savings})
        return conditions_of(steady.economy, steady.unknowns, now, steady.unknowns, saved)

    # Savings differ from the assets brought in by a factor where households die, and by rounding where both are zero.
    sizeable = jnp.abs(totals["assets"]) > 1e-3 * jnp.sum(steady.people.mass * jnp.abs(steady.people.grid))
    factor = jnp.where(sizeable, totals["savings"] / jnp.where(sizeable, totals["assets"], 1), 1)
    savings = totals["savings"] + factor * (assets - totals["assets"])
    lagged = flat(free)
    slopes, of_savings = without_gradient(jax.jacfwd(conditions, argnums=(0, 1))(lagged, totals["savings"]))
    slopes = jnp.where(of_savings[:, None] != 0, slopes, 0)
    relevant, inverse = jnp.any(slopes != 0, axis=1), jnp.linalg.pinv(slopes)
    lagged = jax.lax.fori_loop(0, 30, lambda _, lagged: lagged - inverse @ conditions(lagged, savings), lagged)

    unique = jnp.sum(jnp.any(slopes != 0, axis=0)) <= jnp.sum(relevant)
    unmoved = jnp.abs(assets - totals["assets"]) <= 1e-9 * (1 + jnp.abs(assets))
    cleared = ~relevant | (jnp.abs(conditions(lagged, savings)) <= 1e-8 * (1 + jnp.abs(assets)))
    message = (
        "The initial distribution's mean assets do not say what the unknowns were at date -1. Give them, as in "
        'past={{"K": 3.0}}, or pass a whole equilibrium as initial=.'
    )
    check = Check((unique | unmoved) & jnp.all(cleared), Status.INVALID_INPUT, message)
    return Named("unknown", fixed | dict(unflat(lagged, free))), (check,)
