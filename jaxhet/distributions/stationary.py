"""The stationary population at given inputs."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from jaxhet.core.limits import check_size
from jaxhet.core.parameters import (
    Named,
    Watched,
    as_float,
    at_working_precision,
    finite_checks,
    member,
    with_previous,
    without_gradient,
)
from jaxhet.core.status import Check, SolveError, Status, raise_on_failure, status_of, unknown_name
from jaxhet.core.tracing import fresh
from jaxhet.distributions.invariant import (
    Start,
    distribution_checks,
    existence_checks,
    solve_distribution,
    solve_policy,
)
from jaxhet.distributions.jumps import warn_of_derivative
from jaxhet.distributions.life_cycle import Generations
from jaxhet.distributions.limit_cells import following_limit, mask_unreliable_derivatives, warn_of_wide_cells
from jaxhet.distributions.methods.base import Method
from jaxhet.distributions.methods.degm import DEGM
from jaxhet.distributions.methods.lottery import Lottery
from jaxhet.distributions.methods.top import TOP_BINDS
from jaxhet.distributions.population import Population
from jaxhet.households.base import Decision, Household, HouseholdProblem, Inputs
from jaxhet.households.income_risk import TRANSITION, takes_transition, transition_checks, with_transition
from jaxhet.households.life_cycle import LifeCycle
from jaxhet.numerics.fixed_point import FixedPoint
from jaxhet.runtime.jit import filter_jit


class Solution(NamedTuple):
    """What the solvers found, of which a life cycle may have nothing. It can stand in for another solve."""

    policy: FixedPoint | None
    distribution: FixedPoint | None
    obstacle: Int[Array, ""]
    """The status by which a search for prices goes: see `_obstacle`."""


def _obstacle(checks: Iterable[Check], budget: tuple[Check, ...]) -> Int[Array, ""]:
    """A binding top leaves excess supply the right sign, and a wrong `budget` is wrong at any prices."""
    return status_of([check for check in checks if check.status != Status.GRID_TOP_BINDS and check not in budget])


def stationary(
    household: Household | LifeCycle,
    inputs: Mapping[str, ArrayLike],
    *,
    method: Method | None = None,
    tolerance: float | None = None,
    throw: bool = True,
    allow_float32: bool = False,
) -> Population:
    """The household's policy and stationary distribution at constant inputs.

    Args:
        household: A household, or a `LifeCycle`.
        inputs: What it takes as given, such as `{"r": 0.01, "w": 1.0}`.
        method: `DEGM()` unless given, or `Lottery()` for a household that needs it.
        tolerance: About the relative error that the solvers may leave, apart from the grid's: 1e-10 unless given,
            and at most 1e-4. A smaller one is met as far as rounding allows.
        throw: Whether a failure raises. If not, or under `jit` or `vmap`, the result has NaN for its numbers and
            their derivatives, and its `status` says why.
        allow_float32: Whether to accept arrays in float32, and errors near 1e-3.

    Returns:
        A `Population`, or the `Generations` of a life cycle.

    Raises:
        SolveError: If there is no stationary distribution, or the grid or floating point cannot determine it.
    """
    named = named_inputs(inputs)
    method = checked_method(method, household).with_tolerance(tolerance)
    people = _stationary(*at_working_precision((household, named), allow_float32), method)
    if throw:
        raise_on_failure(people.checks)
        warn_of_derivative(people)
        warn_of_wide_cells(people)
    return people


def named_inputs(inputs: Mapping[str, ArrayLike]) -> Inputs:
    if not isinstance(inputs, Mapping):
        raise TypeError(f'inputs must be a dict, such as {{"r": 0.01, "w": 1.0}}; got {type(inputs).__name__}.')
    return Named("input", {name: as_float(value) for name, value in inputs.items()})


def checked_method(method: Method | None, household: Any = None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be jaxhet.DEGM() or jaxhet.Lottery(), with the brackets; got {method!r}.")
    return _method_for(household, method) if isinstance(household, HouseholdProblem) else method or DEGM()


@filter_jit
def _method_for(household: HouseholdProblem, method: Method | None) -> Method:
    """It is traced so as to be remembered: building the household's stages at each call would outlast a small solve."""
    reason = household.lottery_only()
    if reason is not None and method is not None and not method.is_markov:
        raise SolveError(f"{type(method).__name__} cannot move this distribution: {reason}. Use method=Lottery().")
    method = method or (DEGM() if reason is None else Lottery())
    return method.suited_to(household)


