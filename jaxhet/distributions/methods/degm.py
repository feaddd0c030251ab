"""The distributional endogenous gridpoint method of Bayer, Luetticke, Weiss and Winkelmann (2024).

`F[e, i]` is the probability of state `e` and assets of at most `grid[i]`; `F[e, 0]` is the atom at the limit.
Savings rise with assets, so the share who save at most `a` is today's CDF at the assets that lead to `a`.
"""

import abc
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhet.chains import Chain
from jaxhet.core.status import SolveError, unknown_name
from jaxhet.distributions.demography import Flows
from jaxhet.distributions.methods.base import Cells, Grid, Method, Motion
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.numerics.interpolation import Interpolation, clamp, interpolate, locate, pick, share_of_cell
from jaxhet.numerics.linear.banded import Band
from jaxhet.numerics.linear.krylov import Operator
from jaxhet.numerics.linear.two_grid import Stencil

_PIECES_PER_CELL = 16
Index = Int[Array, "states nodes"]


class CdfMotion(Motion):
    """Moves CDFs. Whoever would save above the grid stays in its last cell."""

    grid: Grid
    chain: Chain
    row_mass: Float[Array, " states"]
    interpolation: Interpolation = eqx.field(static=True)
    tolerance: ClassVar[float] = 1e-14

    @abc.abstractmethod
    def _after_saving(self, cdf: OverStates) -> OverStates:
        """The CDF of savings at each node, before the next state is drawn."""

    @abc.abstractmethod
    def _origin(self, cdf: OverStates) -> tuple[Index, OverStates, Band]:
        """The cell of assets that leads to each node, how far through it, and the derivative of `_after_saving`."""

    def push(self, distribution: OverStates) -> OverStates:
        return self.arrive(_with_total(self._after_saving(distribution), distribution[:, -1]))

    def pull(self, values: OverStates, distribution: OverStates) -> OverStates:
        return jax.vjp(self.push, distribution)[1](values)[0]

    def step(self, x: OverStates) -> tuple[OverStates, OverStates]:
        return self.arrive(_with_total(self._after_saving(x), self.row_mass)), x

    def stencil(self, reused: OverStates, jacobian: Operator) -> Stencil:
        cell, share, band = self._origin(reused)
        free = np.arange(self.grid.size) < self.grid.size - 1
        weight, band = ((share >= 0) & free).astype(share.dtype), Band(band.columns, band.weights * free)
        mixing = self.chain.transition.T
        return self._lumped(Stencil(cell, clamp(share, 0.0, 1.0), weight, mixing, band=band, mix_last=True))


def _with_total(cdf: OverStates, total: Float[Array, " states"]) -> OverStates:
    return jnp.where(np.arange(cdf.shape[1]) == cdf.shape[1] - 1, total[:, None], cdf)


def _jumps(assets: Float[Array, " states"], grid: Grid) -> OverStates:
    """A unit jump in each row, averaged over the stretch of assets nearest each node, which keeps its mean."""
    edges = jnp.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
    return clamp((edges[1:] - assets[:, None]) / jnp.diff(edges), 0.0, 1.0)


class _InverseMotion(CdfMotion):
    """Reads today's CDF, on its own knots, at the endogenous grid.

    The atom at the limit moves to one point and leaves a jump there. Sampled at the nodes, that jump would make the
    result discontinuous in prices, so it is averaged over the stretch of assets nearest each node instead. This
    keeps the atom's mean.
    """

    origin: OverStates
    cell: Index
    atom: Float[Array, " states"]
    """What those at the limit save."""

    def _at_origin(self, cdf: OverStates) -> OverStates:
        inside = clamp(self.origin, self.grid[0], self.grid[-1])
        return interpolate(self.grid, cdf, inside, self.interpolation, index=self.cell, cdf=True)

    def _after_saving(self, cdf: OverStates) -> OverStates:
        return self._at_origin(cdf) - cdf[:, :1] * (1 - _jumps(self.atom, self.grid))

    def _origin(self, cdf: OverStates) -> tuple[Index, OverStates, Band]:
        band = Band.of(self._at_origin, cdf, self.cell)
        columns = jnp.concatenate([band.columns, jnp.zeros_like(self.cell)[None]])
        weights = jnp.concatenate([band.weights, _jumps(self.atom, self.grid)[None] - 1])
        return self.cell, share_of_cell(self.grid, self.origin, self.cell), Band(columns, weights)


class _PolicyMotion(CdfMotion):
    """The paper's Algorithm 1: interpolates the points `(savings[i], F[i])` from the last constrained node on."""

    knots: OverStates
    node: Index
    cell: Index

    def _at_nodes(self, heights: OverStates) -> OverStates:
        inside = clamp(self.grid, self.knots[:, :1], self.knots[:, -1:])
        spread = interpolate(self.knots, heights, inside, self.interpolation, index=self.cell, cdf=True)
        return jnp.where(self.grid < self.knots[:, :1], 0, spread)

    def _after_saving(self, cdf: OverStates) -> OverStates:
        return self._at_nodes(pick(cdf, self.node))

    def _origin(self, cdf: OverStates) -> tuple[Index, OverStates, Band]:
        node, last = pick(self.node, self.cell), self.grid.size - 2
        share = jnp.where(node > last, 1, share_of_cell(self.knots, self.grid, self.cell))
        band = Band.of(self._at_nodes, pick(cdf, self.node), self.cell)
        return jnp.minimum(node, last), share, Band(pick(self.node, band.columns), band.weights)


