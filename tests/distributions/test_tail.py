"""Pareto tails and death, against closed forms and slow obvious versions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import jaxhet as jh
from jaxhet import moments as m
from jaxhet.core.parameters import with_parameters
from jaxhet.distributions import grid_top, rate_bounds
from jaxhet.distributions.methods import tail_quadrature
from jaxhet.distributions.methods.pareto import Tail, top_row
from jaxhet.households.limiting_mpc import limiting_mpc
from jaxhet.moments.statistics.integrals import values_of
from jaxhet.numerics.spectral_radius import critical_power

PARETO = jh.Lottery(tail="pareto")
INCOME = jh.MarkovChain([0.5, 1.5], [[0.8, 0.2], [0.2, 0.8]])
PRICES = {"r": 0.05, "w": 1.0}


def mortal(beta=0.97, death=0.02, top=1e4, **options):
    grid = jh.grids.geometric(0.0, top, 300, pivot=1.0)
    return jh.ConsumptionSaving(beta=beta, gamma=2.0, income=INCOME, grid=grid, death=death, **options)


def exponent(beta=0.97, r=0.05, death=0.02):
    """Survival times `growth^exponent` is one, and the rich's wealth grows by `(beta (1 + r))^(1 / gamma)`."""
    return -2 * jnp.log(1 - death) / jnp.log(beta * (1 + r))


@pytest.fixture(scope="module")
def people():
    return jh.stationary(mortal(), PRICES, method=PARETO)


def obvious_top_row(zeta, growth, grid, savings):
    step, t = grid[-1] - grid[-2], 1 - grid[-2] / grid[-1]
    count = max(0, int(np.max(np.ceil((grid[-1] - savings) / (growth * step)))))
    weights = zeta * t * (1 + np.arange(count) * t) ** (-zeta - 1)
    rest = (1 + count * t) ** (-zeta - 1) * (1 + (count + zeta / 2) * t)
    points = savings[:, None] + growth[:, None] * step * np.arange(count)
    row = np.stack([np.interp(points, grid, node) @ weights for node in np.eye(grid.size)], axis=1)
    row[:, -1] += rest
    return row / (weights.sum() + rest)


def test_top_row_is_the_papers_lattice():
    draw = np.random.default_rng(0).uniform
    for _ in range(20):
        grid, growth, zeta = np.cumsum(draw(0.5, 1.5, 40)), draw(0.6, 1.2, 3), draw(1.1, 6)
        savings = growth * grid[-1] + draw(-1, 1, 3)
        found = top_row(Tail(jnp.asarray(zeta), growth, growth, growth), grid, savings)
        assert_allclose(found, obvious_top_row(zeta, growth, grid, savings), atol=1e-14)


def test_top_row_widens_its_lattice_after_a_great_loss():
    grid, growth = np.linspace(0, 1, 40), np.array([0.05, 0.9, 1.1])
    found = top_row(Tail(jnp.asarray(2.0), growth, growth, growth), grid, growth)
    assert_allclose(found.sum(axis=1), 1)
    assert_allclose(found[0, -1], 0.05**2, rtol=0.4)  # only those above 20 times the top stay


def test_limiting_mpc_matches_plain_iteration():
    rng = np.random.default_rng(1)
    for gamma in (0.4, 1.0, 2.0, 8.0):
        matrix = rng.dirichlet(np.ones(4) / 3, 4) * rng.uniform(0.8, 1.2, 4)
        matrix *= 0.93 / np.abs(np.linalg.eigvals(matrix)).max()
        b = np.ones(4)
        for _ in range(6000):
            b = 1 + (matrix @ b**gamma) ** (1 / gamma)
        assert_allclose(limiting_mpc(matrix, gamma), 1 / b, rtol=1e-11)


def test_limiting_mpc_is_zero_only_where_patience_diverges():
    matrix = np.array([[0.9, 0, 0, 0], [0, 1.01, 0, 0], [0.5, 1e-3, 0.2, 0], [0, 0, 0, 1.0]])
    assert_allclose(limiting_mpc(matrix, 1.0), [0.1, 0, 0, 0], atol=1e-14)


