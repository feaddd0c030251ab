"""What the theory of the tail says before a distribution is solved: where to end the grid, and where to look for r."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Named, Scalar, as_float, without_gradient
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.core.tracing import fresh
from jaxhet.distributions.demography import Flows
from jaxhet.distributions.invariant import solve_from
from jaxhet.distributions.methods.pareto import inhabited_matrix, limiting_growth
from jaxhet.distributions.methods.tail_quadrature import apc_errors
from jaxhet.distributions.stationary import input_checks, named_inputs
from jaxhet.households.base import Household, Inputs
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.policy import policy_problem
from jaxhet.numerics.implicit import implicit
from jaxhet.numerics.spectral_radius import contracts, critical_power, last_true
from jaxhet.runtime.jit import filter_jit


class RateBounds(NamedTuple):
    """Interest rates at which the tail changes its kind."""

    fat_tail: Scalar
    """Up to this `r`, the wealth of the rich grows in no state, and the tail is thin."""
    infinite_mean: Scalar
    """Here the tail's exponent is one and savings diverge, so an equilibrium lies below."""


def rate_bounds(household: Household, inputs: Mapping[str, ArrayLike] | None = None) -> RateBounds:
    """The bounds of section 4.7 in Gouin-Bonenfant and Toda (2023), with the other `inputs` held where they are.

    They are sought for `r` in (-1, 1), taking the growth of wealth to rise with `r`.
    """
    bounds, found = _rate_bounds(household, named_inputs(inputs or {}))
    message = "The rich's wealth starts to grow at no r between -1 and 1. Check that their return depends on r."
    return require(bounds, Check(found, Status.NOT_BRACKETED, message))


def _growth_at(
    r: Scalar, household: Household, inputs: Inputs, best: bool = False
) -> tuple[Flows, Float[Array, " states"]]:
    """With a risky share, at the portfolio's mean return, or at its `best`."""
    inputs = Named("input", {**inputs, "r": r})
    growth = limiting_growth(household, inputs)
    if (portfolio := household.limiting_portfolio()) is not None:
        chances, returns = portfolio
        growth *= jnp.max(jnp.where(chances > 0, returns, 0)) if best else chances @ returns
    return Flows.of(household, inputs), growth


def _fastest_growth(r: Scalar, problem: tuple[Household, Inputs]) -> Scalar:
    flows, growth = _growth_at(r, *problem, best=True)
    return jnp.max(jnp.where(flows.survivors.stationary > 0, growth, 0)) - 1


def _mean_growth(r: Scalar, problem: tuple[Household, Inputs]) -> Scalar:
    """The log of the spectral radius of `diag(growth) survival P`, where that is below `e`."""
    flows, growth = _growth_at(r, *problem)
    return 1 - critical_power(growth[:, None] * inhabited_matrix(flows) / jnp.e, jnp.ones_like(growth))[0]


@fresh
@filter_jit
def _rate_bounds(household: Household, inputs: Inputs) -> tuple[RateBounds, Array]:
    problem = without_gradient((household, inputs))
    one = jnp.ones((), household.grid.dtype)

    def finite_mean(r: Scalar) -> Array:
        flows, growth = _growth_at(r, *problem)
        return contracts(growth[:, None] * inhabited_matrix(flows)) | ~jnp.all(growth > 0) & (r < 0)

    fat = last_true(lambda r: ~(_fastest_growth(r, problem) > 0), -one, one)
    infinite = last_true(finite_mean, -one, one)
    found = jnp.maximum(jnp.abs(fat), jnp.abs(infinite)) < 1 - 1e-6
    problem = (household, inputs)
    return RateBounds(implicit(_fastest_growth, fat, problem), implicit(_mean_growth, infinite, problem)), found


def grid_top(household: OneAssetHousehold, inputs: Mapping[str, ArrayLike], *, apc_error: ArrayLike = 0.01) -> Scalar:
    """The assets above which consumption is within `apc_error` of proportional to them, in every state.

    Gouin-Bonenfant and Toda (2023) advise such a top for a Pareto tail. The policy is solved on a grid that reaches a
    million times as far as the household's own. The result carries no derivative.
    """
    if not (isinstance(household, Household) and household.has_euler_equation):
        raise TypeError(f"grid_top needs a OneAssetHousehold; got {type(household).__name__}.")
    top, checks = _grid_top(*without_gradient((household, named_inputs(inputs), as_float(apc_error))))
    return require(top, *checks)


@fresh
@filter_jit
def _grid_top(household: OneAssetHousehold, inputs: Inputs, allowed: Scalar) -> tuple[Scalar, tuple[Check, ...]]:
    checks = input_checks(household, inputs)
    own = household.grid
    grid = jnp.concatenate([own, own[-1] + (own[-1] - own[0]) * (jnp.logspace(0, 6, 301, dtype=own.dtype)[1:] - 1)])
    household = household.on_grid(grid)
    growth = limiting_growth(household, inputs)
    problem = policy_problem(household, inputs, "linear", growth)
    policy = solve_from(None, problem, problem.start(), True)
    decision = problem.decision(policy.value)
    if "consumption" not in decision.variables:
        raise SolveError(f'The APC error needs "consumption", which {type(household).__name__} does not report.')
    errors = apc_errors(household, inputs, decision, growth)
    last = jnp.max(jnp.where((grid <= 0) | ~(errors <= allowed), jnp.arange(grid.size), 0))
    # The error falls as 1 / assets.
    top = jnp.fmin(jnp.where(grid[last] > 0, grid[last] * errors[last] / allowed, jnp.inf), grid[last + 1])
    never = (
        "Consumption is not proportional to assets even at {top:g}, where the APC error is {error:.2g}. Check that "
        "the limiting MPC is positive, or allow a larger apc_error."
    )
    return jax.lax.stop_gradient(top), (
        *checks,
        Check(policy.converged, Status.POLICY_NOT_CONVERGED, "The policy did not converge. Check beta and r."),
        Check(errors[-1] <= allowed, Status.GRID_TOP_BINDS, never, top=grid[-1], error=errors[-1]),
    )
