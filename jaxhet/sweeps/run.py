"""`sweep`: one function over a table of parameter values."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhet.core.display import progress_bar
from jaxhet.core.status import Status, unknown_name
from jaxhet.core.tracing import Function, require_concrete
from jaxhet.numerics.compiling import on_cpu
from jaxhet.sweeps.checkpoints import Checkpoint
from jaxhet.sweeps.chunks import Chunk, Job, Table, output_names
from jaxhet.sweeps.cluster import Runner, Task, runner
from jaxhet.sweeps.result import Sweep

_UNSOLVED = -1


def sweep(
    function: Function,
    parameters: Mapping[str, Any] | Any,
    *,
    derivatives: Sequence[str] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    memory: float | None = None,
    vectorize: bool | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Evaluate `function` at each row of a table, in chunks spread over this process's JAX devices.

    A row that gives NaN is solved once more, alone, to learn why; it gets a status and a message, and the other
    rows are untouched. It loops in Python, so it cannot itself run under `jit`, `vmap` or `grad`.

    Args:
        function: From a dict of parameters to a dict, or any pytree, of scalars and arrays. It must work under `jit`.
        parameters: A dict of columns of equal length, or a pandas DataFrame. The first axis counts rows, and a
            scalar stands for a constant column. Columns of text are labels: they go to the result only.
        derivatives: Parameters in which to differentiate every output.
        checkpoint: A folder in which to keep each finished chunk. The same call resumes from it.
        client: A `distributed.Client`, or a scheduler's address, to solve the chunks on Dask.
        chunk_size: Rows in a chunk, over all devices. By default it follows from `memory` and the table's length.
        memory: Bytes that a chunk may take on each device.
        vectorize: Whether a device solves its rows together, by `vmap`, or in turn. By default, in turn on a CPU.
        progress: Whether to show progress. By default, only on a terminal.
    """
    columns = _columns(parameters)
    table = {name: column for name, column in columns.items() if column.dtype.kind != "U"}
    count = len(next(iter(table.values())))
    derivatives = tuple(dict.fromkeys([derivatives] if isinstance(derivatives, str) else derivatives))
    for name in derivatives:
        if name not in table:
            raise ValueError(unknown_name("parameter", name, table))
        table[name] = table[name].astype(float)
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive whole number; got {chunk_size!r}.")
    if memory is not None and not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes; got {memory!r}.")

    example = {name: np.asarray(column[0]) for name, column in table.items()}
    job = Job(function, example, derivatives, not on_cpu() if vectorize is None else vectorize)
    with progress_bar("Sweeping", count, progress) as report, runner(job, client) as run:
        whole, structure = _empty_result(job, count)
        size = chunk_size or job.chunk_size(count, memory)
        store = None
        if checkpoint is not None:
            names = output_names(job.program, derivatives)
            store = Checkpoint(checkpoint, table, dict(zip(names, whole.outputs, strict=True)))
            for chunk in store.load():
                _fill(whole, chunk)
            _check_stored_rows(store, whole, names, run, table, size)

        remaining = np.flatnonzero(whole.status == _UNSOLVED)
        done, failed = count - remaining.size, int((whole.status > 0).sum())
        report(done, "compiling" if remaining.size else "")
        for chunk in run(_tasks(table, remaining, size)):
            if store is not None:
                store.save(chunk)
            _fill(whole, chunk)
            done, failed = done + chunk.rows.size, failed + np.count_nonzero(chunk.status)
            report(done, f"{failed} failed" if failed else "")

    values, slopes = jax.tree.unflatten(structure, whole.outputs)
    return Sweep(columns, values, slopes, whole.status, tuple(whole.messages))


def _columns(parameters: Any) -> dict[str, np.ndarray]:
    if not hasattr(parameters, "items"):
        raise TypeError("parameters must be a dict of columns, such as {'beta': [0.95, 0.96]}, or a DataFrame.")
    columns = {}
    for name, given in parameters.items():
        require_concrete(given)
        try:
            column = np.array(given)
            if column.dtype.kind == "O":
                column = column.astype(str if all(isinstance(cell, str) for cell in column.flat) else float)
        except (TypeError, ValueError):
            column = None
        if column is None or column.dtype.kind not in "biufU":
            raise ValueError(f"The column {name!r} must hold real numbers, or arrays of one shape, or only text.")
        if not isinstance(name, str) or name in columns:
            raise ValueError(f"Each column needs a name of its own, as a string; got {name!r}.")
        columns[name] = column
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The columns differ in length: {lengths}. Each row is one economy; for every combination of values, "
            "ravel the columns of numpy.meshgrid."
        )
    if not any(lengths.values()) or all(column.dtype.kind == "U" for column in columns.values()):
        raise ValueError("The table has no rows of numbers. Give at least one column, such as {'beta': [0.95, 0.96]}.")
    count = max(lengths.values())
    return {name: column if column.ndim else np.full(count, column) for name, column in columns.items()}


def _empty_result(job: Job, count: int) -> tuple[Chunk, Any]:
    """Room for every row, and the structure of (values, derivatives)."""
    values = job.program.outputs
    if not jax.tree.leaves(values):
        raise ValueError("The function returns nothing. Return a dict of numbers, such as {'gini': ...}.")

    def derivatives_of(value: jax.ShapeDtypeStruct) -> dict[str, jax.ShapeDtypeStruct]:
        shapes = {name: value.shape + job.example[name].shape for name in job.derivatives}
        return {name: jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for name, shape in shapes.items()}

    leaves, structure = jax.tree.flatten((values, jax.tree.map(derivatives_of, values) if job.derivatives else {}))
    outputs = [np.zeros((count, *leaf.shape), leaf.dtype) for leaf in leaves]
    return Chunk(np.arange(count), outputs, np.full(count, _UNSOLVED, np.int32), [""] * count), structure


def _tasks(table: Table, rows: np.ndarray, size: int) -> Iterator[Task]:
    for start in range(0, rows.size, size):
        part = rows[start : start + size]
        yield part, {name: column[part] for name, column in table.items()}, size


def _fill(whole: Chunk, chunk: Chunk) -> None:
    for array, part in zip(whole.outputs, chunk.outputs, strict=True):
        array[chunk.rows] = part
    whole.status[chunk.rows] = chunk.status
    for place in np.flatnonzero(chunk.status):
        whole.messages[chunk.rows[place]] = chunk.messages[place]


def _check_stored_rows(store: Checkpoint, whole: Chunk, names: list[str], run: Runner, table: Table, size: int) -> None:
    """Solve a stored row again, since no name or table shows that the function has changed.

    It is the middle one of those that solved: the first row of a table is often a special case, such as a zero tax.
    """
    stored = np.flatnonzero(whole.status == Status.OK if (whole.status == Status.OK).any() else whole.status > 0)
    for chunk in run(_tasks(table, stored[stored.size // 2 :][:1], size)):
        row = chunk.rows[0]
        for name, old, new in zip(names, whole.outputs, chunk.outputs, strict=True):
            # Another machine rounds differently, and its solvers may stop a step apart.
            slack = 1e-3 if old.dtype == np.float32 else 1e-8
            if not np.allclose(new[0], old[row], rtol=slack, atol=slack / 100, equal_nan=True):
                raise store.refusal(
                    f"it was written by a different function or model (in row {row}, {name} was {old[row]} "
                    f"and is now {new[0]})"
                )