def test_critical_power_and_its_derivatives_to_third_order():
    def power(survival):  # two blocks that tie, so the Perron vector is not unique
        return critical_power(survival * jnp.eye(2), jnp.full(2, 0.01))[0]

    def exact(survival):
        return -jnp.log(survival) / 0.01

    for _ in range(3):
        assert_allclose(jh.jit(power)(0.97), exact(0.97), rtol=1e-8)
        power, exact = jax.grad(power), jax.grad(exact)
    assert_allclose(jh.jit(power)(0.97), exact(0.97), rtol=1e-8)


def test_critical_power_that_the_bisection_hits_exactly():
    rng = np.random.default_rng(0)
    logs = rng.uniform(0.01, 1, 300)
    matrices = rng.dirichlet(np.ones(2), (300, 2)) * np.exp(-logs)[:, None, None]
    with_slope = jax.value_and_grad(lambda log, matrix: critical_power(matrix, jnp.full(2, log))[0])
    assert_allclose(jh.jit(jax.vmap(with_slope))(logs, matrices), [np.ones(300), -1 / logs], rtol=1e-9)


def test_critical_power_of_a_periodic_chain():
    power, left = critical_power(0.9 * jnp.array([[0.0, 1], [1, 0]]), jnp.array([0.3, -0.1]))
    assert_allclose(power, -np.log(0.9) / 0.1)
    assert_allclose(left[1] / left[0], 0.9 * np.exp(0.3 * power))


def test_kinds_of_tail_are_told_apart_in_one_batch():
    def solve(beta, death):
        people = jh.stationary(mortal(beta, death), PRICES, method=PARETO)
        return people.totals()["assets"], (people.status, people.tail)

    beta, death = jnp.array([0.97, 0.9, 1.0, 0.97]), jnp.array([0.02, 0.02, 0.02, 0.0])
    (assets, (status, tail)), slope = jh.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(beta, death)
    assert list(status) == [jh.Status.OK, jh.Status.OK, jh.Status.INFINITE_MOMENT, jh.Status.NO_STATIONARY_DISTRIBUTION]
    assert_allclose(tail.exponent, [exponent(), np.inf, exponent(1.0), 0])
    assert list(tail.thin) == [False, True, False, False]
    assert list(tail.has_finite_mean) == [True, True, False, False]
    assert list(tail.is_stationary) == [True, True, True, False]
    assert np.isnan([assets[2:], slope[2:]]).all()
    for k in range(2):
        difference = (solve(beta[k] + 1e-7, 0.02)[0] - solve(beta[k] - 1e-7, 0.02)[0]) / 2e-7
        assert_allclose(slope[k], difference, rtol=1e-4)


def test_a_thin_tail_is_truncation():
    thin, cut = (
        jh.stationary(mortal(0.94, top=3.0), PRICES, method=jh.Lottery(tail=x)) for x in ("pareto", "truncate")
    )
    same_policy = cut.method.motion(thin.household, thin.decision, thin.inputs)
    assert thin.mass[:, -1].sum() > 0.01
    assert_allclose(same_policy.push(thin.mass), thin.mass, atol=1e-14)
    assert_allclose(m.mean(thin, "assets"), jnp.sum(thin.mass * thin.grid), rtol=1e-12)


def test_the_tail_makes_a_short_grid_agree_with_a_long_one(people):
    long = jh.stationary(mortal(top=1e9), PRICES, method=jh.DEGM())
    assert_allclose(people.tail.exponent, exponent())
    assert_allclose(long.tail.exponent, exponent())
    assert_allclose(m.mean(people, "assets"), m.mean(long, "assets"), rtol=2e-3)
    assert_allclose(m.gini(people, "assets"), m.gini(long, "assets"), rtol=1e-2)
    # With annuities, what is consumed is earnings and the interest on all savings.
    totals = people.totals()
    assert_allclose(totals["consumption"], 1 + 0.05 * totals["savings"], rtol=1e-5)
    assert_allclose(totals["assets"], 0.98 * totals["savings"], rtol=1e-5)


