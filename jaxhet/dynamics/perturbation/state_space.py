"""An economy as the system E f(x', y', x, y) = 0, in deviations from its steady state."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxhet.core.parameters import Named, flat, member
from jaxhet.core.status import Check
from jaxhet.core.tracing import fresh
from jaxhet.distributions import Population
from jaxhet.dynamics.steady_state import Given, Outputs, Setting, SteadyState
from jaxhet.economies.economy import Date, Values
from jaxhet.economies.identities import Accounts, leak_of
from jaxhet.households.base import OverStates
from jaxhet.runtime.jit import filter_jit

# After this many periods only those deviations of row masses are left that never die out. It is one more than a
# multiple of any cycle of up to 8 periods.
_FOR_EVER = 840 * 2**16 + 1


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
    rest: Point
    conserved: Float[Array, "states states"] | None
    """One period's move of the deviations of row masses that never die out."""
    outputs: Outputs
    shocks: tuple[str, ...] = eqx.field(static=True)
    lagged: tuple[int, ...] = eqx.field(static=True)
    means: tuple[str, ...] = eqx.field(static=True)

    def entries_before(self, field: str) -> int:
        """The number of entries in the fields of a `Point` that come before this one."""
        return sum(x.size for x in jax.tree.leaves(self.rest[: Point._fields.index(field)]))

    def point(self, deviations: Float[Array, " n"]) -> Point:
        change = ravel_pytree(self.rest)[1](deviations)
        change = change._replace(later_marginal_value=self.rest.later_marginal_value * change.later_marginal_value)
        return jax.tree.map(jnp.add, self.rest, change)

    def date(self, today: Point, later: Point) -> Date:
        steady = self.steady
        before = steady.shifted([self.shocks[k] for k in self.lagged], today.past_shocks)
        setting = Setting(steady.shifted(self.shocks, today.shocks), before, {})
        if self.means and steady.people is not None:
            row_mass = jnp.sum(steady.people.method.masses(today.distribution, steady.people.grid), axis=1)
            means = steady.economy_at(setting).household.means_over_states(row_mass)
            setting = setting._replace(means={name: means[name] for name in self.means})
        now, future = (Named("unknown", {name: x.values[name] for name in steady.unknowns}) for x in (today, later))
        return steady.date(Given(setting, today.past, now, future))

    def population(self, deviations: Float[Array, " n"]) -> Population:
        point = self.point(deviations)
        return self.steady.step(self.date(point, point), point.later_marginal_value, point.distribution)

    def __call__(self, deviations: Float[Array, " 2*n"]) -> Float[Array, " n"]:
        later, today = (self.point(half) for half in deviations.reshape(2, -1))
        rest = self.steady.people
        people = None
        households = []
        leak = 0.0
        if rest is not None and self.conserved is not None:
            # One backward step serves both dates, which halves what must be compiled.
            both = eqx.filter_vmap(self.population)(deviations.reshape(2, -1))
            people = member(both, 1)
            # No shock changes the total mass of a closed set of states. Removing deviations in it removes unit roots.
            drift = self.conserved @ jnp.sum(people.mass - rest.mass, axis=1)
            removed = rest.method.from_masses(drift[:, None] * np.eye(1, rest.grid.size))
            moved = self.steady.motion(people).push(today.distribution)
            leak = leak_of(people, moved) if today.audited.size else leak
            households = [
                later.distribution - moved + removed,
                (today.later_marginal_value - both.decision.continuation[0]) / rest.decision.continuation,
            ]
        date = self.date(today, later)
        totals = (people or self.steady).totals()
        values = {**date.aggregates(totals), **self.steady.outputs_of(self.outputs, people)}
        equations = [
            later.shocks - self.persistence * today.shocks,
            flat(later.past) - flat(date.now),
            later.past_shocks - today.shocks[np.array(self.lagged, int)],
            flat(date.conditions(totals)),
            *(today.values[name] - values[name] for name in today.values if name not in date.now),
            *households,
        ]
        if today.audited.size:
            equations.append(today.audited - jnp.append(flat(date.identities(totals)), leak))
        return jnp.concatenate([jnp.ravel(equation) for equation in equations])


@fresh
@filter_jit
def state_space(
    steady: SteadyState, persistence: Values, outputs: Outputs
) -> tuple[StateSpace, Accounts | None, tuple[Check, ...]]:
    """The system for shocks of this `persistence`, any identities that it follows, and the checks of its slopes."""
    paths = [steady.path_of(name) for name in persistence]
    lags, means = steady.reads(paths)
    lagged = tuple(k for k, path in enumerate(paths) if path in lags)
    accounts = steady.accounts_to_audit()
    people: Any = steady.people
    nothing = jnp.zeros(0)
    rest = Point(
        shocks=jnp.zeros(len(paths)),
        past=steady.unknowns,
        past_shocks=jnp.zeros(len(lagged)),
        distribution=nothing if people is None else steady.distribution,
        values=steady.aggregates(outputs),
        audited=nothing if accounts is None else jnp.append(flat(accounts.gaps), 0),
        later_marginal_value=nothing if people is None else people.decision.continuation,
    )
    conserved = None if people is None else jnp.linalg.matrix_power(people.law_of_motion.chain.transition.T, _FOR_EVER)
    system = StateSpace(steady, flat(persistence), rest, conserved, outputs, tuple(persistence), lagged, means)
    return system, accounts, steady.linear_response_checks(persistence, outputs)
