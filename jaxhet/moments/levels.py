"""Means of levels under permanent income, away from the stationary measure: along a path, and by simulation."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhet.chains.long_run import reachable
from jaxhet.distributions.flows import Flows, by_row
from jaxhet.distributions.levels import Variable, split_level
from jaxhet.distributions.population import Population
from jaxhet.households.base import OverStates
from jaxhet.numerics.interpolation import locate, share_of_cell
from jaxhet.numerics.parameters import as_float, without_gradient
from jaxhet.numerics.status import Check, SolveError, Status, require

Scalar = Float[Array, ""]

_BLOCK = 250


def path_mean(
    dates: Any, variable: Variable, *, periods: int | None = None, start: Population | None = None
) -> Float[Array, " dates"]:
    """`E[x_t]` at each date, for a variable that is any power of permanent income `P` times a normalised one.

    `dates` is a population whose policy holds for `periods` dates, or a date of a transition, for its whole path.
    At date zero everyone has `P = 1` and no assets. Or `start` is a stationary population, with its own distribution
    of `P`; or it is one from `by_head()`, and everyone's `P` is one. Levels are deflated by `trend^t`.
    """
    timeline = getattr(dates, "timeline", dates)
    stacked = timeline.distribution.ndim == 3
    if stacked == (periods is not None):
        raise SolveError("Give periods= with a single population, and not with a path, which has its own length.")
    first = jax.tree.map(lambda x: x[0] if eqx.is_array(x) else x, timeline) if stacked else timeline
    power, at_unit_income = _split(first, variable)
    if start is None:
        rows = first.household.chain.stationary
        distribution = rows[:, None] * first.method.atoms(jnp.zeros_like(rows), first.grid)
    else:
        distribution = (start.weighted(power) if start.power is None else start).distribution
    means, at_top = _path(
        timeline, at_unit_income, power, distribution, None if stacked else _count("periods", periods)
    )
    message = "The top node holds a share {share:.1e} of this mean at some date, so the grid cuts it. Raise the top."
    clear = ~(at_top > 1e-3) | (first.method.tail == "truncate")
    return require(means, Check(clear, Status.GRID_TOP_BINDS, message, share=at_top))


def _split(people: Population, variable: Variable) -> tuple[Scalar, Variable]:
    if people.household.income_growth() is None:
        return as_float(0.0), variable
    power, at_unit_income = split_level(variable, people.policy)
    return as_float(power), at_unit_income


def _count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or value < least:
        raise SolveError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def _on_nodes(people: Population, power: Scalar) -> Population:
    """`people` under the measure for `power`, with nothing beyond the grid."""
    method = dataclasses.replace(people.method, tail="truncate")
    return dataclasses.replace(people, method=method, power=power, solved_tail=None)


def _path(
    timeline: Population, variable: Variable, power: Scalar, first: OverStates, periods: int | None
) -> tuple[Array, Scalar]:
    arrays, rest = eqx.partition(timeline, eqx.is_array)

    def prepare(arrays: Population) -> tuple[Any, OverStates, Array]:
        people = _on_nodes(eqx.combine(arrays, rest), power)
        return people.motion, people.values(variable), people.grid

    return _walk(timeline.method, prepare(arrays) if periods else jax.vmap(prepare)(arrays), first, periods)


@eqx.filter_jit
def _walk(method: Any, steps: tuple[Any, Array, Array], first: OverStates, periods: int | None) -> tuple[Array, Scalar]:
    def advance(distribution: OverStates, step: Any) -> tuple[OverStates, tuple[Scalar, Scalar]]:
        motion, values, grid = steps if periods else step
        parts = method.masses(distribution, grid) * values
        return motion.push(distribution), (jnp.sum(parts), jnp.sum(jnp.abs(parts[:, -1])) / jnp.sum(jnp.abs(parts)))

    means, at_top = jax.lax.scan(advance, first, None if periods else steps, length=periods)[1]
    return means, jnp.nanmax(at_top)


class Estimate(NamedTuple):
    """The mean over independent histories, and its standard error."""

    mean: Scalar
    standard_error: Scalar


def time_average(
    population: Population,
    variable: Variable,
    *,
    key: PRNGKeyArray,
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
    own_power, at_unit_income = _split(people, variable)
    power = own_power if power is None else as_float(power)
    flows = Flows.of(people.household, people.inputs, own_power)
    values = require(_on_nodes(people, power).values(at_unit_income), *flows.stationarity_checks(own_power))
    counts = _count("histories", histories, 2), _count("periods", periods), _count("burn_in", burn_in, 0)
    return _time_average(people, *without_gradient((values, own_power, power)), key, *counts)


@eqx.filter_jit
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
    household, grid = people.household, people.grid
    flows, growth = Flows.of(household, people.inputs, power), household.income_growth()
    death, newborn_assets = (by_row(household, 0.0 if x is None else x) for x in (flows.death, flows.newborn_assets))
    gain = by_row(household, 1.0 if growth is None else growth) ** (own_power - power)
    gain *= 1 if flows.retention is None else flows.retention / (1 - death)
    # Rows for survivors, then for newborns, who stay in the closed set of states that their predecessor was in.
    matrix, shares = flows.survivors.matrix(), flows.survivors.stationary
    peers = jnp.where(reachable(matrix), shares, 0)
    thresholds = jnp.cumsum(jnp.vstack([matrix, peers / jnp.sum(peers, axis=1, keepdims=True)]), axis=1)[:, :-1]
    table = jnp.stack([people.decision.savings, values], axis=-1)

    def advance(carry: tuple[Array, ...], draw: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (state, assets, weight, total), (uniform, counted) = carry, draw
        cell = locate(grid, assets)
        low = table[state, cell]
        savings, value = (low + share_of_cell(grid, assets, cell)[:, None] * (table[state, cell + 1] - low)).T
        risk = death[state]
        dies = uniform < risk
        uniform = jnp.where(dies, uniform / risk, (uniform - risk) / (1 - risk))
        state = jnp.sum(thresholds[state + dies * shares.size] <= uniform[:, None], axis=1, dtype=jnp.int32)
        assets, later = jnp.where(dies, newborn_assets[state], savings), jnp.where(dies, 1, weight * gain[state])
        return (state, assets, later, total + jnp.where(counted, weight * value, 0)), None

    def block(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        date = number * _BLOCK + jnp.arange(_BLOCK)
        uniform = jax.random.uniform(jax.random.fold_in(key, number + 1), (_BLOCK, histories), grid.dtype)
        return jax.lax.scan(advance, carry, (uniform, (date >= burn_in) & (date < burn_in + periods)))[0]

    state = jax.random.choice(jax.random.fold_in(key, 0), shares.size, (histories,), p=shares).astype(jnp.int32)
    zeros = jnp.zeros(histories, grid.dtype)
    start = (state, zeros + jnp.maximum(grid[0], 0), zeros + 1, zeros)
    means = jax.lax.fori_loop(0, -(-(burn_in + periods) // _BLOCK), block, start)[-1] / periods
    return Estimate(jnp.mean(means), jnp.std(means, ddof=1) / histories**0.5)
