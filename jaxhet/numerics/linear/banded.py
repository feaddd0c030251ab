"""Sparse maps within each row, which read a few nodes for each entry."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhet.numerics.interpolation import flat_places, pick, six_point_derivative
from jaxhet.numerics.linear.dense import eliminate_blocks
from jaxhet.numerics.linear.krylov import Operator

Field = Float[Array, "rows nodes"]

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_WINDOWS = jax.lax.ScatterDimensionNumbers((1,), (), (0,))


class Band(eqx.Module):
    """A sparse map within each row: `(S x)[e, i]` is the sum over `k` of `weights[k, e, i] x[e, columns[k, e, i]]`."""

    columns: Int[Array, "points rows nodes"]
    weights: Float[Array, "points rows nodes"]

    @classmethod
    def of(cls, interpolant: Operator, x: Field, cell: Int[Array, "rows nodes"]) -> "Band":
        """The derivative at `x` of an interpolant that reads the six knots around `cell`, from six probes."""
        return cls(*six_point_derivative(interpolant, x, cell))

    def __call__(self, x: Field) -> Field:
        return sum((weight * pick(x, column) for column, weight in zip(self.columns, self.weights, strict=True)), 0 * x)

    def inverse(self, mixing: Float[Array, "rows rows"], transpose: bool) -> Operator:
        """An approximation to `(I - mixing S)^-1`, or to its transpose, by incomplete block factorisation.

        Where households move much less than a cell each period, a two-point stand-in for a cubic is mostly numerical
        diffusion and Krylov methods stall on it. There the true matrix is banded, and this factorisation is exact.

        A few neighbouring nodes, with all their rows, make a block. Pivots come from the block-tridiagonal part;
        the sweeps up and down then include the longer moves too. With the denser solve of `woodbury.py` in its place,
        a steady state by DEGM takes 1.3 times as long.
        """
        points, rows, nodes = self.weights.shape
        group = max(24 // rows, 3) if rows <= 32 else 2
        blocks = -(-nodes // group)
        size = group * rows

        def by_block(x: Array) -> Array:
            """From `(..., rows, nodes)` to `(blocks, size, ...)`, with rows changing fastest."""
            padded = jnp.pad(x.T, [(0, blocks * group - nodes)] + [(0, 0)] * (x.ndim - 1))
            return padded.reshape(blocks, size, *x.shape[:-2])

        columns = by_block(self.columns)
        weights = by_block(self.weights)
        row = np.arange(size, dtype=np.int32) % rows
        sources = columns * rows + row[:, None]
        # The weight on each node of the block below, this block and the block above.
        near = columns - (np.arange(blocks, dtype=np.int32)[:, None, None] - 1) * group
        within = (near >= 0) & (near < 3 * group)
        places = flat_places(jnp.where(within, near, 0).reshape(-1, points), blocks * size, 3 * group).ravel()
        amounts = jnp.where(within, weights, 0).ravel()
        local = jnp.zeros(blocks * size * 3 * group, weights.dtype).at[places].add(amounts, **_UNCHECKED)
        local = local.reshape(blocks, group, rows, 3, group).transpose(3, 0, 1, 4, 2)
        below, level, above = (local[:, :, :, None] * mixing[:, None, :]).reshape(3, blocks, size, size)
        pivots = eliminate_blocks(below, level, above)[0]
        gains = (pivots.reshape(-1, rows) @ mixing).reshape(pivots.shape)

        def gather(x: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            start, base, gain, source, weight = block
            solved = base + gain @ jnp.sum(weight * x.at[source].get(**_UNCHECKED), axis=1)
            return jax.lax.dynamic_update_slice(x, solved, (start,), allow_negative_indices=False), None

        def scatter(x: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            start, base, gain, source, weight = block
            solved = base + jax.lax.dynamic_slice(x, (start,), (size,), allow_negative_indices=False)
            return x.at[source].add(weight * (solved @ gain)[:, None], **_UNCHECKED), solved

        def sweep(base: Float[Array, "blocks size"], downward: bool) -> Array:
            each = (jnp.arange(blocks, dtype=np.int32) * size, base, gains, sources, weights)
            step = scatter if transpose else gather
            x, solved = jax.lax.scan(step, jnp.zeros(base.size, base.dtype), each, reverse=downward)
            return x.reshape(base.shape) if solved is None else solved

        def solve(rhs: Field) -> Field:
            x = by_block(rhs)
            x = x if transpose else jnp.einsum("bij,bj->bi", pivots, x)
            x = sweep(sweep(x, downward=False), downward=True)
            x = jnp.einsum("bij,bi->bj", pivots, x) if transpose else x
            return x.reshape(-1, rows)[:nodes].T

        return solve


class Windows(NamedTuple):
    """A band of neighbouring nodes, in the form that is quickest to apply.

    `(S x)[e, i]` is the sum over `k` of `weights[k][e, i] x.ravel()[place[e, i] + k]`.
    """

    place: Int[Array, "rows nodes"]
    weights: list[Field]

    @classmethod
    def interpolating(cls, index: Int[Array, "rows nodes"], share: Field, cubic: bool) -> "Windows":
        """Reads a line or a cubic at `share` of the way through the cell `index`. The end cells take a line."""
        rows, nodes = index.shape
        if not cubic or nodes < 4:
            return cls(flat_places(index, rows, nodes), [1 - share, share])
        start = jnp.clip(index - 1, 0, nodes - 4)
        bend = jnp.where(start == index - 1, share * (1 - share) / 2, 0)
        bends = (share - 1, 2 - 3 * share, 3 * share - 1, -share)
        line = [jnp.maximum(1 - jnp.abs((index - start - k) + share), 0) for k in range(4)]
        return cls(flat_places(start, rows, nodes), [x + bend * y for x, y in zip(line, bends, strict=True)])

    @classmethod
    def of(cls, band: Band) -> "Windows":
        """The same map, if the columns of each of its entries are neighbours."""
        points, rows, nodes = band.columns.shape
        width = min(points, nodes)
        start = jnp.minimum(jnp.min(band.columns, axis=0), nodes - width)
        weights = [sum(jnp.where(band.columns == start + k, band.weights, 0)) for k in range(width)]
        return cls(flat_places(start, rows, nodes), list(map(jnp.asarray, weights)))

    def read(self, x: Field) -> list[Field]:
        return [pick(x.ravel(), self.place, k) for k in range(len(self.weights))]

    def astype(self, dtype: Any) -> "Windows":
        return Windows(self.place, [weight.astype(dtype) for weight in self.weights])

    def __call__(self, x: Field) -> Field:
        return functools.reduce(jnp.add, map(jnp.multiply, self.weights, self.read(x)))

    def transposed(self, x: Field) -> Field:
        """JAX's own transpose would scatter once for each node that is read."""
        parts = (jnp.stack(self.weights, axis=2) * x[:, :, None]).reshape(x.size, -1)
        blank = jnp.zeros(x.size, x.dtype)
        moved = jax.lax.scatter_add(blank, self.place.reshape(-1, 1), parts, _WINDOWS, mode="promise_in_bounds")
        return moved.reshape(x.shape)
