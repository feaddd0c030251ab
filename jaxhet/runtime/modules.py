"""The base of the pytrees whose methods are called on every solve.

Equinox makes each bound method a pytree by running a constructor. That adds 15% to a warm steady state and its mean on
7 x 120 states. Here `__getattribute__` puts the same pytree together from its structure.
"""

import functools
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax


class Module(eqx.Module):
    """An Equinox module whose methods are quick to look up."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str, /) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not types.MethodType or found.__self__ is not self or name.startswith("__"):
                return found
            return _structure_when_bound(found.__func__).unflatten([self])


@functools.lru_cache(maxsize=4096)
def _structure_when_bound(function: Callable[..., Any]) -> Any:
    holder = object.__new__(eqx.Module)
    object.__setattr__(holder, "method", types.MethodType(function, holder))
    return jax.tree.structure(holder.method, is_leaf=lambda node: node is holder)  # pyright: ignore[reportAttributeAccessIssue]
