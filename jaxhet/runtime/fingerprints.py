"""Fingerprints of users' Python code: its instructions, and every global, closure cell and attribute that it reads.

JAX keys a trace on the function and the shapes alone, and so misses a change in any of those. Installed libraries are
taken by name. What code gets from a file or from the environment is not seen.

Tracing the hooks at each call would see more, but would add a quarter to a warm steady state on 7 x 120 states, and run
their side effects each time. A checkpoint stores these names and digests, so their form must stay.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import importlib.util
import inspect
import itertools
import os
import re
import site
import sys
import types
import weakref
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

_SCALARS = frozenset({bool, int, float, complex, str, bytes, type(None), type(...), range})
_CONSTRUCTORS = ("__init__", "__post_init__", "__check_init__")
_WRITING = frozenset({"append", "extend", "write", "flush", "put"})
_LARGE_BYTES = 1 << 16
_SITE_FOLDERS = tuple(os.path.join(folder, "") for folder in (*site.getsitepackages(), site.getusersitepackages()))
# Names that Python or a notebook sets, such as `__spec__`, `_`, `_3`, `_i3` and `_oh`.
_HISTORY = re.compile(r"__.*|_(i*\d*|[dio]h)|In|Out|exit|quit|get_ipython")

_traced_with: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


class _Numbers(NamedTuple):
    """An array's contents now, or their checksum if they are many."""

    dtype: np.dtype
    shape: tuple[int, ...]
    contents: bytes | int


