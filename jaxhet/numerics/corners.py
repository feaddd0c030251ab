"""Interpolation of a curve that may have corners at some of its knots. No polynomial reaches across a corner."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhet.numerics.interpolation import (
    Interpolation,
    below_chord,
    clamp,
    interpolate,
    locate,
    pad_ends,
    pick,
    share_of_cell,
    slopes_from_secants,
)

Corners = Bool[Array, " n"]
Knots = Float[Array, "*rows n"]
Points = Float[Array, "*rows m"]
OverCells = Float[Array, "*rows n-1"]
Index = Int[Array, "*rows m"]


def smooth_knots(corners: Corners) -> Bool[Array, " n"]:
    """Those that are neither corners nor ends."""
    return pad_ends(~corners[1:-1], 1, 1)


def _second_differences(knots: Knots, secants: OverCells) -> Float[Array, "*rows n-2"]:
    return jnp.diff(secants) / (knots[..., 2:] - knots[..., :-2])


def _beside_corner(corners: Corners, index: Index) -> Bool[Array, "*rows m"]:
    """Whether the six knots around a cell have a corner between their ends."""
    inner = pad_ends(corners[1:-1], 2, 2)
    return pick(inner[:-3] | inner[1:-2] | inner[2:-1] | inner[3:], index)


def _cubic_below_chord(knots: Knots, second: Array, queries: Points, index: Index, corners: Corners) -> Points:
    """By the cubic through four knots; by a parabola in a cell that ends at a corner, and a line between two."""
    smooth = smooth_knots(corners)
    second = jnp.where(smooth, pad_ends(second, 1, 1), 0)
    before, low, high, after = (pick(knots, jnp.clip(index + k, 0, knots.shape[-1] - 1)) for k in (-1, 0, 1, 2))
    left = pick(second, index)
    right = pick(second, index + 1)
    cubic = left + (right - left) * (queries - before) / (after - before)
    return (queries - low) * (high - queries) * jnp.where(pick(smooth[:-1] & smooth[1:], index), cubic, left + right)


def below_chord_between(knots: Knots, second: Array, queries: Points, index: Index, corners: Corners | None) -> Points:
    """`below_chord`, whose degree falls towards a corner as it does towards an end."""
    quintic = below_chord(knots, second, queries, index)
    if corners is None:
        return quintic
    cubic = _cubic_below_chord(knots, second, queries, index, corners)
    return jnp.where(_beside_corner(corners, index), cubic, quintic)


def interpolate_between(
    knots: Knots, values: Knots, queries: Points, kind: Interpolation, corners: Corners, index: Index | None = None
) -> Points:
    """`interpolate`, for values that rise. Beside a corner the curve stays between the values at its cell's ends."""
    index = locate(knots, queries) if index is None else index
    far = interpolate(knots, values, queries, kind, index=index)
    if kind == "linear" or knots.shape[-1] < 3:
        return far
    share = share_of_cell(knots, queries, index)
    low = pick(values, index)
    rise = pick(values, index + 1) - low
    inside = clamp(share, 0.0, 1.0)
    second = _second_differences(knots, jnp.diff(values) / jnp.diff(knots))
    most = jnp.abs(rise) * inside * (1 - inside)
    below = clamp(_cubic_below_chord(knots, second, queries, index, corners), -most, most)
    return jnp.where(_beside_corner(corners, index), low + share * rise - below, far)


def slopes_between(knots: Float[Array, " n"], secants: OverCells, corners: Corners) -> tuple[OverCells, OverCells]:
    """The slopes at the start and at the end of each cell. At a corner they come from that cell's own side alone."""
    if knots.size < 3:
        return secants, secants
    smooth = smooth_knots(corners)
    width = jnp.diff(knots)
    second = jnp.where(smooth, pad_ends(_second_differences(knots, secants), 1, 1), 0)
    clear = smooth[:-1] & smooth[1:] & smooth[np.r_[0, : knots.size - 2]]
    start = secants - jnp.where(smooth[:-1], second[..., :-1], second[..., 1:]) * width
    start = jnp.where(clear, slopes_from_secants(knots, secants)[..., :-1], start)
    return start, jnp.where(smooth[1:], jnp.roll(start, -1, axis=-1), secants + second[..., :-1] * width)
