"""The tables that users bring: parameters, targets and life tables."""

import dataclasses
import os
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float

from jaxhet.files.delimited import Sheet, read_sheet
from jaxhet.files.text import FileError, readings

Path = str | os.PathLike[str]


def _headings(**spellings: str) -> dict[str, str]:
    return {heading: name for name, others in spellings.items() for heading in (name, *others.split())}


_MAX_TARGETS = 2000
_TARGETS = _headings(moment="name", target="value data", weight="", standard_error="se std_error", parameter="")
_LIFE_TABLE = _headings(age="x", survival="px p(x)", death="qx q(x) mortality death_probability", alive="lx l(x)")


def read_parameters(
    path: Path, *, names: Iterable[str] | None = None, decimal: str | None = None
) -> dict[str, np.ndarray]:
    """A table for `sweep`: one column for each parameter, and one row for each economy.

    With `names`, each heading must be one of them, in any letter case. Other columns are kept as text if they hold no
    number, or are headed label, name, note or the like. `decimal` is "." or ","; by default the file decides.
    """
    known = None if names is None else {name: name for name in names}
    sheet = read_sheet(path, known, kind="parameter", decimal=decimal)
    numbers = sheet.numbers([name for name in sheet.columns if name not in sheet.labels])
    if not numbers:
        raise FileError(f"{sheet.path} has labels but no column of parameters.")
    return {name: numbers[name] if name in numbers else np.array(sheet.text(name), object) for name in sheet.columns}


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
    moment: Callable[[str], str] = str,
    parameter: Callable[[str], str] = str,
) -> Targets:
    """Targets, one to a row, under `moment` and `target` and optionally `weight`, `standard_error` and `parameter`.

    `moment` and `parameter` turn a name as written into its proper spelling, or raise `ValueError`.
    """
    sheet = read_sheet(path, _TARGETS, decimal=decimal)
    _require(sheet, "moment")
    _require(sheet, "target")
    if len(sheet.rows) > _MAX_TARGETS:
        raise FileError(f"{sheet.path} has {len(sheet.rows)} targets, and the limit is {_MAX_TARGETS}.")
    names = _names(sheet, "moment", moment)
    for row, name in enumerate(names):
        if not name:
            raise sheet.error(row, "moment", "the cell is empty.")
        if names.index(name) < row:
            raise sheet.error(row, "moment", f"{name!r} is also on line {sheet.rows[names.index(name)][0]}. Keep one.")
    used = [name for name in ("weight", "standard_error") if name in sheet.columns and any(sheet.text(name))]
    numbers = sheet.numbers(["target", *used])
    if "weight" in used:
        _check(sheet, "weight", numbers["weight"] >= 0, "a weight cannot be negative.")
    if "standard_error" in used:
        _check(sheet, "standard_error", numbers["standard_error"] > 0, "a standard error must be positive.")
        numbers["variance"] = numbers["standard_error"] ** 2
    by_name = {column: dict(zip(names, values.tolist(), strict=True)) for column, values in numbers.items()}
    free = _names(sheet, "parameter", parameter) if "parameter" in sheet.columns else []
    free = tuple(dict.fromkeys(filter(None, free)))
    return Targets(by_name["target"], by_name.get("weight"), by_name.get("variance"), free)


def read_life_table(
    path: Path, *, first_age: int | None = None, last_age: int | None = None, decimal: str | None = None
) -> Float[np.ndarray, " ages"]:
    """The chance of living from each age to the next, as `LifeCycle` takes it: one entry per age, ending in 0.

    The file has a column `age`, rising by one, and one of `survival` (px), `death` (qx) or `alive` (lx, the number
    who reach each age); if it has several, the first in that order is read. Other columns are ignored.
    """
    sheet = read_sheet(path, _LIFE_TABLE, ignore_others=True, decimal=decimal)
    _require(sheet, "age")
    source = _require(sheet, "survival", "death", "alive")
    ages = np.array([readings(text.removesuffix("+")).get(".", np.nan) for text in sheet.text("age")])
    _check(sheet, "age", ages == np.round(ages[0]) + np.arange(ages.size), "ages must be whole and rise by one a row.")
    first, last = (end if given is None else given for given, end in ((first_age, ages[0]), (last_age, ages[-1])))
    if not ages[0] <= first <= last <= ages[-1]:
        raise FileError(f"{sheet.path} covers ages {ages[0]:g} to {ages[-1]:g}, not {first:g} to {last:g}.")

    sheet = dataclasses.replace(sheet, rows=sheet.rows[int(first - ages[0]) : int(last - ages[0]) + 1])
    values = sheet.numbers([source], counts=["alive"])[source]
    if source == "alive":
        _check(sheet, source, values > 0, "nobody reaches this age. End the table sooner, or pass last_age.")
        _check(sheet, source, np.diff(values, prepend=np.inf) <= 0, "more are alive than at the age before.")
        return np.append(values[1:] / values[:-1], 0.0)
    _check(sheet, source, (values >= 0) & (values <= 1), "a probability must lie between 0 and 1.")
    return np.append((values if source == "survival" else 1 - values)[:-1], 0.0)


def _require(sheet: Sheet, *names: str) -> str:
    for name in names:
        if name in sheet.columns:
            return name
    raise FileError(f"{sheet.path} needs a column headed {' or '.join(map(repr, names))}.")


def _check(sheet: Sheet, name: str, passed: np.ndarray, problem: str) -> None:
    for row in np.flatnonzero(~passed).tolist():
        raise sheet.error(row, name, f"{sheet.text(name)[row]!r}: {problem}")


def _names(sheet: Sheet, column: str, spell: Callable[[str], str]) -> list[str]:
    names = []
    for row, text in enumerate(sheet.text(column)):
        try:
            names.append(spell(text) if text else "")
        except ValueError as error:
            raise sheet.error(row, column, str(error)) from None
    return names
