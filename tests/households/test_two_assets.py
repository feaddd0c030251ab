"""Two assets: reference values, budgets, other inner households, and what is refused."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Taxed, central_difference
from richer import RICHER, WAGES, participation

import jaxhet as jh
from jaxhet import Status
from jaxhet.core.parameters import with_parameters
from jaxhet.households.policy import policy_problem

m, geometric = jh.moments, jh.grids.geometric
PRICES = {"r": 0.015, "r_illiquid": 0.03, "w": 1.0}
CONVEX = jh.ConvexCost(chi0=0.25, chi1=2.0, chi2=2.0, multipliers=geometric(0.0, 2.0, 20))
RANDOM, FIXED = jh.RandomAdjustment(probability=0.2), jh.FixedCost(cost=0.1, taste_scale=0.02)
NAMES = {"A": "illiquid_savings", "B": "liquid_savings", "C": "consumption", "CHI": "adjustment_cost"}
slow = pytest.mark.slow


def near(expected, **tolerance):
    return pytest.approx(np.asarray(expected).tolist(), **tolerance)


def reference(case, adjustment, **changes):
    c = RICHER[case]["calibration"] | changes
    income = jh.rouwenhorst(c["n_e"], persistence=c["rho_e"], sd=c["sd_log_e"]).levels()
    grid = geometric(0.0, c["b_max"], c["n_b"])
    saver = jh.ConsumptionSaving(beta=c["beta"], gamma=c["gamma"], income=income, grid=grid)
    household = jh.TwoAsset(saver, illiquid_grid=geometric(0.0, c["a_max"], c["n_a"]), adjustment=adjustment)
    return household, {name: c[name] for name in PRICES}


def small(adjustment=CONVEX, kind=jh.ConsumptionSaving, **own):
    income = jh.rouwenhorst(3, persistence=0.88, sd=0.6).levels()
    saver = kind(**{"beta": 0.94, "gamma": 2.0, "income": income, "grid": geometric(0.0, 30.0, 20)} | own)
    return around(saver, adjustment)


def around(saver, adjustment):
    return jh.TwoAsset(saver, illiquid_grid=geometric(0.0, 100.0, 24), adjustment=adjustment)


def assert_budget(people, prices=PRICES):
    p = people.policy
    uses = p["consumption"] + p["savings"] + p["adjustment_cost"] + p.get("intermediation", 0)
    sources = (1 + prices["r"]) * p["liquid"] + (1 + prices["r_illiquid"]) * p["illiquid"] + p["earnings"]
    np.testing.assert_allclose(uses, sources, rtol=0, atol=1e-9)
    for asset in ("liquid", "illiquid"):
        assert m.mean(people, asset) == near(m.mean(people, f"{asset}_savings"), abs=1e-7)


class Own(jh.OneAssetHousehold):
    beta: float
    gamma: float
    income: jh.MarkovChain
    grid: jax.Array
    glow: float = 0.0

    def cash(self, inputs):
        return inputs["w"] * self.income.states[:, None] + inputs.get("transfer", 0.0)

    def endogenous_assets(self, expected_marginal_value, inputs):
        consumption = (self.beta * expected_marginal_value + self.glow / (1 + self.grid)) ** (-1 / self.gamma)
        return (consumption + self.grid - self.cash(inputs)) / (1 + inputs["r"])

    def outcomes(self, savings, inputs):
        c = (1 + inputs["r"]) * self.grid + self.cash(inputs) - savings
        return {"consumption": c, "utility": 1 - 1 / c, "marginal_value": (1 + inputs["r"]) * c**-self.gamma}


class Scaled(jh.Adjustment):
    chi: float
    linear: float = 0.0

    def cost(self, chosen, held):
        return self.chi / 2 * (chosen - held) ** 2 / (held + 0.25) + self.linear * jnp.abs(chosen - held)


@pytest.mark.reference
def test_a_convex_cost_matches_the_reference():
    case = RICHER["convex_cost"]
    people = jh.stationary(*reference("convex_cost", CONVEX))
    for short, name in NAMES.items():
        assert m.mean(people, name) == near(case["results"][short], rel=1e-6)
    assert m.mass_at_limit(people) == near(case["results"]["mass_at_b_0"], rel=1e-6)
    for point in case["policy"]:
        at = point["i_e"], point["i_b"], point["i_a"]
        found = [people.policy[name][at] for name in ("consumption", "liquid_savings", "illiquid_savings")]
        np.testing.assert_allclose(found, [point["c"], point["b_next"], point["a_next"]], atol=1e-6)
    assert_budget(people)


@slow
@pytest.mark.parametrize("case", RICHER["two_asset_household"]["grids"], ids=lambda case: str(case["n_a"]))
def test_the_hank_household_matches_sequence_jacobian(case):
    c = RICHER["two_asset_household"]["calibration"]
    income = jh.rouwenhorst(c["n_e"], persistence=c["rho_e"], sd=c["sd_log_e"]).levels()
    grid, multipliers = geometric(0.0, c["b_max"], case["n_b"]), geometric(0.0, c["kappa_max"], case["n_kappa"])
    household = jh.TwoAsset(
        jh.ConsumptionSaving(beta=c["beta"], gamma=1 / c["eis"], income=income, grid=grid),
        illiquid_grid=geometric(0.0, c["a_max"], case["n_a"]),
        adjustment=jh.ConvexCost(c["chi0"], c["chi1"], c["chi2"], multipliers=multipliers),
    )
    people = jh.stationary(household, {"r": c["rb"], "r_illiquid": c["ra"], "w": (1 - c["tax"]) * c["w"] * c["N"]})
    found = {short: m.mean(people, name) for short, name in NAMES.items()}
    found["UCE"] = m.mean(people, income.states[:, None, None] * people.policy["consumption"] ** (-1 / c["eis"]))
    found |= {"mass_at_b_0": people.mass[:, 0].sum(), "mass_at_a_0": people.mass[..., 0].sum()}
    assert {name: float(x) for name, x in found.items()} == pytest.approx(case["results"], rel=1e-7)
    for point in case.get("policy", []):
        at = point["i_e"], point["i_b"], point["i_a"]
        chosen = [float(people.policy[name][at]) for name in ("consumption", "liquid_savings", "illiquid_savings")]
        assert chosen == near([point["c"], point["b_next"], point["a_next"]], rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "prices", "status", "words"),
    [
        ({"household.grid": geometric(0.0, 1.0, 30)}, {}, Status.GRID_TOP_BINDS, "top of the liquid grid"),
        ({"illiquid_grid": geometric(0.0, 8.0, 40)}, {}, Status.GRID_TOP_BINDS, "top of the illiquid grid"),
        ({}, {"r_illiquid": 0.06}, Status.NO_STATIONARY_DISTRIBUTION, r"beta \(1 \+ r_illiquid\)"),
        ({}, {"r": 0.06}, Status.NO_STATIONARY_DISTRIBUTION, r"beta \(1 \+ r\)"),
        ({"adjustment.chi1": 40.0}, {}, Status.NO_STATIONARY_DISTRIBUTION, "costs so much"),
        ({"adjustment.chi2": 1.0}, {}, Status.INVALID_INPUT, "chi2 > 1"),
        ({"adjustment.chi0": 0.0}, {}, Status.INVALID_INPUT, "chi0 > 0"),
        ({"adjustment.multipliers": geometric(0.1, 2.0, 20)}, {}, Status.INVALID_INPUT, "start at 0"),
        ({"illiquid_grid": geometric(1.0, 100.0, 40)}, {}, Status.INVALID_INPUT, "start at 0"),
        ({}, {"r_illiquid": -1.5}, Status.INVALID_INPUT, "above -1"),
    ],
)
def test_failures_name_their_cause(changes, prices, status, words):
    household, given = reference("convex_cost", CONVEX)
    with pytest.raises(jh.SolveError, match=words) as failure:
        jh.stationary(with_parameters(household, changes), given | prices)
    assert failure.value.status == status


def test_what_cannot_be_solved_is_refused_at_once():
    with pytest.raises(jh.SolveError, match="CDF of one asset"):
        jh.stationary(small(), PRICES, method=jh.DEGM())
    with pytest.raises(jh.SolveError, match="not concave"):
        small(floor=0.1)
    with pytest.raises(jh.SolveError, match="has no certainty equivalent"):
        small(jh.FixedCost(0.1, 0.05), kind=jh.EpsteinZin, eis=1.5)
    with pytest.raises(TypeError, match="adjustment must be"):
        small(0.1)
    with pytest.raises(jh.SolveError, match="r_illiquid"):
        jh.stationary(small(), {"r": 0.01, "w": 1.0})


@pytest.mark.reference
def test_random_adjustment_matches_the_reference():
    household, prices = reference("random_adjustment", RANDOM)
    people = jh.stationary(household, prices)
    for short, value in RICHER["random_adjustment"]["converged"].items():
        assert m.mean(people, NAMES[short]) == near(value, rel=0.01)
    assert people.mass.shape == (2, 3, 60, 80)
    assert m.mean(people, "adjusting") == near(0.2)
    assert_budget(people, prices)


@slow
def test_random_adjustment_has_the_reference_derivatives():
    household, prices = reference("random_adjustment", RANDOM)
    slopes = jh.jit(jax.jacfwd(lambda r: dict(jh.stationary(household, prices | {"r_illiquid": r}).totals())))(0.04)
    for short in "AB":
        expected = RICHER["random_adjustment"]["derivatives"][f"d{short}_dr_illiquid"]
        assert slopes[NAMES[short]] == near(expected, rel=0.03)


@slow
def test_a_fixed_cost_matches_the_reference():
    case, (household, prices) = RICHER["fixed_cost"], reference("fixed_cost", FIXED)
    people = jh.stationary(household, prices)
    for short, value in case["converged"].items():
        tolerance = case["tolerance"]["any_scheme"][f"{short}_rel"]
        assert m.mean(people, NAMES.get(short, "adjusting")) == near(value, rel=tolerance)
    assert_budget(people, prices)


def patient(top, nodes):
    income = jh.rouwenhorst(3, persistence=0.5386, sd=0.281).levels()
    saver = jh.ConsumptionSaving(beta=0.976726, gamma=2.4897, income=income, grid=geometric(0.0, 60.0, 30))
    household = jh.TwoAsset(saver, illiquid_grid=geometric(0.0, top, nodes), adjustment=jh.FixedCost(0.12, 0.0638))
    return jh.stationary(household, {"r": 0.008635, "r_illiquid": 0.022196, "w": 1.0922})


@slow
def test_a_fixed_cost_converges_with_the_grid_when_beta_r_is_near_one():
    solved = [patient(300.0, nodes) for nodes in (40, 80, 160)]
    coarse, middle, fine = (m.mean(people, "assets") for people in solved)
    assert (coarse - middle) / (middle - fine) == near(4, abs=1)
    assert fine == near(10.1, rel=0.01)
    for people in solved:
        assert m.mean(people, "liquid") == near(0.57, rel=0.03)


@slow
def test_an_illiquid_top_that_stops_those_who_pay_a_fixed_cost_is_refused():
    with pytest.raises(jh.SolveError, match="top of the illiquid grid"):
        patient(8.0, 40)


@slow
def test_a_free_trade_into_a_worse_asset_gives_the_one_asset_household():
    household = small(jh.FixedCost(cost=0.0, taste_scale=0.02), beta=0.95)
    people = jh.stationary(household, PRICES | {"r_illiquid": 0.005})
    single = jh.stationary(household.household, {"r": 0.015, "w": 1.0}, method=jh.Lottery())
    assert m.mean(people, "illiquid") == near(0, abs=1e-9)
    assert m.mean(people, "liquid") == near(m.mean(single, "assets"), rel=0.01)


@slow
def test_jacobians_match_the_reference():
    expected = dict(RICHER["convex_cost"]["jacobians"])
    dates = tuple(np.array(expected.pop("entries_t_s")).T)
    found = jh.jacobians(jh.stationary(*reference("convex_cost", CONVEX)), horizon=int(np.max(dates)) + 1)
    for name, values in expected.items():
        outcome, _, source = name.partition("_")
        np.testing.assert_allclose(found[NAMES[outcome]][source][dates], values, atol=1e-4 * np.max(np.abs(values)))


@slow
@pytest.mark.parametrize("chi2", [1.6, 2.0, 2.5])
def test_reverse_gradients_match_differences(chi2):
    @jh.jit
    def wealth(x):
        household = small(jh.ConvexCost(chi0=0.25, chi1=2.0, chi2=chi2 * x), beta=0.93 + 0.01 * x)
        return m.mean(jh.stationary(household, PRICES), "illiquid")

    assert jh.jit(jax.grad(wealth))(1.0) == near(central_difference(wealth, 1.0, 1e-6), rel=1e-5)


@slow
def test_gradients_survive_a_state_with_no_income():
    @jh.jit
    def wealth(w):
        income = jh.MarkovChain([0.0, 0.8, 1.5], [[0.3, 0.6, 0.1], [0.02, 0.88, 0.1], [0.0, 0.1, 0.9]])
        household = small(dataclasses.replace(CONVEX, chi1=0.2), gamma=5.0, beta=0.9, income=income)
        return m.mean(jh.stationary(household, PRICES | {"w": w}, method=jh.Lottery(tail="truncate")), "illiquid")

    assert jh.jit(jax.grad(wealth))(1.0) == near(central_difference(wealth, 1.0, 1e-6), rel=1e-4)


@slow
@pytest.mark.parametrize("adjustment", [CONVEX, RANDOM, FIXED], ids=["convex", "random", "fixed"])
def test_your_own_household_is_solved_like_ours(adjustment):
    own = Scaled(2.0, multipliers=CONVEX.multipliers) if adjustment is CONVEX else adjustment
    ours, yours = jh.stationary(small(adjustment), PRICES), jh.stationary(small(own, Own), PRICES)
    np.testing.assert_allclose(yours.mass, ours.mass, atol=1e-8)


@slow
def test_your_own_code_is_checked():
    for household, inputs, words in [
        (small(Scaled(2.0), Own, glow=0.1), PRICES, "warm glow"),
        (small(Scaled(2.0, 0.05), Own), PRICES, "kink"),
        (small(Scaled(-2.0), Own), PRICES, "not convex"),
        (small(RANDOM, Taxed), PRICES | {"tax": 0.1}, "must add the input"),
    ]:
        with pytest.raises(jh.SolveError, match=words):
            jh.stationary(household, inputs)


@slow
@pytest.mark.parametrize("adjustment", [CONVEX, RANDOM, FIXED], ids=["convex", "random", "fixed"])
def test_dearer_debt_leaves_an_atom_at_zero(adjustment):
    grid = np.concatenate([np.linspace(-1, 0, 8)[:-1], geometric(0.0, 30.0, 20)])
    people = jh.stationary(small(adjustment, grid=grid, borrowing_spread=0.08), PRICES)
    assert m.mean(people, lambda p: p["liquid_savings"] == 0) > 0.005
    assert m.mean(people, "intermediation") > 0
    assert_budget(people)


@slow
@pytest.mark.parametrize("adjustment", [jh.ConvexCost(0.25, 2.0), RANDOM], ids=["convex", "random"])
def test_hours_types_and_death(adjustment):
    assert_budget(jh.stationary(small(adjustment, jh.LaborSupply, frisch=0.5, disutility=1.0), PRICES))
    members = [small(adjustment, beta=beta) for beta in (0.92, 0.94)]
    types = jh.stationary(around(jh.Types([one.household for one in members]), adjustment), PRICES)
    apart = [m.mean(jh.stationary(one, PRICES), "illiquid") for one in members]
    assert m.mean(types, "illiquid") == near(np.mean(apart), rel=1e-8)
    totals = jh.stationary(small(adjustment, death=0.02), PRICES).totals()
    income = 1 + PRICES["r"] * totals["liquid_savings"] + PRICES["r_illiquid"] * totals["illiquid_savings"]
    assert totals["consumption"] + totals["adjustment_cost"] == near(income, abs=1e-7)


@slow
def test_free_trade_gives_the_one_asset_household():
    free = dataclasses.replace(small(jh.RandomAdjustment(probability=1.0)), illiquid_grid=geometric(0.0, 100.0, 100))
    single = dataclasses.replace(free.household, grid=free.illiquid_grid)
    expected = m.mean(jh.stationary(single, {"r": 0.03, "w": 1.0}, method=jh.Lottery()), "assets")
    assert m.mean(jh.stationary(free, PRICES), "illiquid") == near(expected, rel=1e-8)


@slow
@pytest.mark.parametrize("adjustment", [CONVEX, RANDOM], ids=["convex", "random"])
def test_moments_paths_and_plots(adjustment):
    from jaxhet import plots

    people = jh.stationary(small(adjustment), PRICES | {"transfer": 0.0})
    assert 0 < m.mpc(people, asset="illiquid") < m.mpc(people) < 1
    panel = m.simulate(people, agents=20_000, horizon=3, key=0)
    assert m.mean(panel, "illiquid") == near(m.mean(people, "illiquid"), rel=0.03)
    assert m.autocorrelation(panel, "liquid") == near(m.autocorrelation(people, "liquid"), abs=0.02)
    rates = 1e-6 * 0.8 ** np.arange(60)
    path = jh.transition(people, {"r_illiquid": 0.03 + rates})
    linear = jh.jacobians(people, ["r_illiquid"], horizon=60)["consumption"]["r_illiquid"] @ rates
    change = path.values["consumption"] - m.mean(people, "consumption")
    np.testing.assert_allclose(change, linear, atol=1e-3 * np.max(np.abs(linear)))
    assert 1e-3 < jh.grid_error(people)["mean_assets"] < 0.3 * m.mean(people, "assets")
    assert "illiquid wealth" in plots.overview(people).axes[0].get_title()


@slow
@pytest.mark.parametrize("adjustment", [CONVEX, RANDOM, FIXED], ids=["convex", "random", "fixed"])
def test_a_life_cycle(adjustment):
    life = jh.LifeCycle(small(adjustment), survival=[1.0] * 29 + [0.0], earnings_profile=[1.0] * 22 + [0.3] * 8)
    everyone = jh.stationary(life, PRICES)
    assert m.mean(everyone.cohort(0), "assets") == 0
    saved = m.mean(everyone.cohort(20), "illiquid_savings")
    assert saved > 0.2
    assert m.mean(everyone.cohort(21), "illiquid") == near(saved, rel=1e-6)


class Deposits(jh.Economy):
    household: jh.TwoAsset
    supply: float

    def guess(self):
        return {"r": 0.01}

    def inputs(self, past, now):
        return PRICES | {"r": past["r"]}

    def conditions(self, past, now, future, totals):
        return {"deposits": totals["liquid_savings"] - self.supply}


@slow
def test_a_fixed_cost_has_an_equilibrium_and_paths_but_no_derivatives():
    solved = jh.equilibrium(Deposits(small(FIXED), 0.6))
    people = solved.population
    assert m.mean(people, "liquid") == near(0.6, rel=1e-6)
    assert people.derivative_status == Status.NOT_DIFFERENTIABLE
    assert 0 < m.mpc(people) < 1
    path = jh.transition(people, {"w": 1 + 0.05 * 0.5 ** np.arange(20)})
    assert path.values["consumption"][0] > m.mean(people, "consumption")
    with pytest.raises(jh.SolveError, match="portfolios jump"):
        jh.jacobians(people, ["r"], horizon=3)


@slow
def test_one_asset_with_stages_is_refined_and_drawn():
    from jaxhet import plots

    grid = np.concatenate([np.linspace(-1, 0, 8)[:-1], geometric(0.0, 60.0, 40)])
    borrowers = jh.stationary(small(grid=grid, borrowing_spread=0.08).household, {"r": 0.02, "w": 1.0})
    for people in (borrowers, jh.stationary(participation(nodes=60), WAGES)):
        assert 0 < jh.grid_error(people)["mean_assets"] < 0.1 * m.mean(people, "assets")
        assert plots.overview(people).axes[0].lines


@slow
def test_a_life_cycle_moves_as_its_jacobian_says():
    survival = np.outer([1.0, 0.95, 0.9, 0.8, 0.0], [0.8, 0.9, 1.0])
    life = jh.LifeCycle(small(RANDOM), survival=survival, earnings_profile=[2.0, 2.0, 1.5, 0.3, 0.3])
    everyone, blip = jh.stationary(life, PRICES), 0.5 ** np.arange(10)
    totals = everyone.totals()
    assert totals["assets"] == near(totals["savings"] - totals["net_estates"], rel=1e-9)
    found = jh.jacobians(everyone, ["w"], horizon=10, outputs=["savings"])["savings"]["w"] @ blip
    path = jh.transition(everyone, {"w": 1 + 1e-7 * blip})
    assert np.asarray((path.values["savings"] - totals["savings"]) / 1e-7) == near(found, abs=1e-4)


@slow
def test_a_sharply_bent_cost_gives_one_policy_from_any_start():
    household = small(jh.ConvexCost(chi0=0.25, chi1=1.0, chi2=1.5), beta=0.9)

    @jh.jit
    def iterated(r_illiquid, start):
        prices = jax.tree.map(jnp.asarray, PRICES | {"r_illiquid": r_illiquid})
        return jax.lax.fori_loop(0, 250, lambda _, x: household.backward_step(x, prices, "linear").carried, start)

    cold = jnp.ones(household.carried_shape) / (1 + household.grid[:, None])
    first, second = (iterated(0.03, iterated(rate, cold)) for rate in (0.0, 0.05))
    np.testing.assert_allclose(first, second, atol=1e-7)


def test_the_sweeps_of_a_convex_cost_have_their_transpose():
    @jh.jit
    def products(household, right, left):
        problem = policy_problem(household, jax.tree.map(jnp.asarray, PRICES), "linear", None)
        x = jax.lax.fori_loop(0, 20, lambda _, x: problem.step(x)[0], problem.start())
        _, jacobian, reused = jax.linearize(problem.step, x, has_aux=True)
        sweeps = problem.stencil(reused, jacobian)
        forward, backward = (sweeps.preconditioner(0.9, transpose).inverse for transpose in (False, True))
        return jnp.vdot(left, forward(right)), jnp.vdot(backward(left), right)

    found, expected = products(small(), *np.random.default_rng(0).normal(size=(2, 2, 3, 20, 24)))
    assert found == near(expected, rel=1e-10)
