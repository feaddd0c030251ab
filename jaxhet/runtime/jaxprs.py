"""Reading and replaying JAX's traces."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

Result = TypeVar("Result")


def bind(primitive: Any, parameters: Mapping[str, Any], operands: Sequence[Any]) -> list[Any]:
    """The results of one equation of a jaxpr."""
    found = primitive.bind(*operands, **primitive.get_bind_params(parameters))
    return found if primitive.multiple_results else [found]


def _read(variables: Sequence[Any], values: Mapping[Any, Any]) -> list[Any]:
    return [x.val if isinstance(x, Literal) else values[x] for x in variables]


def _evaluate(equation: JaxprEqn, values: dict[Any, Any]) -> None:
    found = bind(equation.primitive, equation.params, _read(equation.invars, values))
    values.update(zip(equation.outvars, found, strict=True))


def traced_once(function: Callable[..., Result], *arguments: Any) -> tuple[Callable[..., Result], Result]:
    """`function` for the body of a loop without derivatives, and an outline of its result.

    Whatever does not depend on the arguments is computed now, and a jitted call that repeats an earlier one is dropped.
    Inside a loop XLA often fails to do either. In the outline, each array that does depend on them is a
    `ShapeDtypeStruct`.
    """
    program, shapes, static = eqx.filter_make_jaxpr(function)(*arguments)
    known = dict(zip(program.jaxpr.constvars, program.consts, strict=True))
    alias: dict[int, Any] = {}
    calls = {}
    kept = []
    for equation in program.jaxpr.eqns:
        inputs = [alias.get(id(x), x) for x in equation.invars]
        name = equation.primitive.name
        call = (id(equation.params.get("jaxpr")), *map(id, inputs))
        if name == "stop_gradient" or call in calls:
            alias.update(zip(map(id, equation.outvars), calls.get(call, inputs), strict=True))
            continue
        if name == "jit" and not equation.effects:
            calls[call] = equation.outvars
        if not equation.effects and all(isinstance(x, Literal) or x in known for x in inputs):
            _evaluate(equation.replace(invars=inputs), known)
        else:
            kept.append(equation.replace(invars=inputs))
    outputs = [alias.get(id(x), x) for x in program.jaxpr.outvars]
    leaves, structure = jax.tree.flatten(shapes)

    def run(*arguments: Any) -> Result:
        values = known | dict(zip(program.jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        for equation in kept:
            _evaluate(equation, values)
        return eqx.combine(structure.unflatten(_read(outputs, values)), static)

    outline = [leaf if isinstance(x, Literal) else known.get(x, leaf) for x, leaf in zip(outputs, leaves, strict=True)]
    return run, eqx.combine(structure.unflatten(outline), static)


def read_by(function: Callable[..., Any], *given: Mapping[str, Array]) -> list[tuple[str, ...]]:
    """For each dict that `function` is `given`, the keys on which its result may depend, whatever their values."""
    if not any(given):
        return [() for _ in given]
    program = jax.make_jaxpr(lambda arguments: function(*arguments))(given).jaxpr
    used = jax.tree.structure(given).unflatten(dce_jaxpr(program, [True] * len(program.outvars))[1])
    return [tuple(key for key in entries if flags[key]) for entries, flags in zip(given, used, strict=True)]
