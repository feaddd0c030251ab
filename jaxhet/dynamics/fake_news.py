"""Households' sequence-space Jacobians, by the fake-news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021)."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.distributions import Population
from jaxhet.households.base import OverStates

Step = Callable[[Float[Array, " drivers"], OverStates, OverStates], Population]
"""One date's population, from the drivers' deviations, the next marginal value, and the distribution."""
Measure = Callable[[Population], Float[Array, " outcomes"]]


def fake_news_jacobians(
    step: Step, steady: Population, measure: Measure, drivers: int, horizon: int
) -> Float[Array, "outcomes drivers t s"]:
    """`d outcome_t / d driver_s` at the steady state, for a change at `s` that is announced at date 0.

    Every derivative is an exact JVP or its transpose.
    """

    def period(shift: Array, later: OverStates, distribution: OverStates) -> tuple[OverStates, Array, OverStates]:
        people = step(shift, later, distribution)
        return people.decision.marginal_value, measure(people), people.motion.push(distribution)

    at_rest = (jnp.zeros(drivers), steady.decision.marginal_value, steady.distribution)
    direct, moved = _effects_of_news(period, at_rest, horizon)
    people = step(*at_rest)

    # One outcome at a time: fresh memory for all their expectation vectors would cost as much as computing them.
    def jacobians_of(outcome: tuple[Array, OverStates]) -> Float[Array, "drivers t s"]:
        first_row, weights = outcome
        later_rows = _expectation_vectors(weights, people, horizon - 1) @ moved.T
        return _sum_diagonals(jnp.vstack([first_row, later_rows]).reshape(horizon, drivers, horizon))

    weights = jax.jacrev(lambda x: measure(dataclasses.replace(people, distribution=x)))(people.distribution)
    return jax.lax.map(jacobians_of, (direct.T, weights))


def _effects_of_news(
    period: Callable, at_rest: tuple[Array, OverStates, OverStates], horizon: int
) -> tuple[Float[Array, "drivers*s outcomes"], Float[Array, "drivers*s n"]]:
    """What news of a change `s` periods ahead does to today's outcomes, and to tomorrow's distribution."""
    shift, later, distribution = at_rest
    _, effects_of = jax.linearize(lambda shift, later: period(shift, later, distribution), shift, later)

    def one_period_earlier(later: OverStates, shift: Array) -> tuple[OverStates, tuple[Array, Array]]:
        marginal_value, outcomes, moved = effects_of(shift, jnp.where(jnp.any(shift != 0), 0, later))
        return marginal_value, (outcomes, moved.ravel())

    # The drivers take turns in one pass. Each moves at its first step, which also forgets the one before.
    shifts = jnp.kron(jnp.eye(shift.size), jnp.eye(horizon, 1))
    return jax.lax.scan(one_period_earlier, jnp.zeros_like(later), shifts)[1]


def _expectation_vectors(weights: OverStates, people: Population, count: int) -> Float[Array, "count n"]:
    """How an outcome 0, 1, ... periods on depends on today's distribution, with policies at the steady state."""
    motion = people.motion
    return jax.lax.scan(lambda x, _: (motion.pull(x, people.distribution), x.ravel()), weights, length=count)[1]


def _sum_diagonals(fake_news: Float[Array, "t drivers s"]) -> Float[Array, "drivers t s"]:
    """`J[t, s] = F[t, s] + J[t - 1, s - 1]`."""

    def next_row(above: Array, row: Array) -> tuple[Array, Array]:
        row = row + jnp.pad(above[:, :-1], ((0, 0), (1, 0)))
        return row, row

    return jax.lax.scan(next_row, jnp.zeros_like(fake_news[0]), fake_news)[1].swapaxes(0, 1)