def test_motion_and_its_transpose(people):
    mass, values = np.random.default_rng(2).uniform(size=(2, 2, 300))
    motion, survivors = people.law_of_motion, people.law_of_motion.survivors()
    assert_allclose(jnp.sum(survivors.push(mass)), mass.sum())
    assert_allclose(motion.push(mass), 0.98 * survivors.push(mass) + motion.births, atol=1e-15)
    assert_allclose(jnp.vdot(motion.push(mass) - motion.births, values), jnp.vdot(mass, motion.pull(values, mass)))


def test_tail_means_have_their_closed_forms(people):
    zeta, top, assets = people.tail.exponent, people.grid[-1], people.policy["assets"]
    for power in (-2.0, 0.5, 1.0, 2.2):
        for variable in (assets**power, lambda p, power=power: p["assets"] ** power):
            assert_allclose(values_of(people, variable)[:, -1], top**power * zeta / (zeta - power), rtol=1e-7)
    assert_allclose(values_of(people, jnp.log1p(assets))[:, -1], jnp.log(top) + 1 / zeta, rtol=1e-4)
    assert_allclose(values_of(people, assets > 9999.0)[:, -1], 1)
    tiny = people.mass[:, -1].sum() * np.array([0.5, 1e-3])
    shares = m.top_share(people, "assets", tiny)
    assert_allclose(shares[1] / shares[0], (tiny[1] / tiny[0]) ** (1 - 1 / zeta), rtol=1e-3)


def test_arrays_continue_as_lines_where_the_grid_is_not_positive():
    grid, far = jnp.array([-2.0, -1, 1]), jnp.array([3.0, 10])
    assert_allclose(tail_quadrature.continued(2 * grid[None] + 1, grid, far), [[7, 21]])


def test_infinite_moments_are_refused_unless_the_cut_is_accepted(people):
    assert 2 < people.tail.exponent < 3
    assert m.sd(people, "assets") > 0
    with pytest.raises(jh.SolveError, match=r"infinite.*exponent 2\.2") as caught:
        m.skewness(people, "assets")
    assert caught.value.status == jh.Status.INFINITE_MOMENT
    assert np.isnan(jh.jit(lambda people: m.skewness(people, "assets"))(people))
    unstated = jh.stationary(mortal(top=1e9), PRICES, method=jh.DEGM())
    with pytest.raises(jh.SolveError, match="infinite"):
        m.skewness(unstated, "assets")
    assert 'cut off by the grid: see Lottery(tail="pareto")' in repr(unstated)
    cut = jh.stationary(mortal(), PRICES, method=jh.Lottery(tail="truncate"))
    assert np.isfinite(m.skewness(cut, "assets"))


def test_a_grid_that_cuts_a_fat_tail_names_the_option():
    with pytest.raises(jh.SolveError, match=r'fat tail.*Lottery\(tail="pareto"\)') as caught:
        jh.stationary(mortal(top=1e3), PRICES, method=jh.DEGM())
    assert caught.value.status == jh.Status.GRID_TOP_BINDS


def test_return_risk_needs_no_more_input():
    returns = jh.MarkovChain([0.85, 1.2], [[0.6, 0.4], [0.4, 0.6]])
    short, long = (
        jh.stationary(mortal(0.88, None, top, gross_returns=returns), PRICES, method=PARETO) for top in (1e4, 1e7)
    )
    assert 1 < short.tail.exponent < 4
    assert_allclose(m.mean(short, "assets"), m.mean(long, "assets"), rtol=5e-3)
    # The solved policy, well inside the long grid, grows at the rates from which the exponent comes.
    growth = np.asarray(long.decision.savings[:, 280] / long.grid[280])
    assert_allclose(growth, short.tail.growth, rtol=1e-3)
    moment_growth = growth[:, None] ** short.tail.exponent * long.household.chain.transition
    assert_allclose(np.abs(np.linalg.eigvals(moment_growth)).max(), 1, atol=1e-3)


