"""One period of an economy, which is all that Jacobians, transitions and perturbation read of it."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import (
    Named,
    escape,
    get_parameter,
    named_parameters,
    with_fields,
    with_parameters,
    with_previous,
)
from jaxhet.core.status import Check, SolveError, Status, status_of, unknown_name
from jaxhet.distributions import Population
from jaxhet.distributions.demography import ByRow, Flows
from jaxhet.distributions.life_cycle import Generations
from jaxhet.distributions.population import refuse_batch
from jaxhet.economies import Equilibrium, FixedPrices
from jaxhet.economies.economy import Values, named
from jaxhet.economies.identities import Accounts, identities_of
from jaxhet.households.base import Decision, OverStates

Outputs = Mapping[str, Callable[[Population], ArrayLike]]
"""Functions of one date's population, by name."""

# Parameters that say what the states are, or how they were first filled, cannot change from one period to the next.
_STRUCTURAL = ("grid", "shares", "initial")


class Setting(NamedTuple):
    """What is exogenous at one date, where it differs from the steady state."""

    parameters: Values
    """By their paths in the economy."""
    lagged: Values
    """Parameters of the date before."""
    means: Values
    """See `Steady.means`."""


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
                f"{name!r} cannot vary over time. To change a grid, or the types of newborns, once and for all, solve "
                "the new steady state and use transition(solved, final=new)."
            )
        return known[name]

    def parameter(self, name: str) -> Array:
        return get_parameter(self.economy, self.path_of(name))

    def economy_at(self, setting: Setting) -> Any:
        economy = with_parameters(self.economy, setting.parameters)
        if setting.lagged:
            economy = with_previous(economy, with_parameters(self.economy, setting.lagged))
        if setting.means:
            economy = with_fields(economy, household=with_fields(economy.household, _means=setting.means))
        return economy

    def shifted(self, names: Iterable[str], shifts: Float[Array, " names"]) -> dict[str, Array]:
        """Parameters by their paths, with a number added to each; to every entry, if it is an array."""
        for name in names:
            if name.split(".")[-1] in ("transition", "next_status"):
                raise SolveError(
                    f"Adding to every entry of {name!r} would not leave probabilities. Give the household a "
                    "parameter from which its property `chain` builds the matrix, and shock that."
                )
            if name.split(".")[-2:] == ["permanent", "states"]:
                raise SolveError(
                    f"Adding to every entry of {name!r} would not leave its mean at one. Shock growth instead, or give "
                    "transition a chain for each date."
                )
        return {self.path_of(name): self.parameter(name) + shift for name, shift in zip(names, shifts, strict=True)}

    def reads(self, moving: Iterable[str], displaced: bool = False) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Which of the `moving` parameters a period reads with a lag; and which means over the exogenous states it
        reads, if those parameters or a `displaced` start can move them. Nothing else need be carried through time."""
        known = named_parameters(self.economy)
        parameters, means = {path: known[path] for path in moving}, {}
        if self.people is not None and (displaced or _used(self._moved_means, parameters)):
            means = self.means(self.economy, self.row_mass)
        if not parameters and not means:
            return (), ()

        def period(given: dict[tuple[str, str], Array]) -> Any:
            lagged, means = ({name: x for (kind, name), x in given.items() if kind == part} for part in ("lag", "mean"))
            economy, now, people = self.economy_at(Setting({}, lagged, means)), self.unknowns, self.people
            if people is not None:
                decision = self.decide(economy, people.decision.continuation, now, now)
                people = self.population(economy, decision, people.coefficients, now, now)
            arguments = (economy, now, now, now, totals_of(self.people))
            households = people and (people.decision, Flows.of(people.household, people.inputs).row_mass)
            return households, conditions_of(*arguments), values_of(*arguments), identities_of(*arguments)

        given = {("lag", name): x for name, x in parameters.items()} | {("mean", name): x for name, x in means.items()}
        used = _used(period, given)
        return tuple(name for name in parameters if ("lag", name) in used), tuple(
            n for n in means if ("mean", n) in used
        )

    @property
    def row_mass(self) -> ByRow:
        assert self.people is not None
        return Flows.of(self.people.household, self.people.inputs).row_mass

    def means(self, economy: Any, row_mass: ByRow) -> dict[str, Array]:
        """What a household's `mean_efficiency` and `mean_permanent_income` are, given the mass in each state."""
        household = economy.household
        means = {} if household.income_growth() is None else {"permanent_income": jnp.sum(row_mass)}
        return (
            means if (efficiency := household._efficiency()) is None else {**means, "efficiency": row_mass @ efficiency}
        )

    def next_row_mass(self, economy: Any, row_mass: ByRow) -> ByRow:
        """The exogenous states move whatever households choose, so their path is known before any market clears."""
        assert self.people is not None
        flows = Flows.of(economy.household, self.people.inputs)
        return flows.chain.push(row_mass) + (0 if flows.births is None else flows.births)

    def _moved_means(self, parameters: Values) -> tuple[Values, ByRow]:
        economy, row_mass = self.economy_at(Setting(parameters, {}, {})), self.row_mass
        return self.means(economy, row_mass), self.next_row_mass(economy, row_mass)

    def means_along(self, names: Iterable[str], parameters: Values, row_mass: ByRow, dates: int) -> dict[str, Array]:
        """These `means` at each date of the parameters' paths, starting from `row_mass`."""

        def advance(row_mass: ByRow, parameters: Values) -> tuple[ByRow, dict[str, Array]]:
            economy = self.economy_at(Setting(parameters, {}, {}))
            means = self.means(economy, row_mass)
            return self.next_row_mass(economy, row_mass), {name: means[name] for name in names}

        return jax.lax.scan(advance, row_mass, parameters, length=dates)[1]

    def decide(self, economy: Any, later: Array, past: Values, now: Values) -> Decision:
        """Households' decision at `t`, given `Decision.continuation` of `t + 1`."""
        assert self.people is not None
        household, inputs = economy.household, named("input", economy.inputs(past, now))
        return household.backward_step(later, inputs, self.people.method.policy_interpolation)

    def population(
        self, economy: Any, decision: Decision, distribution: OverStates, past: Values, now: Values
    ) -> Population:
        assert self.people is not None
        inputs = named("input", economy.inputs(past, now))
        return dataclasses.replace(
            self.people, household=economy.household, inputs=inputs, decision=decision, coefficients=distribution
        )


