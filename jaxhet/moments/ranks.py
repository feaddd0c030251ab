"""Moments that depend on who ranks where, at one date.

They read a variable's distribution as pieces, each with its mass spread evenly over an interval. Under lotteries
the intervals are points. Under DEGM they are fine enough to keep its accuracy, and results are smooth in parameters.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.distributions.method import Cells
from jaxhet.distributions.population import Population, Variable
from jaxhet.numerics.interpolation import clamp
from jaxhet.numerics.parameters import as_float
from jaxhet.numerics.status import Check, Status, require

Scalar = Float[Array, ""]


def cdf(population: Population, variable: Variable, at: ArrayLike) -> Float[Array, "..."]:
    """`P(x <= at)`."""
    return _cdf(_pieces(population, variable), as_float(at))


def quantile(population: Population, variable: Variable, q: ArrayLike) -> Float[Array, "..."]:
    """The smallest `x` with `P(variable <= x) >= q`. Under lotteries it is a value on the grid, and moves in jumps."""
    q = as_float(q)
    return require(_quantile(_pieces(population, variable), q), _is_fraction(q))


def lorenz(population: Population, variable: Variable, q: ArrayLike) -> Float[Array, "..."]:
    """The share of the total held by the lowest fraction `q`. Households that tie at the boundary are split."""
    q = as_float(q)
    shares, positive = _lorenz(_pieces(population, variable), q)
    return require(shares, _is_fraction(q), positive)


def top_share(population: Population, variable: Variable, fraction: ArrayLike) -> Float[Array, "..."]:
    """The share of the total held by the highest `fraction`: 0.01 gives the top 1%. With debts it may exceed one."""
    return 1 - lorenz(population, variable, 1 - as_float(fraction))


def gini(population: Population, variable: Variable) -> Scalar:
    """`E|x - x'| / (2 E[x])` for two households drawn at random. With debts it may exceed one."""
    value, positive = _gini(_pieces(population, variable), ordered=_is_assets(variable))
    return require(value, positive)


def _is_assets(variable: Variable) -> bool:
    return isinstance(variable, str) and variable == "assets"


def _pieces(population: Population, variable: Variable) -> Cells:
    return _flat_cells(population, population.values(variable), _is_assets(variable))


@eqx.filter_jit
def _flat_cells(population: Population, values: Array, same_in_every_state: bool) -> Cells:
    """All states' pieces in one list. Those of assets are the same in each state, and already in order."""
    low, high, mass = population.cells(values)
    if same_in_every_state:
        return Cells(low[0], high[0], jnp.sum(mass, axis=0))
    return Cells(low.ravel(), high.ravel(), mass.ravel())


def _is_fraction(q: Array) -> Check:
    message = "A fraction of the population must lie in [0, 1]; write the top 1% as 0.01."
    return Check((q >= 0) & (q <= 1), Status.INVALID_INPUT, message)


def _total(cells: Cells) -> tuple[Scalar, Check]:
    """The mean, and the check that shares of it make sense. A population that has already failed stays NaN."""
    middle = (cells.low + cells.high) / 2
    mean, size = cells.mass @ middle, cells.mass @ jnp.abs(middle)
    message = "Shares and the Gini need a clearly positive mean, and this one is {mean:.3g}. Use quantiles or the s.d."
    return mean, Check(~(mean <= 1e-3 * size), Status.UNDEFINED_MOMENT, message, mean=mean)


def _is_atom(cells: Cells) -> Bool[Array, " pieces"]:
    return cells.high - cells.low <= 1000 * jnp.finfo(cells.low.dtype).eps * jnp.abs(cells.high)


def _share_below(cells: Cells, x: Scalar) -> Float[Array, " pieces"]:
    """How much of each piece is at most `x`."""
    atom = _is_atom(cells)
    return jnp.where(
        atom, cells.low <= x, clamp((x - cells.low) / jnp.where(atom, 1, cells.high - cells.low), 0.0, 1.0)
    )


@jax.jit
def _cdf(cells: Cells, at: Array) -> Array:
    return jnp.vectorize(lambda x: cells.mass @ _share_below(cells, x))(at)


def _one_quantile(cells: Cells, q: Scalar) -> Scalar:
    """Bisects for the place. An atom there is the answer; otherwise the CDF is locally a line, which is inverted."""
    fixed, eps = jax.lax.stop_gradient(cells), jnp.finfo(cells.mass.dtype).eps
    aim = jnp.maximum(jax.lax.stop_gradient(q) * jnp.sum(fixed.mass) * (1 - 50 * eps), 50 * eps)

    def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        reached = fixed.mass @ _share_below(fixed, middle) >= aim
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    lowest, highest = jnp.min(fixed.low), jnp.max(fixed.high)
    below, x = jax.lax.fori_loop(0, 80, halve, (lowest - jnp.maximum(highest - lowest, jnp.abs(lowest)) - eps, highest))
    atom = _is_atom(cells)
    here = jnp.where(atom & (fixed.low > below) & (fixed.low <= x), fixed.mass, 0)
    on_atom = jnp.sum(here) > 0
    around = ~atom & (fixed.low < x) & (x <= fixed.high)
    width = jnp.where(around, cells.high - cells.low, 1)
    density = jnp.sum(jnp.where(around, cells.mass / width, 0))
    reached = cells.mass @ jnp.where(around, (x - cells.low) / width, _share_below(fixed, x))
    shortfall = q - reached
    on_line = x + (shortfall - jax.lax.stop_gradient(shortfall)) / jnp.where(density > 0, density, jnp.inf)
    return jnp.where(on_atom, cells.low[jnp.argmax(here)], on_line) + 0 * jnp.sum(cells.mass)


@jax.jit
def _quantile(cells: Cells, q: Array) -> Array:
    return jnp.vectorize(lambda q: _one_quantile(cells, q))(q)


@jax.jit
def _lorenz(cells: Cells, q: Array) -> tuple[Array, Check]:
    mean, positive = _total(cells)

    def held(q: Scalar) -> Scalar:
        """`q x - E[(x - variable)+]` at the quantile `x`."""
        x = _one_quantile(cells, q)
        share = _share_below(cells, x)
        return q * x - cells.mass @ (share * (x - cells.low - share * (cells.high - cells.low) / 2))

    return jnp.vectorize(held)(q) / mean, positive


@eqx.filter_jit
def _gini(cells: Cells, ordered: bool) -> tuple[Scalar, Check]:
    mean, positive = _total(cells)
    middle, mass = (cells.low + cells.high) / 2, cells.mass
    within = mass**2 @ (cells.high - cells.low) / 6
    if not ordered:
        order = jnp.argsort(middle)
        middle, mass = middle[order], mass[order]
    return ((mass * middle) @ (2 * jnp.cumsum(mass) - mass - 1) + within) / mean, positive
