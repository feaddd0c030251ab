"""A population at one date: who holds what, and what they choose."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.core.parameters import Named, Scalar, as_float, without_gradient
from jaxhet.core.status import Check, SolveError, Status, is_concrete, nan_unless, raise_on_failure, require, status_of
from jaxhet.distributions.atoms import stationary_squares
from jaxhet.distributions.demography import ByRow, Flows, by_row
from jaxhet.distributions.destitution import typical_decision
from jaxhet.distributions.diagnostics import diagnostics_of
from jaxhet.distributions.distribution_motion import DistributionMotion
from jaxhet.distributions.edges import flow_across_edges, zeros_reading
from jaxhet.distributions.households import Households
from jaxhet.distributions.invariant import distribution_checks, existence_checks, solve_distribution
from jaxhet.distributions.kernels import MotionKernel
from jaxhet.distributions.methods import tail_quadrature
from jaxhet.distributions.methods.base import Cells, Method, Motion
from jaxhet.distributions.methods.fine_grid import on_fine_grid
from jaxhet.distributions.methods.lottery import Lottery
from jaxhet.distributions.methods.pareto import Tail, theory_of
from jaxhet.distributions.methods.staged import by_state
from jaxhet.distributions.methods.top import Truncations, duration, truncation
from jaxhet.distributions.permanent_income import NORMALIZED, Policy, normalized
from jaxhet.distributions.process import Alone, Process, Steady, read_from
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.households.flats import Flats
from jaxhet.households.limits import doomed_mass, repayment_checks
from jaxhet.numerics.linear.dense import total
from jaxhet.runtime.conditions import with_conditions
from jaxhet.runtime.devices import is_untraced
from jaxhet.runtime.jit import filter_jit

# Steps of the fine lottery, after which transition probabilities match those from its own fixed point to 0.01 points.
_SHARPENING_STEPS = 32


class Population(Households):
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
    checks: tuple[Check, ...]
    residuals: dict[str, Scalar]
    """The largest residual of each fixed point that was solved. Only a stationary population has any."""
    solved_tail: Tail | None
    power: Scalar | None
    """The power of permanent income that weights the distribution, if `weighted` chose one."""

    def __init__(
        self,
        household: Household,
        inputs: Inputs,
        method: Method,
        decision: Decision,
        distribution: OverStates | None = None,
        checks: tuple[Check, ...] = (),
        residuals: dict[str, Scalar] | None = None,
        solved_tail: Tail | None = None,
        power: Scalar | None = None,
        *,
        coefficients: OverStates | None = None,
    ) -> None:
        if distribution is not None:
            coefficients = method.from_distribution(distribution, household.grid)
        if coefficients is None:
            raise TypeError("A Population needs a distribution.")
        self.household, self.inputs, self.method, self.decision = household, inputs, method, decision
        self.coefficients, self.checks, self.residuals = coefficients, checks, {} if residuals is None else residuals
        self.solved_tail, self.power = solved_tail, power

    @property
    def distribution(self) -> OverStates:
        """Masses on the nodes under `Lottery`. Under `DEGM`, the CDF at the nodes, which starts with the atom."""
        if self.lists_moves:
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
        return self._named(self.grid, self._across_edges(typical_decision(self.household, self.inputs, self.decision)))

    def _across_edges(self, decision: Decision) -> Decision:
        """`decision`, with derivatives that allow for the conditions among a user's outcomes."""
        if not self.household.written_by_user or is_untraced(decision) or self.is_batch():
            return decision
        flows = _flows_of_outcomes(self.unchecked(keep_tail=False))
        return dataclasses.replace(
            decision, variables={name: x + flows[name] for name, x in decision.variables.items()}
        )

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
        if self.lists_moves:
            branching = self.household.branching(self.decision)
            return self.coefficients if branching is None else branching.push(self.coefficients)
        return _masses(self.method, self.coefficients, self.grid, self.decision)

    def mean_by_state(self, values: Array | float) -> Float[Array, " states"]:
        """Each exogenous state's part of the mean of `values`."""
        return by_state(self.mass * values, self.household.state_axis - len(self.household.shape) + self.mass.ndim)

    def with_outcomes(self) -> "Population":
        """With whatever `stored` left out of its decision."""
        if self.decision.marginal_value is not None:
            return self
        household: Any = self.household
        marginal_value, variables = household.affordable_outcomes(self.decision.savings, self.inputs)
        outcomes = {"marginal_value": marginal_value, "variables": dict(sorted(variables.items()))}
        return dataclasses.replace(self, decision=dataclasses.replace(self.decision, **outcomes))

    def with_coefficients(self, coefficients: OverStates) -> "Population":
        """The same choices, with other households on the states."""
        return dataclasses.replace(self, coefficients=coefficients)

    with_mass = with_coefficients  # pyright: ignore[reportAssignmentType]

    def checks_of_each(self, checks: Callable[["Population"], tuple[Check, ...]]) -> tuple[Check, ...]:
        """Its `checks`, where a life cycle has them for each age."""
        return checks(self)

    def repayment_checks(self, foreseen: ArrayLike) -> tuple[Check, ...]:
        household: Any = self.household
        limited = household.has_separate_limit
        return repayment_checks(household, self.decision, self.mass, self.inputs, foreseen) if limited else ()

    def doomed_mass(self) -> Scalar:
        """The mass whose debts may prove unpayable under a borrowing limit apart from the grid."""
        if not self.household.has_separate_limit:
            return jnp.zeros(())
        return doomed_mass(self.with_outcomes().decision, self.mass)

    @property
    def motion(self) -> "Motion | DistributionMotion":
        """The law of motion from this date to the next: `push(distribution)`, and its transpose `pull`."""
        return DistributionMotion(self) if self.method.moves_cell_means else self.law_of_motion

    @property
    def law_of_motion(self) -> Motion:
        """`motion`, for `coefficients`."""
        return self.method.motion(self.household, self.decision, self.inputs, self.power)

    @property
    def tail(self) -> Tail:
        """The tail of assets that theory gives, whether or not the method uses it. On a path, that of its start."""
        return _theoretical_tail(self) if self.solved_tail is None else self.solved_tail

    @property
    def has_permanent_income(self) -> bool:
        return self.household.income_growth() is not None

    @property
    def in_levels(self) -> bool:
        return self.power is None and self.has_permanent_income

    def weighted(self, power: ArrayLike) -> "Population":
        """The stationary measure that counts a household `P^power` times, so that its mean of `x` is `E[P^power x]`.

        `P` is permanent income. The total mass is `E[P^power]`, and if that is infinite this fails.
        """
        if not self.has_permanent_income:
            raise SolveError(f"{type(self.household).__name__} has no permanent income to weight by.")
        if isinstance(power, int) and power == 1 and self.power is None:
            return dataclasses.replace(self, power=jnp.ones((), self.grid.dtype))
        if not self.residuals:
            raise SolveError(
                "Away from the steady state only means of levels are kept, since other moments need a measure of "
                "their own. Use path_mean, which moves that measure along the path.",
                Status.UNDEFINED_MOMENT,
            )
        people = _reweighted(self, as_float(power))
        if is_concrete(self.checks) and self.ok:
            raise_on_failure(people.checks)
        return people

    def by_head(self) -> "Population":
        """The population in which shares are shares of households: this one, unless it is in levels."""
        if self.power is None:
            return self.weighted(0) if self.in_levels else self
        mass = total(self.mass)
        message = "This weighted measure has mass {total:.6g}, not one, so it has means only. Use weighted(0)."
        is_distribution = Check(~(jnp.abs(mass - 1) > 1e-6), Status.UNDEFINED_MOMENT, message, total=mass)
        return dataclasses.replace(self, coefficients=require(self.coefficients, is_distribution))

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
        if self.method.top.extrapolates:
            far = self.policy_in_tail(self.tail, tail_quadrature.FOR_MEANS)[1]
            means, finite = tail_quadrature.tail_mean(jnp.concatenate(list(far.values())))
            means = (means * jnp.where(finite, 1, jnp.nan)).reshape(len(far), -1)
            totals = {name: totals[name] + mass[:, -1] @ (means[k] - policy[name][:, -1]) for k, name in enumerate(far)}
        if self.in_levels:
            totals = {name.removeprefix(NORMALIZED): x for name, x in totals.items() if name.startswith(NORMALIZED)}
        return Named("variable", totals)

    def with_checks(self, checks: tuple[Check, ...]) -> "Population":
        """This population with `checks` as its own, and NaN in place of its numbers unless they all pass."""
        status = status_of(checks)
        decision, coefficients = nan_unless(status == Status.OK, (self.decision, self.coefficients))
        tail = self.solved_tail and nan_unless(_tail_stands(status), self.solved_tail)
        return dataclasses.replace(self, decision=decision, coefficients=coefficients, checks=checks, solved_tail=tail)

    def grid_tops(self, lasting: Decision | None = None) -> Truncations:
        """What the top of each grid cuts off. `lasting` is the policy in the long run, if today's is a passing one."""
        household, mass, flows = self.household, self.mass, None
        if not self.lists_moves:
            # Along a path, allowing for the kink at the limit would cost as much as moving the distribution.
            mass = mass if lasting is None else self.method.masses(self.coefficients, self.grid)
            if household.may_have_fat_tail or household.mortality(self.inputs) is not None or self.has_permanent_income:
                flows = Flows.of(household, self.inputs, self.power)
        now, later = (household.asset_choices(x) for x in (self.decision, lasting or self.decision))
        return {name: truncation(choice, mass, duration(later[name], mass, flows)) for name, choice in now.items()}

    @property
    def diagnostics(self) -> Mapping[str, Scalar]:
        """The solvers' residuals, the effect of the top of the grid, and Euler errors as a share of consumption."""
        return diagnostics_of(without_gradient(self))

    def _title(self, size: str) -> str:
        return size + ("" if self.power is None else f", weighted by permanent income^{float(self.power):g}")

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
        return (Steady if self.is_stationary else Alone)(section, coarse_grid=self.coarse_grid)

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
        following, survival = following or self, self.survival() if survival is None else survival
        motion = self.law_of_motion.between_choices(following.household.branching(following.decision), self.mass.shape)
        further = self.coefficients.ndim - self.household.state_axis - 2
        return MotionKernel(motion, survival=survival.reshape((*survival.shape, *[1] * further)))

    def as_lotteries(self) -> "Population":
        """Under a true Markov chain on its own nodes."""
        return self if self.method.is_markov else dataclasses.replace(self, method=Lottery(), coefficients=self.mass)

    def squared_atoms(self, mass: OverStates) -> OverStates:
        return stationary_squares(self.as_lotteries().kernel(), self.decision.savings, mass)

    def cells(self, values: OverStates) -> Cells:
        return _cells(self.method, self.coefficients, self.grid, values, self.decision.flats)

    def mass_at_lowest_node(self) -> Scalar:
        return jnp.sum(self.distribution[:, 0])

    def chooses_limit(self) -> OverStates | None:
        if not self.household.has_separate_limit:
            return None
        return read_from(self, lambda _: self.decision.savings <= self.household.least_savings(self.inputs))

    def each_age(self, function: Callable[..., Any], *by_age: Any) -> Any:
        return function(self, *by_age)

    mean_over_ages = each_age

    # As paths read it.

    @property
    def is_stationary(self) -> bool:
        return bool(self.residuals)

    def unchecked(self, keep_tail: bool = True) -> "Population":
        """The numbers of one date alone. Messages are static, so with them each would be another compilation."""
        return dataclasses.replace(self, checks=(), residuals={}, solved_tail=self.solved_tail if keep_tail else None)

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
    household, decision = people.household, people.decision
    traced = with_conditions(lambda: household.outcomes_again(decision, people.inputs))
    conditions = {name: found for name, (_, found) in traced.items()}
    mass, policy = people.mass, people._named(people.grid, decision)
    return {
        name: flow_across_edges(values, conditions.get(name, ()), mass, policy, None)
        for name, values in decision.variables.items()
    }


