"""`estimate` against closed forms and quadrature, and what it does with hard posteriors and bad input."""

import itertools
import pickle
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxhet as jh


class Fisher(jh.Economy):
    """Inflation is `demand / (phi - persistence)` if `phi > 1`, and is not determined otherwise."""

    phi: float
    demand: float = 0.0

    def guess(self):
        return {"pi": 0.0}

    def conditions(self, past, now, future, totals):
        return {"fisher": self.phi * now["pi"] - future["pi"] - self.demand}


def autoregression(rho, sd, dates, seed):
    noise = np.random.default_rng(seed).normal(size=dates) * sd
    series = [noise[0] / np.sqrt(1 - rho**2)]
    for innovation in noise[1:]:
        series.append(rho * series[-1] + innovation)
    return np.array(series)


def exact_likelihood(series, rho, sd):
    first = stats.norm.logpdf(series[0], 0, sd / np.sqrt(1 - rho**2))
    return first + sum(stats.norm.logpdf(now, rho * past, sd) for past, now in itertools.pairwise(series))


def assert_draws_match(posterior, name, levels, mass):
    """The mean, the s.d. and both tails, each within four standard errors of the simulation."""
    mass, draws = mass / mass.sum(), posterior.draws[name]
    mean, count = levels @ mass, min(posterior.effective_draws[name], draws.size / 2)
    sd, kurtosis = (
        np.sqrt((levels - mean) ** 2 @ mass),
        (levels - mean) ** 4 @ mass / ((levels - mean) ** 2 @ mass) ** 2,
    )
    assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(count)
    assert abs(draws.std() / sd - 1) < 2 * np.sqrt((kurtosis - 1) / count)
    for share in (0.05, 0.95):
        below = np.mean(draws < np.interp(share, np.cumsum(mass) - mass / 2, levels))
        assert abs(below - share) < 4 * np.sqrt(0.05 * 0.95 / count)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: jh.priors.normal(0.7, 0.1),
        lambda: jh.priors.uniform(0.7, 0.1),
        lambda: jh.priors.beta(0.7, 0.1),
        lambda: jh.priors.gamma(0.7, 0.1),
        lambda: jh.priors.inverse_gamma(0.7, 0.1),
        lambda: jh.priors.inverse_gamma(0.7, 0.1, kind=2),
    ],
)
def test_priors_have_the_mean_and_sd_asked_for(prior):
    prior, x = prior(), np.linspace(1e-6, 6, 600_001)
    x = x[np.asarray(prior.support(x))]
    density = np.exp(prior.log_prob(x))
    moments = [integrate.trapezoid(density * f, x) for f in (1, x, (x - 0.7) ** 2)]
    assert_allclose(moments, [1, 0.7, 0.01], rtol=2e-4)
    assert_allclose([prior.mean, prior.variance], [0.7, 0.01], rtol=1e-9)


def test_an_inverse_gamma_with_infinite_sd_has_two_degrees_of_freedom():
    scale = 0.1**2 / np.pi  # E x = sqrt(scale) Gamma(1/2)
    expected = stats.invgamma.logpdf(0.05**2, 1, scale=scale) + np.log(2 * 0.05)
    assert_allclose(jh.priors.inverse_gamma(0.1, np.inf).log_prob(0.05), expected, rtol=1e-10)


@pytest.fixture(scope="module")
def short_sample():
    series = autoregression(0.8, 1.0, 15, seed=1)

    def likelihood(p):
        shocks = {"u": jh.Shock(sd=p["sd"], persistence=p["rho"])}
        return jh.log_likelihood({"x": {"u": jnp.eye(20)}}, shocks, {"x": series})

    priors = {"sd": jh.priors.gamma(1.0, 0.5), "rho": jh.priors.beta(0.5, 0.2)}
    return series, likelihood, jh.estimate(likelihood, priors, key=jax.random.key(0), draws=800, chains=2)


