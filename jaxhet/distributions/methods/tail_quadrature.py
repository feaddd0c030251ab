"""Integration over a Pareto tail, where the grid has no nodes.

A fraction `exp(-depth)` of the tail lies above `top exp(depth / exponent)`. Variables are evaluated at fixed depths,
so any function of them can be integrated, and a thin tail collapses on the top node. For a linear variable, a power
or a log this gives the closed forms (3.20) to (4.8) of Gouin-Bonenfant and Toda (2023), to rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhet.distributions.methods.base import Cells, Grid
from jaxhet.distributions.methods.pareto import Tail
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.households.consumption_saving import crra_utility
from jaxhet.runtime.jit import filter_jit, jit

AtDepths = Float[Array, "states depths"]

_DEEPEST = 30.0
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(24)
FOR_MEANS = np.append(_DEEPEST * (_ABSCISSAE + 1) / 2, [_DEEPEST, _DEEPEST + 1])
"""Gauss-Legendre depths, and two more that show how a variable grows beyond them."""

_BINS = 128
_BIN = 0.125
FOR_RANKS = np.append(np.arange(2 * _BINS + 1) * _BIN / 2, _BINS * _BIN + 1)
"""The ends and middles of short bins, and one depth more."""


def assets_at(tail: Tail, grid: Grid, depths: np.ndarray) -> Float[Array, " depths"]:
    return grid[-1] * jnp.exp(tail.inverse_exponent * depths.astype(grid.dtype))


@filter_jit
def decision_at(
    household: Household, inputs: Inputs, decision: Decision, growth: Float[Array, " states"], assets: Grid
) -> Decision:
    """The decision at `assets` above the grid, where savings rise at their limiting slope."""
    grid = household.grid
    savings = decision.savings[:, -1:] + growth[:, None] * (assets - grid[-1])
    return household.decision_on(assets, savings, decision, lambda x: continued(x, grid, assets), inputs)


@jit
def continued(values: OverStates, grid: Grid, assets: Grid) -> AtDepths:
    """An array above the grid: `A + B assets^nu` through its last three nodes, which fits lines, powers and logs.

    A row that does not move one way over those nodes, such as an indicator, keeps its last value.
    """
    rise = values[:, -1:] - values[:, -2:-1]
    if grid.size < 3:
        return values[:, -1:] + rise * (assets - grid[-1]) / (grid[-1] - grid[-2])
    before = values[:, -2:-1] - values[:, -3:-2]
    noise = 100 * jnp.finfo(values.dtype).eps * jnp.abs(values[:, -1:])
    moves = (rise * before > 0) & (jnp.abs(rise) > noise) & (jnp.abs(before) > noise)
    curved = moves & (grid[-3] > 0)
    far, near = jnp.where(grid[-3] > 0, grid[-3:-1] / grid[-1], jnp.array([0.25, 0.5]))
    aim = jnp.log(jnp.where(curved, rise, 1) / jnp.where(curved, before, 1))

    def improve(_: int, power: Array) -> Array:
        low = crra_utility(far, 1 - power)
        high = crra_utility(near, 1 - power)
        return power + 2 * (jnp.log(high / (low - high)) - aim) / jnp.log(far)

    power = jnp.where(curved, jax.lax.fori_loop(0, 12, improve, jnp.ones_like(rise)), 1)
    shape = crra_utility(assets / grid[-1], 1 - power) / -crra_utility(near, 1 - power)
    line = (assets - grid[-1]) / (grid[-1] - grid[-2])
    return values[:, -1:] + jnp.where(moves, rise, 0) * jnp.where(curved, shape, line)


def _remainder(here: Array, deeper: Array) -> tuple[Array, Bool[Array, " states"]]:
    """The mean beyond a depth, from the values there and one unit deeper, for a power; and whether it is finite."""
    grows = (here != 0) & (jnp.sign(here) == jnp.sign(deeper))
    rate = jnp.log(jnp.where(grows, deeper, 1) / jnp.where(grows, here, 1))
    finite = rate < 1 - 1e4 * jnp.finfo(rate.dtype).eps
    return here / (1 - jnp.where(finite, rate, 0)), finite


@jit
def tail_mean(values: AtDepths) -> tuple[Float[Array, " states"], Bool[Array, " states"]]:
    """Each row's mean over the tail, from its values at the depths `FOR_MEANS`, and whether that mean is finite."""
    weights = (_WEIGHTS * _DEEPEST / 2 * np.exp(-FOR_MEANS[:-2])).astype(values.dtype)
    rest, finite = _remainder(values[:, -2], values[:, -1])
    return values[:, :-2] @ weights + float(np.exp(-_DEEPEST)) * rest, finite


@jit
def with_tail_bins(cells: Cells, values: AtDepths) -> Cells:
    """`cells`, with the top node's mass moved to bins that follow it. `values` are at the depths `FOR_RANKS`."""
    start = values[:, :-2:2]
    middle = values[:, 1:-2:2]
    end = values[:, 2:-1:2]
    simpson = np.array([1, 4, 1]) * np.exp(-_BIN * np.array([0, 0.5, 1]))
    first, _, third = map(float, simpson / simpson.sum())
    mean = middle + first * (start - middle) + third * (end - middle)
    half = jnp.abs(end - start) / 2
    rest = _remainder(values[:, -2], values[:, -1])[0][:, None]
    shares = -np.diff(np.append(np.exp(-_BIN * np.arange(_BINS + 1)), 0)).astype(values.dtype)
    return Cells(
        jnp.hstack([cells.low, mean - half, rest]),
        jnp.hstack([cells.high, mean + half, rest]),
        jnp.hstack([cells.mass.at[:, -1].set(0), cells.mass[:, -1:] * shares]),
    )


def apc_errors(household: Household, inputs: Inputs, decision: Decision, growth: Float[Array, " states"]) -> Grid:
    """At each node, the largest `|consumption / (limiting slope * assets) - 1|` over the states (equation 4.9)."""
    grid = household.grid
    consumption = decision.variables["consumption"]
    far = grid[-1] * jnp.array([1e3, 2e3], grid.dtype)
    slope = jnp.diff(decision_at(household, inputs, decision, growth, far).variables["consumption"]) / jnp.diff(far)
    return jnp.max(jnp.abs(consumption / (slope * grid) - 1), axis=0)
