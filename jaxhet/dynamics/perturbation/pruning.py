"""Paths and moments of the pruned system (Andreasen, Fernández-Villaverde and Rubio-Ramírez 2018).

The state is a sum of one part for each order. Each part follows the stable first-order law, driven by products of
the lower parts, so no path can explode. Simulations, responses and means all use this one system.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet.dynamics.perturbation.expansion import Expansion, SecondOrder, ThirdOrder
from jaxhet.dynamics.perturbation.tensors import geometric_sum, monomials
from jaxhet.runtime.jit import filter_jit

_PERIODS_AT_ONCE = 250


class Means(NamedTuple):
    """Ergodic means of the parts of (x, y), as deviations from the steady state. That of the first order is zero."""

    second: Float[Array, " n"]
    third: Float[Array, " n"]


def ergodic_means(expansion: Expansion) -> Means:
    """In closed form, from the second and third moments of the first-order state."""
    _, _, first, second, third = expansion
    states = first.shape[1]

    def mean(drift: np.ndarray) -> Any:
        return first @ np.linalg.solve(np.eye(states) - first[:states], drift[:states]) + drift

    nothing: Any = np.zeros(len(first))
    if second is None:
        return Means(nothing, nothing)
    second_mean = mean((np.tensordot(second.xx, _state_moment(expansion, second, 2)) + second.ss) / 2)
    if third is None:
        return Means(second_mean, nothing)
    cubes = _state_moment(expansion, second, 3)
    triples = monomials(second.basis.shape[1], 3)
    cross = _first_with_second(expansion, second)[:, :states] @ third.basis
    cubic = third.xxx @ (triples.repeats * cubes[*triples.factors])
    return Means(second_mean, mean(np.tensordot(third.xv, cross) + (cubic + third.sss) / 6))


def leading_variance(expansion: Expansion) -> Float[np.ndarray, "2 y"]:
    """What three moments of the innovations say of each control's variance: Var(first) and 2 Cov(first, second)."""
    variance, _, first, second, _ = expansion
    states = first.shape[1]
    h = np.asarray(first[:states])
    g = np.asarray(first[states:])
    covariance = geometric_sum(np.diag(np.pad(variance, (0, states - len(variance)))), h, [h.T])
    linear = np.maximum(np.sum((g @ covariance) * g, axis=1), 0)
    if second is None:
        return np.stack([linear, 0 * linear])
    return np.stack([linear, 2 * np.sum((g @ second.basis) * _first_with_second(expansion, second)[:, states:].T, 1)])


def _state_moment(expansion: Expansion, second: SecondOrder, degree: int) -> np.ndarray:
    """E[z x z] or E[z x z x z], for the first-order state z in its subspace."""
    reduced = _on_subspace(expansion, second.basis)
    shocks = np.arange(len(expansion.variance))
    impact = np.zeros((len(reduced),) * degree)
    impact[(shocks,) * degree] = expansion.variance if degree == 2 else expansion.third_moment
    return geometric_sum(impact, reduced, [reduced.T] * (degree - 1))


def _first_with_second(expansion: Expansion, second: SecondOrder) -> Float[np.ndarray, "r n"]:
    """Cov(z, the second-order part of (x, y)). A skewed z is correlated with its own squares, which drive that part."""
    states = expansion.first.shape[1]
    reduced = _on_subspace(expansion, second.basis)
    direct = np.tensordot(_state_moment(expansion, second, 3), second.xx, axes=((1, 2), (1, 2))) / 2
    with_state = geometric_sum(reduced @ direct[:, :states], reduced, [np.asarray(expansion.first[:states]).T])
    return np.hstack([with_state, with_state @ expansion.first[states:].T + direct[:, states:]])


def _on_subspace(expansion: Expansion, basis: Array) -> Any:
    return basis.T @ expansion.first[: len(basis)] @ basis


def first_rows(expansion: Expansion, rows: int) -> Expansion:
    """The same solution for the states and the first few controls, which are all that most paths need."""

    def trimmed(terms):  # every field after the basis has a row for each variable
        return terms and type(terms)(terms.basis, *(term[:rows] for term in terms[1:]))

    variance, third_moment, first, second, third = expansion
    return Expansion(variance, third_moment, first[:rows], trimmed(second), trimmed(third))


