"""Order statistics of a distribution given in bins, each with its mass spread evenly over an interval.

Under lotteries the intervals are points. Under DEGM they are fine enough to keep its accuracy, and results are smooth
in parameters. Nothing is sorted but for the Gini: XLA's sort is slower on a CPU than a bisection over all bins.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.core.parameters import Scalar
from jaxhet.core.status import Check, Status
from jaxhet.distributions.methods.base import Cells
from jaxhet.numerics.interpolation import clamp
from jaxhet.runtime.jit import filter_jit, jit

ByBin = Float[Array, "*bins"]


def _rounding(x: Array) -> Array:
    """How far apart two values may be and still count as equal."""
    return 1000 * jnp.finfo(x.dtype).eps * jnp.abs(x)


def _is_atom(cells: Cells) -> Bool[Array, "*bins"]:
    return (cells.high == cells.low) | (cells.high - cells.low <= _rounding(cells.high))


def _share_below(cells: Cells, x: Scalar) -> ByBin:
    """How much of each bin is at most `x`."""
    atom = _is_atom(cells)
    spread = clamp(jnp.where(atom, 0, x - cells.low) / jnp.where(atom, 1, cells.high - cells.low), 0.0, 1.0)
    return jnp.where(atom, cells.low <= x, spread)


def _nan_if_failed(cells: Cells) -> Scalar:
    """Zero, or NaN with NaN derivatives: comparisons alone would turn a failed population into a number."""
    return 0 * jnp.sum(cells.mass * cells.low)


@jit
def cdf_of(cells: Cells, at: Array) -> Array:
    return _each(lambda x: jnp.sum(cells.mass * _share_below(cells, x)) + 0 * jnp.sign(x), at) + _nan_if_failed(cells)


def _each(function: Callable[[Scalar], Scalar], points: Array) -> Array:
    """`function` at every point, one after another, so that memory does not grow with their number."""
    return jax.lax.map(jax.checkpoint(function), points.ravel()).reshape(points.shape)


def _smallest_reaching(cells: Cells, aim: Scalar) -> Scalar:
    """The smallest float at which the CDF reaches `aim`. Bisecting on bit patterns finds it at any scale."""
    info = jnp.finfo(cells.low.dtype)
    integer = jnp.dtype(f"int{info.bits}")

    def number(rank: Array) -> Scalar:
        size = jax.lax.bitcast_convert_type(jnp.abs(rank), info.dtype)
        return jnp.where(size < info.tiny, 0, jnp.where(rank < 0, -size, size))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] | ends[1]) - ((ends[0] ^ ends[1]) >> 1)
        reached = jnp.sum(cells.mass * _share_below(cells, number(middle))) >= aim
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    largest = jax.lax.bitcast_convert_type(jnp.asarray(info.max, info.dtype), integer)
    return number(jax.lax.fori_loop(0, info.bits, halve, (-largest, largest))[1])


def _one_quantile(cells: Cells, q: Scalar) -> Scalar:
    """An atom at the place is the answer; otherwise the CDF is locally a line, whose inverse gives the derivative."""
    fixed = jax.lax.stop_gradient(cells)
    eps = jnp.finfo(cells.mass.dtype).eps
    aim = jnp.maximum(jax.lax.stop_gradient(q) * jnp.sum(fixed.mass) * (1 - 50 * eps), 50 * eps)
    x = _smallest_reaching(fixed, aim)
    atom = _is_atom(fixed)
    here = jnp.where(atom & (fixed.low == x), fixed.mass, 0).ravel()
    around = ~atom & (fixed.low < x) & (x <= fixed.high)
    width = jnp.where(around, cells.high - cells.low, 1)
    density = jnp.sum(jnp.where(around, cells.mass / width, 0))
    shortfall = q - jnp.sum(cells.mass * jnp.where(around, (x - cells.low) / width, _share_below(fixed, x)))
    on_line = x + (shortfall - jax.lax.stop_gradient(shortfall)) / jnp.where(density > 0, density, jnp.inf)
    return jnp.where(jnp.sum(here) > 0, cells.low.ravel()[jnp.argmax(here)], on_line) + _nan_if_failed(cells)


def _bends(cells: Cells, x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The density at `x` and its first two derivatives, which flat bins lack and higher-order perturbation needs.

    They are differences over a few bins. Callers multiply them by powers of `x - stop_gradient(x)`, which changes
    neither a value nor a first derivative.
    """
    x = jax.lax.stop_gradient(x)
    around = ~_is_atom(cells) & (cells.low < x) & (x <= cells.high)
    density = jnp.sum(jnp.where(around, cells.mass, 0) / jnp.where(around, cells.high - cells.low, 1))
    spread = density > 0
    density = jnp.where(spread, density, 1)
    step = jax.lax.stop_gradient(jnp.where(spread, 8 * jnp.sum(cells.mass * around) / density, 1))
    cdf = jax.vmap(lambda k: jnp.sum(cells.mass * _share_below(cells, x + k * step)))(jnp.arange(-2, 3))
    return density, spread * jnp.diff(cdf, 2)[1] / step**2, spread * jnp.mean(jnp.diff(cdf, 3)) / step**3


