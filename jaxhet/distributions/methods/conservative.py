"""The conservative semi-Lagrangian step, which moves the mean of the CDF over each cell.

`G(a) = E max(a - assets, 0)` is the integral of the CDF, and is continuous even where the CDF jumps. If node `j` is
chosen from the assets `x[j]`, and the policy is linear between those, then the CDF of savings has the mean
`(G(x[j + 1]) - G(x[j])) / (x[j + 1] - x[j])` over cell `j`. The step is linear in the distribution, and it sees a jump
move within a cell, which a CDF sampled at the nodes does not.

With `G` a straight line over each cell, that is a lottery. So the step is computed as a lottery plus the small and
local effect of the curvature of `G`, which keeps rounding at the size of the masses.

A policy may be flat inside the grid, at a borrowing limit or at zero. The means over the cells already hold an atom on
a node exactly, as the jump between two of them. `G` has a corner there, and is read from each side alone; between two
corners it is a line, as under a lottery. Only the cell in which a flat ends needs a mean of its own, since its savings
come from a shorter stretch.

A row of coefficients is the atom at the limit, the mean over each cell, and the total. The atom is carried along for
those who ask for it: nothing else depends on it. Under a kinked rate the CDF just below zero and at zero follow it.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhet.distributions.methods.base import Grid
from jaxhet.distributions.methods.monotone_cdf import Coefficients, MonotoneCdf, OverCells, cdf_at_ends, means_of
from jaxhet.households.base import Decision, OverStates
from jaxhet.numerics.corners import Corners, below_chord_between, smooth_knots
from jaxhet.numerics.interpolation import clamp, flat_places, locate, pad_ends, pick, share_of_cell
from jaxhet.numerics.linear.dense import row_sums
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.flats import Column, Flats, at_zero

Index = Int[Array, "states nodes"]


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
    excess = excess if corners is None else excess * _bendable(grid, corners)
    return _less_curvature(mass, mass[:, 1:-1] * excess, width)


def _bendable(grid: Grid, corners: Corners) -> Float[Array, " inner"]:
    """One where weights may follow a curve through a node; zero at a corner, and small beside a sliver of a cell, such
    as adding a node at zero can leave."""
    before = jnp.diff(grid)[:-1]
    after = jnp.diff(grid)[1:]
    return jnp.where(corners[1:-1], 0, jnp.minimum(8 * jnp.minimum(before / after, after / before), 1))


def _less_curvature(weights: OverStates, amount: Float[Array, "states inner"], width: Array) -> OverStates:
    """Weights under which a mean is lower by `amount` times the change of slope at each inner node."""
    return weights - jnp.diff(pad_ends(jnp.diff(pad_ends(amount, 1, 1)) * (1 / width), 1, 1))


class Saving(eqx.Module):
    """The map from the coefficients of the CDF of assets to those of savings.

    The policy's curvature is allowed for by halving each cell and extrapolating (Richardson).
    """

    grid: Grid
    origin: OverStates
    """The assets from which each node is chosen."""
    middle: OverCells
    """How far from one origin to the next lies that of the cell's middle."""
    cell: Index
    """The cell that holds each node's savings: from -1, at the limit, to `nodes - 1`, above the top."""
    share_up: OverStates
    """How far through that cell they lie; zero if they are at the limit or above the top."""
    source: Int[Array, "states 2*nodes-1"]
    """The cell that holds each origin, and then each middle between two: from -1 to `nodes - 1`."""
    flats: Flats | None

    @classmethod
    def of(cls, grid: Grid, decision: Decision) -> "Saving":
        savings = decision.savings
        origin = decision.endogenous_assets
        flats = None if origin is None else decision.flats
        nodes = grid.size
        if origin is None:
            cell = decision.savings_cell(grid)
            whole = jnp.where(savings <= grid[0], -1, jnp.where(savings >= grid[-1], nodes - 1, cell))
            origin = _inverted(grid, savings, _last_below(whole, np.arange(nodes)))
        else:
            cell = locate(origin, grid) if decision.cell is None or flats is not None else decision.cell
            whole = jnp.where(grid < origin[:, :1], -1, jnp.where(grid >= origin[:, -1:], nodes - 1, cell))
        middle = _middles(grid, origin, flats)
        linear = share_of_cell(origin, grid, cell)
        turn = pick(middle, cell)
        if decision.endogenous_assets is None:
            share = share_of_cell(grid, savings, cell)
        else:  # the savings of the two end nodes are taken as they are
            halved = jnp.where(linear >= turn, 1 - (1 - linear) / (2 - 2 * turn), linear / (2 * turn))
            ends = share_of_cell(grid, savings[:, :: nodes - 1], cell[:, :: nodes - 1])
            share = jnp.hstack([ends[:, :1], (4 * halved - linear)[:, 1:-1] / 3, ends[:, 1:]])
        # Counting keeps the lottery and its correction on the same side of a node that an origin lies exactly on.
        half_cell = jnp.where(whole == cell, 2 * cell + (linear >= turn), jnp.where(whole < 0, -1, 2 * whole))
        source = _last_below(half_cell, np.r_[0 : 2 * nodes - 1 : 2, 1 : 2 * nodes - 1 : 2])
        return cls(grid, origin, middle, whole, jnp.where(whole == cell, share, 0), source, flats)

    @property
    def corners(self) -> Corners | None:
        """The inner nodes that may hold an atom."""
        return self.flats and self.flats.corners(self.grid)

    @filter_jit
    def __call__(self, coefficients: Coefficients) -> Coefficients:
        cell_means = means_of(coefficients, self.grid)
        means = self._with_flats(self._means(cell_means), cell_means)
        return jnp.hstack([self._at_flats(coefficients), means, cell_means[:, -1:]])

    def _correction(self, mass: OverStates) -> OverCells:
        """What the curvature of `G` takes from each cell's mean."""
        nodes = self.grid.size
        middle = self.middle
        span = jnp.diff(self.origin)
        points = jnp.hstack([self.origin, self.origin[:, :-1] + middle * span])
        below = integral_below_chord(self.grid, mass, points, self.source, self.corners)
        first = below[:, nodes:] - below[:, : nodes - 1]
        second = below[:, 1:nodes] - below[:, nodes:]
        return first * ((2 / middle - 1) / (3 * span)) + second * ((2 / (1 - middle) - 1) / (3 * span))

    def _means(self, cell_means: OverStates) -> OverCells:
        """The mean of the CDF of savings over each cell, if the policy has no flat inside the grid."""
        states, nodes = cell_means.shape
        mass = tent_masses(cell_means)
        target = flat_places(jnp.clip(self.cell, 0, nodes - 2), states, nodes - 1).ravel()
        moved_up = jnp.zeros(states * (nodes - 1), mass.dtype).at[target]
        moved_up = moved_up.add((self.share_up * mass).ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
        last = self.source[:, 1:nodes]
        reached = jnp.where(last < 0, 0, pick(cell_means, jnp.maximum(last, 0)))
        return reached - moved_up.reshape(states, -1) - self._correction(mass)

    def _with_flats(self, means: OverCells, cell_means: OverStates) -> OverCells:
        """`means`, without the households whom the plain step lets pass through a flat."""
        if self.flats is None:
            return means
        grid = self.grid
        ends = self.origin[:, 1:]

        def over_cell(cell: Array, passed: Column | float) -> Column:
            low = pick(self.origin[:, :-1], cell)
            high = pick(ends, cell)
            return self._integral(cell_means, low + passed * (high - low), high) / (high - low)

        if (zero_from := self.flats.zero_from) is not None:
            below_zero = grid[1:] == 0
            ends = jnp.where(below_zero, zero_from, ends)
            cell = jnp.full(zero_from.shape, jnp.argmax(below_zero), jnp.int32)
            means = jnp.where(below_zero, over_cell(cell, 0.0), means)
        if (limit := self.flats.limit) is not None:
            cell = locate(grid, limit)
            first = over_cell(cell, share_of_cell(grid, limit, cell))
            place = np.arange(means.shape[1])
            means = jnp.where(place < cell, 0, jnp.where(place == cell, first, means))
        return means

    def _integral(self, cell_means: OverStates, low: Column, high: Column) -> Column:
        """The integral of the CDF of assets from `low` to `high`."""
        grid = self.grid
        ends = jnp.hstack([low, high])
        cell = jnp.where(ends < grid[0], -1, jnp.where(ends >= grid[-1], grid.size - 1, locate(grid, ends)))
        own = jnp.maximum(cell, 0)
        place = np.arange(grid.size - 1)
        part = jnp.where(cell < 0, 0, pick(cell_means, own) * (ends - pick(grid, own)))
        part -= integral_below_chord(grid, tent_masses(cell_means), ends, cell, self.corners)
        whole = jnp.where((place >= cell[:, :1]) & (place < cell[:, 1:]), cell_means[:, :-1], 0) @ jnp.diff(grid)
        return whole[:, None] + jnp.diff(part)

    def _at_flats(self, coefficients: Coefficients) -> Float[Array, "states atoms"]:
        """The CDF where each flat starts or ends, by the parabola with its cell's mean and end values."""
        grid = self.grid
        flats = self.flats or Flats()
        means = means_of(coefficients, grid)
        kinks = self.origin[:, :1]
        if flats.zero_from is not None:
            kinks = jnp.hstack([kinks, flats.zero_from, at_zero(self.origin, grid)])
        cell = jnp.clip(self.source[:, :1], 0, grid.size - 2) if self.flats is None else locate(grid, kinks)
        low, high = (pick(x, cell) for x in cdf_at_ends(coefficients, means[:, :-1], grid, self.corners))
        share = share_of_cell(grid, kinks, cell)
        inside = low + share * (high - low + (1 - share) * (6 * pick(means, cell) - 3 * (low + high)))
        found = jnp.where(share < -1e-9, 0, jnp.where(kinks >= grid[-1], means[:, -1:], inside))
        if flats.limit is None:
            return found
        allowed = jnp.hstack([flats.limit <= grid[0], flats.limit < 0, flats.limit <= 0])
        return jnp.where(allowed[:, : found.shape[1]], found, 0)

    def weights(self, coefficients: Coefficients, savings: OverStates) -> OverStates:
        """The `quadrature`, amended so that it gives each row's `savings` the very mean that the step gives them.

        Every budget then holds exactly. The two differ mostly at the kink where the limit stops binding, and the
        amendment is the least one, relative to the masses nearby, that leaves the total and mean assets alone.
        """
        grid = self.grid
        width = jnp.diff(grid)
        cell_means = means_of(coefficients, grid)
        mass = tent_masses(cell_means)
        if grid.size < 3:
            return mass
        weights = quadrature(grid, mass, self.corners)
        above_limit = clamp(savings, grid[0], grid[-1]) - grid[0]
        bend = amendable = jnp.diff(jnp.diff(above_limit) * (1 / width))
        beyond_lottery = self._correction(mass)
        if self.flats is not None:
            plain = self._means(cell_means)
            beyond_lottery += plain - self._with_flats(plain, cell_means)
            if self.flats.zero_from is not None:
                weights = _with_atom_at_zero(weights, coefficients, grid, self.flats.corners(grid))
                # Weights leave that atom only if the policy bends nowhere else.
                amendable = jnp.where((grid[:-2] == 0) | (grid[2:] == 0), 1e-3 * bend, bend)
            amendable *= _bendable(grid, self.flats.corners(grid))

        cell = jnp.maximum(self.cell, 0)
        landed = pick(grid - grid[0], cell) + self.share_up * pick(pad_ends(width, 0, 1), cell)
        excess = row_sums(weights * above_limit - mass * landed) - beyond_lottery @ width
        squares = pad_ends(mass[:, 1:-1] ** 2, 2, 2)
        nearby = squares[:, 2:-2] + (squares[:, 1:-3] + squares[:, 3:-1]) / 4 + (squares[:, :-4] + squares[:, 4:]) / 64
        # Each row is counted per head, or the squares of a rare state's masses would underflow.
        heads = jnp.where(cell_means[:, -1] > 1e-12, cell_means[:, -1], 1)
        shape = nearby * (grid[2:] - grid[:-2]) ** 2 * amendable / heads[:, None] ** 2
        rounding = 100 * jnp.finfo(grid.dtype).eps * (row_sums(mass * landed) / heads + width[0])
        return _less_curvature(weights, shape * (excess / (row_sums(shape * bend) + rounding**2))[:, None], width)


def _with_atom_at_zero(weights: OverStates, coefficients: Coefficients, grid: Grid, corners: Corners) -> OverStates:
    """Weights in which the node at zero keeps the atom alone, so that `assets < 0` has its exact mean.

    The values just beside it are extrapolated from the two nodes on each side.
    """
    cdf = MonotoneCdf.of(coefficients, grid, corners)
    up_to = jnp.cumsum(weights, axis=1)
    width = jnp.diff(grid)
    free = ~corners[1:-1]
    below = jnp.where((grid[2:] == 0) & free, cdf.before_nodes[:, 1:] - up_to[:, 1:-1], 0) * width[1:]
    above = jnp.where((grid[:-2] == 0) & free, up_to[:, :-2] - cdf.at_nodes[:, :-2], 0) * width[:-1]
    return _less_curvature(weights, below + above, width)


def _middles(grid: Grid, origin: OverStates, flats: Flats | None) -> OverCells:
    """How far from one origin to the next lies that of the cell's middle, by a cubic through four of them."""
    width = jnp.diff(grid)
    span = jnp.diff(origin)
    if grid.size < 3:
        return jnp.full_like(span, 0.5)
    second = jnp.diff(span * (1 / width)) * (1 / (grid[2:] - grid[:-2]))
    if flats is None:
        both = jnp.hstack([second[:, :1], second]) + jnp.hstack([second, second[:, -1:]])
    else:
        corners = flats.corners(grid)
        if flats.zero_from is not None:  # the origins leap on the way to zero
            corners |= pad_ends(grid[1:] == 0, 0, 1)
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
