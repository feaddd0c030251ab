"""Stages that split households between the branches of a new axis, by choice or by chance."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.core.status import Check, SolveError, Status
from jaxhet.numerics.interpolation import pad_ends
from jaxhet.runtime.devices import materialize
from jaxhet.stages.crossing import change_in
from jaxhet.stages.decision import Inputs
from jaxhet.stages.markov import probability_check
from jaxhet.stages.moves import Choose, Move
from jaxhet.stages.space import (
    FEASIBLE,
    STATE,
    VALUE,
    Axis,
    Field,
    Space,
    Values,
    asset_axes,
    over_space,
    place_of,
    points_of,
    shape_of,
    slope_in,
)
from jaxhet.stages.stage import Formula, Risk, Stage, Step, evaluated, expectation

Flags = Bool[Array, "*space"]

_NEGLIGIBLE_ODDS = 1e3  # an option that is worse by this many scales of the taste shock is never picked
_BLURRED_NODES = 5  # on each side of a sharp switch


class _Split(Stage):
    axis: Axis
    first: bool = eqx.field(static=True, default=False, kw_only=True)

    def space_after(self, space: Space) -> Space:
        place = 0 if self.first else place_of(space, STATE)
        return (*space[:place], self.axis, *space[place:])

    def _place(self, space: Space) -> int:
        """That of the new axis, counted from the front."""
        return 0 if self.first else len(space) + place_of(space, STATE)

    def moves(self, choice: Field, space: Space) -> tuple[Move, ...]:
        return (Choose(choice, self._place(space)),)

    def _mean(self, probability: Field, values: Values, space: Space) -> Values:
        place = self._place(space)
        return {name: jnp.squeeze(_sum(probability * x, place), place) for name, x in values.items()}


class Logit(_Split):
    """A discrete choice with extreme-value taste shocks: `V = s log sum_d exp((V_d + payoff_d) / s)`.

    Option `d` is picked with probability `exp((V_d + payoff_d - V) / s)`, unless its budget cannot be met. The
    variables `"probability"` and `"value"` are reported, and the option's label under the name of its axis.

    Args:
        axis: The options. It is placed just before `"state"`, or in front of all others if `first` is true.
        payoff: The utility of picking each, on the space with that axis: an array, or a function of the `points` of
            the axes and of the inputs. `-inf` forbids an option.
        scale: The scale `s` of the shocks. At zero the best option is picked, and a tie goes to the first.
    """

    payoff: Formula
    scale: ArrayLike

    @property
    def keeps_concavity(self) -> bool:
        return False

    def needs(self, wanted: frozenset[str]) -> frozenset[str]:
        return wanted | {VALUE}

    def backward(self, later: Values, space: Space, inputs: Inputs) -> Step:
        after = self.space_after(space)
        place = self._place(space)
        later = materialize(later)
        payoff = evaluated("The payoff of a Logit", self.payoff, after, inputs)
        allowed = jnp.broadcast_to(payoff > -jnp.inf, shape_of(after))
        affordable = allowed & (later.pop(FEASIBLE, 1) > 1 - 1e-6)
        feasible = jnp.any(affordable, axis=place, keepdims=True)
        available = jnp.where(feasible, affordable, allowed)
        choice_value = jnp.where(available, later.pop(VALUE) + payoff, 0)
        scale = jnp.asarray(self.scale, choice_value.dtype)
        probability, value = logit(place, choice_value, available, scale)
        for name, slope in self._payoff_slopes(payoff, after, inputs).items():
            later |= {other: x + jnp.where(available, slope, 0) for other, x in later.items() if other.startswith(name)}
        earlier = self._mean(probability, later, space)
        earlier[VALUE] = jnp.squeeze(value, place)
        earlier[FEASIBLE] = jnp.squeeze(feasible, place).astype(value.dtype)
        switches = _beside_switches(probability, place, len(asset_axes(space)))
        if len(asset_axes(space)) == 1:
            probability = _with_switchers(probability, choice_value, available, scale, place)
        return Step(earlier, probability, {"probability": probability, "value": value}, switches)

    def _payoff_slopes(self, payoff: Field, space: Space, inputs: Inputs) -> Values:
        """The payoff's derivative in each asset that it depends on."""
        slopes = {}
        points = points_of(space)
        formula = self.payoff
        for name in (axis.name for axis in asset_axes(space) if payoff.shape[place_of(space, axis.name)] > 1):
            if not callable(formula):
                raise SolveError(f"A payoff that depends on {name!r} must be a function, so that it has a slope.")

            def moved(x: Array, name: str = name) -> Array:
                return jnp.asarray(formula({**points, name: x}, inputs))

            slopes[slope_in(name)] = jax.jvp(moved, (points[name],), (jnp.ones_like(points[name]),))[1]
        return slopes

    def checks(self, space: Space, inputs: Inputs) -> tuple[Check, ...]:
        return (Check(jnp.asarray(self.scale) >= 0, Status.INVALID_INPUT, "taste_scale cannot be negative."),)

    def derivative_checks(self) -> tuple[Check, ...]:
        message = (
            "Without taste shocks a total moves in steps as households switch, so it has no derivative that a grid "
            "can give. Use a positive taste_scale, or differences over a few percent of the parameter."
        )
        return (Check(jnp.asarray(self.scale) > 0, Status.NOT_DIFFERENTIABLE, message),)


