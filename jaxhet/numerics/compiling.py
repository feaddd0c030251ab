"""How programs are compiled: iterative solvers under `vmap`, and long programs that run only briefly."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp

from jaxhet.core.tracing import fresh

Result = TypeVar("Result")


def on_cpu() -> bool:
    """Whether to trace sequential code, which is the fastest on a CPU and the slowest on an accelerator."""
    return jax.default_backend() == "cpu"


def member_by_member(compute: Callable[[], Result]) -> Result:
    """`compute()`, which on a CPU runs under `vmap` as a loop over the members of the batch.

    A vectorised `while_loop` waits for its slowest member and copies its whole state at each step, and a CPU gains
    nothing in return. `compute` may close over traced values, but none may carry a derivative.
    """
    if not on_cpu():
        return compute()
    program, shapes, static = eqx.filter_make_jaxpr(compute)()

    @jax.custom_batching.sequential_vmap
    def run(*captured: Any) -> Any:
        return jax.core.eval_jaxpr(program.jaxpr, captured)

    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), run(*program.consts)), static)


_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def unoptimised(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit(function)`, compiled several times faster to slower code. It cannot be used inside a `jit`."""
    options = {name: value for name, value in _UNOPTIMISED.items() if _xla_knows(name, value)}
    return fresh(eqx.filter_jit(function, compiler_options=options or None))  # pyright: ignore[reportCallIssue]


@functools.cache
def _xla_knows(option: str, value: Any) -> bool:
    try:
        jax.jit(jnp.negative, compiler_options={option: value})(1.0)
    except jax.errors.JaxRuntimeError:
        return False
    return True