def _used(function: Callable[[Any], Any], given: Mapping[Any, Array]) -> set[Any]:
    """The keys of the entries of `given` on which the result of `function` may depend, whatever their values."""
    if not given:
        return set()
    program = jax.make_jaxpr(lambda x: function(dict(zip(given, x, strict=True))))(list(given.values())).jaxpr
    needed = {x for x in program.outvars if not isinstance(x, Literal)}
    for equation in reversed(program.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed.update(x for x in equation.invars if not isinstance(x, Literal))
    return {key for key, variable in zip(given, program.invars, strict=True) if variable in needed}


def _refuse_unsupported(people: Population | Generations) -> None:
    if isinstance(people, Generations):
        raise SolveError("Aggregate dynamics need a household with an infinite horizon, not a life cycle.")
    refuse_stationary_only(people)
    refuse_batch(people.coefficients, len(people.household.shape))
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


def response_checks(
    steady: Steady, accounts: Accounts, name: str, audited: Float[Array, "t entries"], size: ArrayLike
) -> tuple[Check, ...]:
    """That the identities do not respond to a change of `size` in a parameter. The last entry `audited` is the leak."""
    level = jax.lax.stop_gradient(jnp.max(jnp.abs(steady.parameter(name))))
    share = 10 * jnp.asarray(size) / jnp.where(level > 0, level, 1)
    where, leak = f"at date {{date}} of the response to {escape(repr(name))}", jnp.max(jnp.abs(audited[:, -1]))
    return accounts.checks_away(steady.economy, unflat(audited[:, :-1], accounts.gaps), leak, where, share)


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
