"""Observed series, from a dict or a DataFrame, as one array with NaN for what is missing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import as_float
from jaxhet.core.status import SolveError, unknown_name

Data = Mapping[str, ArrayLike] | Any
"""Series by name, or a pandas DataFrame."""


class Observations(NamedTuple):
    names: tuple[str, ...]
    values: Float[Array, "dates series"]
    noise: Float[Array, " series"]
    """The s.d. of each series' measurement error."""


def observations(data: Data, measurement_sd: Mapping[str, ArrayLike] | None) -> Observations:
    """Checks the data's shape and dates, and the names in `measurement_sd`."""
    if not (isinstance(data, Mapping) or hasattr(data, "columns")):
        raise SolveError(f"data must be a dict of series by name, or a DataFrame; got {type(data).__name__}.")
    columns: list[tuple[str, Any]] = list(data.items())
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
    if not hasattr(column, "iloc"):
        return as_float(column)
    if column.dtype.kind not in "biuf":
        raise SolveError(
            f"The column {name!r} holds {column.dtype}, not numbers. Keep only the observed series, with any dates as "
            "the index."
        )
    return as_float(column.to_numpy(dtype=float, na_value=np.nan))


def _check_dates(indexes: list[Any]) -> None:
    """Rows are read as consecutive periods, so a date that was dropped would shift all the later ones."""
    if not indexes:
        return
    index = indexes[0]
    if not all(index.equals(other) for other in indexes):
        raise SolveError("The series have different dates. Align them with pandas.DataFrame(data).")
    if len(index) < 3:
        return
    if index.dtype.kind == "M":
        regular = index.is_monotonic_increasing and (index.freq or index.inferred_freq) is not None
    elif index.dtype.kind in "iuf" or hasattr(index, "asi8"):
        steps = np.diff(np.asarray(index, float) if index.dtype.kind in "iuf" else index.asi8)
        regular = steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.1, atol=0)
    else:
        return
    if not regular:
        raise SolveError(
            "The data's dates do not rise in equal steps. Sort them, and keep a row of NaN for each missing date, as "
            "reindex or asfreq does. If the rows are consecutive periods after all, use reset_index(drop=True)."
        )
