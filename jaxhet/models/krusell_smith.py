"""The economy of Krusell and Smith (1998), as calibrated by Auclert, Bardóczy, Rognlie and Straub (2021)."""

from jaxhet import grids
from jaxhet.chains import rouwenhorst
from jaxhet.economies import Aiyagari
from jaxhet.households import ConsumptionSaving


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
    """A quarterly economy with capital, for shocks to `productivity`. A fifth of households hold no assets.

    `sd` is the unconditional s.d. of log income. With `nodes=500` and `Lottery()` this is the example of the
    sequence-jacobian package, in which `r = 0.01` and `Y = 1`.
    """
    income = rouwenhorst(states, persistence=persistence, sd=sd).levels()
    household = ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grids.geometric(0.0, top, nodes))
    return Aiyagari(household, alpha=alpha, delta=delta, productivity=productivity)
