"""The choice between consuming and saving in one asset, by the endogenous grid method (Carroll 2006)."""

import dataclasses
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.status import Check, at_failure
from jaxhet.numerics.corners import interpolate_between
from jaxhet.numerics.interpolation import interpolate, locate
from jaxhet.stages import dc_egm
from jaxhet.stages.crossing import Cross, saved_by_crossing
from jaxhet.stages.decision import Decision, Inputs
from jaxhet.stages.flats import Flats, at_zero, distinct, savings_at
from jaxhet.stages.moves import Move, Save
from jaxhet.stages.saver import OneAsset, Rows, Saver
from jaxhet.stages.space import (
    FEASIBLE,
    LEFT_MARGINAL_VALUE,
    MARGINAL_VALUE,
    VALUE,
    Space,
    Values,
    discrete_axes,
    shape_of,
)
from jaxhet.stages.stage import Numerics, Saving, Step


class Unaffordable(Check):
    """A check that the poorest can consume at all. It need not hold for every option, nor at every date of a path."""


jax.tree_util.register_pytree_node_class(Unaffordable)


class Consume(Saving):
    """`V(a) = max u(c) + beta V'(a')`, with the budget, preferences and borrowing limit of a one-asset household.

    It is solved by the endogenous grid method, with the upper envelope if any stage of the period can make the value
    non-concave. Values other than `V` and its slopes are read at the savings, and are not discounted.

    Args:
        household: A `OneAssetHousehold`, whose grid is the axis `"assets"`.
        scales: Factors on inputs, by name. The axes of each are the discrete axes of the space, in their order.
        additions: Amounts that are then added to inputs, likewise.
        parameters: Parameters of the household by path, likewise. Each may go on with the parameter's own axes.
    """

    household: OneAsset
    scales: Mapping[str, ArrayLike] = eqx.field(default_factory=dict, kw_only=True)
    additions: Mapping[str, ArrayLike] = eqx.field(default_factory=dict, kw_only=True)
    parameters: Mapping[str, ArrayLike] = eqx.field(default_factory=dict, kw_only=True)

    @property
    def keeps_concavity(self) -> bool:
        return self.household.concave

    def needs(self, wanted: frozenset[str]) -> frozenset[str]:
        kinked = {VALUE, LEFT_MARGINAL_VALUE} if Saver(self.household, {}).kinked else set()
        return wanted | kinked | ({VALUE} if self.household.carries_value else set())

    def saver(self, space: Space, inputs: Inputs) -> Saver:
        """The household at each point of the space's discrete axes."""
        sizes = shape_of(discrete_axes(space))
        return Saver.over(sizes, self.household, inputs, self.scales, self.additions, self.parameters)

    def backward(self, later: Values, space: Space, inputs: Inputs, numerics: Numerics = Numerics()) -> Step:  # noqa: B008
        saver = self.saver(space, inputs)
        later = {name: jnp.broadcast_to(x, shape_of(space)).reshape(saver.shape) for name, x in later.items()}
        expected = saver.expected(later)
        if numerics.concave:
            decision = concave_decision(saver, expected[MARGINAL_VALUE], expected.get(VALUE), numerics)
            affordable = None
        else:
            solving = saver.on_solving_grid()
            decision, affordable = dc_egm.best_decision(solving, expected[MARGINAL_VALUE], expected[VALUE])
        return _step(saver, decision, affordable, later, space)

    def terminal(self, wanted: frozenset[str], space: Space, inputs: Inputs, concave: bool) -> Step:
        saver = self.saver(space, inputs)
        solving = saver.on_solving_grid()
        nothing = dict.fromkeys(wanted, jnp.zeros(saver.shape, saver.grid.dtype))
        if not concave:
            return _step(saver, *dc_egm.last_decision(solving), nothing, space)
        savings = solving.least_savings()
        decision = _following(solving, savings, jnp.zeros_like(savings) if VALUE in wanted else None)
        affordable = None if saver.copies is None else ~(solving.affordable(savings) < savings)
        return _step(saver, decision, affordable, nothing, space)

    def moves(self, choice: Decision, space: Space) -> tuple[Move, ...]:
        """Households cross to other plans, if savings can jump, and each plan's savings go to the nodes by lottery."""
        grid = jnp.asarray(space[-1].points)
        if choice.crossing is not None:
            planned = choice.savings - saved_by_crossing(choice.savings, choice.crossing)
            return Cross(choice.crossing), Save.of([planned], [grid])
        return super().moves(choice, space)

    def budget_slopes(self, decision: Decision, space: Space, inputs: Inputs, axis: int) -> tuple[Array, Array | None]:
        saver = self.saver(space, inputs)
        cash, cost = saver.budget_slopes(decision.savings.reshape(saver.shape))
        return cash.reshape(shape_of(space)), cost.reshape(shape_of(space))

    def least_savings(self, space: Space, inputs: Inputs) -> Array:
        saver = self.saver(space, inputs)
        if saver.copies is None or (limit := saver.limit()) is None:
            return self.household.least_savings(inputs)
        return limit.reshape(*shape_of(discrete_axes(space)), -1, 1)

    def checks(self, space: Space, inputs: Inputs) -> tuple[Check, ...]:
        saver = self.saver(space, inputs)
        if not (axes := discrete_axes(space)):
            return tuple(saver.each(lambda household, own: household.checks(own)))
        for name in self.scales:
            inputs[name]

        def sensible(household: OneAsset, own: Inputs) -> list[Check]:
            return [check for check in household.checks(own) if not isinstance(check, Unaffordable)]

        labels = jnp.arange(math.prod(shape_of(axes))) % axes[-1].size
        return tuple(at_failure(check, axes[-1].name, latest=False, labels=labels) for check in saver.stacked(sensible))


