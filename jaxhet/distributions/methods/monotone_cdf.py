"""A CDF that never falls, read from its means over the cells so as to keep them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.distributions.methods.base import Grid
from jaxhet.households.base import OverStates
from jaxhet.numerics.corners import Corners, slopes_between
from jaxhet.numerics.interpolation import clamp, pad_ends, pick, slopes_from_secants

OverCells = Float[Array, "states cells"]
Coefficients = Float[Array, "states columns"]


def means_of(coefficients: Coefficients, grid: Grid) -> OverStates:
    """The mean of the CDF over each cell, and then the total."""
    return coefficients[:, -grid.size :]


class MonotoneCdf(NamedTuple):
    """The CDF at the nodes, where the first is the atom at the limit, and its mean over each cell."""

    at_nodes: OverStates
    means: OverCells
    before_nodes: OverCells
    """The CDF just before the end of each cell, which is less than at that node if it holds an atom."""

    @classmethod
    def of(cls, coefficients: Coefficients, grid: Grid, corners: Corners | None = None) -> "MonotoneCdf":
        """At a node the CDF is the slope of its integral, held between the means of the cells on either side.

        At `corners` that has one slope on each side, and the atom is their difference.
        """
        total = coefficients[:, -1:]
        means = _never_falling(means_of(coefficients, grid)[:, :-1], total, jnp.diff(grid))
        starts, ends = cdf_at_ends(coefficients, means, grid, corners)
        at_nodes = jnp.hstack([clamp(starts, pad_ends(means[:, :-1], 1, 0), means), total])
        if corners is None:
            return cls(at_nodes, means, at_nodes[:, 1:])
        return cls(at_nodes, means, jnp.where(corners[1:], clamp(ends, means, at_nodes[:, 1:]), at_nodes[:, 1:]))

    def within(self, cell: np.ndarray, share: np.ndarray) -> Float[Array, "states points"]:
        """The CDF at `share` of the way through each `cell`.

        Its integral is the rational quadratic of Delbourgo and Gregory (1985), which is convex whatever the data. The
        CDF is a straight line if its mean lies midway between its ends, and nears a jump as the mean nears an end.
        """
        low = self.at_nodes[:, :-1]
        rise = self.before_nodes - low
        noise = max(1e-10, 10 * float(jnp.finfo(rise.dtype).eps))
        lean = ((self.means - low + noise) / (rise + 2 * noise))[:, cell]
        share = share.astype(rise.dtype)
        ahead = lean * share
        behind = (1 - lean) * (1 - share)
        shape = lean + lean * (1 - lean) * (ahead * share - behind * (1 - share)) / (ahead + behind) ** 2
        return low[:, cell] + rise[:, cell] * shape


def cdf_at_ends(
    coefficients: Coefficients, means: OverCells, grid: Grid, corners: Corners | None
) -> tuple[OverCells, OverCells]:
    """The CDF just inside the two ends of each cell: as it is carried, or else from the `means` on that side."""
    if corners is None:
        at_nodes = slopes_from_secants(grid, means)
        return jnp.where(np.arange(grid.size - 1) == 0, coefficients[:, :1], at_nodes[:, :-1]), at_nodes[:, 1:]
    starts, ends = slopes_between(grid, means, corners)
    starts = jnp.hstack([jnp.where(corners[1], means[:, :1], coefficients[:, :1]), starts[:, 1:]])
    if coefficients.shape[1] == grid.size + 1:
        return starts, ends
    return jnp.where(grid[:-1] == 0, coefficients[:, 2:3], starts), jnp.where(grid[1:] == 0, coefficients[:, 1:2], ends)


def _never_falling(means: OverCells, total: Float[Array, "states 1"], width: Float[Array, " cells"]) -> OverCells:
    """`means` where they rise. The ripples beside a large atom give way to the blend of their running maximum and
    minimum that keeps the row's mean assets."""
    inside = clamp(means, 0.0, total)
    upper = _running_maximum(inside)
    lower = -_running_maximum(-inside[:, ::-1])[:, ::-1]
    noise = 100 * jnp.finfo(width.dtype).eps * jnp.sum(width)
    blend = clamp(((means - lower) @ width + noise) / ((upper - lower) @ width + 2 * noise), 0.0, 1.0)
    return lower + blend[:, None] * (upper - lower)


def _running_maximum(x: OverCells) -> OverCells:
    """Found by its place, so that its derivative is a gather and not the long program that `cummax` has."""
    fixed = jax.lax.stop_gradient(x)
    record = fixed >= jax.lax.cummax(fixed, axis=1)
    places = jnp.arange(x.shape[1], dtype=jnp.int32)
    return pick(x, jax.lax.cummax(jnp.where(record | jnp.isnan(fixed), places, 0), axis=1))
