"""Longitudinal moments under lotteries, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from moments import obvious
from moments.obvious import GRID, PRICES, flat, small, small_household
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments


@pytest.fixture(params=["everyone", "poorest"])
def dense(request):
    """The population, a value for `where`, the members' masses and the kernel."""
    people = small()
    mass, where = np.ravel(people.mass), None
    if request.param == "poorest":
        where, mass = m.rank_band(people, "assets", 0.0, 0.4), mass * obvious.band(flat(people, "assets"), mass, 0, 0.4)
    return people, where, mass / mass.sum(), obvious.kernel(people.policy["savings"])


def test_autocorrelations_and_cross_correlations(dense):
    people, where, mass, kernel = dense
    a, c = flat(people, "assets"), flat(people, "consumption")
    expected = [obvious.correlation(mass[:, None] * matrix_power(kernel, n), c[:, None], c) for n in (0, 2, 7)]
    assert_allclose(m.autocorrelation(people, "consumption", horizon=2, where=where), expected[1], rtol=1e-12)
    assert_allclose(m.autocorrelation(people, "consumption", horizon=[0, 2, 7], where=where), expected, rtol=1e-12)
    crossed = obvious.correlation(mass[:, None] * matrix_power(kernel, 2), a[:, None], c)
    assert_allclose(m.correlation(people, "assets", m.lead("consumption", 2), where=where), crossed, rtol=1e-12)


def test_moments_of_growth(dense):
    people, where, mass, kernel = dense
    logs, joint, growth = (
        np.log(flat(people, "consumption")),
        mass[:, None] * kernel @ kernel,
        m.growth("consumption", 2),
    )
    change = logs - logs[:, None]
    second, third, fourth = (obvious.central(joint, *[change] * power) for power in (2, 3, 4))
    assert_allclose(m.mean(people, growth, where=where), np.sum(joint * change), atol=1e-14)
    assert_allclose(m.sd(people, growth, where=where), second**0.5, rtol=1e-12)
    assert_allclose(m.skewness(people, growth, where=where), third / second**1.5, rtol=1e-10)
    assert_allclose(m.kurtosis(people, growth, where=where), fourth / second**2, rtol=1e-10)


def test_regression_over_three_dates_with_the_group_in_the_middle(dense):
    people, where, _, kernel = dense
    weights = 1 if where is None else np.ravel(where)[:, None]
    joint = (np.ravel(people.mass)[:, None] * kernel)[:, :, None] * (weights * kernel @ kernel)
    a, c, y = (flat(people, name) for name in ("assets", "consumption", "earnings"))
    coefficients, explained = obvious.least_squares(
        joint, c - c[:, None], a[:, None, None], y[:, None] - 2 * y[:, None, None]
    )
    fit = m.regression(
        people, m.change("consumption", 2), [m.lag("assets"), "earnings" - 2 * m.lag("earnings")], where=where
    )
    assert_allclose(fit.coefficients, coefficients, rtol=1e-9)
    assert_allclose(fit.r_squared, explained, rtol=1e-9)
    assert_allclose(fit.residual_sd**2, (1 - explained) * obvious.central(joint, c - c[:, None], c - c[:, None]))


@pytest.mark.parametrize("name", ["assets", "consumption"])
def test_transitions_between_ranks(name):
    people = small()
    mass, kernel = np.ravel(people.mass), obvious.kernel(people.policy["savings"])
    bands = np.array([obvious.band(flat(people, name), mass, k / 4, (k + 1) / 4) for k in range(4)])
    found = m.transitions(people, name, horizon=3, bins=4)
    assert_allclose(found, 4 * (bands * mass) @ matrix_power(kernel, 3) @ bands.T, atol=1e-12)
    assert_allclose([found.sum(axis=0), found.sum(axis=1)], 1, atol=1e-12)


def test_transitions_between_any_groups_recover_the_chain():
    states = list(np.eye(3)[:, :, None])
    assert_allclose(m.transitions(small(), horizon=3, origins=states), matrix_power(obvious.TRANSITION, 3))


