"""Derivatives where a policy jumps: the mass that crosses a jump as it moves.

On a grid a jump passes one node at a time, so the exact derivative of the discretised model misses that flow, however
fine the grid. The value has no jumps, and its derivative is known from the envelope theorem. Across a cell,

    d v(right) - d v(left) = integral of (d v_a at fixed savings + v_as d savings),

which gives the cell's mean change in savings, jumps included, even those too small for the grid to show. That change
is carried out by households who take up the plan of the neighbouring node, as those at a jump do. All of this has a
value of zero, and changes derivatives only.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxhet.numerics.interpolation import pad_ends
from jaxhet.stages.moves import Masses, Move, Place

Crossing = Float[Array, "2 *states"]
"""The chance of taking the plan of the next node, and of the node before."""


class Cross(Move):
    """Households take the plans of neighbouring nodes on the last axis."""

    crossing: Crossing

    def push(self, mass: Masses) -> Masses:
        up, down = (chance * mass for chance in self.crossing)
        return mass - up - down + pad_ends(up[..., :-1], 1, 0) + pad_ends(down[..., 1:], 0, 1)

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        return place


class AtFixedSavings(NamedTuple):
    """A policy's outcomes, with the derivatives that they have if savings do not move."""

    value: Masses
    marginal_value: Masses
    by_savings: Masses
    """The slope of the marginal value in savings."""


def crossing_of(
    grid: Float[Array, " nodes"], savings: Masses, fixed: AtFixedSavings, jumps: Bool[Array, ""]
) -> Crossing:
    """The flows between plans, if the policy `jumps` anywhere. The first node holds an atom, and has none."""
    width, rise, slope = jax.lax.stop_gradient((jnp.diff(grid), jnp.diff(savings), _between(fixed.by_savings)))
    level = jax.lax.stop_gradient(fixed.marginal_value)
    smooth = (level[..., :-1] < 1e3 * level[..., 1:]) & (level[..., 1:] < 1e3 * level[..., :-1])
    moves = jumps & smooth & (rise > 1e-6 * width) & (slope > 0)
    gap = jnp.diff(fixed.value) - jnp.diff(grid) * _between(fixed.marginal_value)
    shifted = change_in(jnp.where(moves, gap, 0) / jnp.where(moves, slope * rise, 1), jumps)
    stands_for = pad_ends(width, 1, 0) + pad_ends(width, 0, 1)
    return jnp.stack([pad_ends(shifted[..., 1:], 1, 1), -pad_ends(shifted, 1, 0)]) / stands_for


def saved_by_crossing(savings: Masses, crossing: Crossing) -> Masses:
    """The part of each node's mean savings that comes from taking other plans."""
    rise = jax.lax.stop_gradient(jnp.diff(savings))
    return crossing[0] * pad_ends(rise, 0, 1) - crossing[1] * pad_ends(rise, 1, 0)


def _between(x: Array) -> Array:
    return (x[..., 1:] + x[..., :-1]) / 2


def _constant(value: float, like: Array, flag: Bool[Array, ""]) -> Array:
    """Under `vmap`, a function and its derivative rule must be batched alike, so this reads both arguments."""
    return jnp.where(flag | ~flag, value, jax.lax.stop_gradient(like))


@jax.custom_jvp
def change_in(x: Array, first_order: Bool[Array, ""]) -> Array:
    """Zero, with the derivative of `x`. Where it is right to `first_order` only, higher derivatives are NaN."""
    return _constant(0, x, first_order)


@change_in.defjvp
def _change_in_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return change_in(*primals), tangents[0] * _one_without_derivative(*primals)


@jax.custom_jvp
def _one_without_derivative(x: Array, lacking: Bool[Array, ""]) -> Array:
    return _constant(1, x, lacking)


@_one_without_derivative.defjvp
def _one_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _constant(1, *primals), tangents[0] * jnp.where(primals[1], jnp.nan, 0).astype(primals[0].dtype)
