"""`Types` and `LifeCycle` take any household: each against the household alone, and against a search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Stepping
from numpy.testing import assert_allclose
from richer import WAGES
from scipy import optimize

import jaxhet as jh
from jaxhet.core.parameters import with_dated_means

m, slow = jh.moments, pytest.mark.slow
TWO = jh.MarkovChain([0.3, 1.0], [[0.6, 0.4], [0.1, 0.9]])
THREE = jh.rouwenhorst(3, persistence=0.8, sd=0.4).levels()
GRID = jh.grids.geometric(0.0, 12.0, 120)
PRICES, SHARES = {"r": 0.02, "w": 1.0}, np.array([0.3, 0.7])
SURVIVAL = [1.0, 0.95, 0.9, 0.0]


class Capped(Stepping):
    """May save no more than `cap`."""

    cap: float

    def backward(self, expected_marginal_value, inputs, interpolation):
        savings = super().backward(expected_marginal_value, inputs, interpolation).savings
        return self.saving(jnp.minimum(savings, self.cap), inputs)


def saver(income=TWO, grid=GRID, beta=0.95):
    return jh.ConsumptionSaving(beta=beta, gamma=2.0, income=income, grid=grid)


def by_search(cap, survival, earnings, glow=0.0):
    """Mean savings at each age, from the value function on a fine grid on which every node is tried."""
    grid, transition, rows = np.linspace(0, cap, 801), np.asarray(TWO.transition), np.arange(2)[:, None]
    value, choices = np.zeros((2, grid.size)), []
    for lives, wage in zip(survival[::-1], earnings[::-1], strict=True):
        consumption = (1.02 * grid + wage * np.asarray(TWO.states)[:, None])[:, :, None] - grid
        future = lives * transition @ value - (1 - lives) * glow / (grid + 1)
        worth = np.where(consumption > 0, -1 / np.maximum(consumption, 1e-12), -np.inf) + 0.95 * future[:, None]
        value, choices = worth.max(axis=2), [worth.argmax(axis=2), *choices]
    mass, means = np.asarray(TWO.stationary)[:, None] * (grid == 0), []
    for choice in choices:
        saved = np.zeros_like(mass)
        np.add.at(saved, (rows, choice), mass)
        mass, means = transition.T @ saved, [*means, np.sum(saved * grid)]
    return np.array(means)


def test_types_use_the_step_of_a_direct_subclass():
    capped = Capped(0.95, TWO, GRID, cap=0.5)
    together, alone = (
        jh.stationary(h, PRICES, method=jh.Lottery()) for h in (jh.Types([capped, saver(THREE)], shares=SHARES), capped)
    )
    assert_allclose(together.mass[:2], 0.3 * alone.mass, atol=1e-11)
    assert_allclose(together.policy["savings"][:2], alone.policy["savings"], atol=1e-10)
    assert np.max(together.policy["savings"][:2]) == 0.5 < np.max(together.policy["savings"][2:])


@slow
@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()], ids=["lottery", "degm"])
def test_types_with_a_direct_subclass_have_moments_paths_and_derivatives(method):
    members, path = (Capped(0.95, TWO, GRID, cap=100.0), saver(THREE)), {"r": 0.02 + 0.01 * (np.arange(8) == 2)}

    def results(household):
        people = jh.stationary(household, PRICES, method=method)
        slope = jax.jacfwd(lambda w: jh.stationary(household, PRICES | {"w": w}, method=method).totals()["assets"])
        assert repr(people)
        found = m.mean(people, "assets"), m.mpc(people), m.mass_at_limit(people), jh.jit(slope)(1.0)
        return np.r_[found, jh.transition(people, path).values["savings"]]

    together, alone = results(jh.Types(members, shares=SHARES)), SHARES @ np.stack([results(h) for h in members])
    # Under DEGM a member with an Euler equation is read between the nodes by it, if it stands alone.
    assert_allclose(together, alone, rtol=1e-7 if method.is_markov else 5e-3)


@pytest.mark.parametrize("glow", [None, pytest.param(3.0, marks=slow)])
def test_a_life_cycle_uses_the_step_of_a_direct_subclass(glow):
    earnings, bequest = [1.5, 1.5, 0.5, 0.3], glow and jh.WarmGlow(strength=glow, shift=1.0, gamma=2.0)
    life = jh.LifeCycle(Capped(0.95, TWO, GRID, cap=0.8), survival=SURVIVAL, earnings_profile=earnings, bequest=bequest)
    people = jh.stationary(life, PRICES, method=jh.Lottery())
    found = np.sum(people.mass * people.policy["savings"], axis=(1, 2)) / life.shares
    assert_allclose(found, by_search(0.8, SURVIVAL, earnings, glow or 0.0), atol=3e-3)
    assert np.max(people.policy["savings"]) == 0.8


@slow
def test_a_life_cycle_of_types_of_a_direct_subclass_is_the_standard_one_if_the_cap_is_slack():
    def results(household):
        people = jh.stationary(jh.LifeCycle(jh.Types([household, saver(THREE)]), survival=SURVIVAL), PRICES)
        path = jh.transition(people, {"w": 1 + 0.1 * (np.arange(6) == 1)}).values["savings"]
        return np.r_[m.mean(people, "assets"), m.autocorrelation(people.cohort(1), "consumption"), m.mpc(people), path]

    assert_allclose(results(Capped(0.95, TWO, GRID, cap=100.0)), results(saver()), rtol=1e-2)


SHORT = jh.grids.geometric(0.0, 40.0, 30)


def choice(cost, income):
    options = {"input_profiles": {"w": [0, 1], "transfer": [1, 0]}, "next_status": [[1.0, 0.0], [0.1, 0.9]]}
    return jh.DiscreteChoice(saver(income, SHORT), taste_scale=0.3, costs=[[0.0, 2 * cost], [0.0, cost]], **options)


def two_assets(adjustment, income):
    illiquid = jh.grids.geometric(0.0, 60.0, 12)
    return jh.TwoAsset(saver(income, SHORT[::2], 0.93), illiquid_grid=illiquid, adjustment=adjustment)


def convex(chi1, income):
    return two_assets(jh.ConvexCost(chi0=0.25, chi1=chi1, chi2=2.0), income)


def random(probability, income):
    return two_assets(jh.RandomAdjustment(probability=probability), income)


def investor(spread, income, states=2):
    returns = jh.MarkovChain(1.01 + spread * np.linspace(-0.3, 0.3, states), np.full((states, states), 1 / states))
    return jh.RiskyShare(saver(income, SHORT, 0.92), relative_returns=returns)


STAGED = {choice: WAGES, convex: PRICES | {"r_illiquid": 0.04}, random: PRICES | {"r_illiquid": 0.04}, investor: PRICES}
TRUNCATE = jh.Lottery(tail="truncate")


@slow
def test_types_of_investors_are_each_as_they_would_be_alone():
    members = investor(0.4, TWO), investor(0.9, TWO)
    together = jh.stationary(jh.Types(members, shares=SHARES), PRICES, method=TRUNCATE)
    alone = [jh.stationary(household, PRICES, method=TRUNCATE) for household in members]
    assert_allclose(together.mass, np.concatenate([0.3 * alone[0].mass, 0.7 * alone[1].mass]), atol=1e-10)


@slow
@pytest.mark.parametrize(
    ("kind", "finite"), [(choice, False), (convex, False), (random, False), (choice, True), (investor, True)]
)
def test_types_with_stages_have_the_moments_paths_and_panels_of_their_members(kind, finite):
    members, prices = (kind(0.4, TWO), kind(0.9, THREE)), STAGED[kind]

    def results(household):
        household = jh.LifeCycle(household, survival=SURVIVAL) if finite else household
        people = jh.stationary(household, prices, method=TRUNCATE)
        jacobian = jh.jacobians(people, inputs=["w"], outputs=["consumption"], horizon=4)["consumption"]["w"]
        later = m.mean(people, m.lead("savings", 2))
        return people, np.r_[m.mean(people, "assets"), m.mpc(people), later, jacobian.ravel()]

    (people, together), alone = results(jh.Types(members, shares=SHARES)), [results(h)[1] for h in members]
    assert_allclose(together, SHARES @ np.stack(alone), rtol=1e-6, atol=1e-9)
    panel = m.simulate(people, key=0, agents=40_000, horizon=2, variables=["savings", "type"])
    assert np.all(panel.records["type"] == panel.records["type"][0])
    drawn = panel.estimate(lambda sample: m.mean(sample, m.lead("savings", 2)), batches=8)
    assert abs(drawn.value - together[2]) < 5 * drawn.standard_error


def test_types_must_have_the_same_stages():
    for members in ([saver(grid=SHORT), investor(0.4, TWO)], [choice(0.4, TWO), investor(0.4, TWO)]):
        with pytest.raises(jh.SolveError, match="the same stages"):
            jh.Types(members)
    with pytest.raises(jh.SolveError, match="the same stages"):
        jh.stationary(jh.Types([investor(0.4, TWO), investor(0.4, TWO, states=3)]), PRICES)
    with pytest.raises(TypeError, match="Types of households with several stages, go around"):
        jh.DiscreteChoice(jh.Types([investor(0.4, TWO)]), taste_scale=0.1, costs=[0.0, 1.0])
    with pytest.raises(jh.SolveError, match="writes its own step"):
        jh.DiscreteChoice(jh.Types([Capped(0.95, TWO, GRID, cap=1.0)]), taste_scale=0.1, costs=[0.0, 1.0])


SURE, GLOW, LIVES = jh.MarkovChain([1.0], [[1.0]]), jh.WarmGlow(strength=6.0, shift=0.5), 0.8
EARNINGS, FINE = (4.0, 0.5), np.linspace(0, 5, 126)


def best(utility, count):
    """The choices, none negative, that maximise `utility`."""
    return optimize.minimize(
        lambda x: -utility(*x), [0.1] * count, bounds=[(0, 3)] * count, tol=1e-14, method="SLSQP"
    ).x


def felicity(consumption, estate, dies):
    return -1 / max(consumption, 1e-3) - 0.95 * dies * 6.0 / (estate + 0.5)


def two_ages(household, prices, *names):
    life = jh.LifeCycle(household, survival=[LIVES, 0], earnings_profile=EARNINGS, bequest=GLOW)
    people = jh.stationary(life, prices, method=TRUNCATE)
    return [m.mean(people.cohort(age), name) for age in (0, 1) for name in names]


@slow
def test_an_investor_leaves_what_its_savings_have_become():
    returns = np.array([0.7, 1.4])

    def lifetime(saved, risky, *later):
        total = 0.0
        for held, (old, exposed) in zip(saved + risky * (returns - 1), np.reshape(later, (2, 2)), strict=True):
            ends = [felicity(1.02 * held + EARNINGS[1] - old, old + exposed * (x - 1), 1) for x in returns]
            total += (felicity(EARNINGS[0] - saved, held, 1 - LIVES) + 0.95 * LIVES * np.mean(ends)) / 2
        return total

    household = jh.RiskyShare(saver(SURE, FINE), relative_returns=jh.MarkovChain(returns, np.full((2, 2), 0.5)))
    found, chosen = two_ages(household, PRICES, "savings", "risky_savings"), best(lifetime, 6)
    assert_allclose(found, [*chosen[:2], *chosen[2:].reshape(2, 2).mean(axis=0)], rtol=3e-3)


@slow
@pytest.mark.parametrize("chance", [None, 0.4], ids=["convex", "random"])
def test_the_estate_of_two_assets_is_their_sum(chance):
    def cost(held, chosen):
        return 0 if chance else 0.05 * (chosen - held) ** 2 / (held + 0.25)

    def old(liquid, illiquid, *chosen):
        spent = 1.02 * liquid + 1.15 * illiquid + EARNINGS[1] - sum(chosen) - cost(1.15 * illiquid, chosen[1])
        return felicity(spent, sum(chosen), 1)

    def lifetime(liquid, illiquid, *later):
        afterwards = old(liquid, illiquid, *later[:2])
        if chance:
            afterwards = chance * afterwards + (1 - chance) * old(liquid, illiquid, later[2], illiquid)
        now = felicity(EARNINGS[0] - liquid - illiquid - cost(0, illiquid), liquid + illiquid, 1 - LIVES)
        return now + 0.95 * LIVES * afterwards

    adjustment = jh.RandomAdjustment(probability=chance) if chance else jh.ConvexCost(chi0=0.25, chi1=0.1, chi2=2.0)
    household = jh.TwoAsset(saver(SURE, FINE), illiquid_grid=FINE, adjustment=adjustment)
    found = two_ages(household, PRICES | {"r_illiquid": 0.15}, "illiquid_savings", "savings")
    groups = [(best(lifetime, 5), chance or 1)]
    if chance:
        groups.append((np.insert(best(lambda liquid, *later: lifetime(liquid, 0, *later), 4), 1, 0), 1 - chance))
    adjusts = chance or 1
    expected = sum(
        share * np.array([x[1], x[0] + x[1], adjusts * (x[2] + x[3]) + (1 - adjusts) * (x[4] + x[1])])
        for x, share in groups
    )
    assert_allclose([found[0], found[1], found[3]], expected, rtol=5e-3)


@slow
@pytest.mark.parametrize("kind", [investor, convex])
def test_annuities_raise_the_return_on_every_asset(kind):
    household, prices, survived = kind(0.9, TWO), STAGED[kind], np.array([1.0, *SURVIVAL[:-1]])
    raised = {name: (1 + x) / survived - 1 if name != "w" else x for name, x in prices.items()}
    found, expected = (
        jh.stationary(jh.LifeCycle(household, survival=SURVIVAL, annuities=annuities), inputs, method=TRUNCATE)
        for annuities, inputs in ((True, prices), (False, raised))
    )
    assert_allclose(found.policy["savings"], expected.policy["savings"], atol=1e-10)
    # What survivors gain is what the dead would have left.
    if kind is convex:
        assert_allclose(m.mean(found, "annuity"), m.mean(expected, "net_estates"), rtol=1e-6)


def test_a_household_with_stages_reads_the_permanent_income_of_its_date():
    shock = jh.gauss_hermite(3, sd=0.1).levels()
    saver = jh.PermanentIncome(beta=0.9, gamma=2.0, transitory=shock, permanent=shock, grid=[0.0, 1.0, 5.0], death=0.1)
    investor = jh.RiskyShare(saver, relative_returns=shock)
    assert investor.mean_permanent_income() == 1
    assert with_dated_means(investor, {"permanent_income": 1.25}).mean_permanent_income() == 1.25
