"""The population of a `LifeCycle`: all its ages at one date, in a steady state or on a path."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.core.parameters import Named, Scalar, Tree, forwards, member, without_gradient
from jaxhet.core.status import Check, SolveError, Status, at_failure, nan_unless
from jaxhet.distributions.abstract_population import AbstractPopulation
from jaxhet.distributions.ageing import Ageing, OverAges, Succession
from jaxhet.distributions.atoms import squares_by_age
from jaxhet.distributions.invariant import Start, solve_from
from jaxhet.distributions.jumps import derivative_checks
from jaxhet.distributions.kernels import AgeingKernel, Kernel
from jaxhet.distributions.methods.base import Cells, Method
from jaxhet.distributions.methods.top import Truncation, Truncations, slope_at_top, truncation, worst
from jaxhet.distributions.passes import backward_pass
from jaxhet.distributions.permanent_income import Policy
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import Histogram, Process, SingleDate, StationaryProcess
from jaxhet.distributions.timeline import Dated, TimeVaryingProcess, index_of, weighted_ages
from jaxhet.households.base import AssetChoice, Decision, Inputs, OverStates
from jaxhet.households.life_cycle import ByAge, LifeCycle, RowMass
from jaxhet.numerics.fixed_point import FixedPoint, differentiable
from jaxhet.runtime.devices import is_untraced
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.space import STATE

_INNER = "household.household."  # the path in an economy of the household that a life cycle holds


@forwards("timeline", "method", "decision", "coefficients", "distribution", "has_permanent_income")
class Generations(AbstractPopulation):
    """All ages of a `LifeCycle`, pooled by their shares of the population. Arrays are `(ages, states, nodes)`.

    `decision`, `coefficients` and `distribution` are those of each age, stacked. Each age there has a mass of one.
    """

    household: LifeCycle
    inputs: Inputs
    timeline: Population
    """The population of each age, stacked. Each has a mass of one."""
    checks: tuple[Check, ...] = ()
    is_stationary: bool = eqx.field(static=True, default=True, kw_only=True)  # pyright: ignore
    dated: Dated | None = eqx.field(default=None, kw_only=True)
    """If this is one date of a transition, all its dates, through which longitudinal moments follow its members."""
    whole_life = None

    @classmethod
    def of(
        cls, life: LifeCycle, inputs: Inputs, method: Method, decision: Decision, coefficients: OverAges
    ) -> "Generations":
        """From each age's decision and distribution."""

        def one(age: Int[Array, ""], decision: Decision, coefficients: OverStates) -> Population:
            return Population(life.household_at(age), life.inputs_at(age, inputs), method, decision, coefficients)

        timeline = eqx.filter_vmap(one)(jnp.arange(life.ages), decision, coefficients)
        return cls(household=life, inputs=inputs, timeline=timeline, is_stationary=False)

    @classmethod
    def solved(
        cls, life: LifeCycle, inputs: Inputs, method: Method, start: Start = None
    ) -> tuple["Generations", FixedPoint | None]:
        """The steady state with no checks, and the fixed point of any heirs."""

        def decide(later: Array, age: Int[Array, ""]) -> Decision:
            return life.household_at(age).backward_step(later, life.inputs_at(age, inputs), method.policy_interpolation)

        decisions = backward_pass(decide, life.terminal_continuation(inputs), jnp.arange(life.ages))
        born = method.newborns(life.household, *life.birth_cohort())
        unborn = cls.of(life, inputs, method, decisions, jnp.broadcast_to(born, (life.ages, *born.shape)))
        return dataclasses.replace(unborn, is_stationary=True).populated(start)

    def solved_for(self, household: LifeCycle) -> "Generations":
        return Generations.solved(household, self.inputs, self.method)[0]

    def cohort(self, age: ArrayLike) -> Dated:
        """Those alive at `age`, counting from 0. Longitudinal moments follow them, conditional on survival.

        From a date of a transition they grow older along the path, and if need be into the final steady state.
        """
        survival = self.household.survival_by_age
        if self.dated is not None:
            age = index_of(age, "age", self.ages)
            return Dated(_cohort_of(self.dated, age), age, survival, first_date=age - self.date, checks=self.checks)
        if not self.is_stationary:
            raise SolveError(
                "This is one date alone, so its cohorts cannot be followed. Use a path's population(t).cohort(h), "
                'or where=lambda p: p["age"] == h.'
            )
        return Dated(self.timeline, age, survival, checks=self.checks)

    @property
    def date(self) -> Int[Array, ""]:
        if self.dated is None:
            raise AttributeError("Only the population(t) of a transition has a date.")
        return self.dated.date

    @property
    def law_of_motion(self) -> Ageing:
        """It pushes `coefficients` from this date to the next."""
        return Ageing.of(self.household, self.timeline)

    @property
    def saves_only(self) -> bool:
        return eqx.filter_eval_shape(lambda: member(self.timeline, 0).saves_only)

    def populated(self, start: Start = None) -> tuple[Self, FixedPoint | None]:
        """These decisions with the distribution that they lead to from birth, and the fixed point of any heirs."""
        born = self.method.newborns(self.household.household, *self.household.birth_cohort())
        ageing = self.law_of_motion
        found = None
        if self.household.dynasty is not None:
            problem = Succession(ageing, jnp.sum(born, axis=1))
            ready = jnp.all(jnp.isfinite(self.decision.savings))
            found = solve_from(start, problem, born, ready, self.method.looseness)
            born = differentiable(problem, problem.clean(found.value))
        return self.with_coefficients(ageing.lived(born)), found

    @property
    def power(self) -> Scalar | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return None if self.timeline.power is None else self.timeline.power[..., 0]

    def reweighted(self, power: Scalar, again: bool) -> Self:
        return dataclasses.replace(self, timeline=weighted_ages(self.timeline, power, again))

    def with_outcomes(self) -> "Generations":
        """With whatever `LifeCycle.stored` left out of each age's decision."""
        return dataclasses.replace(self, timeline=eqx.filter_vmap(Population.with_outcomes)(self.timeline))

    def with_coefficients(self, coefficients: OverAges) -> Self:
        return dataclasses.replace(self, timeline=self.timeline.with_coefficients(coefficients))

    def checks_of_each(self, checks: Callable[[Population], tuple[Check, ...]]) -> tuple[Check, ...]:
        """The `checks` of every age."""
        return tuple(at_failure(check, "age") for check in self.each_age(checks))

    @property
    def ages(self) -> int:
        return self.household.ages

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.ages, *self.household.shape

    @property
    def policy(self) -> Policy:
        return _policy(self.timeline, typical=False, is_stationary=self.is_stationary)

    @property
    def typical_policy(self) -> Policy:
        return _policy(self.timeline, typical=True, is_stationary=self.is_stationary)

    @property
    @filter_jit
    def mass(self) -> OverAges:
        """Weights that sum to one over all ages, such that the mean of any `x` is `sum(mass * x)`."""
        return self.each_age(lambda people, share: share * people.mass, self.household.shares)

    def totals(self) -> Mapping[str, Scalar]:
        """The mean of each variable. With permanent income, those of the levels."""
        self.refuse_batch()
        mass = self.mass
        return self.named_totals({name: jnp.sum(mass * values) for name, values in self.policy.items()})

    def with_checks(self, checks: tuple[Check, ...]) -> "Generations":
        """This population with `checks` as its own, and NaN in place of its numbers unless they all pass."""
        timeline = self.timeline.with_checks(checks).unchecked()
        return dataclasses.replace(self, timeline=timeline, checks=checks)

    def grid_tops(self, lasting: Decision | None = None) -> Truncations:
        """What the top of each grid cuts off.

        A unit of wealth taken at the top would have lasted as long as the policy's slope there and survival allow.
        """
        if not self.saves_only:
            shares = self.household.shares
            by_age = self.each_age(Population.grid_tops)
            return {name: Truncation(top.node[0], shares @ top.mass, shares @ top.lost) for name, top in by_age.items()}
        choice = AssetChoice(self.grid, self.decision.savings, -1)
        slopes = jnp.max(slope_at_top(choice), axis=(1, 2))

        def earlier(lasts: Scalar, age: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            return 1 + age[0] * age[1] * lasts, age[1] * lasts

        survival = self.household.mean_survival()
        lasts = jax.lax.scan(earlier, jnp.zeros_like(slopes[0]), (slopes, survival), reverse=True)[1]
        if (dynasty := self.household.dynasty) is not None:  # the heirs would have kept it
            kept = dynasty.inherited * self.household.deaths_per_birth().max(axis=1) @ jnp.cumprod(slopes)
            lasts = (lasts + dynasty.inherited * (1 + slopes[0] * lasts[0])) / jnp.maximum(1 - kept, 1e-3)
        return {"grid": truncation(choice, self.mass, lasts[:, None, None])}

    @property
    @filter_jit
    def diagnostics(self) -> Mapping[str, Scalar]:
        """The effect of the top of the grid. No fixed point is solved, so there are no residuals."""
        return Named("diagnostic", worst(without_gradient(self).grid_tops()))

    # As moments read it.

    def each_age(self, function: Callable[..., Any], *by_age: Any) -> Any:
        return eqx.filter_vmap(function)(self.timeline, *by_age)

    def mean_over_ages(self, function: Callable[[Population], Scalar]) -> Scalar:
        return self.household.shares @ self.each_age(function)

    def population_behind(self, process: Process) -> Self:
        return self.by_head()

    def as_process(self) -> Process:
        heads = self.by_head()
        if self.dated is not None:
            return _Overlapping(self.dated, coarse_grid=self.coarse_grid)
        kind = StationaryProcess if self.is_stationary else SingleDate
        everyone, kernel = heads.pooled()
        return kind(dataclasses.replace(everyone, origin=heads), kernel, coarse_grid=self.coarse_grid)

    def squared_atoms(self, mass: OverAges) -> OverAges:
        return squares_by_age(self.timeline, mass, self.household.shares)

    @filter_jit
    def pooled(self, following: "Generations | None" = None) -> tuple[Histogram, AgeingKernel]:
        """All ages as one histogram, and the step to the `following` date's."""
        life = self.household

        def one_age(people: Population, age: Array) -> tuple[Array, Policy, Kernel]:
            people = people.on_nodes()
            older = member((following or self).timeline, age + 1)
            return life.shares[age] * people.mass, people.typical_policy, people.kernel(older)

        mass, policy, kernels = self.each_age(one_age, jnp.arange(life.ages))
        place = mass.ndim + life.household.axis_of(STATE)
        survival = jnp.expand_dims(life.survival.reshape(life.ages, -1), [k for k in range(1, mass.ndim) if k != place])
        kernel = AgeingKernel(kernels, mass[0].size, survival=survival)
        return Histogram(mass, policy, smooth=not self.method.is_markov), kernel

    @filter_jit
    def cells(self, values: OverAges) -> Cells:
        low, high, mass = self.each_age(Population.cells, values)
        return Cells(low, high, self.household.shares[:, None, None] * mass)

    def chooses_limit(self) -> OverAges | None:
        return self.each_age(Population.chooses_limit)

    # As paths read it.

    def unchecked(self, keep_tail: bool = True) -> "Generations":
        return Generations(household=self.household, inputs=self.inputs, timeline=self.timeline, is_stationary=False)

    def at_date(self, life: LifeCycle, inputs: Inputs, decision: Decision, coefficients: OverAges) -> "Generations":
        return Generations.of(life, inputs, self.method, decision, coefficients)

    def push_and_total(self) -> tuple[OverAges, Mapping[str, Scalar]]:
        return self.law_of_motion.push(self.coefficients), self.totals()

    def row_mass(self) -> RowMass:
        return self.household.stationary_row_mass()

    def next_row_mass(self, row_mass: RowMass) -> RowMass:
        return self.household.next_row_mass(row_mass)

    def wealth_held(self) -> Float[Array, " ages*states"]:
        return jnp.ravel(self.household.shares[:, None] * self.each_age(Population.wealth_held))

    def wealth_due(self) -> Float[Array, " ages*states"]:
        life = self.household
        saved = self.each_age(Population.wealth_saved)
        older = eqx.filter_vmap(lambda chain, x: chain.push(x))(self.law_of_motion.motions.chain, saved)
        if life.dynasty is None:
            born = jnp.multiply(*life.birth_cohort())
        else:
            born = life.dynasty.inherited * jnp.sum(life.deaths_per_birth() * saved, axis=0) @ life.heirs_states()
        return jnp.ravel(life.shares[:, None] * jnp.concatenate([born[None], older[:-1]]))

    def verified(self) -> Self:
        """Finite lives forget where they began, so their distribution is always determined."""
        return self

    def certainty_checks(self) -> tuple[Check, ...]:
        return ()

    def poverty(self) -> float:
        return 1.0

    def jacobian_checks(self) -> tuple[Check, ...]:
        return *super().jacobian_checks(), *derivative_checks(self)

    def aliases(self, paths: Iterable[str]) -> dict[str, str]:
        own = super().aliases(paths)
        return {path.removeprefix(_INNER): path for path in own.values() if path.startswith(_INNER)} | own

    def refuse_moving(self, name: str, path: str) -> None:
        if (own := path.removeprefix(_INNER)) in self.household.profiles:
            raise SolveError(
                f"{name!r} has an age profile, which replaces it. Move 'household.profiles.{own}' instead."
            )

    def is_mortal(self) -> bool:
        return True

    def fixed_shares(self) -> ByAge:
        return self.household.shares

    def has_same_deaths(self, row_mass: RowMass) -> ArrayLike:
        survival = self.household.survival.reshape(self.ages, -1)
        return jnp.all(survival == survival[:, :1]) | (jnp.abs(row_mass - self.row_mass()) < 1e-9)

    def start_by_age(self, initial: AbstractPopulation | Array) -> tuple[Population | Array, tuple[Check, ...]]:
        refusal = f"A life cycle starts from a population of the same ages, or from masses of shape {self.state_shape}."
        if isinstance(initial, AbstractPopulation):
            if not isinstance(initial, Generations) or initial.ages != self.ages:
                raise SolveError(refusal)
            shares = initial.household.shares
            by_age = initial.timeline
        else:
            if initial.shape != self.state_shape:
                raise SolveError(refusal)
            shares = jnp.sum(initial.reshape(self.ages, -1), axis=1)
            by_age = initial / jnp.expand_dims(shares, range(1, initial.ndim))
        message = (
            "The shares of the ages differ between the start and the final steady state, but a path takes them as "
            "fixed. Give both the same survival and population_growth."
        )
        return by_age, (Check(jnp.abs(shares / self.household.shares - 1) < 1e-9, Status.INVALID_INPUT, message),)

    def after_path(self, as_date: "Generations") -> "Generations":
        """Cohorts live on from the dates of the path into this steady state, so it needs their form."""
        return as_date

    def date_of_path(self, date: ArrayLike, final: "Generations", checks: tuple[Check, ...]) -> "Generations":
        dated = Dated(timeline=self, date=date, final_population=final).as_source()
        return dataclasses.replace(cast(Generations, dated.population), checks=checks, dated=dated)


People = Population | Generations


@filter_jit
def _policy(timeline: Population, typical: bool, is_stationary: bool) -> Policy:
    if is_stationary:  # own outcomes are judged age by age, as if each node held one lump
        timeline = dataclasses.replace(timeline, atoms=eqx.Partial(jnp.abs))
    return eqx.filter_vmap(lambda people: people.typical_policy if typical else people.policy)(timeline)


class _Overlapping(TimeVaryingProcess):
    """All ages pooled, along a transition. A sum to the end of life goes on under the final steady state's policies."""

    def population(self, date: ArrayLike) -> Histogram:
        section = _pooled_at(self.dated, self.dated.date + date)[0]
        return section if is_untraced(section) else dataclasses.replace(section, origin=self.dated.final_population)

    def kernel(self, date: ArrayLike) -> Kernel:
        return _pooled_at(self.dated, self.dated.date + date)[1]

    def remaining(self) -> int:
        return self.lifetime() - 1

    def lifetime(self) -> int:
        return self.dated.final_population.ages


@filter_jit
def _pooled_at(dated: Dated, date: Array) -> tuple[Histogram, Kernel]:
    now, following = (
        _either(t < dated.number_of_dates, member(dated.timeline, t).with_outcomes(), dated.final_population)
        for t in (date, date + 1)
    )
    section, kernel = now.pooled(following)
    return section, dataclasses.replace(kernel, renewed=following.pooled()[0].mass)


@filter_jit
def _cohort_of(dated: Dated, age: Int[Array, ""]) -> Population:
    """Those now aged `age`, at every age. Past the horizon they have the final policies, but their own distribution."""
    horizon = dated.number_of_dates
    final = dated.final_population

    def at_age(date: Int[Array, ""], age: Int[Array, ""]) -> Population:
        date_within = jnp.clip(date, 0, horizon - 1)
        within = jax.tree.map(lambda x: x[date_within, age] if eqx.is_array(x) else x, dated.timeline.timeline)
        return _either(date < horizon, within.with_outcomes(), member(final.timeline, age))

    ages = jnp.arange(final.ages)
    dates = dated.date - age + ages
    timeline = eqx.filter_vmap(at_age)(dates, ages)
    known = (dates + 1 < horizon, jnp.roll(timeline.coefficients, -1, axis=0))
    coefficients = Ageing.of(final.household, timeline).lived(timeline.coefficients[0], known)
    return timeline.with_coefficients(nan_unless((dated.date >= 0) & (dated.date < horizon), coefficients))


def _either(first: Array, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(first, x, y) if eqx.is_array(x) else x, one, other)
