"""A population at one date: who holds what, and what they choose."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.distributions import beyond
from jaxhet.distributions.flows import Flows, by_row
from jaxhet.distributions.levels import NORMALIZED, Policy, Variable, normalized, split_level
from jaxhet.distributions.method import Cells, Method, Motion
from jaxhet.distributions.pareto import Tail, limiting_growth, tail_of
from jaxhet.distributions.settling import distribution_checks, existence_checks, lost_at_top, solve_distribution
from jaxhet.households.base import Decision, Household, Inputs, OneAssetHousehold, OverStates
from jaxhet.households.policy import euler_errors
from jaxhet.numerics.parameters import Named, as_float, without_gradient
from jaxhet.numerics.status import (
    Check,
    Checked,
    SolveError,
    Status,
    is_concrete,
    nan_unless,
    raise_on_failure,
    require,
    status_of,
)
from jaxhet.numerics.tables import table

Scalar = Float[Array, ""]


class Population(Checked):
    """Households' decisions and their distribution, measured after the period's draw and before they choose.

    Arrays have a row for each exogenous state and a column for each node of the grid. After a failure they are NaN.
    With permanent income, the distribution weights each household by it; `weighted` gives the other measures.
    """

    household: Household
    inputs: Inputs
    method: Method
    decision: Decision
    distribution: OverStates
    """In the method's own form: masses under `Lottery`, CDFs under `DEGM`."""
    checks: tuple[Check, ...] = ()
    residuals: dict[str, Scalar] = eqx.field(default_factory=dict)
    """The largest residual of each fixed point that was solved. Only a stationary population has any."""
    solved_tail: Tail | None = None
    power: Scalar | None = None
    """The power of permanent income that weights the distribution, if `weighted` chose one."""

    @property
    def grid(self) -> Float[Array, " nodes"]:
        return self.household.grid

    @property
    def policy(self) -> Mapping[str, OverStates]:
        """`"assets"` (brought in), `"savings"` (chosen), `"marginal_value"`, and what else the household reports.

        With permanent income these are `"normalized_assets"` and so on.
        """
        return self._named(self.grid, self.decision)

    def _named(self, assets: Array, decision: Decision) -> Policy:
        own = {"assets": jnp.broadcast_to(assets, decision.savings.shape), "savings": decision.savings}
        policy = Named("variable", {**own, **decision.variables, "marginal_value": decision.marginal_value})
        return normalized(policy, self.household.scaled_variables) if self._has_permanent_income else policy

    @property
    def mass(self) -> OverStates:
        """Weights such that the mean of any `x` is `sum(mass * values(x))`. They sum to one, or to `E[P^power]`."""
        return _masses(self.method, self.distribution, self.grid)

    @property
    def motion(self) -> Motion:
        """The law of motion from this date to the next."""
        weighting = () if self.power is None else (self.power,)
        return self.method.motion(self.household, self.decision, self.inputs, *weighting)

    @property
    def survival(self) -> Float[Array, "states 1"]:
        """The probability of living to the next period."""
        mortality = self.household.mortality(self.inputs)
        return 1 - by_row(self.household, 0.0 if mortality is None else mortality.death)[:, None]

    @property
    def extrapolated(self) -> bool:
        """Whether the top node stands for a Pareto tail."""
        return self.method.tail == "pareto"

    @property
    def tail(self) -> Tail:
        """The tail of assets that theory gives at these inputs, whether or not the method uses it."""
        return _tail(self) if self.solved_tail is None else self.solved_tail

    def stationary_only(self) -> str | None:
        """Why no transition or perturbation can start from this population, if none can."""
        tail = (
            'A Pareto tail describes a steady state only. For dynamics, solve with tail="truncate", or on a grid long '
            "enough to need no tail with method=DEGM() or Lottery()."
        )
        return self.household.stationary_only() or (tail if self.extrapolated else None)

    @property
    def _has_permanent_income(self) -> bool:
        return self.household.income_growth() is not None

    @property
    def _in_levels(self) -> bool:
        return self.power is None and self._has_permanent_income

    def weighted(self, power: ArrayLike) -> "Population":
        """The stationary measure that counts a household `P^power` times, so that its mean of `x` is `E[P^power x]`.

        `P` is permanent income. The total mass is `E[P^power]`, and if that is infinite this fails.
        """
        if not self._has_permanent_income:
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
            return self.weighted(0) if self._in_levels else self
        total = jnp.sum(self.mass)
        message = "This weighted measure has mass {total:.6g}, not one, so it has means only. Use weighted(0)."
        is_distribution = Check(~(jnp.abs(total - 1) > 1e-6), Status.UNDEFINED_MOMENT, message, total=total)
        return dataclasses.replace(self, distribution=require(self.distribution, is_distribution))

    def values(
        self, *variables: Variable, combine: Callable[..., Array] = lambda x: x, where: ArrayLike | None = None
    ) -> OverStates:
        """A variable at every state, or `combine` of several. Under a Pareto tail, the top column is the tail's mean.

        It fails if that mean is infinite, or if the grid cuts off a fat tail that holds over 1% of the whole mean.
        `where`, an array of shares, says whose tail counts for that.
        """
        self._refuse_levels(*variables)
        values = combine(*map(self._on_grid, variables))
        watched = self.method.tail is None and bool(self.residuals) and self.household.may_have_fat_tail
        if not self.extrapolated and not watched:
            return values
        tail = self.tail
        mean, finite = beyond.tail_mean(combine(*self._beyond(variables, tail, beyond.FOR_MEANS)))
        shares = jnp.broadcast_to(jnp.asarray(1 if where is None else where, values.dtype), values.shape)
        checks = _tail_checks(self, without_gradient((tail, values, mean)), finite, shares)
        if self.extrapolated:
            values = values.at[:, -1].set(jnp.where(finite, mean, values[:, -1]))
        return require(values, *checks)

    def _refuse_levels(self, *variables: Variable) -> None:
        if self._in_levels:
            for variable in variables:
                self._on_grid(variable)
            raise SolveError("This population weights households by permanent income. Use by_head() or weighted().")

    def _on_grid(self, variable: Variable) -> OverStates:
        if isinstance(variable, str):
            return self.policy[variable]
        values, shape = jnp.asarray(variable(self.policy) if callable(variable) else variable), self.distribution.shape
        if values.ndim and (values.ndim != 2 or any(n not in (1, m) for n, m in zip(values.shape, shape, strict=True))):
            raise SolveError(
                f"A variable needs the shape (states, nodes) = {shape}; got {values.shape}. "
                "Write one that depends on the state alone as x[:, None], and on assets alone as x[None, :]."
            )
        return jnp.broadcast_to(values.astype(self.distribution.dtype), shape)

    def _policy_at(self, tail: Tail, assets: Array) -> Policy:
        return self._named(assets, beyond.decision_at(self.household, self.inputs, self.decision, tail.growth, assets))

    def _beyond(self, variables: tuple[Variable, ...], tail: Tail, depths: np.ndarray) -> list[beyond.AtDepths]:
        """The variables above the grid."""
        assets = beyond.assets_at(tail, self.grid, depths)
        policy, shape = self._policy_at(tail, assets), (self.distribution.shape[0], depths.size)

        def evaluate(variable: Variable) -> Array:
            if isinstance(variable, str):
                return policy[variable]
            if callable(variable):
                try:
                    return jnp.broadcast_to(jnp.asarray(variable(policy), assets.dtype), shape)
                except (TypeError, ValueError):
                    pass  # it holds an array over the grid's own nodes, so it is continued as one
            return beyond.continued(self._on_grid(variable), self.grid, assets)

        return list(map(evaluate, variables))

    def expectation(self, values: OverStates) -> Scalar:
        """The sum over this measure of what `values` returned."""
        return jnp.sum(self.mass * values)

    def mean(self, variable: Variable) -> Scalar:
        """`E[x]`. With permanent income, `x` may be in levels, and the measure that it needs is used."""
        if not self._in_levels:
            return self.expectation(self.values(variable))
        power, at_unit_income = split_level(variable, self.policy)
        return self.weighted(power).mean(at_unit_income)

    def central_moment(self, *variables: Variable) -> Scalar:
        """`E[(x - E[x]) (y - E[y]) ...]`."""
        if not self._in_levels:
            people = self.by_head()
            means = [people.mean(variable) for variable in variables]

            def centred(*values: Array) -> Array:
                return _product(*(x - mean for x, mean in zip(values, means, strict=True)))

            return people.expectation(people.values(*variables, combine=centred))
        parts, measures = [split_level(variable, self.policy) for variable in variables], {}

        def raw(chosen: list[int]) -> Scalar:
            power = sum(parts[k][0] for k in chosen)
            key = power if isinstance(power, int) else tuple(chosen)
            people = measures[key] = measures[key] if key in measures else self.weighted(power)
            return people.expectation(people.values(*(parts[k][1] for k in chosen), combine=_product))

        means, total = [raw([k]) for k in range(len(parts))], 0
        for taken in itertools.product((True, False), repeat=len(parts)):
            chosen = [k for k, take in enumerate(taken) if take]
            rest = math.prod(-mean for mean, take in zip(means, taken, strict=True) if not take)
            total += rest * (raw(chosen) if len(chosen) > 1 else means[chosen[0]] if chosen else 1)
        return jnp.asarray(total)

    def covariance(self, x: Variable, y: Variable) -> Scalar:
        return self.central_moment(x, y)

    def cells(self, variable: Variable) -> Cells:
        """The distribution of `variable`, in pieces. Those of a Pareto tail come last in each row."""
        self._refuse_levels(variable)
        cells = _cells(self.method, self.distribution, self.grid, self._on_grid(variable))
        if not self.extrapolated:
            return cells
        return beyond.with_tail_pieces(cells, *self._beyond((variable,), self.tail, beyond.FOR_RANKS))

    def require_light_tail(self, variable: Variable) -> Scalar:
        """Zero, if the variance of `variable` is finite and the nodes hold it to within 1%; otherwise a failure."""
        if not self.extrapolated and not self.household.may_have_fat_tail:
            return jnp.zeros((), self.grid.dtype)
        people = without_gradient(self)
        values, whole = people.values(variable), people.central_moment(variable, variable)
        missed = whole - people.expectation((values - people.expectation(values)) ** 2)
        message = (
            "A share {share:.2g} of the variance lies inside the Pareto tail, where households cannot be followed over "
            "time. Raise the top of the grid, or use a variable with a thinner tail, such as a log."
        )
        light = Check(~(missed > 0.01 * whole), Status.UNDEFINED_MOMENT, message, share=missed / whole)
        return require(0 * whole, light)

    def totals(self) -> Mapping[str, Scalar]:
        """The mean of each variable. With permanent income, those of the levels."""
        policy, mass = self.policy, self.mass
        totals = {name: jnp.sum(mass * values) for name, values in policy.items()}
        if self.extrapolated:
            far = self._policy_at(self.tail, beyond.assets_at(self.tail, self.grid, beyond.FOR_MEANS))
            means, finite = beyond.tail_mean(jnp.concatenate(list(far.values())))
            means = (means * jnp.where(finite, 1, jnp.nan)).reshape(len(far), -1)
            totals = {name: totals[name] + mass[:, -1] @ (means[k] - policy[name][:, -1]) for k, name in enumerate(far)}
        if self._in_levels:
            totals = {name.removeprefix(NORMALIZED): x for name, x in totals.items() if name.startswith(NORMALIZED)}
        return Named("variable", totals)

    def spoiled(self, checks: tuple[Check, ...]) -> "Population":
        """This population with `checks` as its own, and NaN in place of its numbers unless they all pass."""
        status = status_of(checks)
        decision, distribution = nan_unless(status == Status.OK, (self.decision, self.distribution))
        tail = self.solved_tail and nan_unless(_tail_stands(status), self.solved_tail)
        return dataclasses.replace(self, decision=decision, distribution=distribution, checks=checks, solved_tail=tail)

    def top_of_grid(self) -> tuple[Scalar, Scalar]:
        """The mass that would save above the grid, and roughly the share of mean assets that stopping it loses."""
        return lost_at_top(self.household, self.inputs, self.decision, self.mass, self.power)

    @property
    def diagnostics(self) -> Mapping[str, Scalar]:
        """The solvers' residuals, the effect of the top of the grid, and Euler errors as a share of consumption."""
        return _diagnostics(without_gradient(self))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.distribution.ndim != 2:
            return f"Population(shape={self.distribution.shape}, method={self.method})"
        if not self.ok:
            return f"Population: {Status(int(self.status)).name}\n{self.message}"
        states, nodes = self.distribution.shape
        means = [(name, value) for name, value in _totals(self).items() if name != "marginal_value"]
        sections = {"Inputs": self.inputs.items(), "Means": means, "Diagnostics": self.diagnostic_rows()}
        weights = "" if self.power is None else f", weighted by permanent income^{float(self.power):g}"
        return table(f"Population: {states} states x {nodes} nodes, {type(self.method).__name__}{weights}", sections)

    def diagnostic_rows(self) -> list[tuple[str, str]]:
        found = dict(self.diagnostics)
        exponent = float(found.pop("tail_exponent", math.inf))
        rows = [(name.replace("_", " "), f"{float(value):.1e}") for name, value in found.items()]
        if self.extrapolated:
            rows.append(("tail exponent", "none: the tail is thin" if math.isinf(exponent) else f"{exponent:.6g}"))
        elif math.isfinite(exponent):
            rows.append(("tail exponent", f'{exponent:.6g}, cut off by the grid: see Lottery(tail="pareto")'))
        return rows


