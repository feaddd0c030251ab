"""Monte Carlo panels agree with the exact moments within sampling error."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from moments.obvious import GRID, PRICES, small
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.households.permanent_income import PermanentIncome

m = jh.moments
KEY = jax.random.key(7)


@functools.cache
def panel(**options):
    return m.simulate(small(), key=KEY, agents=64_000, horizon=3, **options)


def summary(people):
    return jnp.array(
        [
            m.mean(people, "assets"),
            m.top_share(people, "assets", 0.1),
            m.autocorrelation(people, "consumption", horizon=3, where=m.rank_band(people, "assets", 0.0, 0.4)),
            m.transitions(people, "assets", horizon=3, bins=4)[0, 1],
            m.skewness(people, m.growth("consumption", 2)),
            m.regression(people, m.growth("consumption"), m.growth("earnings")).coefficients[1],
            m.discounted_sum(people, "earnings", discount=0.7, horizon=3).sd,
        ]
    )


def test_a_panel_gives_every_moment_within_sampling_error():
    value, error = panel().estimate(summary)
    assert np.all(np.abs(value - summary(small())) < 4 * error)
    assert_allclose(error[0], m.sd(small(), "assets") / 64_000**0.5, rtol=0.35)


def test_batches_bound_memory_and_give_a_standard_error():
    def statistic(sample):
        assert sample.alive.shape == (4, 2000)
        return m.mean(sample, m.lead("assets", 3))

    def run(key):
        return m.simulated_moment(statistic, small(), key=key, agents=80_000, batch_size=2000, horizon=3)

    value, error = run(KEY)
    assert abs(value - m.mean(small(), "assets")) < 4 * error
    assert_allclose(error, m.sd(small(), "assets") / 80_000**0.5, rtol=0.35)
    assert_allclose(jax.jit(run)(KEY), (value, error))


def test_quantiles_of_histories():
    sums = panel().discounted_sum("earnings", discount=0.7)
    assert_allclose(sums, 0.7 ** np.arange(4) @ panel()["earnings"])
    assert m.quantile(panel(), sums, 0.3) == pytest.approx(np.quantile(sums, 0.3, method="inverted_cdf"))
    growth = np.log(panel()["consumption"][2] / panel()["consumption"][0])
    assert_allclose(
        m.quantile(panel(), m.growth("consumption", 2), 0.9), np.quantile(growth, 0.9, method="inverted_cdf")
    )


def test_off_the_grid_savings_become_assets_and_budgets_hold():
    sample = panel(off_grid=True)
    assert_allclose(sample["assets"][1:], np.minimum(sample["savings"][:-1], GRID[-1]), atol=1e-12)
    assert_allclose(sample["consumption"] + sample["savings"], 1.02 * sample["assets"] + sample["earnings"])
    assert np.unique(sample["assets"][3]).size > 100
    assert_allclose(sample["assets"][3].mean(), m.mean(small(), "assets"), rtol=0.02)


def test_a_key_fixes_the_draw_and_a_group_can_be_drawn_alone():
    assert np.array_equal(m.simulate(small(), key=KEY, agents=64_000, horizon=3)["assets"], panel()["assets"])
    assert not np.array_equal(
        m.simulate(small(), key=jax.random.key(8), agents=64_000, horizon=3)["assets"], panel()["assets"]
    )
    rich = m.simulate(small(), key=KEY, agents=64_000, horizon=3, where=lambda policy: policy["assets"] > 3)
    assert rich["assets"][0].min() > 3 > rich["assets"][3].min()


def test_the_table_has_a_row_for_each_living_household_and_date():
    sample = dataclasses.replace(panel(), alive=panel().alive.at[2:, 0].set(False))
    table = sample.to_pandas()
    assert len(table) == 4 * 64_000 - 2
    assert list(table[table.agent == 0].date) == [0, 1]
    assert_allclose(table[table.agent == 5].consumption, sample["consumption"][:, 5])


@pytest.mark.slow
def test_levels_under_permanent_income():
    shocks = {"transitory": jh.gauss_hermite(2, sd=0.2).levels(), "permanent": jh.gauss_hermite(2, sd=0.08).levels()}
    household = PermanentIncome(beta=0.97, gamma=2.0, grid=GRID, death=0.1, growth=1.02, trend=1.0, **shocks)
    people = jh.stationary(household, PRICES, method=jh.Lottery(tail="truncate"))
    sample = m.simulate(people, key=KEY, agents=64_000)
    for name in ("permanent_income", "assets", "consumption", "normalized_assets"):
        value, error = sample.estimate(lambda part, name=name: m.mean(part, name))
        assert abs(value - m.mean(people, name)) < 4 * error
    with pytest.raises(jh.SolveError, match="normalized_consumption"):
        m.autocorrelation(people, "consumption")


def test_what_a_panel_cannot_give_is_refused():
    with pytest.raises(jh.SolveError, match="panel has 0 to 3"):
        m.autocorrelation(panel(), "assets", horizon=4)
    with pytest.raises(jh.SolveError, match="no derivatives"):
        jax.grad(
            lambda x: m.simulate(small(), key=KEY, agents=9, variables={"x": lambda p: x * p["assets"]})["x"].sum()
        )(1.0)
