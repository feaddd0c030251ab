"""The diffusion that stands for many periods of moving along rows and switching between them.

Plain iteration soon removes an error that is rough or that differs between rows. What is left is smooth, and over many
switches it drifts and spreads like a random walk, whose equation is tridiagonal. Transport theory calls this
correction diffusion synthetic acceleration (Adams and Larsen 2002).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.numerics.interpolation import pad_ends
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
    kept = mixing @ jnp.ones((rows, 1), move.dtype)
    # The powers of [[P, I], [0, I]] hold those of P, and their sum.
    identities = np.kron([[0, 1], [0, 1]], np.eye(rows)).astype(move.dtype)
    powers = jnp.pad(mixing / jnp.where(kept > 0, kept, 1), (0, rows)) + identities
    for _ in range(_DOUBLINGS):
        powers = powers @ powers
    sooner = powers[:rows, rows:]
    later = powers[:rows, :rows] @ sooner
    average = later * 0.5**_DOUBLINGS
    leak = jnp.abs(average - average @ average) @ jnp.full((rows, 1), 0.5 ** (_DOUBLINGS + 1), move.dtype)

    surplus = move - average @ move
    ahead = (sooner + later) @ surplus
    # A row's moves differ from node to node, so those who have just moved far meet another drift.
    padded = jnp.pad(ahead - surplus, ((0, 0), (1, 1)))
    slope = (padded[:, 2:] - padded[:, :-2]) * np.pad(np.full(nodes - 2, 0.5, move.dtype), 1)
    drift = average @ (move + surplus * slope)
    variance = jnp.maximum(average @ (surplus * (2 * ahead - surplus) + blur), jnp.abs(drift))
    node = jnp.arange(nodes)
    down = jnp.where(node > 0, (variance - drift) / 2, 0)
    up = jnp.where(node < nodes - 1, (variance + drift) / 2, 0)
    eps = float(jnp.finfo(move.dtype).eps)
    middle = (down + up) * (1 + 8 * eps) + leak + jnp.maximum(1 - average @ (kept * weight), eps**0.5)
    middle = middle.ravel()
    lower = jnp.pad(-up.ravel()[:-1], (1, 0)) if transpose else -down.ravel()
    upper = jnp.pad(-down.ravel()[1:], (0, 1)) if transpose else -up.ravel()

    def averaged(rhs: Field) -> Field:
        return (stored_transpose(average) if transpose else average) @ rhs

    def solve(rhs: Field) -> Field:
        return jax.lax.linalg.tridiagonal_solve(lower, middle, upper, averaged(rhs).reshape(-1, 1)).reshape(rows, nodes)

    if on_cpu():
        return solve
    below, above, unit = jax.lax.optimization_barrier([(x / middle).reshape(rows, nodes) for x in (lower, upper, 1)])
    return lambda rhs: _cyclic_reduction(below, above, unit * averaged(rhs))


def _cyclic_reduction(down: Field, up: Field, rhs: Field) -> Field:
    """Solves `down x[i - 1] + x[i] + up x[i + 1] = rhs` in each row, by eliminating every other node again and again.

    Without the barriers, XLA would compute each level anew inside the next.
    """
    rows, nodes = rhs.shape
    if nodes == 1:
        return rhs
    pairs = [pad_ends(x, 0, nodes % 2).reshape(rows, -1, 2) for x in jax.lax.optimization_barrier((down, up, rhs))]
    (down, odd_down), (up, odd_up), (rhs, odd_rhs) = (jnp.unstack(x, axis=2) for x in pairs)

    def before(x: Field) -> Field:
        return pad_ends(x[:, :-1], 1, 0)

    pivot = 1 - down * before(odd_up) - up * odd_down
    reduced = (-down * before(odd_down), -up * odd_up, rhs - down * before(odd_rhs) - up * odd_rhs)
    even = _cyclic_reduction(*(x / pivot for x in reduced))
    odd = odd_rhs - odd_down * even - odd_up * pad_ends(even[:, 1:], 0, 1)
    zero = jnp.zeros((), rhs.dtype)
    woven = jax.lax.pad(even, zero, ((0, 0, 0), (0, 1, 1))) + jax.lax.pad(odd, zero, ((0, 0, 0), (1, 0, 1)))
    return jax.lax.optimization_barrier(woven[:, :nodes])
