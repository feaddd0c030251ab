"""Perturbation, transitions and the likelihood in small economies with known answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxhet as jh


class Growth(jh.Economy):
    """The neoclassical model. With gamma = delta = 1 it is Brock and Mirman's: K = alpha beta Y."""

    gamma: float = 1.0
    delta: float = 1.0
    log_tfp: float = 0.0
    beta: float = 0.95
    alpha: float = 0.3

    def guess(self):
        capital = (self.alpha / (1 / self.beta - 1 + self.delta)) ** (1 / (1 - self.alpha))
        return {"K": capital, "C": capital**self.alpha - self.delta * capital, "R": 1 / self.beta}

    def conditions(self, past, now, future, totals):
        output = jnp.exp(self.log_tfp) * past["K"] ** self.alpha
        return {
            "goods": output + (1 - self.delta) * past["K"] - now["K"] - now["C"],
            "return": self.alpha * output / past["K"] + 1 - self.delta - now["R"],
            "euler": self.beta * future["R"] * (future["C"] / now["C"]) ** -self.gamma - 1,
        }


class Burnside(jh.Economy):
    """The price-dividend ratio of a tree whose dividends grow at the rate x."""

    growth: float = 0.02
    beta: float = 0.93
    theta: float = -1.5

    def guess(self):
        return {"x": self.growth, "price": 10.0}

    def conditions(self, past, now, future, totals):
        payoff = self.beta * jnp.exp(self.theta * future["x"]) * (1 + future["price"])
        return {"growth": now["x"] - self.growth, "price": payoff - now["price"]}


class Leeper(jh.Economy):
    """Inflation and debt. One of the two policies must be active: phi > 1, or persistence > 1."""

    phi: float
    persistence: float
    demand: float = 0.0

    def guess(self):
        return {"pi": 0.0, "debt": 0.0}

    def conditions(self, past, now, future, totals):
        return {
            "fisher": self.phi * now["pi"] - future["pi"] - self.demand,
            "budget": self.persistence * past["debt"] - now["pi"] - now["debt"],
        }


class Quadratic(jh.Economy):
    push: float = 0.0

    def guess(self):
        return {"x": 0.0}

    def conditions(self, past, now, future, totals):
        return {"law": 0.9 * past["x"] + 0.5 * past["x"] ** 2 + self.push - now["x"]}


def skewed(scale, persistence):
    """A shock whose innovation is -scale with probability 0.8 and 4 scale with probability 0.2."""
    return jh.Shock(sd=2 * scale, third_moment=12 * scale**3, persistence=persistence)


POINTS, ODDS = np.array([-1.0, 4.0]), np.array([0.8, 0.2])


def two_shocks(scale):
    return {"log_tfp": skewed(scale, 0.8), "delta": skewed(scale / 4, 0.3)}


@pytest.fixture(scope="module")
def brock_mirman():
    return jh.equilibrium(Growth())


@pytest.fixture(scope="module")
def risk_averse():
    return jh.equilibrium(Growth(gamma=5.0, delta=0.1))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_brock_mirman_is_the_taylor_series_of_its_closed_form(brock_mirman, order):
    rule = jh.perturb(brock_mirman, {"log_tfp": skewed(0.02, 0.8)}, order=order)
    capital, dates = rule.steady_state["K"], np.arange(200)
    log_response = (0.8 ** (dates + 1) - 0.3 ** (dates + 1)) / 0.5
    terms = [(0.1 * log_response[:30]) ** k / factorial for k, factorial in ((1, 1), (2, 2), (3, 6))]
    response = rule.response("log_tfp", size=0.1, horizon=30, risk=False)["K"]
    np.testing.assert_allclose(response, capital * sum(terms[:order]), rtol=0, atol=1e-12)
    moments = [0, 0.04**2 * np.sum(log_response**2) / 2, 12 * 0.02**3 * np.sum(log_response**3) / 6]
    np.testing.assert_allclose(rule.ergodic_mean()["K"], capital * (1 + sum(moments[:order])), rtol=1e-11)
    np.testing.assert_array_equal(rule.response("log_tfp", size=0.0, horizon=30)["K"], 0)


