"""Economies in which wealth has a Pareto tail.

Three are from Gouin-Bonenfant and Toda (2023). The last two, with permanent income, are from Harmenberg (2021).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet import grids
from jaxhet.chains import Chain, MarkovChain, gauss_hermite, product
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.distributions import Lottery
from jaxhet.economies import Aiyagari, FixedPrices
from jaxhet.households import ConsumptionSaving, Mortality, OneAssetHousehold, PermanentIncome

Inputs = Mapping[str, Array]
Scalar = Float[Array, ""]


def _representative_capital(discount: ArrayLike, alpha: float, delta: float, productivity: float) -> Scalar:
    """Capital per unit of labour where `discount (1 + r) = 1`. Grids are laid out in units of it."""
    rental = jnp.maximum(1 / jnp.asarray(discount) - 1 + delta, 1e-3)
    return jnp.power(alpha * productivity / rental, 1 / (1 - jnp.asarray(alpha)))


def _ladder(values: Array, leaving: Array) -> MarkovChain:
    """State `i` is left with probability `leaving[i]`, for a neighbour; inner states go up or down equally often."""
    if values.ndim != 1 or values.size == 0:
        raise SolveError(f"beta must be a list with one entry for each type; got shape {values.shape}.")
    neighbours = np.eye(values.size, k=1) + np.eye(values.size, k=-1) + (values.size == 1)
    moves = neighbours / neighbours.sum(axis=1, keepdims=True) - np.eye(values.size)
    return MarkovChain(values, np.eye(values.size) + jnp.reshape(leaving, (-1, 1)) * moves)


class SubsistenceHousehold(ConsumptionSaving):
    """Maximises the log of consumption above `subsistence * w`, earns `w` for certain, and may borrow all it can repay.

    That limit moves with prices, so the grid holds total wealth: assets plus the value of future earnings net of
    subsistence. It starts at zero. `"assets"` and `"savings"` are reported without that value, as financial wealth.
    """

    subsistence: Scalar

    def __init__(self, *, beta: MarkovChain, subsistence: ArrayLike, death: ArrayLike, grid: ArrayLike) -> None:
        super().__init__(beta=beta, gamma=1.0, income=MarkovChain([1.0], [[1.0]]), grid=grid, death=death)
        self.subsistence = jnp.asarray(subsistence)

    def human_wealth(self, inputs: Inputs) -> Scalar:
        """The value of earnings net of subsistence, this period's included, before this period's interest."""
        return (1 - self.subsistence) * inputs["w"] / (self.gross_return(inputs) - 1)

    def earnings(self, inputs: Inputs) -> Scalar:
        """Nothing, in the budget for total wealth."""
        return jnp.zeros_like(self.subsistence)

    def outcomes(self, savings: Float[Array, "states nodes"], inputs: Inputs) -> dict[str, Array]:
        outcomes = super().outcomes(savings, inputs)
        human = self.human_wealth(inputs)
        consumption = outcomes["consumption"] + self.subsistence * inputs["w"]
        financial = {"assets": self.grid - human, "savings": savings - human}
        return {**outcomes, **financial, "consumption": consumption, "earnings": inputs["w"]}

    def valued_consumption(self, consumption: Array, inputs: Inputs) -> Array:
        return consumption - self.subsistence * inputs["w"]

    def mortality(self, inputs: Inputs) -> Mortality:
        return Mortality(jnp.asarray(self.death), self.human_wealth(inputs))

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        share = "subsistence is a share of the wage, and must be below 1; got {share:g}."
        immortal = "death must be positive: with no income risk and no newborns, wealth has no stationary distribution."
        unbounded = "Future earnings have no finite value unless r > -death; got r = {r:g}."
        return (
            Check(self.subsistence < 1, Status.INVALID_INPUT, share, share=self.subsistence),
            Check(jnp.asarray(self.death) > 0, Status.INVALID_INPUT, immortal),
            Check(self.gross_return(inputs) > 1, Status.INVALID_INPUT, unbounded, r=inputs["r"]),
            *super().checks(inputs),
        )

    def stationary_only(self) -> str:
        return (
            "This household's state includes the value of its future earnings at constant prices, so it has a steady "
            "state only. For dynamics use ConsumptionSaving(death=...), whose borrowing limit is fixed."
        )


class _PatienceEconomy(Aiyagari, proven=True):
    def guess(self) -> dict[str, ArrayLike]:
        """Where the most patient rich just make up for the wealth of those who die. The mean is finite there."""
        kept = jnp.max(1 - self.household.limiting_mpc({"r": jnp.zeros_like(self.alpha)}))
        return {"K": _representative_capital(jnp.minimum(kept, 1 / 1.0001), self.alpha, self.delta, self.productivity)}


def patience_types(
    *,
    beta: Sequence[float] = (0.9, 0.95, 1.0),
    switching: float = 0.0927,
    subsistence: float = 0.7286,
    death: float = 0.025,
    alpha: float = 0.38,
    delta: float = 0.08,
    productivity: float = 1.0,
    top: float = 1e6,
    nodes: int = 2000,
) -> Aiyagari:
    """An annual perpetual-youth economy with random patience and no income risk, whose equilibrium has a closed form.

    A household moves to a neighbouring `beta` with probability `switching`. It has log utility of consumption above
    `subsistence` times the wage, and annuities. `top` is in units of a representative agent's capital.
    """
    patience = _ladder(jnp.asarray(beta), jnp.asarray(switching))
    scale = _representative_capital(patience.stationary @ patience.states * (1 - death), alpha, delta, productivity)
    grid = grids.geometric(0.0, top * scale, nodes, pivot=jnp.maximum(1 - subsistence, 1e-3) * scale)
    household = SubsistenceHousehold(beta=patience, subsistence=subsistence, death=death, grid=grid)
    method = Lottery(tail="pareto")
    return _PatienceEconomy(household, alpha=alpha, delta=delta, productivity=productivity, method=method)


class HomeProducer(ConsumptionSaving):
    """`ConsumptionSaving` in which those with no efficiency units make `home_income` at home."""

    home_income: Scalar

    def __init__(self, *, home_income: ArrayLike, **household: Any) -> None:
        super().__init__(**household, annuities=False)
        self.home_income = jnp.asarray(home_income)

    def earnings(self, inputs: Inputs) -> Float[Array, "states 1"]:
        wages = super().earnings(inputs)
        return jnp.where(wages == 0, self.home_income, wages)


def stochastic_beta(
    *,
    beta: Sequence[float] = (0.9858, 0.9894, 0.993),
    switching: Sequence[float] = (0.005, 0.00125, 0.005),
    gamma: float = 1.0,
    death: float = 0.0,
    unemployment: float = 0.07,
    job_finding: float = 0.5,
    hours: float = 0.3271,
    home_income: float = 0.07,
    alpha: float = 0.36,
    delta: float = 0.025,
    productivity: float = 1.0,
    limit: float = -2.4,
    top: float = 1000.0,
    nodes: int = 1000,
) -> Aiyagari:
    """The quarterly economy of Krusell and Smith (1998) with random patience, and without aggregate risk.

    Type `i` moves to a neighbouring `beta` with probability `switching[i]`. The unemployed live on untaxed home
    production, and estates vanish, so `goods_market` is not zero. `top` is in units of a representative agent's
    capital.
    """
    if np.shape(switching) not in ((), np.shape(beta)):
        raise SolveError("switching needs one probability for each entry of beta.")
    patience = _ladder(jnp.asarray(beta), jnp.asarray(switching))
    job_loss = job_finding * unemployment / (1 - unemployment)
    income = MarkovChain([0.0, hours], [[1 - job_finding, job_finding], [job_loss, 1 - job_loss]])
    discount = patience.stationary @ patience.states * (1 - death)
    scale = (1 - unemployment) * hours * _representative_capital(discount, alpha, delta, productivity)
    grid = grids.affine_exponential(limit, top * scale, nodes, median=scale)
    household = HomeProducer(beta=patience, gamma=gamma, income=income, grid=grid, home_income=home_income, death=death)
    method = Lottery(tail="pareto")
    return Aiyagari(household, alpha=alpha, delta=delta, productivity=productivity, gap="external", method=method)


class RandomGrowth(OneAssetHousehold):
    """Wealth that is multiplied by `saving_rate exp(drift + shock)` each period, and reset to one at death."""

    saving_rate: float
    drift: MarkovChain
    shock: MarkovChain
    death: float
    grid: Float[Array, " nodes"]

    @property
    def chain(self) -> Chain:
        return product(self.drift, self.shock)

    @property
    def iid_states(self) -> int:
        return self.shock.size

    def limiting_growth(self, inputs: Inputs) -> Float[Array, "states 1"]:
        return self.saving_rate * jnp.exp(self.drift.states[:, None] + self.shock.states).reshape(-1, 1)

    def mortality(self, inputs: Inputs) -> Mortality:
        return Mortality(jnp.asarray(self.death), jnp.ones_like(self.death))

    def endogenous_assets(self, expected_marginal_value: Array, inputs: Inputs) -> Float[Array, "states nodes"]:
        return self.grid / self.limiting_growth(inputs)

    def outcomes(self, savings: Array, inputs: Inputs) -> dict[str, Array]:
        return {"marginal_value": jnp.ones_like(savings)}


def random_growth(
    *,
    saving_rate: float = 0.96,
    drift: Sequence[float] = (0.03, 0.07),
    switching: float = 0.05,
    sd: float = 0.1,
    death: float = 0.04,
    top: float = 1e4,
    nodes: int = 1000,
) -> FixedPrices:
    """Random growth with reset, the example in the manual of Gouin-Bonenfant and Toda's software.

    Log returns are a Markov `drift` plus or minus `sd`, each equally likely. There are no prices.
    """
    shock = MarkovChain(sd * np.array([-1.0, 1.0]), np.full((2, 2), 0.5))
    grid = grids.exponential(0.0, top, nodes, median=1.0)
    drifts = _ladder(jnp.asarray(drift), jnp.asarray(switching))
    household = RandomGrowth(saving_rate=saving_rate, drift=drifts, shock=shock, death=death, grid=grid)
    return FixedPrices(household, {}, method=Lottery(tail="pareto"))


def _lognormal(nodes: int, log_variance: float) -> MarkovChain:
    return gauss_hermite(nodes, sd=jnp.sqrt(log_variance)).levels()


def perpetual_youth(
    *,
    beta: float = 0.99 / (1 - 0.00625),
    gamma: float = 1.0,
    death: float = 0.00625,
    transitory_variance: float = 0.04,
    permanent_variance: float = 0.04 / 11,
    growth: float = 1.0,
    alpha: float = 0.36,
    delta: float = 0.025,
    productivity: float = 1.0,
    top: float = 1e5,
    shock_nodes: int = 5,
    nodes: int = 600,
) -> Aiyagari:
    """A quarterly Aiyagari economy with death, annuities and lognormal shocks of the given log variances.

    `beta` is before survival, so the paper's 0.99 is `beta (1 - death)`. Everyone's permanent income, newborns' too,
    has the trend `growth`, and aggregates are deflated by it. `top` is in units of about a quarter's wage.
    """
    discount = beta * (1 - death) * growth**-gamma
    capital = _representative_capital(discount, alpha, delta, productivity)
    wage = (1 - alpha) * productivity * capital**alpha
    household = PermanentIncome(
        beta=beta,
        gamma=gamma,
        transitory=_lognormal(shock_nodes, transitory_variance),
        permanent=_lognormal(shock_nodes, permanent_variance),
        growth=growth,
        death=death,
        grid=grids.geometric(0.0, top * wage, nodes, pivot=wage),
    )
    return Aiyagari(household, alpha=alpha, delta=delta, productivity=productivity, method=Lottery(tail="pareto"))


def buffer_stock(
    *,
    beta: float = 0.96,
    gamma: float = 2.0,
    growth: float = 1.02,
    transitory_variance: float = 0.01,
    permanent_variance: float = 0.01,
    r: float = 0.03,
    w: float = 1.0,
    top: float = 1e3,
    shock_nodes: int = 5,
    nodes: int = 600,
) -> FixedPrices:
    """Impatient households with growing income, at given annual prices. Nobody dies or borrows.

    Aggregates are deflated by `growth^t`. `top` is in units of the wage.
    """
    household = PermanentIncome(
        beta=beta,
        gamma=gamma,
        transitory=_lognormal(shock_nodes, transitory_variance),
        permanent=_lognormal(shock_nodes, permanent_variance),
        growth=growth,
        grid=grids.geometric(0.0, top * w, nodes, pivot=0.1 * w),
    )
    return FixedPrices(household, {"r": r, "w": w}, method=Lottery(tail="pareto"))
