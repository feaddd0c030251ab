"""The one reader of tables: it finds the delimiter, the header and the decimal mark, and names any cell at fault."""

import csv
import dataclasses
import difflib
import io
import itertools
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxhet.core.status import unknown_name
from jaxhet.files.text import FileError, find_name, fold, read_text, readings, shorten

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_MAX_COLUMNS = 1000
_LABELS = ("label", "name", "scenario", "note", "notes", "comment", "description", "source")
_TOTALS = ("total", "totals", "grand_total", "sum")

Row = tuple[int, list[str]]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The cells below a header, as text. `columns` gives each name's place, and each row has its line in the file."""

    path: str
    columns: dict[str, int]
    labels: list[str]
    """The columns that hold remarks rather than data."""
    rows: list[Row]
    delimiter: str
    decimal: str | None

    def error(self, row: int, name: str, problem: str) -> FileError:
        return FileError(f"{_place(self.path, self.rows[row][0], self.columns[name])} ({shorten(name)}): {problem}")

    def text(self, name: str) -> list[str]:
        return [cells[self.columns[name]] for _, cells in self.rows]

    def numbers(
        self, names: Sequence[str], *, optional: Collection[str] = (), counts: Collection[str] = ()
    ) -> dict[str, Float[np.ndarray, " rows"]]:
        """Columns as numbers. An empty cell is NaN in an `optional` column, and an error in any other.

        A cell such as 1,500 or 1.500 has two readings. Its mark is taken as decimal if the file's other numbers or,
        failing those, its delimiter say so. It is taken to group thousands only if another number is plainly grouped
        that way, or the column holds `counts`. Otherwise it is an error.
        """
        cells = {name: self.text(name) for name in names}
        found = {text: readings(text) for column in cells.values() for text in set(column)}
        certain = {text: next(iter(ways)) for text, ways in found.items() if len(ways) == 1}
        marks = set(certain.values())
        grouped = any({".": ",", ",": "."}[mark] in text for text, mark in certain.items())
        usual = "," if self.delimiter == ";" else "."

        def read(text: str, name: str) -> float:
            ways = found[text]
            if not text and name in optional:
                return np.nan
            if not ways:
                raise ValueError(f"{shorten(text)!r} is not a number." if text else "the cell is empty.")
            if self.decimal is not None:
                if self.decimal not in ways:
                    raise ValueError(f"{text!r} is not a number with the decimal mark {self.decimal!r}.")
                return ways[self.decimal]
            if len(set(ways.values())) == 1:
                return next(iter(ways.values()))
            mark = next(iter(marks)) if len(marks) == 1 else None if marks else usual
            if mark is not None and (mark in text or grouped or name in counts):
                return ways[mark]
            low, high = sorted(ways.values(), key=abs)
            raise ValueError(
                f"{text!r} may be {low:g} or {high:g}. Write it with another number of decimals or with no "
                "thousands separator, or state the decimal mark."
            )

        columns = {name: np.empty(len(self.rows)) for name in names}
        for row, name in itertools.product(range(len(self.rows)), names):
            try:
                columns[name][row] = read(cells[name][row], name)
            except ValueError as error:
                raise self.error(row, name, str(error)) from None
        return columns


