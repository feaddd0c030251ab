"""Every kind of household has a gradient and Jacobians, which agree with differences of steady states and of paths."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
from cases import Needy, Stepping, central_difference, iid, quick_only
from numpy.testing import assert_allclose
from richer import two_incomes

import jaxhet as jh

BETA, HORIZON = 0.92, 4
INCOME = jh.MarkovChain([0.4, 1.3], [[0.7, 0.3], [0.15, 0.85]])
GRID = np.asarray(jh.grids.geometric(0.0, 300.0, 40))
WITH_DEBT = np.append([-0.6, -0.4, -0.2, -0.1], GRID)
OUTCOMES = ["savings", "consumption"]


def saver(beta, kind=jh.ConsumptionSaving, **options):
    return kind(**{"beta": beta, "gamma": 2.0, "income": INCOME, "grid": GRID} | options)


def two_assets(beta, adjustment):
    liquid, illiquid = jh.grids.geometric(0.0, 30.0, 12), jh.grids.geometric(0.0, 60.0, 14)
    return jh.TwoAsset(saver(beta, grid=liquid), illiquid_grid=illiquid, adjustment=adjustment)


class Kind(NamedTuple):
    build: Callable
    method: jh.Method | None = None
    step: float = 1e-6
    error: float = 1e-6


def growing(beta):
    shocks = {"transitory": iid(0.5, 1.5), "permanent": iid(0.95, 1.05)}
    return jh.PermanentIncome(beta=beta, gamma=2.0, growth=1.01, death=0.1, grid=GRID, **shocks)


def floored(beta):
    return saver(beta + 0.04, income=two_incomes(0.1), grid=jh.grids.geometric(0.0, 12.0, 600), floor=0.15)


LOTTERY = jh.Lottery()
KINDS = {
    "ConsumptionSaving": Kind(saver),
    "ConsumptionSaving(returns=)": Kind(lambda beta: saver(beta, returns=iid(0.0, 2.0)), LOTTERY),
    "ConsumptionSaving(death=)": Kind(lambda beta: saver(beta, death=0.1), LOTTERY),
    "ConsumptionSaving(limit=)": Kind(lambda beta: saver(beta, grid=WITH_DEBT, limit=-0.3), LOTTERY),
    # Savings jump. Derivatives count those who cross a jump, whom only a wide difference sees.
    "ConsumptionSaving(floor=)": Kind(floored, step=0.02, error=0.02),
    "ConsumptionSaving(borrowing_spread=)": Kind(
        lambda beta: saver(beta, grid=WITH_DEBT, borrowing_spread=0.05), LOTTERY
    ),
    "LaborSupply": Kind(lambda beta: saver(beta, jh.LaborSupply, frisch=0.5, disutility=1.0), LOTTERY),
    "EpsteinZin": Kind(lambda beta: saver(beta, jh.EpsteinZin, eis=1.5), LOTTERY),
    "PermanentIncome": Kind(growing, LOTTERY),
    "Types": Kind(lambda beta: jh.Types([saver(beta), saver(0.85)], shares=[0.6, 0.4]), LOTTERY),
    "LifeCycle": Kind(
        lambda beta: jh.LifeCycle(saver(beta), survival=[0.98, 0.95, 0.9, 0.0], earnings_profile=[1.5, 1.5, 1, 0.3]),
        LOTTERY,
    ),
    "DiscreteChoice": Kind(
        lambda beta: jh.DiscreteChoice(saver(beta), taste_scale=1.0, costs=[[0.0, 0.6]], input_profiles={"w": [0.6, 1]})
    ),
    "TwoAsset": Kind(lambda beta: two_assets(beta, jh.ConvexCost(chi0=0.25, chi1=2.0))),
    "RiskyShare": Kind(lambda beta: jh.RiskyShare(saver(beta, gamma=5.0), relative_returns=iid(0.85, 1.18))),
    "OneAssetHousehold": Kind(lambda beta: saver(beta, Needy, needs=0.1), LOTTERY),
    "Household": Kind(lambda beta: Stepping(beta, INCOME, GRID), LOTTERY),
}


def solve(name, beta=BETA, w=1.0):
    prices = {"r": 0.02, "w": w} | ({"r_illiquid": 0.04} if name == "TwoAsset" else {})
    return jh.stationary(KINDS[name].build(beta), prices, method=KINDS[name].method)


def test_every_shipped_household_is_a_kind():
    classes = [x for x in (getattr(jh, name) for name in jh.__all__) if inspect.isclass(x)]
    assert {x.__name__ for x in classes if issubclass(x, jh.Household | jh.LifeCycle)} <= {*KINDS, "StagedHousehold"}


@pytest.mark.parametrize("jit", quick_only([jh.jit, jax.jit], jh.jit), ids=["plain", "compiled"])
@pytest.mark.parametrize("name", KINDS)
def test_a_gradient_matches_differences_of_steady_states(name, jit):
    def savings(beta, w):
        return solve(name, beta, w).totals()["savings"]

    _, _, step, error = KINDS[name]
    in_beta = central_difference(lambda beta: float(savings(beta, 1.0)), BETA, step / 10)
    in_wage = central_difference(lambda w: float(savings(BETA, w)), 1.0, step)
    found = jit(jax.grad(savings, (0, 1)))(BETA, 1.0)
    assert_allclose(found, [in_beta, in_wage], rtol=error)


@pytest.mark.parametrize("name", KINDS)
def test_jacobians_match_differences_of_paths(name):
    people, (_, _, step, error) = solve(name), KINDS[name]

    def outcomes(wages):
        values = jh.transition(people, {"w": 1 + wages}).values
        return np.array([values[outcome] for outcome in OUTCOMES])

    expected = np.stack([(outcomes(x) - outcomes(-x)) / (2 * step) for x in step * np.eye(HORIZON)], axis=-1)
    found = jh.jacobians(people, ["w"], horizon=HORIZON, outputs=OUTCOMES)
    assert np.min(expected[:, 0, 0]) > 0.05
    assert_allclose([found[outcome]["w"] for outcome in OUTCOMES], expected, rtol=0, atol=error * np.max(expected))
