"""A discrete choice before saving, with extreme-value taste shocks or without."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.chains.long_run import reachable
from jaxhet.core.parameters import Numbers, as_float, forwards, get_parameter, with_parameters
from jaxhet.core.status import Check, SolveError, Status, at_failure
from jaxhet.households import valued
from jaxhet.households.base import DESTITUTE, Decision, Future, Inputs
from jaxhet.households.choice_solver import ChoiceProblem
from jaxhet.households.crossing import change_in, saving_moves
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.moves import Choose, Merge, Move, Switch
from jaxhet.households.valued import Plan, Rows, Stacked, best_plan, last_plan, packed, unpacked
from jaxhet.households.wrapper import Adjusted, Wrapper
from jaxhet.numerics.interpolation import Interpolation, pad_ends
from jaxhet.runtime.devices import materialize

ByOption = Float[Array, "statuses options states nodes"]
Result = TypeVar("Result")

_SAME_FOR_ALL = ("grid", "transition", "initial", "shares", "death", "newborn_assets")


@forwards("household", "with_bequest")
class DiscreteChoice(Wrapper):
    """`household`, which first picks one of several options, such as whether to work.

    A period starts with a status, an exogenous state and assets. Option `d` is worth
    `v_d = max u + beta E V' - costs[status, d]`, plus an extreme-value shock of scale `s = taste_scale`. So
    `V = s log sum exp(v_d / s)`, and `d` is picked with probability `exp((v_d - V) / s)`. With `s = 0` the best is
    picked, and a tie goes to the first. A cost of `inf` forbids an option, and so does a budget that cannot pay for it.

    `next_status[d]` holds the probabilities of the next status after option `d`; by default it is `d` itself.
    `input_profiles` multiplies inputs, and `profiles` replaces parameters of the household by path. Each has an entry
    for each option, or for each `[status, option]`. Newborns have status 0.

    Policies and `mass` have the shape `(statuses, options, states, nodes)`, and `distribution` lacks the options. The
    variables `"status"`, `"option"`, `"probability"`, `"value"` (`V`) and `"effective_labor"` (efficiency times the
    profile of `w`) join the household's. A household of your own needs a field `beta` and the outcome `"utility"`.
    """

    household: OneAssetHousehold
    taste_scale: Float[Array, ""]
    costs: Float[Array, "statuses options"]
    """Zero where an option is forbidden."""
    allowed: Bool[Array, "statuses options"]
    next_status: Float[Array, "options statuses"]
    input_profiles: dict[str, Float[Array, "*statuses options"]]
    profiles: dict[str, Float[Array, "..."]]
    by_status: tuple[str, ...] = eqx.field(static=True)
    """The profiles that have an axis of statuses."""
    own_solver = ChoiceProblem  # pyright: ignore[reportAssignmentType]

    def __init__(
        self,
        household: OneAssetHousehold,
        *,
        taste_scale: ArrayLike,
        costs: Numbers,
        next_status: Numbers | None = None,
        input_profiles: Mapping[str, Numbers] | None = None,
        profiles: Mapping[str, Numbers] | None = None,
    ) -> None:
        self.household, self.taste_scale, costs = household, as_float(taste_scale), jnp.atleast_2d(as_float(costs))
        if self.taste_scale.ndim or costs.ndim != 2 or costs.size == 0:
            raise SolveError("taste_scale must be one number, and costs a table with a row for each status.")
        self.allowed, (statuses, options) = ~jnp.isposinf(costs), costs.shape
        self.costs = jnp.where(self.allowed, costs, 0)
        if next_status is None and statuses not in (1, options):
            raise SolveError(f"With {statuses} statuses and {options} options, give next_status[option, status].")
        default = jnp.ones((options, 1), costs.dtype) if statuses == 1 else jnp.eye(options, dtype=costs.dtype)
        self.next_status = default if next_status is None else as_float(next_status)
        if self.next_status.shape != (options, statuses):
            raise SolveError(
                f"next_status[option, status] needs the shape {(options, statuses)}; got {self.next_status.shape}."
            )
        self.input_profiles, self.profiles = (
            {name: as_float(x) for name, x in (given or {}).items()} for given in (input_profiles, profiles)
        )
        for path in self.profiles:
            if path.split(".")[-1] in _SAME_FOR_ALL:
                raise SolveError(f"{path!r} must be the same for every option. Use next_status for what they change.")
        entries = dict.fromkeys(self.input_profiles, ()) | {p: get_parameter(household, p).shape for p in self.profiles}
        given = self.input_profiles | self.profiles
        self.by_status = tuple(name for name, x in given.items() if _has_statuses(name, x, costs.shape, entries[name]))

    def __check_init__(self) -> None:
        if isinstance(self.household, OneAssetHousehold) and (reason := self.household.infinite_horizon_only()):
            raise SolveError(f"DiscreteChoice cannot take {type(self.household).__name__}: {reason}.")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.costs.shape[-2], *self.household.shape)

    @property
    def state_axis(self) -> int:
        return 1

    @property
    def carried_shape(self) -> tuple[int, ...]:
        return (2, *self.shape[:-1], self.shape[-1] + self.household.has_kinked_rate)

    def lottery_only(self) -> str:
        return "a discrete choice makes savings jump, and splits each CDF between the options"

    def _options(self, household: OneAssetHousehold) -> "_Options":
        """One problem for each option, or for each status and option if their budgets differ by status."""
        statuses, options = self.costs.shape

        def flat(name: str, x: Array) -> Array:
            if name in self.by_status:
                return x.reshape(statuses * options, *x.shape[2:])
            return jnp.concatenate([x] * statuses) if self.by_status else x

        scales, profiles = (
            {name: flat(name, x) for name, x in p.items()} for p in (self.input_profiles, self.profiles)
        )
        return _Options(household, scales, profiles, options * (statuses if self.by_status else 1))

    def backward_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, future: Future | None = None
    ) -> Decision:
        options, future = self._options(self.household.on_solving_grid()), future or Future(self.chain)

        def expected(x: Array) -> Rows:
            by_option = future.expect(jnp.tensordot(self.next_status, x, 1), axis=1)
            return jnp.concatenate([by_option] * (options.count // len(by_option))).reshape(-1, x.shape[-1])

        marginal_value, value = map(expected, unpacked(later))
        return self._decided(best_plan(options, (marginal_value, value), inputs), options)

    def last_period(self, inputs: Inputs) -> Decision:
        options = self._options(self.household.on_solving_grid())
        return self._decided(last_plan(options, inputs), options)

    def _decided(self, plan: Plan, options: "_Options") -> Decision:
        shape = (*self.costs.shape, *options.household.shape)

        def spread(x: Array) -> Array:
            """From rows, behind any axis of their own."""
            return jnp.broadcast_to(x.reshape(*x.shape[:-2], -1, *shape[1:]), (*x.shape[:-2], *shape))

        labor = options.effective_labor(plan.variables)
        plan = plan._replace(variables={**plan.variables, **labor}, value=materialize(plan.value))
        plan = jax.tree.map(spread, plan._replace(marginal_value=materialize(plan.marginal_value)))
        assert plan.affordable is not None and plan.jumps is not None
        open_to = self.allowed[:, :, None, None] & plan.affordable
        worth = jnp.where(open_to, plan.value - self.costs[:, :, None, None], 0)
        probability, value = _logit(worth, open_to, self.taste_scale)
        marginal_value = _over_options(probability * plan.marginal_value)[:, 0]
        switches, probability = _with_switchers(probability, worth, open_to, self.taste_scale)
        status, option = (x.astype(value.dtype) for x in jnp.indices(shape)[:2])
        own = {"status": status, "option": option, "probability": probability, "value": value + 0 * status}
        jumps = (plan.jumps | switches).astype(value.dtype)
        arrays = (plan.savings, plan.marginal_value, {**plan.variables, **own}, jumps, plan.crossing)
        *decided, jumps, crossing = self.household.from_solving_grid(arrays)
        return Decision(*decided, carried=packed(marginal_value, value[:, 0]), jumps=jumps, crossing=crossing)

    def branching(self, decision: Decision) -> Choose:
        return Choose(decision.variables["probability"], axis=1)

    def period_moves(self, decision: Decision, inputs: Inputs) -> tuple[Move, ...]:
        assert decision.crossing is not None
        if self.by_status:
            return *saving_moves(decision.savings, decision.crossing, self.grid), Merge(), Switch(self.next_status)
        return Merge(), *saving_moves(decision.savings[0], decision.crossing[:, 0], self.grid), Switch(self.next_status)

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        options = self._options(self.household)
        savings = (decision.savings if self.by_status else decision.savings[0]).reshape(-1, self.grid.size)
        slopes = options.each(lambda household, *x: household.budget_slopes(*x)[0], inputs, savings)
        return slopes.reshape(-1, *decision.savings.shape[1:])

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        for name in self.input_profiles:
            inputs[name]
        options, rows = self._options(self.household), self.next_status

        def sensible(household: OneAssetHousehold, own: Inputs) -> list[Check]:
            """One option may be out of reach of the poor."""
            found = household.checks(own)
            return [c for c in found if c.status != Status.BELOW_NATURAL_LIMIT and c.message != DESTITUTE]

        affordable = last_plan(options, inputs).affordable
        assert affordable is not None
        has_option = jnp.any(
            self.allowed[:, :, None, None] & affordable.reshape(-1, len(rows), *self.shape[1:]), axis=1
        )
        stuck = (
            "A household of status {stuck} at grid[0] = {limit:g} has no allowed option that it can afford. "
            "Allow one, raise an income, or start the grid higher."
        )
        probabilities = (rows >= 0) & (
            jnp.abs(jnp.sum(rows, axis=1, keepdims=True) - 1) < 1e4 * jnp.finfo(rows.dtype).eps
        )
        return (
            valued.resolution_check(options, inputs),
            Check(self.taste_scale >= 0, Status.INVALID_INPUT, "taste_scale cannot be negative."),
            Check(
                probabilities, Status.INVALID_INPUT, "Each row of next_status must be probabilities that sum to one."
            ),
            *(
                at_failure(check, "option", latest=False, labels=jnp.arange(options.count) % len(rows))
                for check in options.stacked(sensible, inputs)
            ),
            Check(
                has_option,
                Status.INVALID_INPUT,
                stuck,
                stuck=jnp.argmin(jnp.all(has_option, axis=(1, 2))),
                limit=self.grid[0],
            ),
        )

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """The household's own, under its least patient option; and that the statuses have one long run."""
        options, mortality = self._options(self.household), self.mortality(inputs)
        checks = options.stacked(lambda household, own: household.stationarity_checks(own), inputs)
        checks = [_of_any(check) for check in checks]
        reaches = reachable(self.allowed.astype(self.costs.dtype) @ self.next_status)
        mortal = False if mortality is None else jnp.all(mortality.death > 0)
        message = (
            "Some status can never be left, or never be reached again, so in the long run everyone is absorbed and the "
            "distribution may depend on where they start. Put the household in a LifeCycle, or give it death=."
        )
        return (*checks, Check(mortal | jnp.all(reaches), Status.NO_STATIONARY_DISTRIBUTION, message))

    def highest_rate(self) -> Float[Array, ""] | None:
        if "r" in self.input_profiles or self.household.highest_rate() is None:
            return None
        return jnp.max(self._options(self.household).stacked(lambda household, _: household.highest_rate(), {}))

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        if not self.household.written_by_user:
            return ()
        marginal_value = jnp.sum(decision.variables["probability"] * decision.marginal_value, axis=1)
        return (
            valued.value_check(
                type(self.household).__name__, self.grid, marginal_value, decision.variables["value"][:, 0]
            ),
        )

    def derivative_checks(self) -> tuple[Check, ...]:
        message = (
            "Without taste shocks a total moves in steps as households switch, so it has no derivative that a grid "
            "can give. Use a positive taste_scale, or differences over a few percent of the parameter."
        )
        return (Check(self.taste_scale > 0, Status.NOT_DIFFERENTIABLE, message),)