def test_ergodic_sd_is_exact_at_first_order_and_near_the_lognormal_at_third(brock_mirman):
    shocks, dates = {"log_tfp": jh.Shock(sd=0.1, persistence=0.8)}, np.arange(200)
    variance = 0.01 * np.sum(((0.8 ** (dates + 1) - 0.3 ** (dates + 1)) / 0.5) ** 2)
    first, third = (jh.perturb(brock_mirman, shocks, order=order).ergodic_sd()["K"] for order in (1, 3))
    np.testing.assert_allclose(first, brock_mirman.values["K"] * np.sqrt(variance), rtol=1e-10)
    np.testing.assert_allclose(third, brock_mirman.values["K"] * np.sqrt(np.expm1(variance) * np.exp(variance)), 5e-3)


@pytest.mark.parametrize("order", [2, 3])
def test_burnside_price_has_every_risk_term(order):
    rho, scale = 0.6, 0.005
    rule = jh.perturb(jh.equilibrium(Burnside()), {"growth": skewed(scale, rho)}, order=order)
    ahead = np.arange(1, 800)
    weight, exposure = (0.93 * np.exp(-1.5 * 0.02)) ** ahead, -1.5 * (1 - rho**ahead) / (1 - rho)
    risk, skew = 4 * scale**2 * np.cumsum(exposure**2) / 2, 12 * scale**3 * np.cumsum(exposure**3) / 6
    innovations = np.array([0.0, 0.03, 0.0, -0.05, 0.01])
    news = np.outer(scipy.linalg.toeplitz(rho ** np.arange(5), np.zeros(5)) @ innovations, rho * exposure)
    series = 1 + news + news**2 / 2 + risk + (order == 3) * (news**3 / 6 + risk * news + skew)
    np.testing.assert_allclose(rule.simulate(innovations={"growth": innovations})["price"], series @ weight, rtol=1e-11)


def test_the_error_in_the_euler_equation_is_of_the_next_order(risk_averse):
    """With an endogenous state and two shocks. Halving all risk and all innovations divides it by 2^(order + 1)."""
    history = np.random.default_rng(0).normal(size=(2, 5)) * 3

    def error(order, scale):
        rule, expected = jh.perturb(risk_averse, two_shocks(scale), order=order), 0
        for i, j in itertools.product(range(2), repeat=2):
            tfp, delta = scale * np.append(history[0], POINTS[i]), scale / 4 * np.append(history[1], POINTS[j])
            path = rule.simulate(innovations={"log_tfp": tfp, "delta": delta})
            expected += ODDS[i] * ODDS[j] * 0.95 * path["R"][-1] * (path["C"][-1] / path["C"][-2]) ** -5
        return expected - 1

    for order in (2, 3):
        assert error(order, 4e-4) / error(order, 2e-4) == pytest.approx(2 ** (order + 1), rel=0.05)


def test_generalised_response_is_the_mean_over_all_histories(risk_averse):
    rule, horizon = jh.perturb(risk_averse, two_shocks(0.02), order=3), 5
    draws = np.array(list(itertools.product(range(2), repeat=2 * (horizon - 1))))
    later = jnp.pad(POINTS[draws].reshape(-1, 2, horizon - 1), ((0, 0), (0, 0), (1, 0)))

    def expected_capital(size):
        def capital(points):
            return rule.simulate(innovations={"log_tfp": 0.02 * points[0].at[0].set(size), "delta": 0.005 * points[1]})

        return ODDS[draws].prod(axis=1) @ jax.vmap(capital)(later)["K"]

    response = rule.response("log_tfp", size=0.1, horizon=horizon)["K"]
    np.testing.assert_allclose(response, expected_capital(5.0) - expected_capital(0.0), rtol=0, atol=1e-13)
    assert abs(response - rule.response("log_tfp", size=0.1, horizon=horizon, risk=False)["K"]).max() > 1e-4


def test_pruning_keeps_an_explosive_rule_bounded():
    rule = jh.perturb(jh.equilibrium(Quadratic()), {"push": jh.Shock(sd=0.0)}, order=2)
    path = rule.response("push", size=0.6)["x"]
    np.testing.assert_allclose(path[:4], [0.6, 0.72, 0.7938, 0.832518], rtol=1e-12)
    assert abs(path[-1]) < 1e-10
    with pytest.raises(jh.SolveError, match="not finite") as caught:
        rule.response("push", size=1e200)
    assert caught.value.status == jh.Status.EXPLOSIVE


