"""Figures of households, paths and calibrations."""

from collections.abc import Mapping, Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxhet import moments
from jaxhet.calibration.result import Fit, entries
from jaxhet.core.status import SolveError, raise_on_failure, unknown_name
from jaxhet.distributions import Population
from jaxhet.dynamics import DecisionRule, Transition
from jaxhet.economies import Equilibrium
from jaxhet.stages.moves import mean_over_branches
from jaxhet.stages.space import STATE

_MOST_LINES = 7
_MOST_NUMBERED_BANDS = 10
_AGGREGATES = {
    "A": "Assets",
    "C": "Consumption",
    "G": "Government spending",
    "I": "Investment",
    "K": "Capital",
    "L": "Labour",
    "Y": "Output",
    "r": "Interest rate",
    "w": "Wage",
}
_UNITS = {
    "percent": "Percent from the steady state",
    "points": "Percentage points from the steady state",
    "levels": "Difference from the steady state",
}


def policies(population: Population, variable: str = "consumption", *, ax: Axes | None = None) -> Axes:
    """`variable` against assets, over the range that holds the mass, for up to seven exogenous states.

    Of a life cycle it draws the middle age; pass `population.cohort(age)` for another. With two assets it is drawn
    against liquid wealth, at the median illiquid wealth. Of a discrete choice it draws the most common status. Where
    households split between options, or into keepers and adjusters, a line is the mean over them.
    """
    ax = _axes(ax, population)
    if hasattr(population, "cohort"):
        age = population.ages // 2  # type: ignore[attr-defined]
        ax.set_title(f"At age {age}, counting from 0", fontsize="medium")
        population = population.cohort(age)  # type: ignore[attr-defined]
    variable = _known(population, variable)
    wealth = "liquid" if "illiquid" in population.policy else _known(population, "assets")
    (assets, _), (values, held) = (_by_state_and_node(population, name) for name in (wealth, variable))
    if held:
        ax.set_title("; ".join(filter(None, [ax.get_title(), held])), fontsize="medium")
    low, high = _range(population, wealth)
    states = np.unique(np.linspace(0, len(values) - 1, _MOST_LINES).round().astype(int))
    for state, color in zip(states, _ordered_colors(states.size), strict=True):
        shown = slice(np.searchsorted(assets[state], high) + 1)
        ax.plot(assets[state, shown], values[state, shown], color=color, label=str(state))
    ax.set(xlabel=f"{_label(wealth)} brought into the period", ylabel=_label(variable), xlim=(low, high))
    if states.size > 1:
        ax.legend(title="State", fontsize="small", ncols=2, frameon=False)
    return ax


def _by_state_and_node(population: Population, variable: str) -> tuple[np.ndarray, str]:
    """`variable` with a row for each exogenous state, and words for what is held fixed."""
    values = np.asarray(population.policy[variable])
    household = population.household
    values = np.asarray(mean_over_branches(household.branching(population.decision), jnp.asarray(values)))
    if values.ndim == 2:
        return values, ""
    mass = np.asarray(population.distribution)
    held = []
    if household.axis_of(STATE) > -values.ndim:
        values, mass = (x.reshape(-1, *x.shape[household.axis_of(STATE) :]) for x in (values, mass))
        status = int(np.argmax(mass.reshape(len(mass), -1).sum(axis=1)))
        held += [f"In status {status}"] if len(mass) > 1 else []
        values = values[status]
    if values.ndim > 2:
        node = int(np.searchsorted(np.cumsum(mass.reshape(-1, mass.shape[-1]).sum(axis=0)), mass.sum() / 2))
        held += [f"At illiquid wealth {np.asarray(population.policy['illiquid'])[..., node].max():.3g}"]
        values = values[..., node]
    return values, "; ".join(held)


