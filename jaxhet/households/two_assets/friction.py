"""What makes an asset illiquid: a rule for trading it, with its own backward step."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import Parameterized
from jaxhet.core.status import Check, Status
from jaxhet.households.two_assets.budget import Budget, Cube
from jaxhet.households.wrapper import Adjusted
from jaxhet.numerics.interpolation import clamp
from jaxhet.numerics.pointwise import read_at
from jaxhet.runtime.devices import materialize

Carried = Float[Array, "carries illiquid states nodes"]


class Trade(NamedTuple):
    """A period's choices. If there are keepers and adjusters, all but `carried` have an axis for them in front."""

    liquid: Array
    illiquid: Array
    cost: Array
    adjusting: Array
    marginal_value: Array
    variables: dict[str, Array]
    carried: Carried
    jumps: Array | None = None


class Friction(Parameterized):
    """The base of `Adjustment`, `RandomAdjustment` and `FixedCost`."""

    branches: ClassVar[bool] = False
    """Whether households split into keepers and adjusters, by the variable `"probability"`."""
    carries: ClassVar[int] = 2
    """How many arrays the period before needs: the two marginal values, and perhaps the value."""

    @abc.abstractmethod
    def step(self, budget: Budget, later: Carried, expect: Callable[[Cube], Cube]) -> Trade:
        """Today's choices, given next period's `Trade.carried`."""

    @abc.abstractmethod
    def last(self, budget: Budget) -> Trade:
        """The choices with no future."""

    @abc.abstractmethod
    def checks(self, budget: Budget) -> tuple[Check, ...]:
        """Conditions without which the problem makes no sense, or the step does not solve it."""

    def derivative_checks(self) -> tuple[Check, ...]:
        return ()

    def lasting_return(self, budget: Budget) -> Float[Array, " illiquid"]:
        """At each node, the gross return on one more illiquid unit to a household that keeps its holding constant."""
        return jnp.broadcast_to(budget.gross_return, budget.illiquid.shape)


def packed(liquid: Cube, illiquid: Cube) -> Carried:
    """The two marginal values. The second may be zero, so it is held as a multiple of the first."""
    return jnp.stack(materialize((jnp.log(liquid), illiquid / liquid)))


def expected_slopes(later: Carried, expect: Callable[[Cube], Cube]) -> tuple[Cube, Cube]:
    """The expected marginal values of liquid and illiquid savings, before discounting."""
    liquid = jnp.exp(later[0])
    return expect(liquid), expect(liquid * later[1])


def payout(budget: Budget) -> Float[Array, "illiquid 1 1"]:
    """What a keeper's illiquid wealth adds to its budget."""
    return budget.held - budget.brought


def locked_value(budget: Budget, liquid: Cube, illiquid: Cube, cell: Array, share: Cube) -> Cube:
    """The discounted marginal value of a keeper's illiquid wealth, at liquid savings `share` of the way through `cell`.

    Above the liquid top it is extended as a reciprocal, which stays positive.
    """
    fall = jnp.maximum(liquid[..., -2:-1] / liquid[..., -1:] - 1, 0) * jnp.where(share > 1, share - 1, 0)
    return budget.discounts((1.0,))[..., -1:] * read_at(illiquid, cell, clamp(share, 0.0, 1.0), -1) / (1 + fall)


def keeper_check(budget: Budget) -> Check:
    """A negative return is paid out of liquid wealth, so a keeper who has none must be able to afford it."""
    worst = Adjusted(budget.inputs, additions={"transfer": jnp.min(payout(budget))})
    lowest = jnp.min(budget.household.outcomes_at(budget.least, worst)[1]["consumption"])
    message = (
        "A household that keeps its illiquid wealth pays a negative return out of its income, and at the top of the "
        "illiquid grid it would consume {lowest:g}. Raise r_illiquid, lower that top, or use a ConvexCost."
    )
    return Check(lowest >= 0, Status.INVALID_INPUT, message, lowest=lowest)
