"""A sparse map within each row that reads a few neighbouring nodes, in the form that is quickest to apply."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhet.numerics.interpolation import flat_places, pick
from jaxhet.numerics.linear.banded import Band, Field

_WINDOWS = jax.lax.ScatterDimensionNumbers((1,), (), (0,))


class Windows(NamedTuple):
    """`(S x)[e, i]` is the sum over `k` of `weights[k][e, i] x.ravel()[place[e, i] + k]`."""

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
