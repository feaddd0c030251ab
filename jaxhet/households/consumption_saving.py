"""The standard incomplete-markets household."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains import Chain, MarkovChain, ProductChain, product
from jaxhet.chains.long_run import reachable
from jaxhet.core.parameters import as_float
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import (
    Inputs,
    Mortality,
    OverStates,
    death_check,
    efficiency,
    one_for_each_state,
    one_number,
)
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.lifetimes import living, mortal
from jaxhet.households.limiting_mpc import limiting_mpc
from jaxhet.numerics.powers import raised
from jaxhet.runtime.classes import built_in

ByState = Float[Array, "states 1"] | Float[Array, ""]

# Under a floor a unit of assets is worth nothing. This stands for that, so that the marginal value has a logarithm.
_UNDER_FLOOR = 1e-12


def crra_utility(consumption: ArrayLike, gamma: ArrayLike) -> Float[Array, "..."]:
    """`(c^(1 - gamma) - 1) / (1 - gamma)`, which is `log c` at `gamma = 1` and smooth in `gamma` there."""
    log = jnp.log(jnp.asarray(consumption))
    exponent = (1 - jnp.asarray(gamma)) * log
    small = jnp.abs(exponent) < 1e-2
    safe = jnp.where(small, 1, exponent)
    series = jnp.polyval(1 / jnp.array([5040.0, 720, 120, 24, 6, 2, 1]), exponent)
    return log * jnp.where(small, series, jnp.expm1(safe) / safe)


def without_overflow(consumption: Array, gamma: ArrayLike) -> Array:
    """`consumption`, raised where it is so near zero that `c^-gamma` or its derivatives would overflow."""
    least = jnp.exp(-0.7 * math.log(jnp.finfo(consumption.dtype).max) / jax.lax.stop_gradient(gamma))
    return jnp.where((consumption < least) & (consumption >= 0), least, consumption)


def preference_checks(beta: Array, gamma: Array) -> tuple[Check, ...]:
    return (
        Check(beta > 0, Status.INVALID_INPUT, "beta must be positive; got {beta:g}.", beta=jnp.min(beta)),
        Check(gamma > 0, Status.INVALID_INPUT, "gamma must be positive; got {gamma:g}.", gamma=gamma),
    )


def impatience_check(patience: Float[Array, ""]) -> Check:
    message = (
        "No stationary distribution exists: beta (1 + r) = {product:.6g} is not below 1, so wealth grows without "
        "bound. Lower beta or r. (Where they vary by state, this is the geometric mean for the most patient type.)"
    )
    return Check(patience < 1, Status.NO_STATIONARY_DISTRIBUTION, message, product=patience)


class ConsumptionSaving(OneAssetHousehold):
    """Maximises `E sum beta^t u(c)` with `u'(c) = c^-gamma`, given `c + a' = R a + w e + transfer`, `a' >= grid[0]`.

    Inputs are `r`, `w` and, optionally, `transfer`. `e` is the state of `income`. `R` is `1 + r`, or
    `1 + r * returns`, or `gross_returns`; it is paid on the assets brought in, so it is unknown when they are saved.
    Today's `beta` discounts tomorrow.

    `beta`, `returns` and `gross_returns` may each be a number, an array with one entry for each state of `income`,
    or a chain of their own, independent of income. Joint states run over income, then returns, then beta, the last
    changing fastest.

    With `death`, a household dies with that probability after saving, and a newborn brings in `newborn_assets` (zero
    by default). `beta` is before survival. With `annuities`, survivors share the estates: `R` is divided by
    `1 - death`, of the period before. Without them, estates leave the economy. `death` may have an entry for each state
    of `income`, and then needs `annuities=False`.

    `limit` replaces `grid[0]` as the least that may be saved. It is a number on the grid's range, or one for each state
    of `income`. Whoever brings in less repays at once.

    Debt costs `R + borrowing_spread`. The grid then needs a node at zero, where an atom stays, and the spread on debt
    is reported as `"intermediation"`. A `floor` tops cash up to `floor` plus the limit, by the amount `"support"`,
    which makes the problem non-concave. With either, the `"value"` is reported too.
    """

    beta: Float[Array, "..."] | MarkovChain
    gamma: Float[Array, ""]
    income: MarkovChain | ProductChain
    grid: Float[Array, " nodes"]
    returns: Float[Array, "..."] | MarkovChain | None
    gross_returns: Float[Array, "..."] | MarkovChain | None
    death: Float[Array, "..."] | None
    newborn_assets: Float[Array, ""] | None
    annuities: bool = eqx.field(static=True)
    borrowing_spread: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    floor: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    limit: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        *,
        beta: ArrayLike | MarkovChain,
        gamma: ArrayLike,
        income: MarkovChain | ProductChain,
        grid: ArrayLike,
        returns: ArrayLike | MarkovChain | None = None,
        gross_returns: ArrayLike | MarkovChain | None = None,
        death: ArrayLike | None = None,
        newborn_assets: ArrayLike | None = None,
        annuities: bool = True,
        borrowing_spread: ArrayLike | None = None,
        floor: ArrayLike | None = None,
        limit: ArrayLike | None = None,
    ) -> None:
        if not isinstance(income, MarkovChain | ProductChain):
            raise TypeError("income must be a MarkovChain, such as rouwenhorst(...).levels(), or a product of them.")
        if returns is not None and gross_returns is not None:
            raise SolveError("Give returns, for a gross return of 1 + r * returns, or gross_returns; not both.")

        def by_state(name: str, value: ArrayLike | MarkovChain) -> Array | MarkovChain:
            own_chain = "It may also be a MarkovChain of its own."
            return value if isinstance(value, MarkovChain) else one_for_each_state(name, value, income.size, own_chain)

        self.beta = by_state("beta", beta)
        self.returns = None if returns is None else by_state("returns", returns)
        self.gross_returns = None if gross_returns is None else by_state("gross_returns", gross_returns)
        self.gamma = one_number("gamma", gamma)
        self.income = income
        self.grid = as_float(grid)
        by_age = "For ages, use LifeCycle."
        self.death = None if death is None else one_for_each_state("death", death, income.size, by_age)
        self.newborn_assets = None if newborn_assets is None else one_number("newborn_assets", newborn_assets)
        self.annuities = annuities
        if death is None and newborn_assets is not None:
            raise SolveError("newborn_assets needs death=, the probability of dying each period.")
        if self.dies_by_state and annuities:
            raise SolveError(
                "With death by state, an annuity's return would depend on last period's state, which households do not "
                "keep. Pass annuities=False."
            )
        # These are left unset if they are not given, since a subclass may have a field of the same name.
        if limit is not None:
            self.limit = one_for_each_state("limit", limit, income.size, by_age)
        if borrowing_spread is not None:
            self.borrowing_spread = one_number("borrowing_spread", borrowing_spread)
        if floor is not None:
            self.floor = one_number("floor", floor)

    def _built_in(self, name: str) -> Array | None:
        """One of this class's optional fields. If a subclass declares a field of that name, it has its own meaning."""
        return built_in(self, ConsumptionSaving, name)

    @property
    def has_separate_limit(self) -> bool:
        return self._built_in("limit") is not None or super().has_separate_limit

    def lowest_savings(self, inputs: Inputs) -> ByState | None:
        limit = self._built_in("limit")
        return None if limit is None else self.on_joint_states(limit, 0)

    @property
    def dies_by_state(self) -> bool:
        return self.death is not None and self.death.ndim > self.gamma.ndim

    @property
    def concave(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._built_in("floor") is None

    @property
    def has_kinked_rate(self) -> bool:
        return self._built_in("borrowing_spread") is not None

    @property
    def inverse_eis(self) -> Float[Array, ""]:
        """The inverse of the elasticity of intertemporal substitution."""
        return self.gamma

    @property
    def chain(self) -> Chain:
        others = [value for value in (self.risk_of_returns, self.beta) if isinstance(value, MarkovChain)]
        return product(self.income, *others) if others else self.income

    @property
    def risk_of_returns(self) -> Array | MarkovChain | None:
        return self.gross_returns if self.returns is None else self.returns

    def on_joint_states(self, value: Array | MarkovChain, axis: int) -> ByState:
        """A value for each joint state, from a chain on the given axis or from an array over income states."""
        values, axis = (value.states, axis) if isinstance(value, MarkovChain) else (value, 0)
        if values.ndim == 0:
            return values
        sizes = [v.size if isinstance(v, Chain) else 1 for v in (self.income, self.risk_of_returns, self.beta)]
        return jnp.broadcast_to(values.reshape([-1 if k == axis else 1 for k in range(3)]), sizes).reshape(-1, 1)

    def discount_factor(self) -> ByState:
        """`beta` times the probability of survival."""
        beta = self.on_joint_states(self.beta, 2)
        return beta if self.death is None else beta * (1 - self.on_joint_states(self.death, 0))

    def survivors_return(self, inputs: Inputs) -> ByState:
        if self.gross_returns is not None:
            inputs.get("r")  # allowed, so that one set of prices serves every household
            market = self.on_joint_states(self.gross_returns, 1)
        else:
            market = 1 + inputs["r"] * (1 if self.returns is None else self.on_joint_states(self.returns, 1))
        death = self.previous_period.death
        return market / (1 - death) if death is not None and self.annuities else market

    def gross_return(self, inputs: Inputs) -> ByState:
        """What a unit on the grid adds to a survivor's budget."""
        return self.survivors_return(inputs)

    def earnings(self, inputs: Inputs) -> ByState:
        return inputs["w"] * self.on_joint_states(efficiency(self.income), 0)

    def efficiency_by_state(self) -> Float[Array, " states"] | None:
        by_state = self.on_joint_states(efficiency(self.income), 0)[:, 0]
        return by_state if by_state.size == self.chain.size else None

    def endogenous_assets(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        consumption = raised(self.discount_factor() * expected_marginal_value, -1 / self.inverse_eis)
        return self._assets_that_give(consumption + self.grid, inputs)

    def _assets_that_give(self, cash: Array, inputs: Inputs) -> Array:
        unearned = cash - (self.earnings(inputs) + inputs.get("transfer", 0.0))
        return unearned / self.return_on(unearned, inputs)

    def return_on(self, assets: Array, inputs: Inputs) -> Array:
        gross_return = self.gross_return(inputs)
        spread = self._built_in("borrowing_spread")
        return gross_return if spread is None else gross_return + jnp.where(assets < 0, spread, 0)

    def assets_in_effect(self, inputs: Inputs) -> OverStates:
        assets = super().assets_in_effect(inputs)
        floor = self._built_in("floor")
        if floor is None:
            return assets
        return jnp.maximum(assets, self._assets_that_give(floor + self.least_savings(inputs), inputs))

    def outcomes(self, savings: OverStates, inputs: Inputs) -> dict[str, Array]:
        gross_return = self.return_on(self.grid, inputs)
        earnings = self.earnings(inputs)
        others = {}
        cash = gross_return * self.grid + (earnings + inputs.get("transfer", 0.0))
        if (spread := self._built_in("borrowing_spread")) is not None:
            others["intermediation"] = jnp.where(self.grid < 0, -spread * self.grid, 0)
        if (floor := self._built_in("floor")) is not None:
            shortfall = floor + self.least_savings(inputs) - cash
            supported = shortfall > 0
            others["support"] = jnp.where(supported, shortfall, 0)
            cash = cash + others["support"]
            gross_return = jnp.where(supported, _UNDER_FLOOR, gross_return)
        consumption = cash - savings
        marginal_value = gross_return * raised(without_overflow(consumption, self.inverse_eis), -self.inverse_eis)
        return {"consumption": consumption, "earnings": earnings, "marginal_value": marginal_value, **others}

    def aggregate(self, outcomes: Mapping[str, Array], continuation: OverStates, inputs: Inputs) -> OverStates:
        utility = outcomes.get("utility")
        if utility is None:
            consumption = self.valued_consumption(outcomes["consumption"], inputs)
            utility = crra_utility(without_overflow(consumption, self.gamma), self.gamma)
        return utility + self.discount_factor() * continuation

    def valued_consumption(self, consumption: Array, inputs: Inputs) -> Array:
        """The part of consumption that utility is taken of."""
        return consumption

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        lowest_return = jnp.min(self.gross_return(inputs))
        lowest_efficiency = jnp.min(efficiency(self.income))
        ruinous = "The gross return must be positive in every state; its lowest is {lowest:g}."
        in_logs = "income has a negative state, {lowest:g}. If the chain is in logs, pass chain.levels()."
        return (
            *([] if self.death is None else [death_check(self.death)]),
            *preference_checks(self.discount_factor(), self.gamma),
            Check(lowest_return > 0, Status.INVALID_INPUT, ruinous, lowest=lowest_return),
            Check(lowest_efficiency >= 0, Status.INVALID_INPUT, in_logs, lowest=lowest_efficiency),
            *self._budget_checks(),
            *super().checks(inputs),
        )

    def _budget_checks(self) -> list[Check]:
        checks = []
        spread = self._built_in("borrowing_spread")
        floor = self._built_in("floor")
        if spread is not None:
            no_zero = (
                "With a borrowing_spread the grid needs a node at exactly zero. Use np.union1d(grid.round(9), 0.0)."
            )
            checks.append(Check(spread >= 0, Status.INVALID_INPUT, "borrowing_spread cannot be negative."))
            checks.append(Check(jnp.any(self.grid == 0), Status.INVALID_INPUT, no_zero))
        if floor is not None:
            checks.append(Check(floor > 0, Status.INVALID_INPUT, "floor must be positive; got {floor:g}.", floor=floor))
        return checks

    def mortality(self, inputs: Inputs) -> Mortality | None:
        if self.death is None:
            return None
        death = self.on_joint_states(self.death, 0)
        return Mortality(death, 0 * death if self.newborn_assets is None else self.newborn_assets)

    def long_run_efficiency(self) -> Float[Array, ""]:
        if self.death is None or not self.dies_by_state:
            return super().long_run_efficiency()
        return living(self.income, self.death)[0] @ efficiency(self.income)

    def _discounting(self, inputs: Inputs) -> Float[Array, "states states"]:
        return self.discount_factor() * self.chain.transition * raised(self.survivors_return(inputs), 1 - self.gamma).T

    def mpc_condition(self, inputs: Inputs) -> Float[Array, ""]:
        """The spectral radius of `beta survival P R^(1 - gamma)`. The limiting MPCs are positive if it is below one."""
        return jnp.max(jnp.abs(jnp.linalg.eigvals(self._discounting(inputs))))

    def limiting_mpc(self, inputs: Inputs) -> Float[Array, "states 1"]:
        """Consumption over cash on hand as that grows without bound. It is zero where `mpc_condition` fails."""
        discount = self.discount_factor()
        gross_return = self.survivors_return(inputs)
        if discount.ndim or gross_return.ndim:
            return limiting_mpc(self._discounting(inputs), self.gamma)[:, None]
        kept = raised(discount * gross_return, 1 / self.gamma) / gross_return
        return jnp.broadcast_to(jnp.where(kept >= 1, 0, 1 - kept), (self.chain.size, 1))

    def limiting_growth(self, inputs: Inputs) -> Float[Array, "states 1"]:
        return self.gross_return(inputs) * (1 - self.limiting_mpc(inputs))

    @property
    def may_have_fat_tail(self) -> bool:
        given = [x for x in (self.beta, self.risk_of_returns) if x is not None]
        return self.death is not None or any(isinstance(x, MarkovChain) or x.ndim > 0 for x in given)

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """By the Euler equation and Jensen's inequality, log consumption grows on average by at least
        `E log(beta R) / gamma`. So without death that must be negative; with constant `beta R` it is also enough."""
        patience = self.highest_geometric_mean(self.discount_factor() * self.gross_return(inputs))
        if self.death is None:
            return (impatience_check(patience),)
        dies = jnp.all(mortal(self.income, self.death)) if self.dies_by_state else self.death > 0
        return impatience_check(jnp.where(dies, 0, patience)), self.best_plan_check(patience, inputs)

    def best_plan_check(self, marginal_value_growth: Array, inputs: Inputs) -> Check:
        """A best plan exists if the rich consume a share of their wealth, or if postponing does not pay for ever."""
        message = (
            "No plan is best: postponing consumption always pays, since beta survival R^(1 - gamma) is not below 1 and "
            "the limiting MPC is zero. Lower beta."
        )
        return Check((marginal_value_growth < 1) | (self.limiting_mpc(inputs) > 0), Status.NO_OPTIMAL_POLICY, message)

    def highest_rate(self) -> Float[Array, ""] | None:
        """Beyond it, survival times the growth of the rich's wealth, `(beta R)^(1 / gamma)`, is above one."""
        if self.risk_of_returns is not None or self.dies_by_state:
            return None
        highest = 1 / self.highest_geometric_mean(self.discount_factor())
        return highest - 1 if self.death is None else highest * (1 - self.death) ** (self.annuities - self.gamma) - 1

    def highest_geometric_mean(self, values: ByState) -> Float[Array, ""]:
        """The long-run geometric mean of `values`, in the closed set of states where it is highest."""
        if values.ndim == 0:
            return values
        shares = self.chain.stationary
        peers = jnp.where(reachable(self.chain.transition), shares, 0)
        total = jnp.where(shares > 0, jnp.sum(peers, axis=1), 1)
        return jnp.exp(jnp.max(jnp.where(shares > 0, peers @ jnp.log(values[:, 0]) / total, -jnp.inf)))

    def resource_gap(self) -> str | None:
        if self.risk_of_returns is not None:
            return "households earn risky returns, which do not add up to r times their assets"
        if self._built_in("floor") is not None:
            return "nobody pays for the support that the floor gives"
        if self.death is not None and not self.annuities:
            return "without annuities, nobody receives the estates"
        return None if self.newborn_assets is None else "nobody pays for the newborns' assets"
