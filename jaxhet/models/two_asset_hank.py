"""The two-asset HANK economy of Auclert, Bardóczy, Rognlie and Straub (2021)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet import grids
from jaxhet.chains import rouwenhorst
from jaxhet.core.status import Check, Status
from jaxhet.distributions import Method
from jaxhet.economies import Economy
from jaxhet.households import ConsumptionSaving, ConvexCost, TwoAsset

Values = Mapping[str, Array]


class UnionMember(ConsumptionSaving):
    """A household that also reports `e u'(c)`, by which its union values a higher wage."""

    def outcomes(self, savings: Array, inputs: Values) -> dict[str, Array]:
        found = super().outcomes(savings, inputs)
        marginal_utility = found["marginal_value"] / self.return_on(self.grid, inputs)
        return {**found, "effective_marginal_utility": self.earnings({"w": jnp.ones(())}) * marginal_utility}


class TwoAssetHank(Economy, proven=True):
    """Households hold liquid deposits, and an illiquid fund that owns the firms. Prices and wages are sticky.

    Everyone works `N` and earns `(1 - tax) w N e`. With `g = K_t / K_{t-1}`, `s = delta investment_elasticity`, and
    `'` for the next date:

    - `Y = productivity K_{t-1}^alpha N^(1 - alpha)`, and the marginal cost is `mc = w N / ((1 - alpha) Y)`;
    - `Q = 1 + (g - 1) / s`, `I = K - (1 - delta) K_{t-1} + K_{t-1} (g - 1)^2 / (2 s)`, and `(1 + r') Q` equals next
      date's `capital_payoff = alpha mc Y / K_{t-1} - I / K_{t-1} + g Q`;
    - `log(1 + pi) = kappa (mc - 1 / markup) + (Y' / Y) log(1 + pi') / (1 + r')`;
    - `div = Y - w N - I - psi`, where `psi = markup / (markup - 1) / (2 kappa) log(1 + pi)^2 Y`, and the price of
      equity satisfies `(1 + r') p = div' + p'`;
    - `pw = log((1 + pi) w / w_{t-1})` is
      `wage_kappa (disutility N^(1 + 1 / frisch) - (1 - tax) w N UCE / wage_markup) + beta pw'`;
    - `i = rstar + phi pi`, `1 + r = (1 + i_{t-1}) / (1 + pi)`, and `tax w N = (1 + r) bonds_{t-1} - bonds + spending`;
    - deposits `B` earn `r - spread`, and the fund `A` pays `div + p + (1 + r) (A_{t-1} - p_{t-1})`.

    `A + B = p + bonds`, and so `Y = C + I + spending + CHI + psi + spread B_{t-1}`. `UCE` is the mean of `e u'(c)`, and
    `CHI` that of the adjustment cost. Values: `Y`, `K`, `w`, `pi`, `p`, `div`, `A`, `capital_payoff`, `N`, `mc`, `Q`,
    `I`, `i`, `r`, `r_illiquid`, `tax`, `B`, `C`, `CHI`, `UCE` and `goods_market`.
    """

    household: TwoAsset
    frisch: float
    disutility: float
    rstar: float
    phi: float
    kappa: float
    markup: float
    wage_kappa: float
    wage_markup: float
    alpha: float
    delta: float
    investment_elasticity: float
    productivity: float
    bonds: float
    spending: float
    spread: float
    method: Method | None = None

    def guess(self) -> dict[str, ArrayLike]:
        """The firms' steady state at `N = 1` and `r = rstar`."""
        per_output = self.alpha / self.markup / (self.rstar + self.delta)
        output = (self.productivity * per_output**self.alpha) ** (1 / (1 - self.alpha))
        wage, capital = (1 - self.alpha) * output / self.markup, per_output * output
        dividends = output - wage - self.delta * capital
        price = dividends / self.rstar
        firms = {"Y": output, "K": capital, "w": wage, "pi": 0.0, "p": price, "div": dividends}
        return {**firms, "A": 0.925 * (price + self.bonds), "capital_payoff": 1 + self.rstar}

    def _real_rate(self, past: Values, now: Values) -> Array:
        before = self.previous_period
        return (1 + before.rstar + before.phi * past["pi"]) / (1 + now["pi"]) - 1

    def _accounts(self, past: Values, now: Values) -> dict[str, Array]:
        """All that follows from the unknowns of this date and the last."""
        hours = (now["Y"] / (self.productivity * past["K"] ** self.alpha)) ** (1 / (1 - self.alpha))
        growth, ease = now["K"] / past["K"] - 1, self.delta * self.investment_elasticity
        r, owed = self._real_rate(past, now), self.previous_period.bonds
        return {
            "N": hours,
            "mc": now["w"] * hours / ((1 - self.alpha) * now["Y"]),
            "Q": 1 + growth / ease,
            "I": past["K"] * (growth + self.delta + growth**2 / (2 * ease)),
            "i": self.rstar + self.phi * now["pi"],
            "r": r,
            "r_illiquid": (now["div"] + now["p"] - (1 + r) * past["p"]) / past["A"] + r,
            "tax": (r * owed + (owed - self.bonds) + self.spending) / (now["w"] * hours),
        }

    def _price_cost(self, now: Values) -> Array:
        return self.markup / (self.markup - 1) / (2 * self.kappa) * jnp.log1p(now["pi"]) ** 2 * now["Y"]

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        x = self._accounts(past, now)
        per_skill = (1 - x["tax"]) * now["w"] * x["N"] / self.household.mean_efficiency()
        return {"r": x["r"] - self.spread, "r_illiquid": x["r_illiquid"], "w": per_skill}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        x = self._accounts(past, now)
        wages, discount = now["w"] * x["N"], (1 + future["pi"]) / (1 + x["i"])
        payoff = (self.alpha * x["mc"] * now["Y"] - x["I"] + now["K"] * x["Q"]) / past["K"]
        expected = discount * future["Y"] / now["Y"] * jnp.log1p(future["pi"])
        valued = (1 - x["tax"]) * wages * self._wage_value(totals) / self.wage_markup
        pressure = self.wage_kappa * (self.disutility * x["N"] ** (1 + 1 / self.frisch) - valued)
        beta = getattr(self.household.household, "beta")  # noqa: B009
        return {
            "asset_market": totals["savings"] - now["p"] - self.bonds,
            "fund": totals["illiquid_savings"] - now["A"],
            "capital_payoff": payoff - now["capital_payoff"],
            "investment": discount * future["capital_payoff"] - x["Q"],
            "phillips_curve": self.kappa * (x["mc"] - 1 / self.markup) + expected - jnp.log1p(now["pi"]),
            "wage_phillips_curve": pressure + beta * _wage_inflation(now, future) - _wage_inflation(past, now),
            "dividends": now["Y"] - wages - x["I"] - self._price_cost(now) - now["div"],
            "equity": discount * (future["div"] + future["p"]) - now["p"],
        }

    def _wage_value(self, totals: Values) -> Array:
        return totals["effective_marginal_utility"] / self.household.mean_efficiency()

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {
            **self._accounts(past, now),
            "B": totals["liquid_savings"],
            "C": totals["consumption"],
            "CHI": totals["adjustment_cost"],
            "UCE": self._wage_value(totals),
            **self.identities(past, now, future, totals),
        }

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        deposits = past["p"] + self.previous_period.bonds - past["A"]
        costs = totals["adjustment_cost"] + self._price_cost(now) + self.spread * deposits
        uses = totals["consumption"] + self._accounts(past, now)["I"] + self.spending + costs
        return {"goods_market": now["Y"] - uses}

    def checks(self) -> tuple[Check, ...]:
        positive = (self.frisch, self.disutility, self.rstar, self.kappa, self.wage_kappa, self.wage_markup)
        positive += (self.alpha, 1 - self.alpha, self.delta, self.investment_elasticity, self.productivity)
        message = (
            "The two-asset HANK needs markup > 1 and 0 < alpha < 1, and frisch, disutility, rstar, kappa, wage_kappa, "
            "wage_markup, delta, investment_elasticity and productivity must be positive."
        )
        return (Check(jnp.stack([*positive, self.markup - 1]) > 0, Status.INVALID_INPUT, message),)


