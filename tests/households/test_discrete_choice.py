import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from richer import RICHER, WAGES, participation

import jaxhet as jh
from jaxhet import moments as m
from jaxhet.core.parameters import with_parameters
from jaxhet.distributions.jumps import lumpiness
from jaxhet.stages.logit import logit

NAMES = {"A": "savings", "C": "consumption", "work": "option", "NE": "effective_labor"}


@pytest.fixture(scope="module")
def people():
    return jh.stationary(participation(), WAGES)


@pytest.mark.parametrize("name", ["participation", "participation_with_jumps"])
@pytest.mark.reference
def test_levels_and_policies_match_the_reference(name):
    case = RICHER[name]
    found = jh.stationary(participation(case["calibration"]["taste_scale"]), WAGES)
    assert_allclose([m.mean(found, NAMES[x]) for x in case["results"]], list(case["results"].values()), rtol=1e-7)
    assert found.mass.shape == (2, 2, 5, 400) and found.distribution.shape == (2, 5, 400)
    assert (found.diagnostics["mass_beside_jumps"] > 0) == (name != "participation")
    for point in case["policy"]:
        at = {x: found.policy[x][point["status"], :, point["i_e"], point["i_a"]] for x in found.policy}
        expected = [point[x] for x in ("value", "probability_of_work", "savings_home", "savings_work")]
        assert_allclose([at["value"][0], at["probability"][1], *at["savings"]], expected, atol=1e-7)


def test_the_poor_have_derivatives_refused_at_smaller_lumps():
    patient = participation(0.05)
    poor = jh.stationary(with_parameters(patient, {"household.beta": jnp.asarray(0.9)}), WAGES)
    assert lumpiness(poor) < 0.01 and poor.derivative_status == jh.Status.NOT_DIFFERENTIABLE
    assert jh.stationary(patient, WAGES).derivative_status == jh.Status.OK


def test_moments_see_every_branch(people):
    mass, consumption = np.ravel(people.mass), np.ravel(people.policy["consumption"])
    order = np.argsort(consumption)
    below = np.cumsum(mass[order]) - mass[order] / 2
    assert_allclose(m.gini(people, "consumption"), 2 * (mass * consumption)[order] @ below / (mass @ consumption) - 1)
    assert_allclose(m.mean(people, m.lead("status"), where=lambda p: p["option"] == 1), 0.92)
    assert_allclose(m.mean(people, m.lead("assets")), m.mean(people, "savings"))


@pytest.mark.slow
def test_jacobians_match_the_reference_and_paths(people):
    case = RICHER["participation"]["jacobians"]
    found, (t, s) = jh.jacobians(people, horizon=100), np.array(case["entries_t_s"]).T
    for name, expected in case.items():
        if name != "entries_t_s":
            outcome, shock = name.split("_")
            entries = found[NAMES[outcome]][shock.replace("benefit", "transfer")][t, s]
            assert_allclose(entries, expected, atol=1e-4 * np.max(np.abs(expected)))
    shock = 1e-5 * 0.5 ** np.arange(100)
    for linear in (True, False):
        path = jh.transition(people, {"w": 1 + shock}, linear=linear)
        assert_allclose(path.values["option"] - m.mean(people, "option"), found["option"]["w"] @ shock, atol=1e-8)
    assert_allclose(m.mean(path.population(2), m.lead("option", 3)), path.values["option"][5])


@pytest.mark.slow
@pytest.mark.parametrize("taste_scale", [0.3, 0.05, 0.02])
def test_gradients_count_those_who_cross_a_jump(taste_scale):
    def totals(w, nodes=400):
        found = jh.stationary(participation(taste_scale, nodes), {**WAGES, "w": w}).totals()
        return jnp.array([found["savings"], found["consumption"], found["option"]])

    wide = (totals(1.02, 1600) - totals(0.98, 1600)) / 0.04
    forward = jh.jit(jax.jacfwd(totals))(1.0)
    assert_allclose(forward[:2], wide[:2], rtol=0.05)
    # In the long run income and substitution effects on work cancel. Each is about 0.55.
    assert_allclose(forward[2], wide[2], atol=0.05 * 0.55)
    assert_allclose(jh.jit(jax.grad(lambda w: totals(w)[0]))(1.0), forward[0], rtol=1e-7)


