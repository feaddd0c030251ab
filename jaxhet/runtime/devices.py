"""The choice of device: that of a call's arrays, or else `jax.default_device`, or else JAX's default backend.

The default device is part of the key of JAX's traces, so code traced for one platform never serves another.
`materialize` rests on how XLA fuses operations. If that changes it costs time, and never an answer.
"""

import contextlib
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.backend import backends
from jax.extend.core import get_opaque_trace_state

Tree = TypeVar("Tree")

with jax.core.eval_context():
    _PLAIN_PYTHON = get_opaque_trace_state()


def is_untraced(arguments: Any) -> bool:
    """Whether a call comes from plain Python. Inside a `jit` even an operation on constants is traced."""
    if get_opaque_trace_state() != _PLAIN_PYTHON:
        return False
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))


def platform() -> str:
    """The platform on which work now runs, such as "cpu" or "gpu"."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def on_cpu() -> bool:
    """Whether to trace sequential code, which is the fastest on a CPU and the slowest on an accelerator."""
    return platform() == "cpu"


def local_devices() -> tuple[Any, ...]:
    """The devices over which to spread a batch: this process's on the default platform, or the one that is pinned."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def on_device_of(arguments: Any) -> contextlib.AbstractContextManager[Any]:
    """Make the device to which `arguments` are committed the default, if it is on another platform.

    JAX runs the call there in any case, so that is the platform to trace for. Under a transformation nothing changes,
    because the outermost call decides where the program runs.
    """
    if list(backends()) == [jax.default_backend()]:
        return contextlib.nullcontext()
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            device = min(leaf.sharding.addressable_devices, key=lambda device: device.id)
            if device.platform != platform() and is_untraced(arguments):
                return jax.default_device(device)
            break
    return contextlib.nullcontext()


def preferring_cpu() -> contextlib.AbstractContextManager[Any]:
    """Make the CPU the default, unless it is already or `JAX_PLATFORMS` leaves it out."""
    if on_cpu() or "cpu" not in backends():
        return contextlib.nullcontext()
    return jax.default_device("cpu")


def materialize(arrays: Tree) -> Tree:
    """`arrays`, written to memory here. Without this, a steady state with two assets takes 1.4 times as long.

    On a CPU, XLA would compute them inside the gather, scatter or stack that reads them, without vector instructions.
    It removes an optimisation barrier before it decides that, but keeps a conditional.
    """
    if not on_cpu():
        return arrays
    always = jax.lax.optimization_barrier(jnp.asarray(True))
    return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), arrays)
