"""An economy's equations at one date, which is all that Jacobians, transitions and perturbation read of it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Named, flat, without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.distributions.life_cycle import People
from jaxhet.economies.economy import Economy, Values, named

Outputs = Mapping[str, Callable[[Any], ArrayLike]]
"""Functions of one date's population, by name."""


def totals_of(people: People | None) -> Values:
    return Named("variable", {}) if people is None else people.totals()


def conditions_of(
    economy: Economy, past: Values, now: Values, future: Values, totals: Values
) -> Float[Array, " unknowns"]:
    return flat(named("condition", economy.conditions(past, now, future, totals)))


def values_of(economy: Economy, past: Values, now: Values, future: Values, totals: Values) -> Values:
    """Every aggregate at `t`: the unknowns, the economy's report, and the means of the households' variables."""
    values = {**now, **named("value", economy.report(past, now, future, totals))}
    means = {name: totals[name] for name in totals if name not in values and name != "marginal_value"}
    return Named("value", values | means)


def outputs_of(outputs: Outputs, people: People | None, taken: Iterable[str] = ()) -> Values:
    """The user's own functions of the population."""
    if outputs and people is None:
        raise SolveError("outputs are functions of the population, and this economy has none. Use its report().")
    if clash := set(outputs) & set(taken):
        raise SolveError(f"The economy already has a value named {min(clash)!r}. Give the output another name.")
    return named("value", {name: function(people) for name, function in outputs.items()})


def output_checks(outputs: Outputs, steady: People | None) -> tuple[Check, ...]:
    """That the `outputs` have derivatives in the distribution of a `steady` state."""
    if not outputs or steady is None:
        return ()
    rest = without_gradient(steady)

    def read(coefficients: Array) -> Array:
        return flat(outputs_of(outputs, rest.with_coefficients(coefficients).near(rest)))

    levels, slopes = without_gradient(jax.jvp(read, (rest.coefficients,), (rest.coefficients,)))
    message = (
        "An output has no derivative in the distribution. A share has none if the edge of its condition lies among "
        "lumps of households, or cuts one of two assets. Use a smooth weight, or differences of two transitions."
    )
    return (Check(jnp.isfinite(slopes) | ~jnp.isfinite(levels), Status.NOT_DIFFERENTIABLE, message),)
