"""One period of an economy, which is all that Jacobians, transitions and perturbation read of it."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.modules import Module
from jaxhet.core.parameters import (
    Named,
    escape,
    flat,
    get_parameter,
    named_parameters,
    unflat,
    with_dated_means,
    with_fields,
    with_parameters,
    with_previous,
)
from jaxhet.core.status import Check, SolveError, Status, status_of, unknown_name
from jaxhet.distributions.abstract_population import AbstractPopulation
from jaxhet.distributions.ageing import Stay
from jaxhet.distributions.demography import ByRow
from jaxhet.distributions.life_cycle import People
from jaxhet.dynamics.first_draw import FirstDraw, before_draw, refuse_unsuited
from jaxhet.economies import Equilibrium, FixedPrices
from jaxhet.economies.economy import Values, named
from jaxhet.economies.identities import Accounts, identities_of
from jaxhet.households.base import Decision, Future, OverStates
from jaxhet.households.income_risk import takes_transition, with_transition
from jaxhet.households.regrid import on_grid
from jaxhet.runtime.jaxprs import read_by

Outputs = Mapping[str, Callable[[Any], ArrayLike]]
"""Functions of one date's population, by name."""

# Parameters that say what the states are, or how they were first filled, cannot change from one period to the next.
_STRUCTURAL = ("grid", "illiquid_grid", "shares", "initial")


class Setting(NamedTuple):
    """What is exogenous at one date, where it differs from the steady state."""

    parameters: Values
    """By their paths in the economy."""
    lagged: Values
    """Parameters of the date before."""
    means: Values
    """See `Household.means_over_states`."""


