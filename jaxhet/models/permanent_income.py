"""The two economies of Harmenberg (2021), with permanent and transitory shocks to income."""

import jax.numpy as jnp

from jaxhet import grids
from jaxhet.chains import MarkovChain, gauss_hermite
from jaxhet.distributions import Lottery
from jaxhet.economies import Aiyagari, FixedPrices
from jaxhet.households import PermanentIncome
from jaxhet.models.production import representative_capital


def _lognormal(nodes: int, log_variance: float) -> MarkovChain:
    return gauss_hermite(nodes, sd=jnp.sqrt(log_variance)).levels()


def perpetual_youth(
    *,
    beta: float = 0.99 / (1 - 0.00625),
    gamma: float = 1.0,
    death: float = 0.00625,
    transitory_variance: float = 0.04,
    permanent_variance: float = 0.04 / 11,
    growth: float = 1.0,
    alpha: float = 0.36,
    delta: float = 0.025,
    productivity: float = 1.0,
    top: float = 1e5,
    shock_nodes: int = 5,
    nodes: int = 600,
) -> Aiyagari:
    """A quarterly Aiyagari economy with death, annuities and lognormal shocks of the given log variances.

    `beta` is before survival, so the paper's 0.99 is `beta (1 - death)`. Everyone's permanent income, newborns' too,
    has the trend `growth`, and aggregates are deflated by it. `top` is in units of about a quarter's wage.
    """
    discount = beta * (1 - death) * growth**-gamma
    capital = representative_capital(discount, alpha, delta, productivity)
    wage = (1 - alpha) * productivity * capital**alpha
    household = PermanentIncome(
        beta=beta,
        gamma=gamma,
        transitory=_lognormal(shock_nodes, transitory_variance),
        permanent=_lognormal(shock_nodes, permanent_variance),
        growth=growth,
        death=death,
        grid=grids.geometric(0.0, top * wage, nodes, pivot=wage),
    )
    return Aiyagari(household, alpha=alpha, delta=delta, productivity=productivity, method=Lottery(tail="pareto"))


def buffer_stock(
    *,
    beta: float = 0.96,
    gamma: float = 2.0,
    growth: float = 1.02,
    transitory_variance: float = 0.01,
    permanent_variance: float = 0.01,
    r: float = 0.03,
    w: float = 1.0,
    top: float = 1e3,
    shock_nodes: int = 5,
    nodes: int = 600,
) -> FixedPrices:
    """Impatient households with growing income, at given annual prices. Nobody dies or borrows.

    Aggregates are deflated by `growth^t`. `top` is in units of the wage.
    """
    household = PermanentIncome(
        beta=beta,
        gamma=gamma,
        transitory=_lognormal(shock_nodes, transitory_variance),
        permanent=_lognormal(shock_nodes, permanent_variance),
        growth=growth,
        grid=grids.geometric(0.0, top * w, nodes, pivot=0.1 * w),
    )
    return FixedPrices(household, {"r": r, "w": w}, method=Lottery(tail="pareto"))
