"""Linear maps that are applied many times, with their entry-by-entry arithmetic done once.

`jax.linearize` replays every product, quotient and selection of the chain rule at each call, and XLA does not merge
them. Between two operations that mix entries, such as gathers and matrix products, they amount to one array of
factors for each source, and those are computed here ahead of the calls.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from jaxhet.numerics.compiling import stored
from jaxhet.runtime.jaxprs import bind

_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
    "select_n": lambda *x: jax.lax.select_n(*jnp.broadcast_arrays(*x)),
}

Source = tuple[int, int]
"""A step, counted from one, and which of its results. Step zero gives the arguments."""


class _Sum(NamedTuple):
    """A tangent, as a sum of flat factors times sources of its own size. A factor of None is one."""

    terms: dict[Source, Array | None]
    shape: tuple[int, ...]


Steps = list[tuple[JaxprEqn, Sequence[Any]]]


def folded(linear: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """The `linear` function of arguments `like` these, which costs more to make and less to apply."""
    (program, shapes), steps = jax.make_jaxpr(linear, return_shape=True)(*like), []
    arguments = [_Sum({(0, k): None}, x.aval.shape) for k, x in enumerate(program.jaxpr.invars)]  # pyright: ignore
    results = _fold(program.jaxpr, [*program.consts, *arguments], steps)

    def apply(*tangents: Any) -> Any:
        sources, sums = [jax.tree.leaves(tangents)], {}

        def value(x: Any) -> Array:
            if not isinstance(x, _Sum):
                return x
            if id(x.terms) not in sums:
                parts = [sources[step][k].ravel() * (1 if f is None else f) for (step, k), f in x.terms.items()]
                plain = all(factor is None for factor in x.terms.values())
                sums[id(x.terms)] = parts[0] if plain else stored(functools.reduce(operator.add, parts))
            return sums[id(x.terms)].reshape(x.shape)

        for equation, operands in steps:
            sources.append(bind(equation.primitive, equation.params, [value(x) for x in operands]))
        return jax.tree.unflatten(jax.tree.structure(shapes), [value(x) for x in results])

    return apply


def _fold(program: Jaxpr, arguments: Sequence[Any], steps: Steps) -> list[Any]:
    """Runs `program` on constants and sums. What cannot be folded joins the `steps`, and gives new sources."""
    known = dict(zip((*program.constvars, *program.invars), arguments, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else known[x] for x in variables]

    for equation in program.eqns:
        known.update(zip(equation.outvars, _fold_one(equation, read(equation.invars), steps), strict=True))
    return read(program.outvars)


def _fold_one(equation: JaxprEqn, operands: Sequence[Any], steps: Steps) -> Sequence[Any]:
    name, settings, sums = equation.primitive.name, equation.params, [x for x in operands if isinstance(x, _Sum)]
    results: list[Any] = [x.aval for x in equation.outvars]
    if not sums:
        return bind(equation.primitive, equation.params, operands)
    if name == "jit":
        return _fold(settings["jaxpr"].jaxpr, [*settings["jaxpr"].consts, *operands], steps)
    if name == "squeeze" or (name == "reshape" and settings["dimensions"] is None):
        return [_Sum(sums[0].terms, results[0].shape)]
    if name not in _ENTRYWISE or any(x.shape != results[0].shape for x in sums):
        steps.append((equation, operands))
        return [_Sum({(len(steps), k): None}, x.shape) for k, x in enumerate(results)]

    # The operation is linear, so it acts on each source's factors as it would on the tangents.
    def factor(x: Any, source: Source) -> Any:
        if not isinstance(x, _Sum):
            return jnp.broadcast_to(x, results[0].shape).ravel() if jnp.ndim(x) else x
        return jnp.asarray(source in x.terms, results[0].dtype) if x.terms.get(source) is None else x.terms[source]

    sources = dict.fromkeys(source for x in sums for source in x.terms)
    return [_Sum({s: _ENTRYWISE[name](*(factor(x, s) for x in operands)) for s in sources}, results[0].shape)]
