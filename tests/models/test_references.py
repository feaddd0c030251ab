"""The ready-made economies against values computed elsewhere."""

import json
import pathlib
import warnings

import numpy as np
import pytest
from cases import quick_only

import jaxhet as jh

REFERENCE = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "dynamics.json").read_text())
KRUSELL_SMITH, HANK, PAPER = (REFERENCE[name] for name in ("krusell_smith", "one_asset_hank", "investment_risk"))
RESPONSES = [KRUSELL_SMITH["tfp_shock"]["linear"], *KRUSELL_SMITH["tfp_shock"]["nonlinear"]]
DATES = np.arange(300)
DISASTERS = {"delta": jh.Shock(sd=0.004923, third_moment=1.8755e-6)}


def gini(people):
    return jh.moments.gini(people, "assets")


@pytest.fixture(scope="module")
def krusell_smith():
    return jh.equilibrium(jh.models.krusell_smith(nodes=500), method=jh.Lottery())


@pytest.mark.accelerator
@pytest.mark.reference
def test_krusell_smith_jacobians(krusell_smith):
    np.testing.assert_allclose(krusell_smith.values["K"], KRUSELL_SMITH["steady_state"]["K"], rtol=1e-8)
    found, expected = jh.jacobians(krusell_smith.population, ["r", "w"]), KRUSELL_SMITH["household_jacobians"]
    entries = tuple(np.array(expected["entries_t_s"]).T)
    for outcome, letter in (("savings", "A"), ("consumption", "C")):
        for price in ("r", "w"):
            np.testing.assert_allclose(found[outcome][price][entries], expected[f"{letter}_{price}"], 0, 1e-6)


@pytest.mark.parametrize("case", quick_only(RESPONSES, *RESPONSES[:2]))
@pytest.mark.accelerator
@pytest.mark.reference
def test_krusell_smith_responses(krusell_smith, case):
    tfp = krusell_smith.economy.productivity * (1 + case["size"] * 0.8**DATES)
    path = jh.transition(krusell_smith, {"productivity": tfp}, linear=case is KRUSELL_SMITH["tfp_shock"]["linear"])
    for name in case.keys() - {"size"}:
        response = (path.values[name] - krusell_smith.values[name])[np.array(KRUSELL_SMITH["tfp_shock"]["horizons"])]
        np.testing.assert_allclose(response, case[name], rtol=0, atol=1e-8)


@pytest.fixture(scope="module")
def hank():
    return jh.equilibrium(jh.models.one_asset_hank())


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.reference
@pytest.mark.slow
def test_hank_responses(hank, kind):
    for name in ("w", "r", "C", "N"):
        np.testing.assert_allclose(hank.values[name], HANK["steady_state"][name], rtol=1e-3)
    path = jh.transition(hank, {"rstar": 0.005 - 0.0025 * 0.61**DATES}, linear=kind == "linear")
    for name, expected in HANK["monetary_shock"][kind].items():
        response = (path.values[name] - hank.values[name])[np.array(HANK["monetary_shock"]["horizons"])]
        np.testing.assert_allclose(response, expected, rtol=0, atol=1e-4 * np.abs(expected).max())
    np.testing.assert_allclose(path.values["goods_market"], 0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_hank_with_a_passive_rule_has_no_path(kind):
    passive = jh.equilibrium(jh.models.one_asset_hank(phi=0.8))
    path = jh.transition(passive, {"rstar": 0.005 - 0.0025 * 0.61**DATES}, linear=kind == "linear", throw=False)
    assert path.status == jh.Status.MANY_STABLE_SOLUTIONS


@pytest.mark.slow
def test_hank_calibration():
    start = jh.models.one_asset_hank(beta=0.986, disutility=0.8)
    solved = jh.equilibrium(start, free=["household.beta", "household.disutility"], targets={"Y": 1.0, "pi": 0.0})
    found = [solved.economy.household.beta, solved.economy.household.disutility]
    np.testing.assert_allclose(found, [HANK["steady_state"]["beta"], HANK["steady_state"]["vphi"]], rtol=1e-6)


@pytest.fixture(scope="module")
def paper_rules():
    solved = jh.equilibrium(jh.models.investment_risk(nodes=100), method=jh.DEGM(interpolation="quintic"))
    return [jh.perturb(solved, DISASTERS, order=order, outputs={"gini": gini}) for order in (1, 2, 3)]


@pytest.mark.parametrize("name", ["K", "gini"])
@pytest.mark.slow
def test_each_order_is_closer_to_the_nonlinear_path(paper_rules, name):
    expected, gaps = PAPER["response"], []
    for rule in paper_rules:
        percent = 100 * rule.response("delta", size=0.075, risk=False)[name] / rule.steady_state[name]
        gaps.append(np.abs(percent[np.array(expected["horizons"])] - np.array(expected[f"{name}_pct"])).max())
    assert gaps[2] < gaps[1] / 3 < gaps[0] / 9
    assert gaps[2] < 0.0005


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.slow
def test_ergodic_moments_match_the_global_solution(paper_rules, order):
    rule = paper_rules[order - 1]
    steady, mean, sd = rule.steady_state, rule.ergodic_mean(), rule.ergodic_sd()
    found = {f"mean_{name}": 100 * (mean[name] / steady[name] - 1) for name in ("K", "Y", "gini")}
    found |= {f"sd_{name}": 100 * sd[name] / steady[name] for name in ("K", "gini")}
    for name, value in found.items():
        assert value == pytest.approx(PAPER["ergodic"][name]["value"], abs=PAPER["ergodic"][name]["abs"]), name
    np.testing.assert_allclose(jh.moments.mean(rule.ergodic_distribution(), "assets"), mean["K"], rtol=1e-7)


@pytest.mark.parametrize("nodes", [60, 70, 100, 120])
@pytest.mark.slow
def test_second_order_gains_on_first_although_a_fifth_are_at_the_limit(nodes):
    solved = jh.equilibrium(jh.models.krusell_smith(nodes=nodes))
    with warnings.catch_warnings(action="error"):
        rule = jh.perturb(solved, {"productivity": jh.Shock(sd=0.01, persistence=0.8)}, order=2)
    size, nonlinear = 0.1 * solved.economy.productivity, KRUSELL_SMITH["tfp_shock"]["nonlinear"][1]
    up, down = (rule.response("productivity", size=x, risk=False)["K"] for x in (size, -size))
    horizons = np.array(KRUSELL_SMITH["tfp_shock"]["horizons"])
    first, second = (np.abs(path[horizons] - np.array(nonlinear["K"])).max() for path in ((up - down) / 2, up))
    assert second < first / 5
    assert abs(up[-1]) < 1e-5
