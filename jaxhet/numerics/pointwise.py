"""Many scalar equations at once, each with its own bracket: first-order conditions that may end at a corner."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.numerics.implicit import with_response

Points = Float[Array, "*points"]
Residual = Callable[[Points, Any], Points]
"""`residual(x, parameters)`, each entry of which falls in its own entry of `x` and ignores the others."""

_MAX_STEPS = 100
_PROGRESS = 0.7  # a Newton step that shrinks by less has stalled


class _Search(NamedTuple):
    x: Points
    low: Points
    high: Points
    moved: Points
    steps: Int[Array, ""]


def unit_root(
    residual: Residual,
    parameters: Any,
    guess: Points,
    interior: Bool[Array, "*points"],
    exact: Bool[Array, ""] | bool = False,
) -> Points:
    """The root in `[0, 1]` where that is `interior`, with its derivatives of any order; elsewhere `guess`, with none.

    Newton's method gives way to bisection when it leaves the bracket or stalls. It is skipped if `guess` is `exact`.
    """
    fixed, guess = without_gradient((parameters, guess))
    enough = float(jnp.finfo(guess.dtype).eps) ** 0.75

    def with_slope(x: Points, parameters: Any) -> tuple[Points, Points]:
        return jax.jvp(lambda x: residual(x, parameters), (x,), (jnp.ones_like(x),))

    def step(last: _Search) -> _Search:
        gap, slope = with_slope(last.x, fixed)
        low = jnp.where(gap > 0, last.x, last.low)
        high = jnp.where(gap > 0, last.high, last.x)
        newton = jnp.where(gap == 0, last.x, last.x - gap / slope)
        length = jnp.abs(newton - last.x)
        trusted = (newton >= low) & (newton <= high) & ((length < _PROGRESS * last.moved) | (length <= enough))
        x = jnp.where(last.moved > enough, jnp.where(trusted, newton, (low + high) / 2), last.x)
        return _Search(x, low, high, jnp.abs(x - last.x), last.steps + 1)

    def response(change: Points, root: Points, args: tuple[Any, Array]) -> tuple[Points, None]:
        parameters, interior = args
        _, slope = with_slope(root, parameters)
        moves = interior & (slope != 0)
        return change * jnp.where(moves, -1 / jnp.where(moves, slope, 1), 0), None

    moved = jnp.where(interior & ~jnp.asarray(exact), 2, 0).astype(guess.dtype)
    start = _Search(guess, jnp.zeros_like(guess), jnp.ones_like(guess), moved, jnp.int32(0))
    found = jax.lax.while_loop(lambda last: jnp.any(last.moved > enough) & (last.steps < _MAX_STEPS), step, start)
    return with_response(lambda x, args: residual(x, args[0]), found.x, (parameters, interior), response)


def last_passing(passes: Callable[[Array], Array], shape: tuple[int, ...], cells: int) -> Int[Array, "*points"]:
    """By bisection, the last index below `cells` that `passes`, or 0. Those that pass must come first."""
    rounds = (cells - 1).bit_length()

    def halve(done: Int[Array, ""], low: Array) -> Array:
        trial = jnp.minimum(low + (jnp.int32(1 << rounds >> 1) >> done), cells - 1)
        return jnp.where(passes(trial), trial, low)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(rounds), halve, jnp.zeros(shape, jnp.int32))


def pick_along(values: Array, index: Int[Array, "*points"], axis: int) -> Points:
    """`jnp.take_along_axis`, for indices that are in range. Axes of length one in `values` serve every index."""
    flat = jnp.zeros((), jnp.int32)
    stride = 1
    for k in reversed(range(values.ndim)):
        if k == axis % values.ndim:
            flat = flat + stride * index
        elif values.shape[k] > 1:
            flat = flat + stride * jax.lax.broadcasted_iota(jnp.int32, index.shape, k)
        stride *= values.shape[k]
    return values.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def read_at(values: Array, cell: Int[Array, "*points"], share: Points, axis: int) -> Points:
    """`values`, read linearly `share` of the way through each `cell` of `axis`."""
    low = pick_along(values, cell, axis)
    return low + share * (pick_along(values, cell + 1, axis) - low)
