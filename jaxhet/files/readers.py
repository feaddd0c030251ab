"""The tables that users bring: parameters, targets and life tables."""

import dataclasses
import os
import re
import warnings
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float

from jaxhet.files.delimited import Sheet, read_sheet
from jaxhet.files.layout import Row
from jaxhet.files.text import LABELS, FileError, fold, looks_numeric, readings, shorten

Path = str | os.PathLike[str]


def _headings(**spellings: str) -> dict[str, str]:
    return {heading: name for name, others in spellings.items() for heading in (name, *others.split())}


_MAX_TARGETS = 2000
_ERRORS = (
    "se s.e. s.e (se) (s.e.) stderr std_err std_error std._err. std._error std.error standard.error standard_errors"
)
_TARGETS = _headings(moment="name", target="value data", weight="", standard_error=_ERRORS, parameter="")
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]")
_REMARKS = (*LABELS, "labels", "remark", "remarks", "comments", "id", "case", "title", "unit", "units", "date")
# Lx is years lived and lx survivors. LX can only come from a header that is all in capitals.
_LIFE_TABLE = _headings(
    age="x age_(years) exact_age",
    survival="px p(x) npx",
    death="qx q(x) nqx mortality death_probability death_probability_a death_probabilitya",  # a marks a footnote
    alive="lx l(x) LX L(X) number_of_lives",
    years_lived="Lx L(x)",
    year="",
)
_SEXES = _headings(male="males men", female="females women")
# What follows the first age of an interval, as in 20-21, 110+ and 100 and over.
_AGE_INTERVAL = re.compile(r"(?<=\d) ?([-\u2010-\u2014] ?\d+|\+|(years )?(and|or) (over|older|more))$", re.IGNORECASE)


