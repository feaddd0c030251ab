"""The upper envelope of the endogenous grid method (Iskhakov, Jørgensen, Rust and Schjerning 2017; Druedahl 2021).

Where the future is not concave, the endogenous points fold back, and several segments between them cover one node.
Each is a candidate, and the best is found by its value. Nothing here has a derivative: the winner is an index.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.numerics.interpolation import locate, pad_ends, pick

Knots = Float[Array, "rows knots"]
AtNodes = Float[Array, "rows nodes"]
Segment = Int[Array, "rows nodes"]

AT_LIMIT = -1
"""The segment of those who save the least that they may."""


def falls(knots: Knots) -> Bool[Array, "rows segments"]:
    """The segments that run backward by more than rounding. They are local minima."""
    return jnp.diff(knots) < -1e3 * jnp.finfo(knots.dtype).eps * jnp.abs(knots[:, 1:])


def read_along(knots: Knots, nodes: AtNodes, segment: Segment, *curves: Float[Array, "*rows knots"]) -> list[AtNodes]:
    """Each of the `curves`, which are given at the knots, read linearly at the nodes along their segments."""
    cell = jnp.maximum(segment, 0)

    def low_and_rise(curve: Array) -> tuple[AtNodes, AtNodes]:
        low = pick(curve, cell)
        return low, pick(curve, cell + 1) - low

    low, width = low_and_rise(knots)
    share = jnp.where(width > 0, (nodes - low) / jnp.where(width > 0, width, 1), 1)
    return [low + jnp.where(segment == AT_LIMIT, 0, share) * rise for low, rise in map(low_and_rise, curves)]


def best_segments(knots: Knots, nodes: AtNodes, worth: Callable[[Segment], AtNodes]) -> Segment:
    """For each node, the rising segment over it whose `worth` is highest; or `AT_LIMIT`, at or below the first knot.

    The last segment is extended upward. Work is that of one search for each rising run that covers a node, so it is
    proportional to the nodes if folds are few, and `worth` is not called if there are none. Neither the arguments
    nor what `worth` closes over may carry a derivative.
    """
    last = knots.shape[1] - 2
    falling = falls(knots)
    low = nodes <= knots[:, :1]

    def among_folds() -> Segment:
        index = jnp.arange(last + 1, dtype=jnp.int32)

        def next_where(marked: Array) -> Array:
            """From each segment on, the first that is marked; one past the last if there is none."""
            ahead = jax.lax.cummin(jnp.where(marked, index, last + 1), axis=1, reverse=True)
            return jnp.pad(ahead, ((0, 0), (0, 1)), constant_values=last + 1)

        next_fall = next_where(falling)
        next_rise = next_where(~falling)
        # Every segment over a node lies between its places in these two rising bounds on the knots.
        first = locate(jax.lax.cummax(knots, axis=1), nodes)
        final = locate(jax.lax.cummin(knots, axis=1, reverse=True), nodes)

        def try_run(search: tuple[Segment, Segment, AtNodes]) -> tuple[Segment, Segment, AtNodes]:
            start, best, most = search
            begin = jnp.clip(start, 0, last)
            end = jnp.maximum(pick(next_fall, begin) - 1, begin)
            found = _within(knots, nodes, begin, jnp.minimum(end, jnp.maximum(final, begin)))
            covers = (pick(knots, found) <= nodes) & ((nodes <= pick(knots, found + 1)) | (found == last))
            found = jnp.where(start == AT_LIMIT, AT_LIMIT, found)
            value = worth(found)
            better = (covers & (start <= last) | (start == AT_LIMIT)) & (value > most)
            following = jnp.where(start > last, start, pick(next_rise, jnp.where(start == AT_LIMIT, 0, end + 1)))
            return following, jnp.where(better, found, best), jnp.where(better, value, most)

        start = jnp.where(low, AT_LIMIT, first)
        search = (start, start, jnp.full(nodes.shape, -jnp.inf, knots.dtype))
        return jax.lax.while_loop(lambda search: jnp.any(search[0] <= final), try_run, search)[1]

    return jax.lax.cond(jnp.any(falling), among_folds, lambda: jnp.where(low, AT_LIMIT, locate(knots, nodes)))


def _within(knots: Knots, nodes: AtNodes, low: Segment, high: Segment) -> Segment:
    """The last segment from `low` to `high` that starts at or below each node; `low` if none does."""

    def halve(ends: tuple[Segment, Segment]) -> tuple[Segment, Segment]:
        middle = (ends[0] + ends[1] + 1) >> 1
        passed = pick(knots, middle) <= nodes
        return jnp.where(passed, middle, ends[0]), jnp.where(passed, ends[1], jnp.maximum(middle - 1, ends[0]))

    return jax.lax.while_loop(lambda ends: jnp.any(ends[0] < ends[1]), halve, (low, high))[0]


def beside_jumps(knots: Knots, segment: Segment) -> Bool[Array, "rows nodes"]:
    """The nodes whose neighbour's segment lies beyond a fold."""
    folds = jnp.pad(jnp.cumsum(falls(knots), axis=1, dtype=jnp.int32), ((0, 0), (1, 0)))
    jumps = jnp.diff(pick(folds, jnp.maximum(segment, 0))) != 0
    return pad_ends(jumps, 1, 0) | pad_ends(jumps, 0, 1)
