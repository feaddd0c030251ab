"""What every replication shows: tables of published beside computed figures, and saved plots."""

import contextlib
import pathlib
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jaxhet.core.display import format_table


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], note: str = "") -> None:
    """Prints aligned columns. Text stands as given, None is blank, and numbers get six significant digits."""
    table = format_table(header, [[_text(cell) for cell in row] for row in rows])
    print(f"\n{title}\n{textwrap.indent(table, '  ')}")
    if note:
        print(f"  {note}")


def in_turn(published: Iterable[Any], computed: Iterable[Any]) -> list[Any]:
    """The cells of a row in which each published figure is followed by ours."""
    return [cell for pair in zip(published, computed, strict=True) for cell in pair]


def _text(cell: Any) -> str:
    return "" if cell is None else cell if isinstance(cell, str) else f"{float(cell):.6g}"


@contextlib.contextmanager
def figure(path: pathlib.Path, title: str, rows: int = 1, columns: int = 1) -> Iterator[Any]:
    """Yield a list of axes, and save their figure to `path` afterwards. Those with several labels get a legend."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(1.5 + 4.5 * columns, 0.6 + 3.6 * rows), layout="constrained")
    canvas.subplots(rows, columns)
    yield canvas.axes
    for ax in canvas.axes:
        if len(ax.get_legend_handles_labels()[1]) > 1:
            ax.legend()
    canvas.suptitle(title, wrap=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=130)
    print(f"Saved {path}")
