import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from richer import RICHER, Entrepreneur, MeansTested, mean_assets_by_search, two_incomes

import jaxhet as jh
from jaxhet import moments as m
from jaxhet.numerics.envelope import AT_LIMIT, best_segments, read_along

PRICES = {"r": 0.02, "w": 1.0}
GRID = jh.grids.geometric(0.0, 12.0, 600)


def test_the_envelope_picks_what_the_full_table_does():
    random = np.random.default_rng(0)
    knots, grid = np.cumsum(random.normal(0.25, 1.0, (30, 80)), axis=1), np.linspace(0, 1, 80)
    knots[:, -1] = knots.max(axis=1) + 1
    later, nodes = random.normal(size=knots.shape), np.broadcast_to(np.linspace(-5, 40, 70), (30, 70))

    def worth(segment):
        savings, value = read_along(
            jnp.asarray(knots), jnp.asarray(nodes), segment, jnp.asarray(grid), jnp.asarray(later)
        )
        return value - savings

    table = np.stack([worth(jnp.full(nodes.shape, k, jnp.int32)) for k in range(AT_LIMIT, 79)])
    low, high = knots.T[:-1, :, None], np.append(knots.T[1:-1], [np.full(30, np.inf)], axis=0)[:, :, None]
    covers = np.concatenate([[nodes <= knots[:, :1]], (low <= nodes) & (nodes <= high)])
    best = np.argmax(np.where(covers, table, -np.inf), axis=0) + AT_LIMIT
    np.testing.assert_array_equal(best_segments(jnp.asarray(knots), jnp.asarray(nodes), worth), best)


def test_a_means_tested_benefit():
    people = jh.stationary(MeansTested(0.96, two_incomes(0.1), GRID), PRICES)
    assert_allclose(m.mean(people, "assets"), 1.376, atol=2e-3)
    assert people.diagnostics["mass_beside_jumps"] > 0


@pytest.mark.slow
def test_an_occupational_choice_matches_a_search():
    income, even = jh.rouwenhorst(3, persistence=0.8, sd=0.7).levels(), np.linspace(0, 30, 2401)
    household = Entrepreneur(0.85, income, jh.grids.geometric(0.0, 30.0, 600))
    expected = mean_assets_by_search(household.cash(even, PRICES)[0], even, np.asarray(income.transition), 0.85)
    assert_allclose(m.mean(jh.stationary(household, PRICES), "assets"), expected, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0.05, 0.2, 0.3])
def test_a_floor_matches_a_search(floor):
    income, even = two_incomes(0.1), np.linspace(0, 8, 2401)

    def solved(floor):
        return jh.stationary(jh.ConsumptionSaving(beta=0.96, gamma=2.0, income=income, grid=GRID, floor=floor), PRICES)

    cash = np.maximum(1.02 * even + np.asarray(income.states)[:, None], floor)
    totals = solved(floor).totals()
    assert_allclose(totals["assets"], mean_assets_by_search(cash, even, np.asarray(income.transition), 0.96), rtol=5e-3)
    assert_allclose(totals["consumption"], 0.02 * totals["assets"] + totals["earnings"] + totals["support"])


@pytest.mark.slow
def test_gradients_under_a_floor_are_right_or_refused():
    @jh.jit
    def assets(floor, w):
        household = jh.ConsumptionSaving(beta=0.96, gamma=2.0, income=two_incomes(0.1), grid=GRID, floor=floor)
        people = jh.stationary(household, {"r": 0.02, "w": w})
        return m.mean(people, "assets"), people.derivative_status

    with_status = jh.jit(jax.jacfwd(assets, 1, has_aux=True))
    slopes, statuses = zip(*(with_status(x, 1.0) for x in (0.05, 0.15, 0.3)), strict=True)
    assert statuses == (jh.Status.OK, jh.Status.OK, jh.Status.NOT_DIFFERENTIABLE) and np.isnan(slopes[2])
    assert_allclose(slopes[:2], [(assets(x, 1.02)[0] - assets(x, 0.98)[0]) / 0.04 for x in (0.05, 0.15)], rtol=0.05)


@pytest.mark.slow
def test_a_utility_that_does_not_belong_is_refused():
    class Mismatched(MeansTested):
        def outcomes(self, savings, inputs):
            found = super().outcomes(savings, inputs)
            return {**found, "utility": jnp.log(found["consumption"])}

    with pytest.raises(jh.SolveError, match="does not rise with assets as its marginal value says"):
        jh.stationary(Mismatched(0.96, two_incomes(0.1), GRID), PRICES)


@pytest.mark.slow
def test_units_in_which_utility_is_lost_are_refused():
    household = jh.ConsumptionSaving(beta=0.96, gamma=5.0, income=two_incomes(0.1), grid=5e4 * GRID, floor=1e4)
    with pytest.raises(jh.SolveError, match="larger unit"):
        jh.stationary(household, {"r": 0.02, "w": 5e4})


def kinked(spread=0.06):
    grid = np.concatenate([np.linspace(-1, 0, 51)[:-1], jh.grids.geometric(0.0, 50.0, 251)])
    income = jh.rouwenhorst(5, persistence=0.9, sd=0.4).levels()
    return jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=income, grid=grid, borrowing_spread=spread)


@pytest.mark.reference
def test_a_kinked_rate_matches_the_reference():
    people, case = jh.stationary(kinked(), PRICES), RICHER["kinked_rate"]["converged"]
    assert_allclose(m.mean(people, "savings"), case["A"], rtol=2e-3)
    assert_allclose(m.mean(people, "consumption"), case["C"], rtol=1e-4)
    assert_allclose(m.mean(people, "intermediation"), 0.06 * case["debt"], rtol=5e-3)
    shares = [m.mean(people, lambda p: p["savings"] < 0), m.mean(people, lambda p: p["savings"] == 0)]
    assert_allclose(shares, [case["share_borrowing"], case["share_at_zero"]], atol=7e-3)


