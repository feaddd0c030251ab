"""Random sensible calibrations: each equilibrium is solved, or fails for a reason that is checked to be true."""

import numpy as np
import pytest
from cases import quick_only

import jaxhet as jh

METHODS = (jh.DEGM, jh.Lottery)


def calibration(seed):
    """Annual rates, turned into those of a month, a quarter, a year or five years."""
    rng = np.random.default_rng(seed)
    years = rng.choice([1 / 12, 1 / 4, 1, 5])
    alpha, beta, delta = rng.uniform(0.25, 0.45), rng.uniform(0.9, 0.975) ** years, 1 - rng.uniform(0.9, 0.95) ** years
    capital = (alpha / (1 / beta - 1 + delta)) ** (1 / (1 - alpha))
    return {
        "beta": beta,
        "delta": delta,
        "alpha": alpha,
        "gamma": rng.choice([0.3, 1.0, 15.0, *np.exp(rng.uniform(np.log(0.3), np.log(15), 7))]),
        "persistence": rng.choice([0.0, 0.995, *rng.uniform(0, 0.9, 3), *rng.uniform(0.9, 0.995, 2)]),
        "sd": np.exp(rng.uniform(np.log(0.05), np.log(1.2))),
        "limit": -rng.uniform(0, 2) * min(1 / years, 1) if rng.random() < 0.3 else 0.0,
        "top": capital * np.exp(rng.uniform(np.log(30), np.log(1000))),
    }


def check(keywords, method):
    economy = jh.models.aiyagari(**keywords)
    solved = jh.equilibrium(economy, method=method(), throw=False)
    status, household = jh.Status(int(solved.status)), economy.household
    if status == jh.Status.OK:
        values = solved.values
        assert abs(jh.moments.mean(solved.population, "savings") / values["K"] - 1) < 1e-7
        assert keywords["beta"] * (1 + values["r"]) < 1
        assert np.min(solved.population.policy["consumption"]) > 0
        cut = solved.population.diagnostics["assets_lost_at_top"] * values["K"]
        assert abs(values["goods_market"]) < cut + 1e-7 * values["Y"]
    elif status == jh.Status.GRID_TOP_BINDS:
        cut = jh.equilibrium(economy, method=method(tail="truncate"), throw=False)
        assert cut.status == jh.Status.NOT_BRACKETED or cut.population.diagnostics["mass_at_top"] > 1e-10
    else:
        assert status == jh.Status.BELOW_NATURAL_LIMIT, solved.message
        r, alpha = 1 / keywords["beta"] - 1, keywords["alpha"]
        w = (1 - alpha) * (alpha / (r + keywords["delta"])) ** (alpha / (1 - alpha))
        assert keywords["limit"] < -w * household.income.states[0] / r
    return status


def block(first):
    return pytest.param(range(first, first + 100), marks=[pytest.mark.slow, pytest.mark.xdist_group(f"from{first}")])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seeds", [range(6), *map(block, range(0, 1000, 100))], ids=str)
def test_no_random_economy_is_refused_falsely(seeds, method):
    statuses = [check(calibration(seed), method) for seed in seeds]
    assert statuses.count(jh.Status.OK) >= 0.8 * len(seeds)


@pytest.mark.parametrize("method", quick_only(METHODS, jh.DEGM))
def test_equilibria_beside_the_rate_of_time_preference(method):
    names = ("beta", "delta", "alpha", "gamma", "persistence", "sd")
    for values in ((0.99474, 0.00628, 0.2615, 0.74, 0.0, 0.11), (0.99558, 0.00593, 0.447, 1.37, 0.88, 0.1)):
        assert check(dict(zip(names, values, strict=True), limit=0.0, top=2e4), method) == jh.Status.OK
    # Slow diffusion, a search that reaches the root from one side, and a step too small to unsettle a warm start.
    assert [check(calibration(seed), method) for seed in (42, 94, 617, 326)] == 4 * [jh.Status.OK]


@pytest.mark.slow
@pytest.mark.parametrize("size", [{"nodes": 500}, {"states": 15}])
def test_lotteries_on_large_grids_solve_slow_diffusion(size):
    assert [check(calibration(seed) | size, jh.Lottery) for seed in (42, 94, 617, 326)] == 4 * [jh.Status.OK]


@pytest.mark.parametrize("method", quick_only(METHODS, jh.Lottery))
def test_households_too_patient_for_any_equilibrium_are_not_blamed_on_their_policy(method):
    """At any rate that they could settle at, depreciation exceeds output."""
    assert jh.equilibrium(jh.models.aiyagari(beta=1.06), method=method(), throw=False).status == jh.Status.NOT_BRACKETED


@pytest.mark.parametrize("method", METHODS)
def test_without_risk_the_distribution_is_not_determined(method):
    with pytest.raises(jh.SolveError, match=r"no risk.*not determined: at K = 5\.44680"):
        jh.equilibrium(jh.models.aiyagari(sd=0.0), method=method())
