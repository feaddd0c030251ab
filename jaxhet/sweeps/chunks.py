"""Solving one chunk of a sweep's rows, spread over the devices of this process."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from jaxhet.core.status import Status
from jaxhet.core.tracing import Function, Program, trace, why_it_fails
from jaxhet.runtime.devices import local_devices, on_cpu, preferring_cpu
from jaxhet.sweeps.memory import is_out_of_memory, memory_per_device
from jaxhet.sweeps.origins import Origin

Table = Mapping[str, np.ndarray]

UNSOLVED = -1  # the status of a row that has not been tried

# Rows that a device solves together. So many economies of 7 x 120 states take about 10 GB, and more would only make
# checkpoints rarer.
_MOST_TOGETHER = 16_384
# Rows solved in turn come in about so many chunks, to show and keep progress, but no fewer to a device than will
# outlast the writing of a checkpoint.
_CHUNKS_IN_TURN = 256
_FEWEST_IN_TURN = 16

# XLA would time many versions of each kernel on a GPU, which for a large chunk takes minutes.
_WITHOUT_AUTOTUNING: dict[str, Any] = {"xla_gpu_autotune_level": 0}

_NO_ROOM = (
    "One row alone does not fit in memory. Use fewer nodes or states, ask for fewer outputs or derivatives, or use a "
    "device with more memory."
)


class Task(NamedTuple):
    """Rows to solve, and their part of the table. A short chunk is padded to `chunk_size`, so nothing recompiles."""

    rows: Int[np.ndarray, " rows"]
    table: Table
    chunk_size: int

    def part(self, places: int | slice | np.ndarray) -> "Task":
        return Task(self.rows[places], {name: column[places] for name, column in self.table.items()}, self.chunk_size)


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Solved rows. `outputs` holds the leaves of (values, derivatives) by name, each with one entry for each row."""

    rows: Int[np.ndarray, " rows"]
    outputs: dict[str, np.ndarray]
    status: Int[np.ndarray, " rows"]
    messages: list[str]
    release: str = ""  # of jaxhet, if the rows were read from a checkpoint

    @classmethod
    def unsolved(
        cls, rows: Int[np.ndarray, " rows"], like: Table, status: int = UNSOLVED, message: str = ""
    ) -> "Chunk":
        """Rows without a result, each shaped `like` one row. Outputs are NaN, or zero where their type has no NaN."""
        outputs = {
            name: np.full((rows.size, *x.shape), np.nan if jnp.issubdtype(x.dtype, jnp.inexact) else 0, x.dtype)
            for name, x in like.items()
        }
        return cls(rows, outputs, np.full(rows.size, status, np.int32), [message] * rows.size)

    def fill(self, part: "Chunk") -> None:
        """Copy in the rows of `part`, with NaN for the outputs that it lacks. This chunk's rows must be sorted."""
        places = np.searchsorted(self.rows, part.rows)
        for name, column in self.outputs.items():
            if name not in part.outputs and not np.issubdtype(column.dtype, np.inexact):
                self.outputs[name] = column.astype(float)
            self.outputs[name][places] = part.outputs.get(name, np.nan)
        self.status[places] = part.status
        for place, message in zip(places.tolist(), part.messages, strict=True):
            self.messages[place] = message


def map_rows(
    function: Callable[[Any], Any], rows: PyTree[Array], wanted: Bool[Array, " rows"], *, vectorize: bool
) -> PyTree[Array]:
    """`function` of each row, all at once or in turn. In turn, rows that are not `wanted` cost nothing.

    Under `vmap` every row waits for the slowest and takes both sides of each branch, which pays only off the CPU.
    """
    if vectorize:
        return jax.vmap(function)(rows)
    traced_once = jax.jit(function)

    def solve(item: tuple[Any, Array]) -> Any:
        shapes = jax.eval_shape(traced_once, item[0])
        return jax.lax.cond(item[1], traced_once, lambda _: jax.tree.map(jnp.zeros_like, shapes), item[0])

    return jax.lax.map(solve, (rows, wanted))


@functools.lru_cache(maxsize=16)
def compile_chunk(
    program: Program, vectorize: bool, devices: tuple[Any, ...], columns: tuple[tuple[str, jax.ShapeDtypeStruct], ...]
) -> tuple[Callable[..., PyTree[Array]], int]:
    """`run(table, wanted)` for a table of `columns`, and the bytes on each device that fewer rows would reduce.

    Each device runs its own loops on its own rows, and never waits for another.
    """
    solve = functools.partial(map_rows, program.replay, vectorize=vectorize)
    if len(devices) > 1:
        mesh = Mesh(np.array(devices), ("rows",))
        by_row = PartitionSpec("rows")
        solve = jax.shard_map(solve, mesh=mesh, in_specs=by_row, out_specs=by_row, check_vma=False)
    wanted = jax.ShapeDtypeStruct(columns[0][1].shape[:1], bool)
    compiled = jax.jit(solve).lower(dict(columns), wanted).compile(_WITHOUT_AUTOTUNING)
    analysis = compiled.memory_analysis()  # None on a backend that has none
    outputs = getattr(analysis, "output_size_in_bytes", 0)
    scratch = getattr(analysis, "temp_size_in_bytes", 0) if vectorize else 0
    return compiled, outputs + scratch


