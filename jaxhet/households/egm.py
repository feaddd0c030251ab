"""The household with one asset, solved by the endogenous grid method."""

import abc
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households import assumptions, limits
from jaxhet.households.adapter import OwnStep
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.households.zero_consumption import within_first_cell
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.runtime.classes import users_own
from jaxhet.stages.consume import Consume, Unaffordable, concave_decision
from jaxhet.stages.dc_egm import resolution_check
from jaxhet.stages.markov import Markov
from jaxhet.stages.period import Period
from jaxhet.stages.saver import Saver
from jaxhet.stages.space import STATE
from jaxhet.stages.stage import Numerics, Risk

_RISK_HOOKS = ("expectations", "slope_of_value")
_KEPT = 0.9  # the share of assets above the limit that the solver's first policy keeps

# Savings are lowered by this much, and by the rounding in a debt, before outcomes are computed. That changes no
# ordinary number, but leaves a household with no resources a finite marginal value, which a zero probability can then
# multiply.
_MIN_CONSUMPTION = 1e-18


class OneAssetHousehold(Household):
    """A household with one asset, solved by the endogenous grid method (Carroll 2006).

    A subclass has the fields `income` and `grid`, and writes `endogenous_assets` and `outcomes`. The library
    interpolates between the two, imposes the borrowing limit `grid[0]` and finds the fixed point. For a limit apart
    from the grid, write `lowest_savings` too.

    If the problem is not concave, set `concave = False` in the class. The solver then carries the value too, and picks
    the best solution of the Euler equation. That needs a field `beta` and the outcome `"utility"`, or a method
    `aggregate`. For recursive preferences set `carries_value = True`, and write `expectations` and `aggregate`.
    """

    concave = True
    carries_value = False
    has_euler_equation = True

    @abc.abstractmethod
    def endogenous_assets(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        """The assets from which each node of the grid is the best choice of savings: the Euler equation, inverted.

        `expected_marginal_value[e, j]` is the expectation in state `e` after saving `grid[j]`, not yet discounted.
        """

    @abc.abstractmethod
    def outcomes(self, savings: OverStates, inputs: Inputs) -> Mapping[str, Array]:
        """What follows from bringing in `grid` and choosing `savings`. It must include `"marginal_value"`."""

    def as_period(self) -> Period:
        period = self._egm_period()
        if not self.has_own_step or period.continuation_shape is not None:
            return period
        outcomes = self.affordable_outcomes if self.has_euler_equation else None
        return Period(period.space, (OwnStep(self, outcomes), period.draw))

    def _egm_period(self) -> Period:
        return Period(self.named_axes(), (Consume(self), Markov(STATE, self.chain, self.recursive_preferences)))

    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        if self.has_kinked_rate:
            raise SolveError("With a borrowing spread, a step needs more than the marginal value. Call backward_step.")
        return concave_decision(Saver(self, inputs), expected_marginal_value, None, Numerics(interpolation))

    def last_period(self, inputs: Inputs) -> Decision:
        return self._egm_period().terminal(inputs)

    def first_guess(self, inputs: Inputs, growth: Float[Array, " states"] | None) -> OverStates:
        """Savings that keep most of the assets, which is two Newton steps nearer than the last period.

        On the long grids of fat tails and permanent income, they have the slope of the rich instead, and start from the
        consumption that mean income allows at the limit.
        """
        last = self.last_period(inputs)
        grid = self.grid
        if not self.has_euler_equation or self.has_separate_limit:
            return last.marginal_value
        nearer = self.outcomes_at(last.savings + _KEPT * (grid - last.savings), inputs)[0]
        usable = jnp.all((nearer >= last.marginal_value) & (jnp.diff(nearer, append=0) < 0))
        guess = jnp.where(usable, nearer, last.marginal_value)
        growth = self.limiting_growth(inputs) if growth is None and self.iid_states > 1 else growth
        if growth is None:
            return guess
        income = last.variables.get("consumption", jnp.zeros(self.shape))[:, :1]
        windfall = income - self.chain.stationary @ income
        savings = grid[0] + jnp.maximum(jnp.reshape(growth, (-1, 1)) * (grid - grid[0]) + windfall, 0)
        rich = self.outcomes_at(savings, inputs)[0]
        return jnp.where(jnp.all(jnp.isfinite(jnp.log(rich))), rich, guess)

    def decision_on(
        self, assets: Float[Array, " other"], savings: Array, decision: Decision, read: Callable, inputs: Inputs
    ) -> Decision:
        if not self.has_euler_equation:
            return super().decision_on(assets, savings, decision, read, inputs)
        marginal_value, variables = self.on_grid(assets).affordable_outcomes(savings, inputs)
        if decision.carried is not None and "value" in decision.variables:
            variables["value"] = read(decision.variables["value"])
        return Decision(savings, marginal_value, variables)

    def typical_decision(self, decision: Decision, inputs: Inputs) -> Decision:
        if not (self.has_euler_equation and self.concave and "consumption" in decision.variables):
            return decision
        return decision.reporting(
            consumption=within_first_cell(self, inputs, decision, decision.variables["consumption"])
        )

    def euler_errors(self, decision: Decision, interpolation: Interpolation, inputs: Inputs) -> OverStates | None:
        known = self.has_euler_equation and decision.carried is None and "consumption" in decision.variables
        return assumptions.euler_errors(self, decision, inputs, interpolation) if known else None

    def lowest_savings(self, inputs: Inputs) -> ArrayLike | None:
        """The borrowing limit, if it is not `grid[0]`: a number on the grid's range, or one for each state.

        Whoever brings in less repays at once. It needs `"consumption"` among the outcomes.
        """
        return None

    @property
    def has_separate_limit(self) -> bool:
        return users_own(self, "lowest_savings")

    def least_savings(self, inputs: Inputs) -> Array:
        if not self.has_separate_limit:
            return self.grid[0]
        limit = self.lowest_savings(inputs)
        return limits.as_limit(self, self.grid[0] if limit is None else limit)

    def affordable_outcomes(self, savings: OverStates, inputs: Inputs) -> tuple[OverStates, dict[str, OverStates]]:
        """`outcomes_at`, for savings that some nodes below a borrowing limit may be unable to pay for."""
        if self.has_separate_limit:
            return limits.outcomes_within(self, savings, inputs)
        return self.outcomes_at(savings, inputs)

    def expectations(
        self, marginal_value: OverStates, value: OverStates, expect: Callable[[Array], Array]
    ) -> tuple[OverStates, OverStates]:
        """From next period's pair, what `endogenous_assets` and `aggregate` take. `expect` averages over states."""
        return expect(marginal_value), expect(value)

    def slope_of_value(self, marginal_value: OverStates, value: OverStates) -> OverStates:
        """What `expectations` of the period before gets, if `"marginal_value"` is in units that depend on the date."""
        return marginal_value

    def aggregate(self, outcomes: Mapping[str, Array], continuation: OverStates, inputs: Inputs) -> OverStates:
        """Today's value, from the outcomes and the continuation value of the savings: `utility + beta continuation`."""
        beta = getattr(self, "beta", None)
        if "utility" not in outcomes or not isinstance(beta, jax.Array):
            raise SolveError(
                f'To compare choices, {type(self).__name__} needs a field `beta` and "utility" among its outcomes, or '
                "a method `aggregate`."
            )
        return outcomes["utility"] + (beta[:, None] if beta.ndim == 1 else beta) * continuation

    @property
    def recursive_preferences(self) -> Risk | None:
        """This household, if it writes its own `expectations` or `slope_of_value`."""
        own = any(getattr(type(self), hook) is not getattr(OneAssetHousehold, hook) for hook in _RISK_HOOKS)
        return self if own and (self.carries_value or self.has_kinked_rate or not self.concave) else None

    def lottery_only(self) -> str | None:
        hidden = self.has_separate_limit and self.has_own_step
        own = "a step of the household's own does not say where its borrowing limit binds" if hidden else None
        return super().lottery_only() or own

    def endogenous_knots(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        return self.broadcast_to_states("endogenous_assets", self.endogenous_assets(expected_marginal_value, inputs))

    def assets_in_effect(self, inputs: Inputs) -> OverStates:
        """The assets at which `endogenous_assets` would give each node's cash: the grid, unless a floor tops it up."""
        return jnp.broadcast_to(self.grid, self.shape)

    def value_of_saving(self, savings: OverStates, continuation: OverStates, inputs: Inputs) -> OverStates:
        value = self.aggregate(self.outcomes_at(savings, inputs)[1], continuation, inputs)
        return self.broadcast_to_states("aggregate", value)

    def budget_slopes(self, savings: OverStates, inputs: Inputs) -> tuple[OverStates, OverStates]:
        """How much cash a unit of assets brings, and how much consumption a unit of savings costs.

        Both are read from the household's own budget, so taxes on interest and a choice of hours are allowed for.
        """

        def consumption(grid: Array, savings: Array) -> Array:
            return self.on_grid(grid).outcomes_at(savings, inputs)[1]["consumption"]

        by_assets = jax.jvp(lambda grid: consumption(grid, savings), (self.grid,), (jnp.ones_like(self.grid),))[1]
        cost = -jax.jvp(lambda savings: consumption(self.grid, savings), (savings,), (jnp.ones_like(savings),))[1]
        return by_assets / cost, cost

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        if not self.has_euler_equation:
            return super().cash_per_unit(decision, inputs, axis)
        return self.budget_slopes(decision.savings, inputs)[0]

    def mpc_at_limit(self, decision: Decision, inputs: Inputs) -> ArrayLike | None:
        return self.budget_slopes(decision.savings, inputs)[1] if self.has_euler_equation else 1.0

    def repayment_checks(
        self, decision: Decision, mass: OverStates, foreseen: ArrayLike, inputs: Inputs
    ) -> tuple[Check, ...]:
        if not self.has_separate_limit:
            return ()
        limit = self.least_savings(inputs)
        short, consumption = limits.unaffordable(self, inputs)
        state = jnp.arange(len(mass))[:, None]
        repaid = limits.repayment_check(jnp.where(short, mass, 0), limit, self.grid, consumption, state, foreseen)
        if not self.has_own_step:
            return (repaid,)
        ignored = "The household's own step saves less than its borrowing limit. Impose the limit there."
        return repaid, Check(~(decision.savings < limit - 1e-9), Status.INVALID_INPUT, ignored)

    def lasting_limit_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        return (limits.natural_limit_check(*without_gradient((self, inputs))),) if self.has_separate_limit else ()

    def outcomes_at(self, savings: OverStates, inputs: Inputs) -> tuple[OverStates, dict[str, OverStates]]:
        """The marginal value and the other outcomes of `savings`, each over all states."""
        outcomes = dict(self.outcomes(savings - self._min_consumption(), inputs))
        if "marginal_value" not in outcomes:
            raise SolveError(f'{type(self).__name__}.outcomes must return "marginal_value"; it has {list(outcomes)}.')
        outcomes = {name: self.broadcast_to_states(name, value) for name, value in outcomes.items()}
        marginal_value = outcomes.pop("marginal_value")
        most = float(jnp.finfo(self.grid.dtype).max) ** 0.9
        return jnp.where(marginal_value > most, most, marginal_value) if users_own(self) else marginal_value, outcomes

    def outcomes_again(self, decision: Decision, inputs: Inputs) -> dict[str, OverStates]:
        return self.outcomes_at(decision.savings, inputs)[1] if self.has_euler_equation and self.written_by_user else {}

    def _min_consumption(self) -> Float[Array, ""]:
        debt = jnp.maximum(-jax.lax.stop_gradient(self.grid[0]), 0)
        return _MIN_CONSUMPTION + 4 * jnp.finfo(self.grid.dtype).eps * debt

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        """That `endogenous_assets` and `outcomes` hold the same budget, to about 0.1% of consumption."""
        if not users_own(self):
            return ()
        if self.carried_shape is None:
            return assumptions.one_budget_checks(self, decision, inputs)
        if self.recursive_preferences is not None:  # its value may be in other units
            return ()
        value = decision.variables["value"]
        return (assumptions.value_check(type(self).__name__, self.grid, decision.marginal_value, value),)

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """A household at the limit must be able to stay there. Consumption from standing still is zero at the
        natural limit, which is found by extending it from the two lowest nodes."""
        resolved = () if self.concave else (resolution_check(Saver(self, inputs)),)
        if self.has_separate_limit:
            return limits.on_grid_check(self, inputs), *resolved
        consumption = self.outcomes_at(jnp.broadcast_to(self.grid, self.shape), inputs)[1].get("consumption")
        if consumption is None:
            return ()
        lowest = consumption[:, 0]
        slope = (consumption[:, 1] - lowest) / (self.grid[1] - self.grid[0])
        repayable = (lowest >= 0) | ~(slope > 0) | (self.grid[0] >= 0)
        natural = jnp.max(jnp.where(slope > 0, self.grid[0] - lowest / slope, -jnp.inf))
        too_low = (
            "The borrowing limit grid[0] = {limit:g} is below the natural limit, {natural:.5g}: in its worst state a "
            "household could not pay the interest. Start the grid above the natural limit."
        )
        destitute = (
            "A household at grid[0] = {limit:g} would consume {lowest:g} in its worst state. Raise its income, or "
            "check the inputs for a negative wage or too high a tax. If income is a chain in logs, use its .levels()."
        )
        return (
            *resolved,
            Unaffordable(repayable, Status.BELOW_NATURAL_LIMIT, too_low, limit=self.grid[0], natural=natural),
            Unaffordable(lowest >= 0, Status.INVALID_INPUT, destitute, limit=self.grid[0], lowest=jnp.min(lowest)),
        )

    def broadcast_to_states(self, name: str, value: Array) -> OverStates:
        value = jnp.asarray(value, self.grid.dtype)
        fits = value.ndim <= 2 and all(n in (1, m) for n, m in zip(value.shape[::-1], self.shape[::-1], strict=False))
        if not fits:
            raise SolveError(
                f"{type(self).__name__} returned {name!r} with shape {value.shape}; it must broadcast to (states, "
                f"nodes) = {self.shape}. Write a value for each state as a column: income.states[:, None]."
            )
        return jnp.broadcast_to(value, self.shape)
