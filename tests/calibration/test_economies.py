"""Calibration and batches of real economies: recovery, sharding, and lowering for a GPU."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxhet as jh
from jaxhet import moments as m

TRUTH = {"beta": 0.9, "gamma": 2.0, "persistence": 0.85, "sd": 0.5, "alpha": 0.36}


def five_moments(parameters):
    solved = jh.equilibrium(jh.models.aiyagari(**parameters, states=3, nodes=50, top=100.0))
    people, values = solved.population, solved.values
    return {
        "r": values["r"],
        "K/Y": values["K"] / values["Y"],
        "gini": m.gini(people, "assets"),
        "sd_consumption": m.sd(people, "consumption") / values["C"],
        "autocorrelation": m.autocorrelation(people, "consumption", horizon=3),
    }


@pytest.mark.slow
def test_recovers_five_parameters_in_equilibrium_from_starts_ten_percent_away():
    targets = jh.calibrate(
        five_moments,
        TRUTH,
        dict.fromkeys(["r", "K/Y", "gini", "sd_consumption", "autocorrelation"], 0),
        max_steps=0,
        throw=False,
    ).moments
    for signs in [(1, 1, 1, 1, 1), (-1, -1, -1, -1, -1), (1, -1, 1, -1, 1), (-1, 1, -1, 1, -1)]:
        start = {name: value * (1 + 0.1 * sign) for (name, value), sign in zip(TRUTH.items(), signs, strict=True)}
        fit = jh.calibrate(five_moments, start, targets)
        assert fit.ok and not fit.unidentified and fit.solves < 15
        assert fit.parameters == pytest.approx(TRUTH, rel=1e-5)


SHARDED = """
import json, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jaxhet as jh

def capital(p):
    return {"K": jh.equilibrium(jh.models.aiyagari(**p, states=2, nodes=30), method=jh.Lottery()).values["K"]}

table = {"beta": np.linspace(0.9, 0.96, 7), "alpha": [0.3, 0.3, 1.5, 0.3, 0.3, 0.3, 0.3]}
result = jh.sweep(capital, table)
alone = [float(capital({"beta": beta, "alpha": 0.3})["K"]) for beta in table["beta"]]
print(json.dumps([jax.device_count(), result.values["K"].tolist(), alone, result.messages]))
"""


@pytest.mark.usage
@pytest.mark.slow
def test_economies_sharded_over_three_devices_equal_single_solves():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True, timeout=500)
    assert run.returncode == 0, run.stderr
    devices, sharded, alone, messages = json.loads(run.stdout)
    assert devices == 3 and np.isnan(sharded[2]) and "alpha = 1.5" in messages[2]
    np.testing.assert_allclose(np.delete(sharded, 2), np.delete(alone, 2), rtol=1e-10)


@pytest.mark.slow
def test_a_share_without_a_derivative_is_matched_by_differences():
    income = jh.rouwenhorst(3, persistence=0.9, sd=0.4).levels()

    def moments(p):
        household = jh.ConsumptionSaving(
            beta=p["beta"], gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 60.0, 60)
        )
        return {"poor": jh.moments.cdf(jh.stationary(household, {"r": 0.01, "w": 1.0}), "assets", 0.3)}

    assert np.isnan(jh.jit(jax.jacfwd(moments))({"beta": 0.95})["poor"]["beta"])
    with pytest.warns(jh.CalibrationWarning, match="slopes are differences"):
        fit = jh.calibrate(moments, {"beta": 0.94}, moments({"beta": 0.95}), bounds={"beta": (0.9, 0.98)})
    assert fit.ok and fit.parameters["beta"] == pytest.approx(0.95, abs=1e-5)
