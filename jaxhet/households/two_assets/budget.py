"""The inner household's budget and Euler equation, read at each level of illiquid wealth.

Arrays here run over illiquid nodes, exogenous states and liquid nodes, in that order.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import Inputs, OverStates
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.regrid import on_grid
from jaxhet.households.types import Types
from jaxhet.households.wrapper import Adjusted
from jaxhet.numerics.interpolation import locate
from jaxhet.numerics.pointwise import pick_along

Cube = Float[Array, "illiquid states nodes"]
Nodes = Float[Array, " nodes"]


class Budget:
    """`household` at `inputs`, to whose `"transfer"` any array may be added.

    `gross_return` is that of the illiquid asset, and `unit` the cash that a unit of the liquid one brings.
    """

    def __init__(self, household: OneAssetHousehold, inputs: Inputs, illiquid: Nodes, gross_return: Array) -> None:
        self.household, self.inputs, self.illiquid, self.gross_return = household, inputs, illiquid, gross_return
        self.grid, self.shape = household.grid, (illiquid.size, *household.shape)
        self.least = jnp.broadcast_to(self.grid[0], household.shape)
        if "consumption" not in household.outcomes_at(self.least, inputs)[1]:
            raise SolveError(f'TwoAsset needs "consumption" among the outcomes of {type(household).__name__}.')
        self.unit = household.budget_slopes(self.least, inputs)[0]

    def without_gradient(self) -> "Budget":
        return Budget(*without_gradient((self.household, self.inputs, self.illiquid, self.gross_return)))

    @property
    def brought(self) -> Float[Array, "illiquid 1 1"]:
        return self.illiquid[:, None, None]

    @property
    def held(self) -> Float[Array, "illiquid 1 1"]:
        """Illiquid wealth with this period's return."""
        return self.gross_return * self.brought

    def cash(self, liquid: Array) -> Array:
        """What liquid wealth adds to the budget, at the borrower's return or the saver's."""
        return liquid * jnp.where(liquid < 0, self.unit[:, :1], self.unit[:, -1:])

    def each(self, function: Callable[..., Any], transfer: Array, *arrays: Array, nodes: Nodes | None = None) -> Any:
        """`function(household, *arrays, inputs)` along the first axis; on other liquid `nodes`, if given."""
        household = self.household if nodes is None else on_grid(self.household, nodes)
        return with_transfers(household, function, self.inputs, transfer, *arrays)

    def knots(self, expected: Cube, transfer: Array, nodes: Nodes | None = None) -> Cube:
        """The liquid wealth from which each node is saved, given the `expected` marginal value of doing so."""
        return self.each(lambda household, *x: household.endogenous_knots(*x), transfer, expected, nodes=nodes)

    def choose(self, savings: Array, transfer: Array, nodes: Nodes | None = None) -> tuple[Cube, dict[str, Cube]]:
        """The marginal value of liquid wealth, and the other outcomes."""
        return self.each(lambda household, *x: household.outcomes_at(*x), transfer, savings, nodes=nodes)

    def worth(self, savings: Cube, continuation: Cube, transfer: Array, nodes: Nodes | None = None) -> Cube:
        return self.each(
            lambda household, *x: household.value_of_saving(*x), transfer, savings, continuation, nodes=nodes
        )

    def discounts(self, levels: tuple[float, ...]) -> Float[Array, "levels states nodes"]:
        """Marginal utility over expected marginal value, where the Euler equation holds: the discount factor.

        It is read at these multiples of the marginal value of a household that consumes all it has.
        """
        spending = self.household.outcomes_at(self.least, self.inputs)[0]
        expected = jnp.array(levels, spending.dtype)[:, None, None] * spending
        transfer = self.cash(self.knots(expected, jnp.zeros_like(expected))) - self.cash(self.grid)
        return self.choose(self.grid, transfer)[0] / self.unit / expected

    def checks(self) -> tuple[Check, ...]:
        """What every step assumes of a household that a user wrote."""
        name, noise = type(self.household).__name__, jnp.finfo(self.grid.dtype).eps ** 0.4
        nothing = jnp.zeros((1, *self.least.shape), self.grid.dtype)

        def differs(first: Array, second: Array) -> Array:
            return jnp.any(jnp.abs(first - second) > noise * (jnp.abs(first) + jnp.abs(second)))

        def consumption(extra: Array) -> Array:
            return self.choose(self.least + extra, nothing + extra)[1]["consumption"]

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
        straight = (
            jnp.where(self.grid < 0, self.unit[:, :1], self.unit[:, -1:]) if self.household.has_kinked_rate else None
        )
        return (
            Check(~differs(1 + consumption(nothing), 1 + consumption(nothing + 1)), Status.INVALID_INPUT, unpaid),
            Check(
                ~differs(self.unit, self.unit[:, :1] if straight is None else straight), Status.INVALID_INPUT, curved
            ),
            Check(~differs(discounts, discounts[:1, :, -1:]), Status.INVALID_INPUT, other),
        )


def with_transfers(
    household: OneAssetHousehold, function: Callable[..., Any], inputs: Inputs, transfer: Array, *arrays: Array
) -> Any:
    """`function(household, *arrays, inputs)` along the first axis, with `transfer` added to the inputs."""
    return jax.vmap(lambda *x: _by_type(household, function, inputs, *x))(*jnp.broadcast_arrays(transfer, *arrays))


def _by_type(
    household: OneAssetHousehold, function: Callable[..., Any], inputs: Inputs, transfer: OverStates, *arrays: Array
) -> Any:
    """Each type gets its own rows of the transfer."""
    if not isinstance(household, Types):
        return function(household, *arrays, Adjusted(inputs, additions={"transfer": transfer}))
    ends = itertools.pairwise(itertools.accumulate(household.type_sizes, initial=0))
    parts = [
        _by_type(one, function, inputs, *(x[first:last] for x in (transfer, *arrays)))
        for one, (first, last) in zip(household.households, ends, strict=True)
    ]
    if isinstance(parts[0], tuple):
        shared = [name for name in parts[0][1] if all(name in part[1] for part in parts)]
        parts = [(first, {name: variables[name] for name in shared}) for first, variables in parts]
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)


def place_among(knots: Cube, queries: Array) -> tuple[Int[Array, "illiquid states queries"], Array]:
    """The segment of `knots` that holds each query, and how far along it lies. Knots may repeat."""
    queries = jnp.broadcast_to(queries, (*knots.shape[:-1], queries.shape[-1]))
    cell = locate(*(x.reshape(-1, x.shape[-1]) for x in (knots, queries))).reshape(queries.shape)
    low = pick_along(knots, cell, -1)
    width = pick_along(knots, cell + 1, -1) - low
    return cell, (queries - low) * jnp.where(width > 0, 1 / jnp.where(width > 0, width, 1), 0)


def within_limit(savings: Array, grid: Nodes) -> Array:
    """Savings of at least `grid[0]`. Between the two nodes that a kinked rate has at zero, they are zero."""
    savings = jnp.where(savings < grid[0], grid[0], savings)
    return jnp.where((savings < 0) & (savings > -(jnp.finfo(grid.dtype).tiny ** 0.2)), 0, savings)
