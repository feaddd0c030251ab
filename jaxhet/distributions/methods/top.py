"""What a method does about savings above the grid: refuse them, truncate them, or extrapolate a Pareto tail."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import Scalar, member
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.distributions.demography import Flows
from jaxhet.distributions.methods.pareto import inhabited_matrix, limiting_growth
from jaxhet.households.base import AssetChoice, Household, Inputs
from jaxhet.numerics.linear.dense import total
from jaxhet.numerics.spectral_radius import geometric_sum
from jaxhet.stages.moves import Masses

_MOST_LOST = 1e-4  # the share of mean assets that a top may cut off


class Truncation(NamedTuple):
    """What the top `node` of a grid cuts off."""

    node: Scalar
    mass: Scalar
    """The mass that would save above it."""
    lost: Scalar
    """Roughly the share of the asset's mean that stopping them loses."""


Truncations = Mapping[str, Truncation]


def truncation(choice: AssetChoice, mass: Masses, lasts: Array) -> Truncation:
    """Each period the top takes `E[(chosen - top)+]` away, of which a unit would have lasted `lasts` periods."""
    grid = choice.grid
    mass = mass * choice.weight
    excess = choice.chosen - grid[-1]
    above = jnp.where(excess > 0, mass, 0)
    lost = total(jnp.where(excess > 0, mass * excess * lasts, 0))
    size = total(jnp.moveaxis(mass, choice.axis, -1) * jnp.abs(grid))
    is_held = size > jnp.finfo(grid.dtype).eps ** 0.5 * (grid[1] - grid[0])  # or both are rounding noise
    return Truncation(grid[-1], jnp.abs(total(above)), jnp.abs(lost) / jnp.where(is_held, size, 1))


def slope_at_top(choice: AssetChoice) -> Array:
    """That of the policy in the grid's last cell. The grid's axis is kept, with a length of one."""
    chosen = jnp.moveaxis(choice.chosen, choice.axis, -1)
    return jnp.moveaxis(chosen[..., -1:] - chosen[..., -2:-1], -1, choice.axis) / (choice.grid[-1] - choice.grid[-2])


def duration(choice: AssetChoice, mass: Masses, flows: Flows | None) -> Array:
    """How many periods a unit of wealth at the top lasts: about `1 / (1 - slope)`, for the policy's mean slope there.

    A fat tail comes from staying where the slope is high, so given `flows` the unit is followed from state to state.
    """
    slopes = slope_at_top(choice)
    if flows is None or slopes.ndim > 2:
        return 1 / jnp.clip(1 - total(mass * choice.weight * slopes), 1e-3, 1)
    matrix = inhabited_matrix(flows)
    lasts = geometric_sum(slopes * matrix)
    return jnp.where(jnp.all(lasts > 0), matrix @ lasts, 1e6)[:, None]


def worst(truncations: Truncations) -> dict[str, Scalar]:
    """The largest mass and the largest loss at any top, as diagnostics."""
    _, mass, lost = jnp.max(jnp.array(list(truncations.values())), axis=0)
    return {"mass_at_top": mass, "assets_lost_at_top": lost}


class Top(NamedTuple):
    """The rule for the top of the grid that a method's `tail` names. By default a top that binds is a failure."""

    truncates: bool = False
    """Whether those who would save more are held at the top node, because that bounded economy is the one wanted."""
    extrapolates: bool = False
    """Whether the top node stands for a Pareto tail (Gouin-Bonenfant and Toda 2023)."""

    def growth(self, household: Household, inputs: Inputs) -> Float[Array, " states"] | None:
        """The slope of savings above the grid, or None if they go on as in the last cell."""
        if not self.extrapolates:
            return None
        if Flows.of(household, inputs).selective:
            raise SolveError("With death by state there is no Pareto tail here. Use a grid that is long enough.")
        return limiting_growth(household, inputs)

    def checks(self, truncations: Callable[[], Truncations], message: str) -> tuple[Check, ...]:
        """That no grid cuts off too much. `message` may use `{grid}` and the fields of a `Truncation`.

        If those have an axis of dates, they are the worst one's, which is `{date}`.
        """
        if self.truncates or self.extrapolates:
            return ()
        checks = []
        for name, cut in truncations().items():
            worst_date = {"date": jnp.argmax(cut.lost)} if cut.lost.ndim else {}
            cut = member(cut, worst_date["date"]) if worst_date else cut
            text = message.replace("{grid}", name)
            checks.append(Check(cut.lost < _MOST_LOST, Status.GRID_TOP_BINDS, text, **cut._asdict(), **worst_date))
        return tuple(checks)


TOPS = {None: Top(), "truncate": Top(truncates=True), "pareto": Top(extrapolates=True)}

TOP_BINDS = (
    "The top of the {grid}, {node:g}, binds: a mass of {mass:.2g} would save more, which lowers mean assets by "
    'roughly {lost:.1e} of their level. Raise the top, or accept the cut with tail="truncate" in the method.'
)
