import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import REFERENCE, central_difference
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxhet as jh


def two_states(p, q):
    return jh.MarkovChain([0.0, 1.0], [[1 - p, p], [q, 1 - q]])


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        ([[0.9, 0.1], [0.3, 0.7]], [0.75, 0.25]),
        ([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]], [0.25, 0.5, 0.25]),
        ([[1 - 1e-12, 1e-12], [3e-12, 1 - 3e-12]], [0.75, 0.25]),
        ([[0.5, 0.5, 0], [0, 0.9, 0.1], [0, 0.3, 0.7]], [0, 0.75, 0.25]),
        ([[1]], [1]),
    ],
    ids=["plain", "periodic", "nearly reducible", "transient first state", "one state"],
)
def test_stationary_distribution_is_exact(transition, expected):
    assert_allclose(jh.MarkovChain(np.arange(len(expected)), transition).stationary, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        ([[0.9, 0.3], [0.1, 0.7]], "sums to 1.2.*transpose"),
        ([[0.9, 0.09], [0.3, 0.7]], "Row 0"),
        ([[1, 0], [0, 1]], "not unique"),
        ([[1.1, -0.1], [0.3, 0.7]], "negative"),
        ([[np.nan, 0.1], [0.3, 0.7]], "NaN"),
        ([[0.5, 0.5]], "shapes"),
    ],
)
def test_invalid_chain_is_refused(transition, message):
    with pytest.raises(jh.SolveError, match=message):
        jh.MarkovChain([0.0, 1.0], transition)


def test_invalid_chain_is_nan_in_a_batch_and_spares_the_rest():
    values, slopes = jh.jit(jax.vmap(jax.value_and_grad(lambda p: two_states(p, 0.3).stationary[1])))(
        jnp.array([0.1, 1.5, 0.2])
    )
    assert_allclose(values, [0.25, np.nan, 0.4], equal_nan=True)
    assert_allclose(slopes, [1.875, np.nan, 1.2], equal_nan=True)


@pytest.mark.parametrize("seed", range(8))
def test_reducible_chain_follows_its_starting_shares(seed):
    rng = np.random.default_rng(seed)
    transition = rng.random((6, 6)) * (rng.random((6, 6)) < 0.2) + np.eye(6)
    transition /= transition.sum(axis=1, keepdims=True)
    initial = rng.dirichlet(np.ones(6))
    chain = jh.MarkovChain(np.arange(6), transition, initial=initial)
    assert_allclose(chain.stationary, initial @ np.linalg.matrix_power(transition, 2**15), atol=1e-10)


@pytest.mark.parametrize("modes", ["fff", "rrr", "frf", "rfr"])
def test_three_derivatives_of_the_stationary_mass(modes):
    def masses(p):
        return two_states(p, 0.3).stationary

    for mode, expected in zip(modes, [1.875, -9.375, 70.3125], strict=True):
        masses = {"f": jax.jacfwd, "r": jax.jacrev}[mode](masses)
        assert_allclose(jh.jit(masses)(0.1), [-expected, expected], rtol=1e-12)


def test_derivative_in_the_other_probability():
    assert_allclose(jax.grad(lambda q: two_states(0.1, q).stationary[1])(0.3), -0.625)
    assert_allclose(jax.grad(lambda p: two_states(p, 0.1).stationary[1])(0.3), 0.625)


def test_rouwenhorst_conventions():
    assert_allclose(jh.rouwenhorst(7, persistence=0.966, sd=0.5).states[-1], 1.224745, atol=1e-6)
    assert_allclose(jh.rouwenhorst(7, persistence=0.966, innovation_sd=0.5).states[-1], 4.737120, atol=1e-6)
    chain, checks = (
        jh.rouwenhorst(7, persistence=0.966, sd=0.5).levels(),
        REFERENCE["one_asset_household"]["grid_checks"],
    )
    assert_allclose(chain.states, checks["e"], rtol=1e-8)
    assert_allclose(chain.transition[0], checks["Pi_row_0"], rtol=1e-7)
    for arguments, keywords in [
        ((0.9, 0.5), {}),
        ((), {"persistence": 0.9}),
        ((), {"persistence": 0.9, "sd": 1, "innovation_sd": 1}),
    ]:
        with pytest.raises(TypeError):
            jh.rouwenhorst(7, *arguments, **keywords)
    with pytest.raises(jh.SolveError, match="persistence"):
        jh.rouwenhorst(7, persistence=1.0, sd=0.5)
    with pytest.raises(jh.SolveError, match="standard deviation"):
        jh.rouwenhorst(7, persistence=0.5, sd=-0.5)


@pytest.mark.parametrize("persistence", [-0.4, 0.0, 0.995])
def test_rouwenhorst_matches_variance_and_autocorrelation(persistence):
    chain = jh.rouwenhorst(7, persistence=persistence, sd=0.3)
    assert_allclose(chain.stationary @ chain.states**2, 0.09)
    assert_allclose(chain.expect(chain.states), persistence * chain.states, atol=1e-15)


def test_tauchen_cells():
    chain = jh.tauchen(7, persistence=0.7, innovation_sd=1.3, width=1.96)
    states = np.linspace(-1, 1, 7) * 1.96 * 1.3 / np.sqrt(0.51)
    cuts = np.r_[-np.inf, (states[1:] + states[:-1]) / 2, np.inf]
    assert_allclose(chain.states, states, atol=1e-15)
    assert_allclose(chain.transition, np.diff(stats.norm.cdf(cuts, 0.7 * states[:, None], 1.3)), atol=1e-15)


def test_iid_shocks():
    normal = jh.gauss_hermite(5, sd=0.2)
    assert_allclose([normal.stationary @ normal.states**k for k in (2, 4, 8)], [0.04, 3 * 0.2**4, 105 * 0.2**8])
    bins = jh.equiprobable(4, sd=0.2).levels()
    means = [4 * integrate.quad(stats.lognorm(0.2, scale=np.exp(-0.02)).ppf, k / 4, (k + 1) / 4)[0] for k in range(4)]
    assert_allclose(bins.states, means, rtol=1e-7)
    assert_allclose(bins.stationary, 0.25)


def test_product_equals_the_kronecker_matrix():
    factors = [two_states(0.1, 0.3), jh.tauchen(3, persistence=0.5, sd=1.0), two_states(0.6, 0.2)]
    joint = jh.product(jh.product(*factors[:2]), factors[2])
    dense = np.kron(np.kron(factors[0].transition, factors[1].transition), factors[2].transition)
    x = np.random.default_rng(0).random((12, 5))
    assert_allclose(joint.expect(x), dense @ x)
    assert_allclose(joint.push(x), dense.T @ x)
    assert_allclose(joint.stationary @ dense, joint.stationary)
    assert_allclose(joint.states[1], [0, factors[1].states[0], 1])


@pytest.mark.parametrize(
    "build",
    [
        lambda x: jh.rouwenhorst(4, persistence=x, innovation_sd=x / 2),
        lambda x: jh.tauchen(4, persistence=x, sd=x, width=3 * x),
        lambda x: jh.gauss_hermite(4, sd=x),
        lambda x: jh.equiprobable(4, sd=x),
    ],
)
def test_chains_are_differentiable(build):
    @jh.jit
    def summary(x):
        chain = build(x).levels()
        return chain.stationary @ (chain.states * chain.expect(chain.states) + chain.states**2)

    assert_allclose(jh.jit(jax.grad(summary))(0.6), central_difference(summary, 0.6, 1e-6), rtol=1e-7)
