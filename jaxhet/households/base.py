"""What a household is: one step backward in time."""

import abc
import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhet.chains import Chain, MarkovChain, ProductChain
from jaxhet.core.parameters import Parameterized, Scalar, as_float, with_fields
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households import assumptions, limits
from jaxhet.households.adapter import OwnStep, step_check, with_grid
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.runtime.classes import users_own
from jaxhet.stages.decision import AssetChoice, Decision, Inputs, OverStates
from jaxhet.stages.markov import Bequest, Markov, Survive
from jaxhet.stages.moves import Choose, Masses, Move, along
from jaxhet.stages.period import Period
from jaxhet.stages.space import ASSETS, STATE, Axis, Space
from jaxhet.stages.stage import Numerics


class Future(NamedTuple):
    """What lies beyond a period. A life cycle gives each age its own."""

    chain: Chain
    survival: Float[Array, "..."] | float = 1.0
    """A number, or a column over the states. It discounts the future, on top of the household's own `beta`."""
    growth: Float[Array, " states"] | None = None
    """The slope of savings above the grid, under a Pareto tail."""

    def expect(self, values: Array, axis: int = 0) -> Array:
        """Survival times the expectation of next period's `values`, whose exogenous states are on `axis`."""
        return along(lambda x: self.survival * self.chain.expect(x), values, axis)


class Mortality(NamedTuple):
    """Each period, after saving, a household dies with probability `death` and a newborn takes its place.

    The newborn brings in `newborn_assets` and draws its state from the chain's stationary distribution.
    Each field is a number or a column over the states.
    """

    death: Float[Array, "..."]
    newborn_assets: Float[Array, "..."]


def one_number(name: str, value: ArrayLike, remedy: str = "For households that differ in it, use Types.") -> Scalar:
    number = as_float(value)
    if number.ndim:
        raise SolveError(f"{name} must be one number. {remedy}")
    return number


def one_for_each_state(name: str, value: ArrayLike, states: int, remedy: str) -> Float[Array, "..."]:
    """One number, or a vector over the states of income."""
    numbers = as_float(value)
    if numbers.shape not in ((), (states,)):
        raise SolveError(
            f"{name} has shape {numbers.shape}. Give one number, or one for each of the {states} income states. "
            + remedy
        )
    return numbers


def death_check(death: Float[Array, "..."]) -> Check:
    valid = jnp.ravel((death >= 0) & (death < 1))
    message = "death is a probability per period, and must lie in [0, 1); got {death:g}."
    return Check(valid, Status.INVALID_INPUT, message, death=jnp.ravel(death)[jnp.argmin(valid)])


