"""The two textbook economies, with annual calibrations."""

from jaxhet import grids
from jaxhet.chains import rouwenhorst
from jaxhet.economies import Aiyagari, Huggett
from jaxhet.households import ConsumptionSaving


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
