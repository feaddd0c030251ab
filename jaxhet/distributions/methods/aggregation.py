"""A preconditioner for the distribution over two assets, which sums over liquid wealth.

Illiquid wealth takes hundreds of periods to settle, and liquid wealth a few dozen. So the chain over exogenous states
and illiquid nodes alone is solved exactly, with liquid wealth spread as a given distribution spreads it, and plain
iterations do the rest.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.numerics.linear.dense import invert
from jaxhet.numerics.linear.krylov import Preconditioner
from jaxhet.stages.moves import Masses, Save

_MOST_GROUPS = 900
_PLAIN_STEPS = 10
_LEAK = 1e-7


class Aggregation(NamedTuple):
    """It acts on masses of shape `(states, nodes, illiquid nodes)`. Neighbouring illiquid nodes may share a group."""

    weights: Masses
    """Each state's share of its group."""
    members: Float[Array, "illiquid groups"]
    visits: Float[Array, "states*groups states*groups"]
    """The inverse of one less the groups' law of motion, less the identity."""

    @classmethod
    def of(cls, mass: Masses, branches: Masses, saving: Save, transition: Array) -> "Aggregation":
        """`mass` is positive, and `branches` splits it. Mass that a row lacks is added to its first node."""
        states, _, nodes = mass.shape
        size = math.ceil(nodes / max(_MOST_GROUPS // states, 2))
        count = math.ceil(nodes / size)
        group = jnp.arange(nodes, dtype=jnp.int32) // size
        members = (group[:, None] == jnp.arange(count)).astype(mass.dtype)
        weights = mass / (jnp.sum(mass, axis=1) @ members)[:, None, group]
        split = branches * weights
        origin = (jnp.arange(states, dtype=jnp.int32)[:, None, None] * count + group) * count
        lower = saving.cell % nodes
        up = saving.shares[1] * split
        moved = jnp.zeros(states * count * count, mass.dtype).at[origin + lower // size].add(split - up)
        moved = moved.at[origin + (lower + 1) // size].add(up).reshape(states, count, count)
        moved = moved.at[..., 0].add(-1)
        law = jnp.einsum("sgh,st->thsg", moved, transition).reshape(states * count, -1)
        identity = jnp.eye(states * count, dtype=mass.dtype)
        return cls(weights, members, invert(identity - (1 - _LEAK) * law) - identity)

    def preconditioner(self, discount: Array | float = 1.0, transpose: bool = False) -> Preconditioner:
        def inverse(x: Masses) -> Masses:
            totals = (jnp.sum(self.weights * x if transpose else x, axis=1) @ self.members).ravel()
            solved = totals @ self.visits if transpose else self.visits @ totals
            spread = (solved.reshape(len(x), -1) @ self.members.T)[:, None]
            return x + (spread if transpose else self.weights * spread)

        return Preconditioner(inverse, lambda step: jnp.int32(_PLAIN_STEPS))
