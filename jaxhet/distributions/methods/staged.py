"""The law of motion of a household whose period has several stages: lotteries, composed with its other moves."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxhet.chains import Chain
from jaxhet.core.parameters import member, without_gradient
from jaxhet.core.status import SolveError
from jaxhet.distributions.methods.aggregation import Aggregation
from jaxhet.distributions.methods.base import Motion
from jaxhet.distributions.methods.pareto import theory_of, top_row_with_returns
from jaxhet.households.base import Decision, Household, Inputs
from jaxhet.households.crossing import Cross
from jaxhet.households.moves import Choose, Draw, Masses, Move, Place, Save, draw_column, drawn, pushed
from jaxhet.numerics.fixed_point import Effort, FixedPoint, solve_fixed_point
from jaxhet.numerics.linear.krylov import Operator, PlainSteps

_PLAIN_STEPS = 15
_SETTLING = 30


class StagedMotion(Motion):
    """Households split by `branching`, take the `moves`, and then draw their next exogenous state, on `axis`."""

    branching: Choose | None
    moves: tuple[Move, ...]
    chain: Chain
    row_mass: Float[Array, " states"]
    axis: int = eqx.field(static=True)
    following: tuple[Move, ...] = ()
    """In `between_choices`, the next period's branching."""
    shape: tuple[int, ...] = eqx.field(static=True, default=())
    """In `between_choices`, that of the masses."""
    keeps_states: Bool[Array, ""] | None = None
    """Whether the moves leave each household in its exogenous state. None if they do by construction."""
    tolerance: ClassVar[float] = 1e-15
    linear: ClassVar[bool] = True

    @property
    def after_branching(self) -> tuple[Move, ...]:
        return (*self.moves, Draw(self.chain, self.axis))

    def push(self, distribution: Masses) -> Masses:
        moved = pushed(
            self.after_branching, distribution if self.branching is None else self.branching.push(distribution)
        )
        return pushed(self.following, moved if self.births is None else moved + self.births)

    def watching_states(self, shape: tuple[int, ...]) -> Self:
        """For a user's moves, which may change the exogenous state too, as when a firm exits and another enters."""
        motion = without_gradient(self)
        mass = 1 + jnp.sin(jnp.arange(math.prod(shape), dtype=self.row_mass.dtype).reshape(shape) ** 2)
        moved = pushed(motion.moves, mass if motion.branching is None else motion.branching.push(mass))
        kept = jnp.allclose(
            by_state(moved, self.axis), by_state(mass, self.axis), rtol=1e3 * jnp.finfo(mass.dtype).eps, atol=0
        )
        return dataclasses.replace(self, keeps_states=kept)

    def between_choices(self, branching: Choose | None, shape: tuple[int, ...]) -> Self:
        return dataclasses.replace(
            self, branching=None, following=() if branching is None else (branching,), shape=shape
        )

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        if self.row_mass.ndim == 1:
            like: Any = jax.ShapeDtypeStruct(self.shape, self.row_mass.dtype)
            return drawn((*self.after_branching, *self.following), key, place, like)
        which, own = jnp.divmod(place, math.prod(self.shape))
        return jax.lax.fori_loop(
            0, len(self.row_mass), lambda k, moved: jnp.where(which == k, member(self, k).draw(key, own), moved), own
        )

    def pull(self, values: Masses, distribution: Masses | None = None) -> Masses:
        return jax.linear_transpose(dataclasses.replace(self, births=None).push, values)(values)[0]

    def solve(self, start: Masses, effort: Effort) -> FixedPoint:
        """Flows across jumps are zero, and matter only to derivatives."""
        moves = tuple(move for move in self.moves if not isinstance(move, Cross))
        return solve_fixed_point(dataclasses.replace(self, moves=moves), start, effort)

    def spread(self, shape: tuple[int, ...]) -> Masses:
        rows = jnp.expand_dims(self.row_mass, _others(shape, self.axis))
        return jnp.broadcast_to(rows * (self.row_mass.size / np.prod(shape).item()), shape)

    def step(self, x: Masses) -> tuple[Masses, Masses]:
        moved = self.push(x)
        others = _others(x.shape, self.axis)
        missing = self.row_mass - by_state(moved, self.axis)
        if self.keeps_states is not None:  # otherwise only the total mass is known beforehand
            missing = jnp.where(self.keeps_states, missing, jnp.sum(missing) * self.row_mass / jnp.sum(self.row_mass))
        missing = jnp.expand_dims(missing, others)
        return moved + jnp.pad(missing, [(0, x.shape[k] - 1 if k in others else 0) for k in range(x.ndim)]), x

    def stencil(self, reused: Masses, jacobian: Operator) -> PlainSteps | Aggregation:  # pyright: ignore[reportIncompatibleMethodOverride]
        saving = self.moves[0]
        if not (isinstance(saving, Save) and len(saving.shares) == 2 and reused.ndim == 3):
            return PlainSteps(_PLAIN_STEPS)
        # Where there is next to no mass, a few periods show how liquid wealth would be spread.
        motion, mass = without_gradient((self, jnp.abs(reused) + 1e-4 / reused.size))
        mass = jax.lax.fori_loop(0, _SETTLING, lambda _, x: motion.push(x), mass) + 1e-8 / mass.size
        saving = without_gradient(saving)
        return Aggregation.of(mass, motion.branching, saving, motion.chain.transition)

    def clean(self, x: Masses) -> Masses:
        """A tail too small to resolve stays inhabited, so that a moment which it makes infinite is still refused."""
        return jnp.maximum(x, 0 if self.tail is None else jnp.finfo(x.dtype).tiny ** 0.5 * (self.row_mass[:, None] > 0))