def density(population: Population, variable: str = "assets", *, bins: int = 50, ax: Axes | None = None) -> Axes:
    """A histogram of `variable`. Mass at one point, such as the borrowing limit, is spread over its bin."""
    ax = _axes(ax, population)
    variable = _known(population, variable)
    edges = np.linspace(*_range(population, variable), bins + 1)
    if variable in (_known(population, "assets"), "liquid", "illiquid"):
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
    ax = _axes(ax, population)
    variable = _known(population, variable)
    levels = np.linspace(*_range(population, variable), 400)
    ax.plot(levels, moments.cdf(population, variable, levels))
    ax.set(xlabel=_label(variable), ylabel="Households at or below", xlim=(levels[0], levels[-1]), ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def lorenz(population: Population, variable: str = "assets", *, ax: Axes | None = None) -> Axes:
    """The Lorenz curve of `variable`, with the line of equality."""
    ax = _axes(ax, population)
    variable = _known(population, variable)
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
    variable = "consumption" if _known(population, "consumption") in population.policy else "savings"
    policies(population, variable, ax=axes[0])
    density(population, ax=axes[1])
    cdf(population, ax=axes[2])
    try:
        lorenz(population, ax=axes[3])
    except SolveError:
        lorenz(population, "consumption", ax=axes[3])
    return figure


def tail(population: Population, variable: str = "assets", *, rarest: float = 1e-6, ax: Axes | None = None) -> Axes:
    """The share of households above each level of `variable`, on log axes, from the median to the top `rarest`.

    A Pareto tail is a straight line. Where theory gives assets one, its slope is drawn through the top 0.01%.
    """
    if not 1e-12 <= rarest < 0.5:
        raise SolveError(f"rarest is a share of households, from 1e-12 to below 0.5; got {rarest:g}.")
    raise_on_failure(population.checks)
    variable = _known(population, variable)
    people = population.by_head()
    above = np.geomspace(0.5, rarest, 300)
    levels = np.asarray(moments.quantile(people, variable, 1 - above))
    if levels[-1] <= 0:
        raise SolveError(f"Log axes need positive values, and {variable!r} has none outside the top {rarest:g}.")
    above = above[levels > 0]
    levels = levels[levels > 0]
    ax = _axes(ax, population)
    ax.loglog(levels, above, label="Households")
    if variable == _known(population, "assets") and people.household.may_have_fat_tail:
        exponent = float(people.tail.exponent) if isinstance(people, Population) else np.inf
        if 0 < exponent < np.inf:
            anchor = np.argmin(np.abs(np.log(above / 1e-4)))
            line = levels[anchor] * (above / above[anchor]) ** (-1 / exponent)
            ax.loglog(line, above, color="C1", linestyle="--", label=f"Pareto, exponent {exponent:.3g}")
    if variable == "assets" and "illiquid" not in people.policy and levels[-1] >= people.grid[-1]:
        ax.axvline(float(people.grid[-1]), color="gray", linestyle=":", label="Top of the grid")
    ax.set(xlabel=_label(variable), ylabel="Share of households above")
    if len(ax.lines) > 1:
        ax.legend(frameon=False)
    return ax


def transition_matrix(
    population: Population,
    variable: str = "assets",
    *,
    horizon: int = 1,
    bins: int | Sequence[float] = 5,
    ax: Axes | None = None,
) -> Axes:
    """`moments.transitions` between bands of rank in `variable`, in percent. Each row sums to 100."""
    raise_on_failure(population.checks)
    variable = _known(population, variable)
    percent = 100 * np.asarray(moments.transitions(population, variable, horizon=horizon, bins=bins))
    edges = 100 * (np.asarray(bins) if np.ndim(bins) else np.linspace(0, 1, len(percent) + 1))
    ax = _axes(ax, population)
    image = ax.imshow(percent, cmap="Blues", vmin=0, vmax=percent.max())
    if len(percent) <= _MOST_NUMBERED_BANDS:
        for (row, column), chance in np.ndenumerate(percent):
            color = "white" if chance > 0.6 * percent.max() else "black"
            ax.text(column, row, f"{abs(chance):.0f}", ha="center", va="center", color=color, fontsize="small")
    else:
        ax.figure.colorbar(image, ax=ax)
    ticks = np.arange(0, edges.size, -(-len(percent) // _MOST_NUMBERED_BANDS))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(ticks - 0.5, [f"{edge:.4g}" for edge in edges[ticks]])
    rank = f"Percentile of {_label(variable).lower()}"
    ax.set(xlabel=f"{rank} {horizon} {'period' if horizon == 1 else 'periods'} later", ylabel=f"{rank} now")
    ax.set_title("Chance of each move, %", fontsize="medium")
    return ax


def age_profile(
    population: Population,
    variable: str = "assets",
    *,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    first_age: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The mean and `quantiles` of `variable` among the living of each age. Ages are labelled from `first_age`."""
    if not hasattr(population, "cohort"):
        raise SolveError("An age profile needs the whole population of a LifeCycle, as `stationary` returns it.")
    raise_on_failure(population.checks)
    found = moments.profile(population.cohort(0), variable, quantiles=quantiles)  # type: ignore[attr-defined]
    ages = first_age + np.arange(found.mean.size)
    ax = _axes(ax, population)
    ax.plot(ages, found.mean, color="black", label="Mean")
    for column, color in enumerate(_ordered_colors(len(quantiles))):
        label = "Median" if quantiles[column] == 0.5 else f"Percentile {100 * quantiles[column]:g}"
        ax.plot(ages, found.quantiles[:, column], color=color, linestyle="--", label=label)
    ax.set(xlabel="Age", ylabel=_label(variable))
    ax.margins(x=0)
    ax.legend(frameon=False)
    return ax


def responses(
    path: Transition | Mapping[str, ArrayLike],
    steady: Equilibrium | Population | DecisionRule,
    names: str | Sequence[str],
    *,
    unit: Literal["percent", "points", "levels"] = "percent",
    periods: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The aggregates `names` along `path`, relative to `steady`. Use `unit="points"` for rates.

    `path` is a `Transition`, or deviations in levels as `DecisionRule.response` gives them. Without `periods`, the
    plot ends once every line has settled within 2% of its range.
    """
    if unit not in _UNITS:
        raise SolveError(unknown_name("unit", unit, _UNITS))
    at_rest = _steady_values(steady)
    lines = {}
    raise_on_failure(path.checks if isinstance(path, Transition) else ())
    values = path.values if isinstance(path, Transition) else path
    for name in [names] if isinstance(names, str) else names:
        if name not in values or name not in at_rest:
            raise SolveError(unknown_name("value", name, (known for known in values if known in at_rest)))
        level = float(np.asarray(at_rest[name]))
        if unit == "percent" and abs(level) < 1e-9:
            raise SolveError(f'{name!r} is zero in the steady state. Pass unit="points" or unit="levels".')
        deviation = np.asarray(values[name]) - (level if isinstance(path, Transition) else 0)
        lines[name] = deviation * (100 / abs(level) if unit == "percent" else 100 if unit == "points" else 1)
    shown = max(map(_periods_to_settle, lines.values()), default=0) if periods is None else periods
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.axhline(0, color="gray", linewidth=0.8)
    for name, line in lines.items():
        ax.plot(line[:shown], label=_AGGREGATES.get(name, _label(name)))
    ax.set(xlabel="Periods after the shock", ylabel=_UNITS[unit])
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.legend(frameon=False)
    return ax


def _steady_values(steady: Equilibrium | Population | DecisionRule) -> Mapping[str, ArrayLike]:
    if isinstance(steady, DecisionRule):
        return steady.steady_state
    raise_on_failure(steady.checks)
    people, values = (steady.population, steady.values) if isinstance(steady, Equilibrium) else (steady, steady.inputs)
    return {**({} if people is None else people.totals()), **values}


def _periods_to_settle(line: np.ndarray) -> int:
    moving = np.flatnonzero(np.abs(line - line[-1]) > 0.02 * np.ptp(line))
    return max(10, int(moving.max(initial=0)) + 2)


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """How far each fitted moment is from its target, in percent of the target (of one, for a target of zero)."""
    targets = entries(result.targets)
    fitted = entries(result.moments)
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


def _ordered_colors(count: int) -> np.ndarray:
    return np.asarray(pyplot.get_cmap("viridis")(np.linspace(0, 0.85, count)))


def _label(variable: str) -> str:
    return variable[:1].upper() + variable[1:].replace("_", " ")
