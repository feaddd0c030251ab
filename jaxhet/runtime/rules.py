"""NumPy's way to compute each of JAX's common primitives. `tests/runtime/test_rules.py` compares them with XLA's.

A rule names the parameters that it knows, and any other sends its equation to XLA. So a new JAX can cost time, but
never an answer.
"""

import functools
import inspect
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherDimensionNumbers, GatherScatterMode

Shape = Sequence[int]
Kernel = Callable[..., Any]
"""From NumPy arrays or scalars, which it leaves as they are, to the results of one equation."""
Rule = TypeVar("Rule", bound=Callable[..., Kernel | None])

RULES: dict[str, tuple[Callable[..., Kernel | None], frozenset[str]]] = {}

# These parameters change no value, so no rule is given them.
_HINTS = frozenset({"indices_are_sorted", "unique_indices", "is_stable", "weak_type", "sharding", "out_sharding"})
# Many primitives have these parameters, and None asks for nothing.
_OPTIONS = frozenset({"accuracy", "out_dtype"})


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Registers `function(equation, **parameters)`, which returns a kernel, or None to leave that case to XLA."""

    def register(function: Rule) -> Rule:
        known = frozenset(list(inspect.signature(function).parameters)[1:])
        RULES.update(dict.fromkeys(names, (function, known)))
        return function

    return register


def kernel_of(equation: JaxprEqn) -> Kernel | None:
    """None if there is no rule, or if the equation has a parameter or a type that the rule does not know."""
    if equation.primitive.name not in RULES:
        return None
    function, known = RULES[equation.primitive.name]
    unused = _HINTS | {name for name in _OPTIONS if equation.params.get(name) is None}
    given = {name: value for name, value in equation.params.items() if name not in unused}
    if not known.issuperset(given) or not all(is_plain(x.aval) for x in (*equation.invars, *equation.outvars)):
        return None
    return function(equation, **given)


def is_plain(aval: Any) -> bool:
    """Whether NumPy computes in this type as XLA does. A random key or a half-precision number is not plain."""
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc" and dtype != np.float16


def unchanged(x: Any) -> Any:
    """The kernel of an equation that passes its operand on."""
    return x


def _operand(equation: JaxprEqn, place: int = 0) -> Any:
    """The shape and type of an operand."""
    return equation.invars[place].aval


def _result(equation: JaxprEqn) -> Any:
    """The shape and type of the first result."""
    return equation.outvars[0].aval


# Kernels that need nothing worked out ahead. Their keywords are the primitive's parameters.


def _register(kernels: Mapping[str, Kernel], kinds: str) -> None:
    """`kinds` are NumPy's letters for the types of operand that the kernels take."""

    def with_parameters(equation: JaxprEqn, **parameters: Any) -> Kernel | None:
        if any(_operand(equation, k).dtype.kind not in kinds for k in range(len(equation.invars))):
            return None
        kernel = kernels[equation.primitive.name]
        return functools.partial(kernel, **parameters) if parameters else kernel

    for name, kernel in kernels.items():
        keywords = inspect.getfullargspec(kernel).kwonlyargs if inspect.isfunction(kernel) else ()
        RULES[name] = (with_parameters, frozenset(keywords))


def _filled(shape: Shape, values: Any) -> Any:
    """`np.full` or `np.broadcast_to`, which each take several times as long on a small array."""
    whole = np.empty(shape, values.dtype)
    whole[...] = values
    return whole


def _window(starts: Sequence[Any], sizes: Shape, shape: Shape) -> tuple[slice, ...]:
    """XLA moves a window that would stick out to the inside of the array."""
    firsts = [min(max(int(start), 0), whole - size) for start, size, whole in zip(starts, sizes, shape, strict=True)]
    return tuple([slice(first, first + size) for first, size in zip(firsts, sizes, strict=True)])


def _updated(x: Any, new: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(starts, new.shape, x.shape)] = new
    return x


def _sorted(*arrays: Any, dimension: int, num_keys: int) -> list[Any]:
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in arrays]


