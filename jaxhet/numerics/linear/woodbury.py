"""A nearly exact preconditioner for problems whose rows differ mostly by iid shocks.

Mixing forgets an iid shock, so the Jacobian has the rank of the problem without it. By the Woodbury identity one
banded solve of that size inverts it, where plain iterations would each carry every row.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.numerics.linear.banded import Band
from jaxhet.numerics.linear.dense import eliminate_blocks
from jaxhet.numerics.linear.krylov import Preconditioner
from jaxhet.numerics.linear.stencil import Field, Operator, Stencil
from jaxhet.runtime.devices import on_cpu

_LARGEST_BLOCK = 96
_REACH = 32
_SHORTEST_RUN = 4
_MANY_STATES = 2000
_PATIENCE = 6
_STEPS_IF_STALLED = 100


def lumped(stencil: Stencil, draws: int) -> Stencil:
    """`stencil`, given that each run of `draws` rows differs only by an iid shock. The solve is sequential."""
    return stencil if draws == 1 or not on_cpu() else banded(stencil, draws)


def banded(stencil: Stencil, draws: int, anchor: Float[Array, " nodes"] | float = 1.0) -> Stencil:
    """`stencil`, inverted by one banded solve, whose cost rises with the cube of `rows / draws`.

    If it is anchored, `anchor` is the shape in which node 0 is subtracted from a row.
    """
    fields = {field.name: getattr(stencil, field.name) for field in dataclasses.fields(Stencil)}
    return _Lumped(**fields, draws=draws, anchor=anchor)


class _Lumped(Stencil):
    draws: int = eqx.field(static=True, default=1)
    anchor: Float[Array, " nodes"] | float = 1.0

    def preconditioner(self, discount: Array | float = 1.0, transpose: bool = False) -> Preconditioner:
        """On a large grid the band misses ripples that travel far. Plain iterations remove them once a solve stalls."""
        inverse = self._inverse(discount, transpose)
        if self.band is not None or self.index.size < _MANY_STATES:
            return Preconditioner(inverse)
        return Preconditioner(inverse, lambda step: jnp.where(step < _PATIENCE, 0, _STEPS_IF_STALLED))

    def _inverse(self, discount: Array | float, transpose: bool) -> Operator:
        """With `J = spread gather`, `(I - J)^-1 = I + spread (I - gather spread)^-1 gather`.

        Anchoring commutes with that solve, which a slight discount keeps regular without it.
        """
        rows, nodes = self.index.shape
        draws = self.draws
        groups = rows // draws
        shares = jnp.stack([1 - self.share, self.share])
        band = self.band or Band(jnp.stack([self.index, self.index + 1]), self.weight * shares)
        move = Band(band.columns, discount * (1 - self.anchored * jnp.finfo(shares.dtype).eps ** 0.6) * band.weights)
        own = np.arange(rows)[:, None] // draws
        other = np.arange(groups)[:, None, None, None]

        if self.mix_last:
            mixing = self.mixing[:, ::draws]
            solve_groups = _banded_solver(groups, own, other, move, mixing.T[:, None, :, None])

            def gather(x: Field) -> Field:
                return jnp.sum(move(x).reshape(groups, draws, nodes), axis=1)

            def spread(x: Field) -> Field:
                return mixing @ x
        else:
            mixing = self.mixing[::draws]
            scale = jnp.ones_like(self.share) if self.scale is None else self.scale
            mixed = jnp.ones((groups, nodes), scale.dtype) if self.scale is None else mixing @ scale
            factors = mixing[:, None, :, None] * scale / mixed[:, None, None, :]
            solve_groups = _banded_solver(groups, other, own, move, factors)

            def gather(x: Field) -> Field:
                return mixing @ (scale * x) / mixed

            def spread(x: Field) -> Field:
                return move(jnp.repeat(x - x[:, :1] * self.anchor if self.anchored else x, draws, axis=0))

        def solve(rhs: Field) -> Field:
            return rhs + spread(solve_groups(gather(rhs)))

        return solve if transpose == self.transposed else lambda rhs: jax.vjp(solve, rhs)[1](rhs)[0]


def _banded_solver(groups: int, target: np.ndarray, source: np.ndarray, band: Band, factors: Array) -> Operator:
    """Solves `x = rhs + K x`, where `factors * band.weights` at node `i` adds to `K[(target, i), (source, column)]`.

    Runs of nodes make the blocks of a tridiagonal matrix. A move past the neighbouring block is shortened to its end.
    """
    amounts = factors * band.weights
    nodes = amounts.shape[-1]
    run = min(max(_LARGEST_BLOCK // groups, _SHORTEST_RUN), _REACH, nodes)
    blocks = -(-nodes // run)
    size = run * groups
    node = np.arange(nodes, dtype=np.int32)
    column = jnp.clip(band.columns - (node // run - 1) * run, 0, 3 * run - 1)
    place = ((node * groups + target) * 3 * size + source).astype(np.int32) + column * groups
    matrix = jnp.zeros(blocks * size * 3 * size, amounts.dtype).at[place.ravel()].add(amounts.ravel())
    below, level, above = matrix.reshape(blocks, size, 3, size).transpose(2, 0, 1, 3)
    pivots, onward = eliminate_blocks(below, level, above)

    def solve(rhs: Field) -> Field:
        x = jnp.pad(rhs.T, ((0, blocks * run - nodes), (0, 0))).reshape(blocks, size)
        zero = jnp.zeros_like(x[0])
        x = jax.lax.scan(lambda last, b: (b[0] @ (b[1] + b[2] @ last),) * 2, zero, (pivots, x, below))[1]
        x = jax.lax.scan(lambda last, b: (b[0] + b[1] @ last,) * 2, zero, (x, onward), reverse=True)[1]
        return x.reshape(-1, groups)[:nodes].T

    return solve
