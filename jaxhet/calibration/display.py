"""Text for a terminal or a spreadsheet, in which what a user wrote stays text."""

from collections.abc import Sequence

from jaxhet.numerics.tables import printable


def spreadsheet_text(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet will not run as a formula."""
    text = printable(text.replace("\n", " "))
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def format_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns: the first to the left, the rest to the right, floats to seven digits."""
    lines = [
        [f"{cell:.7g}" if isinstance(cell, float) else printable(str(cell)) for cell in row] for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip() for line in lines
    )
