"""The stationary equilibrium."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxhet.core.display import table
from jaxhet.core.parameters import (
    Named,
    UnknownName,
    at_working_precision,
    finite_checks,
    flat,
    get_parameter,
    unflat,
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
from jaxhet.distributions.invariant import Start, Warm
from jaxhet.distributions.jumps import warn_of_derivative
from jaxhet.distributions.limit_cells import warn_of_wide_cells
from jaxhet.distributions.methods.base import DEFAULT_TOLERANCE
from jaxhet.distributions.stationary import Solution, checked_method, refuse_unread, solve_stationary
from jaxhet.economies.economy import Date, Economy, Values, household_of, named
from jaxhet.economies.identities import Accounts, efficiency_checks
from jaxhet.economies.root_checks import autarky_checks, bounds_checks, search_checks
from jaxhet.numerics.batching import hasty_then_careful
from jaxhet.numerics.fixed_point import Effort
from jaxhet.numerics.implicit import at_root
from jaxhet.numerics.linear.krylov import UNLIMITED
from jaxhet.numerics.roots import ROUGHNESS, Flag, Pace, Root, Vector, find_root
from jaxhet.runtime.devices import on_cpu
from jaxhet.runtime.jit import filter_jit

_BESIDE_BOUND = 1e-4  # relative to the unknown
_MANY_STEPS = 50  # of Newton's method, in a trial that counts as costly
_FIRST_REDUCTION = 3e-4  # a cold start is further from its solution than a trial is from the next
_HASTY_STEPS = 40  # in a batch, every row waits for the longest solve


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
    free = (free,) if isinstance(free, str) else tuple(free)
    solved = _equilibrium(economy, targets, guess, method.with_tolerance(tolerance), free)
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
    start: Values
    """A starting value for everything sought. A point holds those entries, in that order."""
    unknowns: tuple[str, ...] = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, economy: Economy, targets: Values, guess: Values, method: Method, free: Sequence[str]) -> "_Equations":
        unknowns = named("unknown", without_gradient(economy).guess())
        start = {name: value for name, value in unknowns.items() if name not in targets}
        start |= {name: get_parameter(economy, name) for name in free}
        for name in guess:
            if name not in start and name not in unknowns:
                raise UnknownName(unknown_name("unknown in guess", name, start))
        start |= {name: x if x.ndim else jnp.full_like(start[name], x) for name, x in guess.items() if name in start}
        return cls(economy, targets, method, without_gradient(Named("unknown", start)), tuple(unknowns), tuple(free))

    def date(self, point: Vector) -> Date:
        known = {**self.targets, **unflat(point, self.start)}
        economy = with_previous(with_parameters(self.economy, {name: known[name] for name in self.free}), None)
        return Date.at_rest(economy, Named("unknown", {name: known[name] for name in self.unknowns}))

    def residuals(self, date: Date, totals: Values, values: Values) -> Values:
        """The conditions, and how far the reported `values` are from their targets."""
        missed = {f"{name}_target": values[name] - aim for name, aim in self.targets.items() if name not in date.now}
        residuals = Named("condition", {**date.conditions(totals), **missed})
        equations, unknowns = (sum(value.size for value in named.values()) for named in (residuals, self.start))
        if equations != unknowns:
            raise SolveError(
                f"There are {unknowns} unknowns, {list(self.start)}, but {equations} conditions, {list(residuals)}. "
                "guess() and conditions() must have as many entries as each other; "
                "leave out a market that clears by Walras's law."
            )
        return residuals

    def at(self, point: Vector, starts: tuple[Start, Start] = (None, None)) -> _Trial:
        date = self.date(point)
        economy = date.economy
        people = solution = None
        totals = reported = Named("variable", {})
        if household_of(economy) is not None:
            people, solution = solve_stationary(economy.household, date.inputs(), self.method, starts)
            totals = people.unchecked().totals()
            # Conditions have the grid's own slopes. A user's 0/1 outcome is reported with a checked one, or NaN.
            reported = people.totals() if economy.household.written_by_user else totals
        values = Named("value", {**date.now, **date.report(reported), **date.now})
        residuals = self.residuals(date, totals, values)
        is_presumed = economy.known_beforehand().presumed
        accounts = None if is_presumed else Accounts.of(date, totals, people, self.method.tolerance)
        identity_checks = () if accounts is None else accounts.checks(economy)
        return _Trial(economy, people, date.now, values, residuals, solution, identity_checks)

    def ends(self, bounds: Mapping[str, Any]) -> tuple[Vector, Vector]:
        """An economy's `bounds`, as the lowest and highest point."""
        for name in bounds:
            if name not in self.unknowns:
                raise UnknownName(unknown_name("unknown in bounds", name, self.unknowns))

        def end(side: int, unbounded: float) -> Vector:
            given = {name: pair[side] for name, pair in bounds.items() if pair[side] is not None}
            return flat({name: jnp.full_like(x, given.get(name, unbounded)) for name, x in self.start.items()})

        return end(0, -jnp.inf), end(1, jnp.inf)