class Fingerprint:
    """`parts` holds, for each function and class reached, a list that changes whenever what it reads changes.

    `opaque` names the types of any objects whose contents could not be read. Those count by identity. `tracers` are
    the traced values that the code closes over.
    """

    def __init__(self, arguments: Any = None) -> None:
        self.parts: dict[Any, list[Any]] = {}
        self.opaque: list[str] = []
        self.tracers: list[Any] = []
        self._open: dict[int, int] = {}
        self._own_packages: set[str] = set()
        self._add_arguments(arguments)

    @classmethod
    def of(cls, code: Any) -> "Fingerprint":
        """Of a function, or of any other callable."""
        found = cls()
        found._own_packages.add(str(getattr(code, "__module__", "")).partition(".")[0])
        found.parts[None] = []
        found._visit(code, found.parts[None])
        return found

    def _add_arguments(self, value: Any) -> None:
        """Add the code that comes with the arguments of a jitted function, but not the numbers that JAX traces."""
        kind = type(value)
        if _holds_no_code(kind):
            return
        if isinstance(value, dict | tuple | list):
            inside = value.values() if isinstance(value, dict) else value
        elif isinstance(value, eqx.Module):
            inside = vars(value).values()
        else:
            inside = ()
            tokens: list[Any] = []
            if kind is types.FunctionType:
                self._own_packages.add(str(value.__module__).partition(".")[0])
            self._visit(value, tokens)
            if not isinstance(value, types.FunctionType | type) and _is_static(value):
                self.parts[value] = tokens
        if kind.__module__ != "builtins" and not kind.__module__.startswith("jaxhet."):
            self._own_packages.add(kind.__module__.partition(".")[0])
            self._add(kind)
        for entry in inside:
            self._add_arguments(entry)

    def _add(self, part: Any) -> bool:
        """Add a function or a class, unless it is a library's."""
        if part not in self.parts:
            if self._is_library(part):
                return False
            tokens = self.parts[part] = []
            for name, value in self._read_by(part):
                tokens.append(name)
                self._visit(value, tokens)
        return True

    @property
    def digest(self) -> str:
        """The same in any process that has the same code and values, under one version of Python."""
        return digest_of(list(self.parts.values())).hex()

    def describe(self) -> dict[str, str]:
        """Each thing read, by a name that its author would know: its value if that is short, or else a digest."""
        found: dict[str, str] = {}

        def note(name: str, value: Any, place: str, depth: int) -> None:
            if depth and isinstance(value, eqx.Module) and not callable(value):
                note(name, type(value).__name__, place, 0)
                for field in dataclasses.fields(value):
                    note(f"{name}.{field.name}", getattr(value, field.name, None), place, depth - 1)
                return
            if isinstance(value, np.ndarray | np.generic | jax.Array) and value.ndim == 0 and _is_numeric(value):
                value = value.item()
            tokens: list[Any] = []
            self._visit(value, tokens)
            label = name + place
            while label in found:
                label += "'"
            found[label] = repr(value) if type(value) in _SCALARS else "#" + digest_of(tokens).hex()[:16]

        for part in list(self.parts):
            if part is None:
                found["the function"] = "#" + digest_of(self.parts[None]).hex()[:16]
                continue
            for name, value in self._read_by(part):
                note(name, value, f" in {part.__name__}", 4)
        return found

    def _is_library(self, part: Any) -> bool:
        if isinstance(part, type):
            return self._is_installed(vars(sys.modules.get(part.__module__, sys.modules["__main__"])))
        return self._is_installed(part.__globals__)

    def _is_installed(self, module: dict[str, Any]) -> bool:
        package, file = _home(module)
        return _is_shipped(package, file) or (file.startswith(_SITE_FOLDERS) and package not in self._own_packages)

    def _read_by(self, part: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(part, type):
            yield "the bases", [base.__name__ for base in part.__bases__]
            for base in part.__bases__:
                self._add(base)
            for name, member in list(vars(part).items()):
                special = name.startswith(("__", "_abc_"))
                if not special or (_is_written(member) and name not in _CONSTRUCTORS):
                    yield name, member
            return
        yield "the code", part.__code__
        if part.__defaults__ or part.__kwdefaults__:
            yield "the defaults", (part.__defaults__, part.__kwdefaults__)
        if part.__dict__:
            yield from ((name, value) for name, value in part.__dict__.items() if not name.startswith("__"))
        cells = _cells(part)
        names = part.__globals__
        for source, name, attributes in _loads(part.__code__):
            if source == "all":
                yield "the globals", _public(names)
                continue
            scope = sys.modules if source == "import" else cells if source == "cell" else names
            if source == "import" and name.startswith("."):
                name = importlib.util.resolve_name(name, names.get("__package__"))
            if name not in scope:
                continue
            value = scope[name]
            logged = attributes and attributes[0] in _WRITING and not inspect.ismodule(value)
            if logged and self._is_library(type(value)):  # no result depends on `log.append(...)`
                continue
            for attribute in attributes:
                if not isinstance(value, types.ModuleType) or _is_shipped(*_home(vars(value))):
                    break
                name = f"{name}.{attribute}"
                value = getattr(value, attribute, None)
            yield name, value

    def _visit(self, value: Any, tokens: list[Any]) -> None:
        kind = type(value)
        if kind in _SCALARS or kind is types.CodeType:
            tokens += (kind.__name__, value)
        elif kind is types.FunctionType and self._add(value):
            tokens.append(weakref.ref(value))
        elif isinstance(value, types.ModuleType) and self._is_installed(vars(value)):
            constants = [] if _is_shipped(*_home(vars(value))) else vars(value).items()
            tokens += (value.__name__, *(x for name, x in constants if type(x) in _SCALARS and name[:2] != "__"))
        elif isinstance(value, type):
            own = self._add(value)
            tokens.append(weakref.ref(value) if own else f"{value.__module__}.{value.__qualname__}")
            for base, name in itertools.product(value.__mro__ if own else (), _CONSTRUCTORS):
                if base in self.parts and _is_written(made := inspect.unwrap(vars(base).get(name, len))):
                    self._visit(made, tokens)
        elif isinstance(value, jax.core.Tracer):
            self.tracers.append(value)
            tokens.append(object())
        elif isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
            tokens.append(numbers_of(value))
        elif id(value) in self._open:
            tokens.append(self._open[id(value)])
        else:
            self._open[id(value)] = len(self._open)
            try:
                inside = self._inside(value)
                tokens += (kind.__name__, len(inside))
                if _SCALARS.issuperset(map(type, inside)):
                    tokens += (*inside, tuple(map(type, inside[:100])))
                else:
                    for entry in inside:
                        self._visit(entry, tokens)
            except Exception:  # whatever an object raises when it will not be copied, or is nested too deeply
                self.opaque.append(kind.__name__)
                tokens.append((id(value),))
            finally:
                del self._open[id(value)]

    def _inside(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (tuple, list):
            return list(value)
        if kind in (dict, types.MappingProxyType):
            return [*value.keys(), *value.values()]
        if kind in (set, frozenset):
            return sorted(value, key=repr)
        if kind is types.FunctionType:  # a library's, which may wrap a user's
            return [value.__globals__.get("__name__"), value.__code__.co_qualname, *_cells(value).values()]
        if kind is types.MethodType:
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, types.ModuleType):
            return [_public(vars(value))]
        if isinstance(value, jax.tree_util.PyTreeDef | types.MemberDescriptorType | types.GetSetDescriptorType):
            return [repr(value)]
        attributes = getattr(value, "__dict__", {})
        if (hasattr(kind, "__wrapped__") or "__wrapped__" in attributes) and self._is_library(kind):  # such as `jit`
            rules = (rule for rule in attributes.values() if isinstance(rule, types.FunctionType | functools.partial))
            return [value.__wrapped__, *rules]
        if isinstance(value, eqx.Module):
            return [kind, vars(value)]
        reduced = value.__name__ if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        return [*reduced[:3], *(list(entries or ()) for entries in reduced[3:5])]


@contextlib.contextmanager
def no_stale_traces(arguments: Any) -> Iterator[list[jax.core.Tracer]]:
    """Drop JAX's traces if users' code among `arguments` reads something changed. Yields the tracers it closes over.

    The old trace may lie in any inner `jit`, loop or derivative rule, even the user's own, so all of them go.
    """
    present = Fingerprint(arguments)
    unknown = [part for part, tokens in present.parts.items() if _traced_with.get(part) != tokens]
    if any(part in _traced_with for part in unknown):
        jax.clear_caches()
        _traced_with.update(Fingerprint(list(_traced_with)).parts)
    try:
        yield present.tracers
    finally:
        if unknown:  # read again, so that what tracing itself changes, such as a memo, is not taken for a change
            _traced_with.update(Fingerprint(arguments).parts)


def numbers_of(array: Any) -> _Numbers:
    array = np.asarray(array if _is_numeric(array) else jax.random.key_data(array))
    small = array.nbytes <= _LARGE_BYTES
    return _Numbers(array.dtype, array.shape, array.tobytes() if small else zlib.crc32(array.ravel().view(np.uint8)))


def digest_of(token: Any) -> bytes:
    """Arrays of doubles count to ten digits, since another processor may round their last ones differently."""
    if isinstance(token, _Numbers):
        contents = token.contents
        if token.dtype == np.float64 and isinstance(contents, bytes) and len(contents) > 8:
            contents = ((np.frombuffer(contents, np.uint64) + np.uint64(1 << 19)) >> np.uint64(20)).tobytes()
        token = [str(token.dtype), token.shape, contents]
    elif isinstance(token, types.CodeType):
        constants = [sorted(x, key=repr) if isinstance(x, frozenset) else x for x in token.co_consts]
        token = [token.co_code, constants, token.co_names, token.co_varnames, token.co_freevars]
    elif isinstance(token, weakref.ref):
        token = getattr(token(), "__name__", "")
    if isinstance(token, tuple | list):
        return hashlib.sha256(b"".join(map(digest_of, token))).digest()
    return hashlib.sha256(token if isinstance(token, bytes) else repr(token).encode()).digest()


def _home(module: dict[str, Any]) -> tuple[str, str]:
    """The package and the file of a module with these names."""
    return str(module.get("__name__")).partition(".")[0], str(module.get("__file__"))


def _is_numeric(array: Any) -> bool:
    return not (isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key))


