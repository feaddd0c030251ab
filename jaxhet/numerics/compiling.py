"""Two ways to steer XLA on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxhet.runtime.devices import on_cpu

Result = TypeVar("Result")

_JOINED = 8  # XLA fuses no longer concatenation


def while_loop(proceed: Callable[[Result], Any], advance: Callable[[Result], Result], start: Result) -> Result:
    """`jax.lax.while_loop`, with the state's single numbers carried in vectors. XLA compiles a kernel for each array
    of a loop's state, however small. Integers must be small enough for the state's floats to hold them."""
    if not on_cpu():  # under `vmap`, a counter that the rows share would become one for each
        return jax.lax.while_loop(proceed, advance, start)
    leaves, structure = jax.tree.flatten(start)
    small = [k for k, leaf in enumerate(leaves) if leaf.size == 1]
    dtype, groups = jnp.result_type(*leaves), [small[k : k + _JOINED] for k in range(0, len(small), _JOINED)]

    def pack(state: Result) -> tuple[list[Any], list[Any]]:
        found = structure.flatten_up_to(state)
        vectors = [jnp.concatenate([found[k].astype(dtype).reshape(1) for k in group]) for group in groups]
        return [None if k in small else leaf for k, leaf in enumerate(found)], vectors

    def unpack(packed: tuple[list[Any], list[Any]]) -> Result:
        found = list(packed[0])
        for group, vector in zip(groups, packed[1], strict=True):
            for place, k in enumerate(group):
                found[k] = (
                    jax.lax.slice(vector, (place,), (place + 1,)).reshape(leaves[k].shape).astype(leaves[k].dtype)
                )
        return structure.unflatten(found)

    return unpack(jax.lax.while_loop(lambda x: proceed(unpack(x)), lambda x: pack(advance(unpack(x))), pack(start)))


def stored(arrays: Result) -> Result:
    """`arrays`, written to memory here.

    On a CPU, XLA would compute them inside the gather, scatter or stack that reads them, without vector instructions.
    It removes an optimisation barrier before it decides that, but keeps a conditional.
    """
    if not on_cpu():
        return arrays
    always = jax.lax.optimization_barrier(jnp.asarray(True))
    return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), arrays)
