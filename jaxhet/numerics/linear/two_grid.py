"""A preconditioner for `I - J`, where `J` moves along each row to one place and mixes the rows.

Linearised policies and laws of motion all look like that. Two things make plain iteration on them slow: drift along
a row between switches, and diffusion over many switches. A triangular solve within each row removes the first, and
a small dense solve on a coarse grid the second. Neither does much alone.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhet.numerics import compiling
from jaxhet.numerics.interpolation import pick
from jaxhet.numerics.linear.banded import Band, Field, Operator
from jaxhet.numerics.linear.dense import invert
from jaxhet.numerics.linear.krylov import Preconditioner

_PARALLEL_SWEEPS = 16
_BAND_IS_ENOUGH = 300
_MANY_STATES = 2000
_PLAIN_STEPS = 24
_STEPS_IF_STALLED = 100


class Stencil(eqx.Module):
    """An approximate Jacobian `J = S M`, with `(S y)[e, i] = weight ((1 - share) y[e, index] + share y[e, index + 1])`.

    `M` mixes rows by the matrix `mixing`. It is only ever a preconditioner: errors in it cost time, not accuracy.
    """

    index: Int[Array, "rows nodes"]
    share: Field
    weight: Field
    mixing: Float[Array, "rows rows"]
    scale: Field | None = None
    """If given, `M x = mixing @ (scale x) / (mixing @ scale)`: the mixing of relative changes."""
    band: Band | None = None
    """If given, `S` exactly. It needs `mix_last`."""
    coarse: Float[Array, "m m"] | None = None
    """The inverse on the coarse grid, if it is already made."""
    mix_last: bool = eqx.field(static=True, default=False)
    """`J = M S` instead."""
    anchored: bool = eqx.field(static=True, default=False)
    """`J` first subtracts node 0 from each row."""
    transposed: bool = eqx.field(static=True, default=False)
    """The Jacobian is the transpose of all the above."""
    patience: ClassVar[int] = 30
    """The Krylov steps after which a solve counts as stalled."""

    @property
    def uses_coarse_grid(self) -> bool:
        rows, nodes = self.index.shape
        return _coarse_nodes(rows, nodes) >= 3 and (self.band is None or nodes > _BAND_IS_ENOUGH)

    def preconditioner(self, discount: Array | float = 1.0, transpose: bool = False) -> Preconditioner:
        """`inverse`, with the plain iterations that should follow it.

        On a large grid `inverse` misses ripples that travel far, and a Krylov method stalls on them. Plain iterations,
        which cost a fraction of one of its steps, remove them. They are used from the start if few stay in their own
        row, and otherwise once a solve has run long.
        """
        inverse = self.inverse(discount, transpose)
        if self.band is not None or self.index.size < _MANY_STATES:
            return Preconditioner(inverse)
        restless = jnp.mean(jnp.diagonal(self.mixing)) < 0.6
        at_first = jnp.where(restless & (type(self) is Stencil), _PLAIN_STEPS, 0)
        return Preconditioner(inverse, lambda step: jnp.where(step < self.patience, at_first, _STEPS_IF_STALLED))

    def with_coarse_inverse(self, discount: Array, old: Array, renew: Array) -> tuple["Stencil", Array]:
        """This stencil with an `old` coarse inverse, or with its own if told to `renew`; and that inverse."""
        if not self.uses_coarse_grid:
            return self, old
        coarse = jax.lax.cond(renew, lambda: self._coarse_inverse(discount * self.weight), lambda: old)
        return dataclasses.replace(self, coarse=coarse), coarse

    def inverse(self, discount: Float[Array, ""] | float = 1.0, transpose: bool = False) -> Operator:
        """An approximation to `(I - discount J)^-1`, or to its transpose."""
        transpose = transpose != self.transposed
        weight = discount * self.weight
        mixed = 1.0 if self.scale is None else 1 / (self.mixing @ self.scale)

        def mix(x: Field) -> Field:
            x = x - x[:, :1] if self.anchored else x
            return self.mixing @ x if self.scale is None else (self.mixing @ (self.scale * x)) * mixed

        def move(x: Field) -> Field:
            if self.band is not None:
                return discount * self.band(x)
            return weight * ((1 - self.share) * pick(x, self.index) + self.share * pick(x, self.index + 1))

        def forward(x: Field) -> Field:
            return mix(move(x)) if self.mix_last else move(mix(x))

        def backward(x: Field) -> Field:
            return jax.linear_transpose(forward, x)(x)[0]

        if self.band is None:
            stay = jnp.diagonal(self.mixing)[:, None]
            stay = stay if self.scale is None else pick(stay * self.scale * mixed, self.index)
            locally = _row_solver(self.index, self.share, stay * weight, transpose)
        else:
            locally = self.band.inverse(discount * self.mixing, transpose)
        if not self.uses_coarse_grid:
            return locally
        coarse, tents = self._coarse_inverse(weight) if self.coarse is None else self.coarse, _tents(weight)

        def solve(rhs: Field) -> Field:
            x = (rhs @ tents).ravel()
            smooth = (x @ coarse if transpose else coarse @ x).reshape(len(rhs), -1) @ tents.T
            return smooth + locally(rhs - smooth + (backward if transpose else forward)(smooth))

        return solve

    def _coarse_inverse(self, weight: Field) -> Float[Array, "m m"]:
        """The inverse of the Galerkin projection of `I - J` on a few tent functions in each row."""
        rows, tents = len(weight), _tents(weight)
        nodes, size = tents.shape
        spacing = (nodes - 1) / (size - 1)

        def split(position: Array | np.ndarray) -> tuple[Array, Array]:
            low = jnp.clip((position / spacing).astype(jnp.int32), 0, size - 2)
            up = (position / spacing - low).astype(weight.dtype)
            return low, up

        origin, origin_up = split(np.arange(nodes))
        target, target_up = split(self.index + self.share)
        cell = (jnp.arange(rows, dtype=jnp.int32)[:, None] * size + origin) * size + target
        right, down = np.array([0, 1, 0, 1], bool)[:, None, None], np.array([0, 0, 1, 1], bool)[:, None, None]
        amount = weight * jnp.where(right, target_up, 1 - target_up) * jnp.where(down, origin_up, 1 - origin_up)
        place = cell + (right + size * down).astype(np.int32)
        moves = jnp.zeros(rows * size * size, weight.dtype).at[place.ravel()].add(amount.ravel())
        moves = moves.reshape(rows, size, size)
        if self.anchored:
            moves -= jnp.sum(moves, axis=2, keepdims=True) * (np.arange(size) == 0)
        mixing = self.mixing[:, None, :, None]
        if self.scale is not None:
            mixing *= self.scale[:, np.rint(np.arange(size) * spacing).astype(int)]
            mixing /= jnp.sum(mixing, axis=2, keepdims=True)
        jacobian = mixing * (moves.transpose(1, 0, 2)[None] if self.mix_last else moves[:, :, None, :])
        identity = jnp.eye(rows, dtype=weight.dtype)[:, None, :, None] * (tents.T @ tents)[:, None, :]
        matrix = (identity * (1 + 100 * jnp.finfo(weight.dtype).eps) - jacobian).reshape(rows * size, rows * size)
        return invert(matrix)


def blank_coarse_inverse(like: Field) -> Float[Array, "m m"]:
    """Zeros in the shape of a coarse inverse."""
    return jnp.zeros(2 * (len(like) * _coarse_nodes(*like.shape),), like.dtype)


def _tents(like: Field) -> np.ndarray:
    """The coarse grid's tent functions at each fine node."""
    nodes, size = like.shape[1], _coarse_nodes(*like.shape)
    position = np.linspace(0, size - 1, nodes)
    return np.maximum(0, 1 - np.abs(position[:, None] - np.arange(size))).astype(like.dtype)