class SteadyState(Module):
    """A steady state to move away from. A household at given prices is the economy `FixedPrices`."""

    economy: Any
    unknowns: Values
    people: People | None
    status: Array
    aliases: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Short names of parameters, where the household stands alone."""
    draws_first: bool = eqx.field(static=True, default=False)
    """Whether income risk is an input: see `first_draw`."""

    @classmethod
    def of(cls, solved: Equilibrium | People) -> "SteadyState":
        if isinstance(solved, Equilibrium):
            economy, unknowns, people = solved.economy, solved.unknowns, solved.population
        elif isinstance(solved, AbstractPopulation):
            economy = FixedPrices(solved.household, solved.inputs)
            unknowns, people = Named("unknown", {}), cast(Any, solved)
        else:
            raise TypeError(f"Expected the result of equilibrium() or stationary(); got {type(solved).__name__}.")
        aliases, draws_first = (), False
        if people is not None:
            refuse_stationary_only(people)
            people.refuse_batch()
            if not people.is_stationary:
                raise SolveError(
                    "Expected a stationary population; this is one date of a path. Pass it as initial= instead."
                )
            people = cast(Any, people.unchecked(keep_tail=False))
            if people.household.borrowing_limits(people.inputs) is not None:  # the nodes may follow the limit
                economy = with_fields(economy, household=on_grid(economy.household, people.grid))
            if draws_first := takes_transition(people.household, people.inputs):
                refuse_unsuited(people)
                people = dataclasses.replace(people, decision=before_draw(people.decision, people.household))
        if isinstance(economy, FixedPrices):
            aliases = tuple((name.split(".", 1)[1], name) for name in named_parameters(economy) if "." in name)
            if people is not None and people.has_ages:
                inner = "household.household."
                aliases = (
                    *((path.removeprefix(inner), path) for _, path in aliases if path.startswith(inner)),
                    *aliases,
                )
        return cls(economy, unknowns, people, status_of(solved.checks), aliases, draws_first)

    @property
    def distribution(self) -> OverStates:
        """The state that one date passes to the next, at rest."""
        people: Any = self.people
        return FirstDraw.of(people).saving.push(people.coefficients) if self.draws_first else people.coefficients

    def motion(self, people: Any) -> Any:
        """Its `push` moves that state on from the date of `people`."""
        return FirstDraw.of(people) if self.draws_first else people.law_of_motion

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
        if self.draws_first and known[name].startswith("household.") and known[name].endswith(".transition"):
            raise SolveError(f'With the input "transition", {name!r} cannot vary over time. Move that input instead.')
        if known[name].startswith("household.") and known[name].endswith(".gamma") and self.has_permanent_income:
            raise SolveError(
                f"With permanent income, {name!r} cannot vary over time: saving per unit of permanent income would "
                "then depend on its level. To change it once and for all, use transition(solved, final=new)."
            )
        profiled = self.economy.household.profiles if self.has_ages else ()
        if (own := known[name].removeprefix("household.household.")) in profiled:
            raise SolveError(
                f"{name!r} has an age profile, which replaces it. Move 'household.profiles.{own}' instead."
            )
        return known[name]

    @property
    def has_ages(self) -> bool:
        return self.people is not None and self.people.has_ages

    @property
    def has_permanent_income(self) -> bool:
        return self.people is not None and not self.has_ages and self.economy.household.income_growth() is not None

    @property
    def selective(self) -> bool:
        """Whether deaths shape the population: by age, or by a state that can change."""
        return self.has_ages or (self.people is not None and self.people.household.dies_by_state)

    def refuse_new_composition(self, paths: Iterable[str]) -> None:
        """Births are those of the steady state, so whatever would change the number of deaths must stand still."""
        if self.people is None or not self.selective:
            return
        known, people = named_parameters(self.economy), self.people

        def composition(parameters: Values) -> Array:
            household = with_parameters(self.economy, parameters).household
            return household.shares if self.has_ages else with_fields(people, household=household).row_mass()

        if moving := read_by(composition, {path: known[path] for path in paths}):
            raise SolveError(
                f"{min(moving)!r} cannot vary over time: it would change how many die and are born, which a path takes "
                "as fixed here. Compare steady states instead."
            )

    def parameter(self, name: str) -> Array:
        return get_parameter(self.economy, self.path_of(name))

    def economy_at(self, setting: Setting) -> Any:
        economy = with_parameters(self.economy, setting.parameters)
        if setting.lagged:
            economy = with_previous(economy, with_parameters(self.economy, setting.lagged))
        if setting.means:
            economy = with_fields(economy, household=with_dated_means(economy.household, setting.means))
        return economy

    def shifted(self, names: Iterable[str], shifts: Float[Array, " names"]) -> dict[str, Array]:
        """Parameters by their paths, with a number added to each; to every entry, if it is an array."""
        for name in names:
            if name.split(".")[-1] in ("transition", "next_status"):
                raise SolveError(
                    f"Adding to every entry of {name!r} would not leave probabilities. Give the household a "
                    "parameter from which its property `chain` builds the matrix, and shock that."
                )
            if name.split(".")[-1] == "newborn_shares":
                raise SolveError(f"Adding to every entry of {name!r} would not leave shares. Give transition a path.")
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
        if self.people is not None and (displaced or self.draws_first or read_by(self._moved_means, parameters)):
            means = self.economy.household.means_over_states(self.row_mass)
        if not parameters and not means:
            return (), ()

        def period(given: dict[tuple[str, str], Array]) -> Any:
            lagged, means = ({name: x for (kind, name), x in given.items() if kind == part} for part in ("lag", "mean"))
            economy, now, people = self.economy_at(Setting({}, lagged, means)), self.unknowns, self.people
            if people is not None:
                decision = self.decide(economy, people.decision.continuation, now, now)
                people = self.population(economy, decision, people.coefficients, now, now)
            arguments = (economy, now, now, now, totals_of(self.people))
            households = people and (people.decision, people.row_mass())
            return households, conditions_of(*arguments), values_of(*arguments), identities_of(*arguments)

        given = {("lag", name): x for name, x in parameters.items()} | {("mean", name): x for name, x in means.items()}
        used = read_by(period, given)
        if self.draws_first and any(kind == "mean" for kind, _ in used):
            raise SolveError(
                'With the input "transition", mean_efficiency() does not follow the states. Read totals["earnings"], '
                "or make labour an unknown."
            )
        lags = tuple(name for name in parameters if ("lag", name) in used)
        return lags, tuple(name for name in means if ("mean", name) in used)

    @property
    def row_mass(self) -> ByRow:
        assert self.people is not None
        return self.people.row_mass()

    def next_row_mass(self, economy: Any, row_mass: ByRow) -> ByRow:
        assert self.people is not None
        return with_fields(self.people, household=economy.household).next_row_mass(row_mass)

    def _moved_means(self, parameters: Values) -> tuple[Values, ByRow]:
        economy, row_mass = self.economy_at(Setting(parameters, {}, {})), self.row_mass
        return economy.household.means_over_states(row_mass), self.next_row_mass(economy, row_mass)

    def means_along(self, names: Iterable[str], parameters: Values, row_mass: ByRow, dates: int) -> dict[str, Array]:
        """These means over the states at each date of the parameters' paths, starting from `row_mass`."""

        def advance(row_mass: ByRow, parameters: Values) -> tuple[ByRow, dict[str, Array]]:
            economy = self.economy_at(Setting(parameters, {}, {}))
            means = economy.household.means_over_states(row_mass)
            return self.next_row_mass(economy, row_mass), {name: means[name] for name in names}

        return jax.lax.scan(advance, row_mass, parameters, length=dates)[1]

    def decide(self, economy: Any, later: Array, past: Values, now: Values) -> Decision:
        """Households' decision at `t`, given `Decision.continuation` of `t + 1`."""
        assert self.people is not None
        household, inputs = economy.household, named("input", economy.inputs(past, now))
        if self.draws_first:
            household, future = with_transition(household, inputs), Future(Stay(household.chain.size))
            decision = household.backward_step(later, inputs, self.people.method.policy_interpolation, future)
            return before_draw(decision, household)
        return household.backward_step(later, inputs, self.people.method.policy_interpolation)

    def population(self, economy: Any, decision: Decision, distribution: OverStates, past: Values, now: Values) -> Any:
        """Households at `t`: a `Population`, or the `Generations` of a life cycle."""
        assert self.people is not None
        household, inputs = economy.household, named("input", economy.inputs(past, now))
        if self.draws_first:
            household = with_transition(household, inputs)
            distribution = household.chain.push(distribution)
        return self.people.at_date(household, inputs, decision, distribution)


