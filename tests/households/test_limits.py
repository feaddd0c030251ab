"""A borrowing limit apart from the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.core.parameters import with_fields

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
    limited = jh.stationary(saver(limit=-1.0, **options), PRICES, method=jh.Lottery())
    plain = jh.stationary(saver(ABOVE, **options), PRICES, method=jh.Lottery())
    assert_allclose(limited.policy["savings"][:, 7:], plain.policy["savings"], atol=1e-10)
    assert_allclose(limited.mass, np.pad(plain.mass, ((0, 0), (7, 0))), atol=1e-11)
    moments = [m.mpc, lambda people: m.mean(people, m.log("consumption")), lambda x: x.diagnostics["mean_euler_error"]]
    for moment in moments + [m.welfare] * (not options):
        assert_allclose(moment(limited), moment(plain), rtol=2e-4)  # slopes and integrals read neighbouring nodes
    assert_allclose(m.mass_at_limit(limited), m.mean(plain, lambda p: 1.0 * (p["savings"] <= -1)), rtol=1e-8)


@pytest.mark.slow
def test_under_degm_too_a_limit_on_a_node_is_a_grid_that_starts_there():
    limited, plain = jh.stationary(saver(limit=-1.0), PRICES), jh.stationary(saver(ABOVE), PRICES)
    assert_allclose(limited.mass[:, :7], 0, atol=1e-15)
    assert_allclose(limited.totals()["savings"], limited.totals()["assets"], rtol=1e-11)
    assert_allclose(limited.distribution[:, 7:], plain.distribution, atol=5e-3)
    for moment in (m.mpc, lambda x: m.sd(x, "assets"), lambda x: m.quantile(x, "assets", 0.5), m.welfare):
        assert_allclose(moment(limited), moment(plain), rtol=5e-3)


COARSE = np.asarray(-2 + 82 * np.linspace(0, 1, 200) ** 2)
THROUGH_A_CELL = COARSE[24] + np.array([0.0, 0.3, 0.6, 0.95]) * (COARSE[25] - COARSE[24])  # which is 0.1 wide
RISKS = [(0.5, 0.3), (0.9, 0.5), (0.98, 0.6)]


def borrower(risk, grid, **options):
    income = jh.rouwenhorst(5, persistence=risk[0], sd=risk[1]).levels()
    return jh.ConsumptionSaving(beta=0.95, gamma=1.5, income=income, grid=grid, **options)


def starting_at(limit, risk):
    return jh.stationary(borrower(risk, limit + jh.grids.power(0.0, 80.0, 600, curvature=3.0)), PRICES)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()])
def test_a_gradient_in_the_limit_is_right_wherever_that_lies_in_its_cell(method):
    def savings(limit, risk):
        return jh.stationary(borrower(risk, COARSE, limit=limit), PRICES, method=method).totals()["savings"]

    slopes = jh.jit(jax.vmap(jax.grad(savings), (0, None)))
    for risk in RISKS:
        truth = jnp.subtract(*(starting_at(x, risk).totals()["savings"] for x in (-0.7, -0.8))) / 0.1
        assert_allclose(slopes(THROUGH_A_CELL, risk), truth, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()])
def test_a_jacobian_in_the_limit_is_right_wherever_that_lies_in_its_cell(method):
    """Counted from the limit, assets have a fixed grid, and the limit acts as transfers now and a period later."""
    now, before = np.eye(20), np.eye(20, k=-1)
    for risk in RISKS:
        for limit in THROUGH_A_CELL:
            household = borrower(risk, limit + jh.grids.power(0.0, 80.0, 600, curvature=3.0))
            converged = jh.stationary(household, {**PRICES, "transfer": 0.0})
            by_transfer = jh.jacobians(converged, ["transfer"], horizon=20, outputs=["savings"])["savings"]["transfer"]
            truth = (now + by_transfer @ (1.02 * before - now))[:, :-1]
            people = jh.stationary(borrower(risk, COARSE, limit=limit), PRICES, method=method)
            found = jh.jacobians(people, ["limit"], horizon=20, outputs=["savings"])["savings"]["limit"][:, :-1]
            assert_allclose(found, truth, atol=0.03 * np.max(np.abs(truth)))


@pytest.mark.slow
def test_limits_that_move_apart_have_derivatives_only_on_narrow_cells():
    def solve(grid, limit=(-0.2, 0.5), w=1.0):
        return jh.stationary(saver(grid, limit=jnp.asarray(limit)), {"r": 0.02, "w": w}, method=jh.Lottery())

    def savings(*arguments):
        return solve(*arguments).totals()["savings"]

    limits, fine = jnp.array([-0.2, 0.5]), jh.grids.refined(COARSE, [-0.2, 0.5])
    assert solve(COARSE).derivative_status == jh.Status.NOT_DIFFERENTIABLE
    assert solve(fine).derivative_status == jh.Status.OK
    slopes = jh.jit(jax.grad(savings, (1, 2)))
    in_limits, in_wage = slopes(COARSE, limits, 1.0)
    assert np.all(np.isnan(in_limits))
    with pytest.warns(RuntimeWarning, match="too wide for a derivative"):
        jax.jvp(lambda x: savings(COARSE, x), (limits,), (limits,))
    truth = [(savings(fine, limits + step) - savings(fine, limits - step)) / 0.02 for step in 0.01 * np.eye(2)]
    assert_allclose(slopes(fine, limits, 1.0)[0], truth, atol=0.02)
    assert_allclose(in_wage, slopes(fine, limits, 1.0)[1], rtol=0.1)


@pytest.mark.slow
def test_an_equilibrium_has_a_gradient_in_one_limit_and_in_beta_beside_several():
    def rate(limit, beta=0.95):
        income, grid = jh.MarkovChain(*INCOME), jh.grids.power(-1.0, 30.0, 200)
        household = jh.ConsumptionSaving(beta=beta, gamma=2.0, income=income, grid=grid, limit=limit)
        return jh.equilibrium(jh.Huggett(household), method=jh.Lottery()).values["r"]

    ends = [jh.equilibrium(jh.Huggett(saver(jh.grids.power(x, 80.0, 400)))).values["r"] for x in (-0.74, -0.76)]
    assert_allclose(jh.jit(jax.grad(rate))(-0.75), (ends[0] - ends[1]) / 0.02, rtol=0.05)
    assert jh.jit(jax.grad(rate, 1))(jnp.array([-0.75, -0.5]), 0.95) < 0


@pytest.mark.slow
def test_a_path_has_derivatives_in_its_limits_only_on_narrow_cells():
    def savings(limit, people):
        return jh.transition(people, {"limit": jnp.array([limit, -0.75])}, horizon=4).values["savings"][0]

    grids = COARSE, jh.grids.refined(COARSE, [-0.75, -0.7])
    coarse, fine = (jh.stationary(saver(grid, limit=-0.75), PRICES, method=jh.Lottery()) for grid in grids)
    slope = jh.jit(jax.grad(savings))
    assert np.isnan(slope(-0.7, coarse))
    assert_allclose(slope(-0.7, fine), (savings(-0.69, fine) - savings(-0.71, fine)) / 0.02, rtol=0.05)
    with pytest.raises(jh.SolveError, match=r"too wide for a derivative in it.*grids\.refined"):
        jh.transition(coarse, {"limit": [-0.7, -0.75]}, horizon=4, linear=True)


@pytest.mark.slow
def test_a_life_cycle_has_a_gradient_in_its_one_limit():
    def savings(limit, grid):
        life = jh.LifeCycle(saver(grid, limit=limit), survival=[1] * 7 + [0], earnings_profile=np.linspace(1, 3, 8))
        return jh.stationary(life, PRICES).totals()["savings"]

    fine = jh.grids.refined(COARSE, -0.8)
    truth = [(savings(x + 0.02, fine) - savings(x - 0.02, fine)) / 0.04 for x in THROUGH_A_CELL]
    assert_allclose(jh.jit(jax.vmap(jax.grad(savings), (0, None)))(THROUGH_A_CELL, COARSE), truth, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"kind": jh.EpsteinZin, "eis": 1.5}, {"borrowing_spread": 0.04}], ids=["ez", "spread"]
)
def test_a_household_that_carries_its_value_takes_a_limit(options):
    above = np.union1d(ABOVE, 0.0)
    limited = jh.stationary(saver(np.union1d(WIDE[3:], 0.0), limit=-1.0, **options), PRICES, method=jh.Lottery())
    plain = jh.stationary(saver(above, **options), PRICES, method=jh.Lottery())
    assert_allclose(limited.policy["value"][:, 4:], plain.policy["value"], rtol=1e-8)
    assert_allclose(limited.mass[:, 4:], plain.mass, atol=1e-9)
    smooth = jh.stationary(
        saver(np.union1d(jh.grids.power(-1.0, 80.0, 200), 0.0), limit=-0.77, **options), PRICES
    ).totals()
    truth = jh.stationary(saver(np.union1d(jh.grids.power(-0.77, 80.0, 600), 0.0), **options), PRICES).totals()
    assert_allclose([smooth["savings"], smooth["assets"]], truth["savings"], atol=0.01)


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
    with pytest.raises(jh.SolveError, match="use a finer grid there"):
        jh.stationary(saver(limit=-2.1), PRICES)
    with pytest.raises(jh.SolveError, match="cannot hold the atom"):
        jh.stationary(saver(limit=-1.0), PRICES, method=jh.DEGM(form="policy"))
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
    grid, consumption = old.population.grid, old.population.totals()["consumption"]
    finer = old.economy.household.on_grid(jh.grids.refined(grid, -3.0, scale=consumption))
    fine = jh.equilibrium(with_fields(old.economy, household=finer))
    small = jh.transition(fine, {"household.limit": -3 + 1e-7 * blip}).values["r"] - fine.values["r"]
    assert_allclose(found, small / 1e-7, atol=2e-3 * np.max(np.abs(found)))


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.DEGM(), jh.Lottery()])
def test_the_share_in_debt_has_a_derivative_in_the_limit_unless_it_comes_as_an_array(method):
    income, m = jh.rouwenhorst(7, persistence=0.8, sd=0.5).levels(), jh.moments

    def moments(limit, nodes=400):
        grid = jh.grids.geometric(-1.5, 60.0, nodes, pivot=2.0)
        household = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=income, grid=grid, limit=limit)
        people = jh.stationary(household, {"r": 0.02, "w": 1.0}, method=method)
        hard = [m.group_size(people, people.policy["assets"] < 0), m.group_size(people, lambda p: p["assets"] < 0)]
        hard += [m.mean(people, lambda p: jnp.where(p["assets"] < 0, 1.0, 0.0)), m.cdf(people, "assets", 0.0)]
        smooth = m.group_size(people, lambda p: jax.nn.sigmoid(-p["assets"] / 0.2))
        return jnp.stack([*hard, smooth, m.mean(people, "assets", where=income.states[:, None] > 1)])

    value, slope = jh.jit(lambda limit: jax.jvp(moments, (limit,), (1.0,)))(-0.8)
    truth = (moments(-0.75, 4000) - moments(-0.85, 4000)) / 0.1
    assert np.all(np.isfinite(value)) and np.isnan(slope[0])
    checked = np.array([1, 2, 3, 4, 5] if method.is_markov else [1, 2, 4, 5])  # DEGM's own CDF follows each lump
    assert_allclose(slope[checked], truth[checked], rtol=0.05)
    assert slope[3] < 0


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.DEGM(), jh.Lottery()])
@pytest.mark.parametrize("nodes", [150, 600])
def test_the_share_in_debt_among_lumps_has_its_derivative_in_the_limit_or_none(method, nodes):
    income, grid = jh.rouwenhorst(4, persistence=0.9, sd=0.5).levels(), jh.grids.geometric(-1.5, 60.0, nodes, pivot=2.0)

    def in_debt(limit):
        household = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=income, grid=grid, limit=limit)
        people = jh.stationary(household, {"r": 0.02, "w": 1.0}, method=method)
        return jh.moments.mean(people, lambda p: jnp.where(p["assets"] < 0, 1.0, 0.0))

    value, slope = jh.jit(jax.value_and_grad(in_debt))(-0.53)
    assert np.isfinite(value)
    assert np.isnan(slope) or slope == pytest.approx(-0.152, rel=0.05)
