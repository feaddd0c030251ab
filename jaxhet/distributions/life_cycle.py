"""The stationary population of a `LifeCycle`: one pass backward over ages for policies, and one forward."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.core.limits import check_size
from jaxhet.core.parameters import Named, Scalar, finite_checks, forwards, member, without_gradient
from jaxhet.core.status import Check, SolveError, Status, at_failure, nan_unless, status_of
from jaxhet.distributions.ageing import Ageing, OverAges, Succession, newborns
from jaxhet.distributions.atoms import squares_by_age
from jaxhet.distributions.households import Households
from jaxhet.distributions.invariant import Start, solve_from
from jaxhet.distributions.jumps import trusted
from jaxhet.distributions.kernels import AgingKernel
from jaxhet.distributions.limit_cells import following_limit, guarded
from jaxhet.distributions.methods.base import Cells, Method
from jaxhet.distributions.methods.top import TOP_BINDS, Truncation, Truncations, slope_at_top, truncation, worst
from jaxhet.distributions.permanent_income import Policy
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import Alone, Histogram, Process, Steady
from jaxhet.distributions.stationary import (
    Solution,
    budget_checks,
    concave_checks,
    input_checks,
    obstacle_of,
    solve_stationary,
)
from jaxhet.distributions.timeline import Dated
from jaxhet.households.base import AssetChoice, Decision, Inputs, OverStates
from jaxhet.households.income_risk import takes_transition, transition_checks, with_transition
from jaxhet.households.life_cycle import LifeCycle, RowMass
from jaxhet.numerics.fixed_point import differentiable
from jaxhet.runtime.jit import filter_jit


@forwards("timeline", "method")
class Generations(Households):
    """All ages of a `LifeCycle`, pooled by their shares of the population. Arrays are `(ages, states, nodes)`."""

    household: LifeCycle
    inputs: Inputs
    timeline: Population
    """The population of each age, stacked. Each has a mass of one."""
    checks: tuple[Check, ...] = ()
    is_stationary: bool = eqx.field(static=True, default=True, kw_only=True)  # pyright: ignore
    has_ages = True
    power = None

    @classmethod
    def of(
        cls, life: LifeCycle, inputs: Inputs, method: Method, decision: Decision, coefficients: OverAges
    ) -> "Generations":
        """From each age's decision and distribution."""

        def one(age: Int[Array, ""], decision: Decision, coefficients: OverStates) -> Population:
            household, own = life.household_at(age), life.inputs_at(age, inputs)
            return Population(household, own, method, decision, coefficients=coefficients)

        timeline = eqx.filter_vmap(one)(jnp.arange(life.ages), decision, coefficients)
        return cls(household=life, inputs=inputs, timeline=timeline, is_stationary=False)

    def cohort(self, age: ArrayLike) -> Dated:
        """Those alive at `age`, counting from 0. Longitudinal moments follow them, conditional on survival."""
        if not self.is_stationary:
            raise SolveError(
                "This is one date alone, so its cohorts cannot be followed. Use a path's population(t).cohort(h), "
                'or where=lambda p: p["age"] == h.'
            )
        return Dated(
            timeline=self.timeline, date=age, checks=self.checks, survival_by_age=self.household.survival_by_age
        )

    @property
    def decision(self) -> Decision:
        """Each age's, stacked."""
        return self.timeline.decision

    @property
    def coefficients(self) -> OverAges:
        """Each age's `Population.coefficients`, with a mass of one."""
        return self.timeline.coefficients

    @property
    def distribution(self) -> OverAges:
        """Each age's `Population.distribution`, with a mass of one."""
        return self.timeline.distribution

    @property
    def law_of_motion(self) -> Ageing:
        """It pushes `coefficients` from this date to the next."""
        return Ageing.of(self.household, self.timeline)

    def with_outcomes(self) -> "Generations":
        """With whatever `LifeCycle.stored` left out of each age's decision."""
        return dataclasses.replace(self, timeline=eqx.filter_vmap(Population.with_outcomes)(self.timeline))

    def with_coefficients(self, coefficients: OverAges) -> "Generations":
        return dataclasses.replace(self, timeline=self.timeline.with_coefficients(coefficients))

    def mean_by_state(self, values: float) -> Float[Array, "ages states"]:
        return self.each_age(lambda people: people.mean_by_state(values))

    def checks_of_each(self, checks: Callable[[Population], tuple[Check, ...]]) -> tuple[Check, ...]:
        """The `checks` of every age."""
        return tuple(at_failure(check, "age") for check in self.each_age(checks))

    @property
    def ages(self) -> int:
        return self.household.ages

    @property
    def policy(self) -> Policy:
        return _policy(self.timeline, typical=False)

    @property
    def typical_policy(self) -> Policy:
        return _policy(self.timeline, typical=True)

    @property
    @filter_jit
    def mass(self) -> OverAges:
        """Weights that sum to one over all ages, such that the mean of any `x` is `sum(mass * x)`."""
        return self.each_age(lambda people, share: share * people.mass, self.household.shares)

    def totals(self) -> Mapping[str, Scalar]:
        """The mean of each variable."""
        self.refuse_batch()
        mass = self.mass
        return Named("variable", {name: jnp.sum(mass * values) for name, values in self.policy.items()})

    def with_checks(self, checks: tuple[Check, ...]) -> "Generations":
        """This population with `checks` as its own, and NaN in place of its numbers unless they all pass."""
        timeline = self.timeline
        decision, distribution = nan_unless(status_of(checks) == Status.OK, (timeline.decision, timeline.coefficients))
        timeline = dataclasses.replace(timeline, decision=decision, coefficients=distribution)
        return dataclasses.replace(self, timeline=timeline, checks=checks)

    def grid_tops(self, lasting: Decision | None = None) -> Truncations:
        """What the top of each grid cuts off.

        A unit of wealth taken at the top would have lasted as long as the policy's slope there and survival allow.
        """
        if self.lists_moves:
            shares, by_age = self.household.shares, self.each_age(Population.grid_tops)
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

    def _title(self, size: str) -> str:
        return f"{self.ages} ages x {size}"

    # As moments read it.

    def each_age(self, function: Callable[..., Any], *by_age: Any) -> Any:
        return eqx.filter_vmap(function)(self.timeline, *by_age)

    def mean_over_ages(self, function: Callable[[Population], Scalar]) -> Scalar:
        return self.household.shares @ self.each_age(function)

    def as_process(self) -> Process:
        everyone, kernel = pooled_ages(self)
        everyone = dataclasses.replace(everyone, origin=self)
        return (Steady if self.is_stationary else Alone)(everyone, kernel, coarse_grid=self.coarse_grid)

    def squared_atoms(self, mass: OverAges) -> OverAges:
        timeline = self.timeline if self.is_on_fine_grid(mass) else self.each_age(Population.as_lotteries)
        everyone, kernel = pooled_ages(dataclasses.replace(self, timeline=timeline))
        return squares_by_age(kernel.kernels, everyone.policy["savings"], mass, everyone.mass)

    @filter_jit
    def cells(self, values: OverAges) -> Cells:
        low, high, mass = self.each_age(Population.cells, values)
        return Cells(low, high, self.household.shares[:, None, None] * mass)

    def mass_at_lowest_node(self) -> Scalar:
        return self.mean_over_ages(Population.mass_at_lowest_node)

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
        life, saved = self.household, self.each_age(Population.wealth_saved)
        kept = saved if (tilt := life.survivor_selection()) is None else tilt * saved
        older = self.each_age(lambda people, x: people.household.chain.push(x), kept)
        if life.dynasty is None:
            born = jnp.multiply(*life.birth_cohort())
        else:
            born = life.dynasty.inherited * jnp.sum(life.deaths_per_birth() * saved, axis=0) @ life.heirs_states()
        return jnp.ravel(life.shares[:, None] * jnp.concatenate([born[None], older[:-1]]))


