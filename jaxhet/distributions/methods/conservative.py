"""The conservative semi-Lagrangian step, which moves the mean of the CDF over each cell.

`G(a) = E max(a - assets, 0)` is the integral of the CDF, and is continuous even where the CDF jumps. If node `j` is
chosen from the assets `x[j]`, and the policy is linear between those, then the CDF of savings has the mean
`(G(x[j + 1]) - G(x[j])) / (x[j + 1] - x[j])` over cell `j`. The step is linear in the distribution, and it sees a jump
move within a cell, which a CDF sampled at the nodes does not.

With `G` a straight line over each cell, that is a lottery. So the step is computed as a lottery plus the small and
local effect of the curvature of `G`, which keeps rounding at the size of the masses.

A row of coefficients is the atom at the limit, the mean over each cell, and the total. The atom is carried along for
those who ask for it: nothing else depends on it. Under a kinked rate the CDF just below zero and at zero follow it.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhet.distributions.methods.base import Grid
from jaxhet.households.base import Decision, OverStates
from jaxhet.numerics.corners import Corners, below_chord_between, smooth_knots
from jaxhet.numerics.interpolation import clamp, flat_places, locate, pad_ends, pick, share_of_cell, slopes_from_secants
from jaxhet.numerics.linear.dense import row_sums
from jaxhet.runtime.jit import filter_jit

OverCells = Float[Array, "states cells"]
Coefficients = Float[Array, "states columns"]
Index = Int[Array, "states nodes"]


def means_of(coefficients: Coefficients, grid: Grid) -> OverStates:
    """The mean of the CDF over each cell, and then the total."""
    return coefficients[:, -grid.size :]


def tent_masses(cell_means: OverStates) -> OverStates:
    """The masses that lotteries would put on the nodes. Their running sum is `cell_means`."""
    return jnp.diff(pad_ends(cell_means, 1, 0))


def integral_below_chord(
    grid: Grid,
    mass: OverStates,
    assets: Float[Array, "*states m"],
    cell: Int[Array, "*states m"],
    corners: Corners | None = None,
) -> Float[Array, "states m"]:
    """How far `G` lies below its chord at `assets`, by the quintic through six nodes. It is zero off the grid."""
    if grid.size < 3:
        return 0 * mass[:, :1] * assets
    inside = (cell >= 0) & (cell < grid.size - 1)
    second = mass[:, 1:-1] * (1 / (grid[2:] - grid[:-2]))
    return below_chord_between(grid, second, jnp.where(inside, assets, grid[0]), jnp.where(inside, cell, 0), corners)


def quadrature(grid: Grid, mass: OverStates, corners: Corners | None = None) -> OverStates:
    """Weights on the nodes that integrate a smooth function with an error of fourth order.

    Tent masses integrate its chords, which overstate it by `width^2 / 12` times its second derivative on average.
    """
    if grid.size < 3:
        return mass
    width = jnp.diff(grid)
    ends = np.eye(1, width.size)[0] + np.eye(1, width.size, width.size - 1)[0]
    if corners is not None:
        ends = ~(smooth_knots(corners)[:-1] & smooth_knots(corners)[1:])
    cubes = width**3 * (1 + ends).astype(grid.dtype)
    excess = (cubes[1:] + cubes[:-1]) / (6 * (grid[2:] - grid[:-2]) ** 2)
    return less_curvature(
        mass, mass[:, 1:-1] * (excess if corners is None else excess * bendable(grid, corners)), width
    )


def bendable(grid: Grid, corners: Corners) -> Float[Array, " inner"]:
    """One where weights may follow a curve through a node; zero at a corner, and small beside a sliver of a cell, such
    as adding a node at zero can leave."""
    before = jnp.diff(grid)[:-1]
    after = jnp.diff(grid)[1:]
    return jnp.where(corners[1:-1], 0, jnp.minimum(8 * jnp.minimum(before / after, after / before), 1))


def less_curvature(weights: OverStates, amount: Float[Array, "states inner"], width: Array) -> OverStates:
    """Weights under which a mean is lower by `amount` times the change of slope at each inner node."""
    return weights - jnp.diff(pad_ends(jnp.diff(pad_ends(amount, 1, 1)) * (1 / width), 1, 1))


class Parts(NamedTuple):
    mass: OverStates
    share_up: OverStates
    """How far through its cell each node's savings lie; zero if they are at the limit or above the top."""
    correction: OverCells
    """What the curvature of `G` takes from each cell's mean."""


