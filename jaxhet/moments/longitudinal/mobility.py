"""Following a group through time. It is fixed at the first date, and its members are followed for as long as they live.

Every moment here is conditional on survival to its last date: the dead are neither zeros nor newborns.
"""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Scalar, as_float, whole_number
from jaxhet.core.status import Check, SolveError, is_concrete, require
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.passes import forward_pass
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.process import CrossSection, Process, SingleDate, Source, at_each_date, over_dates, process_of
from jaxhet.moments.sources.leads_lags import Quantity, lead, spans_dates
from jaxhet.moments.statistics.groups import Where, bands, conditional, members, not_empty, weights_of
from jaxhet.moments.statistics.integrals import is_finite
from jaxhet.moments.statistics.joint import across, expect_alive, followed, is_constant, kernels, push_alive, varies
from jaxhet.moments.statistics.means import correlation, mean, sd
from jaxhet.moments.statistics.ranks import quantile
from jaxhet.runtime.jit import filter_jit


def autocorrelation(
    population: Source, variable: Quantity, *, horizon: int | Sequence[int] = 1, where: Where = None
) -> Float[Array, "..."]:
    """The correlation of a household's `variable` now with its own `horizon` periods later.

    Means and s.d.s are the group's own at each of the two dates. Several horizons take one pass, and give a vector.
    """
    if not is_concrete(horizon) or np.ndim(horizon) == 0:
        return correlation(population, variable, lead(variable, whole_number("horizon", horizon)), where=where)
    process = process_of(population)
    horizons = [whole_number("horizon", each) for each in horizon]  # pyright: ignore[reportGeneralTypeIssues]
    if not horizons:
        raise SolveError("Give at least one horizon.")
    if spans_dates(variable):
        return jnp.stack([autocorrelation(process, variable, horizon=each, where=where) for each in horizons])
    last = max(horizons)
    exist = process.spans(0, last)
    _, mass, read = followed(process, where, last, 2)
    values = at_each_date(process, lambda section: read(section, variable), last + 1)
    correlations, checks = _autocorrelations(process, mass, values, tuple(horizons))
    return require(correlations, *exist, *checks)


@filter_jit
def _autocorrelations(
    process: Process, mass: Field, values: Float[Array, "dates ..."], horizons: tuple[int, ...]
) -> tuple[Array, tuple[Check, ...]]:
    """Pushes the group forward weighted by 1, `x` and `x^2`, which serves every horizon at once."""
    kernel_at = kernels(process)
    exists = jnp.isfinite(values)
    values = jnp.where(exists, values, 0)
    level = jnp.sum(mass * values[0]) / jnp.sum(mass)

    def advance(weighted: list[Field], date: Array) -> tuple[list[Field], tuple[Array, ...]]:
        row = jnp.minimum(date, len(values) - 1)
        size = jnp.sum(weighted[0])
        later_level = jnp.sum(weighted[0] * values[row]) / size
        later = values[row] - later_level
        offset = jnp.sum(weighted[1]) / size
        square = jnp.sum(weighted[2]) / size
        first = square - offset**2
        second = jnp.sum(weighted[0] * later**2) / size
        constant = is_constant(first, level, square) | is_constant(second, later_level)
        found = (
            jnp.sum(weighted[1] * later) / size,
            first * second,
            size,
            constant,
            jnp.sum(weighted[0] * ~exists[row]),
        )
        return push_alive(kernel_at(date), weighted), found

    weighted = [mass * (values[0] - level) ** power for power in range(3)]
    found = jax.lax.scan(advance, weighted, jnp.arange(max(horizons) + 1))[1]
    covariance, spread, size, constant, undefined = (x[np.array(horizons)] for x in found)
    finite = is_finite(~(undefined + found[-1][0] > 0))
    return covariance / jnp.sqrt(spread), (not_empty(size), finite, varies(constant, "The correlation"))


def transitions(
    population: Source,
    variable: Variable | None = None,
    *,
    horizon: int = 1,
    bins: int | ArrayLike | Sequence[float] | None = None,
    origins: Sequence[Variable] | None = None,
    destinations: Sequence[Variable] | None = None,
    where: Where = None,
) -> Float[Array, "origins destinations"]:
    """`T[i, j]`, the chance that a member of group `i` is in group `j` after `horizon` periods.

    The groups are bands of rank by `variable`: `bins` equal ones (five by default), or those between the ranks in
    `bins`, such as `[0, 0.5, 0.9, 1]`. Ranks are in the whole population or cohort at each date, with ties split
    afresh. So rows sum to one, and with equal bins and no newborns so do columns.

    Or give any groups as `origins`, and as `destinations` if those differ. `where` keeps part of each origin.
    """
    process = process_of(population)
    horizon = whole_number("horizon", horizon)
    if (variable is None) == (origins is None) or (variable is None and bins is not None):
        raise SolveError("Give either a variable to rank by, with bins=, or a list of groups as origins=.")
    exist = process.spans(0, horizon)
    now = process.at(0)
    later = process.at(horizon)

    def listed(section: CrossSection, groups: Sequence[Variable]) -> Array:
        if not isinstance(groups, list | tuple) or not groups:
            raise SolveError("origins and destinations must each be a list of one or more groups.")
        return jnp.stack([weights_of(process, section, group) for group in groups])

    if variable is None:
        starts, ends = listed(now, origins), listed(later, origins if destinations is None else destinations)  # pyright: ignore
    else:
        variable = process.own(variable)
        edges = _edges(bins)
        starts = bands(now, variable, edges)
        if destinations is None:
            ends = bands(later.with_mass(_everyone_later(process, now.mass, horizon)), variable, edges)
        else:
            ends = listed(later, destinations)
    mass = now.mass if where is None else now.mass * weights_of(process, now, where)
    matrix, inhabited = _transitions(process, mass, starts, ends, horizon)
    return require(matrix, *exist, inhabited)


