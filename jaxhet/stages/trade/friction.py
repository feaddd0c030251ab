"""What makes an asset illiquid: a rule for trading it, with its own choice of portfolios."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import Parameterized
from jaxhet.core.status import Check
from jaxhet.stages.space import Axis
from jaxhet.stages.stage import Risk, Stage
from jaxhet.stages.trade.budget import Budget, Cube

ADJUSTING = Axis("adjusting", 2)
"""Keepers, and then adjusters."""


class Portfolios(NamedTuple):
    """The choices at each state. If there are keepers and adjusters, arrays have an axis for them in front."""

    liquid: Array
    illiquid: Array
    cost: Array
    payout: Array
    """The cash that one more unit of illiquid wealth brings now."""
    locked: Array | float = 0.0
    """The discounted marginal value of that unit, if it must be kept."""
    value: Array | None = None
    """The value, if the choice needed it."""
    feasible: Array | None = None
    jumps: Array | None = None
    ambiguous: Float[Array, ""] | float = 0.0
    """The number of cells in which the first-order conditions fold back, as they do if the future is not concave."""


class Friction(Parameterized):
    """The base of `Adjustment`, `RandomAdjustment` and `FixedCost`."""

    branches: ClassVar[bool] = False
    """Whether households split into keepers and adjusters, by the variable `"probability"`."""
    carries: ClassVar[int] = 2
    """How many arrays the period before needs: the two marginal values, and perhaps the value."""

    def split(self, risk: Risk | None) -> tuple[Stage, ...]:
        """The stage that divides households into keepers and adjusters, if any does."""
        return ()

    @abc.abstractmethod
    def step(self, budget: Budget, liquid: Cube, illiquid: Cube, value: Cube | None) -> Portfolios:
        """Today's choices, from the expected marginal value of each asset and the value, before discounting."""

    @abc.abstractmethod
    def last(self, budget: Budget) -> Portfolios:
        """The choices with no future."""

    @abc.abstractmethod
    def checks(self, budget: Budget) -> tuple[Check, ...]:
        """Conditions without which the problem makes no sense, or the step does not solve it."""

    def derivative_checks(self) -> tuple[Check, ...]:
        return ()

    def lasting_return(self, budget: Budget) -> Float[Array, " illiquid"]:
        """At each node, the gross return on one more illiquid unit to a household that keeps its holding constant."""
        return jnp.broadcast_to(budget.gross_return, budget.illiquid.shape)


def keeping_or_adjusting(
    budget: Budget, kept: Cube, locked: Cube | float, saved: Cube, chosen: Cube, cost: Cube | float = 0.0
) -> Portfolios:
    """Keepers save `kept` and are paid the return. Adjusters pay the `cost`, and choose `saved` and `chosen`."""
    gross_return = budget.gross_return
    keepers = (kept, budget.brought, 0.0, gross_return - 1, locked)
    adjusters = (saved, chosen, cost, gross_return, 0.0)
    pairs = ([jnp.full(budget.shape, x, kept.dtype) for x in pair] for pair in zip(keepers, adjusters, strict=True))
    return Portfolios(*map(jnp.stack, pairs))


def folds(*rising: Array) -> Float[Array, ""]:
    """The number of cells across which any of these arrays falls along its last axis."""
    fixed = jax.lax.stop_gradient(rising)
    return jnp.asarray(sum(jnp.sum(jnp.diff(x) < -1e-6 * (1 + jnp.abs(x[..., 1:])), dtype=x.dtype) for x in fixed))
