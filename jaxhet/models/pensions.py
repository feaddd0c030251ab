"""Overlapping generations with a pay-as-you-go pension, for reforms of it."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet import grids
from jaxhet.chains import rouwenhorst
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.economies import Economy
from jaxhet.households import ConsumptionSaving, LifeCycle, WarmGlow

Values = Mapping[str, Array]


class Pensions(Economy, proven=True):
    """Households own the capital of a firm, the retired get `replacement` times the wage, and a tax on wages pays.

    With `n` the growth of the population, `k_t = K_{t-1} / (1 + n)` produces `Y_t = productivity k_t^alpha
    L^(1 - alpha)`. The `estates` left at `t - 1` earn `r_t`, and are shared by all the living at `t`.
    Values: `K`, `estates`, `Y`, `C`, `I`, `L`, `r`, `wage`, `tax`, `pension`, `transfer`, and `goods_market`.
    """

    household: LifeCycle
    replacement: float = eqx.field(kw_only=True)
    alpha: float = eqx.field(kw_only=True)
    delta: float = eqx.field(kw_only=True)
    productivity: float = eqx.field(kw_only=True, default=1.0)
    retirement_age: int = eqx.field(kw_only=True, static=True)

    def guess(self) -> dict[str, ArrayLike]:
        per_worker = (self.alpha * self.productivity / (1.5 * self.delta + 0.02)) ** (1 / (1 - self.alpha))
        capital = per_worker * self.household.mean_efficiency()
        return {"K": capital, "estates": 0.02 * capital}

    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return {"K": (0.0, jnp.inf)}

    def _growth(self) -> Array | float:
        rate = self.household.population_growth
        return 1.0 if rate is None else 1 + rate

    def _retired(self) -> Float[Array, " ages"]:
        return jnp.asarray(np.arange(self.household.ages) >= self.retirement_age, float)

    def _prices(self, past: Values) -> dict[str, Array]:
        life = self.household
        labor, capital = life.mean_efficiency(), past["K"] / self._growth()
        output = self.productivity * capital**self.alpha * labor ** (1 - self.alpha)
        r, wage = self.alpha * output / capital - self.delta, (1 - self.alpha) * output / labor
        tax = self.replacement * life.shares @ self._retired() / labor
        transfers = {"pension": self.replacement * wage, "transfer": (1 + r) * past["estates"] / self._growth()}
        return {"Y": output, "L": labor, "r": r, "wage": wage, "tax": tax, **transfers}

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        prices = self._prices(past)
        transfer = prices["transfer"] + prices["pension"] * self._retired()
        return {"r": prices["r"], "w": (1 - prices["tax"]) * prices["wage"], "transfer": transfer[:, None, None]}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"asset_market": totals["savings"] - now["K"], "estates": totals["net_estates"] - now["estates"]}

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        prices, consumption = self._prices(past), totals["consumption"]
        investment = now["K"] - (1 - self.delta) * past["K"] / self._growth()
        return {**prices, "C": consumption, "I": investment, "goods_market": prices["Y"] - consumption - investment}

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"goods_market": self.report(past, now, future, totals)["goods_market"]}

    def checks(self) -> tuple[Check, ...]:
        firm = (self.alpha > 0) & (self.alpha < 1) & (self.delta >= 0) & (self.delta <= 1) & (self.productivity > 0)
        tax = self.replacement * self.household.shares @ self._retired() / self.household.mean_efficiency()
        unpaid = "replacement = {x:g} needs a tax on wages of {tax:.0%}, which must lie in [0, 1). Lower it."
        return (
            Check(firm, Status.INVALID_INPUT, "Pensions needs 0 < alpha < 1, 0 <= delta <= 1 and productivity > 0."),
            Check(~((tax < 0) | (tax >= 1)), Status.INVALID_INPUT, unpaid, x=self.replacement, tax=tax),
        )


def pensions(
    *,
    replacement: float = 0.6,
    beta: float = 0.95,
    gamma: float = 2.0,
    bequest_strength: float = 1.0,
    bequest_shift: float = 0.5,
    persistence: float = 0.8,
    sd: float = 0.4,
    population_growth: float = 0.03,
    mortality: float = 0.002,
    mortality_growth: float = 0.33,
    earnings_linear: float = 0.12,
    earnings_square: float = -0.008,
    alpha: float = 0.36,
    delta: float = 0.25,
    ages: int = 16,
    retirement_age: int = 11,
    top: float = 15.0,
    states: int = 3,
    nodes: int = 200,
) -> Pensions:
    """Overlapping generations with a warm glow and a pension. With the defaults a period is about four years.

    The chance of dying after age `h` is `mortality exp(mortality_growth h)`. Until `retirement_age`, earnings are
    proportional to `exp(earnings_linear h + earnings_square h^2)`. `sd` is the unconditional s.d. of log income.
    """
    if not (isinstance(ages, int) and isinstance(retirement_age, int) and 0 < retirement_age < ages <= 10_000):
        raise SolveError(f"Give whole numbers with 0 < retirement_age < ages; got {retirement_age} and {ages}.")
    age = np.arange(ages)
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    life = LifeCycle(
        ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grids.geometric(0.0, top, nodes)),
        survival=jnp.append(1 - mortality * jnp.exp(mortality_growth * age[:-1]), 0.0),
        earnings_profile=jnp.exp(earnings_linear * age + earnings_square * age**2) * (age < retirement_age),
        population_growth=population_growth,
        bequest=WarmGlow(strength=bequest_strength, shift=bequest_shift),
    )
    return Pensions(life, replacement=replacement, alpha=alpha, delta=delta, retirement_age=retirement_age)