def _wage_inflation(past: Values, now: Values) -> Array:
    return jnp.log((1 + now["pi"]) * now["w"] / past["w"])


def two_asset_hank(
    *,
    beta: float = 0.9747571977,
    gamma: float = 2.0,
    chi0: float = 0.25,
    chi1: float = 5.9101639272,
    chi2: float = 2.0,
    frisch: float = 1.0,
    disutility: float = 1.80873458401,
    persistence: float = 0.966,
    sd: float = 0.92,
    rstar: float = 0.0125,
    phi: float = 1.5,
    kappa: float = 0.1,
    markup: float = 1.0152284264,
    wage_kappa: float = 0.1,
    wage_markup: float = 1.1,
    alpha: float = 0.329949238579,
    delta: float = 0.02,
    investment_elasticity: float = 4.0,
    productivity: float = 0.467789814531,
    bonds: float = 2.8,
    spending: float = 0.2,
    spread: float = 0.005,
    states: int = 3,
    top: float = 50.0,
    nodes: int = 25,
    illiquid_top: float = 4000.0,
    illiquid_nodes: int = 35,
    multiplier_top: float = 1.0,
    multiplier_nodes: int = 25,
) -> TwoAssetHank:
    """A quarterly New Keynesian economy with capital and two assets, for shocks to `rstar` or `productivity`.

    Capital moves slowly, so paths need `horizon=500`. The default grids are coarse. They give `Y = N = 1`, `B = 1.04`
    and no inflation; after changing them or other values, restore that with `equilibrium(economy, free=
    ["household.household.beta", "household.adjustment.chi1", "disutility"], targets={"pi": 0, "B": 1.04, "N": 1})`.
    """
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    member: dict[str, Any] = {"beta": beta, "gamma": gamma, "income": income, "grid": grids.geometric(0.0, top, nodes)}
    household = TwoAsset(
        UnionMember(**member),
        illiquid_grid=grids.geometric(0.0, illiquid_top, illiquid_nodes),
        adjustment=ConvexCost(chi0, chi1, chi2, multipliers=grids.geometric(0.0, multiplier_top, multiplier_nodes)),
    )
    unions, firms = (wage_kappa, wage_markup), (alpha, delta, investment_elasticity, productivity)
    return TwoAssetHank(
        household, frisch, disutility, rstar, phi, kappa, markup, *unions, *firms, bonds, spending, spread
    )
