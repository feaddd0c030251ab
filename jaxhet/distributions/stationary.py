"""The stationary population at given inputs."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxhet.distributions.degm import DEGM
from jaxhet.distributions.method import Method
from jaxhet.distributions.population import Population
from jaxhet.households.base import Household, Inputs
from jaxhet.households.policy import PolicyProblem
from jaxhet.numerics.batching import member_by_member
from jaxhet.numerics.fixed_point import FixedPoint, FixedPointProblem, differentiable, solve_fixed_point
from jaxhet.numerics.parameters import Named, as_float, at_working_precision, finite_checks, without_gradient
from jaxhet.numerics.status import Check, SolveError, Status, nan_unless, raise_on_failure, status_of, unknown_name

_TOP_TOLERANCE = 1e-4


class Solution(NamedTuple):
    """What the solvers found. It starts the next solve, or stands in for it."""

    policy: FixedPoint
    distribution: FixedPoint

    @classmethod
    def blank(cls, household: Any) -> "Solution":
        """The right shapes, to carry into a loop before anything is solved."""
        value, zero = jnp.zeros(household.shape, household.grid.dtype), jnp.int32(0)
        nothing = FixedPoint(value, jnp.zeros((), value.dtype), jnp.asarray(False), zero, zero)
        return cls(nothing, nothing)


def stationary(
    household: Household,
    inputs: Mapping[str, ArrayLike],
    *,
    method: Method | None = None,
    throw: bool = True,
    allow_float32: bool = False,
) -> Population:
    """The household's policy and stationary distribution at constant `inputs`, such as `{"r": 0.01, "w": 1.0}`.

    `method` is `DEGM()` unless given. A failure raises `SolveError`. With `throw=False`, or under `jit` or `vmap`, the
    result is returned with NaN for its numbers and their derivatives, and `status` says why.
    """
    if not isinstance(inputs, Mapping):
        raise TypeError(f'inputs must be a dict, such as {{"r": 0.01, "w": 1.0}}; got {type(inputs).__name__}.')
    named = Named("input", {name: as_float(value) for name, value in inputs.items()})
    people = _stationary(*at_working_precision((household, named), allow_float32), checked_method(method))
    if throw:
        raise_on_failure(people.checks)
    return people


def checked_method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be jaxhet.DEGM() or jaxhet.Lottery(), with the brackets; got {method!r}.")
    return DEGM() if method is None else method


@eqx.filter_jit
def _stationary(household: Household, inputs: Inputs, method: Method) -> Population:
    people, _ = settle(household, inputs, method)
    _refuse_unread(household, inputs)
    return people.spoiled(people.checks)


@functools.singledispatch
def settle(
    household: Any,
    inputs: Inputs,
    method: Method,
    start: Solution | None = None,
    warm: Bool[Array, ""] | bool = False,
    solved: bool = False,
) -> tuple[Population, Solution]:
    """The differentiable stationary population, with its checks but not yet spoiled by them.

    The solvers begin from `start` where `warm`. If `solved`, `start` is the answer and they do not run at all.
    """
    raise TypeError(f"Expected a household, such as ConsumptionSaving(...); got {type(household).__name__}.")


@settle.register
def _settle(
    household: Household,
    inputs: Inputs,
    method: Method,
    start: Solution | None = None,
    warm: Bool[Array, ""] | bool = False,
    solved: bool = False,
) -> tuple[Population, Solution]:
    checks = (*input_checks(household, inputs), *household.stationarity_checks(inputs))

    def solve(problem: FixedPointProblem, cold: Array, previous: FixedPoint | None, ready: Array) -> FixedPoint:
        if solved and previous is not None:
            return previous
        first = nan_unless(ready, cold if previous is None else jnp.where(warm, previous.value, cold))
        problem, first = without_gradient((problem, first))
        return member_by_member(lambda: solve_fixed_point(problem, first, warm))

    problem = PolicyProblem(household, inputs, method.policy_interpolation)
    policy = solve(problem, problem.start(), start and start.policy, status_of(checks) == Status.OK)
    decision = problem.decision(differentiable(problem, policy.value))

    motion = method.motion(household, decision, inputs)
    spread = method.from_masses(jnp.broadcast_to(motion.row_mass[:, None] / household.shape[1], household.shape))
    found = solve(motion, spread, start and start.distribution, policy.converged)
    distribution = differentiable(motion, motion.clean(found.value))

    residuals = {"policy": policy.residual, "distribution": found.residual}
    people = Population(household, inputs, method, decision, distribution, (), residuals)
    checks += _solution_checks(people, policy, found)
    return Population(household, inputs, method, decision, distribution, checks, residuals), Solution(policy, found)


def input_checks(household: Household, inputs: Inputs) -> tuple[Check, ...]:
    """That the grid increases, no number is NaN, and the household's own conditions hold."""
    grid = household.grid
    if grid.ndim != 1 or grid.size < 2:
        raise SolveError(f"The grid must be a vector of at least 2 nodes; got shape {grid.shape}.")
    rises = jnp.diff(grid) > 0
    message = "The grid must increase strictly, but the node after {node} does not. Sort it and drop repeats."
    return (
        *finite_checks(household),
        *finite_checks(inputs, "The input "),
        Check(rises, Status.INVALID_INPUT, message, node=jnp.argmin(rises)),
        *household.checks(inputs),
    )


