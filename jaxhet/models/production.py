"""Economies in which households own the capital of a Cobb-Douglas firm, and a tax on wages pays for a benefit."""

import abc
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet import grids
from jaxhet.chains import MarkovChain, rouwenhorst
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.economies import Economy
from jaxhet.households import ConsumptionSaving, DiscreteChoice, LifeCycle, WarmGlow

Values = Mapping[str, Array]

# The chance of staying unemployed, from a bad or a good period (rows) to a bad or a good one (columns).
_STAYING = ((0.6, 0.25), (0.75, 1 / 3))


class Production(Economy, proven=True):
    """A firm makes `Y = productivity k^alpha L^(1 - alpha)`, with the capital `k` that was saved the date before."""

    alpha: float = eqx.field(kw_only=True)
    delta: float = eqx.field(kw_only=True)
    productivity: float = eqx.field(kw_only=True, default=1.0)

    @abc.abstractmethod
    def _labor(self, now: Values) -> Array: ...

    def _installed(self, past: Values) -> Array:
        return past["K"] / self.household.trend_factor()

    def _prices(self, past: Values, now: Values) -> dict[str, Array]:
        """The firm's output and prices. A subclass adds the taxes and benefits that follow from them."""
        capital = self._installed(past)
        labor = self._labor(now)
        output = self.productivity * capital**self.alpha * labor ** (1 - self.alpha)
        return {"Y": output, "r": self.alpha * output / capital - self.delta, "wage": (1 - self.alpha) * output / labor}

    def _capital_per_worker(self, r: ArrayLike) -> Array:
        return jnp.power(self.alpha * self.productivity / (r + self.delta), 1 / (1 - self.alpha))

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, Array]:
        prices = self._prices(past, now)
        consumption = totals["consumption"]
        investment = now["K"] - (1 - self.delta) * self._installed(past)
        return prices | {"C": consumption, "I": investment, "goods_market": prices["Y"] - consumption - investment}

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, Array]:
        return {"goods_market": self.report(past, now, future, totals)["goods_market"]}

    def checks(self) -> tuple[Check, ...]:
        sensible = (self.alpha > 0) & (self.alpha < 1) & (self.delta >= 0) & (self.delta <= 1) & (self.productivity > 0)
        message = "The firm needs 0 < alpha < 1, 0 <= delta <= 1 and productivity > 0."
        return (Check(sensible, Status.INVALID_INPUT, message),)


class Participation(Production, proven=True):
    """A firm makes `Y_t = productivity K_{t-1}^alpha L_t^(1 - alpha)`, and a `tax` on wages pays the benefits."""

    household: DiscreteChoice
    benefit: float = eqx.field(kw_only=True)

    def guess(self) -> dict[str, ArrayLike]:
        r = 0.6 * (1 / jnp.asarray(self.household.household.discount_factor()) - 1)  # pyright: ignore
        return {"K": 0.7 * self._capital_per_worker(r), "L": 0.7, "tax": 0.1}

    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return {"K": (0.0, jnp.inf), "L": (0.0, jnp.inf), "tax": (-1.0, 1.0)}

    def _labor(self, now: Values) -> Array:
        return now["L"]

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        firm = self._prices(past, now)
        return {"r": firm["r"], "w": (1 - now["tax"]) * firm["wage"], "transfer": self.benefit}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        revenue = now["tax"] * self._prices(past, now)["wage"] * now["L"]
        at_home, at_work = self.household.input_profiles["transfer"]
        return {
            "asset_market": totals["savings"] - now["K"],
            "labor_market": totals["effective_labor"] - now["L"],
            "budget": revenue - self.benefit * (at_home + (at_work - at_home) * totals["option"]),
        }

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, Array]:
        return super().report(past, now, future, totals) | {"employment": totals["option"]}


def participation(
    *,
    beta: float = 0.96,
    gamma: float = 2.0,
    persistence: float = 0.9,
    sd: float = 0.5,
    disutility: float = 0.8,
    entry_cost: float = 0.6,
    separation: float = 0.08,
    taste_scale: float = 0.3,
    benefit: float = 0.2,
    alpha: float = 0.36,
    delta: float = 0.08,
    productivity: float = 1.0,
    top: float = 120.0,
    states: int = 5,
    nodes: int = 300,
) -> Participation:
    """Each year a household stays home on a `benefit`, or works at a cost in utility of `disutility`.

    Starting a job costs `entry_cost` more, and a job ends with probability `separation`. A tax on wages pays for the
    benefits. Values: `K`, `L`, `tax`, `Y`, `r`, `wage`, `C`, `I`, `employment` and the identity `goods_market`.
    """
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    worker = DiscreteChoice(
        ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grids.geometric(0.0, top, nodes)),
        taste_scale=taste_scale,
        costs=[[0.0, disutility + entry_cost], [0.0, disutility]],
        next_status=[[1.0, 0.0], [separation, 1 - separation]],
        input_profiles={"w": [0.0, 1.0], "transfer": [1.0, 0.0]},
    )
    return Participation(worker, benefit=benefit, alpha=alpha, delta=delta, productivity=productivity)


