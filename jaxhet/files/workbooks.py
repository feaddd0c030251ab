"""One sheet of an `.xlsx` workbook as text, for the one reader of tables."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxhet.files.text import MAX_BYTES, FileError, find_name, readings

MAX_UNPACKED_BYTES = 10 * MAX_BYTES
MAX_CELLS = 5_000_000
MAX_ROWS = 1 << 20

# Programs that cannot calculate store 0 for each formula, and say so here. openpyxl reports the first flag as set even
# where it is absent, and gives no merged cells when it streams a sheet, so both are looked for in the XML.
_NOT_CALCULATED = re.compile(
    rb"[cC]alcPr\s[^<>]{0,500}(fullCalcOnLoad=.[1t]|calcCompleted=.[0f]|calcMode=.manual[^<>]{0,500}calcOnSave=.[0f])"
)
_MERGED = re.compile(rb"mergeCell ref=.([A-Z]{1,3})(\d+):\1(\d+)")  # down one column


def workbook_text(path: str, data: bytes, sheet: str | None, decimal: str) -> str:
    """The cells between tabs, with a line for each row. `sheet` may be left out if only one holds numbers."""
    try:
        from openpyxl.reader.excel import ExcelReader
        from openpyxl.utils import column_index_from_string
    except ImportError as error:
        raise FileError(
            f"Reading the workbook {path} needs openpyxl: pip install openpyxl. Or save the sheet as CSV."
        ) from error

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise FileError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            values = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
            formulas = ExcelReader(io.BytesIO(data), read_only=True)
            values.read()
            formulas.read()
            title = _chosen(path, values.wb, sheet)
            rows = list(zip(_rows(path, values.wb[title]), _rows(path, formulas.wb[title]), strict=True))
        markup = next(archive.read(part.target) for entry, part in values.parser.find_sheets() if entry.name == title)
        stale = _NOT_CALCULATED.search(archive.read(values.parser.workbook_part_name) + markup)
    except FileError:
        raise
    except Exception as error:  # openpyxl passes on those of zipfile and of the XML parser
        raise FileError(
            f"{path} is damaged, or is not an .xlsx workbook. Save the sheet as CSV or as .xlsx."
        ) from error

    for shown, typed in rows:
        for value, formula in zip(shown, typed, strict=True):
            if formula.data_type == "f" and (stale or (value.value is None and value.data_type == "n")):
                raise FileError(
                    f"{path}, cell {formula.coordinate}: the formula has not been calculated. Open the workbook in a "
                    "spreadsheet, recalculate it and save it."
                )
    table = [[_text(cell.value, decimal) for cell in shown] for shown, _ in rows]
    for letters, top, bottom in _MERGED.findall(markup):
        _fill_down(table[int(top) - 1 : int(bottom)], column_index_from_string(letters.decode()) - 1)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows([*cells, "", ""] for cells in table)  # always a tab
    return text.getvalue()


def _fill_down(rows: list[list[str]], column: int) -> None:
    """Give a merged cell's value to each row that it spans, as for pandas' MultiIndex. Blank rows stay blank."""
    for cells in filter(any, rows[1:]):
        cells += [""] * (column + 1 - len(cells))
        cells[column] = "".join(rows[0][column : column + 1])


def _chosen(path: str, book: Any, asked: str | None) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    if asked is not None:
        if (title := find_name(asked, titles)) is None:
            raise FileError(f"{path} has no sheet {asked!r}. Its sheets are {', '.join(map(repr, titles))}.")
        return title

    def has_numbers(title: str) -> bool:
        return any(readings(str(cell.value)) for row in _rows(path, book[title]) for cell in row)

    filled = list(filter(has_numbers, titles)) or titles[:1]
    if len(filled) > 1:
        raise FileError(
            f"{path} has numbers on the sheets {', '.join(map(repr, filled))}. Name one with sheet= or --sheet."
        )
    return filled[0]


def _rows(path: str, sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state too small a size, and the rest would be dropped
    cells = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        if cells > MAX_CELLS or number > MAX_ROWS:
            raise FileError(f"{path} has more cells than the limit of {MAX_CELLS:,}, or more than {MAX_ROWS:,} rows.")
        yield row


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):  # with an exponent, 1.234 cannot pass for a thousand and more
        digits = repr(value) + ("e0" if len(set(readings(repr(value)).values())) > 1 else "")
        return digits.replace(".", decimal)
    return "" if value is None else " ".join(str(value).replace("\x00", "").split())
