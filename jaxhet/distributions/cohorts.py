"""All ages at one date of a path, whose cohorts grow older as the dates pass."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from jaxhet.core.parameters import member
from jaxhet.core.status import Check, SolveError, nan_unless
from jaxhet.distributions.ageing import Ageing
from jaxhet.distributions.kernels import Kernel
from jaxhet.distributions.life_cycle import Generations, pooled_ages
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import CrossSection, Histogram, Process
from jaxhet.distributions.timeline import Dated, dates_exist, index_of
from jaxhet.runtime.jit import filter_jit


class History(eqx.Module):
    """The generations of every date of a path, and the steady state that follows it."""

    dates: Generations
    """Stacked, and with only what `LifeCycle.stored` keeps."""
    final: Generations

    @property
    def horizon(self) -> int:
        return len(self.dates.coefficients)

    def at(self, date: Int[Array, ""]) -> Generations:
        return _either(date < self.horizon, member(self.dates, date).with_outcomes(), self.final)

    def of_age(self, date: Int[Array, ""], age: Int[Array, ""]) -> Population:
        date_within = jnp.clip(date, 0, self.horizon - 1)
        within = jax.tree.map(lambda x: x[date_within, age] if eqx.is_array(x) else x, self.dates.timeline)
        return _either(date < self.horizon, within.with_outcomes(), member(self.final.timeline, age))


class DatedGenerations(Generations):
    """`Generations` at one date of a transition. Longitudinal moments follow its members through the later dates."""

    history: History = eqx.field(kw_only=True)
    date: Int[Array, ""] = eqx.field(kw_only=True)

    @classmethod
    def on(cls, history: History, date: ArrayLike, checks: tuple[Check, ...]) -> "DatedGenerations":
        if history.dates.coefficients.ndim != 2 + len(history.dates.household.shape):
            raise SolveError("Expected one path, not a batch. Put the whole computation inside jax.vmap.")
        date = index_of(date, "date", history.horizon)
        now = _at(history.dates, date)
        own: dict[str, Any] = {"household": now.household, "inputs": now.inputs, "timeline": now.timeline}
        return cls(**own, checks=checks, is_stationary=False, history=history, date=date)

    def as_process(self) -> "Overlapping":
        return Overlapping(self.history, self.date, coarse_grid=self.coarse_grid)

    def cohort(self, age: ArrayLike) -> Dated:
        """Those aged `age` at this date. Moments follow them as they grow older, if need be into the final steady
        state."""
        age = index_of(age, "age", self.ages)
        timeline, survival = _cohort(self.history, self.date, age), self.household.survival_by_age
        return Dated(
            timeline=timeline, date=age, checks=self.checks, survival_by_age=survival, first_date=age - self.date
        )


class Overlapping(Process):
    """All ages pooled, along a transition. A sum to the end of life goes on under the final steady state's policies."""

    history: History
    date: Int[Array, ""]

    def at(self, date: ArrayLike) -> CrossSection:
        return _pooled_at(self.history, self.date + date)[0]

    def kernel(self, date: ArrayLike) -> Kernel:
        return _pooled_at(self.history, self.date + date)[1]

    def spans(self, first: int, last: int) -> tuple[Check, ...]:
        return dates_exist(self.date, first, last, "date", self.history.horizon)

    def remaining(self) -> int:
        return self.history.final.ages - 1

    def lifetime(self) -> int:
        return self.history.final.ages


@filter_jit
def _pooled_at(history: History, date: Array) -> tuple[Histogram, Kernel]:
    following = history.at(date + 1)
    section, kernel = pooled_ages(history.at(date), following)
    return section, dataclasses.replace(kernel, renewed=pooled_ages(following)[0].mass)


def _either(first: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(first, x, y) if eqx.is_array(x) else x, one, other)


@filter_jit
def _at(dates: Generations, date: Int[Array, ""]) -> Generations:
    return nan_unless((date >= 0) & (date < len(dates.coefficients)), member(dates, date).with_outcomes())


@filter_jit
def _cohort(history: History, date: Int[Array, ""], age: Int[Array, ""]) -> Population:
    """One cohort at every age. Past the horizon it has the final policies, but its own distribution."""
    life = history.final.household
    ages = jnp.arange(life.ages)
    dates = date - age + ages
    timeline = eqx.filter_vmap(history.of_age)(dates, ages)
    coefficients = Ageing.of(life, timeline).lived(
        timeline.coefficients[0], (dates < history.horizon, timeline.coefficients)
    )
    return dataclasses.replace(timeline, coefficients=nan_unless((date >= 0) & (date < history.horizon), coefficients))