class Branch(_Split):
    """A lottery over the branches of a new axis: `V = sum_d p_d V_d - cost`.

    The variable `"probability"` is reported, and the branch's label under the name of its axis.

    Args:
        axis: The branches. It is placed just before `"state"`, or in front of all others if `first` is true.
        probability: The chance of each, on the space with that axis: an array, or a function of the `points` of the
            axes and of the inputs. It cannot depend on assets.
        choose: In place of `probability`, for chances that are chosen, as by an effort of search. From `V_d`, the
            `points` and the inputs it returns the best chances and their `cost` in utility, which has a length of one
            on the new axis.
        risk: A household with recursive preferences, whose certainty equivalent replaces the mean.
    """

    probability: Formula | None = None
    choose: Callable[[Field, Mapping[str, Array], Inputs], tuple[Field, Field]] | None = None
    risk: Risk | None = None

    def __check_init__(self) -> None:
        if (self.probability is None) == (self.choose is None):
            raise SolveError("A Branch takes either probability, or choose= for probabilities that are chosen.")

    @property
    def keeps_concavity(self) -> bool:
        return self.choose is None

    def needs(self, wanted: frozenset[str]) -> frozenset[str]:
        return wanted if self.choose is None else wanted | {VALUE}

    def _given(self, space: Space, inputs: Inputs) -> Field:
        assert self.probability is not None
        probability = evaluated("The probability of a Branch", self.probability, space, inputs)
        if set(probability.shape[-len(asset_axes(space)) :]) != {1}:
            raise SolveError("The probability of a Branch cannot depend on assets, unless it is chosen: use choose=.")
        return probability

    def backward(self, later: Values, space: Space, inputs: Inputs) -> Step:
        after = self.space_after(space)
        place = self._place(space)
        shape = shape_of(after)
        if self.choose is None:
            probability = self._given(after, inputs)
            cost = None
        else:
            found = self.choose(jnp.broadcast_to(later[VALUE], shape), points_of(after), inputs)
            probability, cost = (over_space("What choose returns", x, after) for x in found)
        probability = jnp.broadcast_to(probability, shape).astype(next(iter(later.values())).dtype)
        if self.risk is None:
            earlier = self._mean(probability, later, space)
        else:
            weights, *rows = (
                jnp.moveaxis(jnp.broadcast_to(x, shape), place, 0).reshape(shape[place], -1)
                for x in (probability, *later.values())
            )
            means = expectation(dict(zip(later, rows, strict=True)), lambda x: _sum(weights * x, 0), self.risk)
            earlier = {name: x.reshape(shape_of(space)) for name, x in means.items()}
        if cost is not None:
            earlier[VALUE] -= jnp.squeeze(cost, place)
        return Step(earlier, probability, {"probability": probability})

    def checks(self, space: Space, inputs: Inputs) -> tuple[Check, ...]:
        if self.choose is not None:
            return ()
        probability = self._given(self.space_after(space), inputs)
        branches = jnp.zeros((self.axis.size, *[1] * (len(space) - self._place(space))))
        return (probability_check("The chances of a Branch", probability + branches, self._place(space)),)


