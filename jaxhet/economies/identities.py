"""Whether an economy's identities hold, to the accuracy that its solution has.

An identity may miss zero by rounding and the solvers' tolerances, and by the wealth that the method itself makes or
loses between two dates: at the top of the grid, in a Pareto tail, or by interpolation. That leak is measured.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxhet.core.parameters import escape, with_dated_means, with_fields, without_gradient
from jaxhet.core.status import Check, Status
from jaxhet.distributions.demography import Flows
from jaxhet.distributions.life_cycle import People
from jaxhet.economies.economy import Date, Economy, Values
from jaxhet.runtime.jaxprs import read_by

# A unit that leaks would have earned interest, and is missed at two dates.
_LEAK_MARGIN = 10.0


def efficiency_checks(economy: Economy, now: Values, people: Any) -> tuple[Check, ...]:
    """That `mean_efficiency()`, if the economy reads it, is the population's. A user's moves may change the states."""
    if people is None or not people.household.may_change_states:
        return ()
    household = economy.household
    actual, assumed = (household.means_over_states(x) for x in (people.mean_by_state(1.0), people.row_mass()))
    totals = people.totals()

    def statement(means: Values) -> tuple[Values, ...]:
        date = Date.at_rest(with_fields(economy, household=with_dated_means(household, means)), now)
        return date.inputs(), date.conditions(totals), date.report(totals)

    if "efficiency" not in read_by(statement, actual)[0]:
        return ()
    message = (
        "mean_efficiency() is {assumed:.6g}, the mean under the chain alone, but the household's moves change its "
        'exogenous state and make it {actual:.6g}. Write mean_efficiency(); or under Aiyagari report "effective_labor" '
        "among the household's variables, or pass labor=."
    )
    actual, assumed = (means["efficiency"] for means in (actual, assumed))
    agree = jnp.isclose(actual, assumed, rtol=max(jnp.finfo(actual.dtype).eps ** 0.5, people.method.tolerance), atol=0)
    return (Check(agree, Status.INVALID_INPUT, message, assumed=assumed, actual=actual),)


def leak_of(people: People, following: Float[Array, "states nodes"]) -> Float[Array, ""]:
    """The wealth that the method makes in moving `people` to the `following` distribution."""
    return jnp.sum(people.with_coefficients(following).wealth_held() - people.wealth_due())


def _stationary_leak(people: Any) -> Float[Array, ""]:
    """The wealth that the method makes or loses each period."""
    leak = people.wealth_held() - people.wealth_due()
    if people.extrapolated:
        tail = people.tail
        flows = Flows.of(people.household, people.inputs)
        above = people.mass[:, -1] * people.grid[-1] * tail.inverse_exponent / (1 - tail.inverse_exponent)
        leak += above - flows.chain.push(tail.growth * above)
    return jnp.sum(jnp.abs(leak))


class Accounts(NamedTuple):
    """An economy's identities in its steady state, and how far from zero each may be."""

    gaps: Values
    rounding: Values
    exposure: Values
    """What a unit of leaked wealth may do to each."""
    leak: Float[Array, ""]

    @classmethod
    def of(cls, date: Date, totals: Values, people: People | None, solved_to: float) -> "Accounts | None":
        """None if there are no identities. It carries no derivatives.

        `solved_to` is the solvers' tolerance. That of the population's method holds if it is looser.
        """
        date, totals, people = without_gradient((date, totals, people))
        gaps = date.identities(totals)
        if not gaps:
            return None
        point, unravel = ravel_pytree((date.past, date.now, date.future, totals))

        def identities(point: Array) -> Values:
            *unknowns, totals = unravel(point)
            return Date(date.economy, *unknowns).identities(totals)

        slopes = jax.tree.map(jnp.abs, jax.jacrev(identities)(point))
        # The terms of an identity set its scale. Wealth is gross of debts, so that it is not zero where they cancel.
        wealth = 0.0 if people is None else jnp.sum(people.mass * jnp.abs(people.assets_held))
        is_total = jnp.arange(point.size) >= point.size - len(totals)
        sizes = jnp.nan_to_num(jnp.abs(point), posinf=0) + jnp.where(is_total, wealth, 1e-2)
        solved_to = max(solved_to, 0.0 if people is None else people.method.tolerance)
        tolerance = 100 * max(jnp.finfo(point.dtype).eps ** 0.5, solved_to)
        rounding = jax.tree.map(lambda slope: tolerance * slope @ sizes, slopes)
        exposure = jax.tree.map(lambda slope: _LEAK_MARGIN * slope @ is_total, slopes)
        return cls(gaps, rounding, exposure, jnp.zeros(()) if people is None else _stationary_leak(people))

    def hold(self, name: str) -> Bool[Array, ""]:
        return jnp.all(jnp.abs(self.gaps[name]) <= self.rounding[name] + self.exposure[name] * self.leak)

    def checks(self, economy: Economy) -> tuple[Check, ...]:
        """In the steady state."""
        where = "in the steady state"
        return tuple(_check(economy, name, self.hold(name), where, gap) for name, gap in self.gaps.items())

    def checks_away(
        self, economy: Economy, gaps: Values, leak: Array, where: str, size: Array | float = 1.0
    ) -> tuple[Check, ...]:
        """That `gaps`, with dates on their first axis, are zero too. `where` is a template, and may use `{date}`.

        For responses, `size` is that of the shock as a share of its parameter. NaN is left to other checks.
        """
        checks = []
        for name, gap in gaps.items():
            allowed = size * self.rounding[name] + self.exposure[name] * leak
            broken = jnp.any((jnp.abs(gap) > allowed).reshape(len(gap), -1), axis=1) & self.hold(name)
            date = jnp.argmax(broken)
            checks.append(_check(economy, name, ~broken, where, gap[date], date=date))
        return tuple(checks)


def _check(economy: Economy, name: str, holds: Array, where: str, gap: Array, **values: Array) -> Check:
    settle = ' To settle the gap with the rest of the world, pass gap="external".' if hasattr(economy, "gap") else ""
    message = (
        f"The identity {escape(repr(name))} of {type(economy).__name__} is broken {where}: it is {{gap:.3g}}, not "
        "zero. Something is paid that nobody receives, or the reverse. Check the budgets and their dates: what was "
        "chosen or owed a period ago is read from `past` or `self.previous_period`, and must match what households "
        "bring in." + settle
    )
    worst = gap.ravel()[jnp.argmax(jnp.abs(gap))] if gap.ndim else gap
    return Check(holds, Status.IDENTITY_BROKEN, message, gap=worst, **values)
