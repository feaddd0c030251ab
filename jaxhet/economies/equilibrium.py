"""The stationary equilibrium."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Int

from jaxhet.core.display import table
from jaxhet.core.parameters import (
    Named,
    UnknownName,
    at_working_precision,
    finite_checks,
    get_parameter,
    with_parameters,
    with_previous,
    without_gradient,
)
from jaxhet.core.status import (
    Check,
    Checked,
    SolveError,
    Status,
    is_concrete,
    nan_unless,
    raise_on_failure,
    status_of,
    unknown_name,
)
from jaxhet.core.tracing import fresh
from jaxhet.distributions import Method, Population
from jaxhet.distributions.invariant import Start
from jaxhet.distributions.jumps import warn_of_derivative
from jaxhet.distributions.limit_cells import warn_of_wide_cells
from jaxhet.distributions.methods.base import DEFAULT_TOLERANCE
from jaxhet.distributions.stationary import Solution, checked_method, refuse_unread, solve_stationary
from jaxhet.economies.economy import Economy, Values, household_of, named
from jaxhet.economies.identities import Accounts, efficiency_checks
from jaxhet.economies.root_checks import Totals, autarky_checks, bounds_checks, search_checks
from jaxhet.economies.warm_starts import Trail
from jaxhet.numerics.batching import hasty_then_careful
from jaxhet.numerics.implicit import at_root
from jaxhet.numerics.roots import Flag, Pace, Root, Vector, find_root
from jaxhet.runtime.jit import filter_jit


class Equilibrium(Checked):
    """A stationary equilibrium. After a failure its numbers are NaN, but for the `residuals`."""

    economy: Any
    """The economy, with any `free` parameters at their solved values."""
    population: Any
    """A `Population`, or None in an economy without households."""
    values: Values
    """The unknowns, and what the economy reports."""
    unknowns: Values
    residuals: Values
    """What is left of each condition."""
    checks: tuple[Check, ...]
    tolerance: float = eqx.field(static=True, default=DEFAULT_TOLERANCE, kw_only=True)
    """The one to which it was solved."""

    def __repr__(self) -> str:
        title = f"Equilibrium of {type(self.economy).__name__}"
        if not is_concrete(self) or jnp.ndim(self.ok):
            return f"{title} (traced or batched)"
        if not self.ok:
            return f"{title}: {Status(int(self.status)).name}\n{self.message}"
        rows = [
            (f"{name} residual".replace("_", " "), f"{jnp.max(jnp.abs(x)):.1e}") for name, x in self.residuals.items()
        ]
        if self.population is not None:
            title += f", {type(self.population.method).__name__} on {self.population.grid.size} nodes"
            rows += self.population.diagnostic_rows()
        return table(title, {"Values": self.values.items(), "Diagnostics": rows})


def equilibrium(
    economy: Economy,
    *,
    method: Method | None = None,
    free: Sequence[str] = (),
    targets: Mapping[str, ArrayLike] | None = None,
    guess: Mapping[str, ArrayLike] | None = None,
    tolerance: float | None = None,
    throw: bool = True,
    allow_float32: bool = False,
) -> Equilibrium:
    """Solves the economy's conditions for its unknowns, with households at their stationary distribution.

    Args:
        economy: An `Economy`, such as `Aiyagari(household, ...)`.
        method: The economy's own, or else `DEGM()`, unless given.
        free: Paths of parameters to solve for too, such as `["household.beta"]`.
        targets: As many values that must then be met, such as `{"r": 0.01}`.
        guess: Starting values that replace the economy's.
        tolerance: About the relative error that the solvers may leave, apart from the grid's: 1e-10 unless given,
            and at most 1e-4. A smaller one is met as far as rounding allows.
        throw: Whether a failure raises. If not, or under `jit` or `vmap`, the result has NaN for its numbers and
            their derivatives, and its `status` says why.
        allow_float32: Whether to accept arrays in float32, and errors near 1e-3.

    Returns:
        An `Equilibrium`, with its `values` and its `population`.

    Raises:
        SolveError: If no equilibrium is found, or it is not locally unique, or the households fail there.
    """
    if not isinstance(economy, Economy):
        raise TypeError(f"Expected an economy, such as Aiyagari(household, ...); got {type(economy).__name__}.")
    method = checked_method(getattr(economy, "method", None) if method is None else method, household_of(economy))
    economy, targets, guess = at_working_precision(
        (economy, named("target", targets or {}), named("guess", guess or {})), allow_float32
    )
    system = _Equations(
        economy, targets, method.with_tolerance(tolerance), (free,) if isinstance(free, str) else tuple(free)
    )
    solved = _equilibrium(system, guess)
    if throw:
        raise_on_failure(solved.checks)
        warn_of_derivative(solved.population)
        warn_of_wide_cells(solved.population)
    return solved


class _Trial(NamedTuple):
    """The economy at one value of the unknowns."""

    economy: Economy
    population: Population | None
    unknowns: Values
    values: Values
    residuals: Values
    solution: Solution | None
    identity_checks: tuple[Check, ...]


class _Equations(eqx.Module):
    """The equations to solve, in the free parameters and in the economy's unknowns that no target fixes."""

    economy: Economy
    targets: Values
    method: Method
    free: tuple[str, ...] = eqx.field(static=True)

    def start(self, guess: Values) -> tuple[Values, tuple[str, ...]]:
        """A starting value for everything sought, and the names of all the economy's unknowns."""
        unknowns = named("unknown", self.economy.guess())
        start = {name: value for name, value in unknowns.items() if name not in self.targets}
        start |= {name: get_parameter(self.economy, name) for name in self.free}
        for name in guess:
            if name not in start and name not in unknowns:
                raise UnknownName(unknown_name("unknown in guess", name, start))
        given = {name: x if x.ndim else jnp.full_like(start[name], x) for name, x in guess.items() if name in start}
        return Named("unknown", start | given), tuple(unknowns)

    def at(
        self,
        sought: Values,
        names: tuple[str, ...],
        starts: tuple[Start, Start] = (None, None),
        totals_of: Totals | None = None,
        final: bool = False,
    ) -> _Trial:
        """If given, `totals_of(household, inputs)` stands in for solving the households.

        The conditions always have the grid's own slopes. If `final`, a reported share has a checked one, or NaN.
        """
        economy = with_previous(with_parameters(self.economy, {name: sought[name] for name in self.free}), None)
        now = Named("unknown", {name: sought[name] if name in sought else self.targets[name] for name in names})
        people = None
        solution = None
        totals = Named("variable", {})
        if household_of(economy) is not None:
            inputs = named("input", economy.inputs(now, now))
            if totals_of is None:
                people, solution = solve_stationary(household_of(economy), inputs, self.method, starts)
                totals = people.unchecked().totals()
            else:
                totals = totals_of(household_of(economy), inputs)
        reported = people.totals() if final and people is not None else totals
        values = named("value", {**now, **named("value", economy.report(now, now, now, reported)), **now})
        missed = {f"{name}_target": values[name] - aim for name, aim in self.targets.items() if name not in names}
        residuals = named("condition", {**named("condition", economy.conditions(now, now, now, totals)), **missed})
        _count_conditions(residuals, sought)
        accounts = None
        if totals_of is None and not economy.known_beforehand().presumed:
            accounts = Accounts.of(*without_gradient((economy, now, people)), self.method.tolerance)
        return _Trial(economy, people, now, values, residuals, solution, accounts.checks(economy) if accounts else ())

    def gaps(self, unravel: Callable, names: tuple[str, ...], point: Vector, totals_of: Totals) -> Vector:
        return ravel_pytree(self.at(unravel(point), names, totals_of=totals_of).residuals)[0]