class DEGM(Method):
    """Keeps a CDF for each state, and interpolates it and the policy with cubics. It needs far fewer nodes.

    `interpolation` sets the CDF's: `"cubic"` has damped five-point slopes, `"pchip"` is the paper's, and `"quintic"`
    (for the policy too) has accurate third derivatives but is not monotone. `form="inverse"` uses the household's
    endogenous grid; `form="policy"` is the paper's Algorithm 1, which is also used for a household that has none.
    A grid whose top moves mean assets by 1e-4 is a failure, unless `tail="truncate"` accepts holding households there.
    """

    tail: str | None = eqx.field(static=True, default=None, kw_only=True)
    interpolation: Interpolation = eqx.field(static=True, default="cubic", kw_only=True)
    form: Literal["inverse", "policy"] = eqx.field(static=True, default="inverse", kw_only=True)

    def __check_init__(self) -> None:
        for kind, known in {"interpolation": ("cubic", "pchip", "quintic"), "form": ("inverse", "policy")}.items():
            if getattr(self, kind) not in known:
                raise SolveError(unknown_name(kind, getattr(self, kind), known))

    @property
    def policy_interpolation(self) -> Interpolation:
        return "quintic" if self.interpolation == "quintic" else "cubic"

    def motion(self, household: Household, decision: Decision, inputs: Inputs, power: Array | None = None) -> CdfMotion:
        grid, savings, flows = household.grid, decision.savings, Flows.of(household, inputs, power)
        common: dict[str, Any] = {"grid": grid, "chain": flows.chain, "row_mass": flows.row_mass, "flows": flows}
        common |= {"interpolation": self.interpolation, "births": self.births(flows, grid)}
        if self.form == "inverse" and decision.endogenous_assets is not None:
            origin = decision.endogenous_assets
            return _InverseMotion(**common, origin=origin, cell=locate(grid, origin), atom=savings[:, 0])
        # Each row is shifted to start at its last constrained node, and padded with knots above all the others.
        first = jnp.maximum(jnp.sum(savings <= savings[:, :1], axis=1, keepdims=True, dtype=jnp.int32) - 1, 0)
        shifted = first + jnp.arange(grid.size, dtype=jnp.int32)
        node = jnp.minimum(shifted, grid.size - 1)
        knots = pick(savings, node) + (shifted - node) * (grid[-1] - grid[-2])
        return _PolicyMotion(**common, knots=knots, node=node, cell=locate(knots, grid))

    def atoms(self, assets: Float[Array, " states"], grid: Grid) -> OverStates:
        return _jumps(assets, grid)

    def from_masses(self, mass: OverStates) -> OverStates:
        return jnp.cumsum(mass, axis=-1)

    def masses(self, distribution: OverStates, grid: Grid) -> OverStates:
        """Integrates `x dF` with an error of fourth order. Beside a jump in the CDF a weight can be slightly negative.

        Each cell's mass is split between its ends so as to keep its mean, which is exact for linear `x`. The chord
        then overstates a convex `x` by `x'' width^2 / 12`, and second differences take that back.
        """
        width, increment = jnp.diff(grid), jnp.diff(distribution)
        points, weights = np.polynomial.legendre.leggauss(3)
        within = _within_cells(grid, distribution, (points + 1) / 2, self.interpolation, cdf=True)
        to_lower = jnp.sum((within - distribution[:, :-1, None]) * (weights / 2).astype(grid.dtype), axis=-1)
        mass = jnp.concatenate([distribution[:, :1], increment - to_lower], axis=1) + _pad(to_lower, 0, 1)
        excess = increment * width**2 / 12
        ends = np.eye(1, grid.size - 1)[0] + np.eye(1, grid.size - 1, grid.size - 2)[0]
        excess = excess * (1 + ends).astype(grid.dtype)
        curvature = (excess[:, 1:] + excess[:, :-1]) / (width[1:] + width[:-1])
        return mass - jnp.diff(_pad(jnp.diff(_pad(curvature, 1, 1)) / width, 1, 1))

    def cells(self, distribution: OverStates, grid: Grid, values: OverStates) -> Cells:
        shares = np.arange(1, _PIECES_PER_CELL + 1) / _PIECES_PER_CELL

        def refined(x: OverStates, kind: Interpolation, cdf: bool) -> Array:
            within = _within_cells(grid, x, shares[:-1], kind, cdf)
            return jnp.hstack([x[:, :1], jnp.concatenate([within, x[:, 1:, None]], axis=-1).reshape(x.shape[0], -1)])

        cdf, ends = refined(distribution, self.interpolation, True), refined(values, "cubic", False)
        # Beside a kink, such as where the limit stops binding, a cubic overshoots; the nodes' values bound it.
        before, after = (jnp.repeat(x, _PIECES_PER_CELL, axis=1) for x in (values[:, :-1], values[:, 1:]))
        ends = jnp.hstack([ends[:, :1], clamp(ends[:, 1:], jnp.minimum(before, after), jnp.maximum(before, after))])
        starts = jnp.hstack([ends[:, :1], ends[:, :-1]])
        rising = starts <= ends
        return Cells(jnp.where(rising, starts, ends), jnp.where(rising, ends, starts), jnp.diff(_pad(cdf, 1, 0)))


def _pad(x: Array, before: int, after: int) -> Array:
    return jnp.pad(x, ((0, 0), (before, after)))


def _within_cells(
    grid: Grid, values: OverStates, shares: np.ndarray, kind: Interpolation, cdf: bool
) -> Float[Array, "states cells shares"]:
    """The interpolant of `values` at the given shares of the way through every cell."""
    cell = jnp.repeat(jnp.arange(grid.size - 1, dtype=jnp.int32), shares.size)
    points = (grid[:-1, None] + jnp.diff(grid)[:, None] * shares.astype(grid.dtype)).ravel()
    within = interpolate(grid, values, points, kind, index=cell, monotone=False, cdf=cdf)
    return within.reshape(values.shape[0], -1, shares.size)
