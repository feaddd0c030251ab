"""A one-asset HANK economy with sticky wages and government debt."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet import grids
from jaxhet.chains import rouwenhorst
from jaxhet.core.status import Check, Status
from jaxhet.economies import Economy
from jaxhet.households import ConsumptionSaving

Values = Mapping[str, Array]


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

    def _return(self, past: Values, now: Values) -> Array:
        return (1 + past["i"]) / (1 + now["pi"]) - 1

    def _taxes(self, past: Values, now: Values) -> Array:
        return self.tax_rate * now["Y"] + self.repayment * (past["B"] - self.bonds)

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        wage = (now["Y"] - self._taxes(past, now)) / self.household.mean_efficiency()
        return {"r": self._return(past, now), "w": wage}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        substitution = (
            self.disutility * now["Y"] ** (1 / self.frisch) * (now["Y"] - self.spending) ** self.household.gamma
        )
        expected = future["pi"] / (1 + self._return(now, future))
        rule = self.rstar + self.phi * now["pi"]
        return {
            "asset_market": totals["savings"] - now["B"],
            "phillips_curve": self.kappa * jnp.log(substitution) + expected + self.cost_push - now["pi"],
            "taylor_rule": self.smoothing * past["i"] + (1 - self.smoothing) * rule - now["i"],
            "budget": (1 + self._return(past, now)) * past["B"] + self.spending - self._taxes(past, now) - now["B"],
        }

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {
            "r": self._return(past, now),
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
