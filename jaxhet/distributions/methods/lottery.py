"""The histogram method of Young (2010)."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxhet.chains import Chain
from jaxhet.core.parameters import users_own
from jaxhet.distributions.demography import Flows
from jaxhet.distributions.methods.base import Cells, Grid, Method, Motion
from jaxhet.distributions.methods.pareto import diagonal_scaling, limiting_growth, tail_of, top_row
from jaxhet.distributions.methods.staged import StagedMotion, as_newborns, with_pareto_tail
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.households.moves import Place, draw_column
from jaxhet.numerics.corners import Corners
from jaxhet.numerics.interpolation import Interpolation, clamp, flat_places, pick, share_of_cell
from jaxhet.numerics.linear.dense import row_sums
from jaxhet.numerics.linear.krylov import Operator
from jaxhet.numerics.linear.stencil import Stencil

# The banded solver, which magnified masses need, is slow for more persistent states than this.
_BANDED_STATES = 11


class LotteryMotion(Motion):
    """Savings in `[grid[j], grid[j + 1]]` go to those two nodes, in the shares that keep their mean.

    Mass is conserved and never negative. Savings above the grid go to its top node. With a Pareto `tail`, that node
    moves by `top_row` instead.
    """

    cell: Int[Array, "states nodes"]
    share_up: OverStates
    chain: Chain
    row_mass: Float[Array, " states"]
    top_row: OverStates | None = None
    tolerance: ClassVar[float] = 1e-15
    linear: ClassVar[bool] = True

    def push(self, distribution: OverStates) -> OverStates:
        states, nodes = distribution.shape
        at_top = distribution[:, -1:]
        if self.top_row is not None:
            distribution = distribution * (np.arange(nodes) < nodes - 1)
        target = flat_places(self.cell, states, nodes).ravel()
        up = self.share_up * distribution
        parts = jnp.stack([(distribution - up).ravel(), up.ravel()], axis=1)
        landed = jnp.zeros_like(parts).at[target].add(parts, mode="promise_in_bounds", wrap_negative_indices=False)
        saved = (landed[:, 0] + jnp.pad(landed[:-1, 1], (1, 0))).reshape(states, nodes)
        return self.arrive(saved if self.top_row is None else saved + at_top * self.top_row)

    def pull(self, values: OverStates, distribution: OverStates | None = None) -> OverStates:
        expected = self.chain.expect(values)
        low = pick(expected, self.cell)
        pulled = low + self.share_up * (pick(expected, self.cell + 1) - low)
        return pulled if self.top_row is None else pulled.at[:, -1].set(jnp.sum(self.top_row * expected, axis=1))

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        (states, nodes), (lottery, shock) = (
            self.cell.shape[-2:],
            jax.random.uniform(key, (2, place.size), self.share_up.dtype),
        )
        node = self.cell.ravel()[place] + (lottery < self.share_up.ravel()[place])
        rows = self.chain.transition if self.cell.ndim == 2 else eqx.filter_vmap(lambda x: x.transition)(self.chain)
        return draw_column(rows.reshape(-1, states), place // nodes, shock) * nodes + node

    def step(self, x: OverStates) -> tuple[OverStates, None]:
        moved = self.push(x)
        missing = self.row_mass - row_sums(moved)
        return moved + missing[:, None] * (np.arange(x.shape[1]) == 0), None

    def stencil(self, reused: None, jacobian: Operator) -> Stencil:
        weight = jnp.ones_like(self.share_up)
        stencil = Stencil(self.cell, self.share_up, weight, self.chain.transition, anchored=True, transposed=True)
        return self.lumped_stencil(stencil)

    def clean(self, x: OverStates) -> OverStates:
        """A tail too small to resolve stays inhabited, so that a moment which it makes infinite is still refused."""
        least = 0 if self.tail is None else jnp.finfo(x.dtype).tiny ** 0.5 * (self.row_mass[:, None] > 0)
        return jnp.maximum(x, least)


class Lottery(Method):
    """Keeps a mass on each node, and solves the policy with linear interpolation. Errors fall as `1 / nodes^2`.

    A grid whose top moves mean assets by 1e-4 is a failure, unless `tail="truncate"` accepts holding households there,
    or `tail="pareto"` lets the top node stand for the Pareto distribution above it that theory gives.
    """

    tail: str | None = eqx.field(static=True, default=None, kw_only=True)
    interpolation: ClassVar[Interpolation] = "linear"  # pyright: ignore[reportIncompatibleVariableOverride]
    extrapolates: ClassVar[bool] = True
    is_markov: ClassVar[bool] = True

    def motion(
        self, household: Household, decision: Decision, inputs: Inputs, power: Array | None = None
    ) -> LotteryMotion | StagedMotion:
        grid, flows = household.grid, Flows.of(household, inputs, power)
        births, common = self.births(flows, grid), {"chain": flows.chain, "row_mass": flows.row_mass, "flows": flows}
        if household.lists_moves:
            branching, moves = household.branching(decision), household.period_moves(decision, inputs)
            births = None if births is None else as_newborns(births, household)
            staged = StagedMotion(**common, branching=branching, moves=moves, axis=household.state_axis, births=births)
            staged = staged.watching_states(household.shape) if users_own(household, "period_moves") else staged
            return with_pareto_tail(staged, household, decision, inputs) if self.top.extrapolates else staged
        cell = decision.savings_cell(grid)
        share_up = clamp(share_of_cell(grid, decision.savings, cell), 0.0, 1.0)
        motion = LotteryMotion(**common, cell=cell, share_up=share_up, births=births)
        if not self.top.extrapolates:
            return motion
        tail = tail_of(flows, limiting_growth(household, inputs))
        few_states = household.chain.size <= _BANDED_STATES * household.iid_states
        magnified = diagonal_scaling(tail, flows, grid, decision.savings) if few_states else None
        row = top_row(tail, grid, decision.savings[:, -1])
        return dataclasses.replace(motion, tail=tail, top_row=row, scaling=magnified)

    def cells(self, coefficients: OverStates, grid: Grid, values: OverStates, corners: Corners | None = None) -> Cells:
        return Cells(values, values, coefficients)
