"""The public interface as a whole: its conventions, and one program that uses most of it."""

import ast
import inspect
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest
from cases import Bonds, Taxed
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
FUNCTIONS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jh, jh.grids, jh.moments, jh.models)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}
# What a function acts on may be left out in a few cases, and is still given by position.
SUBJECTS = {"moments", "inputs", "paths", "variable"}


def test_options_are_keyword_only():
    positional = [
        f"{name}({parameter.name}=)"
        for name, function in FUNCTIONS.items()
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        and (parameter.default is not parameter.empty or parameter.name == "key")
        and (parameter.name not in SUBJECTS and (parameter.name, parameter.default) != ("periods", 1))
    ]
    assert not positional


def test_importing_loads_each_part_on_first_use_and_changes_nothing():
    script = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jaxhet as jh
        assert "equinox" not in sys.modules
        jh.equilibrium
        assert "jaxhet.dynamics" not in sys.modules
        from jaxhet import *
        assert jh.calibration.sweep is sweep and set(jh.__all__) <= set(dir(jh)) and not hasattr(jh, "absent")
        assert all(jax.config.values[name] == value for name, value in before.items())
        jax.config.update("jax_num_cpu_devices", 2)  # an error once any array has been made
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr


def test_type_checkers_are_shown_the_packages_that_hold_the_public_names():
    imports = [node for node in ast.walk(ast.parse(inspect.getsource(jh))) if isinstance(node, ast.ImportFrom)]
    shown = [node.module.removeprefix("jaxhet.") for node in imports if node.names[0].name == "*"]
    assert sorted(shown) == sorted(jh._HOMES)
    assert len(set(jh.__all__)) == len(jh.__all__)


