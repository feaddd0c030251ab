"""The Pareto tail of assets, and how it enters a lottery (Gouin-Bonenfant and Toda 2023)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.core.parameters import Scalar
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.distributions.demography import ByRow, Flows, by_row
from jaxhet.households.base import Household, Inputs, OverStates
from jaxhet.numerics.interpolation import clamp, locate, share_of_cell
from jaxhet.numerics.spectral_radius import critical_power
from jaxhet.runtime.jit import jit

ByReturn = Float[Array, " returns"]


class Tail(eqx.Module):
    """`P(assets > a)` falls as `a^-exponent`, where `rad(diag(growth^exponent) survival P) = 1`.

    The exponent is infinite for a thin tail, at most one if mean assets are infinite, and zero if there is no
    stationary distribution. Where permanent types differ, it is the smallest of theirs. With a risky share, the radius
    is multiplied by the mean of the portfolio's relative return to the power `exponent`.
    """

    exponent: Scalar
    growth: ByRow
    """Savings over assets brought in, for the very rich in each state."""
    types: ByRow
    """Each state's share of the tail: the left Perron vector. Zeros if there is no tail."""
    exit: ByRow
    """The probability that a member of the tail leaves it within a period, by death or by dissaving."""

    @property
    def thin(self) -> Bool[Array, ""]:
        return jnp.isinf(self.exponent)

    @property
    def has_finite_mean(self) -> Bool[Array, ""]:
        return self.exponent > 1

    @property
    def is_stationary(self) -> Bool[Array, ""]:
        return self.exponent > 0

    @property
    def inverse_exponent(self) -> Scalar:
        """`1 / exponent`, and zero where there is no tail, with finite derivatives."""
        absent = self.thin | (self.exponent == 0)
        return jnp.where(absent, 0, 1 / jnp.where(absent, 1, self.exponent))


def tail_checks(tail: Tail, grid: Float[Array, " nodes"]) -> tuple[Check, ...]:
    """That the tail can be extrapolated from `grid`."""
    shrinks = "limiting_growth must be positive and finite in every state; its lowest is {lowest:g}."
    explodes = (
        "No stationary distribution exists: the wealth of the rich grows on average, and nobody dies. Lower beta "
        "or the return, or give the household death=."
    )
    positive = (tail.growth > 0) & jnp.isfinite(tail.growth)
    return (
        Check(positive, Status.INVALID_INPUT, shrinks, lowest=jnp.min(tail.growth)),
        Check(grid[-1] > 0, Status.INVALID_INPUT, "A Pareto tail needs a grid whose top is positive."),
        Check(tail.is_stationary, Status.NO_STATIONARY_DISTRIBUTION, explodes),
    )


def finite_mean_check(tail: Tail) -> Check:
    message = (
        "Mean assets are infinite: their Pareto tail has exponent {exponent:.5g}, which is not above 1. Lower beta "
        "or the return, or raise death. rate_bounds(household, inputs) gives the highest r with a finite mean."
    )
    return Check(tail.has_finite_mean, Status.INFINITE_MOMENT, message, exponent=tail.exponent)


def limiting_growth(household: Household, inputs: Inputs) -> ByRow:
    growth = household.limiting_growth(inputs)
    if growth is None:
        raise SolveError(
            f"A Pareto tail needs the growth of the rich's wealth, which {type(household).__name__} does not give. "
            "Add a method limiting_growth(self, inputs) that returns savings / assets as assets grow, in each state."
        )
    if jnp.size(growth) not in (1, household.chain.size):
        raise SolveError(
            f"limiting_growth must return one number, or one for each of the {household.chain.size} states; "
            f"got shape {jnp.shape(growth)}."
        )
    return by_row(household, growth)


def inhabited_matrix(flows: Flows) -> Float[Array, "states states"]:
    """The transition with survival, less the states that nobody is in."""
    return jnp.where(flows.survivors.stationary[:, None] > 0, flows.chain.transition, 0)