@pytest.mark.parametrize("kind", ["nig", "normal"])
def test_draws_have_the_stated_moments(brock_mirman, kind):
    rule = jh.perturb(brock_mirman, {"log_tfp": skewed(0.01, 0.0)})
    capital = rule.simulate(400_000, key=1, innovations=kind)["K"] / brock_mirman.values["K"] - 1
    innovations = (capital[1:] - 0.3 * capital[:-1]) / 0.01
    np.testing.assert_allclose([np.mean(innovations**k) for k in (1, 2)], [0, 4], atol=0.05)
    assert np.mean(innovations**3) == pytest.approx(12 if kind == "nig" else 0, abs=0.5)


@pytest.mark.parametrize(
    ("phi", "persistence", "status"),
    [
        (1.5, 0.9, jh.Status.OK),
        (0.5, 0.9, jh.Status.MANY_STABLE_SOLUTIONS),
        (0.97, 0.9, jh.Status.MANY_STABLE_SOLUTIONS),
        (1.5, 1.1, jh.Status.NO_STABLE_SOLUTION),
        (1.5, 1.02, jh.Status.NO_STABLE_SOLUTION),
    ],
)
def test_no_stable_solution_and_many_are_reported(phi, persistence, status):
    solved, shocks = jh.equilibrium(Leeper(phi, persistence)), {"demand": jh.Shock(sd=1.0, persistence=0.4)}
    path = jh.transition(solved, {"demand": 0.4 ** np.arange(300)}, linear=True, throw=False)
    assert path.status == status
    if status == jh.Status.OK:
        np.testing.assert_allclose(jh.perturb(solved, shocks).response("demand")["pi"], path.values["pi"], atol=1e-9)
    else:
        assert np.isnan(path.values["pi"]).all()
        with pytest.raises(jh.SolveError) as caught:
            jh.perturb(solved, shocks)
        assert caught.value.status == status


def test_perturbation_lets_the_stability_of_debt_pin_down_inflation():
    response = jh.perturb(jh.equilibrium(Leeper(0.5, 1.1)), {"demand": jh.Shock(sd=1.0)}).response("demand")
    # Inflation after date 0 is (phi pi_0 - 1) phi^(t - 1), and its present value, with pi_0, is zero.
    np.testing.assert_allclose(response["pi"][:3], [1 / 1.1, 0.5 / 1.1 - 1, 0.25 / 1.1 - 0.5], rtol=1e-10)
    assert abs(response["debt"][-1]) < 1e-10


def test_a_unit_root_is_reported():
    solved = jh.equilibrium(Leeper(1.5, 0.9))
    solved = type(solved)(Leeper(1.5, 1.0), None, solved.values, solved.unknowns, solved.residuals, solved.checks)
    with pytest.raises(jh.SolveError, match="unit circle"):
        jh.perturb(solved, {"demand": jh.Shock(sd=1.0)})


@pytest.mark.parametrize(("size", "start"), [(0.1, 1.0), (-2.0, 1.0), (0.0, 1e-3), (2.0, 20.0)])
def test_transition_matches_brock_mirman_however_far_it_starts(brock_mirman, size, start):
    log_tfp, capital = size * 0.7 ** np.arange(100), [start * float(brock_mirman.values["K"])]
    path = jh.transition(brock_mirman, {"log_tfp": log_tfp}, past={"K": capital[0]})
    for level in np.exp(log_tfp):
        capital.append(0.3 * 0.95 * level * capital[-1] ** 0.3)
    np.testing.assert_allclose(path.values["K"], capital[1:], rtol=0, atol=1e-8)


def test_one_bad_path_spoils_only_its_own_values_and_derivatives(brock_mirman):
    def capital(size):
        return jh.transition(brock_mirman, {"log_tfp": size * 0.7 ** jnp.arange(100)}).values["K"][0]

    values, slopes = jax.vmap(jax.value_and_grad(capital))(jnp.array([0.1, jnp.nan, -0.2]))
    exact = brock_mirman.values["K"] * np.exp([0.1, np.nan, -0.2])
    np.testing.assert_allclose(values, exact, rtol=1e-8, equal_nan=True)
    np.testing.assert_allclose(slopes, exact, rtol=1e-8, equal_nan=True)


def exact_covariances(sd, rho, dates):
    """Of (K, C) in Brock and Mirman's economy, where both are proportional to output."""
    capital = (0.3 * 0.95) ** (1 / 0.7)
    levels, t = np.array([capital, capital**0.3 - capital]), np.arange(20_000)
    response = sd * (rho ** (t + 1) - 0.3 ** (t + 1)) / (rho - 0.3)
    return np.array([response[k:] @ response[: t.size - k] for k in range(dates)]), np.outer(levels, levels)


