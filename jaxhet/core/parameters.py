"""Parameters as array leaves of a pytree, named by their path."""

import dataclasses
import numbers
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhet.core.limits import LIMITS, check_size
from jaxhet.core.status import Check, SolveError, Status, Tree, is_concrete, unknown_name
from jaxhet.runtime.modules import Module

Scalar = Float[Array, ""]
Numbers = ArrayLike | Sequence[Any]

_SWITCH_ON = 'jaxhet.setup() or jax.config.update("jax_enable_x64", True)'


def as_float(value: Any) -> Float[Array, "..."]:
    """`value` as a floating array, not weakly typed so that it never compiles twice. Float32 stays, to be noticed."""
    if not isinstance(value, jax.Array):
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        value = jnp.asarray(value) if traced else np.asarray(value)
        if value.dtype.kind not in "biuf":
            raise TypeError(f"Expected a number or an array of numbers, got {value.tolist()!r}.")
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    dtype = jax.dtypes.canonicalize_dtype(value.dtype if floating else float)
    if isinstance(value, np.ndarray):
        return jnp.asarray(value.astype(dtype))
    return value if value.dtype == dtype and not value.weak_type else jax.lax.convert_element_type(value, dtype)


def whole_number(name: str, value: Any, least: int = 0) -> int:
    """A count that sets a shape or the length of a loop, and so cannot be traced."""
    if not is_concrete(value):
        raise SolveError(
            f"{name} sets a shape or the length of a loop, so it must be a Python integer and cannot be traced."
        )
    value = value.item() if hasattr(value, "item") and jnp.ndim(value) == 0 else value
    if name in LIMITS and isinstance(value, int | float):
        check_size(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SolveError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def as_names(names: Iterable[str]) -> tuple[str, ...]:
    """One name or several, without repeats."""
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    """A JAX key, from itself or from an integer seed."""
    return jax.random.key(key) if jnp.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer) else key  # pyright: ignore[reportReturnType]


class Parameterized(Module):
    """A module whose numbers are arrays, so that a new value is traced and differentiated instead of recompiled.

    Floats and NumPy arrays are converted on construction, as are integers and lists in fields annotated as floats
    or arrays. Other integers, strings and flags stay as they are and are compiled in.
    """

    _previous: Any = eqx.field(default=None, init=False, repr=False)
    _means: Any = eqx.field(default=None, init=False, repr=False)

    @property
    def previous_period(self) -> Self:
        """This object with the parameters of the date before. In a steady state, that is itself."""
        return self if self._previous is None else self._previous

    def dated_mean(self, name: str) -> Any:
        """On a path, a mean over that date's exogenous states, whose shares need not be those of the long run."""
        return None if self._means is None else self._means.get(name)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not field.metadata.get("static") and _holds_numbers(value, str(field.type)):
                value = as_float(value)
            # Defaults are stored too: Equinox gives a module with exactly five unset fields an unstable structure.
            object.__setattr__(self, field.name, value)


def with_fields(module: Tree, **fields: Any) -> Tree:
    """A copy of `module` with these fields replaced. Its constructor is not rerun."""
    copy = object.__new__(type(module))
    for name, value in (vars(module) | fields).items():
        object.__setattr__(copy, name, value)
    return copy


def with_previous(tree: Tree, previous: Tree | None) -> Tree:
    """`tree` with each module's `previous_period` taken from the like tree `previous`. None leaves them undated."""

    def link(node: Any, before: Any) -> Any:
        if not isinstance(node, Parameterized):
            return node
        fields = {
            field.name: with_previous(
                getattr(node, field.name), None if previous is None else getattr(before, field.name)
            )
            for field in dataclasses.fields(node)
            if field.name not in ("_previous", "_means") and not field.metadata.get("static")
        }
        return with_fields(node, **fields, _previous=None if previous is None else before, _means=None)

    other = tree if previous is None else previous
    return jax.tree.map(link, tree, other, is_leaf=lambda node: isinstance(node, Parameterized))


def with_dated_means(module: Tree, means: Mapping[str, Array] | None) -> Tree:
    """A copy of `module` whose `dated_mean` reads `means`."""
    return with_fields(module, _means=means)


