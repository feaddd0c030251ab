"""Following a group through time. It is fixed at the first date, and its members are followed for as long as they live.

Every moment here is conditional on survival to its last date: the dead are neither zeros nor newborns.
"""

import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxhet.core.parameters import Scalar, as_float, member, whole_number
from jaxhet.core.status import Check, SolveError, Status, is_concrete, require
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.passes import forward_pass
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.process import CrossSection, Process, SingleDate, Source, at_each_date, over_dates, process_of
from jaxhet.moments.sources.leads_lags import OverTime, Quantity, lead
from jaxhet.moments.statistics import groups
from jaxhet.moments.statistics.groups import Group, Where, across, conditional, expect_alive, not_empty, push_alive
from jaxhet.moments.statistics.integrals import is_finite
from jaxhet.moments.statistics.joint import is_constant, varies
from jaxhet.moments.statistics.means import correlation, mean, sd
from jaxhet.moments.statistics.ranks import bands, quantile
from jaxhet.runtime.jit import filter_jit


def autocorrelation(
    population: Source, variable: Quantity, *, horizon: int | Sequence[int] = 1, where: Where = None
) -> Float[Array, "..."]:
    """The correlation of a household's `variable` now with its own `horizon` periods later.

    Means and s.d.s are the group's own at each of the two dates. Several horizons take one pass, and give a vector.
    """
    if not is_concrete(horizon) or np.ndim(horizon) == 0:
        return correlation(population, variable, lead(variable, whole_number("horizon", horizon)), where=where)
    horizons = [whole_number("horizon", each) for each in horizon]  # pyright: ignore[reportGeneralTypeIssues]
    if not horizons:
        raise SolveError("Give at least one horizon.")
    if isinstance(variable, OverTime):
        return jnp.stack([autocorrelation(population, variable, horizon=each, where=where) for each in horizons])
    group = Group(population, where, max(horizons))
    values = at_each_date(group.process, lambda section: group.read(section, variable), max(horizons) + 1)
    correlations, checks = _autocorrelations(group.process, group.mass, values, tuple(horizons))
    return require(correlations, *group.checks, *checks)


@filter_jit
def _autocorrelations(
    process: Process, mass: Field, values: Float[Array, "dates ..."], horizons: tuple[int, ...]
) -> tuple[Array, tuple[Check, ...]]:
    """Pushes the group forward weighted by 1, `x` and `x^2`, which serves every horizon at once."""
    exists = jnp.isfinite(values)
    values = jnp.where(exists, values, 0)
    level = jnp.sum(mass * values[0]) / jnp.sum(mass)

    def describe(weighted: list[Field], date: Array) -> tuple[Array, ...]:
        size = jnp.sum(weighted[0])
        shares, by_first, by_square = (x / size for x in weighted)
        later_level = jnp.sum(shares * member(values, date))
        later = member(values, date) - later_level
        first_variance = jnp.sum(by_square) - jnp.sum(by_first) ** 2
        later_variance = jnp.sum(shares * later**2)
        constant = is_constant(first_variance, level, jnp.sum(by_square)) | is_constant(later_variance, later_level)
        undefined = jnp.sum(weighted[0] * ~member(exists, date)) + jnp.sum(mass * ~exists[0])
        return jnp.sum(by_first * later), first_variance * later_variance, size, constant, undefined

    weighted = [mass * (values[0] - level) ** power for power in range(3)]
    found = _survivors_by_date(process, describe, weighted, max(horizons))
    covariance, spread, size, constant, undefined = (x[np.array(horizons)] for x in found)
    checks = (not_empty(size), is_finite(~(undefined > 0)), varies(constant, "The correlation"))
    return covariance / jnp.sqrt(spread), checks


def _survivors_by_date(process: Process, describe: Callable, mass: PyTree[Field], horizon: int) -> tuple:
    """`describe(survivors of mass, date)` at each date up to `horizon`, stacked."""
    kernel_at = groups.kernels(process)

    def advance(mass: Field, date: Array) -> tuple[Field, tuple]:
        return push_alive(kernel_at(date), mass), describe(mass, date)

    return forward_pass(advance, mass, jnp.arange(horizon + 1))[1]


def rank_correlation(population: Source, variable: Variable, *, horizon: int = 1, where: Where = None) -> Scalar:
    """Spearman's correlation between a household's `variable` now and its own `horizon` periods later.

    Ranks are among those who are followed and survive, and ties get their mean rank.
    """
    horizon = whole_number("horizon", horizon)
    group = Group(population, where, horizon)
    now, later = (group.read(group.process.at(date), variable, order=1) for date in (0, horizon))
    found, checks = _spearman(group.process, group.mass, now, later, horizon)
    return require(found, *group.checks, *checks)


def _centred_ranks(values: Field, mass: Field) -> Field:
    order = jnp.argsort(values.ravel())
    rising = values.ravel()[order]
    below = jnp.pad(jnp.cumsum(mass.ravel()[order]), (1, 0))
    return (below[jnp.searchsorted(rising, values, "left")] + below[jnp.searchsorted(rising, values, "right")] - 1) / 2


