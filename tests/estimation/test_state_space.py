"""The likelihood, the smoother and the decompositions against a Kalman filter, on an economy with a small state."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxhet as jh
from jaxhet import plots

matplotlib.use("agg")
HORIZON, DATES = 120, 25
NOISE = {"price": 0.3}


class Asset(jh.Economy):
    """A stock that looks back, and a price that looks forward to it."""

    supply: float = 0.0
    taste: float = 0.0
    memory: float = 0.6

    def guess(self):
        return {"stock": 0.0, "price": 0.0}

    def conditions(self, past, now, future, totals):
        return {
            "stock": self.memory * past["stock"] + self.supply - now["stock"],
            "price": 0.7 * future["price"] - now["stock"] + self.taste - now["price"],
        }

    def report(self, past, now, future, totals):
        return {"lagged": past["stock"], "fixed": 0 * now["stock"]}


def shocks_of(rho=0.8):
    return {"supply": jh.Shock(sd=0.5, persistence=rho), "taste": jh.Shock(sd=2.0, persistence=-0.3)}


def state_space(rho=0.8, memory=0.6):
    """The state (supply, taste, stock): its law of motion, its loading on innovations, and (stock, price, lagged)."""
    motion = np.array([[rho, 0, 0], [0, -0.3, 0], [rho, 0, memory]])
    price = np.array([0, 1, -1]) @ np.linalg.inv(np.eye(3) - 0.7 * motion)
    return motion, np.array([[0.5, 0], [0, 2], [0.5, 0]]), np.array([[0, 0, 1], price, [-1 / memory, 0, 1 / memory]])


def kalman(data, **parameters):
    """The log likelihood, and the smoothed states from the date before the first, by Rauch, Tung and Striebel."""
    motion, loading, seen_as = state_space(**parameters)
    mean, variance = np.zeros(3), linalg.solve_discrete_lyapunov(motion, loading @ loading.T)
    filtered, total = [(mean, variance)], 0.0
    for row in np.asarray(data):
        mean, variance = motion @ mean, motion @ variance @ motion.T + loading @ loading.T
        if (seen := ~np.isnan(row)).any():
            reading = seen_as[:2][seen]
            spread = reading @ variance @ reading.T + np.diag(np.array([0, 0.09])[seen])
            total += stats.multivariate_normal(reading @ mean, spread).logpdf(row[seen])
            gain = variance @ reading.T @ np.linalg.inv(spread)
            mean, variance = mean + gain @ (row[seen] - reading @ mean), variance - gain @ reading @ variance
        filtered.append((mean, variance))
    states = [mean]
    for mean, variance in filtered[-2::-1]:
        predicted = np.linalg.pinv(motion @ variance @ motion.T + loading @ loading.T, 1e-11, hermitian=True)
        states.append(mean + variance @ motion.T @ predicted @ (states[-1] - motion @ mean))
    return total, np.array(states[::-1])


@pytest.fixture(scope="module")
def solved():
    return jh.equilibrium(Asset())


@pytest.fixture(scope="module")
def responses(solved):
    return jh.jacobians(solved, ["supply", "taste"], horizon=HORIZON)


@pytest.fixture(scope="module")
def full():
    dates = pd.period_range("1990Q1", periods=DATES, freq="Q")
    return pd.DataFrame(np.random.default_rng(0).normal(size=(DATES, 2)), dates, ["stock", "price"])


@pytest.fixture(scope="module")
def gaps(full):
    data = full.copy()
    data.iloc[:4, 0] = data.iloc[10] = data.iloc[-1, 1] = np.nan
    return data


@jh.jit
@jax.value_and_grad
def likelihood(parameters, data):
    solved, series = jh.equilibrium(Asset(memory=parameters[1])), {"stock": data[:, 0], "price": data[:, 1]}
    return jh.log_likelihood(solved, shocks_of(parameters[0]), series, measurement_sd=NOISE, horizon=HORIZON)


@pytest.mark.parametrize("rho", [0.0, -0.9, 0.8, 0.99, 0.999])
@pytest.mark.parametrize("sample", ["full", "gaps"])
def test_the_likelihood_and_its_gradient_match_a_kalman_filter(request, sample, rho):
    data, point = request.getfixturevalue(sample).to_numpy(), np.array([rho, 0.6])
    value, gradient = likelihood(point, data)

    def exact(point):
        return kalman(data, rho=point[0], memory=point[1])[0]

    assert_allclose(value, exact(point), rtol=1e-9)
    assert_allclose(gradient, [(exact(point + h) - exact(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)], rtol=1e-5)


@pytest.mark.parametrize("sample", ["full", "gaps"])
def test_second_derivatives_match_differences_of_the_first(request, sample):
    data, point = request.getfixturevalue(sample).to_numpy(), np.array([0.0, 0.6])
    differences = [(likelihood(point + h, data)[1] - likelihood(point - h, data)[1]) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(curvature(point, data), differences, rtol=1e-6)


curvature = jh.jit(jax.jacfwd(lambda point, data: likelihood(point, data)[1]))


def test_a_fixed_economy_is_not_solved_again_at_each_call(solved, responses, gaps):
    def of(source):
        return lambda rho: jh.log_likelihood(source, shocks_of(rho), gaps, measurement_sd=NOISE, horizon=HORIZON)

    assert "= lu " not in str(jax.make_jaxpr(of(solved))(0.8))
    batch = jh.jit(jax.vmap(of(solved)))(jnp.array([0.8, 1.0]))
    assert_allclose([batch[0], of(solved)(0.8), of(responses)(0.8)], kalman(gaps)[0], rtol=1e-9)
    assert np.isnan(batch[1])


def test_a_horizon_that_the_economy_outlasts_is_refused(gaps):
    with pytest.raises(jh.SolveError, match="too short"):
        jh.log_likelihood(jh.equilibrium(Asset(memory=0.99)), shocks_of(), gaps, horizon=HORIZON)


@pytest.fixture(scope="module")
def smoothed(responses, gaps):
    return jh.smooth(responses, shocks_of(), gaps, measurement_sd=NOISE, outputs=["lagged", "price"])


def test_smoothing_matches_a_kalman_smoother(smoothed, gaps):
    (motion, loading, seen_as), states = state_space(), kalman(gaps)[1]
    innovations = (states[1:] - states[:-1] @ motion.T)[:, :2]
    assert_allclose(pd.DataFrame(smoothed.shocks), states[1:, :2], atol=1e-8)
    assert_allclose(pd.DataFrame(smoothed.innovations), innovations, atol=1e-8)
    assert_allclose(pd.DataFrame(smoothed.values), states[1:] @ seen_as.T, atol=1e-8)
    inherited, parts = states[0], np.zeros((3, 2))
    for date in range(DATES):
        inherited, parts = motion @ inherited, motion @ parts + loading * innovations[date] / [0.5, 2]
        found = [[part[date] for part in row.values()] for row in smoothed.contributions.values()]
        assert_allclose(found, seen_as @ parts, atol=1e-8)
        assert_allclose([rest[date] for rest in smoothed.initial.values()], seen_as @ inherited, atol=1e-8)


def test_smoothing_is_differentiable(responses, gaps):
    def level(rho):
        return jh.smooth(responses, shocks_of(rho), gaps, measurement_sd=NOISE).shocks["supply"][1]

    expected = (kalman(gaps, rho=0.8 + 1e-5)[1] - kalman(gaps, rho=0.8 - 1e-5)[1])[2, 0] / 2e-5
    assert_allclose(jh.jit(jax.grad(level))(0.8), expected, rtol=1e-5)


def test_responses_and_shares_of_variance_match_the_state_space(responses):
    (motion, loading, seen_as), names = state_space(rho=0.999), ["stock", "price"]
    exact = np.array([seen_as[:2] @ np.linalg.matrix_power(motion, t) @ loading for t in range(200)])

    def as_array(nested):
        return np.array([list(row.values()) for row in nested.values()])

    found = jh.impulse_responses(responses, shocks_of(0.999), names, periods=200)
    assert_allclose(as_array(found), exact.transpose(1, 2, 0), atol=1e-9)
    errors = np.cumsum(exact**2, axis=0)[[0, 7]].transpose(1, 2, 0)
    found = jh.variance_decomposition(responses, shocks_of(0.999), names, ahead=[1, 8])
    assert_allclose(as_array(found), errors / errors.sum(axis=1, keepdims=True), atol=1e-10)
    parts = [seen_as[1] @ linalg.solve_discrete_lyapunov(motion, np.outer(x, x)) @ seen_as[1] for x in loading.T]
    assert_allclose(as_array(jh.variance_decomposition(responses, shocks_of(0.999), "price"))[0], parts / sum(parts))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda J, data: jh.log_likelihood(J, shocks_of(), data.drop(data.index[5])), "equal steps"),
        (lambda J, data: jh.log_likelihood(J, shocks_of(), data.to_timestamp().drop("1991-01-01")), "equal steps"),
        (lambda J, data: jh.log_likelihood(J, shocks_of(), data[::-1]), "equal steps"),
        (lambda J, data: jh.log_likelihood(J, shocks_of(), data.reset_index()), "not numbers"),
        (lambda J, data: jh.log_likelihood(J, shocks_of(), data[["stock", "stock"]]), "same name"),
        (
            lambda J, data: jh.log_likelihood(J, shocks_of(), {"stock": data.stock[1:], "price": data.price[:-1]}),
            "dates",
        ),
        (lambda J, data: jh.log_likelihood(J, shocks_of(), data.to_numpy()), "dict of series"),
        (lambda J, data: jh.smooth(J, shocks_of(), data.rename(columns={"price": "prize"})), "Did you mean 'price'"),
        (lambda J, data: jh.smooth(J, {"supply": jh.Shock(sd=1.0)}, data), "singular"),
        (lambda J, data: jh.variance_decomposition(J, shocks_of(), ["fixed", "price"]), "No shock moves 'fixed'"),
        (lambda J, data: jh.variance_decomposition(J, shocks_of(), ["lagged"], ahead=1), "none does so soon"),
        (lambda J, data: jh.variance_decomposition(J, shocks_of(), ["price"], ahead=[0, 1]), "at least 1"),
        (lambda J, data: jh.impulse_responses(J, shocks_of(), []), "one or more variables"),
    ],
)
def test_bad_input_names_its_remedy(responses, full, call, message):
    with pytest.raises(jh.SolveError, match=message):
        call(responses, full)


def test_pandas_own_missing_value_is_a_gap(responses, gaps):
    found = jh.log_likelihood(responses, shocks_of(), gaps.astype("Float64"), measurement_sd=NOISE)
    assert_allclose(found, kalman(gaps)[0], rtol=1e-9)


def test_the_plots_draw_their_numbers(responses, smoothed, gaps):
    ax = plots.historical_decomposition(smoothed, "price", dates=gaps.index)
    heights = np.array([[bar.get_height() for bar in bars] for bars in ax.containers])
    assert_allclose(heights.sum(axis=0), ax.lines[0].get_ydata(), atol=1e-12)
    assert_allclose(ax.lines[0].get_ydata(), smoothed.values["price"])
    assert_allclose(plots.smoothed_shocks(smoothed).axes[1].lines[0].get_ydata(), smoothed.shocks["taste"])

    shares = jh.variance_decomposition(responses, shocks_of(), ["stock", "price"], ahead=[1, 8])
    ax = plots.variance_decomposition(shares, ahead=[1, 8])
    assert ax.get_yticklabels()[3].get_text() == "price, 8 ahead"
    assert_allclose(ax.containers[1][3].get_width(), shares["price"]["taste"][1])
    with pytest.raises(jh.SolveError, match="ahead="):
        plots.variance_decomposition(shares)

    ax = plots.impulse_responses({"Y": {"tfp": np.linspace(0, 1, 101)[:, None] * np.ones(5)}}, band=0.8).axes[0]
    assert_allclose(ax.lines[1].get_ydata(), 0.5)
    assert_allclose(np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]), [0.1, 0.9])
    with pytest.raises(jh.SolveError, match="holds NaN"):
        plots.impulse_responses({"Y": {"tfp": np.full(3, np.nan)}})
    pyplot.close("all")
