"""A risky share: reference values, the rule of Merton and Samuelson, and its Pareto tail."""

import jax
import numpy as np
import pytest
from cases import central_difference
from properties import elimination
from richer import RICHER

import jaxhet as jh
from jaxhet import Status

m, CASE, PRICES = jh.moments, RICHER["risky_share"], {"r": 0.02, "w": 1.0}
CHANCES, RETURNS = np.array([0.25, 0.5, 0.25]), np.array([0.76, 1.02, 1.28])
slow = pytest.mark.slow


def near(expected, **tolerance):
    return pytest.approx(np.asarray(expected).tolist(), **tolerance)


def investor(kind=jh.ConsumptionSaving, returns=RETURNS, rows=(CHANCES,) * 3, low=0.0, top=200.0, nodes=300, **own):
    income = jh.rouwenhorst(3, persistence=0.9, sd=0.4).levels()
    saver = kind(**{"beta": 0.92, "gamma": 5.0, "income": income, "grid": jh.grids.geometric(low, top, nodes)} | own)
    return jh.RiskyShare(saver, relative_returns=jh.MarkovChain(returns, np.array(rows)))


@pytest.mark.reference
def test_it_matches_the_reference():
    totals = jh.stationary(investor(), PRICES).totals()
    for short, name in (("A", "savings"), ("C", "consumption"), ("risky", "risky_savings")):
        assert totals[name] == near(CASE["converged"][short], rel=0.005)
    assert totals["assets"] == near(totals["savings"] + 0.02 * totals["risky_savings"], abs=1e-9)
    assert totals["consumption"] + totals["savings"] == near(1 + 1.02 * totals["assets"], abs=1e-9)
    assert np.all(jh.stationary(investor(returns=RETURNS - 0.03), PRICES).policy["risky_share"] == 0)


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"rows": np.eye(3) / 2 + 1 / 6}, Status.INVALID_INPUT, "independent over time"),
        ({"returns": np.log(RETURNS)}, Status.INVALID_INPUT, "must be positive"),
        ({"low": -0.5}, Status.INVALID_INPUT, "starts at 0"),
        ({"returns": RETURNS + 0.2}, Status.NO_STATIONARY_DISTRIBUTION, "log wealth"),
        ({"top": 10.0}, Status.GRID_TOP_BINDS, "top of the grid"),
    ],
)
def test_failures_name_their_cause(changes, status, words):
    with pytest.raises(jh.SolveError, match=words) as failure:
        jh.stationary(investor(**changes), PRICES)
    assert failure.value.status == status


@slow
def test_without_income_the_share_is_that_of_merton_and_samuelson():
    life = jh.LifeCycle(investor(), survival=[1.0] * 9 + [0.0], newborn_assets=5.0)
    shares = jh.stationary(life, {"r": 0.02, "w": 0.0}).cohort(3).policy["risky_share"]
    np.testing.assert_allclose(shares, CASE["limiting_share"], atol=1e-7)
    assert investor().limiting_share == near(CASE["limiting_share"], abs=1e-10)


@slow
def test_recursive_preferences_nest_it_and_risk_aversion_sets_the_share():
    expected = jh.stationary(investor(nodes=100), PRICES)
    np.testing.assert_allclose(
        jh.stationary(investor(jh.EpsteinZin, nodes=100, eis=0.2), PRICES).mass, expected.mass, atol=1e-9
    )
    people = jh.stationary(investor(jh.EpsteinZin, nodes=100, top=1e5, eis=1.5), PRICES)
    np.testing.assert_allclose(people.policy["risky_share"][:, -1], CASE["limiting_share"], atol=2e-3)


