"""A borrowing limit apart from the grid.

The grid then has nodes below the limit. Whoever starts there repays at once. From some of them that is impossible,
which is a failure only if anyone is there. Their marginal value is vast, so that those who can keep away from them do.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.core.parameters import as_float, without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.stages.decision import Decision, Inputs, OverStates
from jaxhet.stages.flats import vast
from jaxhet.stages.moves import Masses
from jaxhet.stages.saver import OneAsset

_NOBODY = 1e-10
# Savings just above the debt that can surely be repaid go partly to the node below it. A finer grid shrinks that mass.
_SLIVER = 1e-3


def as_limit(household: OneAsset, limit: ArrayLike) -> Float[Array, "#states 1"]:
    """One number, or one for each state, as a column."""
    limit = as_float(limit)
    states = household.chain.size
    if limit.shape not in ((), (1, 1), (states,), (states, 1)):
        raise SolveError(
            f"The borrowing limit has shape {limit.shape}. Give one number, or one for each of the {states} states."
        )
    return limit.reshape(-1, 1).astype(household.grid.dtype)


def _consumption(household: OneAsset, savings: OverStates, inputs: Inputs) -> tuple[OverStates, OverStates]:
    """What `savings` leave to consume, which may be negative; and the size of its rounding error, generously."""
    household, savings = without_gradient((household, savings))
    variables = household.outcomes_at(savings, inputs)[1]
    if "consumption" not in variables:
        raise SolveError(f'With a borrowing limit, {type(household).__name__}.outcomes must return "consumption".')
    slack = jnp.finfo(savings.dtype).eps ** 0.6 * (jnp.abs(savings) + jnp.abs(household.grid))
    return jax.lax.stop_gradient(variables["consumption"]), slack


def outcomes_within(
    household: OneAsset, savings: OverStates, inputs: Inputs
) -> tuple[OverStates, dict[str, OverStates]]:
    """The marginal value and the outcomes of `savings`. Where those cannot be afforded, finite ones stand in."""
    consumption, slack = _consumption(household, savings, inputs)
    marginal_value, variables = household.outcomes_at(savings + 2 * jnp.minimum(consumption, 0), inputs)
    infeasible = consumption < slack
    highest = jnp.max(jnp.where(infeasible, 0, jax.lax.stop_gradient(marginal_value)), axis=1, keepdims=True)
    return jnp.where(infeasible, jnp.maximum(vast(savings), 2 * highest), marginal_value), variables


def unaffordable(household: OneAsset, inputs: Inputs) -> tuple[Bool[Array, "states nodes"], OverStates]:
    """Where even saving the limit leaves less than nothing; and what it leaves."""
    least = jnp.broadcast_to(household.least_savings(inputs), household.shape)
    consumption, slack = _consumption(household, least, inputs)
    return consumption < -slack, consumption


def on_grid_check(household: OneAsset, inputs: Inputs) -> Check:
    limit = household.least_savings(inputs).ravel()
    grid = household.grid
    inside = (limit >= grid[0] - 1e-12 * jnp.abs(grid[0])) & (limit < grid[-1])
    message = "The borrowing limit, {limit:g}, must lie on the grid, from {low:g} to below {high:g}. Extend the grid."
    return Check(inside, Status.INVALID_INPUT, message, limit=limit[jnp.argmin(inside)], low=grid[0], high=grid[-1])


def natural_limit_check(household: OneAsset, inputs: Inputs) -> Check:
    """That a household at its limit can stay there."""
    limit = jnp.broadcast_to(household.least_savings(inputs), (household.chain.size, 1))[:, 0]
    staying = jax.vmap(lambda x, row: jnp.interp(x, household.grid, row))(limit, unaffordable(household, inputs)[1])
    state = jnp.argmin(staying)
    message = (
        "The borrowing limit, {limit:g}, is below the natural limit: in state {state} a household could not pay the "
        "interest. Tighten the limit."
    )
    return Check(~(staying < -1e-12), Status.BELOW_NATURAL_LIMIT, message, limit=limit[state], state=state)


def doomed_mass(decision: Decision, mass: Masses) -> Float[Array, ""]:
    return jnp.maximum(jnp.sum(jnp.where(decision.marginal_value > vast(mass) ** 0.5, mass, 0)) - _NOBODY, 0)


def repayment_check(
    caught: Masses, limit: Array, assets: Array, consumption: Array, state: Array, foreseen: ArrayLike
) -> Check:
    """That next to nobody is `caught` where they cannot repay down to the limit.

    If it was `foreseen` by all, and nobody began in debts that may be unpayable, only the lottery puts anyone there.
    """
    message = (
        "A mass of {mass:.2g} cannot repay down to the borrowing limit, {limit:g}. Most are in state {state} with "
        "assets of {assets:g}, and would consume {consumption:.3g}. Tighten the limit more slowly or raise their "
        "income; if they are only at the node just below what they could repay, use a finer grid there."
    )
    described = {"limit": limit, "assets": assets, "consumption": consumption, "state": state}
    most = {name: jnp.broadcast_to(x, caught.shape).ravel()[jnp.argmax(caught)] for name, x in described.items()}
    total = jnp.sum(caught)
    allowed = jnp.where(foreseen, _SLIVER, _NOBODY) + 100 * jnp.finfo(caught.dtype).eps
    return Check(~(total > allowed), Status.BELOW_NATURAL_LIMIT, message, mass=total, **most)