def concave_decision(saver: Saver, marginal_value: Rows, value: Rows | None, numerics: Numerics) -> Decision:
    """The decision on the solving grid, from the expected values there, if the Euler equation has one solution."""
    grid = saver.grid
    solving = saver.on_solving_grid()
    kinked = saver.kinked
    limit = saver.limit()

    knots = solving.knots(marginal_value)
    flats = Flats(limit, at_zero(knots, grid) if kinked else None) if kinked or limit is not None else None
    knots = saver.from_solving_grid(knots)
    knots = knots if limit is None else distinct(knots, grid)
    cell = None if kinked else locate(knots, grid)
    savings = savings_at(solving.grid, knots, flats, grid, numerics.interpolation, cell)
    savings = with_limiting_slope(savings, solving.grid, knots, numerics.growth)

    continuation = None
    if value is not None:
        nodes = jnp.broadcast_to(grid, knots.shape)
        later = saver.from_solving_grid(dc_egm.bounded_value(solving.grid, marginal_value, value))
        if flats is None:
            continuation = interpolate(nodes, later, savings, numerics.interpolation)
        else:
            continuation = interpolate_between(nodes, later, savings, numerics.interpolation, flats.corners(grid))
    cell = cell if cell is None or limit is None else jnp.maximum(cell, locate(grid, limit))
    decision = _following(solving, savings, continuation)
    return dataclasses.replace(decision, endogenous_assets=knots, cell=cell, flats=flats)


def with_limiting_slope(savings: Rows, grid: Array, knots: Rows, growth: Float[Array, " states"] | None) -> Rows:
    """Where the rich save above the grid, they do so at the slope `growth`, if that is given.

    The last secant would leave the top free to choose its own slope.
    """
    if growth is None:
        return savings
    past = grid - knots[:, -1:]
    return jnp.where(past > 0, grid[-1] + growth[:, None] * past, savings)


def _following(saver: Saver, savings: Rows, continuation: Rows | None) -> Decision:
    """What follows from `savings`; with their `continuation` value, the value too."""
    decision = Decision(savings, *saver.affordable_outcomes(savings))
    if continuation is None:
        return decision
    paid = saver.affordable(savings) if saver.limit() is not None else savings
    return decision.reporting(value=saver.value(paid, continuation))


def _step(saver: Saver, solved: Decision, affordable: Array | None, later: Values, space: Space) -> Step:
    """From a decision in rows on the solving grid."""
    earlier = {MARGINAL_VALUE: solved.marginal_value}
    if VALUE in later:
        earlier[VALUE] = solved.variables["value"]
    if affordable is not None:
        earlier[FEASIBLE] = affordable.astype(solved.savings.dtype)
    earlier = saver.earlier(earlier)
    decision = (
        solved
        if saver.copies is None
        else solved.reporting(**saver.on_solving_grid().effective_labor(solved.variables))
    )
    if saver.kinked:
        decision = saver.from_solving_grid(dataclasses.replace(decision, endogenous_assets=None, flats=None))
        decision = dataclasses.replace(decision, endogenous_assets=solved.endogenous_assets, flats=solved.flats)
    if others := later.keys() - earlier.keys():
        lottery = Save.of([decision.savings], [saver.grid])
        earlier |= {name: lottery.pull(later[name]) for name in sorted(others)}
    if len(space) == 2:
        return Step(earlier, decision)
    shape = shape_of(space)
    decision = dataclasses.replace(decision, cell=None, flats=None).map(lambda x: x.reshape(*x.shape[:-2], *shape))
    return Step({name: x.reshape(shape) for name, x in earlier.items()}, decision)