class _Options(Stacked):
    """The household under each option, as one saver whose rows run over options and then states."""

    scales: dict[str, Float[Array, " options"]]
    profiles: dict[str, Float[Array, "options ..."]]
    count: int = eqx.field(static=True)

    def stacked(self, function: Callable[..., Result], inputs: Inputs, *arrays: Array) -> Result:
        """`function(household, *arrays, inputs)` for each option, on a first axis."""

        def one(scales: Inputs, profiles: Inputs, *arrays: Array) -> Result:
            return function(with_parameters(self.household, profiles), *arrays, Adjusted(inputs, scales))

        return jax.vmap(one, axis_size=self.count)(self.scales, self.profiles, *arrays)

    def each(self, function: Callable[..., Any], inputs: Inputs, *rows: Rows) -> Any:
        """`stacked`, from rows and to rows."""
        found = self.stacked(function, inputs, *(x.reshape(self.count, *self.household.shape) for x in rows))
        return jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), found)

    def assets_in_effect(self, inputs: Inputs) -> Rows:
        return self.each(lambda household, own: household.assets_in_effect(own), inputs)

    def effective_labor(self, variables: Mapping[str, Rows]) -> dict[str, Rows]:
        shape = self.household.shape
        if "effective_labor" in variables:
            units = variables["effective_labor"]
        elif self.household.efficiency_by_state() is None:
            return {}
        else:
            units = self.each(
                lambda household, _: jnp.broadcast_to(household.efficiency_by_state()[:, None], shape), {}
            )
        return {
            "effective_labor": jnp.repeat(self.scales["w"], shape[0])[:, None] * units if "w" in self.scales else units
        }


