"""The result of a sweep, and its forms as a table."""

import codecs
import collections
import csv
import dataclasses
import os
import pathlib
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxhet.core.display import format_table, printable
from jaxhet.core.extras import load
from jaxhet.core.status import Status
from jaxhet.core.tracing import entry_names
from jaxhet.files.writing import atomic_write
from jaxhet.sweeps.chunks import derivative_name, distinct, value_names

if TYPE_CHECKING:
    import pandas

_WIDTH = 120
_MOST_COLUMNS = 24


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns. Every array is a NumPy array whose first axis counts the rows of the table.

    Attributes:
        parameters: The table.
        values: The function's outputs, by name.
        derivatives: `derivatives[output][parameter]`, for the parameters asked for.
        status: A `Status` for each row. A row fails if any of its outputs or derivatives is NaN or infinite.
        messages: Why each row failed and what to change; empty for the rows that did not.
        rows: Each row's place in the table. It has gaps where `read_sweep` reads an unfinished sweep.
    """

    parameters: dict[str, np.ndarray]
    values: Any
    derivatives: Any
    status: Int[np.ndarray, " rows"]
    messages: tuple[str, ...]
    rows: Int[np.ndarray, " rows"] = None  # pyright: ignore[reportAssignmentType]

    def __post_init__(self) -> None:
        if self.rows is None:
            object.__setattr__(self, "rows", np.arange(len(self)))

    @property
    def ok(self) -> Bool[np.ndarray, " rows"]:
        return self.status == Status.OK

    def __len__(self) -> int:
        return self.status.size

    def to_pandas(self) -> "pandas.DataFrame":
        """One row per economy: parameters, values, derivatives, status and message. Arrays get a column per entry."""
        return load("pandas").DataFrame(self._columns())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas`, in UTF-8 with every digit. A missing value is an empty cell.

        A table with text outside ASCII starts with a byte-order mark, without which Excel would garble that text.
        """
        columns = self._columns()
        texts = [columns.keys(), *(column for column in columns.values() if column.dtype.kind in "OU")]
        encoding = "utf-8" if all("".join(cells).isascii() for cells in texts) else "utf-8-sig"
        with atomic_write(pathlib.Path(path)) as file:
            writer = csv.writer(codecs.getwriter(encoding)(file))
            writer.writerow(map(_cell, columns))
            writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))

    def __repr__(self) -> str:
        return self.summary_text(())

    def summary_text(self, wanted: Collection[str]) -> str:
        """The first and last rows, in blocks that fit a screen. Columns named in `wanted` are never left out."""
        counts = collections.Counter(Status(status).name for status in self.status[~self.ok])
        failures = "".join(f", {count} {name}" for name, count in counts.most_common())
        columns = self._columns()
        names = [name for name in columns if name not in ("row", "message") or name in self.parameters]
        kept = [name for place, name in enumerate(names) if place < _MOST_COLUMNS or name in (*wanted, "status")]
        shown = range(len(self)) if len(self) <= 12 else [*range(5), None, *range(len(self) - 5, len(self))]

        def block(names: list[str]) -> str:
            cells = [self.rows, *(columns[name] for name in names)]
            return format_table(["row", *names], [["..." if row is None else x[row] for x in cells] for row in shown])

        blocks: list[list[str]] = [[]]
        for name in kept:
            if blocks[-1] and max(map(len, block([*blocks[-1], name]).splitlines())) > _WIDTH:
                blocks.append([])
            blocks[-1].append(name)
        rest = [f"{len(names) - len(kept)} more columns are in the full table."] if len(kept) < len(names) else []
        return "\n\n".join([f"Sweep of {len(self)} rows: {self.ok.sum()} solved{failures}", *map(block, blocks), *rest])

    def _columns(self) -> dict[str, np.ndarray]:
        names = value_names(self.values)
        arrays = [*self.parameters.items(), *zip(names, jax.tree.leaves(self.values), strict=True)]
        if (self.rows != np.arange(len(self))).any():
            arrays.insert(0, ("row", self.rows))
        if jax.tree.leaves(self.derivatives):
            by_value = jax.tree.structure(self.values).flatten_up_to(self.derivatives)
            for name, slopes in zip(names, by_value, strict=True):
                arrays += [(derivative_name(name, parameter), slope) for parameter, slope in slopes.items()]
        last = {
            "status": np.array([Status(status).name for status in self.status], object),
            "message": np.array(self.messages, object),
        }
        labels = [label for name, array in arrays for label in entry_names(name, array.shape[1:])]
        columns = [column for _, array in arrays for column in array.reshape(len(self), -1).T]
        return dict(zip(distinct([*last, *labels])[len(last) :], columns, strict=True)) | last


def _cell(value: str | np.generic) -> str | float:
    """A CSV cell: empty for NaN, and never text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return "" if np.isnan(value) else value.item()
    text = printable(value.replace("\n", " "))
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
