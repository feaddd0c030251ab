"""A one-asset household's budget and Euler equation, in many circumstances at once."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains import Chain
from jaxhet.core.parameters import with_parameters
from jaxhet.core.status import Check, SolveError
from jaxhet.stages.decision import Inputs, LazyInputs
from jaxhet.stages.flats import Grid, with_zero_once, with_zero_twice
from jaxhet.stages.space import LEFT_MARGINAL_VALUE, MARGINAL_VALUE, VALUE, Values, is_slope
from jaxhet.stages.stage import Risk

Rows = Float[Array, "rows nodes"]
Outcomes = tuple[Rows, dict[str, Rows]]
"""The marginal value, and the other variables."""
Result = TypeVar("Result")


class OneAsset(Protocol):
    """What stages ask of a `OneAssetHousehold`."""

    @property
    def grid(self) -> Grid: ...
    @property
    def chain(self) -> Chain: ...
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def concave(self) -> bool: ...
    @property
    def carries_value(self) -> bool: ...
    @property
    def has_kinked_rate(self) -> bool: ...
    @property
    def recursive_preferences(self) -> Risk | None: ...
    def on_grid(self, grid: Grid) -> Self: ...
    def endogenous_knots(self, expected_marginal_value: Rows, inputs: Inputs) -> Rows: ...
    def assets_in_effect(self, inputs: Inputs) -> Rows: ...
    def least_savings(self, inputs: Inputs) -> Array: ...
    def borrowing_limits(self, inputs: Inputs) -> Array | None: ...
    def outcomes_at(self, savings: Rows, inputs: Inputs) -> Outcomes: ...
    def affordable_outcomes(self, savings: Rows, inputs: Inputs) -> Outcomes: ...
    def value_of_saving(self, savings: Rows, continuation: Rows, inputs: Inputs) -> Rows: ...
    def slope_of_value(self, marginal_value: Rows, value: Rows) -> Rows: ...
    def budget_slopes(self, savings: Rows, inputs: Inputs) -> tuple[Rows, Rows]: ...
    def efficiency_by_state(self) -> Float[Array, " states"] | None: ...
    def checks(self, inputs: Inputs) -> tuple[Check, ...]: ...


def adjusted(inputs: Inputs, scales: Inputs, additions: Inputs) -> Inputs:
    """`inputs`, with some multiplied by `scales` and then raised by `additions`."""

    def read(name: str) -> Array:
        value: Any = inputs.get(name, 0.0) if name in additions else inputs[name]
        value = value * scales[name] if name in scales else value
        return value + additions[name] if name in additions else value

    return LazyInputs(dict.fromkeys([*inputs, *additions]), read)


class Saver(eqx.Module):
    """`household` at `inputs`; or so many `copies` of it, whose arrays have rows over the copies and then the states.

    Each copy has its own entry of the `scales` and `additions` of inputs, and of the household's `parameters`.
    """

    household: OneAsset
    inputs: Inputs
    copies: int | None = eqx.field(static=True, default=None)
    scales: Inputs = eqx.field(default_factory=dict)
    additions: Inputs = eqx.field(default_factory=dict)
    parameters: Inputs = eqx.field(default_factory=dict)

    @classmethod
    def over(cls, sizes: tuple[int, ...], household: Any, inputs: Inputs, *tables: Mapping[str, ArrayLike]) -> Self:
        """A copy for each point of axes of these `sizes`, over which the `tables` of the three kinds run."""

        def by_copy(name: str, x: ArrayLike) -> Array:
            x = jnp.asarray(x, household.grid.dtype)
            if x.ndim < len(sizes) or any(n not in (1, size) for n, size in zip(x.shape, sizes, strict=False)):
                raise SolveError(f"Consume has {name!r} in the shape {x.shape}, but the discrete axes are {sizes}.")
            own = x.shape[len(sizes) :]
            return jnp.broadcast_to(x, (*sizes, *own)).reshape(-1, *own)

        given = [{name: by_copy(name, x) for name, x in table.items()} for table in tables]
        return cls(household, inputs, math.prod(sizes) if sizes or any(given) else None, *given)

    @property
    def grid(self) -> Grid:
        return self.household.grid

    @property
    def shape(self) -> tuple[int, int]:
        states, nodes = self.household.shape
        return (self.copies or 1) * states, nodes

    @property
    def kinked(self) -> bool:
        """Whether debt has a rate of its own, so that the marginal value jumps at zero."""
        return self.household.has_kinked_rate

    def on(self, grid: Grid) -> Self:
        return dataclasses.replace(self, household=self.household.on_grid(grid))

    def with_transfers(self, transfers: Float[Array, "more rows #nodes"]) -> Self:
        """A set of all the copies for each of the `transfers`, which is added to that input."""
        count = len(transfers) * (self.copies or 1)
        scales, additions, parameters = jax.tree.map(
            lambda x: jnp.concatenate([x] * len(transfers)), (self.scales, self.additions, self.parameters)
        )
        added = transfers.reshape(count, -1, transfers.shape[-1])
        if "transfer" in additions:
            added += additions["transfer"].reshape(count, -1, 1)
        return type(self)(self.household, self.inputs, count, scales, {**additions, "transfer": added}, parameters)

    def stacked(self, function: Callable[..., Result], *arrays: Array) -> Result:
        """`function(household, *arrays, inputs)` for each copy, on a first axis."""

        def one(scales: Inputs, additions: Inputs, parameters: Inputs, *arrays: Array) -> Result:
            inputs = adjusted(self.inputs, scales, additions)
            return function(with_parameters(self.household, parameters), *arrays, inputs)

        return jax.vmap(one, axis_size=self.copies or 1)(self.scales, self.additions, self.parameters, *arrays)

    def each(self, function: Callable[..., Result], *rows: Rows) -> Result:
        """`stacked`, from rows and to rows."""
        if self.copies is None:
            return function(self.household, *rows, self.inputs)
        found = self.stacked(function, *(x.reshape(self.copies, -1, x.shape[-1]) for x in rows))
        return jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), found)

    def knots(self, expected_marginal_value: Rows) -> Rows:
        """The assets from which each node is the best choice of savings."""
        return self.each(lambda household, *x: household.endogenous_knots(*x), expected_marginal_value)

    def outcomes(self, savings: Rows) -> Outcomes:
        return self.each(lambda household, *x: household.outcomes_at(*x), savings)

    def affordable_outcomes(self, savings: Rows) -> Outcomes:
        """`outcomes`, with finite ones standing in where a borrowing limit cannot be met."""
        return self.each(lambda household, *x: household.affordable_outcomes(*x), savings)

    def value(self, savings: Rows, continuation: Rows) -> Rows:
        return self.each(lambda household, *x: household.value_of_saving(*x), savings, continuation)

    def affordable(self, savings: Rows) -> Rows:
        """`savings`; and where consumption would be negative, lower ones that keep every outcome finite."""
        consumption = self.outcomes(savings)[1].get("consumption", 0.0)
        return savings + 2 * jnp.minimum(jax.lax.stop_gradient(consumption), 0)

    def assets_in_effect(self) -> Rows:
        return self.each(lambda household, inputs: household.assets_in_effect(inputs))

    def budget_slopes(self, savings: Rows) -> tuple[Rows, Rows]:
        return self.each(lambda household, *x: household.budget_slopes(*x), savings)

    def limit(self) -> Float[Array, "rows 1"] | None:
        """The borrowing limit, if it is apart from the grid."""

        def column(household: OneAsset, inputs: Inputs) -> Array | None:
            limits = household.borrowing_limits(inputs)
            return None if limits is None else jnp.broadcast_to(limits.reshape(-1, 1), (household.shape[0], 1))

        return self.each(column)

    def least_savings(self) -> Rows:
        return jnp.broadcast_to(self.grid[0] if (limit := self.limit()) is None else limit, self.shape)

    def effective_labor(self, variables: Mapping[str, Rows]) -> dict[str, Rows]:
        """That variable, with each copy's scale on the wage, if efficiency is known."""
        shape = self.household.shape
        if "effective_labor" in variables:
            units = variables["effective_labor"]
        elif self.household.efficiency_by_state() is None:
            return {}
        else:
            units = self.each(lambda household, _: jnp.broadcast_to(household.efficiency_by_state()[:, None], shape))
        scale = jnp.repeat(self.scales["w"], shape[0])[:, None] if "w" in self.scales else 1
        return {"effective_labor": scale * units}

    # Between the values that stages pass and the arrays that the household's hooks take.

    def on_solving_grid(self) -> Self:
        """Under a kinked rate, on a grid with one more node, just below zero."""
        return self.on(with_zero_twice(self.grid)) if self.kinked else self

    def from_solving_grid(self, arrays: Result) -> Result:
        return with_zero_once(arrays, self.grid) if self.kinked else arrays

    def _per_unit(self, value: Array) -> Array:
        """Under recursive preferences, the slope of the value per unit of the hooks' `"marginal_value"`."""
        rows = jnp.moveaxis(value, -2, 0)
        flat = rows.reshape(len(rows), -1)
        return jnp.moveaxis(self.household.slope_of_value(jnp.ones_like(flat), flat).reshape(rows.shape), 0, -2)

    def slope_of_value(self, marginal_value: Rows, value: Rows) -> Rows:
        """The true slope, from the hooks' `"marginal_value"`."""
        additive = self.household.recursive_preferences is None
        return marginal_value if additive else marginal_value * self._per_unit(value)

    def expected(self, later: Values) -> Values:
        """Later values, with nodes on their last axis, in the units of the hooks and on the solving grid."""
        if self.household.recursive_preferences is not None:
            per_unit = self._per_unit(later[VALUE])
            later = {name: x / per_unit if is_slope(name) else x for name, x in later.items()}
        if not self.kinked:
            return later
        below = jnp.sum(self.grid < 0)
        place = jnp.arange(self.grid.size + 1)
        doubled = {name: x[..., jnp.where(place > below, place - 1, place)] for name, x in later.items()}
        doubled[MARGINAL_VALUE] = jnp.where(place == below, doubled.pop(LEFT_MARGINAL_VALUE), doubled[MARGINAL_VALUE])
        return doubled

    def earlier(self, values: Values) -> Values:
        """The inverse of `expected`."""
        if self.kinked:
            slope = values[MARGINAL_VALUE]
            left = jnp.where(self.grid <= 0, slope[..., :-1], slope[..., 1:])
            values = {**self.from_solving_grid(values), LEFT_MARGINAL_VALUE: left}
        if self.household.recursive_preferences is None:
            return values
        per_unit = self._per_unit(values[VALUE])
        return {name: x * per_unit if is_slope(name) else x for name, x in values.items()}
