"""Sequence-space Jacobians of households at given prices, and of whole economies."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet import grids
from jaxhet.core.parameters import Named, as_names, flat, unflat, whole_number, with_fields, without_gradient
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.core.tracing import fresh
from jaxhet.distributions import Generations, Population, stationary
from jaxhet.distributions.limit_cells import mean_consumption
from jaxhet.distributions.permanent_income import NORMALIZED
from jaxhet.distributions.timeline import Dated
from jaxhet.dynamics.sequence_space.partials import Partials, partial_jacobians
from jaxhet.dynamics.steady_state import Outputs, SteadyState
from jaxhet.dynamics.timing import steady_state_of
from jaxhet.economies import Equilibrium, equilibrium
from jaxhet.runtime.jit import filter_jit

Jacobians = Mapping[str, Mapping[str, Float[Array, "t s"]]]
Solved = Population | Generations | Equilibrium

_BY_AGE = " by age"


def jacobians(
    solved: Population | Generations | Equilibrium,
    inputs: Sequence[str] | None = None,
    *,
    horizon: int = 300,
    outputs: Sequence[str] | Mapping[str, Callable[[Population], ArrayLike]] | None = None,
    by_age: bool = False,
) -> Jacobians:
    """`result[outcome][input][t, s]`: the change in an aggregate at `t` per unit of an input at `s`, known from date 0.

    For a `Population`, `inputs` are its own (all, by default) or parameters of its household, such as `"beta"`, and
    outcomes are the means of its variables. For an `Equilibrium`, `inputs` are parameters, markets clear at every
    date, and outcomes include its values. A unit of an array is added to every entry.

    `outputs` picks some outcomes by name, which is faster, or adds functions of the population:
    `{"gini": lambda people: moments.gini(people, "assets")}`.

    For a life cycle, `by_age=True` gives `[age, t, s]`, per head of those who are that age at `t`. Outcomes are then
    the households' variables, or functions of one age's population.

    If a borrowing limit moves, the steady state is first solved again on `grids.refined`, which `outputs` then see.
    """
    steady = steady_state_of(solved)
    if inputs is None and isinstance(solved, Equilibrium):
        raise SolveError('Name the parameters that move, as in jacobians(solved, inputs=["productivity"]).')
    names = as_names(steady.input_names() if inputs is None else inputs)
    own, wanted = (dict(outputs), None) if isinstance(outputs, Mapping) else ({}, outputs and as_names(outputs))
    if not names or (wanted is not None and not wanted):
        raise SolveError("Name at least one input and one output.")
    if by_age and not isinstance(steady.people, Generations):
        raise SolveError("by_age=True needs a LifeCycle.")
    if wanted is None and steady.people is not None and (by_age or not isinstance(solved, Equilibrium)):
        outcomes = dict.fromkeys(name.removeprefix(NORMALIZED) for name in steady.people.policy)
        wanted = (*(name for name in outcomes if name != "marginal_value"), *own)
    if by_age and wanted is not None:
        own = {name + _BY_AGE: _ByAge(own.get(name, name)) for name in wanted}
        wanted = tuple(own)
    result, checks = jacobians_and_checks(solved, names, wanted, own, horizon)
    if by_age:
        result = jax.tree.map(lambda x: jnp.moveaxis(x, 2, 0), result)
        result = Named("output", {name.removesuffix(_BY_AGE): block for name, block in result.items()})
    return require(result, *checks)


class _ByAge(eqx.Module):
    """A variable's mean, or a function of the population, at each age."""

    outcome: str | Callable[[Population], ArrayLike]

    def __call__(self, everyone: Generations) -> Float[Array, " ages"]:
        born = Dated(timeline=everyone.timeline, date=0, survival_by_age=everyone.household.survival_by_age)

        def at_age(people: Population, age: Int[Array, ""]) -> ArrayLike:
            if isinstance(self.outcome, str):
                return people.totals()[self.outcome]
            return self.outcome(born.with_lumps(people, age))

        return jnp.asarray(everyone.each_age(at_age, jnp.arange(everyone.ages)))


