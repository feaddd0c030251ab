"""The law of motion of a household whose period has several stages: lotteries, composed with its other moves."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhet.chains import Chain
from jaxhet.distributions.methods.base import Motion
from jaxhet.households.base import Household
from jaxhet.households.crossing import Cross
from jaxhet.households.moves import Choose, Draw, Masses, Move, pushed
from jaxhet.numerics.fixed_point import FixedPoint, solve_fixed_point
from jaxhet.numerics.linear.krylov import Operator, PlainSteps

_PLAIN_STEPS = 15


class StagedMotion(Motion):
    """Households split by `branching`, take the `moves`, and then draw their next exogenous state, on `axis`."""

    branching: Choose | None
    moves: tuple[Move, ...]
    chain: Chain
    row_mass: Float[Array, " states"]
    axis: int = eqx.field(static=True)
    tolerance: ClassVar[float] = 1e-15
    linear: ClassVar[bool] = True
    two_grid: ClassVar[bool] = False

    @property
    def after_branching(self) -> tuple[Move, ...]:
        return (*self.moves, Draw(self.chain, self.axis))

    def push(self, distribution: Masses) -> Masses:
        moved = pushed(
            self.after_branching, distribution if self.branching is None else self.branching.push(distribution)
        )
        return moved if self.births is None else moved + self.births

    def pull(self, values: Masses, distribution: Masses | None = None) -> Masses:
        return jax.linear_transpose(dataclasses.replace(self, births=None).push, values)(values)[0]

    def solve(self, start: Masses, warm: Bool[Array, ""] | bool) -> FixedPoint:
        """Flows across jumps are zero, and matter only to derivatives."""
        moves = tuple(move for move in self.moves if not isinstance(move, Cross))
        return solve_fixed_point(dataclasses.replace(self, moves=moves), start, warm)

    def spread(self, shape: tuple[int, ...]) -> Masses:
        rows = jnp.expand_dims(self.row_mass, _others(shape, self.axis))
        return jnp.broadcast_to(rows * (self.row_mass.size / np.prod(shape).item()), shape)

    def step(self, x: Masses) -> tuple[Masses, None]:
        moved, others = self.push(x), _others(x.shape, self.axis)
        missing = jnp.expand_dims(self.row_mass - by_state(moved, self.axis), others)
        return moved + jnp.pad(missing, [(0, x.shape[k] - 1 if k in others else 0) for k in range(x.ndim)]), None

    def stencil(self, reused: None, jacobian: Operator) -> PlainSteps:  # pyright: ignore[reportIncompatibleMethodOverride]
        return PlainSteps(_PLAIN_STEPS)

    def clean(self, x: Masses) -> Masses:
        return jnp.maximum(x, 0)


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
