"""The lowest node of a state that leaves next to nothing to consume there, as a zero income does.

Nobody chooses to arrive there. But every method gives the node part of the mass of the first cell, and the log or the
utility of a consumption near zero would then swamp any mean. So such functions are read inside the cell instead.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.runtime.jit import filter_jit

# The geometric mean of what the first node stands for is exp(-3 / 2) of the cell, if the density is flat.
_SHARE_OF_CELL = 0.2


def spurious_mass(
    household: Household, inputs: Inputs, decision: Decision, consumption: OverStates
) -> Bool[Array, " states"]:
    """The states whose lowest node consumes far less than the next, and holds no true atom of the distribution."""
    limit = household.grid[0]
    lowest = consumption[:, 0]
    following = consumption[:, 1]
    atom = (decision.savings[:, 1] <= limit) & (lowest > 0.01 * following)
    if "age" in decision.variables:
        atom |= decision.variables["age"][:, 0] == 0
    if (mortality := household.mortality(inputs)) is not None:
        atom |= jnp.ravel(mortality.death > 0) & jnp.ravel(mortality.newborn_assets <= limit)
    return ~atom & (lowest >= 0) & (lowest < _SHARE_OF_CELL * following)


@filter_jit
def within_first_cell(household: Household, inputs: Inputs, decision: Decision, consumption: OverStates) -> OverStates:
    """`consumption`, with that of the households whom a node with `spurious_mass` stands for."""
    if household.has_separate_limit:  # then the node may lie anywhere on the grid
        inside = _SHARE_OF_CELL * jnp.roll(consumption, -1, axis=1).at[:, -1].set(0)
        consumption = jnp.where(consumption < 1e-6 * inside, inside, consumption)
    typical = jnp.where(
        spurious_mass(household, inputs, decision, consumption), _SHARE_OF_CELL * consumption[:, 1], consumption[:, 0]
    )
    return consumption.at[:, 0].set(typical)
