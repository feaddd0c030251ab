"""The order of events in a period, where income risk is an input and so is known only at the date it leads into.

The state is then the distribution of savings, before the draw. What is passed back is the marginal value expected
before the draw, so that aggregate risk in the matrix and in the marginal value is averaged together.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.chains import Chain
from jaxhet.core.parameters import Named, Scalar, with_fields
from jaxhet.core.status import Check, SolveError, status_of
from jaxhet.distributions import Population
from jaxhet.distributions.ageing import Stay
from jaxhet.distributions.demography import Flows
from jaxhet.distributions.life_cycle import People
from jaxhet.distributions.methods.base import Motion
from jaxhet.dynamics.steady_state import Given, SteadyState
from jaxhet.economies import Equilibrium, FixedPrices
from jaxhet.economies.economy import Date
from jaxhet.households.base import Decision, Future, Household, OverStates
from jaxhet.households.income_risk import TRANSITION, takes_transition, transition_checks, with_transition

OTHER_START = (
    'With the input "transition", a path starts from the savings of a steady state that has that input too. Pass that '
    "steady state, and not a distribution."
)


def steady_state_of(solved: Equilibrium | People) -> SteadyState:
    """The user's result, with the timing that its inputs call for."""
    if isinstance(solved, Equilibrium):
        steady = SteadyState(solved.economy, solved.unknowns, solved.population, solved.status, solved.tolerance)
    elif isinstance(solved, People):
        economy = FixedPrices(solved.household, solved.inputs)
        steady = SteadyState(economy, Named("unknown", {}), solved, status_of(solved.checks), solved.method.tolerance)
    else:
        raise TypeError(f"Expected the result of equilibrium() or stationary(); got {type(solved).__name__}.")
    if (people := steady.people) is None:
        return steady
    refuse_stationary_only(people)
    people.refuse_batch()
    if not people.is_stationary:
        raise SolveError("Expected a stationary population; this is one date of a path. Pass it as initial= instead.")
    economy = steady.economy
    if steady.limits() is not None:  # the nodes may follow the limit
        economy = with_fields(economy, household=economy.household.on_grid(people.grid))
    steady = with_fields(steady, economy=economy, people=people.unchecked(keep_tail=False))
    return _DrawThenSave.of(steady) if takes_transition(people.household, people.inputs) else steady


def refuse_stationary_only(people: People) -> None:
    if reason := people.household.stationary_only():
        raise SolveError(reason)
    if people.method.top.extrapolates:
        raise SolveError(
            'A Pareto tail describes a steady state only. For dynamics, solve with tail="truncate", or on a grid long '
            "enough to need no tail with method=DEGM() or Lottery()."
        )


class _FirstDraw(eqx.Module):
    """A law of motion in which households draw their state, and then save."""

    chain: Chain
    saving: Motion

    def push(self, distribution: OverStates) -> OverStates:
        return self.saving.push(self.chain.push(distribution))


class _DrawThenSave(SteadyState):
    """A steady state with the input `"transition"`."""

    @classmethod
    def of(cls, steady: SteadyState) -> "_DrawThenSave":
        people = steady.households
        refusal = (
            f'This {type(people.household).__name__} {{}}, so it takes the input "transition" in a steady state only. '
            "Give the matrix of its chain a path instead, which acts a period later."
        )
        if not isinstance(people, Population):
            raise SolveError(refusal.format("has a distribution for every age"))
        household = people.household
        if people.decision.carried is not None or not people.saves_only:
            raise SolveError(refusal.format("carries more than a marginal value between periods"))
        if Flows.of(household, people.inputs).retention is not None:
            raise SolveError(refusal.format("has death or permanent income"))
        people = dataclasses.replace(people, decision=_before_draw(people.decision, household))
        return cls(steady.economy, steady.unknowns, people, steady.status, steady.tolerance)

    def path_of(self, name: str) -> str:
        path = super().path_of(name)
        if path.startswith("household.") and path.endswith(".transition"):
            raise SolveError(f'With the input "transition", {name!r} cannot vary over time. Move that input instead.')
        return path

    def reads(self, moving: Iterable[str], displaced: bool = False) -> list[tuple[str, ...]]:
        lags, means = super().reads(moving, displaced=True)
        if means:
            raise SolveError(
                'With the input "transition", mean_efficiency() does not follow the states. Read totals["earnings"], '
                "or make labour an unknown."
            )
        return [lags, means]

    @property
    def distribution(self) -> OverStates:
        return self.motion(self.people).saving.push(self.households.coefficients)

    def motion(self, people: Any) -> _FirstDraw:
        chain = people.household.chain
        return _FirstDraw(chain, dataclasses.replace(people.law_of_motion, chain=Stay(chain.size)))

    def push_and_total(self, people: People, distribution: OverStates) -> tuple[OverStates, Mapping[str, Scalar]]:
        return self.motion(people).push(distribution), people.totals()

    def decide(self, date: Date, later: Array) -> Decision:
        inputs = date.inputs()
        household = with_transition(date.economy.household, inputs)
        future = Future(Stay(household.chain.size))
        decision = household.backward_step(later, inputs, self.households.method.policy_interpolation, future)
        return _before_draw(decision, household)

    def population(self, date: Date, decision: Decision, state: OverStates) -> Any:
        inputs = date.inputs()
        household = with_transition(date.economy.household, inputs)
        return self.households.at_date(household, inputs, decision, household.chain.push(state))

    def linked(self, timeline: People, dates: Given) -> People:
        inputs = jax.vmap(lambda given: self.date(given).inputs(), axis_size=len(timeline.coefficients) + 1)(dates)
        household = with_transition(timeline.household, {TRANSITION: inputs[TRANSITION][1:]})
        decision = dataclasses.replace(timeline.decision, carried=None)
        return dataclasses.replace(timeline, household=household, decision=decision)

    def opening(self, initial: People | Array | None) -> People:
        if initial is not None:
            raise SolveError(OTHER_START)
        return self.households.with_coefficients(self.distribution)

    def wealth_missed(self, held: Array) -> Scalar:
        """The matrix of date 0 need not be the one at rest, so only the totals can agree."""
        return jnp.abs(jnp.sum(held - self.households.wealth_due()))

    def input_names(self) -> list[str]:
        return [name for name in super().input_names() if name != TRANSITION]

    def input_checks(self, people: Population) -> tuple[Check, ...]:
        return *super().input_checks(people), *transition_checks(people.household, people.inputs)

    def certainty_checks(self) -> tuple[Check, ...]:
        return ()

    def mean_population(self, people: Population) -> NoReturn:
        raise SolveError(
            'With the input "transition", the mean distribution is known only before the draw. Use outputs= and '
            "ergodic_mean."
        )


def _before_draw(decision: Decision, household: Household) -> Decision:
    """`decision`, with the continuation that the period before needs."""
    return dataclasses.replace(decision, carried=household.chain.expect(decision.marginal_value))
