"""The conservative step for a policy that is flat inside the grid, at a borrowing limit or at zero.

The means of the CDF over the cells already hold an atom on a node exactly, as the jump between two of them. `G` has a
corner there, and is read from each side alone; between two corners it is a line, as under a lottery. Only the cell in
which a flat ends needs a mean of its own, since its savings come from a shorter stretch.

As with the atom at the first node, the CDF on each side of zero is carried along for those who ask for it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhet.distributions.methods.base import Grid
from jaxhet.distributions.methods.conservative import (
    Coefficients,
    OverCells,
    Parts,
    Saving,
    bendable,
    integral_below_chord,
    less_curvature,
    means_of,
)
from jaxhet.distributions.methods.monotone_cdf import MonotoneCdf, cdf_at_ends
from jaxhet.households.base import Decision, OverStates
from jaxhet.numerics.corners import Corners
from jaxhet.numerics.interpolation import locate, pad_ends, pick, share_of_cell
from jaxhet.stages.flats import Column, Flats, at_zero


def saving_of(grid: Grid, decision: Decision) -> Saving:
    """The map from assets to savings that `decision` implies."""
    flats = decision.flats
    origin = decision.endogenous_assets
    if flats is None or origin is None:
        return Saving.of(grid, decision)
    plain = Saving.of(grid, decision, locate(origin, grid), _broken(flats, grid))
    return _SavingWithFlats(grid, origin, plain.given, plain.half_cell, plain.source, flats)


def _broken(flats: Flats, grid: Grid) -> Corners:
    """The nodes at which the endogenous assets may bend sharply. They leap on the way to zero."""
    corners = flats.corners(grid)
    return corners if flats.zero_from is None else corners | pad_ends(grid[1:] == 0, 0, 1)


class _SavingWithFlats(Saving):
    flats: Flats

    @property
    def corners(self) -> Corners:
        return self.flats.corners(self.grid)

    @property
    def origin_corners(self) -> Corners:
        return _broken(self.flats, self.grid)

    @property
    def reached(self) -> Bool[Array, "states cells"] | None:
        return None if self.flats.limit is None else self.grid[1:] > self.flats.limit

    def _integral(self, cell_means: OverStates, mass: OverStates, low: Column, high: Column) -> Column:
        """That of the CDF, from `low` to `high`."""
        grid = self.grid
        ends = jnp.hstack([low, high])
        cell = jnp.where(ends < grid[0], -1, jnp.where(ends >= grid[-1], grid.size - 1, locate(grid, ends)))
        own = jnp.maximum(cell, 0)
        place = np.arange(grid.size - 1)
        part = jnp.where(cell < 0, 0, pick(cell_means, own) * (ends - pick(grid, own)))
        part -= integral_below_chord(grid, mass, ends, cell, self.corners)
        whole = jnp.where((place >= cell[:, :1]) & (place < cell[:, 1:]), cell_means[:, :-1], 0) @ jnp.diff(grid)
        return whole[:, None] + jnp.diff(part)

    def _amended(self, means: OverCells, cell_means: OverStates, mass: OverStates) -> OverCells:
        """`means`, without the households whom the plain step lets pass through a flat."""
        grid = self.grid
        limit, zero_from = (self.flats.limit, self.flats.zero_from)
        place = np.arange(means.shape[1])
        starts = self.origin[:, :-1]
        ends = self.origin[:, 1:]

        def over_cell(cell: Array, passed: Column | float) -> Column:
            low = pick(starts, cell)
            high = pick(ends, cell)
            return self._integral(cell_means, mass, low + passed * (high - low), high) / (high - low)

        if zero_from is not None:
            below_zero = grid[1:] == 0
            ends = jnp.where(below_zero, zero_from, ends)
            cell = jnp.full(zero_from.shape, jnp.argmax(below_zero), jnp.int32)
            means = jnp.where(below_zero, over_cell(cell, 0.0), means)
        if limit is not None:
            cell = locate(grid, limit)
            first = over_cell(cell, share_of_cell(grid, limit, cell))
            means = jnp.where(place < cell, 0, jnp.where(place == cell, first, means))
        return means

    def _means(self, cell_means: OverStates, parts: Parts) -> OverCells:
        return self._amended(super()._means(cell_means, parts), cell_means, parts.mass)

    def _at_limit(self, coefficients: Coefficients) -> Float[Array, "states atoms"]:
        """The CDF where each flat starts or ends, by the parabola with its cell's mean and end values."""
        grid = self.grid
        flats = self.flats
        means = means_of(coefficients, self.grid)
        low, high = cdf_at_ends(coefficients, means[:, :-1], grid, self.corners)
        kinks = self.origin[:, :1]
        if flats.zero_from is not None:
            kinks = jnp.hstack([kinks, flats.zero_from, at_zero(self.origin, grid)])
        cell = locate(grid, kinks)
        low = pick(low, cell)
        high = pick(high, cell)
        share = share_of_cell(grid, kinks, cell)
        inside = low + share * (high - low + (1 - share) * (6 * pick(means, cell) - 3 * (low + high)))
        found = jnp.where(share < -1e-9, 0, jnp.where(kinks >= grid[-1], means[:, -1:], inside))
        if flats.limit is None:
            return found
        allowed = jnp.hstack([flats.limit <= grid[0], flats.limit < 0, flats.limit <= 0])
        return jnp.where(allowed[:, : found.shape[1]], found, 0)

    def _beyond_lottery(self, cell_means: OverStates, parts: Parts, width: Array) -> Float[Array, " states"]:
        plain = super()._means(cell_means, parts)
        return (parts.correction + (plain - self._amended(plain, cell_means, parts.mass))) @ width

    def _amendable(self, bend: Float[Array, "states inner"]) -> Float[Array, "states inner"]:
        """Weights do not cross a corner, and leave the atom at zero only if the policy bends nowhere else."""
        if self.flats.zero_from is not None:
            bend = jnp.where((self.grid[:-2] == 0) | (self.grid[2:] == 0), 1e-3 * bend, bend)
        return bend * bendable(self.grid, self.corners)

    def _quadrature(self, coefficients: Coefficients, mass: OverStates) -> OverStates:
        """Under a kinked rate the node at zero keeps the atom alone, so that `assets < 0` has its exact mean.

        The values just beside it are extrapolated from the two nodes on each side.
        """
        grid = self.grid
        weights = super()._quadrature(coefficients, mass)
        if self.flats.zero_from is None or grid.size < 3:
            return weights
        cdf = MonotoneCdf.of(coefficients, grid, self.corners)
        up_to = jnp.cumsum(weights, axis=1)
        width = jnp.diff(grid)
        free = ~self.corners[1:-1]
        below = jnp.where((grid[2:] == 0) & free, cdf.before_nodes[:, 1:] - up_to[:, 1:-1], 0) * width[1:]
        above = jnp.where((grid[:-2] == 0) & free, up_to[:, :-2] - cdf.at_nodes[:, :-2], 0) * width[:-1]
        return less_curvature(weights, below + above, width)
