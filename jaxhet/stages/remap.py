"""A stage that moves an asset by a given function."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet.core.status import SolveError
from jaxhet.stages.decision import Inputs
from jaxhet.stages.moves import Move, Save, Shift
from jaxhet.stages.space import Field, Space, Values, asset_axes, is_slope, over_space, points_of, shape_of, slope_in
from jaxhet.stages.stage import Stage, Step

_WORTHLESS = 1e-12


class Remap(Stage):
    """An asset is changed with no choice: `V(a) = V'(f(a))`, with marginal values by the chain rule.

    Households go to the two nodes around `f(a)` by lottery, which adds error unless that is itself a node. So income
    and returns belong in the budget of `Consume`. A solution in which many are sent off the grid is refused.

    Args:
        axis: The name of the asset.
        function: From the `points` of the axes and the inputs, the new amount `f(a)`. It must not fall with `a`.
    """

    axis: str = eqx.field(static=True)
    function: Callable[[Mapping[str, Array], Inputs], ArrayLike]

    @property
    def relocates(self) -> bool:
        return True

    def backward(self, later: Values, space: Space, inputs: Inputs) -> Step:
        points = points_of(space)
        shape = shape_of(space)
        assets = [axis.name for axis in asset_axes(space)]
        if self.axis not in assets:
            raise SolveError(f"Remap moves an asset, one of {assets}; got {self.axis!r}. For another axis use Switch.")

        def target_of(own: Mapping[str, Array]) -> Field:
            target = over_space("What the function of a Remap returns", self.function({**points, **own}, inputs), space)
            return jnp.broadcast_to(target, shape).astype(points[self.axis].dtype)

        held = {name: points[name] for name in assets}
        target, slope_of_target = jax.linearize(target_of, held)
        lottery = self._lottery(target, space)
        read = {name: lottery.pull(jnp.broadcast_to(x, shape)) for name, x in later.items()}
        earlier = dict(read)
        for asset in assets:
            slope = slope_of_target({name: jnp.full_like(x, name == asset) for name, x in held.items()})
            for name in (name for name in filter(is_slope, read) if name.startswith(slope_in(asset))):
                if asset == self.axis:
                    # Where the asset is wiped out it is worth nothing, but a marginal value must have a logarithm.
                    earlier[name] = jnp.where(slope == 0, _WORTHLESS, slope) * read[name]
                else:
                    earlier[name] = read[name] + slope * read[slope_in(self.axis)]
        return Step(earlier, target)

    def _lottery(self, target: Field, space: Space) -> Save:
        points = points_of(space)
        assets = asset_axes(space)
        chosen = [target if x.name == self.axis else jnp.broadcast_to(points[x.name], target.shape) for x in assets]
        return Save.of(chosen, [jnp.asarray(axis.points) for axis in assets])

    def moves(self, choice: Field, space: Space) -> tuple[Move, ...]:
        grid = points_of(space)[self.axis]
        lottery = self._lottery(choice, space)
        return (Shift(lottery.cell, lottery.shares, choice, grid.ravel(), self.axis),)