def test_two_parameters_match_quadrature(short_sample):
    series, _, posterior = short_sample
    rho, sd = (np.arange(1000) + 0.5) / 1000, (np.arange(1500) + 0.5) / 500
    log_density = exact_likelihood(series, rho[:, None], sd) + stats.gamma.logpdf(sd, 4, scale=1 / 4)
    log_density += stats.beta.logpdf(rho[:, None], 2.625, 2.625)
    mass, best = np.exp(log_density), np.unravel_index(np.argmax(log_density), log_density.shape)
    assert posterior.ok and posterior.divergences == 0 and posterior.draws["rho"].shape == (2, 800)
    assert_draws_match(posterior, "rho", rho, mass.sum(axis=1))
    assert_draws_match(posterior, "sd", sd, mass.sum(axis=0))
    assert_allclose([posterior.mode["rho"], posterior.mode["sd"]], [rho[best[0]], sd[best[1]]], atol=1.5e-3)
    assert_allclose(posterior.log_density, log_density.max(), atol=1e-4)
    # Laplace's own error is of the order of one over the 15 observations.
    assert_allclose(posterior.log_marginal_likelihood, np.log(mass.sum() / 500_000), atol=0.1)


def test_the_result_prints_converts_and_pickles(short_sample):
    import arviz

    posterior = pickle.loads(pickle.dumps(short_sample[2]))
    row = next(line.split() for line in repr(posterior).splitlines() if line.startswith("rho"))
    assert row[:6] == [
        "rho",
        "Beta",
        "0.5",
        "0.2",
        f"{posterior.mode['rho']:.4g}",
        f"{posterior.draws['rho'].mean():.4g}",
    ]
    data = posterior.to_arviz()
    assert_allclose(arviz.ess(data)["rho"], posterior.effective_draws["rho"])
    assert_allclose(arviz.rhat(data)["sd"], posterior.r_hat["sd"])
    assert data.sample_stats["diverging"].shape == (2, 800)


def test_each_draw_stacks_results_and_reports_a_failure(short_sample):
    posterior = short_sample[2]
    found = posterior.each_draw(lambda p: {"twice": 2 * p["rho"]}, count=2)
    assert_allclose(found["twice"], 2 * posterior.draws["rho"].ravel()[[0, -1]])

    def variance(p):
        shocks = {"u": jh.Shock(sd=1.0, persistence=2 * p["rho"])}
        return jh.autocovariances({"x": {"u": jnp.eye(20)}}, shocks, "x", lags=0)

    with pytest.raises(jh.SolveError, match=r"fails at the draw.*between -1 and 1"):
        posterior.each_draw(variance)


def test_a_key_repeats_its_draws_without_compiling_and_few_draws_warn_by_name(short_sample, caplog):
    _, likelihood, first = short_sample
    with pytest.warns(jh.EstimationWarning, match=r"mix poorly in sd \(R-hat.*rho \(R-hat"), jax.log_compiles():
        again, other = (jh.estimate(likelihood, first.priors, key=key, draws=10, chains=2) for key in (0, 1))
    assert not again.ok and "jit(advance)" not in caplog.text and "jit(objective)" not in caplog.text
    assert_allclose(again.draws["rho"], first.draws["rho"][:, :10], rtol=1e-12)
    assert not np.allclose(other.draws["rho"], again.draws["rho"])


def test_a_regression_has_its_exact_mode_covariance_and_marginal_likelihood():
    generator = np.random.default_rng(0)
    design = generator.normal(size=(30, 3)) @ np.array([[1, 0.99, 0], [0, 0.05, 0], [0, 0, 1e4]])
    y = design @ [1, -1, 1e-4] + generator.normal(size=30)

    def likelihood(p):
        return jax.scipy.stats.norm.logpdf(y, design @ jnp.append(p["pair"], p["last"])).sum()

    priors = {"pair": dist.Normal(jnp.zeros(2), 2.0), "last": jh.priors.normal(0, 2)}
    posterior = jh.estimate(likelihood, priors, draws=0)
    covariance = np.linalg.inv(design.T @ design + np.eye(3) / 4)
    assert_allclose(np.append(*posterior.mode.values()), covariance @ design.T @ y, rtol=1e-5)
    assert_allclose(posterior.covariance, covariance, rtol=1e-7)
    assert_allclose(posterior.standard_errors["pair"], np.sqrt(np.diag(covariance)[:2]), rtol=1e-7)
    evidence = stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(np.linalg.cholesky(np.eye(30) + 4 * design @ design.T))
    )
    assert_allclose(posterior.log_marginal_likelihood, evidence.logpdf(y), rtol=1e-7)
    assert posterior.draws == {} and "pair[1]" in repr(posterior)
    with pytest.raises(jh.SolveError, match="stopped at the mode"):
        posterior.to_arviz()