People = Population | Generations


@filter_jit
def pooled_ages(everyone: Generations, following: Generations | None = None) -> tuple[Histogram, AgingKernel]:
    """All ages as one histogram, and the step to the `following` date's."""
    life = everyone.household

    def one_age(people: Population, age: Array) -> tuple[Any, ...]:
        people, older = people.on_nodes(), member((following or everyone).timeline, age + 1)
        return life.shares[age] * people.mass, people.typical_policy, people.kernel(older)

    mass, policy, kernels = everyone.each_age(one_age, jnp.arange(life.ages))
    states = mass.ndim - len(life.shape) + life.household.state_axis
    others = [k for k in range(1, mass.ndim) if k != states or not life.dies_by_state]
    kernel = AgingKernel(kernels, mass[0].size, survival=jnp.expand_dims(life.survival, others))
    return Histogram(mass, policy, smooth=not everyone.method.is_markov), kernel


@filter_jit
def _policy(timeline: Population, typical: bool) -> Policy:
    return eqx.filter_vmap(lambda people: people.typical_policy if typical else people.policy)(timeline)


@solve_stationary.register
def _solve_stationary(
    life: LifeCycle, inputs: Inputs, method: Method, starts: tuple[Start, Start] = (None, None)
) -> tuple[Any, Solution]:
    """Only a dynasty's newborns are a fixed point. Otherwise derivatives pass straight through the two scans."""
    if method.top.extrapolates:
        raise SolveError("Finite lives leave no Pareto tail. Use Lottery() or DEGM(), on a grid that is long enough.")
    if life.household.mortality(inputs) is not None:
        raise SolveError("In a LifeCycle, survival says who dies. Leave death out of the household.")
    given = ()
    if takes_transition(life, inputs):
        given, life = transition_checks(life, inputs, stationary=True), with_transition(life, inputs)
    check_size("states x nodes x ages", math.prod(life.shape) * life.ages)
    ages, life = jnp.arange(life.ages), following_limit(life, inputs)

    def choose(later: Array, age: Int[Array, ""]) -> tuple[Array, Decision]:
        decision = life.household_at(age).backward_step(later, life.inputs_at(age, inputs), method.policy_interpolation)
        return decision.continuation, decision

    decisions = jax.lax.scan(choose, life.terminal_continuation(inputs), ages, reverse=True)[1]
    born, found, converged = newborns(life, method), None, ()
    everyone = Generations.of(life, inputs, method, decisions, jnp.broadcast_to(born, (life.ages, *born.shape)))
    ageing = everyone.law_of_motion
    if life.dynasty is not None:
        problem, ready = Succession(ageing, jnp.sum(born, axis=1)), jnp.all(jnp.isfinite(decisions.savings))
        found = solve_from(starts[1], problem, born, ready, method.looseness)
        born = differentiable(problem, problem.clean(found.value))
        message = "The heirs' distribution did not converge: its residual is {residual:.1e}. Lower the share inherited."
        converged = (Check(found.converged, Status.DISTRIBUTION_NOT_CONVERGED, message, residual=found.residual),)
    everyone = dataclasses.replace(everyone.with_coefficients(ageing.lived(born)), is_stationary=True)
    checks, budget = _checks(without_gradient(everyone), converged)
    solution = Solution(None, found, obstacle_of(given + checks, budget))
    return dataclasses.replace(trusted(guarded(everyone)), checks=given + checks), solution


