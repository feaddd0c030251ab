"""The scripts in `examples/` run, and their numbers survive checks that do not use the code behind them."""

import contextlib
import io
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxhet as jh

pytestmark = [pytest.mark.docs, pytest.mark.xdist_group("examples")]  # one worker, so that each script runs once

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def tax():
    with contextlib.redirect_stdout(io.StringIO()) as output:
        names = runpy.run_path(str(ROOT / "examples/progressive_tax.py"), run_name="__main__")
    return SimpleNamespace(**names, printed=output.getvalue())


def numpy_values(worker, grid, prices, later=None):
    """Marginal values and values on `grid`, a period before `later`: linear EGM, and then the Bellman equation."""
    beta, gamma, chain = float(worker.beta), float(worker.gamma), np.asarray(worker.income.transition)
    r, w, level, progressivity = (float(prices[name]) for name in ("r", "w", "level", "progressivity"))
    cash = (1 + r) * grid + level * (w * np.asarray(worker.income.states)[:, None]) ** (1 - progressivity)
    marginal, value = later or (cash**-gamma, 0 * cash)
    needed = (beta * chain @ marginal) ** (-1 / gamma) + grid
    savings = np.array([np.interp(x, knots, grid) for x, knots in zip(cash, needed, strict=True)])
    future = np.array([np.interp(x, grid, row) for x, row in zip(savings, chain @ value, strict=True)])
    consumption = cash - savings
    return (1 + r) * consumption**-gamma, consumption ** (1 - gamma) / (1 - gamma) + beta * future


def test_the_manual_shows_what_it_prints(tax):
    rows = [f"| {name} | {mean:.2%} | {share:.0%} |" for name, (mean, share) in tax.table.items()]
    shown = [row for row in rows if row in (ROOT / "docs/dynamics.md").read_text(encoding="utf-8")]
    assert len(shown) == 5
    assert all(name in tax.printed for name in tax.table)


def test_the_targets_are_met(tax):
    people, output = tax.before.population, tax.before.values["Y"]
    np.testing.assert_allclose(jh.moments.mean(people, "assets") / output, 3, rtol=1e-5)
    np.testing.assert_allclose(jh.moments.mean(people, "tax") / output, 0.18, rtol=1e-7)


def test_the_budget_balances_and_the_goods_market_clears_at_each_date(tax):
    economy, values = tax.after.economy, {name: np.asarray(x) for name, x in tax.path.values.items()}
    earnings = values["w"][:, None] * np.asarray(economy.household.income.states)
    revenue = (earnings - values["level"][:, None] * earnings**0.8) @ np.asarray(economy.household.income.stationary)
    np.testing.assert_allclose(revenue, tax.before.economy.spending, rtol=1e-8)

    capital = np.append(tax.before.values["K"], values["K"])
    consumption = np.sum(tax.path.mass * tax.path.policy["consumption"], axis=(1, 2))
    uses = consumption + capital[1:] - 0.92 * capital[:-1] + revenue
    np.testing.assert_allclose(uses, capital[:-1] ** 0.36, rtol=1e-5)


def test_no_reform_gives_no_gain(tax):
    _, path = tax.reform(tax.before, progressivity=0.1)
    np.testing.assert_allclose(tax.gains(tax.before, path), 0, atol=1e-7)


def test_gains_match_a_backward_recursion_in_numpy(tax):
    worker, grid = tax.before.economy.household, np.asarray(jh.grids.geometric(0.0, 200.0, 3000))

    def steady(solved):
        later = None
        for _ in range(500):
            later = numpy_values(worker, grid, solved.population.inputs, later)
        return later

    later = steady(tax.after)
    for date in reversed(range(tax.path.horizon)):
        prices = {name: tax.path.values[name][date] for name in ("r", "w", "level")}
        later = numpy_values(worker, grid, {**prices, "progressivity": 0.2}, later)
    obvious = steady(tax.before)[1] / later[1] - 1  # gamma is 2

    def at_each_state(policy):
        return np.array([np.interp(x, grid, row) for x, row in zip(policy["assets"], obvious, strict=True)])

    people = tax.before.population
    assert jh.moments.mean(people, lambda policy: np.abs(at_each_state(policy) - tax.gain), where=1.0) < 1e-5


def test_lotteries_on_a_fine_grid_agree(tax):
    before = tax.calibrated(nodes=1000, method=jh.Lottery())
    _, path = tax.reform(before, progressivity=0.2)
    np.testing.assert_allclose(path.values["K"], tax.path.values["K"], rtol=1e-4)
    np.testing.assert_allclose(path.values["goods_market"], 0, atol=1e-7)
    theirs = np.array(list(tax.by_group(before.population, tax.gains(before, path)).values()))
    ours = np.array(list(tax.table.values()))
    np.testing.assert_allclose(ours[:, 0], theirs[:, 0], atol=2e-5)
    np.testing.assert_allclose(ours[:, 1], theirs[:, 1], atol=5e-3)


@pytest.fixture(scope="module")
def optimal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("optimal")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.chdir(folder):
        names = runpy.run_path(str(ROOT / "examples/optimal_tax.py"), run_name="__main__")
    assert (folder / "optimal-tax.png").exists()
    return SimpleNamespace(**names)


def test_the_manual_shows_the_optimal_taxes(optimal):
    page = (ROOT / "docs/optimal-policy.md").read_text(encoding="utf-8")
    rows = [f"| {name} | {rate} | {gain:.2f}% |" for name, (rate, gain) in optimal.table.items()]
    assert [row for row in rows if row not in page] == []


def test_the_best_single_rate_is_the_top_of_the_grid_search(optimal):
    near = slice(optimal.gains.argmax() - 1, optimal.gains.argmax() + 2)
    curvature, slope, _ = np.polyfit(optimal.rates[near], optimal.gains[near], 2)
    np.testing.assert_allclose(optimal.flat, -slope / (2 * curvature), atol=5e-4)
    assert optimal.gains.max() < optimal.flat_gain < optimal.gain


@pytest.mark.parametrize("years", [(0, 1), (1, 10), (10, 50), (50, 90), (90, 100)])
def test_no_change_in_the_best_path_raises_welfare(optimal, years):
    change = 0.002 * ((years[0] <= np.arange(100)) & (np.arange(100) < years[1]))
    assert all(optimal.evaluate(optimal.best + sign * change)[0][0] < optimal.gain for sign in (-1, 1))


def test_the_gain_is_the_mean_of_lifetime_utilities_and_goods_clear(optimal):
    path = jh.transition(optimal.before, {"tax": optimal.best}, horizon=optimal.HORIZON)
    new, old = (
        jh.moments.discounted_sum(people, "utility", discount=0.95).mean
        for people in (path.population(0), optimal.before.population)
    )
    np.testing.assert_allclose(100 * 0.05 * (new - old), optimal.gain, atol=1e-4)
    np.testing.assert_allclose(path.values["goods_market"], 0, atol=1e-7)
