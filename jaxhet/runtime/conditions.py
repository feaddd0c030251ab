"""The comparisons that a user's function makes, read from its trace.

JAX gives a comparison no derivative, so only the trace tells where a group's edge lies. Primitives are known by name.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxhet.runtime.jaxprs import bind, walk

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_ROUNDINGS = ("argmax", "argmin", "floor", "ceil", "round", "convert_element_type")


class Condition(NamedTuple):
    """A discrete `outcome` of numbers. If it `is_comparison`, it changes where the `gap` of two sides passes zero.

    Otherwise the gap has only their derivatives' pattern: it moves if they do.
    """

    outcome: Array
    gap: Array
    size: Array
    """The size of the two sides, beside which a gap is small or large."""
    is_comparison: bool

    @classmethod
    def comparing(cls, outcome: Array, left: Array, right: Array) -> "Condition":
        return cls(outcome, left - right, (jnp.abs(left) + jnp.abs(right)) / 2, True)


def with_conditions(function: Callable[[], Mapping[str, Any]]) -> dict[str, tuple[Array, list[Condition]]]:
    """Each array of `function()`, with the comparisons, signs, roundings and `argmax`es that lead to it.

    Those inside loops are not seen, nor any in a function that needs its numbers at once, as NumPy does.
    """

    def arrays() -> dict[str, Array]:
        return {name: jnp.asarray(x) for name, x in function().items()}

    try:
        program, shapes = jax.make_jaxpr(arrays, return_shape=True)()
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return {name: (x, []) for name, x in arrays().items()}
    found = zip(sorted(shapes), walk(program, [], _apply, _constant), strict=True)
    return {name: (jnp.asarray(x.value), list(x.conditions.values())) for name, x in found}


class _Found(NamedTuple):
    value: Any
    conditions: dict[int, Condition]


def _constant(value: Any, aval: Any) -> _Found:
    return _Found(value, {})


def _apply(equation: JaxprEqn, inputs: list[_Found]) -> list[_Found]:
    if equation.primitive.name == "jit":
        return walk(equation.params["jaxpr"], inputs, _apply, _constant)
    operands = [x.value for x in inputs]
    results = bind(equation.primitive, equation.params, operands)
    behind = {key: condition for x in inputs for key, condition in x.conditions.items()}
    behind |= {id(x): x for x in _conditions_of(equation.primitive.name, operands, results)}
    return [_Found(x, behind) for x in results]


def _conditions_of(name: str, operands: list[Any], results: list[Any]) -> list[Condition]:
    if name not in (*_COMPARISONS, *_ROUNDINGS, "sign") or not _is_real(operands[0]) or not jnp.ndim(results[0]):
        return []
    if name in _COMPARISONS:
        return [Condition.comparing(results[0], *operands)]
    if name == "sign":
        return [Condition.comparing(results[0], operands[0], jnp.zeros_like(operands[0]))]
    if name == "convert_element_type" and _is_real(results[0]):
        return []
    gap = jnp.broadcast_to(jnp.ravel(operands[0])[0], jnp.shape(results[0]))
    return [Condition(results[0], gap, gap, False)]


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)
