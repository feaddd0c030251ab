"""A population at one date: who holds what, and what they choose."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.core.parameters import Named, Scalar, without_gradient
from jaxhet.core.status import Check, SolveError, Status, nan_unless, status_of
from jaxhet.distributions.abstract_population import AbstractPopulation
from jaxhet.distributions.atoms import stationary_squares
from jaxhet.distributions.demography import ByRow, Flows, by_row
from jaxhet.distributions.edges import flow_across_edges, zeros_reading
from jaxhet.distributions.invariant import distribution_checks, existence_checks, solve_distribution, solve_policy
from jaxhet.distributions.jumps import certainty_checks, poverty
from jaxhet.distributions.kernels import MotionKernel
from jaxhet.distributions.methods import tail_quadrature
from jaxhet.distributions.methods.base import Cells, Method, Motion
from jaxhet.distributions.methods.fine_grid import on_fine_grid
from jaxhet.distributions.methods.lottery import Lottery
from jaxhet.distributions.methods.pareto import Tail, theory_of
from jaxhet.distributions.methods.top import Truncations, duration, truncation, worst
from jaxhet.distributions.permanent_income import Policy, normalized
from jaxhet.distributions.process import Process, SingleDate, StationaryProcess, read_from
from jaxhet.distributions.timeline import Dated
from jaxhet.distributions.verification import verified
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.numerics.linear.dense import total
from jaxhet.runtime.conditions import Condition, with_conditions
from jaxhet.runtime.devices import is_untraced
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.flats import Flats
from jaxhet.stages.moves import listed, pushed
from jaxhet.stages.space import ASSETS

# Steps of the fine lottery, after which transition probabilities match those from its own fixed point to 0.01 points.
_SHARPENING_STEPS = 32


class Population(AbstractPopulation):
    """Households' decisions and their distribution, measured after the period's draw and before they choose.

    Arrays have a row for each exogenous state and a column for each node of the grid. After a failure they are NaN.
    A discrete choice or a second asset adds axes: see `DiscreteChoice` and `TwoAsset`.
    With permanent income, the distribution weights each household by it; `weighted` gives the other measures.
    """

    household: Household
    inputs: Inputs
    method: Method
    decision: Decision
    coefficients: OverStates
    """The distribution as the method moves it: masses under `Lottery`, and the CDF's cell means under `DEGM`."""
    checks: tuple[Check, ...] = eqx.field(default=(), kw_only=True)
    residuals: dict[str, Scalar] = eqx.field(default_factory=dict)
    """The largest residual of each fixed point that was solved. Only a stationary population has any."""
    solved_tail: Tail | None = None
    power: Scalar | None = None
    """The power of permanent income that weights the distribution, if `weighted` chose one."""
    whole_life: Dated | None = None
    """With permanent income, the whole life of which this is one age. Other measures are followed from its birth."""
    atoms: Callable[[OverStates], OverStates] | None = None
    """`squared_atoms`, if it is one date or age of something whose lumps are known."""

    @property
    def distribution(self) -> OverStates:
        """Masses on the nodes under `Lottery`. Under `DEGM`, the CDF at the nodes, which starts with the atom."""
        if not self.method.moves_cell_means:
            return self.coefficients
        return _distribution(self.method, self.coefficients, self.grid, self.decision.flats)

    @property
    def policy(self) -> Mapping[str, OverStates]:
        """`"assets"` (brought in), `"savings"` (chosen), `"marginal_value"`, and what else the household reports.

        With permanent income these are `"normalized_assets"` and so on.
        """
        return self._named(self.grid, self._across_edges(self.decision))

    @property
    def typical_policy(self) -> Policy:
        return self._named(self.grid, self._across_edges(self.household.typical_decision(self.decision, self.inputs)))

    def _across_edges(self, decision: Decision) -> Decision:
        """`decision`, with derivatives that allow for the conditions among a user's outcomes."""
        if is_untraced(decision) or self.is_batch() or not self.household.outcomes_again(decision, self.inputs):
            return decision
        flows = _flows_of_outcomes(dataclasses.replace(self, checks=(), solved_tail=None))
        return decision.reporting(**{name: x + flows[name] for name, x in decision.variables.items()})

    def _named(self, assets: Array, decision: Decision) -> Policy:
        if (held := decision.variables.get("assets")) is None:
            between = range(assets.ndim - 1, decision.savings.ndim - 1)
            held = assets if assets.ndim == 1 else jnp.expand_dims(assets, between)
        own = {"assets": jnp.broadcast_to(held, decision.savings.shape), "savings": decision.savings}
        policy = Named("variable", {**own, **decision.variables, "marginal_value": decision.marginal_value})
        return normalized(policy, self.household.scaled_variables) if self.has_permanent_income else policy

    @property
    def mass(self) -> OverStates:
        """Weights such that the mean of any `x` is `sum(mass * x)`. They sum to one, or to `E[P^power]`."""
        return _masses(self.household, self.method, self.coefficients, self.decision)

    def with_outcomes(self) -> "Population":
        """With whatever `stored` left out of its decision."""
        if self.decision.marginal_value is not None:
            return self
        household: Any = self.household
        return dataclasses.replace(self, decision=household.completed(self.decision, self.inputs))

    def with_coefficients(self, coefficients: OverStates) -> "Population":
        """The same choices, with other households on the states."""
        return dataclasses.replace(self, coefficients=coefficients)

    with_mass = with_coefficients  # pyright: ignore[reportAssignmentType]

    def solved_for(self, household: Household) -> "Population":
        decision = solve_policy(household, self.inputs, self.method, True)[0]
        motion = self.method.motion(household, decision, self.inputs)
        coefficients = solve_distribution(motion, self.method, household, True)[0]
        return Population(household, self.inputs, self.method, decision, coefficients)

    def checks_of_each(self, checks: Callable[["Population"], tuple[Check, ...]]) -> tuple[Check, ...]:
        """Its `checks`, where a life cycle has them for each age."""
        return checks(self)

    def repayment_checks(self, foreseen: ArrayLike) -> tuple[Check, ...]:
        return self.household.repayment_checks(self.decision, self.mass, foreseen, self.inputs)

    def move_checks(self) -> tuple[Check, ...]:
        """That households could make their moves. A lottery that the library built alone needs no check."""
        is_plain = not self.household.may_change_states and self.household.branching(self.decision) is None
        checks = () if is_plain else self.law_of_motion.checks(self.coefficients)
        return tuple(x for x in checks if x.status != Status.GRID_TOP_BINDS or not self.method.top.truncates)

    def doomed_mass(self) -> Scalar:
        """The mass whose debts may prove unpayable under a borrowing limit apart from the grid."""
        return self.household.doomed_mass(self.with_outcomes().decision, self.mass)

    @property
    def law_of_motion(self) -> Motion:
        """The step of `coefficients` from this date to the next."""
        return self.method.motion(self.household, self.decision, self.inputs, self.power)

    @property
    def saves_only(self) -> bool:
        """Whether households move by savings in one asset and by the draw of their state, and by nothing else."""
        return not self.method.is_markov or eqx.filter_eval_shape(lambda: self.law_of_motion).saves_only

    @property
    def tail(self) -> Tail:
        """The tail of assets that theory gives, whether or not the method uses it. On a path, that of its start."""
        return _theoretical_tail(self) if self.solved_tail is None else self.solved_tail

    @property
    def has_permanent_income(self) -> bool:
        return self.household.income_growth() is not None

    def reweighted(self, power: Scalar, again: bool) -> "Population":
        if not again:
            return dataclasses.replace(self, power=power)
        if self.whole_life is None:
            return _reweighted(self, power)
        return cast(Dated, self.whole_life.weighted(power)).population

    def policy_in_tail(self, tail: Tail, depths: np.ndarray) -> tuple[Array, Policy]:
        """The assets at these `depths` of the tail, and the policy there."""
        assets = tail_quadrature.assets_at(tail, self.grid, depths)
        decision = tail_quadrature.decision_at(self.household, self.inputs, self.decision, tail.growth, assets)
        return assets, self._named(assets, decision)

    def totals(self) -> Mapping[str, Scalar]:
        """The mean of each variable. With permanent income, those of the levels."""
        self.refuse_batch()
        return self._totals(self.mass)

    def push_and_total(self) -> tuple[OverStates, Mapping[str, Scalar]]:
        """The next date's coefficients, and today's `totals`."""
        following, mass = self.law_of_motion.push_and_weigh(self.coefficients, self.decision)
        return following, self._totals(self.mass if mass is None else mass)

    def _totals(self, mass: OverStates) -> Mapping[str, Scalar]:
        policy = self.policy
        totals = {name: total(mass * values) for name, values in policy.items()}
        if self.extrapolated:
            far = self.policy_in_tail(self.tail, tail_quadrature.FOR_MEANS)[1]
            means, finite = tail_quadrature.tail_mean(jnp.concatenate(list(far.values())))
            means = (means * jnp.where(finite, 1, jnp.nan)).reshape(len(far), -1)
            totals = {name: totals[name] + mass[:, -1] @ (means[k] - policy[name][:, -1]) for k, name in enumerate(far)}
        return self.named_totals(totals)

    def with_checks(self, checks: tuple[Check, ...]) -> "Population":
        """This population with `checks` as its own, and NaN in place of its numbers unless they all pass."""
        status = status_of(checks)
        decision, coefficients = nan_unless(status == Status.OK, (self.decision, self.coefficients))
        tail = self.solved_tail and nan_unless(_tail_stands(status), self.solved_tail)
        return dataclasses.replace(self, decision=decision, coefficients=coefficients, checks=checks, solved_tail=tail)

    def grid_tops(self, lasting: Decision | None = None) -> Truncations:
        """What the top of each grid cuts off. `lasting` is the policy in the long run, if today's is a passing one."""
        household = self.household
        mass = self.mass
        flows = None
        if lasting is not None and not self.method.is_markov:
            # Along a path, allowing for the kink at the limit would cost as much as moving the distribution.
            mass = self.method.masses(self.coefficients, self.grid)
        if household.may_have_fat_tail or household.mortality(self.inputs) is not None or self.has_permanent_income:
            flows = Flows.of(household, self.inputs, self.power)
        now, later = (household.asset_choices(x) for x in (self.decision, lasting or self.decision))
        return {name: truncation(choice, mass, duration(later[name], mass, flows)) for name, choice in now.items()}

    @property
    def diagnostics(self) -> Mapping[str, Scalar]:
        """The solvers' residuals, the effect of the top of the grid, and Euler errors as a share of consumption."""
        return _diagnostics(without_gradient(self))

    # As moments read it.

    @property
    def extrapolated(self) -> bool:
        return self.method.top.extrapolates

    @property
    def minds_tail(self) -> bool:
        known = self.is_stationary or self.solved_tail is not None
        return self.extrapolated or (not self.method.top.truncates and known and self.household.may_have_fat_tail)

    def as_process(self) -> Process:
        section = self.by_head() if self.method.is_markov else _on_nodes(self.by_head())
        return (StationaryProcess if self.is_stationary else SingleDate)(section, coarse_grid=self.coarse_grid)

    def on_nodes(self) -> "Population":
        """Under a true Markov chain: as it is, or on the fine grid.

        A smooth CDF blurs the jumps that the atom at the limit leaves. If it is stationary, a few steps sharpen them.
        """
        if self.method.is_markov:
            return self
        household, method, decision, mass = on_fine_grid(
            self.household, self.inputs, self.method, self.decision, self.coefficients
        )
        people = dataclasses.replace(self, household=household, method=method, decision=decision, coefficients=mass)
        if not self.is_stationary:
            return people
        motion = people.law_of_motion
        return people.with_mass(jax.lax.fori_loop(0, _SHARPENING_STEPS, lambda _, mass: motion.push(mass), mass))

    def survival(self) -> Float[Array, "states 1"]:
        """The probability of living to the next period."""
        mortality = self.household.mortality(self.inputs)
        return 1 - by_row(self.household, 0.0 if mortality is None else mortality.death)[:, None]

    def kernel(self, following: "Population | None" = None, survival: Array | None = None) -> MotionKernel:
        """The step to the `following` date's cross-section. `survival` is the household's own unless given."""
        following = following or self
        survival = self.survival() if survival is None else survival
        motion = self.law_of_motion.between_choices(following.household.branching(following.decision), self.mass.shape)
        further = -1 - self.household.axis_of(ASSETS)
        return MotionKernel(motion, survival=survival.reshape((*survival.shape, *[1] * further)))

    def as_lotteries(self, mass: OverStates) -> "Population":
        """Under a true Markov chain on the nodes that `mass` lies on: the fine ones, or its own."""
        if self.method.is_markov or self.is_on_fine_grid(mass):
            return self.on_nodes()
        return dataclasses.replace(self, method=Lottery(), coefficients=self.mass)

    def squared_atoms(self, mass: OverStates) -> OverStates:
        if self.is_stationary:
            return stationary_squares(self, mass)
        if self.whole_life is not None:
            return self.whole_life.squared_atoms(mass)
        return super().squared_atoms(mass) if self.atoms is None else self.atoms(mass)

    def near(self, steady: AbstractPopulation) -> "Population":
        return dataclasses.replace(self, atoms=eqx.Partial(stationary_squares, steady))

    def cells(self, values: OverStates) -> Cells:
        return _cells(self.method, self.coefficients, self.grid, values, self.decision.flats)

    def chooses_limit(self) -> OverStates | None:
        if self.household.borrowing_limits(self.inputs) is None:
            return None
        saved = self.decision.variables.get("liquid_savings", self.decision.savings)
        return read_from(self, lambda _: saved <= self.household.least_savings(self.inputs))

    def each_age(self, function: Callable[..., Any], *by_age: Any) -> Any:
        return function(self, *by_age)

    mean_over_ages = each_age

    # As paths read it.

    @property
    def is_stationary(self) -> bool:
        return bool(self.residuals)

    def unchecked(self, keep_tail: bool = True) -> "Population":
        """The numbers of one date alone. Messages are static, so with them each would be another compilation."""
        tail = self.solved_tail if keep_tail else None
        return dataclasses.replace(self, checks=(), residuals={}, solved_tail=tail, atoms=None)

    def at_date(self, household: Household, inputs: Inputs, decision: Decision, coefficients: Array) -> "Population":
        """One date of a path, under the same method."""
        return dataclasses.replace(
            self, household=household, inputs=inputs, decision=decision, coefficients=coefficients
        )

    def row_mass(self) -> ByRow:
        """The mass in each exogenous state in the long run."""
        return Flows.of(self.household, self.inputs).row_mass

    def next_row_mass(self, row_mass: ByRow) -> ByRow:
        """The exogenous states move whatever households choose, so their path is known before any market clears."""
        flows = Flows.of(self.household, self.inputs)
        return flows.chain.push(row_mass) + (0 if flows.births is None else flows.births)

    def wealth_held(self) -> ByRow:
        """Each exogenous state's part of mean assets."""
        return self.mean_by_state(self.assets_held)

    def wealth_saved(self) -> ByRow:
        """Each exogenous state's part of the assets that would be brought in next, if nobody died."""
        return self.mean_by_state(self.household.next_assets(self.decision))

    def wealth_due(self) -> ByRow:
        """What `wealth_held` should be at the next date: the survivors' savings, and the newborns' assets."""
        flows = Flows.of(self.household, self.inputs)
        born = 0 if flows.births is None or flows.newborn_assets is None else flows.births * flows.newborn_assets
        return flows.chain.push(self.wealth_saved()) + born

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one date's states, before any discrete choice."""
        return self.household.shape

    verified = verified
    certainty_checks = certainty_checks
    poverty = poverty

    def is_mortal(self) -> Bool[Array, ""]:
        """Whether every household may die, so that newborns replace them all in the end."""
        return jnp.all(self.survival() < 1)

    def fixed_shares(self) -> Float[Array, " shares"]:
        """The shares of households that deaths shape, if any. A path takes them as fixed, since its births are."""
        flows = Flows.of(self.household, self.inputs)
        return flows.row_mass if flows.selective else jnp.zeros(0)

    def has_same_deaths(self, row_mass: ByRow) -> ArrayLike:
        """Whether as many would die at every date as in this steady state, starting from `row_mass`."""
        fixed = self.fixed_shares()
        return jnp.abs(row_mass - fixed) < 1e-9 if fixed.size else True

    def start_by_age(self, initial: AbstractPopulation | Array) -> tuple["Population | Array", tuple[Check, ...]]:
        """The start of a path, as `each_age` takes it, and the checks that concern all ages together."""
        if not isinstance(initial, Population | Array):
            raise SolveError("The initial population is that of a LifeCycle, but the final one is not.")
        return initial, ()

    def after_path(self, as_date: "Population") -> "Population":
        """This steady state, as moments read it past the end of a path. `as_date` has it in the form of a date."""
        return dataclasses.replace(self, checks=())

    def date_of_path(self, date: ArrayLike, final: "Population", checks: tuple[Check, ...]) -> Dated:
        """One of these stacked populations, which the steady state `final` follows."""
        return Dated(timeline=self, date=date, checks=checks, final_population=final)


