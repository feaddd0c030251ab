"""Lifetime utility, and the consumption that is worth as much: for a population, or for each cohort on a path."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.core.parameters import Scalar, member, named_parameters
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.core.tracing import fresh
from jaxhet.distributions.demography import Flows, by_row
from jaxhet.distributions.life_cycle import Generations
from jaxhet.distributions.population import Population
from jaxhet.households import ConsumptionSaving, EpsteinZin, LaborSupply, crra_utility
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
_PREFERENCES = ("beta", "gamma", "frisch", "disutility", "strength", "shift")


def value(population: Population) -> OverStates:
    """`E sum (beta survival)^t u(c_t)` from each state, with `u(c) = (c^(1 - gamma) - 1) / (1 - gamma)`.

    With permanent income it is the value of a household whose `P` is one today. Where a state has no income, its
    first node has the value of a point a little inside the first cell, since nobody is at the limit itself.
    A household that carries its value, as `EpsteinZin` and `DiscreteChoice` do, gives its variable `"value"`.
    """
    if _carries_value(population):
        return population.decision.variables["value"]
    return require(*_value(population, rescaled=False)).values


def welfare(population: Population) -> Float[Array, ""]:
    """The constant consumption that would give the living population the same mean `value`.

    With permanent income it is a level, and needs the measure weighted by `P^(1 - gamma)` to be stationary.
    Under `EpsteinZin` it is the certainty equivalent of the value, `E[V^(1 - gamma)]^(1 / (1 - gamma))`. Under
    `DiscreteChoice` the constant consumption comes with no cost and no taste shock.
    """
    if _carries_value(population):
        return _carried_welfare(population)
    values, horizon, unit, unresolved = require(*_value(population, rescaled=True))
    household: Any = population.household
    power = 1 - household.gamma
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
    return unit * require(*_equivalent(utility, power, measure.mass, unresolved, shares @ horizon))


def _shares(population: Population) -> Float[Array, " states"]:
    return Flows.of(population.household, population.inputs, power=0.0).row_mass


def _carries_value(population: Population) -> bool:
    if not isinstance(population, Population):
        raise SolveError(_UNKNOWN_UTILITY)
    return population.decision.carried is not None and "value" in population.decision.variables


def _carried_welfare(population: Population) -> Scalar:
    saver: Any = population.household.innermost
    if type(saver) not in (ConsumptionSaving, EpsteinZin) or not population.is_stationary:
        raise SolveError(
            "welfare knows the utility of ConsumptionSaving and EpsteinZin, in a stationary population. For another "
            'household, or a date of a transition, take the mean of its variable "value".'
        )
    if population.household.mortality(population.inputs) is not None and saver.death is None:
        raise SolveError('welfare does not know the survival of this household. Take the mean of its variable "value".')
    gamma = saver.gamma
    mass = population.mass
    values = population.policy["value"]
    marginal_value = population.policy["marginal_value"]
    unbounded_below = marginal_value[..., :1] > 1e3 * marginal_value[..., 1:2]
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
    spurious = unbounded_below & (jnp.abs(mass[..., :1]) < 1e-4)
    utilities = jnp.where(spurious & (node == 0), utilities[..., 1:2], utilities)
    unresolved = jnp.where(unbounded_below & (node < 2), utilities[..., 2:3] - utilities, 0)
    utility = mean_of(population.plain(), utilities) / horizon
    return unit * require(*_equivalent(utility, 1 - gamma, mass, unresolved, horizon))


@jit
def _equivalent(
    utility: Array, power: Array, mass: Array, unresolved: Array, horizon: Array
) -> tuple[Scalar, Check, Check]:
    """The consumption that has this utility, whether any does, and whether the grid is fine enough to know it."""
    bounded = "No constant consumption gives this mean value, since utility is bounded. Compare the means of the value."
    reached = Check(~(power * utility <= -1), Status.UNDEFINED_MOMENT, bounded)
    share = jnp.sum(jnp.abs(mass * unresolved)) / (horizon * (1 + power * utility))
    message = (
        "Some households have next to nothing to consume at the borrowing limit, and the grid's first cells alone "
        "could move welfare by {share:.1%} of itself. Put more nodes near the limit, or give them a little income."
    )
    resolved = Check(~(share > 0.01), Status.UNDEFINED_MOMENT, message, share=share)
    return jnp.exp(_log_consumption(utility, power)), reached, resolved


def _log_consumption(utility: Array, power: Array) -> Array:
    """The log of the `c` with `(c^power - 1) / power = utility`, smooth where `power` is zero."""
    x = power * utility
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    return utility * jnp.where(small, jnp.polyval(1 / jnp.array([5.0, -4, 3, -2, 1]), x), jnp.log1p(safe) / safe)


class _Value(NamedTuple):
    values: OverStates
    horizon: Float[Array, " states"]
    """The discounted length of a life."""
    unit: Float[Array, ""]
    """That in which consumption is counted. Far from one, the constant in utility would swallow all its digits."""
    unresolved: OverStates
    """How far the value falls over the first cells of a state in which it has no floor."""


@fresh
@filter_jit
def _value(people: Population, rescaled: bool) -> tuple[_Value, *tuple[Check, ...]]:
    """The value, of consumption in units of its mean if `rescaled`.

    By the envelope theorem the value is the integral of `R c^-gamma`, which is exact where consumption is linear.
    That leaves one constant for each state, and the Bellman equation at the middle node gives them.
    """
    household = people.household
    if not (people.is_stationary and isinstance(household, ConsumptionSaving)):
        raise SolveError(_UNKNOWN_UTILITY)
    gamma = household.gamma
    inputs = people.inputs
    middle = (household.grid.size - 1) // 2
    consumption = household.valued_consumption(people.decision.variables["consumption"], inputs)
    unit = jax.lax.stop_gradient(jnp.sum(people.mass * consumption)) if rescaled else jnp.ones_like(gamma)
    unbounded_below = spurious_mass(household, inputs, people.decision, consumption)
    grid = household.grid / unit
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
    first_cells = unbounded_below[:, None] & (jnp.arange(grid.size) < 2)
    unresolved = jnp.where(first_cells, rise[:, min(2, grid.size - 1), None] - rise, 0)
    endless = "The discounted length of a life is infinite, since beta times survival is not below 1 on average."
    checks = [Check(~(horizon <= 0), Status.INFINITE_MOMENT, endless)]
    if household.borrowing_limits(inputs) is not None:
        wasted = "From half of the grid's nodes the borrowing limit cannot be reached. Start the grid higher."
        checks.append(Check(~unaffordable(household, inputs)[0][:, middle], Status.UNDEFINED_MOMENT, wasted))
    return _Value(values, horizon, unit, unresolved), *checks


class CohortGains(NamedTuple):
    """The gain of each cohort, from the oldest at date 0 to the last whose whole life the path covers."""

    born: Int[Array, " cohorts"]
    """The date of birth. Those aged `h` at date 0 were born at `-h`."""
    gain: Float[Array, " cohorts"]


def cohort_gains(path: Any, baseline: Any) -> CohortGains:
    """The share by which a cohort's consumption in the steady state `baseline` would have to rise, in every state and
    at every remaining age, to give it the mean lifetime utility that it has along the transition `path`.

    Utility is counted from date 0, or from birth if that is later. It includes hours and bequests, which stay as they
    are in `baseline`. The household is a `ConsumptionSaving` or a `LaborSupply`, with one `beta` at each age.
    """
    before = getattr(baseline, "population", baseline)
    dates = getattr(path, "timeline", None)
    if not (isinstance(dates, Generations) and isinstance(before, Generations) and before.is_stationary):
        raise SolveError(
            "cohort_gains takes the transition of a LifeCycle, and then the steady state to compare it with."
        )
    if dates.coefficients.ndim != 1 + before.coefficients.ndim or dates.ages != before.ages:
        raise SolveError("cohort_gains takes one path and one steady state, with the same ages.")
    for household in (before.household.household, member(dates.household, 0).household):
        if type(household) not in (ConsumptionSaving, LaborSupply) or getattr(household.beta, "ndim", 1):  # pyright: ignore
            raise SolveError(
                "cohort_gains knows the utility of ConsumptionSaving and LaborSupply, with a beta that does not vary "
                f"by state. For this {type(household).__name__}, take discounted_sum of utility over "
                'path.population(t).cohort(h), or the mean of its "value".'
            )
    if path.horizon < before.ages:
        raise SolveError(f"The path must cover a whole life. Give transition a horizon of at least {before.ages}.")
    gains, checks = _gains(dates, dataclasses.replace(before, checks=()))
    return require(gains, *path.checks, *before.checks, *checks)


def _means_by_age(everyone: Generations) -> dict[str, Array]:
    """Each age's mean utility, its mean `c^(1 - gamma)` as `"scale"`, the discount to the next age, and `gamma`."""

    def of_age(people: Population) -> dict[str, Array]:
        age: Any = people.household
        household = age.household
        variables = people.typical_policy
        mass = people.mass
        utility = household.aggregate(variables, jnp.zeros_like(mass), people.inputs)
        if age.bequest is not None:
            glow = age.bequest.value_of_leaving(variables["savings"])[1]
            utility += household.beta * (1 - age.survival) * glow
        scale = variables["consumption"] ** (1 - household.gamma)
        flows = {"utility": utility, "scale": scale, "discount": household.beta * age.survival}
        means = {name: jnp.sum(jnp.where(mass == 0, 0, mass * x)) for name, x in flows.items()}
        return means | {"gamma": household.gamma}

    return everyone.each_age(of_age)


