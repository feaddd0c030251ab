"""All ages at one date of a path, whose cohorts grow older as the dates pass.

Each `Dated` here holds `Generations`: those of all the dates, and those of the steady state that follows.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from jaxhet.core.parameters import Tree, member
from jaxhet.core.status import nan_unless
from jaxhet.distributions.ageing import Ageing
from jaxhet.distributions.kernels import Kernel
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import Histogram
from jaxhet.distributions.timeline import Dated, TimeVaryingProcess
from jaxhet.runtime.devices import is_untraced
from jaxhet.runtime.jit import filter_jit


class Overlapping(TimeVaryingProcess):
    """All ages pooled, along a transition. A sum to the end of life goes on under the final steady state's policies."""

    def population(self, date: ArrayLike) -> Histogram:
        section = _pooled_at(self.dated, self.dated.date + date)[0]
        return section if is_untraced(section) else dataclasses.replace(section, origin=self.dated.final_population)

    def kernel(self, date: ArrayLike) -> Kernel:
        return _pooled_at(self.dated, self.dated.date + date)[1]

    def remaining(self) -> int:
        return self.lifetime() - 1

    def lifetime(self) -> int:
        return self.dated.final_population.ages


@filter_jit
def _pooled_at(dated: Dated, date: Array) -> tuple[Histogram, Kernel]:
    now, following = (
        _either(t < dated.number_of_dates, member(dated.timeline, t).with_outcomes(), dated.final_population)
        for t in (date, date + 1)
    )
    section, kernel = now.pooled(following)
    return section, dataclasses.replace(kernel, renewed=following.pooled()[0].mass)


@filter_jit
def cohort_of(dated: Dated, age: Int[Array, ""]) -> Population:
    """Those now aged `age`, at every age. Past the horizon they have the final policies, but their own distribution."""
    horizon = dated.number_of_dates
    final = dated.final_population

    def at_age(date: Int[Array, ""], age: Int[Array, ""]) -> Population:
        date_within = jnp.clip(date, 0, horizon - 1)
        within = jax.tree.map(lambda x: x[date_within, age] if eqx.is_array(x) else x, dated.timeline.timeline)
        return _either(date < horizon, within.with_outcomes(), member(final.timeline, age))

    ages = jnp.arange(final.ages)
    dates = dated.date - age + ages
    timeline = eqx.filter_vmap(at_age)(dates, ages)
    known = (dates + 1 < horizon, jnp.roll(timeline.coefficients, -1, axis=0))
    coefficients = Ageing.of(final.household, timeline).lived(timeline.coefficients[0], known)
    return timeline.with_coefficients(nan_unless((dated.date >= 0) & (dated.date < horizon), coefficients))


def _either(first: Array, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(first, x, y) if eqx.is_array(x) else x, one, other)
