"""The distributional endogenous gridpoint method of Bayer, Luetticke, Weiss and Winkelmann (2024).

`F[e, i]` is the probability of state `e` and assets of at most `grid[i]`; `F[e, 0]` is the atom at the limit.
Savings rise with assets, so the share who save at most `a` is today's CDF at the assets that lead to `a`.

The paper moves `F` itself. The default form moves its mean over each cell instead, and reads `F` from those.
"""

import abc
import dataclasses
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.core.status import SolveError, unknown_name
from jaxhet.distributions.methods.base import Cells, Grid, Method, Motion, onto_nodes
from jaxhet.distributions.methods.conservative import Index, Saving, integral_below_chord, quadrature, tent_masses
from jaxhet.distributions.methods.monotone_cdf import MonotoneCdf, means_of
from jaxhet.households.base import Decision, Household, HouseholdProblem, Inputs, OverStates
from jaxhet.numerics.corners import Corners
from jaxhet.numerics.interpolation import Interpolation, clamp, interpolate, locate, pad_ends, pick, share_of_cell
from jaxhet.numerics.linear.banded import Band
from jaxhet.numerics.linear.krylov import Operator
from jaxhet.numerics.linear.stencil import Stencil
from jaxhet.numerics.linear.woodbury import lumped
from jaxhet.stages.space import LEFT_MARGINAL_VALUE

_PIECES_PER_CELL = 16


class CdfMotion(Motion):
    """Moves CDFs or their cell means; the last column is the row's total. Nobody saves above the top of the grid."""

    grid: Grid
    tolerance: ClassVar[float] = 1e-14

    @abc.abstractmethod
    def _after_saving(self, cdf: OverStates) -> OverStates:
        """The distribution of savings, before the next state is drawn."""

    @abc.abstractmethod
    def _origin(self, cdf: OverStates) -> tuple[Index, OverStates, Band]:
        """The cell of assets that leads to each node, how far through it, and the derivative of `_after_saving`."""

    def push(self, distribution: OverStates) -> OverStates:
        return self.arrive(_with_total(self._after_saving(distribution), distribution[:, -1]))

    def step(self, x: OverStates) -> tuple[OverStates, OverStates]:
        return self.arrive(_with_total(self._after_saving(x), self.row_mass)), x

    def stencil(self, reused: OverStates, jacobian: Operator) -> Stencil:
        cell, share, band = self._origin(reused)
        free = np.arange(reused.shape[1]) < reused.shape[1] - 1
        weight = ((share >= 0) & free).astype(share.dtype)
        band = Band(band.columns, band.weights * free)
        stencil = Stencil(cell, clamp(share, 0.0, 1.0), weight, self.chain.transition.T, band=band, mix_last=True)
        return lumped(stencil, self.flows.iid_states)


def _with_total(cdf: OverStates, total: Float[Array, " states"]) -> OverStates:
    return jnp.where(np.arange(cdf.shape[1]) == cdf.shape[1] - 1, total[:, None], cdf)


class _ConservativeMotion(CdfMotion):
    """Reads the integral of today's CDF at the endogenous grid."""

    saving: Saving
    linear: ClassVar[bool] = True

    def _after_saving(self, cdf: OverStates) -> OverStates:
        return self.saving(cdf)

    def push_and_weigh(self, distribution: OverStates, decision: Decision) -> tuple[OverStates, OverStates]:
        """Sharing one `Saving` takes a fifth off the time of a path."""
        return self.arrive(self.saving(distribution)), self.saving.weights(distribution, decision.savings)

    def _origin(self, cdf: OverStates) -> tuple[Index, OverStates, Band]:
        """The atoms' columns come first, so each cell's is that much further on."""
        nodes = self.grid.size
        first = cdf.shape[1] - nodes
        source, origin = (
            jnp.hstack([x[:, :1]] * first + [x[:, :nodes]]) for x in (self.saving.source, self.saving.origin)
        )
        centre = (source + jnp.hstack([source[:, 1:], source[:, -1:]])) >> 1
        cell = jnp.clip(source, 0, nodes - 2)
        band = Band.of(self.saving, cdf, jnp.clip(centre + first, 2, max(nodes + first - 4, 2)))
        share = share_of_cell(self.grid, origin, cell)
        if first > 1:  # those of zero read cells far from their own, and next to nothing depends on them
            band = Band(band.columns, band.weights.at[..., 1:first].set(0))
            share = share.at[:, 1:first].set(-1)
        if (limit := self.saving.flats and self.saving.flats.limit) is not None:  # no savings lie below it
            share = jnp.where(pad_ends(self.grid[1:] > limit, first, 1), share, -1)
        return cell + first, share, band


