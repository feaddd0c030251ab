"""Every reference value for Harmenberg (2021)."""

import functools
import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxhet as jh
from jaxhet import moments as m
from jaxhet.distributions.demography import Flows
from jaxhet.replication import permanent_income as paper
from jaxhet.replication.permanent_income import CASH, Scheme

REFERENCE = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "permanent-income.json").read_text())
VALUES = REFERENCE["cases"]["aiyagari"]["values"]
SURVIVAL = 1 - 0.00625
PRICES = {"r": VALUES["converged_R"]["value"] * SURVIVAL - 1, "w": VALUES["converged_w"]["value"]}
AT_CASH = np.array([1.0, 5, 20, 100, 400])

youth = functools.cache(jh.models.perpetual_youth)


@functools.cache
def solved():
    return jh.equilibrium(youth())


@functools.cache
def people():
    return jh.stationary(youth().household, PRICES, method=youth().method)


@functools.cache
def scheme():
    return Scheme(youth())


@functools.cache
def capital():
    return scheme().capital()


@functools.cache
def policy():
    return scheme().policy(capital())


@functools.cache
def joint():
    return np.array([scheme().joint(policy(), points) for points in (31, 101)])


@functools.cache
def table_1():
    return paper.monte_carlo(youth(), policy())


@functools.cache
def capital_gradient():
    def equilibrium_capital(x):
        return jh.equilibrium(jh.models.perpetual_youth(beta=x[0] / SURVIVAL, permanent_variance=x[1])).values["K"]

    return jh.jit(jax.grad(equilibrium_capital))(jnp.array([0.99, 0.04 / 11]))


def income_moment_range():
    def excess(power):
        return float(Flows.of(youth().household, PRICES, power).retention[0]) - 1

    return brentq(excess, -5, 0), brentq(excess, 1, 5)


def euler_on_paper_grids():
    """The paper's distribution, clipped at 400, under the library's policy."""

    def excess(capital):
        prices = scheme().policy(capital)
        inputs = {"r": prices.gross_return * SURVIVAL - 1, "w": prices.wage}
        consumption = paper.consumption_at(jh.stationary(youth().household, inputs, method=youth().method), CASH)
        mixed = prices._replace(consumption=consumption)
        return scheme().distribution(mixed) @ mixed.savings - capital

    return brentq(excess, 53, 55, xtol=1e-3)


def covariance_with_income(population):
    return m.covariance(population, "normalized_consumption", "permanent_income")


AIYAGARI = {
    "eps_nodes": lambda: youth().household.transitory.states,
    "eta_nodes": lambda: youth().household.permanent.states,
    "probabilities": lambda: youth().household.permanent.stationary,
    "neutral_probabilities": lambda: people().mass.sum(axis=1).reshape(5, 5).sum(axis=0),
    "income_moments": lambda: [m.mean(people(), lambda p, k=k: p["permanent_income"] ** k) for k in (-1, 0.5, 1, 2)],
    "income_moment_range": income_moment_range,
    "appendix_K": capital,
    "appendix_R_w": lambda: policy()[:2],
    "appendix_consumption": lambda: np.interp(AT_CASH, CASH, policy().consumption),
    "appendix_marginal_mean_b": lambda: scheme().distribution(policy(), 0) @ policy().savings,
    "appendix_joint_savings": lambda: joint()[:, 0],
    "appendix_joint_mean_P": lambda: joint()[:, 1],
    "euler_on_paper_grids_K": euler_on_paper_grids,
    "converged_K": lambda: solved().values["K"],
    "converged_R": lambda: (1 + solved().values["r"]) / SURVIVAL,
    "converged_w": lambda: solved().values["w"],
    "converged_C": lambda: solved().values["C"],
    "converged_consumption": lambda: paper.consumption_at(people(), AT_CASH),
    "converged_marginal_mean_b": lambda: m.mean(people(), "normalized_savings"),
    "converged_cov_c_P": lambda: covariance_with_income(people()),
    "converged_variance_of_C": lambda: m.variance(people(), "consumption"),
    "existence_margins": lambda: [youth().household.margin(PRICES, power=power) for power in (0, 1)],
    "tail_exponents": lambda: [people().weighted(power).tail.exponent for power in (0, 1, 2)],
    "converged_dK_by_d_beta": lambda: capital_gradient()[0],
    "converged_dK_by_d_var_eta": lambda: capital_gradient()[1],
    "published_K": capital,
    "published_table2": lambda: [*joint()[:, 0], scheme().distribution(policy()) @ policy().savings],
    "published_table1_mean_objective": lambda: table_1()[0].value,
    "published_table1_mean_neutral": lambda: table_1()[1].value,
    "published_table1_se_objective": lambda: table_1()[0].standard_error,
    "published_table1_se_neutral": lambda: table_1()[1].standard_error,
    "published_table1_ratio": lambda: table_1()[0].standard_error / table_1()[1].standard_error,
}


