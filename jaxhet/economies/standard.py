"""The textbook economies."""

from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxhet.core.parameters import Scalar
from jaxhet.core.status import Check, SolveError, Status, unknown_name
from jaxhet.distributions import Method
from jaxhet.economies.economy import Economy, Values, named
from jaxhet.households import LifeCycle, RiskyShare
from jaxhet.households.base import HouseholdProblem
from jaxhet.households.income_risk import TRANSITION, takes_transition
from jaxhet.runtime.jaxprs import read_by


def _refuse_gap(household: object, gap: str | None) -> None:
    if gap not in (None, "external"):
        raise SolveError(unknown_name("gap", gap, ["external"]))
    if not isinstance(household, HouseholdProblem):
        raise TypeError(f"Expected a household, such as ConsumptionSaving(...); got {type(household).__name__}.")
    if isinstance(household, LifeCycle) and isinstance(household.household, RiskyShare):
        raise SolveError(
            "With a risky share, this economy cannot tell a life cycle's estates from its excess returns. Write an "
            "Economy that says who pays those, or use FixedPrices."
        )
    reason = household.resource_gap()
    if reason is not None and gap is None:
        raise SolveError(
            f'The goods market would not clear: {reason}. Pass gap="external" to settle the difference with the rest '
            'of the world (it is reported as "goods_market"), or write an Economy that says who pays.'
        )


def _uses(
    output: ArrayLike, investment: ArrayLike, r: ArrayLike, stock: ArrayLike, totals: Values, **others: ArrayLike
) -> dict[str, ArrayLike]:
    """Consumption, any government's, `others`, and what is left of output.

    The part of the `stock` of assets that the living do not bring in is last period's estates, less what newborns got.
    """
    if "consumption" not in totals:
        return {}
    uses: dict[str, ArrayLike] = {"C": totals["consumption"], **others}
    if "intermediation" in totals:
        uses["intermediation"] = totals["intermediation"]
    if "net_estates" in totals:
        uses["G"] = (1 + r) * (stock - totals["assets"] - totals.get("annuity", 0.0))
    return {**uses, "goods_market": jnp.asarray(output) - sum(uses.values()) - investment}


def _goods_market(values: Mapping[str, ArrayLike], gap: str | None) -> dict[str, ArrayLike]:
    """The identity, unless the rest of the world settles it."""
    return {"goods_market": values["goods_market"]} if "goods_market" in values and gap is None else {}


class Aiyagari(Economy, proven=True):
    """Households own the capital of a firm with `Y_t = productivity K_{t-1}^alpha L^(1 - alpha)`.

    `K` is chosen at `t` and produces at `t + 1`. Households get `r`, the marginal product of capital less `delta`,
    and `w`, that of labour. `L` is `labor` if given. If not, it is the mean of the households' `"effective_labor"`
    (a second unknown) where they report that, and otherwise their mean efficiency at that date.

    Values: `K`, `L`, `Y`, `C`, `I`, `r`, `w`, and `goods_market = Y - C - I`. That is an identity, unless
    `gap="external"` admits a household with risky returns. If `labor` is given, firms may pay other wages than
    households earn: the difference is one more use of output, `unpaid_wages`.
    Under `LifeCycle` a government takes the estates of `t - 1` with their interest, endows newborns and consumes the
    rest, `G`. If permanent income has a trend, or the population grows, quantities at `t` are deflated by `trend^t`,
    so `K_{t-1} / trend` produces at `t`.
    """

    household: Any
    alpha: float = eqx.field(kw_only=True)
    delta: float = eqx.field(kw_only=True)
    productivity: float = eqx.field(kw_only=True, default=1.0)
    labor: float | None = eqx.field(kw_only=True, default=None)
    gap: Literal["external"] | None = eqx.field(kw_only=True, default=None, static=True)
    method: Method | None = eqx.field(kw_only=True, default=None)

    def __check_init__(self) -> None:
        _refuse_gap(self.household, self.gap)

    def _labor(self, now: Values) -> Scalar:
        if "L" in now:
            return now["L"]
        return self.household.mean_efficiency() if self.labor is None else jnp.asarray(self.labor)

    def _installed(self, past: Values) -> Scalar:
        return past["K"] / self.previous_period.household.trend_factor()

    def _output(self, past: Values, now: Values) -> Scalar:
        return self.productivity * self._installed(past) ** self.alpha * self._labor(now) ** (1 - self.alpha)

    def _capital_at(self, r: Scalar) -> Scalar:
        per_worker = (self.alpha * self.productivity / (r + self.delta)) ** (1 / (1 - self.alpha))
        return self.household.trend_factor() * self._labor({}) * per_worker

    def _labor_is_unknown(self) -> bool:
        if self.labor is not None:
            return False
        prices = named("input", {"r": 1.0, "w": 1.0})
        return "effective_labor" in jax.eval_shape(lambda: self.household.last_period(prices).variables)

    def guess(self) -> dict[str, ArrayLike]:
        rental = jnp.maximum(self.household.rate_to_stay_below() + self.delta, 1e-4)
        capital = self._capital_at(0.9 * rental - self.delta)
        return {"K": capital, "L": self._labor({})} if self._labor_is_unknown() else {"K": capital}

    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        if self._labor_is_unknown():
            return {"K": (0.0, jnp.inf), "L": (0.0, jnp.inf)}
        highest = self.household.highest_rate()
        return {"K": (0.0 if highest is None else jnp.nan_to_num(self._capital_at(highest)), jnp.inf)}

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        output = self._output(past, now)
        r = self.alpha * output / self._installed(past) - self.delta
        return {"r": r, "w": (1 - self.alpha) * output / self._labor(now)}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        labor = {"labor_market": totals["effective_labor"] - now["L"]} if "L" in now else {}
        return {"asset_market": totals["savings"] - now["K"], **labor}

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        output = self._output(past, now)
        investment = now["K"] - (1 - self.delta) * self._installed(past)
        values = {"L": self._labor(now), "Y": output, "I": investment, **self.inputs(past, now)}
        if TRANSITION in values and self.labor is None and "L" not in now and takes_transition(self.household, values):
            raise SolveError(
                'With the input "transition", labour is not the mean efficiency of the household\'s own chain. Make '
                '"L" an unknown, with the condition totals["earnings"] - w L.'
            )
        unpaid = {}
        if self.labor is not None and "earnings" in totals:
            unpaid["unpaid_wages"] = values["w"] * self.labor - totals["earnings"]
        return values | _uses(output, investment, values["r"], self._installed(past), totals, **unpaid)

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return _goods_market(self.report(past, now, future, totals), self.gap)

    def checks(self) -> tuple[Check, ...]:
        sensible = (self.alpha > 0) & (self.alpha < 1) & (self.delta >= 0) & (self.delta <= 1)
        message = "Aiyagari needs 0 < alpha < 1 and 0 <= delta <= 1; got alpha = {alpha:g} and delta = {delta:g}."
        positive = (self.productivity > 0) & ~(self._labor({}) <= 0)
        remedy = "productivity and labour must be positive. For income use .levels()."
        return (
            Check(sensible, Status.INVALID_INPUT, message, alpha=self.alpha, delta=self.delta),
            Check(positive, Status.INVALID_INPUT, remedy),
        )


