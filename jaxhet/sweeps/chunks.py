"""Solving one chunk of a sweep's rows, spread over the devices of this process."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from jaxhet.core.status import Status
from jaxhet.core.tracing import Function, Program, trace, why_it_fails, with_derivatives
from jaxhet.sweeps.origins import Origin

Table = Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Solved rows. `outputs` holds the leaves of (values, derivatives), each with one entry per row."""

    rows: Int[np.ndarray, " rows"]
    outputs: list[np.ndarray]
    status: Int[np.ndarray, " rows"]
    messages: list[str]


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


def _one_row(function: Function, derivatives: tuple[str, ...], row: dict[str, Array]) -> list[Array]:
    outputs = with_derivatives(function, row, derivatives) if derivatives else function(row)
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(outputs)]


@functools.lru_cache(maxsize=16)
def compile_chunk(
    program: Program, derivatives: tuple[str, ...], vectorize: bool, devices: tuple[Any, ...]
) -> Callable[..., list[Array]]:
    """`(table, wanted) -> outputs`. Each device runs its own loops on its own rows, and never waits for another."""
    solve = functools.partial(map_rows, functools.partial(_one_row, program.function, derivatives), vectorize=vectorize)
    if len(devices) > 1:
        mesh, by_row = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")
        solve = jax.shard_map(solve, mesh=mesh, in_specs=by_row, out_specs=by_row, check_vma=False)
    return jax.jit(solve)


@dataclasses.dataclass
class Job:
    """What it takes to solve any chunk of one sweep, here or on another machine."""

    function: Function
    example: dict[str, np.ndarray]
    derivatives: tuple[str, ...]
    vectorize: bool

    @functools.cached_property
    def program(self) -> Program:
        return trace(self.function, self.example, self.derivatives)

    @functools.cached_property
    def origin(self) -> Origin:
        return Origin.of(self.program)

    def solve(self, rows: Int[np.ndarray, " rows"], table: Table, chunk_size: int) -> Chunk:
        """Solve `table`, which holds the given rows of the sweep. Short chunks are padded, so nothing recompiles."""
        devices = tuple(jax.local_devices()[:chunk_size])
        depth = -(-chunk_size // len(devices))
        # Rows are dealt out in turn, so that a short chunk, or a slow stretch of the table, is shared by all devices.
        dealt = np.arange(depth * len(devices)).reshape(depth, -1).T.ravel()
        padded = {name: column[np.minimum(dealt, rows.size - 1)] for name, column in table.items()}
        solved = compile_chunk(self.program, self.derivatives, self.vectorize, devices)(padded, dealt < rows.size)
        outputs = [np.asarray(leaf)[np.argsort(dealt)[: rows.size]] for leaf in solved]

        status, messages = np.zeros(rows.size, np.int32), [""] * rows.size
        undefined = np.stack([~np.isfinite(leaf).reshape(rows.size, -1).all(axis=1) for leaf in outputs], axis=1)
        names = output_names(self.program, self.derivatives) if undefined.any() else []
        for index in np.flatnonzero(undefined.any(axis=1)):
            reason = why_it_fails(self.function, {name: column[index] for name, column in table.items()})
            culprits = ", ".join(names[place] for place in np.flatnonzero(undefined[index]))
            kinds = {"NaN": np.isnan, "infinity": np.isinf}
            given = " or ".join(kind for kind, test in kinds.items() if any(test(x[index]).any() for x in outputs))
            status[index], messages[index] = reason or (
                Status.NOT_FINITE,
                f"The function gives {given} for {culprits}.",
            )
        return Chunk(rows, outputs, status, messages)

    def chunk_size(self, rows: int, memory: float | None) -> int:
        """Rows in a chunk: as many as `memory` bytes on each device hold, but few enough to show and keep progress."""
        values = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.program.outputs))
        per_row = values * (1 + sum(self.example[name].size for name in self.derivatives))
        devices = jax.local_device_count()
        if self.vectorize:
            one_row = jax.jit(functools.partial(_one_row, self.function, self.derivatives))
            analysis = one_row.lower(self.example).compile().memory_analysis()
            # Twice, because a batched loop keeps the old state of the rows that have finished beside the new one.
            per_row += 2 * getattr(analysis, "temp_size_in_bytes", 0)
            ample = min(4096, -(-rows // devices))
        else:
            ample = max(16, 1 << (rows // (256 * devices)).bit_length())
        fits = (_memory_per_device() if memory is None else memory) // max(per_row, 1)
        return devices * int(max(1, min(ample, fits)))


def _memory_per_device() -> float:
    """Half of an accelerator's free memory, or a share of a quarter of the host's."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return (statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)) / 2
    host = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**33
    return host / 4 / jax.local_device_count()


def value_names(values: PyTree) -> list[str]:
    """A name for each leaf: its key, or its keys joined by dots."""
    paths = [path for path, _ in jax.tree.leaves_with_path(values)]
    names: dict[str, None] = {}
    for path in paths:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        while name in names:
            name += "_value"
        names[name] = None
    return list(names)


def derivative_name(value: str, parameter: str) -> str:
    return f"d({value})/d({parameter})"


def output_names(program: Program, derivatives: tuple[str, ...]) -> list[str]:
    """The names of a chunk's `outputs`."""
    values = value_names(program.outputs)
    return values + [derivative_name(value, parameter) for value in values for parameter in sorted(derivatives)]