def _coarse_nodes(rows: int, nodes: int) -> int:
    """As many as make the dense factorisation cost about as much as a few steps on the fine grid."""
    return min(int((1000 * rows * nodes) ** (1 / 3) / rows), nodes // 2)


def _row_solver(index: Int[Array, "rows nodes"], share: Field, weight: Field, transpose: bool) -> Operator:
    """Solves `x = rhs + S x`, or its transpose, ignoring switches between rows.

    Moves are monotone, so nodes that move down depend on lower ones, and the others on higher ones: in that order
    the system is triangular, but for one pair of nodes where the direction changes. An accelerator cannot afford the
    sequential pass, and repeats a parallel one instead.
    """
    shape, count = index.shape, index.size
    node = jnp.arange(shape[1], dtype=jnp.int32)
    low, high = weight * (1 - share), weight * share
    itself = jnp.where(index == node, low, 0) + jnp.where(index + 1 == node, high, 0)
    gain = 1 / jnp.maximum(1 - itself, 1e-3)
    low, high = gain * jnp.where(index == node, 0, low), gain * jnp.where(index + 1 == node, 0, high)

    if compiling.on_cpu():
        source = (index + shape[1] * jnp.arange(shape[0], dtype=jnp.int32)[:, None]).ravel()
        order = _down_then_up((index >= node).ravel())
        low, high = low.ravel(), high.ravel()
        pair = jnp.stack([low, high], axis=1)

        # XLA compiles a loop into one tight kernel only if its body touches a few scalars and updates in place once.
        def gather(step: Array, x: Array) -> Array:
            here = _at(order, step)
            total = _at(x, here) + _at(low, here) * _at(x, _at(source, here))
            return _put(x, (total + _at(high, here) * _at(x, _at(source, here) + 1))[None], here)

        def scatter(step: Array, x: Array) -> Array:
            here = _at(order, count - 1 - step)
            there = _at(source, here)
            present = jax.lax.dynamic_slice(x, (there,), (2,), allow_negative_indices=False)
            return _put(x, present + _at(x, here) * _at(pair, here), there)

        def sweep(rhs: Field) -> Field:
            body = scatter if transpose else gather
            return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), body, rhs.ravel()).reshape(shape)

    else:

        def move(x: Field) -> Field:
            return low * pick(x, index) + high * pick(x, index + 1)

        def sweep(rhs: Field) -> Field:
            step = (lambda x: jax.linear_transpose(move, x)(x)[0]) if transpose else move
            return jax.lax.fori_loop(0, _PARALLEL_SWEEPS, lambda _, x: rhs + step(x), rhs)

    return (lambda rhs: gain * sweep(rhs)) if transpose else (lambda rhs: sweep(gain * rhs))


def _down_then_up(moves_up: Array) -> Int[Array, " count"]:
    """The nodes that move down in rising order, then those that move up in falling order."""
    count = moves_up.size

    def place(node: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, ups = state
        up = _at(moves_up, node)
        return _put(order, node[None].astype(order.dtype), jnp.where(up, count - 1 - ups, node - ups)), ups + up

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), place, (jnp.zeros(count, jnp.int32), jnp.int32(0)))[0]


def _at(x: Array, position: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(x, position, keepdims=False, allow_negative_indices=False)


def _put(x: Array, values: Array, position: Array) -> Array:
    return jax.lax.dynamic_update_slice(x, values, (position,), allow_negative_indices=False)
