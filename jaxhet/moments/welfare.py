"""Lifetime utility, for households with constant relative risk aversion."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.core.tracing import fresh
from jaxhet.distributions.demography import by_row
from jaxhet.distributions.population import Population
from jaxhet.households import ConsumptionSaving, crra_utility
from jaxhet.households.base import OverStates
from jaxhet.moments.sources.kernels import survival_of
from jaxhet.moments.statistics.integrals import (
    mean_of,
)
from jaxhet.numerics.interpolation import locate
from jaxhet.numerics.spectral_radius import geometric_sum


def value(population: Population) -> OverStates:
    """`E sum (beta survival)^t u(c_t)` from each state, with `u(c) = (c^(1 - gamma) - 1) / (1 - gamma)`.

    With permanent income it is the value of a household whose `P` is one today.
    """
    return _checked_value(population)[0]


def welfare(population: Population) -> Float[Array, ""]:
    """The constant consumption that would give the living population the same mean `value`.

    With permanent income it is a level, and needs the measure weighted by `P^(1 - gamma)` to be stationary.
    """
    values, horizon = _checked_value(population)
    household, power = population.household, 1 - _crra_household(population).gamma
    shares, growth = household.chain.stationary, household.income_growth()
    if growth is None:
        utility = mean_of(population, values) / (shares @ horizon)
    else:
        # u(P c) = P^power u(c) + u(P), and the mean of u(P) follows from that of u(growth).
        survival = survival_of(population)[0, 0]
        step = shares @ crra_utility(growth[:, 0], 1 - power)
        message = "Without death, permanent income spreads for ever and mean utility has no stationary value."
        mortal = Check(survival < 1, Status.INFINITE_MOMENT, message)
        from_income = require(survival * step / (1 - survival * (1 + power * step)), mortal)
        utility = mean_of(population.weighted(power), values) / (shares @ horizon) + from_income
    return jnp.exp(utility * _log1p_ratio(power * utility))


def _log1p_ratio(x: Array) -> Array:
    """`log(1 + x) / x`, smooth at zero."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    return jnp.where(small, jnp.polyval(1 / jnp.array([5.0, -4, 3, -2, 1]), x), jnp.log1p(safe) / safe)


def _crra_household(population: Population) -> ConsumptionSaving:
    household = getattr(population, "household", None)
    if not (isinstance(population, Population) and population.residuals and isinstance(household, ConsumptionSaving)):
        raise SolveError(
            "value and welfare know the utility of ConsumptionSaving and PermanentIncome, in a stationary population. "
            "For another household, or a date of a transition, take discounted_sum of utility."
        )
    return household


def _checked_value(population: Population) -> tuple[OverStates, Float[Array, " states"]]:
    values, horizon = _value(_crra_household(population), population)
    message = "The discounted length of a life is infinite, since beta times survival is not below 1 on average."
    return require((values, horizon), Check(~(horizon <= 0), Status.INFINITE_MOMENT, message))


@fresh
@eqx.filter_jit
def _value(household: ConsumptionSaving, people: Population) -> tuple[OverStates, Float[Array, " states"]]:
    """The value, and the discounted length of a life.

    By the envelope theorem the value is the integral of `R c^-gamma`, which is exact where consumption is linear.
    That leaves one constant for each state, and the Bellman equation at the middle node gives them.
    """
    grid, gamma, inputs, middle = household.grid, household.gamma, people.inputs, (household.grid.size - 1) // 2
    consumption = household.valued_consumption(people.decision.variables["consumption"], inputs)
    consumption = jnp.where(consumption < 1e-18, 1e-18, consumption)
    slope, gross_return = jnp.diff(consumption) / jnp.diff(grid), by_row(household, household.gross_return(inputs))

    def integral(start: Array, slope: Array, length: Array) -> Array:
        change = slope * length / start
        flat = jnp.abs(change) < 1e-6
        mean = jnp.where(flat, 1 - gamma * change / 2, crra_utility(1 + change, gamma) / jnp.where(flat, 1, change))
        return gross_return[:, None] * start**-gamma * mean * length

    pieces = integral(consumption[:, :-1], slope, jnp.diff(grid))
    below = -jnp.cumsum(pieces[:, :middle][:, ::-1], axis=1)[:, ::-1]
    rise = jnp.hstack([below, jnp.zeros_like(pieces[:, :1]), jnp.cumsum(pieces[:, middle:], axis=1)])

    savings = people.decision.savings[:, middle]
    cell = locate(grid, savings)
    rise_at_savings = (rise[:, cell] + integral(consumption[:, cell], slope[:, cell], savings - grid[cell])).T
    discounting = household.discount_factor() * household.chain.transition
    income_growth, trend = household.income_growth(), household.income_trend()
    growth = by_row(household, 1.0 if income_growth is None or trend is None else income_growth * trend)
    horizon, scaled = geometric_sum(discounting), discounting * growth ** (1 - gamma)
    known = crra_utility(consumption[:, middle], gamma) + discounting @ (crra_utility(growth, gamma) * horizon)
    known += jnp.sum(scaled * rise_at_savings, axis=1)
    return jnp.linalg.solve(jnp.eye(growth.size, dtype=grid.dtype) - scaled, known)[:, None] + rise, horizon
