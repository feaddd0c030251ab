"""Perfect-foresight paths: the economy along given unknowns, whether or not those clear its markets."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import Scalar, Tree, flat, unflat
from jaxhet.distributions.life_cycle import People
from jaxhet.distributions.passes import backward_pass, forward_pass
from jaxhet.dynamics.steady_state import Given, Setting, SteadyState
from jaxhet.economies.economy import Date, Values
from jaxhet.households.base import Decision, OverStates

Unknowns = Float[Array, "t unknowns"]
Conditions = Float[Array, "t conditions"]


def to_first_order(function: Callable[..., Tree], rest: tuple, point: tuple) -> Tree:
    """`function(*point)`, linearised around `rest`, which need not have the axis of dates."""
    around = jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), rest, point)
    return jax.tree.map(jnp.add, *jax.jvp(function, around, jax.tree.map(jnp.subtract, point, around)))


class Path(NamedTuple):
    """The economy at each date, which is the first axis of every array."""

    unknowns: Unknowns
    conditions: Conditions
    totals: Values
    decision: Decision | None
    distribution: Float[Array, "t states nodes"] | None


class Experiment(eqx.Module):
    """Everything that a path takes as given. From date `horizon` on, the economy is at `steady`."""

    steady: SteadyState
    settings: Setting
    """In levels, at each date up to and including `horizon`."""
    calm: Setting
    """The same entries in the steady state."""
    distribution: Any
    """At date 0; None without households."""
    past: Values
    horizon: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    """On the Newton step that the residuals call for, relative to `1 + |unknown|`."""

    @property
    def at_rest(self) -> Unknowns:
        rest = flat(self.steady.unknowns)
        return jnp.broadcast_to(rest, (self.horizon, rest.size))

    def dates(self, unknowns: Unknowns) -> Given:
        """Stacked. Date `horizon` is included, because households must foresee a rate set at the date before."""
        rest = self.at_rest[:1]
        whole = jnp.concatenate([flat(self.past)[None], unknowns, rest, rest])
        return Given(self.settings, *(unflat(whole[k : k + self.horizon + 1], self.steady.unknowns) for k in range(3)))

    def _calm_date(self) -> Given:
        return Given(self.calm, self.steady.unknowns, self.steady.unknowns, self.steady.unknowns)

    def within_horizon(self, dated: Tree) -> Tree:
        return jax.tree.map(lambda x: x[: self.horizon], dated)

    def _population(self, given: Given, decision: Decision, distribution: OverStates) -> People:
        return self.steady.population(self.steady.date(given), decision, distribution)

    def timeline(self, path: Path) -> People:
        """The populations of all dates, stacked."""
        dates = self.dates(path.unknowns)
        timeline = eqx.filter_vmap(self._population)(self.within_horizon(dates), path.decision, path.distribution)
        return self.steady.linked(timeline, dates)

    def afterwards(self, path: Path) -> People:
        """The final steady state's population, in the form of one date of `timeline`."""
        absent = {name: None for name in ("endogenous_assets", "cell") if getattr(path.decision, name) is None}
        decision = dataclasses.replace(self.steady.households.decision, **absent)
        last = jax.tree.map(lambda x: x[-1], self.dates(self.at_rest))
        return self._population(last, decision, self.steady.distribution)

    def _decide(self, later: OverStates, given: Given) -> Decision:
        return self.steady.decide(self.steady.date(given), later)

    def _move(self, distribution: OverStates, period: tuple[Given, Decision]) -> tuple[OverStates, Values]:
        return self.steady.push_and_total(self._population(*period, distribution).with_outcomes(), distribution)

    def _two_passes(
        self, decide: Callable, move: Callable, dates: Given, last: Array, first: Array, **options: Any
    ) -> tuple[Values, Decision, Float[Array, "t states nodes"]]:
        """Households look backward from the `last` continuation; the distribution moves forward from the `first`."""
        # Date `horizon` stays out of the scan: cutting it off afterwards would copy every array.
        last = decide(last, jax.tree.map(lambda x: x[self.horizon], dates)).continuation
        dates = self.within_horizon(dates)
        decisions = backward_pass(decide, last, dates, self.horizon, **options)
        distributions, totals = forward_pass(move, first, (dates, decisions))
        return totals, decisions, distributions

    def _households_along(self, people: People, dates: Given) -> tuple[Values, Decision, Array]:
        stored = functools.partial(people.household.stored, by_lottery=people.method.is_markov)
        last = people.decision.continuation
        return self._two_passes(self._decide, self._move, dates, last, self.distribution, stored=stored)

    def _households_to_first_order(self, people: People, dates: Given) -> tuple[Values, Decision, Array]:
        """One period is linearised, and serves for all."""
        rest = self._calm_date()
        calm = self.steady.distribution

        def decide(later: OverStates, given: Given) -> Decision:
            return dataclasses.replace(self._decide(later, given), cell=None)

        def move(distribution: OverStates, period: tuple[Given, Decision]) -> tuple[OverStates, Values]:
            return self._move(distribution, (period[0], dataclasses.replace(period[1], cell=people.decision.cell)))

        decision, decide_linearly = jax.linearize(decide, people.decision.continuation, rest)
        (_, totals), move_linearly = jax.linearize(move, calm, (rest, decision))
        ends = (jnp.zeros_like(decision.continuation), self.distribution - calm)
        changes = self._two_passes(decide_linearly, move_linearly, jax.tree.map(jnp.subtract, dates, rest), *ends)
        return jax.tree.map(jnp.add, (totals, decision, calm), changes)

    def along(self, unknowns: Unknowns, linear: bool = False) -> Path:
        """The path on which the unknowns take these values. If `linear`, to first order around the steady state."""
        if (people := self.steady.people) is None:
            households = (self.steady.totals(), None, None)
        elif linear:
            households = self._households_to_first_order(people, self.dates(unknowns))
        else:
            households = self._households_along(people, self.dates(unknowns))
        conditions = self.each_date(lambda date, totals: flat(date.conditions(totals)), unknowns, households[0], linear)
        return Path(unknowns, conditions, *households)

    def each_date(
        self, function: Callable[[Date, Values], Tree], unknowns: Unknowns, totals: Values, linear: bool = False
    ) -> Tree:
        """`function(date, totals)` along the path."""
        stacked = jax.vmap(lambda given, totals: function(self.steady.date(given), totals), axis_size=self.horizon)
        dated = self.within_horizon((self.dates(unknowns), totals))
        return to_first_order(stacked, (self._calm_date(), self.steady.totals()), dated) if linear else stacked(*dated)

    def scaled(self, share: Scalar) -> "Experiment":
        """The experiment that goes this `share` of the way from the steady state to this one."""

        def blend(whole: Array, none: Array) -> Array:
            return whole + (1 - share) * (none - whole)

        steady = self.steady
        calm = (self.calm, None if steady.people is None else steady.distribution, steady.unknowns)
        settings, distribution, past = jax.tree.map(blend, (self.settings, self.distribution, self.past), calm)
        return dataclasses.replace(self, settings=settings, distribution=distribution, past=past)
