"""Heterogeneous-agent New Keynesian economies: sticky prices, sticky wages, and both with capital and two assets."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet import grids
from jaxhet.chains import rouwenhorst
from jaxhet.core.status import Check, Status
from jaxhet.distributions import Lottery, Method
from jaxhet.economies import Economy
from jaxhet.households import ConsumptionSaving, ConvexCost, LaborSupply, TwoAsset

Values = Mapping[str, Array]


def _real_rate(nominal: Array, now: Values) -> Array:
    """The Fisher equation, for a `nominal` rate that was set the date before."""
    return (1 + nominal) / (1 + now["pi"]) - 1


def _price_cost(markup: float, kappa: float, now: Values) -> Array:
    """Output spent on changing prices, after Rotemberg (1982)."""
    return markup / (markup - 1) / (2 * kappa) * jnp.log1p(now["pi"]) ** 2 * now["Y"]


def _wage_inflation(past: Values, now: Values) -> Array:
    return jnp.log((1 + now["pi"]) * now["w"] / past["w"])


class OneAssetHank(Economy, proven=True):
    """Households choose hours and hold government bonds. Firms have sticky prices, and a Taylor rule sets the rate.

    With `Y = productivity L`, inflation `pi`, and `markup / (markup - 1) / (2 kappa) log(1 + pi)^2 Y` spent on
    changing prices:

    - `log(1 + pi_t) = kappa (w_t / productivity - 1 / markup) + (Y_{t+1} / Y_t) log(1 + pi_{t+1}) / (1 + r_{t+1})`;
    - the nominal rate `i_t = rstar + phi pi_t` is paid at `t + 1`, so `1 + r_t = (1 + i_{t-1}) / (1 + pi_t)`;
    - taxes are `(1 + r_t) bonds_{t-1} - bonds_t`. They and dividends fall on households in proportion to skill.

    The markets for bonds and labour clear, and so that for goods does too.
    Values: `Y`, `w`, `pi`, `i`, `r`, `L`, `C`, `N` (hours), `dividends`, `taxes` and `goods_market`.
    """

    household: LaborSupply
    rstar: float
    phi: float
    kappa: float
    markup: float
    bonds: float
    productivity: float
    method: Method | None = None

    def guess(self) -> dict[str, ArrayLike]:
        return {"Y": self.productivity, "w": self.productivity / self.markup, "pi": 0.0, "i": self.rstar}

    def _dividends(self, now: Values) -> Array:
        return now["Y"] * (1 - now["w"] / self.productivity) - _price_cost(self.markup, self.kappa, now)

    def _taxes(self, r: Array) -> Array:
        owed = self.previous_period.bonds
        return r * owed + (owed - self.bonds)

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        r = _real_rate(past["i"], now)
        per_skill = (self._dividends(now) - self._taxes(r)) / self.household.mean_efficiency()
        return {"r": r, "w": now["w"], "skill_transfer": per_skill}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        expected = future["Y"] / now["Y"] * jnp.log1p(future["pi"]) / (1 + _real_rate(now["i"], future))
        marginal_cost = now["w"] / self.productivity
        return {
            "asset_market": totals["savings"] - self.bonds,
            "labor_market": totals["effective_labor"] - now["Y"] / self.productivity,
            "phillips_curve": self.kappa * (marginal_cost - 1 / self.markup) + expected - jnp.log1p(now["pi"]),
            "taylor_rule": self.rstar + self.phi * now["pi"] - now["i"],
        }

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        r = _real_rate(past["i"], now)
        return {
            "r": r,
            "L": now["Y"] / self.productivity,
            "C": totals["consumption"],
            "N": totals["hours"],
            "dividends": self._dividends(now),
            "taxes": self._taxes(r),
            **self.identities(past, now, future, totals),
        }

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"goods_market": now["Y"] - totals["consumption"] - _price_cost(self.markup, self.kappa, now)}

    def checks(self) -> tuple[Check, ...]:
        firms = (self.markup > 1) & (self.kappa > 0) & (self.productivity > 0)
        message = "The HANK needs markup > 1, kappa > 0, productivity > 0, and bonds above the borrowing limit."
        return (Check(firms & (self.bonds > self.household.grid[0]), Status.INVALID_INPUT, message),)


def one_asset_hank(
    *,
    beta: float = 0.9822435541,
    gamma: float = 2.0,
    frisch: float = 0.5,
    disutility: float = 0.78643343013,
    persistence: float = 0.966,
    sd: float = 0.5,
    rstar: float = 0.005,
    phi: float = 1.5,
    kappa: float = 0.1,
    markup: float = 1.2,
    bonds: float = 5.6,
    productivity: float = 1.0,
    top: float = 150.0,
    states: int = 7,
    nodes: int = 500,
) -> OneAssetHank:
    """A quarterly New Keynesian economy with labour supply, for shocks to `rstar` or `productivity`.

    It follows Auclert, Bardóczy, Rognlie and Straub (2021), and carries `Lottery()` to match their sequence-jacobian.
    The defaults give `Y = 1` and no inflation. After changing others, restore that with
    `equilibrium(economy, free=["household.beta", "household.disutility"], targets={"Y": 1, "pi": 0})`.
    """
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    grid = grids.geometric(0.0, top, nodes)
    household = LaborSupply(beta=beta, gamma=gamma, frisch=frisch, disutility=disutility, income=income, grid=grid)
    return OneAssetHank(household, rstar, phi, kappa, markup, bonds, productivity, Lottery())


class StickyWageHank(Economy, proven=True):
    """Households save in nominal bonds and all work the same hours. Unions set wages, and prices equal them.

    Output `Y` equals hours, and households share `Y - T` in proportion to skill. With inflation `pi` and real debt `B`:

    - `pi_t = kappa log(disutility Y_t^(1 / frisch) C_t^gamma) + pi_{t+1} / (1 + r_{t+1}) + cost_push`;
    - `i_t = smoothing i_{t-1} + (1 - smoothing) (rstar + phi pi_t)` is paid at `t + 1`, so the return on bonds is
      `1 + r_t = (1 + i_{t-1}) / (1 + pi_t)`;
    - taxes are `T_t = tax_rate Y_t + repayment (B_{t-1} - bonds)`, where `bonds` is the target for debt;
    - the deficit is borrowed: `B_t = (1 + r_t) B_{t-1} + spending - T_t`.

    The market for bonds clears, and so that for goods does too: `C = Y - spending`.
    Values: `Y`, `pi`, `i`, `B`, `r`, `C`, `taxes` and `goods_market`.
    """

    household: ConsumptionSaving
    rstar: float
    phi: float
    smoothing: float
    kappa: float
    frisch: float
    disutility: float
    cost_push: float
    spending: float
    tax_rate: float
    bonds: float
    repayment: float

    def guess(self) -> dict[str, ArrayLike]:
        return {"Y": 1.0, "pi": 0.0, "i": self.rstar, "B": self.bonds}

    def _taxes(self, past: Values, now: Values) -> Array:
        return self.tax_rate * now["Y"] + self.repayment * (past["B"] - self.bonds)

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        wage = (now["Y"] - self._taxes(past, now)) / self.household.mean_efficiency()
        return {"r": _real_rate(past["i"], now), "w": wage}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        consumption = now["Y"] - self.spending
        substitution = self.disutility * now["Y"] ** (1 / self.frisch) * consumption**self.household.gamma
        expected = future["pi"] / (1 + _real_rate(now["i"], future))
        rule = self.rstar + self.phi * now["pi"]
        return {
            "asset_market": totals["savings"] - now["B"],
            "phillips_curve": self.kappa * jnp.log(substitution) + expected + self.cost_push - now["pi"],
            "taylor_rule": self.smoothing * past["i"] + (1 - self.smoothing) * rule - now["i"],
            "budget": (1 + _real_rate(past["i"], now)) * past["B"] + self.spending - self._taxes(past, now) - now["B"],
        }

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {
            "r": _real_rate(past["i"], now),
            "C": totals["consumption"],
            "taxes": self._taxes(past, now),
            **self.identities(past, now, future, totals),
        }

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"goods_market": now["Y"] - totals["consumption"] - self.spending}

    def checks(self) -> tuple[Check, ...]:
        positive = (self.kappa > 0) & (self.frisch > 0) & (self.disutility > 0)
        shares = (self.spending < 1) & (self.tax_rate < 1) & (self.smoothing >= 0) & (self.smoothing < 1)
        message = (
            "The HANK needs positive kappa, frisch and disutility, spending and taxes below output, smoothing in "
            "[0, 1), and bonds above the borrowing limit."
        )
        return (Check(positive & shares & (self.bonds > self.household.grid[0]), Status.INVALID_INPUT, message),)


def sticky_wage_hank(
    *,
    beta: float = 0.9752093045,
    gamma: float = 2.0,
    persistence: float = 0.966,
    sd: float = 0.5,
    rstar: float = 0.005,
    phi: float = 1.5,
    smoothing: float = 0.7,
    kappa: float = 0.05,
    frisch: float = 1.0,
    spending: float = 0.2,
    bonds: float = 2.8,
    repayment: float = 0.1,
    top: float = 150.0,
    states: int = 7,
    nodes: int = 120,
) -> StickyWageHank:
    """A quarterly New Keynesian economy, for shocks to `spending`, `cost_push`, `rstar` or the debt target `bonds`.

    The tax rate and the disutility of work are set so that, without inflation, `Y = 1` and debt is on target. The
    default `beta` gives no inflation, to within 1e-6. After changing the household, `rstar`, `spending` or `bonds`,
    restore that with `equilibrium(economy, free=["household.beta"], targets={"pi": 0})`.
    """
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    return StickyWageHank(
        ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grids.geometric(0.0, top, nodes)),
        rstar=rstar,
        phi=phi,
        smoothing=smoothing,
        kappa=kappa,
        frisch=frisch,
        disutility=jnp.power(1 - spending, -gamma),  # pyright: ignore[reportArgumentType]
        cost_push=0.0,
        spending=spending,
        tax_rate=spending + rstar * bonds,
        bonds=bonds,
        repayment=repayment,
    )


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
        wage = (1 - self.alpha) * output / self.markup
        capital = per_output * output
        dividends = output - wage - self.delta * capital
        price = dividends / self.rstar
        firms = {"Y": output, "K": capital, "w": wage, "pi": 0.0, "p": price, "div": dividends}
        return {**firms, "A": 0.925 * (price + self.bonds), "capital_payoff": 1 + self.rstar}

    def _nominal_rate(self, now: Values) -> Array:
        return self.rstar + self.phi * now["pi"]

    def _accounts(self, past: Values, now: Values) -> dict[str, Array]:
        """All that follows from the unknowns of this date and the last."""
        hours = (now["Y"] / (self.productivity * past["K"] ** self.alpha)) ** (1 / (1 - self.alpha))
        growth = now["K"] / past["K"] - 1
        ease = self.delta * self.investment_elasticity
        r = _real_rate(self.previous_period._nominal_rate(past), now)
        owed = self.previous_period.bonds
        return {
            "N": hours,
            "mc": now["w"] * hours / ((1 - self.alpha) * now["Y"]),
            "Q": 1 + growth / ease,
            "I": past["K"] * (growth + self.delta + growth**2 / (2 * ease)),
            "i": self._nominal_rate(now),
            "r": r,
            "r_illiquid": (now["div"] + now["p"] - (1 + r) * past["p"]) / past["A"] + r,
            "tax": (r * owed + (owed - self.bonds) + self.spending) / (now["w"] * hours),
        }

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        x = self._accounts(past, now)
        per_skill = (1 - x["tax"]) * now["w"] * x["N"] / self.household.mean_efficiency()
        return {"r": x["r"] - self.spread, "r_illiquid": x["r_illiquid"], "w": per_skill}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        x = self._accounts(past, now)
        wages = now["w"] * x["N"]
        discount = (1 + future["pi"]) / (1 + x["i"])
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
            "dividends": now["Y"] - wages - x["I"] - _price_cost(self.markup, self.kappa, now) - now["div"],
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
        costs = totals["adjustment_cost"] + _price_cost(self.markup, self.kappa, now) + self.spread * deposits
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

    The economy is that of Auclert, Bardóczy, Rognlie and Straub (2021).
    Capital moves slowly, so paths need `horizon=500`. The default grids are coarse. They give `Y = N = 1`, `B = 1.04`
    and no inflation; after changing them or other values, restore that with `equilibrium(economy, free=
    ["household.household.beta", "household.adjustment.chi1", "disutility"], targets={"pi": 0, "B": 1.04, "N": 1})`.
    """
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    grid = grids.geometric(0.0, top, nodes)
    household = TwoAsset(
        UnionMember(beta=beta, gamma=gamma, income=income, grid=grid),  # pyright: ignore[reportCallIssue]
        illiquid_grid=grids.geometric(0.0, illiquid_top, illiquid_nodes),
        adjustment=ConvexCost(chi0, chi1, chi2, multipliers=grids.geometric(0.0, multiplier_top, multiplier_nodes)),
    )
    unions = (wage_kappa, wage_markup)
    firms = (alpha, delta, investment_elasticity, productivity)
    return TwoAssetHank(
        household, frisch, disutility, rstar, phi, kappa, markup, *unions, *firms, bonds, spending, spread
    )
