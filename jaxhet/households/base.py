"""What a household is: one step backward in time."""

import abc
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxhet.chains import Chain, MarkovChain, ProductChain
from jaxhet.core.parameters import Parameterized, Scalar, users_own
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.crossing import saving_moves
from jaxhet.households.flats import Flats
from jaxhet.households.moves import Choose, Move, along
from jaxhet.numerics.interpolation import Interpolation, locate

Inputs = Mapping[str, Array]
OverStates = Float[Array, "states nodes"]

DESTITUTE = (
    "A household at grid[0] = {limit:g} would consume {lowest:g} in its worst state. Raise its income, or check the "
    "inputs for a negative wage or too high a tax. If income is a chain in logs, use its .levels()."
)


class Decision(eqx.Module):
    """One period's choices at each exogenous state (rows) and each node of assets brought in (columns)."""

    savings: OverStates
    marginal_value: OverStates
    """The derivative of the value in the assets brought in. It is positive."""
    variables: dict[str, OverStates]
    """Whatever else moments may be taken of, such as `"consumption"`."""
    endogenous_assets: OverStates | None = None
    """The assets from which each node is the best choice of savings, if known."""
    cell: Int[Array, "states nodes"] | None = None
    """The cell of the grid that holds the savings, if known."""
    carried: Array | None = eqx.field(default=None, kw_only=True)
    """What the period before needs, if that is more than the marginal value. Solvers take its gaps as relative
    errors, so it holds logs of marginal values and `arcsinh` of values."""
    jumps: Array | None = eqx.field(default=None, kw_only=True)
    """One at the nodes beside which the policy jumps, and zero elsewhere, if it can jump."""
    crossing: Array | None = eqx.field(default=None, kw_only=True)
    """Zero, with the derivatives of the flows across jumps: see `households.crossing`."""
    flats: Flats | None = eqx.field(default=None, kw_only=True)
    """Where savings stand still inside the grid, if they can."""

    @property
    def continuation(self) -> Array:
        """What `Household.backward_step` of the period before takes."""
        return self.marginal_value if self.carried is None else self.carried

    def corners(self, grid: Float[Array, " nodes"]) -> Bool[Array, " nodes"] | None:
        """The inner nodes at which the distribution may have an atom, if there can be any."""
        return None if self.flats is None else self.flats.corners(grid)

    def savings_cell(self, grid: Float[Array, " nodes"]) -> Int[Array, "states nodes"]:
        return locate(grid, self.savings) if self.cell is None else self.cell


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


class AssetChoice(NamedTuple):
    """The amount of one asset that is carried into the next period, and the grid that must hold it."""

    grid: Float[Array, " nodes"]
    chosen: Array
    axis: int
    """That of the grid, counted from the end."""
    weight: Array | float = 1.0
    """The probabilities of any further branches that `chosen` has, in front of the decision's axes."""


class Mortality(NamedTuple):
    """Each period, after saving, a household dies with probability `death` and a newborn takes its place.

    The newborn brings in `newborn_assets` and draws its state from the chain's stationary distribution.
    Each field is a number or a column over the states.
    """

    death: Float[Array, "..."]
    newborn_assets: Float[Array, "..."]


def death_check(death: Float[Array, "..."]) -> Check:
    valid = jnp.ravel((death >= 0) & (death < 1))
    message = "death is a probability per period, and must lie in [0, 1); got {death:g}."
    return Check(valid, Status.INVALID_INPUT, message, death=jnp.ravel(death)[jnp.argmin(valid)])


