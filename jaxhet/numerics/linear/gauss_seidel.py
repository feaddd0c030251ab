"""A triangular solve within each row, which carries households as far as they drift between switches of state.

With an income of persistence 0.99, it saves a fifth of the time of a steady state by lotteries.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhet.numerics.interpolation import flat_places
from jaxhet.numerics.linear.banded import Field, Operator


def row_solver(index: Int[Array, "rows nodes"], share: Field, weight: Field, transpose: bool) -> Operator:
    """Solves `x = rhs + weight ((1 - share) x[index] + share x[index + 1])` in each row, or its transpose.

    Moves are monotone, so nodes that move down depend on lower ones, and the others on higher ones: in that order
    the system is triangular, but for one pair of nodes where the direction changes. The pass is sequential, so it
    suits only a CPU.
    """
    node = jnp.arange(index.shape[1], dtype=jnp.int32)
    low = weight * (1 - share)
    high = weight * share
    itself = jnp.where(index == node, low, 0) + jnp.where(index + 1 == node, high, 0)
    gain = 1 / jnp.maximum(1 - itself, 1e-3)
    low = (gain * jnp.where(index == node, 0, low)).ravel()
    high = (gain * jnp.where(index + 1 == node, 0, high)).ravel()
    pair = jnp.stack([low, high], axis=1)
    source = flat_places(index, *index.shape).ravel()
    # The nodes that move down come in rising order, and then those that move up in falling order.
    moves_up = (index >= node).ravel()
    ups = jnp.cumsum(moves_up, dtype=jnp.int32)
    entry = jnp.arange(index.size, dtype=jnp.int32)
    order = jnp.zeros_like(entry).at[jnp.where(moves_up, index.size, entry) - ups].set(entry)

    # XLA compiles a loop into one tight kernel only if its body touches a few scalars and updates in place once.
    def gather(step: Array, x: Array) -> Array:
        here = _at(order, step)
        total = _at(x, here) + _at(low, here) * _at(x, _at(source, here))
        return _put(x, (total + _at(high, here) * _at(x, _at(source, here) + 1))[None], here)

    def scatter(step: Array, x: Array) -> Array:
        here = _at(order, index.size - 1 - step)
        there = _at(source, here)
        present = jax.lax.dynamic_slice(x, (there,), (2,), allow_negative_indices=False)
        return _put(x, present + _at(x, here) * _at(pair, here), there)

    def sweep(rhs: Field) -> Field:
        body = scatter if transpose else gather
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(index.size), body, rhs.ravel()).reshape(index.shape)

    return (lambda rhs: gain * sweep(rhs)) if transpose else (lambda rhs: sweep(gain * rhs))


def _at(x: Array, position: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(x, position, keepdims=False, allow_negative_indices=False)


def _put(x: Array, values: Array, position: Array) -> Array:
    return jax.lax.dynamic_update_slice(x, values, (position,), allow_negative_indices=False)