class _PolicyMotion(CdfMotion):
    """The paper's Algorithm 1: interpolates the points `(savings[i], F[i])` from the last constrained node on."""

    knots: OverStates
    node: Index
    cell: Index
    interpolation: Interpolation = eqx.field(static=True)

    def _at_nodes(self, heights: OverStates) -> OverStates:
        inside = clamp(self.grid, self.knots[:, :1], self.knots[:, -1:])
        spread = interpolate(self.knots, heights, inside, self.interpolation, index=self.cell, cdf=True)
        return jnp.where(self.grid < self.knots[:, :1], 0, spread)

    def _after_saving(self, cdf: OverStates) -> OverStates:
        return self._at_nodes(pick(cdf, self.node))

    def _origin(self, cdf: OverStates) -> tuple[Index, OverStates, Band]:
        node = pick(self.node, self.cell)
        last = self.grid.size - 2
        share = jnp.where(node > last, 1, share_of_cell(self.knots, self.grid, self.cell))
        band = Band.of(self._at_nodes, pick(cdf, self.node), self.cell)
        return jnp.minimum(node, last), share, Band(pick(self.node, band.columns), band.weights)


class DEGM(Method):
    """Keeps a CDF for each state, and interpolates it and the policy with polynomials. It needs far fewer nodes.

    `form="inverse"` moves the CDF's mean over each cell, which conserves assets: budgets hold to rounding, and
    derivatives are accurate. `form="policy"` is the paper's Algorithm 1, which moves the CDF's values at the nodes.
    `interpolation` says how the CDF is read between nodes: `"cubic"` is monotone and of fourth order, `"pchip"` is the
    paper's, and `"quintic"` (for the policy too) has accurate third derivatives but is not monotone.
    A grid whose top moves mean assets by 1e-4 is a failure, unless `tail="truncate"` accepts holding households there.
    """

    tail: str | None = eqx.field(static=True, default=None, kw_only=True)
    interpolation: Interpolation = eqx.field(static=True, default="cubic", kw_only=True)
    form: Literal["inverse", "policy"] = eqx.field(static=True, default="inverse", kw_only=True)
    _atom_at_zero: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)
    """Whether the coefficients also hold the CDF on each side of zero. `suited_to` sets it."""
    keeps_cdf: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for kind, known in {"interpolation": ("cubic", "pchip", "quintic"), "form": ("inverse", "policy")}.items():
            if getattr(self, kind) not in known:
                raise SolveError(unknown_name(kind, getattr(self, kind), known))

    @property
    def policy_interpolation(self) -> Interpolation:
        return "quintic" if self.interpolation == "quintic" else "cubic"

    @property
    def moves_cell_means(self) -> bool:
        return self.form == "inverse"

    def suited_to(self, household: HouseholdProblem) -> "DEGM":
        needed = self.moves_cell_means and LEFT_MARGINAL_VALUE in household.values_passed_back
        return self if needed == self._atom_at_zero else dataclasses.replace(self, _atom_at_zero=needed)

    def _with_zero(self, coefficients: OverStates, below: Array, at: Array) -> OverStates:
        """`coefficients` with the CDF just `below` zero and `at` it, if those are kept."""
        return coefficients.at[:, 1].set(below).at[:, 2].set(at) if self._atom_at_zero else coefficients

    def _leading(self, atom: Array, cell_means: OverStates) -> OverStates:
        """Coefficients with room for `_with_zero`."""
        return jnp.concatenate([atom] * (1 + 2 * self._atom_at_zero) + [cell_means], axis=-1)

    def motion(self, household: Household, decision: Decision, inputs: Inputs, power: Array | None = None) -> CdfMotion:
        grid = household.grid
        savings = decision.savings
        shared = self.demography(household, inputs, power)
        if self.moves_cell_means:
            return _ConservativeMotion(**shared, grid=grid, saving=Saving.of(grid, decision))
        if decision.flats is not None:
            raise SolveError(
                'DEGM(form="policy") cannot hold the atom that a borrowing spread, or a limit apart from the grid, '
                "leaves inside the grid. Use DEGM() or Lottery()."
            )
        # Each row is shifted to start at its last constrained node, and padded with knots above all the others.
        first = jnp.maximum(jnp.sum(savings <= savings[:, :1], axis=1, keepdims=True, dtype=jnp.int32) - 1, 0)
        shifted = first + jnp.arange(grid.size, dtype=jnp.int32)
        node = jnp.minimum(shifted, grid.size - 1)
        knots = pick(savings, node) + (shifted - node) * (grid[-1] - grid[-2])
        cell = locate(knots, grid)
        return _PolicyMotion(**shared, grid=grid, knots=knots, node=node, cell=cell, interpolation=self.interpolation)

    def atoms(self, assets: Float[Array, " states"], grid: Grid) -> OverStates:
        """Algorithm 1 averages each jump over the stretch of assets nearest each node, which keeps its mean."""
        if self.moves_cell_means:
            placed = super().atoms(assets, grid).at[:, 0].set((assets <= grid[0]).astype(grid.dtype))
            return self._with_zero(placed, assets < 0, assets <= 0)
        edges = jnp.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
        return clamp((edges[1:] - assets[:, None]) / jnp.diff(edges), 0.0, 1.0)

    def from_masses(self, mass: OverStates) -> OverStates:
        cdf = jnp.cumsum(mass, axis=-1)
        return self._leading(cdf[..., :1], cdf) if self.moves_cell_means else cdf

    def to_distribution(self, coefficients: OverStates, grid: Grid, corners: Corners | None = None) -> OverStates:
        return MonotoneCdf.of(coefficients, grid, corners).at_nodes if self.moves_cell_means else coefficients

    def from_distribution(self, distribution: OverStates, grid: Grid) -> OverStates:
        """The inverse of `to_distribution`, to within the method's error."""
        if not self.moves_cell_means:
            return distribution
        coefficients = self._leading(distribution[:, :1], self._cell_means(distribution, grid))
        return self._with_zero(coefficients, *[distribution @ (grid == 0)] * 2) if self._atom_at_zero else coefficients

    def _cell_means(self, cdf: OverStates, grid: Grid) -> OverStates:
        """The mean over each cell of the interpolant of `cdf`, and then the total."""
        points, weights = np.polynomial.legendre.leggauss(3)
        within = _between(grid, cdf, *_in_every_cell(grid, (points + 1) / 2), self.interpolation, cdf=True)
        rises = within.reshape(len(cdf), -1, 3) - cdf[:, :-1, None]
        return cdf + pad_ends(rises @ (weights / 2).astype(grid.dtype), 0, 1)

    def masses(self, coefficients: OverStates, grid: Grid, decision: Decision | None = None) -> OverStates:
        """Integrates `x dF` with an error of fourth order. Beside a jump in the CDF a weight can be negative."""
        if not self.moves_cell_means:
            return quadrature(grid, tent_masses(self._cell_means(coefficients, grid)))
        if decision is None:
            return quadrature(grid, tent_masses(means_of(coefficients, grid)))
        return Saving.of(grid, decision).weights(coefficients, decision.savings)

    def adopt(
        self,
        source: Method | None,
        coefficients: OverStates,
        mass: OverStates,
        old: Grid,
        grid: Grid,
        corners: Corners | None = None,
    ) -> Array:
        if source is not None and source.keeps_cdf:
            return self._adopt_cdf(source, coefficients, old, grid, corners)
        mass = onto_nodes(mass, old, grid)
        width = jnp.diff(grid)
        if self.moves_cell_means:
            return self._with_zero(self.from_masses(mass), mass @ (grid < 0), mass @ (grid <= 0))
        # Each inner node's mass is spread over the cells on both sides of it, so as to keep its mean.
        return jnp.cumsum(mass, axis=1) - jnp.pad(width[:-1] / (width[:-1] + width[1:]), 1) * mass

    def _adopt_cdf(
        self, source: Method, coefficients: OverStates, old_grid: Grid, grid: Grid, corners: Corners | None
    ) -> OverStates:
        if not (self.moves_cell_means and source.moves_cell_means):
            cdf = source.to_distribution(coefficients, old_grid, corners)
            moved = interpolate(old_grid, cdf, clamp(grid, old_grid[0], old_grid[-1]), "cubic", cdf=True)
            return self.from_distribution(_with_total(jnp.where(grid < old_grid[0], 0, moved), cdf[:, -1]), grid)
        mass = tent_masses(means_of(coefficients, old_grid))
        cell = locate(old_grid, grid)
        cell = jnp.where((grid < old_grid[0]) | (grid > old_grid[-1]), -1, cell)
        below = integral_below_chord(old_grid, mass, grid, cell, corners)
        means = jnp.cumsum(onto_nodes(mass, old_grid, grid), axis=1) - pad_ends(jnp.diff(below) / jnp.diff(grid), 0, 1)
        adopted = self._leading(jnp.where(old_grid[0] > grid[0], 0, coefficients[:, :1]), means)
        if not self._atom_at_zero:
            return adopted
        if coefficients.shape[1] > old_grid.size + 1:
            return self._with_zero(adopted, coefficients[:, 1], coefficients[:, 2])
        cdf = MonotoneCdf.of(coefficients, old_grid, corners).at_nodes
        at_zero = jax.vmap(lambda row: jnp.interp(0, old_grid, row, left=0))(cdf)
        return self._with_zero(adopted, at_zero * (old_grid[0] < 0), at_zero)

    def cdf_within(
        self, coefficients: OverStates, grid: Grid, cell: np.ndarray, share: np.ndarray, corners: Corners | None = None
    ) -> Float[Array, "states points"]:
        """The CDF at `share` of the way through each `cell`."""
        if not self.moves_cell_means:
            return _between(grid, coefficients, cell, share, self.interpolation, cdf=True)
        cdf = MonotoneCdf.of(coefficients, grid, corners)
        if self.interpolation == "cubic" or corners is not None:
            return cdf.within(cell, share)
        return _between(grid, cdf.at_nodes, cell, share, self.interpolation, cdf=True)

    def cells(self, coefficients: OverStates, grid: Grid, values: OverStates, corners: Corners | None = None) -> Cells:
        # With atoms inside the grid each cell is read to its very end, so that a piece of no width holds the jump.
        shares = np.arange(_PIECES_PER_CELL + (corners is not None)) / _PIECES_PER_CELL
        cell, share = _in_every_cell(grid, shares)
        cdf = jnp.hstack([self.cdf_within(coefficients, grid, cell, share, corners), coefficients[:, -1:]])
        # Beside a kink, such as where the limit stops binding, a cubic overshoots; the nodes' values bound it.
        before = values[:, cell]
        after = values[:, cell + 1]
        ends = _between(grid, values, cell, share, "cubic", cdf=False)
        ends = ends if corners is None else jnp.where(share == 1, after, ends)
        ends = jnp.hstack([clamp(ends, jnp.minimum(before, after), jnp.maximum(before, after)), values[:, -1:]])
        starts = jnp.hstack([ends[:, :1], ends[:, :-1]])
        rising = starts <= ends
        return Cells(jnp.where(rising, starts, ends), jnp.where(rising, ends, starts), jnp.diff(pad_ends(cdf, 1, 0)))


def _in_every_cell(grid: Grid, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells = grid.size - 1
    return np.repeat(np.arange(cells, dtype=np.int32), shares.size), np.tile(shares, cells)


def _between(
    grid: Grid, values: OverStates, cell: np.ndarray, share: np.ndarray, kind: Interpolation, cdf: bool
) -> Float[Array, "states points"]:
    """The interpolant of `values` at `share` of the way through each `cell`."""
    points = grid[cell] + jnp.diff(grid)[cell] * share.astype(grid.dtype)
    return interpolate(grid, values, points, kind, index=jnp.asarray(cell), monotone=False, cdf=cdf)
