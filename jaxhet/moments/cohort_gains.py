"""What each cohort gains from a path, in units of its consumption."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.core.parameters import member, named_parameters
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.distributions.life_cycle import Generations
from jaxhet.distributions.population import Population
from jaxhet.households import ConsumptionSaving, LaborSupply
from jaxhet.moments.welfare import log1p_ratio
from jaxhet.runtime.jit import filter_jit

_PREFERENCES = ("beta", "gamma", "frisch", "disutility", "strength", "shift")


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


def _flows(everyone: Generations) -> Float[Array, "4 ages"]:
    """Each age's mean utility, its mean `c^(1 - gamma)`, the discount factor to the next age, and `gamma`."""

    def of_age(people: Population) -> Array:
        age: Any = people.household
        household = age.household
        variables = people.typical_policy
        mass = people.mass
        utility = household.aggregate(variables, jnp.zeros_like(mass), people.inputs)
        if age.bequest is not None:
            glow = age.bequest.value_of_leaving(variables["savings"])[1]
            utility += household.beta * (1 - age.survival) * glow
        means = (utility, variables["consumption"] ** (1 - household.gamma), household.beta * age.survival)
        return jnp.stack([*(jnp.sum(jnp.where(mass == 0, 0, mass * x)) for x in means), household.gamma])

    return eqx.filter_vmap(of_age)(everyone.timeline).T


@filter_jit
def _gains(dates: Generations, before: Generations) -> tuple[CohortGains, tuple[Check, ...]]:
    horizon = len(dates.coefficients)
    ages = jnp.arange(before.ages)
    along = jax.lax.map(lambda date: _flows(member(dates, date).with_outcomes()), jnp.arange(horizon))
    steady = _flows(before)
    born = jnp.arange(1 - before.ages, horizon - before.ages + 1)
    power = 1 - steady[3, 0]

    def gain(birth: Int[Array, ""]) -> Float[Array, ""]:
        ahead = birth + ages >= 0
        own = along[jnp.maximum(birth + ages, 0), :, ages].T

        def total(flow: Array, discount: Array) -> Array:
            weights = jnp.cumprod(jnp.where(ahead, discount, 1))
            return jnp.where(ahead, flow, 0) @ jnp.append(1, weights[:-1])

        # u((1 + gain) c) = u(c) + c^(1 - gamma) u(1 + gain)
        utility = (total(own[0], own[2]) - total(steady[0], steady[2])) / total(steady[1], steady[2])
        return jnp.expm1(utility * log1p_ratio(power * utility))

    gains = jax.vmap(gain)(born)
    old = named_parameters(before.household)
    new = named_parameters(dates.household)
    tastes = [name for name in {**old, **new} if name.split(".")[-1] in _PREFERENCES and "_previous" not in name]
    same = [jnp.all(new[name] == old[name]) if name in old and name in new else False for name in tastes]
    differ = "Gains need the same preferences on the path as in the baseline, and the same gamma at every age."
    beyond = "No change in consumption alone could make up some cohort's gain or loss in hours and bequests."
    return CohortGains(born, gains), (
        Check(jnp.all(jnp.array(same)) & (steady[3] == steady[3, 0]), Status.UNDEFINED_MOMENT, differ),
        Check(jnp.isfinite(gains), Status.UNDEFINED_MOMENT, beyond),
    )
