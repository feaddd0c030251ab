"""One period of an economy, which is all that Jacobians, transitions and perturbation read of it."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Named, get_parameter, named_parameters, with_parameters
from jaxhet.core.status import Check, SolveError, Status, status_of, unknown_name
from jaxhet.distributions import Population
from jaxhet.distributions.life_cycle import Generations
from jaxhet.distributions.population import refuse_batch
from jaxhet.economies import Equilibrium, FixedPrices
from jaxhet.economies.economy import Values, named
from jaxhet.households.base import Decision, OverStates

Outputs = Mapping[str, Callable[[Population], ArrayLike]]
"""Functions of one date's population, by name."""

# Parameters that say what the states are, or how they were first filled, cannot change from one period to the next.
_STRUCTURAL = ("grid", "shares", "initial")


class Steady(eqx.Module):
    """A steady state to move away from. A household at given prices is the economy `FixedPrices`."""

    economy: Any
    unknowns: Values
    people: Population | None
    status: Array
    aliases: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Short names of parameters, where the household stands alone."""

    @classmethod
    def of(cls, solved: Equilibrium | Population) -> "Steady":
        if isinstance(solved, Equilibrium):
            economy, unknowns, people = solved.economy, solved.unknowns, solved.population
        elif isinstance(solved, Population | Generations):
            economy, unknowns, people = FixedPrices(solved.household, solved.inputs), Named("unknown", {}), solved
        else:
            raise TypeError(f"Expected the result of equilibrium() or stationary(); got {type(solved).__name__}.")
        aliases = ()
        if people is not None:
            _refuse_unsupported(people)
            # Checks are dropped because their messages are static: another message would mean another compilation.
            people = dataclasses.replace(people, checks=(), residuals={}, _solved_tail=None)
        if isinstance(economy, FixedPrices):
            aliases = tuple((name.split(".", 1)[1], name) for name in named_parameters(economy) if "." in name)
        return cls(economy, unknowns, people, status_of(solved.checks), aliases)

    @property
    def check(self) -> Check:
        """Stands in for the steady state's own checks, which callers put ahead of it."""
        return Check(self.status == Status.OK, Status.INVALID_INPUT, "The steady state has failed.")

    def path_of(self, name: str) -> str:
        """The path in the economy of a parameter that may vary over time."""
        known = {**dict(self.aliases), **{path: path for path in named_parameters(self.economy)}}
        if name not in known:
            hint = f" {name!r} is one of the unknowns; the economy determines it." if name in self.unknowns else ""
            raise SolveError(unknown_name("parameter", name, known) + hint)
        if name.split(".")[-1] in _STRUCTURAL:
            raise SolveError(
                f"{name!r} cannot vary over time. To change it once and for all, solve the new steady state and "
                "use transition(solved, final=new)."
            )
        return known[name]

    def parameter(self, name: str) -> Array:
        return get_parameter(self.economy, self.path_of(name))

    def economy_at(self, parameters: Mapping[str, ArrayLike]) -> Any:
        return with_parameters(self.economy, {self.path_of(name): value for name, value in parameters.items()})

    def economy_shifted(self, names: Iterable[str], shifts: Float[Array, " names"]) -> Any:
        """The economy with a number added to each parameter; to every entry, if it is an array."""
        for name in names:
            if name.split(".")[-1] == "transition":
                raise SolveError(
                    f"Adding to every entry of {name!r} would not leave probabilities. Give the household a "
                    "parameter from which its property `chain` builds the matrix, and shock that."
                )
        return self.economy_at({name: self.parameter(name) + shift for name, shift in zip(names, shifts, strict=True)})

    def decide(self, economy: Any, later_marginal_value: OverStates, past: Values, now: Values) -> Decision:
        """Households' decision at `t`, given their marginal value at `t + 1` in each state that they may draw."""
        assert self.people is not None
        household, inputs = economy.household, named("input", economy.inputs(past, now))
        expected = household.chain.expect(later_marginal_value)
        return household.backward(expected, inputs, self.people.method.policy_interpolation)

    def population(
        self, economy: Any, decision: Decision, distribution: OverStates, past: Values, now: Values
    ) -> Population:
        assert self.people is not None
        inputs = named("input", economy.inputs(past, now))
        return dataclasses.replace(
            self.people, household=economy.household, inputs=inputs, decision=decision, coefficients=distribution
        )


def _refuse_unsupported(people: Population | Generations) -> None:
    if isinstance(people, Generations):
        raise SolveError("Aggregate dynamics need a household with an infinite horizon, not a life cycle.")
    refuse_stationary_only(people)
    refuse_batch(people.coefficients, 2)
    if not people.residuals:
        raise SolveError("Expected a stationary population; this is one date of a path. Pass it as initial= instead.")


def refuse_stationary_only(people: Population) -> None:
    if reason := people.household.stationary_only():
        raise SolveError(reason)
    if people.method.tail == "pareto":
        raise SolveError(
            'A Pareto tail describes a steady state only. For dynamics, solve with tail="truncate", or on a grid long '
            "enough to need no tail with method=DEGM() or Lottery()."
        )


def totals_of(people: Population | None) -> Values:
    return Named("variable", {}) if people is None else people.totals()


def conditions_of(economy: Any, past: Values, now: Values, future: Values, totals: Values) -> Float[Array, " unknowns"]:
    return flat(named("condition", economy.conditions(past, now, future, totals)))


def values_of(economy: Any, past: Values, now: Values, future: Values, totals: Values) -> Values:
    """Every aggregate at `t`: the unknowns, the economy's report, and the means of the households' variables."""
    values = {**now, **named("value", economy.report(past, now, future, totals))}
    means = {name: totals[name] for name in totals if name not in values and name != "marginal_value"}
    return Named("value", values | means)


def outputs_of(outputs: Outputs, people: Population | None, taken: Iterable[str] = ()) -> Values:
    """The user's own functions of the population."""
    if outputs and people is None:
        raise SolveError("outputs are functions of the population, and this economy has none. Use its report().")
    if clash := set(outputs) & set(taken):
        raise SolveError(f"The economy already has a value named {min(clash)!r}. Give the output another name.")
    return named("value", {name: function(people) for name, function in outputs.items()})  # pyright: ignore[reportArgumentType]


def flat(values: Mapping[str, Array]) -> Float[Array, " entries"]:
    """All the entries of `values`, in order."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(value) for value in values.values())])


def unflat(entries: Float[Array, "*dates entries"], like: Mapping[str, Any], kind: str = "unknown") -> Values:
    """The inverse of `flat`, on the last axis."""
    values, start = {}, 0
    for name, value in like.items():
        values[name] = entries[..., start : start + value.size].reshape((*entries.shape[:-1], *value.shape))
        start += value.size
    return Named(kind, values)
