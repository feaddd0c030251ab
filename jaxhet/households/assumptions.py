"""What the methods assume of a household, checked on its solution: concavity, an optimum, and a single budget."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.chains import Chain
from jaxhet.chains.long_run import reachable
from jaxhet.core.status import Check, Status
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.stages.decision import Decision, Inputs
from jaxhet.stages.flats import savings_at
from jaxhet.stages.saver import OneAsset, Rows

_PROBES = 6
_BUDGET_TOLERANCE = 1e-3
_SPREAD = 4.0


def concavity_checks(decision: Decision, grid: Float[Array, " nodes"], inverts_savings: bool) -> tuple[Check, ...]:
    """That endogenous assets rise; and that savings do, for a method that inverts them. NaN is left to other checks."""
    if decision.endogenous_assets is not None:
        rising = decision.endogenous_assets
        message = (
            "The household's problem is not concave: in state {state}, the assets from which it saves {at:g} are more "
            "than those from which it saves at the next node, so the Euler equation has several solutions and does "
            "not say which is best. A means test, a fixed cost or a return that rises with wealth can do this. Smooth "
            "or weaken it, or set `concave = False` in the class, so that the solver compares their values."
        )
    elif inverts_savings:
        rising = decision.savings
        message = (
            "The household's problem is not concave: in state {state}, savings fall as assets rise from {at:g}, and "
            "DEGM needs them to rise. Use method=Lottery(), which does not."
        )
    else:
        return ()
    rising = rising.reshape(-1, grid.size)
    falls = jnp.diff(rising) < -1e3 * jnp.finfo(grid.dtype).eps * jnp.abs(rising[:, 1:])
    first = jnp.argmax(falls)
    cells = grid.size - 1
    return (Check(~falls.ravel()[first], Status.NOT_CONCAVE, message, state=first // cells, at=grid[first % cells]),)


def ambiguity_checks(decision: Decision) -> tuple[Check, ...]:
    message = (
        "A discrete choice or a kink makes the value so far from concave that the first-order conditions for the "
        "portfolio have several solutions, in {count:.0f} cells, and do not say which is best. Use larger taste "
        "shocks, or options whose budgets and borrowing limits differ less."
    )
    count = decision.ambiguous
    return () if count is None else (Check(~(count > 0), Status.NOT_CONCAVE, message, count=count),)


def uniqueness_check(chain: Chain, grid: Float[Array, " nodes"], decision: Decision) -> Check:
    """That there are not two bounded ranges of assets which nobody leaves by saving, whatever their luck."""
    savings = decision.savings
    reach = reachable(chain.transition).astype(savings.dtype)
    ceiling = reach @ (jax.lax.cummax(savings, axis=1) > grid) == 0
    floor = reach @ (jax.lax.cummin(savings, axis=1, reverse=True) < grid) == 0
    under = jnp.cumsum(ceiling, axis=1) - ceiling
    over = jax.lax.cumsum(1 * ceiling, axis=1, reverse=True)
    second = floor & (under > 0) & (over > 0) & (chain.stationary[:, None] > 0)
    state = jnp.argmax(jnp.any(second, axis=1))
    message = (
        "The stationary distribution is not unique: households with at most {poor:.4g} in assets never come to hold "
        "more, and those with at least {rich:.4g} never less. It depends on where they began. Add risk or death, which "
        "would mix them, or use a LifeCycle."
    )
    ends = {"poor": grid[jnp.argmax(ceiling[state])], "rich": grid[jnp.argmax(second[state])]}
    return Check(~second, Status.NO_STATIONARY_DISTRIBUTION, message, **ends)


def value_check(name: str, grid: Float[Array, " nodes"], marginal_value: Array, value: Array) -> Check:
    """That the value rises with assets as the marginal value says, which it does only if both come from one problem."""
    left = marginal_value[..., :-1]
    right = marginal_value[..., 1:]
    resolved = left * jnp.diff(grid) > 1e4 * jnp.finfo(grid.dtype).eps * jnp.abs(value[..., 1:])
    smooth = (jnp.abs(left / right - 1) < 0.1) & resolved
    gap = jnp.where(smooth, jnp.clip(jnp.diff(value) / jnp.diff(grid) / jnp.sqrt(left * right) - 1, -1, 1), 0)
    astray = jnp.maximum(jnp.maximum(jnp.sum(gap > 0.03), jnp.sum(gap < -0.03)), jnp.sum(jnp.abs(gap) > 0.06))
    message = (
        f"The value of {name} does not rise with assets as its marginal value says: they differ by about {{gap:.0%}}. "
        'Check that "utility" belongs to the marginal utility in its two methods, that both hold the same budget, and '
        "that its Euler equation discounts by `beta`; for any other discounting, write `aggregate`."
    )
    agrees = ~(astray > 0.6 * jnp.sum(smooth) + 5)
    return Check(agrees, Status.INVALID_INPUT, message, gap=jnp.sum(jnp.abs(gap)) / jnp.sum(smooth))


def euler_errors(household: OneAsset, decision: Decision, inputs: Inputs, kind: Interpolation) -> Rows:
    """The relative error in consumption where savings fall midway between two nodes, at about each state.

    The Euler equation is inverted at the midpoints, with next period's choices read from the interpolated policy.
    Savings that the policy then misses are consumed instead. Households at the limit have no Euler equation: zero.
    """
    grid = household.grid
    knots = decision.endogenous_assets
    assert knots is not None
    middle = jnp.append((grid[1:] + grid[:-1]) / 2, grid[-1])
    shifted = household.on_grid(middle)
    marginal_value, _ = shifted.affordable_outcomes(savings_at(middle, knots, decision.flats, grid, kind), inputs)
    assets = shifted.endogenous_knots(household.chain.expect(marginal_value), inputs)
    cell = decision.savings_cell(grid)
    missed = jnp.take_along_axis(savings_at(assets, knots, decision.flats, grid, kind) - middle, cell, axis=1)
    least = household.least_savings(inputs)
    free = (decision.savings > least) & (middle[cell] > least)
    return jnp.where(free, jnp.abs(missed / decision.variables["consumption"]), 0)


def consumption_checks(decision: Decision) -> tuple[Check, ...]:
    """If putting consumption off always pays, iteration ends where only rounding is left of it."""
    spent = (decision.variables.get("consumption", 0) + 0 * decision.savings)[..., -1]
    starving = (spent > 0) & (spent < 1e3 * jnp.finfo(spent.dtype).eps * decision.savings[..., -1])
    message = "No optimal policy exists: the richest would put off consuming for ever. Lower beta."
    return (Check(~starving, Status.NO_OPTIMAL_POLICY, message),)


class _Probed(NamedTuple):
    """A household's outcomes at chosen assets and savings."""

    marginal_value: Array
    by_savings: Array
    """The derivative of the marginal value in savings."""


