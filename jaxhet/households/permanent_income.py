"""The buffer-stock household, whose problem scales with permanent income."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains import Chain, MarkovChain, ProductChain, product
from jaxhet.core.parameters import rounding_slack
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import Inputs, Mortality, OverStates, one_number
from jaxhet.households.consumption_saving import ByState, ConsumptionSaving
from jaxhet.numerics.powers import raised


class PermanentIncome(ConsumptionSaving):
    """`ConsumptionSaving` with earnings `w e eps P`, where permanent income follows `P' = growth eta' P`.

    `eta` and `eps` are the iid chains `permanent`, with mean one, and `transitory`; `e` is any persistent `income`. The
    grid, the borrowing limit, `transfer` and `newborn_assets` are per unit of `P`. Newborns' `P` is one at date zero
    and grows by the factor `trend`, which is `growth` unless given. Levels are deflated by `trend^t`. On a path,
    `growth`, `trend` and `permanent` at `t` lead from `t` to `t + 1`, as `death` and every transition matrix do.

    In a population, `"assets"`, `"savings"`, `"consumption"` and `"earnings"` are levels, and `"normalized_assets"`
    and so on are per unit of `P`. Joint states run as in `ConsumptionSaving`, then over `eps`, then over `eta`.
    """

    transitory: MarkovChain
    permanent: MarkovChain
    growth: Float[Array, ""]
    trend: Float[Array, ""] | None

    def __init__(
        self,
        *,
        beta: ArrayLike | MarkovChain,
        gamma: ArrayLike,
        transitory: MarkovChain,
        permanent: MarkovChain,
        grid: ArrayLike,
        income: MarkovChain | ProductChain | None = None,
        growth: ArrayLike = 1.0,
        trend: ArrayLike | None = None,
        returns: ArrayLike | MarkovChain | None = None,
        death: ArrayLike | None = None,
        newborn_assets: ArrayLike | None = None,
        annuities: bool = True,
    ) -> None:
        mortality = {"death": death, "newborn_assets": newborn_assets, "annuities": annuities}
        income = MarkovChain([1.0], [[1.0]]) if income is None else income
        super().__init__(beta=beta, gamma=gamma, income=income, grid=grid, returns=returns, **mortality)
        if self.dies_by_state:
            raise SolveError("With permanent income, death must be one number. Use Types.")
        if not isinstance(permanent, MarkovChain) or not isinstance(transitory, MarkovChain):
            raise TypeError("transitory and permanent must be iid chains, such as gauss_hermite(5, sd=0.1).levels().")
        self.transitory = transitory
        self.permanent = permanent
        factor = "It is a gross factor, such as 1.02."
        self.growth = one_number("growth", growth, factor)
        self.trend = None if trend is None else one_number("trend", trend, factor)

    @property
    def chain(self) -> Chain:
        return product(super().chain, self.transitory, self.permanent)  # pyright: ignore[reportArgumentType]

    @property
    def iid_states(self) -> int:
        return self.transitory.size * self.permanent.size

    def on_joint_states(self, value: Array | MarkovChain, axis: int) -> ByState:
        values = super().on_joint_states(value, axis)
        return jnp.repeat(values, self.iid_states, axis=0) if values.ndim else values

    def _own_growth(self) -> Float[Array, "states 1"]:
        return self.growth * jnp.tile(self.permanent.states, super().chain.size * self.transitory.size)[:, None]

    def _transitory(self) -> Float[Array, " states"]:
        return jnp.tile(jnp.repeat(self.transitory.states, self.permanent.size), super().chain.size)

    def earnings(self, inputs: Inputs) -> ByState:
        return super().earnings(inputs) * self._transitory()[:, None]

    def efficiency_by_state(self) -> Float[Array, " states"] | None:
        persistent = super().efficiency_by_state()
        return None if persistent is None else persistent * self._transitory()

    def income_trend(self) -> Float[Array, ""]:
        return self.growth if self.trend is None else self.trend

    def income_growth(self) -> Float[Array, "states 1"]:
        return self._own_growth() / self.income_trend()

    def gross_return(self, inputs: Inputs) -> ByState:
        return self.survivors_return(inputs) / self.previous_period._own_growth()

    def outcomes(self, savings: OverStates, inputs: Inputs) -> dict[str, Array]:
        """The marginal value is in units of last period's `P^-gamma`, as the Euler equation of then needs it."""
        outcomes = super().outcomes(savings, inputs)
        growth = self.previous_period._own_growth()
        marginal_value = outcomes["marginal_value"] * raised(growth, 1 - self.gamma)
        return {**outcomes, "assets": self.grid / growth, "marginal_value": marginal_value}

    def mortality(self, inputs: Inputs) -> Mortality | None:
        mortality = super().mortality(inputs)
        return mortality and Mortality(mortality.death, mortality.newborn_assets * self._own_growth())

    @property
    def may_have_fat_tail(self) -> bool:
        return True

    def margin(self, inputs: Inputs, *, power: ArrayLike = 1.0) -> Float[Array, ""]:
        """How fast the normalised wealth of the rich shrinks, in logs, when households are weighted by `P^power`.

        With constant `beta` and `R` it is `E[eta^power log(growth eta)] / E[eta^power] - log(beta R) / gamma`. Without
        death, that measure has a stationary shape if this is positive (Harmenberg 2021, Propositions 1 and 2).
        """
        weights = self.chain.stationary * self._own_growth()[:, 0] ** jnp.asarray(power)
        return -weights @ jnp.log(self.limiting_growth(inputs)[:, 0]) / jnp.sum(weights)

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        shock = self.permanent
        mean = shock.stationary @ shock.states
        slack = rounding_slack(self.grid, 1e-12)
        biased = (
            "The permanent shock must be positive with mean one; its mean is {mean:.12g}. For a chain in logs use "
            ".levels(); otherwise divide its states by their mean, and put the rest in growth=."
        )
        persistent = "transitory and permanent must be iid, with equal rows. Give a persistent chain as income=."
        in_logs = "transitory has a negative state. If the chain is in logs, pass chain.levels()."
        iid = [jnp.all(jnp.abs(x.transition - x.transition[0]) < slack) for x in (shock, self.transitory)]
        shrinking = "growth and trend are gross factors, such as 1.02, and must be positive."
        return (
            Check((shock.states > 0) & (jnp.abs(mean - 1) < slack), Status.INVALID_INPUT, biased, mean=mean),
            Check(iid[0] & iid[1], Status.INVALID_INPUT, persistent),
            Check(self.transitory.states >= 0, Status.INVALID_INPUT, in_logs),
            Check((self.growth > 0) & (self.income_trend() > 0), Status.INVALID_INPUT, shrinking),
            *super().checks(inputs),
        )

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """That a policy exists. Whether a distribution does depends on the measure, and is checked with its tail."""
        shock = self.permanent
        patience = self.discount_factor() * self.survivors_return(inputs)
        dilution = shock.stationary @ raised(self.growth * shock.states, -self.gamma)
        return (self.best_plan_check(self.highest_geometric_mean(patience) * dilution, inputs),)

    def highest_rate(self) -> Float[Array, ""] | None:
        highest = super().highest_rate()
        return None if highest is None else (1 + highest) * self.income_trend() ** self.gamma - 1

    def long_run_efficiency(self) -> Float[Array, ""]:
        shock = self.transitory
        return super().long_run_efficiency() * (shock.stationary @ shock.states) * self.mean_permanent_income()

    def long_run_permanent_income(self) -> Float[Array, ""]:
        """`death / (1 - (1 - death) growth / trend)`, which is one unless `trend` was given."""
        if self.death is None or self.trend is None:
            return jnp.ones_like(self.growth)
        # An infinite mean is reported by the distribution; any positive number lets the solver get that far.
        loss = 1 - (1 - self.death) * self.growth / self.income_trend()
        finite = (loss > 0) & (self.death > 0)
        return jnp.where(finite, self.death / jnp.where(finite, loss, 1), 1)
