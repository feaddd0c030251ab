"""The stationary distribution of a law of motion: whether there is one, finding it, and whether the grid holds it."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhet.core.parameters import Scalar, without_gradient
from jaxhet.core.status import Check, Status, nan_unless
from jaxhet.distributions.demography import along_axis
from jaxhet.distributions.methods.base import Grid, Method, Motion
from jaxhet.distributions.methods.pareto import finite_mean_check, tail_checks, theory_of
from jaxhet.distributions.methods.top import TOP_BINDS, Truncations
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.households.policy import policy_problem
from jaxhet.numerics.batching import member_by_member
from jaxhet.numerics.fixed_point import FULL_EFFORT, Effort, FixedPoint, FixedPointProblem, differentiable
from jaxhet.numerics.interpolation import pick
from jaxhet.numerics.linear.krylov import Operator
from jaxhet.numerics.linear.stencil import Stencil
from jaxhet.numerics.linear.woodbury import banded
from jaxhet.stages.space import ASSETS, STATE

Flag = Bool[Array, ""] | bool

# The solver leaves about 1e-13 of its start on each node, which vast assets magnify. So it starts thin above this.
_VAST_ASSETS = 1e4


class Warm(NamedTuple):
    """An earlier solution, from which a solver begins if its `effort` says that it is warm."""

    value: Array
    effort: Effort


Start = Warm | FixedPoint | None
"""What is known beforehand: an earlier solution, the very answer, or nothing."""


def solve_from(
    start: Start, problem: FixedPointProblem, cold: Array, ready: Flag, looseness: float = 1.0
) -> FixedPoint:
    """The solution, without derivatives. The solver begins at `cold` if nothing is known, and stops unless `ready`."""
    if isinstance(start, FixedPoint):
        return start
    first = cold if start is None else jnp.where(start.effort.warm, start.value, cold)
    effort = (FULL_EFFORT if start is None else start.effort)._replace(looseness=looseness)
    problem, first = without_gradient((problem, nan_unless(ready, first)))
    return member_by_member(lambda: problem.solve(first, effort))


def solve_policy(
    household: Household, inputs: Inputs, method: Method, ready: Flag, start: Start = None
) -> tuple[Decision, FixedPoint]:
    """The decision of an infinitely lived household with its derivatives, and what the solver found."""
    problem = policy_problem(household, inputs, method.policy_interpolation, method.top.growth(household, inputs))
    found = solve_from(start, problem, problem.start(), ready, method.looseness)
    return problem.decision(differentiable(problem, found.value)), found


def solve_distribution(
    motion: Motion, method: Method, household: Household, ready: Flag, start: Start = None
) -> tuple[OverStates, FixedPoint]:
    """The stationary distribution with its derivatives, and what the solver found."""
    in_state = motion.row_mass / (math.prod(household.shape) // motion.row_mass.size)
    spread = method.from_masses(jnp.broadcast_to(along_axis(in_state, household, STATE), household.shape))
    if (scaling := motion.scaling) is None:
        if method.is_markov:
            spread *= along_axis(jnp.minimum(_VAST_ASSETS / jnp.abs(household.grid), 1) ** 2, household, ASSETS)
        found = solve_from(start, motion, spread, ready, method.looseness)
        return differentiable(motion, motion.clean(found.value)), found
    problem = _DiagonallyScaled(motion, scaling)
    start = start and eqx.tree_at(lambda x: x.value, start, start.value * scaling)
    found = solve_from(start, problem, spread, ready, method.looseness)
    distribution = differentiable(problem, motion.clean(found.value)) / scaling
    return distribution, dataclasses.replace(found, value=found.value / scaling)


class _DiagonallyScaled(FixedPointProblem):
    """A lottery's fixed point in `mass * scaling`, so that errors far out in the tail are small beside its mass."""

    motion: Motion
    scaling: Grid
    tolerance: ClassVar[float] = 1e-15
    linear: ClassVar[bool] = True

    def step(self, x: OverStates) -> tuple[OverStates, None]:
        return self.motion.step(x / self.scaling)[0] * self.scaling, None

    def stencil(self, reused: None, jacobian: Operator) -> Stencil:
        plain = self.motion.stencil(reused, jacobian)
        down = (1 - plain.share) * pick(self.scaling, plain.index)
        up = plain.share * pick(self.scaling, plain.index + 1)
        tilted = dataclasses.replace(plain, share=up / (down + up), weight=plain.weight * (down + up) / self.scaling)
        return banded(tilted, self.motion.flows.iid_states, 1 / self.scaling)


def existence_checks(
    household: Household, inputs: Inputs, method: Method, motion: Motion, power: Scalar | None = None
) -> tuple[Check, ...]:
    """What death, permanent income and a Pareto tail ask of a stationary distribution.

    A measure chosen by `power` may have infinite mean assets and still give other moments.
    """
    flows, tail = without_gradient((motion.flows, motion.tail))
    checks = (*flows.checks(household.grid), *flows.stationarity_checks(power))
    if tail is None and household.income_growth() is not None and household.may_have_fat_tail:
        tail = theory_of(*without_gradient((household, inputs)), flows)
    if tail is None:
        return checks
    checks += tail_checks(tail, household.grid)
    return checks if power is not None or method.top.truncates else (*checks, finite_mean_check(tail))


def distribution_checks(
    household: Household, method: Method, found: FixedPoint, tops: Callable[[], Truncations]
) -> tuple[Check, ...]:
    unconverged = (
        "The distribution did not converge: its residual is {residual:.1e}. Use more nodes where the mass lies, or "
    ) + ("look for a range of assets that almost nobody leaves." if method.is_markov else "method=Lottery().")
    checks = (Check(found.converged, Status.DISTRIBUTION_NOT_CONVERGED, unconverged, residual=found.residual),)
    advice = (
        ' This household can have a fat tail, which any top cuts off: method=Lottery(tail="pareto") extrapolates it.'
        if household.may_have_fat_tail
        else " If beta (1 + r) is 1 or more, no top is high enough."
    )
    return checks + method.top.checks(tops, TOP_BINDS + advice)
