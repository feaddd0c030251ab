"""Whether a distribution has derivatives that can be trusted, where the policy jumps or income is certain.

The flow across a jump is the density there times the jump's speed. If the distribution is lumpy, totals move in steps
as the jump passes each lump, and their slope at one point says little about any change of a useful size.
"""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.core.parameters import named_parameters, without_gradient
from jaxhet.core.status import Check, Status, first_failure, is_concrete, status_of
from jaxhet.numerics.linear.dense import row_sums, total
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.moves import mean_over_branches

# In random participation models and floors, gradients above this erred by up to 300%.
_MOST_LUMPINESS = 0.01
_AMPLE_WEALTH = 2.5
_MOST_POVERTY = 10
# The mass on both sides of the point where a limit binds. In random seasonal cycles above these bounds, the share at
# the limit erred by up to 0.24 and gradients by up to 45 times. Rare shocks put some mass there of their own.
_STRADDLING_FOR_LEVELS = 1e-3
_STRADDLING_FOR_SLOPES = 1e-6
_STRADDLING_BY_RISK = 0.05
_LITTLE_RISK = 0.1
_LONGEST_CYCLE = 366


def lumpiness(people: Any) -> Float[Array, ""]:
    """The sum over one date's jumps in savings of their size, times the density's distance from its mean nearby."""
    household = people.household
    decision = people.decision
    if decision.crossing is None:  # then the flows across jumps are not counted at all
        return jnp.sum(people.mass * decision.jumps)
    width = jnp.diff(people.grid)
    savings = mean_over_branches(household.branching(decision), decision.savings)
    mass = people.coefficients

    # The first node holds an atom, which no jump passes.
    at_nodes = 2 * mass[..., 1:] / (width + jnp.append(width[1:], 0))
    density = (at_nodes + jnp.concatenate([at_nodes[..., :1], at_nodes[..., :-1]], axis=-1)) / 2
    reach = max(6, width.size // 60)
    sums = jnp.cumsum(jnp.pad(density, [(0, 0)] * (mass.ndim - 1) + [(reach + 1, reach)], mode="edge"), axis=-1)
    nearby = (sums[..., 2 * reach + 1 :] - sums[..., : -2 * reach - 1]) / (2 * reach + 1)
    sizes = jnp.maximum(jnp.abs(jnp.diff(savings)) - 1.5 * width, 0)
    return jnp.where(jnp.any(decision.jumps > 0), jnp.sum(sizes * jnp.abs(density - nearby)), 0)


def poverty(people: Any) -> Float[Array, ""] | float:
    """A step in mean savings matters more where they are under a few periods' consumption: by this factor."""
    if "consumption" not in people.decision.variables:
        return 1.0
    mass = people.mass
    decision = people.decision
    spent, saved = (jnp.sum(mass * x) for x in (decision.variables["consumption"], decision.savings - people.grid[0]))
    return jnp.clip(_AMPLE_WEALTH * spent / saved, 1, _MOST_POVERTY)


@filter_jit
def _atom_checks(people: Any) -> tuple[Check, Check]:
    """For levels and for derivatives. With next to no risk each state holds one atom, so a limit binds on all of a
    state or on none of it. A persistent state is not such a case: its households have come in by many routes."""
    transition = people.household.chain.transition
    savings = people.decision.savings
    mass = people.method.masses(people.coefficients, people.grid)
    staying = jnp.diagonal(transition) * (jnp.diagonal(transition) < 1)
    likeliest = jnp.max(transition - jnp.diag(staying), axis=1) * people.survival()[:, 0]
    risk = 1 - row_sums(mass) @ likeliest / total(mass)
    held = (jnp.diff(savings, prepend=jnp.inf) == 0) | (savings <= people.household.least_savings(people.inputs))
    padded = jnp.pad(jnp.abs(mass[:, 1:]), ((0, 0), (2, 1)))
    pairs = padded[:, 1:] + padded[:, :-1]
    straddling = total(jnp.where(held[:, :-1] != held[:, 1:], jnp.minimum(pairs[:, :-2], pairs[:, 2:]), 0))
    message = (
        "Income is certain, or nearly so, and the households of each state hold about the same assets. The grid "
        "spreads them across the point where the borrowing limit binds, which acts as risk, so {results}. Use "
        "method=Lottery() on many more nodes, or add income risk."
    )

    def check(most: float, status: Status, results: str) -> Check:
        misleads = (risk < _LITTLE_RISK) & (straddling > most + _STRADDLING_BY_RISK * risk)
        return Check(~misleads, status, message.format(results=results))

    return (
        check(_STRADDLING_FOR_LEVELS, Status.GRID_TOO_COARSE, "moments would be wrong"),
        check(_STRADDLING_FOR_SLOPES, Status.NOT_DIFFERENTIABLE, "a derivative would mislead"),
    )


def derivative_checks(people: Any) -> tuple[Check, ...]:
    """For a stationary population, or for all the ages of a life cycle."""
    own = step_checks(people)
    if people.decision.jumps is not None:
        return own + _derivative_checks(without_gradient(people))
    return own + people.certainty_checks()[1:] if people.is_stationary else own


def step_checks(people: Any) -> tuple[Check, ...]:
    """That the derivatives of a step that a user wrote follow its choices."""
    if people.is_batch():
        return eqx.filter_vmap(step_checks)(people)

    def own(one: Any) -> tuple[Check, ...]:
        return one.household.step_checks(one.decision, one.method.policy_interpolation, one.inputs)

    return without_gradient(people).checks_of_each(own)


def certainty_checks(people: Any) -> tuple[Check, ...]:
    """That the grid holds the atoms of a stationary population whose income is certain: for levels, and for slopes."""
    if people.is_batch():
        return eqx.filter_vmap(certainty_checks)(people)
    if not people.saves_only or people.household.chain.size > _LONGEST_CYCLE:
        return ()
    return _atom_checks(without_gradient(people))


@filter_jit
def _derivative_checks(people: Any) -> tuple[Check, ...]:
    lumps = people.mean_over_ages(lumpiness) * people.poverty()
    own = people.checks_of_each(lambda one: one.household.derivative_checks())
    message = (
        "Savings jump where the distribution is lumpy (its lumpiness is {lumps:.2g}, above {most:g}), so totals move "
        "in steps and a derivative would mislead. Use differences over a few percent of the parameter, or smooth the "
        "model with larger taste shocks or more income states."
    )
    smooth = ~(lumps > _MOST_LUMPINESS)
    return *own, Check(smooth, Status.NOT_DIFFERENTIABLE, message, lumps=lumps, most=_MOST_LUMPINESS)


def unless_checked(parameters: Any, checks_of: Callable[[Any], tuple[Check, ...]], people: Any) -> Float[Array, ""]:
    """Zero. Its derivatives in all the `parameters` are NaN unless `checks_of(people)` pass."""
    # Under `vmap` a function and its derivative rule must be batched alike, so this reads the distribution too.
    moved = jax.lax.stop_gradient(people.coefficients.ravel()[0])
    moved += sum(jnp.sum(jnp.where(jnp.isfinite(x), x, 0)) for x in named_parameters(parameters).values())
    zero = derivative_if_checked(moved, checks_of, people) - moved
    return jnp.where(jnp.isfinite(zero), zero, 0)


def derivative_if_checked(x: Array, checks_of: Callable[[Any], tuple[Check, ...]], people: Any) -> Array:
    """`x`, whose derivatives are NaN unless `checks_of(people)` pass. Those are traced only if one is taken."""
    arrays, static = eqx.partition(without_gradient(people), eqx.is_array)

    @jax.custom_jvp
    def unchanged(x: Array, arrays: Any) -> Array:
        return x

    @unchanged.defjvp
    def checked(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
        passed = status_of(checks_of(eqx.combine(primals[1], static))) == Status.OK
        return jax.jvp(lambda x: derivative_if(x, passed), primals[:1], tangents[:1])

    return unchanged(x, arrays)


def warn_of_derivative(people: Any) -> None:
    """Says why, if a derivative is being taken outside `jit` and those of means would be NaN."""
    eager = people is not None and is_concrete(people.checks) and not is_concrete(people.coefficients)
    if eager and (failure := first_failure(derivative_checks(people))) is not None:
        warnings.warn(f"Derivatives of moments are NaN. {failure.describe()}", RuntimeWarning, stacklevel=3)


@jax.custom_jvp
def derivative_if(x: Array, passed: Bool[Array, ""]) -> Array:
    """`x`, whose derivatives are NaN unless `passed`."""
    return x


@derivative_if.defjvp
def _derivative_if_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return derivative_if(*primals), tangents[0] * jnp.where(primals[1], 1, jnp.nan).astype(primals[0].dtype)