class _FromTail(Move):
    """The `moves`, but for the top node, which stands for a Pareto tail and whose mass goes to its row of `rows`."""

    moves: tuple[Move, ...]
    rows: Float[Array, "states nodes"]

    def push(self, mass: Masses) -> Masses:
        nodes = mass.shape[1]
        return pushed(self.moves, mass * (np.arange(nodes) < nodes - 1)) + mass[:, -1:] * self.rows

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        (state, node), (key, other) = jnp.divmod(place, shape[1]), jax.random.split(key)
        landed = draw_column(self.rows, state, jax.random.uniform(other, place.shape, self.rows.dtype))
        return jnp.where(node == shape[1] - 1, state * shape[1] + landed, drawn(self.moves, key, place, self.rows))


def with_pareto_tail(motion: StagedMotion, household: Household, decision: Decision, inputs: Inputs) -> StagedMotion:
    """`motion`, with its top node standing for the tail that theory gives."""
    if (portfolio := household.limiting_portfolio()) is None or motion.flows is None:
        raise SolveError(f"{type(household).__name__} has no Pareto tail. Use Lottery(), on a long enough grid.")
    tail, assets = theory_of(household, inputs, motion.flows), household.savings_after_returns(decision)[..., -1]
    rows = top_row_with_returns(tail, household.grid, *portfolio, assets)
    return dataclasses.replace(motion, moves=(_FromTail(motion.moves, rows),), tail=tail)


def _others(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(k for k in range(len(shape)) if k != axis)


def by_state(values: Masses, axis: int) -> Float[Array, " states"]:
    """The sum over every axis but that of the exogenous states."""
    return jnp.sum(values, axis=_others(values.shape, axis))


def as_newborns(mass: Float[Array, "states nodes"], household: Household) -> Masses:
    """Masses over all the household's axes. Newborns have the first status, and the least of any further asset."""
    own, shape = (household.state_axis, household.state_axis + 1), household.shape
    others = tuple(k for k in range(len(shape)) if k not in own)
    return jnp.pad(jnp.expand_dims(mass, others), [(0, 0 if k in own else n - 1) for k, n in enumerate(shape)])