@filter_jit
def _cells(
    method: Method, coefficients: OverStates, grid: Float[Array, " nodes"], values: OverStates, flats: Flats | None
) -> Cells:
    return method.cells(coefficients, grid, values, flats and flats.corners(grid))


@filter_jit
def _masses(method: Method, coefficients: OverStates, grid: Float[Array, " nodes"], decision: Decision) -> OverStates:
    return method.masses(coefficients, grid, decision)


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
def _theoretical_tail(people: Population) -> Tail:
    flows = Flows.of(people.household, people.inputs, people.power)
    return nan_unless(_tail_stands(people.status), theory_of(people.household, people.inputs, flows))


@filter_jit
def _reweighted(people: Population, power: Scalar) -> Population:
    people = dataclasses.replace(people, power=power)
    household, inputs, method, motion = people.household, people.inputs, people.method, people.law_of_motion
    checks = people.checks + existence_checks(household, inputs, method, motion, power)
    coefficients, found = solve_distribution(motion, method, household.shape, status_of(checks) == Status.OK)
    residuals = {**people.residuals, "distribution": found.residual}
    people = dataclasses.replace(people, coefficients=coefficients, residuals=residuals, solved_tail=motion.tail)
    checks += distribution_checks(household, method, found, without_gradient(people).grid_tops)
    return people.with_checks(checks)
