"""Taylor coefficients, to third order, of the solution of E f(x', y', x, y) = 0.

The solution is y = g(x, s) and x' = h(x, s) + s e', where s scales risk and the independent innovations e' hit the
first states. All variables are deviations from the steady state. In the pruned system the state stays in a small
subspace, so derivatives of f are taken only along its directions, and no whole tensor is ever formed.

The derivatives come from JAX. The rest is NumPy, because the size of the subspace is read from the numbers.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.core.status import SolveError, Status
from jaxhet.core.tracing import fresh
from jaxhet.dynamics.perturbation.saddle_path import saddle_path
from jaxhet.dynamics.perturbation.state_space import StateSpace
from jaxhet.dynamics.perturbation.tensors import (
    geometric_sum,
    monomials,
    reached_subspace,
    substitute,
    substitute_packed,
)
from jaxhet.dynamics.shocks import Shock
from jaxhet.runtime.jit import filter_jit

_DIRECTIONS_AT_ONCE = 16


class SecondOrder(NamedTuple):
    """Rows are (h, g). With z = basis' x for the first-order state, they add (xx(z, z) + ss) / 2."""

    basis: Float[Array, "x r"]
    xx: Float[Array, "n r r"]
    ss: Float[Array, " n"]


class ThirdOrder(NamedTuple):
    """With v = basis' x for the second-order state, they add xv(z, v) + xxx(z, z, z) / 6 + ssx z / 2 + sss / 6."""

    basis: Float[Array, "x v"]
    xv: Float[Array, "n r v"]
    xxx: Float[Array, "n entries"]  # packed: see `tensors.monomials`
    ssx: Float[Array, "n r"]
    sss: Float[Array, " n"]


class Expansion(NamedTuple):
    """The coefficients of (h, g), stacked, and the innovations' moments that they assume."""

    variance: Float[Array, " shocks"]
    third_moment: Float[Array, " shocks"]
    first: Float[Array, "n x"]
    second: SecondOrder | None
    third: ThirdOrder | None


def expand(
    system: StateSpace, shocks: Collection[Shock], order: int, tolerance: float, announce: Callable[[str], None]
) -> Expansion:
    """Solve to the given order. The distribution is compressed, to a relative `tolerance`."""
    variance = np.array([shock.sd for shock in shocks]) ** 2
    third_moment = np.array([shock.third_moment for shock in shocks])
    announce("first order")
    model = _Linearised(system)
    second = third = None
    if order >= 2:
        announce("second order")
        basis = reached_subspace(model.h, model.unit_impulses(), model.whole, tolerance)
        second = _second_order(model, basis, variance)
        if order == 3:
            announce("third order")
            later_basis = _second_order_subspace(model, second, tolerance)
            third = _third_order(model, second, later_basis, variance, third_moment)
    return Expansion(variance, third_moment, np.vstack([model.h, model.g]), second, third)  # pyright: ignore[reportArgumentType]


@fresh
@filter_jit
def _derivatives(system: StateSpace, *directions: Float[Array, "batch 2*n"] | None) -> Float[Array, "batch n"]:
    """A mixed derivative of `system` at zero along a curved path, for each member of a batch.

    The directions are the path's own derivatives, in the order a; b, ab; c, ac, bc, abc. None stands for zero.
    """

    def nested(*arguments: Array) -> Array:
        half = len(arguments) // 2
        return jax.jvp(nested, arguments[:half], arguments[half:])[1] if half else system(*arguments)

    def one(*along: Any) -> Array:
        return nested(*(jnp.zeros(along[0].shape) if x is None else x for x in (None, *along)))

    return jax.vmap(one)(*directions)


@fresh
@filter_jit
def _columns(system: StateSpace, count: int) -> Float[Array, "2*n n"]:
    """The first derivative at zero in each argument."""
    slope = jax.linearize(system, jnp.zeros(count))[1]
    return jax.lax.map(lambda k: slope((jnp.arange(count) == k).astype(float)), jnp.arange(count))


def _finite(derivatives: np.ndarray, order: int) -> np.ndarray:
    if not np.isfinite(derivatives).all():
        raise SolveError(
            f"A condition or output has no finite derivative of order {order} at the steady state. Look for a root, "
            "power or logarithm of zero.",
            Status.NOT_FINITE,
        )
    return derivatives


