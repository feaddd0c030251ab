"""What one trial of a search for prices leaves for the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxhet.core.status import Status
from jaxhet.distributions import Method
from jaxhet.distributions.invariant import Warm
from jaxhet.distributions.stationary import Solution
from jaxhet.numerics.fixed_point import Effort
from jaxhet.numerics.linear.krylov import UNLIMITED
from jaxhet.numerics.roots import ROUGHNESS, Flag, Pace, Vector
from jaxhet.runtime.devices import on_cpu

_MANY_STEPS = 50
_FIRST_REDUCTION = 3e-4  # a cold start is further from its solution than a trial is from the next
_HASTY_STEPS = 40  # in a batch, every row waits for the longest solve


class Trail(NamedTuple):
    """The last two good trials, each as its point, policy and distribution, and why the last bad one failed."""

    last: tuple[Vector, Array, Array]
    change: tuple[Vector, Array, Array]
    """From the good trial before it. It is zero until there are two."""
    warm: Bool[Array, ""]
    obstacle: Int[Array, ""]
    costly: Bool[Array, ""]
    """Whether the last trial's solvers ran long."""

    @classmethod
    def blank(cls, point: Vector, household: Any, method: Method) -> "Trail":
        shapes = (), ()
        if household is not None:
            coefficients = jax.eval_shape(method.from_masses, jnp.zeros(household.shape))
            shapes = household.continuation_shape, coefficients.shape
        policy, distribution = (
            jnp.zeros(x, point.dtype if household is None else household.grid.dtype) for x in shapes
        )
        nothing = (jnp.zeros_like(point), policy, distribution)
        no = jnp.asarray(False)
        return cls(nothing, nothing, no, jnp.int32(Status.OK), no)

    def starts(self, point: Vector, smooth: bool, pace: Pace) -> tuple[Warm, Warm]:
        """The last solutions, moved along their secant if `point` lies on it and is near. A policy must be `smooth`."""
        step = point - self.last[0]
        before = self.change[0]
        ratio = jnp.sum(step * before) / jnp.sum(before**2)
        near = (jnp.abs(ratio) <= 1) & (jnp.sum((step - ratio * before) ** 2) <= 0.01 * jnp.sum(step**2))
        policy, distribution = (
            jnp.where(near & usable, last + ratio.astype(last.dtype) * change, last)
            for last, change, usable in zip(self.last[1:], self.change[1:], (smooth, True), strict=True)
        )
        reduction = jnp.where(pace.rough, jnp.where(self.warm, ROUGHNESS, _FIRST_REDUCTION), 0)
        krylov_steps = UNLIMITED if on_cpu() else jnp.where(pace.hasty, _HASTY_STEPS, UNLIMITED).astype(jnp.int32)
        effort = Effort(self.warm, reduction, krylov_steps, pace.impatient)
        return Warm(policy, effort), Warm(distribution, effort)

    def after(self, point: Vector, solution: Solution, hasty: Flag) -> "Trail":
        *found, status = solution
        ok = status == Status.OK
        steps = sum((x.newton_steps for x in found if x), jnp.int32(0))
        new = point, *(x.value if x else old for x, old in zip(found, self.last[1:], strict=True))
        change = jax.tree.map(
            lambda x, last, old: jnp.where(ok & self.warm, x - last, old), new, self.last, self.change
        )
        last = jax.tree.map(lambda x, old: jnp.where(ok, x, old), new, self.last)
        gave_up = (status == Status.POLICY_NOT_CONVERGED) | (status == Status.DISTRIBUTION_NOT_CONVERGED)
        costly = (steps > _MANY_STEPS) | (hasty & gave_up)
        return Trail(last, change, self.warm | ok, jnp.where(ok, self.obstacle, status), costly)