def _over_options(x: ByOption) -> Float[Array, "statuses 1 states nodes"]:
    """The sum, term by term. XLA hands `jnp.sum` to a library that is ten times slower on so short an axis."""
    return sum((x[:, k : k + 1] for k in range(1, x.shape[1])), start=x[:, :1])


@jax.custom_jvp
def _logit(worth: ByOption, open_to: Array, scale: Array) -> tuple[ByOption, Float[Array, "statuses 1 states nodes"]]:
    """The probability of each option, and the log-sum of their values."""
    masked = jnp.where(open_to, worth, -jnp.inf)
    most, shocks = jnp.max(masked, axis=1, keepdims=True), scale > 0
    weights = jnp.where(masked - most > -1e3 * scale, jnp.exp((masked - most) / jnp.where(shocks, scale, 1)), 0)
    first_best = jnp.arange(worth.shape[1])[:, None, None] == jnp.argmax(masked, axis=1, keepdims=True)
    weights = jnp.where(shocks, weights, first_best)
    total = _over_options(weights)
    best = _over_options(jnp.where(first_best, worth, 0))
    return weights / total, jnp.where(shocks, most + scale * jnp.log(total), best)


@functools.partial(_logit.defjvp, symbolic_zeros=True)
def _logit_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """`dV = sum P dv` and `dP = P (dv - dV) / s`. A wider scale acts like raising each `v` by `(V - v) / s`."""
    (worth, _, scale), (change, _, widening), (probability, value) = primals, tangents, _logit(*primals)
    inverse, possible = jnp.where(scale > 0, 1 / jnp.where(scale > 0, scale, 1), 0), probability > 0
    change = jnp.zeros_like(worth) if isinstance(change, SymbolicZero) else jnp.where(possible, change, 0)
    if not isinstance(widening, SymbolicZero):
        change += jnp.where(possible, value - worth, 0) * inverse * widening
    mean = _over_options(probability * change)
    return (probability, value), (probability * inverse * (change - mean), mean)


