"""A variable over one cross-section: its values, means and bins, with any Pareto tail or permanent income."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.core.parameters import Scalar, without_gradient
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.distributions.kernels import Field
from jaxhet.distributions.methods import tail_quadrature
from jaxhet.distributions.methods.base import Cells
from jaxhet.distributions.methods.pareto import Tail
from jaxhet.distributions.permanent_income import Variable, split_level
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import CrossSection, evaluate, read_from
from jaxhet.households.base import OverStates
from jaxhet.runtime.jit import filter_jit, jit


def values_of(
    section: Any,
    *variables: Variable,
    combine: Callable[..., Array] = lambda x: x,
    where: ArrayLike | None = None,
) -> Field:
    """A variable at every state, or `combine` of several. Under a Pareto tail, the top column is the tail's mean.

    It fails if that mean is infinite, or if the grid cuts off a fat tail that holds over 1% of the whole mean.
    `where`, an array of shares, says whose tail counts for that.
    """
    values = combine(*(_on_nodes(section, variable) for variable in variables))
    if not section.minds_tail:
        return values
    tail = section.tail
    mean, finite = tail_quadrature.tail_mean(combine(*_above_grid(section, variables, tail, tail_quadrature.FOR_MEANS)))
    shares = jnp.broadcast_to(jnp.asarray(1 if where is None else where, values.dtype), values.shape)
    checks = _tail_checks(section, *without_gradient((tail, values, mean)), finite, shares)
    if section.extrapolated:
        values = values.at[:, -1].set(jnp.where(finite, mean, values[:, -1]))
    return require(values, *checks)


def is_finite(passed: ArrayLike) -> Check:
    message = (
        "The variable is infinite or undefined for some of these households, as the log of zero assets is. Leave them "
        "out with where=, or shift the variable."
    )
    return Check(passed, Status.UNDEFINED_MOMENT, message)


def mean_of(section: Any, variable: Variable) -> Scalar:
    """`E[x]`. With permanent income, `x` may be in levels, and the measure that it needs is used."""
    if section.in_levels:
        power, variable = split_level(variable, section.policy)
        section = section.weighted(power)
    return _weighted_sum(section.mass, values_of(section, variable))


@jit
def _weighted_sum(mass: Field, values: Field) -> Scalar:
    """It is kept within the range of `values`, which negative weights beside a large atom could take it out of."""
    found = jnp.sum(mass * values)
    total = jnp.sum(mass)
    low = total * jnp.min(values)
    high = total * jnp.max(values)
    slack = 1000 * jnp.finfo(mass.dtype).eps
    return jnp.where(found < low - slack * abs(low), low, jnp.where(found > high + slack * abs(high), high, found))


def central_moment(section: Any, *variables: Variable) -> Scalar:
    """`E[(x - E[x]) (y - E[y]) ...]`."""
    if section.in_levels:
        return _central_moment_of_levels(section, variables)
    section = section.by_head()
    means = [mean_of(section, variable) for variable in variables]
    means = require(means, _means_exist(means, section.mass))

    def centred(*values: Array) -> Array:
        return _product(*(x - mean for x, mean in zip(values, means, strict=True)))

    return _weighted_sum(section.mass, values_of(section, *variables, combine=centred))


@filter_jit
def _means_exist(means: list[Scalar], mass: Field) -> Check:
    """A population that is NaN has already failed, for a reason of its own."""
    return is_finite(jnp.all(jnp.isfinite(jnp.stack(means))) | jnp.isnan(jnp.sum(mass)))


def _central_moment_of_levels(people: Population, variables: tuple[Variable, ...]) -> Scalar:
    """Each term of the expanded product has its own power of permanent income, and so its own measure."""
    parts = [split_level(variable, people.policy) for variable in variables]
    under_whole_power = functools.cache(people.weighted)

    @functools.cache
    def raw(*chosen: int) -> Scalar:
        power = sum(parts[k][0] for k in chosen)
        measure = under_whole_power(power) if isinstance(power, int) else people.weighted(power)
        return jnp.sum(measure.mass * values_of(measure, *(parts[k][1] for k in chosen), combine=_product))

    every = range(len(parts))
    total = _product(*(-raw(k) for k in every))
    for chosen in itertools.chain(*(itertools.combinations(every, count + 1) for count in every)):
        total += _product(raw(*chosen), *(-raw(k) for k in every if k not in chosen))
    return total


def _product(first: Array, *rest: Array) -> Array:
    return math.prod(rest, start=first)


def cells_of(section: Any, variable: Variable) -> Cells:
    """The distribution of `variable`, in bins. Those of a Pareto tail come last in each row."""
    cells = section.cells(_on_nodes(section, variable))
    if not section.extrapolated:
        return cells
    return tail_quadrature.with_tail_bins(
        cells, *_above_grid(section, (variable,), section.tail, tail_quadrature.FOR_RANKS)
    )


def require_light_tail(people: Population, variable: Variable) -> Scalar:
    """Zero, if the variance of `variable` is finite and the nodes hold it to within 1%; otherwise a failure."""
    people = without_gradient(people)
    values = values_of(people, variable)
    whole = central_moment(people, variable, variable)
    missed = whole - jnp.sum(people.mass * (values - jnp.sum(people.mass * values)) ** 2)
    message = (
        "A share {share:.2g} of the variance lies inside the Pareto tail, where households cannot be followed over "
        "time. Raise the top of the grid, or use a variable with a thinner tail, such as a log."
    )
    return require(0 * whole, Check(~(missed > 0.01 * whole), Status.UNDEFINED_MOMENT, message, share=missed / whole))


def _on_nodes(section: CrossSection, variable: Variable) -> Field:
    values = read_from(section, variable)
    if section.in_levels:
        raise SolveError("This population weights households by permanent income. Use by_head() or weighted().")
    return values


def _above_grid(
    people: Population, variables: tuple[Variable, ...], tail: Tail, depths: np.ndarray
) -> list[tail_quadrature.AtDepths]:
    assets, policy = people.policy_in_tail(tail, depths)
    shape = (people.coefficients.shape[0], depths.size)

    def one(variable: Variable) -> Array:
        if isinstance(variable, str):
            return policy[variable]
        if callable(variable):
            try:
                return jnp.broadcast_to(jnp.asarray(variable(policy), assets.dtype), shape)
            except (TypeError, ValueError):
                pass  # it holds an array over the grid's own nodes, so it is continued as one
        return tail_quadrature.continued(evaluate(variable, people.policy), people.grid, assets)

    return list(map(one, variables))


@filter_jit
def _tail_checks(
    people: Population,
    tail: Tail,
    values: OverStates,
    mean: Float[Array, " states"],
    finite: Bool[Array, " states"],
    shares: OverStates,
) -> tuple[Check, ...]:
    """That a mean over `shares` of the mass is finite, and that the grid holds it. `mean` is that over the tail."""
    mass = people.mass * shares
    ignored = ~(jnp.abs(mass[:, -1]) > 0)
    infinite = (
        "This moment is infinite: assets have a Pareto tail with exponent {exponent:.5g}, so only lower powers of them "
        'have a mean. Use quantiles, shares or logs; or tail="truncate" for the moment on this grid alone.'
    )
    checks = (Check(finite | ignored, Status.INFINITE_MOMENT, infinite, exponent=tail.exponent),)
    missed = jnp.abs(mass[:, -1] @ jnp.where(ignored, 0, mean - values[:, -1])) / jnp.sum(jnp.abs(mass * values))
    if people.extrapolated:
        split = jnp.any((shares[:, -1] > 0) & (shares[:, -1] < 1 - 1e-6) & (shares[:, -2] != shares[:, -1]))
        message = "This group ends inside the Pareto tail, which the grid holds as one node. Raise the top of the grid."
        checks += (Check(~(split & (missed > 1e-3)), Status.UNDEFINED_MOMENT, message),)
        if people.law_of_motion.scaling is not None:  # far masses are then accurate beside their own size
            return checks
    else:
        cut = (
            "The top of the grid cuts off a Pareto tail, with exponent {exponent:.5g}, that would add about "
            '{missed:.2g} of this moment. Use method=Lottery(tail="pareto"), raise the top, or accept the cut with '
            'tail="truncate".'
        )
        checks += (Check(~(missed > 0.01), Status.GRID_TOP_BINDS, cut, exponent=tail.exponent, missed=missed),)
    rounding = jnp.finfo(mass.dtype).eps / 10 * jnp.sum(jnp.abs(values) * (mass != 0)) / jnp.sum(jnp.abs(mass * values))
    noisy = (
        "The grid reaches so far that rounding in its masses could move this moment by {share:.1g} of itself. Lower "
        'the top, and let method=Lottery(tail="pareto") stand for the rest.'
    )
    return (*checks, Check(~(rounding > 0.01), Status.UNDEFINED_MOMENT, noisy, share=rounding))