def test_the_logit_has_the_derivatives_of_a_log_sum():
    worth = jnp.asarray(np.random.default_rng(0).normal(size=(1, 3, 1, 1)))
    open_to = jnp.array([True, False, True]).reshape(worth.shape)

    def ours(worth, scale):
        probability, value = logit(1, worth, open_to, scale)
        return jnp.append(probability[:, ::2], value)

    def plain(worth, scale):
        scaled = worth.ravel()[::2] / scale
        return jnp.append(jax.nn.softmax(scaled), scale * jax.nn.logsumexp(scaled))

    found, expected = (jh.jit(jax.hessian(f, argnums=(0, 1)))(worth, 0.4) for f in (ours, plain))
    jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-12), found, expected)


@pytest.mark.slow
def test_derivatives_without_taste_shocks_are_refused():
    with pytest.warns(RuntimeWarning, match="positive taste_scale"):
        assert np.isnan(
            jax.grad(lambda w: m.mean(jh.stationary(participation(0.0), {**WAGES, "w": w}), "savings"))(1.0)
        )
    with pytest.raises(jh.SolveError, match="positive taste_scale") as error:
        jh.jacobians(jh.stationary(participation(0.0), WAGES), horizon=100)
    assert error.value.status == jh.Status.NOT_DIFFERENTIABLE


@pytest.mark.slow
def test_simulations_agree_with_the_recursions(people):
    panel = m.simulate(people, key=0, agents=100_000, horizon=3)
    for name in ("option", "assets"):
        assert_allclose(
            m.autocorrelation(panel, name, horizon=3), m.autocorrelation(people, name, horizon=3), atol=0.01
        )


@pytest.mark.slow
def test_the_mpc_is_the_response_to_a_transfer_for_all():
    base = participation()
    household = jh.DiscreteChoice(base.household, taste_scale=0.3, costs=base.costs, input_profiles={"w": [0, 1]})
    found = jh.stationary(household, WAGES)
    response = jh.jacobians(found, ["transfer"], horizon=4)["consumption"]["transfer"][:, 0]
    assert_allclose([m.mpc(found, horizon=h) for h in (0, 3)], response[np.array([0, 3])], atol=2e-3)
    assert_allclose(m.mpc(found, size=1e-3), response[0], atol=2e-3)


def retiring(case):
    grid = jnp.linspace(0.0, case["a_max"], case["n_a"])
    saver = jh.ConsumptionSaving(beta=case["beta"], gamma=1.0, income=jh.MarkovChain([1.0], [[1.0]]), grid=grid)
    costs = [[case["disutility"], 0.0], [np.inf, 0.0]]
    choice = jh.DiscreteChoice(saver, taste_scale=0.0, costs=costs, input_profiles={"w": [[1, 1], [0, 0]]})
    return jh.LifeCycle(choice, survival=[1.0] * (case["ages"] - 1) + [0.0])


@pytest.mark.reference
def test_retirement_matches_its_closed_form():
    case = RICHER["retirement"]
    everyone = jh.stationary(retiring(case["calibration"]), {"r": 0.0, "w": 20.0})
    policy = {name: np.asarray(x) for name, x in everyone.policy.items()}
    for point in case["worker"]:
        at = {name: x[point["age"], 0, :, 0, point["i_a"]] for name, x in policy.items()}
        assert_allclose(at["probability"] @ at["consumption"], point["c"], rtol=5e-4)
        assert_allclose(at["value"][0], point["value"], atol=5e-4)
    for age, threshold in zip(*case["thresholds"].values(), strict=True):
        assert_allclose(everyone.grid[np.argmax(policy["probability"][age, 0, 1, 0])], threshold, atol=0.4)


@pytest.mark.slow
def test_a_life_with_choices_can_be_followed_and_differentiated():
    def solved(w):
        return jh.stationary(jh.LifeCycle(participation(0.2, 150), survival=[0.98] * 11 + [0.0]), {**WAGES, "w": w})

    everyone = solved(1.0)
    assert_allclose(m.mean(everyone.cohort(0), "status"), 0.0)
    assert_allclose(m.mean(everyone.cohort(2), m.lead("option", 4)), m.mean(everyone.cohort(6), "option"))
    panel = m.simulate(everyone, key=0, agents=100_000, horizon=2)
    assert_allclose(
        m.autocorrelation(panel, "option", horizon=2), m.autocorrelation(everyone, "option", horizon=2), atol=0.015
    )
    assert 0 < m.mpc(everyone) < 1
    slope = jh.jit(jax.grad(lambda w: m.mean(solved(w), "savings")))(1.0)
    assert_allclose(slope, (m.mean(solved(1.02), "savings") - m.mean(solved(0.98), "savings")) / 0.04, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [{}, {"death": 0.05}])