def _sum(x: Field, axis: int) -> Field:
    """The sum over a short axis, term by term. XLA hands `jnp.sum` to a library that is ten times slower there."""
    first, *others = jnp.split(x, x.shape[axis], axis)
    return sum(others, start=first)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def logit(axis: int, choice_value: Field, available: Flags, scale: Float[Array, "..."]) -> tuple[Field, Field]:
    """The probability of each option on `axis`, and the log-sum of their values."""
    masked = jnp.where(available, choice_value, -jnp.inf)
    most = jnp.max(masked, axis=axis, keepdims=True)
    has_shocks = scale > 0
    odds = jnp.exp((masked - most) / jnp.where(has_shocks, scale, 1))
    odds = jnp.where(masked - most > -_NEGLIGIBLE_ODDS * scale, odds, 0)
    option = jax.lax.broadcasted_iota(jnp.int32, masked.shape, axis)
    first_best = option == jnp.argmax(masked, axis=axis, keepdims=True)
    odds = jnp.where(has_shocks, odds, first_best)
    total = _sum(odds, axis)
    best = _sum(jnp.where(first_best, choice_value, 0), axis)
    return odds / total, jnp.where(has_shocks, most + scale * jnp.log(total), best)


@functools.partial(logit.defjvp, symbolic_zeros=True)
def _logit_jvp(axis: int, primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """`dV = sum P dv` and `dP = P (dv - dV) / s`. A wider scale acts like raising each `v` by `(V - v) / s`."""
    choice_value, _, scale = primals
    change, _, widening = tangents
    probability, value = logit(axis, *primals)
    inverse = jnp.where(scale > 0, 1 / jnp.where(scale > 0, scale, 1), 0)
    possible = probability > 0
    change = jnp.zeros_like(choice_value) if isinstance(change, SymbolicZero) else jnp.where(possible, change, 0)
    if not isinstance(widening, SymbolicZero):
        change += jnp.where(possible, value - choice_value, 0) * inverse * widening
    mean = _sum(probability * change, axis)
    return (probability, value), (probability * inverse * (change - mean), mean)


def _flips(probability: Field) -> Flags:
    """The cells of the last axis across which most households change their option."""
    return jnp.abs(jnp.diff(jax.lax.stop_gradient(probability))) > 0.5


def _beside_switches(probability: Field, axis: int, assets: int) -> Flags:
    """The nodes beside a switch of options that is sharper than the grid."""

    def along(asset: int) -> Flags:
        flips = jnp.any(_flips(jnp.moveaxis(probability, asset, -1)), axis=axis, keepdims=True)
        return jnp.moveaxis(pad_ends(flips, 1, 0) | pad_ends(flips, 0, 1), -1, asset)

    return functools.reduce(jnp.logical_or, map(along, range(-assets, 0)))


def _with_switchers(probability: Field, choice_value: Field, available: Flags, scale: Array, axis: int) -> Field:
    """The probabilities, with the derivative that counts those who cross a sharp switch.

    That is the derivative under taste shocks as wide as half a cell.
    """
    fixed, level = jax.lax.stop_gradient((probability, choice_value))
    flips = _flips(probability)

    def widened() -> Field:
        both = available[..., 1:] & available[..., :-1]
        rises = jnp.diff(level)
        leading = _sum(fixed[..., :-1] * rises, axis)
        turn = jnp.max(jnp.where(flips & both, jnp.abs(rises - leading), 0), axis=axis, keepdims=True)
        # Each switch lends its width to the nodes around it.
        rows = [1] * (turn.ndim - 1)
        padding = [(0, 0)] * len(rows) + [(_BLURRED_NODES, _BLURRED_NODES)]
        width = jax.lax.reduce_window(turn / 2, 0.0, jax.lax.max, (*rows, 2 * _BLURRED_NODES), (*rows, 1), padding)
        blurred = (width > jax.lax.stop_gradient(scale)) & (jnp.arange(level.shape[-1]) > 0)
        wide = logit(axis, choice_value, available, jnp.where(blurred, width, 1))[0]
        return jnp.where(blurred, fixed + change_in(wide, jnp.any(blurred)), probability)

    return jax.lax.cond(jnp.any(flips), widened, lambda: probability)
