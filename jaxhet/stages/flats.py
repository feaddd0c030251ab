"""Stretches of assets over which savings stand still inside the grid: at a borrowing limit, and at zero.

Each leaves an atom in the distribution and a corner in the policy, across which no polynomial may reach.
"""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.numerics.corners import interpolate_between
from jaxhet.numerics.interpolation import Interpolation, interpolate, pad_ends

Column = Float[Array, "states 1"]
Grid = Float[Array, " nodes"]
Knots = Float[Array, "states nodes"]
Tree = TypeVar("Tree")


class Flats(eqx.Module):
    """Where a policy is flat, beyond what its endogenous assets say."""

    limit: Column | None = None
    """The borrowing limit, if that is apart from the grid."""
    zero_from: Column | None = None
    """Under a kinked rate, the least assets from which zero is chosen. The endogenous assets hold the most."""

    def corners(self, grid: Float[Array, "*dates nodes"]) -> Bool[Array, "*dates nodes"]:
        """The nodes that may hold an atom.

        Earlier limits are not known here, so under a limit those are all the nodes up to the first that reaches it.
        """
        found = jnp.zeros(grid.shape, bool) if self.zero_from is None else grid == 0
        if self.limit is None:
            return found
        passed = jnp.max(self.limit, axis=-2) - grid[..., :-1] > 1e-6 * jnp.diff(grid)
        return found | pad_ends(passed, 1, 0)


def savings_at(
    assets: Float[Array, "*states m"],
    knots: Knots,
    flats: Flats | None,
    grid: Grid,
    kind: Interpolation,
    cell: Int[Array, "states m"] | None = None,
) -> Float[Array, "states m"]:
    """The policy at `assets`, from the `knots` at which each node of the grid is saved. `cell` may place them."""
    if flats is None:
        return jnp.where(assets < knots[:, :1], grid[0], interpolate(knots, grid, assets, kind, index=cell))
    if (start := flats.zero_from) is not None:
        end = at_zero(knots, grid)

        def closed_up(x: Array) -> Array:
            return jnp.where(x > end, start + (x - end), jnp.where(x >= start, start, x))

        knots = closed_up(knots)
        assets = closed_up(assets)
    free = interpolate_between(knots, grid, assets, kind, flats.corners(grid), cell)
    savings = jnp.where(assets < knots[:, :1], grid[0], free)
    return savings if flats.limit is None else jnp.where(savings <= flats.limit, flats.limit, savings)


def at_zero(values: Knots, grid: Grid) -> Column:
    """The column of the node at zero."""
    return jnp.take(values, jnp.sum(grid < 0, keepdims=True), axis=1, mode="clip")


def distinct(knots: Knots, grid: Grid) -> Knots:
    """Knots that rise even where a vast marginal value has sent them so low that rounding joins them."""
    depth = jax.lax.stop_gradient(grid[-1] - grid[0]) / jnp.finfo(grid.dtype).eps ** 0.75
    lowest = -depth * jnp.linspace(2, 1, knots.shape[-1], dtype=grid.dtype)
    return jnp.where(knots < lowest, lowest, knots)


def vast(like: Array) -> float:
    """The marginal value that stands for infinity, where a borrowing limit cannot be met."""
    return float(jnp.finfo(like.dtype).max) ** 0.2


def _just_below_zero(like: Array) -> float:
    return -(float(jnp.finfo(like.dtype).tiny) ** 0.25)


def zero_if_beside(savings: Array) -> Array:
    """Savings between the two nodes that `with_zero_twice` has at zero are zero."""
    return jnp.where((savings < 0) & (savings >= 2 * _just_below_zero(savings)), 0, savings)


def with_zero_twice(grid: Grid) -> Grid:
    """The grid with one more node, just below zero, where the marginal value is that of a borrower."""
    below = jnp.sum(grid < 0)
    place = jnp.arange(grid.size + 1)
    return jnp.where(place == below, _just_below_zero(grid), grid[jnp.where(place > below, place - 1, place)])


def with_zero_once(tree: Tree, grid: Grid) -> Tree:
    """Arrays over the nodes of `with_zero_twice(grid)`, on those of `grid`."""
    return jax.tree.map(lambda x: jnp.where(grid < 0, x[..., :-1], x[..., 1:]), tree)
