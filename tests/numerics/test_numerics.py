import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import PchipInterpolator

import jaxhet as jh
from jaxhet import crra_utility
from jaxhet.numerics.implicit import implicit
from jaxhet.numerics.interpolation import Reused, interpolate, locate
from jaxhet.numerics.linear.banded import Band
from jaxhet.numerics.linear.krylov import Preconditioner, reduce_residual, solve_linear
from jaxhet.numerics.linear.stencil import Stencil
from jaxhet.numerics.roots import find_root

unjitted, interpolate = interpolate, jh.jit(interpolate, static_argnames=("kind", "monotone", "cdf"))


@pytest.mark.parametrize("nodes", [2, 3, 5, 17, 18, 100])
def test_locate_matches_searchsorted(nodes):
    rng = np.random.default_rng(nodes)
    knots = np.sort(rng.random((3, nodes)))
    queries = np.hstack([knots, rng.uniform(-1, 2, (3, 40))])
    obvious = [
        np.clip(np.searchsorted(k, q, side="right") - 1, 0, nodes - 2) for k, q in zip(knots, queries, strict=True)
    ]
    np.testing.assert_array_equal(jh.jit(locate)(knots, queries), obvious)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_policies_continue_past_the_last_knot(kind):
    assert_allclose(interpolate(jnp.array([0.0, 0.5, 1]), jnp.array([1.0, 1.5, 2]), jnp.array([1.5]), kind), 2.5)


@pytest.mark.parametrize("cdf", [False, True])
def test_cubic_is_of_fourth_order(cdf):
    def error(nodes):
        knots, queries = np.geomspace(1, 5, nodes), np.linspace(1.5, 4, 999)
        return np.max(np.abs(interpolate(knots, np.log(knots), queries, "cubic", cdf=cdf) - np.log(queries)))

    assert 13 < error(40) / error(80) < 36


@pytest.mark.parametrize(("kind", "cdf"), [("cubic", False), ("cubic", True), ("pchip", True)])
def test_monotone_data_give_a_monotone_curve(kind, cdf):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        knots, values = np.cumsum(rng.lognormal(size=12)), np.cumsum(rng.dirichlet(np.full(12, 0.2)))
        curve = interpolate(knots, values, np.linspace(knots[0], knots[-1], 2000), kind, cdf=cdf)
        assert np.min(np.diff(curve)) > (-1e-9 if kind == "pchip" else -1e-15)


def test_pchip_matches_scipy():
    knots, values, queries = np.arange(4.0), np.array([0, 0.6, 0.9, 1]), np.array([0.2, 1.5, 2.9])
    assert_allclose(interpolate(knots, values, queries, "pchip"), PchipInterpolator(knots, values)(queries), atol=1e-7)


@pytest.mark.parametrize("kind", ["cubic", "pchip"])
def test_tiny_increments_leave_derivatives_finite(kind):
    def curve(values):
        return interpolate(jnp.arange(7.0), values, jnp.array([0.5, 3.5]), kind, cdf=True).sum()

    derivatives = jh.jit(lambda values: (jax.grad(curve)(values), jax.hessian(curve)(values)))
    for tiny in (0.0, 1e-110, 1e-154, 1e-278):
        assert all(np.all(np.isfinite(x)) for x in derivatives(jnp.array([0, tiny, 2 * tiny, 0.5, 1, 1, 1])))


def test_utility_is_smooth_through_log():
    assert_allclose(
        crra_utility(2.0, jnp.array([1, 1 + 1e-12, 2, 1.01])),
        [np.log(2), np.log(2), 0.5, 100 * (1 - 2**-0.01)],
        rtol=1e-11,
    )
    assert_allclose(jax.grad(crra_utility, 1)(2.0, 1.0), -(np.log(2) ** 2) / 2)


def test_linear_solve_never_passes_off_a_stall_as_an_answer():
    solve = jh.jit(lambda matrix, rhs: solve_linear(lambda x: matrix @ x, lambda: Preconditioner(lambda x: x), rhs))
    assert np.all(np.isnan(solve(np.roll(np.eye(50), 1, axis=0), np.eye(50)[0])))
    matrix = np.eye(50) + np.random.default_rng(0).normal(size=(50, 50)) / 20
    for size in (0.0, 1e-200, 1.0):
        assert_allclose(solve(matrix, size * matrix.sum(axis=1)), size, rtol=1e-10)


