"""What the plots draw."""

import runpy
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxhet as jh
from jaxhet import plots
from jaxhet.calibration import calibrate

matplotlib.use("agg")


@pytest.fixture(scope="module")
def people():
    household = jh.models.aiyagari(states=9, nodes=60).household
    return jh.stationary(household, {"r": 0.02, "w": 1.0}, method=jh.Lottery())


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_policies_show_the_range_that_holds_the_mass(people, ax):
    assert plots.policies(people, ax=ax) is ax and len(ax.lines) == 7
    assets, consumption = ax.lines[-1].get_data()
    np.testing.assert_array_equal(consumption, people.policy["consumption"][-1, : assets.size])
    assert jh.moments.cdf(people, "assets", ax.get_xlim()[1]) > 0.99 and ax.get_xlim()[1] < people.grid[-1] / 5


@pytest.mark.parametrize("variable", ["assets", "consumption"])
def test_the_density_integrates_to_the_cdf(people, ax, variable):
    heights, edges, _ = plots.density(people, variable, ax=ax).patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.006)
    shares = plots.cdf(people, variable).lines[0].get_ydata()
    assert (np.diff(shares) >= -1e-12).all() and shares[-1] == pytest.approx(1, abs=0.006)


def test_the_lorenz_curve_encloses_the_gini(people, ax):
    fractions, shares = plots.lorenz(people, ax=ax).lines[0].get_data()
    assert 1 - 2 * np.trapezoid(shares, fractions) == pytest.approx(float(jh.moments.gini(people, "assets")), abs=1e-3)


def test_the_tail_runs_past_the_grid_along_its_pareto_line(ax):
    people = jh.stationary(
        jh.models.random_growth(top=100.0, nodes=200).household, {}, method=jh.Lottery(tail="pareto")
    )
    (levels, above), (line, _) = (drawn.get_data() for drawn in plots.tail(people, ax=ax).lines[:2])
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log") and levels[-1] > 10 * people.grid[-1]
    assert np.polyfit(np.log(line), np.log(above), 1)[0] == pytest.approx(-float(people.tail.exponent))
    np.testing.assert_allclose(levels[above < 1e-4], line[above < 1e-4], rtol=0.05)


def test_the_transition_matrix_has_origins_in_rows(people, ax):
    bins = [0, 0.5, 0.9, 1]
    drawn = plots.transition_matrix(people, horizon=20, bins=bins, ax=ax).images[0].get_array()
    np.testing.assert_allclose(drawn.sum(axis=1), 100)
    assert ax.texts[1].get_position() == (1, 0) and ax.texts[1].get_text() == f"{drawn[0, 1]:.0f}"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "50", "90", "100"]


def test_the_age_profile_follows_the_living(people, ax):
    life = jh.LifeCycle(people.household, survival=[0.9, 0.5, 0.0], earnings_profile=[1.0, 2.0, 0.5])
    everyone = jh.stationary(life, people.inputs, method=jh.Lottery())
    ages, mean = plots.age_profile(everyone, "earnings", quantiles=[0.9], first_age=20, ax=ax).lines[0].get_data()
    np.testing.assert_allclose([ages, mean], [[20, 21, 22], [1, 2, 0.5]])
    assert ax.lines[1].get_label() == "Percentile 90"


@pytest.mark.parametrize(("unit", "impact"), [("percent", 50), ("points", 1), ("levels", 0.01)])
def test_levels_and_deviations_give_the_same_response(people, ax, unit, impact):
    deviation = 0.01 * 0.9 ** np.arange(300)
    path = jh.Transition(values={"r": 0.02 + deviation}, timeline=None, residual=np.zeros(()), checks=())
    for given in (path, {"r": deviation}):
        line = plots.responses(given, people, "r", unit=unit, ax=ax).lines[-1]
        np.testing.assert_allclose(line.get_ydata(), impact * 0.9 ** np.arange(39))  # 0.9^38 is the first below 2%
        assert line.get_label() == "Interest rate"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda people: plots.tail(people, rarest=0.0), "share of households"),
        (lambda people: plots.age_profile(people), "LifeCycle"),
        (lambda people: plots.responses({"savings": np.ones(3)}, people, "saving"), "Did you mean 'savings'"),
        (lambda people: plots.responses({"r": np.ones(3)}, people, "r", unit="point"), "Did you mean 'points'"),
    ],
)
def test_bad_requests_say_why(people, draw, message):
    with pytest.raises(jh.SolveError, match=message):
        draw(people)


def test_without_matplotlib_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        runpy.run_path(plots.__file__)


def test_the_fit_shows_gaps_in_percent(ax):
    result = calibrate(lambda p: {"a": p["x"], "$b_$": p["x"]}, {"x": 0.0}, {"a": 1.0, "$b_$": 3.0})
    np.testing.assert_allclose(plots.fit(result, ax=ax).lines[-1].get_xdata(), [100, -100 / 3])
    ax.figure.canvas.draw()  # a name is not read as mathematics


def test_a_failed_population_is_not_drawn(people, ax):
    failed = jh.stationary(people.household, {"r": 0.2, "w": 1.0}, method=jh.Lottery(), throw=False)
    with pytest.raises(jh.SolveError):
        plots.cdf(failed, ax=ax)
