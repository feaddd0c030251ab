"""Rules that make, reshape, cut and join arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxhet.runtime.rules.registry import Kernel, operand, result, rule, unchanged

Shape = Sequence[int]


def _filled(shape: Shape, values: Any) -> Any:
    """`np.full` or `np.broadcast_to`, which each take several times as long on a small array."""
    whole = np.empty(shape, values.dtype)
    whole[...] = values
    return whole


@rule("broadcast_in_dim")
def _broadcast(equation: JaxprEqn, shape: Shape, broadcast_dimensions: Shape) -> Kernel:
    sizes = dict(zip(broadcast_dimensions, operand(equation).shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if aligned == tuple(shape):
        return lambda x: x.reshape(shape)
    return (lambda x: _filled(shape, x.reshape(aligned))) if sizes else lambda x: _filled(shape, x)


@rule("reshape")
def _reshape(equation: JaxprEqn, new_sizes: Shape, dimensions: Shape | None) -> Kernel | None:
    return _squeeze(equation, ()) if dimensions is None else None


@rule("squeeze")
def _squeeze(equation: JaxprEqn, dimensions: Shape) -> Kernel:
    shape = result(equation).shape
    return (lambda x: x.reshape(shape)) if shape else lambda x: x.flat[0]


@rule("transpose")
def _transpose(equation: JaxprEqn, permutation: Shape) -> Kernel:
    return lambda x: x.transpose(permutation)


@rule("rev")
def _reverse(equation: JaxprEqn, dimensions: Shape) -> Kernel:
    order = tuple(slice(None, None, -1 if axis in dimensions else 1) for axis in range(operand(equation).ndim))
    return lambda x: x[order]


@rule("slice")
def _slice(equation: JaxprEqn, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> Kernel:
    window = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
    return lambda x: x[window]


@rule("concatenate")
def _concatenate(equation: JaxprEqn, dimension: int) -> Kernel:
    return lambda *parts: np.concatenate(parts, dimension)


@rule("stack")
def _stack(equation: JaxprEqn, axis: int) -> Kernel:
    return lambda *parts: np.stack(parts, axis)


@rule("unstack")
def _unstack(equation: JaxprEqn, axis: int) -> Kernel:
    return lambda x: list(np.moveaxis(x, axis, 0))


@rule("split")
def _split(equation: JaxprEqn, sizes: Shape, axis: int) -> Kernel:
    ends = np.cumsum(sizes).tolist()
    windows = [(*[slice(None)] * axis, slice(end - size, end)) for size, end in zip(sizes, ends, strict=True)]
    return lambda x: [x[window] for window in windows]


@rule("tile")
def _tile(equation: JaxprEqn, reps: Shape) -> Kernel:
    return lambda x: np.tile(x, reps)


@rule("pad")
def _pad(equation: JaxprEqn, padding_config: Sequence[tuple[int, int, int]]) -> Kernel:
    """Negative padding cuts, after the rest has been added."""
    room, inside, kept = [], [], []
    for (low, high, gap), size in zip(padding_config, result(equation).shape, strict=True):
        room.append(size + max(-low, 0) + max(-high, 0))
        inside.append(slice(max(low, 0), room[-1] - max(high, 0), gap + 1))
        kept.append(slice(max(-low, 0), max(-low, 0) + size))

    def pad(x: Any, value: Any) -> Any:
        whole = _filled(room, value)
        whole[*inside] = x
        return whole[*kept]

    return pad


@rule("iota")
def _iota(equation: JaxprEqn, dtype: np.dtype, shape: Shape, dimension: int) -> Kernel:
    line = np.arange(shape[dimension]).astype(dtype).reshape(shape[dimension], *[1] * (len(shape) - dimension - 1))
    return lambda: _filled(shape, line)


@rule("empty", "empty2")
def _empty(equation: JaxprEqn, dtype: np.dtype, shape: Shape = (), memory_space: Any = None) -> Kernel:
    made = result(equation)
    return lambda: np.zeros(made.shape, made.dtype)


@rule("optimization_barrier")
def _barrier(equation: JaxprEqn) -> Kernel:
    return lambda *arrays: arrays


@rule("bitcast_convert_type")
def _bitcast(equation: JaxprEqn, new_dtype: np.dtype) -> Kernel | None:
    if operand(equation).dtype == new_dtype:
        return unchanged
    return (lambda x: x.view(new_dtype)) if operand(equation).dtype.itemsize == new_dtype.itemsize else None
