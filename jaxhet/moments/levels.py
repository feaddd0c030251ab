"""Means of levels under permanent income, where no stationary measure is solved: along a path, or by long histories."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhet.chains.long_run import reachable
from jaxhet.core.parameters import Scalar, as_float, as_key, member, whole_number, without_gradient
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.core.tracing import fresh
from jaxhet.distributions.demography import Flows, by_row
from jaxhet.distributions.passes import forward_pass
from jaxhet.distributions.permanent_income import Variable, split_level
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import Source, source_of
from jaxhet.households.base import OverStates
from jaxhet.moments.simulation.panels import Estimate
from jaxhet.moments.simulation.simulate import Agents
from jaxhet.moments.statistics.integrals import values_of
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.moves import draw_column

_BLOCK = 250  # periods whose random numbers are drawn at once


def path_mean(
    population: Source, variable: Variable, *, periods: int | None = None, initial: Population | None = None
) -> Float[Array, " dates"]:
    """`E[x_t]` at each date, for a variable that is any power of permanent income `P` times a normalised one.

    `population` is one whose policy holds for `periods` dates; or a transition, or any date of it, for its whole path.
    At date zero everyone has `P = 1` and no assets. Or `initial` is a stationary population, with its own distribution
    of `P`; or it is one from `by_head()`, and everyone's `P` is one. Levels are deflated by `trend^t`.
    """
    people: Any = source_of(population)
    path = people.path()
    if path is None and not isinstance(people, Population):
        raise SolveError("path_mean takes a stationary population or a transition. For any other, use profile.")
    if (path is None) == (periods is None):
        raise SolveError("Give periods= with a single population, and not with a path, which has its own length.")
    first = people if path is None else member(path, 0)
    power, at_unit_income = _power_and_rest(first, variable)

    def at_date(people: Population) -> tuple:
        people = _truncated(people, power)
        return people, people.law_of_motion, values_of(people, at_unit_income)

    steps = at_date(people) if path is None else eqx.filter_vmap(at_date)(path)
    periods = whole_number("periods", periods, least=1) if path is None else len(path.coefficients)
    means, at_top = _path_means(steps, _first_distribution(first, initial, power), periods, stacked=path is not None)
    message = "The top node holds a share {share:.1e} of this mean at some date, so the grid cuts it. Raise the top."
    clear = ~(at_top > 1e-3) | first.method.top.truncates
    return require(means, Check(clear, Status.GRID_TOP_BINDS, message, share=at_top))


@fresh
@filter_jit
def _path_means(steps: tuple, first: OverStates, periods: int, stacked: bool) -> tuple[Array, Scalar]:
    def advance(distribution: OverStates, date: Array) -> tuple[OverStates, tuple[Scalar, Scalar]]:
        people, motion, values = member(steps, date) if stacked else steps
        parts = people.with_coefficients(distribution).mass * values
        return motion.push(distribution), (jnp.sum(parts), jnp.sum(jnp.abs(parts[..., -1])) / jnp.sum(jnp.abs(parts)))

    means, at_top = forward_pass(advance, first, jnp.arange(periods))[1]
    return means, jnp.nanmax(at_top)


def _first_distribution(first: Population, initial: Population | None, power: Scalar) -> OverStates:
    if initial is None:
        rows = first.household.chain.stationary
        return first.household.as_newborns(rows[:, None] * first.method.atoms(jnp.zeros_like(rows), first.grid))
    differs = "initial must have the method and the grid of the path. Solve it again with those."
    if type(initial.method) is not type(first.method) or initial.coefficients.shape != first.coefficients.shape:
        raise SolveError(differs)
    distribution = (initial.weighted(power) if initial.in_levels else initial).coefficients
    return require(distribution, Check(initial.grid == first.grid, Status.INVALID_INPUT, differs))


def _power_and_rest(people: Population, variable: Variable) -> tuple[Scalar, Variable]:
    """`split_level`, for any household."""
    if people.household.income_growth() is None:
        return as_float(0.0), variable
    power, at_unit_income = split_level(variable, people.policy)
    return as_float(power), at_unit_income


def _truncated(people: Population, power: Scalar) -> Population:
    """`people` under the measure for `power`, with nothing beyond the grid."""
    method = dataclasses.replace(people.method, tail="truncate")
    return dataclasses.replace(people, method=method, power=power, solved_tail=None)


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
    own_power, at_unit_income = _power_and_rest(people, variable)
    power = own_power if power is None else as_float(power)
    flows = Flows.of(people.household, people.inputs, own_power)
    values = require(values_of(_truncated(people, power), at_unit_income), *flows.stationarity_checks(own_power))
    histories = whole_number("histories", histories, least=2)
    burn_in = whole_number("burn_in", burn_in)
    counted = range(burn_in, burn_in + whole_number("periods", periods, least=1))
    return _time_average(people, *without_gradient((values, own_power, power)), as_key(key), histories, counted)


@fresh
@filter_jit
def _time_average(
    people: Population, values: OverStates, own_power: Scalar, power: Scalar, key: Array, histories: int, counted: range
) -> Estimate:
    """A panel draws a period at a time, which is three times slower for a few long histories."""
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
        total += jnp.where((date >= counted.start) & (date < counted.stop), agents.income * agents.read(values), 0)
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
    means = jax.lax.fori_loop(0, -(-counted.stop // _BLOCK), block, (agents, state, zeros))[-1] / len(counted)
    return Estimate(jnp.mean(means), jnp.std(means, ddof=1) / histories**0.5)
