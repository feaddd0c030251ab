"""Models solved elsewhere: a policy and a chain, a matrix, or a generator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from moments import obvious
from moments.obvious import GRID, TRANSITION, small
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
TRUNCATE = jh.Lottery(tail="truncate")


def summary(people):
    poorest = m.rank_band(people, "assets", 0.0, 0.4)
    return [
        m.gini(people, "assets"),
        m.mass_at_limit(people),
        m.autocorrelation(people, "consumption", horizon=2, where=poorest),
        *m.transitions(people, "assets", horizon=3, bins=4)[0],
        m.discounted_sum(people, "consumption", discount=0.7).sd,
    ]


def given(savings, **options):
    return m.from_policy(savings, **{"grid": GRID, "chain": TRANSITION, "method": TRUNCATE, **options})


def test_a_policy_array_gives_the_solvers_own_moments():
    policy = small().policy
    people = given(np.asarray(policy["savings"]), variables={"consumption": policy["consumption"]})
    assert_allclose(summary(people), summary(small()), rtol=1e-9)
    assert_allclose(m.mpc(people), m.mpc(small()), rtol=1e-9)


@pytest.mark.parametrize("kind", [scipy.sparse.csc_array, BCOO.fromdense, np.asarray])
def test_so_does_its_transition_matrix(kind):
    people = m.from_matrix(kind(obvious.kernel(small().policy["savings"])), small().policy)
    assert_allclose(summary(people), summary(small()), rtol=1e-9)


def test_a_policy_that_changes_over_time():
    savings = np.array([1.0, 0.7, 0.9, 0.5])[:, None, None] * np.asarray(small().policy["savings"])
    mass, kernels = np.full((3, 14), 1 / 42), [obvious.kernel(row) for row in savings]
    start, joint = given(savings, mass=mass), mass.reshape(-1, 1) * kernels[0] @ kernels[1] @ kernels[2]
    expected = obvious.correlation(joint, savings[0].reshape(-1, 1), savings[3].ravel())
    assert_allclose(m.autocorrelation(start, "savings", horizon=3), expected)
    assert_allclose(m.mean(m.follow(start, horizon=3), "savings"), joint.sum(axis=0) @ savings[3].ravel())
    with pytest.raises(jh.SolveError, match="the last date, 3"):
        m.autocorrelation(start, "savings", horizon=4)


def test_stationary_masses_have_exact_derivatives_and_batch():
    def second_state(p):
        return m.mean(m.from_matrix(jnp.array([[1 - p, p], [0.3, 0.7]]), {"x": [0.0, 1.0]}), "x")

    def with_derivatives(p):
        return second_state(p), jax.grad(second_state)(p), jax.jacfwd(jax.grad(second_state))(p)

    found = np.array(jh.jit(jax.vmap(with_derivatives))(jnp.array([0.1, -0.1])))
    assert_allclose(found[:, 0], [0.25, 1.875, -9.375])
    assert np.all(np.isnan(found[:, 1]))


def test_an_endless_sum_exists_only_for_those_who_never_meet_an_undefined_value():
    matrix = [[1.0, 0.0, 0.0], [0.5, 0.5, 0.0], [0.0, 0.0, 1.0]]
    people = m.from_matrix(matrix, {"x": [0.0, 1.0, np.e]}, mass=[0.2, 0.3, 0.5])
    assert_allclose(m.discounted_sum(people, m.log("x"), discount=0.9, where=np.array([0, 0, 1])).mean, 10)
    with pytest.raises(jh.SolveError, match="infinite or undefined"):
        m.discounted_sum(people, m.log("x"), discount=0.9, where=np.array([0, 1, 0]))


def test_a_chain_that_barely_moves_is_solved_exactly():
    people = m.from_matrix([[1 - 1e-12, 1e-12], [3e-12, 1 - 3e-12]], {"x": [0.0, 1.0]})
    assert_allclose(people.mass, [0.75, 0.25])


@pytest.mark.parametrize("step", [0.01, 2.5])
def test_a_generator_is_exponentiated(step):
    random = np.random.default_rng(1)
    rates = random.exponential(size=(9, 9)) * (random.uniform(size=(9, 9)) < 0.5) * np.geomspace(0.02, 30, 9)[:, None]
    generator, x = rates - np.diag(rates.sum(axis=1)), random.normal(size=9)
    people = m.from_generator(scipy.sparse.csr_array(generator), {"x": x}, step=step)
    mass = np.abs(scipy.linalg.null_space(generator.T)[:, 0])
    expected = obvious.correlation(mass[:, None] * scipy.linalg.expm(2 * step * generator), x[:, None], x)
    assert_allclose(people.mass, mass / mass.sum())
    assert_allclose(m.autocorrelation(people, "x", horizon=2), expected, rtol=1e-10)
    panel = m.simulate(people, key=jax.random.key(0), agents=4000, horizon=2)
    assert_allclose(m.autocorrelation(panel, "x", horizon=2), expected, atol=0.07)


def test_a_generator_is_differentiable():
    def persistence(rate):
        people = m.from_generator(jnp.array([[-rate, rate], [0.3, -0.3]]), {"x": [0.0, 1.0]}, step=0.5, max_rate=1.0)
        return m.autocorrelation(people, "x", horizon=2)

    assert_allclose(jh.jit(jax.value_and_grad(persistence))(0.2), [np.exp(-0.5), -np.exp(-0.5)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: m.from_matrix([[0.9, 0.3], [0.1, 0.7]], {"x": [0, 1]}), "Row 0 .* transpose"),
        (lambda: m.from_matrix([[1.1, -0.1], [0.3, 0.7]], {"x": [0, 1]}), "negative"),
        (lambda: m.from_matrix(np.eye(2), {"x": [0, 1]}), "not unique"),
        (lambda: m.from_matrix(np.eye(2), {"x": [0, 1, 2]}), "each of the 2 states"),
        (lambda: m.from_matrix(np.eye(2), {"x": [0, 1]}, mass=[1, 1]), "sum to one"),
        (lambda: m.mean(m.from_matrix(np.eye(2), {"x": [0, 1]}, mass=[1, 0]), m.lag("x")), "no past"),
        (lambda: m.from_generator([[-1, 2], [1, -2]], {"x": [0, 1]}, step=1.0), "Row 0 .* not 0"),
        (lambda: m.from_generator([[-1, 1], [2, -2]], {"x": [0, 1]}, step=0.0), "positive"),
        (lambda: m.from_generator([[-1, 1], [2, -2]], {"x": [0, 1]}, step=1.0, max_rate=1.5), "Raise max_rate"),
        (lambda: given(np.zeros((14, 3))), "shape"),
        (lambda: given(np.full((3, 14), -1.0)), r"at least grid\[0\]"),
        (lambda: given(np.tile(GRID, (3, 1))), "not unique"),
        (lambda: given(np.tile(GRID + 1, (3, 1)), method=jh.Lottery()), "top of the grid"),
    ],
)
def test_bad_input_says_why(call, message):
    with pytest.raises(jh.SolveError, match=message):
        call()