class HouseholdProblem(Parameterized):
    """What solvers and economies may ask of any household, whether it lives for ever or is a `LifeCycle`."""

    has_ages = False
    """Whether the arrays of its population have a first axis of ages."""
    has_separate_limit = False
    """Whether it has a borrowing limit apart from `grid[0]`."""
    has_kinked_rate = False
    """Whether the marginal value jumps at zero assets."""
    may_have_fat_tail = False
    longest_memory = None
    """The number of periods after which no shock leaves a trace in the distribution, if there is one."""
    carried_shape = cast("tuple[int, ...] | None", None)
    """That of `Decision.carried`, or None if the marginal value is all that the period before needs."""

    @abc.abstractmethod
    def read_inputs(self, inputs: Inputs) -> None:
        """Reads each input that a period needs, and computes nothing."""

    def derivative_checks(self) -> tuple[Check, ...]:
        """Conditions without which sequence-space Jacobians would be wrong."""
        return ()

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
        highest, beta = self.highest_rate(), getattr(self, "beta", None)
        if highest is not None:
            return highest
        return 1 / jnp.max(beta) - 1 if isinstance(beta, jax.Array) else jnp.asarray(0.01)

    def trend_factor(self) -> Scalar | float:
        """The growth factor by which an economy deflates the households' totals."""
        return 1.0 if (trend := self.income_trend()) is None else trend

    def mean_permanent_income(self) -> Scalar | float:
        """Over its trend. It is one if there is no permanent income."""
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
    own_solver = None
    """If it carries more than a marginal value: a subclass of `CarriedProblem` that finds its policy faster."""
    rates_of_return = ("r",)
    """The inputs that are the returns on its assets, which a life cycle's annuities raise."""
    draws_returns = False
    """Whether its only further stage is an iid return on savings, so that its states are those of one asset."""
    state_axis = 0
    """The place of the exogenous states in `shape`. The nodes of `grid` follow them."""
    lists_moves = False
    """Whether the distribution moves by `period_moves`, and not by savings alone."""
    has_euler_equation = False
    """Whether it states `endogenous_assets` and `outcomes`, which hold between and above the nodes too."""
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

    def backward_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, future: Future | None = None
    ) -> Decision:
        """Today's decision, given next period's `Decision.continuation`. Every solver steps back through this."""
        expected = self.chain.expect(later) if future is None else future.expect(later)
        return self.backward(expected, inputs, interpolation)

    def read_inputs(self, inputs: Inputs) -> None:
        later = self.carried_shape or self.shape
        jax.eval_shape(lambda: (self.backward_step(jnp.ones(later), inputs, "linear"), self.mortality(inputs)))
        if self.has_own_step:  # the checks that it inherits may read more than its step does
            jax.eval_shape(lambda: self.checks(inputs))

    def outcomes_again(self, decision: Decision, inputs: Inputs) -> dict[str, OverStates]:
        """The variables that follow from the savings alone, computed afresh so that their conditions can be read."""
        return {}

    def decision_on(
        self, assets: Float[Array, " other"], savings: Array, decision: Decision, inputs: Inputs, read: Callable
    ) -> Decision:
        """`decision` at other `assets`, where it saves `savings`. `read` carries an array there from the nodes."""
        return Decision(savings, *jax.tree.map(read, (decision.marginal_value, decision.variables)))

    def with_bequest(self, later: Array, survival: Array, glow: Callable[[Array], tuple[Array, Array]]) -> Array:
        """`later`, a `Decision.carried`, for one who may instead die and leave an estate with this marginal value and
        value."""
        raise SolveError(f"A WarmGlow cannot be added to the value of {type(self).__name__}. Leave bequest out.")

    def branching(self, decision: Decision) -> Choose | None:
        """How the distribution splits over the axis that a discrete choice adds to the decision, if it adds one."""
        return None

    def period_moves(self, decision: Decision, inputs: Inputs) -> tuple[Move, ...]:
        """If it `lists_moves`, those from after `branching` to before the next exogenous state is drawn."""
        return saving_moves(decision.savings, decision.crossing, self.grid)

    def asset_choices(self, decision: Decision) -> Mapping[str, AssetChoice]:
        """What each grid must hold, under the name by which messages call that grid."""
        return {"grid": AssetChoice(self.grid, decision.savings, -1)}

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        """If it `lists_moves`, the cash that one more unit of the asset on `axis` brings. MPCs need it."""
        raise SolveError(f"{type(self).__name__} needs a method cash_per_unit to give MPCs.")

    def next_assets(self, decision: Decision) -> Array:
        """The `"assets"` that a survivor expects to bring into the next period."""
        return decision.savings

    def savings_after_returns(self, decision: Decision) -> Float[Array, "returns states nodes"]:
        """The assets that savings become at each of the returns in `limiting_portfolio`."""
        return decision.savings[None]

    def draw_assets(self, key: PRNGKeyArray, decision: Decision, read: Callable[[Array], Array]) -> Array:
        """The next assets of simulated households, each of which finds its own entry of an array by `read`."""
        return read(decision.savings)

    def limiting_portfolio(self) -> tuple[Float[Array, " returns"], Float[Array, " returns"]] | None:
        """If it `draws_returns`: their probabilities, and what a unit of the very rich's savings becomes at each."""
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
        limits = self.least_savings(inputs).ravel()
        return limits[0] if limits.size == 1 and not self.has_kinked_rate else limits

    def least_savings(self, inputs: Inputs) -> Array:
        """The least that it may save: a number, or a column over the states."""
        return self.grid[0]

    def infinite_horizon_only(self) -> str | None:
        """Why survival cannot simply discount this household's future, if it cannot."""
        return None

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """Conditions on parameters and inputs without which the problem makes no sense."""
        return ()

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """Conditions that an infinitely lived household needs in order to have a stationary distribution."""
        return ()

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        """That the household's own equations agree with each other, near `decision`."""
        return ()

    @property
    def has_own_step(self) -> bool:
        """Whether a user wrote `backward` or `last_period`, which whatever wraps this household must then call."""
        return users_own(self, "backward", "last_period")

    def mean_efficiency(self) -> Float[Array, ""]:
        """Mean efficiency units of labour. By default the mean of the field `income`; on a path, at that date."""
        if (dated := self.dated_mean("efficiency")) is not None:
            return dated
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