def test_autocovariances_put_the_later_variable_first(risk_averse):
    found = jh.autocovariances(risk_averse, two_shocks(0.01), ["K", "R"], lags=3)
    rule, expected = jh.perturb(risk_averse, two_shocks(0.01)), 0
    for shock in ("log_tfp", "delta"):
        response = np.stack([rule.response(shock)[name] for name in ("K", "R")], axis=1)
        expected += np.stack([response[k:].T @ response[: 300 - k] for k in range(4)])
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert abs(found[3, 0, 1] / found[3, 1, 0] - 1) > 0.1


def test_likelihood_matches_a_multivariate_normal_and_has_its_gradient(brock_mirman):
    data = np.random.default_rng(0).normal(size=(12, 2)) * 0.01
    data[3, 0] = data[7] = np.nan
    seen, responses = ~np.isnan(data).ravel(), jh.jacobians(brock_mirman, ["log_tfp"])

    def obvious(rho):
        lagged, levels = exact_covariances(0.02, rho, 12)
        covariance = np.kron(scipy.linalg.toeplitz(lagged), levels) + np.kron(np.eye(12), np.diag([0, 0.01**2]))
        return scipy.stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(data.ravel()[seen])

    def likelihood(rho):
        shocks, series = {"log_tfp": jh.Shock(sd=0.02, persistence=rho)}, {"K": data[:, 0], "C": data[:, 1]}
        return jh.log_likelihood(responses, shocks, series, measurement_sd={"C": 0.01})

    value, slope = jh.jit(jax.value_and_grad(likelihood))(0.8)
    assert value == pytest.approx(obvious(0.8), rel=1e-9)
    assert slope == pytest.approx((obvious(0.8 + 1e-6) - obvious(0.8 - 1e-6)) / 2e-6, rel=1e-6)
    with pytest.raises(jh.SolveError, match="singular"):
        jh.log_likelihood(responses, {"log_tfp": jh.Shock(sd=0.02)}, {"K": data[:, 0], "C": data[:, 1]})
    assert likelihood(0.999) == pytest.approx(obvious(0.999), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda solved: jh.perturb(solved, {"log_tpf": jh.Shock(sd=1.0)}), "Did you mean 'log_tfp'"),
        (lambda solved: jh.perturb(solved, {"K": jh.Shock(sd=1.0)}), "one of the unknowns"),
        (lambda solved: jh.perturb(solved, two_shocks(0.01), order=4), "1, 2 or 3"),
        (lambda solved: jh.perturb(solved, two_shocks(0.01)).simulate(10), "periods and key"),
        (lambda solved: jh.perturb(solved, two_shocks(0.01)).response("beta"), "Unknown shock"),
        (lambda solved: jax.jit(lambda x: jh.perturb(solved, two_shocks(x)))(0.01), "cannot run under jit"),
        (lambda solved: jh.Shock(sd=-1.0), "sd is -1"),
        (lambda solved: jh.Shock(sd=1.0, persistence=1.0), "between -1 and 1"),
        (lambda solved: jh.jacobians(solved), "Name the parameters"),
        (lambda solved: jh.jacobians(solved, ["beta"], horizon=0), "at least 1"),
        (lambda solved: jh.transition(solved, {"beta": 0.9}), "level at each date"),
        (lambda solved: jh.transition(solved, {"beta": np.ones(3), "delta": np.ones(4)}), "differ in length"),
        (lambda solved: jh.transition(solved, {"log_tfp": np.full(100, 0.1)}, past={"K": 0.2}), "final="),
        (lambda solved: jh.transition(solved, {"log_tfp": 0.98 ** np.arange(100)}, past={"K": 0.2}), "too short"),
        (lambda solved: jh.transition(solved, {"log_tfp": np.zeros(100)}, past={"K": -1.0}), "did not converge"),
    ],
)
def test_bad_input_names_its_remedy(brock_mirman, call, message):
    with pytest.raises(jh.SolveError, match=message):
        call(brock_mirman)


def test_a_path_takes_the_tolerance_of_its_steady_state():
    loose = jh.equilibrium(Growth(), tolerance=1e-4)
    paths = {"log_tfp": 0.5 * 0.7 ** np.arange(100)}
    default, given, strict = (jh.transition(loose, paths, tolerance=x).residual for x in (None, 1e-4, 1e-10))
    assert default == given > 100 * strict
