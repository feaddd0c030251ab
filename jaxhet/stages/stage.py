"""What a stage is: a step of the values backward, and the moves that take households forward."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.status import Check
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.stages.decision import AssetChoice, Decision, Inputs
from jaxhet.stages.moves import Move, Save
from jaxhet.stages.space import ASSETS, VALUE, Field, Space, Values, is_slope, over_space, place_of, points_of

Formula = ArrayLike | Callable[[Mapping[str, Array], Inputs], ArrayLike]
"""An array that broadcasts over a space, or a function of the points of its axes and of the inputs."""


def evaluated(name: str, formula: Formula, space: Space, inputs: Inputs) -> Field:
    return over_space(name, formula(points_of(space), inputs) if callable(formula) else formula, space)


class Step(NamedTuple):
    """What a stage finds from the values that follow it."""

    earlier: Values
    """The values as the stage begins."""
    choice: Any = None
    """Arrays that the stage's `moves` are given back."""
    variables: Mapping[str, Field] = {}
    """What moments may be taken of, on the space after the stage. Only stages before saving have any."""
    jumps: Field | None = None
    """Flags beside the points at which the choice jumps."""


class Stage(eqx.Module):
    """One part of a period. A subclass writes `backward`, and whichever of the rest differ from standing still."""

    @property
    def keeps_concavity(self) -> bool:
        """Whether a concave value stays concave. If any stage's does not, savings take the upper envelope."""
        return True

    @property
    def relocates(self) -> bool:
        """Whether it moves households along an axis that they keep. Variables of earlier stages are then lost."""
        return False

    def space_after(self, space: Space) -> Space:
        """The axes as the stage ends, from those as it begins."""
        return space

    def needs(self, wanted: frozenset[str]) -> frozenset[str]:
        """The names of the later values that it needs, if the `wanted` ones are asked of it."""
        return wanted

    @abc.abstractmethod
    def backward(self, later: Values, space: Space, inputs: Inputs) -> Step:
        """The step from the values as the stage ends to those on `space`, as it begins."""

    def moves(self, choice: Any, space: Space) -> tuple[Move, ...]:
        """How the masses on `space` move, given the `choice` of its step."""
        return ()

    def checks(self, space: Space, inputs: Inputs) -> tuple[Check, ...]:
        """Conditions on parameters and inputs without which the stage makes no sense."""
        return ()

    def derivative_checks(self) -> tuple[Check, ...]:
        """Conditions without which derivatives of totals would be wrong."""
        return ()


class Risk(Protocol):
    """Recursive preferences, as the hooks of `OneAssetHousehold` state them."""

    def expectations(
        self, marginal_value: Array, value: Array, expect: Callable[[Array], Array]
    ) -> tuple[Array, Array]: ...
    def slope_of_value(self, marginal_value: Array, value: Array) -> Array: ...


def expectation(later: Values, expect: Callable[[Array], Array], risk: Risk | None) -> Values:
    """The mean of each matrix of values over its rows; under `risk`, the certainty equivalent and its slopes."""
    if risk is None:
        return {name: expect(x) for name, x in later.items()}
    earlier = {name: expect(x) for name, x in later.items() if name != VALUE and not is_slope(name)}
    for name in filter(is_slope, later):
        slope, earlier[VALUE] = risk.expectations(later[name], later[VALUE], expect)
        earlier[name] = risk.slope_of_value(slope, earlier[VALUE])
    return earlier


def expectation_along(
    place: int, later: Values, expect: Callable[[Array], Array], risk: Risk | None, shape: tuple[int, ...]
) -> Values:
    """`expectation` along one axis of values of this `shape`."""
    rows = {name: jnp.moveaxis(jnp.broadcast_to(x, shape), place, 0) for name, x in later.items()}
    earlier = expectation({name: x.reshape(len(x), -1) for name, x in rows.items()}, expect, risk)
    return {name: jnp.moveaxis(x.reshape(-1, *rows[name].shape[1:]), 0, place) for name, x in earlier.items()}


class Numerics(NamedTuple):
    """How savings are to be found."""

    interpolation: Interpolation = "linear"
    growth: Float[Array, " states"] | None = None
    """The slope of savings above the grid, under a Pareto tail."""
    concave: bool = True
    """Whether every stage of the period keeps the value concave."""


class Saving(Stage):
    """The stage in which assets are chosen. A period has exactly one, and its `Step.choice` is a `Decision`."""

    @abc.abstractmethod
    def backward(self, later: Values, space: Space, inputs: Inputs, numerics: Numerics = Numerics()) -> Step: ...  # noqa: B008

    @abc.abstractmethod
    def terminal(self, wanted: frozenset[str], space: Space, inputs: Inputs, concave: bool) -> Step:
        """The step with no future."""

    def asset_choices(self, decision: Decision, space: Space) -> Mapping[str, AssetChoice]:
        """What each grid must hold, under the name by which messages call that grid."""
        place = place_of(space, ASSETS)
        return {"grid": AssetChoice(jnp.asarray(space[place].points), decision.savings, place)}

    def moves(self, choice: Decision, space: Space) -> tuple[Move, ...]:
        if len(space) == 2:
            grid = jnp.asarray(space[-1].points)
            return (Save.within(choice.savings_cell(grid), choice.savings, grid),)
        assets = self.asset_choices(choice, space).values()
        return (Save.of([x.chosen for x in assets], [x.grid for x in assets]),)

    def next_assets(self, decision: Decision) -> Array:
        """The assets that a survivor expects to bring into the next period."""
        return decision.savings

    def budget_slopes(self, decision: Decision, space: Space, inputs: Inputs, axis: int) -> tuple[Array, Array | None]:
        """The cash that a unit of the asset on `axis` brings; and, if it is known, what a household at its borrowing
        limit consumes of a unit of cash."""
        assert self.inner is not None
        return self.inner.budget_slopes(decision, space, inputs, axis)

    def least_savings(self, space: Space, inputs: Inputs) -> Array:
        """The borrowing limit, in a shape that broadcasts over the space."""
        assert self.inner is not None
        return self.inner.least_savings(space, inputs)

    def degm_obstacle(self) -> str | None:
        """Why a CDF cannot be moved through this stage, if it cannot."""
        return None

    @property
    def inner(self) -> "Saving | None":
        """The saving stage that this one adds a choice to, in its field `saving`."""
        return None

    @property
    def nested(self) -> tuple["Saving", ...]:
        """This stage and those inside it, from the outermost."""
        return (self,) if self.inner is None else (self, *self.inner.nested)

    def with_innermost(self, change: Callable[[Any], "Saving"]) -> "Saving":
        if self.inner is None:
            return change(self)
        return dataclasses.replace(self, saving=self.inner.with_innermost(change))
