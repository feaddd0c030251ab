"""The one-asset HANK economy of Auclert, Bardóczy, Rognlie and Straub (2021)."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet import grids
from jaxhet.chains import rouwenhorst
from jaxhet.core.status import Check, Status
from jaxhet.distributions import Lottery, Method
from jaxhet.economies import Economy
from jaxhet.households import LaborSupply

Values = Mapping[str, Array]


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

    def _real_rate(self, past: Values, now: Values) -> Array:
        return (1 + past["i"]) / (1 + now["pi"]) - 1

    def _adjustment_cost(self, now: Values) -> Array:
        return self.markup / (self.markup - 1) / (2 * self.kappa) * jnp.log1p(now["pi"]) ** 2 * now["Y"]

    def _dividends(self, now: Values) -> Array:
        return now["Y"] * (1 - now["w"] / self.productivity) - self._adjustment_cost(now)

    def _taxes(self, r: Array) -> Array:
        owed = self.previous_period.bonds
        return r * owed + (owed - self.bonds)

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        r = self._real_rate(past, now)
        per_skill = (self._dividends(now) - self._taxes(r)) / self.household.mean_efficiency()
        return {"r": r, "w": now["w"], "skill_transfer": per_skill}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        expected = future["Y"] / now["Y"] * jnp.log1p(future["pi"]) / (1 + self._real_rate(now, future))
        marginal_cost = now["w"] / self.productivity
        return {
            "asset_market": totals["savings"] - self.bonds,
            "labor_market": totals["effective_labor"] - now["Y"] / self.productivity,
            "phillips_curve": self.kappa * (marginal_cost - 1 / self.markup) + expected - jnp.log1p(now["pi"]),
            "taylor_rule": self.rstar + self.phi * now["pi"] - now["i"],
        }

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        r = self._real_rate(past, now)
        return {
            "r": r,
            "L": now["Y"] / self.productivity,
            "C": totals["consumption"],
            "N": totals["hours"],
            "dividends": self._dividends(now),
            "taxes": self._taxes(r),
            "goods_market": self._goods_market(now, totals),
        }

    def _goods_market(self, now: Values, totals: Values) -> Array:
        return now["Y"] - totals["consumption"] - self._adjustment_cost(now)

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"goods_market": self._goods_market(now, totals)}

    def checks(self) -> tuple[Check, ...]:
        sensible = (
            (self.markup > 1) & (self.kappa > 0) & (self.productivity > 0) & (self.bonds > self.household.grid[0])
        )
        message = "The HANK needs markup > 1, kappa > 0, productivity > 0, and bonds above the borrowing limit."
        return (Check(sensible, Status.INVALID_INPUT, message),)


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

    It carries `Lottery()`, to match the example of sequence-jacobian that it follows.
    The defaults give `Y = 1` and no inflation. After changing others, restore that with
    `equilibrium(economy, free=["household.beta", "household.disutility"], targets={"Y": 1, "pi": 0})`.
    """
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    grid = grids.geometric(0.0, top, nodes)
    household = LaborSupply(beta=beta, gamma=gamma, frisch=frisch, disutility=disutility, income=income, grid=grid)
    return OneAssetHank(household, rstar, phi, kappa, markup, bonds, productivity, Lottery())
