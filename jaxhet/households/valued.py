"""The endogenous grid method for a household that carries its value: with an upper envelope, or with a kinked rate."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import Check, Status
from jaxhet.households.crossing import AtFixedSavings, Crossing, crossing_of, saved_by_crossing
from jaxhet.numerics.envelope import AT_LIMIT, beside_jumps, best_segments, falls, read_along
from jaxhet.numerics.interpolation import Interpolation, interpolate, locate, pick
from jaxhet.runtime.devices import materialize

if TYPE_CHECKING:
    from jaxhet.households.base import Inputs
    from jaxhet.households.egm import OneAssetHousehold

Rows = Float[Array, "rows nodes"]
Grid = Float[Array, " nodes"]


class Saver(Protocol):
    """What the step asks of a one-asset household, or of several that are stacked as rows."""

    @property
    def grid(self) -> Grid: ...
    def endogenous_knots(self, expected_marginal_value: Rows, inputs: "Inputs", /) -> Rows: ...
    def assets_in_effect(self, inputs: "Inputs", /) -> Rows: ...
    def outcomes_at(self, savings: Rows, inputs: "Inputs", /) -> tuple[Rows, dict[str, Rows]]: ...
    def value_of_saving(self, savings: Rows, continuation: Rows, inputs: "Inputs", /) -> Rows: ...
    def slope_of_value(self, marginal_value: Rows, value: Rows, /) -> Rows: ...


class Stacked(eqx.Module):
    """A household in several circumstances, as one `Saver` whose rows run over those and then states."""

    household: "OneAssetHousehold"

    @property
    def grid(self) -> Grid:
        return self.household.grid

    @abc.abstractmethod
    def each(self, function: Callable[..., Any], inputs: "Inputs", *rows: Rows) -> Any:
        """`function(household, *arrays, inputs)` in each circumstance, from rows and to rows."""

    def endogenous_knots(self, expected_marginal_value: Rows, inputs: "Inputs") -> Rows:
        return self.each(lambda household, *x: household.endogenous_knots(*x), inputs, expected_marginal_value)

    def outcomes_at(self, savings: Rows, inputs: "Inputs") -> tuple[Rows, dict[str, Rows]]:
        return self.each(lambda household, *x: household.outcomes_at(*x), inputs, savings)

    def value_of_saving(self, savings: Rows, continuation: Rows, inputs: "Inputs") -> Rows:
        return self.each(lambda household, *x: household.value_of_saving(*x), inputs, savings, continuation)

    def slope_of_value(self, marginal_value: Rows, value: Rows) -> Rows:
        return self.each(lambda household, *x: household.slope_of_value(*x[:2]), {}, marginal_value, value)


class Plan(NamedTuple):
    """The best savings at each node, and what follows from them."""

    savings: Rows
    marginal_value: Rows
    value: Rows
    variables: dict[str, Rows]
    knots: Rows | None = None
    affordable: Bool[Array, "rows nodes"] | None = None
    jumps: Bool[Array, "rows nodes"] | None = None
    crossing: Crossing | None = None


def packed(marginal_value: Array, value: Array) -> Array:
    """The pair as `Decision.carried` holds it."""
    return jnp.stack(materialize((jnp.log(marginal_value), jnp.arcsinh(value))))


def unpacked(carried: Array) -> tuple[Array, Array]:
    return jnp.exp(carried[0]), jnp.sinh(carried[1])


def concave_plan(
    saver: Saver, expected: tuple[Rows, Rows], inputs: "Inputs", kind: Interpolation, growth: Array | None
) -> Plan:
    """Where the Euler equation has one solution. Above the grid, savings have the slope `growth` if that is given."""
    grid, knots = saver.grid, saver.endogenous_knots(expected[0], inputs)
    savings = jnp.where(grid < knots[:, :1], grid[0], interpolate(knots, grid, grid, kind))
    if growth is not None:
        savings = jnp.where(grid > knots[:, -1:], grid[-1] + growth[:, None] * (grid - knots[:, -1:]), savings)
    savings = _zero_if_beside(savings)
    cell = locate(grid, savings)
    continuation = interpolate(
        jnp.broadcast_to(grid, knots.shape), bounded_value(grid, *expected), savings, kind, index=cell
    )
    marginal_value, variables = saver.outcomes_at(savings, inputs)
    return Plan(savings, marginal_value, saver.value_of_saving(savings, continuation, inputs), variables, knots)


def best_plan(saver: Saver, expected: tuple[Rows, Rows], inputs: "Inputs") -> Plan:
    """The upper envelope. Savings and the continuation value are linear along each segment between two knots."""
    grid, later = saver.grid, bounded_value(saver.grid, *expected)
    knots, assets = saver.endogenous_knots(expected[0], inputs), saver.assets_in_effect(inputs)

    def worth(segment: Int[Array, "rows nodes"]) -> Rows:
        own, own_inputs, own_knots, own_assets, own_later = without_gradient((saver, inputs, knots, assets, later))
        savings, continuation = read_along(own_knots, own_assets, segment, own.grid, own_later)
        return own.value_of_saving(savings, continuation, own_inputs)

    segment = best_segments(*jax.lax.stop_gradient((knots, assets)), worth)
    chosen, continuation = read_along(knots, assets, segment, grid, later)
    affordable, standing_in = _affordable(saver, inputs)
    savings, jumps = jnp.where(affordable, _zero_if_beside(chosen), standing_in), jnp.any(falls(knots))

    # If the policy jumps anywhere, derivatives come from the value alone: see `crossing`.
    free = (segment != AT_LIMIT) & affordable
    held = jnp.where(jumps & free, jax.lax.stop_gradient(savings), savings)
    cell = jnp.maximum(segment, 0)
    gain = (pick(later, cell + 1) - pick(later, cell)) / pick(jnp.diff(grid), cell)
    value = saver.value_of_saving(held, continuation + jax.lax.stop_gradient(gain) * (held - savings), inputs)

    def flows() -> Crossing:
        def slope(savings: Rows) -> Rows:
            return saver.slope_of_value(saver.outcomes_at(savings, inputs)[0], value)

        fixed = jax.jvp(slope, (held,), (jnp.ones_like(held),))
        found = crossing_of(grid, jnp.where(affordable, savings, grid[0]), AtFixedSavings(value, *fixed), jumps)
        return found * (affordable & jnp.roll(affordable, 1, axis=1))

    crossing = jax.lax.cond(jumps, flows, lambda: jnp.zeros((2, *savings.shape), savings.dtype))
    mean_savings = jnp.where(grid == grid[0], savings, held) + saved_by_crossing(savings, crossing)
    return Plan(
        savings=jnp.where(affordable, mean_savings, grid[0]),
        marginal_value=saver.outcomes_at(savings, inputs)[0],
        value=value,
        variables=saver.outcomes_at(mean_savings, inputs)[1],
        affordable=affordable,
        jumps=beside_jumps(knots, segment),
        crossing=crossing,
    )


def last_plan(saver: Saver, inputs: "Inputs") -> Plan:
    """With no future, all but `grid[0]` is consumed."""
    affordable, standing_in = _affordable(saver, inputs)
    least = jnp.broadcast_to(saver.grid[0], affordable.shape)
    savings, nothing = jnp.where(affordable, least, standing_in), jnp.zeros_like(least)
    marginal_value, variables = saver.outcomes_at(savings, inputs)
    value = saver.value_of_saving(savings, nothing, inputs)
    return Plan(least, marginal_value, value, variables, None, affordable, nothing > 0, jnp.stack([nothing, nothing]))


def _affordable(saver: Saver, inputs: "Inputs") -> tuple[Bool[Array, "rows nodes"], Rows]:
    """Where consumption at the limit is not negative; and elsewhere, savings that keep every outcome finite."""
    saver, inputs = without_gradient((saver, inputs))
    least = jnp.broadcast_to(saver.grid[0], saver.assets_in_effect(inputs).shape)
    consumption = saver.outcomes_at(least, inputs)[1].get("consumption", jnp.ones_like(least))
    return ~(consumption < 0), least + 2 * jnp.minimum(consumption, 0)


def bounded_value(grid: Grid, marginal_value: Rows, value: Rows) -> Rows:
    """Where nothing can be consumed at the first node, its value would spread upward through every interpolation."""
    lowest = value[:, 1] - 10 * marginal_value[:, 1] * (grid[1] - grid[0])
    bottomless = (marginal_value[:, 0] > 1e6 * marginal_value[:, 1]) & (value[:, 0] < lowest)
    return jnp.concatenate([jnp.where(bottomless, lowest, value[:, 0])[:, None], value[:, 1:]], axis=1)


def _just_below_zero(like: Array) -> float:
    return -(float(jnp.finfo(like.dtype).tiny) ** 0.25)


def _zero_if_beside(savings: Rows) -> Rows:
    return jnp.where((savings < 0) & (savings >= 2 * _just_below_zero(savings)), 0, savings)


def with_zero_twice(grid: Grid) -> Grid:
    """The grid with one more node, just below zero, where the marginal value is that of a borrower."""
    below, place = jnp.sum(grid < 0), jnp.arange(grid.size + 1)
    return jnp.where(place == below, _just_below_zero(grid), grid[jnp.where(place > below, place - 1, place)])


def with_zero_once(tree: Any, grid: Grid) -> Any:
    """Arrays over the nodes of `with_zero_twice(grid)`, on those of `grid`."""
    return jax.tree.map(lambda x: jnp.where(grid < 0, x[..., :-1], x[..., 1:]), tree)


def resolution_check(saver: Saver, inputs: "Inputs") -> Check:
    """That rounding leaves enough of the gain from doubling consumption to rank choices by, at the first node."""
    last = last_plan(saver, inputs)
    consumption = last.variables.get("consumption", jnp.ones_like(last.value))
    doubled = saver.value_of_saving(last.savings - consumption, jnp.zeros_like(consumption), inputs)
    consumption, gain, level = (x[:, 0] for x in (consumption, doubled - last.value, jnp.abs(last.value)))
    least = jnp.finfo(level.dtype).eps ** 0.45
    message = (
        "In these units utility hardly changes with consumption, so rounding would decide between choices. Measure "
        "money in a larger unit, such as mean income."
    )
    lost = (gain < least * level) | (consumption < 1e-6 * jnp.max(consumption))
    return Check(~jnp.all(lost), Status.INVALID_INPUT, message)


def value_check(name: str, grid: Grid, marginal_value: Array, value: Array) -> Check:
    """That the value rises with assets as the marginal value says, which it does only if both come from one problem."""
    left, right = marginal_value[..., :-1], marginal_value[..., 1:]
    rise = jnp.diff(value)
    smooth = (jnp.abs(left / right - 1) < 0.1) & (
        left * jnp.diff(grid) > 1e4 * jnp.finfo(grid.dtype).eps * jnp.abs(value[..., 1:])
    )
    gap = jnp.where(smooth, jnp.clip(rise / jnp.diff(grid) / jnp.sqrt(left * right) - 1, -1, 1), 0)
    astray = jnp.maximum(jnp.maximum(jnp.sum(gap > 0.03), jnp.sum(gap < -0.03)), jnp.sum(jnp.abs(gap) > 0.06))
    message = (
        f"The value of {name} does not rise with assets as its marginal value says: they differ by about {{gap:.0%}}. "
        'Check that "utility" belongs to the marginal utility in its two methods, that both hold the same budget, and '
        "that its Euler equation discounts by `beta`; for any other discounting, write `aggregate`."
    )
    return Check(
        ~(astray > 0.6 * jnp.sum(smooth) + 5),
        Status.INVALID_INPUT,
        message,
        gap=jnp.sum(jnp.abs(gap)) / jnp.sum(smooth),
    )
