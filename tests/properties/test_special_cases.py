"""Cases whose answers follow from theory, in combinations that the random draws do not reach."""

import numpy as np
import pytest
from cases import iid
from numpy.testing import assert_allclose

import jaxhet as jh

GRID = jh.grids.geometric(0.0, 400.0, 60)


def test_a_recursive_investor_with_expected_utility_saves_as_any_other_in_any_unit_of_money():
    def solve(kind, wage, **own):
        saver = kind(beta=0.9, gamma=5.0, income=iid(0.6, 1.4), grid=wage * GRID, **own)
        totals = jh.stationary(jh.RiskyShare(saver, relative_returns=iid(0.84, 1.2)), {"r": 0.02, "w": wage}).totals()
        return np.array([totals["savings"], totals["risky_savings"]]) / wage

    expected = solve(jh.ConsumptionSaving, 1.0)
    for wage in (1.0, 3.0, 100.0):
        assert_allclose(solve(jh.EpsteinZin, wage, eis=0.2), expected, rtol=1e-8)


def growing(gamma):
    shocks = {"transitory": iid(0.5, 1.5), "permanent": iid(0.95, 1.05)}
    return jh.PermanentIncome(beta=0.92, gamma=gamma, growth=1.01, death=0.1, grid=GRID, **shocks)


def solve(household):
    return jh.stationary(household, {"r": 0.02, "w": 1.0}, method=jh.Lottery())


def test_risk_aversion_cannot_move_under_permanent_income():
    """With `gamma` today and `gamma'` tomorrow, the Euler equation keeps a factor `P^(gamma - gamma')`."""
    people = solve(growing(2.0))
    with pytest.raises(jh.SolveError, match="With permanent income, 'gamma' cannot vary"):
        jh.transition(people, {"gamma": [3.0, 2.0]})
    with pytest.raises(jh.SolveError, match="With permanent income, 'gamma' cannot vary"):
        jh.jacobians(people, ["gamma"], horizon=3, outputs=["savings"])
    types = solve(jh.Types([growing(2.0), growing(3.0)], shares=[0.5, 0.5]))
    with pytest.raises(jh.SolveError, match="With permanent income"):
        jh.transition(types, {"households.1.gamma": [2.0, 3.0]})


def test_risk_aversion_may_change_for_ever_under_permanent_income():
    new = solve(growing(3.0))
    path = jh.transition(solve(growing(2.0)), final=new, horizon=3)
    assert_allclose(path.policy["normalized_savings"][0], new.policy["normalized_savings"], atol=1e-8)
