"""The stage in which both assets are chosen."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet.core.status import Check, SolveError, Status
from jaxhet.numerics.pointwise import read_at
from jaxhet.runtime.devices import materialize
from jaxhet.stages.consume import Consume
from jaxhet.stages.dc_egm import bounded_value
from jaxhet.stages.decision import AssetChoice, Decision, Inputs
from jaxhet.stages.flats import vast
from jaxhet.stages.moves import Save
from jaxhet.stages.saver import Saver
from jaxhet.stages.space import (
    FEASIBLE,
    ILLIQUID,
    LEFT_MARGINAL_VALUE,
    MARGINAL_VALUE,
    VALUE,
    Space,
    Values,
    shape_of,
    slope_in,
    without_axis,
)
from jaxhet.stages.stage import Numerics, Saving, Step
from jaxhet.stages.trade.budget import Budget, Cube, place_among
from jaxhet.stages.trade.friction import ADJUSTING, Friction, Portfolios

ILLIQUID_VALUE = slope_in(ILLIQUID)


def _market_return(inputs: Inputs) -> ArrayLike:
    return 1 + inputs["r_illiquid"]


class Trade(Saving):
    """`Consume`, together with the choice of an asset on the axis `"illiquid"`, as `TwoAsset` describes it.

    A friction that has keepers and adjusters needs the stage of its `split` before this one, and `Forget("adjusting")`
    after it. Both assets are chosen by first-order conditions, and a solution in which those are ambiguous is refused.

    Args:
        saving: The `Consume` whose asset is liquid. Withdrawals less costs are added to its input `"transfer"`.
        adjustment: `ConvexCost`, `RandomAdjustment`, `FixedCost`, or an `Adjustment` of your own.
        gross_return: From the inputs, the gross return on illiquid wealth. By default `1 + inputs["r_illiquid"]`.
    """

    saving: Consume
    adjustment: Friction
    gross_return: Callable[[Inputs], ArrayLike] = _market_return

    def __check_init__(self) -> None:
        household = self.saving.household
        if not household.concave:
            raise SolveError(
                f"TwoAsset chooses between the assets by first-order conditions, but {type(household).__name__} is not "
                "concave. Take out the floor or the means test."
            )

    @property
    def inner(self) -> Consume:
        return self.saving

    def needs(self, wanted: frozenset[str]) -> frozenset[str]:
        liquid = self.saving.needs(frozenset()) - (set() if self.saving.household.carries_value else {VALUE})
        return wanted | liquid | {ILLIQUID_VALUE}

    def degm_obstacle(self) -> str:
        return "it moves the CDF of one asset through a rising policy, and no such step is known for two"

    def liquid_space(self, space: Space) -> Space:
        """The axes over which the liquid problem differs."""
        return (without_axis(space, ADJUSTING.name) if self.adjustment.branches else space)[:-1]

    def budget(self, space: Space, inputs: Inputs) -> Budget:
        gross_return = jnp.asarray(self.gross_return(inputs))
        if gross_return.ndim:
            raise SolveError(f"r_illiquid must be one number, the same in every state; got shape {gross_return.shape}.")
        saver = self._saver(space, inputs).on_solving_grid()
        least = jnp.broadcast_to(saver.grid[0], saver.shape)
        if "consumption" not in saver.outcomes(least)[1]:
            raise SolveError(f'TwoAsset needs "consumption" among the outcomes of {type(saver.household).__name__}.')
        shift = None if (limit := saver.limit()) is None else limit - saver.grid[0]
        return Budget(saver, jnp.asarray(space[-1].points), gross_return, saver.budget_slopes(least)[0], shift)

    def _saver(self, space: Space, inputs: Inputs) -> Saver:
        return self.saving.saver(self.liquid_space(space), inputs)

    def backward(self, later: Values, space: Space, inputs: Inputs, numerics: Numerics = Numerics()) -> Step:  # noqa: B008
        saver = self._saver(space, inputs)
        budget = self.budget(space, inputs)
        shape = (*shape_of(self.liquid_space(space)), budget.illiquid.size)

        def as_cube(x: Array) -> Cube:
            alike = x[0] if self.adjustment.branches else x
            return jnp.moveaxis(jnp.broadcast_to(alike, shape).reshape(*saver.shape, -1), -1, 0)

        expected = _above_limit(saver.expected(materialize({name: as_cube(x) for name, x in later.items()})), budget)
        liquid = expected.pop(MARGINAL_VALUE)
        portfolios = self.adjustment.step(budget, liquid, expected.pop(ILLIQUID_VALUE), expected.get(VALUE))
        if VALUE in expected:
            expected[VALUE] = bounded_value(budget.grid, liquid, expected[VALUE])
        return _step(saver, budget, portfolios, _read_at(portfolios, budget, expected), space, numerics.concave)

    def terminal(self, wanted: frozenset[str], space: Space, inputs: Inputs, concave: bool) -> Step:
        budget = self.budget(space, inputs)
        portfolios = self.adjustment.last(budget)
        others = wanted - {MARGINAL_VALUE, LEFT_MARGINAL_VALUE, ILLIQUID_VALUE}
        nothing = dict.fromkeys(sorted(others), jnp.zeros_like(portfolios.liquid))
        return _step(self._saver(space, inputs), budget, portfolios, nothing, space, concave)

    def asset_choices(self, decision: Decision, space: Space) -> Mapping[str, AssetChoice]:
        liquid, illiquid = (jnp.asarray(axis.points) for axis in space[-2:])
        return {
            "liquid grid": AssetChoice(liquid, decision.variables["liquid_savings"], -2),
            "illiquid grid": AssetChoice(illiquid, decision.variables["illiquid_savings"], -1),
        }

    def budget_slopes(self, decision: Decision, space: Space, inputs: Inputs, axis: int) -> tuple[Array, None]:
        budget = self.budget(space, inputs)
        liquid = self._saver(space, inputs).from_solving_grid(budget.unit).reshape(shape_of(self.liquid_space(space)))
        return budget.gross_return if axis == -1 else liquid[..., None], None

    def least_savings(self, space: Space, inputs: Inputs) -> Array:
        least = self.saving.least_savings(self.liquid_space(space), inputs)
        return least[..., None] if least.ndim else least

    def derivative_checks(self) -> tuple[Check, ...]:
        return self.adjustment.derivative_checks()

    def checks(self, space: Space, inputs: Inputs) -> tuple[Check, ...]:
        budget = self.budget(space, inputs)
        rises = jnp.diff(budget.illiquid) > 0
        unsorted = "illiquid_grid must increase strictly, but the node after {node} does not. Sort it and drop repeats."
        start = "illiquid_grid must start at 0; it starts at {low:g}. Debt belongs on the liquid grid."
        ruinous = "r_illiquid must be above -1; got {rate:g}."
        return (
            Check(rises, Status.INVALID_INPUT, unsorted, node=jnp.argmin(rises)),
            Check(budget.illiquid[0] == 0, Status.INVALID_INPUT, start, low=budget.illiquid[0]),
            Check(budget.gross_return > 0, Status.INVALID_INPUT, ruinous, rate=budget.gross_return - 1),
            *self.saving.checks(self.liquid_space(space), inputs),
            *budget.checks(),
            *self.adjustment.checks(budget),
        )


def _above_limit(expected: Values, budget: Budget) -> Values:
    """The values at savings of `budget.shift` more than each node. Marginal values are read as logs and ratios."""
    if budget.shift is None:
        return expected
    liquid = expected[MARGINAL_VALUE]
    cell, share = place_among(jnp.broadcast_to(budget.grid, liquid.shape), budget.grid + budget.shift)
    read = {name: read_at(x, cell, share, -1) for name, x in expected.items()}
    read[MARGINAL_VALUE] = jnp.exp(read_at(jnp.log(liquid), cell, share, -1))
    ratio = read_at(expected[ILLIQUID_VALUE] / liquid, cell, jnp.minimum(share, 1), -1)
    return read | {ILLIQUID_VALUE: read[MARGINAL_VALUE] * ratio}


def _read_at(portfolios: Portfolios, budget: Budget, values: Values) -> Values:
    """The `values` at the chosen portfolios, by bilinear interpolation."""
    if not values:
        return {}
    chosen = [jnp.moveaxis(x, -3, -2) for x in (portfolios.illiquid, portfolios.liquid)]
    lottery = Save.of(chosen, [budget.illiquid, budget.grid])
    rows = {name: jnp.broadcast_to(jnp.moveaxis(x, -3, -2), chosen[0].shape) for name, x in values.items()}
    return {name: jnp.moveaxis(lottery.pull(x), -2, -3) for name, x in rows.items()}


def _step(saver: Saver, budget: Budget, portfolios: Portfolios, later: Values, space: Space, concave: bool) -> Step:
    """From `portfolios` on the solving grid, and the `later` values that they lead to."""
    saved, chosen = materialize((portfolios.liquid, portfolios.illiquid))
    withdrawn = budget.held - chosen - portfolios.cost
    marginal_value, variables = budget.choose(saved, withdrawn)
    illiquid_value = portfolios.payout * marginal_value / budget.unit + portfolios.locked
    earlier = {**later, MARGINAL_VALUE: marginal_value, ILLIQUID_VALUE: illiquid_value}
    if VALUE in later:
        value = budget.value(saved, later[VALUE], withdrawn) if portfolios.value is None else portfolios.value
        earlier[VALUE] = variables["value"] = value
    if portfolios.feasible is not None:
        earlier[FEASIBLE] = portfolios.feasible
    elif budget.shift is not None:
        earlier[FEASIBLE] = (marginal_value < vast(marginal_value)).astype(marginal_value.dtype)

    liquid = saved if budget.shift is None else saved + budget.shift
    held = variables.get("assets", budget.grid)  # with permanent income, that is not the grid
    own = {
        "assets": held + budget.brought,
        "liquid": held,
        "illiquid": budget.brought,
        "liquid_savings": liquid,
        "illiquid_savings": chosen,
        "adjustment_cost": portfolios.cost,
        "adjusting": (chosen != budget.held).astype(liquid.dtype),
    }
    if saver.copies is not None:
        own |= budget.saver.effective_labor(variables)
    variables = {name: jnp.broadcast_to(x, liquid.shape) for name, x in (variables | own).items()}
    decision = saver.from_solving_grid(Decision(liquid + chosen, marginal_value, variables, jumps=portfolios.jumps))
    if not concave:
        decision = dataclasses.replace(decision, ambiguous=jnp.asarray(portfolios.ambiguous, liquid.dtype))

    def on_space(x: Array) -> Array:
        return jnp.moveaxis(x, -3, -1).reshape(shape_of(space))

    return Step(jax.tree.map(on_space, materialize(saver.earlier(earlier))), decision.map(on_space))
