"""Means of levels under permanent income along a path, on which the weighted measure moves too."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import Scalar, as_float, member, whole_number
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.distributions.methods.base import Method
from jaxhet.distributions.passes import forward_pass
from jaxhet.distributions.permanent_income import Variable, split_level
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import Source, source_of
from jaxhet.households.base import OverStates
from jaxhet.moments.statistics.integrals import values_of
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.moves import listed, pushed


def path_mean(
    population: Source, variable: Variable, *, periods: int | None = None, initial: Population | None = None
) -> Float[Array, " dates"]:
    """`E[x_t]` at each date, for a variable that is any power of permanent income `P` times a normalised one.

    `population` is one whose policy holds for `periods` dates; or a transition, or any date of it, for its whole path.
    At date zero everyone has `P = 1` and no assets. Or `initial` is a stationary population, with its own distribution
    of `P`; or it is one from `by_head()`, and everyone's `P` is one. Levels are deflated by `trend^t`.
    """
    people: Any = source_of(population)
    stacked = people.path() is not None
    if not (stacked or isinstance(people, Population)):
        raise SolveError("path_mean takes a stationary population or a transition. For any other, use profile.")
    timeline, first = (people.path(), member(people.path(), 0)) if stacked else (people, people)
    if stacked == (periods is not None):
        raise SolveError("Give periods= with a single population, and not with a path, which has its own length.")
    power, at_unit_income = power_and_rest(first, variable)
    distribution = _first_distribution(first, initial, power)
    periods = None if stacked else whole_number("periods", periods, least=1)
    means, at_top = _path(timeline, at_unit_income, power, distribution, periods)
    message = "The top node holds a share {share:.1e} of this mean at some date, so the grid cuts it. Raise the top."
    clear = ~(at_top > 1e-3) | (first.method.top.truncates)
    return require(means, Check(clear, Status.GRID_TOP_BINDS, message, share=at_top))


def _first_distribution(first: Population, initial: Population | None, power: Scalar) -> OverStates:
    if initial is None:
        rows = first.household.chain.stationary
        return first.household.as_newborns(rows[:, None] * first.method.atoms(jnp.zeros_like(rows), first.grid))
    differs = "initial must have the method and the grid of the path. Solve it again with those."
    if type(initial.method) is not type(first.method) or initial.coefficients.shape != first.coefficients.shape:
        raise SolveError(differs)
    distribution = (initial.weighted(power) if initial.in_levels else initial).coefficients
    return require(distribution, Check(initial.grid == first.grid, Status.INVALID_INPUT, differs))


def power_and_rest(people: Population, variable: Variable) -> tuple[Scalar, Variable]:
    """`split_level`, for any household."""
    if people.household.income_growth() is None:
        return as_float(0.0), variable
    power, at_unit_income = split_level(variable, people.policy)
    return as_float(power), at_unit_income


def truncated(people: Population, power: Scalar) -> Population:
    """`people` under the measure for `power`, with nothing beyond the grid."""
    method = dataclasses.replace(people.method, tail="truncate")
    return dataclasses.replace(people, method=method, power=power, solved_tail=None)


def _path(
    timeline: Population, variable: Variable, power: Scalar, first: OverStates, periods: int | None
) -> tuple[Array, Scalar]:
    arrays, rest = eqx.partition(timeline, eqx.is_array)

    def prepare(arrays: Population) -> tuple[Any, ...]:
        people = truncated(eqx.combine(arrays, rest), power)
        opening = listed(people.household.branching(people.decision))
        return people.law_of_motion, values_of(people, variable), people.grid, people.decision, opening

    return _walk(timeline.method, prepare(arrays) if periods else jax.vmap(prepare)(arrays), first, periods)


@filter_jit
def _walk(method: Method, steps: tuple, first: OverStates, periods: int | None) -> tuple[Array, Scalar]:
    def advance(distribution: OverStates, step: Any) -> tuple[OverStates, tuple[Scalar, Scalar]]:
        motion, values, grid, decision, opening = steps if periods else step
        parts = pushed(opening, method.masses(distribution, grid, decision)) * values
        return motion.push(distribution), (jnp.sum(parts), jnp.sum(jnp.abs(parts[..., -1])) / jnp.sum(jnp.abs(parts)))

    means, at_top = forward_pass(advance, first, None if periods else steps, periods)[1]
    return means, jnp.nanmax(at_top)
