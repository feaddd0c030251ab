"""A bond economy in which the borrowing limit tightens, after Guerrieri and Lorenzoni (2017)."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet import grids
from jaxhet.chains import MarkovChain, rouwenhorst
from jaxhet.core.status import Check, Status
from jaxhet.economies import Economy
from jaxhet.households import LaborSupply

Values = Mapping[str, Array]


class CreditMarket(Economy, proven=True):
    """Households produce `e n` with their hours, and trade bonds among themselves and with a government.

    `r` is set at `t` and paid at `t + 1`. Everyone gets `benefit`, and a lump-sum tax in proportion to efficiency pays
    for that and for the public debt, `bonds`. Values: `r`, `Y`, `C`, `tax`, and the identity `goods_market = Y - C`.
    """

    household: LaborSupply
    bonds: float = eqx.field(kw_only=True)
    benefit: float = eqx.field(kw_only=True)

    def guess(self) -> dict[str, ArrayLike]:
        return {"r": self.household.highest_rate() / 2}

    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return {"r": (-1.0, self.household.highest_rate())}

    def _tax(self, past: Values) -> Array:
        spending = self.benefit + (1 + past["r"]) * self.previous_period.bonds - self.bonds
        return spending / self.household.mean_efficiency()

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        return {"r": past["r"], "w": 1.0, "transfer": self.benefit, "skill_transfer": -self._tax(past)}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"asset_market": totals["savings"] - self.bonds}

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        accounts = {"Y": totals["earnings"], "C": totals["consumption"], "tax": self._tax(past)}
        return accounts | self.identities(past, now, future, totals)

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"goods_market": totals["earnings"] - totals["consumption"]}

    def checks(self) -> tuple[Check, ...]:
        message = "Nobody can borrow: the borrowing limit must be below the supply of bonds."
        limit = self.household.grid[0] if self.household.limit is None else jnp.min(self.household.limit)
        return (Check(~(limit >= self.bonds), Status.INVALID_INPUT, message),)


def credit_crunch(
    *,
    limit: float = -3.0,
    beta: float = 0.977,
    gamma: float = 4.0,
    frisch: float = 1.0,
    disutility: float = 1.0,
    persistence: float = 0.967,
    innovation_sd: float = 0.13,
    separation: float = 0.057,
    finding: float = 0.882,
    benefit: float = 0.4,
    bonds: float = 2.0,
    bottom: float = -3.25,
    top: float = 150.0,
    states: int = 5,
    nodes: int = 200,
) -> CreditMarket:
    """A quarterly economy with unemployment and a choice of hours, for paths of `"household.limit"`.

    State 0 is unemployment, with no efficiency. The other `states` are those of an autoregressive log wage, which is
    drawn afresh on finding a job. The grid starts at `bottom`, so that every limit above it shares one grid. The
    mechanism is the paper's; the preferences over hours, the taxes and the calibration are not.
    """
    wages = rouwenhorst(states, persistence=persistence, innovation_sd=innovation_sd).levels()
    unemployed = jnp.append(1 - finding, finding * wages.stationary)
    employed = jnp.hstack([jnp.full((states, 1), separation), (1 - separation) * wages.transition])
    household = LaborSupply(
        beta=beta,
        gamma=gamma,
        frisch=frisch,
        disutility=disutility,
        income=MarkovChain(jnp.append(0.0, wages.states), jnp.vstack([unemployed, employed])),
        grid=grids.geometric(bottom, top, nodes, pivot=1 - bottom),
        limit=limit,
    )
    return CreditMarket(household, bonds=bonds, benefit=benefit)