@fresh
@filter_jit
def _stationary(household: Any, inputs: Inputs, method: Method) -> Population:
    people, _ = solve_stationary(with_previous(household, None), inputs, method)
    refuse_unread(household, inputs)
    people = people.verified()
    return people.with_checks(people.checks)


@functools.singledispatch
def solve_stationary(
    household: Household, inputs: Inputs, method: Method, starts: tuple[Start, Start] = (None, None)
) -> tuple[Population, Solution]:
    """The differentiable stationary population, with its checks but not yet NaN where they fail.

    `starts` are those of the policy and of the distribution.
    """
    if not isinstance(household, Household):
        raise TypeError(f"Expected a household, such as ConsumptionSaving(...); got {type(household).__name__}.")
    checks = ()
    household = following_limit(household, inputs)
    if takes_transition(household, inputs):
        checks = transition_checks(household, inputs, stationary=True)
        household = with_transition(household, inputs)
    checks += (*input_checks(household, inputs), *household.stationarity_checks(inputs))
    checks += household.lasting_limit_checks(inputs)
    decision, policy = solve_policy(household, inputs, method, status_of(checks) == Status.OK, starts[0])
    motion = method.motion(household, decision, inputs)
    exists = existence_checks(household, inputs, method, motion)
    own = without_gradient(household).long_run_checks(*without_gradient((decision, inputs)))
    ready = policy.converged & (status_of(exists + own) == Status.OK) if exists + own else policy.converged
    coefficients, found = solve_distribution(motion, method, household, ready, starts[1])

    residuals = {"policy": policy.residual, "distribution": found.residual}
    people = Population(household, inputs, method, decision, coefficients, residuals=residuals, solved_tail=motion.tail)
    people = mask_unreliable_derivatives(people)
    fixed = without_gradient(people)
    budget = budget_checks(fixed)
    concave = concave_checks(fixed)  # which may be why the policy did not converge
    repaid = fixed.repayment_checks(foreseen=motion.births is None)
    checks += exists + budget + concave + _policy_checks(fixed.decision, policy) + repaid + own
    checks += distribution_checks(household, method, found, fixed.grid_tops)
    solution = Solution(policy, found, _obstacle(checks, budget))
    return dataclasses.replace(people, checks=checks), solution


@solve_stationary.register
def _solve_life_cycle(
    life: LifeCycle, inputs: Inputs, method: Method, starts: tuple[Start, Start] = (None, None)
) -> tuple[Any, Solution]:
    """Only a dynasty's newborns are a fixed point. Otherwise derivatives pass straight through the two scans."""
    if method.top.extrapolates:
        raise SolveError("Finite lives leave no Pareto tail. Use Lottery() or DEGM(), on a grid that is long enough.")
    if life.household.mortality(inputs) is not None:
        raise SolveError("In a LifeCycle, survival says who dies. Leave death out of the household.")
    given = ()
    if takes_transition(life, inputs):
        given = transition_checks(life, inputs, stationary=True)
        life = with_transition(life, inputs)
    check_size("states x nodes x ages", math.prod(life.shape) * life.ages)
    everyone, found = Generations.solved(following_limit(life, inputs), inputs, method, starts[1])
    checks, budget = _life_cycle_checks(without_gradient(everyone), found)
    solution = Solution(None, found, _obstacle(given + checks, budget))
    return dataclasses.replace(mask_unreliable_derivatives(everyone), checks=given + checks), solution


