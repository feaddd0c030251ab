"""The table of rules. A rule names the parameters that it knows, so a new JAX can cost time but never an answer."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax.extend.core import JaxprEqn

Kernel = Callable[..., Any]
"""From NumPy arrays or scalars, which it leaves as they are, to the results of one equation."""
Rule = TypeVar("Rule", bound=Callable[..., Kernel | None])

RULES: dict[str, tuple[Callable[..., Kernel | None], frozenset[str]]] = {}

# Many primitives have these parameters, and None asks for nothing.
_OPTIONS = frozenset({"accuracy", "out_dtype", "out_sharding", "sharding"})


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
    given = {name: value for name, value in equation.params.items() if value is not None or name not in _OPTIONS}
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


def operand(equation: JaxprEqn, place: int = 0) -> Any:
    """The shape and type of an operand."""
    return equation.invars[place].aval


def result(equation: JaxprEqn) -> Any:
    """The shape and type of the first result."""
    return equation.outvars[0].aval
