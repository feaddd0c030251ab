"""Powers of large arrays, which are half the cost of a household's step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def raised(base: Array, exponent: Array) -> Array:
    """`base ** exponent` for a positive base and NaN for a negative one. On a CPU it takes under half the time."""
    if jnp.ndim(exponent) or jnp.ndim(base) < 2 or jnp.shape(base)[-1] == 1:
        return _through_logs(base, exponent)
    return _field_raised(base, exponent)


def _through_logs(base: Array, exponent: Array) -> Array:
    return jnp.exp(exponent * jnp.log(base))


def _through_inverse(base: Array, exponent: Array) -> Array:
    inverse = jnp.where(base < 0, jnp.nan, 1 / base)
    return jnp.where(exponent == -1, inverse, jnp.where(exponent == -2, inverse * inverse, jnp.sqrt(inverse)))


@jax.custom_jvp
def _field_raised(base: Array, exponent: Array) -> Array:
    """The exponents of risk aversion 1 and 2 need no logarithm, and are several times faster again."""
    base = base.astype(jnp.result_type(base, exponent))
    simple = (exponent == -1) | (exponent == -2) | (exponent == -0.5)
    return jax.lax.cond(simple, _through_inverse, _through_logs, base, exponent)


def _field_raised_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (base, exponent), (base_change, exponent_change) = primals, tangents
    value = _field_raised(base, exponent)
    parts = [] if isinstance(base_change, SymbolicZero) else [exponent * value / base * base_change]
    parts += [] if isinstance(exponent_change, SymbolicZero) else [value * jnp.log(base) * exponent_change]
    return value, functools.reduce(jnp.add, parts) if parts else jnp.zeros_like(value)


_field_raised.defjvp(_field_raised_jvp, symbolic_zeros=True)
