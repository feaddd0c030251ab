"""Households' sequence-space Jacobians, by the fake-news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021)."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.distributions import Population
from jaxhet.households.base import OverStates

Step = Callable[[Float[Array, " drivers"], OverStates, OverStates], Population]
"""One date's population, from the drivers' deviations, the next marginal value, and the distribution."""


def fake_news_jacobians(
    step: Step, steady: Population, outcomes: Callable[[Population], Mapping[str, Array]], drivers: int, horizon: int
) -> Float[Array, "outcomes drivers t s"]:
    """`d outcome_t / d driver_s` at the steady state, for a change at `s` that is announced at date 0.

    Every derivative is an exact JVP or its transpose. The entries of `outcomes` are in the order of `period.flat`.
    """

    def measure(people: Population) -> Float[Array, " outcomes"]:
        return jnp.concatenate([jnp.ravel(value) for value in outcomes(people).values()])

    def period(shift: Array, later: OverStates, distribution: OverStates) -> tuple[OverStates, Array, OverStates]:
        people = step(shift, later, distribution)
        return people.decision.marginal_value, measure(people), people.motion.push(distribution)

    at_rest = (jnp.zeros(drivers), steady.decision.marginal_value, steady.distribution)
    direct, moved = _effects_of_news(period, at_rest, horizon)
    weights = _expectation_vectors(measure, step(*at_rest), horizon)
    through_distribution = jnp.einsum("otn,dsn->odts", weights, moved)
    return _sum_diagonals(jnp.concatenate([direct.transpose(2, 0, 1)[:, :, None], through_distribution], axis=2))


def _effects_of_news(
    period: Callable, at_rest: tuple[Array, OverStates, OverStates], horizon: int
) -> tuple[Float[Array, "drivers s outcomes"], Float[Array, "drivers s n"]]:
    """What news of a change `s` periods ahead does to today's outcomes, and to tomorrow's distribution."""
    shift, later, distribution = at_rest
    _, of_drivers = jax.linearize(lambda shift: period(shift, later, distribution), shift)
    _, of_future = jax.linearize(lambda later: period(shift, later, distribution), later)

    def one_period_earlier(effects: tuple[OverStates, Array, OverStates], _: None) -> tuple[tuple, tuple[Array, Array]]:
        marginal_value, outcomes, moved = effects
        return of_future(marginal_value), (outcomes, moved.ravel())

    def news_of(driver: Array) -> tuple[Array, Array]:
        return jax.lax.scan(one_period_earlier, of_drivers(driver), length=horizon)[1]

    return jax.lax.map(news_of, jnp.eye(shift.size))


def _expectation_vectors(
    measure: Callable[[Population], Array], people: Population, horizon: int
) -> Float[Array, "outcomes t-1 n"]:
    """How each outcome `t` periods on depends on today's distribution, with policies at the steady state."""
    motion, distribution = people.motion, people.distribution
    parts = (people.household, people.inputs, people.method, people.decision)
    today = jax.jacrev(lambda distribution: measure(Population(*parts, distribution)))(distribution)

    def one_period_on(weights: OverStates, _: None) -> tuple[OverStates, Array]:
        return motion.pull(weights, distribution), weights.ravel()

    return jax.lax.map(lambda first: jax.lax.scan(one_period_on, first, length=horizon - 1)[1], today)


def _sum_diagonals(fake_news: Float[Array, "outcomes drivers t s"]) -> Float[Array, "outcomes drivers t s"]:
    """`J[t, s] = F[t, s] + J[t - 1, s - 1]`."""

    def next_row(above: Array, row: Array) -> tuple[Array, Array]:
        row = row + jnp.pad(above[..., :-1], ((0, 0), (0, 0), (1, 0)))
        return row, row

    rows = jnp.moveaxis(fake_news, 2, 0)
    return jnp.moveaxis(jax.lax.scan(next_row, jnp.zeros_like(rows[0]), rows)[1], 0, 2)
