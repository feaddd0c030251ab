"""Derivatives in a borrowing limit that is apart from the grid.

Raising the limit carries the atom, and every kink of the policy, through their cells. The grid's own error rises and
falls with each cell that they pass, so the exact derivative of the discretised model swings far more than its level.

If everyone has one limit, the nodes are taken to move with it, which changes derivatives only. Nothing then passes
through a cell. Limits that move apart, over states, ages or dates, need cells so narrow that the swing is small.
"""

import warnings
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import Check, Status, first_failure, is_concrete, status_of
from jaxhet.distributions.jumps import (
    derivative_checks,
    derivative_if,
    derivative_if_checked,
    step_checks,
    unless_checked,
)
from jaxhet.distributions.spread_resolution import spread_checks, spreads_of
from jaxhet.grids import distance_to_nearest
from jaxhet.households.base import Inputs
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.space import ASSETS

AnyHousehold = TypeVar("AnyHousehold")
Limits = Float[Array, "..."]

# Within one mean consumption of a limit, a cell may be this share of it wide, plus this share of its distance. In
# random calibrations that just passed, and whose bends were below the last bound, derivatives erred by at most 6%.
_WIDTH = 0.004
_WIDENING = 0.03
_MOST_BEND = 0.02


def following_limit(household: AnyHousehold, inputs: Inputs) -> AnyHousehold:
    """The household, on nodes whose derivatives are those of its limit if it has just one. The top stays."""
    own: Any = household
    if (limit := own.borrowing_limits(inputs)) is None or limit.ndim:
        return household
    grid, level = jax.lax.stop_gradient((own.grid, limit))
    speed = jnp.minimum((grid[-1] - grid) / (grid[-1] - level), 1)
    speed = speed.at[0].set(_follows(grid, level) & (level < grid[1]))
    valid = jnp.isfinite(level) & (level < grid[-1])  # otherwise a check names the limit
    return own.on_grid(own.grid + jnp.where(valid, speed, 0) * jnp.where(valid, limit - level, 0))


def _follows(grid: Float[Array, " nodes"], limit: Limits) -> Bool[Array, ""]:
    """Whether the nodes around the limit may move. A first node that is no debt is what newborns start with."""
    return jnp.asarray(False) if limit.ndim else (limit >= grid[1]) | (grid[0] < 0)


def mean_consumption(people: Any) -> Float[Array, ""]:
    """The scale of the stretch above a limit in which the policy bends, in the units of the grid."""
    return jax.lax.stop_gradient(jnp.sum(people.mass * people.decision.variables["consumption"]))


@filter_jit
def resolution_check(people: Any, limits: Limits) -> Check:
    """That `limits` can move through the cells of a stationary population's grid without misleading derivatives."""
    people, limits = without_gradient((people, limits))
    grid = people.grid
    width = jnp.diff(people.grid)
    scale = mean_consumption(people)
    distance = jnp.where(grid[1:] > jnp.min(limits), distance_to_nearest(grid[:-1], limits), jnp.inf)
    holds_limit = jnp.diff(jnp.searchsorted(jnp.sort(limits.ravel()), grid)) > 0
    distance = jnp.where(holds_limit, 0, distance)
    narrow = jnp.all((distance > scale) | (width <= _WIDTH * scale + _WIDENING * distance))
    # An atom beside a kink is what swings most, and a policy that is straight wherever anyone is does not swing at all.
    mass, savings = (
        jnp.moveaxis(x, people.household.axis_of(ASSETS), -1) for x in (people.mass, people.decision.savings)
    )
    bend = jnp.sum(jnp.abs(mass[..., 1:-1] * jnp.diff(jnp.diff(savings) / width)))
    message = (
        "The cells around the borrowing limit are too wide for a derivative in it, which would swing as the limit "
        "moves through one. Solve on grids.refined(grid, limits, scale={scale:.2g}), or take differences over "
        "several cells."
    )
    straight = bend < jnp.finfo(grid.dtype).eps ** 0.5
    return Check((narrow & (bend < _MOST_BEND)) | straight, Status.NOT_DIFFERENTIABLE, message, scale=scale)


def limit_checks(people: Any) -> tuple[Check, ...]:
    """That a stationary population has derivatives in its borrowing limits."""
    if (limits := people.household.borrowing_limits(people.inputs)) is None:
        return ()
    check = resolution_check(people, limits)
    return (eqx.tree_at(lambda x: x.passed, check, check.passed | _follows(people.grid, limits)),)


def unless_resolved(limits: Limits, checks: tuple[Check, ...]) -> Float[Array, ""]:
    """Zero. Its derivatives in `limits` are NaN unless the `checks` pass."""
    guarded = derivative_if(jnp.sum(limits), status_of(checks) == Status.OK) - jnp.sum(limits)
    return jnp.where(jnp.isfinite(guarded), guarded, 0)


def mask_unreliable_derivatives(people: Any) -> Any:
    """`people`, whose distribution has NaN for the derivatives that its `derivative_status` warns of."""
    household = people.household
    coefficients = people.coefficients
    if spreads := spreads_of(household):
        coefficients += unless_checked(spreads, spread_checks, people)
    if checks := limit_checks(people):
        coefficients += unless_resolved(household.borrowing_limits(people.inputs), checks)
    coefficients = derivative_if_checked(coefficients, derivative_checks, people)
    if step_checks(people):  # the choices of such a step may have no derivative at all, which leaves none to make NaN
        coefficients += unless_checked((household, people.inputs), step_checks, people)
    return people.with_coefficients(coefficients)


def warn_of_wide_cells(people: Any) -> None:
    """Says why, if a derivative in the limits or in a spread is being taken outside `jit` and would be NaN."""
    if people is None or not is_concrete(people.checks) or is_concrete(people.coefficients):
        return
    fixed = without_gradient(people)
    checks = () if is_concrete(people.household.borrowing_limits(people.inputs)) else limit_checks(fixed)
    checks += () if is_concrete(spreads_of(people.household)) else spread_checks(fixed)
    if (failure := first_failure(checks)) is not None:
        warnings.warn(f"Derivatives of moments are NaN. {failure.describe()}", RuntimeWarning, stacklevel=3)