def theory_of(household: Household, inputs: Inputs, flows: Flows) -> Tail:
    """The household's tail."""
    growth = limiting_growth(household, inputs)
    certain = jnp.ones(1, growth.dtype)
    return _tail(flows, growth, *(household.limiting_portfolio() or (certain, certain)))


@jit
def _tail(flows: Flows, growth: ByRow, chances: ByReturn, returns: ByReturn) -> Tail:
    """The tail if the rich's savings earn iid `returns`. Each pair of a state and a return is a state of its own."""
    log_growth = jnp.log(growth[:, None] * returns)
    matrix = jnp.kron(inhabited_matrix(flows), jnp.broadcast_to(chances, (chances.size, chances.size)))
    exponent, types = critical_power(matrix, log_growth.ravel())
    thin = jnp.isinf(exponent)
    falls = log_growth < 0
    stays = jnp.exp(jnp.where(thin, 0, exponent) * jnp.where(falls, log_growth, 0)) * ~(thin & falls)
    survival = 1 if flows.death is None else 1 - flows.death
    return Tail(exponent, growth, jnp.sum(types.reshape(log_growth.shape), axis=1), 1 - stays @ chances * survival)


@jit
def top_row(tail: Tail, grid: Float[Array, " nodes"], savings: ByRow) -> OverStates:
    """Where the top node's mass goes, when it stands for a Pareto distribution above it (section 3.2 of the paper).

    Point `k` of a lattice sits at `top + k h`, with `h` the last cell's width, and saves `savings + growth h k`. The
    first `K` points can fall back on the grid, and do so by lottery; the rest stay. `K` depends on the data, so a fixed
    number of points is laid out and masked. If those would not reach, `h` is widened until they do.
    """
    states = savings.size
    nodes = grid.size
    count = max(nodes, 64)
    top = grid[-1]
    inverse = tail.inverse_exponent
    reach = jnp.max((top - savings) / tail.growth)
    step = jnp.maximum(top - grid[-2], reach / (count - 1))
    last = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(reach / step)), 0)

    # The paper's weights over the exponent, which keeps them finite as the tail thins.
    def density(k: Array) -> Array:
        decay = jnp.exp(-(1 / jnp.where(inverse > 0, inverse, 1) + 1) * jnp.log1p(k * step / top))
        return jnp.where(inverse > 0, decay, k == 0)

    k = jnp.arange(count, dtype=grid.dtype)
    weights = jnp.where(k < last, density(k) * step / top, 0)
    rest = density(last) * (inverse * (1 + last * step / top) + step / (2 * top))
    weights, rest = (x / (jnp.sum(weights) + rest) for x in (weights, rest))

    saved = savings[:, None] + (tail.growth * step)[:, None] * k
    cell = locate(grid, saved)
    up = weights * clamp(share_of_cell(grid, saved, cell), 0.0, 1.0)
    rows = jnp.arange(states)[:, None]
    landed = jnp.zeros((states, nodes, 2), grid.dtype).at[rows, cell].add(jnp.stack([weights - up, up], axis=-1))
    return (landed[..., 0] + jnp.pad(landed[:, :-1, 1], ((0, 0), (1, 0)))).at[:, -1].add(rest)


def diagonal_scaling(
    tail: Tail, flows: Flows, grid: Float[Array, " nodes"], savings: OverStates
) -> Float[Array, " nodes"]:
    """One where most households are, and beyond that rising almost as fast as their mass falls.

    A solver leaves errors of about 1e-17 on every node, which the square of assets at 1e9 would turn into ten.
    """
    born_with = grid[0] if flows.newborn_assets is None else flows.newborn_assets
    ordinary = (grid[0], born_with, savings[:, 0], savings[:, -1] - tail.growth * grid[-1])
    scale = 100 * jnp.max(jnp.abs(jnp.hstack(ordinary)))
    scale = jnp.where(scale > 0, scale, grid[-1])
    log = 0.9 * jnp.minimum(tail.exponent, 6) * jnp.log(jnp.maximum(grid / scale, 1))
    return jax.lax.stop_gradient(jnp.exp(jnp.minimum(log, jnp.log(jnp.finfo(grid.dtype).max) / 8)))
