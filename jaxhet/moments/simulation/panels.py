"""A simulated panel. It is a process whose states are its households, so its moments need no code of their own."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxhet.core.extras import load
from jaxhet.core.parameters import as_float, member, whole_number
from jaxhet.core.status import Check, SolveError, is_concrete
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.process import Histogram, Process, evaluate, over_dates
from jaxhet.moments.sources.leads_lags import Quantity, over_time
from jaxhet.runtime.jit import jit
from jaxhet.stages.moves import Place

ByAgent = Float[Array, " agents"]


class Estimate(NamedTuple):
    """A simulated statistic. Both fields have the structure of what the statistic returns."""

    value: PyTree[Array]
    standard_error: PyTree[Array]


class Panel(Process):
    """Independent households, each followed from date 0. The dead are not replaced."""

    records: Mapping[str, Float[Array, "dates agents"]]
    """Each variable, as if nobody had died."""
    alive: Bool[Array, "dates agents"]

    def __getitem__(self, name: str) -> Float[Array, "dates agents"]:
        """The variable `name`, with NaN for the dead."""
        return jnp.where(self.alive, self.records[name], jnp.nan)

    def discounted_sum(self, variable: Variable, *, discount: ArrayLike) -> ByAgent:
        """Each household's `sum of discount^t x[t]` over the dates that it lives: a variable, to take quantiles of."""
        dates = self.alive.shape[-2]
        values = over_dates(self, lambda section: evaluate(variable, section.policy), dates)
        return as_float(discount) ** jnp.arange(dates) @ jnp.where(self.alive, values, 0)

    def estimate(self, statistic: Callable[["Panel"], Any], *, batches: int = 32) -> Estimate:
        """`statistic(self)`, with a standard error from its spread over `batches` equal parts of the panel.

        That error is itself uncertain, by about `1 / sqrt(2 batches)`, and too small where a variance is infinite.
        """
        batches = whole_number("batches", batches, least=2)
        size = self.alive.shape[-1] // batches
        if size < 2:
            raise SolveError(f"{self.alive.shape[-1]} agents are too few for {batches} batches. Simulate more.")

        def part(number: Array) -> Panel:
            return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, number * size, size, axis=1), self)

        spread = over_batches(lambda number: statistic(part(number)), jnp.arange(batches)).standard_error
        return Estimate(statistic(self), spread)

    def columns(self) -> dict[str, np.ndarray]:
        """The panel as a long table, with a row for each household and date at which it is alive."""
        agent, date = np.nonzero(np.asarray(self.alive).T)
        return {"agent": agent, "date": date, **{name: np.asarray(x)[date, agent] for name, x in self.records.items()}}

    def to_pandas(self) -> Any:
        """`columns()` as a DataFrame."""
        return load("pandas").DataFrame(self.columns())

    def __repr__(self) -> str:
        return f"Panel(dates={self.alive.shape[-2]}, agents={self.alive.shape[-1]}, variables={list(self.records)})"

    # As moments read it.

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


def over_batches(statistic: Callable[[Array], Any], batches: Array) -> Estimate:
    """The mean of `statistic` over independent `batches`, one at a time. Outside `jit` its errors are raised."""
    if is_concrete(batches):
        results = [jax.tree.map(jnp.asarray, statistic(batch)) for batch in batches]
        found = jax.tree.map(lambda *each: jnp.stack(each), *results)
    else:
        found = jax.lax.map(statistic, batches)
    return Estimate(
        jax.tree.map(lambda x: jnp.mean(x, axis=0), found),
        jax.tree.map(lambda x: jnp.std(x, axis=0, ddof=1) / len(x) ** 0.5, found),
    )
