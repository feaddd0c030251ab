"""The derivative of a share is within 5% of wide differences on a fine grid, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Stepping, Taxed, central_difference
from numpy.testing import assert_allclose
from richer import Entrepreneur

import jaxhet as jh

m = jh.moments
LINE = 0.9
METHODS = [pytest.param(jh.DEGM(), 120, id="DEGM"), pytest.param(jh.Lottery(), 300, id="Lottery")]


def income(states=7, persistence=0.85, sd=0.5):
    return jh.rouwenhorst(states, persistence=persistence, sd=sd).levels()


def saver(nodes, **options):
    return jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=income(), grid=jh.grids.geometric(0, 60, nodes), **options)


def solved(wage, nodes, method=None):
    return jh.stationary(saver(nodes), {"r": 0.02, "w": wage}, method=method)


def is_poor(policy):
    return policy["consumption"] < LINE


def slope(function, x):
    return jh.jit(lambda x: jax.jvp(function, (x,), (1.0,))[1])(x)


@pytest.fixture(scope="module")
def poverty_slope():
    return central_difference(lambda wage: m.cdf(solved(wage, 400), "consumption", LINE), 1.0, 0.02)


@pytest.mark.parametrize(("method", "nodes"), METHODS)
def test_every_way_to_write_a_poverty_rate_has_its_slope(method, nodes, poverty_slope):
    def rates(wage):
        people = solved(wage, nodes, method)
        as_numbers = m.mean(people, lambda p: jnp.where(p["consumption"] >= LINE, 0.0, 1.0))
        as_group = m.group_size(people, m.group(people, is_poor))
        return jnp.stack([m.mean(people, is_poor), as_numbers, as_group, m.cdf(people, "consumption", LINE)])

    levels, slopes = jh.jit(lambda wage: jax.jvp(rates, (wage,), (1.0,)))(1.0)
    assert_allclose(slopes, poverty_slope, rtol=0.05)
    assert_allclose(levels, rates(1.0), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nodes"), METHODS)
def test_reverse_mode_and_batches_give_the_same_slope(method, nodes, poverty_slope):
    def rate(wage):
        return m.mean(solved(wage, nodes, method), is_poor)

    wages = jnp.array([1.0, 1.05])
    forward = [slope(rate, wage) for wage in wages]
    assert_allclose(forward[0], poverty_slope, rtol=0.05)
    assert_allclose(jax.grad(rate)(1.0), forward[0], rtol=1e-6)
    assert_allclose(jh.jit(jax.vmap(jax.grad(rate)))(wages), forward, rtol=1e-6)
    assert_allclose(jax.jit(jax.grad(lambda x: jnp.sum(jax.vmap(jax.jit(rate))(x))))(wages), forward, rtol=1e-6)


@pytest.mark.slow
def test_the_line_itself_and_the_means_of_the_poor_have_slopes():
    coarse, fine = solved(1.0, 120), solved(1.0, 400)
    density = central_difference(lambda line: m.cdf(fine, "consumption", line), LINE, 0.02)
    assert_allclose(slope(lambda line: m.mean(coarse, lambda p: p["consumption"] < line), LINE), density, rtol=0.05)

    def wealth(wage, nodes):
        return m.mean(solved(wage, nodes), "assets", where=is_poor)

    truth = central_difference(lambda wage: wealth(wage, 1200), 1.0, 0.03)
    assert_allclose(slope(lambda wage: wealth(wage, 120), 1.0), truth, rtol=0.05)


def test_an_atom_near_the_line_leaves_no_slope():
    people = solved(1.0, 120)
    line = 0.99 * people.policy["consumption"][1, 0]

    def rate(line):
        return m.mean(people, lambda p: p["consumption"] < line)

    assert rate(1.02 * line) - rate(line) > 1.2 * (rate(line) - rate(0.98 * line))
    assert np.isnan(slope(rate, line))


@pytest.mark.slow
def test_an_array_of_flags_has_a_slope_only_if_its_edge_is_in_assets():
    def shares(wage):
        people = solved(wage, 120)
        flags = (people.policy["assets"] < 2, is_poor(people.policy))
        return jnp.stack([m.mean(people, x) for x in flags])

    in_assets, in_consumption = slope(shares, 1.0)
    assert_allclose(in_assets, central_difference(shares, 1.0, 1e-5)[0], rtol=1e-4)
    assert np.isnan(in_consumption)
    with pytest.warns(RuntimeWarning, match="as a function of the policy"):
        jax.jvp(shares, (1.0,), (1.0,))


def poor_in_assets(people, line):
    """Each way to write the share with few assets."""
    flags = people.policy["assets"] <= line
    read = [m.mean(people, lambda p: p["assets"] <= line), m.mean(people, flags), m.cdf(people, "assets", line)]
    return jnp.stack([*read, m.group_size(people, lambda p: p["assets"] <= line), m.group_size(people, flags)])


def with_earnings(chain, wage, nodes, method, low=0.0):
    household = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=chain, grid=jh.grids.geometric(low, 100, nodes))
    return jh.stationary(household, {"r": 0.02, "w": wage}, method=method)


def share_below(people, line):
    """Under lotteries, by a line through the middles of the cells."""
    mass = np.sum(np.reshape(people.mass, (-1, people.grid.size)), axis=0)
    return np.interp(line, (people.grid[1:] + people.grid[:-1]) / 2, np.cumsum(mass)[:-1])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nodes"), METHODS)
def test_a_fixed_edge_in_a_smooth_distribution_has_its_slope(method, nodes):
    truth = central_difference(lambda w: share_below(with_earnings(income(15), w, 3000, jh.Lottery()), 1.5), 1.0, 0.02)
    found = slope(lambda wage: poor_in_assets(with_earnings(income(15), wage, nodes, method), 1.5), 1.0)
    assert_allclose(found, truth, rtol=0.05)


@pytest.mark.parametrize(("method", "nodes"), [METHODS[0], pytest.param(jh.Lottery(), 300, marks=pytest.mark.slow)])
def test_the_share_in_debt_among_seasonal_lumps_has_no_slope_but_the_share_at_the_limit_has(method, nodes):
    transition = np.kron([[0, 1], [1, 0]], income(3).transition)
    seasons = jh.MarkovChain([0.35, 0.5, 0.65, 1, 1.5, 2.1], transition)

    def shares(wage):
        people = with_earnings(seasons, wage, nodes, method, low=-0.3)
        at_limit = [m.mean(people, lambda p: p["assets"] <= -0.3), m.cdf(people, "assets", -0.3)]
        return jnp.concatenate([jnp.stack(at_limit), poor_in_assets(people, 0.0)])

    found = slope(shares, 1.0)
    assert_allclose(found[:2], central_difference(shares, 1.0, 1e-6)[:2], rtol=1e-3)
    assert np.all(np.isnan(found[2:]))


@pytest.mark.slow
def test_a_fixed_edge_among_lumps_warns_and_spares_the_plain_means():
    def moments(wage):
        people = with_earnings(income(3), wage, 120, jh.DEGM())
        return m.cdf(people, "assets", 0.3), m.mean(people, lambda p: p["assets"] ** 2)

    with pytest.warns(RuntimeWarning, match="NOT_DIFFERENTIABLE"):
        share, square = jax.jvp(moments, (1.0,), (1.0,))[1]
    assert np.isnan(share)
    assert np.isfinite(square)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nodes"), METHODS)
def test_fixed_edges_of_a_life_cycle_have_their_slopes_or_none(method, nodes):
    lines = np.array([0.4, 0.8, 1.2, 2.0, 4.0])

    def everyone(wage, nodes, method):
        life = jh.LifeCycle(saver(nodes), survival=[1] * 29 + [0], earnings_profile=np.linspace(1.3, 0.7, 30))
        return jh.stationary(life, {"r": 0.04, "w": wage}, method=method)

    def shares(wage):
        people = everyone(wage, nodes, method)
        grouped = m.group_size(people, lambda p: p["assets"] < lines[-1])
        return jnp.append(jax.vmap(lambda line: m.mean(people, lambda p: p["assets"] < line))(lines), grouped)

    truth = central_difference(lambda w: share_below(everyone(w, 4000, jh.Lottery()), [*lines, lines[-1]]), 1.0, 0.02)
    found = slope(shares, 1.0)
    assert np.isnan(found[0]) and np.all(np.isfinite(found[-2:]))
    assert_allclose(np.where(np.isnan(found), truth, found), truth, rtol=0.05)


def working(wage, nodes, taste_scale):
    grid = jh.grids.geometric(0.0, 60.0, nodes)
    worker = jh.DiscreteChoice(
        jh.ConsumptionSaving(beta=0.96, gamma=2.0, income=income(5, 0.9), grid=grid),
        taste_scale=taste_scale,
        costs=[[0.0, 1.4], [0.0, 0.8]],
        next_status=[[1.0, 0.0], [0.08, 0.92]],
        input_profiles={"w": [0, 1], "transfer": [1, 0]},
    )
    return jh.stationary(worker, {"r": 0.02, "w": wage, "transfer": 0.3})


@pytest.mark.slow
@pytest.mark.parametrize("taste_scale", [0.3, 0.15])
def test_the_poverty_rate_of_workers_has_its_slope_or_none(taste_scale):
    lines = np.array([0.5, 0.6, 0.7, 1.0])

    def rates(wage, nodes):
        people = working(wage, nodes, taste_scale)
        read = jax.vmap(lambda line: m.mean(people, lambda p: p["consumption"] < line))(lines)
        return jnp.append(read, m.mean(people, people.policy["consumption"] < 0.6))

    def interpolated_rates(wage):
        people = working(wage, 4000, taste_scale)
        order = np.argsort(people.policy["consumption"], axis=None)
        consumption, mass = (np.ravel(x)[order] for x in (people.policy["consumption"], people.mass))
        return np.interp([*lines, 0.6], consumption, np.cumsum(mass) - mass / 2)

    truth = central_difference(interpolated_rates, 1.0, 0.02)
    for nodes in (200, 400):
        found = slope(lambda wage, nodes=nodes: rates(wage, nodes), 1.0)
        assert np.isfinite(found[3])
        assert_allclose(np.where(np.isnan(found), truth, found), truth, rtol=0.05)


@pytest.mark.slow
def test_flags_in_assets_lose_only_their_slope_in_a_limit():
    def in_debt(beta, limit):
        grid = jh.grids.geometric(-1.5, 60.0, 150, pivot=2.0)
        household = jh.ConsumptionSaving(beta=beta, gamma=2.0, income=income(), grid=grid, limit=limit)
        people = jh.stationary(household, {"r": 0.02, "w": 1.0})
        return m.mean(people, jnp.where(people.policy["assets"] < 0, 1.0, 0.0))

    in_beta, in_limit = jh.jit(jax.grad(in_debt, (0, 1)))(0.95, -0.53)
    assert_allclose(in_beta, central_difference(lambda beta: in_debt(beta, -0.53), 0.95, 1e-6), rtol=1e-4)
    assert np.isnan(in_limit)


@pytest.mark.slow
def test_two_assets_keep_the_slopes_of_shares_at_a_limit_only():
    kept = [lambda p: p["liquid"] <= 0, lambda p: (p["liquid"] <= 0) & (p["earnings"] < 1), lambda p: p["liquid"] ** 2]
    lost = [lambda p: p["liquid"] < 0.5, lambda p: p["illiquid"] > 3, is_poor]

    def shares(wage):
        inner = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=income(3), grid=jh.grids.geometric(0, 30, 20))
        cost = jh.ConvexCost(0.25, 2.0, 2.0)
        household = jh.TwoAsset(inner, illiquid_grid=jh.grids.geometric(0, 100, 24), adjustment=cost)
        people = jh.stationary(household, {"r": 0.015, "r_illiquid": 0.03, "w": wage})
        arrays = [condition(people.policy) for condition in lost[:2]]
        return jnp.stack([m.mean(people, x) for x in (kept[0](people.policy), *kept, *lost, *arrays)])

    found = slope(shares, 1.0)
    assert_allclose(found[:4], central_difference(shares, 1.0, 1e-6)[:4], rtol=0.01)
    assert np.all(np.isnan(found[4:]))


def share_under(line):
    return lambda people: m.mean(people, lambda p: p["assets"] <= line)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nodes"), METHODS)
def test_fixed_edges_of_a_cohort_have_their_slopes_or_none(method, nodes):
    lines = np.array([0.0, 0.4, 0.8, 2.0, 4.0])

    def cohorts(wage, nodes, method):
        life = jh.LifeCycle(saver(nodes), survival=[1] * 29 + [0], earnings_profile=np.linspace(1.3, 0.7, 30))
        everyone = jh.stationary(life, {"r": 0.04, "w": wage}, method=method)
        return everyone.cohort(2), everyone.cohort(20)

    def shares(wage):
        young, old = cohorts(wage, nodes, method)
        read = [jax.vmap(lambda line, x=x: share_under(line)(x))(lines) for x in (young, old)]
        return jnp.stack(read), m.group_size(old, lambda p: p["assets"] <= lines[-1])

    truth = central_difference(lambda w: share_below(cohorts(w, 4000, jh.Lottery())[1], lines[1:]), 1.0, 0.02)
    (young, old), grouped = slope(shares, 1.0)
    assert np.all(np.isfinite([young[0], old[0], old[-1]])) and np.all(np.isnan(young[1:3]))
    assert_allclose(np.where(np.isnan(old[1:]), truth, old[1:]), truth, rtol=0.05)
    assert_allclose(grouped, truth[-1], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nodes"), METHODS)
def test_a_fixed_edge_on_a_path_has_a_slope_only_if_its_steady_state_has(method, nodes):
    def path_of(people, size):
        return jh.transition(people, {"w": 1 + size * 0.9 ** np.arange(8)}, horizon=8)

    def shares(people, line, size):
        path = path_of(people, size)
        grouped = m.group_size(path.population(6), lambda p: p["assets"] <= line)
        return jnp.stack([share_under(line)(path.population(6)), path.each_date(share_under(line))[6], grouped])

    smooth = with_earnings(income(15), 1.0, nodes, method)
    fine = with_earnings(income(15), 1.0, 3000, jh.Lottery())
    truth = central_difference(lambda size: share_below(path_of(fine, size).population(6), 1.5), 0.0, 0.02)
    slopes = jh.jit(lambda people, line: jax.jvp(lambda size: shares(people, line, size), (0.0,), (1.0,))[1])
    assert_allclose(slopes(smooth, 1.5), truth, rtol=0.05)
    assert np.all(np.isfinite(slopes(smooth, 0.0)))
    found = jh.jacobians(smooth, ["w"], horizon=8, outputs={"share": share_under(1.5)})["share"]["w"]
    assert_allclose(found[6] @ 0.9 ** np.arange(8), truth, rtol=0.05)
    assert np.all(np.isnan(slopes(smooth, 0.02)))


@pytest.mark.slow
def test_a_life_cycle_on_a_path_has_the_lumps_of_its_ages():
    life = jh.LifeCycle(saver(120), survival=[1] * 29 + [0], earnings_profile=np.linspace(1.3, 0.7, 30))
    people = jh.stationary(life, {"r": 0.04, "w": 1.0})

    def shares(size):
        now = jh.transition(people, {"w": 1 + size * np.array([1, 1, 0])}, horizon=3).population(2)
        grouped = m.group_size(now, lambda p: p["assets"] <= 4)
        return jnp.stack([share_under(4.0)(now), grouped, share_under(0.4)(now.cohort(2))])

    pooled, grouped, young = slope(shares, 0.0)
    assert_allclose([pooled, grouped], central_difference(shares, 0.0, 0.02)[0], rtol=0.05)
    assert np.isnan(young)


@pytest.mark.slow
def test_a_jacobian_by_age_refuses_a_fixed_edge_among_the_lumps_of_the_young():
    life = jh.LifeCycle(saver(40), survival=[1, 1, 1, 0], earnings_profile=np.linspace(1.3, 0.7, 4))
    people = jh.stationary(life, PRICES, method=jh.Lottery())
    with pytest.raises(jh.SolveError, match="among lumps"):
        jh.jacobians(people, ["w"], horizon=2, by_age=True, outputs={"share": share_under(0.4)})


@pytest.mark.slow
def test_linear_responses_refuse_a_fixed_edge_among_lumps():
    people = with_earnings(income(3), 1.0, 120, jh.DEGM())
    with pytest.raises(jh.SolveError, match="among lumps"):
        jh.jacobians(people, ["w"], horizon=4, outputs={"share": share_under(0.3)})
    at_rest = jh.equilibrium(jh.FixedPrices(people.household, PRICES))
    with pytest.raises(jh.SolveError, match="among lumps"):
        jh.perturb(at_rest, {"w": jh.Shock(sd=0.01)}, outputs={"share": share_under(0.3)})


def test_a_policy_from_elsewhere_with_a_given_start_has_no_slope_at_a_fixed_edge():
    grid = np.linspace(0, 4, 41)

    def shares(rate):
        savings = jnp.maximum(rate * grid + np.array([[-0.5], [0.5]]), 0)
        people = m.from_policy(
            jnp.stack([savings] * 3), grid=grid, chain=np.full((2, 2), 0.5), mass=np.full((2, 41), 1 / 82)
        )
        later = m.follow(people, horizon=2)
        return jnp.stack([share_under(0.0)(later), share_under(1.0)(later)])

    at_limit, inside = slope(shares, 0.77)
    assert np.isfinite(at_limit) and np.isnan(inside)


def test_a_matrix_has_no_slope_at_an_edge_in_assets():
    def shares(chance):
        weights = chance ** jnp.arange(8.0)
        variables = {"assets": np.repeat(np.arange(4.0), 2), "employed": np.tile([0.0, 1.0], 4)}
        people = m.from_matrix(jnp.tile(weights / jnp.sum(weights), (8, 1)), variables)
        employed = m.mean(people, lambda p: p["employed"] > 0)
        return jnp.stack([employed, share_under(0.0)(people), share_under(1.5)(people)])

    found = slope(shares, 0.7)
    assert_allclose(found[:2], central_difference(shares, 0.7, 1e-6)[:2], rtol=1e-5)
    assert np.isnan(found[2])


class Counted(Taxed):
    def outcomes(self, savings, inputs):
        outcomes = super().outcomes(savings, inputs)
        shortfall = jnp.where(is_poor(outcomes), LINE - outcomes["consumption"], 0)
        return {**outcomes, "poor": is_poor(outcomes), "shortfall": shortfall}


def counted(nodes):
    return Counted(0.95, 2.0, income(), jh.grids.geometric(0, 60, nodes))


def totals_of(household, wage, *names):
    totals = jh.stationary(household, {"r": 0.02, "w": wage, "tax": 0.0}).totals()
    return jnp.stack([totals[name] for name in names])


def test_an_own_outcome_that_jumps_has_its_slope_and_the_others_keep_theirs(poverty_slope):
    def means(wage):
        return totals_of(counted(120), wage, "poor", "shortfall", "consumption")

    found = slope(means, 1.0)
    assert_allclose(found[0], poverty_slope, rtol=0.05)
    assert_allclose(found[1:], central_difference(means, 1.0, 1e-6)[1:], rtol=1e-5)


@pytest.mark.slow
def test_an_own_outcome_has_its_slope_in_reverse_mode_and_in_a_batch():
    def rate(wage):
        return totals_of(counted(120), wage, "poor")[0]

    wages = jnp.array([1.0, 1.05])
    summed = jh.jit(jax.grad(lambda x: jnp.sum(jax.vmap(jax.jit(rate))(x))))
    assert_allclose(summed(wages), [slope(rate, wage) for wage in wages], rtol=1e-6)


class Marked(Taxed):
    def outcomes(self, savings, inputs):
        return {**super().outcomes(savings, inputs), "few": jnp.broadcast_to(self.grid <= 1.5, savings.shape)}


class Reporting(jh.Economy):
    household: Marked
    wage: float

    def guess(self):
        return {"w": 1.0}

    def inputs(self, past, now):
        return {"r": 0.02, "w": now["w"], "tax": 0.0}

    def conditions(self, past, now, future, totals):
        return {"wage": now["w"] + 1e-3 * totals["few"] - self.wage}

    def report(self, past, now, future, totals):
        return {"few": totals["few"], "A": totals["savings"]}


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nodes"), METHODS)
@pytest.mark.parametrize("states", [2, 15])
def test_a_fixed_edge_in_an_own_outcome_is_judged_as_one_in_a_function(states, method, nodes):
    household = Marked(0.95, 2.0, income(states), jh.grids.geometric(0, 100, nodes))

    def shares(wage):
        people = jh.stationary(household, {"r": 0.02, "w": wage, "tax": 0.0}, method=method)
        by_function = m.mean(people, lambda p: p["assets"] <= 1.5)
        return jnp.stack(
            [by_function, people.totals()["few"], m.mean(people, "few"), m.mean(people, lambda p: p["few"])]
        )

    def values(wage):
        return dict(jh.equilibrium(Reporting(household, wage), method=method).values)

    found = slope(shares, 1.0)
    assert np.isnan(found[0]) == (states == 2)
    assert_allclose(found, found[0], rtol=1e-6, equal_nan=True)
    assert_allclose(slope(values, 1.0)["few"], found[0], rtol=0.02, equal_nan=True)
    plain = jh.jit(jax.grad(lambda wage: values(wage)["A"]))(1.0)
    assert_allclose(plain, central_difference(lambda wage: values(wage)["A"], 1.0, 1e-6), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nodes"), METHODS)
def test_a_fixed_edge_in_an_own_outcome_has_no_slope_among_the_lumps_of_a_life_or_a_path(method, nodes):
    household = Marked(0.95, 2.0, income(2), jh.grids.geometric(0, 100, nodes))
    life = jh.LifeCycle(household, survival=[1] * 19 + [0], earnings_profile=np.linspace(1.5, 0.5, 20))
    prices = {"r": 0.02, "w": 1.0, "tax": 0.0}
    people = jh.stationary(household, prices, method=method)

    def shares(wage):
        everyone = jh.stationary(life, prices | {"w": wage}, method=method)
        path = jh.transition(people, {"w": jnp.ones(12).at[:3].set(wage)}, horizon=12)
        by_age = [everyone.totals()["few"], m.mean(everyone, "few"), m.mean(everyone.cohort(10), "few")]
        return jnp.stack([*by_age, m.mean(path.population(4), "few"), everyone.totals()["savings"]])

    found = slope(shares, 1.0)
    assert np.all(np.isnan(found[:-1])), found
    assert_allclose(found[-1], central_difference(shares, 1.0, 1e-6)[-1], rtol=1e-4)


class Owner(Entrepreneur):
    def outcomes(self, savings, inputs):
        owns = jnp.minimum(0.25 * self.grid, 1.5) > inputs["w"] * self.income.states[:, None]
        return {**super().outcomes(savings, inputs), "owns": owns}


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0.78, 0.8])
def test_the_share_of_entrepreneurs_has_its_slope_or_none(beta):
    def share(wage, nodes):
        household = Owner(beta, income(7, 0.8, 0.7), jh.grids.geometric(0.0, 60.0, nodes))
        return jh.stationary(household, {"r": 0.02, "w": wage}).totals()["owns"]

    found, truth = slope(lambda wage: share(wage, 600), 1.0), central_difference(lambda x: share(x, 3000), 1.0, 0.02)
    assert truth < -0.05
    assert np.isnan(found) or abs(found / truth - 1) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nodes"), METHODS)
def test_a_life_cycle_has_the_slope_of_its_poverty_rate(method, nodes):
    def rates(wage, nodes, method):
        life = jh.LifeCycle(counted(nodes), survival=[1] * 19 + [0], earnings_profile=np.linspace(1.2, 0.8, 20))
        everyone = jh.stationary(life, {"r": 0.02, "w": wage, "tax": 0.0}, method=method)
        grown = m.mean(everyone, lambda p: (p["consumption"] < 1) & (p["age"] > 7))
        oldest = m.mean(everyone.cohort(15), is_poor)
        return jnp.stack([m.mean(everyone, is_poor), everyone.totals()["poor"], grown, oldest])

    found = slope(lambda wage: rates(wage, 2 * nodes, method), 1.0)
    truth = central_difference(lambda wage: rates(wage, 6000, jh.Lottery()), 1.0, 0.02)
    assert np.all(np.isfinite(found[2:]))
    assert_allclose(np.where(np.isnan(found), truth, found), truth, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nodes"), METHODS)
def test_the_jacobian_of_a_poverty_rate_is_that_of_its_paths(method, nodes):
    prices, change = {"r": 0.02, "w": 1.0, "tax": 0.0}, 0.03 * 0.9 ** np.arange(12)
    people = jh.stationary(counted(nodes), prices, method=method)
    fine = jh.stationary(counted(8000), prices, method=jh.Lottery())
    up, down = (jh.transition(fine, {"w": 1 + sign * change}, horizon=12).values["poor"] for sign in (1, -1))
    found = jh.jacobians(people, ["w"], horizon=12, outputs={"rate": lambda people: m.mean(people, is_poor)})
    linear = jh.transition(people, {"w": 1 + change}, horizon=12, linear=True).values["poor"] - people.totals()["poor"]
    for response in (found["poor"]["w"] @ change, found["rate"]["w"] @ change, linear):
        assert_allclose(response, (up - down) / 2, rtol=0.05)


class Searching(jh.Household):
    """Tries every node as its savings, and passes back its value."""

    beta: float
    income: jh.MarkovChain
    grid: jax.Array

    def backward(self, expected_value, inputs, interpolation):
        cash = (1 + inputs["r"]) * self.grid + inputs["w"] * self.income.states[:, None]
        worth = -1 / jnp.maximum(cash[:, :, None] - self.grid, 1e-9) + self.beta * expected_value[:, None, :]
        savings = self.grid[jnp.argmax(worth, axis=2)]
        return jh.Decision(savings, jnp.max(worth, axis=2), {"consumption": cash - savings})

    def last_period(self, inputs):
        return self.backward(jnp.zeros(self.shape), inputs, "linear")


class Bisecting(Stepping):
    """Solves its Euler equation by bisection."""

    def backward(self, expected_marginal_value, inputs, interpolation):
        cash = (1 + inputs["r"]) * self.grid + inputs["w"] * self.income.states[:, None]

        def halve(_, ends):
            middle = (ends[0] + ends[1]) / 2
            later = jax.vmap(lambda x, row: jnp.interp(x, self.grid, row))(middle, expected_marginal_value)
            too_much = (cash - middle) ** -2 > self.beta * later
            return jnp.where(too_much, ends[0], middle), jnp.where(too_much, middle, ends[1])

        return self.saving(jax.lax.fori_loop(0, 55, halve, (jnp.zeros_like(cash), cash))[0], inputs)


PRICES = {"r": 0.02, "w": 1.0}


def own_step(kind, beta):
    return kind(beta, income(3), jh.grids.geometric(0.0, 20.0, 80))


@pytest.mark.parametrize("kind", [Searching, pytest.param(Bisecting, marks=pytest.mark.slow)])
def test_a_step_that_searches_has_no_derivative(kind):
    def assets(beta):
        return jh.stationary(own_step(kind, beta), PRICES, method=jh.Lottery()).totals()["assets"]

    people = jh.stationary(own_step(kind, 0.92), PRICES, method=jh.Lottery())
    assert people.derivative_status == jh.Status.NOT_DIFFERENTIABLE
    assert np.isnan(slope(assets, 0.92))


@pytest.mark.slow
def test_a_step_that_searches_has_no_linear_response_and_no_derivative_by_age():
    people = jh.stationary(own_step(Bisecting, 0.92), PRICES, method=jh.Lottery())
    with pytest.raises(jh.SolveError, match="argmax on a grid or by bisection"):
        jh.jacobians(people, ["w"], horizon=4)
    with pytest.raises(jh.SolveError, match="argmax on a grid or by bisection"):
        jh.transition(people, {"w": [1.01, 1.0]}, horizon=4, linear=True)
    assert np.isnan(
        slope(lambda w: jh.transition(people, {"w": jnp.array([w, 1.0])}, horizon=4).values["savings"][0], 1.0)
    )

    def assets(beta):
        life = jh.LifeCycle(own_step(Bisecting, beta), survival=[1, 1, 1, 0])
        return jh.stationary(life, PRICES, method=jh.Lottery()).totals()["assets"]

    with pytest.warns(RuntimeWarning, match="bisection"):
        assert np.isnan(jax.grad(assets)(0.92))


@pytest.mark.slow
def test_a_step_that_interpolates_keeps_its_derivative():
    def solve(beta):
        return jh.stationary(own_step(Stepping, beta), PRICES, method=jh.Lottery())

    def assets(beta):
        return solve(beta).totals()["assets"]

    assert_allclose(slope(assets, 0.92), central_difference(assets, 0.92, 1e-7), rtol=1e-4)
    assert np.all(jh.jit(jax.vmap(solve))(jnp.array([0.9, 0.92])).derivative_status == jh.Status.OK)


def with_spread(spread, beta=0.932, fineness=1):
    debts = np.linspace(-0.269, 0, 30 * fineness + 1)[:-1]
    grid = jnp.concatenate([debts, jh.grids.geometric(0.0, 150.0, 90 * fineness)])
    household = jh.ConsumptionSaving(
        beta=beta, gamma=3.006, income=income(3, 0.934, 0.633), grid=grid, borrowing_spread=spread
    )
    return jh.stationary(household, PRICES)


@pytest.mark.slow
def test_a_spread_has_no_derivative_where_the_cells_at_zero_are_too_wide():
    def assets(spread, beta=0.932, fineness=1):
        return m.mean(with_spread(spread, beta, fineness), "assets")

    in_spread, in_beta = jh.jit(jax.grad(assets, (0, 1)))(0.098, 0.932)
    assert np.isnan(in_spread)
    assert_allclose(in_beta, central_difference(lambda beta: assets(0.098, beta, 8), 0.932, 0.002), rtol=0.02)
    assert_allclose(slope(lambda spread: assets(spread, fineness=8), 0.098), 1.27, rtol=0.05)
    assert with_spread(0.098).derivative_status == jh.Status.NOT_DIFFERENTIABLE
    with pytest.raises(jh.SolveError, match="more nodes just above zero"):
        jh.jacobians(with_spread(0.098), ["borrowing_spread"], horizon=4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["choice", "risky share", "two assets", "life cycle"])
def test_a_spread_inside_another_household_has_no_derivative_on_wide_cells(kind):
    grid = jnp.concatenate([np.linspace(-0.6, 0, 4)[:-1], jh.grids.power(0.0, 40.0, 13)])
    inner = jh.ConsumptionSaving(beta=0.92, gamma=2.0, income=income(3), grid=grid, borrowing_spread=0.05)
    household = {
        "choice": lambda: jh.DiscreteChoice(inner, taste_scale=0.5, costs=[0.0, 0.3], input_profiles={"w": [0.6, 1]}),
        "risky share": lambda: jh.RiskyShare(inner, relative_returns=jh.MarkovChain([0.8, 1.22], np.full((2, 2), 0.5))),
        "two assets": lambda: jh.TwoAsset(
            inner, illiquid_grid=jh.grids.geometric(0, 60, 10), adjustment=jh.ConvexCost(0.25, 2.0, 2.0)
        ),
        "life cycle": lambda: jh.LifeCycle(inner, survival=[1] * 9 + [0]),
    }[kind]()
    people = jh.stationary(household, PRICES | ({"r_illiquid": 0.03} if kind == "two assets" else {}))
    name = "borrowing_spread" if kind == "life cycle" else "household.borrowing_spread"
    with pytest.raises(jh.SolveError, match=r"is \d+% from a wide difference"):
        jh.jacobians(people, [name], horizon=2, outputs=["savings"])
