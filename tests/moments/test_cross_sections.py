"""Moments of one date under lotteries, against slow obvious versions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from moments import obvious
from moments.obvious import PRICES, flat, small, small_household
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.distributions.process import Histogram

m = jh.moments
FRACTIONS = np.array([0.0, 0.013, 0.25, 0.5, 0.9, 0.999, 1.0])


@pytest.fixture(params=["everyone", "condition", "weights"])
def group(request):
    """A value for `where`, and the masses of its members."""
    people = small()
    weights = {
        "everyone": np.ones((3, 14)),
        "condition": np.asarray(people.policy["consumption"]) > 0.8,
        "weights": np.random.default_rng(0).uniform(size=(3, 14)),
    }[request.param]
    where = {"everyone": None, "condition": lambda policy: policy["consumption"] > 0.8}.get(request.param, weights)
    mass = np.ravel(weights * people.mass)
    return where, mass / mass.sum()


def test_means_of_powers(group):
    people, (where, mass) = small(), group
    a, c = flat(people, "assets"), flat(people, "consumption")
    variance = obvious.central(mass, c, c)
    assert_allclose(m.mean(people, "consumption", where=where), mass @ c, rtol=1e-13)
    assert_allclose(m.mean(people, m.log("consumption"), where=where), mass @ np.log(c), rtol=1e-11)
    assert_allclose(m.variance(people, "consumption", where=where), variance, rtol=1e-12)
    assert_allclose(m.sd(people, "consumption", where=where), variance**0.5, rtol=1e-12)
    assert_allclose(m.skewness(people, "consumption", where=where), obvious.central(mass, c, c, c) / variance**1.5)
    assert_allclose(m.kurtosis(people, "consumption", where=where), obvious.central(mass, c, c, c, c) / variance**2)
    assert_allclose(m.covariance(people, "assets", "consumption", where=where), obvious.central(mass, a, c))
    assert_allclose(m.correlation(people, "assets", "consumption", where=where), obvious.correlation(mass, a, c))
    assert_allclose(m.mass_at_limit(people, where=where), mass[a == 0].sum(), rtol=1e-13)


@pytest.mark.parametrize("name", ["assets", "consumption", "earnings"])
def test_ranks(group, name):
    people, (where, mass) = small(), group
    x = flat(people, name)
    assert_allclose(m.quantile(people, name, FRACTIONS[1:-1], where=where), obvious.quantile(x, mass, FRACTIONS[1:-1]))
    assert_allclose(m.cdf(people, name, x[:7], where=where), [mass[x <= at].sum() for at in x[:7]], atol=1e-14)
    held = np.array([mass @ (x * obvious.band(x, mass, 0, q)) / (mass @ x) for q in FRACTIONS])
    assert_allclose(m.lorenz(people, name, FRACTIONS, where=where), held, atol=1e-11)
    assert_allclose(m.top_share(people, name, 1 - FRACTIONS, where=where), 1 - held, atol=1e-11)
    assert_allclose(m.gini(people, name, where=where), mass @ np.abs(x - x[:, None]) @ mass / (2 * mass @ x))


@pytest.mark.parametrize("seed", range(6))
def test_bands_split_ties_at_any_scale(seed):
    random = np.random.default_rng(seed)
    x = random.integers(-4, 6, (3, 14)) * 10.0 ** random.integers(-30, 30)
    x[0, 0] = 1e40
    mass = random.uniform(size=(3, 14)) * (random.uniform(size=(3, 14)) > 0.3)
    people = Histogram(jnp.asarray(mass / mass.sum()), {"x": jnp.asarray(x)})
    low, high = np.sort(random.uniform(size=2))
    weights = m.rank_band(people, "x", low, high)
    assert_allclose(weights * mass, obvious.band(x, mass, low, high).reshape(3, 14) * mass, atol=1e-12)
    assert_allclose(m.group_size(people, weights), high - low, atol=1e-13)
    assert m.quantile(people, "x", high) == obvious.quantile(x, mass, high)


def test_groups_combine_and_hold_shares():
    people = small()
    top, thrifty = m.rank_band(people, "assets", 0.8, 1.0), m.group(people, lambda p: p["savings"] > p["assets"])
    assert_allclose(m.share(people, "assets", top), m.top_share(people, "assets", 0.2), rtol=1e-11)
    assert_allclose(m.group_size(people, top * thrifty) + m.group_size(people, top * (1 - thrifty)), 0.2)
    within = m.rank_band(people, "assets", 0.5, 1.0, where=thrifty)
    assert_allclose(m.group_size(people, within), m.group_size(people, thrifty) / 2)


def test_whole_ties_end_a_band_with_all_of_a_node():
    people = small()
    last = m.quantile(people, "assets", 0.4)
    assert_allclose(m.rank_band(people, "assets", 0.0, 0.4, ties="whole"), people.policy["assets"] <= last)
    assert_allclose(m.rank_band(people, "assets", 0.4, 1.0, ties="whole"), people.policy["assets"] > last)


def test_pareto_slope_of_an_exact_power_law():
    x = np.geomspace(1, 1e3, 42)
    mass = -np.diff(np.r_[1, (x[:-1] / 0.999) ** -1.5, 0])
    people = Histogram(jnp.asarray(mass.reshape(3, 14)), {"x": jnp.asarray(x.reshape(3, 14))})
    assert_allclose(m.pareto_slope(people, "x", above=0.999), 1.5, rtol=1e-9)
    assert_allclose(m.pareto_slope(people, "x", above=0.999, weights="nodes"), 1.5, rtol=1e-9)


def test_a_variable_need_not_exist_outside_the_group():
    people = small()
    a, mass = flat(people, "assets"), np.ravel(people.mass)
    logs, weights, owners = np.log(a[a > 0]), mass[a > 0] / mass[a > 0].sum(), lambda policy: policy["assets"] > 0
    assert_allclose(m.mean(people, m.log("assets"), where=owners), weights @ logs)
    assert_allclose(m.quantile(people, m.log("assets"), 0.5, where=owners), obvious.quantile(logs, weights, 0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: m.mean(p, "assets", where=lambda policy: policy["assets"] < 0), "group is empty"),
        (lambda p: m.gini(p, "assets", where=np.zeros((3, 14))), "group is empty"),
        (lambda p: m.mean(p, "assets", where="consumption"), "between 0 and 1"),
        (lambda p: m.mean(p, "assets", where=np.ones(14)), "shape"),
        (lambda p: m.mean(p, "asets"), "Did you mean 'assets'"),
        (lambda p: m.skewness(p, "earnings", where=np.array([[1], [0], [0]])), "constant"),
        (lambda p: m.correlation(p, "assets", 3.3), "constant"),
        (lambda p: m.quantile(p, "assets", 50), r"in \[0, 1\]"),
        (lambda p: m.quantile(p, m.log("assets"), 0.5), "infinite or undefined"),
        (lambda p: m.quantile(p, m.growth("consumption"), 0.5), "moments.simulate"),
        (lambda p: m.rank_band(p, "assets", 0.5, 0.2), "Ranks must rise"),
        (lambda p: m.rank_band(p, "assets", 0, 20), "Ranks must rise"),
        (lambda p: m.gini(p, lambda policy: -policy["assets"]), "positive mean"),
        (lambda p: m.pareto_slope(p, above=1e3), "several values"),
        (lambda p: m.mean(jax.tree.map(lambda x: jnp.stack([x] * 3), p), "assets"), "not a batch"),
    ],
)
def test_bad_requests_say_why(call, message):
    with pytest.raises(jh.SolveError, match=message):
        call(small())


def test_an_empty_group_is_nan_in_a_batch_and_costs_the_others_nothing():
    def richer(cut):
        return m.mean(small(), "assets", where=lambda policy: policy["assets"] > cut)

    found = jax.vmap(richer)(jnp.array([1.0, 99.0]))
    assert_allclose(found[0], richer(1.0))
    assert np.isnan(found[1])


@pytest.mark.parametrize(
    "method",
    [jh.Lottery(tail="truncate"), pytest.param(jh.DEGM(tail="truncate"), marks=pytest.mark.slow)],
    ids=["lottery", "degm"],
)
def test_after_a_failed_solve_every_moment_and_derivative_is_nan(method):
    people = jh.stationary(small_household(), PRICES, method=method)

    def moments(spoiler):
        solved = (people.mass.shape, people.coefficients.shape)
        failed = jax.tree.map(lambda x: x * spoiler if x.shape in solved and x.dtype == float else x, people)
        poor = m.rank_band(failed, "assets", 0.0, 0.5)
        return {
            "mean": m.mean(failed, "assets"),
            "sd": m.sd(failed, "assets"),
            "cdf": m.cdf(failed, "assets", 1.0),
            "quantile": m.quantile(failed, "assets", 0.5),
            "top share": m.top_share(failed, "assets", 0.1),
            "gini": m.gini(failed, "assets"),
            "limit": m.mass_at_limit(failed),
            "slope": m.pareto_slope(failed, above=1.0),
            "group": m.mean(failed, "assets", where=poor),
            "autocorrelation": m.autocorrelation(failed, "assets", horizon=2),
            "transition": m.transitions(failed, "assets", horizon=1, bins=2)[0, 0],
            "sum": m.discounted_sum(failed, "assets", discount=0.5).mean,
            "mpc": m.mpc(failed),
        }

    values, derivatives = jh.jit(lambda x: jax.jvp(moments, (x,), (x,)))(jnp.nan)
    assert all(np.isnan(values[name]) and np.isnan(derivatives[name]) for name in values), (values, derivatives)


def test_a_failure_that_was_not_thrown_gives_nan_and_no_second_error():
    failed = jh.stationary(small_household(beta=0.99), PRICES, method=jh.Lottery(tail="truncate"), throw=False)
    assert not failed.ok
    poor = m.rank_band(failed, "assets", 0.0, 0.5)
    assert np.isnan(m.gini(failed, "assets")) and np.isnan(m.quantile(failed, "assets", 0.5))
    assert np.isnan(m.autocorrelation(failed, "consumption", horizon=2, where=poor))
    assert np.isnan(m.discounted_sum(failed, "earnings", discount=0.9).sd)
