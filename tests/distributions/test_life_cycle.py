"""Finite lives: the solver, cohorts, the pooled population and equilibrium."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from moments import obvious
from moments.obvious import GRID, PRICES, TRANSITION, flat, small_household
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.models.longitudinal import overlapping_generations

m = jh.moments
SURVIVAL, EARNINGS = np.array([0.99, 0.95, 0.9, 0.7, 0.0]), np.array([0.8, 1.3, 1.5, 0.6, 0.3])
ALIVE = np.cumprod([1, *SURVIVAL[:-1]])
LIFE = {"survival": SURVIVAL, "earnings_profile": EARNINGS, "newborn_assets": 0.5, "newborn_state": [0.2, 0.5, 0.3]}


def solve(household=None, prices=PRICES, **changes):
    return jh.stationary(jh.LifeCycle(household or small_household(), **LIFE | changes), prices, method=jh.Lottery())


@functools.cache
def by_hand():
    """Each age's savings, consumption, masses and kernel."""
    income, savings = EARNINGS[:, None, None] * np.array([0.4, 1.0, 1.7])[:, None], np.zeros((5, 3, 14))
    for age in (3, 2, 1, 0):
        later = 1.02 * GRID + income[age + 1] - savings[age + 1]
        origin = ((0.93 * SURVIVAL[age] * 1.02 * TRANSITION @ later**-2.0) ** -0.5 + GRID - income[age]) / 1.02
        savings[age] = [np.interp(GRID, row, GRID) for row in origin]
    kernels = [obvious.kernel(row) for row in savings]
    masses = [np.outer([0.2, 0.5, 0.3], [np.interp(0.5, GRID, node) for node in np.eye(14)]).ravel()]
    for kernel in kernels[:-1]:
        masses.append(masses[-1] @ kernel)
    return savings, (1.02 * GRID + income - savings).reshape(5, -1), np.array(masses), kernels


def test_policies_and_distributions_match_backward_induction_by_hand():
    everyone, (savings, consumption, masses, _) = solve(), by_hand()
    assert_allclose(everyone.policy["savings"], savings, atol=1e-12)
    assert_allclose(np.ravel(everyone.cohort(2).mass), masses[2], atol=1e-14)
    assert_allclose(flat(everyone.cohort(2), "consumption"), consumption[2])
    pooled = masses * (ALIVE / ALIVE.sum())[:, None]
    assert_allclose(m.mean(everyone, "consumption"), np.sum(pooled * consumption))
    assert_allclose(m.quantile(everyone, "consumption", 0.7), obvious.quantile(consumption, pooled, 0.7))
    assert_allclose(m.mass_at_limit(everyone), pooled[:, ::14].sum())
    assert_allclose(m.mean(everyone, "assets", where=lambda p: p["age"] == 2), m.mean(everyone.cohort(2), "assets"))


def test_a_cohort_is_followed_through_its_own_kernels_conditional_on_survival():
    cohort, (_, c, masses, kernels) = solve().cohort(1), by_hand()
    joint = masses[1][:, None] * kernels[1] @ kernels[2]
    expected = obvious.correlation(joint, c[1][:, None], c[3])
    assert_allclose(m.autocorrelation(cohort, "consumption", horizon=2), expected)
    assert_allclose(m.autocorrelation(cohort, "consumption", horizon=[1, 2])[1], expected)
    assert_allclose(m.correlation(solve().cohort(3), "consumption", m.lag("consumption", 2)), expected)
    start, end = ([obvious.band(c[age], masses[age], k / 3, (k + 1) / 3) for k in range(3)] for age in (1, 3))
    assert_allclose(
        m.transitions(cohort, "consumption", horizon=2, bins=3),
        3 * np.array(start) @ joint @ np.array(end).T,
        atol=1e-12,
    )
    found = m.profile(cohort, "consumption")
    assert_allclose(found.mean, np.sum(masses * c, axis=1)[1:])
    assert_allclose(found.surviving, ALIVE[1:] / ALIVE[1])