_on_nodes = filter_jit(Population.on_nodes)


@eqx.filter_custom_jvp
def _flows_of_outcomes(people: Population) -> dict[str, OverStates]:
    """Zeros. The conditions are read only if a derivative is taken."""
    return {name: zeros_reading(x, people.coefficients) for name, x in people.decision.variables.items()}


@_flows_of_outcomes.def_jvp
def _flows_of_outcomes_jvp(primals: tuple[Population], tangents: tuple[Any]) -> tuple[Any, Any]:
    return _flows_of_outcomes(*primals), eqx.filter_jvp(_flows_across_own_edges, primals, tangents)[1]


@filter_jit
def _flows_across_own_edges(people: Population) -> dict[str, OverStates]:
    household = people.household
    decision = people.decision
    traced = with_conditions(lambda: household.outcomes_again(decision, people.inputs))
    conditions = {name: found for name, (_, found) in traced.items()}
    mass = people.mass
    policy = people._named(people.grid, decision)

    def flow(values: OverStates, own: Sequence[Condition]) -> OverStates:
        """Where the lumps are known, a variable that marks a group is judged at its fixed edges too."""
        if not own or not (people.is_stationary or people.atoms):
            return flow_across_edges(values, own, mass, policy, None)
        marks_group = jnp.all((values == 0) | (values == 1))
        as_share = flow_across_edges(jnp.where(marks_group, values, 0), own, mass, policy, people)
        return as_share + flow_across_edges(jnp.where(marks_group, 0, values), own, mass, policy, None)

    return {name: flow(values, conditions.get(name, ())) for name, values in decision.variables.items()}


