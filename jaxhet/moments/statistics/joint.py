"""Joint moments of variables that span dates, by one pass of expectations backward in time.

A variable is a sum `S = sum_t f_t(s_t)`. Going back a period, `E[S^k | s]` follows from the lower powers by the
binomial theorem, so the cost is linear in the states and in the horizon. Ocampo and Robinson (2023) get the same
numbers by pushing a point mass forward from every state, which is quadratic in the states.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.core.parameters import Tree, without_gradient
from jaxhet.core.status import Check, Status, require
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.permanent_income import Policy, Variable
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import CrossSection, Process, Source, evaluate, process_of, read_from
from jaxhet.moments.sources.leads_lags import Quantity, over_time
from jaxhet.moments.statistics.groups import Where, not_empty, weights_of
from jaxhet.moments.statistics.integrals import is_finite, require_light_tail, values_of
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
    process = process_of(people)
    sums = [over_time(quantity).terms for quantity in quantities]
    dates = sorted({0, *(date for terms in sums for date, _, _ in terms)})
    exist = process.spans(dates[0], dates[-1])
    sections = {date: process.at(date) for date in dates}
    weights = None if where is None else weights_of(process, sections[0], where)
    read = reader(process, sections[0], weights, dates[0], dates[-1], order)

    def part(terms: Sequence[tuple[int, ArrayLike, Variable]], date: int) -> Field | None:
        found = [(factor, read(sections[date], variable)) for when, factor, variable in terms if when == date]
        return sum(factor * values for factor, values in found) if found else None  # pyright: ignore

    parts = {date: [part(terms, date) for terms in sums] for date in dates}
    joint, checks = _backward(process, sections[dates[0]].mass, weights, parts, order)
    return require(joint, *exist, *checks)


def followed(process: Process, where: Where, last: int | None, order: int) -> tuple[CrossSection, Field, Callable]:
    """The first date, the mass of a group then, and the `reader` of its variables up to the date `last`."""
    now = process.at(0)
    weights = None if where is None else weights_of(process, now, where)
    return now, now.mass if weights is None else now.mass * weights, reader(process, now, weights, 0, last, order)


def reader(
    process: Process, now: CrossSection, weights: Field | None, first: int, last: int | None, order: int
) -> Callable[[CrossSection, Variable], Field]:
    """Evaluates variables, and refuses one whose moment of `order` lies in a fat tail that the group can reach."""
    if not now.minds_tail:
        return lambda section, variable: read_from(section, process.own(variable))
    reaches = True
    if weights is not None and first == 0 and last is not None:
        reaches = _reaches_top(without_gradient(process), now.mass * weights, last)

    def read(section: CrossSection, variable: Variable) -> Field:
        assert isinstance(section, Population)
        variable = process.own(variable)

        def in_reach(policy: Policy) -> Array:
            values = evaluate(variable, policy)  # where it is undefined, the caller judges whether that matters
            return jnp.where(reaches & jnp.isfinite(values), values, 0)

        values = values_of(section, variable, where=reaches)
        if order > 2:
            values += 0 * jax.lax.stop_gradient(values_of(section, in_reach, combine=lambda x: x**order))
        return values + (require_light_tail(section, in_reach) if order > 1 else 0)

    return read


@filter_jit
def _reaches_top(process: Process, mass: Field, horizon: int) -> Bool[Array, ""]:
    def step(kernel: Kernel, state: tuple[Field, Array]) -> tuple[Field, Array]:
        moved = kernel.push(state[0])
        return moved, state[1] | jnp.any(moved[:, -1] > 0)

    mass = jax.lax.stop_gradient(mass)
    return across(process, step, (mass, jnp.any(mass[:, -1] > 0)), 0, horizon)[1]


def across(process: Process, step: Callable[[Kernel, Tree], Tree], state: Tree, start: int, end: int) -> Tree:
    """`step(kernel, state)` for each period between two dates: forward in time, or backward if `end < start`."""
    if start == end:
        return state
    kernel_at = kernels(process)
    dates = jnp.arange(min(start, end), max(start, end), dtype=jnp.int32)
    return jax.lax.scan(lambda state, date: (step(kernel_at(date), state), None), state, dates, reverse=end < start)[0]


def kernels(process: Process) -> Callable[[Array], Kernel]:
    """Each date's kernel. One that never changes is built once, outside the loop."""
    if not process.steady:
        return process.kernel
    kernel = process.kernel(0)
    return lambda _: kernel


def push_alive(kernel: Kernel, mass: Tree) -> Tree:
    """Where the survivors of `mass` are next period, for each array in a tree."""
    return jax.tree.map(lambda x: kernel.push(kernel.survival * x), mass)


def expect_alive(kernel: Kernel, values: Tree) -> Tree:
    """`E[values next period, counting the dead as zero | state]`, for each array in a tree."""
    return jax.tree.map(lambda x: kernel.survival * kernel.pull(x), values)


def _all_powers(variables: int, order: int) -> list[Powers]:
    choices = (itertools.combinations_with_replacement(range(variables), degree) for degree in range(order + 1))
    return [tuple(chosen.count(k) for k in range(variables)) for chosen in itertools.chain(*choices)]


def _after_adding(moments: dict[Powers, Any], addends: Sequence[Any], wanted: list[Powers]) -> dict[Powers, Any]:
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
