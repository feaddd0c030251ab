"""One date in a run of populations: an age of a cohort, or a period of a transition."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.core.parameters import member
from jaxhet.core.status import Check, Checked, SolveError, Status, is_concrete, nan_unless, raise_on_failure
from jaxhet.distributions.kernels import Kernel
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import CrossSection, Process, Source
from jaxhet.runtime.jit import filter_jit


class Dated(Checked, Source):
    """A population that knows what comes before and after it, so that longitudinal moments can follow its members.

    It has every attribute of a `Population`. The `motion` of each date leads to the next.
    """

    timeline: Population
    """The populations of all dates, stacked: every array has a first axis of dates."""
    date: Any
    checks: tuple[Check, ...] = ()
    survival_by_age: Float[Array, "dates ..."] | None = None
    """For a cohort, the chance of living from each age to the next. It ends in zero."""
    final_population: Population | None = None
    """For a transition, the stationary population that follows the last date."""
    first_date: Int[Array, ""] | None = None
    """For a cohort on a path, its age when the path starts, before which nothing is known."""

    def __post_init__(self) -> None:
        self.date = index_of(self.date, self._unit, self.number_of_dates)

    @property
    def _unit(self) -> str:
        return "date" if self.survival_by_age is None else "age"

    @property
    def number_of_dates(self) -> int:
        """The number of dates in the timeline."""
        return self.timeline.coefficients.shape[-1 - len(self.timeline.household.shape)]

    @property
    def population(self) -> Population:
        """This date alone."""
        return _population(self)

    def remaining_dates(self) -> int:
        """How many dates follow this one; if it is traced, the most that can."""
        return self.number_of_dates - 1 - (int(self.date) if is_concrete(self.date) else 0)

    def as_source(self) -> "Dated":
        self.timeline.refuse_batch(stacked=1)
        return self

    def as_section(self) -> Population:
        return self.population

    def as_process(self) -> "TimeVaryingProcess":
        dated = dataclasses.replace(self, checks=(), final_population=None)
        coarse = None if self.timeline.method.is_markov else member(self.timeline.household, 0).grid
        return TimeVaryingProcess(dated, coarse_grid=coarse)

    def path(self) -> Population | None:
        return self.timeline if self.survival_by_age is None else None

    def afterwards(self) -> tuple[Population, int, Array] | None:
        final = self.final_population
        return None if final is None else (final, self.remaining_dates() + 1, self.number_of_dates - self.date)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("date", "checks"):
            raise AttributeError(name)
        return getattr(self.population, name)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.timeline.coefficients.ndim != 1 + len(self.timeline.household.shape):
            return f"Dated(shape={self.timeline.decision.savings.shape})"
        return f"At {self._unit} {int(self.date)} of 0 to {self.number_of_dates - 1}. {self.population!r}"


class TimeVaryingProcess(Process):
    """The ages of a cohort, or the dates of a transition."""

    dated: Dated

    def at(self, date: ArrayLike) -> CrossSection:
        return self.population(date).plain()

    def population(self, date: ArrayLike) -> Population:
        return _section_at(self.dated, jnp.asarray(date, jnp.int32))

    def kernel(self, date: ArrayLike) -> Kernel:
        people, survival = self.population(date), self.dated.survival_by_age
        following = self.population(date + 1) if people.lists_moves else people
        return people.kernel(following, None if survival is None else member(survival, self.dated.date + date))

    def spans(self, first: int, last: int) -> tuple[Check, ...]:
        dated, known = self.dated, ()
        if dated.first_date is not None and first < 0:
            early = "This moment reaches back before date 0 of the path. Shorten the lag, or start from a later date."
            raise_on_failure(known := (Check(dated.date + first >= dated.first_date, Status.INVALID_INPUT, early),))
        return *known, *dates_exist(dated.date, first, last, dated._unit, dated.number_of_dates)

    def remaining(self) -> int:
        return self.dated.remaining_dates()

    def lifetime(self) -> int | None:
        return None if self.dated.survival_by_age is None else self.remaining() + 1


def index_of(value: Any, unit: str, count: int) -> Int[Array, ""]:
    """The user's date or age."""
    if isinstance(value, bool) or not jnp.issubdtype(jnp.result_type(value), jnp.integer) or jnp.ndim(value):
        raise SolveError(f"Give one {unit} as a whole number, counting from 0; got {value!r}.")
    if not is_concrete(value):
        return jnp.asarray(value, jnp.int32)
    if not 0 <= int(value) < count:
        raise SolveError(f"There is no {unit} {value}: they count from 0 to {count - 1}.")
    return np.asarray(value, np.int32)  # pyright: ignore[reportReturnType]


def dates_exist(date: Array, first: int, last: int, unit: str, count: int) -> tuple[Check, ...]:
    """That those from `first` to `last`, counted from `date`, are among `count`. Unless it is traced, this raises."""
    message = (
        f"From {unit} {{date}} this moment needs {unit}s {{first}} to {{last}}, but they count from 0 to the last "
        f"{unit}, {count - 1}. Shorten the horizon or the lag."
    )
    ends = {"date": date, "first": date + first, "last": date + last}
    exist = (ends["first"] >= 0) & (ends["last"] < count)
    if not is_concrete(exist):
        return (Check(exist, Status.INVALID_INPUT, message, **ends),)
    if not exist:
        raise SolveError(message.format(**ends))
    return ()


@filter_jit
def _section_at(dated: Dated, date: Array) -> Population:
    """Past either end this reads that end, which is harmless where it is multiplied by a survival of zero."""
    exists = (dated.date >= 0) & (dated.date < dated.number_of_dates)
    date = jnp.where(exists, jnp.clip(dated.date + date, 0, dated.number_of_dates - 1), -1)
    return eqx.tree_at(lambda dated: dated.date, dated, date).population.by_head().on_nodes()


@filter_jit
def _population(dated: Dated) -> Population:
    people = member(dated.timeline, dated.date)
    exists = (dated.date >= 0) & (dated.date < dated.number_of_dates)
    decision, distribution = nan_unless(exists, (people.decision, people.coefficients))
    return dataclasses.replace(people, decision=decision, coefficients=distribution, checks=dated.checks)
