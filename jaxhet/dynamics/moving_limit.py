"""Linear responses to a borrowing limit that moves, which need narrow cells around it: see `limit_cells`."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax

from jaxhet import grids
from jaxhet.core.parameters import with_fields, with_parameters, without_gradient
from jaxhet.core.status import Check, SolveError
from jaxhet.distributions import stationary
from jaxhet.distributions.jumps import step_checks
from jaxhet.distributions.limit_cells import Limits, mean_consumption, resolution_check
from jaxhet.distributions.spread_resolution import is_spread, spread_checks
from jaxhet.dynamics.steady_state import SteadyState
from jaxhet.dynamics.timing import steady_state_of
from jaxhet.economies import Economy, Equilibrium, equilibrium
from jaxhet.economies.economy import Values, named
from jaxhet.runtime.jaxprs import read_by
from jaxhet.stages.regrid import on_grid

Solved = TypeVar("Solved")


def limits_at(economy: Economy, past: Values, now: Values) -> Limits:
    return economy.household.borrowing_limits(named("input", economy.inputs(past, now)))


def limits_at_rest(steady: SteadyState) -> Any:
    """`Household.borrowing_limits`, which is None if there are none."""
    return steady.people and steady.people.household.borrowing_limits(steady.people.inputs)


def moves_limit(steady: SteadyState, parameters: Iterable[str]) -> bool:
    """Whether a borrowing limit depends on any of these `parameters`, or on the unknowns."""
    if limits_at_rest(steady) is None:
        return False

    def limits(moved: Values, now: Values) -> Limits:
        return limits_at(with_parameters(steady.economy, moved), now, now)

    return any(read_by(limits, steady.levels(map(steady.path_of, parameters)), steady.unknowns))


def linear_response_checks(steady: SteadyState, parameters: Iterable[str]) -> tuple[Check, ...]:
    """That the steady state's grid is fine enough for a linear response to these `parameters`."""
    checks = (resolution_check(steady.people, limits_at_rest(steady)),) if moves_limit(steady, parameters) else ()
    if steady.people is None:
        return checks
    if any(is_spread(steady.path_of(name)) for name in parameters):
        checks += spread_checks(steady.people)
    return checks + step_checks(steady.people) + steady.certainty_checks()


def resolving_limit(solved: Solved, parameters: Iterable[str]) -> Solved:
    """The same steady state, solved again with more nodes around its borrowing limits if those will move."""
    steady = steady_state_of(solved)  # pyright: ignore[reportArgumentType]
    if not moves_limit(steady, parameters):
        return solved
    people = steady.households
    grid, limits = without_gradient((people.grid, limits_at_rest(steady)))
    household = on_grid(steady.economy.household, grids.refined(grid, limits, scale=mean_consumption(people)))
    options: dict[str, Any] = {"method": people.method, "throw": False, "allow_float32": grid.dtype.itemsize == 4}
    try:
        if isinstance(solved, Equilibrium):
            economy = with_fields(steady.economy, household=household)
            guess = jax.lax.stop_gradient(solved.unknowns)
            return equilibrium(economy, guess=guess, **options)  # pyright: ignore[reportReturnType]
        return stationary(household, people.inputs, **options)  # pyright: ignore[reportReturnType]
    except TypeError as error:
        raise SolveError(
            f"A response to the borrowing limit needs more nodes around it, but {type(household).__name__} cannot be "
            "solved on those. Keep the grid in a field, and compute from it whatever else runs over the nodes."
        ) from error