@filter_jit
def _spearman(process: Process, mass: Field, now: Field, later: Field, horizon: int) -> tuple[Array, tuple[Check, ...]]:
    alive = across(process, expect_alive, jnp.ones_like(mass), horizon, 0)
    first, inhabited = conditional(mass * alive)
    mass = mass / jnp.sum(mass * alive)
    last = across(process, push_alive, mass, 0, horizon)
    before = _centred_ranks(now, first)
    after = _centred_ranks(later, last)
    spreads = jnp.stack([jnp.sum(first * before**2), jnp.sum(last * after**2)])
    together = jnp.sum(mass * before * across(process, expect_alive, after, horizon, 0))
    defined = ~((first > 0) & jnp.isnan(now)) & ~((last > 0) & jnp.isnan(later))
    return together / jnp.sqrt(jnp.prod(spreads)), (
        inhabited,
        Check(defined, Status.UNDEFINED_MOMENT, "The variable is NaN for some households, so they have no rank."),
        Check(spreads > 1e-12, Status.UNDEFINED_MOMENT, "The rank correlation is undefined: everyone has one value."),
    )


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
    horizon = whole_number("horizon", horizon)
    if (variable is None) == (origins is None) or (variable is None and bins is not None):
        raise SolveError("Give either a variable to rank by, with bins=, or a list of groups as origins=.")
    group = Group(population, where, horizon)
    process = group.process
    now = group.everyone
    later = process.at(horizon)

    def listed(section: CrossSection, given: Sequence[Variable] | None) -> Array:
        if not isinstance(given, list | tuple) or not given:
            raise SolveError("origins and destinations must each be a list of one or more groups.")
        return jnp.stack([groups.weights_of(process, section, each) for each in given])

    def ranked(section: CrossSection, variable: Variable) -> Array:
        return bands(section, process.own(variable), _edges(bins))

    starts = listed(now, origins) if variable is None else ranked(now, variable)
    if variable is None or destinations is not None:
        ends = listed(later, origins if destinations is None else destinations)
    else:
        ends = ranked(later.with_mass(_moved(process, now.mass, horizon, renewed=True)[0]), variable)
    matrix, inhabited = _transitions(process, group.mass, starts, ends, horizon)
    return require(matrix, *group.checks, inhabited)


def _edges(bins: int | ArrayLike | Sequence[float] | None) -> Float[Array, " edges"]:
    if bins is None or isinstance(bins, numbers.Number) or np.ndim(bins) == 0:
        count = 5 if bins is None else whole_number("bins", bins, least=1)
        return as_float(np.arange(count + 1) / count)
    edges = as_float(bins)
    if edges.ndim != 1 or edges.size < 2:
        raise SolveError("bins must be a number of equal bands, or two or more ranks such as [0, 0.5, 0.9, 1].")
    return edges


@filter_jit
def _moved(process: Process, mass: Field, horizon: int, renewed: bool) -> tuple[Field, Check]:
    """The distribution of the survivors of `mass` at `horizon`, or of everyone then if it is `renewed` by births."""
    step = (lambda kernel, mass: kernel.renew(mass)) if renewed else push_alive
    return conditional(across(process, step, mass, 0, horizon))


@filter_jit
def _transitions(process: Process, mass: Field, starts: Array, ends: Array, horizon: int) -> tuple[Array, Check]:
    def step(kernel: Kernel, chances: Array) -> Array:
        return jax.lax.map(lambda chance: expect_alive(kernel, chance), chances)

    chances = across(process, step, jnp.concatenate([ends, jnp.ones_like(mass)[None]]), horizon, 0)
    flows = (starts * mass).reshape(len(starts), -1) @ chances.reshape(len(chances), -1).T
    return flows[:, :-1] / flows[:, -1:], not_empty(flows[:, -1])


def follow(population: Source, *, horizon: int, where: Where = None) -> Process:
    """A group's survivors after `horizon` periods, as a cross-section that any moment of one date can be taken of."""
    horizon = whole_number("horizon", horizon)
    group = Group(population, where, horizon)
    mass, inhabited = _moved(group.process, group.members().mass, horizon, renewed=False)
    later = group.process.at(horizon).with_mass(require(mass, *group.checks, inhabited))
    return SingleDate(later, coarse_grid=group.process.coarse_grid)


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
    group = Group(process, where, horizon)
    variable = process.own(variable)
    masses, surviving, inhabited = _masses(process, group.members().mass, horizon)

    def describe(section: CrossSection, mass: Field) -> tuple[Scalar, Scalar, Array]:
        alive = section.with_mass(mass)
        ranked = quantile(alive, variable, q, where=1.0) if q.size else q
        return mean(alive, variable, where=1.0), sd(alive, variable, where=1.0), ranked

    # Errors are raised only outside `vmap`, so the first date is tried on its own.
    first = group.everyone.with_mass(masses[0])
    mean(first, variable, where=1.0)
    if q.size:
        quantile(first, variable, q, where=1.0)
    means, spreads, ranked = over_dates(process, describe, horizon + 1, masses)
    return require(Profile(means, spreads, ranked, surviving), *group.checks, inhabited)


@filter_jit
def _masses(process: Process, mass: Field, horizon: int) -> tuple[Array, Array, Check]:
    masses, sizes = _survivors_by_date(process, lambda mass, _: (mass / jnp.sum(mass), jnp.sum(mass)), mass, horizon)
    return masses, sizes, not_empty(sizes)
