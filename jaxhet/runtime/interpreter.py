"""Runs a traced program in NumPy, and gives XLA the loops that prove hot.

XLA takes about as long to compile an equation as NumPy takes to compute it five hundred times, and most of a solver's
equations run far less often. So a loop is interpreted until that has cost as much as compiling it would. Costs are
counted and not timed, so that a script gives the same digits at every run.
"""

import functools
import operator
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxhet.runtime import waiting
from jaxhet.runtime.jaxprs import bind, walk
from jaxhet.runtime.rules import Kernel, is_plain, kernel_of, rule, unchanged

# Seconds, as measured on equilibria, gradients and paths. Only their ratios matter.
_PER_EQUATION = 2e-6
_PER_ENTRY = 1.5e-9
_PER_CALL_OF_XLA = 1e-4
_PER_COMPILATION = 0.03
_PER_COMPILED_EQUATION = 2e-3
_LOOP_PATIENCE = 1.25  # a loop's equations take longer to compile than most
_MOST_ENTRIES = 1 << 25  # XLA may never store an array that NumPy must

# Primitives that only call a jaxpr, and the parameter that holds it. Their other parameters serve transformations.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}


class _Ledger(threading.local):
    interpreting = 0.0
    compiling = 0.0


ledger = _Ledger()


class Size(NamedTuple):
    equations: int
    largest: int
    """The number of entries of the largest array."""


_sizes: weakref.WeakKeyDictionary[Any, Size] = weakref.WeakKeyDictionary()
_programs: weakref.WeakKeyDictionary[Any, "Program"] = weakref.WeakKeyDictionary()


def size_of(equations: Sequence[JaxprEqn]) -> Size:
    count = len(equations)
    largest = max((getattr(x.aval, "size", 0) for equation in equations for x in equation.outvars), default=0)
    for inner in (jaxpr for equation in equations for jaxpr in jaxprs_in_params(equation.params)):
        if inner not in _sizes:
            _sizes[inner] = size_of(inner.eqns)
        count += _sizes[inner].equations
        largest = max(largest, _sizes[inner].largest)
    return Size(count, largest)


def _cost_to_compile(size: Size) -> float:
    return _PER_COMPILATION + _PER_COMPILED_EQUATION * size.equations


def allowance(equations: Sequence[JaxprEqn], patience: float = _LOOP_PATIENCE) -> float:
    """What may be spent on these equations before they are compiled: `patience` times the cost of that."""
    size = size_of(equations)
    return 0.0 if size.largest > _MOST_ENTRIES else patience * _cost_to_compile(size)


class _Step(NamedTuple):
    equation: JaxprEqn
    operands: list[int]
    results: list[int]


class Program:
    """A jaxpr as a function of NumPy arrays, with its calls inlined and its dead code left out.

    Each value has a numbered slot, and a large one is dropped after its last use.
    """

    def __init__(self, closed: Any) -> None:
        self._slots: list[Any] = [None] * len(getattr(closed, "jaxpr", closed).invars)
        self._arguments = len(self._slots)
        steps, self._results = self._inlined(closed)
        self._steps: list[tuple[Kernel, Callable[[list[Any]], Any], int | slice]] = []
        self.cost = 0.0
        needed = set(self._results)
        for step in reversed(steps):
            if step.equation.effects or not needed.isdisjoint(step.results):
                self._add_step(step, needed)
        self._steps.reverse()

    def __call__(self, *arguments: Any) -> list[Any]:
        ledger.interpreting += self.cost
        slots = self._slots.copy()
        slots[: self._arguments] = arguments
        for kernel, operands, results in self._steps:
            slots[results] = kernel(*operands(slots))
        return [slots[slot] for slot in self._results]

    def _new_slot(self, value: Any = None) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _inlined(self, closed: Any) -> tuple[list[_Step], list[int]]:
        """The equations on slots, and the slots of the results. A call that repeats an earlier one is left out."""
        steps: list[_Step] = []
        calls: dict[Any, list[int]] = {}

        def constant(value: Any, aval: Any) -> int:
            return self._new_slot(to_numpy(value, aval))

        def inline(equation: JaxprEqn, operands: list[int]) -> list[int]:
            inner = equation.params.get(_CALLS.get(equation.primitive.name, ""))
            if inner is None:
                steps.append(_Step(equation, operands, [self._new_slot() for _ in equation.outvars]))
                return steps[-1].results
            if (call := (inner, *operands)) not in calls or equation.effects:
                calls[call] = walk(inner, operands, inline, constant)
            return calls[call]

        return steps, walk(closed, range(self._arguments), inline, constant)

    def _add_step(self, step: _Step, needed: set[int]) -> None:
        """Steps are added from the last to the first. `needed` has the slots that later ones read."""
        equation, operands, results = step
        for slot, variable in zip(operands, equation.invars, strict=True):
            if slot not in needed and getattr(variable.aval, "size", 0) * _PER_ENTRY > _PER_EQUATION:
                self._steps.append((type(None), _reader([]), slot))
            needed.add(slot)
        several = equation.primitive.multiple_results
        target = (slice(results[0], results[-1] + 1) if results else slice(0)) if several else results[0]
        kernel = kernel_of(equation) or _by_xla(equation)
        self._steps.append((kernel, _reader(operands), target))
        if kernel is not unchanged:
            self.cost += _PER_EQUATION + _PER_ENTRY * sum(getattr(x.aval, "size", 0) for x in equation.outvars)


