"""Powers of large arrays, which are half the cost of a household's step."""

import functools
from collections.abc import Callable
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


def _with_power_rule(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """`function`, which is `base ** exponent` with shortcuts, given the derivatives of the power itself."""
    power = jax.custom_jvp(function)

    def rule(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        base, exponent = primals
        base_change, exponent_change = tangents
        value = power(base, exponent)
        parts = [] if isinstance(base_change, SymbolicZero) else [exponent * value / base * base_change]
        parts += [] if isinstance(exponent_change, SymbolicZero) else [value * jnp.log(base) * exponent_change]
        return value, functools.reduce(jnp.add, parts) if parts else jnp.zeros_like(value)

    power.defjvp(rule, symbolic_zeros=True)
    return power


@_with_power_rule
def _field_raised(base: Array, exponent: Array) -> Array:
    """The exponents of risk aversion 1 and 2 need no logarithm, and are several times faster again."""
    base = base.astype(jnp.result_type(base, exponent))
    simple = (exponent == -1) | (exponent == -2) | (exponent == -0.5)
    return jax.lax.cond(simple, _through_inverse, _through_logs, base, exponent)


@_with_power_rule
def raised_or_one(base: Array, exponent: Array) -> Array:
    """`raised`, for one exponent that is often zero, and then costs nothing."""
    return jax.lax.cond(exponent == 0, jnp.ones_like, lambda x: _through_logs(x, exponent), base)