def test_the_models_use_public_names_only():
    imported = {
        alias.name
        for file in pathlib.Path(jh.models.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxhet") and ".models" not in node.module
        for alias in node.names
    }
    assert "Aiyagari" in imported and imported <= set(jh.__all__)


@pytest.fixture(scope="module")
def income():
    return jh.rouwenhorst(7, persistence=0.966, sd=0.5).levels()


@pytest.fixture(scope="module")
def grid():
    return jh.grids.geometric(0.0, 200.0, 120)


@pytest.fixture(scope="module")
def household(income, grid):
    return jh.ConsumptionSaving(beta=0.98195, gamma=1.0, income=income, grid=grid)


@pytest.fixture(scope="module")
def people(household):
    return jh.stationary(household, {"r": 0.01, "w": 0.89}, method=jh.DEGM())


@pytest.mark.usage
@pytest.mark.slow
def test_a_users_own_model(income, grid):
    economy = Bonds(Taxed(beta=0.98, gamma=2.0, income=income, grid=grid), debt=5.6)
    r = jh.equilibrium(economy).values["r"]
    beta = jh.equilibrium(economy, free=["household.beta"], targets={"r": 0.005}).economy.household.beta
    assert 0 < r < 1 / 0.98 - 1 and (beta - 0.98) * (r - 0.005) > 0
    again = Bonds(Taxed(beta=beta, gamma=2.0, income=income, grid=grid), debt=5.6)
    assert_allclose(jh.equilibrium(again).values["r"], 0.005, rtol=1e-7)


@pytest.mark.usage
@pytest.mark.slow
def test_chains_and_longitudinal_moments(income, grid, people):
    states, transition = [0.5, 1.5], [[0.9, 0.1], [0.3, 0.7]]
    chain = jh.MarkovChain(states, transition)
    assert_allclose([chain.states, chain.transition[0], chain.stationary], [states, transition[0], [0.75, 0.25]])
    returns = jh.tauchen(7, persistence=0.7, innovation_sd=1.3, width=1.96).levels()
    risky = jh.ConsumptionSaving(beta=0.94, gamma=2.0, income=income, returns=returns, grid=grid)
    assert_allclose(risky.gross_return({"r": 0.03})[:7, 0], 1 + 0.03 * returns.states)

    poorest = m.rank_band(people, "assets", 0.0, 0.2)
    assert 0 < m.autocorrelation(people, "consumption", horizon=2, where=poorest) < 1
    assert_allclose(m.transitions(people, "assets", horizon=9, bins=10).sum(axis=1), np.ones(10))
    lifetime = m.discounted_sum(people, "earnings", discount=0.94)
    assert_allclose(lifetime.mean, 0.89 / 0.06)
    assert 0 < lifetime.sd < m.sd(people, "earnings") / 0.06


@pytest.mark.usage
@pytest.mark.slow
def test_a_life_cycle(household):
    xi, phi, prices = np.linspace(0.8, 1.4, 40), np.append(np.full(39, 0.99), 0), {"r": 0.01, "w": 0.89}
    life = jh.LifeCycle(household, earnings_profile=xi, survival=phi, newborn_assets=1.0, newborn_state=5)
    everyone = jh.stationary(life, prices, method=jh.Lottery())
    assert 0 < m.autocorrelation(everyone.cohort(15), "assets", horizon=15) < 1
    assert everyone.cohort(15).policy["consumption"].shape == (7, 120)
    assert_allclose(m.mean(everyone.cohort(0), "assets"), 1.0)


@pytest.mark.usage
@pytest.mark.slow
def test_the_models_with_fat_tails():
    economy = jh.models.patience_types(
        beta=[0.9, 0.95, 1.0],
        switching=0.0927,
        subsistence=0.7286,
        death=0.025,
        alpha=0.38,
        delta=0.08,
        productivity=1.0,
    )
    exponent = jh.equilibrium(economy, method=jh.Lottery(tail="pareto")).population.tail.exponent
    assert_allclose(exponent, 1.5476, rtol=2e-3)
    economy = jh.models.perpetual_youth(
        beta=0.99 / (1 - 0.00625),
        gamma=1.0,
        death=0.00625,
        transitory_variance=0.04,
        permanent_variance=0.04 / 11,
        shock_nodes=5,
        alpha=0.36,
        delta=0.025,
    )
    assert_allclose(jh.equilibrium(economy).values["K"], 54.4817, rtol=5e-4)


@pytest.mark.usage
@pytest.mark.slow
def test_jacobians_and_transitions(household, people):
    assert jh.jacobians(people, inputs=["r", "w"], horizon=300)["savings"]["r"].shape == (300, 300)
    solved, other_solved = (
        jh.equilibrium(jh.Aiyagari(household, alpha=0.11, delta=0.025, productivity=level)) for level in (0.88, 0.9)
    )
    path = 0.88 * (1 + 0.01 * 0.8 ** np.arange(300))
    capital = jh.transition(solved, {"productivity": path}, linear=False).values["K"]
    assert capital[3] > 1.003 * solved.values["K"]
    assert_allclose(capital[-1], solved.values["K"], rtol=1e-6)
    paths = {"productivity": path + 0.02}
    values = jh.transition(solved, paths, initial=people, final=other_solved).values
    assert_allclose(values["Y"][0], (path[0] + 0.02) * m.mean(people, "assets") ** 0.11, rtol=1e-5)
    assert_allclose(values["K"][-1], other_solved.values["K"], rtol=1e-4)


@pytest.mark.usage
@pytest.mark.slow
def test_perturbation():
    solved = jh.equilibrium(jh.models.investment_risk(nodes=100))
    rule = jh.perturb(
        solved,
        {"delta": jh.Shock(sd=0.004923, third_moment=1.8755e-6)},
        order=3,
        outputs={"gini": lambda people: m.gini(people, "assets")},
    )
    capital = rule.response("delta", size=0.075, horizon=300, risk=False)["K"]
    assert capital.shape == (300,) and -0.075 < capital[0] / solved.values["K"] < -0.07
    assert_allclose(rule.steady_state["gini"], m.gini(solved.population, "assets"), atol=2e-4)
    assert_allclose(rule.ergodic_mean()["gini"], rule.steady_state["gini"], rtol=0.05)


@pytest.mark.usage
@pytest.mark.slow
def test_calibration_and_a_sweep(income, grid, tmp_path, monkeypatch):
    def moments_of(parameters):
        household = jh.ConsumptionSaving(beta=parameters["beta"], gamma=1.0, income=income, grid=grid)
        return {"gini": m.gini(jh.stationary(household, {"r": 0.01, "w": 0.89}), "assets")}

    fit = jh.calibrate(moments_of, start={"beta": 0.95}, targets={"gini": 0.6}, bounds={"beta": (0.8, 0.99)})
    assert fit.ok and 0.8 < fit.parameters["beta"] < 0.99
    assert_allclose(fit.moments["gini"], 0.6, rtol=1e-5)
    monkeypatch.chdir(tmp_path)
    betas = jax.numpy.array([0.97, fit.parameters["beta"], 1.0])
    table = jh.sweep(moments_of, {"beta": betas}, checkpoint="runs/beta")
    assert list(table.ok) == [True, True, False]
    assert_allclose(table.values["gini"][1], 0.6, rtol=1e-5)