def jacobians_and_checks(
    solved: Solved,
    parameters: tuple[str, ...],
    wanted: Sequence[str] | None,
    outputs: Outputs,
    horizon: int,
    paths: Float[Array, "parameters s k"] | None = None,
) -> tuple[Jacobians, tuple[Check, ...]]:
    """With `paths`, each Jacobian comes multiplied by its parameter's, which costs much less than the whole."""
    horizon = whole_number("horizon", horizon, least=1)
    checks = solved.checks
    steady = steady_state_of(solved)
    if steady.moves_limit(parameters):
        refined = _with_nodes_around_limits(solved, steady)
        checks += refined.checks
        steady = steady_state_of(refined)
    result, own_checks = _jacobians(steady, parameters, wanted, outputs, horizon, paths)
    return result, checks + own_checks


def _with_nodes_around_limits(solved: Solved, steady: SteadyState) -> Solved:
    """The same steady state, on the narrow cells that a response to a borrowing limit needs: see `limit_cells`."""
    people = steady.households
    grid, limits = without_gradient((people.grid, steady.limits()))
    household = steady.economy.household.on_grid(grids.refined(grid, limits, scale=mean_consumption(people)))
    options: dict[str, Any] = {"method": people.method, "throw": False, "allow_float32": grid.dtype.itemsize == 4}
    try:
        if isinstance(solved, Equilibrium):
            economy = with_fields(steady.economy, household=household)
            return equilibrium(economy, guess=jax.lax.stop_gradient(solved.unknowns), **options)
        return stationary(household, people.inputs, **options)
    except TypeError as error:
        raise SolveError(
            f"A response to the borrowing limit needs more nodes around it, but {type(household).__name__} cannot be "
            "solved on those. Keep the grid in a field, and compute from it whatever else runs over the nodes."
        ) from error


@fresh
@filter_jit
def _jacobians(
    steady: SteadyState,
    parameters: tuple[str, ...],
    wanted: Sequence[str] | None,
    outputs: Outputs,
    horizon: int,
    paths: Array | None,
) -> tuple[Jacobians, tuple[Check, ...]]:
    at_rest = Named("output", steady.aggregates(outputs))
    like = {name: at_rest[name] for name in wanted or at_rest}
    accounts = steady.accounts_to_audit()
    partials = partial_jacobians(steady, parameters, tuple(like), outputs, horizon, accounts is not None)
    unknowns = flat(steady.unknowns).size
    checks = (steady.check,)
    checks += () if steady.people is None else steady.people.jacobian_checks()
    checks += steady.linear_response_checks(parameters, outputs)
    first = slice(unknowns)
    rest = slice(unknowns, None)
    gaps, total = jnp.split(partials.block(slice(None), rest).of_parameters(paths), [unknowns])
    if unknowns:
        clearing = without_gradient(partials).block(first, first)
        markets = Markets.of(clearing.dense())
        total -= partials.block(rest, first).times(markets.solve_with(partials.block(first, first), gaps))
        checks += markets.checks(clearing.indeterminate())
    total, audited = jnp.split(total, [flat(like).size])
    if accounts is not None and horizon > 1:
        audited, paths = without_gradient((audited[:, :, :-1].swapaxes(0, 1), paths))
        sizes = np.ones(len(parameters)) if paths is None else jnp.max(jnp.sum(jnp.abs(paths), axis=1), axis=1)
        for name, block, size in zip(parameters, audited, sizes, strict=True):
            # Each date's largest entry, over the dates of the change.
            checks += steady.response_checks(accounts, name, jnp.max(jnp.abs(block), axis=2).T, size)
    by_name = unflat(jnp.moveaxis(total, 0, -1), like)
    result = {name: Named("input", dict(zip(parameters, block, strict=True))) for name, block in by_name.items()}
    finite = Check(jnp.isfinite(total), Status.NOT_FINITE, "An outcome has no finite derivative at the steady state.")
    return Named("output", result), (*checks, finite)


