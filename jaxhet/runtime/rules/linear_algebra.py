"""Rules for products and for solves by LAPACK, which JAX itself calls through SciPy."""

import functools
import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxhet.runtime.rules.registry import Kernel, operand, result, rule


@rule("dot_general")
def _product(equation: JaxprEqn, dimension_numbers: Any, precision: Any, preferred_element_type: Any) -> Kernel | None:
    summed, batch = dimension_numbers
    left, right, made = operand(equation), operand(equation, 1), result(equation)
    if np.result_type(left.dtype, right.dtype) != made.dtype:
        return None

    def as_matrices(array: Any, side: int) -> Kernel:
        free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
        groups = (batch[side], summed[side], free) if side else (batch[side], free, summed[side])
        order = [int(axis) for group in groups for axis in group]
        shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).reshape(shape)

    first, second = as_matrices(left, 0), as_matrices(right, 1)
    return lambda x, y: (first(x) @ second(y)).reshape(made.shape)[()]


def _for_each_member(equation: JaxprEqn, solve: Kernel) -> Kernel | None:
    """`solve`, over any leading axes of a batch of real matrices."""
    made = [x.aval for x in equation.outvars]
    batch = result(equation).shape[:-2]
    if result(equation).dtype.kind != "f" or not result(equation).size:
        return None

    def kernel(*arrays: Any) -> Any:
        results = [np.empty(x.shape, x.dtype) for x in made]  # pyright: ignore[reportAttributeAccessIssue]
        for member in np.ndindex(batch):
            for whole, part in zip(results, solve(*[x[member] for x in arrays]), strict=True):
                whole[member] = part
        return results if equation.primitive.multiple_results else results[0]

    return kernel


@functools.cache
def _routine(library: str, name: str, dtype: np.dtype) -> Any:
    import scipy.linalg

    return getattr(scipy.linalg, f"get_{library}_funcs")(name, dtype=dtype)


def _after_swaps(pivots: Any, size: int) -> Any:
    order = list(range(size))
    for row, pivot in enumerate(pivots.tolist()):
        order[row], order[pivot] = order[pivot], order[row]
    return np.array(order, pivots.dtype)


@rule("lu")
def _lu(equation: JaxprEqn) -> Kernel | None:
    def factor(matrix: Any) -> tuple[Any, Any, Any]:
        factors, pivots, _ = _routine("lapack", "getrf", matrix.dtype)(matrix)
        return factors, pivots, _after_swaps(pivots, len(matrix))

    return _for_each_member(equation, factor)


@rule("lu_pivots_to_permutation")
def _permutation(equation: JaxprEqn, permutation_size: int) -> Kernel | None:
    return (lambda x: np.apply_along_axis(_after_swaps, -1, x, permutation_size)) if operand(equation).size else None


@rule("triangular_solve")
def _triangular_solve(
    equation: JaxprEqn, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Kernel | None:
    options = {"side": int(not left_side), "lower": int(lower), "trans_a": int(transpose_a), "diag": int(unit_diagonal)}
    if operand(equation).ndim != operand(equation, 1).ndim:
        return None
    return _for_each_member(equation, lambda a, b: [_routine("blas", "trsm", a.dtype)(1, a, b, **options)])


@rule("tridiagonal_solve")
def _tridiagonal_solve(equation: JaxprEqn, perturb_singular: bool = False) -> Kernel | None:
    def solve(down: Any, middle: Any, up: Any, rhs: Any) -> list[Any]:
        *_, solution, singular = _routine("lapack", "gtsv", rhs.dtype)(down[1:], middle, up[:-1], rhs)
        return [np.full_like(solution, np.nan) if singular else solution]

    return None if perturb_singular or operand(equation).shape[-1] < 2 else _for_each_member(equation, solve)
