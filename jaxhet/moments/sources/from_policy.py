"""A model solved elsewhere, given as a savings policy and a chain."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains import Chain, MarkovChain
from jaxhet.core.parameters import Named, as_float, at_working_precision, shares_check, without_gradient
from jaxhet.core.status import Check, SolveError, Status, nan_unless, raise_on_failure, status_of
from jaxhet.distributions import Lottery, Method, Population
from jaxhet.distributions.invariant import distribution_checks, solve_from
from jaxhet.distributions.methods.top import TOP_BINDS
from jaxhet.distributions.passes import forward_pass
from jaxhet.distributions.process import StationaryProcess, evaluate, process_of
from jaxhet.distributions.stationary import checked_method, input_checks
from jaxhet.distributions.timeline import Dated
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.numerics.fixed_point import FixedPoint, differentiable
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.runtime.jit import filter_jit


class SolvedElsewhere(Household):
    """A state space, without the economics."""

    income: Chain
    grid: Float[Array, " nodes"]

    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> NoReturn:
        self.last_period(inputs)

    def last_period(self, inputs: Inputs) -> NoReturn:
        raise SolveError("This policy was solved elsewhere, so it has moments but cannot be solved again.")


def from_policy(
    savings: ArrayLike,
    *,
    grid: ArrayLike,
    chain: Chain | ArrayLike,
    variables: Mapping[str, ArrayLike] | None = None,
    mass: ArrayLike | None = None,
    method: Method | None = None,
    throw: bool = True,
    allow_float32: bool = False,
) -> Population | Dated | StationaryProcess:
    """The population that saves `savings[state, node]` and then draws its next state from `chain`.

    `chain` is a `MarkovChain`, or its transition matrix. `variables` adds to `"assets"` and `"savings"`. The
    distribution is the stationary one, unless `mass` gives one to start from. `method` is `Lottery()` unless given.

    For a policy that changes over time, give `savings` a first axis of dates (`variables` may have one too), and give
    `mass` at date 0. The result is then at date 0, and `moments.follow` gives later cross-sections.
    """
    savings = as_float(savings)
    grid = as_float(grid)
    method = checked_method(Lottery() if method is None else method)
    if not isinstance(chain, Chain):
        chain = as_float(chain)
        chain = MarkovChain(jnp.arange(len(chain) if chain.ndim else 0), chain)
    shape = (chain.size, grid.size)
    if grid.ndim != 1 or savings.ndim > 3 or savings.shape[-2:] != shape:
        raise SolveError(
            f"savings must have the shape (states, nodes) = {shape}, or (dates, states, nodes); got {savings.shape}."
        )
    if method.top.extrapolates:
        raise SolveError('A Pareto tail needs the household itself. Use tail="truncate", or a longer grid.')
    if mass is None and savings.ndim == 3:
        raise SolveError("A policy that changes over time has no stationary distribution. Give mass= at date 0.")
    mass = None if mass is None else as_float(mass)
    if mass is not None and mass.shape != shape:
        raise SolveError(f"mass must have the shape (states, nodes) = {shape}; got {mass.shape}.")
    own = {name: evaluate(as_float(x), {"savings": savings}) for name, x in (variables or {}).items()}
    given = (SolvedElsewhere(income=chain, grid=grid), Decision(savings, jnp.full_like(savings, jnp.nan), own), mass)
    people = populate(*at_working_precision(given, allow_float32), method)
    if throw:
        raise_on_failure(people.checks)
    if savings.ndim == 3:
        return Dated(timeline=dataclasses.replace(people, checks=()), date=0, checks=people.checks)
    if mass is None:
        return people
    process = process_of(people)
    return StationaryProcess(process.at(0), stationary=False, coarse_grid=process.coarse_grid)  # pyright: ignore


def as_shares(mass: Array) -> tuple[Array, Check]:
    """Masses from another program, which may have been saved with few digits."""
    return jnp.where(mass < 0, 0, mass) / jnp.sum(mass), shares_check("The entries of mass", mass, least_slack=1e-6)


@filter_jit
def populate(household: SolvedElsewhere, decision: Decision, mass: OverStates | None, method: Method) -> Population:
    """The population that follows `decision`: from `mass`, or in the long run if that is None."""
    grid = household.grid
    savings = decision.savings
    inputs = Named("input", {})
    rounding = 1e-9 * (grid[1] - grid[0]) + 100 * jnp.finfo(grid.dtype).eps * jnp.abs(grid[0])
    below = "savings must be numbers of at least grid[0] = {limit:g}; the lowest is {lowest:g}."
    on_grid = jnp.isfinite(savings) & (savings >= grid[0] - rounding)
    checks = (
        *input_checks(household, inputs),
        Check(on_grid, Status.INVALID_INPUT, below, limit=grid[0], lowest=jnp.min(savings)),
    )
    if not method.is_markov:
        rising = (jnp.diff(savings) > 0) | (savings[..., 1:] <= grid[0])
        checks += (Check(rising, Status.INVALID_INPUT, "DEGM needs savings that rise with assets. Use Lottery()."),)
    blank = Population(household, inputs, method, decision, coefficients=savings)
    if mass is None:
        people, found = _stationary(blank, status_of(checks) == Status.OK)
        return people.with_checks(checks + found)
    mass, are_shares = as_shares(mass)
    first = method.from_masses(mass)

    def advance(distribution: OverStates, decision: Decision) -> tuple[OverStates, Any]:
        people = dataclasses.replace(blank, decision=decision, coefficients=distribution)
        return people.law_of_motion.push(distribution), (people, without_gradient(people).grid_tops())

    people, top = (advance(first, decision) if savings.ndim == 2 else forward_pass(advance, first, decision))[1]
    return people.with_checks((*checks, are_shares, *method.top.checks(lambda: top, TOP_BINDS)))


def _stationary(blank: Population, ready: Array) -> tuple[Population, tuple[Check, ...]]:
    """Solved from the bottom of the grid and from all of it, since a given policy may have many answers."""
    motion = blank.law_of_motion
    method = blank.method
    nodes = blank.grid.size
    shares = jnp.stack([jnp.full(nodes, 1 / nodes), jnp.arange(nodes) == 0]).astype(blank.grid.dtype)

    def solve(share: Array) -> FixedPoint:
        return solve_from(None, motion, method.from_masses(motion.row_mass[:, None] * share), ready)

    both = jax.lax.map(solve, shares)
    found = FixedPoint(both.value[0], jnp.max(both.residual), jnp.all(both.converged), jnp.int32(0), jnp.int32(0))
    distribution = differentiable(motion, motion.clean(found.value))
    people = dataclasses.replace(blank, coefficients=distribution, residuals={"distribution": found.residual})
    gap = jnp.max(jnp.abs(nan_unless(found.converged, both.value[0] - both.value[1])))
    message = "The stationary distribution is not unique: it depends on where households start. Give mass=."
    unique = Check(~(gap > jnp.finfo(gap.dtype).eps ** (1 / 3)), Status.NO_STATIONARY_DISTRIBUTION, message)
    return people, (unique, *distribution_checks(blank.household, method, found, without_gradient(people).grid_tops))
