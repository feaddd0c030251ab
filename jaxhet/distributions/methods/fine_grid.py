"""A DEGM population as a histogram on a finer grid.

Following households takes a true Markov kernel, which DEGM's step is not: some of its entries are negative. So the
cubic policy and the CDF are read onto a finer grid, with lotteries there.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.distributions.methods.base import Cells, Grid, Method
from jaxhet.distributions.methods.lottery import Lottery
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.numerics.corners import Corners
from jaxhet.numerics.interpolation import clamp, interpolate
from jaxhet.runtime.jit import jit
from jaxhet.stages.flats import savings_at

_FINE_CELLS = 2400


class FineLottery(Lottery):
    """A lottery whose nodes stand for short stretches of a continuous distribution, so ranks move smoothly."""

    spreads_nodes: ClassVar[bool] = True

    def cells(self, coefficients: OverStates, grid: Grid, values: OverStates, corners: Corners | None = None) -> Cells:
        return spread_cells(values, coefficients)


def spread_cells(values: Float[Array, "*rows nodes"], mass: Float[Array, "*rows nodes"]) -> Cells:
    """Each node's mass spread halfway to the nearer neighbour's value. The ends, and flat stretches, stay atoms."""
    gaps = jnp.abs(jnp.diff(values))
    nearer = jnp.where(gaps[..., 1:] < gaps[..., :-1], gaps[..., 1:], gaps[..., :-1])
    half = jnp.pad(nearer / 2, [(0, 0)] * (values.ndim - 1) + [(1, 1)])
    return Cells(values - half, values + half, mass)


def _subdivisions(nodes: int) -> np.ndarray:
    """Into how many equal parts each cell is cut. Most go low on the grid, where the atom at the limit leaves jumps."""
    middle = min(max(_FINE_CELLS // (nodes - 1), 2), 32)
    return np.maximum(2 * middle >> (3 * np.arange(nodes - 1) // (nodes - 1)), 2)


def fine_size(nodes: int) -> int:
    """The number of nodes on which moments over time are taken."""
    return int(_subdivisions(nodes).sum()) + 1


def _places(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each fine node but the last, and how far through it that lies."""
    subdivisions = _subdivisions(nodes)
    cell = np.repeat(np.arange(nodes - 1, dtype=np.int32), subdivisions)
    return cell, np.concatenate([np.arange(count) / count for count in subdivisions])


def fine_grid(grid: Grid) -> tuple[Float[Array, " fine"], np.ndarray]:
    """The nodes, and the cell of `grid` that holds each."""
    cell, share = _places(grid.size)
    fine = jnp.append(grid[cell] + jnp.diff(grid)[cell] * share.astype(grid.dtype), grid[-1])
    return fine, np.append(cell, cell[-1])


def coarse_nodes(nodes: int) -> np.ndarray:
    """The places of the coarse grid's nodes among the fine ones."""
    return np.append(0, np.cumsum(_subdivisions(nodes)))


def on_coarse_nodes(mass: Float[Array, "*rows fine"], nodes: int) -> Float[Array, "*rows nodes"]:
    """The mass of each cell, on the node at its top."""
    return jnp.diff(jnp.cumsum(mass, axis=-1)[..., coarse_nodes(nodes)], prepend=0)


@jit
def between_nodes(values: Float[Array, "*rows nodes"], grid: Grid) -> Float[Array, "*rows fine"]:
    """`values` on the fine grid, by a cubic held between the values at the ends of each cell."""
    fine, cell = fine_grid(grid)
    rows = values.reshape(-1, grid.size)
    before = rows[:, cell]
    after = rows[:, cell + 1]
    cubic = interpolate(grid, rows, fine, "cubic", index=jnp.asarray(cell), monotone=False)
    rising = before <= after
    bounded = clamp(cubic, jnp.where(rising, before, after), jnp.where(rising, after, before))
    return bounded.reshape(*values.shape[:-1], -1)


def on_fine_grid(
    household: Household, inputs: Inputs, method: Method, decision: Decision, coefficients: OverStates
) -> tuple[Household, Method, Decision, OverStates]:
    """The household, its decision and its distribution, as masses under lotteries on the fine grid."""
    grid = household.grid
    fine = fine_grid(grid)[0]
    corners = decision.corners(grid)
    if decision.endogenous_assets is None:
        savings = between_nodes(decision.savings, grid)
    else:
        knots = decision.endogenous_assets
        savings = savings_at(fine, knots, decision.flats, grid, method.policy_interpolation) + 0 * knots[:, :1]
    decision = household.decision_on(fine, savings, decision, lambda x: between_nodes(x, grid), inputs)

    reader, coefficients = method.as_cdf(coefficients)
    cell, share = _places(grid.size)
    cdf = jnp.hstack([reader.cdf_within(coefficients, grid, cell, share, corners), coefficients[:, -1:]])
    rises = spread = jnp.diff(cdf)
    if corners is not None:  # an atom stays whole on its node
        ends = np.append(np.where(share[1:] == 0, 1, share[1:]), 1)
        spread = reader.cdf_within(coefficients, grid, cell, ends, corners) - cdf[:, :-1]
    mass = jnp.hstack([cdf[:, :1], rises - spread / 2]) + jnp.pad(spread / 2, ((0, 0), (0, 1)))
    mass = jnp.where(mass < 0, 0 * mass, mass)
    mass *= jnp.sum(cdf[:, -1]) / jnp.sum(mass)
    return household.on_grid(fine), FineLottery(tail=method.tail), decision, mass
