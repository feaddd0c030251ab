"""The two economies of Ocampo and Robinson (2023), at fixed prices. A period is a year, and money is in $1000s.

The defaults are those of the authors' code, which produced their tables and differs in places from their text.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxhet import grids
from jaxhet.chains import rouwenhorst, tauchen
from jaxhet.distributions import Lottery
from jaxhet.economies import FixedPrices
from jaxhet.households import ConsumptionSaving, LifeCycle

# The number alive at each age from 20 to 100 in the US life table that the paper uses, which it takes from Bell and
# Miller (2002).
# fmt: off
_ALIVE = np.array([
    197316, 197141, 196959, 196770, 196580, 196392, 196205, 196019, 195830, 195634, 195429, 195211, 194982, 194739,
    194482, 194211, 193924, 193619, 193294, 192945, 192571, 192169, 191736, 191271, 190774, 190243, 189673, 189060,
    188402, 187699, 186944, 186133, 185258, 184313, 183290, 182181, 180976, 179665, 178238, 176689, 175009, 173187,
    171214, 169064, 166714, 164147, 161343, 158304, 155048, 151604, 147990, 144189, 140180, 135960, 131532, 126888,
    122012, 116888, 111506, 105861, 99957, 93806, 87434, 80882, 74204, 67462, 60721, 54053, 47533, 41241, 35259,
    29663, 24522, 19890, 15805, 12284, 9331, 6924, 5016, 3550, 2454,
])
# fmt: on


def return_risk(
    *,
    beta: float = 0.94,
    gamma: float = 2.0,
    r: float = 0.032,
    w: float = 53.624,
    persistence: float = 0.963,
    innovation_sd: float = 0.162,
    return_persistence: float = 0.7,
    return_innovation_sd: float = 1.3,
    limit: float = 0.01,
    top: float = 120_000.0,
    curvature: float = 4.5,
    states: int = 11,
    return_states: int = 7,
    nodes: int = 1000,
) -> FixedPrices:
    """Infinitely lived households with persistent risk to earnings and to the return, `1 + r zeta`.

    Wealth has a Pareto tail with exponent 1.70, so its variance is infinite. The model's method truncates the tail, as
    the paper does, and its second moments are those of this grid.
    """
    income = rouwenhorst(states, persistence=persistence, innovation_sd=innovation_sd).levels()
    returns = tauchen(return_states, persistence=return_persistence, innovation_sd=return_innovation_sd, width=1.96)
    grid = grids.power(limit, top, nodes, curvature=curvature)
    household = ConsumptionSaving(beta=beta, gamma=gamma, income=income, returns=returns.levels(), grid=grid)
    return FixedPrices(household, {"r": r, "w": w}, method=Lottery(tail="truncate"))


def overlapping_generations(
    *,
    beta: float = 0.94,
    gamma: float = 2.0,
    r: float = 0.0379,
    w: float = 53.624,
    persistence: float = 0.963,
    innovation_sd: float = 0.162,
    efficiency: float = 1.038479216975849,
    profile_linear: float = 60.0,
    profile_divisor: float = 1800.0,
    survival: Sequence[float] = (*(_ALIVE[1:] / _ALIVE[:-1]).tolist(), 0.0),
    newborn_assets: float = 1.0,
    limit: float = 0.001,
    top: float = 10_000.0,
    curvature: float = 3.5,
    states: int = 11,
    nodes: int = 1000,
) -> FixedPrices:
    """Households who live from 20 (age 0) to at most 100, never retire, and have no annuities.

    Earnings at age `h` are proportional to `exp((profile_linear h - h^2) / profile_divisor)`, scaled to a population
    mean of `efficiency`. Newborns are in the middle income state, and the default `efficiency` makes mean earnings
    about `w` all the same. `survival` sets the number of ages.
    """
    income = rouwenhorst(states, persistence=persistence, innovation_sd=innovation_sd).levels()
    grid = grids.power(limit, top, nodes, curvature=curvature)
    household = ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grid)
    shares = LifeCycle(household, survival=survival).shares
    age = np.arange(shares.size)
    hump = jnp.exp((profile_linear * age - age**2) / profile_divisor)
    life = LifeCycle(
        household,
        survival=survival,
        earnings_profile=efficiency * hump / (shares @ hump),
        newborn_assets=newborn_assets,
        newborn_state=states // 2,
    )
    return FixedPrices(life, {"r": r, "w": w}, method=Lottery())