@fresh
@filter_jit
def _equilibrium(system: _Equations, guess: Values) -> Equilibrium:
    if len(system.free) != len(system.targets):
        raise SolveError(
            f"Give one target for each free parameter; got free={list(system.free)} and targets for "
            f"{list(system.targets)}. To fit more moments than parameters, use calibrate."
        )
    start, names = without_gradient(system).start(without_gradient(guess))
    checks = (*finite_checks(system.economy), *finite_checks(system.targets, "The target "))
    checks += system.economy.checks()
    if start:
        first, unravel = ravel_pytree(start)
        root, obstacle = _search(without_gradient(system), start, names, nan_unless(status_of(checks) == 0, first))

        def residuals_at(point: Vector, args: tuple[_Equations, Any]) -> tuple[Vector, tuple[Values, _Trial]]:
            trial = args[0].at(unravel(point), names, args[1], final=True)
            return ravel_pytree(trial.residuals)[0], (unravel(point), trial._replace(solution=None))

        answers = (root.found.solution or (None, None))[:2]
        found = root.found._replace(solution=None)
        sought, trial = at_root(residuals_at, root.point, (system, answers), (unravel(root.point), found))
        people = trial.population and trial.population.verified()
        checks += search_checks(people, trial.residuals, sought, root, obstacle)
        known = system.economy.known_beforehand()
        if not known.bounds_only_guide and (bounds := without_gradient(trial.economy).bounds()):
            checks += bounds_checks(root.point, *_ends(bounds, start, names))
        if not known.independent:
            checks += autarky_checks(root, functools.partial(without_gradient(system).gaps, unravel, names))
    else:
        trial = system.at(start, names, final=True)
        checks += () if trial.population is None else trial.population.verified().checks
    if trial.population is not None:  # the built-in economies offer r and w to every household
        refuse_unread(trial.population.household, trial.population.inputs, excused=("r", "w"))
    checks += efficiency_checks(*without_gradient((trial.economy, trial.unknowns, trial.population)))
    checks += trial.identity_checks
    ok = status_of(checks) == Status.OK
    freed = {name: nan_unless(ok, get_parameter(trial.economy, name)) for name in system.free}
    people = None if trial.population is None else trial.population.with_checks(checks)
    values, unknowns = nan_unless(ok, (trial.values, trial.unknowns))
    return Equilibrium(
        economy=with_parameters(trial.economy, freed),
        population=people,
        values=values,
        unknowns=unknowns,
        residuals=trial.residuals,
        checks=checks,
        tolerance=system.method.tolerance,
    )


