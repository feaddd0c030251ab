"""Rules for arithmetic entry by entry, and for reductions."""

import operator
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxhet.runtime.rules.registry import Kernel, operand, result, rule, unchanged

# On scalars an operator takes a tenth of the time of its ufunc.
_ANY_NUMBERS: dict[str, Kernel] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "eq", "ne")},
    **{name: getattr(np, name) for name in ("real", "imag", "square")},
    "add_any": operator.add,
    "stop_gradient": unchanged,
    "copy": unchanged,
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
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
FOLDS: dict[str, Any] = {
    "sum": np.add,
    "add": np.add,
    "prod": np.multiply,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


@rule(*_ANY_NUMBERS)
def _of_any_numbers(equation: JaxprEqn) -> Kernel:
    return _ANY_NUMBERS[equation.primitive.name]


@rule(*_REAL_NUMBERS)
def _of_real_numbers(equation: JaxprEqn) -> Kernel | None:
    return None if operand(equation).dtype.kind == "c" else _REAL_NUMBERS[equation.primitive.name]


@rule("shift_right_arithmetic")
def _shift_right(equation: JaxprEqn) -> Kernel | None:
    return operator.rshift if result(equation).dtype.kind == "i" else None


@rule("div")
def _div(equation: JaxprEqn) -> Kernel | None:
    """XLA rounds a quotient of integers toward zero, and gives -1 for a division by zero."""
    kind = result(equation).dtype.kind
    if kind == "i":
        return lambda x, y: np.where(y == 0, -1, (x - np.fmod(x, y)) // y)
    return operator.truediv if kind in "fc" else None


@rule("rem")
def _rem(equation: JaxprEqn) -> Kernel:
    return np.fmod if result(equation).dtype.kind == "f" else lambda x, y: np.where(y == 0, x, np.fmod(x, y))


@rule("pow")
def _pow(equation: JaxprEqn) -> Kernel | None:
    dtype = result(equation).dtype
    return (lambda x, y: np.power(x, y, dtype=dtype)) if dtype.kind == "f" else None


@rule("integer_pow")
def _integer_pow(equation: JaxprEqn, y: int) -> Kernel:
    """By repeated squaring, which takes a fraction of the time of `np.power`."""

    def power(x: Any, exponent: int) -> Any:
        if exponent < 2:
            return x if exponent else np.ones_like(x)
        square = power(x * x, exponent // 2)
        return x * square if exponent % 2 else square

    return (lambda x: 1 / power(x, -y)) if y < 0 else lambda x: power(x, y)


@rule("convert_element_type")
def _convert(equation: JaxprEqn, new_dtype: np.dtype, weak_type: bool) -> Kernel | None:
    old = operand(equation).dtype
    if old == new_dtype:
        return unchanged
    if old.kind == "c" and new_dtype.kind != "c":
        return None
    if old.kind != "f" or new_dtype.kind not in "iu":
        return lambda x: x.astype(new_dtype)
    limits = np.iinfo(new_dtype)
    low, high = new_dtype.type(limits.min), new_dtype.type(limits.max)

    def saturated(x: Any) -> Any:
        inside = np.where(np.isnan(x), 0, x).astype(new_dtype)
        return np.where(x >= high, high, np.where(x <= low, low, inside))

    return saturated


@rule("select_n")
def _select(equation: JaxprEqn) -> Kernel | None:
    which = operand(equation)
    if which.dtype != bool or len(equation.invars) != 3:
        return None
    return (lambda test, no, yes: np.where(test, yes, no)) if which.shape else lambda test, no, yes: yes if test else no


@rule("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or")
def _reduce(equation: JaxprEqn, axes: tuple[int, ...]) -> Kernel | None:
    fold = FOLDS[equation.primitive.name.removeprefix("reduce_")]
    dtype = result(equation).dtype
    if fold.identity is None and (dtype.kind == "c" or not operand(equation).size):
        return None
    axes = tuple(map(int, axes))
    return lambda x: fold.reduce(x, axes, dtype)


@rule("reduce")
def _reduce_together(equation: JaxprEqn, computation: Any, jaxpr: Any, dimensions: tuple[int, ...]) -> Kernel | None:
    """Only several plain reductions that are taken in one pass."""
    body, count = jaxpr.jaxpr, len(equation.outvars)
    steps = [(step.primitive.name in FOLDS, list(step.invars), step.outvars[0]) for step in body.eqns]
    if steps != [(True, list(body.invars[k::count]), body.outvars[k]) for k in range(count)]:
        return None
    folds = [FOLDS[step.primitive.name] for step in body.eqns]
    axes = tuple(map(int, dimensions))
    return lambda *x: [fold.reduce(x[k], axes, x[k].dtype, initial=x[count + k]) for k, fold in enumerate(folds)]


@rule("argmax", "argmin")
def _place_of_extreme(equation: JaxprEqn, axes: tuple[int], index_dtype: np.dtype) -> Kernel:
    find = getattr(np, equation.primitive.name)
    return lambda x: find(x, int(axes[0])).astype(index_dtype)


@rule("cumsum", "cumprod", "cummax", "cummin")
def _accumulate(equation: JaxprEqn, axis: int, reverse: bool) -> Kernel:
    fold = FOLDS[equation.primitive.name.removeprefix("cum")]
    order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    return lambda x: fold.accumulate(x[order], axis, x.dtype)[order]


@rule("sort")
def _sort(equation: JaxprEqn, dimension: int, is_stable: bool, num_keys: int) -> Kernel | None:
    def sort(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(x, order, dimension) for x in arrays]

    return None if any(operand(equation, k).dtype.kind == "c" for k in range(num_keys)) else sort
