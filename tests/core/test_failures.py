"""Each failure is an error that names its cause, or a status and NaN; never a plausible number."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PRICES, Bonds, Taxed, standard
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments


def with_grid(grid):
    return eqx.tree_at(lambda household: household.grid, standard(), jnp.asarray(grid))


def in_logs():
    return eqx.tree_at(lambda household: household.income, standard(), jh.rouwenhorst(7, persistence=0.9, sd=0.5))


@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()])
@pytest.mark.parametrize(
    ("build", "status", "message"),
    [
        (lambda: standard(top=5.0), "GRID_TOP_BINDS", r"top of the grid, 5, binds: a mass of 0\.\d"),
        (lambda: standard(top=20.0), "GRID_TOP_BINDS", "Raise the top"),
        (lambda: standard(beta=0.995), "NO_STATIONARY_DISTRIBUTION", r"beta \(1 \+ r\) = 1.00495"),
        (lambda: standard(low=-30.0), "BELOW_NATURAL_LIMIT", "natural limit, -23.098"),
        (lambda: standard(beta=np.nan), "INVALID_INPUT", "beta is NaN"),
        (lambda: standard(gamma=-1.0), "INVALID_INPUT", "gamma must be positive"),
        (lambda: with_grid(standard().grid[::-1]), "INVALID_INPUT", "must increase"),
        (lambda: with_grid(standard().grid.at[5].set(standard().grid[4])), "INVALID_INPUT", "after 4"),
        (in_logs, "INVALID_INPUT", r"levels\(\)"),
    ],
)
def test_household_failures(build, status, message, method):
    with pytest.raises(jh.SolveError, match=message):
        jh.stationary(build(), PRICES, method=method)
    people = jh.stationary(build(), PRICES, method=method, throw=False)
    assert (bool(people.ok), people.status) == (False, jh.Status[status])
    assert np.isnan([m.mean(people, "assets"), m.gini(people, "assets"), people.policy["consumption"][0, 0]]).all()
    assert status in str(people)


@pytest.mark.parametrize("method", [jh.Lottery, pytest.param(jh.DEGM, marks=pytest.mark.slow)])
def test_the_top_fails_about_where_it_moves_mean_assets_by_1e4(method):
    """Grids share their nodes below the top, so that only the cut differs."""
    whole = standard().grid
    exact = m.mean(jh.stationary(standard(), PRICES, method=method()), "assets")
    for last in range(84, 102, 2):
        grid = jnp.concatenate([whole[: last - 1], jnp.linspace(whole[last - 1], whole[last], 121 - last)])
        cut = jh.stationary(with_grid(grid), PRICES, method=method(tail="truncate"))
        loss = abs(m.mean(cut, "assets") / exact - 1)
        ok = jh.stationary(with_grid(grid), PRICES, method=method(), throw=False).ok
        assert not ok if loss > 2e-4 else ok or loss > 2e-5
        assert np.min(cut.distribution) >= 0


def test_beta_above_one_is_allowed_where_it_has_a_solution():
    assert jh.stationary(standard(beta=1.01), {"r": -0.03, "w": 1.0}).ok


def test_income_in_logs_is_named_for_a_users_own_household():
    taxed = Taxed(beta=0.98, gamma=2.0, income=in_logs().income, grid=standard().grid)
    with pytest.raises(jh.SolveError, match=r"levels\(\)"):
        jh.stationary(taxed, {**PRICES, "tax": 0.2})


def test_misspelt_names_get_a_suggestion():
    with pytest.raises(jh.SolveError, match=r"input 'r'\. Did you mean 'R'"):
        jh.stationary(standard(), {"R": 0.01, "w": 0.89})
    with pytest.raises(jh.SolveError, match=r"'tranfser'\. Did you mean 'transfer'"):
        jh.stationary(standard(), {**PRICES, "tranfser": 0.1})
    with pytest.raises(jh.SolveError, match="Did you mean 'consumption'"):
        m.mean(jh.stationary(standard(), PRICES), "consumpton")
    with pytest.raises(jh.SolveError, match=r"Did you mean 'household\.beta'"):
        jh.equilibrium(jh.models.aiyagari(), free=["household.bta"], targets={"r": 0.01})
    with pytest.raises(jh.SolveError, match=r"Did you mean 'household\.beta'"):
        jh.equilibrium(jh.models.aiyagari(), free=["beta"], targets={"r": 0.01})
    with pytest.raises(jh.SolveError, match="Did you mean 'truncate'"):
        jh.Lottery(tail="truncated")
    with pytest.raises(jh.SolveError, match="input r is NaN"):
        jh.stationary(standard(), {"r": np.nan, "w": 0.89})


def test_a_users_household_without_a_stationary_distribution_fails():
    base = standard()
    household = Taxed(beta=0.995, gamma=2.0, income=base.income, grid=base.grid)
    with pytest.raises(jh.SolveError, match=r"beta \(1 \+ r\)"):
        jh.stationary(household, {**PRICES, "tax": 0.0})


@pytest.mark.accelerator
def test_a_failed_member_of_a_batch_is_nan_and_spares_the_rest():
    def moments(beta):
        solved = jh.equilibrium(jh.models.aiyagari(beta=beta, nodes=40, states=3, top=60.0), method=jh.Lottery())
        found = jnp.stack([solved.values["K"], solved.values["L"], m.quantile(solved.population, "assets", 0.5)])
        return found, (found, solved.status)

    slopes, (values, status) = jax.jit(jax.vmap(jax.jacrev(moments, has_aux=True)))(
        jnp.array([0.9, np.nan, 1.06, 0.91])
    )
    assert status.tolist() == [0, jh.Status.INVALID_INPUT, jh.Status.NOT_BRACKETED, 0]
    assert np.isnan(values[1:3]).all()
    assert np.isnan(slopes[1:3]).all()
    assert np.isfinite(slopes[::3]).all()
    assert_allclose(values[0], moments(0.9)[0], rtol=1e-9)


def test_equilibrium_failures_name_the_stage_and_the_point():
    with pytest.raises(jh.SolveError, match=r"Solving the households at K = \d.*top of the grid"):
        jh.equilibrium(jh.models.aiyagari(top=10.0))
    with pytest.raises(jh.SolveError, match="natural limit"):
        jh.equilibrium(jh.models.aiyagari(limit=-20.0))
    with pytest.raises(jh.SolveError, match="0 < alpha < 1"):
        jh.equilibrium(jh.models.aiyagari(alpha=1.2))
    with pytest.raises(jh.SolveError, match="one target for each free parameter"):
        jh.equilibrium(jh.models.aiyagari(), free=["household.beta"])


def test_a_market_that_cannot_clear_is_not_bracketed():
    base = standard(40)
    economy = Bonds(Taxed(beta=0.98, gamma=2.0, income=base.income, grid=base.grid), debt=-1.0)
    with pytest.raises(jh.SolveError, match="not bracketed") as failure:
        jh.equilibrium(economy, method=jh.Lottery())
    assert failure.value.status == jh.Status.NOT_BRACKETED


def test_return_risk_is_refused_unless_the_gap_is_stated():
    base = standard()
    risky = jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=base.income, returns=base.income, grid=base.grid)
    with pytest.raises(jh.SolveError, match='gap="external"'):
        jh.Aiyagari(risky, alpha=0.3, delta=0.1)


def test_float32_arrays_are_refused():
    with pytest.raises(jh.SolveError, match="grid is float32"):
        jh.stationary(with_grid(standard().grid.astype("float32")), PRICES)


def test_float64_left_off_is_an_error_unless_asked_for():
    program = """
import jax, jaxhet as jh
assert not jax.config.jax_enable_x64
economy = jh.models.aiyagari(nodes=60)
try:
    jh.equilibrium(economy)
except jh.SolveError as error:
    print(error)
print(jh.equilibrium(economy, allow_float32=True).values["K"])
"""
    error, capital = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert 'jax.config.update("jax_enable_x64", True)' in error
    assert_allclose(float(capital), jh.equilibrium(jh.models.aiyagari()).values["K"], rtol=2e-3)


def test_float32_noise_in_an_empty_tail_is_not_taken_for_households_who_never_move():
    def status(beta, gamma):
        economy = jh.models.aiyagari(beta=beta, gamma=gamma, persistence=0.9, sd=0.4, nodes=120)
        return jh.stationary(economy.household, {"r": 0.02, "w": 1.0}, throw=False, allow_float32=True).status

    with jax.enable_x64(False):
        assert not any(map(status, np.linspace(0.92, 0.96, 12).tolist(), np.linspace(1.2, 3.5, 12).tolist()))