@pytest.mark.slow
def test_rounding_far_out_does_not_reach_higher_moments():
    """Random growth has `E[w^k] = death pi' (I - B(k))^-1 1`. The cube of the top is 1e27."""

    def third_moment(death):
        economy = jh.models.random_growth(drift=[0.0, 0.02], sd=0.1, death=death, top=1e9, nodes=2000)
        household = with_parameters(economy.household, {"grid": np.geomspace(1e-3, 1e9, 2000)})
        return m.mean(jh.stationary(household, {}, method=PARETO), lambda p: p["assets"] ** 3)

    def exact(death):
        growth = (0.96 * jnp.exp(jnp.array([0.0, 0.02]))) ** 3 * jnp.cosh(0.3)
        kept = (1 - death) * growth[:, None] * jnp.array([[0.95, 0.05], [0.05, 0.95]])
        return death * jnp.mean(jnp.linalg.solve(jnp.eye(2) - kept, jnp.ones(2)))

    assert_allclose(jh.jit(jax.value_and_grad(third_moment))(0.04), jax.value_and_grad(exact)(0.04), rtol=5e-3)


def test_types_take_the_fattest_tail_and_keep_their_own_death():
    types = jh.Types([mortal(), mortal(0.9, None), mortal(0.96, 0.05)], shares=[0.5, 0.3, 0.2])
    mixed = jh.stationary(types, PRICES, method=PARETO)
    assert_allclose(mixed.tail.exponent, exponent())
    assert_allclose(mixed.mass.sum(axis=1), np.repeat([0.25, 0.15, 0.1], 2))
    alone = jh.stationary(mortal(0.96, 0.05), PRICES, method=PARETO)
    assert_allclose(mixed.mass[4:], 0.2 * alone.mass, atol=1e-9)


def test_rate_bounds_and_their_derivatives():
    def bounds(beta):
        return jnp.array(rate_bounds(mortal(beta)))

    exact = np.array([1, 0.98**-2]) / 0.97
    assert_allclose(jax.jvp(bounds, (0.97,), (1.0,)), [exact - 1, -exact / 0.97], rtol=1e-9)
    assert_allclose(mortal().highest_rate(), exact[1] - 1)


def test_grid_top_meets_its_apc_error():
    top = grid_top(mortal(top=50.0), PRICES, apc_error=0.005)
    assert_allclose(jh.stationary(mortal(top=top), PRICES, method=PARETO).diagnostics["apc_error"], 0.005, rtol=0.02)


def test_value_solves_the_bellman_equation(people):
    values, policy = np.asarray(m.value(people)), people.policy

    later = [
        CubicSpline(people.grid, row)(saved)
        for row, saved in zip(INCOME.expect(values), policy["savings"], strict=True)
    ]
    assert_allclose(values, 1 - 1 / policy["consumption"] + 0.97 * 0.98 * np.array(later), rtol=3e-4, atol=2e-4)
    assert_allclose(1 - 1 / m.welfare(people), (1 - 0.97 * 0.98) * m.mean(people, values))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"death": 1.5}, "death is a probability"),
        ({"death": -0.1}, "death is a probability"),
        ({"newborn_assets": -1.0}, "must lie on the grid"),
        ({"beta": 1.1}, "No plan is best"),
    ],
)
def test_bad_mortality_is_named(options, words):
    with pytest.raises(jh.SolveError, match=words):
        jh.stationary(mortal(**options), PRICES, method=PARETO)


def test_what_cannot_have_a_tail_says_so():
    class Unknown(jh.ConsumptionSaving):
        def limiting_growth(self, inputs):
            return None

    with pytest.raises(jh.SolveError, match=r'DEGM has no Pareto tail.*Lottery\(tail="pareto"\)'):
        jh.DEGM(tail="pareto")
    with pytest.raises(jh.SolveError, match="Add a method limiting_growth"):
        jh.stationary(Unknown(beta=0.9, gamma=2.0, income=INCOME, grid=mortal().grid), PRICES, method=PARETO)
    with pytest.raises(jh.SolveError, match="nobody receives the estates"):
        jh.Aiyagari(mortal(annuities=False), alpha=0.3, delta=0.1)
    with pytest.raises(jh.SolveError, match="newborn_assets needs death"):
        mortal(death=None, newborn_assets=1.0)
    assert not mortal(death=None).may_have_fat_tail
