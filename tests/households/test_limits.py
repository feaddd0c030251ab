"""A borrowing limit apart from the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
PRICES = {"r": 0.02, "w": 1.0}
INCOME = [0.3, 1.2], [[0.7, 0.3], [0.1, 0.9]]
ABOVE = np.asarray(-1 + 31 * np.linspace(0, 1, 60) ** 2)
# The natural limit is -15, and from below -1.3 the poor cannot reach -1.
WIDE = np.concatenate([[-20.0, -10.0, -3.0, -2.0, -1.5, -1.2, -1.1], ABOVE])


def saver(grid=WIDE, kind=jh.ConsumptionSaving, **options):
    return kind(beta=0.95, gamma=2.0, income=jh.MarkovChain(*INCOME), grid=grid, **options)


def test_the_young_borrow_and_nobody_dies_in_debt():
    sure = jh.ConsumptionSaving(
        beta=1.0, gamma=2.0, income=jh.MarkovChain([1.0], [[1.0]]), grid=np.linspace(-1.5, 3, 38), limit=0.0
    )
    life = jh.LifeCycle(sure, survival=[1, 1, 0], earnings_profile=[0.5, 2, 0.5], profiles={"limit": [-1, -1, 0]})
    everyone = jh.stationary(life, {"r": 0.0, "w": 1.0})
    assert_allclose(np.sum(3 * everyone.mass * everyone.policy["consumption"], axis=(1, 2)), 1, rtol=1e-12)
    stranded = jh.LifeCycle(
        sure, survival=[1, 1, 0], earnings_profile=[0.5, 0.1, 0.1], profiles={"limit": [0, 0, 0]}, newborn_assets=-1.0
    )
    with pytest.raises(jh.SolveError, match=r"At age 0: A mass of 1 cannot repay"):
        jh.stationary(stranded, {"r": 0.0, "w": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"kind": jh.LaborSupply, "frisch": 0.5, "disutility": 1.0}], ids=["saver", "hours"]
)
def test_a_limit_on_a_node_is_a_grid_that_starts_there(options):
    limited = jh.stationary(saver(limit=-1.0, **options), PRICES)
    plain = jh.stationary(saver(ABOVE, **options), PRICES, method=jh.Lottery())
    assert_allclose(limited.policy["savings"][:, 7:], plain.policy["savings"], atol=1e-10)
    assert_allclose(limited.mass, np.pad(plain.mass, ((0, 0), (7, 0))), atol=1e-11)
    moments = [m.mpc, lambda people: m.mean(people, m.log("consumption")), lambda x: x.diagnostics["mean_euler_error"]]
    for moment in moments + [m.welfare] * (not options):
        assert_allclose(moment(limited), moment(plain), rtol=2e-4)  # slopes and integrals read neighbouring nodes
    assert_allclose(m.mass_at_limit(limited), m.mean(plain, lambda p: 1.0 * (p["savings"] <= -1)), rtol=1e-8)


@pytest.mark.slow
def test_a_limit_between_nodes_is_accurate_and_differentiable():
    grid = np.asarray(-2 + 32 * np.linspace(0, 1, 1200) ** 2)

    def savings(limit):
        return jh.stationary(saver(grid, limit=limit), PRICES).totals()["savings"]

    def truth(limit):
        return jh.stationary(saver(jh.grids.power(limit, 30.0, 400)), PRICES).totals()["savings"]

    assert_allclose(savings(-0.777), truth(-0.777), atol=1e-3)
    slope = jax.grad(savings)(-0.777)
    assert_allclose(slope, (savings(-0.777 + 1e-7) - savings(-0.777 - 1e-7)) / 2e-7, rtol=1e-5)
    assert_allclose(slope, (truth(-0.767) - truth(-0.787)) / 0.02, rtol=0.05)  # of first order in the cell
    assert_allclose(jax.jit(jax.vmap(savings))(jnp.array([-0.777, -0.5]))[0], savings(-0.777), rtol=1e-9)


class Collateral(jh.OneAssetHousehold):
    """May borrow a share of its earnings."""

    beta: float
    gamma: float
    income: jh.MarkovChain
    grid: jax.Array

    def endogenous_assets(self, expected_marginal_value, inputs):
        consumption = (self.beta * expected_marginal_value) ** (-1 / self.gamma)
        return (consumption + self.grid - inputs["w"] * self.income.states[:, None]) / (1 + inputs["r"])

    def outcomes(self, savings, inputs):
        consumption = (1 + inputs["r"]) * self.grid + inputs["w"] * self.income.states[:, None] - savings
        return {"consumption": consumption, "marginal_value": (1 + inputs["r"]) * consumption**-self.gamma}

    def lowest_savings(self, inputs):
        return -0.5 * inputs["w"] * self.income.states


class Capped(jh.ConsumptionSaving):
    """Its `limit` is no borrowing limit."""

    limit: float = 5.0


@pytest.mark.slow
def test_limits_by_state_own_households_and_types():
    by_state = saver(limit=[-0.15, -0.6])
    built_in, own = jh.stationary(by_state, PRICES), jh.stationary(saver(jnp.asarray(WIDE), Collateral), PRICES)
    assert_allclose(own.mass, built_in.mass, atol=1e-11)
    assert_allclose(np.min(built_in.policy["savings"], axis=1), [-0.15, -0.6])
    both = jh.stationary(jh.Types([by_state, saver(limit=-1.0)]), PRICES)
    assert_allclose(2 * both.mass[:2], built_in.mass, atol=1e-11)


def test_a_subclass_keeps_its_own_field_named_limit():
    assert saver(ABOVE, Capped).lottery_only() is None


@pytest.mark.slow
def test_bad_limits_say_why():
    for limit, cause in ((-21.0, "must lie on the grid"), (-18.0, "below the natural limit"), (np.nan, "limit is NaN")):
        with pytest.raises(jh.SolveError, match=cause):
            jh.stationary(saver(limit=limit), PRICES)
    with pytest.raises(jh.SolveError, match="put a node at the limit"):
        jh.stationary(saver(limit=-2.1), PRICES)
    with pytest.raises(jh.SolveError, match="atom inside the grid"):
        jh.stationary(saver(limit=-1.0), PRICES, method=jh.DEGM())
    with pytest.raises(jh.SolveError, match="DiscreteChoice cannot take a borrowing limit"):
        jh.DiscreteChoice(saver(limit=-1.0), taste_scale=0.1, costs=[[0.0, 1.0]])
    with pytest.raises(jh.SolveError, match="cannot take a borrowing limit"):
        jh.stationary(saver(limit=-1.0, floor=0.1), PRICES)
    with pytest.raises(jh.SolveError, match="Nobody can borrow"):
        jh.equilibrium(jh.Huggett(saver(limit=0.0)))


@pytest.mark.slow
def test_those_caught_beyond_a_new_limit_repay_or_fail_by_name():
    people = jh.stationary(saver(limit=-1.0), PRICES)
    path = jh.transition(people, {"limit": [-0.8, -0.7, -0.85, -1.0]}, horizon=10)
    assert_allclose(np.min(path.policy["savings"], axis=(1, 2))[:4], [-0.8, -0.7, -0.85, -1.0])
    with pytest.raises(jh.SolveError, match=r"At date 0: .* cannot repay .* state 0 with assets of -1,") as failure:
        jh.transition(people, {"limit": [-0.5, -1.0]}, horizon=10)
    assert failure.value.status == jh.Status.BELOW_NATURAL_LIMIT


@pytest.mark.slow
def test_a_credit_crunch_lowers_the_rate_and_output_and_the_rate_overshoots():
    old, new = (jh.equilibrium(jh.models.credit_crunch(limit=x)) for x in (-3.0, -2.0))
    path = jh.transition(old, {"household.limit": np.linspace(-3, -2, 7)[1:]}, final=new, horizon=200)
    assert_allclose(path.values["goods_market"], 0, atol=1e-8)
    assert np.min(path.values["r"]) < new.values["r"] - 0.002 < old.values["r"] - 0.002
    assert np.min(path.values["Y"]) < min(old.values["Y"], new.values["Y"])

    blip = 0.7 ** np.arange(100)
    found = jh.jacobians(old, ["household.limit"], horizon=100, outputs=["r"])["r"]["household.limit"] @ blip
    small = jh.transition(old, {"household.limit": -3 + 1e-5 * blip}).values["r"] - old.values["r"]
    assert_allclose(found, small / 1e-5, atol=2e-3 * np.max(np.abs(found)))
