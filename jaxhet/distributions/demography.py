"""Who moves between the exogenous states: survivors, newborns, and the weight that permanent income gives each."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.chains import Chain
from jaxhet.core.status import Check, Status
from jaxhet.households.base import Household, Inputs, death_check
from jaxhet.households.lifetimes import ByRow, living


class ScaledChain(Chain):
    """A chain in which whoever enters state `j` counts `factor[j]` times. Its rows need not sum to one."""

    chain: Chain
    factor: ByRow

    @property
    def size(self) -> int:
        return self.chain.size

    def _scaled(self, x: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return jnp.expand_dims(self.factor, range(1, x.ndim)) * x

    def expect(self, values: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return self.chain.expect(self._scaled(values))

    def push(self, mass: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return self._scaled(self.chain.push(mass))

    @property
    def transition(self) -> Float[Array, "states states"]:
        return self.chain.transition * self.factor

    @property
    def stationary(self) -> ByRow:
        """The long-run shares, if the factor is the same within each closed set of states or is an iid shock."""
        return self.chain.stationary * self.factor / self.chain.expect(self.factor)


class ThinnedChain(ScaledChain):
    """A chain in which whoever leaves state `i` counts `factor[i]` times."""

    def expect(self, values: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return self._scaled(self.chain.expect(values))

    def push(self, mass: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return self.chain.push(self._scaled(mass))

    @property
    def transition(self) -> Float[Array, "states states"]:
        return self.factor[:, None] * self.chain.transition


class Flows(eqx.Module):
    """`mass' = chain.push(mass after saving) + births`, for the measure that weights households by `P^power`.

    With `g` the growth of permanent income `P`, a survivor's next state has the probabilities `P[s, s'] g[s']^power`,
    rescaled to sum to one. Its weight is multiplied by `(1 - death) E[g^power]`, and a newborn's weight is one
    (Harmenberg 2021, Theorem 1). So the stationary mass is `E[P^power] = death / (1 - (1 - death) E[g^power])`.
    """

    survivors: Chain
    """The probabilities of the next state, given survival."""
    retention: ByRow | None
    """What a unit of weight becomes in a period. None if it stays one."""
    death: ByRow | None
    newborn_assets: ByRow | None
    iid_states: int = eqx.field(static=True)
    selective: bool = eqx.field(static=True, default=False)
    """Whether death depends on a state that can change, so that the living are not spread as the chain is."""

    @classmethod
    def of(cls, household: Household, inputs: Inputs, power: Array | float | None = None) -> "Flows":
        """`power` is one unless given: the measure under which means are aggregates in levels."""
        chain = household.chain
        mortality = household.mortality(inputs)
        growth = household.income_growth()
        retention = death = newborn_assets = None
        if growth is not None:
            weight = by_row(household, growth) ** (1 if power is None else power)
            retention = chain.expect(weight)
            chain = ScaledChain(chain, weight / retention)
        if mortality is not None:
            death, newborn_assets = (by_row(household, x) for x in mortality)
            retention = (1 - death) * (1 if retention is None else retention)
        return cls(chain, retention, death, newborn_assets, household.iid_states, household.dies_by_state)

    @property
    def chain(self) -> Chain:
        if self.retention is None:
            return self.survivors
        return (ThinnedChain if self.selective else ScaledChain)(self.survivors, self.retention)

    @property
    def births(self) -> ByRow | None:
        if self.death is None:
            return None
        return living(self.survivors, self.death)[1] if self.selective else self.death * self.survivors.stationary

    @property
    def row_mass(self) -> ByRow:
        """The stationary mass in each state."""
        if self.death is None or self.retention is None:
            return self.survivors.stationary
        if self.selective:
            return living(self.survivors, self.death)[0]
        dies = self.death > 0
        return self.survivors.stationary * jnp.where(dies, self.death / jnp.where(dies, 1 - self.retention, 1), 1)

    def checks(self, grid: Float[Array, " nodes"]) -> tuple[Check, ...]:
        """That death is a probability, newborns are on the grid, and the shocks are of a kind that can be weighted."""
        if self.retention is None:
            return ()
        checks = ()
        if self.death is not None and (assets := self.newborn_assets) is not None:
            off_grid = "Newborns' assets, {low:g} to {high:g}, must lie on the grid. Extend it, or set newborn_assets."
            nobody_born = (self.births if self.selective else self.death) == 0
            on_grid = nobody_born | ((assets >= grid[0]) & (assets <= grid[-1]))
            placed = Check(on_grid, Status.INVALID_INPUT, off_grid, low=jnp.min(assets), high=jnp.max(assets))
            checks = (death_check(self.death), placed)
        if self.selective:
            return checks
        slack = 1e4 * jnp.finfo(grid.dtype).eps
        shares = self.survivors.stationary
        retention = self.retention
        settled = jnp.abs(self.survivors.push(shares) - shares) < slack
        constant = jnp.abs(self.survivors.expect(retention**2) - retention**2) < slack * retention**2
        dependent = (
            "The permanent shock must be positive, iid and independent of the other states, and death must not "
            "depend on a state that can change. Give the shock a chain of its own, with equal rows."
        )
        return (*checks, Check(settled & constant, Status.INVALID_INPUT, dependent))

    def stationarity_checks(self, power: Array | float | None) -> tuple[Check, ...]:
        """That the total weight `E[P^power]` settles."""
        if self.retention is None:
            return ()
        dies = jnp.zeros_like(self.retention, bool) if self.death is None else self.death > 0
        drifts = (
            "Without death, E[P^{power:g}] of permanent income P changes by a factor {factor:.8g} each period and has "
            "no stationary value. Give the household death=, leave trend= equal to growth=, or use path_mean."
        )
        explodes = (
            "E[P^{power:g}] of permanent income P is infinite: survival times the mean growth of P^{power:g} is "
            "{factor:.6g}, not below 1. Raise death, or lower growth or the permanent shock's variance."
        )
        values = {"power": 1.0 if power is None else power, "factor": jnp.max(self.retention)}
        steady = jnp.abs(self.retention - 1) < 1e4 * jnp.finfo(self.retention.dtype).eps
        return (
            Check(dies | steady, Status.NO_STATIONARY_DISTRIBUTION, drifts, **values),
            Check(~dies | (self.retention < 1), Status.INFINITE_MOMENT, explodes, **values),
        )


def by_row(household: Household, value: Array | float) -> ByRow:
    """A number, a vector over the states or a column over them, as a vector."""
    return jnp.broadcast_to(jnp.ravel(jnp.asarray(value, household.grid.dtype)), (household.chain.size,))


def along_axis(values: Array, household: Household, axis: str) -> Array:
    """`values`, whose last axis runs over the household's `axis`, in a shape that multiplies its masses."""
    return jnp.expand_dims(values, range(household.axis_of(axis) + 1, 0))
