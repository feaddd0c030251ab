"""The economy of Krusell and Smith (1998) with unemployment insurance, as in Den Haan, Judd and Juillard (2010)."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet import grids
from jaxhet.chains import MarkovChain
from jaxhet.core.status import Check, Status
from jaxhet.economies import Economy
from jaxhet.households import ConsumptionSaving

Values = Mapping[str, Array]

# The chance of staying unemployed, from a bad or a good period (rows) to a bad or a good one (columns).
_STAYING = ((0.6, 0.25), (0.75, 1 / 3))


class CyclicalUnemployment(Economy, proven=True):
    """`Y_t = productivity K_{t-1}^alpha (hours (1 - u_t))^(1 - alpha)`, and unemployment moves with productivity.

    `u` is linear in productivity: `bad_unemployment` at `1 - swing`, and `good_unemployment` at `1 + swing`. The chance
    of staying unemployed is bilinear in productivity at `t - 1` and `t`, and job losses make up the rest of `u_t`. The
    unemployed get `replacement` times the wage, from a tax on the employed.
    Values: `K`, `Y`, `C`, `I`, `r`, `wage`, `tax`, `unemployment`, and the identity `goods_market`.
    """

    household: ConsumptionSaving
    alpha: float = eqx.field(kw_only=True)
    delta: float = eqx.field(kw_only=True)
    replacement: float = eqx.field(kw_only=True)
    productivity: float = eqx.field(kw_only=True, default=1.0)
    hours: float = eqx.field(kw_only=True, default=1 / 0.9)
    swing: float = eqx.field(kw_only=True, static=True, default=0.01)
    bad_unemployment: float = eqx.field(kw_only=True, default=0.10)
    good_unemployment: float = eqx.field(kw_only=True, default=0.04)

    def _weights(self) -> Float[Array, " 2"]:
        """Of the bad and the good state, in today's productivity."""
        good = 0.5 + (self.productivity - 1) / (2 * self.swing)
        return jnp.stack([1 - good, good])

    def _unemployment(self) -> Float[Array, ""]:
        return self._weights() @ jnp.array([self.bad_unemployment, self.good_unemployment])

    def _transition(self) -> Float[Array, "2 2"]:
        before = self.previous_period
        stay, was = before._weights() @ jnp.array(_STAYING) @ self._weights(), before._unemployment()
        lose = (self._unemployment() - was * stay) / (1 - was)
        return jnp.array([[stay, 1 - stay], [lose, 1 - lose]])

    def _prices(self, past: Values) -> dict[str, Array]:
        u = self._unemployment()
        labor = self.hours * (1 - u)
        output = self.productivity * past["K"] ** self.alpha * labor ** (1 - self.alpha)
        r, wage = self.alpha * output / past["K"] - self.delta, (1 - self.alpha) * output / labor
        return {"Y": output, "r": r, "wage": wage, "tax": self.replacement * u / labor, "unemployment": u}

    def _capital_at(self, r: Array) -> Array:
        per_worker = (self.alpha * self.productivity / (r + self.delta)) ** (1 / (1 - self.alpha))
        return per_worker * self.hours * (1 - self._unemployment())

    def guess(self) -> dict[str, ArrayLike]:
        return {"K": 1.02 * self.bounds()["K"][0]}

    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return {"K": (self._capital_at(1 / jnp.asarray(self.household.beta) - 1), jnp.inf)}

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        prices = self._prices(past)
        benefit, pay = self.replacement * prices["wage"], (1 - prices["tax"]) * self.hours * prices["wage"]
        return {"r": prices["r"], "w": pay - benefit, "transfer": benefit, "transition": self._transition()}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"asset_market": totals["savings"] - now["K"]}

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        prices, consumption = self._prices(past), totals["consumption"]
        investment = now["K"] - (1 - self.delta) * past["K"]
        return {**prices, "C": consumption, "I": investment, "goods_market": prices["Y"] - consumption - investment}

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"goods_market": self.report(past, now, future, totals)["goods_market"]}

    def checks(self) -> tuple[Check, ...]:
        u, firm = self._unemployment(), (self.alpha > 0) & (self.alpha < 1) & (self.delta >= 0) & (self.delta <= 1)
        message = "At this productivity unemployment would be {u:.1%}. Keep productivity nearer to one."
        return (
            Check(firm, Status.INVALID_INPUT, "The firm needs 0 < alpha < 1 and 0 <= delta <= 1."),
            Check((u > 0) & (u < 1), Status.INVALID_INPUT, message, u=u),
        )


def cyclical_unemployment(
    *,
    beta: float = 0.99,
    gamma: float = 1.0,
    alpha: float = 0.36,
    delta: float = 0.025,
    replacement: float = 0.15,
    productivity: float = 1.0,
    top: float = 1000.0,
    nodes: int = 100,
) -> CyclicalUnemployment:
    """The quarterly economy of Den Haan, Judd and Juillard (2010). State 0 is unemployment.

    At a `productivity` of 0.99 or 1.01, unemployment is 10% or 4% and the matrices are theirs. Their two-state shock
    has the s.d. and persistence of `Shock(sd=0.01 * (1 - 0.75**2) ** 0.5, persistence=0.75)`.
    """
    jobs = MarkovChain([0.0, 1.0], [[0.5, 0.5], [0.5, 0.5]])  # the economy gives the matrix
    household = ConsumptionSaving(beta=beta, gamma=gamma, income=jobs, grid=grids.geometric(0.0, top, nodes))
    return CyclicalUnemployment(household, alpha=alpha, delta=delta, replacement=replacement, productivity=productivity)