@functools.cache
def _is_shipped(package: str, file: str) -> bool:
    if package in sys.stdlib_module_names:  # unless a user's file has taken the name
        return file == "None" or file.startswith(str(dis.__file__).removesuffix("dis.py")) or "lib-dynload" in file
    return package in ("jaxhet", "jax", "jaxlib", "equinox", "numpy", "scipy")


@functools.lru_cache(maxsize=256)
def _holds_no_code(kind: type) -> bool:
    if kind in _SCALARS or issubclass(kind, np.ndarray | np.generic | jax.core.Tracer) or "ArrayImpl" in kind.__name__:
        return True
    return kind.__module__ == "jaxhet.core.status"


def _is_static(value: Any) -> bool:
    """Whether `jit` keys on this object, and not on arrays inside it."""
    try:
        hash(weakref.ref(value))
    except TypeError:
        return False
    return jax.tree_util.all_leaves([value])


def _is_written(member: Any) -> bool:
    """Whether a special method is a person's work, and not that of `dataclasses` or another library."""
    if not isinstance(member, types.FunctionType):
        return False
    generated = member.__code__.co_qualname.startswith("__create_fn__")
    return not generated and not _is_shipped(*_home(member.__globals__))


def _public(names: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in names.items() if not _HISTORY.fullmatch(name)}


def _cells(function: types.FunctionType) -> dict[str, Any]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            cells[name] = cell.cell_contents
    return cells


@functools.lru_cache(maxsize=4096)
def _loads(code: types.CodeType) -> tuple[tuple[str, str, tuple[str, ...]], ...]:
    """The outer names that `code` reads: where each is found, the name, and the attributes then taken of it."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    found = []
    for place, step in enumerate(steps):
        later = steps[place + 1 : place + 9]
        if step.opname == "IMPORT_NAME":
            level, taken = (earlier.argval for earlier in steps[place - 2 : place])
            name = "." * level + step.argval
            found += [("import", name, (member,)) for member in taken or ()]
            found += [] if taken else [("import", name, ()), ("import", name.partition(".")[0], ())]
        elif step.opname == "LOAD_GLOBAL" and step.argval in ("globals", "eval", "exec"):
            found.append(("all", "", ()))
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF") and not _only_counts(step, later):
            taken = itertools.takewhile(lambda one: one.opname in ("LOAD_ATTR", "LOAD_METHOD"), later)
            source = "cell" if step.opname == "LOAD_DEREF" else "global"
            found.append((source, step.argval, tuple(one.argval for one in taken)))
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            found += _loads(inner)
    return tuple(dict.fromkeys(found))


def _only_counts(load: dis.Instruction, later: list[dis.Instruction]) -> bool:
    """Whether this is `count += 1` or `counts["calls"] += 1`, on which no result depends."""
    if len(later) < 3:
        return False
    first, second, third = later[:3]
    if first.opname not in ("LOAD_CONST", "LOAD_SMALL_INT"):
        return False
    added = second.argrepr == "+=" and third.opname.startswith("STORE_") and third.argval == load.argval
    return added or second.opname == third.opname == "COPY"
