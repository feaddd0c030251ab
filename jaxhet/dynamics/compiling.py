"""Compilation for programs that are long but run only briefly."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def unoptimised(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit(function)`, compiled several times faster to slower code. It cannot be used inside a `jit`."""
    try:
        jax.jit(jnp.negative, compiler_options=_UNOPTIMISED)(1.0)
    except jax.errors.JaxRuntimeError:  # this version of XLA does not know the options
        return eqx.filter_jit(function)
    return eqx.filter_jit(function, compiler_options=_UNOPTIMISED)  # pyright: ignore[reportCallIssue]