def test_identical_options_change_nothing(budget):
    saver = participation(nodes=100, **budget).household
    alone = jh.stationary(saver, WAGES, method=jh.Lottery())
    found = jh.stationary(jh.DiscreteChoice(saver, taste_scale=0.5, costs=[[0.0, 1.0]]), WAGES)
    assert_allclose(found.distribution[0], alone.distribution, atol=1e-9)
    assert_allclose(m.mean(found, "option"), 1 / (1 + np.exp(2.0)))


@pytest.mark.slow
@pytest.mark.parametrize("taste_scale", [0.3, 0.05])
def test_markets_clear_with_a_choice_of_work(taste_scale):
    income = jh.rouwenhorst(3, persistence=0.9, sd=0.5).levels()
    saver = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 80.0, 200))
    # Those who stay home work a quarter of the time.
    worker = jh.DiscreteChoice(saver, taste_scale=taste_scale, costs=[[0.0, 0.7]], input_profiles={"w": [0.25, 1]})
    solved = jh.equilibrium(jh.Aiyagari(worker, alpha=0.36, delta=0.08))
    assert_allclose(solved.values["goods_market"], 0, atol=1e-7)
    assert_allclose(solved.values["L"], m.mean(solved.population, "effective_labor"), rtol=1e-6)
    if taste_scale == 0.3:
        path = jh.transition(solved, {"productivity": 1 + 0.01 * 0.8 ** np.arange(150)})
        assert_allclose(path.values["goods_market"], 0, atol=1e-7)


@pytest.mark.slow
def test_a_floor_above_the_benefit_replaces_it_at_the_limit():
    people = jh.stationary(participation(nodes=100, floor=0.3), {**WAGES, "transfer": 0.05})
    assert_allclose(people.policy["consumption"][:, 0, :, 0], 0.3)
    assert_allclose(people.policy["support"][:, 0, :, 0], 0.25)


@pytest.mark.slow
def test_a_batch_reports_each_member():
    def work(taste_scale):
        found = jh.stationary(participation(taste_scale, 100), WAGES)
        return found.status, found.totals()["option"]

    status, share = jh.jit(jax.vmap(work))(jnp.array([0.3, -1.0]))
    assert status.tolist() == [jh.Status.OK, jh.Status.INVALID_INPUT] and np.isnan(share[1])
    assert_allclose(share[0], RICHER["participation"]["converged"]["work"], rtol=2e-3)


@pytest.mark.parametrize(
    ("costs", "next_status", "inputs", "message"),
    [
        ([[0, 1.4], [0, 0.8]], [[1, 0], [0.1, 0.8]], WAGES, "sum to one"),
        ([[0, 1.4], [np.inf, 0.8]], [[1, 0], [0, 1]], WAGES, "absorbed"),
        ([[0, np.inf], [0, 0.8]], [[0.5, 0.5], [0, 1]], {**WAGES, "transfer": -0.1}, "status 0 .* no allowed option"),
    ],
)
def test_bad_tables_are_refused(costs, next_status, inputs, message):
    base = participation()
    household = jh.DiscreteChoice(
        base.household, taste_scale=0.3, costs=costs, next_status=next_status, input_profiles=base.input_profiles
    )
    with pytest.raises(jh.SolveError, match=message):
        jh.stationary(household, inputs)


@pytest.mark.slow
def test_what_cannot_take_a_choice_says_why(people):
    with pytest.raises(jh.SolveError, match=r"savings jump.*Lottery"):
        jh.stationary(participation(), WAGES, method=jh.DEGM())
    with pytest.raises(jh.SolveError, match="Use jacobians"):
        jh.perturb(
            jh.equilibrium(jh.FixedPrices(participation(), WAGES)), {"prices.w": jh.Shock(persistence=0.5, sd=0.01)}
        )
    with pytest.raises(TypeError, match=r"got LifeCycle.*go around DiscreteChoice"):
        jh.DiscreteChoice(jh.LifeCycle(participation(), survival=[1, 0]), taste_scale=0.3, costs=[[0, 1]])
    with pytest.raises(jh.SolveError, match="each of the 2 options"):
        jh.DiscreteChoice(people.household.household, taste_scale=0.3, costs=[[0, 1]], input_profiles={"w": [1, 1, 1]})
