"""Discounted sums along a household's life, such as lifetime earnings.

With `S = x + discount 1{survives} S'`, the moments `M = E[S | s]` and `Q = E[S^2 | s]` obey

    M = x + discount survival E[M']
    Q = x^2 + 2 x (M - x) + discount^2 survival E[Q']

which is one pass backward, or a linear fixed point if the sum has no end.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.distributions.levels import Variable
from jaxhet.moments.cross_section import root
from jaxhet.moments.groups import Where, is_finite, not_empty, weights_of
from jaxhet.moments.histogram import Field, Scalar
from jaxhet.moments.joint import kernels, reader
from jaxhet.moments.kernels import AgingKernel, Kernel
from jaxhet.moments.process import Changing, People, Process, Steady, over_dates, process_of
from jaxhet.numerics.batching import member_by_member
from jaxhet.numerics.parameters import as_float, whole_number
from jaxhet.numerics.status import Check, SolveError, Status, require

_MOST_TERMS = 500_000


class DiscountedSum(NamedTuple):
    """The mean and spread of a sum across households, which includes what is still uncertain for each."""

    mean: Scalar
    variance: Scalar
    sd: Scalar
    expected: Field
    """Its expectation from each state: a variable, to rank households by or to correlate with."""


def discounted_sum(
    population: People,
    variable: Variable,
    *,
    discount: ArrayLike,
    horizon: int | None = None,
    where: Where = None,
    deaths: bool = True,
) -> DiscountedSum:
    """Moments of `x[0] + discount x[1] + ... + discount^horizon x[horizon]`, for as long as each household lives.

    Without a `horizon` the sum runs to a cohort's last age, or for ever. The dead add nothing further; with
    `deaths=False` everyone lives to the end. For quantiles, see `Panel.discounted_sum`.
    """
    process, discount = process_of(population), as_float(discount)
    if discount.ndim:
        raise SolveError("discount must be one number, such as 1 / (1 + r).")
    now, exist, ends = process.at(0), (), _natural_end(process)
    if horizon is not None:
        horizon = whole_number("horizon", horizon)
        exist = process.spans(0, horizon)
    elif ends is None and (not process.steady or process.remaining() is not None):
        process.spans(0, 1)
        raise SolveError("Nothing is known past the last date here, so the sum needs a horizon.")
    count = ends if horizon is None else horizon + 1
    weights = None if where is None else weights_of(process, now, where)
    read = reader(process, now, weights, 0, horizon, 2)
    if process.steady or count is None:
        values = read(now, variable)[None]
    else:
        values = over_dates(process, lambda section: read(section, variable), count)
    found, checks = _moments(
        process, now.mass if weights is None else now.mass * weights, values, discount, count, deaths
    )
    return require(found, *exist, *checks)


def _natural_end(process: Process) -> int | None:
    """The most dates that a life can have left, if lives are finite."""
    if isinstance(process, Changing) and process.dated._survival is not None:
        return process.remaining() + 1
    if isinstance(process, Steady) and isinstance(process.step, AgingKernel):
        return len(process.section.mass)
    return None


@eqx.filter_jit
def _moments(
    process: Process, mass: Field, values: Float[Array, "dates ..."], discount: Scalar, count: int | None, deaths: bool
) -> tuple[DiscountedSum, tuple[Check, ...]]:
    def expect(kernel: Kernel, later: Field) -> Field:
        return (kernel.survival if deaths else kernel.survival > 0) * kernel.pull(later)

    exists, kernel_at, size = jnp.isfinite(values), kernels(process), jnp.sum(mass)
    values = jnp.where(exists, values, 0)
    if count is None:
        kernel, x = process.kernel(0), values[0]
        survival = jnp.min(kernel.survival) if deaths else 1
        bounded = (discount >= 0) & (jnp.maximum(discount, discount**2) * survival < 1)
        first = _geometric_series(lambda later: discount * expect(kernel, later), x * jnp.where(bounded, 1, jnp.nan))
        second = _geometric_series(lambda later: discount**2 * expect(kernel, later), x * (2 * first - x))
        undefined = ~exists[0]
        message = (
            "The sum or its variance is infinite: with discount = {discount:g}, discount and its square times survival "
            "must be clearly below 1. Lower discount, or give a horizon."
        )
        converged = bounded & (jnp.all(jnp.isfinite(second)) | jnp.isnan(size))
        checks = (Check(converged, Status.INFINITE_MOMENT, message, discount=discount),)
    else:

        def earlier(later: tuple[Field, Field, Field], date: Array) -> tuple[tuple[Field, Field, Field], None]:
            kernel, row = kernel_at(date), jnp.minimum(date, len(values) - 1)
            first, second, undefined = (expect(kernel, x) for x in later)
            x = values[row]
            now = (
                x + discount * first,
                x * (x + 2 * discount * first) + discount**2 * second,
                undefined + ~exists[row],
            )
            return now, None

        nothing = (jnp.zeros_like(mass), jnp.zeros_like(mass), jnp.zeros_like(mass))
        first, second, undefined = jax.lax.scan(earlier, nothing, jnp.arange(count), reverse=True)[0]
        checks = ()
    mean = jnp.sum(mass * first) / size
    variance = jnp.abs(jnp.sum(mass * second) / size - mean**2)
    message = "discount must be zero or more; got {discount:g}."
    checks = (Check(discount >= 0, Status.INVALID_INPUT, message, discount=discount), not_empty(size), *checks)
    found = DiscountedSum(mean, variance, root(variance), first + 0 * size)
    return found, (*checks, is_finite(~(jnp.sum(mass * undefined) > 0)))


def _geometric_series(step: Callable[[Field], Field], first: Field) -> Field:
    """`first + step(first) + step(step(first)) + ...` for a linear `step`, with implicit derivatives; or NaN.

    Plain summation, since the next term is the exact residual and a Krylov method can stall on a slowly drifting chain.
    """

    def add_up(operator: Callable[[Field], Field], term: Field) -> Field:
        def unfinished(state: tuple[Field, Field, Array]) -> Array:
            total, term, _ = state
            return jnp.sum(jnp.abs(term)) > 10 * jnp.finfo(term.dtype).eps * jnp.sum(jnp.abs(total))

        def add(state: tuple[Field, Field, Array]) -> tuple[Field, Field, Array]:
            term = state[1] - operator(state[1])
            return state[0] + term, term, state[2] + 1

        def run() -> Field:
            end = jax.lax.while_loop(lambda s: unfinished(s) & (s[2] < _MOST_TERMS), add, (term, term, jnp.int32(0)))
            return jnp.where(unfinished(end), jnp.nan, end[0])

        return member_by_member(run)

    return jax.lax.custom_linear_solve(lambda x: x - step(x), first, add_up, add_up)
