"""Discounted sums along a household's life, such as lifetime earnings.

With `S = x + discount 1{survives} S'`, the moments `M = E[S | s]` and `Q = E[S^2 | s]` obey

    M = x + discount survival E[M']
    Q = x^2 + 2 x (M - x) + discount^2 survival E[Q']

which is one pass backward, or a linear fixed point if the sum has no end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.core.parameters import Scalar, as_float, member, whole_number
from jaxhet.core.status import Check, SolveError, Status, nan_unless, require
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.process import Process, Source, at_each_date, source_of
from jaxhet.moments.statistics.groups import Group, Where, kernels, not_empty
from jaxhet.moments.statistics.integrals import is_finite
from jaxhet.moments.statistics.means import root
from jaxhet.numerics.batching import member_by_member
from jaxhet.runtime.jit import filter_jit

_MOST_TERMS = 500_000
_STRIDE = 0.9  # a little short of a whole term, so that a periodic chain settles too

_Sums = tuple[Field, Field, Field]
"""`M`, `Q`, and a field that is positive where a household may meet an undefined value."""


class DiscountedSum(NamedTuple):
    """The mean and spread of a sum across households, which includes what is still uncertain for each."""

    mean: Scalar
    variance: Scalar
    sd: Scalar
    expected: Field
    """Its expectation from each state: a variable, to rank households by or to correlate with."""


class _Afterwards(NamedTuple):
    """The steady state that follows a transition, the variable in it, and how many periods away it is."""

    process: Process
    values: Field
    date: Int[Array, ""]


def discounted_sum(
    population: Source,
    variable: Variable,
    *,
    discount: ArrayLike,
    horizon: int | None = None,
    where: Where = None,
    deaths: bool = True,
) -> DiscountedSum:
    """Moments of `x[0] + discount x[1] + ... + discount^horizon x[horizon]`, for as long as each household lives.

    Without a `horizon` the sum runs to a cohort's last age, or for ever: from a date of a transition, through the rest
    of the path and on into its final steady state. The dead add nothing further; with `deaths=False` everyone lives to
    the end. For quantiles, see `Panel.discounted_sum`.
    """
    people = source_of(population)
    discount = as_float(discount)
    if discount.ndim:
        raise SolveError("discount must be one number, such as 1 / (1 + r).")
    horizon = None if horizon is None else whole_number("horizon", horizon)
    group = Group(people, where, horizon)
    process = group.process
    count = process.lifetime() if horizon is None else horizon + 1
    afterwards = None
    if horizon is None and (following := people.afterwards()) is not None:
        steady, count, away = following
        final = Group(steady, None)
        afterwards = _Afterwards(final.process, final.read(final.everyone, variable), away)
    elif count is None and (not process.steady or process.remaining() is not None):
        process.spans(0, 1)
        raise SolveError("Nothing is known past the last date here, so the sum needs a horizon.")
    values = at_each_date(process, lambda section: group.read(section, variable), count or 1)
    found, checks = _moments(process, group.mass, values, discount, count, deaths, afterwards)
    return require(found, *group.checks, *checks)


@filter_jit
def _moments(
    process: Process,
    mass: Field,
    values: Float[Array, "dates ..."],
    discount: Scalar,
    count: int | None,
    deaths: bool,
    afterwards: _Afterwards | None,
) -> tuple[DiscountedSum, tuple[Check, ...]]:
    def expect(kernel: Kernel, later: Field) -> Field:
        return (kernel.survival if deaths else kernel.survival > 0) * kernel.pull(later)

    def for_ever(kernel: Kernel, values: Field) -> tuple[_Sums, tuple[Check, ...]]:
        x = jnp.where(jnp.isfinite(values), values, 0)
        survival = jnp.min(kernel.survival) if deaths else 1
        bounded = (discount >= 0) & (jnp.maximum(discount, discount**2) * survival < 1)

        def summed(factor: Scalar, flow: Field) -> Field:
            return _geometric_series(lambda later: factor * expect(kernel, later), nan_unless(bounded, flow))

        first = summed(discount, x)
        # The variance is summed by itself: with a discount near one it is a sliver of the second moment.
        alive = expect(kernel, jnp.ones_like(x))
        centre = jax.lax.stop_gradient(jnp.mean(first))
        shift = kernel.pull(first - centre)
        square = kernel.pull((first - centre) ** 2)
        news = discount**2 * alive * (square - shift**2 + (1 - alive) * (centre + shift) ** 2)
        second = first**2 + summed(discount**2, news)
        message = (
            "The sum or its variance is infinite: with discount = {discount:g}, discount and its square times survival "
            "must be clearly below 1. Lower discount, or give a horizon."
        )
        converged = bounded & (jnp.all(jnp.isfinite(second)) | jnp.isnan(size))
        undefined = summed(discount, (~jnp.isfinite(values)).astype(x.dtype))
        return (first, second, undefined), (Check(converged, Status.INFINITE_MOMENT, message, discount=discount),)

    def earlier(later: _Sums, date: Array) -> tuple[_Sums, None]:
        kernel = kernel_at(date)
        x = member(values, date)
        first, second, undefined = (expect(kernel, field) for field in later)
        missing = ~jnp.isfinite(x)
        x = jnp.where(missing, 0, x)
        now = (x + discount * first, x * (x + 2 * discount * first) + discount**2 * second, undefined + missing)
        if afterwards is not None:  # from a traced date, `count` may run past the end of the path
            on_path = date < afterwards.date
            now = jax.tree.map(lambda now, later: jnp.where(on_path, now, later), now, later)
        return now, None

    kernel_at = kernels(process)
    size = jnp.sum(mass)
    if count is None:
        (first, second, undefined), checks = for_ever(process.kernel(0), values[0])
    else:
        last = (jnp.zeros_like(mass), jnp.zeros_like(mass), jnp.zeros_like(mass))
        checks = ()
        if afterwards is not None:
            last, checks = for_ever(afterwards.process.kernel(0), afterwards.values)
        first, second, undefined = jax.lax.scan(earlier, last, jnp.arange(count), reverse=True)[0]
    mean = jnp.sum(mass * first) / size
    variance = jnp.abs(jnp.sum(mass * second) / size - mean**2)
    message = "discount must be zero or more; got {discount:g}."
    checks = (Check(discount >= 0, Status.INVALID_INPUT, message, discount=discount), not_empty(size), *checks)
    found = DiscountedSum(mean, variance, root(variance), first + 0 * size)
    return found, (*checks, is_finite(~(jnp.sum(mass * undefined) > 0)))


def _geometric_series(step: Callable[[Field], Field], first: Field) -> Field:
    """`first + step(first) + step(step(first)) + ...` for a linear `step`, with implicit derivatives; or NaN.

    Plain summation, since the next term is the exact residual and a Krylov method can stall on a slowly drifting chain.
    Once the chain has mixed, each term is a multiple of the last, and the rest is summed in closed form.
    """

    def add_up(operator: Callable[[Field], Field], term: Field) -> Field:
        rounding = 10 * jnp.finfo(term.dtype).eps

        def add(state: tuple[Field, Field, Array, Array]) -> tuple[Field, Field, Array, Array]:
            total, term, _, count = state
            fall = operator(term)
            size = jnp.sum(jnp.abs(term))
            rate = jnp.sum(fall * jnp.sign(term)) / size
            geometric = (jnp.sum(jnp.abs(fall - rate * term)) <= rounding * size) & (rate > 100 * rounding)
            total += term * jnp.where(geometric, 1 / rate, _STRIDE)
            return total, term - _STRIDE * fall, geometric | ~(size > rounding * jnp.sum(jnp.abs(total))), count + 1

        def run() -> Field:
            start = (jnp.zeros_like(term), term, jnp.asarray(False), jnp.int32(0))
            total, _, done, _ = jax.lax.while_loop(lambda s: ~s[2] & (s[3] < _MOST_TERMS), add, start)
            return jnp.where(done, total, jnp.nan)

        return member_by_member(run)

    return jax.lax.custom_linear_solve(lambda x: x - step(x), first, add_up, add_up)