@filter_jit
def _gains(dates: Generations, before: Generations) -> tuple[CohortGains, tuple[Check, ...]]:
    horizon = len(dates.coefficients)
    ages = jnp.arange(before.ages)
    along = jax.lax.map(lambda date: _means_by_age(member(dates, date).with_outcomes()), jnp.arange(horizon))
    steady = _means_by_age(before)
    born = jnp.arange(1 - before.ages, horizon - before.ages + 1)
    gamma = steady["gamma"]

    def gain(birth: Int[Array, ""]) -> Scalar:
        ahead = birth + ages >= 0
        own = {name: x[jnp.maximum(birth + ages, 0), ages] for name, x in along.items()}

        def lifetime(means: dict[str, Array], name: str) -> Scalar:
            weights = jnp.cumprod(jnp.where(ahead, means["discount"], 1))
            return jnp.where(ahead, means[name], 0) @ jnp.append(1, weights[:-1])

        # u((1 + gain) c) = u(c) + c^(1 - gamma) u(1 + gain)
        utility = (lifetime(own, "utility") - lifetime(steady, "utility")) / lifetime(steady, "scale")
        return jnp.expm1(_log_consumption(utility, 1 - gamma[0]))

    gains = jax.vmap(gain)(born)
    old = named_parameters(before.household)
    new = named_parameters(dates.household)
    tastes = [name for name in {**old, **new} if name.split(".")[-1] in _PREFERENCES and "_previous" not in name]
    same = [jnp.all(new[name] == old[name]) if name in old and name in new else False for name in tastes]
    differ = "Gains need the same preferences on the path as in the baseline, and the same gamma at every age."
    beyond = "No change in consumption alone could make up some cohort's gain or loss in hours and bequests."
    return CohortGains(born, gains), (
        Check(jnp.all(jnp.array(same)) & (gamma == gamma[0]), Status.UNDEFINED_MOMENT, differ),
        Check(jnp.isfinite(gains), Status.UNDEFINED_MOMENT, beyond),
    )
