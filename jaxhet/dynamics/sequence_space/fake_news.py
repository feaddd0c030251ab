"""Households' sequence-space Jacobians, by the fake-news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021).

Under a plain lottery, news is followed only as far as today's law of motion, and outcomes are followed back to meet it
there. Both passes then read values and neither scatters them, which saves 5% to 10% of the time.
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

# Reverse mode repeats a period's work sooner than it could store the intermediate arrays.
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)


def fake_news_jacobians(
    steady: SteadyState, date_at: DateAt, measure: Measure, drivers: int, horizon: int
) -> Float[Array, "outcomes drivers t s"]:
    """`d outcome_t / d driver_s` at the steady state, for a change at `s` that is announced at date 0.

    Every derivative is an exact JVP or its transpose. `horizon` is at least 2.

    In a life cycle the state is that of all ages. News matters only to those who can live to see it, and its effects
    die with them, so the fake-news matrix is zero beyond the length of a life (Bardóczy and Velásquez-Giraldo 2025).
    """
    rest = steady.households
    memory = rest.household.longest_memory
    reach = horizon - 1 if memory is None else min(horizon - 1, memory)
    calm = jnp.zeros(drivers)
    later = rest.decision.continuation
    distribution = steady.distribution
    is_plain_lottery = rest.method.is_markov and rest.saves_only

    def outcomes(shift: Array, later: OverStates, distribution: OverStates) -> Array:
        return measure(steady.step(date_at(shift), later, distribution))

    def today(shift: Array) -> tuple[OverStates, Float[Array, " states"]]:
        people = steady.step(date_at(shift), later, distribution)
        return people.decision.continuation, steady.motion(people).push(distribution).ravel()

    def foreseeing(later: OverStates) -> tuple[OverStates, Any]:
        people = steady.step(date_at(calm), later, distribution)
        motion = steady.motion(people)
        if not is_plain_lottery:
            motion = _Moved(steady.motion(rest), motion.push(distribution))
        return people.decision.continuation, motion

    # A change today moves today's outcomes, the continuation, and tomorrow's distribution.
    of_shift, of_later, of_distribution = jax.jacrev(outcomes, argnums=(0, 1, 2))(calm, later, distribution)
    first_news, moved_today = jax.vmap(lambda unit: jax.jvp(today, (calm,), (unit,))[1])(jnp.eye(drivers))

    # News of a later change moves the choices: those parts of the law of motion that then have a tangent.
    reached = eqx.filter_eval_shape(lambda: eqx.filter_jvp(foreseeing, (later,), (later,))[1][1])
    motion = foreseeing(later)[1]
    responds = jax.tree.map(lambda _, tangent: tangent is not None, motion, reached)
    choices, fixed = eqx.partition(motion, responds)
    respond = jax.linearize(lambda later: eqx.filter(foreseeing(later), (True, responds)), later)[1]

    @_recomputed
    def one_period_earlier(news: OverStates, turn: tuple[Array, Array]) -> tuple[OverStates, tuple[Array, Array]]:
        """The drivers take turns in one pass, since a loop over passes would copy their results."""
        driver, done = turn
        news = jnp.where(done == 0, first_news[driver], news)
        earlier, moved = respond(news)
        return earlier, (of_later.reshape(len(of_later), -1) @ news.ravel(), ravel_pytree(moved)[0])

    turns = jax.tree.map(jnp.asarray, np.divmod(np.arange(drivers * reach, dtype=np.int32), reach))
    of_news, moved_by_news = jax.lax.scan(one_period_earlier, first_news[0], turns)[1]

    # Expectation vectors say what tomorrow's distribution, and so today's choices, do to an outcome at each later date.
    pull = jax.vjp(lambda choices, x: eqx.combine(choices, fixed).push(x), choices, distribution)[1]

    @_recomputed
    def one_period_further(expectation: OverStates, _: None) -> tuple[OverStates, tuple[Array, Array]]:
        on_choices, further = pull(expectation)
        return further, (moved_today @ expectation.ravel(), ravel_pytree(on_choices)[0])

    def jacobians_of(outcome: tuple[Array, Array, OverStates]) -> Float[Array, "drivers t s"]:
        at_once, foreseen, expectation = outcome
        on_shifts, on_choices = jax.lax.scan(one_period_further, expectation, length=reach)[1]
        first_column = jnp.vstack([at_once, on_shifts])
        later_columns = jnp.vstack([foreseen, on_choices @ moved_by_news.T]).reshape(-1, drivers, reach)
        fake_news = jnp.concatenate([first_column[:, :, None], later_columns], axis=2)
        beyond = (0, horizon - 1 - reach)
        return _sum_diagonals(jnp.pad(fake_news, (beyond, (0, 0), beyond)))

    return jax.lax.map(jacobians_of, (of_shift, of_news.T, of_distribution))


class _Moved(eqx.Module):
    """A law of motion whose choices outnumber its states. To first order, what they do to the steady state says all."""

    at_rest: Motion
    moved: Array

    def push(self, distribution: Array) -> Array:
        return self.at_rest.push(distribution) + self.moved


def _sum_diagonals(fake_news: Float[Array, "t drivers s"]) -> Float[Array, "drivers t s"]:
    """`J[t, s] = F[t, s] + J[t - 1, s - 1]`."""

    def next_row(above: Array, row: Array) -> tuple[Array, Array]:
        row = row + jnp.pad(above[:, :-1], ((0, 0), (1, 0)))
        return row, row

    return jax.lax.scan(next_row, jnp.zeros_like(fake_news[0]), fake_news)[1].swapaxes(0, 1)