def member(stacked: Any, index: ArrayLike) -> Any:
    """One entry of a tree whose arrays are stacked along their first axis. An index past either end reads that end."""

    def take(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(take, stacked)


def forwards(field: str, *names: str) -> Callable[[type[Tree]], type[Tree]]:
    """Makes these properties and methods of a class those of the module in its `field`, which it wraps."""

    def decorate(cls: type[Tree]) -> type[Tree]:
        for name in names:
            setattr(cls, name, property(operator.attrgetter(f"{field}.{name}")))
        return cls

    return decorate


def _holds_numbers(value: Any, annotation: str) -> bool:
    may_be_floats = isinstance(value, float | np.floating | np.ndarray | jax.Array)
    if may_be_floats and jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return True
    declared = "float" in annotation.lower() or "ArrayLike" in annotation
    if isinstance(value, list | tuple):
        leaves = jax.tree.leaves(value, is_leaf=lambda leaf: isinstance(leaf, eqx.Module))
        numeric = bool(leaves) and all(isinstance(leaf, numbers.Real | jax.Array) for leaf in leaves)
        return numeric and (declared or "Array" in annotation)
    return declared and isinstance(value, numbers.Real | np.ndarray | jax.Array) and not isinstance(value, bool)


def _path_name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_parameters(tree: Any) -> dict[str, Array]:
    """Every floating leaf under its dotted path, such as `"household.beta"`."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {_path_name(path): leaf for path, leaf in leaves if eqx.is_inexact_array(leaf)}


def get_parameter(tree: Any, name: str) -> Array:
    """The leaf at a dotted path."""
    return Named("parameter", named_parameters(tree))[name]


def with_parameters(tree: Tree, values: Mapping[str, ArrayLike]) -> Tree:
    """A copy of `tree` with the leaves at these paths replaced. Shapes are kept, and constructors are not rerun."""
    for name in values:
        get_parameter(tree, name)

    def replace(path: tuple[Any, ...], leaf: Any) -> Any:
        name = _path_name(path)
        return jnp.broadcast_to(jnp.asarray(values[name], leaf.dtype), leaf.shape) if name in values else leaf

    return jax.tree_util.tree_map_with_path(replace, tree)


def at_working_precision(tree: Tree, allow_float32: bool | None) -> Tree:
    """`tree` with every number a float64 array. Float32 is an error unless asked for; None if it cannot be."""
    offer = "." if allow_float32 is None else ", or pass allow_float32=True to accept errors near 1e-3."
    double = jax.dtypes.canonicalize_dtype(float) == np.float64
    if not double and not allow_float32:
        raise SolveError(f"jaxhet needs float64, which JAX leaves off. Run {_SWITCH_ON} before making any array{offer}")

    def convert(path: tuple[Any, ...], leaf: Any) -> Any:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            return leaf
        leaf = as_float(leaf)
        if double and leaf.dtype != np.float64:
            if not allow_float32:
                raise SolveError(
                    f"{_path_name(path[1:])} is {leaf.dtype}, so it is already rounded to about 7 digits. Make it in "
                    f"float64, after {_SWITCH_ON}{offer}"
                )
            return leaf.astype(float)
        return leaf

    return jax.tree_util.tree_map_with_path(convert, tree)


def flat(values: Mapping[str, Array]) -> Float[Array, " entries"]:
    """All the entries of `values`, in order."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(value) for value in values.values())])


def unflat(entries: Float[Array, "*dates entries"], like: Mapping[str, Any], kind: str = "unknown") -> "Named":
    """The inverse of `flat`, on the last axis."""
    values = {}
    start = 0
    for name, value in like.items():
        values[name] = entries[..., start : start + value.size].reshape((*entries.shape[:-1], *value.shape))
        start += value.size
    return Named(kind, values)


def finite_checks(tree: Any, prefix: str = "") -> tuple[Check, ...]:
    """That no parameter holds NaN or infinity."""
    parameters = named_parameters(without_gradient(tree))
    if not parameters:
        return ()
    finite = jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in parameters.values()]))
    owner = np.repeat(np.arange(len(parameters)), [leaf.size for leaf in parameters.values()])
    names = "".join("|" + re.sub(r"[|{}]", "", name) for name in parameters)
    message = f"{prefix}{{which:{names}}} is NaN or infinite. Give a number."
    first = jnp.argmin(finite)
    return (Check(finite[first], Status.INVALID_INPUT, message, which=jnp.asarray(owner)[first]),)


def rounding_slack(x: Array, least: float = 1e-8) -> float:
    """How far rounding, in the arithmetic or in a user's digits, may leave a sum of probabilities from one."""
    return max(least, 100 * float(jnp.finfo(x.dtype).eps))


def shares_check(name: str, shares: Array, least_slack: float = 1e-8) -> Check:
    """That `shares` are a probability distribution."""
    total = jnp.sum(shares)
    valid = (shares >= -1e-12) & (jnp.abs(total - 1) <= rounding_slack(shares, least_slack))
    message = name + " must be non-negative and sum to one; they sum to {total:.10g}, and the least is {least:g}."
    return Check(valid, Status.INVALID_INPUT, message, total=total, least=jnp.min(shares))


def escape(text: str) -> str:
    """`text` made safe as part of a `Check`'s message template."""
    return text.replace("{", "{{").replace("}", "}}")


def without_gradient(tree: Tree) -> Tree:
    """`jax.lax.stop_gradient` for a tree that also holds things other than arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


class Named(dict[str, Any]):
    """A dict whose error on a misspelt key suggests the right one."""

    def __init__(self, kind: str, entries: Mapping[str, Any]) -> None:
        super().__init__(entries)
        self.kind = kind

    def __missing__(self, key: str) -> Any:
        raise UnknownName(unknown_name(self.kind, key, self))


class Watched(Mapping[str, Array]):
    """Values that remember which names were asked for."""

    def __init__(self, entries: Mapping[str, Array]) -> None:
        self.entries = entries
        self.asked: dict[str, None] = {}

    def __getitem__(self, name: str) -> Array:
        self.asked[name] = None
        return self.entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)


class UnknownName(SolveError, KeyError):
    """A misspelt input or variable."""

    def __str__(self) -> str:
        return self.args[0]


jax.tree_util.register_pytree_with_keys(
    Named,
    lambda named: ([(jax.tree_util.DictKey(key), value) for key, value in named.items()], (named.kind, tuple(named))),
    lambda layout, values: Named(layout[0], dict(zip(layout[1], values, strict=True))),
)
