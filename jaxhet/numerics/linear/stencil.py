"""A preconditioner for `I - J`, where `J` moves along each row to one place and mixes the rows.

Linearised policies and laws of motion all look like that. A diffusion removes the smooth part of an error, and plain
iterations, on a stand-in that costs a fraction of `J`, remove the rest. Neither does much alone.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhet.numerics.linear.banded import Band, Field, Operator, Windows
from jaxhet.numerics.linear.dense import stored_transpose
from jaxhet.numerics.linear.diffusion import diffusion_solver
from jaxhet.numerics.linear.gauss_seidel import row_solver
from jaxhet.numerics.linear.krylov import Preconditioner
from jaxhet.runtime.devices import on_cpu

_BAND_IS_ENOUGH = 300  # nodes
_PLAIN_STEPS = 12
_BLOCK = 4  # plain iterations between two tests of a loop, each of which holds an accelerator up
_PATIENCE = 20  # the Krylov steps after which the plain iterations double
_GIVEN_UP = 300  # the plain iterations from which the diffusion is left out
_RELAXATION = 0.88  # a full step would only pass the errors of a seasonal chain on, from row to row
_LEAST_SCALE = 1e-20  # beside the largest at its node, so that float32 holds both it and its inverse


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
    cubic: bool = eqx.field(static=True, default=False)
    """`S` reads a cubic through four nodes instead."""
    mix_last: bool = eqx.field(static=True, default=False)
    """`J = M S` instead."""
    anchored: bool = eqx.field(static=True, default=False)
    """`J` first subtracts node 0 from each row."""
    transposed: bool = eqx.field(static=True, default=False)
    """The Jacobian is the transpose of all the above."""

    def preconditioner(self, discount: Array | float = 1.0, transpose: bool = False) -> Preconditioner:
        """For `I - discount J`, or its transpose."""
        transpose = transpose != self.transposed
        if self.band is not None:
            return self._with_band(self.band, discount, transpose)
        weight = discount * self.weight
        moves, units = self._moves(weight, transpose)
        jacobian = self._jacobian(moves, self.mixing, transpose)
        blur = 0.0 if self.cubic else self.share * (1 - self.share)
        diffuse = self._diffusion(blur, weight, self.mixing, transpose)
        # Mass lasts for ever, so it can drift much further than plain iterations would carry it.
        sweeps = self.anchored and on_cpu()
        stay = jnp.diagonal(self.mixing)[:, None]
        sweep = row_solver(self.index, self.share, stay * weight, transpose) if sweeps else None

        def inverse(rhs: Field) -> Field:
            x = self._anchor(diffuse(self._anchor(rhs, transpose) if transpose else rhs), transpose)
            return x if sweep is None else x + sweep(rhs - x + jacobian(x))

        return self._with_plain_steps(inverse, moves, self.mixing, units, transpose)

    def _anchor(self, x: Field, transpose: bool) -> Field:
        if not self.anchored:
            return x
        first = np.arange(x.shape[1]) == 0
        return x - (jnp.where(first, (x @ jnp.ones_like(x[0]))[:, None], 0) if transpose else x[:, :1])

    def _diffusion(self, blur: Field | float, weight: Field, mixing: Array, transpose: bool) -> Operator:
        move = (self.index - jnp.arange(self.index.shape[1], dtype=self.index.dtype)) + self.share
        return diffusion_solver(move, blur, weight, mixing, transpose)

    def _moves(self, weight: Field, transpose: bool) -> tuple[Windows, Field | float]:
        """`S` for `units x`, in which relative changes mix as absolute ones do, and those `units`."""
        moves = Windows.interpolating(self.index, self.share, self.cubic)
        if self.scale is None:
            return moves._replace(weights=[weight * part for part in moves.weights]), 1.0
        scale = self.scale if on_cpu() else jnp.maximum(self.scale / jnp.max(self.scale, axis=0), _LEAST_SCALE)
        mixed = moves.read(1 / (self.mixing @ scale))
        weights = [weight * part * scale * y for part, y in zip(moves.weights, mixed, strict=True)]
        return moves._replace(weights=weights), 1 / scale if transpose else scale

    def _jacobian(self, moves: Windows, mixing: Array, transpose: bool) -> Operator:
        if self.mix_last and transpose:
            return lambda x: moves.transposed(stored_transpose(mixing) @ x)
        if self.mix_last:
            return lambda x: mixing @ moves(x)
        if transpose:
            return lambda x: self._anchor(stored_transpose(mixing) @ moves.transposed(x), True)
        return lambda x: moves(mixing @ self._anchor(x, False))

    def _with_plain_steps(
        self, inverse: Operator, moves: Windows, mixing: Array, units: Field | float, transpose: bool
    ) -> Preconditioner:
        """An accelerator takes the steps in float32, which halves what it reads. They only choose a direction."""
        if on_cpu():
            relax = functools.partial(_relax, self._jacobian(moves, mixing, transpose), units)
            return Preconditioner(inverse, _plain_steps, relax)
        moves, mixing = jax.lax.optimization_barrier((moves.astype(jnp.float32), mixing.astype(jnp.float32)))
        jacobian = self._jacobian(moves, mixing, transpose)

        def relax_in_float32(x: Field, rhs: Field, count: Int[Array, ""]) -> Field:
            size = jnp.maximum(jnp.max(jnp.abs(rhs)), jnp.finfo(rhs.dtype).tiny)
            start, aim = jax.lax.optimization_barrier([(y * (units / size)).astype(jnp.float32) for y in (x, rhs)])
            return _relax(jacobian, 1.0, start, aim, count).astype(x.dtype) * (size / units)

        return Preconditioner(inverse, _plain_steps, relax_in_float32)

    def _with_band(self, band: Band, discount: Array | float, transpose: bool) -> Preconditioner:
        """On a fine grid most moves reach past the blocks that are factorised, and a diffusion comes first.

        An accelerator cannot afford a pass along the blocks, and takes plain iterations in its place.
        """
        if on_cpu() and self.index.shape[1] <= _BAND_IS_ENOUGH:
            return Preconditioner(band.inverse(discount * self.mixing, transpose))
        # Per head of each row, mixing is the chain run backward.
        heads = jnp.linalg.matrix_power(self.mixing, 64) @ jnp.ones_like(self.share[:, :1]) + 1e-12
        diffuse = self._diffusion(0.0, discount * self.weight, self.mixing * heads.T / heads, transpose)
        heads = 1 / heads if transpose else heads

        def forward(x: Field) -> Field:
            return discount * self.mixing @ band(x)

        def jacobian(x: Field) -> Field:
            return jax.linear_transpose(forward, x)(x)[0] if transpose else forward(x)

        def smooth(rhs: Field) -> Field:
            return heads * diffuse(rhs / heads)

        if not on_cpu():
            return self._with_plain_steps(smooth, Windows.of(band), discount * self.mixing, 1.0, transpose)
        locally = band.inverse(discount * self.mixing, transpose)

        def solve(rhs: Field) -> Field:
            x = smooth(rhs)
            return x + locally(rhs - x + jacobian(x))

        return Preconditioner(solve)


def _relax(jacobian: Operator, units: Field | float, x: Field, rhs: Field, count: Int[Array, ""]) -> Field:
    """`x` after `count` plain iterations on `x = rhs + J x`. `jacobian` is `J` for `units x`."""
    block = 1 if on_cpu() else _BLOCK

    def steps(_: Array, x: Field) -> Field:
        for _step in range(block):
            x = x + _RELAXATION * (units * rhs + jacobian(x) - x)
        return x

    # If a solve has run this long, the diffusion is wrong for the chain and is what holds it up.
    x = jnp.where(count < _GIVEN_UP, x, rhs)
    return jax.lax.fori_loop(jnp.int32(0), count // block, steps, units * x) / units


def _plain_steps(step: Int[Array, ""]) -> Int[Array, ""]:
    """A number of plain iterations that doubles, up to a point, while a solve runs on."""
    return _PLAIN_STEPS << jnp.minimum(jax.lax.div(step, jnp.int32(_PATIENCE)), 7)
