"""Joint moments of variables that span dates, by one pass of expectations backward in time.

A variable is a sum `S = sum_t f_t(s_t)`. Going back a period, `E[S^k | s]` follows from the lower powers by the
binomial theorem, so the cost is linear in the states and in the horizon. Ocampo and Robinson (2023) get the same
numbers by pushing a point mass forward from every state, which is quadratic in the states.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhet.core.status import Check, Status, require
from jaxhet.distributions.kernels import Field
from jaxhet.distributions.process import Process, Source
from jaxhet.moments.sources.leads_lags import OverTime, Quantity, over_time
from jaxhet.moments.statistics.groups import Group, Where, across, expect_alive, not_empty
from jaxhet.moments.statistics.integrals import is_finite
from jaxhet.runtime.jit import filter_jit

Powers = tuple[int, ...]


class Joint(NamedTuple):
    """Moments of several variables, over a group's members who are alive at every date involved."""

    means: Float[Array, " variables"]
    covariance: Float[Array, "variables variables"]
    """Zeros if only means were asked for."""
    higher: Float[Array, " orders"]
    """The third and later central moments of the first variable."""
    constant: Bool[Array, " variables"]
    """Whether each variance is rounding noise."""


def varies(constant: Array, what: str) -> Check:
    message = (
        f"{what} is undefined, because a variable is constant among these households (at the first date or a later "
        "one). Widen the group, or choose a variable that varies within it."
    )
    return Check(~constant, Status.UNDEFINED_MOMENT, message)


def joint_moments(people: Source, quantities: Sequence[Quantity], where: Where, order: int) -> Joint:
    """Central moments up to `order`."""
    sums = [over_time(quantity) for quantity in quantities]
    dates = sorted({0, *(date for each in sums for date, _, _ in each.terms)})
    group = Group(people, where, dates[-1], dates[0])
    sections = {date: group.process.at(date) if date else group.everyone for date in dates}

    def part(quantity: OverTime, date: int) -> Field | None:
        found = [group.read(sections[date], x, order) * factor for when, factor, x in quantity.terms if when == date]
        return sum(found[1:], found[0]) if found else None

    parts = {date: [part(each, date) for each in sums] for date in dates}
    joint, checks = _backward(group.process, sections[dates[0]].mass, group.weights, parts, order)
    return require(joint, *group.checks, *checks)


def _all_powers(variables: int, order: int) -> list[Powers]:
    choices = (itertools.combinations_with_replacement(range(variables), degree) for degree in range(order + 1))
    return [tuple(chosen.count(k) for k in range(variables)) for chosen in itertools.chain(*choices)]


def _after_adding(moments: dict[Powers, Array], addends: Sequence, wanted: list[Powers]) -> dict[Powers, Array]:
    """The raw moments of `S + addend` from those of `S`. A missing moment is zero, and so is an addend of None."""
    result = {}
    for powers in wanted:
        for kept in moments:
            rest = [(x, n, n - k) for x, n, k in zip(addends, powers, kept, strict=True) if n != k]
            if all(x is not None and added > 0 for x, _, added in rest):
                term = moments[kept] * math.prod(math.comb(n, added) * x**added for x, n, added in rest)
                result[powers] = result[powers] + term if powers in result else term
    return result


@filter_jit
def _backward(
    process: Process, mass: Field, weights: Field | None, parts: dict[int, list[Field | None]], order: int
) -> tuple[Joint, tuple[Check, ...]]:
    count = len(parts[0])
    dates = sorted(parts, reverse=True)
    wanted = _all_powers(count, order)
    unit = np.eye(count, dtype=int)
    alive = wanted[0]
    # Each term is measured from roughly its mean, so that raw moments lose few digits when they are centred.
    rough = jax.lax.stop_gradient(mass if weights is None else mass * weights)
    rough = rough / jnp.maximum(jnp.sum(rough), jnp.finfo(mass.dtype).tiny)
    moments = {alive: jnp.ones_like(mass)}
    undefined = jnp.zeros_like(mass)
    shifts, levels, spreads = (jnp.zeros(count, mass.dtype) for _ in range(3))

    for later, date in zip([dates[0], *dates], dates, strict=False):
        moments, undefined = across(process, expect_alive, (moments, undefined), later, date)
        addends = []
        for k, values in enumerate(parts[date]):
            if values is not None:
                undefined += jnp.where(jnp.isfinite(values), 0, moments[alive])
                values = jnp.where(jnp.isfinite(values), values, 0)
                shift = jnp.sum(rough * jax.lax.stop_gradient(values))
                values -= shift
                shifts = shifts + unit[k] * shift
                levels = levels + unit[k] * jnp.abs(shift)
                spreads += unit[k] * jnp.sum(rough * values**2)
            addends.append(values)
        moments = _after_adding(moments, addends, wanted)
        if date == 0 and weights is not None:
            moments, undefined = jax.tree.map(lambda x: weights * x, (moments, undefined))

    size = jnp.sum(mass * moments[alive])
    share_undefined = jnp.sum(mass * undefined)
    raw = {powers: jnp.sum(mass * values) / size for powers, values in moments.items()}
    offsets = jnp.stack([raw[tuple(row)] for row in unit])
    central = _after_adding(raw, list(-offsets), wanted)
    covariance = jnp.zeros((count, count), mass.dtype)
    if order > 1:
        covariance = jnp.array([[central[tuple(row + other)] for other in unit] for row in unit])
    higher = jnp.array([central[tuple(k * unit[0])] for k in range(3, order + 1)], mass.dtype)
    constant = is_constant(jnp.diagonal(covariance), levels, spreads + offsets**2)
    checks = (not_empty(size), is_finite(~(share_undefined > 0)))
    return Joint(shifts + offsets, covariance, higher, constant), checks


def is_constant(variance: Array, level: Array, uncentred: Array | float = 0.0) -> Bool[Array, "..."]:
    """Whether `variance` could be rounding: of a variable of size `level`, or of the sums that it was taken from."""
    eps = jnp.finfo(variance.dtype).eps
    return variance <= (1000 * eps * level) ** 2 + 1000 * eps * uncentred