def test_following_a_group(dense):
    people, where, mass, kernel = dense
    a, later = flat(people, "assets"), [mass @ matrix_power(kernel, n) for n in range(5)]
    found = m.profile(people, "assets", horizon=4, where=where, quantiles=[0.5, 0.9])
    assert_allclose(found.mean, [mass @ a for mass in later])
    assert_allclose(found.sd**2, [obvious.central(mass, a, a) for mass in later])
    assert_allclose(found.quantiles, [obvious.quantile(a, mass, [0.5, 0.9]) for mass in later])
    assert_allclose(np.ravel(m.follow(people, horizon=4, where=where).mass), later[4], atol=1e-15)


@pytest.mark.parametrize("horizon", [None, 3])
def test_discounted_sums_equal_a_sum_over_pairs_of_dates(dense, horizon):
    people, where, mass, kernel = dense
    c, dates = flat(people, "consumption"), np.arange(120 if horizon is None else horizon + 1)
    ahead = np.array([0.7**n * matrix_power(kernel, n) @ c for n in dates])
    first, second = mass @ ahead.sum(axis=0), 0
    for n in dates:
        second += 0.49**n * mass @ matrix_power(kernel, n) @ (c * (2 * ahead[: len(dates) - n].sum(axis=0) - c))
    found = m.discounted_sum(people, "consumption", discount=0.7, horizon=horizon, where=where)
    assert_allclose([found.mean, found.variance, found.sd**2], [first, *[second - first**2] * 2], rtol=1e-10)
    assert_allclose(np.ravel(found.expected), ahead.sum(axis=0), rtol=1e-12)


def test_the_dead_are_neither_newborns_nor_zeros():
    people = jh.stationary(small_household(death=0.1), PRICES, method=jh.Lottery(tail="truncate"))
    a, mass, kernel = flat(people, "assets"), np.ravel(people.mass), obvious.kernel(people.policy["savings"])
    expected = obvious.correlation(mass[:, None] * kernel @ kernel, a[:, None], a)
    assert_allclose(m.autocorrelation(people, "assets", horizon=2), expected, rtol=1e-12)
    assert_allclose(m.profile(people, "assets", horizon=4).surviving, 0.9 ** np.arange(5))
    assert_allclose(m.transitions(people, "assets", horizon=3, bins=4).sum(axis=1), 1)
    lifespan = m.discounted_sum(people, 1.0, discount=1.0)
    assert_allclose([lifespan.mean, lifespan.variance], [1 / 0.1, 0.9 / 0.1**2])
    panel = m.simulate(people, key=jax.random.key(0), agents=20_000, horizon=4)
    assert_allclose(panel.alive.mean(axis=1), 0.9 ** np.arange(5), atol=0.015)
    assert np.all(panel.alive[1:] <= panel.alive[:-1]) and np.array_equal(np.isnan(panel["assets"]), ~panel.alive)


def test_mpcs_out_of_a_windfall():
    people = small()
    c, kernel, richer = (
        np.asarray(people.policy["consumption"]),
        obvious.kernel(people.policy["savings"]),
        GRID + 0.3 / 1.02,
    )
    for horizon in (0, 2):
        later = (matrix_power(kernel, horizon) @ c.ravel()).reshape(c.shape)
        expected = np.array([np.interp(richer, GRID, row) - row for row in later]) / 0.3
        assert_allclose(m.mpcs(people, horizon=horizon, size=0.3)[:, :-1], expected[:, :-1], atol=1e-12)
    assert_allclose(m.mpc(people, size=0.3), m.mean(people, m.mpcs(people, size=0.3)))
    assert_allclose(m.mpc(people, where=lambda policy: policy["savings"] == 0), 1)


