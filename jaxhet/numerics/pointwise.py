"""Many scalar equations at once, each with its own bracket: first-order conditions that may end at a corner."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.runtime.jit import full_precision

Points = Float[Array, "*points"]
Residual = Callable[[Points, Any], Points]
"""`residual(x, parameters)`, each entry of which falls in its own entry of `x` and ignores the others."""

_MOST_STEPS = 100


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

    def advance(last: _Search) -> _Search:
        gap, slope = jax.jvp(lambda x: residual(x, fixed), (last.x,), (jnp.ones_like(last.x),))
        low, high = jnp.where(gap > 0, last.x, last.low), jnp.where(gap > 0, last.high, last.x)
        newton = jnp.where(gap == 0, last.x, last.x - gap / slope)
        step = jnp.abs(newton - last.x)
        trusted = (newton >= low) & (newton <= high) & ((step < 0.7 * last.moved) | (step <= enough))
        x = jnp.where(last.moved > enough, jnp.where(trusted, newton, (low + high) / 2), last.x)
        return _Search(x, low, high, jnp.abs(x - last.x), last.steps + 1)

    moved = jnp.where(interior & ~jnp.asarray(exact), 2, 0).astype(guess.dtype)
    start = _Search(guess, jnp.zeros_like(guess), jnp.ones_like(guess), moved, jnp.int32(0))
    found = jax.lax.while_loop(lambda s: jnp.any(s.moved > enough) & (s.steps < _MOST_STEPS), advance, start)
    return _implicit(parameters, residual=residual, root=found.x, interior=interior)


@eqx.filter_custom_jvp
def _implicit(parameters: Any, *, residual: Residual, root: Points, interior: Array) -> Points:
    return root


@_implicit.def_jvp
@full_precision
def _implicit_jvp(
    primals: tuple[Any], tangents: tuple[Any], *, residual: Residual, root: Points, interior: Array
) -> tuple[Points, Points]:
    x = _implicit(*primals, residual=residual, root=root, interior=interior)
    slope = jax.jvp(lambda x: residual(x, *primals), (x,), (jnp.ones_like(x),))[1]
    change = eqx.filter_jvp(lambda parameters: residual(x, parameters), primals, tangents)[1]
    moves = interior & (slope != 0)
    return x, jnp.zeros_like(x) if change is None else change * jnp.where(moves, -1 / jnp.where(moves, slope, 1), 0)


def last_passing(passes: Callable[[Array], Array], shape: tuple[int, ...], cells: int) -> Int[Array, "*points"]:
    """By bisection, the last index below `cells` that `passes`, or 0. Those that pass must come first."""
    rounds = (cells - 1).bit_length()

    def halve(done: Int[Array, ""], low: Array) -> Array:
        trial = jnp.minimum(low + (jnp.int32(1 << rounds >> 1) >> done), cells - 1)
        return jnp.where(passes(trial), trial, low)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(rounds), halve, jnp.zeros(shape, jnp.int32))


def pick_along(values: Array, index: Int[Array, "*points"], axis: int) -> Points:
    """`jnp.take_along_axis`, for indices that are in range. Axes of length one in `values` serve every index."""
    flat, stride = jnp.zeros((), jnp.int32), 1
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
