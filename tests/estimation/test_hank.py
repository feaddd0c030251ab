"""The HANK with sticky wages: its accounts, its likelihood, and the recovery of parameters from simulated data."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxhet as jh

SHOCKS, SERIES, HORIZON = ("spending", "cost_push", "rstar"), ("Y", "pi", "i"), 120
TRUTH = {"spending": (0.008, 0.8), "cost_push": (0.002, 0.5), "rstar": (0.005, 0.3)}


def solve(method=None, **parameters):
    economy = jh.models.sticky_wage_hank(states=3, nodes=50, **parameters)
    return jh.equilibrium(economy, method=method or jh.Lottery(), free=["household.beta"], targets={"pi": 0})


def shocks_of(p):
    return {name: jh.Shock(sd=p[f"sd {name}"], persistence=p[f"rho {name}"]) for name in SHOCKS}


def true_values():
    return {f"{kind} {name}": x for name, pair in TRUTH.items() for kind, x in zip(("sd", "rho"), pair, strict=True)}


def shock_priors():
    sd, rho = jh.priors.inverse_gamma(0.005, 0.02), jh.priors.beta(0.5, 0.2)
    return {name: sd if name.startswith("sd") else rho for name in true_values()}


def simulated(responses, dates):
    """By the plain sum of Jacobians times paths, which shares no code with the likelihood."""
    innovations, data = np.random.default_rng(0).normal(size=(3, dates + HORIZON - 1)), dict.fromkeys(SERIES, 0)
    for (shock, (sd, rho)), own in zip(TRUTH.items(), innovations, strict=True):
        for name in SERIES:
            data[name] += signal.convolve(own, responses[name][shock] @ (sd * rho ** np.arange(HORIZON)), "valid")
    return data


@pytest.fixture(scope="module")
def solved():
    return solve()


@pytest.fixture(scope="module")
def responses(solved):
    return jh.jacobians(solved, SHOCKS, horizon=HORIZON)


def test_the_goods_market_clears_at_rest_and_after_each_shock(solved, responses):
    assert_allclose([solved.values[name] for name in ("Y", "B", "r", "goods_market")], [1, 2.8, 0.005, 0], atol=1e-8)
    for shock in SHOCKS:
        assert_allclose(responses["goods_market"][shock], 0, atol=1e-8)
    assert responses["Y"]["rstar"][0, 0] < 0 < responses["Y"]["spending"][0, 0]


@pytest.mark.slow
def test_the_default_economy_has_next_to_no_inflation():
    """Its `beta` is a released default, which is right to six digits."""
    assert_allclose(jh.equilibrium(jh.models.sticky_wage_hank()).values["pi"], 0, atol=1e-6)


@pytest.mark.parametrize(("phi", "determinate"), [(0.8, False), (0.97, False), (1.02, True)])
def test_a_passive_rule_is_refused(solved, phi, determinate):
    changed = dataclasses.replace(solved, economy=dataclasses.replace(solved.economy, phi=phi))
    if determinate:
        assert np.isfinite(jh.jacobians(changed, SHOCKS, horizon=HORIZON)["Y"]["rstar"]).all()
    else:
        with pytest.raises(jh.SolveError, match="many stable solutions"):
            jh.jacobians(changed, SHOCKS, horizon=HORIZON)


@pytest.mark.slow
def test_the_mode_recovers_the_shocks(responses):
    data = simulated(responses, 150)
    posterior = jh.estimate(
        lambda p: jh.log_likelihood(responses, shocks_of(p), data), shock_priors(), draws=0, start={}
    )
    for name, truth in true_values().items():
        assert abs(posterior.mode[name] - truth) < 3 * posterior.standard_errors[name]
        assert posterior.standard_errors[name] < (0.1 if name.startswith("rho") else 0.15 * truth)


@pytest.mark.slow
def test_a_persistent_shock_needs_no_longer_horizon(solved):
    shocks = {name: jh.Shock(sd=0.01, persistence=0.99) for name in SHOCKS}
    long = jh.jacobians(solved, SHOCKS, horizon=1200, outputs=SERIES)
    found = jh.impulse_responses(solved, shocks, SERIES, periods=400, horizon=200)
    for name in SERIES:
        for shock in SHOCKS:
            plain = (long[name][shock] @ (0.01 * 0.99 ** np.arange(1200)))[:400]
            assert_allclose(found[name][shock], plain, atol=1e-4 * np.abs(plain).max())


@pytest.mark.slow
def test_household_parameters_are_recovered_with_the_help_of_a_cross_section(solved, responses):
    data, gini = simulated(responses, 100), jh.moments.gini(solved.population, "consumption")

    def likelihood(p):
        solved = solve(gamma=p["gamma"], sd=p["income sd"])
        inequality = jax.scipy.stats.norm.logpdf(gini, jh.moments.gini(solved.population, "consumption"), 0.005)
        return jh.log_likelihood(solved, shocks_of(p), data, horizon=HORIZON) + inequality

    priors = shock_priors() | {"gamma": jh.priors.gamma(1.5, 0.7), "income sd": jh.priors.gamma(0.7, 0.2)}
    posterior = jh.estimate(likelihood, priors, draws=0, start={})
    assert posterior.ok
    for name, truth in (true_values() | {"gamma": 2.0, "income sd": 0.5}).items():
        assert abs(posterior.mode[name] - truth) < 3 * posterior.standard_errors[name]
    # The priors' are 0.7 and 0.2. A hundred quarters say little about risk aversion.
    assert posterior.standard_errors["gamma"] < 0.6 and posterior.standard_errors["income sd"] < 0.02
    assert_allclose(jnp.asarray(posterior.mode["income sd"]), 0.5, atol=0.03)