def _product(first: Array, *rest: Array) -> Array:
    return math.prod(rest, start=first)


@eqx.filter_jit
def _masses(method: Method, distribution: OverStates, grid: Float[Array, " nodes"]) -> OverStates:
    return method.masses(distribution, grid)


@eqx.filter_jit
def _cells(method: Method, distribution: OverStates, grid: Float[Array, " nodes"], values: OverStates) -> Cells:
    return method.cells(distribution, grid, values)


@eqx.filter_jit
def _totals(people: Population) -> Mapping[str, Array]:
    return people.totals()


def _tail_stands(status: Array) -> Bool[Array, ""]:
    """The tail is still reported after the failures that it explains."""
    explained = [Status.OK, Status.NO_STATIONARY_DISTRIBUTION, Status.INFINITE_MOMENT]
    return jnp.any(status == np.array(explained))


@eqx.filter_jit
def _tail(people: Population) -> Tail:
    flows = Flows.of(people.household, people.inputs, people.power)
    return nan_unless(_tail_stands(people.status), tail_of(flows, limiting_growth(people.household, people.inputs)))


@eqx.filter_jit
def _tail_checks(people: Population, found: tuple, finite: Array, shares: OverStates) -> tuple[Check, ...]:
    resolved = people.extrapolated and people.motion.emphasis is not None
    return beyond.moment_checks(found, finite, people.mass, shares, people.extrapolated, resolved)