class Huggett(Economy, proven=True):
    """Households with an endowment of `w = endowment` times their efficiency trade bonds, in net supply `bonds`.

    The unknown `r` is set at `t` and paid at `t + 1`. A lump-sum tax, which households get as a negative
    `transfer`, raises `(1 + r_{t-1}) bonds_{t-1} - bonds_t`. With no supply, the grid must start below zero.
    Values: `r`, `Y` (mean earnings), `C`, and the identity `goods_market = Y - C`.
    """

    household: Any
    bonds: float | None = eqx.field(kw_only=True, default=None)
    endowment: float = eqx.field(kw_only=True, default=1.0)
    gap: Literal["external"] | None = eqx.field(kw_only=True, default=None, static=True)
    method: Method | None = eqx.field(kw_only=True, default=None)

    def __check_init__(self) -> None:
        _refuse_gap(self.household, self.gap)

    def _supply(self) -> ArrayLike:
        return 0.0 if self.bonds is None else self.bonds

    def _owed(self) -> Scalar:
        before = self.previous_period
        return jnp.asarray(before._supply()) / jnp.asarray(before.household.trend_factor())

    def guess(self) -> dict[str, ArrayLike]:
        highest = self.household.rate_to_stay_below()
        return {"r": highest - jnp.maximum(jnp.abs(highest), 0.01) / 2}

    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        highest = self.household.highest_rate()
        return {"r": (-1.0, jnp.inf if highest is None else highest)}

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        prices = {"r": past["r"], "w": self.endowment}
        if self.bonds is None:
            return prices
        owed = self._owed()
        tax = past["r"] * owed + (owed - self.bonds)
        # Under permanent income a transfer is per unit of it, and so is spread over its mean.
        return {**prices, "transfer": -tax / self.household.mean_permanent_income()}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"asset_market": totals["savings"] - self._supply()}

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        output = totals["earnings"] if "earnings" in totals else self.endowment * self.household.mean_efficiency()
        return {"Y": output, **_uses(output, 0.0, past["r"], self._owed(), totals)}

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return _goods_market(self.report(past, now, future, totals), self.gap)

    def checks(self) -> tuple[Check, ...]:
        message = (
            "Nobody can borrow, so any low enough r clears the market: grid[0] = {limit:g} must be below the supply "
            "of bonds, {bonds:g}. Start the grid below zero, or give bonds=."
        )
        limit = self.household.grid[0]
        bonds = self._supply()
        checks = (Check(~(limit >= bonds), Status.INVALID_INPUT, message, limit=limit, bonds=bonds),)
        guess = named("unknown", self.guess())
        if self.household.borrowing_limits(self.inputs(guess, guess)) is None:
            return checks

        def lowest_limit(now: Values) -> Scalar:
            return jnp.min(jnp.asarray(self.household.borrowing_limits(self.inputs(now, now))))

        if any(read_by(lowest_limit, guess)):  # a limit that moves with r may allow debt at another one
            return checks
        least = lowest_limit(guess)
        message = "Nobody can borrow: the borrowing limit, {limit:g}, must be below the supply of bonds, {bonds:g}."
        return *checks, Check(~(least >= bonds), Status.INVALID_INPUT, message, limit=least, bonds=bonds)


class FixedPrices(Economy, proven=True):
    """A household at given `prices`, for whatever asks for an economy. Its values are the prices, `A` and `C`."""

    household: Any
    prices: Values
    method: Method | None

    def __init__(self, household: Any, prices: Mapping[str, ArrayLike], *, method: Method | None = None) -> None:
        self.household = household
        self.prices = named("input", prices)
        self.method = method

    def guess(self) -> dict[str, ArrayLike]:
        return {}

    def inputs(self, past: Values, now: Values) -> Values:
        return self.prices

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {}

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        consumption = {"C": totals["consumption"]} if "consumption" in totals else {}
        return {**self.prices, "A": totals["savings"], **consumption}