def test_the_pooled_population_weights_each_age_by_its_survivors():
    _, c, masses, kernels = by_hand()
    joint = np.array([ALIVE[age + 2] * masses[age][:, None] * kernels[age] @ kernels[age + 1] for age in range(3)])
    expected = obvious.correlation(joint, c[:3, :, None], c[2:, None, :])
    assert_allclose(m.autocorrelation(solve(), "consumption", horizon=2), expected)
    panel = m.simulate(solve(), key=jax.random.key(0), agents=50_000, horizon=2, variables=["consumption"])
    assert_allclose(m.autocorrelation(panel, "consumption", horizon=2), expected, atol=0.015)


def test_lifetime_sums_count_the_years_lived():
    everyone, years, dying = solve(), np.arange(1, 6), ALIVE * (1 - SURVIVAL)
    lifespan = m.discounted_sum(everyone.cohort(0), 1.0, discount=1.0)
    assert_allclose([lifespan.mean, lifespan.variance], [dying @ years, dying @ years**2 - (dying @ years) ** 2])
    left = np.array([ALIVE[age:].sum() / ALIVE[age] for age in range(5)])
    assert_allclose(m.discounted_sum(everyone, 1.0, discount=1.0).mean, ALIVE @ left / ALIVE.sum())
    assert_allclose(
        jax.vmap(lambda age: m.discounted_sum(everyone.cohort(age), 1.0, discount=1.0).mean)(jnp.arange(5)), left
    )
    spent, earned = (
        m.discounted_sum(everyone.cohort(0), name, discount=1 / 1.02, deaths=False)
        for name in ("consumption", "earnings")
    )
    assert_allclose(spent.mean - earned.mean, 1.02 * 0.5)
    assert_allclose(sum(m.mpc(everyone.cohort(2), horizon=n, size=0.1) / 1.02**n for n in range(3)), 1)


def test_income_risk_belongs_to_its_own_age():
    chains = [jh.gauss_hermite(3, sd=sd).levels() for sd in (0.0, 0.2, 0.0)]
    household = jh.ConsumptionSaving(beta=1.0, gamma=2.0, income=chains[0], grid=GRID)
    life = jh.LifeCycle(household, survival=[1.0, 1.0, 0.0], profiles={"income": chains})
    everyone = jh.stationary(life, {"r": 0.0, "w": 1.0}, method=jh.Lottery())
    assert_allclose(m.profile(everyone.cohort(0), "earnings").sd, [0, 0.2, 0], atol=0.003)
    # Only the first age has a risk ahead to save against; the second spreads what it has over two sure periods.
    assert m.mean(everyone.cohort(0), "savings") > 0.01
    cash = GRID + np.asarray(chains[1].states)[:, None]
    assert_allclose(everyone.cohort(1).policy["savings"][:, 3:], (cash[:, 3:] - 1) / 2)


def test_an_ages_transition_leads_into_it_and_inputs_have_profiles():
    into_second = np.tile([0.1, 0.1, 0.8], (3, 1))
    transitions = np.array([TRANSITION, into_second, TRANSITION, TRANSITION, TRANSITION])
    profiles = {"profiles": {"income.transition": transitions}, "input_profiles": {"transfer": [0, 0, 0, 1, 1]}}
    everyone = solve(prices={**PRICES, "transfer": 0.2}, **profiles)
    assert_allclose(everyone.cohort(1).mass.sum(axis=1), into_second[0])
    policy = everyone.policy
    pension = policy["consumption"] + policy["savings"] - 1.02 * policy["assets"] - policy["earnings"]
    assert_allclose(pension[:, 1, 3], [0, 0, 0, 0.2, 0.2], atol=1e-14)


