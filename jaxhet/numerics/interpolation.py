"""Piecewise polynomial interpolation along the last axis, one curve for each row.

Written here because `jnp.interp` is flat outside its knots and interpax has no five-point slopes.
"""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxhet.runtime.devices import on_cpu

Interpolation = Literal["linear", "cubic", "pchip", "quintic"]
Knots = Float[Array, "*rows n"]
Points = Float[Array, "*rows m"]
Index = Int[Array, "*rows m"]

# Comparing with 31 knots at once replaces five rounds of bisection. On a CPU that pays only for short rows, since XLA
# would hand so long a kernel to two threads, and waking one takes longer than the work. For a GPU it can
# take XLA minutes to compile.
_COUNTED_ROUNDS = 5
_ENTRIES = jax.lax.GatherDimensionNumbers((), (0,), (0,))


def locate(knots: Knots, queries: Points) -> Index:
    """The cell of each query: `knots[j] <= query < knots[j + 1]`, with `j` kept in `[0, n - 2]`."""
    knots, queries = jax.lax.stop_gradient((knots, jnp.atleast_1d(queries)))
    cells = knots.shape[-1] - 1
    rounds = (cells - 1).bit_length()
    if rounds <= _COUNTED_ROUNDS and on_cpu():
        rounds = 0
    stride = 1 << rounds
    passed = jnp.sum(knots[..., stride:cells:stride, None] <= queries[..., None, :], axis=-2, dtype=jnp.int32)

    def halve(done: Int[Array, ""] | int, low: Index) -> Index:
        trial = jnp.minimum(low + (jnp.int32(stride // 2) >> done), cells - 1)
        return jnp.where(pick(knots, trial) <= queries, trial, low)

    if not on_cpu():
        return jax.lax.optimization_barrier(functools.reduce(lambda low, k: halve(k, low), range(rounds), passed))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(rounds), halve, stride * passed) if rounds else passed


def pick(values: Knots, index: Index, ahead: int = 0) -> Points:
    """`values[row, index[row, k] + ahead]`. One-dimensional `values` serve every row. Indices must be in range.

    Picks that differ only in `ahead` share one array of indices.
    """
    if values.ndim == 2:
        index = flat_places(index, *values.shape)
    flat = jax.lax.slice(values.ravel(), (ahead,), (values.size,))
    return jax.lax.gather(flat, index.reshape(-1, 1), _ENTRIES, (1,), mode="promise_in_bounds").reshape(index.shape)


def flat_places(index: Index, rows: int, length: int) -> Index:
    """Where `index` points once rows of this `length` are joined.

    XLA would rebuild row starts that count from zero, move each copy out of any loop, and then no longer see that two
    picks are the same.
    """
    return (index - 1) + (length * np.arange(rows, dtype=np.int32)[:, None] + 1)


def clamp(x: Float[Array, "..."], low: Float[Array, "..."] | float, high: Float[Array, "..."] | float) -> Array:
    """`jnp.clip`, but with slope one at the bounds, where that has slope one half."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def share_of_cell(knots: Knots, queries: Points, index: Index) -> Points:
    """How far through its cell each query lies; outside `[0, 1]` past the ends."""
    low = pick(knots, index)
    return _quotient(queries - low, pick(knots, index, 1) - low)


@jax.custom_jvp
def _quotient(top: Array, bottom: Array) -> Array:
    """`top / bottom`, whose linearisation, which solvers apply many times, divides nothing."""
    return top / bottom


@_quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = _quotient(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) * (1 / primals[1])


def interpolate(
    knots: Knots,
    values: Knots,
    queries: Points,
    kind: Interpolation,
    *,
    index: Index | None = None,
    monotone: bool = True,
    cdf: bool = False,
) -> Points:
    """The curve through `(knots, values)` at `queries`, continued along the end secants.

    `"cubic"` and `"pchip"` are Hermite cubics that differ in their slopes. With `monotone`, values must not fall,
    and the cubic does not either; without it `"cubic"` is linear in the values. `cdf` marks values as probabilities
    that will be moved again and again, for which `"cubic"` uses `_damped_bends`.
    """
    index = locate(knots, queries) if index is None else index
    if isinstance(kind, Reused) and kind != "linear" and knots.ndim == 2:
        curve = functools.partial(_jitted, kind=str(kind), monotone=monotone, cdf=cdf)
        return _with_banded_derivative(curve, knots, values, queries, index)
    share = share_of_cell(knots, queries, index)
    low = pick(values, index)
    rise = pick(values, index, 1) - low
    if kind == "linear" or knots.shape[-1] < 3:
        return low + share * rise
    inside = clamp(share, 0.0, 1.0)
    if kind == "quintic":
        second = _divided_differences(knots, values, 2)[1]
        return low + share * rise - below_chord(knots, second, clamp(queries, knots[..., :1], knots[..., -1:]), index)
    if kind == "pchip":
        left, right = _bends(knots, values, _pchip_slopes(knots, values))
    elif cdf:
        left, right = _damped_bends(knots, values)
    else:
        differences = _divided_differences(knots, values, 4)
        slopes = _five_point_slopes(knots, differences)
        left, right = _bends(knots, values, _limited(knots, differences, slopes) if monotone else slopes)
    return low + share * rise + inside * (1 - inside) * ((1 - inside) * pick(left, index) - inside * pick(right, index))


_jitted = jax.jit(interpolate, static_argnames=("kind", "monotone", "cdf"))


class Reused(str):
    """An `Interpolation` whose derivative in the knots will be applied many times, as in a Krylov solve.

    It is then kept as six weights for each query, in place of the dozens of arrays that JAX would keep.
    """


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_banded_derivative(curve: Callable, knots: Knots, values: Knots, queries: Points, index: Index) -> Points:
    return curve(knots, values, queries, index=index)


def _banded_jvp(curve: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    knots, values, queries, index = primals
    found = curve(knots, values, queries, index=index)
    change = jnp.zeros_like(found)
    if not isinstance(tangents[0], SymbolicZero):
        columns, weights = six_point_derivative(lambda x: curve(x, values, queries, index=index), knots, index)
        # `jnp.sum` would start threads.
        change = functools.reduce(jnp.add, jnp.unstack(weights * pick(tangents[0], columns)))
    if not isinstance(tangents[1], SymbolicZero):
        change += jax.jvp(lambda x: curve(knots, x, queries, index=index), (values,), (tangents[1],))[1]
    if not isinstance(tangents[2], SymbolicZero):
        change += jax.jvp(lambda x: curve(knots, values, x, index=index), (queries,), (tangents[2],))[1]
    return found, change


_with_banded_derivative.defjvp(_banded_jvp, symbolic_zeros=True)


def six_point_derivative(
    interpolant: Callable[[Array], Array], x: Float[Array, "rows n"], cell: Int[Array, "rows m"]
) -> tuple[Int[Array, "6 rows m"], Float[Array, "6 rows m"]]:
    """The places and weights of the derivative at `x` of what reads the six entries around `cell`, by six probes."""
    nodes = x.shape[1]
    probe = np.arange(6, dtype=np.int32)[:, None, None]
    combs = jnp.broadcast_to((np.arange(nodes) % 6 == probe).astype(x.dtype), (6, *x.shape))
    weights = jax.vmap(lambda comb: jax.jvp(interpolant, (x,), (comb,))[1])(combs)
    columns = cell - 2 + (probe + 2 - cell) % 6
    return jnp.clip(columns, 0, nodes - 1), jnp.where((columns >= 0) & (columns < nodes), weights, 0)


def _bends(knots: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """For each cell, how much more than the chord its tangents at the two ends would rise."""
    width = jnp.diff(knots)
    rise = jnp.diff(values)
    return width * slopes[..., :-1] - rise, width * slopes[..., 1:] - rise


def _span(knots: Array, cells: int) -> Array:
    return knots[..., cells:] - knots[..., :-cells]


def pad_ends(x: Array, before: int, after: int) -> Array:
    """`x` with zeros at the ends of its last axis."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])


def _divided_differences(knots: Array, values: Array, order: int, known: int = 0) -> list[Array]:
    """Newton's divided differences up to `order`, as far as the knots allow. `values` are those of order `known`."""
    found = [values]
    for cells in range(known + 1, min(order, knots.shape[-1] - 1) + 1):
        found.append(jnp.diff(found[-1]) * (1 / _span(knots, cells)))
    return found[1:]


def below_chord(knots: Knots, second: Float[Array, "*rows n-2"], queries: Points, index: Index) -> Points:
    """How far below the chord lies the quintic through six knots, given the curve's `second` divided differences.

    Stencils that lean to one side amplify errors when the interpolation is iterated, so the degree falls towards
    the ends: the second cell takes a cubic, and the first a parabola. There is no limiter. The result is linear in
    the data, and so may overshoot beside a jump, because a limiter's own derivatives would swamp those of the data.
    """
    cells = knots.shape[-1] - 1

    def from_knot(offset: int) -> Array:
        return queries - pick(knots, jnp.clip(index + offset, 0, cells))

    # Newton's form, in which knots join in the order 0, 1, -1, 2, -2, 3. Zeros in its tables lower the degree.
    higher = _divided_differences(knots, second, 5, known=2)
    factor = jnp.zeros((), second.dtype)
    if len(higher) == 3:
        fourth = pad_ends(higher[1][..., :-1], 2, 2)
        fifth = pad_ends(higher[2], 2, 2)
        factor = from_knot(2) * (pick(fourth, index) + from_knot(-2) * pick(fifth, index))
    if higher:
        factor = from_knot(-1) * (pick(pad_ends(higher[0], 1, 1), index) + factor)
    return -from_knot(0) * from_knot(1) * (pick(jnp.concatenate([second[..., :1], second], -1), index) + factor)


def slopes_from_secants(knots: Knots, secants: Float[Array, "*rows n-1"]) -> Knots:
    """The five-point slopes of the curve that has these `secants`."""
    if knots.shape[-1] < 3:
        return jnp.concatenate([secants, secants], axis=-1)
    return _five_point_slopes(knots, [secants, *_divided_differences(knots, secants, 4, known=1)])


def _five_point_slopes(knots: Array, differences: list[Array]) -> Array:
    """The slope at each knot of the quartic through five knots; of the parabola through three, near the ends."""
    width = _span(knots, 1)
    secant, second = differences[:2]
    inner = secant[..., 1:] - second * width[..., 1:]
    if len(differences) >= 4:
        higher = differences[2][..., 1:] - differences[3] * _span(knots, 2)[..., 2:]
        inner -= pad_ends(higher * (width[..., 2:-1] * width[..., 1:-2]), 1, 1)
    first = secant[..., :1] - second[..., :1] * width[..., :1]
    last = secant[..., -1:] + second[..., -1:] * width[..., -1:]
    return jnp.concatenate([first, inner, last], axis=-1)


def _limited(knots: Array, differences: list[Array], slopes: Array) -> Array:
    """Slopes kept in `[0, 3 min(adjacent secants)]`, which makes the cubic monotone (Fritsch and Carlson 1980).

    The first slope is extrapolated from the second cell, and overshoots if a policy has a kink there. So it is drawn to
    its secant as far as the third node bends more than the second. The MPC of an atom in that cell depends on it.
    """
    secant, second = differences[:2]
    if secant.shape[-1] > 2:
        bends = (second[..., :2] * _span(knots[..., :4], 3)) ** 2
        beyond = bends[..., 1:] / (bends[..., :1] + bends[..., 1:] + 1e-12)
        slopes += pad_ends((secant[..., :1] - slopes[..., :1]) * beyond**2, 0, secant.shape[-1])
    before = jnp.concatenate([secant[..., :1], secant], -1)
    after = jnp.concatenate([secant, secant[..., -1:]], -1)
    return clamp(slopes, 0.0, 3 * jnp.where(before < after, before, after))


def _damped_bends(knots: Array, values: Array) -> tuple[Array, Array]:
    """Five-point slopes, made fit for moving a CDF many times by less than a cell.

    Centred slopes do not damp a sawtooth, and clipping them leaves a map whose fixed point often cannot be reached
    on a coarse grid. So two things are changed, both negligible where the data are smooth. A multiple of the fifth
    difference, centred on the cell, damps the sawtooth. And where the bends rival the cell's rise, or the rise is
    noise, they fade smoothly to zero, leaving the chord. No bend exceeds 0.83 of the rise, so the cubic is monotone.
    """
    differences = _divided_differences(knots, values, 5)
    left, right = _bends(knots, values, _five_point_slopes(knots, differences))
    if len(differences) == 5:
        one = _span(knots, 1)
        two = _span(knots, 2)
        sawtooth = 2 * differences[4] * one[..., 2:-2] ** 2 * two[..., 1:-2] * two[..., 2:-1]
        left += pad_ends(sawtooth * one[..., 1:-3] * two[..., :-3] / two[..., 1:-2], 2, 2)
        right += pad_ends(sawtooth * one[..., 3:-1] * two[..., 3:] / two[..., 2:-1], 2, 2)
    noise = max(1e-9, 10 * float(jnp.finfo(values.dtype).eps))
    bent = left**2 + right**2 + noise**2
    rough = bent / (bent + (1.2 * jnp.diff(values)) ** 2)
    weight = (1 - rough) ** 4 / ((1 - rough) ** 4 + rough**4)
    return weight * left, weight * right


def _pchip_slopes(knots: Knots, values: Knots) -> Knots:
    """PCHIP's slopes, taken on data tilted by a millionth: on tiny increments interpax's gradients are NaN."""
    import interpax

    margin = 1e-6 / (knots[..., -1:] - knots[..., :1])
    by_row = jnp.vectorize(lambda x, y: interpax.approx_df(x, y, "monotonic"), signature="(n),(n)->(n)")
    return by_row(knots, values + margin * (knots - knots[..., :1])) - margin
