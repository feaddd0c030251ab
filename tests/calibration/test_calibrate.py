"""`calibrate` on functions whose best fit is known."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

from jaxhet.calibration import CalibrationWarning, FitError, calibrate
from jaxhet.core.status import Check, Status, require

pytestmark = pytest.mark.filterwarnings("error")

DESIGN = np.array([[1.0, 2.0], [0.5, -1.0], [3.0, 0.2], [-1.0, 0.7]])
OBSERVED = {"w": 1.0, "z": 0.3, "a": 2.0, "m": -0.4}  # not in alphabetical order, as JAX would put them
ORIGIN = {"y": 0.0, "x": 0.0}


def linear(p):
    return dict(zip(OBSERVED, DESIGN @ jnp.array([p["y"], p["x"]]), strict=True))


def rosenbrock(p):
    return {"valley": 10 * (p["y"] - p["x"] ** 2), "x": p["x"]}


def annuity(p):
    beta = require(p["beta"], Check(p["beta"] < 1, Status.NO_STATIONARY_DISTRIBUTION, "beta must be below one."))
    return {"value": 1 / (1 - beta)}


def vector(named):
    return np.array(list(named.values()))


def test_follows_a_curved_valley_to_the_exact_solution():
    fit = calibrate(rosenbrock, start={"x": -1.2, "y": 1}, targets={"valley": 0, "x": 1})
    assert fit.ok and fit.reached and fit.message == ""
    np.testing.assert_allclose(vector(fit.parameters), 1, atol=1e-8)
    assert fit.jacobian["valley"] == pytest.approx({"x": -20, "y": 10})
    assert fit.solves < 40


def test_cuts_across_a_narrow_valley():
    fit = calibrate(rosenbrock, {"x": -1.2, "y": 1}, {"valley": 0, "x": 1}, weights={"valley": 1e8})
    assert fit.ok and fit.solves < 30  # a pure descent takes thousands


@pytest.mark.parametrize("form", ["identity", "diagonal", "matrix", "efficient"])
def test_estimates_and_errors_are_those_of_generalised_least_squares(form):
    rng = np.random.default_rng(0)
    covariance, matrix = (factor @ factor.T for factor in rng.normal(size=(2, 4, 6)))
    weights, W = {
        "identity": (np.eye(4), np.eye(4)),
        "diagonal": ({"a": 9.0, "w": 0.5}, np.diag([0.5, 1, 9, 1])),
        "matrix": (matrix, matrix),
        "efficient": (None, np.linalg.inv(covariance)),
    }[form]
    fit = calibrate(linear, ORIGIN, OBSERVED, weights=weights, covariance=covariance)
    sensitivity = np.linalg.solve(DESIGN.T @ W @ DESIGN, DESIGN.T @ W)
    gaps = DESIGN @ sensitivity @ vector(OBSERVED) - vector(OBSERVED)
    assert fit.ok and not fit.reached
    np.testing.assert_allclose(vector(fit.parameters), sensitivity @ vector(OBSERVED), rtol=1e-9)
    np.testing.assert_allclose([vector(row) for row in fit.sensitivity.values()], sensitivity, rtol=1e-9)
    np.testing.assert_allclose(fit.covariance, sensitivity @ covariance @ sensitivity.T, rtol=1e-9)
    np.testing.assert_allclose(vector(fit.standard_errors) ** 2, np.diag(fit.covariance))
    assert fit.loss == pytest.approx(gaps @ W @ gaps)


def test_sensitivity_is_the_derivative_of_the_estimate():
    up, fit, down = (calibrate(annuity, {"beta": 0.9}, {"value": value}) for value in (20.01, 20.0, 19.99))
    difference = (up.parameters["beta"] - down.parameters["beta"]) / 0.02
    assert fit.sensitivity["beta"]["value"] == pytest.approx(difference, rel=1e-4)
    assert fit.standard_errors is None


def test_a_target_without_weight_is_shown_but_not_fitted():
    fit = calibrate(linear, ORIGIN, OBSERVED, weights={"a": 0, "m": 0})
    assert fit.ok and fit.reached and "m" in fit.moments
    np.testing.assert_allclose(vector(fit.parameters), np.linalg.solve(DESIGN[:2], [1.0, 0.3]))


def test_steps_back_from_points_without_a_solution():
    fit = calibrate(annuity, {"beta": 0.5}, {"value": 1000.0})  # an undamped step would land at beta = 250
    assert fit.ok and fit.parameters["beta"] == pytest.approx(0.999, abs=1e-10)


def test_slides_along_the_edge_of_the_solvable_region():
    def walled(p):
        return {"f": jnp.where(p["x"] < 1, p["x"] - 5 * (p["y"] - 2) ** 2, jnp.nan), "g": 0.01 * p["y"] ** 3}

    fit = calibrate(walled, {"x": 0.99, "y": 0.1}, {"f": 0.5, "g": 0.08})
    assert fit.ok and fit.parameters == pytest.approx({"x": 0.5, "y": 2.0})


def test_a_target_beyond_a_bound_is_reported_with_the_best_point():
    with pytest.warns(CalibrationWarning, match="cannot be reached.*value is 10 against 50.*hold back beta"):
        fit = calibrate(annuity, {"beta": 0.6}, {"value": 50}, bounds={"beta": (0.5, 0.9)}, covariance={"value": 1})
    assert not fit.ok and fit.status == Status.TARGETS_NOT_REACHED
    assert fit.parameters["beta"] == 0.9 and fit.at_bounds == ("beta",)
    assert np.isnan(fit.standard_errors["beta"]) and fit.sensitivity["beta"]["value"] == 0


def test_a_target_beyond_the_solvable_region_gives_the_models_reason():
    def root(p):
        return {"y": jnp.sqrt(require(p["x"], Check(p["x"] > 0, Status.INVALID_INPUT, "x must be positive.")))}

    fit = calibrate(root, {"x": 1.0}, {"y": -1.0}, throw=False)
    assert fit.status == Status.TARGETS_NOT_REACHED and "just beyond it: x must be positive." in fit.message
    assert 0 < fit.parameters["x"] < 1e-4


def test_a_target_outside_the_range_of_the_moment_is_not_reached():
    fit = calibrate(lambda p: {"y": (p["x"] - 2) ** 2 + 1}, {"x": 0.3}, {"y": 0.0}, throw=False)
    assert fit.status == Status.TARGETS_NOT_REACHED and fit.parameters["x"] == pytest.approx(2, abs=1e-5)


def test_a_start_without_a_solution_names_the_cause_and_the_parameters():
    with pytest.raises(FitError, match=r"at the start \(beta = 1.5\). beta must be below one") as caught:
        calibrate(annuity, {"beta": 1.5}, {"value": 10})
    assert pickle.loads(pickle.dumps(caught.value)).status == Status.NO_STATIONARY_DISTRIBUTION
    assert not calibrate(annuity, {"beta": 1.5}, {"value": 10}, throw=False).ok
    with pytest.raises(FitError, match="derivative of y is not finite"):
        calibrate(lambda p: {"y": jnp.sqrt(p["x"])}, {"x": 0.0}, {"y": 1.0})


def test_running_out_of_steps_is_an_error_that_keeps_the_best_point():
    with pytest.raises(FitError, match="Raise max_steps") as caught:
        calibrate(rosenbrock, {"x": -1.2, "y": 1}, {"valley": 0, "x": 1}, max_steps=2)
    assert caught.value.fit.solves == 3 and caught.value.fit.loss <= 24.2


def test_a_wrong_derivative_is_not_taken_for_a_minimum():
    def backwards(p):
        x = 2 * jax.lax.stop_gradient(p["x"]) - p["x"]
        return {"a": x, "b": x}

    assert calibrate(backwards, {"x": 1.0}, {"a": 2.0, "b": 3.0}, throw=False).status == Status.FIT_NOT_CONVERGED


def test_names_just_the_parameters_that_are_not_identified():
    def moments(p):
        return {"product": p["a"] * p["b"], "square": (p["a"] * p["b"]) ** 2, "c": 1e-9 * p["c"] + 1e-25 * p["idle"]}

    start, targets = {"a": 1.0, "b": 2.0, "c": 1.0, "idle": 7.0}, {"product": 3.0, "square": 9.0, "c": 2e-9}
    with pytest.warns(CalibrationWarning, match="do not identify a, b, idle:"):
        fit = calibrate(moments, start, targets, covariance={"product": 1.0, "square": 1.0, "c": 1e-20})
    assert fit.ok and fit.unidentified == ("a", "b", "idle")
    assert fit.standard_errors["c"] == pytest.approx(0.1) and np.isnan(fit.standard_errors["a"])


def test_a_parameter_with_no_effect_stays_at_its_start():
    def moments(p):
        return {"y": p["x"] ** 3, "z": p["x"] + 1e-15 * p["idle"]}

    with pytest.warns(CalibrationWarning, match="do not identify idle:"):
        fit = calibrate(moments, {"x": 1.0, "idle": 7.0}, {"y": 8.0, "z": 2.0})
    assert fit.ok and fit.parameters == pytest.approx({"x": 2.0, "idle": 7.0})


def test_several_starts_share_each_solve_and_the_best_wins():
    def wavy(p):
        return {"y": jnp.where(p["x"] < 10, p["x"] ** 3 - 3 * p["x"], jnp.nan)}

    fit = calibrate(wavy, [{"x": -1.5}, {"x": 20.0}, {"x": 1.5}], {"y": 18.0}, bounds={"x": (-2, None)})
    assert fit.ok and fit.parameters["x"] == pytest.approx(3)
    assert [one.status for one in fit.starts][1:] == [Status.NOT_FINITE, Status.OK]


def test_parameters_and_targets_may_be_arrays():
    def path(p):
        return {"response": p["sizes"] @ p["decay"] ** (jnp.arange(6) * jnp.array([[1], [2]]))}

    truth = {"sizes": np.array([1.0, -0.5]), "decay": 0.8}
    fit = calibrate(path, {"sizes": [0.8, -0.3], "decay": 0.7}, path(truth), bounds={"sizes": (-1, [2, 0])})
    np.testing.assert_allclose(fit.parameters["sizes"], truth["sizes"], atol=1e-7)
    np.testing.assert_allclose(fit.jacobian["response"]["sizes"], jax.jacfwd(path)(truth)["response"]["sizes"], 1e-6)
    assert fit.sensitivity["sizes"]["response"].shape == (2, 6) and "response[5]" in repr(fit)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_optimisers_find_the_same_fit(optimizer):
    fit = calibrate(linear, ORIGIN, OBSERVED, optimizer=optimizer)
    assert fit.ok
    np.testing.assert_allclose(vector(fit.parameters), np.linalg.lstsq(DESIGN, vector(OBSERVED))[0], atol=1e-5)


def test_optax_steps_back_and_keeps_to_bounds():
    fit = calibrate(annuity, {"beta": 0.5}, {"value": 2.5}, optimizer=optax.adam(0.6))
    assert fit.ok and fit.parameters["beta"] == pytest.approx(0.6, abs=1e-5)
    fit = calibrate(
        annuity, {"beta": 0.5}, {"value": 9}, bounds={"beta": (0, 0.7)}, optimizer=optax.adam(0.1), throw=False
    )
    assert fit.status == Status.TARGETS_NOT_REACHED and fit.parameters["beta"] == 0.7


def test_a_function_with_only_a_reverse_derivative_serves():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    assert calibrate(lambda p: {"y": cube(p["x"])}, {"x": 1.0}, {"y": 8.0}).parameters["x"] == pytest.approx(2)


def test_bounded_nonlinear_fits_are_as_good_as_scipys():
    rng, mixing = np.random.default_rng(1), np.random.default_rng(2).normal(size=(6, 3))
    units = np.array([1e-4, 1.0, 1e4])

    def moments(p):
        return {"y": jnp.exp(mixing @ (p["x"] / units))}

    for _ in range(25):
        targets = np.exp(mixing @ rng.normal(size=3) * 0.5 + 0.1 * rng.normal(size=6))
        fit = calibrate(moments, {"x": 0.1 * units}, {"y": targets}, bounds={"x": (-0.3 * units, units)}, throw=False)
        peer = least_squares(lambda x, y=targets: np.exp(mixing @ x) - y, np.full(3, 0.1), bounds=(-0.3, 1), gtol=1e-14)
        assert fit.loss <= 2 * peer.cost * (1 + 1e-9)
        assert fit.status == (Status.TARGETS_NOT_REACHED if peer.active_mask.any() else Status.OK)


def test_a_changed_global_is_seen_and_an_unchanged_one_does_not_recompile(caplog):
    settings = {"slope": 2.0}

    def line(p):
        return {"y": settings["slope"] * p["x"]}

    calibrate(line, {"x": 1.0}, {"y": 8.0})
    with jax.log_compiles():
        assert calibrate(line, {"x": 3.0}, {"y": 6.0}).parameters["x"] == pytest.approx(3)
    assert "Compiling" not in caplog.text
    settings["slope"] = 4.0
    assert calibrate(line, {"x": 1.0}, {"y": 8.0}).parameters["x"] == pytest.approx(2)


def test_prints_targets_beside_fitted_values_and_shows_progress_on_request(capsys):
    fit = calibrate(annuity, {"beta": 0.9}, {"value": 20}, covariance={"value": 4})
    assert capsys.readouterr().err == ""
    rows = [line.split() for line in repr(fit).splitlines()]
    assert rows[3][:2] == ["beta", "0.95"] and float(rows[3][2]) == pytest.approx(0.005)
    assert ["value", "20", "20"] in [row[:3] for row in rows]
    calibrate(annuity, {"beta": 0.9}, {"value": 20}, progress=True)
    assert "loss" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"targets": {"valeu": 1.0}}, "Did you mean 'value'"),
        ({"targets": {"value": np.nan}}, "'value' is NaN"),
        ({"targets": {"value": [1.0, 2.0]}}, r"has shape \(2,\)"),
        ({"targets": {}}, "at least one target"),
        ({"start": {"betta": 0.5}}, "not given.*'beta'"),
        ({"start": {"beta": "high"}}, "must be a number"),
        ({"start": [{"beta": 0.5}, {}]}, "missing from the start"),
        ({"bounds": {"bet": (0, 1)}}, "Did you mean 'beta'"),
        ({"bounds": {"beta": (1, 0)}}, "must be below"),
        ({"bounds": {"beta": (0.6, 1)}}, "outside its bounds"),
        ({"bounds": {"beta": 0.6}}, "must be a pair"),
        ({"weights": {"value": -1}}, "no negative entry"),
        ({"weights": {"value": 0}}, "Every weight is zero"),
        ({"weights": np.eye(2)}, "1 x 1 matrix"),
        ({"covariance": {"value": 0}}, "singular"),
        ({"optimizer": "adam"}, "optax optimiser"),
        ({"moments_of": lambda p: p["beta"]}, "must return a dict"),
        ({"moments_of": lambda p: {"value": float(p["beta"])}}, "must work under jax.jit"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        calibrate(**{"moments_of": annuity, "start": {"beta": 0.5}, "targets": {"value": 4.0}} | change)


def test_refuses_to_be_traced():
    with pytest.raises(TypeError, match="sensitivity"):
        jax.grad(lambda value: calibrate(annuity, {"beta": 0.5}, {"value": value}).loss)(4.0)
