"""One sheet of an `.xlsx` workbook as text, for the one reader of tables."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxhet.files.text import MAX_BYTES, FileError, find_name, readings

MAX_UNPACKED_BYTES = 10 * MAX_BYTES
MAX_CELLS = 5_000_000
MAX_ROWS = 1 << 20


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def workbook_text(path: str, data: bytes, sheet: str | None, decimal: str) -> str:
    """The cells between tabs, with a line for each row. `sheet` may be left out if only one holds numbers."""
    try:
        import openpyxl
    except ImportError as error:
        raise FileError(
            f"Reading the workbook {path} needs openpyxl: pip install openpyxl. Or save the sheet as CSV."
        ) from error

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
            raise FileError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            values, formulas = (openpyxl.load_workbook(io.BytesIO(data), True, data_only=one) for one in (True, False))
            title = _chosen(path, values, sheet)
            rows = list(zip(_rows(path, values[title]), _rows(path, formulas[title]), strict=True))
    except FileError:
        raise
    except Exception as error:  # openpyxl passes on those of zipfile and of the XML parser
        raise FileError(
            f"{path} is damaged, or is not an .xlsx workbook. Save the sheet as CSV or as .xlsx."
        ) from error

    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for shown, typed in rows:
        for value, formula in zip(shown, typed, strict=True):
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                raise FileError(
                    f"{path}, cell {formula.coordinate}: the formula has no stored value. Open the workbook in a "
                    "spreadsheet and save it."
                )
        writer.writerow([*(_text(cell.value, decimal) for cell in shown), *[""] * (1 if shown else 2)])  # always a tab
    return text.getvalue()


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