@jit
def quantile_of(cells: Cells, q: Array) -> Array:
    def curved(q: Scalar) -> Scalar:
        x = _one_quantile(cells, q)
        density, slope, curvature = _bends(cells, x)
        move = x - jax.lax.stop_gradient(x)
        return x - move**2 / density * (slope / 2 + move * (curvature / 6 - slope**2 / density / 2))

    return _each(curved, q)


@filter_jit
def lowest_fraction(cells: Cells, pooled: Cells, q: Float[Array, " edges"], split: bool) -> Float[Array, "edges ..."]:
    """How much of each bin of `cells` is among the lowest `q` of `pooled`, which is the same distribution.

    Households that tie at the boundary are in it in equal shares if `split`, and otherwise all of them.
    """

    def below_and_tied(cells: Cells, x: Scalar) -> tuple[ByBin, Bool[Array, "*bins"]]:
        tied = _is_atom(cells) & (jnp.abs(cells.low - x) <= _rounding(x))
        return jnp.where(tied, 0, _share_below(cells, x)), tied

    def members(q: Scalar) -> ByBin:
        x = _one_quantile(pooled, q)
        below, tied = below_and_tied(pooled, x)
        tied_mass = jnp.sum(pooled.mass * tied)
        missing = q * jnp.sum(pooled.mass) - jnp.sum(pooled.mass * below)
        share = clamp(missing / jnp.where(tied_mass > 0, tied_mass, 1), 0.0, 1.0) if split else 1
        below, tied = below_and_tied(cells, x)
        return jnp.where(q <= 0, 0, jnp.where(q >= 1, 1, below + share * tied)) + 0 * x

    return jax.lax.map(members, q)


def _total(cells: Cells) -> tuple[Scalar, Check]:
    """The mean, and the check that shares of it make sense. A population that has already failed stays NaN."""
    middle = (cells.low + cells.high) / 2
    mean = jnp.sum(cells.mass * middle)
    size = jnp.sum(cells.mass * jnp.abs(middle))
    message = "Shares and the Gini need a clearly positive mean, and this one is {mean:.3g}. Use quantiles or the s.d."
    return mean, Check(~(mean <= 1e-3 * size), Status.UNDEFINED_MOMENT, message, mean=mean)


@jit
def lorenz_of(cells: Cells, q: Array) -> tuple[Array, Check]:
    mean, positive = _total(cells)

    def held(q: Scalar) -> Scalar:
        """`q x - E[(x - variable)+]` at the quantile `x`."""
        x = _one_quantile(cells, q)
        share = _share_below(cells, x)
        bend = _bends(cells, x)[1] * (x - jax.lax.stop_gradient(x)) ** 3 / 6
        return q * x - jnp.sum(cells.mass * share * (x - cells.low - share * (cells.high - cells.low) / 2)) - bend

    return _each(held, q) / mean, positive


@filter_jit
def gini_of(cells: Cells, ordered: bool) -> tuple[Scalar, Check]:
    mean, positive = _total(cells)
    middle = ((cells.low + cells.high) / 2).ravel()
    mass = cells.mass.ravel()
    within = mass**2 @ (cells.high - cells.low).ravel() / 6
    if not ordered:
        order = jnp.argsort(middle)
        middle = middle[order]
        mass = mass[order]
    return ((mass * middle) @ (2 * jnp.cumsum(mass) - mass - 1) + within) / mean, positive
