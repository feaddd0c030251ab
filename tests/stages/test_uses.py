"""Uses of a period with a move after saving, which a simulation off the grid would miss."""

import pytest
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.stages import Period, Remap

m = jh.moments
INCOME = jh.MarkovChain([0.5, 1.2], [[0.7, 0.3], [0.2, 0.8]])
PRICES = {"r": 0.01, "w": 1.0}


class Levied(jh.StagedHousehold):
    household: jh.ConsumptionSaving
    kept: float
    gift: float = 0.0

    def period(self):
        own = self.household.period()
        levy = Remap("assets", lambda points, inputs: self.kept * points["assets"] + self.gift)
        return Period(own.space, [*own.stages[:-1], levy, own.stages[-1]])


def saver():
    return jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=INCOME, grid=jh.grids.geometric(0.0, 30.0, 200))


def test_a_levy_on_savings_is_a_lower_return():
    people = jh.stationary(Levied(saver(), 0.98), PRICES)
    plain = jh.stationary(saver(), PRICES | {"r": 1.01 * 0.98 - 1}, method=jh.Lottery())
    assert_allclose(people.totals()["savings"], plain.totals()["savings"], rtol=5e-3)
    assert_allclose(m.path_mean(people, "assets", periods=150)[-1], people.totals()["assets"], rtol=1e-6)
    with pytest.raises(jh.SolveError, match="cannot be simulated off the grid"):
        m.simulate(people, key=0, agents=10, horizon=2, off_grid=True)
    with pytest.raises(jh.SolveError, match="cannot be simulated off the grid"):
        m.time_average(people, "assets", key=0)


def test_only_the_top_of_a_grid_may_truncate_a_remap():
    def status(gift, tail):
        return jh.stationary(Levied(saver(), 1.0, gift), PRICES, method=jh.Lottery(tail=tail), throw=False).status

    assert status(-0.05, "truncate") == jh.Status.INVALID_INPUT
    assert status(40.0, None) == jh.Status.GRID_TOP_BINDS