def read_sheet(
    path: str | os.PathLike[str],
    known: Mapping[str, str] | None,
    *,
    kind: str = "column",
    ignore_others: bool = False,
    decimal: str | None = None,
) -> Sheet:
    """Read a delimited file. `known` maps each heading that may appear to its column's name; None allows any."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    path, text = os.fspath(path), read_text(path)
    delimiter, start = _find_header(path, text, known or {})
    rows = _rows(path, text, delimiter, start)
    line, header = next(rows)
    if len(header) > _MAX_COLUMNS:
        raise FileError(f"{path} has {len(header)} columns, and the limit is {_MAX_COLUMNS}.")

    body = [(line, cells + [""] * (len(header) - len(cells))) for line, cells in rows if cells != header]
    if not body:
        raise FileError(f"{path} has no rows below its header, on line {line}.")

    columns: dict[str, int] = {}
    labels = []
    for place, heading in enumerate(header):
        match = heading if known is None else find_name(heading, known)
        if not heading or (match is None and ignore_others):
            continue
        name = heading if known is None or match is None else known[match]
        if known is None or match is None:
            # A misspelt heading must not pass for a label, or its column would be dropped without a word.
            misspelt = difflib.get_close_matches(fold(heading)[:60], list(map(fold, known or ())), 1, 0.75)
            if fold(heading) in _LABELS or not (misspelt or any(readings(cells[place]) for _, cells in body)):
                labels.append(name)
            elif known is not None:
                raise FileError(f"{_place(path, line, place)}: {unknown_name(kind, shorten(heading), known)}")
        if name in columns:
            raise FileError(f"{_place(path, line, place)}: {heading!r} repeats {header[columns[name]]!r}. Keep one.")
        columns[name] = place

    last, cells = body[-1]
    for place in (place for place, cell in enumerate(cells) if fold(cell).rstrip(":") in _TOTALS):
        raise FileError(f"{_place(path, last, place)}: this looks like a row of totals. Delete it, or rename it.")
    # pandas and R write row numbers under an empty first heading; anything else without a heading is a stray.
    indexed = not header[0] and all(cells[0].isdecimal() for _, cells in body)
    for line, cells in body:
        for place, cell in enumerate(cells):
            if cell and (place >= len(header) or not header[place]) and not (indexed and place == 0):
                hint = " If commas are decimal marks, separate the columns by semicolons." if delimiter == "," else ""
                raise FileError(f"{_place(path, line, place)}: {shorten(cell)!r} has no heading above it.{hint}")
    return Sheet(path, columns, labels, body, delimiter, decimal)


def _rows(path: str, text: str, delimiter: str, start: int) -> Iterator[Row]:
    """The rows from line `start` on, trimmed, without blank rows, comments and trailing empty cells."""
    lines = (
        "\n" if line.lstrip().startswith("#") and not re.match(r"\s*#(N/A|[A-Z/0]+[!?]|##+[,;\t])", line) else line
        for line in itertools.islice(io.StringIO(text), start - 1, None)
    )
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter.replace("\n", "\x1f"), skipinitialspace=True)
    line = start
    try:
        for raw in reader:
            if any(cell.count("\n") > 1 and delimiter in cell for cell in raw):
                raise csv.Error("a quotation mark is not closed")
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = start + reader.line_num
    except csv.Error as error:
        raise FileError(f"{path}, line {line}: {error}. Check the quotation marks from there on.") from None


def _find_header(path: str, text: str, known: Mapping[str, str]) -> tuple[str, int]:
    """The delimiter and the header's line: the row of words that looks most like the known headings, above numbers.

    A table of one column has a newline for its delimiter.
    """
    numbered = ((number, line) for number, line in enumerate(io.StringIO(text), 1) if line.strip(_DELIMITERS + ' \n"'))
    lines = list(itertools.islice((pair for pair in numbered if not pair[1].lstrip().startswith("#")), _HEADER_WITHIN))
    if not lines:
        raise FileError(f"{path} is empty.")
    headings = {fold(heading) for heading in known}
    candidates = []
    for delimiter in _DELIMITERS + "\n ":
        rows = [next(_rows(path, line[:50_000], delimiter, 1), (0, []))[1][: _MAX_COLUMNS + 1] for _, line in lines]
        numeric = [any(map(readings, cells)) for cells in rows] + [False]
        for index, ((number, line), cells) in enumerate(zip(lines, rows, strict=True)):
            words = [fold(cell) for cell in cells if cell]
            if numeric[index] or not words or delimiter not in line + "\n":
                continue
            if delimiter in "\n " and any(other in line for other in (",;|" if delimiter == " " else _DELIMITERS)):
                continue
            if delimiter == " " and not (numeric[index + 1] and len(rows[index + 1]) == len(cells) > 1):
                continue
            exact = sum(word in headings for word in words)
            near = sum(bool(difflib.get_close_matches(word[:60], headings, 1, 0.75)) for word in words[:20])
            score = (exact + near, numeric[index + 1], delimiter != " ", len(words), -number)
            candidates.append((score, delimiter, number))
    if not candidates:
        example = f", such as {', '.join(list(dict.fromkeys(known.values()))[:3])}" if known else ""
        raise FileError(f"{path} has no header in its first {_HEADER_WITHIN} rows. Add a row of names{example}.")
    return max(candidates)[1:]


def _place(path: str, line: int, column: int) -> str:
    letters, rest = "", column + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{path}, line {line}, cell {letters}{line}"
