"""Results as short plain-text tables."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike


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
