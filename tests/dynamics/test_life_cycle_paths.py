"""Life cycles in motion: the pension reform against its reference, and Jacobians against differentiated paths."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
REFERENCE = json.loads((Path(__file__).parents[1] / "reference/richer-households.json").read_text())["pension_reform"]
REFORM = np.interp(np.arange(100), [1, 5], [0.6, 0.35])
PRICES = {"r": 0.03, "w": 1.0, "transfer": 0.1}
SURVIVAL = [0.95, 0.9, 0.8, 0.7, 0.0]


def saver(debts=(), **options):
    income = jh.rouwenhorst(2, persistence=0.8, sd=0.4).levels()
    grid = np.append(debts, jh.grids.geometric(0, 12, 40))
    return jh.ConsumptionSaving(beta=0.97, gamma=2.0, income=income, grid=grid, **options)


def life_of(household, survival=SURVIVAL, **options):
    return jh.LifeCycle(household, survival=survival, earnings_profile=[1.0, 1.5, 1.5, 0.3, 0.3], **options)


def reform(method):
    old, new = (jh.equilibrium(jh.models.pensions(replacement=x), method=method) for x in (0.6, 0.35))
    return old, new, jh.transition(old, {"replacement": REFORM}, final=new)


@pytest.fixture(scope="module")
def reformed():
    return reform(jh.Lottery())


@pytest.mark.reference
def test_the_pension_reform_matches_the_reference(reformed):
    old, new, path = reformed
    for solved, name in ((old, "initial"), (new, "final")):
        assert_allclose([solved.values[key] for key in REFERENCE[name]], list(REFERENCE[name].values()), rtol=1e-8)
    expected = REFERENCE["path"]
    for name in ("K", "estates", "C", "r"):
        assert_allclose(path.values[name][np.array(expected["dates"])], expected[name], rtol=1e-7)
    assert_allclose(path.values["goods_market"], 0, atol=1e-9)
    for date in (0, 5):
        found = [m.mean(path.population(date).cohort(age), "consumption") for age in expected["ages"]]
        assert_allclose(found, expected[f"consumption_of_those_ages_at_date_{date}"], rtol=1e-7)


@pytest.mark.slow
def test_the_reform_under_degm_matches_a_fine_grid():
    path = reform(jh.DEGM())[2]
    assert_allclose(path.values["K"][np.array(REFERENCE["path"]["dates"])], REFERENCE["converged"]["K"], rtol=2e-5)
    assert_allclose(path.values["goods_market"], 0, atol=1e-9)
    later = m.mean(path.population(5).cohort(7), "consumption")
    assert_allclose(m.mean(path.population(2).cohort(4), m.lead("consumption", 3)), later, rtol=1e-4)


@pytest.mark.slow
def test_jacobians_match_the_reference(reformed):
    everyone = reformed[0].population
    for table, by_age in (("jacobians", False), ("jacobians_by_age", True)):
        found = jh.jacobians(everyone, horizon=40, outputs=["savings", "consumption"], by_age=by_age)
        entries, *expected = REFERENCE[table].items()
        for name, values in expected:
            outcome, price = name.split("_")
            assert_allclose(found[outcome][price][tuple(np.array(entries[1]).T)], values, atol=1e-7, err_msg=name)


@pytest.mark.slow
def test_moments_follow_a_cohort_through_the_dates(reformed):
    old, new, path = reformed
    cohort = path.population(2).cohort(4)
    diagonal = [m.mean(path.population(2 + k).cohort(4 + k), "consumption") for k in range(12)]
    assert_allclose(m.profile(cohort, "consumption").mean, diagonal, rtol=1e-10)
    assert_allclose(m.mean(cohort, m.lag("consumption", 2)), m.mean(path.population(0).cohort(2), "consumption"))
    with pytest.raises(jh.SolveError, match="before date 0"):
        m.mean(cohort, m.lag("consumption", 3))
    last = m.profile(path.population(99).cohort(0), "savings").mean
    assert_allclose(last, m.profile(new.population.cohort(0), "savings").mean, rtol=1e-7)

    everyone, aged_4 = path.population(2), lambda p: p["age"] == 4
    assert_allclose(m.mean(everyone, "savings"), path.values["K"][2], rtol=1e-9)
    for moment in (
        lambda people, **where: m.autocorrelation(people, "assets", horizon=3, **where),
        lambda people, **where: m.discounted_sum(people, "consumption", discount=0.9, **where).sd,
        lambda people, **where: m.mpc(people, horizon=1, **where),
    ):
        assert_allclose(moment(everyone, where=aged_4), moment(cohort), rtol=1e-9)
    assert_allclose(np.sum(m.transitions(everyone, "consumption", bins=3), axis=1), 1)
    assert_allclose(path.each_date(lambda people: m.gini(people, "assets"))[0], m.gini(old.population, "assets"))
    with pytest.raises(jh.SolveError, match="one date alone"):
        path.each_date(lambda people: m.autocorrelation(people, "assets"))

    past = {name: path.values[name][2] for name in ("K", "estates")}
    rest = jh.transition(new, {"replacement": REFORM[3:]}, initial=path.population(3), past=past)
    assert_allclose(rest.values["K"][:40], path.values["K"][3:43], rtol=1e-8)
    with pytest.raises(jh.SolveError, match="K and estates were at date -1"):
        jh.transition(new, initial=path.population(3), horizon=97)


@pytest.mark.slow
def test_gains_are_the_change_in_lifetime_utility(reformed):
    old, _, path = reformed
    born, gain = m.cohort_gains(path, old)
    assert (born[0], born[-1]) == (-15, 84) and gain[4] < 0 < gain[-1]
    survival = old.economy.household.survival

    def lifetime(cohort, scale=1.0):
        def utility(p):
            dies = 1 - survival[p["age"].astype(int)]
            return -1 / (scale * p["consumption"]) - 0.95 * dies / (p["savings"] + 0.5)

        return m.discounted_sum(cohort, utility, discount=0.95).mean

    for date, age in ((0, 9), (3, 0)):
        equivalent = lifetime(old.population.cohort(age), 1 + gain[15 + date - age])
        assert_allclose(lifetime(path.population(date).cohort(age)), equivalent, rtol=1e-10)


@pytest.mark.slow
def test_the_likelihood_and_linear_paths_agree_with_a_small_shock(reformed):
    old, shocks = reformed[0], {"productivity": jh.Shock(sd=1e-5, persistence=0.6)}
    paths = {"productivity": 1 + 1e-5 * 0.6 ** np.arange(60)}
    response = jh.impulse_responses(old, shocks, ["K"], horizon=60)["K"]["productivity"]
    for linear in (False, True):
        change = jh.transition(old, paths, linear=linear).values["K"] - old.values["K"]
        assert_allclose(change[:40], response, atol=2e-9)
    variance = np.sum(response**2)
    expected = -0.5 * (np.log(2 * np.pi * variance) + 1e-10 / variance)
    assert_allclose(jh.log_likelihood(old, shocks, {"K": np.array([1e-5])}, horizon=60), expected, rtol=1e-6)


def worker():
    return jh.DiscreteChoice(saver(), taste_scale=0.5, costs=[[0.0, 0.6]], input_profiles={"w": [0.2, 1.0]})


GLOW = {"strength": 2.0, "shift": 0.5}
FRAIL = np.outer(SURVIVAL, [0.8, 1.0])
LIVES = {
    "bequests": lambda: life_of(saver(), bequest=jh.WarmGlow(**GLOW), population_growth=0.05),
    "annuities": lambda: life_of(saver(), annuities=True, newborn_assets=0.2, population_growth=0.05),
    "survival by state": lambda: life_of(saver(), FRAIL, bequest=jh.WarmGlow(**GLOW)),
    "discrete choice": lambda: life_of(worker(), bequest=jh.WarmGlow(**GLOW)),
    "frail workers": lambda: life_of(worker(), FRAIL),
    "kinked rate": lambda: life_of(saver([-0.3, -0.1], borrowing_spread=0.05), bequest=jh.WarmGlow(**GLOW)),
    "dynasty": lambda: life_of(
        saver(),
        FRAIL,
        bequest=jh.WarmGlow(**GLOW),
        dynasty=jh.Dynasty(transition=[[0.7, 0.3], [0.2, 0.8]], inherited=0.8),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIVES)
def test_jacobians_are_the_derivatives_of_a_path_and_the_goods_market_clears(name):
    life = LIVES[name]()
    everyone = jh.stationary(life, PRICES)

    def savings(r):
        return jh.transition(everyone, {"r": r}).values["savings"]

    rest = jnp.full(12, 0.03)
    assert_allclose(savings(rest), everyone.totals()["savings"], rtol=1e-10)
    found = jh.jacobians(everyone, ["r"], horizon=12, outputs=["savings"])["savings"]["r"]
    assert_allclose(found, jh.jit(jax.jacfwd(savings))(rest), atol=1e-9)

    solved = jh.equilibrium(jh.Aiyagari(life, alpha=0.3, delta=0.3))
    path = jh.transition(solved, {"productivity": 1 + 0.05 * 0.5 ** np.arange(40)})
    assert_allclose(path.values["goods_market"], 0, atol=1e-8)
    estates = path.each_date(lambda people: people.totals()["net_estates"] + life.shares[0] * by_age(people)[0])
    given = life.shares[0] * path.each_date(by_age)[1:, 0]
    growth = 1 if life.population_growth is None else 1 + life.population_growth
    assert_allclose(path.values["G"][1:], (1 + path.values["r"][1:]) * (estates[:-1] / growth - given), atol=1e-8)


def by_age(people):
    return jnp.sum((people.mass * people.policy["assets"]).reshape(5, -1), axis=1) / people.household.shares


@pytest.mark.slow
def test_a_warm_glow_is_the_same_for_a_household_that_carries_its_value():
    plain, carried = (
        jh.stationary(life_of(household, bequest=jh.WarmGlow(**GLOW)), PRICES, method=jh.Lottery())
        for household in (saver(), saver(borrowing_spread=0.0))
    )
    assert_allclose(carried.policy["savings"], plain.policy["savings"], atol=1e-10)
    none, weightless = (
        jh.stationary(life_of(saver(), bequest=x), PRICES).totals()["savings"] for x in (None, jh.WarmGlow(strength=0))
    )
    assert_allclose(weightless, none, rtol=1e-12)


@pytest.mark.slow
def test_labour_follows_the_states_of_each_age():
    solved = jh.equilibrium(jh.Aiyagari(life_of(saver()), alpha=0.3, delta=0.3), method=jh.Lottery())
    matrix = np.asarray(solved.economy.household.household.income.transition)
    worse = matrix + np.multiply.outer(0.5 ** np.arange(40), [[0, 0], [0.2, -0.2]])
    path = jh.transition(solved, {"household.household.income.transition": worse})
    assert path.values["L"][1] < path.values["L"][0] - 0.01
    assert_allclose(path.values["L"] * path.values["w"], path.values["earnings"], rtol=1e-10)


def test_what_would_move_the_shares_of_the_ages_is_refused(reformed):
    old = reformed[0]
    with pytest.raises(jh.SolveError, match=r"'household\.population_growth' cannot vary"):
        jh.transition(old, {"household.population_growth": [0.02, 0.03]})
    with pytest.raises(jh.SolveError, match=r"'household\.survival' cannot vary"):
        jh.jacobians(old, ["household.survival"], horizon=10)
    with pytest.raises(jh.SolveError, match="perturb cannot take a LifeCycle"):
        jh.perturb(old, {"productivity": jh.Shock(sd=0.01, persistence=0.5)})
    with pytest.raises(jh.SolveError, match="has 4 entries, but survival has 5 ages"):
        jh.stationary(life_of(saver()), PRICES | {"transfer": np.ones(4)})


@pytest.mark.slow
def test_a_final_steady_state_with_other_shares_of_the_ages_is_refused(reformed):
    faster = jh.equilibrium(jh.models.pensions(population_growth=0.04), method=jh.Lottery())
    with pytest.raises(jh.SolveError, match="shares of the ages differ"):
        jh.transition(reformed[0], {"replacement": np.full(100, 0.6)}, final=faster)


@pytest.mark.slow
def test_with_survival_by_state_the_earnings_profile_may_move_but_not_the_chain():
    life = life_of(saver(), FRAIL)
    everyone = jh.stationary(life, PRICES)
    profile = np.asarray(life.input_profiles["w"])
    path = jh.transition(everyone, {"input_profiles.w": np.outer([1.0, 1.1, 1.0], profile)}, horizon=8)
    same = jh.transition(everyone, {"w": [1.0, 1.1, 1.0]}, horizon=8)
    assert_allclose(path.values["savings"], same.values["savings"], rtol=1e-12)
    with pytest.raises(jh.SolveError, match="how many die and are born"):
        jh.transition(everyone, {"income.transition": [life.household.income.transition]})
    younger = jh.stationary(life_of(saver(), FRAIL, newborn_state=0), PRICES, method=jh.Lottery())
    mass = younger.mass * (life.shares / younger.household.shares)[:, None, None]
    with pytest.raises(jh.SolveError, match="Survival depends on the state"):
        jh.transition(everyone, initial=mass, horizon=8)


@pytest.mark.slow
@pytest.mark.parametrize("linear", [False, True])
def test_a_path_from_a_life_cycles_own_masses_stays_at_rest_and_its_cohorts_can_be_followed(linear):
    everyone = jh.stationary(life_of(saver()), PRICES, method=jh.Lottery())
    path = jh.transition(everyone, initial=everyone.mass, horizon=3, linear=linear)
    followed = m.profile(path.population(1).cohort(0), "savings").mean
    assert_allclose(followed, m.profile(everyone.cohort(0), "savings").mean, atol=1e-12)
