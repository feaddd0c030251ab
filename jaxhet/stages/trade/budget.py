"""The inner household's budget and Euler equation, read at each level of illiquid wealth.

Arrays here run over illiquid nodes, exogenous states and liquid nodes, in that order.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.core.status import Check, Status
from jaxhet.numerics.interpolation import clamp, locate
from jaxhet.numerics.pointwise import pick_along, read_at
from jaxhet.stages.flats import zero_if_beside
from jaxhet.stages.saver import Rows, Saver

Cube = Float[Array, "illiquid states nodes"]
Nodes = Float[Array, " nodes"]
Curve = Float[Array, "1 states points"]
"""What depends on total resources alone, as the choices of those who trade freely do."""
Result = TypeVar("Result")


class Budget(eqx.Module):
    """A `saver`, to whose input `"transfer"` any array may be added."""

    saver: Saver
    illiquid: Nodes
    gross_return: Float[Array, ""]
    """That of the illiquid asset."""
    unit: Rows
    """The cash that a unit of the liquid asset brings."""
    shift: Float[Array, "states 1"] | None
    """How far a borrowing limit lies above the grid. Liquid savings are counted net of it."""

    @property
    def grid(self) -> Nodes:
        return self.saver.grid

    @property
    def shape(self) -> tuple[int, int, int]:
        return (self.illiquid.size, *self.saver.shape)

    @property
    def least(self) -> Cube:
        """Savings at the liquid limit."""
        return jnp.broadcast_to(self.within_limit(self.grid[0]), self.shape)

    @property
    def brought(self) -> Float[Array, "illiquid 1 1"]:
        return self.illiquid[:, None, None]

    @property
    def held(self) -> Float[Array, "illiquid 1 1"]:
        """Illiquid wealth with this period's return."""
        return self.gross_return * self.brought

    @property
    def resources(self) -> Curve:
        """What both assets together add to the budget, at every pair of nodes."""
        return jnp.moveaxis(self.cash(self.grid) + self.held, 0, 1).reshape(1, self.shape[1], -1)

    def as_cube(self, at_resources: Curve) -> Cube:
        return jnp.moveaxis(at_resources.reshape(self.shape[1], self.shape[0], -1), 1, 0)

    def within_limit(self, savings: Array) -> Array:
        """Savings of at least `grid[0]`. Between the two nodes that a kinked rate has at zero, they are zero."""
        return zero_if_beside(jnp.where(savings < self.grid[0], self.grid[0], savings))

    def cash(self, liquid: Array) -> Array:
        """What liquid wealth adds to the budget, at the borrower's return or the saver's."""
        return liquid * jnp.where(liquid < 0, self.unit[:, :1], self.unit[:, -1:])

    def each(
        self, function: Callable[..., Result], transfer: Array, *arrays: Array, nodes: Nodes | None = None
    ) -> Result:
        """`function(saver, *rows)` with `transfer` added; on other liquid `nodes`, if given."""
        saver = self.saver if nodes is None else self.saver.on(nodes)
        transfer = transfer if self.shift is None else transfer - self.shift
        shape = jnp.broadcast_shapes(saver.shape, transfer.shape, *map(jnp.shape, arrays))
        copies = saver.with_transfers(jnp.broadcast_to(transfer, shape).reshape(-1, *saver.shape))
        found = function(copies, *(jnp.broadcast_to(x, shape).reshape(copies.shape) for x in arrays))
        return jax.tree.map(lambda x: x.reshape(shape), found)

    def knots(self, expected: Cube, transfer: Array, nodes: Nodes | None = None) -> Cube:
        """The liquid wealth from which each node is saved, given the `expected` marginal value of doing so."""
        return self.each(Saver.knots, transfer, expected, nodes=nodes)

    def choose(self, savings: Array, transfer: Array) -> tuple[Cube, dict[str, Cube]]:
        """The marginal value of liquid wealth, and the other outcomes."""
        return self.each(Saver.affordable_outcomes, transfer, savings)

    def consumption(self, savings: Array, transfer: Array, nodes: Nodes | None = None) -> Cube:
        return self.each(Saver.affordable_outcomes, transfer, savings, nodes=nodes)[1]["consumption"]

    def value(self, savings: Cube, continuation: Cube, transfer: Array, nodes: Nodes | None = None) -> Cube:
        """The value of a plan. A finite one stands in where a borrowing limit cannot be met."""
        savings = savings if self.shift is None else self.each(Saver.affordable, transfer, savings, nodes=nodes)
        return self.each(Saver.value, transfer, savings, continuation, nodes=nodes)

    def discounts(self, levels: tuple[float, ...]) -> Float[Array, "levels states nodes"]:
        """Marginal utility over expected marginal value, where the Euler equation holds: the discount factor.

        It is read at these multiples of the marginal value of a household that consumes all it has.
        """
        spending = self.saver.affordable_outcomes(jnp.broadcast_to(self.grid[0], self.saver.shape))[0]
        expected = jnp.array(levels, spending.dtype)[:, None, None] * spending
        transfer = self.cash(self.knots(expected, jnp.zeros_like(expected))) - self.cash(self.grid)
        return self.choose(self.grid, transfer)[0] / self.unit / expected

    def locked_value(self, liquid: Cube, illiquid: Cube, cell: Array, share: Cube) -> Cube:
        """The discounted marginal value of a keeper's illiquid wealth, at savings `share` of the way through `cell`.

        Above the liquid top it is extended as a reciprocal, which stays positive.
        """
        fall = jnp.maximum(liquid[..., -2:-1] / liquid[..., -1:] - 1, 0) * jnp.where(share > 1, share - 1, 0)
        kept = read_at(illiquid, cell, clamp(share, 0.0, 1.0), -1)
        return self.discounts((1.0,))[..., -1:] * kept / (1 + fall)

    def keeper_check(self) -> Check:
        """A negative return is paid out of liquid wealth, so a keeper who has none must be able to afford it."""
        lowest = jnp.min(self.consumption(self.grid[0], jnp.min(self.held - self.brought)))
        message = (
            "A household that keeps its illiquid wealth pays a negative return out of its income, and at the top of "
            "the illiquid grid it would consume {lowest:g}. Raise r_illiquid, lower that top, or use a ConvexCost."
        )
        return Check(lowest >= 0, Status.INVALID_INPUT, message, lowest=lowest)

    def checks(self) -> tuple[Check, ...]:
        """What every step assumes of the household."""
        name = type(self.saver.household).__name__
        noise = jnp.finfo(self.grid.dtype).eps ** 0.4

        def differs(first: Array, second: Array) -> Array:
            return jnp.any(jnp.abs(first - second) > noise * (jnp.abs(first) + jnp.abs(second)))

        unpaid = (
            f'{name} must add the input "transfer" to its cash, unit for unit with savings, since that is how it '
            'receives withdrawals. Add inputs.get("transfer", 0.0) to the budget in both its methods.'
        )
        curved = (
            f"TwoAsset needs a return on liquid wealth that does not vary with its amount, but that of {name} does. "
            "Make the budget linear in assets; for dearer debt use ConsumptionSaving(borrowing_spread=...)."
        )
        other = (
            f"In {name}, marginal utility at the endogenous assets is not proportional to the expected marginal value, "
            'as the choice between two assets needs. Check that both methods hold the same budget, "transfer" '
            "included, and take any utility of wealth or warm glow out of them."
        )
        discounts = self.discounts((0.5, 2.0))[..., self.grid.size // 2 :]
        kinked = (self.grid >= 0) & self.saver.kinked
        straight = jnp.where(kinked, self.unit[:, -1:], self.unit[:, :1])
        lowest = jnp.min(self.saver.outcomes(jnp.broadcast_to(self.grid[0], self.saver.shape))[1]["consumption"])
        usual, saving_a_gift = (self.consumption(self.grid[0] + x, x) for x in jnp.arange(2, dtype=self.grid.dtype))
        poor = (
            "With two assets, everyone must be able to afford every option; at grid[0] some would consume {lowest:g}. "
            "Raise their income, or start the grid higher."
        )
        return (
            Check((lowest >= 0) | (self.shift is not None), Status.INVALID_INPUT, poor, lowest=lowest),
            Check(~differs(1 + usual, 1 + saving_a_gift), Status.INVALID_INPUT, unpaid),
            Check(~differs(self.unit, straight), Status.INVALID_INPUT, curved),
            Check(~differs(discounts, discounts[:1, :, -1:]), Status.INVALID_INPUT, other),
        )


def place_among(knots: Cube, queries: Array) -> tuple[Int[Array, "illiquid states queries"], Array]:
    """The segment of `knots` that holds each query, and how far along it lies. Knots may repeat."""
    queries = jnp.broadcast_to(queries, (*knots.shape[:-1], queries.shape[-1]))
    cell = locate(*(x.reshape(-1, x.shape[-1]) for x in (knots, queries))).reshape(queries.shape)
    low = pick_along(knots, cell, -1)
    width = pick_along(knots, cell + 1, -1) - low
    return cell, (queries - low) * jnp.where(width > 0, 1 / jnp.where(width > 0, width, 1), 0)