class Markets(NamedTuple):
    """The Jacobian of the conditions in the unknowns, over all dates, factorised."""

    factors: tuple[Array, Array]
    scale: Float[Array, " conditions"]

    @classmethod
    def of(cls, jacobian: Float[Array, "conditions unknowns t s"]) -> "Markets":
        count, _, horizon, _ = jacobian.shape
        scale = 1 / jax.lax.stop_gradient(jnp.max(jnp.abs(jacobian), axis=(1, 2, 3)))
        matrix = (jacobian * scale[:, None, None, None]).transpose(2, 0, 3, 1).reshape(horizon * count, -1)
        return cls(lu_factor(matrix), scale)

    def solve(self, changes: Float[Array, "conditions inputs t s"]) -> Float[Array, "unknowns inputs t s"]:
        """The changes in the unknowns that would bring about these changes in the conditions."""
        stacked = (changes * self.scale[:, None, None, None]).transpose(2, 0, 1, 3)
        solved = lu_solve(self.factors, stacked.reshape(len(self.factors[0]), -1))
        return solved.reshape(stacked.shape).transpose(1, 2, 0, 3)

    def solve_with(self, jacobian: Partials, changes: Array) -> Array:
        """`solve`, with its derivatives in `jacobian`, which cost far less than those of the factors."""
        return jax.lax.custom_linear_solve(
            jacobian.times,
            changes,
            solve=lambda _, x: self.solve(x),
            transpose_solve=lambda _, x: jax.linear_transpose(self.solve, x)(x)[0],
        )

    @property
    def horizon(self) -> int:
        return len(self.factors[0]) // len(self.scale)

    def solve_path(self, changes: Float[Array, "t conditions"], transpose: bool = False) -> Float[Array, "t unknowns"]:
        """`solve` for one path, or its transpose.

        A longer path is solved only roughly, in overlapping windows. Each date takes the one whose middle is nearest.
        """
        if transpose:
            return jax.linear_transpose(self.solve_path, changes)(changes)[0]
        dates = len(changes)
        window = self.horizon
        starts = np.append(np.arange(0, dates - window, max(window // 2, 1)), dates - window)
        windows = jnp.stack([changes[start : start + window] * self.scale for start in starts], axis=-1)
        solved = lu_solve(self.factors, windows.reshape(-1, len(starts))).reshape(windows.shape)
        ends = [0, *(starts[1:] + starts[:-1] + window) // 2, dates]
        return jnp.concatenate([solved[ends[k] - start : ends[k + 1] - start, :, k] for k, start in enumerate(starts)])

    def checks(self, indeterminate: ArrayLike = False) -> tuple[Check, ...]:
        """That there is one bounded solution. Cutting off time always leaves one, so this looks at its nature.

        If there are many, the distant future matters more for today than the near future does. If there is none,
        today's disturbance grows with time. Roots within about `1.5 / horizon` of the unit circle escape the test,
        unless the caller knows that the economy is `indeterminate`.
        """
        fixed = without_gradient(self)
        count = len(self.scale)
        horizon = self.horizon

        def growth(transpose: int) -> tuple[Array, Array]:
            response = jnp.abs(lu_solve(fixed.factors, jnp.eye(horizon * count, 2 * count), trans=transpose))
            late = jnp.max(response[(3 * horizon // 4) * count :])
            early = jnp.max(response[: horizon // 2 * count + 1])
            return (late > 2 * early) & (horizon >= 20), late

        explodes, forward = growth(0)
        unanchored, backward = growth(1)
        singular = (
            "The conditions do not determine the path of the unknowns: their Jacobian is singular. Check that no "
            "condition follows from the others, and that each unknown appears at date t in one of them."
        )
        many = (
            "The economy has many stable solutions: the more distant an event, the more it matters today. Something "
            "must pin down expectations, such as a policy rule that is neither too weak nor too strong. (If only the "
            "stability of a stock does so, as in the fiscal theory of prices, a finite horizon cannot see it: use "
            "perturb.)"
        )
        none = (
            "The economy has no stable solution: a disturbance grows without bound. Look for a stock that nothing "
            "brings back, such as debt to which taxes respond too little."
        )
        return (
            Check(~(unanchored & (backward >= forward) | indeterminate), Status.MANY_STABLE_SOLUTIONS, many),
            Check(~explodes, Status.NO_STABLE_SOLUTION, none),
            Check(jnp.isfinite(forward + backward), Status.NO_STABLE_SOLUTION, singular),
        )
