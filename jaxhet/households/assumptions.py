"""What the methods assume of a household, checked on its solution: concavity, an optimum, and a single budget."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.core.status import Check, Status
from jaxhet.households.regrid import on_grid

if TYPE_CHECKING:
    from jaxhet.households.base import Decision, Inputs
    from jaxhet.households.egm import OneAssetHousehold

_PROBES = 6
_BUDGET_TOLERANCE = 1e-3
_SPREAD = 4.0


def concavity_checks(decision: "Decision", grid: Float[Array, " nodes"], inverts_savings: bool) -> tuple[Check, ...]:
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
    falls = jnp.diff(rising) < -1e3 * jnp.finfo(grid.dtype).eps * jnp.abs(rising[:, 1:])
    first, cells = jnp.argmax(falls), grid.size - 1
    return (Check(~falls.ravel()[first], Status.NOT_CONCAVE, message, state=first // cells, at=grid[first % cells]),)


def consumption_checks(decision: "Decision") -> tuple[Check, ...]:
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


def one_budget_checks(household: "OneAssetHousehold", decision: "Decision", inputs: "Inputs") -> tuple[Check, ...]:
    """That `outcomes`, at the endogenous assets, leaves the consumption that the Euler equation chose, to 0.1%.

    Neither that consumption nor the discount factor is known here. But for any payoff `F(a, s)` of assets and savings,
    `F_s + beta W = 0` gives `-F_as dX/dW = beta` at the endogenous assets `X(W)`, whatever the expected marginal value
    `W`; hours, a warm glow and wealth in utility change nothing. Another budget in `outcomes` makes it vary with `W`.
    An inverse found numerically may have no useful derivative, so it is enough that `F_a` is linear in `W` instead.
    """
    grid, (states, nodes) = household.grid, household.shape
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
        moved = on_grid(household, with_ends(grid[probes]))
        level = jnp.pad(level, ((0, 0), (1, moved.grid.size - 1 - _PROBES)), mode="edge")
        found = jax.jvp(lambda x: moved.broadcast_to_states("", moved.endogenous_assets(x, inputs)), (level,), (level,))
        return found[0][:, 1 : 1 + _PROBES], found[1][:, 1 : 1 + _PROBES]

    def outcomes(state: Array, assets: Array, savings: Array) -> _Probed:
        moved, saved = on_grid(household, with_ends(assets.ravel())), with_ends(savings.ravel())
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
