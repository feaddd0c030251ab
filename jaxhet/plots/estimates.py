"""Figures of an estimation: posteriors, responses with bands, smoothed shocks and decompositions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from jaxhet.calibration.result import entries
from jaxhet.core.status import SolveError, unknown_name
from jaxhet.estimation import Posterior, Smoothed

ByShock = Mapping[str, Mapping[str, ArrayLike]]


def posterior(result: Posterior) -> Figure:
    """Each parameter's draws, or without draws its normal approximation, with its mode and a scalar's prior."""
    modes = entries(result.mode)
    pooled = [x.reshape(x.shape[0] * x.shape[1], -1).T for x in result.draws.values()]
    draws = dict(zip(modes, np.concatenate(pooled), strict=True)) if pooled else {}
    figure = _panels(list(modes), min(len(modes), 3))
    for (label, mode), ax in zip(modes.items(), figure.axes, strict=True):
        spread = np.std(draws[label]) if draws else entries(result.standard_errors)[label]
        levels = mode + (spread if spread > 0 else 0.1 * abs(mode) or 0.1) * np.linspace(-6, 6, 301)
        if draws:
            ax.hist(draws[label], bins=40, density=True, alpha=0.7, label="Posterior")
        elif spread > 0:
            ax.plot(levels, stats.norm.pdf(levels, mode, spread), label="Normal approximation")
        if (prior := result.priors.get(label)) is not None:
            levels = levels[np.asarray(prior.support(levels))]
            ax.plot(levels, np.exp(prior.log_prob(levels)), color="gray", label="Prior")
        ax.axvline(mode, color="black", linestyle="--", linewidth=1, label="Mode")
        ax.set_yticks([])
        ax.xaxis.set_major_locator(MaxNLocator(4))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def impulse_responses(responses: ByShock, *, band: float = 0.9) -> Figure:
    """The result of `jaxhet.impulse_responses`, with a row for each variable and a column for each shock.

    Given one for each draw, from `Posterior.each_draw`, it draws the median and the central `band` at each date.
    """
    if not 0 < band < 1:
        raise SolveError(f"band is a probability, such as 0.9; got {band:g}.")
    rows = _finite(responses)
    panels = [(f"{variable} to {shock}", values) for variable, row in rows.items() for shock, values in row.items()]
    figure = _panels([title for title, _ in panels], len(panels) // len(rows))
    for (_, values), ax in zip(panels, figure.axes, strict=True):
        low, median, high = np.quantile(np.atleast_2d(values), [(1 - band) / 2, 0.5, (1 + band) / 2], axis=0)
        ax.axhline(0, color="gray", linewidth=0.8)
        ax.plot(median)
        if values.ndim > 1:
            ax.fill_between(np.arange(median.size), low, high, alpha=0.3, linewidth=0)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    figure.supxlabel("Periods after an innovation of one s.d.", fontsize="medium")
    figure.supylabel("Difference from the steady state", fontsize="medium")
    return figure


def smoothed_shocks(smoothed: Smoothed, *, dates: Any = None) -> Figure:
    """The level of each shock, and its innovations as bars. `dates` labels the axis, as the data's index does."""
    shocks = _finite({"levels": smoothed.shocks, "innovations": smoothed.innovations})
    figure = _panels(list(smoothed.shocks), 1, width=9)
    for (name, level), ax in zip(shocks["levels"].items(), figure.axes, strict=True):
        places, width = _dates(dates, level)
        ax.bar(places, shocks["innovations"][name], width, color="gray", alpha=0.6, label="Innovation")
        ax.plot(places, level, label="Level")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def historical_decomposition(smoothed: Smoothed, variable: str, *, dates: Any = None, ax: Axes | None = None) -> Axes:
    """`variable` at each date, over bars for the part of each shock, and of all those before the first date."""
    if variable not in smoothed.values:
        raise SolveError(unknown_name("variable", variable, smoothed.values))
    parts = _finite({variable: smoothed.contributions[variable]})[variable]
    total = np.asarray(smoothed.values[variable])
    places, width = _dates(dates, total)
    above = below = np.zeros_like(total)
    ax = ax or pyplot.subplots(figsize=(9, 4), layout="constrained")[1]
    for k, (name, part) in enumerate([*parts.items(), ("Earlier shocks", np.asarray(smoothed.initial[variable]))]):
        color = f"C{k}" if k < len(parts) else "lightgray"
        ax.bar(places, part, width, bottom=np.where(part > 0, above, below), color=color, label=name)
        above = above + np.maximum(part, 0)
        below = below + np.minimum(part, 0)
    ax.plot(places, total, color="black", label=variable)
    ax.use_sticky_edges = False
    ax.set_ylabel("Difference from the steady state")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def variance_decomposition(shares: ByShock, *, ahead: Sequence[int] | None = None, ax: Axes | None = None) -> Axes:
    """The result of `jaxhet.variance_decomposition`, as a bar for each variable. Repeat any list `ahead` here."""
    rows = _finite(shares)
    shocks = list(next(iter(rows.values())))
    table = np.array([list(row.values()) for row in rows.values()])
    if table.shape[2:] != (() if ahead is None else np.shape(ahead)):
        raise SolveError(
            f"Each share has shape {table.shape[2:]}. Give the list ahead= that made it, and average over any draws."
        )
    suffixes = [""] if ahead is None else [f", {step} ahead" for step in np.ravel(ahead)]
    labels = [variable + suffix for variable in rows for suffix in suffixes]
    ax = ax or pyplot.subplots(figsize=(7, 1.2 + 0.4 * len(labels)), layout="constrained")[1]
    parts = table.swapaxes(0, 1).reshape(len(shocks), -1)
    for shock, part, end in zip(shocks, parts, np.cumsum(parts, axis=0), strict=True):
        ax.barh(np.arange(len(labels)), part, left=end - part, label=shock)
    ax.set_yticks(np.arange(len(labels)), labels, parse_math=False)
    ax.set(xlabel="Share of the variance", xlim=(0, 1), ylim=(len(labels) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _panels(titles: Sequence[str], columns: int, width: float = 3.2) -> Figure:
    rows = math.ceil(len(titles) / columns)
    figure = pyplot.figure(figsize=(width * columns + 0.4, 2.1 * rows + 0.5), layout="constrained")
    for place, title in enumerate(titles, 1):
        figure.add_subplot(rows, columns, place).set_title(title, fontsize="medium", parse_math=False)
    return figure


def _finite(nested: ByShock) -> dict[str, dict[str, np.ndarray]]:
    arrays = {name: {shock: np.asarray(x) for shock, x in row.items()} for name, row in nested.items()}
    if not all(np.isfinite(x).all() for row in arrays.values() for x in row.values()):
        raise SolveError("The result holds NaN, so it failed under jit. Compute it outside jit to see why.")
    return arrays


def _dates(dates: Any, series: np.ndarray) -> tuple[np.ndarray, Any]:
    """Places on the axis, and the width of a bar."""
    if series.ndim != 1:
        raise SolveError(f"Give the result of one call of smooth; its series have shape {series.shape}.")
    places = np.arange(series.size) if dates is None else np.asarray(getattr(dates, "to_timestamp", lambda: dates)())
    if places.shape != series.shape:
        raise SolveError(f"dates needs one entry for each of the {series.size} rows of data; got {places.size}.")
    return places, np.min(np.diff(places)) if places.size > 1 and places.dtype.kind in "iufM" else 1