def _with_switchers(probability: ByOption, worth: ByOption, open_to: Array, scale: Array) -> tuple[Array, ByOption]:
    """The nodes beside a switch of options that is sharper than the grid; and the probabilities, with the derivative
    that counts those who cross it. That is the derivative under taste shocks as wide as half a cell."""
    fixed, level = jax.lax.stop_gradient((probability, worth))
    flips = jnp.abs(jnp.diff(fixed)) > 0.5

    def widened() -> ByOption:
        both, rises = open_to[..., 1:] & open_to[..., :-1], jnp.diff(level)
        leading = _over_options(fixed[..., :-1] * rises)
        turn = jnp.max(jnp.where(flips & both, jnp.abs(rises - leading), 0), axis=1, keepdims=True)
        # Each switch lends its width to the nodes around it.
        width = jax.lax.reduce_window(turn / 2, 0.0, jax.lax.max, (1, 1, 1, 10), (1,) * 4, [(0, 0)] * 3 + [(5, 5)])
        blurred = (width > jax.lax.stop_gradient(scale)) & (jnp.arange(worth.shape[-1]) > 0)
        wide = _logit(worth, open_to, jnp.where(blurred, width, 1))[0]
        return jnp.where(blurred, fixed + change_in(wide, jnp.any(blurred)), probability)

    either = jnp.any(flips, axis=1, keepdims=True)
    return pad_ends(either, 1, 0) | pad_ends(either, 0, 1), jax.lax.cond(jnp.any(flips), widened, lambda: probability)


def _of_any(check: Check) -> Check:
    """One check from one for each option, which passes if any does."""
    return Check(jnp.any(check.passed), check.status, check.message, **{k: x[0] for k, x in check.values.items()})


def _has_statuses(name: str, profile: Array, table: tuple[int, ...], entry: tuple[int, ...]) -> bool:
    if profile.shape in (table[1:], (*table[1:], *entry)):
        return False
    if profile.shape in (table, (*table, *entry)):
        return True
    raise SolveError(
        f"The profile of {name!r} has shape {profile.shape}. Give an entry for each of the {table[1]} options, or for "
        f"each [status, option], {table}."
    )
