"""The two passes over ages or dates. `periods` holds what differs between those, stacked on a first axis."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array

from jaxhet.households.base import Decision

Period = TypeVar("Period")
Found = TypeVar("Found")


def backward_pass(
    decide: Callable[[Array, Period], Decision],
    terminal: Array,
    periods: Period,
    length: int | None = None,
    stored: Callable[[Decision], Decision] = lambda decision: decision,
) -> Decision:
    """What is `stored` of each period's decision. `terminal` is the continuation that follows the last."""

    def look_back(later: Array, period: Period) -> tuple[Array, Decision]:
        decision = decide(later, period)
        return decision.continuation, stored(decision)

    return jax.lax.scan(look_back, terminal, periods, length=length, reverse=True)[1]


def forward_pass(
    move: Callable[[Array, Period], tuple[Array, Found]], initial: Array, periods: Period, length: int | None = None
) -> tuple[Array, Found]:
    """The distribution at the start of each period, and whatever `move` returns beside the next one."""

    def move_on(distribution: Array, period: Period) -> tuple[Array, tuple[Array, Found]]:
        following, found = move(distribution, period)
        return following, (distribution, found)

    return jax.lax.scan(move_on, initial, periods, length=length)[1]