def _checks(everyone: Generations, converged: tuple[Check, ...]) -> tuple[tuple[Check, ...], tuple[Check, ...]]:
    """All the checks, and those of them that concern the budget."""
    life, inputs = everyone.household, everyone.inputs
    foreseen = member(everyone.timeline, 0).doomed_mass() == 0

    def of_age(people: Population) -> tuple[Check, ...]:
        decision = people.decision
        lowest = jnp.min(decision.variables.get("consumption", decision.marginal_value))
        invalid = (
            "The policy is not valid: the lowest consumption is {lowest:g}. Check that this age's income covers the "
            "interest at grid[0], and that the household's outcomes are finite and its marginal value positive."
        )
        signed = jnp.isfinite(decision.marginal_value) if life.household.has_own_step else decision.marginal_value > 0
        valid = (lowest >= 0) & jnp.isfinite(decision.savings) & signed
        policy = Check(valid, Status.NO_OPTIMAL_POLICY, invalid, lowest=lowest)
        return *concave_checks(people), *people.repayment_checks(foreseen), policy

    checks = (*finite_checks(life), *finite_checks(inputs, "The input "), *life.checks())
    checks += everyone.checks_of_each(lambda people: input_checks(people.household, people.inputs))
    budget = everyone.checks_of_each(budget_checks)
    checks += (*budget, *everyone.checks_of_each(of_age), *converged)
    return checks + everyone.method.top.checks(everyone.grid_tops, TOP_BINDS), budget