def _edges(bins: int | ArrayLike | Sequence[float] | None) -> Float[Array, " edges"]:
    if bins is None or isinstance(bins, numbers.Number) or np.ndim(bins) == 0:
        count = 5 if bins is None else whole_number("bins", bins, least=1)
        return as_float(np.arange(count + 1) / count)
    edges = as_float(bins)
    if edges.ndim != 1 or edges.size < 2:
        raise SolveError("bins must be a number of equal bands, or two or more ranks such as [0, 0.5, 0.9, 1].")
    return edges


@filter_jit
def _everyone_later(process: Process, mass: Field, horizon: int) -> Field:
    return conditional(across(process, lambda kernel, mass: kernel.renew(mass), mass, 0, horizon))[0]


@filter_jit
def _transitions(process: Process, mass: Field, starts: Array, ends: Array, horizon: int) -> tuple[Array, Check]:
    def step(kernel: Kernel, chances: Array) -> Array:
        return jax.lax.map(lambda chance: expect_alive(kernel, chance), chances)

    chances = across(process, step, jnp.concatenate([ends, jnp.ones_like(mass)[None]]), horizon, 0)
    flows = (starts * mass).reshape(len(starts), -1) @ chances.reshape(len(chances), -1).T
    return flows[:, :-1] / flows[:, -1:], not_empty(flows[:, -1])


def follow(population: Source, *, horizon: int, where: Where = None) -> Process:
    """A group's survivors after `horizon` periods, as a cross-section that any moment of one date can be taken of."""
    process = process_of(population)
    horizon = whole_number("horizon", horizon)
    exist = process.spans(0, horizon)
    mass, survivors = _survivors(process, _start(process, where), horizon)
    return SingleDate(process.at(horizon).with_mass(require(mass, *exist, survivors)), coarse_grid=process.coarse_grid)


def _start(process: Process, where: Where) -> Field:
    now = process.at(0)
    return (now if where is None else members(now, weights_of(process, now, where))).mass


@filter_jit
def _survivors(process: Process, mass: Field, horizon: int) -> tuple[Field, Check]:
    return conditional(across(process, push_alive, mass, 0, horizon))


class Profile(NamedTuple):
    """A group's survivors at each date from the first, which is entry 0."""

    mean: Float[Array, " dates"]
    sd: Float[Array, " dates"]
    """NaN where it is infinite."""
    quantiles: Float[Array, "dates ..."]
    surviving: Float[Array, " dates"]
    """The share of the group that is still alive."""


def profile(
    population: Source,
    variable: Variable,
    *,
    horizon: int | None = None,
    where: Where = None,
    quantiles: ArrayLike | Sequence[float] = (),
) -> Profile:
    """The mean, s.d. and `quantiles` of `variable` over time. Without a `horizon`, up to the last age or date."""
    process = process_of(population)
    q = as_float(quantiles)
    horizon = process.remaining() if horizon is None else whole_number("horizon", horizon)
    if horizon is None:
        raise SolveError("This population has no last date, so a profile needs a horizon.")
    exist = process.spans(0, horizon)
    variable = process.own(variable)
    masses, surviving, survivors = _masses(process, _start(process, where), horizon)

    def describe(section: CrossSection, mass: Field) -> tuple[Scalar, Scalar, Array]:
        group = section.with_mass(mass)
        ranked = quantile(group, variable, q, where=1.0) if q.size else q
        return mean(group, variable, where=1.0), sd(group, variable, where=1.0), ranked

    # Errors are raised only outside `vmap`, so the first date is tried on its own.
    first = process.at(0).with_mass(masses[0])
    mean(first, variable, where=1.0), q.size and quantile(first, variable, q, where=1.0)  # pyright: ignore
    means, spreads, ranked = over_dates(process, describe, horizon + 1, masses)
    return require(Profile(means, spreads, ranked, surviving), *exist, survivors)


@filter_jit
def _masses(process: Process, mass: Field, horizon: int) -> tuple[Array, Array, Check]:
    kernel_at = kernels(process)

    def advance(mass: Field, date: Array) -> tuple[Field, Scalar]:
        return push_alive(kernel_at(date), mass), jnp.sum(mass)

    masses, sizes = forward_pass(advance, mass, jnp.arange(horizon + 1))
    return jax.vmap(jnp.divide)(masses, sizes), sizes, not_empty(sizes)
