"""How programs are compiled: iterative solvers under `vmap`, and long programs that run only briefly."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from jaxhet.core.devices import on_cpu
from jaxhet.core.status import is_untraced
from jaxhet.core.tracing import fresh

Result = TypeVar("Result")

_FEW_STATES = 1500
_JOINED = 8  # XLA fuses no longer concatenation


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
        if _is_invariant(equation, inputs, known):
            operands = [x.val if isinstance(x, Literal) else known[x] for x in inputs]
            known.update(zip(equation.outvars, bind(equation, operands), strict=True))
        else:
            kept.append(equation.replace(invars=inputs))
    outputs = [alias.get(id(x), x) for x in program.jaxpr.outvars]
    leaves, structure = jax.tree.flatten(shapes)

    def run(*arguments: Any) -> Result:
        values = known | dict(zip(program.jaxpr.invars, jax.tree.leaves(arguments), strict=True))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [x.val if isinstance(x, Literal) else values[x] for x in variables]

        for equation in kept:
            values.update(zip(equation.outvars, bind(equation, read(equation.invars)), strict=True))
        return eqx.combine(structure.unflatten(read(outputs)), static)

    outline = [leaf if isinstance(x, Literal) else known.get(x, leaf) for x, leaf in zip(outputs, leaves, strict=True)]
    return run, eqx.combine(structure.unflatten(outline), static)


def _is_invariant(equation: JaxprEqn, inputs: Sequence[Any], known: Mapping[Any, Any]) -> bool:
    return not equation.effects and all(isinstance(x, Literal) or x in known for x in inputs)


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of one equation of a jaxpr."""
    found = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return found if equation.primitive.multiple_results else [found]


def while_loop(proceed: Callable[[Result], Any], advance: Callable[[Result], Result], start: Result) -> Result:
    """`jax.lax.while_loop`, with the state's single numbers carried in vectors. XLA compiles a kernel for each array
    of a loop's state, however small. Integers must be small enough for the state's floats to hold them."""
    if not on_cpu():  # under `vmap`, a counter that the rows share would become one for each
        return jax.lax.while_loop(proceed, advance, start)
    leaves, structure = jax.tree.flatten(start)
    small = [k for k, leaf in enumerate(leaves) if leaf.size == 1]
    dtype, groups = jnp.result_type(*leaves), [small[k : k + _JOINED] for k in range(0, len(small), _JOINED)]

    def pack(state: Result) -> tuple[list[Any], list[Any]]:
        found = structure.flatten_up_to(state)
        vectors = [jnp.concatenate([found[k].astype(dtype).reshape(1) for k in group]) for group in groups]
        return [None if k in small else leaf for k, leaf in enumerate(found)], vectors

    def unpack(packed: tuple[list[Any], list[Any]]) -> Result:
        found = list(packed[0])
        for group, vector in zip(groups, packed[1], strict=True):
            for place, k in enumerate(group):
                found[k] = (
                    jax.lax.slice(vector, (place,), (place + 1,)).reshape(leaves[k].shape).astype(leaves[k].dtype)
                )
        return structure.unflatten(found)

    return unpack(jax.lax.while_loop(lambda x: proceed(unpack(x)), lambda x: pack(advance(unpack(x))), pack(start)))


_UNOPTIMISED = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def unoptimised(function: Callable[..., Any], level: int | None = 0) -> Callable[..., Any]:
    """`eqx.filter_jit(function)`, compiled several times faster to slower code. It cannot be used inside a `jit`.

    At `level` 1 it compiles in twice that time, and runs nearly at full speed. None leaves the level as it is.
    """
    return fresh(function, quick_options(level) or {})


def quick_options(level: int | None = None) -> dict[str, Any] | None:
    """The compiler's options for its older code generator, and any `level`, as far as this version has them."""
    wanted = _UNOPTIMISED | ({} if level is None else {"xla_backend_optimization_level": level})
    return {name: value for name, value in wanted.items() if _xla_knows(name, value)} or None


def call_for_size(function: Callable[..., Result], states: int, *arguments: Any) -> Result:
    """`function(*arguments)`, through XLA's older code generator if the problem is small and nothing is being traced.

    That one compiles much sooner. Its code is slower, but on few `states` most time passes between kernels.
    """
    quick = states <= _FEW_STATES and on_cpu() and is_untraced(arguments)
    return (unoptimised(function, None) if quick else function)(*arguments)


@functools.cache
def _xla_knows(option: str, value: Any) -> bool:
    try:
        jax.jit(jnp.negative, compiler_options={option: value})(1.0)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def stored(arrays: Result) -> Result:
    """`arrays`, written to memory here.

    On a CPU, XLA would compute them inside the gather, scatter or stack that reads them, without vector instructions.
    It removes an optimisation barrier before it decides that, but keeps a conditional.
    """
    if not on_cpu():
        return arrays
    always = jax.lax.optimization_barrier(jnp.asarray(True))
    return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), arrays)
