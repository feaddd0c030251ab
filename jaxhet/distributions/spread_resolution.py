"""Whether a grid can give a derivative in a borrowing spread.

The spread makes savings stand still at zero over a short stretch of assets. Whoever lands in that stretch is cut off
from the cost of later debt, and the nodes stand for it only by whole cells. The level errs little for that, but the
derivative can err by half. So it is compared with a wide difference on a finer grid.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.core.parameters import Scalar, named_parameters, with_parameters, without_gradient
from jaxhet.core.status import Check, Status
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.space import LEFT_MARGINAL_VALUE

_PARTS = 8  # of each cell. A power of two keeps the node at zero exact.
# The difference is taken over this share of the spread either way, or over the least change if that is more.
_CHANGE = 0.1
_LEAST_CHANGE = 1e-4
_MOST_ERROR = 0.04  # within 5%, this leaves room for the error of the finer grid, which was at most 1.1% in 65 trials


def is_spread(path: str) -> bool:
    return "borrowing_spread" in path.split(".")


def spreads_of(household: Any) -> dict[str, Array]:
    """Its borrowing spreads, of any type or age, by their paths."""
    if LEFT_MARGINAL_VALUE not in household.values_passed_back:
        return {}
    return {path: value for path, value in named_parameters(household).items() if is_spread(path)}


def spread_checks(people: Any) -> tuple[Check, ...]:
    """That a steady state has a derivative in its borrowing spread. This solves it three more times."""
    if people.is_batch():
        return eqx.filter_vmap(spread_checks)(people)
    return (_spread_check(without_gradient(people.unchecked())),) if spreads_of(people.household) else ()


@filter_jit
def _spread_check(people: Any) -> Check:
    spreads = spreads_of(people.household)

    def means(household: Any, direction: Scalar) -> Float[Array, " assets"]:
        moved = {path: x + direction * jnp.maximum(_CHANGE * x, _LEAST_CHANGE) for path, x in spreads.items()}
        moved = {path: jnp.where(x < 0, 0, x) for path, x in moved.items()}
        totals = people.solved_for(with_parameters(household, moved)).totals()
        return jnp.stack([totals[name] for name in ("assets", "liquid") if name in totals])

    grid = people.grid
    nodes = np.arange(grid.size, dtype=grid.dtype)
    places = np.arange(_PARTS * (grid.size - 1) + 1, dtype=grid.dtype) / _PARTS
    finer = people.household.on_grid(jnp.interp(places, nodes, grid))
    # A spread cannot be negative, so next to zero the difference is taken on one side.
    is_least = jnp.all(jnp.array([jnp.all(x < _LEAST_CHANGE) for x in spreads.values()]))
    ends = jnp.array([-1, 1], grid.dtype) + is_least
    low, high = jax.lax.map(lambda direction: means(finer, direction), ends)
    one = jnp.ones((), grid.dtype)
    linear = jax.jvp(lambda direction: means(people.household, direction), (0 * one,), (2 * one,))[1]
    noise = jnp.finfo(grid.dtype).eps ** 0.5 * jnp.abs(high) / _MOST_ERROR
    error = jnp.max(jnp.abs(linear - (high - low)) / (jnp.abs(high - low) + noise + jnp.finfo(grid.dtype).tiny))
    message = (
        "The slope of mean assets in the borrowing spread is {error:.0%} from a wide difference on a finer grid. "
        "Put more nodes just above zero and among the debts, or take differences over a tenth of the spread or more."
    )
    return Check(error <= _MOST_ERROR, Status.NOT_DIFFERENTIABLE, message, error=error)
