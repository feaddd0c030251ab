"""Traces of jaxhet's own code, kept between runs. JAX's cache spares a second run the compiler, but not the tracing.

A stale trace would give wrong numbers, so one is kept only where no code of a user's takes part, and under a name
that covers jaxhet's source, the libraries' versions, JAX's settings, and all of the arguments but their arrays' values.
"""

import contextlib
import dataclasses
import hashlib
import io
import operator
import os
import pathlib
import pickle
import sys
import warnings
import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxhet.core.fingerprints import is_shipped
from jaxhet.core.status import is_untraced


@dataclasses.dataclass(frozen=True)
class _Array:
    """The place of an array among the leaves of a pytree."""

    shape: tuple[int, ...] = ()
    dtype: Any = None
    weak: bool = False


def _source() -> bytes:
    files = sorted(pathlib.Path(__file__).parents[1].rglob("[a-z_]*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest() if files else os.urandom(32)


_IMPORTED = _source()
_folders: dict[str, dict[Any, Callable[[list[Any]], Any] | None]] = {}


def keep_traces_in(folder: str | None) -> None:
    """Only this user may be able to write in `folder`, because its entries are unpickled."""
    calls = {} if folder is None else {folder: _folders.get(folder, {})}
    _folders.clear()
    _folders.update(calls)


def kept_call(function: Callable[..., Any], options: Any, arguments: tuple, keywords: dict) -> Callable[[], Any] | None:
    """The call of a jitted `function`, compiled with these `options`, from a kept trace. None if it can have none."""
    if not _folders or not is_untraced((arguments, keywords)):
        return None
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    debugging = settings["jax_disable_jit"] or settings["jax_debug_nans"] or settings["jax_debug_infs"]
    if folder not in _folders or debugging or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return None
    leaves, structure = jax.tree.flatten((arguments, keywords))
    arrays = [x for x in leaves if eqx.is_array(x)]
    outline = tuple(_Array(x.shape, x.dtype, jax.typeof(x).weak_type) if eqx.is_array(x) else x for x in leaves)
    calls, key = _folders[folder], (structure, outline, repr(settings))
    if (call := calls.get(whole := (function, repr(options), key), ...)) is ...:
        call = calls[whole] = _read_or_trace(folder, function, options, key, arrays)
    return call and (lambda: call(arrays))


def _filled(structure: Any, outline: Any, arrays: Any) -> Any:
    rest = iter(arrays)
    return structure.unflatten([next(rest) if isinstance(x, _Array) else x for x in outline])


def _read_or_trace(folder: str, function: Any, options: Any, key: tuple, arrays: list[Any]) -> Any:
    name = f"{function.__module__}.{function.__qualname__}"
    versions = [sys.version, *(sys.modules[x].__version__ for x in ("jax", "jaxlib", "equinox", "numpy"))]
    described = _description((_IMPORTED, versions, name, key))
    if described is None or not name.startswith("jaxhet.") or "<" in name:
        return None
    path = pathlib.Path(folder, f"trace-{hashlib.sha256(described).hexdigest()}-cache")
    try:
        program, result = pickle.loads(zlib.decompress(path.read_bytes()))
    except Exception:  # it is missing, or damaged in any way
        if (entry := _traced(function, key, arrays)) is None or _source() != _IMPORTED:
            return None
        with contextlib.suppress(OSError):
            (unfinished := path.with_name(f"{os.getpid()}-{path.name}")).write_bytes(zlib.compress(entry, 1))
            unfinished.replace(path)
        program, result = pickle.loads(entry)
    run, (outline, structure) = jax.jit(program.call, compiler_options=options), jax.tree.flatten(result)
    return lambda arrays: _filled(structure, outline, run(*arrays))


def _traced(function: Any, key: tuple, arrays: list[Any]) -> bytes | None:
    """The program and the outline of its result, pickled. None if that would lose anything, such as a warning."""
    results = []

    @jax.jit
    def flat(*arrays: Any) -> list[Any]:
        arguments, keywords = _filled(key[0], key[1], arrays)
        result = function(*arguments, **keywords)
        results.append(jax.tree.map(lambda x: _Array() if eqx.is_array(x) else x, result))
        return [x for x in jax.tree.leaves(result) if eqx.is_array(x)]

    with warnings.catch_warnings(record=True, action="always") as raised:
        flat.trace(*arrays)
    for warning in raised:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    try:  # JAX's own format for an export needs another package, and forgets weak types
        entry = pickle.dumps((dataclasses.replace(jax.export.export(flat)(*arrays), _get_vjp=None), results[0]))
        whole = jax.tree.flatten(pickle.loads(entry)[1]) == jax.tree.flatten(results[0])
    except Exception:  # such as a program that calls back to Python
        return None
    return entry if whole and all(warning.category is DeprecationWarning for warning in raised) else None


def _description(value: Any) -> bytes | None:
    """Of `value` and the constants of its classes. None if any code in either is a user's, as in a patched class."""
    stream, classes = io.BytesIO(), {}

    class Pickler(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, type) and part.__module__.startswith("jaxhet."):
                classes.update(dict.fromkeys(base for base in part.__mro__ if base.__module__.startswith("jaxhet.")))
            if not is_shipped(part):
                raise pickle.PicklingError
            return NotImplemented

    pickler = Pickler(stream)
    pickler.fast = True  # so that equal values give equal bytes, whichever of them are one object
    try:
        pickler.dump(value)
    except Exception:
        return None
    members = [(name, x) for kind in classes for name, x in vars(kind).items() if name != "__new__"]
    members = [(name, getattr(x, "fget", getattr(x, "__func__", x))) for name, x in members]
    constants = [(name, x) for name, x in members if isinstance(x, int | float | str | operator.attrgetter)]
    if not all(isinstance(x, operator.attrgetter) or is_shipped(x) for _, x in members):
        return None
    return stream.getvalue() + repr(constants).encode()
