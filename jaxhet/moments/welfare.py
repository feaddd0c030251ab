"""Lifetime utility, and the constant consumption that is worth as much."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.core.tracing import fresh
from jaxhet.distributions.demography import Flows, by_row
from jaxhet.distributions.population import Population
from jaxhet.households import ConsumptionSaving, EpsteinZin, crra_utility
from jaxhet.households.base import OverStates
from jaxhet.households.consumption_saving import without_overflow
from jaxhet.households.limits import unaffordable
from jaxhet.households.zero_consumption import spurious_mass, within_first_cell
from jaxhet.moments.statistics.integrals import mean_of
from jaxhet.numerics.interpolation import locate
from jaxhet.numerics.spectral_radius import geometric_sum
from jaxhet.runtime.jit import filter_jit, jit

_UNKNOWN_UTILITY = (
    "value and welfare know the utility of ConsumptionSaving and PermanentIncome, in a stationary population. For "
    "another household, or a date of a transition, take discounted_sum of utility."
)


def value(population: Population) -> OverStates:
    """`E sum (beta survival)^t u(c_t)` from each state, with `u(c) = (c^(1 - gamma) - 1) / (1 - gamma)`.

    With permanent income it is the value of a household whose `P` is one today. Where a state has no income, its
    first node has the value of a point a little inside the first cell, since nobody is at the limit itself.
    A household that carries its value, as `EpsteinZin` and `DiscreteChoice` do, gives its variable `"value"`.
    """
    if (carried := _carried_value(population)) is not None:
        return carried
    return _checked_value(population, rescaled=False).values


def welfare(population: Population) -> Float[Array, ""]:
    """The constant consumption that would give the living population the same mean `value`.

    With permanent income it is a level, and needs the measure weighted by `P^(1 - gamma)` to be stationary.
    Under `EpsteinZin` it is the certainty equivalent of the value, `E[V^(1 - gamma)]^(1 / (1 - gamma))`. Under
    `DiscreteChoice` the constant consumption comes with no cost and no taste shock.
    """
    if _carried_value(population) is not None:
        return _carried_welfare(population)
    values, horizon, unit, unresolved = _checked_value(population, rescaled=True)
    household = population.household
    power = 1 - _crra_household(population).gamma
    shares = _shares(population)
    growth = household.income_growth()
    if growth is None:
        measure = population
        from_income = 0.0
    else:
        # u(P c) = P^power u(c) + u(P), and the mean of u(P) follows from that of u(growth).
        survival = population.survival()[0, 0]
        step = shares @ crra_utility(growth[:, 0], 1 - power)
        message = "Without death, permanent income spreads for ever and mean utility has no stationary value."
        mortal = Check(survival < 1, Status.INFINITE_MOMENT, message)
        from_income = require(survival * step / (1 - survival * (1 + power * step)), mortal)
        measure = population.weighted(power)
    utility = mean_of(measure, values) / (shares @ horizon) + from_income
    level, check = _equivalent(utility, power, measure.mass, unresolved, shares @ horizon)
    return require(unit * level, check)


def _shares(population: Population) -> Float[Array, " states"]:
    return Flows.of(population.household, population.inputs, power=0.0).row_mass


def _carried_value(population: Population) -> Array | None:
    if not isinstance(population, Population):
        raise SolveError(_UNKNOWN_UTILITY)
    return None if population.decision.carried is None else population.decision.variables.get("value")


def _carried_welfare(population: Population) -> Float[Array, ""]:
    saver = population.household.innermost
    if (
        not isinstance(saver, ConsumptionSaving)
        or type(saver) not in (ConsumptionSaving, EpsteinZin)
        or not population.residuals
    ):
        raise SolveError(
            "welfare knows the utility of ConsumptionSaving and EpsteinZin, in a stationary population. For another "
            'household, or a date of a transition, take the mean of its variable "value".'
        )
    if population.household.mortality(population.inputs) is not None and saver.death is None:
        raise SolveError('welfare does not know the survival of this household. Take the mean of its variable "value".')
    gamma = saver.gamma
    mass = population.mass
    values = population.policy["value"]
    bottomless = population.policy["marginal_value"][..., :1] > 1e3 * population.policy["marginal_value"][..., 1:2]
    if saver.carries_value:
        unit = jax.lax.stop_gradient(mean_of(population.plain(), "value"))
        horizon = jnp.ones_like(gamma)
        utilities = crra_utility(values / unit, gamma)
    else:
        unit = 1.0
        utilities = values
        horizon = _shares(population) @ geometric_sum(saver.discount_factor() * saver.chain.transition)
    # Nobody is at a first node that leaves nothing to consume, but the grid gives it a trace of mass.
    node = jnp.arange(values.shape[-1])
    stray_mass = bottomless & (jnp.abs(mass[..., :1]) < 1e-4)
    utilities = jnp.where(stray_mass & (node == 0), utilities[..., 1:2], utilities)
    unresolved = jnp.where(bottomless & (node < 2), utilities[..., 2:3] - utilities, 0)
    utility = mean_of(population.plain(), utilities) / horizon
    message = "No constant consumption gives this mean value, since utility is bounded. Compare the means of the value."
    reached = Check(~((1 - gamma) * utility <= -1), Status.UNDEFINED_MOMENT, message)
    level, resolved = _equivalent(utility, 1 - gamma, mass, unresolved, horizon)
    return require(unit * level, reached, resolved)


@jit
def _equivalent(
    utility: Array, power: Array, mass: OverStates, unresolved: OverStates, horizon: Array
) -> tuple[Float[Array, ""], Check]:
    """The consumption that has this utility, and whether the grid is fine enough to know it."""
    share = jnp.sum(jnp.abs(mass * unresolved)) / (horizon * (1 + power * utility))
    message = (
        "Some households have next to nothing to consume at the borrowing limit, and the grid's first cells alone "
        "could move welfare by {share:.1%} of itself. Put more nodes near the limit, or give them a little income."
    )
    resolved = Check(~(share > 0.01), Status.UNDEFINED_MOMENT, message, share=share)
    return jnp.exp(utility * log1p_ratio(power * utility)), resolved


def log1p_ratio(x: Array) -> Array:
    """`log(1 + x) / x`, smooth at zero."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    return jnp.where(small, jnp.polyval(1 / jnp.array([5.0, -4, 3, -2, 1]), x), jnp.log1p(safe) / safe)