class Pensions(Production, proven=True):
    """Households own the capital of a firm, the retired get `replacement` times the wage, and a tax on wages pays.

    With `n` the growth of the population, `k_t = K_{t-1} / (1 + n)` produces `Y_t = productivity k_t^alpha
    L^(1 - alpha)`. The `estates` left at `t - 1` earn `r_t`, and are shared by all the living at `t`.
    Values: `K`, `estates`, `Y`, `C`, `I`, `L`, `r`, `wage`, `tax`, `pension`, `transfer`, and `goods_market`.
    """

    household: LifeCycle
    replacement: float = eqx.field(kw_only=True)
    retirement_age: int = eqx.field(kw_only=True, static=True)

    def guess(self) -> dict[str, ArrayLike]:
        capital = self._capital_per_worker(0.5 * self.delta + 0.02) * self.household.mean_efficiency()
        return {"K": capital, "estates": 0.02 * capital}

    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return {"K": (0.0, jnp.inf)}

    def _retired(self) -> Float[Array, " ages"]:
        return jnp.asarray(np.arange(self.household.ages) >= self.retirement_age, float)

    def _labor(self, now: Values) -> Array:
        return self.household.mean_efficiency()

    def _tax(self) -> Array:
        return self.replacement * self.household.shares @ self._retired() / self.household.mean_efficiency()

    def _prices(self, past: Values, now: Values) -> dict[str, Array]:
        firm = super()._prices(past, now)
        inheritance = (1 + firm["r"]) * past["estates"] / self.household.trend_factor()
        government = {"tax": self._tax(), "pension": self.replacement * firm["wage"], "transfer": inheritance}
        return {"Y": firm["Y"], "L": self._labor(now)} | firm | government

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        prices = self._prices(past, now)
        transfer = prices["transfer"] + prices["pension"] * self._retired()
        return {"r": prices["r"], "w": (1 - prices["tax"]) * prices["wage"], "transfer": transfer[:, None, None]}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"asset_market": totals["savings"] - now["K"], "estates": totals["net_estates"] - now["estates"]}

    def checks(self) -> tuple[Check, ...]:
        tax = self._tax()
        unpaid = "replacement = {x:g} needs a tax on wages of {tax:.0%}, which must lie in [0, 1). Lower it."
        payable = ~((tax < 0) | (tax >= 1))
        return *super().checks(), Check(payable, Status.INVALID_INPUT, unpaid, x=self.replacement, tax=tax)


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


class CyclicalUnemployment(Production, proven=True):
    """`Y_t = productivity K_{t-1}^alpha (hours (1 - u_t))^(1 - alpha)`, and unemployment moves with productivity.

    `u` is linear in productivity: `bad_unemployment` at `1 - swing`, and `good_unemployment` at `1 + swing`. The chance
    of staying unemployed is bilinear in productivity at `t - 1` and `t`, and job losses make up the rest of `u_t`. The
    unemployed get `replacement` times the wage, from a tax on the employed.
    Values: `K`, `Y`, `C`, `I`, `r`, `wage`, `tax`, `unemployment`, and the identity `goods_market`.
    """

    household: ConsumptionSaving
    replacement: float = eqx.field(kw_only=True)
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
        stay = before._weights() @ jnp.array(_STAYING) @ self._weights()
        was = before._unemployment()
        lose = (self._unemployment() - was * stay) / (1 - was)
        return jnp.array([[stay, 1 - stay], [lose, 1 - lose]])

    def _labor(self, now: Values) -> Array:
        return self.hours * (1 - self._unemployment())

    def _prices(self, past: Values, now: Values) -> dict[str, Array]:
        u = self._unemployment()
        return super()._prices(past, now) | {"tax": self.replacement * u / self._labor(now), "unemployment": u}

    def guess(self) -> dict[str, ArrayLike]:
        return {"K": 1.02 * self.bounds()["K"][0]}

    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return {"K": (self._labor({}) * self._capital_per_worker(1 / jnp.asarray(self.household.beta) - 1), jnp.inf)}

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        prices = self._prices(past, now)
        benefit = self.replacement * prices["wage"]
        pay = (1 - prices["tax"]) * self.hours * prices["wage"]
        return {"r": prices["r"], "w": pay - benefit, "transfer": benefit, "transition": self._transition()}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"asset_market": totals["savings"] - now["K"]}

    def checks(self) -> tuple[Check, ...]:
        u = self._unemployment()
        message = "At this productivity unemployment would be {u:.1%}. Keep productivity nearer to one."
        return *super().checks(), Check((u > 0) & (u < 1), Status.INVALID_INPUT, message, u=u)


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
