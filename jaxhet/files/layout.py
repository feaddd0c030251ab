"""Where a table lies in its text: the delimiter, the header and the rows. No row is passed over in silence."""

import csv
import difflib
import io
import itertools
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from jaxhet.files.text import LABELS, FileError, fold, readings, shorten

MAX_COLUMNS = 1000
DELIMITERS = ",;\t|"

_HEADER_WITHIN = 50
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?]|##+[,;\t])")
_NAME = re.compile(r"([^\W\d][\w.\[\]]*)?")
_GAP = re.compile(r"\t|(?<!\d)\s|\s(?!\d)")  # a no-break space between digits groups thousands
_QUOTED_FIRST = re.compile(r'\s*"')

Row = tuple[int, list[str]]


def find_table(path: str, text: str, known: Collection[str], delimiters: str) -> tuple[str, list[str], Row, list[Row]]:
    """The delimiter, the cells just above the header, the header, and the rows below, which are padded to its length.

    A table of one column has a newline for its delimiter.
    """
    lines = io.StringIO(text).readlines()
    _uncomment_header(lines)
    delimiter, start = _find_header(path, lines, known, delimiters)
    ((_, header), *body), comments = _rows(path, lines, delimiter, start)
    if len(header) > MAX_COLUMNS:
        raise FileError(f"{path} has {len(header)} columns, and the limit is {MAX_COLUMNS}.")
    body = [(line, cells) for line, cells in body if cells != header]
    body = sorted(body + _rows_among_comments(path, lines, comments, delimiter, header, body, known))
    if _has_row_names(lines, start, header, body):
        header = ["", *header]
    _refuse_other_tables(path, lines, delimiter, (start, header), body, known)
    above = next(filter(any, (_cells(line, delimiter) for line in reversed(lines[: start - 1]))), [])
    padded = [(line, cells + [""] * (len(header) - len(cells))) for line, cells in body]
    return delimiter, above, (start, header), padded


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line)


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (_GAP.sub(" ", line.strip()) + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter.replace("\n", "\x1f"), skipinitialspace=True)


def _trimmed(raw: list[str]) -> list[str]:
    cells = [cell.strip() for cell in raw]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(path: str, lines: list[str], delimiter: str, start: int) -> tuple[list[Row], list[int]]:
    """The rows from line `start` on, without blank rows and trailing empty cells; and the lines that start with #."""
    rows = []
    comments = []
    line = start
    ended = False

    def feed() -> Iterator[str]:
        nonlocal ended
        for number, text in enumerate(itertools.islice(lines, start - 1, None), start):
            if number == line and _is_comment(text):
                comments.append(number)
                text = "\n"
            yield text
        ended = True

    reader = _reader(feed(), delimiter)
    try:
        for raw in reader:
            # A stray mark swallows the rows up to the next one, or to the end.
            if ended or any("\n" in cell and _holds_rows(cell, delimiter) for cell in raw):
                raise csv.Error("a quotation mark is not closed")
            if cells := _trimmed(raw):
                rows.append((line, cells))
            line = start + reader.line_num
    except csv.Error as error:
        raise FileError(f"{path}, line {line}: {error}. Check the quotation marks from there on.") from None
    return rows, comments


def _holds_rows(cell: str, delimiter: str) -> bool:
    parts = re.split(f"[\n{re.escape(delimiter)}]", cell)
    return delimiter in cell and any(readings(part.strip(' "')) for part in parts)


def _cells(line: str, delimiter: str) -> list[str]:
    return _trimmed(next(_reader([line[:50_000]], delimiter), []))[: MAX_COLUMNS + 1]


def _uncomment_header(lines: list[str]) -> None:
    """`numpy.savetxt` writes its header as a comment, straight above the numbers."""
    filled = (place for place, line in enumerate(lines) if line.strip(DELIMITERS + " \n") and not _is_comment(line))
    first = next(filled, 0)
    above = next((place for place in reversed(range(first)) if re.search(r"[^\W\d_]", lines[place])), None)
    if above is None:
        return
    header = lines[above].strip().lstrip("#").strip(" ")
    for delimiter in DELIMITERS + " ":
        cells = _cells(lines[first], delimiter)
        names = _cells(header, delimiter)
        if cells and all(map(readings, cells)) and len(names) != len(cells):  # its header may be typed another way
            names = re.split(r"\s*[,;|]\s*|\s+", header)
        if len(names) == len(cells) and any(map(readings, cells)) and not any(map(readings, names)):
            lines[above] = delimiter.join(f'"{name}"' for name in names) + "\n"
            return