class Parallelism(NamedTuple):
    """How a process solves rows: on how many devices, and whether each takes its rows together."""

    devices: int
    vectorize: bool

    @classmethod
    def here(cls, vectorize: bool | None) -> "Parallelism":
        return cls(len(local_devices()), not on_cpu() if vectorize is None else vectorize)

    def chunk_size(self, rows: int, processes: int = 1) -> int:
        """Rows in a chunk, if memory allows, when that many such `processes` share a table of `rows`."""
        if not self.vectorize:
            return self.devices * max(_FEWEST_IN_TURN, 1 << (rows // (_CHUNKS_IN_TURN * self.devices)).bit_length())
        return self.devices * _equal_parts(math.ceil(rows / (processes * self.devices)), _MOST_TOGETHER)


def _equal_parts(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that are at `most` so large. Padding costs as much as a row."""
    return math.ceil(total / math.ceil(total / most))


@dataclasses.dataclass
class Job:
    """What it takes to solve any chunk of one sweep. What is left None, the process that solves it decides."""

    function: Function
    example: dict[str, np.ndarray]
    derivatives: tuple[str, ...]
    vectorize: bool | None
    memory: float | None
    _most_rows: int | None = dataclasses.field(default=None, init=False)  # once more have proved too many

    @functools.cached_property
    def program(self) -> Program:
        return trace(self.function, self.example, self.derivatives)

    @functools.cached_property
    def origin(self) -> Origin:
        return Origin.of(self.program)

    @functools.cached_property
    def outline(self) -> PyTree[jax.ShapeDtypeStruct]:
        """One row's (values, derivatives)."""
        return jax.eval_shape(self.program.replay, self.example)

    @functools.cached_property
    def outputs(self) -> Table:
        """The leaves of `outline`, under the names that chunks give them."""
        values = value_names(self.program.outputs)
        slopes = [derivative_name(value, parameter) for value in values for parameter in sorted(self.derivatives)]
        return dict(zip(distinct(values + slopes), jax.tree.leaves(self.outline), strict=True))

    @functools.cached_property
    def _budget(self) -> float:
        return memory_per_device() if self.memory is None else self.memory

    def chunk_size(self, rows: int) -> int:
        """Rows in a task, for a table of `rows`."""
        return Parallelism.here(self.vectorize).chunk_size(rows)

    def solve(self, task: Task) -> Iterator[Chunk]:
        """Solve the rows in order, in chunks of the task's size, or smaller if those do not fit in memory."""
        while task.rows.size:
            size = min(task.chunk_size, self._most_rows or task.chunk_size)
            if (chunk := self._attempt(task.part(slice(size)), size)) is not None:
                task = task.part(slice(size, None))
                yield chunk

    def _attempt(self, task: Task, size: int) -> Chunk | None:
        """The task, solved as one chunk of `size`. None if that is too large, and then later attempts are smaller."""
        devices = local_devices()[:size]
        depth = math.ceil(size / len(devices))
        # Rows are dealt out in turn, so that a short chunk, or a slow stretch of the table, is shared by all devices.
        dealt = np.arange(depth * len(devices)).reshape(depth, -1).T.ravel()
        count = task.rows.size
        try:
            padded = task.part(np.minimum(dealt, count - 1)).table
            columns = tuple((name, jax.ShapeDtypeStruct(x.shape, jnp.result_type(x))) for name, x in padded.items())
            run, memory = compile_chunk(self.program, Parallelism.here(self.vectorize).vectorize, devices, columns)
            if memory > self._budget and depth > 1:
                fitting = max(1, int(depth * self._budget / memory))
                self._most_rows = len(devices) * _equal_parts(depth, fitting)
                return None
            outputs = [np.asarray(x)[np.argsort(dealt)[:count]] for x in jax.tree.leaves(run(padded, dealt < count))]
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if size == 1:
                return Chunk.unsolved(task.rows, self.outputs, Status.OUT_OF_MEMORY, _NO_ROOM)
            self._most_rows = math.ceil(size / 2)
            return None

        chunk = Chunk(task.rows, dict(zip(self.outputs, outputs, strict=True)), np.zeros(count, np.int32), [""] * count)
        finite = np.all([np.isfinite(x).reshape(count, -1).all(axis=1) for x in outputs], axis=0)
        for index in np.flatnonzero(~finite).tolist():
            reason = self._reason(task.part(index).table) or _not_finite(chunk, index)
            chunk.status[index], chunk.messages[index] = reason
        return chunk

    def _reason(self, row: Table) -> tuple[Status, str] | None:
        """Why a row fails. One row is quicker on a CPU, but an accelerator's solvers may fail where a CPU's do not."""
        try:
            with preferring_cpu():
                reason = why_it_fails(self.function, row)
                asked_cpu = on_cpu()
            if reason is None and asked_cpu and not on_cpu():
                return why_it_fails(self.function, row)
            return reason
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return None


def _not_finite(chunk: Chunk, index: int) -> tuple[Status, str]:
    culprits = {name: x[index] for name, x in chunk.outputs.items() if not np.isfinite(x[index]).all()}
    kinds = {"NaN": np.isnan, "infinity": np.isinf}
    given = " or ".join(kind for kind, test in kinds.items() if any(test(x).any() for x in culprits.values()))
    return Status.NOT_FINITE, f"The function gives {given} for {', '.join(culprits)}."


def distinct(names: Iterable[str]) -> list[str]:
    """`names`, with a suffix on any that repeats an earlier one."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "_value"
        found[name] = None
    return list(found)


def value_names(values: PyTree) -> list[str]:
    """A name for each leaf: its key, or its keys joined by dots."""
    paths = [path for path, _ in jax.tree.leaves_with_path(values)]
    return distinct(jax.tree_util.keystr(path, simple=True, separator=".") or "value" for path in paths)


def derivative_name(value: str, parameter: str) -> str:
    return f"d({value})/d({parameter})"
