"""The household with one asset, solved by the endogenous grid method."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import users_own
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households import limits, valued
from jaxhet.households.assumptions import one_budget_checks
from jaxhet.households.base import DESTITUTE, Decision, Future, Household, Inputs, OverStates
from jaxhet.households.flats import Flats, at_zero
from jaxhet.households.regrid import on_grid
from jaxhet.numerics.corners import interpolate_between
from jaxhet.numerics.interpolation import Interpolation, interpolate, locate

# Savings are lowered by this much, and by the rounding in a debt, before outcomes are computed. That changes no
# ordinary number, but leaves a household with no resources a finite marginal value, which a zero probability can then
# multiply.
_CRUMB = 1e-18


class OneAssetHousehold(Household):
    """A household with one asset, solved by the endogenous grid method (Carroll 2006).

    A subclass has the fields `income` and `grid`, and writes `endogenous_assets` and `outcomes`. The library
    interpolates between the two, imposes the borrowing limit `grid[0]` and finds the fixed point. For a limit apart
    from the grid, write `lowest_savings` too.

    If the problem is not concave, set `concave = False` in the class. The solver then carries the value too, and picks
    the best solution of the Euler equation. That needs a field `beta` and the outcome `"utility"`, or a method
    `aggregate`. For recursive preferences set `carries_value = True`, and write `expectations` and `aggregate`.
    """

    concave = True
    carries_value = False
    has_euler_equation = True

    @abc.abstractmethod
    def endogenous_assets(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        """The assets from which each node of the grid is the best choice of savings: the Euler equation, inverted.

        `expected_marginal_value[e, j]` is the expectation in state `e` after saving `grid[j]`, not yet discounted.
        """

    @abc.abstractmethod
    def outcomes(self, savings: OverStates, inputs: Inputs) -> Mapping[str, Array]:
        """What follows from bringing in `grid` and choosing `savings`. It must include `"marginal_value"`."""

    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        endogenous = self.endogenous_knots(expected_marginal_value, inputs)
        if self.has_separate_limit:
            endogenous, limit = limits.distinct(endogenous, self.grid), limits.by_state(self, inputs)
            cell, flats = locate(endogenous, self.grid), Flats(limit)
            savings = flats.savings(endogenous, self.grid, self.grid, interpolation, cell)
            outcomes, cell = self.affordable_outcomes(savings, inputs), jnp.maximum(cell, locate(self.grid, limit))
            return Decision(savings, *outcomes, endogenous, cell, flats=flats)
        cell = locate(endogenous, self.grid)
        unconstrained = interpolate(endogenous, self.grid, self.grid, interpolation, index=cell)
        savings = jnp.where(self.grid < endogenous[:, :1], self.grid[0], unconstrained)
        return Decision(savings, *self.outcomes_at(savings, inputs), endogenous, cell)

    def decision_on(
        self, assets: Float[Array, " other"], savings: Array, decision: Decision, inputs: Inputs, read: Callable
    ) -> Decision:
        if not self.has_euler_equation:
            return super().decision_on(assets, savings, decision, inputs, read)
        marginal_value, variables = on_grid(self, assets).affordable_outcomes(savings, inputs)
        if self.carried_shape is not None:
            variables["value"] = read(decision.variables["value"])
        return Decision(savings, marginal_value, variables)

    def lowest_savings(self, inputs: Inputs) -> ArrayLike | None:
        """The borrowing limit, if it is not `grid[0]`: a number on the grid's range, or one for each state.

        Whoever brings in less repays at once. It needs `"consumption"` among the outcomes.
        """
        return None

    @property
    def has_separate_limit(self) -> bool:
        return users_own(self, "lowest_savings")

    def least_savings(self, inputs: Inputs) -> Array:
        if not self.has_separate_limit:
            return self.grid[0]
        limit = self.lowest_savings(inputs)
        return limits.as_limit(self, self.grid[0] if limit is None else limit)

    def affordable_outcomes(self, savings: OverStates, inputs: Inputs) -> tuple[OverStates, dict[str, OverStates]]:
        """`outcomes_at`, for savings that some nodes below a borrowing limit may be unable to pay for."""
        if self.has_separate_limit:
            return limits.outcomes_within(self, savings, inputs)
        return self.outcomes_at(savings, inputs)

    def expectations(
        self, marginal_value: OverStates, value: OverStates, expect: Callable[[Array], Array]
    ) -> tuple[OverStates, OverStates]:
        """From next period's pair, what `endogenous_assets` and `aggregate` take. `expect` averages over states."""
        return expect(marginal_value), expect(value)

    def slope_of_value(self, marginal_value: OverStates, value: OverStates) -> OverStates:
        """What `expectations` of the period before gets, if `"marginal_value"` is in units that depend on the date."""
        return marginal_value

    def aggregate(self, outcomes: Mapping[str, Array], continuation: OverStates, inputs: Inputs) -> OverStates:
        """Today's value, from the outcomes and the continuation value of the savings: `utility + beta continuation`."""
        beta = getattr(self, "beta", None)
        if "utility" not in outcomes or not isinstance(beta, jax.Array):
            raise SolveError(
                f'To compare choices, {type(self).__name__} needs a field `beta` and "utility" among its outcomes, or '
                "a method `aggregate`."
            )
        return outcomes["utility"] + (beta[:, None] if beta.ndim == 1 else beta) * continuation

    @property
    def lists_moves(self) -> bool:
        return not self.concave

    @property
    def carried_shape(self) -> tuple[int, ...] | None:
        carries = self.carries_value or self.has_kinked_rate or not self.concave
        return (2, self.chain.size, self.grid.shape[-1] + self.has_kinked_rate) if carries else None

    def lottery_only(self) -> str | None:
        if not self.concave:
            return "the problem is not concave, so savings may jump"
        hidden = self.has_separate_limit and self.has_own_step
        return "a step of the household's own does not say where its borrowing limit binds" if hidden else None

    def backward_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, future: Future | None = None
    ) -> Decision:
        if self.carried_shape is None:
            return super().backward_step(later, inputs, interpolation, future)
        future, saver = future or Future(self.chain), self.on_solving_grid()
        expected = saver.expectations(*valued.unpacked(later), future.expect)
        if self.concave and (self.has_kinked_rate or self.has_separate_limit):
            return self._decided_with_flats(saver, expected, inputs, interpolation, future.growth)
        if self.concave:
            return self.decision_of_plan(valued.concave_plan(saver, expected, inputs, interpolation, future.growth))
        return self.decision_of_plan(valued.best_plan(saver, expected, inputs))

    def with_bequest(self, later: Array, survival: Array, glow: Callable[[Array], tuple[Array, Array]]) -> Array:
        if users_own(self, "expectations") or not self.has_euler_equation:
            return super().with_bequest(later, survival, glow)
        pairs = zip(valued.unpacked(later), glow(self.on_solving_grid().grid), strict=True)
        return valued.packed(*(survival * alive + (1 - survival) * dead for alive, dead in pairs))

    def decision_of_plan(self, plan: valued.Plan) -> Decision:
        carried = valued.packed(self.slope_of_value(plan.marginal_value, plan.value), plan.value)
        jumps = crossing = None
        knots, plan = None if self.has_kinked_rate else plan.knots, self.from_solving_grid(plan._replace(knots=None))
        if not self.concave and plan.jumps is not None:
            jumps, crossing = plan.jumps.astype(carried.dtype), plan.crossing
        variables = {**plan.variables, "value": plan.value}
        return Decision(
            plan.savings, plan.marginal_value, variables, knots, carried=carried, jumps=jumps, crossing=crossing
        )

    def _decided_with_flats(
        self,
        saver: Self,
        expected: tuple[OverStates, OverStates],
        inputs: Inputs,
        kind: Interpolation,
        growth: Array | None,
    ) -> Decision:
        """The concave step under a kinked rate or a separate limit. `saver` is this household on its solving grid."""
        grid, knots = self.grid, saver.endogenous_knots(expected[0], inputs)
        limit = limits.by_state(self, inputs) if self.has_separate_limit else None
        flats = Flats(limit, at_zero(knots, grid) if self.has_kinked_rate else None)
        knots, later = self.from_solving_grid((knots, valued.bounded_value(saver.grid, *expected)))
        knots = knots if limit is None else limits.distinct(knots, grid)
        savings = flats.savings(knots, grid, saver.grid, kind)
        if growth is not None:
            past = saver.grid - knots[:, -1:]
            savings = jnp.where(past > 0, grid[-1] + growth[:, None] * past, savings)
        continuation = interpolate_between(
            jnp.broadcast_to(grid, knots.shape), later, savings, kind, flats.corners(grid)
        )
        decision = self.decision_of_plan(saver._plan_of(savings, continuation, inputs))
        return dataclasses.replace(decision, endogenous_assets=knots, flats=flats)

    def _plan_of(self, savings: OverStates, continuation: OverStates, inputs: Inputs) -> valued.Plan:
        marginal_value, variables = self.affordable_outcomes(savings, inputs)
        paid = limits.affordable_savings(self, savings, inputs) if self.has_separate_limit else savings
        return valued.Plan(savings, marginal_value, self.value_of_saving(paid, continuation, inputs), variables)

    def on_solving_grid(self) -> Self:
        if not self.concave:
            limits.refuse_limit(self, "A household with a floor, or whose problem is not concave,")
        return on_grid(self, valued.with_zero_twice(self.grid)) if self.has_kinked_rate else self

    def from_solving_grid(self, arrays: Any) -> Any:
        return valued.with_zero_once(arrays, self.grid) if self.has_kinked_rate else arrays

    def endogenous_knots(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        return self.broadcast_to_states("endogenous_assets", self.endogenous_assets(expected_marginal_value, inputs))

    def assets_in_effect(self, inputs: Inputs) -> OverStates:
        """The assets at which `endogenous_assets` would give each node's cash: the grid, unless a floor tops it up."""
        return jnp.broadcast_to(self.grid, self.shape)

    def value_of_saving(self, savings: OverStates, continuation: OverStates, inputs: Inputs) -> OverStates:
        value = self.aggregate(self.outcomes_at(savings, inputs)[1], continuation, inputs)
        return self.broadcast_to_states("aggregate", value)

    def budget_slopes(self, savings: OverStates, inputs: Inputs) -> tuple[OverStates, OverStates]:
        """How much cash a unit of assets brings, and how much consumption a unit of savings costs.

        Both are read from the household's own budget, so taxes on interest and a choice of hours are allowed for.
        """

        def consumption(grid: Array, savings: Array) -> Array:
            return on_grid(self, grid).outcomes_at(savings, inputs)[1]["consumption"]

        by_assets = jax.jvp(lambda grid: consumption(grid, savings), (self.grid,), (jnp.ones_like(self.grid),))[1]
        cost = -jax.jvp(lambda savings: consumption(self.grid, savings), (savings,), (jnp.ones_like(savings),))[1]
        return by_assets / cost, cost

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        return self.budget_slopes(decision.savings, inputs)[0]

    def last_period(self, inputs: Inputs) -> Decision:
        if self.carried_shape is not None and self.has_separate_limit:
            saver = self.on_solving_grid()
            savings = jnp.broadcast_to(self.least_savings(inputs), saver.shape)
            return self.decision_of_plan(saver._plan_of(savings, jnp.zeros_like(savings), inputs))
        if self.carried_shape is not None:
            return self.decision_of_plan(valued.last_plan(self.on_solving_grid(), inputs))
        savings = jnp.broadcast_to(self.least_savings(inputs), self.shape)
        return Decision(savings, *self.affordable_outcomes(savings, inputs))

    def outcomes_at(self, savings: OverStates, inputs: Inputs) -> tuple[OverStates, dict[str, OverStates]]:
        """The marginal value and the other outcomes of `savings`, each over all states."""
        outcomes = dict(self.outcomes(savings - self._crumb(), inputs))
        if "marginal_value" not in outcomes:
            raise SolveError(f'{type(self).__name__}.outcomes must return "marginal_value"; it has {list(outcomes)}.')
        outcomes = {name: self.broadcast_to_states(name, value) for name, value in outcomes.items()}
        marginal_value, most = outcomes.pop("marginal_value"), float(jnp.finfo(self.grid.dtype).max) ** 0.9
        return jnp.where(marginal_value > most, most, marginal_value) if users_own(self) else marginal_value, outcomes

    def outcomes_again(self, decision: Decision, inputs: Inputs) -> dict[str, OverStates]:
        return self.outcomes_at(decision.savings, inputs)[1] if self.has_euler_equation else {}

    def _crumb(self) -> Float[Array, ""]:
        return _CRUMB + 4 * jnp.finfo(self.grid.dtype).eps * jnp.maximum(-jax.lax.stop_gradient(self.grid[0]), 0)

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        """That `endogenous_assets` and `outcomes` hold the same budget, to about 0.1% of consumption."""
        if not users_own(self):
            return ()
        if self.carried_shape is None:
            return one_budget_checks(self, decision, inputs)
        if type(self).expectations is not OneAssetHousehold.expectations:  # its value may be in other units
            return ()
        return (
            valued.value_check(type(self).__name__, self.grid, decision.marginal_value, decision.variables["value"]),
        )

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """A household at the limit must be able to stay there. Consumption from standing still is zero at the
        natural limit, which is found by extending it from the two lowest nodes."""
        if self.has_separate_limit:
            return (limits.on_grid_check(self, inputs),)
        consumption = self.outcomes_at(jnp.broadcast_to(self.grid, self.shape), inputs)[1].get("consumption")
        if consumption is None:
            return ()
        lowest = consumption[:, 0]
        slope = (consumption[:, 1] - lowest) / (self.grid[1] - self.grid[0])
        repayable = (lowest >= 0) | ~(slope > 0) | (self.grid[0] >= 0)
        natural = jnp.max(jnp.where(slope > 0, self.grid[0] - lowest / slope, -jnp.inf))
        too_low = (
            "The borrowing limit grid[0] = {limit:g} is below the natural limit, {natural:.5g}: in its worst state a "
            "household could not pay the interest. Start the grid above the natural limit."
        )
        return (
            *([] if self.concave else [valued.resolution_check(self, inputs)]),
            Check(repayable, Status.BELOW_NATURAL_LIMIT, too_low, limit=self.grid[0], natural=natural),
            Check(lowest >= 0, Status.INVALID_INPUT, DESTITUTE, limit=self.grid[0], lowest=jnp.min(lowest)),
        )

    def broadcast_to_states(self, name: str, value: Array) -> OverStates:
        value = jnp.asarray(value, self.grid.dtype)
        fits = value.ndim <= 2 and all(n in (1, m) for n, m in zip(value.shape[::-1], self.shape[::-1], strict=False))
        if not fits:
            raise SolveError(
                f"{type(self).__name__} returned {name!r} with shape {value.shape}; it must broadcast to (states, "
                f"nodes) = {self.shape}. Write a value for each state as a column: income.states[:, None]."
            )
        return jnp.broadcast_to(value, self.shape)
