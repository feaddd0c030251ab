"""The endogenous grid method with an upper envelope (Iskhakov, Jørgensen, Rust and Schjerning 2017)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import Check, Status
from jaxhet.numerics.envelope import AT_LIMIT, beside_jumps, best_segments, falls, read_along
from jaxhet.numerics.interpolation import locate, pick, share_of_cell
from jaxhet.stages.crossing import AtFixedSavings, Crossing, crossing_of, saved_by_crossing
from jaxhet.stages.decision import Decision
from jaxhet.stages.flats import Grid, distinct, vast, zero_if_beside
from jaxhet.stages.saver import Rows, Saver

Flags = Bool[Array, "rows nodes"]


def best_decision(saver: Saver, marginal_value: Rows, value: Rows) -> tuple[Decision, Flags]:
    """The best of all solutions of the Euler equation, given the expected values; and where any is affordable.

    Savings and the continuation value are linear along each segment between two knots.
    """
    grid = saver.grid
    limit = saver.limit()
    later = bounded_value(grid, marginal_value, value)
    knots = saver.knots(marginal_value)
    knots = knots if limit is None else distinct(knots, grid)
    assets = saver.assets_in_effect()

    def choice_value(segment: Int[Array, "rows nodes"]) -> Rows:
        fixed, given = without_gradient((saver, (knots, assets, grid, later, limit)))
        return fixed.value(*_candidate(segment, *given))

    segment = best_segments(*jax.lax.stop_gradient((knots, assets)), choice_value)
    chosen, continuation = _candidate(segment, knots, assets, grid, later, limit)
    least = saver.least_savings()
    affordable, standing_in = _affordable(saver)
    savings = jnp.where(affordable, zero_if_beside(chosen), standing_in)

    # If the policy jumps anywhere, derivatives come from the value alone: see `crossing`.
    jumps = jnp.any(falls(knots))
    free = (segment != AT_LIMIT) & affordable
    free = free if limit is None else free & (chosen > limit)
    held = jnp.where(jumps & free, jax.lax.stop_gradient(savings), savings)
    cell = jnp.maximum(segment, 0)
    gain = (pick(later, cell + 1) - pick(later, cell)) / pick(jnp.diff(grid), cell)
    value = saver.value(held, continuation + jax.lax.stop_gradient(gain) * (held - savings))

    def flows() -> Crossing:
        def slope(savings: Rows) -> Rows:
            return saver.slope_of_value(saver.outcomes(savings)[0], value)

        fixed = jax.jvp(slope, (held,), (jnp.ones_like(held),))
        found = crossing_of(grid, jnp.where(affordable, savings, least), AtFixedSavings(value, *fixed), jumps)
        return found * (affordable & jnp.roll(affordable, 1, axis=1))

    crossing = jax.lax.cond(jumps, flows, lambda: jnp.zeros((2, *savings.shape), savings.dtype))
    mean_savings = jnp.where(grid == grid[0], savings, held) + saved_by_crossing(savings, crossing)
    decision = Decision(
        jnp.where(affordable, mean_savings, least),
        _marginal_value(saver, savings, affordable),
        {**saver.outcomes(mean_savings)[1], "value": value},
        jumps=beside_jumps(knots, segment).astype(value.dtype),
        crossing=crossing,
    )
    return decision, affordable


def _candidate(
    segment: Int[Array, "rows nodes"], knots: Rows, assets: Rows, grid: Grid, later: Rows, limit: Array | None
) -> tuple[Rows, Rows]:
    """The savings on each `segment`, raised to any `limit`, and their continuation value."""
    savings, continuation = read_along(knots, assets, segment, grid, later)
    if limit is None:
        return savings, continuation
    cell = locate(grid, limit)
    low = pick(later, cell)
    at_limit = low + share_of_cell(grid, limit, cell) * (pick(later, cell + 1) - low)
    return jnp.where(savings <= limit, limit, savings), jnp.where(savings <= limit, at_limit, continuation)


def last_decision(saver: Saver) -> tuple[Decision, Flags]:
    """`best_decision` with no future: all that may be is consumed."""
    affordable, standing_in = _affordable(saver)
    least = saver.least_savings()
    savings = jnp.where(affordable, least, standing_in)
    nothing = jnp.zeros_like(least)
    variables = {**saver.outcomes(savings)[1], "value": saver.value(savings, nothing)}
    marginal_value = _marginal_value(saver, savings, affordable)
    return Decision(least, marginal_value, variables, jumps=nothing, crossing=jnp.stack([nothing, nothing])), affordable


def _affordable(saver: Saver) -> tuple[Flags, Rows]:
    """Where consumption at the limit is not negative; and elsewhere, savings that keep every outcome finite."""
    fixed = without_gradient(saver)
    least = fixed.least_savings()
    standing_in = fixed.affordable(least)
    return ~(standing_in < least), standing_in


def _marginal_value(saver: Saver, savings: Rows, affordable: Flags) -> Rows:
    """Below a borrowing limit it is vast where nothing is affordable, so that those who can keep away from there do."""
    marginal_value = saver.outcomes(savings)[0]
    return jnp.where(affordable, marginal_value, vast(savings)) if saver.limit() is not None else marginal_value


def bounded_value(grid: Grid, marginal_value: Array, value: Array) -> Array:
    """Where nothing can be consumed at the first node, its value would spread upward through every interpolation."""
    lowest = value[..., 1:2] - 10 * marginal_value[..., 1:2] * (grid[1] - grid[0])
    unbounded_below = (marginal_value[..., :1] > 1e6 * marginal_value[..., 1:2]) & (value[..., :1] < lowest)
    return jnp.concatenate([jnp.where(unbounded_below, lowest, value[..., :1]), value[..., 1:]], axis=-1)


def resolution_check(saver: Saver) -> Check:
    """That rounding leaves enough of the gain from doubling consumption to rank choices by, at the first node."""
    last = last_decision(saver)[0]
    value = last.variables["value"]
    consumption = last.variables.get("consumption", jnp.ones_like(value))
    doubled = saver.value(saver.affordable(last.savings) - consumption, jnp.zeros_like(consumption))
    consumption, gain, level = (x[:, 0] for x in (consumption, doubled - value, jnp.abs(value)))
    message = (
        "In these units utility hardly changes with consumption, so rounding would decide between choices. Measure "
        "money in a larger unit, such as mean income."
    )
    lost = (gain < jnp.finfo(level.dtype).eps ** 0.45 * level) | (consumption < 1e-6 * jnp.max(consumption))
    return Check(~jnp.all(lost), Status.INVALID_INPUT, message)