@fresh
@filter_jit
def _equilibrium(economy: Economy, targets: Values, guess: Values, method: Method, free: Sequence[str]) -> Equilibrium:
    if len(free) != len(targets):
        raise SolveError(
            f"Give one target for each free parameter; got free={list(free)} and targets for {list(targets)}. To fit "
            "more moments than parameters, use calibrate."
        )
    system = _Equations.of(economy, targets, guess, method, free)
    checks = (*finite_checks(economy), *finite_checks(targets, "The target "), *economy.checks())
    first = nan_unless(status_of(checks) == Status.OK, flat(system.start))
    if system.start:
        trial, found = _solve(system, first)
        checks += found
    else:
        trial = system.at(first)
        checks += () if trial.population is None else trial.population.verified().checks
    people = trial.population
    if people is not None:  # the built-in economies offer r and w to every household
        refuse_unread(people.household, people.inputs, excused=("r", "w"))
    checks += efficiency_checks(*without_gradient((trial.economy, trial.unknowns, people))) + trial.identity_checks
    ok = status_of(checks) == Status.OK
    freed = {name: nan_unless(ok, get_parameter(trial.economy, name)) for name in free}
    return Equilibrium(
        economy=with_parameters(trial.economy, freed),
        population=people and people.with_checks(checks),
        values=nan_unless(ok, trial.values),
        unknowns=nan_unless(ok, trial.unknowns),
        residuals=trial.residuals,
        checks=checks,
        tolerance=method.tolerance,
    )


def _solve(system: _Equations, first: Vector) -> tuple[_Trial, tuple[Check, ...]]:
    """The economy at the root, with implicit derivatives, and the checks that it is an equilibrium."""

    def residuals_at(point: Vector, args: tuple[_Equations, Any]) -> tuple[Vector, _Trial]:
        system, answers = args
        trial = system.at(point, answers)
        return flat(trial.residuals), trial._replace(solution=None)

    fixed = without_gradient(system)
    root, obstacle = _search(fixed, first)
    answers = (root.found.solution or (None, None))[:2]
    trial = at_root(residuals_at, root.point, (system, answers), root.found._replace(solution=None))
    people = trial.population and trial.population.verified()
    checks = search_checks(people, trial.residuals, unflat(root.point, system.start), root, obstacle)
    known = system.economy.known_beforehand()
    if not known.bounds_only_guide and (bounds := without_gradient(trial.economy).bounds()):
        checks += bounds_checks(root.point, *system.ends(bounds))
    if not known.independent:
        checks += autarky_checks(root, fixed.date, fixed.residuals)
    return trial, checks


