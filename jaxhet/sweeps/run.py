"""`sweep`: one function over a table of parameter values."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxhet.core.display import progress_bar
from jaxhet.core.limits import check_size
from jaxhet.core.parameters import as_names, whole_number
from jaxhet.core.status import Status, unknown_name
from jaxhet.core.tracing import Function, require_concrete
from jaxhet.files.text import LABELS, fold, looks_numeric
from jaxhet.sweeps.checkpoints import Checkpoint
from jaxhet.sweeps.chunks import UNSOLVED, Chunk, Job, Task
from jaxhet.sweeps.cluster import Cluster
from jaxhet.sweeps.result import Sweep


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
    """Evaluate `function` at each row of a table, in chunks spread over the devices of JAX's default platform.

    A row that is not finite is solved once more, alone, to learn why; it gets a status and a message, and the other
    rows are untouched. It loops in Python, so it cannot itself run under `jit`, `vmap` or `grad`.

    Args:
        function: From a dict of parameters to a dict, or any pytree, of scalars and arrays. It must work under `jit`.
        parameters: A dict of columns of equal length, or a pandas DataFrame. The first axis counts rows, and a
            scalar stands for a constant column. Columns of text are labels: they go to the result only.
        derivatives: Parameters in which to differentiate every output.
        checkpoint: A folder in which to keep each finished chunk. The same call resumes from it, and solves
            failed rows again. Another function or table raises `CheckpointError`.
        client: A `distributed.Client`, or a scheduler's address, to solve the chunks on Dask.
        chunk_size: Rows in a chunk, over all devices. By default it follows from the table's length and the devices
            that solve it. A chunk that exceeds `memory`, or runs out of memory, is split.
        memory: Bytes that a chunk may take on each device. By default, a share of what is free.
        vectorize: Whether a device solves its rows together, by `vmap`, or in turn. By default, in turn on a CPU.
            On a cluster, each worker decides.
        progress: Whether to show progress. By default, only on a terminal.

    Returns:
        The table, with each row's values, derivatives, status and message.
    """
    columns = _columns(parameters)
    table = {name: column for name, column in columns.items() if column.dtype.kind != "U"}
    count = len(next(iter(table.values())))
    derivatives = as_names(derivatives)
    for name in derivatives:
        if name not in table:
            raise ValueError(unknown_name("parameter", name, table))
        table[name] = table[name].astype(float)
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size, least=1)
    if memory is not None and not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes; got {memory!r}.")

    example = {name: np.asarray(column[0]) for name, column in table.items()}
    job = Job(function, example, derivatives, vectorize, memory)
    with contextlib.ExitStack() as cleanup:
        store = None if checkpoint is None else cleanup.enter_context(Checkpoint.held(checkpoint))
        report = cleanup.enter_context(progress_bar("Sweeping", count, progress))
        solver = job if client is None else Cluster(job, client, cleanup)
        if not job.outputs:
            raise ValueError("The function returns nothing. Return a dict of numbers, such as {'gini': ...}.")
        check_size("rows x outputs in a sweep", count * sum(output.size for output in job.outputs.values()))
        whole = Chunk.unsolved(np.arange(count), job.outputs)
        if store is not None:
            store.claim(columns, table, whole.outputs, job.origin)
        task = Task(whole.rows, table, chunk_size or solver.chunk_size(count))
        if store is not None:
            store.resume(whole, job, lambda row: next(solver.solve(task.part(slice(row, row + 1)))))

        # New rows come first, so that a run with a time limit is not spent on old failures.
        parts = [task.part(whole.status == UNSOLVED), task.part(whole.status > Status.OK)]
        done = int((whole.status == Status.OK).sum())
        failed = 0
        report(done, "compiling" if done < count else "")
        for chunk in itertools.chain(*map(solver.solve, parts)):
            if store is not None and (chunk.status != whole.status[chunk.rows]).any():
                store.save(chunk, job.origin.release)
            whole.fill(chunk)
            done += chunk.rows.size
            failed += np.count_nonzero(chunk.status)
            report(done, f"{failed} failed" if failed else "")

    values, slopes = jax.tree.unflatten(jax.tree.structure(job.outline), whole.outputs.values())
    return Sweep(columns, values, slopes, whole.status, tuple(whole.messages), whole.rows)


def _columns(parameters: Any) -> dict[str, np.ndarray]:
    if not hasattr(parameters, "items"):
        raise TypeError("parameters must be a dict of columns, such as {'beta': [0.95, 0.96]}, or a DataFrame.")
    columns = {}
    for name, given in [*_index(parameters), *parameters.items()]:
        require_concrete(given)
        if not isinstance(name, str) or name in columns:
            raise ValueError(f"Each column needs a name of its own, as a string; got {name!r}.")
        columns[name] = _column(name, given)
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


def _index(frame: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A DataFrame's index as labels, unless it only numbers the rows."""
    index = getattr(frame, "index", None)
    for level, name in enumerate(getattr(index, "names", ())):
        cells = np.asarray(frame.index.get_level_values(level))
        if (name is not None or cells.dtype.kind not in "iu") and str(name or "label") not in frame:
            if name is not None and cells.dtype.kind in "iuf" and fold(str(name)) not in LABELS:
                warnings.warn(
                    f"{name!r} is the DataFrame's index, so the function does not get it. If it is a parameter, pass "
                    "table.reset_index().",
                    stacklevel=4,
                )
            elif name is not None or not level:
                yield str(name or "label"), cells.astype(str)


def _column(name: str, given: Any) -> np.ndarray:
    """Numbers, or text in which a missing entry is blank."""
    try:
        column = np.array(given)
        cells = np.array(given, object) if column.dtype.kind in "OU" else np.empty(0)
        if any(isinstance(cell, str) for cell in cells.flat):
            text = [cell if isinstance(cell, str) else _blank(cell) for cell in cells.flat]
            column = np.array(text, str).reshape(cells.shape)
        elif column.dtype.kind == "O":
            column = column.astype(float)
    except (TypeError, ValueError):
        column = None
    if column is None or column.dtype.kind not in "biufU":
        raise ValueError(f"The column {name!r} must hold real numbers, or arrays of one shape, or only text.")
    is_text = column.dtype.kind == "U" and fold(name) not in LABELS
    if is_text and (number := next(filter(looks_numeric, column.ravel()[:1000].tolist()), None)):
        message = f"The column {name!r} holds text, such as {number!r}, so the function does not get it."
        warnings.warn(f"{message} Convert it to numbers, or name it 'label'.", stacklevel=4)
    return column


def _blank(cell: Any) -> str:
    if str(cell) not in ("None", "nan", "<NA>"):
        raise ValueError("A number stands among text.")
    return ""
