"""The two-asset HANK against its reference values."""

import json

import jax
import numpy as np
import pytest
from cases import central_difference
from richer import RICHER

import jaxhet as jh
from jaxhet.cli import main
from jaxhet.core.parameters import named_parameters

pytestmark = pytest.mark.slow
CASE = RICHER["two_asset_hank"]
DECAY = np.arange(500)
MONETARY = {"rstar": 0.0125 - 0.0025 * 0.61**DECAY}
PRODUCTIVITY = {"productivity": CASE["calibration"]["productivity"] * (1 + 0.01 * 0.8**DECAY)}


def near(expected, **tolerance):
    return pytest.approx(np.asarray(expected).tolist(), **tolerance)


@pytest.fixture(scope="module")
def solved():
    return jh.equilibrium(jh.models.two_asset_hank(**CASE["calibration"]))


def test_the_steady_state(solved):
    for name, value in CASE["steady_state"].items():
        assert solved.values[name] == near(value, rel=1e-6, abs=1e-7 * (name == "pi"))


def test_it_is_calibrated_on_twice_the_nodes():
    economy = jh.models.two_asset_hank(nodes=50, illiquid_nodes=70, multiplier_nodes=50)
    free = ["household.household.beta", "household.adjustment.chi1", "disutility"]
    found = jh.equilibrium(economy, free=free, targets={"pi": 0.0, "B": 1.04, "N": 1.0}).economy.household
    expected = CASE["twice_the_nodes"]
    assert [found.household.beta, found.adjustment.chi1] == near([expected["beta"], expected["chi1"]], rel=1e-6)


@pytest.mark.parametrize(
    ("shock", "kind", "paths"),
    [
        ("monetary", "linear", MONETARY),
        ("monetary", "nonlinear", MONETARY),
        ("productivity", "linear", PRODUCTIVITY),
    ],
)
def test_responses(solved, shock, kind, paths):
    path, tolerance = jh.transition(solved, paths, linear=kind == "linear"), 1e-4 if kind == "linear" else 1e-3
    for name, values in CASE[f"{shock}_shock"][kind].items():
        found = (path.values[name] - solved.values[name])[np.array(CASE["dates"])]
        np.testing.assert_allclose(found, values, atol=tolerance * np.max(np.abs(values)))
    assert np.max(np.abs(path.values["goods_market"])) < 1e-9


def test_the_linear_response_is_the_derivative_of_the_nonlinear_one(solved):
    level, rise = (
        CASE["calibration"]["productivity"],
        PRODUCTIVITY["productivity"] - CASE["calibration"]["productivity"],
    )
    linear, dates = jh.transition(solved, PRODUCTIVITY, linear=True).values, np.array(CASE["dates"])
    up, down = (jh.transition(solved, {"productivity": level + step * rise}).values for step in (1e-4, -1e-4))
    for name in CASE["productivity_shock"]["linear"]:
        found = (linear[name] - solved.values[name])[dates]
        np.testing.assert_allclose(found, (up[name] - down[name])[dates] / 2e-4, atol=1e-6 * np.max(np.abs(found)))


def test_a_reverse_gradient_through_the_equilibrium():
    @jh.jit
    def liquid(chi1):
        return jh.moments.mean(jh.equilibrium(jh.models.two_asset_hank(chi1=chi1)).population, "liquid")

    assert jh.jit(jax.grad(liquid))(6.0) == near(central_difference(liquid, 6.0, 1e-5), rel=1e-4)


def test_it_runs_from_the_command_line(capsys):
    assert main(["solve", "two_asset_hank", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["values"]["B"] == near(1.04, rel=1e-6)


def test_the_goods_market_clears_when_every_number_moves():
    economy = jh.models.two_asset_hank(nodes=12, illiquid_nodes=20, multiplier_nodes=8)
    solved, decay = jh.equilibrium(economy), np.append(0.6 ** np.arange(38), [0.0, 0.0])
    paths = {name: x * (1 - 1e-3 * decay) for name, x in named_parameters(economy).items() if x.ndim == 0}
    path = jh.transition(solved, paths, horizon_tolerance=np.inf)
    assert np.max(np.abs(path.values["goods_market"])) < 1e-8
    with pytest.raises(jh.SolveError, match="cannot vary"):
        jh.transition(solved, {"household.illiquid_grid": np.stack([economy.household.illiquid_grid] * 40)})