@functools.cache
def buffer():
    economy = jh.models.buffer_stock()
    return jh.stationary(economy.household, economy.prices, method=economy.method)


def consumption_path(power):
    dates = np.array([0, 1, 10, 100])
    return m.path_mean(buffer(), lambda p: p["consumption"] ** power, periods=101)[dates] * 1.02 ** (power * dates)


BUFFER_STOCK = {
    "asymptotic_mpc": lambda: buffer().household.limiting_mpc(buffer().inputs)[0, 0],
    "existence_margins": lambda: [buffer().household.margin(buffer().inputs, power=power) for power in (0, 1)],
    "tail_exponent_neutral": lambda: buffer().tail.exponent,
    "consumption": lambda: paper.consumption_at(buffer(), np.array([0.5, 1, 2, 5, 20])),
    "neutral_mean_b": lambda: m.mean(buffer(), "savings"),
    "neutral_mean_c": lambda: m.mean(buffer(), "consumption"),
    "marginal_mean_b": lambda: m.mean(buffer(), "normalized_savings"),
    "cov_c_P": lambda: covariance_with_income(buffer()),
    "path_mean_C": lambda: consumption_path(1),
    "path_mean_C_squared": lambda: consumption_path(2),
    "path_mean_C_to_1_minus_gamma": lambda: consumption_path(-1),
}

COMPUTED = {"aiyagari": AIYAGARI, "buffer_stock": BUFFER_STOCK}
LONG = ("published_table1", "converged_dK")
QUICK = {"aiyagari": ("published_K", "converged_K", "converged_cov_c_P"), "buffer_stock": ("neutral_mean_b",)}


def marks_of(case, name):
    slow = [pytest.mark.slow, pytest.mark.xdist_group(case)]
    return slow if name.startswith(LONG) else [pytest.mark.reference] + slow * (name not in QUICK[case])


@pytest.mark.parametrize(
    ("case", "name"),
    [
        pytest.param(case, name, marks=marks_of(case, name))
        for case, entries in REFERENCE["cases"].items()
        for name in entries["values"]
    ],
)
def test_reference_value(case, name):
    entry = REFERENCE["cases"][case]["values"][name]
    found, tolerance = np.asarray(COMPUTED[case][name]()), entry["tolerance"]
    assert found.shape == np.shape(entry["value"])
    assert_allclose(found, entry["value"], rtol=tolerance.get("rel", 0), atol=tolerance.get("abs", 0))


def test_goods_market_clears_with_a_trend():
    grown = jh.equilibrium(jh.models.perpetual_youth(growth=1.004, gamma=2.0))
    assert abs(grown.values["goods_market"]) < 1e-6
    assert_allclose(grown.values["I"], grown.values["K"] * (1 - 0.975 / 1.004))


def test_levels_have_no_ranks():
    for moment in (m.gini, lambda *args: m.quantile(*args, 0.5), lambda *args: m.top_share(*args, 0.01)):
        with pytest.raises(jh.SolveError, match=r"normalized_assets.*simulate"):
            moment(people(), "assets")
    assert 0.3 < m.gini(people(), "normalized_assets") < 1


def test_infinite_moments_are_refused():
    with pytest.raises(jh.SolveError, match=r"E\[P\^3\] .* is infinite") as caught:
        m.skewness(people(), "consumption")
    assert caught.value.status == jh.Status.INFINITE_MOMENT
    with pytest.raises(jh.SolveError, match=r"infinite.*1\.6256"):
        m.sd(people(), "normalized_assets")
    with pytest.raises(jh.SolveError, match="Without death"):
        m.variance(buffer(), "consumption")
    with pytest.raises(jh.SolveError, match="not a power of permanent income"):
        m.mean(people(), lambda p: p["consumption"] > 3)


@pytest.mark.slow
def test_neutral_simulation_is_clearly_more_precise():
    objective, neutral = table_1()
    assert objective.standard_error > 1.5 * neutral.standard_error


@pytest.mark.slow
@pytest.mark.parametrize(
    "calibration",
    [
        {"beta": 0.96, "gamma": 3.0, "death": 0.025, "permanent_variance": 0.01, "delta": 0.08},
        {"beta": 0.99, "gamma": 2.0, "transitory_variance": 0.15, "permanent_variance": 0.006, "growth": 1.005},
        {"beta": 1.0, "gamma": 0.7, "death": 0.012, "alpha": 0.3, "productivity": 5.0},
    ],
)
def test_default_grid_is_converged_for_other_calibrations(calibration):
    default = jh.equilibrium(jh.models.perpetual_youth(**calibration))
    fine = jh.equilibrium(jh.models.perpetual_youth(**calibration, nodes=500, top=1e8), method=jh.DEGM())
    assert_allclose(default.values["K"], fine.values["K"], rtol=5e-4)


@pytest.mark.slow
def test_replication_prints_its_tables_and_draws_its_figures(tmp_path, capsys):
    paper.run(tmp_path)
    assert "53.1196" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["figure-1.png", "figure-a3.png"]
