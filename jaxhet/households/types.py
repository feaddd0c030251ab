"""Permanent types: several households as one, each a block of rows."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains import Chain
from jaxhet.core.parameters import as_float, forwards, shares_check
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import Decision, Household, Inputs, Mortality, OverStates
from jaxhet.households.blocks import UNLIKE, Blocks, SeparateChains, blocks, joined_decision
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.runtime.classes import users_own
from jaxhet.stages.moves import Masses
from jaxhet.stages.period import Period
from jaxhet.stages.space import asset_axes
from jaxhet.stages.stage import Risk


def _has_stages(household: Any) -> bool:
    if not isinstance(household, Household) or household.has_euler_equation:
        return False
    return household.lists_moves or household.carried_shape is not None


@forwards("first_type", "scaled_variables", "state_axis", "rates_of_return")
class Types(OneAssetHousehold):
    """A population of `households` that never change type, in the given `shares` (equal by default).

    They may be any households that have the same grids and stages, and may differ in all else.
    Rows are the first type's states, then the second's, and so on.
    The variable `"type"` counts from 0; the others are those that every type reports.
    """

    households: tuple[Any, ...]
    shares: Float[Array, " types"]

    def __init__(self, households: Sequence[Household], *, shares: ArrayLike | None = None) -> None:
        self.households = tuple(households)
        count = len(self.households)
        if count == 0 or not all(isinstance(household, Household) for household in self.households):
            raise TypeError("Types takes a list of one or more households. LifeCycle goes around Types.")
        stages = {_has_stages(h) and (h.lists_moves, h.state_axis, len(h.shape)) for h in self.households}
        if len(stages) > 1 or len({h.shape[h.state_axis + 2 :] for h in self.households}) > 1:
            raise SolveError(UNLIKE)
        if not self.has_euler_equation and self.has_separate_limit and not any(stages):
            raise SolveError("A borrowing limit apart from the grid needs every type to be a OneAssetHousehold.")
        if len({household.grid.shape for household in self.households}) > 1:
            raise SolveError("All types must use the same grid.")
        if len({household.income_growth() is None for household in self.households}) > 1:
            raise SolveError("Either all types have permanent income, or none. Give the others a shock with one state.")
        carries = any(one.carried_shape and one.has_euler_equation for one in self.households)
        if carries and any(one.has_own_step for one in self.households):
            raise SolveError("A type that writes its own step cannot be joined with one that carries its value.")
        self.shares = jnp.full(count, 1 / count) if shares is None else as_float(shares)
        if self.shares.shape != (count,):
            raise SolveError(f"shares needs one entry for each of the {count} types; got shape {self.shares.shape}.")

    @property
    def grid(self) -> Float[Array, " nodes"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.first_type.grid

    @property
    def chain(self) -> Chain:
        return SeparateChains(tuple(household.chain for household in self.households), self.shares)

    @property
    def iid_states(self) -> int:
        return math.gcd(*(household.iid_states for household in self.households))

    @property
    def first_type(self) -> Household:
        return self.households[0]

    @property
    def type_sizes(self) -> tuple[int, ...]:
        return tuple(household.chain.size for household in self.households)

    @property
    def shape(self) -> tuple[int, ...]:
        own = self.first_type.shape
        place = self.state_axis
        return (*own[:place], sum(self.type_sizes), *own[place + 1 :])

    @property
    def _blocks(self) -> Blocks:
        return Blocks(self.households, self.chain)

    @property
    def _have_stages(self) -> bool:
        """If so, each takes its own step. Otherwise their budgets are joined, and one interpolation serves all."""
        return _has_stages(self.first_type)

    def as_period(self) -> Period:
        return self._blocks if self._have_stages else super().as_period()  # pyright: ignore[reportReturnType]

    def each_type(self, method: str, *by_type: Iterable[Any], inputs: Inputs) -> list[Any]:
        return self._blocks.each(method, *by_type, inputs=inputs)

    def _rows(self, x: OverStates) -> list[OverStates]:
        return blocks(self.type_sizes, x)

    def endogenous_assets(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        return jnp.concatenate(self.each_type("endogenous_knots", self._rows(expected_marginal_value), inputs=inputs))

    def outcomes(self, savings: OverStates, inputs: Inputs) -> dict[str, Array]:
        rows = self._rows(savings)
        found = self.each_type("outcomes_at", rows, inputs=inputs)
        joined = joined_decision([Decision(own, *outcomes) for own, outcomes in zip(rows, found, strict=True)])
        return {**joined.variables, "marginal_value": joined.marginal_value}

    @property
    def has_euler_equation(self) -> bool:
        return all(household.has_euler_equation for household in self.households)

    @property
    def concave(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return all(household.concave for household in self.households if household.has_euler_equation)

    @property
    def carries_value(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return any(household.carries_value for household in self.households if household.has_euler_equation)

    @property
    def has_kinked_rate(self) -> bool:
        return any(household.has_kinked_rate for household in self.households)

    @property
    def has_separate_limit(self) -> bool:
        return any(household.has_separate_limit for household in self.households) or super().has_separate_limit

    def lowest_savings(self, inputs: Inputs) -> Array | None:
        return self.stacked_column(self.each_type("least_savings", inputs=inputs))

    @property
    def dies_by_state(self) -> bool:
        return any(household.dies_by_state for household in self.households)

    @property
    def recursive_preferences(self) -> Risk | None:
        recursive = (one.recursive_preferences is not None for one in self.households if one.has_euler_equation)
        return self if any(recursive) else None

    def expectations(
        self, marginal_value: OverStates, value: OverStates, expect: Callable[[Array], Array]
    ) -> tuple[OverStates, OverStates]:
        """Each type takes its own. Its rows are set among zeros, since `expect` is over all the states."""

        def own(household: OneAssetHousehold, rows: slice) -> tuple[OverStates, OverStates]:
            def own_expect(x: Array) -> Array:
                return expect(jnp.pad(x, ((rows.start, len(value) - rows.stop), (0, 0))))[rows]

            return household.expectations(marginal_value[rows], value[rows], own_expect)

        slopes, values = zip(*map(own, self.households, self._blocks.rows), strict=True)
        return jnp.concatenate(slopes), jnp.concatenate(values)

    def slope_of_value(self, marginal_value: OverStates, value: OverStates) -> OverStates:
        each = zip(self.households, self._blocks.rows, strict=True)
        return jnp.concatenate([one.slope_of_value(marginal_value[rows], value[rows]) for one, rows in each])

    def assets_in_effect(self, inputs: Inputs) -> OverStates:
        return jnp.concatenate(self.each_type("assets_in_effect", inputs=inputs))

    def value_of_saving(self, savings: OverStates, continuation: OverStates, inputs: Inputs) -> OverStates:
        rows = self._rows(savings), self._rows(continuation)
        return jnp.concatenate(self.each_type("value_of_saving", *rows, inputs=inputs))

    @property
    def written_by_user(self) -> bool:
        return super().written_by_user or any(household.written_by_user for household in self.households)

    @property
    def has_own_step(self) -> bool:
        return super().has_own_step or any(household.has_own_step for household in self.households)

    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        if not any(household.has_own_step for household in self.households):
            return super().backward(expected_marginal_value, inputs, interpolation)
        each = zip(self.households, self._rows(expected_marginal_value), self._blocks.own_inputs(inputs), strict=True)
        return joined_decision([household.backward(rows, own, interpolation) for household, rows, own in each])

    def last_period(self, inputs: Inputs) -> Decision:
        if self._have_stages or any(household.has_own_step for household in self.households):
            return self._blocks.terminal(inputs)
        return super().last_period(inputs)

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        each = zip(self.households, self._blocks.split(decision), self._blocks.own_inputs(inputs), strict=True)
        return self._blocks.joined(decision, [one.cash_per_unit(part, own, axis) for one, part, own in each])

    def mpc_at_limit(self, decision: Decision, inputs: Inputs) -> Array | None:
        parts = self.each_type("mpc_at_limit", self._blocks.split(decision), inputs=inputs)
        return None if any(part is None for part in parts) else self._blocks.joined(decision, parts)

    def repayment_checks(
        self, decision: Decision, mass: Masses, foreseen: ArrayLike, inputs: Inputs
    ) -> tuple[Check, ...]:
        if not self._have_stages:
            return super().repayment_checks(decision, mass, foreseen, inputs)
        masses = blocks(self.type_sizes, mass, self._blocks.axis)
        own = self._blocks.split(decision), masses, [foreseen] * len(masses)
        return tuple(itertools.chain(*self.each_type("repayment_checks", *own, inputs=inputs)))

    def lasting_limit_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        return () if self._have_stages else super().lasting_limit_checks(inputs)

    def least_savings(self, inputs: Inputs) -> Array:
        if not self._have_stages or not self.has_separate_limit:
            return super().least_savings(inputs)
        return self._blocks.joined(self.last_period(inputs), self.each_type("least_savings", inputs=inputs))

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        if not self.written_by_user:
            return ()
        own = self.each_type("budget_checks", self._blocks.split(decision), inputs=inputs)
        return *(() if self._have_stages else super().budget_checks(decision, inputs)), *itertools.chain(*own)

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        grids = zip(*(asset_axes(household.named_axes()) for household in self.households), strict=True)
        same_grids = [jnp.stack([axis.points for axis in each]) == each[0].points for each in grids]
        trends = [trend for household in self.households if (trend := household.income_trend()) is not None]
        same_trend = "All types must have the same trend, or one would come to own everything. Give trend=."
        return (
            shares_check("The types' shares", self.shares),
            *(Check(trend == trends[0], Status.INVALID_INPUT, same_trend) for trend in trends[1:]),
            *(Check(same, Status.INVALID_INPUT, "All types must use the same grids.") for same in same_grids),
            *itertools.chain(*self.each_type("checks", inputs=inputs)),
        )

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        return tuple(itertools.chain(*self.each_type("stationarity_checks", inputs=inputs)))

    def highest_rate(self) -> Float[Array, ""] | None:
        known = [rate for household in self.households if (rate := household.highest_rate()) is not None]
        return jnp.min(jnp.stack(known)) if known else None

    def long_run_efficiency(self) -> Float[Array, ""]:
        return self.shares @ jnp.stack([household.mean_efficiency() for household in self.households])

    def efficiency_by_state(self) -> Float[Array, " states"] | None:
        if any(users_own(household, "mean_efficiency") for household in self.households):
            return None
        column = self.stacked_column(household.efficiency_by_state() for household in self.households)
        return None if column is None else column[:, 0]

    def long_run_permanent_income(self) -> Float[Array, ""]:
        return self.shares @ jnp.asarray([household.mean_permanent_income() for household in self.households])

    def resource_gap(self) -> str | None:
        return next((gap for household in self.households if (gap := household.resource_gap())), None)

    def stationary_only(self) -> str | None:
        return next((reason for household in self.households if (reason := household.stationary_only())), None)

    def stacked_column(self, parts: Iterable[Array | float | None]) -> Float[Array, "states 1"] | None:
        """Each type's number, or values over its states, as one column. None if any is missing."""
        columns = []
        for household, part in zip(self.households, parts, strict=True):
            if part is None:
                return None
            columns.append(jnp.broadcast_to(jnp.reshape(part, (-1, 1)), (household.chain.size, 1)))
        return jnp.concatenate(columns)

    def mortality(self, inputs: Inputs) -> Mortality | None:
        parts = self.each_type("mortality", inputs=inputs)
        if all(part is None for part in parts):
            return None
        parts = [Mortality(0 * self.grid[0], self.grid[0]) if part is None else part for part in parts]
        return Mortality(*(self.stacked_column(field) for field in zip(*parts, strict=True)))  # pyright: ignore[reportArgumentType]

    def limiting_growth(self, inputs: Inputs) -> Float[Array, "states 1"] | None:
        return self.stacked_column(self.each_type("limiting_growth", inputs=inputs))

    @property
    def may_have_fat_tail(self) -> bool:
        known = all(type(h).limiting_growth is not Household.limiting_growth for h in self.households)
        return known and not self._have_stages and any(household.may_have_fat_tail for household in self.households)

    def income_trend(self) -> Float[Array, ""] | None:
        return self.first_type.income_trend()

    def income_growth(self) -> Float[Array, "states 1"] | None:
        return self.stacked_column(household.income_growth() for household in self.households)