@filter_jit
def _cells(
    method: Method, coefficients: OverStates, grid: Float[Array, " nodes"], values: OverStates, flats: Flats | None
) -> Cells:
    return method.cells(coefficients, grid, values, flats and flats.corners(grid))


@filter_jit
def _masses(household: Household, method: Method, coefficients: OverStates, decision: Decision) -> OverStates:
    return pushed(listed(household.branching(decision)), method.masses(coefficients, household.grid, decision))


@filter_jit
def _distribution(
    method: Method, coefficients: OverStates, grid: Float[Array, " nodes"], flats: Flats | None
) -> OverStates:
    """It takes the stacked populations of a batch or a path too."""
    corners = () if flats is None else (flats.corners(grid),)
    signature = "(s,c),(n)" + ",(n)" * len(corners) + "->(s,n)"
    return jnp.vectorize(method.to_distribution, signature=signature)(coefficients, grid, *corners)


def _tail_stands(status: Array) -> Bool[Array, ""]:
    """The tail is still reported after the failures that it explains."""
    explained = [Status.OK, Status.NO_STATIONARY_DISTRIBUTION, Status.INFINITE_MOMENT]
    return jnp.any(status == np.array(explained))


@filter_jit
def _diagnostics(people: Population) -> Mapping[str, Scalar]:
    found = {f"{name}_residual": value for name, value in people.residuals.items()}
    household = people.household
    decision = people.decision
    if people.extrapolated:
        found["mass_in_tail"] = jnp.sum(people.mass[:, -1])
        if "consumption" in decision.variables:
            found["apc_error"] = tail_quadrature.apc_errors(household, people.inputs, decision, people.tail.growth)[-1]
    else:
        found |= worst(people.grid_tops())
    if people.extrapolated or (people.is_stationary and household.may_have_fat_tail):
        found["tail_exponent"] = people.tail.exponent
    if decision.jumps is not None:
        found["mass_beside_jumps"] = jnp.sum(people.mass * decision.jumps)
    errors = household.euler_errors(decision, people.method.policy_interpolation, people.inputs)
    if people.is_stationary and errors is not None:
        found["mean_euler_error"] = jnp.sum(jnp.abs(people.mass) * errors)
        found["max_euler_error"] = jnp.max(jnp.where(people.mass < 1e-8, 0, errors))
    return Named("diagnostic", found)


@filter_jit
def _theoretical_tail(people: Population) -> Tail:
    flows = Flows.of(people.household, people.inputs, people.power)
    return nan_unless(_tail_stands(people.status), theory_of(people.household, people.inputs, flows))


@filter_jit
def _reweighted(people: Population, power: Scalar) -> Population:
    people = dataclasses.replace(people, power=power)
    motion = people.law_of_motion
    checks = people.checks + existence_checks(people.household, people.inputs, people.method, motion, power)
    coefficients, found = solve_distribution(motion, people.method, people.household, status_of(checks) == Status.OK)
    residuals = {**people.residuals, "distribution": found.residual}
    people = dataclasses.replace(people, coefficients=coefficients, residuals=residuals, solved_tail=motion.tail)
    checks += distribution_checks(people.household, people.method, found, without_gradient(people).grid_tops)
    return people.with_checks(checks)
