"""Small dense matrices inside solver loops."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Blocks = Float[Array, "blocks size size"]

_LARGEST_BLOCK = 24


def stored_transpose(matrix: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """`matrix.T` as an array of its own. XLA would fold it into a product, which on a CPU takes five times as long."""
    return jax.lax.optimization_barrier(matrix.T)


def row_sums(x: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The sum over the last axis, as a product. On a CPU that compiles to fewer kernels and takes half the time."""
    return jnp.matmul(x, jnp.ones(x.shape[-1], x.dtype), precision="highest")


def total(x: Array) -> Float[Array, ""]:
    """`jnp.sum(x)`, by `row_sums`."""
    return jnp.sum(row_sums(x) if x.ndim > 1 else x)


def eliminate_blocks(below: Blocks, level: Blocks, above: Blocks) -> tuple[Blocks, Blocks]:
    """Factors of `I` less a block-tridiagonal matrix: each inverted pivot, and that times the block `above`."""

    def eliminate(passed_on: Array, block: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        below, level, above = block
        pivot = invert(jnp.eye(len(level), dtype=level.dtype) - level - below @ passed_on)
        onward = pivot @ above
        return onward, (pivot, onward)

    return jax.lax.scan(eliminate, jnp.zeros_like(level[0]), (below, level, above))[1]


def invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination by blocks, pivoting only within them, for a matrix like `I` less a contraction.

    From a size of 32 LAPACK starts threads, which on a busy machine cost a thousand times the work.
    """
    size = matrix.shape[0]
    if size < 32:
        return jnp.linalg.inv(matrix)
    blocks = -(-size // _LARGEST_BLOCK)
    width = -(-size // blocks)
    padded = blocks * width
    position = np.arange(padded, dtype=np.int32)

    def eliminate(whole: Array, first: Array) -> tuple[Array, None]:
        unit = position == first + position[:width, None]
        rows = jax.lax.dynamic_slice_in_dim(whole, first, width, 0, allow_negative_indices=False)
        columns = jax.lax.dynamic_slice_in_dim(whole, first, width, 1, allow_negative_indices=False)
        pivot = jnp.linalg.inv(jax.lax.dynamic_slice_in_dim(rows, first, width, 1, allow_negative_indices=False))
        return whole - (columns - unit.T) @ (pivot @ (rows + unit)), None

    whole = jnp.pad(matrix, (0, padded - size)) + np.diag(position >= size)
    return jax.lax.scan(eliminate, whole, jnp.asarray(position[::width]))[0][:size, :size]


def largest_relative_gain(matrix: Float[Array, "n n"], inverse: Float[Array, "n n"]) -> Float[Array, ""]:
    """How near to singular `matrix` is, whatever the units of its rows and columns (Bristol 1966). It may be NaN."""
    return jnp.max(jnp.abs(inverse.T * matrix))