@pytest.mark.slow
def test_shares_on_a_simplex_have_their_conjugate_posterior():
    counts = np.array([5.0, 10.0, 25.0])
    priors = {"shares": dist.Dirichlet(jnp.full(3, 2.0))}
    posterior = jh.estimate(lambda p: counts @ jnp.log(p["shares"]), priors, draws=1000, chains=1)
    assert posterior.ok and posterior.draws["shares"].shape == (1, 1000, 3)
    assert_allclose(posterior.mode["shares"], (counts + 1) / 43, rtol=1e-5)
    assert_allclose(posterior.draws["shares"].mean(axis=(0, 1)), (counts + 2) / 46, atol=0.01)


@pytest.mark.slow
def test_one_parameter_matches_quadrature_where_indeterminacy_cuts_the_posterior_off():
    series = autoregression(0.5, 1 / (1.1 - 0.5), 12, seed=0)

    def likelihood(p):
        shocks = {"demand": jh.Shock(sd=1.0, persistence=0.5)}
        return jh.log_likelihood(jh.equilibrium(Fisher(p["phi"])), shocks, {"pi": series}, horizon=60)

    # The prior's median has no determinacy, so the search must find its own start.
    with pytest.warns(jh.EstimationWarning, match="cut off by points of zero density.*many stable solutions"):
        posterior = jh.estimate(likelihood, {"phi": jh.priors.normal(0.9, 0.5)}, draws=1200, chains=1)
    phi = 1 + (np.arange(2000) + 0.5) / 1000
    log_density = exact_likelihood(series, 0.5, 1 / (phi - 0.5)) + stats.norm.logpdf(phi, 0.9, 0.5)
    assert posterior.draws["phi"].min() > 1
    assert_draws_match(posterior, "phi", phi, np.exp(log_density))
    assert_allclose(posterior.mode["phi"], phi[np.argmax(log_density)], atol=1e-3)


def test_the_search_goes_round_an_edge_that_bars_its_way():
    def likelihood(p):
        allowed = (p["x"] < 1) | (p["y"] > 3)
        return jnp.where(allowed, -50 * (p["x"] - 5) ** 2 - (p["y"] - 4) ** 2, jnp.nan)

    priors = dict.fromkeys("xy", dist.Uniform(-10, 10))
    assert_allclose(list(jh.estimate(likelihood, priors, draws=0, start={"x": 0}).mode.values()), [5, 4], atol=1e-5)


def test_a_mode_on_an_edge_has_no_laplace_approximation():
    with pytest.warns(jh.EstimationWarning, match="mode is on an edge"):
        posterior = jh.estimate(lambda p: jnp.where(p["x"] < 1, 5 * p["x"], jnp.nan), {"x": dist.Normal()}, draws=0)
    assert_allclose(posterior.mode["x"], 1, atol=1e-4)
    assert np.isnan(posterior.log_marginal_likelihood) and np.isnan(posterior.standard_errors["x"])


def test_a_mode_at_the_end_of_a_prior_is_found():
    with pytest.warns(jh.EstimationWarning, match="on an edge: the bound of the prior, at x = 1"):
        posterior = jh.estimate(lambda p: 9 * jnp.log(p["x"]), {"x": dist.Uniform(0, 1)}, draws=0)
    assert_allclose(posterior.mode["x"], 1, atol=1e-6)
    assert_allclose(posterior.log_marginal_likelihood, special.betaln(10, 1), atol=0.1)