def _find_header(path: str, every: list[str], known: Collection[str], delimiters: str) -> tuple[str, int]:
    """The delimiter and the header's line: the row of words that looks most like the known headings, above numbers."""
    numbered = ((number, line) for number, line in enumerate(every, 1) if line.strip(DELIMITERS + ' \n"'))
    lines = list(itertools.islice((pair for pair in numbered if not _is_comment(pair[1])), _HEADER_WITHIN))
    if not lines:
        raise FileError(f"{path} is empty{', but for lines that start with #' if '#' in ''.join(every) else ''}.")
    headings = {fold(heading) for heading in known}
    candidates = []
    for delimiter in delimiters:
        rows = [_cells(line, delimiter) for _, line in lines]
        numeric = [any(map(readings, cells)) for cells in rows] + [False]
        for index, ((number, line), cells) in enumerate(zip(lines, rows, strict=True)):
            words = [fold(cell) for cell in cells if cell]
            from_r = bool(numeric[index + 1] and _QUOTED_FIRST.match(line) and _QUOTED_FIRST.match(lines[index + 1][1]))
            from_r = from_r and len(rows[index + 1]) == len(cells) + 1
            if numeric[index] or not words or not (from_r or delimiter in line + "\n"):
                continue
            if delimiter in "\n " and any(other in line for other in (",;|" if delimiter == " " else DELIMITERS)):
                continue
            if delimiter == " " and not (from_r or (numeric[index + 1] and len(rows[index + 1]) == len(cells) > 1)):
                continue
            exact = sum(word in headings for word in words)
            near = sum(bool(difflib.get_close_matches(word[:60], headings, 1, 0.75)) for word in words[:20])
            score = (exact + near, _heads_numbers(rows[index:], numeric[index:]), delimiter != " ", len(words), -number)
            candidates.append((score, delimiter, number))
    if not candidates:
        example = f", such as {', '.join(list(known)[:2])}" if known else ""
        raise FileError(f"{path} has no header in its first {_HEADER_WITHIN} rows. Add a row of names{example}.")
    return max(candidates)[1:]


def _heads_numbers(rows: list[list[str]], numeric: list[bool]) -> bool:
    """Whether numbers follow the first row. Rows of units or of missing values may come between, below plain names."""
    names = len(rows[0]) > 1 and all(_NAME.fullmatch(cell) for cell in rows[0])
    between = itertools.takewhile(lambda cells: names and len(cells) == len(rows[0]), rows[1:])
    return any(numeric[1 : 2 + len(list(between))])


def _rows_among_comments(
    path: str,
    lines: list[str],
    comments: list[int],
    delimiter: str,
    header: list[str],
    body: list[Row],
    known: Collection[str],
) -> list[Row]:
    """The rows whose label starts with #, as `#2 impatient` does. Any that were switched off get a warning."""
    if not comments:
        return []
    rows = []
    skipped = []
    holds_data = fold(header[0]) in map(fold, known) or (header[0] and any(readings(cells[0]) for _, cells in body))
    labelled = fold(header[0]) in LABELS or not holds_data
    for number in comments:
        cells = _cells(lines[number - 1], delimiter)
        first = cells[0].lstrip("#").strip()
        if delimiter == " " and not first:
            first = "".join(cells[1:2])
            cells = ["# ", *cells[2:]]
        numbers = [bool(readings(cell)) for cell in (first, *cells[1:])]
        if not any(numbers) or (delimiter == " " and len(cells) != len(header)):
            continue
        if labelled and any(numbers[1:]) and re.match(r"#\d+(?![.,]?\d)", cells[0]):
            rows.append((number, cells))
        elif labelled and any(numbers[1:]) and not numbers[0] and not re.match(r"#+\s", cells[0]):
            raise FileError(
                f"{path}, line {number}: {shorten(cells[0])!r} may be a label or a comment. To keep the row, remove "
                "the #. To leave it out, put a space after the #."
            )
        else:
            skipped.append(number)
    if skipped:
        listed = ", ".join(map(str, skipped[:10])) + (", ..." if len(skipped) > 10 else "")
        warnings.warn(f"{path}, line {listed}: a row that starts with # is a comment, and is left out.", stacklevel=5)
    return rows


def _has_row_names(lines: list[str], start: int, header: list[str], body: list[Row]) -> bool:
    """R's `write.table` starts each row with its name in quotation marks, and gives those no heading."""
    if not (body and header[0] and _QUOTED_FIRST.match(lines[start - 1])):
        return False
    shaped = all(len(cells) == len(header) + 1 and _QUOTED_FIRST.match(lines[line - 1]) for line, cells in body)
    return shaped and not (fold(header[0]) in (*LABELS, "moment") and readings(body[0][1][1]))


def _refuse_other_tables(
    path: str, lines: list[str], delimiter: str, head: Row, body: list[Row], known: Collection[str]
) -> None:
    """Titles may stand above the header, but no data, and no other header may follow it."""
    start, header = head
    headings = {fold(heading) for heading in (*known, *header)} - {""}
    remedy = "Put all the rows under one header, or each table in a file of its own."
    for line, cells in body:
        if sum(fold(cell) in headings for cell in cells[:20]) > (len(header) > 1) and not any(map(readings, cells)):
            raise FileError(f"{path}, line {line}: this header differs from that on line {start}. {remedy}")
    under_header = False
    for line, text in enumerate(lines[: start - 1], 1):
        cells = [] if _is_comment(text) else [cell for cell in _cells(text, delimiter) if cell]
        numbers = [value for cell in cells for value in list(readings(cell).values())[:1]]
        if cells and not numbers:
            under_header = all(fold(cell) in headings or fold(cell) in LABELS for cell in cells)
        fractional = any(value % 1 for value in numbers)
        data = len(numbers) == len(cells) > 0 and (fractional or len(cells) > 1)
        if numbers and (under_header or data or fold(cells[0]) in headings - set(LABELS)):
            raise FileError(f"{path}, line {line}: these numbers stand above the header, on line {start}. {remedy}")
        if fractional and delimiter != " ":
            warnings.warn(f"{path}, line {line}: this stands above the header, and is left out.", stacklevel=5)
