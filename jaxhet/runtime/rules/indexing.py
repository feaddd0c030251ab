"""Rules that read and write by index. XLA moves a window that is read inside the array, and drops one that is written
outside it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from jaxhet.runtime.rules.arithmetic import FOLDS
from jaxhet.runtime.rules.registry import Kernel, operand, result, rule

Shape = Sequence[int]


def _window(starts: Sequence[Any], sizes: Shape, shape: Shape) -> tuple[slice, ...]:
    firsts = [min(max(int(start), 0), whole - size) for start, size, whole in zip(starts, sizes, shape, strict=True)]
    return tuple([slice(first, first + size) for first, size in zip(firsts, sizes, strict=True)])


@rule("dynamic_slice")
def _dynamic_slice(equation: JaxprEqn, slice_sizes: Shape) -> Kernel:
    return lambda x, *starts: x[_window(starts, slice_sizes, x.shape)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(equation: JaxprEqn) -> Kernel:
    def update(x: Any, new: Any, *starts: Any) -> Any:
        x = np.array(x)
        x[_window(starts, new.shape, x.shape)] = new
        return x

    return update


class _Windows:
    """From the indices of a gather or scatter to places in the flattened array.

    `moved` is the shape of what is read or written. `along` gives, for those of its axes that run along the array
    itself, the array's axis; its `window_axes` are those that the indices lack. `starts` are the array's axes on which
    the indices start a window of `sizes`.
    """

    def __init__(
        self, shape: Shape, moved: Shape, window_axes: Shape, along: Mapping[int, int], starts: Shape, sizes: Shape
    ) -> None:
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self.offsets = np.zeros([1] * len(moved), np.intp)
        for own, axis in along.items():
            line = strides[axis] * np.arange(moved[own])
            self.offsets = self.offsets + line.reshape(-1, *[1] * (len(moved) - own - 1))
        self.spread = [1 if axis in window_axes else size for axis, size in enumerate(moved)]
        self.highest = np.array([shape[axis] - sizes[axis] for axis in starts], np.intp)
        self.strides = np.array([strides[axis] for axis in starts], np.intp)

    def places(self, index: Any) -> Any:
        index = np.minimum(np.maximum(index, 0), self.highest)
        first = index * self.strides if self.strides.size == 1 else index @ self.strides
        return first.reshape(self.spread) + self.offsets

    def inside(self, index: Any) -> Any:
        return ((index >= 0) & (index <= self.highest)).all(-1).reshape(self.spread)


def _axes_along(
    array: Any, moved: Any, window_axes: Shape, dropped: Shape, batch_axes: Shape, index_batch_axes: Shape
) -> dict[int, int]:
    kept = [axis for axis in range(array.ndim) if axis not in (*dropped, *batch_axes)]
    of_indices = [axis for axis in range(moved.ndim) if axis not in window_axes]
    batches = {of_indices[own]: axis for own, axis in zip(index_batch_axes, batch_axes, strict=True)}
    return dict(zip(window_axes, kept, strict=True)) | batches


def _is_ordinary(equation: JaxprEqn, moved: Any) -> bool:
    return operand(equation).size > 0 and moved.size > 0 and np.can_cast(operand(equation, 1).dtype, np.intp)


@rule("gather")
def _gather(
    equation: JaxprEqn,
    dimension_numbers: Any,
    slice_sizes: Shape,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    fill_value: Any,
) -> Kernel | None:
    window_axes, dropped, starts, *batch_axes = dimension_numbers
    array, moved = operand(equation), result(equation)
    if not _is_ordinary(equation, moved):
        return None
    along = _axes_along(array, moved, window_axes, dropped, *batch_axes)
    windows = _Windows(array.shape, moved.shape, window_axes, along, starts, slice_sizes)
    if mode == GatherScatterMode.FILL_OR_DROP:
        fill = np.array(fill_value).astype(moved.dtype)
        return lambda x, index: np.where(windows.inside(index), x.take(windows.places(index)), fill)
    if mode not in (GatherScatterMode.CLIP, GatherScatterMode.PROMISE_IN_BOUNDS):
        return None
    if array.ndim == len(starts) == 1 and not along:
        return lambda x, index: x.take(index[..., 0], mode="clip")
    return lambda x, index: x.take(windows.places(index))


@rule("scatter", "scatter-add", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(
    equation: JaxprEqn,
    update_jaxpr: Any,
    update_consts: tuple,
    dimension_numbers: Any,
    indices_are_sorted: bool,
    unique_indices: bool,
    mode: GatherScatterMode,
) -> Kernel | None:
    window_axes, dropped, starts, *batch_axes = dimension_numbers
    array, moved = operand(equation), operand(equation, 2)
    fold = equation.primitive.name.partition("-")[2]
    if not _is_ordinary(equation, moved) or (not fold and update_jaxpr is not None):
        return None
    along = _axes_along(array, moved, window_axes, dropped, *batch_axes)
    sizes = {along[own]: moved.shape[own] for own in window_axes}
    windows = _Windows(
        array.shape, moved.shape, window_axes, along, starts, [sizes.get(axis, 1) for axis in range(array.ndim)]
    )
    write = FOLDS[fold].at if fold else np.put

    def scatter(x: Any, index: Any, new: Any) -> Any:
        places = windows.places(index)
        if mode != GatherScatterMode.CLIP:
            places = np.where(windows.inside(index), places, x.size)
        with_spare = np.append(x, x.dtype.type(0))  # the spare place takes what is dropped
        write(with_spare, places.ravel(), new.ravel())
        return with_spare[:-1].reshape(x.shape)

    return scatter