def _ends(bounds: Mapping[str, Any], start: Values, names: tuple[str, ...]) -> tuple[Vector, Vector]:
    """An economy's `bounds`, as the lowest and highest values of everything sought."""
    for name in bounds:
        if name not in names:
            raise UnknownName(unknown_name("unknown in bounds", name, names))

    def end(name: str, side: int) -> Vector:
        given = bounds.get(name, (None, None))[side]
        return jnp.full_like(start[name], (-jnp.inf, jnp.inf)[side] if given is None else given).ravel()

    low, high = (jnp.concatenate([end(name, side) for name in start]) for side in (0, 1))
    return low, high


def _count_conditions(residuals: Values, sought: Values) -> None:
    equations, unknowns = (sum(value.size for value in named.values()) for named in (residuals, sought))
    if equations != unknowns:
        raise SolveError(
            f"There are {unknowns} unknowns, {list(sought)}, but {equations} conditions, {list(residuals)}. "
            "guess() and conditions() must have as many entries as each other; "
            "leave out a market that clears by Walras's law."
        )


def _search(system: _Equations, start: Values, names: tuple[str, ...], first: Vector) -> tuple[Root, Int[Array, ""]]:
    """Finds the root, without derivatives."""
    unravel = ravel_pytree(start)[1]
    household = household_of(system.economy)
    smooth = household is None or household.continuation_shape == household.shape
    blank = Trail.blank(first, household, system.method)
    # Bounds may depend on parameters, so if any are free they are checked only at the solution.
    low, high = _ends({} if system.free else system.economy.bounds(), start, names)

    def evaluate(point: Vector, trail: Trail, pace: Pace) -> tuple[Vector, Trail, _Trial]:
        trial = system.at(unravel(point), names, trail.starts(point, smooth, pace))
        residual = ravel_pytree(trial.residuals)[0]
        if trial.solution is None:
            return residual, trail, trial
        residual = nan_unless(trial.solution.obstacle == Status.OK, residual)
        return residual, trail.after(point, trial.solution, pace.hasty), trial

    def attempt(hasty: Flag | bool, persistent: Flag | bool) -> tuple[tuple[Root, Int[Array, ""]], Flag]:
        options = {"hasty": hasty, "persistent": persistent, "looseness": system.method.looseness}
        options["check_rank"] = not system.economy.known_beforehand().independent
        root, last = find_root(evaluate, first, low, high, blank, lambda trail: trail.costly, **options)
        return (root, last.obstacle), root.converged | jnp.any(jnp.isnan(first))

    root, obstacle = attempt(False, False)[0] if household is None else hasty_then_careful(attempt)
    # Beside a bound at which savings explode, a policy may fail by chance. The bound is what ends the search then.
    at_bound = jnp.any(jnp.minimum(root.point - low, high - root.point) < 1e-4 * jnp.abs(root.point))
    return root, jnp.where(at_bound & (obstacle == Status.POLICY_NOT_CONVERGED), Status.OK, obstacle)
