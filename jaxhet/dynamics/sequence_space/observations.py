"""Observed series, from a dict or a DataFrame, as one array with NaN for what is missing."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.extras import load
from jaxhet.core.parameters import as_float
from jaxhet.core.status import SolveError, unknown_name

Data = Mapping[str, ArrayLike] | Any
"""Series by name, or a pandas DataFrame."""

# How FRED, Stata, the World Bank, Eurostat, the Federal Reserve, spreadsheets, R and Python mark a missing value.
_MISSING = {"", ".", "..", ":", "nd", "#n/a", "n/a", "na", "<na>", "none"}
_MAX_STEP_RATIO = 1.15  # a month has 28 to 31 days
_PERIODS_A_YEAR = (2, 4, 12, 52)


class Observations(NamedTuple):
    names: tuple[str, ...]
    values: Float[Array, "dates series"]
    noise: Float[Array, " series"]
    """The s.d. of each series' measurement error."""


def observations(data: Data, measurement_sd: Mapping[str, ArrayLike] | None) -> Observations:
    """Checks the data's shape and dates, and the names in `measurement_sd`."""
    if not (isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items"))):
        raise SolveError(f"data must be a dict of series by name, or a pandas DataFrame; got {type(data).__name__}.")
    given: list[tuple[str, Any]] = list(data.items())
    columns = [(name, x.to_pandas() if hasattr(x, "coords") else x) for name, x in given]  # an xarray's dates too
    if not columns:
        raise SolveError("data needs one or more series, and has none. If it comes from pandas.read_csv, check sep=.")
    series = {name: _numbers(name, column) for name, column in columns}
    if len(series) != len(columns):
        raise SolveError("Two columns of the data have the same name. Keep one of them.")
    shapes = {name: values.shape for name, values in series.items()}
    if len(set(shapes.values())) != 1 or any(len(shape) != 1 or shape == (0,) for shape in shapes.values()):
        raise SolveError(f"data needs one or more series of one length; got the shapes {shapes}. Pad them with NaN.")
    _check_dates([column.index for _, column in columns if hasattr(column, "iloc")])
    if not isinstance(noise := {} if measurement_sd is None else measurement_sd, Mapping):
        raise SolveError(f"measurement_sd must be a dict by the name of the series; got {type(noise).__name__}.")
    for name in noise:
        if name not in series:
            raise SolveError(unknown_name("series in measurement_sd", name, series))
    sd = jnp.stack([jnp.asarray(noise.get(name, 0.0), float) for name in series])
    return Observations(tuple(series), jnp.stack(list(series.values()), axis=1), sd)


def _numbers(name: str, column: Any) -> Float[Array, " dates"]:
    if isinstance(column, np.ma.MaskedArray):
        return as_float(np.ma.filled(column.astype(float), np.nan))
    if hasattr(column, "iloc") and column.dtype.kind in "biuf":
        return as_float(column.to_numpy(dtype=float, na_value=np.nan))
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(column)) or np.asarray(column).dtype.kind in "biuf":
        return as_float(column)
    return as_float([_number(name, str(cell).strip()) for cell in np.ravel(column)])


def _number(name: str, text: str) -> float:
    try:
        return np.nan if text.lower() in _MISSING else float(text)
    except ValueError:
        raise SolveError(
            f"The column {name!r} holds values such as {text!r}, which are not numbers. Keep only the observed series, "
            "with any dates as the index. For other ways to write numbers, give pandas.read_csv decimal=, thousands= "
            "or na_values=."
        ) from None


def _check_dates(indexes: list[Any]) -> None:
    """Rows are read as consecutive periods, so a date that was dropped would shift all the later ones."""
    if not all(indexes[0].equals(other) for other in indexes):
        raise SolveError("The series have different dates. Align them with pandas.DataFrame(data).")
    if not indexes or len(index := indexes[0]) < 2:
        return
    override = "If the rows are consecutive periods after all, use reset_index(drop=True)."
    uneven = min(map(_uneven_steps, _times(index)), key=len, default=None)
    if uneven is None:
        raise SolveError(
            f"The data's index, from {index[0]!r} to {index[-1]!r}, cannot be read as dates, so a missing row would go "
            f"unnoticed. Convert it with pandas.to_datetime and its format=. {override}"
        )
    if uneven.size:
        raise SolveError(
            f"The data's dates do not rise in equal steps: {index[uneven[0] + 1]} follows {index[uneven[0]]}. Sort "
            f"them, and keep a row of NaN for each missing date, as reindex or asfreq does. {override}"
        )


def _uneven_steps(times: Float[np.ndarray, " dates"]) -> np.ndarray:
    """The places after which time falls, or rises by much more than its smallest step."""
    steps = np.diff(times)
    return np.flatnonzero(~((steps > 0) & (steps <= _MAX_STEP_RATIO * np.min(steps[steps > 0], initial=np.inf))))


def _times(index: Any) -> Iterator[Float[np.ndarray, " dates"]]:
    """Each way to read a pandas index as times, in any unit. Dates are evenly spaced if they are so in one of them."""
    if index.dtype.kind in "iuf":
        yield index.to_numpy(dtype=float, na_value=np.nan)
    elif hasattr(index, "asi8"):  # dates, periods or durations
        yield np.where(index.isna(), np.nan, index.asi8)
        if index.dtype.kind == "M":
            yield np.asarray(12 * index.year + index.month, float)
            days = index.tz_localize(None).to_numpy().astype("M8[D]")
            if np.is_busday(days).all():
                yield np.busday_count(days[0], days).astype(float)
            if index.freq is not None and index.is_monotonic_increasing:
                yield np.arange(len(index), dtype=float)
    else:
        if index.nlevels > 1:
            yield from _times(index.get_level_values(-1))
        yield from _times_in_text([str(label) for label in index.tolist()])


def _times_in_text(labels: list[str]) -> Iterator[Float[np.ndarray, " dates"]]:
    """As `_times`, for calendar dates, for a count such as t12, and for a year and its part, such as 1959:1."""
    for style in ({}, {"dayfirst": True}, {"format": "%b-%y"}):
        dates = None
        with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            dates = load("pandas").to_datetime(labels, utc=True, **style)
        if dates is not None:
            yield from _times(dates)
    numbers = [sorted(map(float, re.findall(r"\d+", label))) for label in labels]
    if {len(found) for found in numbers} == {1}:
        yield np.ravel(numbers)
    if {len(found) for found in numbers} == {2}:
        part, year = np.transpose(numbers)
        yield from (count * year + part for count in _PERIODS_A_YEAR if count >= part.max())
