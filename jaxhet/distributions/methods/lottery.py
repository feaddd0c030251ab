"""The histogram method of Young (2010), composed with whatever other moves a period has."""

import dataclasses
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxhet.core.parameters import member, without_gradient
from jaxhet.core.status import Check, SolveError
from jaxhet.distributions.methods.aggregation import Aggregation
from jaxhet.distributions.methods.base import Cells, Grid, Method, Motion
from jaxhet.distributions.methods.pareto import diagonal_scaling, theory_of, top_row
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.numerics.corners import Corners
from jaxhet.numerics.fixed_point import Effort, FixedPoint, solve_fixed_point
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.numerics.linear.dense import row_sums
from jaxhet.numerics.linear.krylov import Operator, PlainSteps
from jaxhet.numerics.linear.stencil import Stencil
from jaxhet.numerics.linear.woodbury import lumped
from jaxhet.stages.crossing import Cross
from jaxhet.stages.moves import Choose, Draw, InTurn, Masses, Move, Place, Save, draw_column, drawn, listed, pushed
from jaxhet.stages.space import STATE

# The banded solver, which magnified masses need, is slow for more persistent states than this.
_BANDED_STATES = 11
_PLAIN_STEPS = 15
_SETTLING = 30


class LotteryMotion(Motion):
    """Households take the `opening` moves and the other `moves`, and then draw their next exogenous state, on `axis`.

    Mass is conserved and never negative. Savings above the grid go to its top node, unless there is a Pareto `tail`.
    """

    opening: tuple[Move, ...]
    moves: tuple[Move, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    """The shape of the masses that it moves."""
    axis: int = eqx.field(static=True)
    saves_only: bool = eqx.field(static=True)
    """Whether a lottery over one asset is all that the period has. Solvers and draws are then faster."""
    following: tuple[Move, ...] = ()
    """In `between_choices`, the next period's opening."""
    keeps_states: Bool[Array, ""] | None = None
    """Whether the moves leave each household in its exogenous state. None if they do by construction."""

    tolerance: ClassVar[float] = 1e-15
    linear: ClassVar[bool] = True

    @property
    def saving(self) -> Save | None:
        """That lottery."""
        first = self.moves[0].moves[0] if isinstance(self.moves[0], _FromTail) else self.moves[0]
        return first if self.saves_only and isinstance(first, Save) else None

    def push(self, distribution: Masses) -> Masses:
        moved = pushed((*self.opening, *self.moves, Draw(self.chain, self.axis)), distribution)
        return pushed(self.following, moved if self.births is None else moved + self.births)

    def pull(self, values: Masses, distribution: Masses | None = None) -> Masses:
        if self.saving is not None and self.tail is None:
            return self.saving.pull(self.chain.expect(values))
        return jax.linear_transpose(dataclasses.replace(self, births=None).push, values)(values)[0]

    def checks(self, distribution: Masses) -> tuple[Check, ...]:
        return InTurn((*self.opening, *self.moves)).checks(distribution)

    def between_choices(self, branching: Move | None, shape: tuple[int, ...]) -> Self:
        return dataclasses.replace(self, opening=(), following=listed(branching), shape=shape)

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        if self.row_mass.ndim == 1:
            moves = (*self.moves, Draw(self.chain, self.axis), *self.following)
            return drawn(moves, key, place, jnp.zeros(self.shape, self.row_mass.dtype))
        which, own = jnp.divmod(place, math.prod(self.shape))
        if self.saving is None:

            def drawn_by(k: Array, moved: Place) -> Place:
                return jnp.where(which == k, member(self, k).draw(key, own), moved)

            return jax.lax.fori_loop(0, len(self.row_mass), drawn_by, own)
        states, nodes = self.shape
        key, other = jax.random.split(key)
        transitions = eqx.filter_vmap(lambda chain: chain.transition)(self.chain).reshape(-1, states)
        state = draw_column(transitions, place // nodes, jax.random.uniform(other, place.shape, transitions.dtype))
        return state * nodes + self.saving.draw(key, place, self.shape) % nodes

    # As a fixed point.

    def _others(self, ndim: int) -> list[int]:
        return [axis for axis in range(ndim) if axis != self.axis]

    def _by_state(self, mass: Masses) -> Float[Array, " states"]:
        return row_sums(mass) if mass.ndim == 2 else jnp.sum(mass, axis=self._others(mass.ndim))

    def watching_states(self) -> Self:
        """For moves that may change the exogenous state too."""
        mass = 1 + jnp.sin(jnp.arange(math.prod(self.shape), dtype=self.row_mass.dtype).reshape(self.shape) ** 2)
        moved = pushed(without_gradient((*self.opening, *self.moves)), mass)
        kept = jnp.allclose(self._by_state(moved), self._by_state(mass), rtol=1e3 * jnp.finfo(mass.dtype).eps, atol=0)
        return dataclasses.replace(self, keeps_states=kept)

    def solve(self, start: Masses, effort: Effort) -> FixedPoint:
        """Flows across jumps are zero, and matter only to derivatives."""
        moves = tuple(move for move in self.moves if not isinstance(move, Cross))
        return solve_fixed_point(dataclasses.replace(self, moves=moves), start, effort)

    def step(self, x: Masses) -> tuple[Masses, Masses]:
        moved = self.push(x)
        missing = self.row_mass - self._by_state(moved)
        if self.keeps_states is not None:  # then only the total mass may be known beforehand
            missing = jnp.where(self.keeps_states, missing, jnp.sum(missing) * self.row_mass / jnp.sum(self.row_mass))
        others = self._others(x.ndim)
        first_node = np.all(np.indices([n if axis in others else 1 for axis, n in enumerate(x.shape)]) == 0, axis=0)
        return moved + jnp.expand_dims(missing, others) * first_node, x

    def stencil(self, reused: Masses, jacobian: Operator) -> Stencil | PlainSteps | Aggregation:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The preconditioner that suits the moves."""
        if self.saving is not None:
            (share,) = self.saving.shares
            cell = self.saving.cell - share.shape[1] * np.arange(len(share), dtype=np.int32)[:, None]
            stencil = Stencil(cell, share, jnp.ones_like(share), self.chain.transition, anchored=True, transposed=True)
            return lumped(stencil, self.flows.iid_states)
        match without_gradient((self.opening, self.moves[0])), reused.ndim:
            case (() | (Choose(),) as opening, Save(shares=(_, _)) as saving), 3:
                # Where there is next to no mass, a few periods show how liquid wealth would be spread.
                motion, mass = without_gradient((self, jnp.abs(reused) + 1e-4 / reused.size))
                mass = jax.lax.fori_loop(0, _SETTLING, lambda _, x: motion.push(x), mass) + 1e-8 / mass.size
                return Aggregation.of(mass, pushed(opening, jnp.ones_like(mass)), saving, motion.chain.transition)
        return PlainSteps(_PLAIN_STEPS)

    def clean(self, x: Masses) -> Masses:
        """A tail too small to resolve stays inhabited, so that a moment which it makes infinite is still refused."""
        least = 0 if self.tail is None else jnp.finfo(x.dtype).tiny ** 0.5 * (self.row_mass[:, None] > 0)
        return jnp.maximum(x, least)


class _FromTail(Move):
    """The `moves`, but for the top node, which stands for a Pareto tail and whose mass goes to its row of `rows`."""

    moves: tuple[Move, ...]
    rows: OverStates

    def push(self, mass: Masses) -> Masses:
        nodes = mass.shape[1]
        return pushed(self.moves, mass * (np.arange(nodes) < nodes - 1)) + mass[:, -1:] * self.rows

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        state, node = jnp.divmod(place, shape[1])
        key, other = jax.random.split(key)
        landed = draw_column(self.rows, state, jax.random.uniform(other, place.shape, self.rows.dtype))
        return jnp.where(node == shape[1] - 1, state * shape[1] + landed, drawn(self.moves, key, place, self.rows))


def _with_pareto_tail(motion: LotteryMotion, household: Household, decision: Decision, inputs: Inputs) -> LotteryMotion:
    """`motion`, with its top node standing for the tail that theory gives."""
    flows = motion.flows
    grid = household.grid
    portfolio = household.limiting_portfolio()
    if decision.savings.ndim > 2 or (motion.saving is None and portfolio is None):
        raise SolveError(f"{type(household).__name__} has no Pareto tail. Use Lottery(), on a long enough grid.")
    tail = theory_of(household, inputs, flows)
    at_top = household.asset_choices(decision)["grid"].chosen[..., -1]
    if portfolio is None:
        rows = top_row(tail, grid, at_top)
    else:
        chances, returns = portfolio
        by_return = jax.vmap(lambda x, assets: top_row(dataclasses.replace(tail, growth=x * tail.growth), grid, assets))
        rows = jnp.tensordot(chances, by_return(returns, at_top), 1)
    is_banded = motion.saving is not None and household.chain.size <= _BANDED_STATES * household.iid_states
    scaling = diagonal_scaling(tail, flows, grid, decision.savings) if is_banded else None
    return dataclasses.replace(motion, moves=(_FromTail(motion.moves, rows),), tail=tail, scaling=scaling)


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
    ) -> LotteryMotion:
        opening = listed(household.branching(decision))
        moves = household.period_moves(decision, inputs)
        motion = LotteryMotion(
            **self.demography(household, inputs, power),
            opening=opening,
            moves=moves,
            shape=household.shape,
            axis=len(household.shape) + household.axis_of(STATE),
            saves_only=not opening and len(moves) == 1 and len(household.shape) == 2,
        )
        motion = motion.watching_states() if household.may_change_states else motion
        return _with_pareto_tail(motion, household, decision, inputs) if self.top.extrapolates else motion

    def cells(self, coefficients: OverStates, grid: Grid, values: OverStates, corners: Corners | None = None) -> Cells:
        return Cells(values, values, coefficients)