def read_parameters(
    path: Path,
    *,
    names: Iterable[str] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> dict[str, np.ndarray]:
    """Read a table for `sweep`, with one column for each parameter and one row for each economy.

    Args:
        path: A delimited text file or an `.xlsx` workbook.
        names: The parameters that may head a column, in any letter case. None allows any heading.
        decimal: The decimal mark, "." or ",". By default the file decides.
        sheet: The sheet to read, in a workbook of several.
        encoding: The encoding of a text file, such as "cp1251". By default it is detected.

    Returns:
        Each column by its name. A column is kept as text if it is headed label, name, note or the like, or, with a
        warning, if it holds no number.

    Raises:
        FileError: If the file is faulty or ambiguous. The message names the cell.
    """
    known = None if names is None else {name: name for name in names}
    table = read_sheet(path, known, kind="parameter", decimal=decimal, sheet=sheet, encoding=encoding)
    for name in table.labels if known else ():
        if fold(name) in ("method", "tail"):
            problem = f"the {fold(name)} cannot differ by row. Run one sweep for each."
            raise FileError(table.about_heading(name, problem))
    numbers = table.numbers([name for name in table.columns if name not in table.labels])
    if not numbers:
        raise FileError(f"{table.path} has labels but no column of parameters.")
    _mention_text(table)
    return {name: numbers[name] if name in numbers else np.array(table.text(name), object) for name in table.columns}


def _mention_text(table: Sheet) -> None:
    for name in table.labels:
        if fold(name) not in _REMARKS:
            problem = "this column has no numbers, so it is only a label. Head it label or note if that is meant."
            warnings.warn(table.about_heading(name, problem), stacklevel=3)


@dataclasses.dataclass(frozen=True)
class Targets:
    """A file of targets, in the forms that `calibrate` takes. `parameters` are those that it names to be fitted."""

    values: dict[str, float]
    weights: dict[str, float] | None
    covariance: dict[str, float] | None
    parameters: tuple[str, ...]


def read_targets(
    path: Path,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    moment: Callable[[str], str] = str,
    parameter: Callable[[str], str] = str,
) -> Targets:
    """Read targets for `calibrate`, one to a row.

    The columns are `moment` and `target`, and optionally `weight`, `standard_error` and `parameter`. A standard error
    may be in brackets: in its own column, after its target, or alone in the row below its target.

    Args:
        path: A delimited text file or an `.xlsx` workbook.
        decimal: The decimal mark, "." or ",". By default the file decides.
        sheet: The sheet to read, in a workbook of several.
        encoding: The encoding of a text file, such as "cp1251". By default it is detected.
        moment: Turns a moment's name as written into its proper spelling, or raises `ValueError`.
        parameter: Does the same for a parameter's name.

    Returns:
        The targets' values, weights and variances by moment, and the parameters to fit.

    Raises:
        FileError: If the file is faulty or ambiguous. The message names the cell.
    """
    table = read_sheet(path, _TARGETS, decimal=decimal, sheet=sheet, encoding=encoding, row_names="moment")
    table.require("moment")
    table.require("target")
    if len(table.rows) > _MAX_TARGETS:
        raise FileError(f"{table.path} has {len(table.rows)} targets, and the limit is {_MAX_TARGETS}.")
    table = _with_bracketed_errors(table)
    names = table.converted("moment", lambda text: text and moment(text))
    for row, name in enumerate(names):
        if not name:
            raise table.error(row, "moment", "the cell is empty.")
        if names.index(name) < row:
            raise table.error(row, "moment", f"{name!r} is also on line {table.rows[names.index(name)][0]}. Keep one.")
    used = [name for name in ("weight", "standard_error") if name in table.columns and any(table.text(name))]
    numbers = table.numbers(["target", *used])
    if "weight" in used:
        table.check("weight", numbers["weight"] >= 0, "a weight cannot be negative.")
    if "standard_error" in used:
        table.check("standard_error", numbers["standard_error"] > 0, "a standard error must be positive.")
        numbers["variance"] = numbers["standard_error"] ** 2
    by_name = {column: dict(zip(names, values.tolist(), strict=True)) for column, values in numbers.items()}
    free = table.converted("parameter", lambda text: text and parameter(text)) if "parameter" in table.columns else []
    free = tuple(dict.fromkeys(filter(None, free)))
    _mention_text(table)
    return Targets(by_name["target"], by_name.get("weight"), by_name.get("variance"), free)


def _with_bracketed_errors(table: Sheet) -> Sheet:
    """The table with each bracketed standard error, as papers print them, moved into the column for them."""
    width = max(table.columns.values()) + 1
    columns = {"standard_error": width} | table.columns
    target = columns["target"]
    error = columns["standard_error"]
    rows: list[Row] = []
    for row, (line, given) in enumerate(table.rows):
        cells = [*given[:width], ""]
        if (found := _BRACKETED.fullmatch(cells[error][:200])) and not found[1]:
            cells[error] = found[2].strip()
        found = _BRACKETED.fullmatch(cells[target][:200])
        # A name that is merged over a target and its standard error stands in both rows.
        own = [cell for cell, above in zip(cells, rows[-1][1], strict=True) if cell not in ("", above)] if rows else []
        below = found and not found[1] and len(own) == 1
        if not below:
            rows.append((line, cells))
        if found and (below or found[1]):
            if rows[-1][1][error]:
                raise table.error(row, "target", f"{shorten(found[0])!r} gives a second standard error. Keep one.")
            rows[-1][1][error] = found[2].strip()
            cells[target] = found[1].strip()
    return dataclasses.replace(table, columns=columns, rows=rows)


def read_life_table(
    path: Path,
    *,
    first_age: int | None = None,
    last_age: int | None = None,
    year: int | str | None = None,
    sex: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Float[np.ndarray, " ages"]:
    """Read the chance of living from each age to the next, as `LifeCycle` takes it.

    The file has a column `age`, rising by one, and one of `survival` (px), `death` (qx) or `alive` (lx, the number
    who reach each age). If it has several, the first in that order is read. Other columns are ignored, among them Lx,
    the years lived. An age may be an interval, such as 20-21, 110+ or 100 and over.

    Args:
        path: A delimited text file or an `.xlsx` workbook.
        first_age: The first age to keep. By default, the table's first.
        last_age: The last age to keep. By default, the table's last.
        year: The entry of the column `year` whose rows are read, such as 2017 or "2010-2019".
        sex: "male" or "female", in a table that has both side by side under those headings.
        decimal: The decimal mark, "." or ",". By default the file decides.
        sheet: The sheet to read, in a workbook of several.
        encoding: The encoding of a text file, such as "cp1251". By default it is detected.

    Returns:
        One probability for each age. The last is 0.

    Raises:
        FileError: If the file is faulty or ambiguous, or lacks the ages, the year or the sex.
    """
    table = read_sheet(
        path, _LIFE_TABLE, ignore_others=True, decimal=decimal, sheet=sheet, encoding=encoding, row_names="age"
    )
    table.require("age")
    if "years_lived" in table.columns and not table.columns.keys() & {"survival", "death", "alive"}:
        problem = "a capital L stands for years lived, which do not give survival. If these are survivors, write lx."
        raise FileError(table.about_heading("years_lived", problem))
    table = _of_sex(table, sex)
    source = table.require("survival", "death", "alive")
    table = _of_year(_without_footnotes(table, source), year)
    ages = _ages(table)
    problem = "ages must be whole and rise by one a row. Keep one table, of one sex, by single years of age."
    table.check("age", ages == np.round(ages[0]) + np.arange(ages.size), problem)
    first = ages[0] if first_age is None else first_age
    last = ages[-1] if last_age is None else last_age
    if not (first in ages and last in ages and first <= last):
        raise FileError(f"{table.path} covers ages {ages[0]:g} to {ages[-1]:g}, not {first:g} to {last:g}.")

    table = dataclasses.replace(table, rows=table.rows[int(first - ages[0]) : int(last - ages[0]) + 1])
    values = table.numbers([source], counts=["alive"])[source]
    if source == "alive":
        table.check(source, values > 0, "nobody reaches this age. End the table sooner, or pass last_age.")
        table.check(source, np.diff(values, prepend=np.inf) <= 0, "more are alive than at the age before.")
        return np.append(values[1:] / values[:-1], 0.0)
    table.check(source, (values >= 0) & (values <= 1), "a probability must lie between 0 and 1.")
    falls_from_one = values.size > 2 and values[0] == 1 and np.all(np.diff(values) < 0)
    if falls_from_one and fold(table.header[table.columns[source]]) == "survival":
        problem = "this is read as survival to the next age. Head it px if so, or lx if it is the share still alive."
        warnings.warn(table.about_heading(source, problem), stacklevel=2)
    return np.append((values if source == "survival" else 1 - values)[:-1], 0.0)


def _ages(table: Sheet) -> Float[np.ndarray, " rows"]:
    """The age at which each row starts, or NaN."""
    firsts = (readings(_AGE_INTERVAL.sub("", text)) for text in table.text("age"))
    return np.array([min(ways.values(), default=np.nan) for ways in firsts])


def _without_footnotes(table: Sheet, source: str) -> Sheet:
    """The table without the notes below it, which have neither an age nor a number in the column `source`."""
    is_data = ~np.isnan(_ages(table)) | np.array([looks_numeric(text) for text in table.text(source)])
    return dataclasses.replace(table, rows=table.rows[: is_data.size - np.argmax(is_data[::-1])])


def _of_sex(table: Sheet, sex: str | None) -> Sheet:
    """The columns of one sex. Repeated headings go to the sexes in order, since those may be centred over a group."""
    sexes = list(dict.fromkeys(_SEXES[fold(cell)] for cell in table.above if fold(cell) in _SEXES))
    if sex is None and not (len(sexes) > 1 and table.repeated):
        return table
    if len(sexes) < 2:
        raise FileError(f"{table.path} has no headings Male and Female above its header. Leave out sex=.")
    if sex is None or fold(sex) not in _SEXES:
        raise FileError(f'{table.path} has both sexes side by side. Choose one with sex="male" or sex="female".')
    columns = {name: place for name, place in table.columns.items() if name in ("age", "year")}
    for name, first in table.columns.items():
        places = [place for place, heading in enumerate(table.header) if heading == table.header[first]]
        if len(places) == len(sexes):
            columns[name] = places[sexes.index(_SEXES[fold(sex)])]
    return dataclasses.replace(table, columns=columns, repeated={})


def _of_year(table: Sheet, year: int | str | None) -> Sheet:
    """The rows of one year. No year is needed if no age comes twice, as when a cohort ages with the years."""
    if year is None and ("year" not in table.columns or np.unique(_ages(table)).size == len(table.rows)):
        return table
    written = table.text(table.require("year"))
    years = list(dict.fromkeys(written))
    if year is None and len(years) == 1:
        return table
    table.check("year", np.array(written) != "", "give every row its year.")
    wanted = readings(str(year)).get(".")
    matches = {text for text in years if text == year or wanted in readings(text).values()}
    if not matches:
        listed = ", ".join(years) if len(years) <= 5 else f"{years[0]} to {years[-1]}"
        lacking = "" if year is None else f", but none for {year}"
        raise FileError(f"{table.path} has tables for the years {listed}{lacking}. Choose one with year=.")
    rows = [row for row, text in zip(table.rows, written, strict=True) if text in matches]
    return dataclasses.replace(table, rows=rows)
