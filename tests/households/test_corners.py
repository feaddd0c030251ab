"""Results scale with the unit of account, a zero gives the limit of tiny numbers, and corners get their true cause."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet import moments as m

both_methods = pytest.mark.parametrize("method", [jh.DEGM(), jh.Lottery()], ids=["degm", "lottery"])


def two_incomes(method, poor=0.3, *, gamma=2.0, unit=1.0, low=0.0, r=0.02):
    income = jh.MarkovChain([poor, 1.0], [[0.5, 0.5], [0.05, 0.95]])
    grid = unit * jh.grids.geometric(low, 60.0, 200)
    household = jh.ConsumptionSaving(beta=0.96, gamma=gamma, income=income, grid=grid)
    return jh.stationary(household, {"r": r, "w": unit}, method=method)


@jh.jit
def in_units(people, unit):
    levels = [
        m.mean(people, "assets"),
        m.sd(people, "consumption"),
        m.quantile(people, "assets", 0.5),
        m.welfare(people),
    ]
    shares = [m.gini(people, "assets"), m.top_share(people, "assets", 0.1), m.mass_at_limit(people)]
    others = [m.sd(people, m.log("consumption")), m.autocorrelation(people, "consumption"), m.mpc(people)]
    return jnp.stack([x / unit for x in levels] + shares + others)


@both_methods
def test_results_scale_with_the_unit_of_account(method):
    rng = np.random.default_rng(0)
    for unit, gamma in zip(
        [1e-3, 1e7, 5e4, *10 ** rng.uniform(-3, 7, 3)], [10.0, 10.0, 5.0, 1.0, 0.5, 2.0], strict=True
    ):
        poor = rng.uniform(0.1, 0.6)
        scaled, plain = (in_units(two_incomes(method, poor, gamma=gamma, unit=x), x) for x in (float(unit), 1.0))
        assert_allclose(scaled, plain, rtol=1e-6, atol=1e-10)


@both_methods
def test_welfare_in_dollars(method):
    assert_allclose(m.welfare(two_incomes(method, gamma=5.0, unit=5e4)), 48_335, rtol=2e-4)


@both_methods
def test_zero_income_is_the_limit_of_tiny_ones(method):
    assert_allclose(m.welfare(two_incomes(method, 0.0)), 0.9399, rtol=1e-3)
    assert_allclose(m.sd(two_incomes(method, 0.0, gamma=1.0), m.log("consumption")), 0.3245, rtol=1e-2)
    for gamma in (17.0, 20.0):
        zero, tiny = (m.mean(two_incomes(method, poor, gamma=gamma), "assets") for poor in (0.0, 1e-7))
        assert_allclose(zero, tiny, rtol=1e-4)


@both_methods
def test_a_grid_may_start_at_the_natural_limit(method):
    assert_allclose(m.mean(two_incomes(method, low=-10.0, r=0.03), "assets"), -6.92, atol=0.01)


def test_the_retired_work_no_hours():
    one = jh.MarkovChain([1.0], [[1.0]])
    worker = jh.LaborSupply(
        beta=1.0, gamma=1.0, frisch=1.0, disutility=1.0, income=one, grid=jh.grids.geometric(0.0, 5.0, 100)
    )
    life = jh.LifeCycle(worker, survival=[1.0, 0.0], profiles={"income": [one, jh.MarkovChain([0.0], [[1.0]])]})
    everyone = jh.stationary(life, {"r": 0.0, "w": 1.0})
    assert_allclose(np.sum(everyone.mass * everyone.policy["hours"], axis=(1, 2)) / life.shares, [2**0.5, 0], atol=1e-5)


def test_a_discount_near_one_gives_a_finite_sum():
    people = two_incomes(jh.Lottery())
    total = m.discounted_sum(people, "consumption", discount=0.99999).mean
    assert_allclose(total * 1e-5, m.mean(people, "consumption"), rtol=1e-6)


def test_a_rounded_matrix_is_told_to_divide_by_its_sums():
    with pytest.raises(jh.SolveError, match="divid"):
        jh.MarkovChain([0.5, 1.0, 1.5], np.full((3, 3), 0.3333))
