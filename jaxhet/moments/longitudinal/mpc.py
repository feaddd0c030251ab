"""Marginal propensities to consume."""

from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet.core.parameters import Named, Scalar, as_float, whole_number
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.core.tracing import fresh
from jaxhet.distributions.abstract_population import AbstractPopulation
from jaxhet.distributions.kernels import Field
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import Process, Source, source_of
from jaxhet.moments.statistics.groups import Where, conditional, weights_of
from jaxhet.moments.statistics.joint import across, expect_alive
from jaxhet.numerics.interpolation import interpolate
from jaxhet.runtime.jit import filter_jit


def mpc(
    population: Source,
    *,
    horizon: int = 0,
    size: ArrayLike | None = None,
    where: Where = None,
    asset: str | None = None,
) -> Scalar:
    """The mean share of an unexpected windfall now that is consumed `horizon` periods later, among those alive then.

    The windfall is added to cash on hand, after interest. It is infinitesimal unless `size` gives its amount.
    With two assets it is liquid, unless `asset="illiquid"`.
    """
    process, (propensities, alive) = _propensities(population, horizon, size, asset)
    now = process.at(0)
    mass = now.mass * alive * (1 if where is None else weights_of(process, now, where))
    return jnp.sum(require(*conditional(mass)) * propensities)


def mpcs(population: Source, *, horizon: int = 0, size: ArrayLike | None = None, asset: str | None = None) -> Field:
    """`mpc` at each state: a variable, to take quantiles or covariances of. Under DEGM, on the fine grid."""
    return _propensities(population, horizon, size, asset)[1][0]


def _propensities(
    people: Source, horizon: int, size: ArrayLike | None, asset: str | None
) -> tuple[Process, tuple[Field, Field]]:
    people, horizon = source_of(people), whole_number("horizon", horizon)
    process = people.as_process()
    checks = process.spans(0, horizon)
    source = people.population_behind(process)
    if not isinstance(source, AbstractPopulation):
        raise SolveError("An MPC needs a policy over a grid of assets, which a panel or a bare matrix does not have.")
    if size is not None:
        size = as_float(size)
        checks += (Check(size > 0, Status.INVALID_INPUT, "size must be positive; got {size:g}.", size=size),)
    return process, require(_by_state(process, source, horizon, size, asset), *checks)


@fresh
@filter_jit
def _by_state(
    process: Process, source: AbstractPopulation, horizon: int, size: Scalar | None, asset: str | None
) -> tuple[Field, Field]:
    """The MPC at each state, and the chance of living to the horizon."""
    later, alive = None, jnp.ones_like(process.at(0).mass)
    if horizon:
        later, alive = across(process, expect_alive, (process.at(horizon).policy["consumption"], alive), horizon, 0)
        later /= jnp.where(alive > 0, alive, 1)
    return source.each_age(lambda people, later: _response(people.on_nodes(), later, size, asset), later), alive


def _response(people: Population, later: Field | None, size: Scalar | None, asset: str | None) -> Field:
    """The response of consumption now, or of its expectation `later`, to a windfall."""
    grid, savings = people.grid, people.decision.savings
    if "consumption" not in people.decision.variables:
        raise SolveError('An MPC needs a variable called "consumption".')
    consumption = people.decision.variables["consumption"]
    if people.lists_moves:
        return _staged_response(people, consumption if later is None else later, size, asset)
    if asset is not None:
        raise SolveError("This household has one asset. Leave asset= out.")
    gross_return, cost_of_saving = _budget(people)
    if size is not None:
        outcome = consumption if later is None else later
        return (interpolate(grid, outcome, grid + size / gross_return, "linear") - outcome) / size
    constrained = savings <= people.household.least_savings(people.inputs)
    if people.method.spreads_nodes:
        # A node stands for a stretch of households. A difference across the kink gives the share who are past it.
        constrained &= grid == grid[0]
    if later is None:
        return cost_of_saving * (1 - _slope(savings, grid, constrained) / gross_return)
    return _slope(later, grid, constrained) / gross_return


def _budget(people: Population) -> tuple[Array, Array | float]:
    """How much cash a unit of assets brings, and how much consumption a unit of savings costs."""
    household, grid, savings = cast(Any, people.household), people.grid, people.decision.savings
    if not household.has_euler_equation:
        cash = people.decision.variables["consumption"] + savings
        return _slope(cash, grid, jnp.zeros(cash.shape, bool)), 1.0
    return household.budget_slopes(savings, people.inputs)


def _staged_response(people: Population, outcome: Field, size: Scalar | None, asset: str | None) -> Field:
    """Each branch's own response, plus the mean effect of those whom the windfall moves to another branch."""
    household, decision, shape = people.household, people.decision, outcome.shape
    choices = Named("asset", {name.removesuffix(" grid"): x for name, x in household.asset_choices(decision).items()})
    grid, chosen, axis, _ = next(iter(choices.values())) if asset is None else choices[asset]

    def rows(x: Array) -> Field:
        return jnp.moveaxis(jnp.broadcast_to(x, shape), axis, -1).reshape(-1, grid.size)

    def unrows(x: Array) -> Field:
        return jnp.moveaxis(x.reshape(jnp.moveaxis(outcome, axis, -1).shape), -1, axis)

    # Under a floor the windfall is taxed away.
    cash = rows(household.cash_per_unit(decision, people.inputs, axis))
    per_cash = jnp.where(cash > 1e-9, 1 / jnp.where(cash > 1e-9, cash, 1), 0)

    def change(x: Array) -> Field:
        if size is not None:
            return unrows(interpolate(grid, rows(x), grid + size * per_cash, "linear") - rows(x)) / size
        secant = jnp.diff(rows(x)) / jnp.diff(grid)
        central = _slope(rows(x), grid, jnp.zeros(cash.shape, bool))
        # At the limit, a difference toward the next node might cross the kink.
        behind = jnp.hstack([secant[:, :1], secant])
        limited = rows(chosen <= grid[0]) if jnp.ndim(chosen) == len(shape) else False
        return unrows(jnp.where(limited, behind, central) * per_cash)

    own, branching = change(outcome), household.branching(decision)
    if branching is None:
        return own
    reached = outcome if size is None else outcome + size * own
    return own + jnp.sum(change(branching.probability) * reached, axis=branching.axis, keepdims=True)


def _slope(values: Field, grid: Array, flat: Array) -> Field:
    """The derivative in assets: zero where `flat`, and never taken across the kink at which that ends."""
    width = jnp.diff(grid)
    secant = jnp.diff(values) / width
    central = (secant[:, 1:] * width[:-1] + secant[:, :-1] * width[1:]) / (width[:-1] + width[1:])
    inner = jnp.where(flat[:, :-2], secant[:, 1:], central)
    return jnp.where(flat, 0 * values, jnp.hstack([secant[:, :1], inner, secant[:, -1:]]))
