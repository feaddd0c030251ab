"""What a person sees of a result: short plain-text tables, and progress on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike

from jaxhet.runtime.waiting import line_taken


def printable(text: object) -> str:
    """`text` with its control characters written out, so that a terminal shows them instead of obeying them."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def table(title: str, sections: Mapping[str, Iterable[tuple[str, ArrayLike | str]]]) -> str:
    """A title, then each section's heading and its rows of a name and a value."""
    rows = {heading: [(printable(name), _cell(value)) for name, value in body] for heading, body in sections.items()}
    width = max((len(name) for body in rows.values() for name, _ in body), default=0)
    lines = [title]
    for heading, body in rows.items():
        if body:
            lines += [heading, *(f"  {name:<{width}}  {value}" for name, value in body)]
    return "\n".join(lines)


def format_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns: the first to the left, the rest to the right, floats to seven digits."""
    lines = [
        [f"{cell:.7g}" if isinstance(cell, float) else printable(str(cell)) for cell in row] for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip() for line in lines
    )


def _cell(value: ArrayLike | str) -> str:
    if isinstance(value, str):
        return printable(value)
    return np.array2string(np.asarray(value), formatter={"float_kind": "{:.7g}".format}, threshold=8)


@contextlib.contextmanager
def progress_bar(title: str, total: int | None, show: bool | None) -> Iterator[Callable[[int, str], None]]:
    """Yield `report(completed, note)`. With `show=None` the bar appears only on a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        yield lambda completed, note: None
        return

    from rich import progress
    from rich.console import Console

    columns: list[progress.ProgressColumn] = [progress.SpinnerColumn(), progress.TextColumn(title, markup=False)]
    if total is not None:
        columns += [progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
    columns += [progress.TextColumn("{task.description}", markup=False), progress.TimeElapsedColumn()]
    with line_taken(), progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("compiling", total=total)
        yield lambda completed, note: bar.update(task, completed=completed, description=note)