@eqx.filter_jit
def _reweighted(people: Population, power: Scalar) -> Population:
    people = dataclasses.replace(people, power=power)
    household, inputs, method, motion = people.household, people.inputs, people.method, people.motion
    checks = people.checks + existence_checks(household, inputs, method, motion, power)
    distribution, found = solve_distribution(motion, method, household.shape, status_of(checks) == Status.OK)
    residuals = {**people.residuals, "distribution": found.residual}
    people = dataclasses.replace(people, distribution=distribution, residuals=residuals, solved_tail=motion.tail)
    return people.spoiled(checks + distribution_checks(household, method, found, without_gradient(people).top_of_grid))


@eqx.filter_jit
def _diagnostics(people: Population) -> Mapping[str, Array]:
    found = {f"{name}_residual": value for name, value in people.residuals.items()}
    household, decision = people.household, people.decision
    consumes = "consumption" in decision.variables
    if people.extrapolated:
        found["mass_in_tail"] = jnp.sum(people.mass[:, -1])
        if consumes:
            found["apc_error"] = beyond.apc_errors(household, people.inputs, decision, people.tail.growth)[-1]
    else:
        found["mass_at_top"], found["assets_lost_at_top"] = people.top_of_grid()
    if people.extrapolated or (people.residuals and household.may_have_fat_tail):
        found["tail_exponent"] = people.tail.exponent
    if people.residuals and consumes and isinstance(household, OneAssetHousehold):
        errors = euler_errors(household, decision, people.inputs, people.method.policy_interpolation)
        found["mean_euler_error"] = jnp.sum(jnp.abs(people.mass) * errors)
        found["max_euler_error"] = jnp.max(jnp.where(people.mass < 1e-8, 0, errors))
    return Named("diagnostic", found)
