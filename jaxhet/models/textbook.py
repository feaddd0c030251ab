"""Calibrations of the textbook economies, Aiyagari's and Huggett's, and one small extension."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet import grids
from jaxhet.chains import MarkovChain, rouwenhorst
from jaxhet.economies import Aiyagari, Huggett
from jaxhet.households import ConsumptionSaving, LaborSupply

Values = Mapping[str, Array]


def aiyagari(
    *,
    beta: float = 0.96,
    gamma: float = 3.0,
    persistence: float = 0.9,
    sd: float = 0.4,
    alpha: float = 0.36,
    delta: float = 0.08,
    productivity: float = 1.0,
    limit: float = 0.0,
    top: float = 500.0,
    states: int = 7,
    nodes: int = 150,
) -> Aiyagari:
    """Households with autoregressive log income, of unconditional s.d. `sd`, save in capital."""
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    household = ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grids.geometric(limit, top, nodes))
    return Aiyagari(household, alpha=alpha, delta=delta, productivity=productivity)


def huggett(
    *,
    beta: float = 0.96,
    gamma: float = 2.0,
    persistence: float = 0.9,
    sd: float = 0.4,
    limit: float = -2.0,
    top: float = 200.0,
    states: int = 7,
    nodes: int = 150,
) -> Huggett:
    """The same households lend to each other, and may borrow down to `limit` times mean income."""
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    return Huggett(ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grids.geometric(limit, top, nodes)))


def krusell_smith(
    *,
    beta: float = 0.981952788226,
    gamma: float = 1.0,
    persistence: float = 0.966,
    sd: float = 0.5,
    alpha: float = 0.11,
    delta: float = 0.025,
    productivity: float = 0.881646097521,
    top: float = 200.0,
    states: int = 7,
    nodes: int = 120,
) -> Aiyagari:
    """The quarterly economy of Krusell and Smith (1998), for shocks to `productivity`.

    The calibration is that of Auclert, Bardóczy, Rognlie and Straub (2021), and a fifth of households hold no assets.
    `sd` is the unconditional s.d. of log income. With `nodes=500` and `Lottery()` this is the example of the
    sequence-jacobian package, in which `r = 0.01` and `Y = 1`.
    """
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    household = ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grids.geometric(0.0, top, nodes))
    return Aiyagari(household, alpha=alpha, delta=delta, productivity=productivity)


def investment_risk(
    *,
    beta: float = 0.99,
    gamma: float = 2.0,
    alpha: float = 0.318,
    delta: float = 0.0215,
    productivity: float = 1.0,
    benefit: float = 0.15,
    job_finding: float = 0.4,
    job_loss: float = 0.044445,
    top: float = 201.0,
    nodes: int = 100,
) -> Aiyagari:
    """A quarterly Aiyagari economy with unemployment, from Bayer, Luetticke, Weiss and Winkelmann (2024).

    The defaults are those of the authors' code, which the paper's Table 1 rounds. The unemployed have efficiency
    `benefit`. Firms use one unit of labour although mean efficiency is 0.915, so they pay wages that nobody
    receives. Those are reported as `unpaid_wages`, a use of output.
    """
    income = MarkovChain([benefit, 1.0], [[1 - job_finding, job_finding], [job_loss, 1 - job_loss]])
    household = ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grids.power(0.0, top, nodes))
    return Aiyagari(household, alpha=alpha, delta=delta, productivity=productivity, labor=1.0)


class CreditMarket(Huggett, proven=True):
    """Households produce `e n` with their hours, and trade bonds among themselves and with a government.

    `r` is set at `t` and paid at `t + 1`. Everyone gets `benefit`, and a lump-sum tax in proportion to efficiency pays
    for that and for the public debt, `bonds`. Values: `r`, `Y`, `C`, `tax`, and the identity `goods_market = Y - C`.
    """

    benefit: float = eqx.field(kw_only=True)

    def _tax(self, past: Values, now: Values) -> Array:
        net_borrowing = super().inputs(past, now)["transfer"]  # which a Huggett economy would hand out
        return (self.benefit - net_borrowing) / self.household.mean_efficiency()

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        return super().inputs(past, now) | {"transfer": self.benefit, "skill_transfer": -self._tax(past, now)}

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return super().report(past, now, future, totals) | {"tax": self._tax(past, now)}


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
    mechanism is that of Guerrieri and Lorenzoni (2017); the preferences over hours, taxes and calibration are not.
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