@pytest.mark.parametrize("annuities", [False, True])
def test_equilibrium_accounts_for_estates(annuities):
    life = jh.LifeCycle(small_household(), **LIFE, annuities=annuities)
    solved = jh.equilibrium(jh.Aiyagari(life, alpha=0.3, delta=0.1), method=jh.Lottery())
    values, everyone = solved.values, solved.population
    assert_allclose(values["K"], m.mean(everyone, "savings"), rtol=1e-9)
    assert_allclose(values["w"] * values["L"], m.mean(everyone, "earnings"))
    assert abs(values["goods_market"]) < 1e-9
    if annuities:
        assert_allclose(values["G"], -(1 + values["r"]) * 0.5 / ALIVE.sum())


def test_derivatives_of_an_age_profile():
    def moments(parameters):
        cohort = solve(small_household(parameters[0]), survival=parameters[1] * SURVIVAL).cohort(1)
        return jnp.append(m.profile(cohort, "assets").mean, m.autocorrelation(cohort, "assets", horizon=2))

    both, point = jh.jit(lambda x: (moments(x), jax.jacrev(moments)(x))), np.array([0.93, 0.99])
    differences = [(both(point + step)[0] - both(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(both(point)[1].T, differences, rtol=1e-6, atol=1e-9)
    assert np.all(np.isnan(both(np.array([0.93, 1.5]))[1]))


@pytest.mark.slow
def test_degm_on_150_nodes_matches_the_fine_lottery():
    everyone = jh.equilibrium(overlapping_generations(nodes=150), method=jh.DEGM()).population
    assert_allclose(m.mean(everyone, "assets"), 71.26354, rtol=5e-5)
    assert_allclose(m.gini(everyone, "assets"), 0.7612, atol=3e-4)
    assert_allclose(m.mean(everyone.cohort(0), "assets"), 1.0, rtol=5e-3)
    assert_allclose(m.autocorrelation(everyone.cohort(15), "assets", horizon=[5, 15]), [0.896726, 0.639480], atol=5e-4)
    found = m.transitions(everyone.cohort(25), "assets", horizon=20, bins=5)
    assert_allclose(found[0], [0.48164, 0.29024, 0.14694, 0.06491, 0.01627], atol=0.003)
    assert_allclose([found.sum(axis=0), found.sum(axis=1)], 1, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(earnings_profile=EARNINGS[1:]), "one entry for each age"),
        (lambda: solve(profiles={"beta": [0.9, 0.9]}), "one entry for each age"),
        (lambda: solve(profiles={"betta": SURVIVAL}), "Did you mean 'beta'"),
        (lambda: solve(survival=np.full(5, 0.9)), "must end in 0"),
        (lambda: solve(survival=100 * SURVIVAL), r"survival\[0\] is 99"),
        (lambda: solve(newborn_assets=50.0), "must lie on the grid"),
        (lambda: solve(newborn_state=3), "count from 0 to 2"),
        (lambda: solve(earnings_profile=EARNINGS * [1, 1, 1, -1, 1]), "At age 3"),
        (lambda: solve(earnings_profile=EARNINGS * [1, 40, 1, 1, 1]), "top of the grid"),
        (lambda: solve(prices={**PRICES, "transfr": 0.1}), "Did you mean 'transfer'"),
        (lambda: solve(small_household(death=0.1)), "survival says who dies"),
        (lambda: solve().cohort(5), "no age 5"),
        (lambda: solve().cohort(1.5), "whole number"),
        (lambda: m.autocorrelation(solve().cohort(3), "assets", horizon=2), "the last age, 4"),
        (lambda: m.transitions(solve().cohort(3), "assets", horizon=2), "the last age, 4"),
        (lambda: m.mean(solve().cohort(0), m.lag("assets")), "ages -1 to 0"),
        (lambda: m.autocorrelation(solve(), "assets", horizon=5), "live that long"),
    ],
)
def test_bad_requests_say_why(call, message):
    with pytest.raises(jh.SolveError, match=message):
        call()


def test_the_forward_pass_can_be_run_again_from_solved_generations():
    everyone = solve()
    again, _ = jh.jit(lambda solved: solved.with_coefficients(0 * solved.coefficients).populated())(everyone)
    assert_allclose(again.mass, everyone.mass, atol=1e-15)
