"""A steady state to move away from: which parameters may move, and how its households then pass one period."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import (
    Named,
    Scalar,
    escape,
    flat,
    get_parameter,
    named_parameters,
    unflat,
    with_dated_means,
    with_fields,
    with_parameters,
    with_previous,
    without_gradient,
)
from jaxhet.core.status import Check, SolveError, Status, unknown_name
from jaxhet.distributions.demography import ByRow
from jaxhet.distributions.jumps import step_checks
from jaxhet.distributions.life_cycle import People
from jaxhet.distributions.limit_cells import resolution_check
from jaxhet.distributions.population import Population
from jaxhet.distributions.spread_resolution import is_spread, spread_checks
from jaxhet.economies import Economy, FixedPrices
from jaxhet.economies.economy import Date, Values, named
from jaxhet.economies.identities import Accounts
from jaxhet.households.base import Decision, OverStates
from jaxhet.runtime.jaxprs import read_by
from jaxhet.runtime.modules import Module

Outputs = Mapping[str, Callable[[Any], ArrayLike]]
"""A user's functions of one date's population, by name."""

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


class Given(NamedTuple):
    """What differs between the dates of a path. The last three are the unknowns."""

    setting: Setting
    past: Values
    now: Values
    future: Values


class SteadyState(Module):
    """An economy at rest, which at given prices is `FixedPrices`.

    In a period households save, and then draw their next state. `timing` has the other order, and makes both.
    """

    economy: Economy
    unknowns: Values
    people: People | None
    status: Array
    tolerance: float = eqx.field(static=True)
    """The one to which it was solved."""

    @property
    def households(self) -> People:
        """`people`, where there must be some."""
        if self.people is None:
            raise SolveError("This economy has no households.")
        return self.people

    @property
    def check(self) -> Check:
        """Stands in for the steady state's own checks, which callers put ahead of it."""
        return Check(self.status == Status.OK, Status.INVALID_INPUT, "The steady state has failed.")

    @property
    def at_rest(self) -> Date:
        return Date.at_rest(self.economy, self.unknowns)

    def totals(self) -> Values:
        return Named("variable", {}) if self.people is None else self.people.totals()

    def outputs_of(self, outputs: Outputs, people: People | None) -> Values:
        """The `outputs` for a population near this one."""
        if outputs and people is None:
            raise SolveError("outputs are functions of the population, and this economy has none. Use its report().")
        nearby = people and people.near(self.households)
        return named("value", {name: function(nearby) for name, function in outputs.items()})

    def aggregates(self, outputs: Outputs) -> Values:
        """Every aggregate, and then the `outputs`."""
        values = self.at_rest.aggregates(self.totals())
        if clash := set(outputs) & set(values):
            raise SolveError(f"The economy already has a value named {min(clash)!r}. Give the output another name.")
        return Named("value", {**values, **self.outputs_of(outputs, self.people)})

    # Parameters that move, and the means over the exogenous states that follow from them.

    @property
    def aliases(self) -> dict[str, str]:
        """The paths of parameters that also have short names."""
        alone = isinstance(self.economy, FixedPrices)
        return self.households.aliases(named_parameters(self.economy)) if alone else {}

    def path_of(self, name: str) -> str:
        """The path in the economy of a parameter that may vary over time."""
        known = self.aliases | {path: path for path in named_parameters(self.economy)}
        if name not in known:
            hint = f" {name!r} is one of the unknowns; the economy determines it." if name in self.unknowns else ""
            raise SolveError(unknown_name("parameter", name, known) + hint)
        if name.split(".")[-1] in _STRUCTURAL:
            raise SolveError(
                f"{name!r} cannot vary over time. To change a grid, or the types of newborns, once and for all, solve "
                "the new steady state and use transition(solved, final=new)."
            )
        path = known[name]
        if self.people is None or not path.startswith("household."):
            return path
        if path.endswith(".gamma") and self.people.has_permanent_income:
            raise SolveError(
                f"With permanent income, {name!r} cannot vary over time: saving per unit of permanent income would "
                "then depend on its level. To change it once and for all, use transition(solved, final=new)."
            )
        self.people.refuse_moving(name, path)
        return path

    def refuse_new_composition(self, paths: Iterable[str]) -> None:
        """Births are those of the steady state, so whatever would change the number of deaths must stand still."""
        if self.people is None:
            return

        def shares(parameters: Values) -> Array:
            return self._households_with(parameters).fixed_shares()

        (moving,) = read_by(shares, self.levels(paths))
        if moving:
            raise SolveError(
                f"{min(moving)!r} cannot vary over time: it would change how many die and are born, which a path takes "
                "as fixed here. Compare steady states instead."
            )

    def levels(self, paths: Iterable[str]) -> dict[str, Array]:
        """The parameters at these paths, at rest."""
        known = named_parameters(self.economy)
        return {path: known[path] for path in paths}

    def parameter(self, name: str) -> Array:
        return get_parameter(self.economy, self.path_of(name))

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

    def economy_at(self, setting: Setting) -> Economy:
        economy = with_parameters(self.economy, setting.parameters)
        if setting.lagged:
            economy = with_previous(economy, with_parameters(self.economy, setting.lagged))
        if setting.means:
            economy = with_fields(economy, household=with_dated_means(economy.household, setting.means))
        return economy

    def date(self, given: Given) -> Date:
        return Date(self.economy_at(given.setting), given.past, given.now, given.future)

    def _households_with(self, parameters: Values) -> People:
        return with_fields(self.households, household=with_parameters(self.economy, parameters).household)

    def _next_means(self, row_mass: ByRow, parameters: Values) -> tuple[ByRow, dict[str, Array]]:
        """The next date's mass in each state, and this date's means over the states."""
        people = self._households_with(parameters)
        return people.next_row_mass(row_mass), people.household.means_over_states(row_mass)

    def means_at_rest(self, names: Iterable[str]) -> dict[str, Array]:
        return {name: self.economy.household.means_over_states(self.households.row_mass())[name] for name in names}

    def means_along(self, names: Iterable[str], dates: int, parameters: Values, row_mass: ByRow) -> dict[str, Array]:
        """These means over the states at each date of the parameters' paths, starting from `row_mass`."""
        means = jax.lax.scan(lambda *date: self._next_means(*date), row_mass, parameters, length=dates)[1]
        return {name: means[name] for name in names}

    def reads(self, moving: Iterable[str], displaced: bool = False) -> list[tuple[str, ...]]:
        """Which of the `moving` parameters a period reads with a lag; and which means over the exogenous states it
        reads, if those parameters or a `displaced` start can move them. Nothing else need be carried through time."""
        parameters = self.levels(moving)

        def period(lagged: Values, means: Values) -> tuple:
            date = Date.at_rest(self.economy_at(Setting({}, lagged, means)), self.unknowns)
            households = None
            if self.people is not None:
                people = self.step(date, self.people.decision.continuation, self.people.coefficients)
                households = people.decision, people.row_mass()
            totals = self.totals()
            return households, date.conditions(totals), date.report(totals), date.identities(totals)

        def moved_means(parameters: Values) -> tuple:
            return self._next_means(self.households.row_mass(), parameters)

        means_move = self.people is not None and (displaced or any(read_by(moved_means, parameters)))
        means = self.economy.household.means_over_states(self.households.row_mass()) if means_move else {}
        return read_by(period, parameters, means)

    # Whether linear responses can be trusted.

    def limits(self) -> Any:
        """`Household.borrowing_limits`, which is None if there are none."""
        return self.people and self.people.household.borrowing_limits(self.people.inputs)

    def moves_limit(self, parameters: Iterable[str]) -> bool:
        """Whether a borrowing limit depends on any of these `parameters`, or on the unknowns."""
        if self.limits() is None:
            return False

        def limits(moved: Values, now: Values) -> Array:
            return limits_at(Date.at_rest(with_parameters(self.economy, moved), now))

        return any(read_by(limits, self.levels(map(self.path_of, parameters)), self.unknowns))

    def linear_response_checks(self, parameters: Iterable[str], outputs: Outputs) -> tuple[Check, ...]:
        """That the grid is fine enough for a response to these `parameters`, and that the `outputs` have slopes."""
        if self.people is None:
            return ()
        checks = (resolution_check(self.people, self.limits()),) if self.moves_limit(parameters) else ()
        if any(is_spread(self.path_of(name)) for name in parameters):
            checks += spread_checks(self.people)
        checks += step_checks(self.people) + self.certainty_checks()
        if not outputs:
            return checks
        fixed = without_gradient(self)
        rest = fixed.households

        def read(coefficients: Array) -> Array:
            return flat(fixed.outputs_of(outputs, rest.with_coefficients(coefficients)))

        levels, slopes = without_gradient(jax.jvp(read, (rest.coefficients,), (rest.coefficients,)))
        message = (
            "An output has no derivative in the distribution. A share has none if the edge of its condition lies among "
            "lumps of households, or cuts one of two assets. Use a smooth weight, or differences of two transitions."
        )
        return *checks, Check(jnp.isfinite(slopes) | ~jnp.isfinite(levels), Status.NOT_DIFFERENTIABLE, message)

    def accounts(self, tolerance: float) -> Accounts | None:
        return Accounts.of(self.at_rest, self.totals(), self.people, tolerance)

    def accounts_to_audit(self) -> Accounts | None:
        """Its identities, unless their responses are known to be zero."""
        return None if self.economy.known_beforehand().proven else self.accounts(self.tolerance)

    def response_checks(
        self, accounts: Accounts, name: str, audited: Float[Array, "t entries"], size: ArrayLike
    ) -> tuple[Check, ...]:
        """That identities do not respond to a change of `size` in a parameter. The last entry `audited` is the leak."""
        level = jax.lax.stop_gradient(jnp.max(jnp.abs(self.parameter(name))))
        share = 10 * jnp.asarray(size) / jnp.where(level > 0, level, 1)
        where = f"at date {{date}} of the response to {escape(repr(name))}"
        leak = jnp.max(jnp.abs(audited[:, -1]))
        return accounts.checks_away(self.economy, unflat(audited[:, :-1], accounts.gaps), leak, where, share)

    # What follows from the order of events in a period.

    @property
    def distribution(self) -> OverStates:
        """The state that one date passes to the next, at rest."""
        return self.households.coefficients

    def motion(self, people: People) -> Any:
        """Its `push` moves that state on from the date of `people`."""
        return people.law_of_motion

    def push_and_total(self, people: People, distribution: OverStates) -> tuple[OverStates, Mapping[str, Scalar]]:
        """The next date's state, and the totals of `people`, whose own state is `distribution`."""
        return people.push_and_total()

    def decide(self, date: Date, later: Array) -> Decision:
        """Households' decision at `t`, given `Decision.continuation` of `t + 1`."""
        return date.economy.household.backward_step(later, date.inputs(), self.households.method.policy_interpolation)

    def population(self, date: Date, decision: Decision, state: OverStates) -> Any:
        """Households at `t`: a `Population`, or the `Generations` of a life cycle."""
        return self.households.at_date(date.economy.household, date.inputs(), decision, state)

    def step(self, date: Date, later: Array, state: OverStates) -> Any:
        return self.population(date, self.decide(date, later), state)

    def linked(self, timeline: People, dates: Given) -> People:
        """The stacked populations of a path, each with the law of motion to the next. `dates` has one date more."""
        return timeline

    def opening(self, initial: People | Array | None) -> People | Array:
        """The state in which a path from here begins, if the user gave `initial` or nothing."""
        return self.households if initial is None else initial

    def wealth_missed(self, held: Array) -> Scalar:
        """By how much the wealth `held` at date 0, in each state, differs from what was saved here."""
        return jnp.sum(jnp.abs(held - self.households.wealth_due()))

    def input_names(self) -> list[str]:
        """The households' inputs to which a number can be added."""
        return list(self.households.inputs)

    def input_checks(self, people: Population) -> tuple[Check, ...]:
        """That the parameters and inputs of one date and age make sense."""
        return tuple(people.household.checks(people.inputs))

    def certainty_checks(self) -> tuple[Check, ...]:
        return self.households.certainty_checks()

    def mean_population(self, people: Population) -> Population:
        """The long-run mean of the population, from `people` at the long-run mean of the state."""
        return people


def limits_at(date: Date) -> Array:
    return date.economy.household.borrowing_limits(date.inputs())