# On scalars an operator takes a tenth of the time of its ufunc.
_ANY_NUMBERS: dict[str, Kernel] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "eq", "ne")},
    **{name: getattr(np, name) for name in ("real", "imag", "square")},
    "add_any": operator.add,
    "stop_gradient": unchanged,
    "copy": unchanged,
    "optimization_barrier": lambda *arrays: arrays,
    "integer_pow": lambda x, *, y: x**y,
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "iota": lambda *, dtype, shape, dimension: _filled(shape, np.indices(shape, dtype, sparse=True)[dimension]),
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(starts, slice_sizes, x.shape)],
    "dynamic_update_slice": _updated,
    **dict.fromkeys(("empty", "empty2"), lambda *, dtype, shape=(), memory_space=None: np.zeros(shape, dtype)),
}
_REAL_NUMBERS: dict[str, Kernel] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "xor")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "floor", "ceil", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "sinh", "cosh", "tanh", "asinh", "atan2")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "pow": lambda x, y: np.power(x, y, dtype=x.dtype),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "argmax": lambda x, *, axes, index_dtype: x.argmax(axes[0]).astype(index_dtype),
    "argmin": lambda x, *, axes, index_dtype: x.argmin(axes[0]).astype(index_dtype),
    "sort": _sorted,
}
_register(_ANY_NUMBERS, "biufc")
_register(_REAL_NUMBERS, "biuf")
_register({"shift_right_arithmetic": operator.rshift}, "i")


# Arithmetic and reductions