def test_each_parameter_on_a_bound_is_named_and_none_that_is_only_near_one():
    def likelihood(p):
        return -((p["near"] - 0.001) ** 2) / 2e-6 - 30 * p["lower"] - p["level"] ** 2

    priors = {
        "near": dist.Uniform(0, 1),
        "lower": dist.TruncatedNormal(1, 1, low=0.5),
        "level": dist.HalfNormal(1),  # the density has no slope at its bound
    }
    with pytest.warns(jh.EstimationWarning, match=r"prior, at lower = 0.5, level = [^,]*\. The"):
        assert not jh.estimate(likelihood, priors, draws=0).ok


def test_priors_with_an_infinite_sd_print():
    priors = {
        "first": jh.priors.inverse_gamma(0.1, np.inf),
        "second": jh.priors.inverse_gamma(0.1, np.inf, kind=2),
        "own": dist.InverseGamma(2.0, 0.1),
    }
    assert priors["second"].variance == np.inf
    posterior = jh.estimate(lambda p: 0 * p["own"], priors, draws=0)
    assert_allclose(posterior.mode["second"], 0.1 / 3, rtol=1e-4)
    assert [line.split()[2:4] for line in repr(posterior).splitlines()[3:6]] == [["0.1", "inf"]] * 3


def test_a_ratio_keeps_its_draws_in_arviz():
    with warnings.catch_warnings(action="ignore"):
        posterior = jh.estimate(lambda p: -(p["K/Y"] ** 2), {"K/Y": dist.Normal()}, draws=8, chains=2, warmup=0)
    ((name, draws),) = posterior.to_arviz().posterior.data_vars.items()
    assert name in ("K/Y", "K_over_Y")
    assert_allclose(draws, posterior.draws["K/Y"])


def test_a_rule_that_is_too_strong_is_not_told_to_be_stronger():
    class Forecasts(jh.Economy):
        """A rule in expected inflation is determinate for `1 < phi < 1 + 2 (1 + beta) / kappa`, here 8.96."""

        u: float = 0.0

        def guess(self):
            return {"x": 0.0, "pi": 0.0}

        def conditions(self, past, now, future, totals):
            return {
                "demand": now["x"] - future["x"] + (9 - 1) * future["pi"] + self.u,
                "prices": now["pi"] - 0.99 * future["pi"] - 0.5 * now["x"],
            }

    with pytest.raises(jh.SolveError, match=r"many stable solutions.*too strong"):
        jh.jacobians(jh.equilibrium(Forecasts()), ["u"])


def test_a_second_peak_is_a_warning():
    with pytest.warns(jh.EstimationWarning, match="another peak, at x = -"):
        posterior = jh.estimate(
            lambda p: -50 * (p["x"] ** 2 - 1) ** 2, {"x": dist.Normal(0.1, 1)}, draws=0, start=[{"x": -2}, {"x": 2}]
        )
    assert_allclose(posterior.mode["x"], 1, atol=0.01)


def test_a_flat_direction_is_a_warning():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    with pytest.warns(jh.EstimationWarning, match="flat"):
        posterior = jh.estimate(lambda p: -((p["x"] + p["y"]) ** 2), {"x": flat, "y": flat}, draws=0)
    assert "nan" in repr(posterior)


def test_a_likelihood_with_only_forward_derivatives_is_sampled():
    def likelihood(p):
        fourth = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] ** 2), (0, p["x"]))[1]
        return -fourth

    posterior, x = (
        jh.estimate(likelihood, {"x": dist.Normal(1, 1)}, draws=1000, chains=1, acceptance=0.95),
        np.linspace(-3, 3, 601),
    )
    assert_draws_match(posterior, "x", x, np.exp(-(x**4) - (x - 1) ** 2 / 2))


def test_the_log_posterior_is_a_density_of_the_position():
    density = jh.LogPosterior(lambda p: 3 * jnp.log(p["x"]), {"x": dist.Beta(2, 2)})
    positions = np.linspace(-20, 20, 4001)[:, None]
    total = integrate.trapezoid(np.exp(jh.jit(jax.vmap(density))(positions)), positions[:, 0])
    assert_allclose(total, special.beta(5, 2) / special.beta(2, 2), rtol=1e-10)
    assert_allclose(density.parameters(density.position({"x": 0.3}))["x"], 0.3)


