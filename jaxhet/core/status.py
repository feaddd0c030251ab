"""How a computation says that it failed: an error on concrete values, a status and NaN under `jit` or `vmap`."""

import difflib
import enum
import string
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxhet.runtime.jit import jit
from jaxhet.runtime.modules import Module

__all__ = ["Check", "SolveError", "Status"]

Tree = TypeVar("Tree")


class Status(enum.IntEnum):
    """Why a result is missing. Results hold it as an integer array: `Status(int(result.status))` gives its name."""

    OK = 0
    INVALID_INPUT = 1
    BELOW_NATURAL_LIMIT = 2
    NO_STATIONARY_DISTRIBUTION = 3
    POLICY_NOT_CONVERGED = 4
    DISTRIBUTION_NOT_CONVERGED = 5
    GRID_TOP_BINDS = 6
    NOT_BRACKETED = 7
    EQUILIBRIUM_NOT_CONVERGED = 8
    INFINITE_MOMENT = 9
    UNDEFINED_MOMENT = 10
    TRANSITION_NOT_CONVERGED = 11
    HORIZON_TOO_SHORT = 12
    NO_STABLE_SOLUTION = 13
    MANY_STABLE_SOLUTIONS = 14
    EXPLOSIVE = 15
    TARGETS_NOT_REACHED = 16
    FIT_NOT_CONVERGED = 17
    NOT_FINITE = 18
    NO_OPTIMAL_POLICY = 19
    NOT_CONCAVE = 20
    IDENTITY_BROKEN = 21
    NOT_DIFFERENTIABLE = 22
    OUT_OF_MEMORY = 23
    WORKER_KILLED = 24
    GRID_TOO_COARSE = 25


class SolveError(ValueError):
    """The model has no result at these values. The message names the cause and the remedy; `status` classifies it."""

    def __init__(self, message: str, status: Status = Status.INVALID_INPUT) -> None:
        super().__init__(message)
        self.status = status


class _Wording(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return format_spec.split("|")[1 + int(value)] if format_spec.startswith("|") else format(value, format_spec)


@jax.tree_util.register_pytree_node_class
class Check:
    """One condition that a result must meet, with what to say if it does not.

    `message` is a `str.format` template over `values`, so a check can leave `jit` and be worded afterwards;
    `{k:|one|two}` picks a word by the integer `k`. Write `passed` so that NaN fails it: `x < 1`, never `~(x >= 1)`.
    """

    # Results hold dozens of checks, and as Equinox modules they would add milliseconds to every call.
    __slots__ = ("message", "passed", "status", "values")

    def __init__(self, passed: ArrayLike, status: Status, message: str, **values: ArrayLike) -> None:
        self.passed: Bool[Array, ""] = jnp.all(jnp.asarray(passed))
        self.status = status
        self.message = message
        self.values = {name: jax.lax.stop_gradient(jnp.asarray(value)) for name, value in values.items()}

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Status, str]]:
        return (self.passed, self.values), (self.status, self.message)

    @classmethod
    def tree_unflatten(cls, static: tuple[Status, str], arrays: tuple[Any, Any]) -> "Check":
        check = object.__new__(cls)
        check.status, check.message = static
        check.passed, check.values = arrays
        return check

    def describe(self) -> str:
        """The message, with concrete values filled in."""
        return _Wording().format(self.message, **{name: np.asarray(value)[()] for name, value in self.values.items()})

    def __repr__(self) -> str:
        return f"Check({self.status.name}, passed={self.passed})"


class Checked(Module):
    """A result that carries its evidence. The first of its `checks` to fail gives its status and message."""

    checks: eqx.AbstractVar[tuple[Check, ...]]

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status`, as an array so that each member of a batch has its own."""
        return status_of(self.checks)

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    @property
    def message(self) -> str:
        """Why a single concrete result failed and what to change; empty if it did not."""
        failure = first_failure(self.checks)
        return "" if failure is None else failure.describe()


@jit
def status_of(checks: Sequence[Check]) -> Int[Array, ""]:
    """The status of the first failed check."""
    status = jnp.zeros((), jnp.int32)
    for check in reversed(checks):
        status = jnp.where(check.passed, status, jnp.int32(check.status))
    return status


def at_failure(check: Check, unit: str, *, latest: bool = True, labels: Array | None = None) -> Check:
    """One check from one for each age or date. A fault in a policy spreads backward, so the latest is its source."""
    place = check.passed.size - 1 - jnp.argmin(check.passed[::-1]) if latest else jnp.argmin(check.passed)
    values = {name: value[place] for name, value in check.values.items()}
    values[f"failed_{unit}"] = place if labels is None else labels[place]
    return Check(check.passed[place], check.status, f"At {unit} {{failed_{unit}}}: {check.message}", **values)


def is_concrete(tree: Any) -> bool:
    """Whether every leaf has a value now, which it does not under `jit` or `vmap`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def first_failure(checks: Iterable[Check]) -> Check | None:
    """The first check known to have failed. Traced and batched checks are not known."""
    for check in checks:
        passed = check.passed
        if not isinstance(passed, jax.core.Tracer) and not passed.ndim and not passed and is_concrete(check):
            return check
    return None


def raise_on_failure(checks: Iterable[Check]) -> None:
    """Raise `SolveError` for the first failed check, unless values are being traced by `jit` or `vmap`.

    Under a trace even a check on constants stays silent, so that a batch never raises.
    """
    checks = tuple(checks)
    failure = first_failure(checks) if is_concrete(checks) else None
    if failure is not None:
        raise SolveError(failure.describe(), failure.status)


def nan_unless(ok: ArrayLike, tree: Tree) -> Tree:
    """Make every floating leaf NaN unless `ok`. It multiplies, so that derivatives are NaN too and never 0."""

    def masked(leaf: Any) -> Any:
        return leaf * jnp.where(ok, 1, jnp.nan).astype(leaf.dtype) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(masked, tree)


def require(value: Tree, *checks: Check) -> Tree:
    """`value` if all checks pass. Otherwise an error on concrete values, and NaN under a trace."""
    raise_on_failure(checks)
    return value if is_concrete(checks) else nan_unless(status_of(checks) == Status.OK, value)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a misspelt name: the nearest known one, then all of them."""
    names = list(known)
    # A path also answers to its last part, so that "beta" leads to "household.beta" and not to "delta".
    spellings = {other.rpartition(".")[2].lower(): other for other in reversed(names)}
    spellings |= {other.lower(): other for other in names}
    close = difflib.get_close_matches(str(name).lower(), spellings, n=1)
    hint = f" Did you mean {spellings[close[0]]!r}?" if close else ""
    return f"Unknown {kind} {name!r}.{hint} Known: {', '.join(map(repr, names)) or 'none'}."