def dense(operator, shape):
    size = np.prod(shape)
    return (
        np.asarray(jh.jit(lambda x: jax.lax.map(operator, x))(jnp.eye(size).reshape(size, *shape))).reshape(size, -1).T
    )


@pytest.mark.parametrize("cpu", [True, False])
@pytest.mark.parametrize("kind", ["band", "relative", "cubic", "anchored"])
def test_preconditioners_nearly_invert_their_operator(cpu, kind, monkeypatch):
    """There are two types, whose households drift toward different places and switch quickly within their type."""
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu" if cpu else "gpu")
    nodes, mixing = jnp.arange(40.0), jnp.kron(jnp.eye(2), jnp.array([[0.6, 0.4], [0.3, 0.7]]))
    targets = jnp.clip(0.99 * nodes + jnp.array([[-0.7], [0.8], [-0.3], [0.7]]), 0, 39)
    cell, scale = locate(nodes, targets), 1 + jnp.exp(-targets) if kind == "relative" else jnp.ones_like(targets)
    weight = jnp.full_like(targets, 1.0 if kind == "anchored" else 0.995)

    def move(x):
        return weight * interpolate(
            nodes, x, targets, "cubic" if kind in ("band", "cubic") else "linear", monotone=False
        )

    def jacobian(x):
        x = x - x[:, :1] if kind == "anchored" else x
        return mixing @ move(x) if kind == "band" else move(mixing @ (scale * x) / (mixing @ scale))

    options = {
        "band": {"band": Band.of(move, targets, cell), "mix_last": True},
        "relative": {"scale": scale},
        "cubic": {"cubic": True},
        "anchored": {"anchored": True},
    }
    stencil = Stencil(cell, targets - cell, weight, mixing, **options[kind])
    matrix = np.eye(160) - dense(jacobian, targets.shape)
    for transpose, exact in ((False, matrix), (True, matrix.T)):

        def solve(rhs, transpose=transpose, exact=exact):
            operator = lambda x: (exact @ x.ravel()).reshape(x.shape)  # noqa: E731
            return reduce_residual(
                operator, stencil.preconditioner(transpose=transpose), rhs, jnp.linalg.norm(rhs), 1e-10, 18
            )[0]

        found = jh.jit(solve)((exact @ np.sin(np.arange(160.0) / 9)).reshape(targets.shape))
        assert_allclose(found.ravel(), np.sin(np.arange(160.0) / 9), atol=1e-7)


