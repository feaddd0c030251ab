"""A search that fails says why, and one that succeeds is as exact as was asked."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from cases import standard
from numpy.testing import assert_allclose

import jaxhet as jh


class Repeating(jh.Economy):
    def guess(self):
        return {f"x{k}": 0.5 for k in range(17)}

    def conditions(self, past, now, future, totals):
        own = {f"own_{k}": now[f"x{k}"] - k - 0.1 * now["x16"] for k in range(15)}
        return {"first": now["x15"] + now["x16"] - 1, **own, "second": 2 - 2 * now["x15"] - 2 * now["x16"]}


def test_two_conditions_that_are_the_same_are_named():
    with pytest.raises(jh.SolveError, match=r"not locally unique.*: first second\.") as failure:
        jh.equilibrium(Repeating())
    assert "own_" not in str(failure.value)


class Jumping(jh.Economy):
    def guess(self):
        return {"price": 0.5}

    def conditions(self, past, now, future, totals):
        return {"demand": 1 - now["price"] + jnp.where(now["price"] < 1, 0.25, -0.5)}


def test_a_market_that_jumps_across_zero_gives_both_sides():
    with pytest.raises(jh.SolveError, match="demand jumps across zero") as failure:
        jh.equilibrium(Jumping())
    sides = re.search(r"from (\S+) at price = (\S+) to (\S+) at", str(failure.value)).groups()
    assert_allclose([*sorted(map(float, sides[::2])), float(sides[1])], [-0.5, 0.25, 1], atol=1e-6)


class Rooted(jh.Economy):
    area: float

    def guess(self):
        return {"side": 1.0, "other": 1.0}

    def conditions(self, past, now, future, totals):
        return {"easy": now["other"] - 1, "square": now["side"] ** 2 - self.area}


def test_a_path_that_fails_names_its_worst_condition_and_how_far_it_came():
    with pytest.raises(jh.SolveError, match="worst condition is square at date 2, with a residual of") as failure:
        jh.transition(jh.equilibrium(Rooted(1.0)), {"area": [1.0, 1.0, -1.0, 1.0]}, horizon=8)
    assert failure.value.status == jh.Status.TRANSITION_NOT_CONVERGED
    assert 45 <= int(re.search(r"(\d+)% of the shock was solved", str(failure.value))[1]) <= 51


class Illiquid(jh.Economy):
    household: jh.Household
    bonds: float

    def guess(self):
        return {"r": -0.02}

    def inputs(self, past, now):
        others = {"r_illiquid": 0.02} if isinstance(self.household, jh.TwoAsset) else {}
        return {"r": past["r"], "w": 1.0, **others}

    def conditions(self, past, now, future, totals):
        return {"bonds": totals["liquid_savings" if "liquid_savings" in totals else "savings"] - self.bonds}


def saver():
    return standard(20, states=3, beta=0.93, gamma=2.0, top=40.0)


RICHER = {
    "hours": lambda: jh.LaborSupply(
        beta=0.93, gamma=2.0, frisch=0.5, disutility=1.0, income=saver().income, grid=saver().grid
    ),
    "recursive": lambda: jh.EpsteinZin(beta=0.93, gamma=4.0, eis=0.5, income=saver().income, grid=saver().grid),
    "choice": lambda: jh.DiscreteChoice(saver(), taste_scale=0.3, costs=[[0.0, 0.5]], input_profiles={"w": [0.5, 1]}),
    "life cycle": lambda: jh.LifeCycle(saver(), survival=[1] * 5 + [0]),
    "two assets": lambda: jh.TwoAsset(
        saver(), illiquid_grid=jh.grids.geometric(0.0, 60.0, 20), adjustment=jh.ConvexCost(0.25, 2.0, 2.0)
    ),
    "random adjustment": lambda: jh.TwoAsset(
        saver(), illiquid_grid=jh.grids.geometric(0.0, 60.0, 20), adjustment=jh.RandomAdjustment(probability=0.2)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RICHER)
def test_no_liquidity_is_refused_for_any_household_and_a_little_is_not(name):
    for guess in (-0.9, -0.02):
        with pytest.raises(jh.SolveError, match="not locally unique"):
            jh.equilibrium(Illiquid(RICHER[name](), 0.0), method=jh.Lottery(), guess={"r": guess})
    assert jh.equilibrium(Illiquid(RICHER[name](), 0.05), method=jh.Lottery()).ok


def mortal_economy(nodes=60):
    income = jh.rouwenhorst(3, persistence=0.9, sd=0.5).levels()
    grid = jh.grids.geometric(0.0, 200.0, nodes)
    return jh.Aiyagari(
        jh.ConsumptionSaving(beta=0.96, gamma=2.0, income=income, grid=grid, death=0.02), alpha=0.36, delta=0.08
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.DEGM(), jh.Lottery()], ids=["DEGM", "Lottery"])
def test_the_goods_market_clears_on_paths_of_death_and_of_income_risk(method):
    solved = jh.equilibrium(mortal_economy(), method=method)
    fading = 0.8 ** np.arange(40)
    usual = np.asarray(solved.economy.household.income.transition)
    paths = {
        "household.death": 0.02 + 0.02 * fading,
        "household.income.transition": usual + 0.3 * fading[:, None, None] * (np.eye(3)[0] - usual),
    }
    for name, path in paths.items():
        found = jh.transition(solved, {name: path}, horizon=400).values
        assert np.ptp(found["K"]) > 0.01
        assert np.max(np.abs(found["goods_market"])) < 1e-7


@pytest.mark.slow
def test_an_equilibrium_and_a_path_meet_a_tolerance():
    exact = jh.equilibrium(mortal_economy(), tolerance=1e-13)
    loose = jh.equilibrium(mortal_economy(), tolerance=1e-5)
    assert_allclose(loose.values["K"], exact.values["K"], rtol=1e-5)
    shock = {"productivity": 1 + 0.05 * 0.8 ** np.arange(40)}
    tight, rough = (jh.transition(exact, shock, horizon=300, tolerance=x) for x in (1e-12, 1e-5))
    assert tight.residual < 1e-10 < rough.residual
    assert_allclose(rough.values["K"], tight.values["K"], rtol=1e-5)


@pytest.mark.slow
def test_an_equilibrium_path_of_30_000_dates_repeats_a_short_one():
    solved, shock = jh.equilibrium(mortal_economy(30), method=jh.Lottery()), 1 + 0.05 * 0.8 ** np.arange(100)
    late = np.concatenate([np.ones(600), shock])
    short = jh.transition(solved, {"productivity": late}, horizon=1000).values["K"]
    twice = np.concatenate([late, np.ones(19_300), late])
    long = jh.transition(solved, {"productivity": twice}, horizon=30_000).values["K"]
    assert_allclose(long[:900], short[:900], rtol=1e-7)
    assert_allclose(long[20_000:20_900], short[:900], rtol=1e-7)