def refuse_stationary_only(people: People) -> None:
    if reason := people.household.stationary_only():
        raise SolveError(reason)
    if people.method.top.extrapolates:
        raise SolveError(
            'A Pareto tail describes a steady state only. For dynamics, solve with tail="truncate", or on a grid long '
            "enough to need no tail with method=DEGM() or Lottery()."
        )


def totals_of(people: People | None) -> Values:
    return Named("variable", {}) if people is None else people.totals()


def conditions_of(economy: Any, past: Values, now: Values, future: Values, totals: Values) -> Float[Array, " unknowns"]:
    return flat(named("condition", economy.conditions(past, now, future, totals)))


def values_of(economy: Any, past: Values, now: Values, future: Values, totals: Values) -> Values:
    """Every aggregate at `t`: the unknowns, the economy's report, and the means of the households' variables."""
    values = {**now, **named("value", economy.report(past, now, future, totals))}
    means = {name: totals[name] for name in totals if name not in values and name != "marginal_value"}
    return Named("value", values | means)


def response_checks(
    steady: SteadyState, accounts: Accounts, name: str, audited: Float[Array, "t entries"], size: ArrayLike
) -> tuple[Check, ...]:
    """That the identities do not respond to a change of `size` in a parameter. The last entry `audited` is the leak."""
    level = jax.lax.stop_gradient(jnp.max(jnp.abs(steady.parameter(name))))
    share = 10 * jnp.asarray(size) / jnp.where(level > 0, level, 1)
    where, leak = f"at date {{date}} of the response to {escape(repr(name))}", jnp.max(jnp.abs(audited[:, -1]))
    return accounts.checks_away(steady.economy, unflat(audited[:, :-1], accounts.gaps), leak, where, share)


def outputs_of(outputs: Outputs, people: People | None, taken: Iterable[str] = ()) -> Values:
    """The user's own functions of the population."""
    if outputs and people is None:
        raise SolveError("outputs are functions of the population, and this economy has none. Use its report().")
    if clash := set(outputs) & set(taken):
        raise SolveError(f"The economy already has a value named {min(clash)!r}. Give the output another name.")
    return named("value", {name: function(people) for name, function in outputs.items()})  # pyright: ignore[reportArgumentType]