def _solution_checks(people: Population, policy: FixedPoint, distribution: FixedPoint) -> tuple[Check, ...]:
    people = without_gradient(people)
    no_policy = (
        "The household's policy did not converge: its residual is {residual:.1e}. Check that marginal value is "
        "positive and falls with assets, and that beta (1 + r) and beta (1 + r)^(1 - gamma) are below 1."
    )
    no_distribution = (
        "The distribution did not converge: its residual is {residual:.1e}. Use more nodes where the mass lies, "
        "or method=Lottery()."
    )
    checks = [
        Check(policy.converged, Status.POLICY_NOT_CONVERGED, no_policy, residual=policy.residual),
        Check(
            distribution.converged, Status.DISTRIBUTION_NOT_CONVERGED, no_distribution, residual=distribution.residual
        ),
    ]
    if "consumption" in people.decision.variables:
        lowest = jnp.min(people.decision.variables["consumption"])
        message = "The policy has negative consumption, {lowest:g}. Check the budget and the borrowing limit."
        checks.append(Check(lowest >= 0, Status.POLICY_NOT_CONVERGED, message, lowest=lowest))
    if people.method.tail is None:
        mass, lost = people.top_of_grid()
        message = (
            "The top of the grid, {top:g}, binds: a mass of {mass:.2g} would save more, which lowers mean assets by "
            'roughly {lost:.1e} of their level. Raise the top, or accept the cut with tail="truncate" in the method. '
            "If beta (1 + r) is 1 or more, no top is high enough."
        )
        checks.append(
            Check(lost < _TOP_TOLERANCE, Status.GRID_TOP_BINDS, message, top=people.grid[-1], mass=mass, lost=lost)
        )
    return tuple(checks)


class _Watched(Mapping[str, Array]):
    """Inputs that remember which names were asked for."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.asked: dict[str, None] = {}

    def __getitem__(self, name: str) -> Array:
        self.asked[name] = None
        return self.inputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.inputs)

    def __len__(self) -> int:
        return len(self.inputs)


def _refuse_unread(household: Household, inputs: Inputs) -> None:
    """An input that the household never reads is almost surely a misspelt optional one."""
    watched = _Watched(inputs)
    jax.eval_shape(lambda: household.backward(jnp.ones(household.shape), watched, "linear"))
    for name in inputs:
        if name not in watched.asked:
            raise SolveError(
                unknown_name("input", name, watched.asked) + f" {type(household).__name__} never reads it."
            )
