"""Stages in which chance, and no choice, decides where a household goes."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains import Chain
from jaxhet.core.parameters import rounding_slack
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.stages import moves
from jaxhet.stages.decision import Inputs
from jaxhet.stages.space import (
    STATE,
    VALUE,
    Axis,
    Space,
    Values,
    asset_axes,
    is_slope,
    over_states,
    place_of,
    points_of,
    shape_of,
    without_axis,
)
from jaxhet.stages.stage import Risk, Stage, Step, expectation_along


class Markov(Stage):
    """A draw of the index on one axis: `V(i) = sum_j P[i, j] V'(j)`.

    Args:
        axis: The name of the axis, such as `"state"`.
        chain: Its transition probabilities.
        risk: A household with recursive preferences, whose certainty equivalent replaces the mean.
    """

    axis: str = eqx.field(static=True)
    chain: Chain
    risk: Risk | None = None

    @property
    def relocates(self) -> bool:
        return True

    def backward(self, later: Values, space: Space, inputs: Inputs) -> Step:
        place = place_of(space, self.axis)
        if space[place].size != self.chain.size:
            raise SolveError(f"The axis {self.axis!r} has {space[place].size} points, but its chain {self.chain.size}.")
        return Step(expectation_along(place, later, self.chain.expect, self.risk, shape_of(space)))

    def moves(self, choice: None, space: Space) -> tuple[moves.Move, ...]:
        return (moves.Draw(self.chain, len(space) + place_of(space, self.axis)),)


class Switch(Stage):
    """One discrete axis gives way to another, as when today's option sets tomorrow's status.

    Args:
        axis: The name of the axis that ends.
        into: The axis that takes its place.
        probability: `probability[i, j]` is the chance of the new index `j` after the old index `i`.
    """

    axis: str = eqx.field(static=True)
    into: Axis
    probability: Float[ArrayLike, "before after"]

    @property
    def relocates(self) -> bool:
        return True

    def space_after(self, space: Space) -> Space:
        ending = space[place_of(space, self.axis)]
        return tuple(self.into if axis is ending else axis for axis in space)

    def backward(self, later: Values, space: Space, inputs: Inputs) -> Step:
        place = place_of(space, self.axis)
        matrix = jnp.asarray(self.probability)
        if matrix.shape != (expected := (space[place].size, self.into.size)):
            raise SolveError(f"The probabilities of a Switch need the shape {expected}; got {matrix.shape}.")
        return Step(expectation_along(place, later, lambda x: matrix @ x, None, shape_of(self.space_after(space))))

    def moves(self, choice: None, space: Space) -> tuple[moves.Move, ...]:
        return (moves.Switch(jnp.asarray(self.probability), len(space) + place_of(space, self.axis)),)

    def checks(self, space: Space, inputs: Inputs) -> tuple[Check, ...]:
        return (probability_check(f"Each row of next_{self.into.name}", jnp.asarray(self.probability), axis=1),)


def probability_check(name: str, probability: Array, axis: int) -> Check:
    probability = 1.0 * probability
    total = jnp.sum(probability, axis=axis, keepdims=True)
    valid = (probability >= 0) & (jnp.abs(total - 1) < rounding_slack(probability, 2e-12))
    return Check(valid, Status.INVALID_INPUT, f"{name} must be probabilities that sum to one.")


class Forget(Stage):
    """A discrete axis ends, since nothing that follows depends on it.

    Args:
        axis: Its name.
    """

    axis: str = eqx.field(static=True)

    @property
    def relocates(self) -> bool:
        return True

    def space_after(self, space: Space) -> Space:
        return without_axis(space, self.axis)

    def backward(self, later: Values, space: Space, inputs: Inputs) -> Step:
        return Step({name: jnp.expand_dims(x, place_of(space, self.axis)) for name, x in later.items()})

    def moves(self, choice: None, space: Space) -> tuple[moves.Move, ...]:
        return (moves.Merge(len(space) + place_of(space, self.axis)),)


class Bequest(Protocol):
    def value_of_leaving(self, estate: Float[Array, " estates"]) -> tuple[Array, Array]:
        """The marginal value and the value, perhaps with a row for each exogenous state."""
        ...


class Survive(Stage):
    """A chance of death after saving: `V = p V' + (1 - p) B(a)`, where `a` is the sum of all assets.

    Each of the dead is replaced by a newborn, who draws its exogenous state from the stationary distribution, and has
    the first index on each discrete axis.

    Args:
        probability: The chance `p` of surviving: a number, or one for each exogenous state.
        bequest: A `WarmGlow` with its own `gamma`, which gives `B`. Without one, `B` is zero.
        entrants: The assets that newborns bring in.
        risk: A household with recursive preferences, whose `expectations` then allow for survival.
    """

    probability: ArrayLike
    bequest: Bequest | None = None
    entrants: ArrayLike = 0.0
    risk: Risk | None = None

    def backward(self, later: Values, space: Space, inputs: Inputs) -> Step:
        if self.risk is not None:
            return Step(self._under_risk(later, space))
        alive = over_states(self.probability, space)
        earlier = {name: alive * x for name, x in later.items()}
        if self.bequest is None:
            return Step(earlier)
        points = points_of(space)
        estate = sum(points[axis.name] for axis in asset_axes(space))
        slope, value = (x.reshape(-1, *jnp.shape(estate)) for x in self.bequest.value_of_leaving(jnp.ravel(estate)))
        left = {VALUE: value} | dict.fromkeys(filter(is_slope, later), slope)
        return Step({name: x + (1 - alive) * left[name] if name in left else x for name, x in earlier.items()})

    def _under_risk(self, later: Values, space: Space) -> Values:
        if self.bequest is not None:
            raise SolveError(
                "A WarmGlow cannot be added to the value of a household with recursive preferences, which is not in "
                "units of utility. Leave bequest out."
            )
        alive = jnp.reshape(self.probability, (-1, 1))
        return expectation_along(place_of(space, STATE), later, lambda x: alive * x, self.risk, shape_of(space))

    def of_rows(self, rows: slice) -> "Survive":
        """This stage for some of the exogenous states."""
        return jax.tree.map(lambda x: x[rows] if jnp.ndim(x) else x, self)
