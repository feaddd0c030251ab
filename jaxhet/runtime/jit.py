"""`jit` with a quick start: a plain call is interpreted, until its program has run enough to be worth compiling."""

import contextlib
import dataclasses
import functools
import gc
import inspect
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import numpy as np

from jaxhet.runtime import waiting
from jaxhet.runtime.devices import is_untraced, on_cpu
from jaxhet.runtime.interpreter import allowance, ledger, program_of, to_numpy
from jaxhet.runtime.rules import is_plain

__all__ = ["jit"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ARRAYS = (jax.Array, jax.core.Tracer, np.ndarray, np.generic)
_NUMBERS = (*_ARRAYS, bool, int, float, complex)
_PER_ARRAY = 3e-5  # the seconds that it takes to hand an array to JAX, beside those in `interpreter`
_PATIENCE = 0.5  # so that a long run of calls takes well under twice as long as if it were compiled at once
_STRUCTURES = 256


@dataclasses.dataclass
class _Settings:
    compile_always: bool = False


settings = _Settings()


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, with exact matrix products in whatever it traces. In float32 a GPU would round them to three digits.

    A derivative rule is traced later, and needs its own.
    """

    @functools.wraps(function)
    def exact(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return exact


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Outline:
    """A pytree without its traced leaves, whose places hold None. The types tell `1` from `1.0` and `True`."""

    structure: Any
    constants: tuple[Any, ...]
    types: tuple[type, ...]

    @classmethod
    def of(cls, tree: Any, traced: tuple[type, ...]) -> tuple["_Outline", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        is_traced = [_is_among(type(leaf), traced) for leaf in leaves]
        constants = tuple([None if moves else leaf for leaf, moves in zip(leaves, is_traced, strict=True)])
        arrays = [leaf for leaf, moves in zip(leaves, is_traced, strict=True) if moves]
        return cls(structure, constants, tuple(map(type, constants))), arrays

    def filled(self, arrays: Iterable[Any]) -> Any:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if leaf is None else leaf for leaf in self.constants])


@dataclasses.dataclass(frozen=True)
class _Static:
    arguments: tuple[tuple[str, Any], ...]
    types: tuple[type, ...]  # which tell `2` from `2.0`


_is_among = functools.lru_cache(maxsize=1024)(issubclass)


class _Specialised:
    """A function at one outline of its arguments."""

    def __init__(self, function: Callable[..., Any], name: str, outline: _Outline, traced: tuple[type, ...]) -> None:
        @full_precision
        def of_arrays(*arrays: Any) -> tuple[_Outline, list[Any]]:
            arguments, keywords = outline.filled(arrays)
            result, found = _Outline.of(function(*arguments, **keywords), traced)
            return result, [_strongly_typed(x) for x in found]

        of_arrays.__name__ = name
        self._name = name
        self._jitted = jax.jit(of_arrays)
        self._credits: dict[Any, float] = {}

    def __call__(self, arrays: list[Any]) -> tuple[_Outline, list[Any]]:
        if not is_untraced(arrays):
            return self._jitted(*arrays)
        shapes = tuple([getattr(x, "shape", ()) for x in arrays])
        with contextlib.nullcontext() if shapes in self._credits else waiting.announced(self._name):
            return self._plain_call(arrays, shapes)

    def _plain_call(self, arrays: list[Any], shapes: Any) -> tuple[_Outline, list[Any]]:
        if self._credits.setdefault(shapes, math.inf) > 0 and _may_interpret(arrays):
            with waiting.compiling(), without_garbage_collection():
                traced = self._jitted.trace(*arrays)
                if self._credits[shapes] == math.inf:
                    plain = all(map(is_plain, traced.jaxpr.out_avals)) and is_untraced(traced.jaxpr.consts)
                    self._credits[shapes] = allowance(traced.jaxpr.eqns, _PATIENCE) if plain else 0
            if self._credits[shapes] > 0 and len(traced.jaxpr.in_avals) == len(arrays):
                return self._interpreted(traced, arrays, shapes)
        with waiting.compiling():
            return self._jitted(*arrays)

    def _interpreted(self, traced: Any, arrays: list[Any], shapes: Any) -> tuple[_Outline, list[Any]]:
        before = ledger.interpreting + ledger.compiling
        with np.errstate(all="ignore"), without_garbage_collection():
            found = program_of(traced.jaxpr)(*map(to_numpy, arrays, traced.jaxpr.in_avals))
        spent = ledger.interpreting + ledger.compiling - before
        self._credits[shapes] -= spent + _PER_ARRAY * (10 + len(arrays) + len(found))
        # JAX may keep the very memory, which could be an argument's.
        return traced.out_tree.unflatten(jax.device_put([np.array(x) for x in found]))


def _strongly_typed(x: Any) -> Any:
    """NumPy has no weak types, so neither executor returns one."""
    aval = jax.typeof(x)
    return jax.lax.convert_element_type(x, aval.dtype) if aval.weak_type else x


def _may_interpret(arrays: list[Any]) -> bool:
    if settings.compile_always or not on_cpu():
        return False
    debugging = any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))
    placed = any(isinstance(x, jax.Array) and x.committed for x in arrays)
    return not (debugging or placed)


@contextlib.contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Tracing makes a million objects that all live on, and Python would search them again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


_specialisers: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _tiered(function: Callable[Arguments, Result], traced: tuple[type, ...]) -> Callable[Arguments, Result]:
    name = getattr(function, "__name__", type(function).__name__)
    is_function = inspect.isfunction(function)
    held = weakref.proxy(function) if is_function else function
    specialised = functools.lru_cache(_STRUCTURES)(functools.partial(_Specialised, held, name))
    if is_function:  # as under `jax.jit`, wrapping it again finds its programs
        specialised = _specialisers.setdefault(function, specialised)

    @functools.wraps(function, updated=())
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        outline, arrays = _Outline.of((arguments, keywords), traced)
        result, found = specialised(outline, traced)(arrays)
        return result.filled(found)

    return call


def filter_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit`, which traces arrays only. Python's numbers are compiled in, as in `eqx.filter_jit`."""
    return _tiered(function, _ARRAYS)


def jit(
    function: Callable[Arguments, Result],
    *,
    static_argnums: int | Sequence[int] = (),
    static_argnames: str | Sequence[str] = (),
) -> Callable[..., Result]:
    """Like `jax.jit`, but with a first answer that does not wait for the compiler.

    The function is traced once for each shape of its arguments. On a CPU the trace is then run in NumPy, and only
    its hot loops are compiled, until it has been called often enough to be worth compiling whole. The last digits may
    change when that happens, at the same call in every run. On an accelerator, inside another `jit`, `grad` or `vmap`,
    or after `setup(compile="always")`, it is compiled at once. So put it outermost, and in a long loop use `jax.jit`.

    Args:
        function: Any function that works under `jax.jit`. Arrays and numbers among its arguments are traced.
            Anything else, such as a string or a function, is compiled in, and must be hashable.
        static_argnums: The places of arguments that are compiled in although they are numbers, such as a size.
        static_argnames: The names of such arguments.

    Returns:
        A function with the same arguments and results. As under `jax.jit`, a solver inside it does not raise: a
        failure gives NaN and a status.

    Example:
        >>> def rate(beta):
        ...     return jh.equilibrium(jh.models.aiyagari(beta=beta)).values["r"]
        >>> r, slope = jh.jit(jax.value_and_grad(rate))(0.96)
    """
    places = np.atleast_1d(static_argnums).tolist()
    names = [static_argnames] if isinstance(static_argnames, str) else list(static_argnames)
    if not places and not names:
        return _tiered(function, _NUMBERS)
    signature = inspect.signature(function)
    names += [list(signature.parameters)[place] for place in places]
    if unknown := set(names) - set(signature.parameters):
        raise ValueError(f"static_argnames has {min(unknown)!r}, but the function's arguments are {signature}.")

    @functools.wraps(function, updated=())
    def with_static(static: _Static, traced: dict[str, Any]) -> Result:
        bound = inspect.BoundArguments(signature, traced | dict(static.arguments))  # pyright: ignore[reportArgumentType]
        return function(*bound.args, **bound.kwargs)

    tiered = _tiered(with_static, _NUMBERS)

    @functools.wraps(function, updated=())
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = signature.bind(*arguments, **keywords)
        given.apply_defaults()
        traced = dict(given.arguments)
        static = {name: traced.pop(name) for name in dict.fromkeys(names)}
        return tiered(_Static(tuple(static.items()), tuple(map(type, static.values()))), traced)

    return call
