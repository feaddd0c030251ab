"""The economy of Bayer, Luetticke, Weiss and Winkelmann (2024)."""

from jaxhet import grids
from jaxhet.chains import MarkovChain
from jaxhet.economies import Aiyagari
from jaxhet.households import ConsumptionSaving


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
    """A quarterly Aiyagari economy with unemployment, from the paper that introduced DEGM.

    The defaults are those of the authors' code, which the paper's Table 1 rounds. The unemployed have efficiency
    `benefit`. Firms use one unit of labour although mean efficiency is 0.915, so they pay wages that nobody
    receives. Those are reported as `unpaid_wages`, a use of output.
    """
    income = MarkovChain([benefit, 1.0], [[1 - job_finding, job_finding], [job_loss, 1 - job_loss]])
    household = ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grids.power(0.0, top, nodes))
    return Aiyagari(household, alpha=alpha, delta=delta, productivity=productivity, labor=1.0)
