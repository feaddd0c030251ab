"""A life cycle with permanent income, against a short life whose every history is followed in levels."""

import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxhet as jh

m = jh.moments
BETA, GAMMA, GROSS, TREND, START = 0.97, 3.0, 1.03, 1.02, 0.3
SURVIVAL, GROWTH, PRICES = [0.95, 0.9, 0.0], [1.0, 1.1, 0.6], {"r": GROSS - 1, "w": 1.0}
TRANSITORY, PERMANENT = (0.7, 1.3), (0.8, 1.2)
SHOCKS = list(itertools.product(TRANSITORY, PERMANENT))


def life(beta=BETA, **options):
    transitory, permanent = (jh.MarkovChain(x, [[0.5, 0.5]] * 2) for x in (TRANSITORY, PERMANENT))
    grid = jh.grids.geometric(0.0, 8.0, 300)
    saver = jh.PermanentIncome(
        beta=beta, gamma=GAMMA, transitory=transitory, permanent=permanent, trend=TREND, grid=grid
    )
    return jh.LifeCycle(saver, survival=SURVIVAL, profiles={"growth": GROWTH}, **options)


def next_states(age, savings, income):
    grown = [(shock, income * GROWTH[age + 1] * lasting) for shock, lasting in SHOCKS]
    return [(GROSS * savings + shock * later, later) for shock, later in grown]


def consumption(age, cash, income):
    """The Euler equation in levels, with no grid and no normalisation."""
    if age == 2:
        return cash

    def gap(savings):
        later = np.mean([consumption(age + 1, *state) ** -GAMMA for state in next_states(age, savings, income)])
        return (cash - savings) ** -GAMMA - BETA * SURVIVAL[age] * GROSS * later

    return cash if gap(0.0) >= 0 else cash - brentq(gap, 0.0, cash * (1 - 1e-6), xtol=1e-12)


@functools.cache
def histories():
    """At each age, the equally likely levels of consumption and of permanent income, over the newborns' of today."""
    states, found = [(GROSS * START + shock, 1.0) for shock in TRANSITORY], []
    for age in range(3):
        spent = [consumption(age, *state) for state in states]
        found.append(np.array([spent, [income for _, income in states]]) / TREND**age)
        saved = zip(states, spent, strict=True)
        states = [x for (cash, income), c in saved for x in next_states(age, cash - c, income)] if age < 2 else []
    return found


@pytest.mark.parametrize("method", [jh.Lottery(), pytest.param(jh.DEGM(), marks=pytest.mark.slow)])
def test_levels_by_age_and_pooled_match_every_history(method):
    everyone = jh.stationary(life(newborn_assets=START), PRICES, method=method)
    for age, (spent, income) in enumerate(histories()):
        cohort = everyone.cohort(age)
        assert_allclose(m.mean(cohort, "consumption"), spent.mean(), rtol=1e-4)
        assert_allclose(m.variance(cohort, "consumption"), spent.var(), rtol=2e-3)
        assert_allclose(m.mean(cohort, "normalized_consumption"), np.mean(spent / income), rtol=1e-4)
    first, second = (life().shares @ np.array([np.mean(x[0] ** k) for x in histories()]) for k in (1, 2))
    assert_allclose(everyone.totals()["consumption"], first, rtol=1e-4)
    assert_allclose(m.variance(everyone, "consumption"), second - first**2, rtol=2e-3)


def test_simulated_lives_give_the_variance_of_log_consumption():
    everyone = jh.stationary(life(newborn_assets=START), PRICES, method=jh.Lottery())
    panel = m.simulate(everyone.cohort(0), key=0, agents=50_000, horizon=2, variables="consumption", deaths=False)
    exact = [np.var(np.log(spent)) for spent, _ in histories()]
    assert_allclose(np.var(np.log(panel.records["consumption"]), axis=1), exact, rtol=0.03)
    with pytest.raises(jh.SolveError, match="simulated from birth"):
        m.simulate(everyone.cohort(1), key=0, agents=10, variables="consumption")


@pytest.mark.slow
def test_an_economy_clears_its_goods_market_at_rest_and_on_a_path():
    def solve(beta):
        return jh.equilibrium(jh.Aiyagari(life(beta, annuities=True, population_growth=0.02), alpha=0.3, delta=0.5))

    solved = solve(BETA)
    path = jh.transition(solved, {"productivity": 1 + 0.02 * 0.5 ** np.arange(30)})
    assert_allclose(np.append(path.values["goods_market"], solved.values["goods_market"]), 0, atol=1e-8)
    up, down = (solve(BETA + step).values["K"] for step in (1e-3, -1e-3))
    assert_allclose(jh.jit(jax.grad(lambda beta: solve(beta).values["K"]))(BETA), (up - down) / 2e-3, rtol=1e-2)
    with pytest.raises(jh.SolveError, match="only means of levels"):
        m.variance(path.population(1), "consumption")


@pytest.mark.parametrize("options", [{"dynasty": jh.Dynasty()}, {"bequest": jh.WarmGlow(strength=1.0, gamma=2.0)}])
def test_what_would_not_scale_with_permanent_income_is_refused(options):
    with pytest.raises(jh.SolveError, match="must scale with it"):
        life(**options)