_FOLDS: dict[str, Any] = {
    "sum": np.add,
    "add": np.add,
    "prod": np.multiply,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


@rule("div")
def _div(equation: JaxprEqn) -> Kernel | None:
    """XLA rounds a quotient of integers toward zero, and gives -1 for a division by zero."""
    kind = _result(equation).dtype.kind
    if kind == "i":
        return lambda x, y: np.where(y == 0, -1, (x - np.fmod(x, y)) // y)
    return operator.truediv if kind in "fc" else None


@rule("rem")
def _rem(equation: JaxprEqn) -> Kernel:
    return np.fmod if _result(equation).dtype.kind == "f" else lambda x, y: np.where(y == 0, x, np.fmod(x, y))


@rule("convert_element_type")
def _convert(equation: JaxprEqn, new_dtype: np.dtype) -> Kernel | None:
    old = _operand(equation).dtype
    if old == new_dtype:
        return unchanged
    if old.kind == "c" and new_dtype.kind != "c":
        return None
    if old.kind != "f" or new_dtype.kind not in "iu":
        return lambda x: x.astype(new_dtype)
    limits = np.iinfo(new_dtype)
    low, high = np.array([limits.min, limits.max], new_dtype)

    def saturated(x: Any) -> Any:
        inside = np.where(np.isnan(x), 0, x).astype(new_dtype)
        return np.where(x >= high, high, np.where(x <= low, low, inside))

    return saturated


@rule("select_n")
def _select(equation: JaxprEqn) -> Kernel | None:
    which = _operand(equation)
    if which.dtype != bool or len(equation.invars) != 3:
        return None
    return (lambda test, no, yes: np.where(test, yes, no)) if which.shape else lambda test, no, yes: yes if test else no


@rule("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or")
def _reduce(equation: JaxprEqn, axes: tuple[int, ...]) -> Kernel | None:
    fold = _FOLDS[equation.primitive.name.removeprefix("reduce_")]
    dtype = _result(equation).dtype
    if fold.identity is None and (dtype.kind == "c" or not _operand(equation).size):
        return None
    axes = tuple(map(int, axes))
    return lambda x: fold.reduce(x, axes, dtype)


@rule("reduce")
def _reduce_together(equation: JaxprEqn, computation: Any, jaxpr: Any, dimensions: tuple[int, ...]) -> Kernel | None:
    """Only several plain reductions that are taken in one pass."""
    body = jaxpr.jaxpr
    count = len(equation.outvars)
    steps = [(step.primitive.name in _FOLDS, list(step.invars), step.outvars[0]) for step in body.eqns]
    if steps != [(True, list(body.invars[k::count]), body.outvars[k]) for k in range(count)]:
        return None
    folds = [_FOLDS[step.primitive.name] for step in body.eqns]
    axes = tuple(map(int, dimensions))
    return lambda *x: [fold.reduce(x[k], axes, x[k].dtype, initial=x[count + k]) for k, fold in enumerate(folds)]


@rule("cumsum", "cumprod", "cummax", "cummin")
def _accumulate(equation: JaxprEqn, axis: int, reverse: bool) -> Kernel:
    fold = _FOLDS[equation.primitive.name.removeprefix("cum")]
    order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    return lambda x: fold.accumulate(x[order], axis, x.dtype)[order]


# Shapes


@rule("broadcast_in_dim")
def _broadcast(equation: JaxprEqn, shape: Shape, broadcast_dimensions: Shape) -> Kernel:
    sizes = dict(zip(broadcast_dimensions, _operand(equation).shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if aligned == tuple(shape):
        return lambda x: x.reshape(shape)
    return (lambda x: _filled(shape, x.reshape(aligned))) if sizes else lambda x: _filled(shape, x)


@rule("reshape", "squeeze")
def _reshape(equation: JaxprEqn, dimensions: Shape | None, new_sizes: Shape | None = None) -> Kernel | None:
    if new_sizes is not None and dimensions is not None:  # it transposes first
        return None
    shape = _result(equation).shape
    return (lambda x: x.reshape(shape)) if shape else lambda x: x.flat[0]


@rule("slice")
def _slice(equation: JaxprEqn, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> Kernel:
    window = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
    return lambda x: x[window]


@rule("pad")
def _pad(equation: JaxprEqn, padding_config: Sequence[tuple[int, int, int]]) -> Kernel:
    """Negative padding cuts, after the rest has been added."""
    axes = [(*config, size) for config, size in zip(padding_config, _result(equation).shape, strict=True)]
    room = [size + max(-low, 0) + max(-high, 0) for low, high, _, size in axes]
    inside = [slice(max(low, 0), size + max(-low, 0) - high, gap + 1) for low, high, gap, size in axes]
    kept = [slice(max(-low, 0), max(-low, 0) + size) for low, _, _, size in axes]

    def pad(x: Any, value: Any) -> Any:
        whole = _filled(room, value)
        whole[*inside] = x
        return whole[*kept]

    return pad


@rule("bitcast_convert_type")
def _bitcast(equation: JaxprEqn, new_dtype: np.dtype) -> Kernel | None:
    return (lambda x: x.view(new_dtype)) if _operand(equation).dtype.itemsize == new_dtype.itemsize else None


# Gathers and scatters. XLA moves a window that is read to the inside of the array, and drops one written outside.

_SINGLE_ENTRIES = GatherDimensionNumbers((), (0,), (0,))


class _Windows:
    """From the indices of a gather or scatter to places in the flattened array. `moved` is what is read or written."""

    def __init__(self, shape: Shape, moved: Shape, dimension_numbers: Any) -> None:
        window_axes, dropped, starts, batch_axes, index_batch_axes = dimension_numbers
        kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *batch_axes)]
        of_indices = [axis for axis in range(len(moved)) if axis not in window_axes]
        along = dict(zip(window_axes, kept, strict=True))  # from the axes of `moved` to those of the array
        sizes = {axis: moved[own] for own, axis in along.items()}
        along |= {of_indices[own]: axis for own, axis in zip(index_batch_axes, batch_axes, strict=True)}
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self.offsets = np.zeros([1] * len(moved), np.intp)
        for own, axis in along.items():
            line = strides[axis] * np.arange(moved[own])
            self.offsets = self.offsets + line.reshape(-1, *[1] * (len(moved) - own - 1))
        self.spread = [1 if axis in window_axes else size for axis, size in enumerate(moved)]
        self.highest = np.array([shape[axis] - sizes.get(axis, 1) for axis in starts], np.intp)
        self.strides = np.array([strides[axis] for axis in starts], np.intp)

    def places(self, index: Any) -> Any:
        index = np.minimum(np.maximum(index, 0), self.highest)
        first = index * self.strides if self.strides.size == 1 else index @ self.strides
        return first.reshape(self.spread) + self.offsets

    def inside(self, index: Any) -> Any:
        return ((index >= 0) & (index <= self.highest)).all(-1).reshape(self.spread)


def _is_ordinary(equation: JaxprEqn, moved: Any) -> bool:
    return _operand(equation).size > 0 and moved.size > 0 and np.can_cast(_operand(equation, 1).dtype, np.intp)


@rule("gather")
def _gather(
    equation: JaxprEqn, dimension_numbers: Any, slice_sizes: Shape, mode: GatherScatterMode, fill_value: Any
) -> Kernel | None:
    moved = _result(equation)
    if not _is_ordinary(equation, moved):
        return None
    windows = _Windows(_operand(equation).shape, moved.shape, dimension_numbers)
    if mode == GatherScatterMode.FILL_OR_DROP:
        fill = np.array(fill_value).astype(moved.dtype)
        return lambda x, index: np.where(windows.inside(index), x.take(windows.places(index)), fill)
    if mode not in (GatherScatterMode.CLIP, GatherScatterMode.PROMISE_IN_BOUNDS):
        return None
    if _operand(equation).ndim == 1 and dimension_numbers == _SINGLE_ENTRIES:
        return lambda x, index: x.take(index[..., 0], mode="clip")
    return lambda x, index: x.take(windows.places(index))


@rule("scatter", "scatter-add", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(
    equation: JaxprEqn, update_jaxpr: Any, update_consts: tuple, dimension_numbers: Any, mode: GatherScatterMode
) -> Kernel | None:
    moved = _operand(equation, 2)
    fold = equation.primitive.name.partition("-")[2]
    if not _is_ordinary(equation, moved) or (not fold and update_jaxpr is not None):
        return None
    windows = _Windows(_operand(equation).shape, moved.shape, dimension_numbers)
    write = _FOLDS[fold].at if fold else np.put

    def scatter(x: Any, index: Any, new: Any) -> Any:
        places = windows.places(index)
        if mode != GatherScatterMode.CLIP:
            places = np.where(windows.inside(index), places, x.size)
        with_spare = np.append(x, x.dtype.type(0))  # the spare place takes what is dropped
        write(with_spare, places.ravel(), new.ravel())
        return with_spare[:-1].reshape(x.shape)

    return scatter


# Products, and solves by LAPACK, which JAX itself calls through SciPy


@rule("dot_general")
def _product(equation: JaxprEqn, dimension_numbers: Any, precision: Any, preferred_element_type: Any) -> Kernel | None:
    summed, batch = dimension_numbers
    made = _result(equation)
    if np.result_type(_operand(equation).dtype, _operand(equation, 1).dtype) != made.dtype:
        return None

    def as_matrices(side: int) -> Kernel:
        array = _operand(equation, side)
        free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
        groups = (batch[side], summed[side], free) if side else (batch[side], free, summed[side])
        order = [int(axis) for group in groups for axis in group]
        shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).reshape(shape)

    first, second = map(as_matrices, (0, 1))
    return lambda x, y: (first(x) @ second(y)).reshape(made.shape)[()]


def _over_batch(equation: JaxprEqn, solve: Kernel, signature: str) -> Kernel | None:
    """`solve`, over any leading axes of real matrices. The `signature` is that of `np.vectorize`."""
    made = _result(equation)
    if made.dtype.kind != "f" or not made.size:
        return None
    return solve if made.ndim == 2 else np.vectorize(solve, signature=signature)


@functools.cache
def _routine(library: str, name: str, dtype: np.dtype) -> Any:
    import scipy.linalg

    return getattr(scipy.linalg, f"get_{library}_funcs")(name, dtype=dtype)


@rule("lu")
def _lu(equation: JaxprEqn) -> Kernel | None:
    def factor(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        factors, pivots, _ = _routine("lapack", "getrf", matrix.dtype)(matrix)
        order = list(range(len(matrix)))
        for row, pivot in enumerate(pivots.tolist()):
            order[row], order[pivot] = order[pivot], order[row]
        return factors, pivots, np.array(order, pivots.dtype)

    return _over_batch(equation, factor, "(m,n)->(m,n),(k),(m)")


@rule("triangular_solve")
def _triangular_solve(
    equation: JaxprEqn, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Kernel | None:
    options = {"side": int(not left_side), "lower": int(lower), "trans_a": int(transpose_a), "diag": int(unit_diagonal)}
    if _operand(equation).ndim != _operand(equation, 1).ndim:
        return None
    solve = functools.partial(_routine("blas", "trsm", _result(equation).dtype), 1, **options)
    return _over_batch(equation, solve, "(k,k),(m,n)->(m,n)")


@rule("tridiagonal_solve")
def _tridiagonal_solve(equation: JaxprEqn, perturb_singular: bool = False) -> Kernel | None:
    def solve(down: np.ndarray, middle: np.ndarray, up: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        *_, solution, singular = _routine("lapack", "gtsv", rhs.dtype)(down[1:], middle, up[:-1], rhs)
        return np.full_like(solution, np.nan) if singular else solution

    if perturb_singular or _operand(equation).shape[-1] < 2:
        return None
    return _over_batch(equation, solve, "(m),(m),(m),(m,n)->(m,n)")
