"""Reading and replaying JAX's traces, since only a trace tells what users' code computes and what it depends on.

Primitives are known by their names, and an unknown one is taken as it is. `make test-newest` tries the newest JAX.
"""

import hashlib
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from jaxhet.runtime.fingerprints import digest_of, numbers_of

Result = TypeVar("Result")
Value = TypeVar("Value")


def bind(primitive: Any, parameters: Mapping[str, Any], operands: Sequence[Any]) -> list[Any]:
    """The results of one equation of a jaxpr."""
    found = primitive.bind(*operands, **primitive.get_bind_params(parameters))
    return found if primitive.multiple_results else [found]


def walk(
    program: ClosedJaxpr | Jaxpr,
    arguments: Iterable[Value],
    apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    constant: Callable[[Any, Any], Value],
) -> list[Value]:
    """The results of `program` on values of any kind.

    `apply(equation, operands)` gives those of one equation, and `constant(array, aval)` makes a value of a constant.
    """
    jaxpr: Any = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, array in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        known[variable] = constant(array, variable.aval)

    def read(atoms: Sequence[Any]) -> list[Value]:
        return [constant(x.val, x.aval) if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def traced_once(function: Callable[..., Result], *arguments: Any) -> tuple[Callable[..., Result], Result]:
    """`function` for the body of a loop without derivatives, and an outline of its result.

    Whatever does not depend on the arguments is computed now, and a jitted call that repeats an earlier one is dropped.
    Inside a loop XLA often fails to do either, and a Krusell-Smith equilibrium then has a fifth more kernels. In the
    outline, each array that does depend on the arguments is a `ShapeDtypeStruct`.
    """
    program, shapes, static = eqx.filter_make_jaxpr(function)(*arguments)
    calls: dict[tuple[int, ...], Sequence[Any]] = {}
    kept: list[tuple[JaxprEqn, list[Any]]] = []

    def now_or_later(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        """A value that must wait for the arguments is its variable."""
        call = (id(equation.params.get("jaxpr")), *map(id, operands))
        if equation.primitive.name == "stop_gradient" or call in calls:
            return calls.get(call, operands)
        if equation.effects or any(isinstance(x, Var) for x in operands):
            kept.append((equation, operands))
            results = equation.outvars
        else:
            results = bind(equation.primitive, equation.params, operands)
        if equation.primitive.name == "jit" and not equation.effects:
            calls[call] = results
        return results

    outputs = walk(program, program.jaxpr.invars, now_or_later, lambda array, _: array)
    leaves, structure = jax.tree.flatten(shapes)

    def run(*arguments: Any) -> Result:
        values = dict(zip(program.jaxpr.invars, jax.tree.leaves(arguments), strict=True))

        def read(operands: list[Any]) -> list[Any]:
            return [values[x] if isinstance(x, Var) else x for x in operands]

        for equation, operands in kept:
            results = bind(equation.primitive, equation.params, read(operands))
            values.update(zip(equation.outvars, results, strict=True))
        return eqx.combine(structure.unflatten(read(outputs)), static)

    outline = [x if isinstance(x, jax.Array) else shape for x, shape in zip(outputs, leaves, strict=True)]
    return run, eqx.combine(structure.unflatten(outline), static)


# Their rules run only while JAX transforms a program, and are then traced into it.
_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "custom_transpose_call", "remat2", "checkpoint")
# A name is no part of what is computed, and a reduction holds its Python function beside the trace of it.
_RESTATED = ("name", "computation")
_digests: weakref.WeakKeyDictionary[Jaxpr, tuple[bytes, list[Any]]] = weakref.WeakKeyDictionary()


def digest_of_trace(part: Any, objects: list[Any]) -> bytes:
    """Of a jaxpr or one of its parameters. Whatever is neither data nor a jaxpr is added to `objects`."""
    if isinstance(part, ClosedJaxpr | Jaxpr):  # one class in newer versions of JAX
        jaxpr, constants = (part.jaxpr, part.consts) if isinstance(part, ClosedJaxpr) else (part, ())
        if jaxpr not in _digests:
            inside: list[Any] = []
            _digests[jaxpr] = _digest_of_equations(jaxpr, inside), inside
        objects += _digests[jaxpr][1]
        return _digests[jaxpr][0] + digest_of_trace(tuple(constants), objects)
    if isinstance(part, tuple | list):
        return hashlib.sha256(b"|".join([digest_of_trace(entry, objects) for entry in part])).digest()
    if part is None or isinstance(part, int | float | complex | str | np.dtype | type):
        return repr(part).encode()
    if type(part).__name__ == "CustomRoot" and hasattr(part, "solve_jaxpr"):  # newer JAX; the rest of it is rules
        return digest_of_trace(part.solve_jaxpr, objects)
    if hasattr(part, "__array__"):
        return digest_of(numbers_of(part))
    if (isinstance(part, jax.sharding.Mesh) or not callable(part)) and " at 0x" not in (text := repr(part)):
        return text.encode()
    objects.append(part)
    return b"object"


def _digest_of_equations(jaxpr: Jaxpr, objects: list[Any]) -> bytes:
    places = {variable: place for place, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [(atom.val,) if isinstance(atom, Literal) else places[atom] for atom in atoms]

    steps = []
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
        settings = [value for key, value in sorted(equation.params.items()) if key not in _RESTATED]
        if name in _RULES:
            settings = [value for value in settings if isinstance(value, ClosedJaxpr | Jaxpr)]
        steps.append((name, read(equation.invars), settings, repr(shapes)))
        places.update({variable: len(places) + place for place, variable in enumerate(equation.outvars)})
    return digest_of_trace((steps, read(jaxpr.outvars)), objects)


def read_by(function: Callable[..., Any], *given: Mapping[str, Array]) -> list[tuple[str, ...]]:
    """For each dict that `function` is `given`, the keys on which its result may depend, whatever their values."""
    if not any(given):
        return [() for _ in given]
    program = jax.make_jaxpr(lambda arguments: function(*arguments))(given).jaxpr
    used = jax.tree.structure(given).unflatten(dce_jaxpr(program, [True] * len(program.outvars))[1])
    return [tuple(key for key in entries if flags[key]) for entries, flags in zip(given, used, strict=True)]
