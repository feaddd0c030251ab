"""Figures, with matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes."""

import numpy as np

from jaxhet import moments
from jaxhet.calibration.fit import Fit, entries
from jaxhet.distributions import Population
from jaxhet.numerics.status import SolveError, raise_on_failure

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install 'jaxhet[plots]'") from error

__all__ = ["cdf", "density", "fit", "lorenz", "overview", "policies"]

_MOST_LINES = 7


def policies(population: Population, variable: str = "consumption", *, ax: Axes | None = None) -> Axes:
    """`variable` against assets, over the range that holds the mass, for up to seven exogenous states.

    Of a life cycle it draws the middle age; pass `population.cohort(age)` for another.
    """
    ax = _axes(ax, population)
    if hasattr(population, "cohort"):
        age = population.ages // 2  # type: ignore[attr-defined]
        ax.set_title(f"At age {age}, counting from 0", fontsize="medium")
        population = population.cohort(age)  # type: ignore[attr-defined]
    variable, wealth = _known(population, variable), _known(population, "assets")
    assets, values = (np.asarray(population.policy[name]) for name in (wealth, variable))
    low, high = _range(population, wealth)
    states = np.unique(np.linspace(0, len(values) - 1, _MOST_LINES).round().astype(int))
    for state, color in zip(states, pyplot.get_cmap("viridis")(np.linspace(0, 0.85, states.size)), strict=True):
        shown = slice(np.searchsorted(assets[state], high) + 1)
        ax.plot(assets[state, shown], values[state, shown], color=color, label=str(state))
    ax.set(xlabel=f"{_label(wealth)} brought into the period", ylabel=_label(variable), xlim=(low, high))
    if states.size > 1:
        ax.legend(title="State", fontsize="small", ncols=2, frameon=False)
    return ax


def density(population: Population, variable: str = "assets", *, bins: int = 50, ax: Axes | None = None) -> Axes:
    """A histogram of `variable`. Mass at one point, such as the borrowing limit, is spread over its bin."""
    ax, variable = _axes(ax, population), _known(population, variable)
    edges = np.linspace(*_range(population, variable), bins + 1)
    if variable == _known(population, "assets"):
        # Under lotteries all mass lies on nodes, so a bin must end between two of them or its height is an accident.
        grid = np.unique(population.policy[variable])
        middles = (grid[:-1] + grid[1:]) / 2
        edges = np.unique(np.r_[edges[0], middles[np.minimum(np.searchsorted(middles, edges[1:]), middles.size - 1)]])
    below = np.r_[0, moments.cdf(population, variable, edges[1:])]
    ax.stairs(np.diff(below) / np.diff(edges), edges, fill=True, alpha=0.7)
    ax.set(xlabel=_label(variable), ylabel="Density", xlim=(edges[0], edges[-1]))
    return ax


def cdf(population: Population, variable: str = "assets", *, ax: Axes | None = None) -> Axes:
    """The share of households at or below each level of `variable`."""
    ax, variable = _axes(ax, population), _known(population, variable)
    levels = np.linspace(*_range(population, variable), 400)
    ax.plot(levels, moments.cdf(population, variable, levels))
    ax.set(xlabel=_label(variable), ylabel="Households at or below", xlim=(levels[0], levels[-1]), ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def lorenz(population: Population, variable: str = "assets", *, ax: Axes | None = None) -> Axes:
    """The Lorenz curve of `variable`, with the line of equality."""
    ax, variable = _axes(ax, population), _known(population, variable)
    fractions = np.sin(np.linspace(0, np.pi / 2, 100))  # dense at the top, where the curve is steep
    shares = moments.lorenz(population, variable, fractions)
    ax.plot(fractions, shares, label=f"Gini {float(moments.gini(population, variable)):.3f}")
    ax.plot([0, 1], [0, 1], color="gray", linestyle=":", label="Equality")
    ax.set(xlabel="Households, from the lowest", ylabel=f"Share of {_label(variable).lower()}", xlim=(0, 1))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False)
    return ax


def overview(population: Population) -> Figure:
    """The four plots above on one figure. The Lorenz curve is of consumption where assets have none."""
    figure = pyplot.figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    policies(
        population, "consumption" if _known(population, "consumption") in population.policy else "savings", ax=axes[0]
    )
    density(population, ax=axes[1])
    cdf(population, ax=axes[2])
    try:
        lorenz(population, ax=axes[3])
    except SolveError:
        lorenz(population, "consumption", ax=axes[3])
    return figure


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """How far each fitted moment is from its target, in percent of the target (of one, for a target of zero)."""
    targets, fitted = entries(result.targets), entries(result.moments)
    ax = ax or pyplot.subplots(figsize=(7, 1.4 + 0.45 * len(targets)), layout="constrained")[1]
    gaps = np.array([100 * (fitted[name] - target) / (abs(target) or 1) for name, target in targets.items()])
    places = np.arange(gaps.size)
    ax.axvline(0, color="gray", linewidth=1)
    ax.hlines(places, 0, gaps)
    ax.plot(gaps, places, "o")
    labels = [f"{name}\n{fitted[name]:.4g} against {target:.4g}" for name, target in targets.items()]
    ax.set_yticks(places, labels, fontsize="small", parse_math=False)
    reach = 1.15 * max(np.nanmax(np.abs(gaps), initial=0), 1)
    ax.set(xlabel="Fitted less target, % of target", xlim=(-reach, reach), ylim=(gaps.size - 0.5, -0.5))
    return ax


def _axes(ax: Axes | None, population: Population) -> Axes:
    raise_on_failure(population.checks)
    return ax or pyplot.subplots(layout="constrained")[1]


def _known(population: Population, variable: str) -> str:
    """With permanent income only the normalised variable has a distribution on the grid, so that is drawn."""
    return f"normalized_{variable}" if f"normalized_{variable}" in population.policy else variable


def _range(population: Population, variable: str) -> tuple[float, float]:
    """From the lowest value to the 99.5th percentile."""
    low, high = np.asarray(moments.quantile(population, variable, np.array([0.0, 0.995]))).tolist()
    low = float(np.min(population.policy[variable])) if variable == _known(population, "assets") else low
    return low, high if high > low else low + 1


def _label(variable: str) -> str:
    return variable.replace("_", " ").capitalize()