class _Linearised:
    """The first-order solution, and the linear equation that every higher-order coefficient solves."""

    def __init__(self, system: StateSpace) -> None:
        from scipy.linalg import lu_factor, lu_solve

        self.system = system
        self.whole = system.entries_before("distribution")  # the states that are not compressed
        self.states = states = system.entries_before("values")
        self.size = sum(x.size for x in jax.tree.leaves(system.rest))
        self.impulses = np.eye(states, len(system.shocks))
        jacobian = _finite(np.array(_columns(system, 2 * self.size)), 1).T
        self.row_scale = 1 / np.maximum(np.abs(jacobian).max(axis=1), np.finfo(float).tiny)
        jacobian *= self.row_scale[:, None]
        lead = jacobian[:, : self.size]
        current = jacobian[:, self.size :]
        self.g = saddle_path(lead, current, states)
        self.impact = lu_factor(np.hstack([lead[:, :states] + lead[:, states:] @ self.g, current[:, states:]]))
        self.h = -lu_solve(self.impact, current[:, :states] + current[:, states:] @ self.g)[:states]
        self.forward = -lu_solve(self.impact, lead[:, states:])
        # How (x', y', x, y) moves with each of the next period's innovations.
        self.surprise = self.along(np.zeros((self.size, len(system.shocks))), self.impulses)

    def derivative(self, *arguments: Any) -> Float[np.ndarray, "n entries"]:
        """`_derivatives`. Each argument is None or (directions, picks): entry i uses the column `picks[i]`."""
        count = len(arguments[0][1])
        result = np.empty((count, self.size))
        for start in range(0, count, _DIRECTIONS_AT_ONCE):
            # The last batch repeats its last member, so that one shape is compiled.
            batch = np.minimum(np.arange(start, start + _DIRECTIONS_AT_ONCE), count - 1)
            columns = [each and each[0][:, each[1][batch]].T.astype(float) for each in arguments]
            result[batch] = _derivatives(self.system, *columns)
        return _finite(result, len(arguments).bit_length()).T

    def along(self, now: np.ndarray, following: np.ndarray, later_controls: np.ndarray | float = 0.0) -> np.ndarray:
        """Directions (x', y', x, y) from (x, y) and x'. Then y' is g x' plus `later_controls`."""
        return np.vstack([following, self.g @ following + later_controls, now])

    def first_order(self, basis: np.ndarray) -> np.ndarray:
        """How (x', y', x, y) moves with the state, along each column of `basis`."""
        return self.along(np.vstack([basis, self.g @ basis]), self.h @ basis)

    def higher_order(self, coefficients: np.ndarray, later_controls: np.ndarray) -> np.ndarray:
        """The direction of (x', y', x, y) that goes with higher-order coefficients of (h, g)."""
        now = np.vstack([np.zeros_like(coefficients[: self.states]), coefficients[self.states :]])
        return self.along(now, coefficients[: self.states], later_controls)

    def unit_impulses(self) -> np.ndarray:
        """Impulses scaled to move the compressed states equally, whatever units the shocks are in."""
        moved = self.impulses
        size = np.zeros(moved.shape[1])
        for _ in range(20):
            moved = self.h @ moved
            size = np.maximum(size, np.linalg.norm(moved[self.whole :], axis=0))
        return self.impulses / np.maximum(size, 1e-6 * size.max() or 1.0)

    def solve(
        self, known: np.ndarray, later: np.ndarray | None, right: list[np.ndarray], apply: Callable = substitute
    ) -> np.ndarray:
        """X in `[f_x' + f_y' g, f_y] X + f_y' (G(right) + later) + known = 0`, where G is the controls' rows of X."""
        from scipy.linalg import lu_solve

        flat = known.reshape(self.size, -1) * self.row_scale[:, None]
        first = -lu_solve(self.impact, flat).reshape(known.shape)
        if later is not None:
            first += np.tensordot(self.forward, later, axes=1)
        controls = geometric_sum(first[self.states :], self.forward[self.states :], right, apply)
        following = first[: self.states] + np.tensordot(self.forward[: self.states], apply(controls, right), axes=1)
        return np.concatenate([following, controls])