def _search(system: _Equations, first: Vector) -> tuple[Root, Int[Array, ""]]:
    """The root, without derivatives, and the status of the last trial at which households failed."""
    household = household_of(system.economy)
    smooth = household is None or household.continuation_shape == household.shape
    blank = _Trail.blank(first, household, system.method)
    # Bounds may depend on parameters, so if any are free they are checked only at the solution.
    low, high = system.ends({} if system.free else system.economy.bounds())

    def evaluate(point: Vector, trail: _Trail, pace: Pace) -> tuple[Vector, _Trail, _Trial]:
        trial = system.at(point, trail.starts(point, smooth, pace))
        residual = flat(trial.residuals)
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
    at_bound = jnp.any(jnp.minimum(root.point - low, high - root.point) < _BESIDE_BOUND * jnp.abs(root.point))
    return root, jnp.where(at_bound & (obstacle == Status.POLICY_NOT_CONVERGED), Status.OK, obstacle)


class _Trail(NamedTuple):
    """Warm starts: the last two good trials, as point, policy and distribution, and why the last bad one failed."""

    last: tuple[Vector, Array, Array]
    change: tuple[Vector, Array, Array]
    """From the good trial before it. It is zero until there are two."""
    warm: Bool[Array, ""]
    obstacle: Int[Array, ""]
    costly: Bool[Array, ""]
    """Whether the last trial's solvers ran long."""

    @classmethod
    def blank(cls, point: Vector, household: Any, method: Method) -> "_Trail":
        policy = distribution = jnp.zeros((), point.dtype)
        if household is not None:
            coefficients = jax.eval_shape(method.from_masses, jnp.zeros(household.shape))
            policy = jnp.zeros(household.continuation_shape, household.grid.dtype)
            distribution = jnp.zeros(coefficients.shape, household.grid.dtype)
        nothing = (jnp.zeros_like(point), policy, distribution)
        no = jnp.asarray(False)
        return cls(nothing, nothing, no, jnp.int32(Status.OK), no)

    def starts(self, point: Vector, smooth: bool, pace: Pace) -> tuple[Warm, Warm]:
        """The last solutions, moved along their secant if `point` lies on it and is near. A policy must be `smooth`."""
        step = point - self.last[0]
        before = self.change[0]
        ratio = jnp.sum(step * before) / jnp.sum(before**2)
        near = (jnp.abs(ratio) <= 1) & (jnp.sum((step - ratio * before) ** 2) <= 0.01 * jnp.sum(step**2))
        policy, distribution = (
            jnp.where(near & usable, last + ratio.astype(last.dtype) * change, last)
            for last, change, usable in zip(self.last[1:], self.change[1:], (smooth, True), strict=True)
        )
        reduction = jnp.where(pace.rough, jnp.where(self.warm, ROUGHNESS, _FIRST_REDUCTION), 0)
        krylov_steps = UNLIMITED if on_cpu() else jnp.where(pace.hasty, _HASTY_STEPS, UNLIMITED).astype(jnp.int32)
        effort = Effort(self.warm, reduction, krylov_steps, pace.impatient)
        return Warm(policy, effort), Warm(distribution, effort)

    def after(self, point: Vector, solution: Solution, hasty: Flag) -> "_Trail":
        *found, status = solution
        ok = status == Status.OK
        steps = sum((x.newton_steps for x in found if x), jnp.int32(0))
        new = point, *(x.value if x else old for x, old in zip(found, self.last[1:], strict=True))
        change = jax.tree.map(
            lambda x, last, old: jnp.where(ok & self.warm, x - last, old), new, self.last, self.change
        )
        last = jax.tree.map(lambda x, old: jnp.where(ok, x, old), new, self.last)
        gave_up = (status == Status.POLICY_NOT_CONVERGED) | (status == Status.DISTRIBUTION_NOT_CONVERGED)
        costly = (steps > _MANY_STEPS) | (hasty & gave_up)
        return _Trail(last, change, self.warm | ok, jnp.where(ok, self.obstacle, status), costly)