class HouseholdProblem(Parameterized):
    """What solvers and economies may ask of any household, whether it lives for ever or is a `LifeCycle`."""

    has_ages = False
    """Whether the arrays of its population have a first axis of ages."""
    may_have_fat_tail = False
    longest_memory = None
    """The number of periods after which no shock leaves a trace in the distribution, if there is one."""

    def as_period(self) -> Period:
        """The stages of one period."""
        raise NotImplementedError

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    def carried_shape(self) -> tuple[int, ...] | None:
        """The shape of `Decision.carried`, or None if the marginal value is all that the period before needs."""
        return self.as_period().continuation_shape

    @property
    def values_passed_back(self) -> tuple[str, ...]:
        return self.as_period().names

    @property
    def continuation_shape(self) -> tuple[int, ...]:
        return self.carried_shape or self.shape

    @abc.abstractmethod
    def read_inputs(self, inputs: Inputs) -> None:
        """Reads each input that a period needs, and computes nothing."""

    def on_grid(self, grid: Float[Array, " nodes"]) -> Self:
        """This household on other nodes, so that its own equations can be read between and above those of its grid."""

        def is_household(node: object) -> bool:
            return isinstance(node, HouseholdProblem)

        fields = jax.tree.map(lambda x: x.on_grid(grid) if is_household(x) else x, vars(self), is_leaf=is_household)
        return with_grid(with_fields(self, **fields), grid)

    def derivative_checks(self) -> tuple[Check, ...]:
        """Conditions without which sequence-space Jacobians would be wrong."""
        return self.as_period().derivative_checks()

    def lottery_only(self) -> str | None:
        """Why `DEGM()` cannot move this household's distribution, if it cannot. `Lottery()` is then the default."""
        return None

    @property
    def written_by_user(self) -> bool:
        """Whether a user wrote any of it. What jaxhet's own households satisfy by construction is not checked."""
        return users_own(self)

    def highest_rate(self) -> Float[Array, ""] | None:
        """The `r` at which savings grow without bound, if known. It guides the search for an equilibrium."""
        return None

    def resource_gap(self) -> str | None:
        """Why households' budgets would not add up to the economy's resources, if they would not."""
        return None

    def stationary_only(self) -> str | None:
        """Why this statement of the household holds only at constant inputs, if it does."""
        return None

    def income_trend(self) -> Float[Array, ""] | None:
        """The growth factor of newborns' permanent income, by which levels are deflated; None if there is none."""
        return None

    def rate_to_stay_below(self) -> Scalar:
        """`highest_rate`; failing that, the rate of time preference, as a hint."""
        highest = self.highest_rate()
        beta = getattr(self, "beta", None)
        if highest is not None:
            return highest
        return 1 / jnp.max(beta) - 1 if isinstance(beta, jax.Array) else jnp.asarray(0.01)

    def trend_factor(self) -> Scalar | float:
        """The growth factor by which an economy deflates the households' totals."""
        return 1.0 if (trend := self.income_trend()) is None else trend

    def mean_efficiency(self) -> Scalar:
        """Mean efficiency units of labour. By default the mean of the field `income`; on a path, at that date."""
        dated = self.dated_mean("efficiency")
        return self.long_run_efficiency() if dated is None else dated

    @abc.abstractmethod
    def long_run_efficiency(self) -> Scalar: ...

    def mean_permanent_income(self) -> Scalar | float:
        """Mean permanent income over its trend; on a path, at that date. It is one if there is no such income."""
        dated = self.dated_mean("permanent_income")
        return self.long_run_permanent_income() if dated is None else dated

    def long_run_permanent_income(self) -> Scalar | float:
        return 1.0

    def stored(self, decision: Decision, by_lottery: bool) -> Decision:
        """What a path keeps of `decision` at each date. `with_outcomes` gives a population the rest again."""
        return decision

    def demography_checks(self) -> tuple[Check, ...]:
        """Conditions on a whole life, which no single period can check."""
        return ()