def test_a_pareto_tail_refuses_what_is_infinite_and_gives_the_rest():
    returns = jh.MarkovChain([0.9, 1.25], [[0.8, 0.2], [0.4, 0.6]])
    household = small_household(beta=0.9, gross_returns=returns, grid=jh.grids.geometric(0.0, 300.0, 60))
    people = jh.stationary(household, PRICES, method=jh.Lottery(tail="pareto"))
    assert 1 < people.tail.exponent < 2
    for infinite in (
        lambda: m.autocorrelation(people, "assets", horizon=2),
        lambda: m.discounted_sum(people, "consumption", discount=0.9),
        lambda: m.sd(people, "assets", where=m.rank_band(people, "assets", 0.9, 1.0)),
    ):
        with pytest.raises(jh.SolveError, match="infinite"):
            infinite()
    assert 0 < m.autocorrelation(people, "assets", horizon=2, where=m.rank_band(people, "assets", 0.0, 0.4)) < 1
    top = m.rank_band(people, "assets", 0.9, 1.0)
    assert_allclose(m.share(people, "assets", top), m.top_share(people, "assets", 0.1), rtol=1e-4)
    richest = lambda policy: policy["assets"] >= 300  # noqa: E731
    panel = m.simulate(people, key=jax.random.key(0), agents=20_000, variables=["assets"], where=richest)
    assert_allclose(np.mean(panel["assets"] > 600), 2**-people.tail.exponent, atol=0.015)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: m.autocorrelation(p, "assets", horizon=2, where=np.zeros((3, 14))), "group is empty"),
        (lambda p: m.autocorrelation(p, "assets", horizon=2, where=lambda x: x["assets"] == 0), "constant"),
        (lambda p: m.autocorrelation(p, "assets", horizon=[0, 2, 7], where=lambda x: x["assets"] == 0), "constant"),
        (lambda p: m.autocorrelation(p, 0.1, horizon=2), "constant"),
        (lambda p: m.autocorrelation(p, m.log("assets"), horizon=2), "infinite or undefined"),
        (lambda p: m.autocorrelation(p, "assets", horizon=-1), "whole number"),
        (lambda p: m.autocorrelation(p, "assets", horizon=2.5), "whole number"),
        (lambda p: m.autocorrelation(m.follow(p, horizon=4), "assets"), "one date alone"),
        (lambda p: m.transitions(p, horizon=3, origins=[0.0, 1.0, 1.0]), "group is empty"),
        (lambda p: m.transitions(p, horizon=3), "either a variable"),
        (lambda p: m.regression(p, "consumption", ["assets", lambda x: 2 * x["assets"] + 1]), "collinear"),
        (lambda p: m.discounted_sum(p, "earnings", discount=1.0), "infinite"),
        (lambda p: m.discounted_sum(p, m.log("assets"), discount=0.9, where=lambda x: x["assets"] > 1), "undefined"),
        (lambda p: m.profile(p, "assets"), "needs a horizon"),
        (lambda p: m.mpc(p, size=-1.0), "must be positive"),
    ],
)
def test_bad_requests_say_why(call, message):
    with pytest.raises(jh.SolveError, match=message):
        call(small())


def test_derivatives_agree_with_central_differences():
    def moments(beta):
        people = jh.stationary(small_household(beta), PRICES, method=jh.Lottery(tail="truncate"))
        poorest = m.rank_band(people, "assets", 0.0, 0.4)
        return jnp.array(
            [
                m.autocorrelation(people, "consumption", horizon=3, where=poorest),
                m.transitions(people, "assets", horizon=3, bins=4)[0, 1],
                m.top_share(people, "assets", 0.1),
                m.discounted_sum(people, "consumption", discount=beta).sd,
                m.mpc(people, horizon=1),
            ]
        )

    @jh.jit
    def with_gradient(beta, direction):
        values, pull_back = jax.vjp(moments, beta)
        return values, pull_back(direction)[0]

    directions, step = np.eye(5), 1e-6
    differences = (with_gradient(0.93 + step, directions[0])[0] - with_gradient(0.93 - step, directions[0])[0]) / (
        2 * step
    )
    assert_allclose([with_gradient(0.93, direction)[1] for direction in directions], differences, rtol=1e-5)
    assert np.all(np.isnan([with_gradient(0.99, direction)[1] for direction in directions]))
