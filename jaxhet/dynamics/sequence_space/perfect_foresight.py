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
from jaxhet.dynamics.moving_parameters import Setting
from jaxhet.dynamics.period import conditions_of, totals_of
from jaxhet.dynamics.steady_state import Date, SteadyState
from jaxhet.economies.economy import Values
from jaxhet.households.base import Decision, OverStates

Unknowns = Float[Array, "t unknowns"]
Conditions = Float[Array, "t conditions"]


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

    def dates(self, unknowns: Unknowns) -> Date:
        """Stacked. Date `horizon` is included, because households must foresee a rate set at the date before."""
        rest = self.at_rest[:1]
        whole = jnp.concatenate([flat(self.past)[None], unknowns, rest, rest])
        return Date(self.settings, *(unflat(whole[k : k + self.horizon + 1], self.steady.unknowns) for k in range(3)))

    def _calm_date(self) -> Date:
        return Date(self.calm, self.steady.unknowns, self.steady.unknowns, self.steady.unknowns)

    def within_horizon(self, dated: Tree) -> Tree:
        return jax.tree.map(lambda x: x[: self.horizon], dated)

    def population(self, date: Date, decision: Decision, distribution: OverStates) -> People:
        return self.steady.population(self.steady.economy_at(date.setting), decision, distribution, date.past, date.now)

    def timeline(self, path: Path) -> People:
        """The populations of all dates, stacked."""
        dates = self.dates(path.unknowns)
        timeline = eqx.filter_vmap(self.population)(self.within_horizon(dates), path.decision, path.distribution)
        return self.steady.linked(timeline, dates)

    def afterwards(self, path: Path) -> People:
        """The final steady state's population, in the form of one date of `timeline`."""
        absent = {name: None for name in ("endogenous_assets", "cell") if getattr(path.decision, name) is None}
        decision = dataclasses.replace(self.steady.households.decision, **absent)
        return self.population(
            jax.tree.map(lambda x: x[-1], self.dates(self.at_rest)), decision, self.steady.distribution
        )

    def _decide(self, later: OverStates, date: Date) -> Decision:
        return self.steady.decide(self.steady.economy_at(date.setting), later, date.past, date.now)

    def _move(self, distribution: OverStates, period: tuple[Date, Decision]) -> tuple[OverStates, Values]:
        return self.steady.push_and_total(self.population(*period, distribution).with_outcomes(), distribution)

    def _two_passes(
        self, decide: Callable, move: Callable, dates: Date, last: Array, first: Array, **options: Any
    ) -> tuple[Values, Decision, Float[Array, "t states nodes"]]:
        """Households look backward from the `last` continuation; the distribution moves forward from the `first`."""
        # Date `horizon` stays out of the scan: cutting it off afterwards would copy every array.
        last = decide(last, jax.tree.map(lambda x: x[self.horizon], dates)).continuation
        dates = self.within_horizon(dates)
        decisions = backward_pass(decide, last, dates, self.horizon, **options)
        distributions, totals = forward_pass(move, first, (dates, decisions))
        return totals, decisions, distributions

    def along(self, unknowns: Unknowns) -> Path:
        """The path on which the unknowns take these values."""
        households = (totals_of(None), None, None)
        if (people := self.steady.people) is not None:
            ends = (people.decision.continuation, self.distribution)
            stored = functools.partial(people.household.stored, by_lottery=people.method.is_markov)
            households = self._two_passes(self._decide, self._move, self.dates(unknowns), *ends, stored=stored)
        return Path(unknowns, self.each_date(conditions_of, unknowns, households[0]), *households)

    def linearly_along(self, unknowns: Unknowns) -> Path:
        """`along`, to first order around the steady state. One period is linearised, and serves for all."""
        households: Any = (totals_of(None), None, None)
        if (people := self.steady.people) is not None:
            rest = self._calm_date()
            calm = self.steady.distribution

            def decide(later: OverStates, date: Date) -> Decision:
                return dataclasses.replace(self._decide(later, date), cell=None)

            def move(distribution: OverStates, period: tuple[Date, Decision]) -> tuple[OverStates, Values]:
                return self._move(distribution, (period[0], dataclasses.replace(period[1], cell=people.decision.cell)))

            decision, decide_linearly = jax.linearize(decide, people.decision.continuation, rest)
            (_, totals), move_linearly = jax.linearize(move, calm, (rest, decision))
            dates = jax.tree.map(jnp.subtract, self.dates(unknowns), rest)
            ends = (jnp.zeros_like(decision.continuation), self.distribution - calm)
            changes = self._two_passes(decide_linearly, move_linearly, dates, *ends)
            households = jax.tree.map(jnp.add, (totals, decision, calm), changes)
        return Path(unknowns, self.linearly_each_date(conditions_of, unknowns, households[0]), *households)

    def _at_date(self, function: Callable[..., Tree]) -> Callable[[Date, Values], Tree]:
        return lambda date, totals: function(self.steady.economy_at(date.setting), *date[1:], totals)

    def each_date(self, function: Callable[..., Tree], unknowns: Unknowns, totals: Values) -> Tree:
        """`function(economy, past, now, future, totals)` along the path."""
        dated = self.within_horizon((self.dates(unknowns), totals))
        return jax.vmap(self._at_date(function), axis_size=self.horizon)(*dated)

    def linearly_each_date(self, function: Callable[..., Tree], unknowns: Unknowns, totals: Values) -> Tree:
        """`each_date`, to first order around the steady state."""
        rest = (self._calm_date(), totals_of(self.steady.people))
        level, slope = jax.linearize(self._at_date(function), *rest)
        changes = jax.tree.map(jnp.subtract, self.within_horizon((self.dates(unknowns), totals)), rest)
        return jax.tree.map(jnp.add, level, jax.vmap(slope, axis_size=self.horizon)(*changes))

    def unchanged(self) -> "Experiment":
        """The experiment in which nothing happens."""
        steady = self.steady
        levels = jax.tree.map(lambda calm, x: jnp.broadcast_to(calm, x.shape), self.calm, self.settings)
        distribution = None if steady.people is None else steady.distribution
        return dataclasses.replace(self, settings=levels, distribution=distribution, past=steady.unknowns)

    def scaled(self, share: Scalar, calm: "Experiment") -> "Experiment":
        """The experiment that goes this `share` of the way from `calm` to this one."""

        def blend(whole: Array, none: Array) -> Array:
            return whole + (1 - share) * (none - whole)

        fields = ("settings", "distribution", "past")
        return dataclasses.replace(self, **{x: jax.tree.map(blend, getattr(self, x), getattr(calm, x)) for x in fields})
