"""Survival that depends on the state, and dynasties."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

import jaxhet as jh

m = jh.moments
PRICES = {"r": 0.03, "w": 1.0}
MATRIX, PAY = np.array([[0.8, 0.2], [0.1, 0.9]]), np.array([0.5, 1.3])
FRAIL = np.outer([0.95, 0.9, 0.8, 0.7, 0.0], [0.8, 1.0])
HEIRS = np.array([[0.7, 0.3], [0.2, 0.8]])


def saver(nodes=60, **options):
    grid = jh.grids.geometric(0, 25, nodes)
    return jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=jh.MarkovChain(PAY, MATRIX), grid=grid, **options)


def dynasty(nodes=60, inherited=0.9):
    heirs, glow = jh.Dynasty(transition=HEIRS, inherited=inherited), jh.WarmGlow(strength=3.0, shift=0.3)
    return jh.LifeCycle(
        saver(nodes), survival=FRAIL, earnings_profile=[1, 1.5, 1.5, 0.4, 0.4], bequest=glow, dynasty=heirs
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()], ids=["Lottery", "DEGM"])
def test_survival_by_state_selects_the_living_and_discounts(method):
    everyone = jh.stationary(jh.LifeCycle(saver(), survival=FRAIL), PRICES, method=method)
    alive = [np.array([1, 2]) / 3]
    for survival in FRAIL[:-1]:
        alive.append(alive[-1] * survival @ MATRIX)
    assert_allclose(everyone.mass.sum(axis=2), alive / np.sum(alive), rtol=1e-10)
    earnings = np.array(alive) @ PAY
    assert_allclose(m.profile(everyone.cohort(0), "earnings").mean, earnings / np.sum(alive, axis=1), rtol=1e-8)
    assert_allclose(m.discounted_sum(everyone.cohort(0), "earnings", discount=1.0).mean, earnings.sum(), rtol=1e-8)
    assert_allclose(m.mean(everyone, m.lead("earnings")), earnings[1:].sum() / np.sum(alive[1:]), rtol=1e-8)
    betas = {"beta": 0.95 * np.where(FRAIL > 0, FRAIL, 1)}
    impatient = jh.ConsumptionSaving(beta=[1, 1], gamma=2.0, income=saver().income, grid=saver().grid)
    same = jh.stationary(jh.LifeCycle(impatient, survival=[1, 1, 1, 1, 0], profiles=betas), PRICES, method=method)
    assert_allclose(everyone.policy["savings"], same.policy["savings"], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()], ids=["Lottery", "DEGM"])
def test_death_by_state_is_a_long_life_cycle(method):
    death = np.array([0.4, 0.15])
    household = saver(death=death, annuities=False)
    people = jh.stationary(household, PRICES, method=method)
    life = jh.LifeCycle(saver(), survival=np.vstack([np.tile(1 - death, (119, 1)), [0, 0]]))
    everyone = jh.stationary(life, PRICES, method=method)
    assert_allclose(people.mass.sum(axis=1), everyone.mass.sum(axis=(0, 2)), rtol=1e-8)
    assert_allclose(people.totals()["savings"], everyone.totals()["savings"], rtol=1e-7)
    assert_allclose(household.mean_efficiency(), people.totals()["earnings"], rtol=1e-10)
    assert_allclose(*(m.autocorrelation(x, "earnings", horizon=2) for x in (people, everyone)), rtol=1e-6)

    path = jh.transition(people, {"r": [0.05, 0.04, 0.03]}, horizon=10)
    assert_allclose(path.mass.sum(axis=(1, 2)), 1, rtol=1e-12)
    with pytest.raises(jh.SolveError, match="how many die and are born"):
        jh.transition(people, {"death": [1.1 * death, death]})
    frailer = jh.stationary(saver(death=[0.5, 0.15], annuities=False), PRICES, method=method)
    with pytest.raises(jh.SolveError, match="Survival depends on the state"):
        jh.transition(people, final=frailer, horizon=10)


def test_what_cannot_go_together_says_why():
    for build, cause in (
        (lambda: saver(death=[0.1, 0.2]), "annuities=False"),
        (lambda: saver(death=[0.1, 0.2, 0.3], annuities=False), "each of the 2 income states"),
        (lambda: jh.LifeCycle(saver(), survival=FRAIL, annuities=True), "annuities=False"),
        (lambda: jh.LifeCycle(saver(), survival=FRAIL, dynasty=jh.Dynasty(), population_growth=0.01), "one heir"),
        (lambda: jh.LifeCycle(saver(floor=0.1), survival=FRAIL, dynasty=jh.Dynasty()), "concave"),
        (lambda: jh.stationary(dynasty(), PRICES, method=jh.DEGM()), "Use method=Lottery"),
    ):
        with pytest.raises(jh.SolveError, match=cause):
            build()


def simulated_families(everyone, age, families=200_000, generations=12):
    """Wealth at `age` in the last two generations, with continuous assets; NaN for those who die sooner."""
    rng, grid, savings = np.random.default_rng(0), np.asarray(everyone.grid), np.asarray(everyone.policy["savings"])
    state, assets, seen = np.zeros(families, int), np.zeros(families), []
    for _ in range(generations):
        alive = np.ones(families, bool)
        for h, survival in enumerate(FRAIL):
            seen += [np.where(alive, assets, np.nan)] * (h == age)
            saved = np.choose(state, [np.interp(assets, grid, row) for row in savings[h]])
            assets = np.where(alive, saved, assets)
            alive &= rng.random(families) < survival[state]
            state = np.where(alive, rng.random(families) < MATRIX[state, 1], state)
        state, assets = (rng.random(families) < HEIRS[state, 1]).astype(int), 0.9 * assets
    return seen[-2:]


@pytest.mark.slow
def test_the_rank_correlation_between_generations_matches_a_simulation():
    everyone = jh.stationary(dynasty(300), PRICES)
    totals, newborn = everyone.totals(), everyone.household.shares[0] * m.mean(everyone.cohort(0), "assets")
    assert_allclose(newborn, 0.9 * (totals["net_estates"] + newborn), rtol=1e-10)
    parent, child = simulated_families(everyone, age=2)
    both, family = ~np.isnan(parent + child), m.family(everyone, age=2)
    assert_allclose(m.mean(family, "assets"), np.nanmean(child), rtol=5e-3)
    assert_allclose(m.rank_correlation(family, "assets"), spearmanr(parent[both], child[both])[0], atol=8e-3)
    assert_allclose(m.autocorrelation(family, "assets"), np.corrcoef(parent[both], child[both])[0, 1], atol=8e-3)
    panel = m.simulate(family, key=0, agents=50_000, horizon=1, variables=["assets"])
    assert_allclose(m.rank_correlation(panel, "assets"), m.rank_correlation(family, "assets"), atol=0.02)


@pytest.mark.slow
def test_a_dynasty_is_differentiable():
    def wealth(inherited):
        return jh.stationary(dynasty(inherited=inherited), PRICES).totals()["assets"]

    assert_allclose(jh.jit(jax.grad(wealth))(0.9), (wealth(0.9 + 1e-6) - wealth(0.9 - 1e-6)) / 2e-6, rtol=1e-6)