def _crra_household(population: Population) -> ConsumptionSaving:
    if not (population.is_stationary and isinstance(population.household, ConsumptionSaving)):
        raise SolveError(_UNKNOWN_UTILITY)
    return population.household


class _Value(NamedTuple):
    values: OverStates
    horizon: Float[Array, " states"]
    """The discounted length of a life."""
    unit: Float[Array, ""]
    """That in which consumption is counted. Far from one, the constant in utility would swallow all its digits."""
    unresolved: OverStates
    """How far the value falls over the first cells of a state in which it has no floor."""


def _checked_value(population: Population, rescaled: bool) -> _Value:
    found = _value(_crra_household(population), population, rescaled)
    message = "The discounted length of a life is infinite, since beta times survival is not below 1 on average."
    checks = [Check(~(found.horizon <= 0), Status.INFINITE_MOMENT, message)]
    if (household := _crra_household(population)).borrowing_limits(population.inputs) is not None:
        short = unaffordable(household, population.inputs)[0][:, (household.grid.size - 1) // 2]
        wasted = "From half of the grid's nodes the borrowing limit cannot be reached. Start the grid higher."
        checks.append(Check(~short, Status.UNDEFINED_MOMENT, wasted))
    return require(found, *checks)


@fresh
@filter_jit
def _value(household: ConsumptionSaving, people: Population, rescaled: bool) -> _Value:
    """The value, of consumption in units of its mean if `rescaled`.

    By the envelope theorem the value is the integral of `R c^-gamma`, which is exact where consumption is linear.
    That leaves one constant for each state, and the Bellman equation at the middle node gives them.
    """
    grid = household.grid
    gamma = household.gamma
    inputs = people.inputs
    middle = (household.grid.size - 1) // 2
    consumption = household.valued_consumption(people.decision.variables["consumption"], inputs)
    unit = jax.lax.stop_gradient(jnp.sum(people.mass * consumption)) if rescaled else jnp.ones_like(gamma)
    bottomless = spurious_mass(household, inputs, people.decision, consumption)
    grid = grid / unit
    consumption = within_first_cell(household, inputs, people.decision, consumption) / unit
    consumption = without_overflow(jnp.where(consumption < 1e-18, 1e-18, consumption), gamma)
    slope = jnp.diff(consumption) / jnp.diff(grid)
    gross_return = by_row(household, household.gross_return(inputs))

    def integral(start: Array, slope: Array, length: Array) -> Array:
        change = slope * length / start
        flat = jnp.abs(change) < 1e-6
        mean = jnp.where(flat, 1 - gamma * change / 2, crra_utility(1 + change, gamma) / jnp.where(flat, 1, change))
        return gross_return[:, None] * start**-gamma * mean * length

    increments = integral(consumption[:, :-1], slope, jnp.diff(grid))
    below = -jnp.cumsum(increments[:, :middle][:, ::-1], axis=1)[:, ::-1]
    rise = jnp.hstack([below, jnp.zeros_like(increments[:, :1]), jnp.cumsum(increments[:, middle:], axis=1)])

    savings = people.decision.savings[:, middle] / unit
    cell = locate(grid, savings)
    rise_at_savings = (rise[:, cell] + integral(consumption[:, cell], slope[:, cell], savings - grid[cell])).T
    discounting = household.discount_factor() * household.chain.transition
    income_growth = household.income_growth()
    trend = household.income_trend()
    growth = by_row(household, 1.0 if income_growth is None or trend is None else income_growth * trend)
    horizon = geometric_sum(discounting)
    scaled = discounting * growth ** (1 - gamma)
    known = crra_utility(consumption[:, middle], gamma) + discounting @ (crra_utility(growth, gamma) * horizon)
    known += jnp.sum(scaled * rise_at_savings, axis=1)
    values = jnp.linalg.solve(jnp.eye(growth.size, dtype=grid.dtype) - scaled, known)[:, None] + rise
    first_cells = bottomless[:, None] & (jnp.arange(grid.size) < 2)
    return _Value(values, horizon, unit, jnp.where(first_cells, rise[:, min(2, grid.size - 1), None] - rise, 0))
