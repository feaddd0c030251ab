"""The measures weighted by permanent income, against closed forms and brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet import moments as m
from jaxhet.core.parameters import with_parameters
from jaxhet.households import PermanentIncome

PRICES = {"r": 0.02, "w": 1.0}
PARETO = jh.Lottery(tail="pareto")
TRANSITORY = jh.MarkovChain([0.4, 1.2], [[0.25, 0.75]] * 2)
PERMANENT = jh.MarkovChain([0.9, 1.05], [[1 / 3, 2 / 3]] * 2)


def household(nodes=300, **options):
    chosen = {"beta": 0.97, "gamma": 2.0, "death": 0.02, "growth": 1.01, "trend": 1.0} | options
    shocks = {"transitory": TRANSITORY, "permanent": PERMANENT}
    return PermanentIncome(**shocks | chosen, grid=jh.grids.geometric(0.0, 1e4, nodes, pivot=0.5))


@pytest.fixture(scope="module")
def people():
    return jh.stationary(household(), PRICES, method=PARETO)


def test_growth_with_death_lightens_the_newborns(people):
    income = m.mean(people, "permanent_income")
    assert_allclose(income, 1.960784, rtol=1e-6)
    assert_allclose(jnp.sum(people.law_of_motion.births) / income, 0.0102)
    retention = people.law_of_motion.pull(jnp.ones((4, 300)))
    assert_allclose(retention / (1 - retention), 97.04, atol=5e-3)  # the mean age
    assert_allclose(m.mean(people, "earnings"), income)
    assert_allclose(people.household.mean_efficiency(), income)
    assert_allclose(people.by_head().mass.sum(), 1)
    totals = people.totals()
    assert_allclose(totals["consumption"], income + 0.02 * totals["savings"], rtol=1e-9)


def test_infinite_mean_income_fails():
    with pytest.raises(jh.SolveError, match=r"infinite.*1\.0094") as caught:
        jh.stationary(household(growth=1.03), PRICES, method=PARETO)
    assert caught.value.status == jh.Status.INFINITE_MOMENT


def test_paths_match_every_history_written_out(people):
    """Households are followed in levels through every sequence of shocks and deaths, with no grid."""
    savings, grid = np.asarray(people.policy["normalized_savings"]), np.asarray(people.grid)
    rows = list(
        itertools.product(zip([0.4, 1.2], [0.25, 0.75], strict=True), zip([0.9, 1.05], [1 / 3, 2 / 3], strict=True))
    )
    newborns = [(p * q, 1.0, 0.0, row) for row, ((_, p), (_, q)) in enumerate(rows)]
    alive, exact = newborns, []
    for _ in range(5):
        chosen = [(chance, income, np.interp(held, grid, savings[row])) for chance, income, held, row in alive]
        exact.append([sum(c * income**power * saved for c, income, saved in chosen) for power in (1, 2, -1.5)])
        alive = [(0.02 * chance, *rest) for chance, *rest in newborns] + [
            (0.98 * chance * p * q, income * 1.01 * eta, saved, row)
            for chance, income, saved in chosen
            for row, ((_, p), (eta, q)) in enumerate(rows)
        ]
    for power, means in zip((1, 2, -1.5), np.transpose(exact), strict=True):
        found = m.path_mean(people, lambda p, k=power: p["permanent_income"] ** k * p["normalized_savings"], periods=5)
        assert_allclose(found, means, rtol=1e-3)
    assert_allclose(m.path_mean(people, "savings", periods=5, initial=people), m.mean(people, "savings"), rtol=1e-9)
    elsewhere = with_parameters(people, {"household.grid": 2 * grid})
    with pytest.raises(jh.SolveError, match="the grid of the path"):
        m.path_mean(elsewhere, "savings", periods=5, initial=people)


def test_simulation_agrees_under_either_measure():
    people = jh.stationary(household(death=0.08), PRICES, method=PARETO)
    estimates = [m.time_average(people, "savings", key=jax.random.key(0), periods=4000, power=k) for k in (0.0, None)]
    for mean, error in estimates:
        assert abs(mean - m.mean(people, "savings")) < 4 * error < 0.03 * mean
    assert estimates[1].standard_error < estimates[0].standard_error


def test_the_covariance_identity_and_the_power_as_a_parameter(people):
    difference = m.mean(people, "consumption") - m.mean(people, "normalized_consumption") * 1.960784313725
    assert_allclose(m.covariance(people, "normalized_consumption", "permanent_income"), difference)
    # The slope of E[P^power] at zero is E[log P]: the mean age times the mean growth in logs.
    slope = jax.grad(lambda power: people.weighted(power).mass.sum())(0.0)
    assert_allclose(slope, 49 * (np.log(1.01) + np.log(0.9) / 3 + 2 * np.log(1.05) / 3))


@pytest.mark.parametrize("gamma", [1.0, 2.0])
def test_welfare_of_those_who_consume_their_income(gamma):
    """With `C = P`, the value is `sum (beta survival)^t E[u(P_t)]`, which has a closed form."""
    certain = jh.MarkovChain([1.0, 1.0], TRANSITORY.transition)
    people = jh.stationary(household(beta=0.7, gamma=gamma, transitory=certain), PRICES, method=PARETO)
    discount, growth, chance = 0.7 * 0.98, 1.01 * np.array([0.9, 1.05]), np.array([1 / 3, 2 / 3])
    if gamma == 1:
        exact = np.exp(chance @ np.log(growth) * (49 + discount / (1 - discount)))
    else:
        step = chance @ (1 / growth)
        exact = 1 / (0.02 / (1 - 0.98 * step) * (1 - discount) / (1 - discount * step))
    assert_allclose(m.welfare(people), exact, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.accelerator
def test_degm_agrees_with_lotteries_given_a_persistent_state():
    income = jh.MarkovChain([0.7, 1.1], [[0.9, 0.1], [0.05, 0.95]])
    lottery = jh.stationary(household(600, income=income, death=0.05), PRICES, method=PARETO)
    degm = jh.stationary(household(150, income=income, death=0.05), PRICES)
    for moment, variable in ((m.mean, "savings"), (m.sd, "consumption"), (m.gini, "normalized_consumption")):
        assert_allclose(moment(degm, variable), moment(lottery, variable), rtol=2e-3)


def test_levels_cannot_be_read_by_accident(people):
    with pytest.raises(jh.SolveError, match='"normalized_consumption"'):
        people.policy["consumption"]
    with pytest.raises(jh.SolveError, match="simulate"):
        m.autocorrelation(people, "consumption")
    with pytest.raises(jh.SolveError, match="simulate"):
        m.mean(people, "assets", where=m.rank_band(people, "normalized_assets", 0.0, 0.5))
    with pytest.raises(jh.SolveError, match="means only"):
        m.gini(people.weighted(0.5), "normalized_assets")
    with pytest.raises(jh.SolveError, match="Did you mean 'consumption'"):
        m.mean(people, "consumtion")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"permanent": jh.MarkovChain([0.9, 1.2], PERMANENT.transition)}, "mean one"),
        ({"permanent": jh.MarkovChain([0.9, 1.1], [[0.9, 0.1], [0.1, 0.9]])}, "must be iid"),
        ({"growth": -0.02}, "gross factors"),
        ({"death": 0.0}, "no stationary value"),
        ({"death": 0.0, "growth": 1.0, "beta": 0.995}, "No stationary distribution"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(jh.SolveError, match=words):
        jh.stationary(household(**options), PRICES, method=PARETO)


@pytest.mark.slow
def test_a_transition_keeps_levels_and_other_powers():
    solved = jh.equilibrium(jh.Aiyagari(household(120, death=0.05), alpha=0.3, delta=0.08), method=jh.Lottery())
    path = jh.transition(solved, {"productivity": 1 + 0.02 * 0.7 ** np.arange(120)})
    assert np.max(np.abs(path.values["goods_market"])) < 1e-7
    assert_allclose(m.path_mean(path, "savings", initial=solved.population), path.values["K"], rtol=1e-7)
    squares = m.path_mean(path, lambda p: p["consumption"] ** 2, initial=solved.population)
    steady = m.mean(solved.population, lambda p: p["consumption"] ** 2)
    assert squares[0] > 1.005 * steady
    assert_allclose(squares[-1], steady, rtol=1e-4)
