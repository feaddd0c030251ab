"""Moments under DEGM on 150 nodes, against lotteries on 5000."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
PRICES = {"r": 0.01, "w": 0.89}
STANDARD = {"beta": 0.98195, "gamma": 1.0, "persistence": 0.966}


def solve(nodes, method, beta, gamma, persistence):
    income, grid = jh.rouwenhorst(7, persistence=persistence, sd=0.5).levels(), jh.grids.geometric(0.0, 200.0, nodes)
    return jh.stationary(jh.ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=grid), PRICES, method=method)


@functools.cache
def both(**changes):
    return solve(150, jh.DEGM(), **STANDARD | changes), solve(5000, jh.Lottery(), **STANDARD | changes)


def agree(moment, *, rtol=0.0, atol=0.0, **changes):
    assert_allclose(*map(moment, both(**changes)), rtol=rtol, atol=atol)


@pytest.mark.parametrize("name", ["assets", "consumption"])
def test_cross_sections(name):
    agree(lambda p: [m.mean(p, name), m.sd(p, name)], rtol=2e-4)
    agree(
        lambda p: [m.gini(p, name), *m.top_share(p, name, [0.1, 0.01, 0.001]), *m.lorenz(p, name, [0.3, 0.5, 0.7])],
        atol=1e-4,
    )
    agree(lambda p: m.quantile(p, name, [0.75, 0.9, 0.99]), rtol=2e-3)
    agree(lambda p: m.mean(p, name, where=m.rank_band(p, name, 0.5, 0.9)), rtol=3e-4)
    agree(m.mass_at_limit, atol=2e-3)


def test_quantiles_invert_the_cdf_and_stop_on_the_atom():
    people = both()[0]
    assert_allclose(m.cdf(people, "assets", m.quantile(people, "assets", [0.75, 0.9, 0.99])), [0.75, 0.9, 0.99])
    assert np.all(m.quantile(people, "assets", [0.0, 0.1, 0.2]) == 0)


@pytest.mark.parametrize(
    "changes",
    [{}, pytest.param({"beta": 0.975, "gamma": 2.0, "persistence": 0.9}, marks=pytest.mark.slow)],
    ids=["standard", "other"],
)
@pytest.mark.parametrize("name", ["assets", pytest.param("consumption", marks=pytest.mark.slow)])
def test_autocorrelations_and_transitions_are_within_three_tenths_of_a_point(name, changes):
    agree(lambda p: m.autocorrelation(p, name, horizon=[1, 2, 15]), atol=0.003, **changes)
    agree(
        lambda p: m.autocorrelation(p, name, horizon=2, where=m.rank_band(p, "assets", 0.0, 0.3)), atol=0.003, **changes
    )
    agree(lambda p: m.transitions(p, name, horizon=9, bins=10), atol=0.003, **changes)
    found = m.transitions(both(**changes)[0], name, horizon=9, bins=10)
    assert_allclose([found.sum(axis=0), found.sum(axis=1)], 1, atol=1e-10)
    assert found.min() >= 0


def test_arrays_on_either_grid_serve_as_variables_and_groups():
    people = both()[0]
    by_name = m.autocorrelation(people, "consumption", horizon=2)
    assert_allclose(m.autocorrelation(people, people.policy["consumption"], horizon=2), by_name, atol=1e-5)
    assert_allclose(m.mean(people, m.rank_band(people, "consumption", 0.5, 0.9)), 0.4)
    assert_allclose(m.group_size(people, people.policy["assets"] > 3), 1 - m.cdf(people, "assets", 3.0), atol=0.01)


def test_mpcs_agree_and_add_up_to_the_windfall():
    agree(lambda p: [m.mpc(p), m.mpc(p, horizon=1), m.mpc(p, size=0.1)], atol=3e-3)
    people = both()[0]
    spent = m.discounted_sum(people, "consumption", discount=1 / 1.01).expected
    assert_allclose(
        np.diff(spent)[:, :-200] / np.diff(m.follow(people, horizon=0).policy["assets"])[:, :-200], 1.01, atol=1e-3
    )


@pytest.mark.slow
def test_quantiles_and_mobility_have_useful_derivatives():
    def moments(beta):
        people = solve(150, jh.DEGM(), **STANDARD | {"beta": beta})
        rich = m.rank_band(people, "consumption", 0.8, 1.0)
        return jnp.array(
            [
                m.quantile(people, "assets", 0.9),
                m.quantile(people, "assets", 0.5, where=rich),
                m.top_share(people, "assets", 0.01),
                m.autocorrelation(people, "consumption", horizon=5),
                m.transitions(people, "assets", horizon=9, bins=5)[4, 3],
            ]
        )

    with_slope, beta, step = jh.jit(lambda beta: jax.jvp(moments, (beta,), (1.0,))), STANDARD["beta"], 1e-4
    differences = (with_slope(beta + step)[0] - with_slope(beta - step)[0]) / (2 * step)
    assert_allclose(with_slope(beta)[1], differences, rtol=0.02)
