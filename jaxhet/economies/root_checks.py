"""Whether the end of a search for prices is an equilibrium, and if not, why."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import Named, escape, flat, without_gradient
from jaxhet.core.status import Check, Status
from jaxhet.distributions import Population
from jaxhet.economies.economy import Date, Values
from jaxhet.households.income_risk import takes_transition, with_transition
from jaxhet.numerics.roots import Root, Vector

_NEARLY_SINGULAR = 1e-5  # finite differences leave about this much of a singular value that is zero


def _indifferent(people: Population) -> Bool[Array, ""]:
    """Whether immortal households face next to no risk, at the very rate at which their savings would explode."""
    if "r" not in people.inputs or not people.saves_only:
        return jnp.asarray(False)
    household, inputs, decision = without_gradient((people.household, people.inputs, people.decision))
    if (highest := household.highest_rate()) is None:
        return jnp.asarray(False)

    # Near that rate even large shocks are all saved, and barely move the marginal value.
    spent = decision.variables["consumption"][:, 0] if "consumption" in decision.variables else 1.0
    at_limit = jnp.stack([jnp.log(decision.marginal_value[:, 0]), decision.savings[:, 0]], axis=1)
    means = household.chain.expect(jnp.hstack([at_limit, at_limit**2]))
    variance = means[:, 2:] - means[:, :2] ** 2
    riskless = jnp.all((variance[:, 0] < 1e-4) & (variance[:, 1] < 1e-4 * spent**2))
    return riskless & jnp.all(jnp.abs(inputs["r"] - highest) < 1e-7) & ~people.is_mortal()


def _totals_one_period_on(people: Any, date: Date) -> Values:
    """After one period with other parameters and inputs, with the old beliefs about the next."""
    household = date.economy.household
    inputs = date.inputs()
    household = with_transition(household, inputs) if takes_transition(household, inputs) else household
    decision = household.backward_step(people.decision.continuation, inputs, people.method.policy_interpolation)
    moved = people.unchecked().at_date(household, inputs, decision, people.coefficients)
    return moved.with_coefficients(moved.law_of_motion.push(people.coefficients)).totals()


def autarky_checks(
    root: Root, date_at: Callable[[Vector], Date], residuals: Callable[[Date, Values, Values], Values]
) -> tuple[Check, ...]:
    """If nobody holds some asset, that the conditions still determine the unknowns. Households then need no solving."""
    people = root.found.population
    point = root.point
    if people is None:
        return ()
    eps = float(jnp.finfo(point.dtype).eps)
    spent = people.mean_over_ages(lambda one: jnp.sum(one.mass * one.decision.variables.get("consumption", 1.0)))

    def gaps(move: Vector) -> Vector:
        """Its last entry moves the totals, even those that are rounding noise, which gives each condition a scale."""
        date = date_at(point + move[:-1] * jnp.maximum(jnp.abs(point), 0.01))
        totals = _totals_one_period_on(people, date)
        moved = {name: x + k * move[-1] * (jnp.abs(x) + spent) for k, (name, x) in enumerate(totals.items(), 1)}
        totals = Named("variable", moved)
        return flat(residuals(date, totals, date.report(totals)))

    def singular() -> Bool[Array, ""]:
        """To either side, since the search may have stopped where households just begin to save."""
        steps = eps**0.25 * jnp.eye(point.size + 1, dtype=point.dtype)
        found = jax.lax.map(gaps, jnp.vstack([0 * steps[:1], steps, -steps]))
        slopes = (found[1:] - found[0]).reshape(2, point.size + 1, -1)
        slopes = slopes[:, :-1] / jnp.maximum(jnp.max(jnp.abs(slopes), axis=1, keepdims=True), 1e-30)
        return jnp.any(jnp.linalg.svdvals(slopes)[:, -1] < 1e-7)

    def held(people: Population) -> Float[Array, " assets"]:
        choices = people.household.asset_choices(people.decision).values()
        least = people.household.least_savings(people.inputs)
        above = [x.chosen - (least if x.grid is people.grid else x.grid[0]) for x in choices]
        return jnp.stack([jnp.sum(people.mass * x.weight * amount) for x, amount in zip(choices, above, strict=True)])

    nobody_saves = jnp.any(jnp.abs(people.mean_over_ages(held)) < eps**0.5 * spent)
    message = (
        "The equilibrium is not locally unique: every household is at its borrowing limit, and the conditions then do "
        "not determine the unknowns, as when any low enough r clears a bond market with no liquidity. Lower the "
        "borrowing limit or supply some assets; a millionth of income gives nearly the highest such r."
    )
    return (Check(~jax.lax.cond(nobody_saves, singular, lambda: jnp.asarray(False)), Status.INVALID_INPUT, message),)


def search_checks(
    people: Population | None, residuals: Values, sought: Values, root: Root, obstacle: Int[Array, ""]
) -> tuple[Check, ...]:
    """The households' checks and the search's own, each saying at which point it failed."""
    point: dict[str, Float[Array, "..."]] = {f"sought_{k}": x for k, x in enumerate(sought.values())}
    place = ", ".join(
        f"{escape(name)} = {{sought_{k}{'' if x.ndim else ':.8g'}}}" for k, (name, x) in enumerate(sought.items())
    )
    left = {"residual": root.residual, **point}
    conditions = escape(", ".join(residuals))
    households = tuple(
        Check(
            check.passed, check.status, f"Solving the households at {place}: {check.message}", **check.values, **point
        )
        for check in (() if people is None else people.checks)
    )
    indebted = (
        f"No equilibrium was found: past {place} the borrowing limit is below the natural limit, and the market has "
        "not cleared by then. Start the grid higher."
    )
    blocked = f"No equilibrium was found: the market has not cleared by {place}, and past that point "
    causes = {
        Status.NOT_CONCAVE: "the household's problem is not concave. Set `concave = False` in its class.",
        Status.POLICY_NOT_CONVERGED: "the household's policy does not converge. Solve it there with stationary.",
    }
    if people is not None and people.household.highest_rate() is None:
        causes[Status.NO_STATIONARY_DISTRIBUTION] = "there is no one distribution. Solve it there with stationary."
    riskless = (
        f"Households face no risk, or next to none, so their distribution is not determined: at {place}, where "
        "beta (1 + r) = 1, they would hold any wealth, and at a lower r none. Those are the equilibrium's prices. For "
        "a distribution, add income risk or death."
    )
    unbracketed = (
        f"No equilibrium was found: the root is not bracketed. The condition {conditions} has one sign wherever it "
        f"could be evaluated, and comes closest at {place}, where it is {{residual}}. Check the condition and any "
        "bounds or target, or give another guess=."
    )
    unconverged = (
        f"Clearing the markets did not converge: at best, at {place}, the conditions ({conditions}) are {{residual}}. "
        "Check that they determine every unknown and can be met within any bounds and targets, or give a nearer guess=."
    )
    indifferent = jnp.any(False if people is None else people.each_age(_indifferent))
    evaluated = jnp.all(jnp.isfinite(root.residual))
    return (
        Check(root.converged | ~indifferent, Status.NO_STATIONARY_DISTRIBUTION, riskless, **point),
        *households,
        Check(root.converged | (obstacle != Status.BELOW_NATURAL_LIMIT), Status.BELOW_NATURAL_LIMIT, indebted, **point),
        *(Check(root.converged | (obstacle != kind), kind, blocked + cause, **point) for kind, cause in causes.items()),
        Check(root.converged | ~root.no_sign_change | ~evaluated, Status.NOT_BRACKETED, unbracketed, **left),
        *_jump_checks(conditions, next(iter(sought)), root),
        *_redundancy_checks(residuals, root, place, point),
        Check(root.converged, Status.EQUILIBRIUM_NOT_CONVERGED, unconverged, **left),
    )


def _jump_checks(condition: str, unknown: str, root: Root) -> tuple[Check, ...]:
    if root.bracket is None:
        return ()
    (low, below), (high, above) = root.bracket
    closed = jnp.abs(high - low) < jnp.finfo(low.dtype).eps ** 0.5 * jnp.maximum(jnp.abs(low), 0.01)
    message = (
        f"No equilibrium was found: the condition {condition} jumps across zero, from {{below:.4g}} at "
        f"{escape(unknown)} = {{low:.12g}} to {{above:.4g}} at {{high:.12g}}. That happens when many households switch "
        "at once, or at a pole. Smooth the choice with taste shocks, or use a finer grid."
    )
    sides = {"low": low, "below": below, "high": high, "above": above}
    return (Check(root.converged | ~closed, Status.EQUILIBRIUM_NOT_CONVERGED, message, **sides),)


def _redundancy_checks(residuals: Values, root: Root, place: str, point: Values) -> tuple[Check, ...]:
    """If the Jacobian is singular, the conditions that weigh most in the combination of them that never moves."""
    if root.slopes is None:
        return ()
    slopes = jnp.nan_to_num(root.slopes)
    for axis in (1, 0, 1):
        slopes /= jnp.maximum(jnp.max(jnp.abs(slopes), axis=axis, keepdims=True), jnp.finfo(slopes.dtype).tiny)
    # One step of inverse iteration gives the left null vector.
    gram = slopes @ slopes.T + _NEARLY_SINGULAR**2 * jnp.eye(len(slopes), dtype=slopes.dtype)
    weights = jnp.diagonal(jnp.linalg.inv(gram)) * _NEARLY_SINGULAR**2
    singular = jnp.where(root.converged, root.one_of_many, jnp.sum(weights) > 0.5)
    ends = itertools.accumulate(x.size for x in residuals.values())
    involved = [jnp.any(part > 1e-3 * jnp.max(weights)) for part in jnp.split(weights, list(ends)[:-1])]
    listed = "".join(f"{{is_{k}:|| {re.sub('[|{}]', '', name)}}}" for k, name in enumerate(residuals))
    values = {f"is_{k}": flag for k, flag in enumerate(involved)} | dict(point)
    message = (
        f"The equilibrium is not locally unique: at {place} the conditions do not determine it, since one of these "
        f"follows from the rest, or never moves:{listed}. If that is by Walras's law, replace it by the one that is "
        "missing."
    )
    unconverged = "Clearing the markets did not converge. " + message
    return (
        Check(~singular | root.converged, Status.EQUILIBRIUM_NOT_CONVERGED, unconverged, **values),
        Check(~singular, Status.INVALID_INPUT, message, **values),
    )


def bounds_checks(point: Vector, low: Vector, high: Vector) -> tuple[Check, ...]:
    outside = (point < low) | (point > high)
    message = "The solution found, {x:g}, is outside its bounds, ({low:g}, {high:g}). Check them and any targets."
    values = {name: x[jnp.argmax(outside)] for name, x in (("x", point), ("low", low), ("high", high))}
    return (Check(~outside, Status.EQUILIBRIUM_NOT_CONVERGED, message, **values),)
