"""What the plots draw."""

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


def test_the_fit_shows_gaps_in_percent(ax):
    result = calibrate(lambda p: {"a": p["x"], "$b_$": p["x"]}, {"x": 0.0}, {"a": 1.0, "$b_$": 3.0})
    np.testing.assert_allclose(plots.fit(result, ax=ax).lines[-1].get_xdata(), [100, -100 / 3])
    ax.figure.canvas.draw()  # a name is not read as mathematics


def test_a_failed_population_is_not_drawn(people, ax):
    failed = jh.stationary(people.household, {"r": 0.2, "w": 1.0}, method=jh.Lottery(), throw=False)
    with pytest.raises(jh.SolveError):
        plots.cdf(failed, ax=ax)
