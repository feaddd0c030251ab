"""Moments by name, for files and options: `K/Y`, `gini_assets`, `top1_assets`, `autocorrelation5_consumption`."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable

from jaxtyping import Array

from jaxhet import moments as m
from jaxhet.core.status import unknown_name
from jaxhet.economies import Equilibrium
from jaxhet.files.text import find_name, fold, shorten

STANDARD = ("mean_assets", "sd_assets", "gini_assets", "top10_assets", "top1_assets", "sd_consumption", "mass_at_limit")

_PLAIN: dict[str, Callable[..., Array]] = {
    "mean": m.mean,
    "sd": m.sd,
    "variance": m.variance,
    "gini": m.gini,
    "median": lambda people, variable: m.quantile(people, variable, 0.5),
}
_NUMBERED: dict[str, Callable[..., Array]] = {
    "top": lambda people, variable, number: m.top_share(people, variable, number / 100),
    "bottom": lambda people, variable, number: m.lorenz(people, variable, number / 100),
    "p": lambda people, variable, number: m.quantile(people, variable, number / 100),
    "autocorrelation": lambda people, variable, number: m.autocorrelation(people, variable, horizon=int(number)),
}
_OF_POPULATION: dict[str, Callable[..., Array]] = {
    "mass_at_limit": m.mass_at_limit,
    "tail_exponent": lambda people: people.tail.exponent,
}
_NUMBER = r"[0-9]{1,6}(?:\.[0-9]+)?"
_FORM = re.compile(rf"([a-z]+)(?:_?({_NUMBER})%?)?_(.+)")


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """The names that one model's moments are made of."""

    values: tuple[str, ...]
    variables: tuple[str, ...]
    of_population: tuple[str, ...]

    @classmethod
    def of(cls, solved: Equilibrium) -> "Vocabulary":
        people = solved.population
        if people is None:
            return cls(tuple(solved.values), (), ())
        # With permanent income the policy is normalised, and the plain names stand for levels.
        variables = dict.fromkeys([*people.policy, *(name.removeprefix("normalized_") for name in people.policy)])
        whole = [name for name in _OF_POPULATION if name != "tail_exponent" or people.method.top.extrapolates]
        return cls(tuple(solved.values), tuple(variables), tuple(whole))

    def spell(self, written: str) -> str:
        """The proper name of a moment, or an error with a suggestion."""
        return "/".join(self.parse(part)[0] for part in written.split("/", 1))

    def parse(self, written: str) -> tuple[str, Callable[[Equilibrium], Array]]:
        """The proper name of a moment that is not a ratio, and the function that gives it."""
        if (value := find_name(written.strip(), self.values)) is not None:
            return value, lambda solved: solved.values[value]
        if (name := find_name(written, self.of_population)) is not None:
            return name, lambda solved: _OF_POPULATION[name](solved.population)

        form = _FORM.fullmatch(fold(written))
        if form and (variable := find_name(form[3], self.variables)) is not None:
            statistic, number = form.group(1, 2)
            if number is None and statistic in _PLAIN:
                return f"{statistic}_{variable}", lambda solved: _PLAIN[statistic](solved.population, variable)
            if number is not None and statistic in _NUMBERED:
                if not (number.isdigit() if statistic == "autocorrelation" else float(number) <= 100):
                    raise ValueError(f"In {written!r}, a horizon must be whole and a percentage at most 100.")
                moment = functools.partial(_NUMBERED[statistic], variable=variable, number=float(number))
                return f"{statistic}{number}_{variable}", lambda solved: moment(solved.population)
        raise ValueError(self._unknown(written))

    def _unknown(self, written: str) -> str:
        number = digits[0] if (digits := re.search(_NUMBER, written)) else "1"
        statistics = [*_PLAIN, *(statistic + number for statistic in _NUMBERED)]
        plain = self.values + self.of_population
        every = [*plain, *(f"{statistic}_{variable}" for statistic in statistics for variable in self.variables)]
        suggestion = unknown_name("moment", shorten(written), every).rpartition(" Known:")[0]
        forms = ", ".join([*_PLAIN, *(f"{statistic}N" for statistic in _NUMBERED)])
        return (
            f"{suggestion} Use {', '.join(plain)}; or a statistic ({forms}), an underscore and a variable "
            f"({', '.join(self.variables) or 'none here'}); or a ratio of two, such as K/Y."
        )


def evaluate(solved: Equilibrium, names: Iterable[str]) -> dict[str, Array]:
    """Each named moment, under its proper name. `a/b` is a ratio."""
    vocabulary = Vocabulary.of(solved)
    results = {}
    for name in names:
        top, *bottom = (vocabulary.parse(part)[1](solved) for part in name.split("/", 1))
        results[vocabulary.spell(name)] = top / bottom[0] if bottom else top
    return results
