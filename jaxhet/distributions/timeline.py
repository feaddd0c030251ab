"""One date in a run of populations: an age of a cohort, or a period of a transition."""

import dataclasses
from typing import TYPE_CHECKING, Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.core.parameters import Scalar, as_float, member
from jaxhet.core.status import Check, Checked, SolveError, Status, is_concrete, raise_on_failure
from jaxhet.distributions.atoms import squares_by_age
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.passes import forward_pass
from jaxhet.distributions.process import CrossSection, Process, Source
from jaxhet.runtime.devices import is_untraced
from jaxhet.runtime.jit import filter_jit

if TYPE_CHECKING:
    from jaxhet.distributions.population import Population


class Dated(Checked, Source):
    """A population that knows what comes before and after it, so that longitudinal moments can follow its members.

    It has every attribute of a `Population`.
    """

    timeline: Any
    """The populations or `Generations` of all dates, stacked: every array has a first axis of dates."""
    date: Any
    checks: tuple[Check, ...] = eqx.field(default=(), kw_only=True)
    survival_by_age: Float[Array, "dates ..."] | None = None
    """For a cohort, the chance of living from each age to the next. It ends in zero."""
    final_population: Any = None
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
        return self.timeline.coefficients.shape[-1 - len(self.timeline.state_shape)]

    @property
    @filter_jit
    def population(self) -> "Population":
        """This date alone."""
        exists = Check((self.date >= 0) & (self.date < self.number_of_dates), Status.INVALID_INPUT, "")
        people = member(self.timeline, self.date).with_outcomes().with_checks((exists,))
        people = dataclasses.replace(people, checks=self.checks)
        return dataclasses.replace(people, whole_life=self) if self._has_other_measures else people

    @property
    def _has_other_measures(self) -> bool:
        """Whether it is a cohort with permanent income, whose whole life is known."""
        return self.survival_by_age is not None and self.first_date is None and self.timeline.has_permanent_income

    def weighted(self, power: ArrayLike) -> "Dated | Population":
        """`Population.weighted`. A cohort stays one."""
        if not self._has_other_measures:
            return self.population.weighted(power)
        return dataclasses.replace(self, timeline=weighted_ages(self.timeline, as_float(power), again=True))

    def remaining_dates(self) -> int:
        """How many dates follow this one; if it is traced, the most that can."""
        return self.number_of_dates - 1 - (int(self.date) if is_concrete(self.date) else 0)

    def as_source(self) -> "Dated":
        self.timeline.refuse_batch(stacked=1)
        return self

    def as_section(self) -> "Population":
        return self.with_lumps(self.population)

    def with_lumps(self, people: "Population", later: ArrayLike = 0) -> "Population":
        """`people`, who are so many dates `later`, with what a derivative must know of their lumps."""
        if is_untraced(people):
            return people
        if self.survival_by_age is not None:
            return dataclasses.replace(people, atoms=eqx.Partial(Dated.squared_atoms, self, later=later))
        return people if self.final_population is None else people.near(self.final_population)

    def squared_atoms(self, mass: Field, later: ArrayLike = 0) -> Field:
        """`CrossSection.squared_atoms` of a cohort, so many ages `later`."""
        return member(squares_by_age(self.timeline, mass), self.date + later)

    def as_process(self) -> "TimeVaryingProcess":
        final = None if is_untraced(self) else self.final_population
        dated = dataclasses.replace(self, checks=(), final_population=final)
        dated = cast(Dated, dated.weighted(0)) if self._has_other_measures and self.timeline.power is None else dated
        coarse = None if self.timeline.method.is_markov else member(self.timeline.household, 0).grid
        return TimeVaryingProcess(dated, coarse_grid=coarse)

    def path(self) -> "Population | None":
        return self.timeline if self.survival_by_age is None else None

    def afterwards(self) -> "tuple[Population, int, Array] | None":
        final = self.final_population
        return None if final is None else (final, self.remaining_dates() + 1, self.number_of_dates - self.date)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("date", "checks"):
            raise AttributeError(name)
        return getattr(self.population, name)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.timeline.is_batch(stacked=1):
            return f"Dated(shape={self.timeline.decision.savings.shape})"
        return f"At {self._unit} {int(self.date)} of 0 to {self.number_of_dates - 1}. {self.population!r}"