@slow
def test_gradients_and_jacobians():
    @jh.jit
    def risky(x):
        return m.mean(jh.stationary(investor(nodes=60, gamma=5 * x, returns=RETURNS * x**0.1), PRICES), "risky_savings")

    assert jh.jit(jax.grad(risky))(1.0) == near(central_difference(risky, 1.0, 1e-6), rel=1e-5)
    people, rates = jh.stationary(investor(nodes=60), PRICES), 1e-6 * 0.8 ** np.arange(60)
    linear = jh.jacobians(people, ["r"], horizon=60)["risky_savings"]["r"] @ rates
    change = jh.transition(people, {"r": 0.02 + rates}).values["risky_savings"] - m.mean(people, "risky_savings")
    np.testing.assert_allclose(change, linear, atol=1e-3 * np.max(np.abs(linear)))
    assert 0 < m.mpc(people) < 1


@slow
def test_a_pareto_tail_stands_for_a_very_long_grid():
    own = {"beta": 0.92, "gamma": 2.0, "returns": RETURNS + 0.03}
    people = jh.stationary(investor(top=1e4, nodes=400, **own), PRICES, method=jh.Lottery(tail="pareto"))
    returns = 1.02 * (1 + people.household.limiting_share * (own["returns"] - 1))
    growth = (0.92 * CHANCES @ (1 / returns)) ** 0.5 * returns
    assert CHANCES @ growth**people.tail.exponent == near(1, abs=1e-9)
    assert 1 < people.tail.exponent < 2
    long = jh.stationary(investor(top=1e12, nodes=1100, **own), PRICES)
    for name in ("assets", "risky_savings", "consumption"):
        assert m.mean(people, name) == near(m.mean(long, name), rel=0.01)
    assert m.top_share(people, "assets", 0.01) == near(m.top_share(long, "assets", 0.01), rel=0.01)
    with pytest.raises(jh.SolveError, match="infinite"):
        m.variance(people, "assets")
    panel = m.simulate(people, agents=100_000, horizon=5, key=0)
    assert m.autocorrelation(panel, "risky_share", horizon=5) == near(
        m.autocorrelation(long, "risky_share", horizon=5), abs=0.02
    )
    bounds = jh.rate_bounds(people.household, {"w": 1.0})
    assert bounds.fat_tail < 0.02 < bounds.infinite_mean


@pytest.mark.parametrize("tolerance", [None, 1e-12, 1e-6])
def test_a_fat_tail_on_a_vast_grid_has_the_right_mean_or_is_refused(tolerance):
    for top in (1e8, 1e12, 1e16, 1e20):
        household = investor(top=top, nodes=300, beta=0.92, gamma=2.0, returns=RETURNS + 0.027)
        people = jh.stationary(household, PRICES, method=jh.Lottery(tail="truncate"), tolerance=tolerance, throw=False)
        if not people.ok and (top > 1e12 or tolerance == 1e-6):
            assert people.status == Status.DISTRIBUTION_NOT_CONVERGED
            continue
        grid, policy = np.asarray(people.grid), people.policy
        landed = [policy["savings"] + (x - 1) * policy["risky_savings"] for x in RETURNS + 0.027]
        saving = sum(chance * elimination.lottery(grid, x) for chance, x in zip(CHANCES, landed, strict=True))
        matrix = elimination.jointly(np.repeat(household.chain.transition, grid.size, axis=0), saving)
        exact = elimination.stationary(matrix, grid.size).reshape(3, -1).sum(axis=0) @ grid
        assert m.mean(people, "assets") == near(exact, rel=1e-3)


@slow
def test_an_equilibrium():
    economy = jh.Aiyagari(investor(nodes=100, top=2000.0), alpha=0.36, delta=0.08, gap="external")
    solved = jh.equilibrium(economy)
    assert solved.values["K"] == near(m.mean(solved.population, "savings"), rel=0.03)


@slow
def test_long_histories_draw_the_returns():
    people = jh.stationary(investor(returns=RETURNS + 0.02), PRICES)
    found = m.time_average(people, "savings", key=0, periods=50_000)
    assert abs(found.value - people.totals()["savings"]) < 4 * found.standard_error < 0.03 * found.value
