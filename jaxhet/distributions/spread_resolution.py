"""Whether a grid can give a derivative in a borrowing spread.

The spread makes savings stand still at zero over a short stretch of assets. Whoever lands in that stretch is cut off
from the cost of later debt, and the nodes stand for it only by whole cells. The level errs little for that, but the
derivative errs by about the mass that is misplaced, as a share of all that comes down to zero or passes it.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import named_parameters, without_gradient
from jaxhet.core.status import Check, Status
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.flats import at_zero
from jaxhet.stages.space import LEFT_MARGINAL_VALUE

# Of 245 random calibrations and grids, 24 had a derivative over 10% off, and this refuses all but three of them.
_MOST_MISPLACED = 0.06
_NOBODY = 1e-6


def is_spread(path: str) -> bool:
    return "borrowing_spread" in path.split(".")


def spreads_of(household: Any) -> list[Array]:
    """Its borrowing spreads, of any type or age."""
    if LEFT_MARGINAL_VALUE not in household.values_passed_back:
        return []
    return [value for path, value in named_parameters(household).items() if is_spread(path)]


def spread_checks(people: Any) -> tuple[Check, ...]:
    """That a stationary population has a derivative in its borrowing spread."""
    flats = people.decision.flats
    return () if flats is None or flats.zero_from is None else (_spread_check(without_gradient(people)),)


@filter_jit
def _spread_check(people: Any) -> Check:
    misplaced, arriving = people.mean_over_ages(_flows_at_zero)
    share = jnp.abs(misplaced) / (arriving + _NOBODY)
    message = (
        "The cells above zero are too wide for a derivative in the borrowing spread, which would err by about "
        "{share:.0%}. Put more nodes just above zero, or take differences over a tenth of the spread or more."
    )
    return Check(~(share > _MOST_MISPLACED), Status.NOT_DIFFERENTIABLE, message, share=share)


def _flows_at_zero(people: Any) -> Float[Array, "2"]:
    """Of those without debt: the mass that the nodes wrongly take to save zero, and that which saves at most zero."""
    grid, decision = people.grid, people.decision
    middle = (grid[1:] + grid[:-1]) / 2
    low = jnp.maximum(jnp.append(grid[0], middle), 0)
    high = jnp.maximum(jnp.append(middle, grid[-1]), 0)
    width = jnp.where(high > low, high - low, 1)
    density = jnp.abs(people.method.masses(people.coefficients, grid)) / width
    # The node at zero holds an atom, so its half cell takes the density of the next.
    mass = jnp.where(grid == 0, jnp.roll(density, -1, axis=-1), density) * (high - low)
    start = jnp.maximum(decision.flats.zero_from, low)
    end = jnp.minimum(at_zero(decision.endogenous_assets, grid), high)
    covered = jnp.maximum(end - start, 0) / width
    misplaced = jnp.sum(mass * ((decision.savings == 0) - covered))
    return jnp.stack([misplaced, jnp.sum(mass * ((decision.savings < 0) + covered))])
