"""Named axes, on which a period's states and values lie."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Named
from jaxhet.core.status import SolveError, unknown_name

STATE = "state"
ASSETS = "assets"
ILLIQUID = "illiquid"

Field = Float[Array, "*space"]
Values = dict[str, Field]
"""What a stage passes back, by name. An axis on which a value does not depend may have a length of one."""

VALUE = "V"
FEASIBLE = "feasible"
"""One where the budget can be met, and zero elsewhere. It is passed within a period only."""


def slope_in(axis: str) -> str:
    """The name of the marginal value of the asset on `axis`."""
    return f"V_{axis}"


MARGINAL_VALUE = slope_in(ASSETS)
LEFT_MARGINAL_VALUE = MARGINAL_VALUE + "-"
"""The derivative from below. It differs at zero, if debt has a rate of its own."""


def is_slope(name: str) -> bool:
    return name.startswith(slope_in(""))


class Axis(eqx.Module):
    """One dimension of the states.

    Args:
        name: What stages and variables call it.
        points: Its nodes or labels; or their number, for the labels 0, 1, 2 and so on.
    """

    name: str = eqx.field(static=True)
    points: Float[ArrayLike, " n"]

    def __init__(self, name: str, points: ArrayLike) -> None:
        self.name = name
        self.points = np.arange(points) if isinstance(points, int) else points

    @property
    def size(self) -> int:
        return np.shape(self.points)[-1]


Space = tuple[Axis, ...]
"""In the order of an array's axes: any discrete ones, then the exogenous `"state"`, then the assets."""


def shape_of(space: Space) -> tuple[int, ...]:
    return tuple(axis.size for axis in space)


def place_of(space: Space, name: str) -> int:
    """The place of an axis, counted from the end."""
    names = [axis.name for axis in space]
    if name not in names:
        raise SolveError(unknown_name("axis", name, names))
    return names.index(name) - len(names)


def discrete_axes(space: Space) -> Space:
    return space[: place_of(space, STATE)]


def asset_axes(space: Space) -> Space:
    return space[place_of(space, ASSETS) :]


def without_axis(space: Space, name: str) -> Space:
    place = place_of(space, name)
    return tuple(axis for axis in space if axis is not space[place])


def points_of(space: Space) -> Named:
    """Each axis's points, in a shape that broadcasts over the space."""
    shapes = [(-1, *[1] * later) for later in reversed(range(len(space)))]
    return Named(
        "axis", {axis.name: jnp.reshape(axis.points, shape) for axis, shape in zip(space, shapes, strict=True)}
    )


def _lacking(space: Space, larger: Space) -> list[int]:
    names = {axis.name for axis in space}
    return [place - len(larger) for place, axis in enumerate(larger) if axis.name not in names]


def extended(x: Array, space: Space, larger: Space) -> Array:
    """`x`, whose last axes are those of `space`, repeated along the further axes of a `larger` one."""
    x = jnp.expand_dims(x, _lacking(space, larger))
    return jnp.broadcast_to(x, (*x.shape[: -len(larger)], *shape_of(larger)))


def restricted(x: Array, space: Space, larger: Space) -> Array:
    """The inverse of `extended`."""
    lacking = _lacking(space, larger)
    return x[(..., *(0 if place in lacking else slice(None) for place in range(-len(larger), 0)))]


def over_space(name: str, x: ArrayLike, space: Space) -> Field:
    """A user's array, with an axis for each of the space's."""
    x = jnp.asarray(x)
    shape = shape_of(space)
    fits = x.ndim <= len(shape) and all(n in (1, m) for n, m in zip(x.shape[::-1], shape[::-1], strict=False))
    if not fits:
        axes = ", ".join(axis.name for axis in space)
        raise SolveError(
            f"{name} has shape {x.shape}, but must broadcast to ({axes}) = {shape}. Compute it from the points of the "
            "axes, or give it an axis of length one for what it does not depend on."
        )
    return jnp.expand_dims(x, range(len(shape) - x.ndim))


def over_states(column: ArrayLike, space: Space) -> Array:
    """A number or a column over the exogenous states, in a shape that broadcasts over the space."""
    column = jnp.asarray(column)
    return column.reshape(-1, *[1] * len(asset_axes(space))) if column.ndim else column
