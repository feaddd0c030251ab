"""Piecewise polynomial interpolation along the last axis, one curve for each row.

Written here because `jnp.interp` is flat outside its knots and interpax has no five-point slopes.
"""

from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Interpolation = Literal["linear", "cubic", "pchip", "quintic"]
INTERPOLATIONS: tuple[str, ...] = get_args(Interpolation)


def locate(knots: Float[Array, "*rows n"], queries: Float[Array, "*rows m"]) -> Int[Array, "*rows m"]:
    """The cell of each query: `knots[j] <= query < knots[j + 1]`, with `j` kept in `[0, n - 2]`."""
    knots, queries = jax.lax.stop_gradient((knots, queries))
    cells = knots.shape[-1] - 1
    rounds = (cells - 1).bit_length()

    def halve(done: Int[Array, ""], low: Int[Array, "*rows m"]) -> Int[Array, "*rows m"]:
        trial = jnp.minimum(low + (jnp.int32(1 << max(rounds - 1, 0)) >> done), cells - 1)
        return jnp.where(pick(knots, trial) <= queries, trial, low)

    shape = jnp.broadcast_shapes((*knots.shape[:-1], 1), queries.shape)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(rounds), halve, jnp.zeros(shape, jnp.int32))


def pick(values: Float[Array, "*rows n"], index: Int[Array, "*rows m"]) -> Float[Array, "*rows m"]:
    """`values[row, index[row, k]]`. One-dimensional `values` serve every row. Indices must be in range."""
    if values.ndim == 2:
        index = index + values.shape[1] * jnp.arange(values.shape[0], dtype=index.dtype)[:, None]
    return values.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def clamp(x: Float[Array, "..."], low: Float[Array, "..."] | float, high: Float[Array, "..."] | float) -> Array:
    """`jnp.clip`, but with slope one at the bounds, where that has slope one half."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def share_of_cell(
    knots: Float[Array, "*rows n"], queries: Float[Array, "*rows m"], index: Int[Array, "*rows m"]
) -> Float[Array, "*rows m"]:
    """How far through its cell each query lies; outside `[0, 1]` past the ends."""
    low = pick(knots, index)
    return (queries - low) / (pick(knots, index + 1) - low)


def interpolate(
    knots: Float[Array, "*rows n"],
    values: Float[Array, "*rows n"],
    queries: Float[Array, "*rows m"],
    kind: Interpolation,
    *,
    index: Int[Array, "*rows m"] | None = None,
    monotone: bool = True,
) -> Float[Array, "*rows m"]:
    """The curve through `(knots, values)` at `queries`, continued along the end secants.

    `"cubic"` and `"pchip"` are Hermite cubics that differ in their slopes. With `monotone`, values must not fall,
    and the cubic does not either; without it `"cubic"` is linear in the values.
    """
    index = locate(knots, queries) if index is None else index
    share = share_of_cell(knots, queries, index)
    low = pick(values, index)
    rise = pick(values, index + 1) - low
    if kind == "linear" or knots.shape[-1] < 3:
        return low + share * rise
    inside = clamp(share, 0.0, 1.0)
    width = pick(knots, index + 1) - pick(knots, index)
    if kind == "quintic":
        from jaxhet.numerics.quintic import quintic

        by_row = jnp.vectorize(quintic, signature="(n),(n),(m),(m)->(m)")
        return by_row(knots, values, pick(knots, index) + inside * width, index) + (share - inside) * rise
    slopes = _pchip_slopes(knots, values) if kind == "pchip" else five_point_slopes(knots, values, monotone)
    left, right = width * pick(slopes, index) - rise, width * pick(slopes, index + 1) - rise
    return low + share * rise + inside * (1 - inside) * ((1 - inside) * left - inside * right)


def five_point_slopes(
    knots: Float[Array, "*rows n"], values: Float[Array, "*rows n"], monotone: bool
) -> Float[Array, "*rows n"]:
    """The slope at each knot of the quartic through five knots; of the parabola through three, near the ends.

    With `monotone`, slopes are kept in `[0, 3 min(adjacent secants)]` (Fritsch and Carlson 1980), widened by a
    margin so that the limiter does not switch on rounding noise, where it would stall Newton's method.
    """

    def span(cells: int) -> Array:
        return knots[..., cells:] - knots[..., :-cells]

    def pad(x: Array, count: int, mode: str = "constant") -> Array:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(count, count)], mode=mode)

    width = span(1)
    secant = jnp.diff(values) * (1 / width)
    second = jnp.diff(secant) * (1 / span(2))
    inner = secant[..., 1:] - second * width[..., 1:]
    if knots.shape[-1] >= 5:
        third = jnp.diff(second) * (1 / span(3))
        fourth = jnp.diff(third) * (1 / span(4))
        inner -= pad((third[..., 1:] - fourth * span(2)[..., 2:]) * (width[..., 2:-1] * width[..., 1:-2]), 1)
    first = secant[..., :1] - second[..., :1] * width[..., :1]
    last = secant[..., -1:] + second[..., -1:] * width[..., -1:]
    slopes = jnp.concatenate([first, inner, last], axis=-1)
    if not monotone:
        return slopes
    before, after = jnp.concatenate([secant[..., :1], secant], -1), jnp.concatenate([secant, secant[..., -1:]], -1)
    margin = _noise_margin(knots)
    smaller = jnp.where(before < after, before, after)
    return clamp(slopes, -margin, 3 * jnp.where(smaller > 0, smaller, 0) + margin)


def _noise_margin(knots: Float[Array, "*rows n"]) -> Float[Array, "*rows 1"]:
    """A slope too small to matter: over all the knots it adds up to a millionth."""
    return 1e-6 / (knots[..., -1:] - knots[..., :1])


def _pchip_slopes(knots: Float[Array, "*rows n"], values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """PCHIP's slopes, taken on data tilted by the noise margin: on tiny increments interpax's gradients are NaN."""
    import interpax

    margin = _noise_margin(knots)
    by_row = jnp.vectorize(lambda x, y: interpax.approx_df(x, y, "monotonic"), signature="(n),(n)->(n)")
    return by_row(knots, values + margin * (knots - knots[..., :1])) - margin
