"""The atom that a borrowing spread leaves at zero, under DEGM, against lotteries on many more nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from richer import two_incomes

import jaxhet as jh

m = jh.moments
PRICES = {"r": 0.01, "w": 1.0}
pytestmark = pytest.mark.slow


def borrower(nodes=100, spread=0.08, **options):
    grid = jnp.concatenate([np.linspace(-0.6, 0, nodes // 4 + 1)[:-1], jh.grids.geometric(0.0, 40.0, 3 * nodes // 4)])
    income = jh.rouwenhorst(7, persistence=0.8, sd=0.45).levels()
    return jh.ConsumptionSaving(beta=0.92, gamma=1.5, income=income, grid=grid, borrowing_spread=spread, **options)


def shares(people):
    return [m.mean(people, lambda p: p["assets"] < 0), m.mean(people, lambda p: p["assets"] == 0)]


@pytest.mark.parametrize("sliver", [None, 1e-7])
def test_the_atom_is_whole_in_a_distribution_of_lumps(sliver):
    grid = np.union1d(jh.grids.geometric(-1.0, 20.0, 200), 0.0)
    if sliver:
        grid[np.searchsorted(grid, 0) + 1] = sliver
    household = jh.ConsumptionSaving(beta=0.92, gamma=2.0, income=two_incomes(0.3), grid=grid, borrowing_spread=0.15)
    assert_allclose(shares(jh.stationary(household, {"r": 0.0, "w": 1.0})), [0.224, 0.036], atol=4e-3)


def test_moments_agree_with_many_lotteries():
    people, truth = jh.stationary(borrower(), PRICES), jh.stationary(borrower(4000), PRICES, method=jh.Lottery())
    assert_allclose(shares(people), shares(truth), atol=2e-3)
    assert_allclose(people.totals()["savings"], people.totals()["assets"], atol=1e-13)
    assert m.quantile(people, "assets", shares(truth)[0] + shares(truth)[1] / 2) == 0
    moments = [m.mass_at_limit, m.mpc, m.welfare, lambda x: m.sd(x, "assets"), lambda x: m.mean(x, "intermediation")]
    for moment in (*moments, lambda x: m.correlation(x, "assets", m.lead("assets", 3))):
        assert_allclose(moment(people), moment(truth), rtol=0.01)


def test_gradients_jacobians_and_paths_agree_with_many_lotteries():
    def responses(nodes, method):
        def savings(spread):
            return jh.stationary(borrower(nodes, spread), PRICES, method=method).totals()["savings"]

        people = jh.stationary(borrower(nodes), PRICES, method=method)
        jacobian = jh.jacobians(people, ["borrowing_spread"], horizon=12, outputs=["savings"])["savings"]
        path = jh.transition(people, {"w": 1 - 0.1 * 0.5 ** np.arange(12)}).values
        assert_allclose(path["assets"][1:], path["savings"][:-1], atol=1e-12)
        slopes = jh.jit(jax.vmap(jax.grad(savings)))(jnp.array([0.03, 0.08]))
        return slopes, jacobian["borrowing_spread"], path["savings"] - path["assets"][0]

    for found, truth in zip(responses(100, jh.DEGM()), responses(2000, jh.Lottery()), strict=True):
        assert_allclose(found, truth, atol=0.01 * np.max(np.abs(truth)))


@pytest.mark.parametrize(
    "build",
    [
        lambda n: borrower(n, death=0.05),
        lambda n: jh.Types([borrower(n), borrower(n, None)]),
        lambda n: jh.LifeCycle(borrower(n), survival=[1] * 9 + [0], profiles={"beta": np.linspace(0.85, 1, 10)}),
        lambda n: jh.LifeCycle(borrower(n, limit=0.0), survival=[1] * 9 + [0], profiles={"limit": [-0.31] * 9 + [0]}),
    ],
    ids=["death", "types", "life cycle", "limits by age"],
)
def test_other_populations_agree_with_many_lotteries(build):
    people, truth = jh.stationary(build(160), PRICES), jh.stationary(build(4000), PRICES, method=jh.Lottery())
    assert_allclose(shares(people), shares(truth), atol=5e-3)
    assert_allclose(m.mean(people, "savings"), m.mean(truth, "savings"), atol=1e-3)
