"""A steady state to move away from, and how its households pass one period."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Scalar, escape, unflat, without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.distributions.life_cycle import People
from jaxhet.distributions.population import Population
from jaxhet.dynamics.moving_parameters import MovingParameters, Setting
from jaxhet.dynamics.period import conditions_of, totals_of, values_of
from jaxhet.economies.economy import Economy, Values, named
from jaxhet.economies.identities import Accounts, identities_of
from jaxhet.households.base import Decision, OverStates
from jaxhet.runtime.jaxprs import read_by


class Date(NamedTuple):
    """All that households and the economy's equations take as given at one date. The last three are the unknowns."""

    setting: Setting
    past: Values
    now: Values
    future: Values


class SteadyState(MovingParameters):
    """In a period households save, and then draw their next state. `timing` has the other order, and makes both."""

    status: Array
    tolerance: float = eqx.field(static=True)
    """The one to which it was solved."""

    @property
    def check(self) -> Check:
        """Stands in for the steady state's own checks, which callers put ahead of it."""
        return Check(self.status == Status.OK, Status.INVALID_INPUT, "The steady state has failed.")

    def values(self) -> Values:
        """Every aggregate, at rest."""
        return values_of(self.economy, self.unknowns, self.unknowns, self.unknowns, totals_of(self.people))

    def accounts_to_audit(self) -> Accounts | None:
        """Its identities, unless their responses are known to be zero."""
        if self.economy.known_beforehand().proven:
            return None
        return Accounts.of(*without_gradient((self.economy, self.unknowns, self.people)), self.tolerance)

    def response_checks(
        self, accounts: Accounts, name: str, audited: Float[Array, "t entries"], size: ArrayLike
    ) -> tuple[Check, ...]:
        """That identities do not respond to a change of `size` in a parameter. The last entry `audited` is the leak."""
        level = jax.lax.stop_gradient(jnp.max(jnp.abs(self.parameter(name))))
        share = 10 * jnp.asarray(size) / jnp.where(level > 0, level, 1)
        where = f"at date {{date}} of the response to {escape(repr(name))}"
        leak = jnp.max(jnp.abs(audited[:, -1]))
        return accounts.checks_away(self.economy, unflat(audited[:, :-1], accounts.gaps), leak, where, share)

    def reads(self, moving: Iterable[str], displaced: bool = False) -> list[tuple[str, ...]]:
        """Which of the `moving` parameters a period reads with a lag; and which means over the exogenous states it
        reads, if those parameters or a `displaced` start can move them. Nothing else need be carried through time."""
        parameters = self.levels(moving)
        now = self.unknowns

        def period(lagged: Values, means: Values) -> tuple:
            economy = self.economy_at(Setting({}, lagged, means))
            households = None
            if self.people is not None:
                decision = self.decide(economy, self.people.decision.continuation, now, now)
                households = decision, self.population(economy, decision, self.people.coefficients, now, now).row_mass()
            arguments = (economy, now, now, now, totals_of(self.people))
            return households, conditions_of(*arguments), values_of(*arguments), identities_of(*arguments)

        def moved_means(parameters: Values) -> tuple:
            return self.means_at(self.households.row_mass(), parameters)

        means_move = self.people is not None and (displaced or any(read_by(moved_means, parameters)))
        return read_by(period, parameters, self.means_at_rest() if means_move else {})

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

    def decide(self, economy: Economy, later: Array, past: Values, now: Values) -> Decision:
        """Households' decision at `t`, given `Decision.continuation` of `t + 1`."""
        interpolation = self.households.method.policy_interpolation
        return economy.household.backward_step(later, named("input", economy.inputs(past, now)), interpolation)

    def population(self, economy: Economy, decision: Decision, state: OverStates, past: Values, now: Values) -> Any:
        """Households at `t`: a `Population`, or the `Generations` of a life cycle."""
        return self.households.at_date(economy.household, named("input", economy.inputs(past, now)), decision, state)

    def linked(self, timeline: People, dates: Date) -> People:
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


def refuse_stationary_only(people: People) -> None:
    if reason := people.household.stationary_only():
        raise SolveError(reason)
    if people.method.top.extrapolates:
        raise SolveError(
            'A Pareto tail describes a steady state only. For dynamics, solve with tail="truncate", or on a grid long '
            "enough to need no tail with method=DEGM() or Lottery()."
        )