def _second_order(model: _Linearised, basis: np.ndarray, variance: np.ndarray) -> SecondOrder:
    pairs = monomials(basis.shape[1], 2)
    shocks = np.arange(len(variance))
    moves = model.first_order(basis)
    reduced = basis.T @ model.h @ basis
    known = model.derivative(*((moves, picks) for picks in pairs.factors), None)
    xx = model.solve(known, None, [reduced] * 2, substitute_packed)[:, pairs.position]
    known = model.derivative((model.surprise, shocks), (model.surprise, shocks), None) @ variance
    ss = model.solve(known, xx[model.states :, shocks, shocks] @ variance, [])
    return SecondOrder(basis, xx, ss)  # pyright: ignore[reportArgumentType]


def _second_order_subspace(model: _Linearised, second: SecondOrder, tolerance: float) -> np.ndarray:
    """The directions that the second-order state reaches, driven by squares of the first-order state and by risk."""
    basis, xx, ss = map(np.asarray, second)
    reduced = basis.T @ model.h @ basis
    impulses = basis.T @ model.unit_impulses()
    spread, axes = np.linalg.eigh(geometric_sum(impulses @ impulses.T, reduced, [reduced.T]))
    squares = substitute(xx[: model.states], [axes * np.sqrt(np.abs(spread))] * 2).reshape(model.states, -1)
    drivers = [part / (np.linalg.norm(part) or 1.0) for part in (squares, ss[: model.states, None])]
    return reached_subspace(model.h, np.hstack(drivers), model.whole, tolerance)


def _third_order(
    model: _Linearised, second: SecondOrder, later_basis: np.ndarray, variance: np.ndarray, third_moment: np.ndarray
) -> ThirdOrder:
    basis, xx, ss = map(np.asarray, second)
    states = model.states
    size = model.size
    rank = basis.shape[1]
    later_rank = later_basis.shape[1]
    moves = model.first_order(basis)
    reduced = basis.T @ model.h @ basis

    i, j = np.indices((rank, later_rank)).reshape(2, -1)
    known = model.derivative((moves, i), (model.first_order(later_basis), j), None).reshape(size, rank, later_rank)
    xv = model.solve(known, None, [reduced, later_basis.T @ model.h @ later_basis])
    # g_xx(h a, b), for a in the first subspace and b in the second.
    later_xv = substitute(xv[states:], [reduced, np.eye(later_rank)])

    pairs = monomials(rank, 2)
    triples = monomials(rank, 3)
    packed = xx[:, *pairs.factors]
    bends = model.higher_order(packed, substitute_packed(packed[states:], [reduced] * 2))
    through_state = later_xv @ (later_basis.T @ packed[:states])
    a, b, c = triples.factors
    ab = pairs.position[a, b]
    ac = pairs.position[a, c]
    bc = pairs.position[b, c]
    known = model.derivative((moves, a), (moves, b), (bends, ab), (moves, c), (bends, ac), (bends, bc), None)
    later = through_state[:, a, bc] + through_state[:, b, ac] + through_state[:, c, ab]
    xxx = model.solve(known, later, [reduced] * 3, substitute_packed)

    # Risk. Shocks are the first columns of the basis, and independent, so only their own moments enter.
    shocks = np.arange(len(variance))
    every = np.arange(rank)
    g_xx = xx[states:]
    g_xxx = xxx[states:]
    g_shock_shock = g_xx[:, shocks, shocks]

    def in_later_controls(change: np.ndarray) -> np.ndarray:
        return model.higher_order(np.zeros((size, change.shape[1])), change)

    mean_bend = model.higher_order(ss[:, None], (ss[states:] + g_shock_shock @ variance)[:, None])
    known = model.derivative((mean_bend, 0 * every), (moves, every), None)
    later = later_xv @ (later_basis.T @ ss[:states])
    for shock, weight in enumerate(variance):
        hit = (model.surprise, np.full(rank, shock))
        cross = (in_later_controls(g_xx[:, shock] @ reduced), every)
        known += weight * model.derivative(hit, hit, (0 * cross[0], every), (moves, every), cross, cross, None)
        later += weight * g_xxx[:, triples.position[shock, shock]] @ reduced
    ssx = model.solve(known, later, [reduced])

    hit = (model.surprise, shocks)
    square = (in_later_controls(g_shock_shock), shocks)
    known = model.derivative(hit, hit, square, hit, square, square, None) @ third_moment
    sss = model.solve(known, g_xxx[:, triples.position[shocks, shocks, shocks]] @ third_moment, [])
    return ThirdOrder(later_basis, xv, xxx, ssx, sss)  # pyright: ignore[reportArgumentType]
