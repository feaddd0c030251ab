"""Marginal propensities to consume."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet.core.parameters import Named, Scalar, as_float, whole_number
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.core.tracing import fresh
from jaxhet.distributions.abstract_population import AbstractPopulation
from jaxhet.distributions.kernels import Field
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import Process, Source, source_of
from jaxhet.moments.statistics.groups import Group, Where, across, conditional, expect_alive
from jaxhet.numerics.interpolation import interpolate
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.moves import Choose, choices_in, in_turn, mean_over_branches, pushed
from jaxhet.stages.space import ASSETS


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
    group = Group(population, where, whole_number("horizon", horizon))
    propensities, alive = _propensities(population, group, size, asset)
    return jnp.sum(require(*conditional(group.mass * alive)) * propensities)


def mpcs(population: Source, *, horizon: int = 0, size: ArrayLike | None = None, asset: str | None = None) -> Field:
    """`mpc` at each state: a variable, to take quantiles or covariances of. Under DEGM, on the fine grid."""
    return _propensities(population, Group(population, None, whole_number("horizon", horizon)), size, asset)[0]


def _propensities(people: Source, group: Group, size: ArrayLike | None, asset: str | None) -> tuple[Field, Field]:
    source = source_of(people).population_behind(group.process)
    if not isinstance(source, AbstractPopulation):
        raise SolveError("An MPC needs a policy over a grid of assets, which a panel or a bare matrix does not have.")
    checks = group.checks
    if size is not None:
        size = as_float(size)
        checks += (Check(size > 0, Status.INVALID_INPUT, "size must be positive; got {size:g}.", size=size),)
    return require(_by_state(group.process, source, group.last or 0, size, asset), *checks)


@fresh
@filter_jit
def _by_state(
    process: Process, source: AbstractPopulation, horizon: int, size: Scalar | None, asset: str | None
) -> tuple[Field, Field]:
    """The MPC at each state, and the chance of living to the horizon."""
    later = None
    alive = jnp.ones_like(process.at(0).mass)
    if horizon:
        later, alive = across(process, expect_alive, (process.at(horizon).policy["consumption"], alive), horizon, 0)
        later /= jnp.where(alive > 0, alive, 1)
    return source.each_age(lambda people, later: _response(people.on_nodes(), later, size, asset), later), alive


def _response(people: Population, later: Field | None, size: Scalar | None, asset: str | None) -> Field:
    """The response of consumption now, or of its expectation `later`, to a windfall.

    It is each branch's own response, plus the mean effect of those whom the windfall moves to another branch.
    """
    household = people.household
    decision = people.decision
    inputs = people.inputs
    if "consumption" not in decision.variables:
        raise SolveError('An MPC needs a variable called "consumption".')
    outcome = decision.variables["consumption"] if later is None else later
    choices = Named("asset", {name.removesuffix(" grid"): x for name, x in household.asset_choices(decision).items()})
    if asset is not None and len(choices) == 1:
        raise SolveError("This household has one asset. Leave asset= out.")
    grid, chosen, axis, _ = next(iter(choices.values())) if asset is None else choices[asset]

    def rows(x: ArrayLike) -> Field:
        return jnp.moveaxis(jnp.broadcast_to(x, outcome.shape), axis, -1).reshape(-1, grid.size)

    def unrows(x: Array) -> Field:
        return jnp.moveaxis(x.reshape(jnp.moveaxis(outcome, axis, -1).shape), -1, axis)

    # Under a floor the windfall is taxed away.
    cash = rows(household.cash_per_unit(decision, inputs, axis))
    per_cash = jnp.where(cash > 1e-9, 1 / jnp.where(cash > 1e-9, cash, 1), 0)
    least = household.least_savings(inputs) if axis == household.axis_of(ASSETS) else grid[0]
    limited = rows(jnp.all((chosen <= least).reshape(-1, *outcome.shape), axis=0))
    if people.method.spreads_nodes:
        # A node stands for a stretch of households. A difference across the kink gives the share who are past it.
        limited &= grid == grid[0]

    def change(x: Array, at_limit: ArrayLike | None) -> Field:
        if size is not None:
            return unrows(interpolate(grid, rows(x), grid + size * per_cash, "linear") - rows(x)) / size
        slope = _slope(rows(x), grid, limited) * per_cash
        return unrows(slope if at_limit is None else jnp.where(limited & (per_cash > 0), rows(at_limit), slope))

    spent = household.mpc_at_limit(decision, inputs)
    own = change(outcome, spent if later is None or spent is None else 0.0)
    if not (splits := choices_in(household.branching(decision))):
        return own
    probability = pushed(splits, jnp.ones_like(people.coefficients))
    switching = change(probability, None) * (outcome if size is None else outcome + size * own)
    branches = [Choose(jnp.ones_like(split.probability), split.axis) for split in splits]
    return own + pushed(branches, mean_over_branches(in_turn(branches), switching))


def _slope(values: Field, grid: Array, limited: Array) -> Field:
    """The derivative in assets, which is never taken across the kink at which a limit ceases to bind."""
    width = jnp.diff(grid)
    secant = jnp.diff(values) / width
    central = (secant[:, 1:] * width[:-1] + secant[:, :-1] * width[1:]) / (width[:-1] + width[1:])
    inner = jnp.where(limited[:, 1:-1], secant[:, :-1], jnp.where(limited[:, :-2], secant[:, 1:], central))
    return jnp.hstack([secant[:, :1], inner, secant[:, -1:]])