@pytest.mark.slow
def test_a_wide_spread_leaves_an_atom_at_zero():
    grid = np.union1d(jh.grids.geometric(-1.0, 20.0, 200), 0.0)
    household = jh.ConsumptionSaving(beta=0.92, gamma=2.0, income=two_incomes(0.3), grid=grid, borrowing_spread=0.15)
    assert_allclose(m.mean(jh.stationary(household, {"r": 0.0, "w": 1.0}), lambda p: p["assets"] < 0), 0.224, atol=5e-3)


@pytest.mark.slow
def test_intermediation_is_a_use_of_goods_along_a_path():
    solved = jh.equilibrium(jh.Aiyagari(kinked(), alpha=0.2, delta=0.1))
    path = jh.transition(solved, {"household.borrowing_spread": 0.06 + 0.02 * 0.7 ** np.arange(150)})
    assert path.values["intermediation"][0] > 0
    assert_allclose(path.values["goods_market"], 0, atol=1e-8)


def recursive(gamma=8.0, eis=1.5, nodes=300, **others):
    income, grid = jh.rouwenhorst(5, persistence=0.9, sd=0.4).levels(), jh.grids.geometric(0.0, 80.0, nodes)
    return jh.EpsteinZin(**{"beta": 0.95, "gamma": gamma, "eis": eis, "income": income, "grid": grid, **others})


@pytest.mark.parametrize("method", [jh.Lottery(), pytest.param(jh.DEGM(), marks=pytest.mark.slow)])
@pytest.mark.reference
def test_epstein_zin_matches_the_reference(method):
    people, case = jh.stationary(recursive(), PRICES, method=method), RICHER["epstein_zin"]["converged"]
    assert_allclose(m.mean(people, "savings"), case["A"], rtol=1.5e-3)
    assert_allclose([m.mean(people, "consumption"), m.mean(people, "value")], [case["C"], case["V"]], rtol=1e-4)
    assert_allclose(m.mean(people, m.lead("value")), case["V"], rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0.5, 1.0, 3.0])
def test_epstein_zin_nests_expected_utility(gamma):
    household = recursive(gamma, 1 / gamma)
    plain = jh.ConsumptionSaving(beta=0.95, gamma=gamma, income=household.income, grid=household.grid)
    found, expected = (jh.stationary(one, PRICES, method=jh.Lottery()) for one in (household, plain))
    assert_allclose(found.policy["savings"], expected.policy["savings"], atol=1e-8)
    assert_allclose(m.welfare(found), m.welfare(expected), rtol=1e-4)
    assert_allclose(m.mpc(found), m.mpc(expected), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()])
def test_welfare_is_not_swamped_by_a_node_with_nothing_to_consume(method):
    options = {"beta": 0.95, "gamma": 2.0, "income": two_incomes(0.0), "grid": jh.grids.geometric(0.0, 80.0, 300)}
    households = jh.EpsteinZin(eis=0.5, **options), jh.ConsumptionSaving(**options)
    assert_allclose(*(m.welfare(jh.stationary(one, PRICES, method=method)) for one in households), rtol=2e-3)


@pytest.mark.slow
def test_epstein_zin_is_smooth_at_unit_elasticities():
    def assets(x):
        return m.mean(jh.stationary(recursive(x[0], x[1]), PRICES, method=jh.Lottery()), "assets")

    wide = [(assets(1 + 1e-2 * unit) - assets(1 - 1e-2 * unit)) / 2e-2 for unit in jnp.eye(2)]
    assert_allclose(jh.jit(jax.grad(assets))(jnp.ones(2)), wide, rtol=5e-3)


@pytest.mark.slow
def test_epstein_zin_has_a_pareto_tail():
    returns = jh.MarkovChain([0.9, 1.14], [[0.5, 0.5]] * 2)

    def solved(household, top, nodes, **preferences):
        grid, income = jh.grids.geometric(0.0, top, nodes), two_incomes(0.5)
        own = household(beta=0.96, income=income, grid=grid, gross_returns=returns, **preferences)
        return jh.stationary(own, {"w": 1.0}, method=jh.Lottery(tail="pareto"))

    nested, plain = (
        solved(jh.EpsteinZin, 1e3, 200, gamma=2.0, eis=0.5),
        solved(jh.ConsumptionSaving, 1e3, 200, gamma=2.0),
    )
    assert_allclose(nested.tail.exponent, plain.tail.exponent, rtol=1e-8)
    assert_allclose(m.mean(nested, "assets"), m.mean(plain, "assets"), rtol=1e-6)
    short, long = (solved(jh.EpsteinZin, *grid, gamma=4.0, eis=0.8) for grid in ((1e3, 400), (1e7, 900)))
    savings = long.policy["savings"]
    assert_allclose(
        (savings[:, -80] - savings[:, -81]) / (long.grid[-80] - long.grid[-81]), long.tail.growth, rtol=1e-4
    )
    for name in ("assets", "value"):
        assert_allclose(m.mean(short, name), m.mean(long, name), rtol=5e-3)


@pytest.mark.slow
def test_types_may_mix_what_they_carry():
    one = recursive(nodes=100)
    other = jh.ConsumptionSaving(beta=0.94, gamma=2.0, income=one.income, grid=one.grid, floor=0.5)
    both = m.mean(jh.stationary(jh.Types([one, other]), PRICES), "assets")
    apart = [m.mean(jh.stationary(x, PRICES, method=jh.Lottery()), "assets") for x in (one, other)]
    assert_allclose(both, np.mean(apart), rtol=1e-7)
