"""The one reader of tables: it matches the headings, settles the decimal mark, and names any cell at fault."""

import dataclasses
import difflib
import functools
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxhet.core.status import unknown_name
from jaxhet.files.layout import DELIMITERS, Row, find_table
from jaxhet.files.text import (
    LABELS,
    NAME_THE_ENCODING,
    ZIP,
    FileError,
    decode,
    find_name,
    fold,
    looks_numeric,
    read_bytes,
    readings,
    shorten,
)
from jaxhet.files.workbooks import workbook_text

Entry = TypeVar("Entry")

_TOTALS = ("total", "totals", "grand_total", "sum")
# What pandas and R call a column that had no heading, when they write it out again.
_UNNAMED = re.compile(r"Unnamed: \d+|\.\.\.\d+")


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The cells below a header, as text.

    Attributes:
        columns: Each name's place. If a name stands above several columns, the first.
        labels: The columns that hold remarks rather than data.
        rows: Each with its line in the file.
        above: The cells just above the header, which may name groups of columns.
        repeated: What to raise if a column is wanted whose name stands above several.
    """

    path: str
    columns: dict[str, int]
    labels: list[str]
    rows: list[Row]
    delimiter: str
    decimal: str | None
    header_line: int
    header: list[str]
    above: list[str]
    repeated: dict[str, FileError]

    def error(self, row: int, name: str, problem: str) -> FileError:
        line, cells = self.rows[row]
        if not cells[self.columns[name]].isascii():
            problem += f" If that looks garbled, {NAME_THE_ENCODING}"
        return FileError(f"{_place(self.path, line, self.columns[name])} ({shorten(name)}): {problem}")

    def about_heading(self, name: str, problem: str) -> str:
        return f"{_place(self.path, self.header_line, self.columns[name])} ({shorten(name)}): {problem}"

    def require(self, *names: str) -> str:
        """The first of these columns that the table has."""
        for name in names:
            if name in self.repeated:
                raise self.repeated[name]
            if name in self.columns:
                return name
        raise FileError(f"{self.path} needs a column headed {' or '.join(map(repr, names))}.")

    def check(self, name: str, passed: np.ndarray, problem: str) -> None:
        for row in np.flatnonzero(~passed).tolist():
            raise self.error(row, name, f"{self.text(name)[row]!r}: {problem}")

    def text(self, name: str) -> list[str]:
        return [cells[self.columns[name]] for _, cells in self.rows]

    def converted(self, name: str, convert: Callable[[str], Entry]) -> list[Entry]:
        """`convert` of each cell in a column. A `ValueError` of it is given the cell's place."""
        entries = []
        try:
            for text in self.text(name):
                entries.append(convert(text))
        except ValueError as error:
            raise self.error(len(entries), name, str(error)) from None
        return entries

    def numbers(self, names: Sequence[str], *, counts: Collection[str] = ()) -> dict[str, Float[np.ndarray, " rows"]]:
        """Columns as numbers. An empty cell is an error.

        A cell such as 1,500 or 1.500 has two readings. Its mark is taken as decimal if the file's other numbers or,
        failing those, its delimiter say so. It is taken to group thousands only if another number is plainly grouped
        that way, or the column holds `counts`. Otherwise it is an error.
        """
        found = {text: readings(text) for name in names for text in set(self.text(name))}
        certain = {text: next(iter(ways)) for text, ways in found.items() if len(ways) == 1}
        marks = set(certain.values())
        grouped = any({".": ",", ",": "."}[mark] in text for text, mark in certain.items())
        usual = "," if self.delimiter == ";" else "."

        def read(name: str, text: str) -> float:
            ways = found[text]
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

        return {name: np.array(self.converted(name, functools.partial(read, name))) for name in names}


def read_sheet(
    path: str | os.PathLike[str],
    known: Mapping[str, str] | None,
    *,
    kind: str = "column",
    ignore_others: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    row_names: str = "label",
) -> Sheet:
    """Read a delimited file or a workbook. `known` maps each heading that may appear to its column's name.

    None allows any heading. Named rows with no heading, as pandas and R write them, become the column `row_names`.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    path = os.fspath(path)
    data = read_bytes(path)
    if data.startswith(ZIP):
        text = workbook_text(path, data, sheet, decimal or ".")
        delimiters = "\t"
    elif sheet is not None:
        raise FileError(f"{path} is not an .xlsx workbook, so it has no sheet {sheet!r}.")
    else:
        text = decode(path, data, encoding)
        delimiters = DELIMITERS + "\n "
    delimiter, above, (line, header), body = find_table(path, text, known or {}, delimiters)
    if not body:
        raise FileError(f"{path} has no rows below its header, on line {line}.")

    header = ["" if _UNNAMED.fullmatch(heading) or heading == "#" else heading for heading in header]
    if ignore_others and not header[0] and above and find_name(above[0], known or ()):
        header[0] = above[0]  # it spans two rows of headings
    lead = next((place for place, heading in enumerate(header) if heading), 0)
    numbering = [place for place in range(lead) if all(re.fullmatch(r"\d*", cells[place]) for _, cells in body)]
    named = [place for place in range(lead) if place not in numbering]
    for place in reversed(named):
        if not any(readings(cells[place]) and not cells[place].isdecimal() for _, cells in body):
            taken = {(known or {}).get(find_name(heading, known or ()) or "", fold(heading)) for heading in header}
            header[place] = next(name for name in (row_names, *LABELS, f"row name {place}") if name not in taken)

    columns: dict[str, int] = {}
    repeated: dict[str, FileError] = {}
    labels = []
    for place, heading in enumerate(header):
        match = heading if known is None else find_name(heading, known)
        if not heading or (match is None and ignore_others):
            continue
        name = heading if known is None or match is None else known[match]
        if known is None or match is None:
            # A misspelt heading must not pass for a label, or its column would be dropped without a word.
            misspelt = difflib.get_close_matches(fold(heading)[:60], list(map(fold, known or ())), 1, 0.75)
            if fold(heading) in LABELS or not (misspelt or any(looks_numeric(cells[place]) for _, cells in body)):
                labels.append(name)
            elif known is not None:
                raise FileError(f"{_place(path, line, place)}: {unknown_name(kind, shorten(heading), known)}")
        if columns.setdefault(name, place) != place:
            first = header[columns[name]]
            repeated[name] = FileError(f"{_place(path, line, place)}: {heading!r} repeats {first!r}. Keep one.")
            if not ignore_others:
                raise repeated[name]

    last, cells = body[-1]
    for place, cell in enumerate(cells):
        if fold(cell).rstrip(":") in _TOTALS and not ignore_others:  # a life table's Total is both sexes
            raise FileError(f"{_place(path, last, place)}: this looks like a row of totals. Delete it, or rename it.")
    for number, cells in body:
        for place, cell in enumerate(cells):
            if cell and (place >= len(header) or not header[place]) and place not in numbering:
                hint = " If commas are decimal marks, separate the columns by semicolons." if delimiter == "," else ""
                raise FileError(f"{_place(path, number, place)}: {shorten(cell)!r} has no heading above it.{hint}")
    return Sheet(path, columns, labels, body, delimiter, decimal, line, header, above, repeated)


def _place(path: str, line: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{path}, line {line}, cell {letters}{line}"