@pytest.mark.parametrize("kind", ["cubic", "quintic"])
@pytest.mark.parametrize("nodes", [4, 15])
def test_a_derivative_kept_as_a_band_is_the_derivative(kind, nodes):
    rng = np.random.default_rng(nodes)
    knots, values = np.cumsum(rng.uniform(0.1, 1, (2, nodes)), axis=1), np.cumsum(rng.uniform(0.01, 1, nodes))
    point = knots, values, rng.uniform(-1, knots.max() + 1, 40)

    @functools.partial(jh.jit, static_argnums=0)
    def derivatives(banded):
        def curve(*point):
            return unjitted(*point, Reused(kind) if banded else kind)

        bend = jax.jvp(jax.grad(lambda x: jnp.sum(curve(x, *point[1:]) ** 2)), (knots,), (np.sin(knots),))[1]
        return *jax.jacfwd(curve, argnums=(0, 1, 2))(*point), bend

    for found, expected in zip(derivatives(True), derivatives(False), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_a_search_keeps_what_it_found_at_its_best_point_and_passes_constants_on():
    def search(constant):
        def function(x, nothing, rough):
            return x**3 - 8, nothing, {"square": x**2, "constant": constant, "name": "text"}

        root = find_root(function, jnp.ones(1), jnp.zeros(1), jnp.full(1, 10.0), None)[0]
        assert root.found["constant"] is constant and root.found["name"] == "text"
        return root.found["square"]

    assert_allclose(jh.jit(search)(jnp.arange(3)), 4, rtol=1e-10)


def root_of(function, guess, low=-np.inf, high=np.inf):
    guess = jnp.atleast_1d(jnp.asarray(guess))
    bounds = jnp.full_like(guess, low), jnp.full_like(guess, high)
    return jh.jit(lambda: find_root(lambda x, nothing, _: (function(x), nothing, None), guess, *bounds, None)[0])()


def test_a_root_outside_the_bounds_is_not_bracketed():
    root = root_of(lambda x: x - 5, 1.0, 0.0, 2.0)
    assert not root.converged
    assert root.no_sign_change


@pytest.mark.parametrize(
    ("function", "guess", "expected"),
    [
        (lambda x: jnp.where(x < 1, 1 / (1 - x) - 1000, jnp.nan), 0.1, 0.999),
        (lambda x: jnp.log(0.5 - x), 0.7, -0.5),
        (lambda x: jnp.maximum(x, 3) - 4, 1.0, 4.0),
        (lambda x: jnp.maximum(x, 3) - 4 + 0 * jnp.sqrt(5 - x), -1.0, 4.0),
        (lambda x: 1e-12 * jnp.tanh(x - 2), 0.3, 2.0),
        (lambda x: jnp.array([1e6 * (x[1] - x[0] ** 2), jnp.log(x[0])]), [3.0, -1.0], [1.0, 1.0]),
    ],
    ids=["beside a pole", "no value at the guess", "flat", "flat and walled", "tiny units", "badly scaled system"],
)
def test_awkward_roots(function, guess, expected):
    root = root_of(function, guess)
    assert root.converged
    assert_allclose(root.point, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x**-5.0 - 32, [0.5]),
        (lambda x: x**10 - x**-2.0, [1.0]),
        (lambda x: jnp.exp(x) - 3, [np.log(3)]),
        (lambda x: x**2 - 1e-12, [1e-6]),
        (lambda x: jnp.stack([x[0] ** 4 - x[1] ** -5.0, x[1] - x[0]]), [1.0, 1.0]),
        (lambda x: x**-5.0 + 1, [np.nan]),
        (lambda x: 1 / (x - 2), [np.nan]),
        (lambda x: jnp.stack([2 / x[0], x[1] - 1]), [np.nan, np.nan]),
    ],
)
def test_a_far_guess_does_not_loosen_the_tolerance(function, expected):
    guesses = np.exp(np.random.default_rng(0).uniform(-7, 7, (200, len(expected))))
    bounds = jnp.zeros(len(expected)), jnp.full(len(expected), jnp.inf)
    roots = jh.jit(jax.vmap(lambda x: find_root(lambda x, *_: (function(x), None, None), x, *bounds, None)[0]))(guesses)
    assert np.all(np.abs(roots.point[roots.converged] - np.array(expected)) < 1e-7)
    assert np.isnan(expected[0]) or np.mean(roots.converged) > 0.5  # the rest start where it is flat, or overflows


@pytest.mark.parametrize("error", [1e-3, 10.0], ids=["as promised", "far worse"])
def test_rough_trials_never_decide_the_root(error):
    def function(x, rough_trials, pace):
        exact = x**3 - 8
        return exact + pace.rough * error * (exact + 1e-3) * jnp.sin(1e3 * x), rough_trials + pace.rough, pace.rough

    def search(guess):
        return find_root(function, guess, 0 * guess, 0 * guess + 10, jnp.int32(0), hasty=True)

    roots, rough_trials = jh.jit(jax.vmap(search))(np.random.default_rng(0).uniform(1, 4, (50, 1)))
    assert np.all(roots.converged) and not np.any(roots.found)
    assert_allclose(roots.point, 2, rtol=1e-8)
    assert error > 1 or np.median(rough_trials) > 2


def test_a_jump_is_not_a_root():
    assert not root_of(lambda x: x - 1 + 0.1 * jnp.where(x > 1, 1, -1), 0.5).converged


def test_implicit_rule_nests():
    def cube_root(a):
        return implicit(lambda x, a: x**3 - a, jax.lax.stop_gradient(jnp.cbrt(a)), a)

    assert_allclose(jh.jit(jax.grad(jax.jacfwd(jax.grad(cube_root))))(jnp.array(8.0)), 10 / 27 * 8 ** (-8 / 3))
