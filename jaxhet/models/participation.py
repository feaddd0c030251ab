"""A production economy in which households choose whether to work."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet import grids
from jaxhet.chains import rouwenhorst
from jaxhet.economies import Economy
from jaxhet.households import ConsumptionSaving, DiscreteChoice

Values = Mapping[str, Array]


class Participation(Economy, proven=True):
    """A firm makes `Y_t = productivity K_{t-1}^alpha L_t^(1 - alpha)`, and a `tax` on wages pays the benefits."""

    household: DiscreteChoice
    benefit: float = eqx.field(kw_only=True)
    alpha: float = eqx.field(kw_only=True)
    delta: float = eqx.field(kw_only=True)
    productivity: float = eqx.field(kw_only=True)

    def guess(self) -> dict[str, ArrayLike]:
        labor, r = 0.7, 0.6 * (1 / jnp.asarray(self.household.household.discount_factor()) - 1)  # pyright: ignore
        per_worker = (self.alpha * self.productivity / (r + self.delta)) ** (1 / (1 - self.alpha))
        return {"K": labor * per_worker, "L": labor, "tax": 0.1}

    def bounds(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return {"K": (0.0, jnp.inf), "L": (0.0, jnp.inf), "tax": (-1.0, 1.0)}

    def _firm(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        output = self.productivity * past["K"] ** self.alpha * now["L"] ** (1 - self.alpha)
        return {
            "Y": output,
            "r": self.alpha * output / past["K"] - self.delta,
            "wage": (1 - self.alpha) * output / now["L"],
        }

    def inputs(self, past: Values, now: Values) -> dict[str, ArrayLike]:
        firm = self._firm(past, now)
        return {"r": firm["r"], "w": (1 - now["tax"]) * firm["wage"], "transfer": self.benefit}

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        revenue = now["tax"] * self._firm(past, now)["wage"] * now["L"]
        at_home, at_work = self.household.input_profiles["transfer"]
        return {
            "asset_market": totals["savings"] - now["K"],
            "labor_market": totals["effective_labor"] - now["L"],
            "budget": revenue - self.benefit * (at_home + (at_work - at_home) * totals["option"]),
        }

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        values = {**self._firm(past, now), "C": totals["consumption"], "I": now["K"] - (1 - self.delta) * past["K"]}
        return {**values, "employment": totals["option"], "goods_market": values["Y"] - values["C"] - values["I"]}

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> dict[str, ArrayLike]:
        return {"goods_market": self.report(past, now, future, totals)["goods_market"]}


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
