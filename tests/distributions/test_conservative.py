"""DEGM's step conserves assets, gives accurate and smooth derivatives, and is read as a true CDF."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PRICES, iid, quick_only, standard
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
INCOME = jh.MarkovChain([0.4, 1.3], [[0.7, 0.3], [0.15, 0.85]])
COMMON = {"beta": 0.92, "gamma": 2.0, "grid": jh.grids.geometric(0.0, 300.0, 120)}
INPUTS = {"r": 0.04, "w": 1.0}


class Capped(jh.Household):
    """Saves a share of its cash above a threshold, up to a cap, so savings are flat at both ends."""

    income: jh.MarkovChain
    grid: jax.Array

    def backward(self, expected_marginal_value, inputs, interpolation):
        return self.last_period(inputs)

    def last_period(self, inputs):
        cash = (1 + inputs["r"]) * self.grid + inputs["w"] * self.income.states[:, None]
        savings = jnp.clip(0.7 * (cash - 0.6), 0.0, 1.2)
        return jh.Decision(savings, 1 / (cash - savings), {"consumption": cash - savings})


def plain(**options):
    return jh.ConsumptionSaving(income=INCOME, **COMMON | options)


# Each household, and the share of a period's savings that is still held in the next.
HOUSEHOLDS = {
    "plain": (plain, 1.0),
    "deaths": (lambda: plain(death=0.1), 0.9),
    "types": (lambda: jh.Types([plain(), plain(beta=0.8)], shares=[0.6, 0.4]), 1.0),
    "hours": (lambda: jh.LaborSupply(frisch=0.5, disutility=1.0, income=INCOME, **COMMON), 1.0),
    "permanent": (
        lambda: jh.PermanentIncome(transitory=iid(0.5, 1.5), permanent=iid(0.95, 1.05), death=0.1, **COMMON),
        0.9,
    ),
    "direct": (lambda: Capped(INCOME, COMMON["grid"]), 1.0),
}


@pytest.mark.parametrize("name", quick_only(HOUSEHOLDS, "plain", "deaths", "direct"))
def test_assets_are_the_survivors_savings_at_rest_along_a_path_and_in_jacobians(name):
    build, kept = HOUSEHOLDS[name]
    people = jh.stationary(build(), INPUTS)
    at_rest, path = people.totals(), jh.transition(people, {"w": 1 + 0.2 * 0.5 ** np.arange(8)}).values
    assert_allclose(at_rest["assets"], kept * at_rest["savings"], rtol=0, atol=1e-9)
    assert_allclose(path["assets"][1:], kept * path["savings"][:-1], rtol=0, atol=1e-9)
    if name in ("plain", "deaths", "direct"):
        found = jh.jacobians(people, ["w"], horizon=8)
        savings = np.asarray(found["savings"]["w"])
        income = INCOME.stationary @ INCOME.states * np.eye(8) + 1.04 * np.vstack([np.zeros(8), savings[:-1]])
        assert_allclose(found["consumption"]["w"] + savings, income, rtol=0, atol=1e-9)


@pytest.mark.parametrize("linear", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_goods_clear_at_each_date_of_an_equilibrium_path(linear):
    solved = jh.equilibrium(jh.Aiyagari(plain(), alpha=0.36, delta=0.08))
    path = jh.transition(solved, {"productivity": 1 + 0.03 * 0.7 ** np.arange(120)}, linear=linear)
    assert path.values["K"][2] > 1.005 * solved.values["K"]
    assert_allclose(path.values["goods_market"], 0, atol=1e-9)


def test_each_age_brings_in_what_the_one_before_saved():
    life = jh.LifeCycle(plain(), survival=[0.98] * 11 + [0.0], earnings_profile=[1.2] * 8 + [0.5] * 4)
    everyone = jh.stationary(life, INPUTS)
    assets, savings = (
        np.sum(everyone.mass * everyone.policy[name], axis=(1, 2)) / life.shares for name in ("assets", "savings")
    )
    assert_allclose(assets[1:], savings[:-1], rtol=0, atol=1e-9)


def spending(nodes, method, r, w, **household):
    """Consumption at the first dates out of a one-off rise in wages, and its present value."""
    people = jh.stationary(standard(nodes, **household), {"r": r, "w": w}, method=method)
    column = jh.jacobians(people, ["w"], horizon=300)["consumption"]["w"][:, 0]
    return column[:3], column @ (1 + r) ** -np.arange(300.0)


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        pytest.param({"r": 0.01, "w": 1.0, "beta": 0.98}, [np.nan, 0.0585, np.nan], marks=pytest.mark.slow),
        (
            {"r": 0.05, "w": 0.61266, "beta": 0.86547, "states": 11, "persistence": 0.91, "sd": 0.75348},
            [0.5122, 0.1597, 0.1061],
        ),
    ],
    ids=["quarterly", "auclert-rognlie-straub"],
)
def test_intertemporal_mpcs_match_lotteries_on_12000_nodes(case, expected):
    first, present_value = spending(120, jh.DEGM(), **case)
    known = np.isfinite(expected)
    assert_allclose(first[known], np.array(expected)[known], rtol=0, atol=2e-3)
    assert_allclose(present_value, 1, atol=1e-4)


@pytest.mark.slow
def test_intertemporal_mpcs_when_most_are_at_the_limit():
    case = {"r": 0.01, "w": 1.0, "beta": 0.95}
    assert m.mass_at_limit(jh.stationary(standard(beta=0.95), {"r": 0.01, "w": 1.0})) > 0.5
    assert_allclose(spending(120, jh.DEGM(), **case)[0], spending(4000, jh.Lottery(), **case)[0], rtol=0, atol=4e-3)


@pytest.mark.slow
def test_slopes_in_patience_are_smooth_and_bend_as_they_should():
    def levels(beta):
        people = jh.stationary(standard(100, beta=beta), PRICES)
        return jnp.stack([m.mean(people, "assets"), m.gini(people, "assets")])

    slope = jax.jacfwd(levels)
    both = jh.jit(lambda beta: jax.jvp(slope, (beta,), (1.0,)))
    moves = np.linspace(-2.5e-4, 2.5e-4, 21)
    slopes, bends = map(np.array, zip(*(both(0.98195 + move) for move in moves), strict=True))
    fit = np.polynomial.polynomial.polyfit(moves, slopes, 2)
    scatter = np.std(slopes - np.polynomial.polynomial.polyval(moves, fit).T, axis=0) / np.abs(fit[0])
    assert_allclose(fit[0], [653.1, -20.18], rtol=2e-3)
    assert np.all(scatter < 3e-4)
    assert_allclose(bends, fit[1] + 2 * moves[:, None] * fit[2], rtol=0.1)
    assert_allclose(bends[:, 1], -1542, rtol=0.1)


@pytest.mark.parametrize("seed", range(8))
def test_beside_large_atoms_users_read_a_true_distribution(seed):
    rng = np.random.default_rng(seed)
    low, high = rng.uniform(0.05, 0.9), rng.uniform(0.01, 0.3)
    income = jh.MarkovChain([rng.uniform(0.1, 0.9), 1.1], [[low, 1 - low], [high, 1 - high]])
    household = jh.ConsumptionSaving(income=income, **COMMON | {"beta": rng.uniform(0.6, 0.93)})
    people = jh.stationary(household, INPUTS)
    assert people.distribution.shape == (2, 120) and np.min(people.distribution) >= 0
    assert np.min(np.diff(people.distribution)) >= 0
    assert_allclose(people.distribution[:, -1], income.stationary, atol=1e-12)
    for name in ("assets", "consumption"):
        assert np.min(np.diff(m.quantile(people, name, np.linspace(0.01, 0.99, 99)))) >= 0
        assert m.variance(people, name) >= 0 and m.mean(people, name) >= 0
    assert 0 <= m.mass_at_limit(people) <= 1 + 1e-12


@pytest.mark.parametrize("nodes", quick_only([2, 3, 5, 7], 2, 5))
def test_the_smallest_grids_conserve_assets_too(nodes):
    people = jh.stationary(plain(grid=np.linspace(0, 40, nodes)), INPUTS)
    assert_allclose(people.totals()["assets"], people.totals()["savings"], rtol=0, atol=1e-9)


def test_a_distribution_keeps_its_mean_on_another_grid():
    people, method, grid = jh.stationary(plain(), INPUTS), jh.DEGM(), jh.grids.geometric(-0.5, 400.0, 77)
    moved = jh.jit(lambda x: method.masses(method.adopt(method, x.coefficients, x.mass, x.grid, grid), grid))(people)
    assert_allclose(np.sum(moved * grid), m.mean(people, "assets"), rtol=1e-9)
