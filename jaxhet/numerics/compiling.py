"""A way to steer XLA on a CPU."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxhet.runtime.devices import on_cpu

Tree = TypeVar("Tree")


def stored(arrays: Tree) -> Tree:
    """`arrays`, written to memory here. Without this, a steady state with two assets takes 1.4 times as long.

    On a CPU, XLA would compute them inside the gather, scatter or stack that reads them, without vector instructions.
    It removes an optimisation barrier before it decides that, but keeps a conditional.
    """
    if not on_cpu():
        return arrays
    always = jax.lax.optimization_barrier(jnp.asarray(True))
    return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), arrays)