class Household(HouseholdProblem):
    """A household's problem as a backward step. Most models should subclass `OneAssetHousehold` instead.

    Timing: a period starts with assets on `grid` and with its exogenous state already drawn. The household chooses
    savings of at least `grid[0]`, and then the next state is drawn from `chain`.
    """

    grid: eqx.AbstractVar[Float[Array, " nodes"]]
    rates_of_return = ("r",)
    """The inputs that are the returns on its assets, which a life cycle's annuities raise."""
    state_axis = 0
    """The place of the exogenous states in `shape`. The nodes of `grid` follow them."""
    has_euler_equation = False
    """Whether it states `endogenous_assets` and `outcomes`, which hold between and above the nodes too."""
    has_separate_limit = False
    """Whether it has a borrowing limit apart from `grid[0]`."""
    has_kinked_rate = False
    """Whether the marginal value jumps at zero assets."""
    dies_by_state = False
    """Whether the chance of death may depend on a state that can change."""

    @property
    def chain(self) -> Chain:
        """The exogenous states, one for each row of the household's arrays. By default the field `income`."""
        income = getattr(self, "income", None)
        if not isinstance(income, Chain):
            raise SolveError(f"{type(self).__name__} needs a MarkovChain as its field `income`, or a property `chain`.")
        return income

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the distribution: the number of exogenous states and of asset nodes, and any further axes."""
        return self.chain.size, self.grid.shape[-1]

    @property
    def iid_states(self) -> int:
        """How many consecutive states differ only by iid shocks, the chain's last factors. Solvers gain by it."""
        return 1

    @abc.abstractmethod
    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        """Today's decision, given `E[next period's marginal value | today's state]` at each node of savings."""

    @abc.abstractmethod
    def last_period(self, inputs: Inputs) -> Decision:
        """The decision with no future, which is to save `grid[0]`. The solver starts from it."""

    def period(self) -> Period:
        """The stages of one period. To write your own, subclass `StagedHousehold`."""
        return self.as_period()

    def as_period(self) -> Period:
        """`period`, under a name that a subclass will not have taken for a field."""
        return Period(self.named_axes(), (OwnStep(self), Markov(STATE, self.chain)))

    def named_axes(self) -> Space:
        """The axes of `shape`."""
        axes = [Axis(f"axis {place}", size) for place, size in enumerate(self.shape)]
        axes[self.state_axis : self.state_axis + 2] = Axis(STATE, self.shape[self.state_axis]), Axis(ASSETS, self.grid)
        return tuple(axes)

    def axis_of(self, name: str) -> int:
        """The place of `"state"` or of `"assets"` in its arrays, counted from the end."""
        return self.state_axis + (STATE, ASSETS).index(name) - len(self.shape)

    def backward_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, future: Future | None = None
    ) -> Decision:
        """Today's decision, given next period's `Decision.continuation`. Every solver steps back through this."""
        period = self.as_period()
        if future is not None:
            certain = isinstance(future.survival, float) and future.survival == 1
            period = period.leading_to(future.chain, None if certain else Survive(future.survival))
        return period.decide(later, inputs, Numerics(interpolation, future and future.growth))

    def mortal_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, chain: Chain, survive: Survive
    ) -> Decision:
        """`backward_step` for one who may die first, and leave a bequest."""
        bequest = survive.bequest
        survival = jnp.asarray(survive.probability)
        if bequest is None:
            return self.backward_step(later, inputs, interpolation, Future(chain, survival))
        if not users_own(self, "backward_step", "with_bequest"):
            return self.as_period().leading_to(chain, survive).decide(later, inputs, Numerics(interpolation))
        if survival.ndim:
            raise SolveError(f"{type(self).__name__} has its own step, so it takes a bequest or survival by state.")
        later = self.with_bequest(later, survival, bequest.value_of_leaving)
        return self.backward_step(later, inputs, interpolation, Future(chain))

    def with_bequest(self, later: Array, survival: Array, glow: Callable[[Array], tuple[Array, Array]]) -> Array:
        """`later`, a `Decision.continuation`, for one who may instead die and leave an estate with this marginal
        value and value."""
        period = self.as_period()
        if not isinstance(period, Period) or self.carried_shape != period.continuation_shape:
            raise SolveError(f"A WarmGlow cannot be added to the value of {type(self).__name__}. Leave bequest out.")
        survive = Survive(survival, cast(Bequest, SimpleNamespace(value_of_leaving=glow)), risk=period.draw.risk)
        return period.encoded(survive.backward(period.decoded(later), period.space, {}).earlier)

    def read_inputs(self, inputs: Inputs) -> None:
        later = self.continuation_shape
        jax.eval_shape(lambda: (self.backward_step(jnp.ones(later), inputs, "linear"), self.mortality(inputs)))
        if self.has_own_step:  # the checks that it inherits may read more than its step does
            jax.eval_shape(lambda: self.checks(inputs))

    def first_guess(self, inputs: Inputs, growth: Float[Array, " states"] | None) -> OverStates:
        """The marginal value from which the solver starts. `growth` is the slope of the savings of the rich."""
        return self.last_period(inputs).marginal_value

    # How the distribution moves.

    @property
    def lists_moves(self) -> bool:
        """Whether the distribution moves by `period_moves`, and not by savings alone."""
        return self.as_period().degm_obstacle() is not None

    def lottery_only(self) -> str | None:
        return self.as_period().degm_obstacle() or ("it lists moves of its own" if self.lists_moves else None)

    def branching(self, decision: Decision) -> Choose | None:
        """How the distribution splits over the axis that a discrete choice adds to the decision, if it adds one."""
        return self.as_period().branching(decision)  # pyright: ignore[reportReturnType]

    def period_moves(self, decision: Decision, inputs: Inputs) -> tuple[Move, ...]:
        """The moves from after `branching` to before the next exogenous state is drawn."""
        return self.as_period().moves(decision, inputs)

    @property
    def may_change_states(self) -> bool:
        """Whether its moves may change the exogenous state, as when a firm exits and another enters."""
        return users_own(self, "period_moves", "branching")

    def asset_choices(self, decision: Decision) -> Mapping[str, AssetChoice]:
        """What each grid must hold, under the name by which messages call that grid."""
        return self.as_period().asset_choices(decision)

    def next_assets(self, decision: Decision) -> Array:
        """The `"assets"` that a survivor expects to bring into the next period."""
        return self.as_period().next_assets(decision)

    def sum_by_state(self, values: Array) -> Float[Array, " states"]:
        """The sum over every axis but that of the exogenous states."""
        place = values.ndim + self.axis_of(STATE)
        return jnp.sum(values, axis=[k for k in range(values.ndim) if k != place])

    def as_newborns(self, mass: Float[Array, "states columns"]) -> Masses:
        """Masses over all its axes. Newborns have the first status, and the least of any further asset."""
        own = (self.state_axis, self.state_axis + 1)
        others = [k for k in range(len(self.shape)) if k not in own]
        if not others:
            return mass
        return jnp.pad(jnp.expand_dims(mass, others), [(0, 0 if k in own else n - 1) for k, n in enumerate(self.shape)])

    @property
    def number_of_statuses(self) -> int:
        return math.prod(self.shape[: self.state_axis])

    # What moments and diagnostics ask of a decision.

    def outcomes_again(self, decision: Decision, inputs: Inputs) -> dict[str, OverStates]:
        """A user's variables that follow from the savings, computed afresh so that their conditions can be read."""
        return {}

    def decision_on(
        self, assets: Float[Array, " other"], savings: Array, decision: Decision, read: Callable, inputs: Inputs
    ) -> Decision:
        """`decision` at other `assets`, where it saves `savings`. `read` carries an array there from the nodes."""
        return Decision(savings, *jax.tree.map(read, (decision.marginal_value, decision.variables)))

    def typical_decision(self, decision: Decision, inputs: Inputs) -> Decision:
        """The decision that functions of the policy are given: see `zero_consumption`."""
        return decision

    def euler_errors(self, decision: Decision, interpolation: Interpolation, inputs: Inputs) -> OverStates | None:
        """The relative error in consumption between the nodes, if it is known."""
        return None

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        """The cash that one more unit of the asset on `axis` brings. MPCs need it."""
        if decision.savings.ndim != 2:
            raise SolveError(f"{type(self).__name__} needs a method cash_per_unit to give MPCs.")
        return jnp.gradient(decision.variables["consumption"] + decision.savings, self.grid, axis=1)  # pyright: ignore[reportReturnType]

    def mpc_at_limit(self, decision: Decision, inputs: Inputs) -> ArrayLike | None:
        """What a household at its borrowing limit consumes of a unit of cash, unless that takes a difference."""
        return 1.0 if decision.savings.ndim == 2 else None

    def draw_assets(self, key: PRNGKeyArray, decision: Decision, read: Callable[[Array], Array]) -> Array:
        """The next assets of simulated households, each of which finds its own entry of an array by `read`."""
        if self.lists_moves and not self.has_euler_equation:
            raise SolveError(
                f"{type(self).__name__} has moves besides saving in one asset, so it cannot be simulated off the grid. "
                "Use simulate with off_grid=False."
            )
        return read(decision.savings)

    def limiting_portfolio(self) -> tuple[Float[Array, " returns"], Float[Array, " returns"]] | None:
        """The chances of any iid returns on savings, and what a unit of the very rich's savings becomes at each."""
        return None

    @property
    def innermost(self) -> "Household":
        """The household that states the preferences and the budget, inside any that adds a stage to it."""
        return self

    def borrowing_limits(self, inputs: Inputs) -> Float[Array, "..."] | None:
        """Its limits apart from the grid, if it has any: a number if it is one for everyone, and otherwise a vector.

        A kinked rate makes it a vector too, since the node at zero cannot follow a limit.
        """
        if not self.has_separate_limit:
            return None
        least = self.least_savings(inputs).ravel()
        return least[0] if least.size == 1 and not self.has_kinked_rate and not self.lists_moves else least

    def least_savings(self, inputs: Inputs) -> Array:
        """The least that it may save: a number, or a column over the states."""
        return self.grid[0]

    def repayment_checks(
        self, decision: Decision, mass: Masses, foreseen: ArrayLike, inputs: Inputs
    ) -> tuple[Check, ...]:
        """That everyone can repay down to a borrowing limit apart from the grid: see `limits`."""
        return ()

    def doomed_mass(self, decision: Decision, mass: Masses) -> Scalar:
        """The mass that cannot repay down to such a limit now, or starves so as to repay later and may still fail."""
        if not self.has_separate_limit:
            return jnp.zeros(())
        return limits.doomed_mass(decision, mass)

    def lasting_limit_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """That a household at such a limit can stay there."""
        return ()

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """Conditions on parameters and inputs without which the problem makes no sense."""
        return ()

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """Conditions that an infinitely lived household needs in order to have a stationary distribution."""
        return ()

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        """That the household's own equations agree with each other, near `decision`."""
        return ()

    def concavity_checks(self, decision: Decision, inverts_savings: bool) -> tuple[Check, ...]:
        """That first-order conditions have one solution; and that savings rise, for a method that inverts them."""
        own = assumptions.concavity_checks(decision, self.grid, inverts_savings) if self.written_by_user else ()
        return *own, *assumptions.ambiguity_checks(decision)

    def is_valid_marginal_value(self, decision: Decision) -> Array:
        """A step of a user's own may pass back any finite array."""
        return jnp.isfinite(decision.marginal_value) if self.has_own_step else decision.marginal_value > 0

    def long_run_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        """That a user's policy is an optimum, and leads to one distribution."""
        if not self.written_by_user:
            return ()
        mixed = self.mortality(inputs) is not None or self.income_growth() is not None
        if mixed or decision.savings.ndim != 2 or (self.lists_moves and not self.has_euler_equation):
            return assumptions.consumption_checks(decision)
        return *assumptions.consumption_checks(decision), assumptions.uniqueness_check(self.chain, self.grid, decision)

    def step_checks(self, decision: Decision, interpolation: Interpolation, inputs: Inputs) -> tuple[Check, ...]:
        """That the derivatives of a step that a user wrote follow its choices."""
        return (step_check(self, decision, inputs, interpolation),) if self.has_own_step else ()

    @property
    def has_own_step(self) -> bool:
        """Whether a user wrote `backward` or `last_period`, which whatever wraps this household must then call."""
        return users_own(self, "backward", "last_period")

    def long_run_efficiency(self) -> Scalar:
        income = getattr(self, "income", None)
        if not isinstance(income, MarkovChain | ProductChain):
            raise SolveError(f"{type(self).__name__} has no chain `income` to give its labour supply. Pass labor=.")
        return income.stationary @ efficiency(income)

    def efficiency_by_state(self) -> Float[Array, " states"] | None:
        """Efficiency units in each state, if known."""
        income = getattr(self, "income", None)
        known = isinstance(income, MarkovChain | ProductChain) and income.size == self.chain.size
        return efficiency(income) if known else None  # pyright: ignore[reportArgumentType]

    def means_over_states(self, row_mass: Float[Array, " states"]) -> dict[str, Array]:
        """What `mean_efficiency` and `mean_permanent_income` are, given the mass in each state."""
        means = {} if self.income_growth() is None else {"permanent_income": jnp.sum(row_mass)}
        by_state = self.efficiency_by_state()
        return means if by_state is None else {**means, "efficiency": row_mass @ by_state}

    def mortality(self, inputs: Inputs) -> Mortality | None:
        """Death and newborns, if any. This moves the distribution; discounting by survival is up to `backward`."""
        return None

    def limiting_growth(self, inputs: Inputs) -> Float[Array, "..."] | None:
        """Savings over assets brought in as those grow without bound, in each state. A Pareto tail needs it."""
        return None

    @property
    def may_have_fat_tail(self) -> bool:
        """Whether results on a finite grid should be checked against `limiting_growth`."""
        return type(self).limiting_growth is not Household.limiting_growth

    def income_growth(self) -> Float[Array, "states 1"] | None:
        """The factor by which permanent income, over its trend, grew on entering each state; None if there is none.

        It must be iid. Savings and outcomes are then per unit of today's permanent income, and the grid holds the
        savings of the period before, per unit of the permanent income of then.
        """
        return None

    @property
    def scaled_variables(self) -> tuple[str, ...]:
        """The variables whose level is permanent income times their value, if there is permanent income."""
        return ("assets", "savings", "consumption", "earnings")


def efficiency(income: MarkovChain | ProductChain) -> Float[Array, " states"]:
    """Efficiency units in each state. The factors of a product, such as persistent and transitory, multiply."""
    return income.states if isinstance(income, MarkovChain) else jnp.prod(income.states, axis=1)