class TimeVaryingProcess(Process):
    """The ages of a cohort, or the dates of a transition."""

    dated: Dated

    def at(self, date: ArrayLike) -> CrossSection:
        return self.population(date).plain()

    def population(self, date: ArrayLike) -> CrossSection:
        date = jnp.asarray(date, jnp.int32)
        return self.dated.with_lumps(_section_at(self.dated, date), date)

    def kernel(self, date: ArrayLike) -> Kernel:
        people = _section_at(self.dated, jnp.asarray(date, jnp.int32))
        opens = people.household.branching(people.decision) is not None
        following = _section_at(self.dated, jnp.asarray(date + 1, jnp.int32)) if opens else people
        return people.kernel(following, member(self.dated.survival_by_age, self.dated.date + date))

    def spans(self, first: int, last: int) -> tuple[Check, ...]:
        dated = self.dated
        known = ()
        if dated.first_date is not None and first < 0:
            early = "This moment reaches back before date 0 of the path. Shorten the lag, or start from a later date."
            known = (Check(dated.date + first >= dated.first_date, Status.INVALID_INPUT, early),)
            raise_on_failure(known)
        unit = dated._unit
        message = (
            f"From {unit} {{date}} this moment needs {unit}s {{first}} to {{last}}, but they count from 0 to the last "
            f"{unit}, {dated.number_of_dates - 1}. Shorten the horizon or the lag."
        )
        ends = {"date": dated.date, "first": dated.date + first, "last": dated.date + last}
        exist = (ends["first"] >= 0) & (ends["last"] < dated.number_of_dates)
        if not is_concrete(exist):
            return *known, Check(exist, Status.INVALID_INPUT, message, **ends)
        if not exist:
            raise SolveError(message.format(**ends))
        return known

    def remaining(self) -> int:
        return self.dated.remaining_dates()

    def lifetime(self) -> int | None:
        return None if self.dated.survival_by_age is None else self.remaining() + 1


@filter_jit
def weighted_ages(timeline: "Population", power: Scalar, again: bool) -> "Population":
    """The ages of one life under `power`, followed `again` from birth. Newborns count once under any."""
    timeline = dataclasses.replace(timeline, power=jnp.full(len(timeline.coefficients), power))
    if not again:
        return timeline
    motions = eqx.filter_vmap(lambda people: people.law_of_motion)(timeline)
    lived = forward_pass(lambda now, motion: (motion.push(now), None), timeline.coefficients[0], motions)[0]
    return timeline.with_coefficients(lived)


def index_of(value: Any, unit: str, count: int) -> Int[Array, ""]:
    """The user's date or age."""
    if isinstance(value, bool) or not jnp.issubdtype(jnp.result_type(value), jnp.integer) or jnp.ndim(value):
        raise SolveError(f"Give one {unit} as a whole number, counting from 0; got {value!r}.")
    if not is_concrete(value):
        return jnp.asarray(value, jnp.int32)
    if not 0 <= int(value) < count:
        raise SolveError(f"There is no {unit} {value}: they count from 0 to {count - 1}.")
    return np.asarray(value, np.int32)  # pyright: ignore[reportReturnType]


@filter_jit
def _section_at(dated: Dated, date: Array) -> "Population":
    """Past either end this reads that end, which is harmless where it is multiplied by a survival of zero."""
    exists = (dated.date >= 0) & (dated.date < dated.number_of_dates)
    date = jnp.where(exists, jnp.clip(dated.date + date, 0, dated.number_of_dates - 1), -1)
    return eqx.tree_at(lambda dated: dated.date, dated, date).population.by_head().on_nodes()