def test_progress_goes_to_standard_error(short_sample, capsys):
    with warnings.catch_warnings(action="ignore"):
        jh.estimate(short_sample[1], short_sample[2].priors, draws=10, chains=2, progress=True)
    printed = capsys.readouterr()
    assert printed.out == "" and "log density" in printed.err and "620/620" in printed.err


UNIT = {"x": dist.Uniform(0, 1)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jh.priors.beta(0.5, 0.6), "sd below 0.5"),
        (lambda: jh.priors.beta(1.5, 0.1), "between 0 and 1"),
        (lambda: jh.priors.gamma(-1, 0.1), "between 0 and inf"),
        (lambda: jh.priors.normal(0, 0), "positive and finite"),
        (lambda: jh.priors.inverse_gamma(1, 1, kind=3), "1 or 2"),
        (lambda: jh.estimate(lambda p: 0.0, {}), "at least one prior"),
        (lambda: jh.estimate(lambda p: 0.0, {"x": 0.5}), "NumPyro distribution"),
        (lambda: jh.estimate(lambda p: 0.0, {"x": dist.Poisson(1.0)}), "continuous"),
        (lambda: jh.estimate(lambda p: p["y"], UNIT), "Unknown parameter 'y'"),
        (lambda: jh.estimate(lambda p: p["x"] * jnp.ones(2), UNIT), "one number"),
        (lambda: jh.estimate(lambda p: p["x"], UNIT, start={"x": 1.0}), "strictly inside"),
        (lambda: jh.estimate(lambda p: p["x"], UNIT, start={"z": 0.5}), "Unknown name in the start"),
        (lambda: jh.estimate(lambda p: p["x"], UNIT, draws=-1), "whole number"),
        (lambda: jh.estimate(lambda p: p["x"], UNIT, draws=2), "at least 8"),
        (lambda: jh.estimate(lambda p: p["x"], UNIT, chains=0), "at least 1"),
        (lambda: jh.estimate(lambda p: p["x"], UNIT, acceptance=80), "between 0 and 1"),
        (lambda: jh.estimate(lambda p: jnp.log(jh.Shock(sd=-p["x"]).sd), UNIT), "no density at the start.*sd is -0"),
    ],
)
def test_bad_input_names_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_extras_load_only_when_used(monkeypatch):
    check = "import sys, jaxhet; sys.exit(any(name in sys.modules for name in ('numpyro', 'arviz', 'pandas')))"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
    monkeypatch.setitem(sys.modules, "numpyro.distributions", None)
    with pytest.raises(ImportError, match="pip install numpyro arviz"):
        jh.priors.normal(0, 1)


def test_the_plot_shows_draws_prior_and_mode(short_sample):
    from matplotlib import pyplot

    from jaxhet import plots

    posterior = short_sample[2]
    ax = plots.posterior(posterior).axes[1]
    prior, mode = ax.lines
    assert_allclose(prior.get_ydata(), stats.beta.pdf(prior.get_xdata(), 2.625, 2.625), rtol=1e-6)
    assert ax.get_title() == "rho" and mode.get_xdata()[0] == posterior.mode["rho"]
    assert_allclose(ax.patches[0].get_x(), posterior.draws["rho"].min())
    pyplot.close("all")


def test_determinacy_is_judged_right_however_near_its_edge():
    def response(phi):
        return jh.jacobians(jh.equilibrium(Fisher(phi)), ["demand"], horizon=60)["pi"]["demand"][0, 0]

    phi = np.array([0.5, 0.99, 0.99999, -0.999, 1.00001, 1.01, -1.001])
    found = jh.jit(jax.vmap(response))(phi)
    assert np.isnan(found[:4]).all()
    assert_allclose(found[4:], 1 / phi[4:])


def test_a_changed_global_or_prior_is_seen():
    """It comes last, since it drops the programs that other tests share."""
    data = [1.0]

    def likelihood(p):
        return -((p["x"] - data[0]) ** 2) / 2

    modes = []
    for data[0], mean in ((1.0, 0.0), (3.0, 0.0), (3.0, 1.0)):
        modes.append(jh.estimate(likelihood, {"x": dist.Normal(mean, 1)}, draws=0).mode["x"])
    assert_allclose(modes, [0.5, 1.5, 2], atol=1e-5)
