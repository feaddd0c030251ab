"""Moments by name, for files and options: `K/Y`, `gini_assets`, `top1_assets`, `autocorrelation5_consumption`."""

import re
from collections.abc import Callable, Iterable

from jaxtyping import Array

from jaxhet import moments as m
from jaxhet.calibration.text import find_name, fold, shorten
from jaxhet.economies import Equilibrium
from jaxhet.numerics.status import unknown_name

STANDARD = ("mean_assets", "sd_assets", "gini_assets", "top10_assets", "top1_assets", "sd_consumption", "mass_at_limit")

_PLAIN: dict[str, Callable[..., Array]] = {
    "mean": m.mean,
    "sd": m.sd,
    "variance": m.variance,
    "gini": m.gini,
    "median": lambda people, variable: m.quantile(people, variable, 0.5),
}
_NUMBERED: dict[str, Callable[..., Array]] = {
    "top": lambda people, variable, percent: m.top_share(people, variable, percent / 100),
    "bottom": lambda people, variable, percent: m.lorenz(people, variable, percent / 100),
    "p": lambda people, variable, percent: m.quantile(people, variable, percent / 100),
    "autocorrelation": lambda people, variable, horizon: m.autocorrelation(people, variable, horizon=int(horizon)),
}
_OF_POPULATION: dict[str, Callable[..., Array]] = {
    "mass_at_limit": m.mass_at_limit,
    "tail_exponent": lambda people: people.tail.exponent,
}
_FORM = re.compile(r"([a-z]+)(?:_?([0-9]{1,6}(?:\.[0-9]+)?)%?)?_(.+)")


def proper_name(solved: Equilibrium, written: str) -> str:
    """The spelling of a moment that `evaluate` takes, or an error with a suggestion. Only names are read."""
    return "/".join(_parse(solved, part)[0] for part in written.split("/", 1))


def evaluate(solved: Equilibrium, names: Iterable[str]) -> dict[str, Array]:
    """Each named moment. `a/b` is a ratio."""
    results = {}
    for name in names:
        top, *bottom = (_parse(solved, part)[1]() for part in name.split("/", 1))
        results[name] = top / bottom[0] if bottom else top
    return results


def _parse(solved: Equilibrium, written: str) -> tuple[str, Callable[[], Array]]:
    people = solved.population
    if (value := find_name(written.strip(), solved.values)) is not None:
        return value, lambda: solved.values[value]
    variables = [] if people is None else list(people.policy)
    whole = [
        name for name in _OF_POPULATION if variables and (name != "tail_exponent" or people.method.tail == "pareto")
    ]
    if (name := find_name(written, whole)) is not None:
        return name, lambda: _OF_POPULATION[name](people)

    form = _FORM.fullmatch(fold(written))
    if form and (variable := find_name(form[3], variables)) is not None:
        statistic, number = form[1], form[2]
        if number is None and statistic in _PLAIN:
            return f"{statistic}_{variable}", lambda: _PLAIN[statistic](people, variable)
        if number is not None and statistic in _NUMBERED:
            if not (number.isdigit() if statistic == "autocorrelation" else float(number) <= 100):
                raise ValueError(f"In {written!r}, a horizon must be whole and a percentage at most 100.")
            return f"{statistic}{number}_{variable}", lambda: _NUMBERED[statistic](people, variable, float(number))

    number = digits[0] if (digits := re.search(r"[0-9]{1,6}(\.[0-9]+)?", written)) else "1"
    statistics = [*_PLAIN, *(statistic + number for statistic in _NUMBERED)]
    every = [*solved.values, *whole, *(f"{statistic}_{variable}" for statistic in statistics for variable in variables)]
    suggestion = unknown_name("moment", shorten(written), every).rpartition(" Known:")[0]
    forms = ", ".join([*_PLAIN, *(f"{statistic}N" for statistic in _NUMBERED)])
    raise ValueError(
        f"{suggestion} Use {', '.join([*solved.values, *whole])}; or a statistic ({forms}), an underscore and a "
        f"variable ({', '.join(variables)}); or a ratio of two, such as K/Y."
    )