def _reader(slots: list[int]) -> Callable[[list[Any]], Any]:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


def program_of(jaxpr: Any) -> Program:
    if jaxpr not in _programs:
        _programs[jaxpr] = Program(jaxpr)
    return _programs[jaxpr]


def to_numpy(value: Any, aval: Any) -> Any:
    """What NumPy cannot hold, such as a random key, stays as it is. Only XLA will read it."""
    return np.asarray(value, aval.dtype)[()] if is_plain(aval) else value


def _by_xla(equation: JaxprEqn) -> Kernel:
    """The equation alone, compiled when it is first called."""
    compiled = _jitted(equation.primitive, tuple(equation.params.items()))
    cost = [_cost_to_compile(size_of([equation]))]

    def kernel(*operands: Any) -> Any:
        ledger.interpreting += _PER_CALL_OF_XLA
        ledger.compiling += cost.pop() if cost else 0
        with waiting.compiling():
            found = compiled(*operands)
        results = [to_numpy(x, variable.aval) for x, variable in zip(found, equation.outvars, strict=True)]
        return results if equation.primitive.multiple_results else results[0]

    return kernel


@functools.lru_cache(maxsize=256)
def _jitted(primitive: Any, parameters: tuple[tuple[str, Any], ...]) -> Callable[..., list[Any]]:
    return jax.jit(lambda *operands: bind(primitive, dict(parameters), operands))


@rule("while")
def _while(equation: JaxprEqn, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> Kernel:
    compiled = _by_xla(equation)
    credit = allowance([equation])
    constants = cond_nconsts + body_nconsts

    def loop(*operands: Any) -> Sequence[Any]:
        nonlocal credit
        test = functools.partial(program_of(cond_jaxpr), *operands[:cond_nconsts])
        state = operands[constants:]
        while (going := test(*state)[0]).any():
            if credit <= 0:
                return compiled(*operands[:constants], *state)
            before = ledger.interpreting
            new = program_of(body_jaxpr)(*operands[cond_nconsts:constants], *state)
            credit -= ledger.interpreting - before
            if not going.all():  # under `vmap`, the rows that have finished keep their state
                new = [np.where(going.T, x.T, old.T).T for x, old in zip(new, state, strict=True)]
            state = new
        return state

    return loop


@rule("scan")
def _scan(
    equation: JaxprEqn,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: int,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: Any = None,
) -> Kernel:
    if ft_in is not None:  # newer versions of JAX
        num_consts, num_carry, _ = map(len, ft_in.unpack())
    compiled = _by_xla(equation)
    credit = allowance([equation])
    stacked = [x.aval for x in equation.outvars[num_carry:]]

    def loop(*operands: Any) -> Sequence[Any]:
        nonlocal credit
        if credit <= 0 or credit < length * program_of(jaxpr).cost:
            credit = 0
            return compiled(*operands)
        step = functools.partial(program_of(jaxpr), *operands[:num_consts])
        state = operands[num_consts:][:num_carry]
        rows = operands[num_consts + num_carry :]
        stacks = [np.empty(x.shape, x.dtype) for x in stacked]  # pyright: ignore[reportAttributeAccessIssue]
        before = ledger.interpreting
        for place in reversed(range(length)) if reverse else range(length):
            found = step(*state, *[row[place] for row in rows])
            state = found[:num_carry]
            for stack, entry in zip(stacks, found[num_carry:], strict=True):
                stack[place] = entry
        credit -= ledger.interpreting - before
        return [*state, *stacks]

    return loop


@rule("cond")
def _cond(equation: JaxprEqn, branches: Sequence[Any], branches_platforms: Sequence[Any] | None = None) -> Kernel:
    return lambda which, *operands: program_of(branches[which if 0 <= which < len(branches) else -1])(*operands)


@rule("platform_index")
def _platform_index(equation: JaxprEqn, platforms: Sequence[Any]) -> Kernel:
    place = next(place for place, names in enumerate(platforms) if names is None or "cpu" in names)
    return lambda: np.int32(place)


@rule("custom_linear_solve")
def _linear_solve(equation: JaxprEqn, const_lengths: Any, jaxprs: Any) -> Kernel:
    first = const_lengths.matvec + const_lengths.vecmat
    own = slice(first, first + const_lengths.solve)
    return lambda *operands: program_of(jaxprs.solve)(*operands[own], *operands[sum(const_lengths) :])


@rule("name")
def _name(equation: JaxprEqn, name: str) -> Kernel:
    return waiting.show_residual if name == waiting.RESIDUAL else unchanged
