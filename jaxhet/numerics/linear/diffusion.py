"""The diffusion that stands for many periods of moving along rows and switching between them.

Plain iteration soon removes an error that is rough or that differs between rows. What is left is smooth, and over many
switches it drifts and spreads like a random walk, whose equation is tridiagonal. Transport theory calls this
correction diffusion synthetic acceleration (Adams and Larsen 2002).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.numerics.linear.banded import Field, Operator
from jaxhet.numerics.linear.dense import stored_transpose
from jaxhet.runtime.devices import on_cpu

_DOUBLINGS = 4


def diffusion_solver(
    move: Field, blur: Field | float, weight: Field, mixing: Float[Array, "rows rows"], transpose: bool
) -> Operator:
    """`(I - J)^-1` for smooth errors, or its transpose.

    `J` moves by `move` nodes with the variance `blur`, keeps the share `weight`, and then switches rows by `mixing`.
    Each row takes the drift and the long-run variance that are met 16 to 31 periods on. So rows that seldom reach
    each other, such as types, have diffusions of their own, which leak as fast as they do reach each other.
    """
    rows, nodes = move.shape
    kept, identity = mixing @ jnp.ones((rows, 1), move.dtype), np.eye(rows, dtype=move.dtype)
    # The powers of [[P, I], [0, I]] hold those of P, and their sum.
    powers = jnp.pad(mixing / jnp.where(kept > 0, kept, 1), (0, rows)) + np.kron([[0, 1], [0, 1]], identity).astype(
        move.dtype
    )
    for _ in range(_DOUBLINGS):
        powers = powers @ powers
    later, sooner = powers[:rows, :rows] @ powers[:rows, rows:], powers[:rows, rows:]
    average = later * 0.5**_DOUBLINGS
    leak = jnp.abs(average - average @ average) @ jnp.full((rows, 1), 0.5 ** (_DOUBLINGS + 1), move.dtype)

    surplus = move - average @ move
    ahead = (sooner + later) @ surplus
    # A row's moves differ from node to node, so those who have just moved far meet another drift.
    padded = jnp.pad(ahead - surplus, ((0, 0), (1, 1)))
    slope = (padded[:, 2:] - padded[:, :-2]) * np.pad(np.full(nodes - 2, 0.5, move.dtype), 1)
    drift, variance = average @ (move + surplus * slope), average @ (surplus * (2 * ahead - surplus) + blur)
    variance, node = jnp.maximum(variance, jnp.abs(drift)), jnp.arange(nodes)
    down = jnp.where(node > 0, (variance - drift) / 2, 0)
    up = jnp.where(node < nodes - 1, (variance + drift) / 2, 0)
    eps = float(jnp.finfo(move.dtype).eps)
    middle = (down + up) * (1 + 8 * eps) + leak + jnp.maximum(1 - average @ (kept * weight), eps**0.5)
    down, middle, up = -down.ravel(), middle.ravel(), -up.ravel()
    if transpose:
        down, up = jnp.pad(up[:-1], (1, 0)), jnp.pad(down[1:], (0, 1))

    def solve(rhs: Field) -> Field:
        smooth = (stored_transpose(average) if transpose else average) @ rhs
        if not on_cpu():
            return _cyclic_reduction(*((x.ravel() / middle).reshape(rows, nodes) for x in (down, up, smooth)))
        return jax.lax.linalg.tridiagonal_solve(down, middle, up, smooth.reshape(-1, 1)).reshape(rows, nodes)

    return solve


def _cyclic_reduction(down: Field, up: Field, rhs: Field) -> Field:
    """Solves `down x[i - 1] + x[i] + up x[i + 1] = rhs` in each row, in `log2(nodes)` steps."""

    def shifted(x: Field, places: int) -> Field:
        return jax.lax.pad(x, jnp.zeros((), x.dtype), ((0, 0, 0), (places, -places, 0)))

    for level in range((rhs.shape[1] - 1).bit_length()):
        reach = 1 << level
        pivot = 1 - down * shifted(up, reach) - up * shifted(down, -reach)
        rhs = (rhs - down * shifted(rhs, reach) - up * shifted(rhs, -reach)) / pivot
        down = -down * shifted(down, reach) / pivot
        up = -up * shifted(up, -reach) / pivot
    return rhs
