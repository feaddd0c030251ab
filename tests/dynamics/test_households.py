"""Dynamics of small economies with households, each result against another route to it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhet as jh
from jaxhet.distributions.methods.quintic_lottery import SmoothLottery

m = jh.moments
HORIZON = 120
DECAY = 0.6 ** np.arange(HORIZON)


def household(beta=0.9, top=30.0):
    income = jh.MarkovChain([0.4, 1.3], [[0.7, 0.3], [0.15, 0.85]])
    return jh.ConsumptionSaving(beta=beta, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, top, 40))


def solve(beta=0.9, productivity=1.0, top=30.0):
    types = jh.Types([household(beta, top), household(0.85, top)], shares=[0.6, 0.4])
    return jh.equilibrium(jh.Aiyagari(types, alpha=0.3, delta=0.1, productivity=productivity), method=jh.Lottery())


def gini(people):
    return m.gini(people, "assets")


@pytest.fixture(scope="module")
def solved():
    return solve()


@pytest.fixture(scope="module")
def boom(solved):
    return jh.transition(solved, {"productivity": 1 + 0.1 * DECAY})


@pytest.mark.parametrize(
    "method", [jh.Lottery(), pytest.param(jh.DEGM(), marks=pytest.mark.slow)], ids=["lottery", "degm"]
)
def test_fake_news_matches_differentiating_a_path(method):
    people = jh.stationary(household(), {"r": 0.05, "w": 1.0}, method=method)
    found = jh.jacobians(people, ["r", "beta"], horizon=6, outputs={"gini": gini})

    def outcomes(paths):
        path = jh.transition(people, paths)
        return {"savings": path.values["savings"], "consumption": path.values["C"], "gini": path.each_date(gini)}

    obvious = jh.jit(jax.jacfwd(outcomes))({"r": jnp.full(6, 0.05), "beta": jnp.full(6, 0.9)})
    for outcome, by_input in obvious.items():
        for name, matrix in by_input.items():
            np.testing.assert_allclose(found[outcome][name], matrix, rtol=0, atol=1e-8)


def test_first_order_perturbation_equals_the_linear_transition_and_the_jacobians(solved):
    names = ["productivity", "household.households.0.beta"]
    rule = jh.perturb(solved, dict.fromkeys(names, jh.Shock(sd=0.01, persistence=0.6)))
    matrices = jh.jacobians(solved, names, horizon=HORIZON)
    for moved, name in zip(np.eye(2), names, strict=True):
        paths = {names[0]: 1 + 0.01 * moved[0] * DECAY, names[1]: 0.9 + 0.01 * moved[1] * DECAY}
        path, response = jh.transition(solved, paths, linear=True), rule.response(name, horizon=HORIZON)
        for value in ("K", "C", "r"):
            deviation = path.values[value] - solved.values[value]
            np.testing.assert_allclose(response[value][:40], deviation[:40], rtol=0, atol=1e-9)
            np.testing.assert_allclose(matrices[value][name] @ (0.01 * DECAY), deviation, rtol=0, atol=1e-9)
        np.testing.assert_allclose(path.mass.sum(axis=(1, 2)), 1, atol=1e-12)


def test_a_zero_shock_gives_a_zero_response(solved):
    path = jh.transition(solved, {"productivity": np.ones(HORIZON)})
    for name, value in solved.values.items():
        np.testing.assert_allclose(path.values[name], value, rtol=0, atol=1e-9)


def test_each_date_has_its_policies_and_distribution(solved, boom):
    np.testing.assert_array_equal(boom.mass[0], solved.population.mass)
    np.testing.assert_allclose(boom.mass[:, :2].sum(axis=(1, 2)), 0.6, atol=1e-12)
    np.testing.assert_allclose((boom.mass * boom.policy["consumption"]).sum(axis=(1, 2)), boom.values["C"], rtol=1e-12)
    np.testing.assert_allclose(boom.values["goods_market"], 0, atol=1e-8)
    np.testing.assert_allclose(m.mean(boom.population(4), "assets"), boom.values["K"][3], rtol=1e-8)
    by_type = [m.mean(boom.population(4), "assets", where=boom.policy["type"][4] == k) for k in range(2)]
    np.testing.assert_allclose(0.6 * by_type[0] + 0.4 * by_type[1], boom.values["K"][3], rtol=1e-8)


def test_longitudinal_moments_follow_the_path(boom):
    consumption, mass = boom.policy["consumption"], boom.mass
    later = boom.population(1).law_of_motion.pull(boom.population(2).law_of_motion.pull(consumption[3]))
    centred = [consumption[t] - boom.values["C"][t] for t in (1, 3)]
    spreads = np.sqrt(np.sum(mass[1] * centred[0] ** 2) * np.sum(mass[3] * centred[1] ** 2))
    found = m.autocorrelation(boom.population(1), "consumption", horizon=2)
    np.testing.assert_allclose(found, np.sum(mass[1] * centred[0] * later) / spreads, rtol=1e-10)


def test_a_sum_without_a_horizon_runs_on_past_the_last_date(solved, boom):
    def lifetime(people):
        return m.discounted_sum(people, "consumption", discount=0.99)

    whole = 0.99 ** np.arange(HORIZON) @ boom.values["C"] + 0.99**HORIZON * solved.values["C"] / 0.01
    np.testing.assert_allclose(lifetime(boom.population(0)).mean, whole, rtol=1e-7)
    late, steady = jh.jit(lambda date: lifetime(boom.population(date)))(HORIZON - 2), lifetime(solved.population)
    np.testing.assert_allclose(late.expected, steady.expected, rtol=1e-6)
    np.testing.assert_allclose(late.sd, steady.sd, rtol=1e-4)


def test_a_path_restarted_from_one_of_its_dates_carries_on(solved, boom):
    rest = jh.transition(solved, {"productivity": 1 + 0.1 * 0.6**3 * DECAY}, initial=boom.population(3))
    np.testing.assert_allclose(rest.values["K"][:50], boom.values["K"][3:53], rtol=0, atol=1e-8)


def test_a_permanent_change_runs_from_the_old_steady_state_to_the_new(solved):
    richer = solve(productivity=1.05, top=35.0)
    path = jh.transition(solved, final=richer, horizon=HORIZON)
    np.testing.assert_allclose(path.values["assets"][0], solved.values["K"], rtol=1e-9)
    np.testing.assert_allclose(path.values["Y"][0], 1.05 * solved.values["Y"], rtol=1e-12)
    np.testing.assert_allclose(path.values["K"][-1], richer.values["K"], rtol=1e-5)
    np.testing.assert_allclose(path.values["goods_market"], 0, atol=1e-8)
    whole = 0.99 ** np.arange(HORIZON) @ path.values["C"] + 0.99**HORIZON * richer.values["C"] / 0.01
    np.testing.assert_allclose(m.discounted_sum(path, "consumption", discount=0.99).mean, whole, rtol=1e-6)
    with pytest.raises(jh.SolveError, match=r"Give a longer horizon=\.$"):
        jh.transition(solved, final=richer, horizon=HORIZON, horizon_tolerance=-1.0)
    with pytest.raises(TypeError, match="as final="):
        jh.transition(solved, richer)
    backwards = jh.transition(richer, final=solved, horizon=HORIZON)
    np.testing.assert_allclose(backwards.values["K"][-1], solved.values["K"], rtol=1e-5)


def test_failures_say_what_to_change(solved):
    with pytest.raises(jh.SolveError, match="too short") as caught:
        jh.transition(solved, {"productivity": 1 + 0.1 * 0.98 ** np.arange(HORIZON)})
    assert caught.value.status == jh.Status.HORIZON_TOO_SHORT
    with pytest.raises(jh.SolveError, match="top of the grid binds"):
        jh.transition(solved, {"productivity": 1 + 8 * DECAY})
    with pytest.raises(jh.SolveError, match="shape"):
        jh.transition(solved, initial=np.ones(40) / 40)
    with pytest.raises(jh.SolveError, match="cannot vary"):
        jh.transition(solved, {"household.shares": np.full((HORIZON, 2), 0.5)})
    extrapolated = dataclasses.replace(solved.population, method=jh.Lottery(tail="pareto"))
    for call in (jh.jacobians, jh.transition):
        with pytest.raises(jh.SolveError, match="Pareto"):
            call(extrapolated)
    with pytest.raises(jh.SolveError, match="Pareto"):
        jh.transition(solved, initial=extrapolated)


def test_one_period_of_high_returns_does_not_make_the_top_bind():
    risky = dataclasses.replace(household(top=300.0), returns=jh.MarkovChain([-1.0, 3.0], [[0.5, 0.5]] * 2))
    rates = {"r": np.array([0.12, 0.06, 0.06, 0.06])}
    people = jh.stationary(risky, {"r": 0.06, "w": 1.0}, method=jh.Lottery())
    path = jh.transition(people, rates)
    assert np.sum(path.mass[0] * (path.policy["savings"][0] > people.grid[-1])) > 0
    np.testing.assert_allclose(path.values["assets"][1], path.values["savings"][0], rtol=1e-6)


def test_a_path_keeps_the_tail_of_its_start_and_refuses_what_that_makes_infinite():
    plain, grid = household(), jh.grids.geometric(0.0, 1e5, 60)
    mortal = jh.ConsumptionSaving(beta=0.97, gamma=2.0, income=plain.income, grid=grid, death=0.1)
    people = jh.stationary(mortal, {"r": 0.1, "w": 1.0}, method=jh.Lottery())
    later = jh.transition(people, {"r": 0.1 - 0.05 * DECAY[:9]}).population(1)
    assert 3 < people.tail.exponent < 4 and later.tail.exponent == pytest.approx(people.tail.exponent)
    assert m.mean(later, "assets") < m.mean(people, "assets")
    for variable in ("assets", m.lead("assets")):
        with pytest.raises(jh.SolveError, match="infinite"):
            m.kurtosis(later, variable)
    with pytest.raises(jh.SolveError, match="log of zero"):  # which is no fault of the tail
        m.variance(later, m.log("assets"))
    assert m.variance(later, m.growth("assets"), where=lambda policy: policy["assets"] > 5) > 0
    with pytest.raises(jh.SolveError, match="date of a transition"):
        m.welfare(later.population)


class Bonds(jh.Economy):
    """A rate that is set at t and paid at t + 1, and so is read only as `past`."""

    household: jh.Household
    debt: float

    def guess(self):
        return {"r": 0.02}

    def inputs(self, past, now):
        return {"r": past["r"], "w": 1.0, "transfer": -past["r"] * self.debt}

    def conditions(self, past, now, future, totals):
        return {"bonds": totals["savings"] - self.debt}


@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()])
@pytest.mark.slow
def test_a_rate_that_is_only_ever_lagged(method):
    solved = jh.equilibrium(Bonds(household(), debt=1.0), method=method)
    path = jh.transition(solved, {"household.beta": 0.9 + 1e-5 * DECAY})
    response = jh.perturb(solved, {"household.beta": jh.Shock(sd=1e-5, persistence=0.6)}).response("household.beta")
    np.testing.assert_allclose(path.values["r"] - solved.values["r"], response["r"][:HORIZON], rtol=0, atol=1e-9)
    assert response["r"][0] < -1e-6


def test_an_input_that_the_household_never_reads_is_refused():
    misspelt = jh.FixedPrices(household(), {"r": 0.02, "w": 1.0, "transfers": 0.1})
    with pytest.raises(jh.SolveError, match="Did you mean 'transfer'"):
        jh.equilibrium(misspelt, method=jh.Lottery())


def test_groups_under_the_smooth_lottery_agree_with_the_whole():
    people = jh.stationary(household(), {"r": 0.05, "w": 1.0}, method=SmoothLottery())
    np.testing.assert_allclose(m.mean(people, "assets", where=1.0), m.mean(people, "assets"), rtol=5e-3)
    unsettled = dataclasses.replace(people, residuals={})  # as the outputs of `perturb` see it
    np.testing.assert_allclose(m.mean(unsettled, "assets", where=1.0), m.mean(people, "assets"), rtol=5e-3)


def test_lotteries_above_first_order_warn(solved):
    with pytest.warns(UserWarning, match="Lotteries are linear"):
        rule = jh.perturb(solved, {"productivity": jh.Shock(sd=0.01)}, order=2)
    assert rule.solved is solved


@pytest.mark.slow
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_responses_are_differentiable_in_the_parameters(linear, mode):
    def capital(x):
        return jh.transition(solve(beta=x[0]), {"productivity": 1 + x[1] * DECAY}, linear=linear).values["K"][3]

    x = jnp.array([0.9, 0.1])
    differences = [(capital(x + step) - capital(x - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jh.jit(mode(capital))(x), differences, rtol=1e-4)


@pytest.mark.slow
def test_a_jacobian_under_degm_is_differentiable_in_the_parameters():
    def response(beta):
        people = jh.stationary(household(beta), {"r": 0.05, "w": 1.0})
        return jh.jacobians(people, ["r"], horizon=8, outputs=["savings"])["savings"]["r"].sum()

    difference = (response(0.9 + 1e-6) - response(0.9 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jh.jit(jax.grad(response))(0.9), difference, rtol=1e-5)


@pytest.mark.slow
def test_the_likelihood_is_differentiable_in_the_parameters():
    data = {"Y": np.random.default_rng(0).normal(size=20) * 0.02}

    def likelihood(beta):
        return jh.log_likelihood(
            solve(beta), {"productivity": jh.Shock(sd=0.01, persistence=0.6)}, data, horizon=HORIZON
        )

    difference = (likelihood(0.9 + 1e-6) - likelihood(0.9 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jh.jit(jax.grad(likelihood))(0.9), difference, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()], ids=["lottery", "degm"])
def test_a_start_from_any_masses_keeps_their_mean(method):
    solved = jh.equilibrium(jh.Aiyagari(household(), alpha=0.3, delta=0.1), method=method)
    mass = np.zeros((2, 40))
    mass[:, 8:20] = np.array([[0.9], [0.1]]) / 12
    path = jh.transition(solved, initial=mass, horizon=HORIZON)
    capital = np.sum(mass * solved.population.grid)
    labor = 0.9 * 0.4 + 0.1 * 1.3
    np.testing.assert_allclose(path.values["Y"][0], capital**0.3 * labor**0.7, rtol=1e-3)
    np.testing.assert_allclose(path.mass[1].sum(axis=1), [0.645, 0.355], rtol=1e-12)
    np.testing.assert_allclose(path.values["K"][-1], solved.values["K"], rtol=1e-5)


@pytest.mark.slow
def test_dynamics_with_death_and_permanent_income():
    solved = jh.equilibrium(jh.models.perpetual_youth(shock_nodes=2, nodes=80), method=jh.Lottery(tail="truncate"))
    levels = solved.economy.productivity + 0.01 * 0.6 ** np.arange(600)
    linear, nonlinear = (jh.transition(solved, {"productivity": levels}, linear=x).values["K"] for x in (True, False))
    response = jh.perturb(solved, {"productivity": jh.Shock(sd=0.01, persistence=0.6)}).response("productivity")["K"]
    np.testing.assert_allclose(response[:100], linear[:100] - solved.values["K"], rtol=0, atol=1e-7)
    np.testing.assert_allclose(nonlinear, linear, rtol=0, atol=0.01 * response.max())


def test_the_default_outputs_with_permanent_income_are_its_totals():
    shock = jh.MarkovChain([0.95, 1.05], np.full((2, 2), 0.5))
    grid = jh.grids.geometric(0.0, 100.0, 30)
    saver = jh.PermanentIncome(beta=0.92, gamma=2.0, death=0.1, grid=grid, transitory=shock, permanent=shock)
    people = jh.stationary(saver, {"r": 0.02, "w": 1.0}, method=jh.Lottery())
    assert set(jh.jacobians(people, ["r"], horizon=3)) == set(people.totals()) - {"marginal_value"}


@pytest.mark.slow
def test_a_discrete_choice_starts_from_masses_or_a_population_on_its_own_grid():
    def solve(top=40.0, nodes=30):
        income = jh.rouwenhorst(2, persistence=0.8, sd=0.4).levels()
        saver = jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=income, grid=jh.grids.geometric(0, top, nodes))
        worker = jh.DiscreteChoice(saver, taste_scale=0.5, costs=[[0.0, 0.6]], input_profiles={"w": [0.2, 1.0]})
        return jh.stationary(worker, {"r": 0.02, "w": 1.0})

    people = solve()
    for initial in (people, people.distribution):
        path = jh.transition(people, initial=initial, horizon=3)
        np.testing.assert_allclose(path.values["savings"], people.totals()["savings"], rtol=1e-9)
    for other in (solve(top=50.0), solve(nodes=31)):
        with pytest.raises(jh.SolveError, match="must start and end on the same grids"):
            jh.transition(people, initial=other, horizon=3)
    with pytest.raises(jh.SolveError, match="Initial masses need the shape"):
        jh.transition(people, initial=np.ones((2, 2)) / 4, horizon=3)
