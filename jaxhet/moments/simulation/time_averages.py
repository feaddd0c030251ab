"""Stationary means of levels by simulation, under the objective measure or a weighted one (Harmenberg 2021)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxhet.chains.long_run import reachable
from jaxhet.core.parameters import Scalar, as_float, as_key, whole_number, without_gradient
from jaxhet.core.status import require
from jaxhet.core.tracing import fresh
from jaxhet.distributions.demography import Flows, by_row
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.population import Population
from jaxhet.households.base import OverStates
from jaxhet.moments.longitudinal.path_means import power_and_rest, truncated
from jaxhet.moments.simulation.panels import Estimate
from jaxhet.moments.simulation.simulate import Agents
from jaxhet.moments.statistics.integrals import values_of
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.moves import draw_column

_BLOCK = 250


def time_average(
    population: Population,
    variable: Variable,
    *,
    key: PRNGKeyArray | int,
    histories: int = 100,
    periods: int = 100_000,
    burn_in: int = 1000,
    power: ArrayLike | None = None,
) -> Estimate:
    """Estimates the stationary `E[x]` from long histories, in which each death is followed by a newborn.

    Permanent shocks are drawn with their probabilities weighted by `eta^power`, and each history carries the weight
    that undoes this. Zero is the objective measure. The default is the power of permanent income in `x`, which has
    the least noise. Histories start with no assets, and policies are read linearly. There are no derivatives.
    """
    people = without_gradient(population)
    own_power, at_unit_income = power_and_rest(people, variable)
    power = own_power if power is None else as_float(power)
    flows = Flows.of(people.household, people.inputs, own_power)
    values = require(values_of(truncated(people, power), at_unit_income), *flows.stationarity_checks(own_power))
    counts = (
        whole_number("histories", histories, least=2),
        whole_number("periods", periods, least=1),
        whole_number("burn_in", burn_in),
    )
    return _time_average(people, *without_gradient((values, own_power, power)), as_key(key), *counts)


@fresh
@filter_jit
def _time_average(
    people: Population,
    values: OverStates,
    own_power: Scalar,
    power: Scalar,
    key: PRNGKeyArray,
    histories: int,
    periods: int,
    burn_in: int,
) -> Estimate:
    household = people.household
    grid = people.grid
    flows = Flows.of(household, people.inputs, power)
    growth = household.income_growth()
    death, newborn_assets = (by_row(household, 0.0 if x is None else x) for x in (flows.death, flows.newborn_assets))
    gain = by_row(household, 1.0 if growth is None else growth) ** (own_power - power)
    gain *= 1 if flows.retention is None else flows.retention / (1 - death)
    # Rows for survivors, then for newborns, who stay in the closed set of states that their predecessor was in.
    matrix = flows.survivors.transition
    shares = flows.survivors.stationary
    peers = jnp.where(reachable(matrix), shares, 0)
    rows = jnp.vstack([matrix, peers / jnp.sum(peers, axis=1, keepdims=True)])
    returns = jax.random.fold_in(jax.random.fold_in(key, 0), 2)

    def advance(carry: tuple[Agents, Array, Array], draw: tuple[Array, Array]) -> tuple[tuple, None]:
        agents, state, total = carry
        uniform, date = draw
        counted = (date >= burn_in) & (date < burn_in + periods)
        total += jnp.where(counted, agents.income * agents.read(values), 0)
        assets = household.draw_assets(jax.random.fold_in(returns, date), people.decision, agents.read)
        risk = death[state]
        dies = uniform < risk
        uniform = jnp.where(dies, uniform / risk, (uniform - risk) / (1 - risk))
        state = draw_column(rows, state + dies * shares.size, uniform).astype(jnp.int32)
        assets = jnp.where(dies, newborn_assets[state], assets)
        weight = jnp.where(dies, 1, agents.income * gain[state])
        return (Agents.between_nodes(grid, state, assets, weight), state, total), None

    def block(number: Array, carry: tuple) -> tuple:
        uniform = jax.random.uniform(jax.random.fold_in(key, number + 1), (_BLOCK, histories), grid.dtype)
        return jax.lax.scan(advance, carry, (uniform, number * _BLOCK + jnp.arange(_BLOCK)))[0]

    state = jax.random.choice(jax.random.fold_in(key, 0), shares.size, (histories,), p=shares).astype(jnp.int32)
    zeros = jnp.zeros(histories, grid.dtype)
    agents = Agents.between_nodes(grid, state, zeros + jnp.maximum(grid[0], 0), zeros + 1)
    means = jax.lax.fori_loop(0, -(-(burn_in + periods) // _BLOCK), block, (agents, state, zeros))[-1] / periods
    return Estimate(jnp.mean(means), jnp.std(means, ddof=1) / histories**0.5)