def _life_cycle_checks(everyone: Generations, heirs: FixedPoint | None) -> tuple[tuple[Check, ...], tuple[Check, ...]]:
    """All the checks, and those of them that concern the budget."""
    life = everyone.household
    foreseen = member(everyone.timeline, 0).doomed_mass() == 0

    def of_age(people: Population) -> tuple[Check, ...]:
        decision = people.decision
        lowest = jnp.min(decision.variables.get("consumption", decision.marginal_value))
        invalid = (
            "The policy is not valid: the lowest consumption is {lowest:g}. Check that this age's income covers the "
            "interest at grid[0], and that the household's outcomes are finite and its marginal value positive."
        )
        valid = (lowest >= 0) & jnp.isfinite(decision.savings) & people.household.is_valid_marginal_value(decision)
        policy = Check(valid, Status.NO_OPTIMAL_POLICY, invalid, lowest=lowest)
        return *concave_checks(people), *people.repayment_checks(foreseen), policy, *people.move_checks()

    checks = (*finite_checks(life), *finite_checks(everyone.inputs, "The input "), *life.checks())
    checks += everyone.checks_of_each(lambda people: input_checks(people.household, people.inputs))
    budget = everyone.checks_of_each(budget_checks)
    checks += (*budget, *everyone.checks_of_each(of_age))
    if heirs is not None:
        message = "The heirs' distribution did not converge: its residual is {residual:.1e}. Lower the share inherited."
        checks += (Check(heirs.converged, Status.DISTRIBUTION_NOT_CONVERGED, message, residual=heirs.residual),)
    return checks + everyone.method.top.checks(everyone.grid_tops, TOP_BINDS), budget


def input_checks(household: Household, inputs: Inputs) -> tuple[Check, ...]:
    """That the grid increases, no number is NaN, and the household's own conditions hold."""
    grid = household.grid
    if grid.ndim != 1 or grid.size < 2:
        raise SolveError(f"The grid must be a vector of at least 2 nodes; got shape {grid.shape}.")
    check_size("states x nodes", math.prod(household.shape))
    rises = jnp.diff(grid) > 0
    message = "The grid must increase strictly, but the node after {node} does not. Sort it and drop repeats."
    return (
        *finite_checks(household),
        *finite_checks(inputs, "The input "),
        Check(rises, Status.INVALID_INPUT, message, node=jnp.argmin(rises)),
        *household.checks(inputs),
    )


def budget_checks(people: Population) -> tuple[Check, ...]:
    """That the household's own equations agree with each other."""
    return people.household.budget_checks(people.decision, people.inputs)


def concave_checks(people: Population) -> tuple[Check, ...]:
    """That the policy rises as the method needs it to."""
    return people.household.concavity_checks(people.decision, not people.method.is_markov)


def _policy_checks(decision: Decision, policy: FixedPoint) -> tuple[Check, ...]:
    unconverged = (
        "The household's policy did not converge: its residual is {residual:.1e}. Check that marginal value is "
        "positive and falls with assets, and that beta (1 + r) and beta (1 + r)^(1 - gamma) are below 1."
    )
    checks = (Check(policy.converged, Status.POLICY_NOT_CONVERGED, unconverged, residual=policy.residual),)
    if "consumption" not in decision.variables:
        return checks
    lowest = jnp.min(decision.variables["consumption"])
    message = "The policy has negative consumption, {lowest:g}. Check the budget and the borrowing limit."
    return (*checks, Check(lowest >= 0, Status.POLICY_NOT_CONVERGED, message, lowest=lowest))


def refuse_unread(household: HouseholdProblem, inputs: Inputs, excused: tuple[str, ...] = ()) -> None:
    """An input that the household never reads is almost surely a misspelt optional one."""
    household.read_inputs(watched := Watched(inputs))
    for name in inputs:
        if name not in watched.asked and name not in (*excused, TRANSITION):
            raise SolveError(
                unknown_name("input", name, watched.asked) + f" {type(household).__name__} never reads it."
            )