def one_budget_checks(household: OneAsset, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
    """That `outcomes`, at the endogenous assets, leaves the consumption that the Euler equation chose, to 0.1%.

    Neither that consumption nor the discount factor is known here. But for any payoff `F(a, s)` of assets and savings,
    `F_s + beta W = 0` gives `-F_as dX/dW = beta` at the endogenous assets `X(W)`, whatever the expected marginal value
    `W`; hours, a warm glow and wealth in utility change nothing. Another budget in `outcomes` makes it vary with `W`.
    An inverse found numerically may have no useful derivative, so it is enough that `F_a` is linear in `W` instead.
    """
    grid = household.grid
    states, nodes = household.shape
    if nodes < _PROBES + 2:
        return ()
    probes = np.linspace(1, nodes - 2, _PROBES).astype(int)
    expected = household.chain.expect(decision.marginal_value)
    high = jnp.minimum(_SPREAD * expected[:, probes], jnp.max(expected))
    low = jnp.maximum(expected[:, probes] / _SPREAD, jnp.min(expected))
    levels = jnp.stack([low, jnp.sqrt(low) * jnp.sqrt(high), high])

    def with_ends(x: Array) -> Array:
        """A household may read the ends of its grid, so they stay. A second top keeps the size unlike its own."""
        ends = jnp.broadcast_to(grid[np.array([0, -1, -1])], (*x.shape[:-1], 3))
        return jnp.concatenate([ends[..., :1], x, ends[..., 1 : 2 + (x.shape[-1] + 2 == nodes)]], axis=-1)

    def endogenous(level: Array) -> tuple[Array, Array]:
        moved = household.on_grid(with_ends(grid[probes]))
        level = jnp.pad(level, ((0, 0), (1, moved.grid.size - 1 - _PROBES)), mode="edge")
        found = jax.jvp(lambda x: moved.endogenous_knots(x, inputs), (level,), (level,))
        return found[0][:, 1 : 1 + _PROBES], found[1][:, 1 : 1 + _PROBES]

    def outcomes(state: Array, assets: Array, savings: Array) -> _Probed:
        moved = household.on_grid(with_ends(assets.ravel()))
        saved = with_ends(savings.ravel())
        saved = jnp.broadcast_to(saved, (states, saved.size))
        found = jax.jvp(lambda x: moved.outcomes_at(x, inputs)[0], (saved,), (jnp.ones_like(saved),))
        return _Probed(*(x[state, 1 : 1 + assets.size].reshape(assets.shape) for x in found))

    try:
        assets, slopes = jax.vmap(endogenous)(levels)
        consumption = decision.variables.get("consumption")
        shift = _BUDGET_TOLERANCE * jnp.abs(slopes[1] if consumption is None else consumption[:, probes])
        at_nodes = jnp.broadcast_to(grid[probes], assets.shape)
        found = jax.vmap(outcomes, in_axes=(0, 1, 1), out_axes=1)(
            jnp.arange(states),
            jnp.concatenate([assets, assets + shift, at_nodes[:1]]),
            jnp.concatenate([at_nodes, at_nodes, decision.savings[None, :, probes]]),
        )
    except (TypeError, ValueError, IndexError):  # it holds arrays over its own nodes, and cannot be read between them
        unchecked = (
            f"{type(household).__name__} cannot be read between its nodes, so jaxhet could not check that its two "
            "methods hold one budget. Compute from self.grid whatever runs over the nodes, or override budget_checks "
            "to return ()."
        )
        warnings.warn(unchecked, stacklevel=1)
        return ()

    def departures(at: slice) -> Array:
        discount = found.by_savings[at] * slopes / levels
        secants = jnp.diff(found.marginal_value[at], axis=0) / jnp.diff(levels, axis=0)
        return jnp.log(jnp.stack([discount[2] / discount[0], secants[1] / secants[0]]))

    departure = departures(slice(0, 3))
    gap = jnp.abs(departure / (departures(slice(3, 6)) - departure))
    noise = jnp.finfo(grid.dtype).eps ** 0.5
    pointwise = jnp.abs(found.marginal_value[6] / decision.marginal_value[:, probes] - 1) < noise
    differs = pointwise & (high > 1.2 * low) & jnp.all((gap > 1) & (jnp.abs(departure) > 10 * noise), axis=0)
    counts = jnp.sum(differs, axis=1)
    state = jnp.argmax(counts)
    name = type(household).__name__
    message = (
        f"{name}.endogenous_assets and {name}.outcomes hold different budgets: in state {{state}}, outcomes at the "
        "endogenous assets misses the consumption of the Euler equation by about {gap:.1%}. Look for an income, a tax "
        'or a return that only one of them has, and check "marginal_value". If the Euler equation is meant not to be '
        "linear in the expected marginal value, override budget_checks to return ()."
    )
    size = _BUDGET_TOLERANCE * jnp.max(jnp.where(differs, gap[0], 0)[state])
    return (Check(counts[state] < 2, Status.INVALID_INPUT, message, state=state, gap=size),)
