"""Whether a solved distribution is the stationary one. A small residual does not show that.

The error is about the residual over the rate at which the population mixes, so it is large where almost nobody moves
between two parts of the population. By Cheeger's inequality that rate is bounded by the flow across the worst cut.
The cuts tried here are every threshold of every asset, and every set of statuses. The exogenous states need none,
since their shares are found exactly.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.chains.long_run import reachable
from jaxhet.core.parameters import Scalar, without_gradient
from jaxhet.core.status import Check, Status
from jaxhet.distributions.jumps import certainty_checks
from jaxhet.households.base import AssetChoice
from jaxhet.numerics.linear.dense import total
from jaxhet.stages.moves import Save
from jaxhet.stages.space import STATE

if TYPE_CHECKING:
    from jaxhet.distributions.population import Population

_PERIODS = 8  # over which a household meets the flows of the other states
_INHABITED = 1e-6  # a smaller share of a state's households may be rounding noise, and in float32 a far larger one
# Interpolating a CDF moves a little mass of its own, which matters where the flow is under `_NARROW` times that on
# both sides. With this allowance for it, such a neck must mix the population within about a thousand periods.
_NARROW = 0.03
_INTERPOLATION_NOISE = 1e-8
_SIZEABLE = 1e-3  # less than this share behind such a neck is within the grid's own error

_REMEDY = "Add risk, death or larger taste shocks, which would mix them, or use a LifeCycle."


def verified(people: Population) -> Population:
    """A stationary population, with the checks that bound the error of its distribution."""
    fixed = without_gradient(people)
    checks, residual = _motion_checks(fixed) if people.method.is_markov else ((), fixed.residuals["distribution"])
    noise = residual + 4 * jnp.finfo(residual.dtype).eps
    choices = fixed.household.asset_choices(fixed.decision)
    mixing = [_asset_check(fixed, name, choice, noise) for name, choice in choices.items()]
    mixing += [_status_check(fixed, noise)] if fixed.household.number_of_statuses > 1 else []
    # A solver that fails at a neck is best explained by it.
    statuses = [check.status for check in people.checks]
    place = statuses.index(Status.DISTRIBUTION_NOT_CONVERGED)
    ordered = (*people.checks[:place], *checks[:-1], *mixing, people.checks[place], *checks[-1:], _mean_check(fixed))
    return dataclasses.replace(people, checks=(*ordered, *people.checks[place + 1 :], *certainty_checks(fixed)[:1]))


def _allowed_error(people: Population) -> float:
    """As a share of all households."""
    return max(float(jnp.finfo(people.grid.dtype).eps) ** (1 / 3), 10 * people.method.tolerance)


def _motion_checks(people: Population) -> tuple[tuple[Check, ...], Scalar]:
    """That the household's own moves leave the masses as they are, and by how much a cut's flows fail to balance.

    The solver's own residual is of a step that also imposes the mass of each state, before negative mass is removed.
    """
    mass = people.coefficients
    motion = people.law_of_motion
    change = motion.push(mass) - mass
    expected = jnp.sum(motion.row_mass)
    missed = total(jnp.abs(change)) + jnp.abs(total(mass) - expected)
    message = (
        "The distribution that was found is not stationary: it has a mass of {mass:.6g}, and one period moves "
        "{missed:.1e} of it. Look for states that almost nobody leaves, or for moves that lose or make households."
    )
    stationary = Check(
        missed < _allowed_error(people) / 100 * expected,
        Status.DISTRIBUTION_NOT_CONVERGED,
        message,
        mass=total(mass),
        missed=missed,
    )
    # Errors of either sign mostly cancel across a cut.
    return (*people.move_checks(), stationary), jnp.sqrt(total(change**2)) / expected


def _mean_check(people: Population) -> Check:
    """That errors in the masses, however small, do not move the mean when they are multiplied by vast assets.

    A CDF is near one at the top, so there it resolves no mass below rounding.
    """
    grid = people.grid
    error = jnp.finfo(grid.dtype).eps * grid[-1]
    if people.method.is_markov:
        change = people.law_of_motion.push(people.coefficients) - people.coefficients
        error = jnp.abs(total(people.with_coefficients(change).wealth_held()))
    spending = people.decision.variables.get("consumption", grid[1] - grid[0])
    size = total(people.mass * (jnp.abs(people.assets_held) + spending))
    message = (
        "Mean assets are not determined: the grid reaches {top:g}, where rounding noise in the masses moves them. "
        'Lower the top or the tolerance. For a fat tail, use method=Lottery(tail="pareto") on a shorter grid.'
    )
    return Check(error < _allowed_error(people) * size, Status.DISTRIBUTION_NOT_CONVERGED, message, top=grid[-1])


def _by_row(people: Population, x: Array, axis: int) -> Float[Array, "states others columns"]:
    """`x` with the exogenous states first and `axis` last. Both are counted from the end."""
    moved = jnp.moveaxis(x, (people.household.axis_of(STATE), axis), (0, -1))
    return moved.reshape(len(moved), -1, moved.shape[-1])


def _soon_met(people: Population, rate: Float[Array, "states columns"]) -> Float[Array, "states columns"]:
    """The mean of a `rate` for each state over the next few periods, with that of death, which mixes everyone."""
    mean = jax.lax.fori_loop(1, _PERIODS, lambda _, later: rate + people.household.chain.expect(later), rate)
    return mean / _PERIODS + (1 - people.survival())


def _asset_check(people: Population, grid_name: str, choice: AssetChoice, noise: Scalar) -> Check:
    method = people.method
    grid = choice.grid
    mass, chosen = jnp.broadcast_arrays(jnp.abs(people.mass) * choice.weight, choice.chosen)
    mass, chosen = (_by_row(people, x, choice.axis) for x in (mass, chosen))
    # Counting those who move down as negative, what the lottery moves past a cut is the sum of both flows.
    signed = mass * jnp.sign(chosen - grid)
    moved = signed - Save.of([chosen], [grid]).push(signed)
    flow, below = jnp.cumsum(jnp.sum(jnp.stack([moved, mass]), axis=2), axis=-1)
    heads = jnp.where(below[:, -1:] > 0, below[:, -1:], 1)
    split = jnp.minimum(below, heads - below) / heads
    flow = _soon_met(people, flow / heads)
    if not method.is_markov:
        nearby = jnp.minimum(jax.lax.cummax(flow, axis=1), jax.lax.cummax(flow, axis=1, reverse=True))
        noise = jnp.where((flow < _NARROW * nearby) & (split > _SIZEABLE), _INTERPOLATION_NOISE, noise)
    inhabited = split > max(_INHABITED, 3 * float(jnp.finfo(split.dtype).eps) ** 0.5)
    doubt = jnp.where(inhabited & (below[:, -1:] > 0), noise * split / jnp.maximum(flow, noise * split), 0)
    error = heads[:, 0] @ doubt / jnp.sum(below[:, -1])
    cut = jnp.argmax(jnp.max(doubt, axis=0) * error)
    message = (
        f"The stationary distribution is not determined: almost nobody moves between the nodes of the {grid_name} up "
        "to {node:.4g} and those above, though both hold households. " + _REMEDY
    ) + ("" if method.is_markov else " Lottery() can follow far smaller flows than DEGM.")
    return Check(~(error > _allowed_error(people)), Status.DISTRIBUTION_NOT_CONVERGED, message, node=grid[cut])


def _status_check(people: Population, noise: Scalar) -> Check:
    """That every status soon leads to the commonest. One that seems empty is tried with households spread evenly."""
    household = people.household
    motion = people.law_of_motion.survivors()
    statuses = household.number_of_statuses
    states = household.chain.size
    mass = people.coefficients.reshape(statuses, states, -1)
    mass = jnp.abs(mass) + jnp.finfo(mass.dtype).eps / mass.shape[-1]
    within = mass / jnp.sum(mass, axis=2, keepdims=True) * motion.row_mass[:, None]

    def leads_to(status: Array) -> Float[Array, "statuses states"]:
        own = jnp.where(jnp.arange(statuses)[:, None, None] == status, within, 0)
        return jnp.sum(motion.push(own.reshape(household.shape)).reshape(mass.shape), axis=2)

    rates = jax.lax.map(leads_to, jnp.arange(statuses)) / jnp.where(motion.row_mass > 0, motion.row_mass, 1)
    rates = _soon_met(people, rates.reshape(-1, states).T).reshape(states, statuses, statuses)
    reaches = jax.vmap(reachable)((rates * _allowed_error(people) > noise).astype(mass.dtype))
    commonest = jnp.argmax(jnp.sum(mass, axis=2), axis=0)
    cut_off = ~reaches[jnp.arange(states), :, commonest] & (motion.row_mass[:, None] > _INHABITED)
    state, status = jnp.unravel_index(jnp.argmax(cut_off), cut_off.shape)
    message = (
        "The stationary distribution is not determined: almost nobody moves between status {own} and status "
        "{other}, so rounding would decide how many have each. " + _REMEDY
    )
    return Check(~cut_off, Status.DISTRIBUTION_NOT_CONVERGED, message, own=status, other=commonest[state])
