import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PRICES, Bonds, Taxed, central_difference, standard
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
POINT = {
    "beta": 0.95,
    "gamma": 2.0,
    "persistence": 0.85,
    "sd": 0.4,
    "alpha": 0.33,
    "delta": 0.07,
    "productivity": 1.1,
    "limit": -0.5,
    "top": 150.0,
}


@pytest.mark.slow
def test_derivatives_outside_a_batch_of_equilibria():
    """Some of a batch's results differ between its members and some do not, and the derivative must agree on which."""

    def outcome(beta, sd):
        solved = jh.equilibrium(jh.models.aiyagari(beta=beta, sd=sd, states=2, nodes=30), method=jh.Lottery())
        return solved.values["r"] + solved.population.grid[3] * solved.economy.alpha

    def both(x):
        return jnp.sum(jax.vmap(outcome, in_axes=(0, None))(x[:2], x[2]))

    x, compiled = jnp.array([0.93, 0.95, 0.4]), jh.jit(jax.value_and_grad(both))
    expected = [(compiled(x + step)[0] - compiled(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(compiled(x)[1], expected, rtol=1e-4)


@pytest.mark.parametrize("method", [jh.Lottery(), pytest.param(jh.DEGM(), marks=pytest.mark.slow)])
def test_equilibrium_gradients_in_every_parameter(method):
    def moments(x):
        economy = jh.models.aiyagari(**dict(zip(POINT, x, strict=True)), states=3, nodes=50)
        solved = jh.equilibrium(economy, method=method)
        people = solved.population
        return jnp.stack([solved.values["r"], m.gini(people, "assets"), m.sd(people, "consumption")])

    x = np.array(list(POINT.values()))
    forward, reverse = jh.jit(jax.jacfwd(moments))(x), jh.jit(jax.jacrev(moments))(x)
    assert_allclose(forward, reverse, rtol=1e-8, atol=1e-13)
    steps = 1e-5 * np.diag(np.abs(x)) * np.r_[0.1, np.ones(7), 10]
    differences = np.stack([(moments(x + step) - moments(x - step)) / (2 * step.sum()) for step in steps], axis=1)
    assert_allclose(forward, differences, rtol=2e-5, atol=2e-8)


def test_a_users_float_fields_and_a_swapped_parameter_are_differentiated():
    base = standard(40, states=3)
    economy = Bonds(Taxed(beta=0.98, gamma=2.0, income=base.income, grid=base.grid), debt=5.6)

    def beta(economy):
        solved = jh.equilibrium(economy, method=jh.Lottery(), free=["household.beta"], targets={"r": 0.005})
        return solved.economy.household.beta

    slopes = jh.jit(eqx.filter_grad(beta))(economy)
    assert slopes.household.beta == 0
    expected = central_difference(lambda debt: beta(Bonds(economy.household, debt)), 5.6, 1e-5)
    assert_allclose(slopes.debt, expected, rtol=1e-6)


def third_derivative_agrees(function, x, step):
    second = jax.jacfwd(jax.grad(function))
    both = jh.jit(lambda x: jax.jvp(second, (x,), (1.0,)))
    (_, third), (below, _), (above, _) = both(x), both(x - step), both(x + step)
    assert_allclose(third, (above - below) / (2 * step), rtol=1e-4)
    first = jh.jit(lambda x: jax.jvp(function, (x,), (1.0,))[1])
    assert_allclose((above + below) / 2, central_difference(first, x, step), rtol=1e-4)


def test_third_derivative_of_a_stationary_moment():
    def assets(beta):
        return m.mean(jh.stationary(standard(30, beta=beta, states=2, top=50.0), PRICES, method=jh.Lottery()), "assets")

    third_derivative_agrees(assets, 0.975, 1e-7)


def test_derivatives_of_a_failed_solve_do_not_agree():
    with pytest.raises(AssertionError, match="Both sides hold NaN"):
        third_derivative_agrees(lambda beta: jnp.sqrt(1 - beta), 1.5, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()])
def test_third_derivative_of_an_equilibrium(method):
    def capital(beta):
        return jh.equilibrium(jh.models.aiyagari(beta=beta, states=2, nodes=40, top=100.0), method=method).values["K"]

    third_derivative_agrees(capital, 0.95, 1e-7)


def test_memory_for_a_gradient_is_a_few_hundred_arrays_however_many_iterations():
    def assets(beta):
        return m.mean(jh.stationary(standard(500, beta=beta), PRICES, method=jh.Lottery()), "assets")

    stored = jax.eval_shape(lambda beta: jax.vjp(assets, beta)[1], 0.98)
    assert sum(leaf.size for leaf in jax.tree.leaves(stored)) < 200 * 7 * 500


def test_a_redundant_condition_is_refused_or_leaves_no_derivatives():
    class Twice(jh.Economy):
        level: float
        apart: float

        def guess(self):
            return {"x": 1.0, "y": 1.0}

        def conditions(self, past, now, future, totals):
            gap = now["x"] ** 0.3 * now["y"] ** 0.7 - self.level
            return {"one": gap, "other": 1e6 * (jnp.sin(now["x"]) * gap + self.apart * (now["x"] - now["y"]))}

    slope = jh.jit(jax.value_and_grad(lambda *x: jh.equilibrium(Twice(*x)).values["x"]))
    assert_allclose(slope(1.0, 1e-3), [1, 1])
    assert np.isnan(slope(1.0, 1e-13)[1])
    assert_allclose(slope(1.3, 1e-3), [1.3, 1])
    solved = jh.jit(jax.vmap(lambda level: jh.equilibrium(Twice(level, 0.0))))(jnp.linspace(1.01, 2, 50))
    assert not np.any(solved.ok) and np.any(solved.status == jh.Status.INVALID_INPUT)