class Saving(eqx.Module):
    """The map from the coefficients of the CDF of assets to those of savings.

    The policy's curvature is allowed for by halving each cell and extrapolating (Richardson).
    """

    grid: Grid
    origin: OverStates
    """The assets from which each node is chosen."""
    given: OverStates | Float[Array, "states 2"]
    """The savings that are taken as they are: of the two end nodes, or of all if `origin` was inferred from them."""
    half_cell: Index
    """Which half of which cell each node's savings lie in: from -1, at the limit, to `2 (nodes - 1)`, above the top."""
    source: Int[Array, "states 2*nodes-1"]
    """The cell that holds each origin, and then each middle between two: from -1 to `nodes - 1`."""

    @classmethod
    def of(cls, grid: Grid, decision: Decision, cell: Index | None = None, corners: Corners | None = None) -> "Saving":
        """`cell` replaces the decision's own, and `corners` are those of its endogenous assets."""
        savings = decision.savings
        origin = decision.endogenous_assets
        nodes = grid.size
        if origin is None:
            cell = decision.savings_cell(grid)
            given = savings
            whole = jnp.where(savings <= grid[0], -1, jnp.where(savings >= grid[-1], nodes - 1, cell))
            origin = _inverted(grid, savings, _last_below(whole, np.arange(nodes)))
        else:
            cell = decision.cell if cell is None else cell
            cell = locate(origin, grid) if cell is None else cell
            given = savings[:, :: nodes - 1]
            whole = jnp.where(grid < origin[:, :1], -1, jnp.where(grid >= origin[:, -1:], nodes - 1, cell))
        upper = share_of_cell(origin, grid, cell) >= pick(_middles(grid, origin, corners), cell)
        half_cell = jnp.where(whole == cell, 2 * cell + upper, jnp.where(whole < 0, -1, 2 * whole))
        # Counting keeps the lottery and its correction on the same side of a node that an origin lies exactly on.
        source = _last_below(half_cell, np.r_[0 : 2 * nodes - 1 : 2, 1 : 2 * nodes - 1 : 2])
        return cls(grid, origin, given, half_cell, source)

    @property
    def cell(self) -> Index:
        return jnp.clip(self.half_cell >> 1, 0, self.grid.size - 2)

    @property
    def corners(self) -> Corners | None:
        """The inner nodes that may hold an atom: see `inner_atoms`."""
        return None

    @property
    def origin_corners(self) -> Corners | None:
        """The nodes at which `origin` may bend sharply."""
        return None

    @property
    def reached(self) -> Bool[Array, "states cells"] | None:
        """The cells that savings can lie in, if not all."""
        return None

    def _parts(self, cell_means: OverStates) -> Parts:
        grid = self.grid
        origin = self.origin
        cell = self.cell
        nodes = self.grid.size
        mass = tent_masses(cell_means)
        middle = _middles(grid, origin, self.origin_corners)
        span = jnp.diff(origin)
        on_grid = (self.half_cell >= 0) & (self.half_cell < 2 * nodes - 2)
        if self.given.shape == origin.shape:
            share = share_of_cell(grid, self.given, cell)
        else:
            whole = share_of_cell(origin, grid, cell)
            turn = pick(middle, cell)
            halved = jnp.where(self.half_cell & 1, 1 - (1 - whole) / (2 - 2 * turn), whole / (2 * turn))
            ends = share_of_cell(grid, self.given, cell[:, :: nodes - 1])
            share = jnp.hstack([ends[:, :1], (4 * halved - whole)[:, 1:-1] / 3, ends[:, 1:]])
        points = jnp.hstack([origin, origin[:, :-1] + middle * span])
        below = integral_below_chord(grid, mass, points, self.source, self.corners)
        first = below[:, nodes:] - below[:, : nodes - 1]
        second = below[:, 1:nodes] - below[:, nodes:]
        correction = first * ((2 / middle - 1) / (3 * span)) + second * ((2 / (1 - middle) - 1) / (3 * span))
        return Parts(mass, jnp.where(on_grid, share, 0), correction)

    def _at_limit(self, coefficients: Coefficients) -> Float[Array, "states 1"]:
        """The CDF where the limit stops binding, by the parabola with its cell's mean and end values."""
        grid = self.grid
        cell = jnp.clip(self.source[:, :1], 0, self.grid.size - 2)
        kink = self.origin[:, :1]
        at_nodes = slopes_from_secants(grid, coefficients[:, 1:-1])
        low = pick(at_nodes, cell)
        high = pick(at_nodes, cell, 1)
        low = jnp.where(cell == 0, coefficients[:, :1], low)
        share = share_of_cell(grid, kink, cell)
        inside = low + share * (high - low + (1 - share) * (6 * pick(coefficients, cell + 1) - 3 * (low + high)))
        return jnp.where(share < -1e-9, 0, jnp.where(kink >= grid[-1], coefficients[:, -1:], inside))

    @filter_jit
    def __call__(self, coefficients: Coefficients) -> Coefficients:
        return self._saved(coefficients, self._parts(means_of(coefficients, self.grid)))

    def with_weights(self, coefficients: Coefficients, savings: OverStates) -> tuple[Coefficients, OverStates]:
        """The step and the `weights`, which share most of their work. Inside a loop XLA would do it twice."""
        parts = self._parts(cell_means := means_of(coefficients, self.grid))
        return self._saved(coefficients, parts), self._weights(coefficients, cell_means, savings, parts)

    def _saved(self, coefficients: Coefficients, parts: Parts) -> Coefficients:
        cell_means = means_of(coefficients, self.grid)
        return jnp.hstack([self._at_limit(coefficients), self._means(cell_means, parts), cell_means[:, -1:]])

    def _means(self, cell_means: OverStates, parts: Parts) -> OverCells:
        states, nodes = cell_means.shape
        mass, share_up, correction = parts
        target = flat_places(self.cell, states, nodes - 1).ravel()
        moved_up = jnp.zeros(correction.size, mass.dtype).at[target]
        moved_up = moved_up.add((share_up * mass).ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
        last = self.source[:, 1:nodes]
        reached = jnp.where(last < 0, 0, pick(cell_means, jnp.maximum(last, 0)))
        return reached - moved_up.reshape(correction.shape) - correction

    def _beyond_lottery(self, cell_means: OverStates, parts: Parts, width: Array) -> Float[Array, " states"]:
        """How much more each row saves under the step than under its lottery."""
        return parts.correction @ width

    def _amendable(self, bend: Float[Array, "states inner"]) -> Float[Array, "states inner"]:
        """The part of the policy's `bend` at each node for which weights may be amended."""
        return bend

    def _quadrature(self, coefficients: Coefficients, mass: OverStates) -> OverStates:
        return quadrature(self.grid, mass, self.corners)

    def weights(self, coefficients: Coefficients, savings: OverStates) -> OverStates:
        """The `quadrature`, amended so that it gives each row's `savings` the very mean that the step gives them.

        Every budget then holds exactly. The two differ mostly at the kink where the limit stops binding, and the
        amendment is the least one, relative to the masses nearby, that leaves the total and mean assets alone.
        """
        cell_means = means_of(coefficients, self.grid)
        return self._weights(coefficients, cell_means, savings, self._parts(cell_means))

    def _weights(
        self, coefficients: Coefficients, cell_means: OverStates, savings: OverStates, parts: Parts
    ) -> OverStates:
        grid = self.grid
        width = jnp.diff(self.grid)
        mass, share_up, _ = parts
        weights = self._quadrature(coefficients, mass)
        if grid.size < 3:
            return weights
        above_limit = clamp(savings, grid[0], grid[-1]) - grid[0]
        landed = pick(grid - grid[0], jnp.maximum(self.half_cell >> 1, 0)) + share_up * pick(width, self.cell)
        excess = row_sums(weights * above_limit - mass * landed) - self._beyond_lottery(cell_means, parts, width)
        squares = pad_ends(mass[:, 1:-1] ** 2, 2, 2)
        nearby = squares[:, 2:-2] + (squares[:, 1:-3] + squares[:, 3:-1]) / 4 + (squares[:, :-4] + squares[:, 4:]) / 64
        bend = jnp.diff(jnp.diff(above_limit) * (1 / width))
        shape = nearby * (grid[2:] - grid[:-2]) ** 2 * self._amendable(bend)
        # Each row is counted per head, or the squares of a rare state's masses would underflow.
        heads = jnp.where(cell_means[:, -1] > 1e-12, cell_means[:, -1], 1)
        rounding = 100 * jnp.finfo(grid.dtype).eps * (row_sums(mass * landed) / heads + width[0])
        shape /= heads[:, None] ** 2
        return less_curvature(weights, shape * (excess / (row_sums(shape * bend) + rounding**2))[:, None], width)


def _middles(grid: Grid, origin: OverStates, corners: Corners | None) -> OverCells:
    """How far from one origin to the next lies that of the cell's middle, by a cubic through four of them."""
    width = jnp.diff(grid)
    span = jnp.diff(origin)
    if grid.size < 3:
        return jnp.full_like(span, 0.5)
    second = jnp.diff(span * (1 / width)) * (1 / (grid[2:] - grid[:-2]))
    if corners is None:
        both = jnp.hstack([second[:, :1], second]) + jnp.hstack([second, second[:, -1:]])
    else:
        smooth = smooth_knots(corners)
        second = pad_ends(jnp.where(corners[1:-1], 0, second), 1, 1)
        both = (second[:, :-1] + second[:, 1:]) * jnp.where(smooth[:-1] & smooth[1:], 1, 2)
    return clamp(0.5 - both * (width**2 / 8) / span, 0.25, 0.75)


def _last_below(rising: Index, bounds: np.ndarray) -> Int[Array, "states bounds"]:
    """In each row, the last place that holds less than each bound; -1 if there is none."""
    padded = jnp.pad(rising, ((0, 0), (1, 1)), constant_values=((0, 0), (-2, bounds.max() + 1)))
    return locate(padded, jnp.asarray(bounds - 1, rising.dtype)) - 1


def _inverted(grid: Grid, savings: OverStates, source: Index) -> OverStates:
    """The assets from which each node is chosen, by straight lines. The first of them extends back to the limit."""
    width = jnp.diff(grid)
    backcast = savings[:, 1:-1] - jnp.diff(savings)[:, 1:] * (width[:-1] / width[1:])
    backcast = jnp.hstack([backcast, savings[:, -2:]])
    savings = jnp.where((savings <= grid[0]) & (backcast < savings), backcast, savings)
    cell = jnp.clip(source, 0, grid.size - 2)
    slope = pick(jnp.diff(savings) / width, cell)
    return pick(grid, cell) + (grid - pick(savings, cell)) / jnp.where(slope > 1e-6, slope, 1e-6)
