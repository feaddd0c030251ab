"""Cross-sections that are a list of states with a mass on each, and no more."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.distributions.levels import Policy, Variable
from jaxhet.distributions.method import Cells
from jaxhet.distributions.refine import spread_cells
from jaxhet.numerics.status import SolveError

Field = Float[Array, "*states"]
Scalar = Float[Array, ""]


class CrossSection(eqx.Module):
    """What moments ask of a `Population`, for one that has no tail and no weights."""

    mass: eqx.AbstractVar[Field]
    policy: eqx.AbstractVar[Policy]
    extrapolated: ClassVar[bool] = False

    @abc.abstractmethod
    def cells(self, variable: Variable) -> Cells:
        """The distribution of `variable`, in pieces."""

    def values(
        self, *variables: Variable, combine: Callable[..., Array] = lambda x: x, where: ArrayLike | None = None
    ) -> Field:
        """A variable at every state, or `combine` of several."""
        return combine(*(evaluate(variable, self.policy) for variable in variables))

    def expectation(self, values: Field) -> Scalar:
        return jnp.sum(self.mass * values)

    def mean(self, variable: Variable) -> Scalar:
        return self.expectation(self.values(variable))

    def central_moment(self, *variables: Variable) -> Scalar:
        """`E[(x - E[x]) (y - E[y]) ...]`."""
        mass, values = self.mass, [self.values(variable) for variable in variables]
        return jnp.sum(mass * math.prod(x - jnp.sum(mass * x) for x in values))

    def by_head(self) -> Self:
        return self


class Histogram(CrossSection):
    """States, the variables at each, and masses that sum to one."""

    mass: Field
    policy: Policy
    smooth: bool = eqx.field(static=True, default=False)
    """Whether the last axis is a fine grid that stands for a continuous distribution."""

    def cells(self, variable: Variable) -> Cells:
        values = self.values(variable)
        return spread_cells(values, self.mass) if self.smooth else Cells(values, values, self.mass)


def evaluate(variable: Variable, policy: Policy) -> Field:
    """`variable` at every state of `policy`. A vector is never taken to run along one of several axes."""
    if isinstance(variable, str):
        return policy[variable]
    like = next(iter(policy.values()))
    values = jnp.asarray(variable(policy) if callable(variable) else variable)
    fits = all(n in (1, m) for n, m in zip(values.shape[::-1], like.shape[::-1], strict=False))
    if values.ndim and not (fits and min(like.ndim, 2) <= values.ndim <= like.ndim):
        raise SolveError(
            f"A variable needs the shape of the states, {like.shape}; got {values.shape}. Give it an axis of length "
            "one for what it does not depend on, as in x[:, None], or write it as a function of the policy."
        )
    return jnp.broadcast_to(values.astype(like.dtype), like.shape)
