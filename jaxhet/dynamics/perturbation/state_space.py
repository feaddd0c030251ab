"""An economy as the system E f(x', y', x, y) = 0, in deviations from its steady state."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.core.parameters import Named, flat, member, unflat
from jaxhet.core.tracing import fresh
from jaxhet.distributions import Population
from jaxhet.dynamics.moving_parameters import Setting
from jaxhet.dynamics.period import Outputs, conditions_of, outputs_of, totals_of, values_of
from jaxhet.dynamics.steady_state import SteadyState
from jaxhet.economies.economy import Economy, Values
from jaxhet.economies.identities import Accounts, identities_of, leak_of
from jaxhet.households.base import OverStates
from jaxhet.runtime.jit import filter_jit


class Point(NamedTuple):
    """One date's variables. The first four are the states x, and the rest are the controls y."""

    shocks: Float[Array, " shocks"]
    past: Values
    past_shocks: Float[Array, " lagged"]
    """Those whose parameters are read with a lag."""
    distribution: OverStates
    values: Values
    """The unknowns, then every other aggregate."""
    audited: Float[Array, " entries"]
    """The identities and the method's leak, if they are checked."""
    later_marginal_value: OverStates
    """Expected over aggregate risk only. Holding the expectation as a variable keeps f linear in what is random."""


class StateSpace(eqx.Module):
    """The function f. Marginal values span many orders of magnitude, so their deviations are relative."""

    steady: SteadyState
    persistence: Float[Array, " shocks"]
    at_rest: Values
    conserved: Float[Array, "states states"] | None
    outputs: Outputs
    audited: Float[Array, " entries"]
    shocks: tuple[str, ...] = eqx.field(static=True)
    lagged: tuple[int, ...] = eqx.field(static=True)
    means: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, steady: SteadyState, persistence: Values, outputs: Outputs, accounts: Accounts | None) -> "StateSpace":
        at_rest, mixing = _at_rest(steady, outputs)
        conserved = None if mixing is None else jnp.asarray(_conserved_part(np.asarray(mixing).T))
        paths = [steady.path_of(name) for name in persistence]
        lags, means = eqx.filter_eval_shape(type(steady).reads, steady, tuple(paths))
        lagged = tuple(k for k, path in enumerate(paths) if path in lags)
        audited = jnp.zeros(0) if accounts is None else jnp.append(flat(accounts.gaps), 0)
        rates = jnp.stack(list(persistence.values()))
        return cls(steady, rates, at_rest, conserved, outputs, audited, tuple(persistence), lagged, means)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of entries in each field of a `Point`."""
        people = self.steady.people
        distribution, policy = (0, 0) if people is None else (people.coefficients.size, people.decision.savings.size)
        unknowns, values = (sum(x.size for x in named.values()) for named in (self.steady.unknowns, self.at_rest))
        return len(self.shocks), unknowns, len(self.lagged), distribution, values, self.audited.size, policy

    def point(self, deviations: Float[Array, " n"]) -> Point:
        steady = self.steady
        people = self.steady.people
        parts = jnp.split(deviations, np.cumsum(self.sizes)[:-1])
        shocks, past, past_shocks, distribution, values, audited, marginal_value = parts
        if people is not None:
            distribution = steady.distribution + distribution.reshape(people.coefficients.shape)
            marginal_value = people.decision.continuation * (1 + marginal_value.reshape(people.household.shape))
        past = unflat(flat(steady.unknowns) + past, steady.unknowns)
        values = flat(self.at_rest) + values
        values = unflat(values, self.at_rest, "value")
        return Point(shocks, past, past_shocks, distribution, values, audited, marginal_value)

    def economy(self, point: Point) -> Economy:
        steady = self.steady
        before = steady.shifted([self.shocks[k] for k in self.lagged], point.past_shocks)
        setting = Setting(steady.shifted(self.shocks, point.shocks), before, {})
        if self.means and steady.people is not None:
            row_mass = jnp.sum(steady.people.method.masses(point.distribution, steady.people.grid), axis=1)
            means = steady.economy_at(setting).household.means_over_states(row_mass)
            setting = setting._replace(means={name: means[name] for name in self.means})
        return steady.economy_at(setting)

    def unknowns(self, point: Point) -> Values:
        return Named("unknown", {name: point.values[name] for name in self.steady.unknowns})

    def population(self, point: Point) -> Population:
        economy = self.economy(point)
        now = self.unknowns(point)
        decision = self.steady.decide(economy, point.later_marginal_value, point.past, now)
        return self.steady.population(economy, decision, point.distribution, point.past, now)

    def __call__(self, deviations: Float[Array, " 2*n"]) -> Float[Array, " n"]:
        later, today = (self.point(half) for half in deviations.reshape(2, -1))
        rest = self.steady.people
        people = None
        households = []
        leak = 0.0
        if rest is not None and self.conserved is not None:
            # One backward step serves both dates, which halves what must be compiled.
            both = eqx.filter_vmap(lambda half: self.population(self.point(half)))(deviations.reshape(2, -1))
            people = member(both, 1)
            # No shock changes the total mass of a closed set of states. Removing deviations in it removes unit roots.
            drift = self.conserved @ jnp.sum(people.mass - rest.mass, axis=1)
            removed = rest.method.from_masses(drift[:, None] * np.eye(1, rest.grid.size))
            moved = self.steady.motion(people).push(today.distribution)
            leak = leak_of(people, moved) if self.audited.size else leak
            households = [
                later.distribution - moved + removed,
                (today.later_marginal_value - both.decision.continuation[0]) / rest.decision.continuation,
            ]
        now = self.unknowns(today)
        arguments = (self.economy(today), today.past, now, self.unknowns(later), totals_of(people))
        values = {**values_of(*arguments), **outputs_of(self.outputs, people and people.near(rest))}
        equations = [
            later.shocks - self.persistence * today.shocks,
            flat(later.past) - flat(now),
            later.past_shocks - today.shocks[np.array(self.lagged, int)],
            conditions_of(*arguments),
            *(today.values[name] - values[name] for name in self.at_rest if name not in now),
            *households,
        ]
        if self.audited.size:
            equations.append(today.audited + self.audited - jnp.append(flat(identities_of(*arguments)), leak))
        return jnp.concatenate([jnp.ravel(equation) for equation in equations])


@fresh
@filter_jit
def _at_rest(steady: SteadyState, outputs: Outputs) -> tuple[Values, Float[Array, "states states"] | None]:
    people: Any = steady.people
    values = steady.values()
    mixing = None if people is None else people.law_of_motion.chain.transition
    return Named("value", {**values, **outputs_of(outputs, people, values)}), mixing


def _conserved_part(mixing: Float[np.ndarray, "states states"]) -> Float[np.ndarray, "states states"]:
    """`mixing` on the deviations of row masses that never die out. The power is a multiple of any period up to 8."""
    return np.linalg.matrix_power(mixing, 840 * 2**16 + 1)