@filter_jit
def simulate(
    expansion: Expansion, innovations: Float[Array, "t shocks"], start: Means | None
) -> Float[Array, "order t y"]:
    """Each order's part of the controls. Date 0 has the first innovation.

    With `start`, households expect risk, and the state starts at those means. Without, this is the expansion of the
    perfect-foresight path from the steady state, on which every innovation is a surprise.
    """
    _, _, first, second, third = expansion
    states = first.shape[1]
    risk = float(start is not None)
    start = start or Means(jnp.zeros(states), jnp.zeros(states))
    x, linear = _first_order_path(first, innovations)
    if second is None:
        return linear[None]
    z = x @ second.basis
    drift = _each_period(lambda z: (jnp.tensordot(second.xx, jnp.outer(z, z)) + risk * second.ss) / 2, z)
    x, quadratic = _propagate(first, drift, start.second[:states])
    if third is None:
        return jnp.stack([linear, quadratic])

    def third_order_drift(z: Array, v: Array) -> Array:
        return _third_order_drift(third, risk * z, jnp.outer(z, v), _cubes(z, jnp.outer(z, z))) + risk * third.sss / 6

    _, cubic = _propagate(first, _each_period(third_order_drift, z, x @ third.basis), start.third[:states])
    return jnp.stack([linear, quadratic, cubic])


@filter_jit
def generalised_response(
    expansion: Expansion, innovations: Float[Array, "t shocks"], start: Means
) -> Float[Array, "t y"]:
    """E[y_t | the innovations of date 0] - E[y_t | none at date 0], from the state `start`, with later ones random.

    Only the first row of `innovations` may differ from zero. Up to second order risk cancels from the difference.
    At third order it adds terms that are linear in the expected first-order path z.
    """
    variance, _, first, second, third = expansion
    riskless = simulate(expansion, innovations, None).sum(axis=0)
    if second is None or third is None:
        return riskless
    states = first.shape[1]
    reduced = _on_subspace(expansion, second.basis)
    later_reduced = _on_subspace(expansion, third.basis)
    xx = jnp.tensordot(third.basis.T, second.xx[:states], axes=1)
    ss = third.basis.T @ second.ss[:states]
    impact = jnp.diag(jnp.pad(variance, (0, len(reduced) - len(variance))))

    def advance(moments: tuple[Array, ...], z: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        # The variance of z, the mean of v without the impulse, and the impulse's effect on their covariance.
        spread, mean, covariance = moments
        following = (
            reduced @ spread @ reduced.T + impact,
            later_reduced @ mean + (jnp.tensordot(xx, spread) + ss) / 2,
            reduced @ (covariance @ later_reduced.T + spread @ (xx @ z).T),
        )
        return following, (jnp.outer(z, mean) + covariance, spread)

    def risk_drift(z: Array, cross: Array, spread: Array) -> Array:
        return _third_order_drift(third, z, cross, 3 * _cubes(z, spread))

    z = _first_order_path(first, innovations)[0] @ second.basis
    known = (0 * impact, third.basis.T @ start.second[:states], jnp.zeros(third.xv.shape[1:]))
    drift = _each_period(risk_drift, z, *jax.lax.scan(advance, known, z)[1])
    return riskless + _propagate(first, drift, jnp.zeros(states))[1]


def _cubes(z: Float[Array, " r"], products: Float[Array, "r r"]) -> Float[Array, " entries"]:
    """The symmetric part of z x products, packed and weighted so that a dot product contracts it."""
    triples = monomials(len(z), 3)
    a, b, c = triples.factors
    return (z[a] * products[b, c] + z[b] * products[a, c] + z[c] * products[a, b]) * (triples.repeats / 3)


def _third_order_drift(third: ThirdOrder, z: Array, cross: Array, cubes: Array) -> Float[Array, " n"]:
    return jnp.tensordot(third.xv, cross) + third.xxx @ cubes / 6 + third.ssx @ z / 2


def _each_period(function, *paths: Array) -> Array:
    """`vmap` over time, a few periods at once so that a long simulation's products fit in memory."""
    periods = len(paths[0])
    at_once = periods if periods <= 2 * _PERIODS_AT_ONCE else _PERIODS_AT_ONCE
    return jax.lax.map(lambda now: function(*now), paths, batch_size=at_once)


def _propagate(first: Float[Array, "n x"], drift: Float[Array, "t n"], start: Array) -> tuple[Array, Array]:
    """The states and controls of x' = h x + drift, y = g x + drift."""
    states = first.shape[1]
    h = first[:states]
    x = jax.lax.scan(lambda x, push: (h @ x + push, x), start, drift[:, :states])[1]
    return x, x @ first[states:].T + drift[:, states:]


def _first_order_path(first: Float[Array, "n x"], innovations: Float[Array, "t shocks"]) -> tuple[Array, Array]:
    periods, shocks = innovations.shape
    states = first.shape[1]
    drift = jnp.zeros((periods, len(first))).at[:-1, :shocks].set(innovations[1:])
    return _propagate(first, drift, jnp.zeros(states).at[:shocks].set(innovations[0]))
