"""Households' sequence-space Jacobians, by the fake-news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021).

News is followed only as far as today's law of motion, and outcomes are followed back to meet it there. Both passes
then read values and neither scatters them, which takes half the time.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxhet.distributions.life_cycle import People
from jaxhet.distributions.methods.base import Motion
from jaxhet.dynamics.steady_state import SteadyState
from jaxhet.economies.economy import Date
from jaxhet.households.base import OverStates

DateAt = Callable[[Float[Array, " drivers"]], Date]
"""The economy at one date, from the deviations of whatever drives its households."""
Measure = Callable[[People], Float[Array, " outcomes"]]

# Expectations are used this many dates at a time: fresh memory for them all would cost as much as computing them.
_BLOCK = 150
# Likewise, reverse mode repeats a period's work sooner than it could store the intermediate arrays.
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)


def fake_news_jacobians(
    steady: SteadyState, date_at: DateAt, measure: Measure, drivers: int, horizon: int
) -> Float[Array, "outcomes drivers t s"]:
    """`d outcome_t / d driver_s` at the steady state, for a change at `s` that is announced at date 0.

    Every derivative is an exact JVP or its transpose. `horizon` is at least 2.

    In a life cycle the state is that of all ages. News matters only to those who can live to see it, and its effects
    die with them, so the fake-news matrix is zero beyond the length of a life (Bardóczy and Velásquez-Giraldo 2025).
    """
    whole = horizon
    rest = steady.households
    if (memory := rest.household.longest_memory) is not None:
        horizon = min(horizon, memory + 1)
    calm = jnp.zeros(drivers)
    later = rest.decision.continuation
    distribution = steady.distribution
    has_many_moves = not rest.saves_only

    def outcomes(shift: Array, later: OverStates, distribution: OverStates) -> Array:
        return measure(steady.step(date_at(shift), later, distribution))

    def today(shift: Array) -> tuple[OverStates, OverStates]:
        people = steady.step(date_at(shift), later, distribution)
        return people.decision.continuation, steady.motion(people).push(distribution)

    def foreseeing(later: OverStates) -> tuple[OverStates, Any]:
        people = steady.step(date_at(calm), later, distribution)
        motion = steady.motion(people)
        if has_many_moves:
            motion = _Moved(steady.motion(rest), motion.push(distribution))
        return people.decision.continuation, motion

    of_shift, of_later, of_distribution = jax.jacrev(outcomes, argnums=(0, 1, 2))(calm, later, distribution)
    first_news, moved_today = jax.vmap(lambda unit: jax.jvp(today, (calm,), (unit,))[1])(jnp.eye(drivers))

    # The parts of the law of motion that news does not reach have no tangent.
    reached = eqx.filter_eval_shape(lambda: eqx.filter_jvp(foreseeing, (later,), (later,))[1][1])
    responds = jax.tree.map(lambda _, tangent: tangent is not None, motion := foreseeing(later)[1], reached)
    choices, fixed = eqx.partition(motion, responds)

    def period(later: OverStates) -> tuple[OverStates, Float[Array, " choices"]]:
        marginal_value, motion = foreseeing(later)
        return marginal_value, ravel_pytree(eqx.filter(motion, responds))[0]

    linear = jax.linearize(period, later)[1]
    direct, news = _effects_of_news(linear, first_news, of_later, horizon - 1)
    pull = jax.vjp(lambda choices, x: eqx.combine(choices, fixed).push(x), choices, distribution)[1]

    @_recomputed
    def one_period_further(weights: OverStates, _: None) -> tuple[OverStates, tuple[Array, Array]]:
        on_shifts = moved_today.reshape(drivers, -1) @ weights.ravel()
        on_choices, further = pull(weights)
        return further, (on_shifts, ravel_pytree(on_choices)[0])

    blocks = -(-(horizon - 1) // _BLOCK)

    def block_of_rows(weights: OverStates, _: None) -> tuple[OverStates, Float[Array, "t drivers s"]]:
        weights, (on_shifts, on_choices) = jax.lax.scan(one_period_further, weights, length=-(-(horizon - 1) // blocks))
        return weights, _joined(on_shifts, on_choices @ news.T)

    def jacobians_of(outcome: tuple[Array, OverStates]) -> Float[Array, "drivers t s"]:
        first_row, weights = outcome
        later_rows = jax.lax.scan(block_of_rows, weights, length=blocks)[1].reshape(-1, drivers, horizon)
        fake_news = jnp.concatenate([first_row[None], later_rows[: horizon - 1]])
        zeros = (0, whole - horizon)
        return _sum_diagonals(jnp.pad(fake_news, (zeros, (0, 0), zeros)) if whole > horizon else fake_news)

    return jax.lax.map(jacobians_of, (_joined(of_shift, direct.T), of_distribution))


class _Moved(eqx.Module):
    """A law of motion whose choices outnumber its states. To first order, what they do to the steady state says all."""

    at_rest: Motion
    moved: Array

    def push(self, distribution: Array) -> Array:
        return self.at_rest.push(distribution) + self.moved


def _joined(
    now: Float[Array, "rows drivers"], ahead: Float[Array, "rows drivers*s"]
) -> Float[Array, "rows drivers s+1"]:
    return jnp.concatenate([now[:, :, None], ahead.reshape(*now.shape, -1)], axis=2)


def _effects_of_news(
    period: Callable,
    first_news: Float[Array, "drivers states nodes"],
    of_later: Float[Array, "outcomes states nodes"],
    count: int,
) -> tuple[Float[Array, "drivers*s outcomes"], Float[Array, "drivers*s choices"]]:
    """What news of a change 1 to `count` periods ahead does to today's outcomes and choices.

    The drivers take turns in one pass, each starting from its effect on the marginal value of its own date.
    """

    @_recomputed
    def one_period_earlier(later: OverStates, turn: tuple[Array, Array]) -> tuple[OverStates, tuple[Array, Array]]:
        driver, done = turn
        later = jnp.where(done == 0, first_news[driver], later)
        marginal_value, choices = period(later)
        return marginal_value, (of_later.reshape(len(of_later), -1) @ later.ravel(), choices)

    driver, done = np.divmod(np.arange(len(first_news) * count, dtype=np.int32), count)
    return jax.lax.scan(one_period_earlier, first_news[0], (jnp.asarray(driver), jnp.asarray(done)))[1]


def _sum_diagonals(fake_news: Float[Array, "t drivers s"]) -> Float[Array, "drivers t s"]:
    """`J[t, s] = F[t, s] + J[t - 1, s - 1]`."""

    def next_row(above: Array, row: Array) -> tuple[Array, Array]:
        row = row + jnp.pad(above[:, :-1], ((0, 0), (1, 0)))
        return row, row

    return jax.lax.scan(next_row, jnp.zeros_like(fake_news[0]), fake_news)[1].swapaxes(0, 1)
