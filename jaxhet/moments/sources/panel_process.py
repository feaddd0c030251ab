"""Recorded histories as a process, so that the moments of a panel need no code of their own."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxhet.core.parameters import member
from jaxhet.core.status import Check, SolveError
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.process import Histogram, Process, evaluate
from jaxhet.moments.sources.leads_lags import Quantity, over_time
from jaxhet.runtime.jit import jit
from jaxhet.stages.moves import Place

ByAgent = Float[Array, " agents"]


class _Staying(Kernel):
    """In a panel the states are the households themselves, and only their variables change."""

    def pull(self, values: Field) -> Field:
        return values

    def push(self, mass: Field) -> Field:
        return mass

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        return place

    def renew(self, mass: Field) -> Field:
        return self.survival * mass


class Recorded(Process):
    """The records of a `Panel`."""

    records: Mapping[str, Float[Array, "dates agents"]]
    alive: Bool[Array, "dates agents"]

    def at(self, date: ArrayLike) -> Histogram:
        return _cross_section(self.records, self.alive, date)

    def kernel(self, date: ArrayLike) -> Kernel:
        return _Staying(survival=member(self.alive, date + 1).astype(self.mass.dtype))

    def remaining(self) -> int:
        return self.alive.shape[-2] - 1

    def spans(self, first: int, last: int) -> tuple[Check, ...]:
        if first < 0 or last > self.remaining():
            raise SolveError(
                f"This moment needs dates {first} to {last}, but the panel has 0 to {self.remaining()}. Simulate a "
                "longer horizon, and use leads instead of lags."
            )
        return ()

    def histories(self, *quantities: Quantity) -> tuple[list[ByAgent], Bool[Array, " agents"]]:
        """Each household's value of variables that span dates, and whether it lives through all of those dates."""
        sums = [over_time(quantity).terms for quantity in quantities]
        dates = [date for terms in sums for date, _, _ in terms]
        self.spans(min(dates), max(dates))
        values = [sum(factor * evaluate(x, self.at(date).policy) for date, factor, x in terms) for terms in sums]
        return values, self.alive[max(dates)]  # pyright: ignore[reportReturnType]


@jit
def _cross_section(records: Mapping[str, Array], alive: Array, date: Array) -> Histogram:
    policy = member(records, date)
    like = next(iter(policy.values()))
    present = jnp.where(jnp.all(jnp.isnan(like)), jnp.nan, member(alive, date)).astype(like.dtype)
    return Histogram(present / jnp.maximum(jnp.sum(present), 1), policy)
