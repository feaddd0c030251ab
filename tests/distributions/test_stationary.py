import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PRICES, REFERENCE, Taxed, standard
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
METHODS = [jh.Lottery(), jh.DEGM()]


def obvious_solution(beta, gamma, gross, earnings, transition, grid):
    """Plain EGM and a dense transition matrix. Arguments but `gamma` and `grid` have one entry for each state."""
    cash = gross[:, None] * grid + earnings[:, None]
    consumption = cash - grid[0]
    for _ in range(3000):
        knots = (beta[:, None] * (transition @ (gross[:, None] * consumption**-gamma))) ** (-1 / gamma) + grid
        beyond = np.maximum(cash - knots[:, -1:], 0) * (grid[-1] - grid[-2]) / (knots[:, -1:] - knots[:, -2:-1])
        savings = np.array([np.interp(x, k, grid) for x, k in zip(cash, knots, strict=True)]) + beyond
        consumption = cash - savings
    tents = np.stack([np.interp(savings, grid, node) for node in np.eye(grid.size)], axis=-1)
    kernel = np.einsum("eab,ek->eakb", tents, transition).reshape(cash.size, -1)
    return consumption, np.linalg.matrix_power(kernel, 2**16)[0].reshape(cash.shape)


@pytest.mark.accelerator
@pytest.mark.reference
def test_lottery_matches_sequence_jacobian():
    reference = REFERENCE["one_asset_household"]
    people, expected = jh.stationary(standard(500), PRICES, method=jh.Lottery()), reference["results"]
    found = {
        "A": m.mean(people, "savings"),
        "C": m.mean(people, "consumption"),
        "mass_at_lowest_node": m.mass_at_limit(people),
        "mass_choosing_limit": m.mean(people, people.policy["savings"] == 0),
        "sd_assets": m.sd(people, "assets"),
        "gini_assets": m.gini(people, "assets"),
    }
    for name, value in found.items():
        assert_allclose(value, expected[name], rtol=1e-8, err_msg=name)
    for point in expected["policy"]:
        state = point["i_e"], point["i_a"]
        assert_allclose(
            [people.policy["consumption"][state], people.policy["savings"][state]],
            [point["c"], point["a_next"]],
            rtol=1e-7,
        )
    assert people.mass.min() >= 0
    assert people.policy["savings"].min() == 0

    def assets(r, beta, w):
        return m.mean(jh.stationary(standard(500, beta=beta), {"r": r, "w": w}, method=jh.Lottery()), "savings")

    slopes = [reference["steady_state_derivatives"][name] for name in ("dA_dr", "dA_dbeta", "dA_dw")]
    assert_allclose(jh.jit(jax.grad(assets, (0, 1, 2)))(0.01, 0.98195, 0.89), slopes, rtol=1e-5)


@pytest.mark.parametrize(
    ("nodes", "allowed"),
    [
        pytest.param(80, (9.8e-4, 1.56e-4), marks=pytest.mark.slow),
        (120, (7.4e-5, 1.14e-4)),
        pytest.param(200, (1.26e-4, 2.2e-5), marks=pytest.mark.slow),
    ],
)
@pytest.mark.reference
def test_degm_accuracy_in_mean_assets(nodes, allowed):
    for name, bound in zip(("standard_household", "aiyagari_household"), allowed, strict=True):
        case = REFERENCE["accuracy"][name]
        household = standard(nodes, **{key: case[key] for key in ("beta", "gamma", "persistence", "sd")})
        people = jh.stationary(household, {"r": case["r"], "w": case["w"]})
        assert_allclose(m.mean(people, "assets"), case["mean_assets"], rtol=bound)
        assert np.min(np.diff(people.distribution)) > -1e-13


@pytest.mark.parametrize(
    ("r", "keywords"),
    [
        (0.023, {"beta": 0.946, "gamma": 3.85, "persistence": 0.655, "sd": 0.58, "low": -0.85}),
        (0.012, {"beta": 0.978, "gamma": 1.8, "persistence": 0.885, "sd": 0.31, "low": -1.96}),
        (0.018, {"beta": 0.962, "gamma": 1.2, "persistence": 0.914, "sd": 0.27}),
    ],
)
@pytest.mark.accelerator
def test_degm_on_150_nodes_matches_fine_lotteries(r, keywords):
    def assets(nodes, method):
        return m.mean(jh.stationary(standard(nodes, **keywords), {"r": r, "w": 1.0}, method=method), "assets")

    extrapolated = (4 * assets(999, jh.Lottery()) - assets(500, jh.Lottery())) / 3
    assert_allclose(assets(150, jh.DEGM()), extrapolated, rtol=3e-4)


def test_return_risk_and_stochastic_discounting_match_the_obvious_solution():
    income = jh.MarkovChain([0.5, 1.5], [[0.8, 0.2], [0.1, 0.9]])
    returns = jh.MarkovChain([0.2, 2.0], [[0.6, 0.4], [0.3, 0.7]])
    beta = jh.MarkovChain([0.88, 0.93], [[0.95, 0.05], [0.02, 0.98]])
    grid = jh.grids.geometric(-1.0, 60.0, 25)
    household = jh.ConsumptionSaving(beta=beta, gamma=2.0, income=income, returns=returns, grid=grid)
    people = jh.stationary(household, {"r": 0.03, "w": 1.1}, method=jh.Lottery(tail="truncate"))
    e, z, b = (x.ravel() for x in np.meshgrid(income.states, returns.states, beta.states, indexing="ij"))
    transition = np.kron(np.kron(income.transition, returns.transition), beta.transition)
    consumption, mass = obvious_solution(b, 2.0, 1 + 0.03 * z, 1.1 * e, transition, np.asarray(grid))
    assert_allclose(people.policy["consumption"], consumption, rtol=1e-9)
    assert_allclose(people.mass, mass, atol=1e-10)

    joint = jh.MarkovChain(e, transition)
    same = jh.ConsumptionSaving(beta=b, gamma=2.0, income=joint, gross_returns=1 + 0.03 * z, grid=grid)
    assert_allclose(jh.stationary(same, {"w": 1.1}, method=jh.Lottery(tail="truncate")).mass, mass, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.accelerator
def test_types_are_a_mixture_of_separate_populations(method):
    kinds = [standard(beta=0.97, gamma=3.0, persistence=0.9), standard()]
    mixed = jh.stationary(jh.Types(kinds, shares=[0.3, 0.7]), PRICES, method=method)
    apart = [jh.stationary(kind, PRICES, method=method) for kind in kinds]
    assert_allclose(mixed.mass, np.vstack([0.3 * apart[0].mass, 0.7 * apart[1].mass]), atol=1e-8)
    assert_allclose(m.mean(mixed, "type"), 0.7)


def test_an_axis_is_never_guessed_from_its_length():
    people = jh.stationary(jh.Types([standard(30, states=3)] * 3), PRICES, method=jh.Lottery())
    for shape in [(3, 30), (9,), (30,)]:
        with pytest.raises(jh.SolveError, match="shape"):
            m.mean(people, np.ones(shape))
    with pytest.raises(jh.SolveError, match="one for each of the 3 income"):
        standard(states=3, beta=[0.9, 0.95])


@pytest.mark.parametrize("method", [*METHODS, jh.DEGM(form="policy", interpolation="pchip")])
def test_law_of_motion_conserves_mass_and_has_its_transpose(method):
    people = jh.stationary(standard(), PRICES, method=method)
    motion, rng = jh.jit(lambda people: people.law_of_motion)(people), np.random.default_rng(0)
    push = jh.jit(lambda x: motion.push(x))
    assert_allclose(push(people.coefficients), people.coefficients, atol=1e-11)
    start = jh.jit(method.from_masses)(rng.dirichlet(np.ones(840)).reshape(7, 120))
    assert_allclose(jh.jit(lambda x: method.masses(x, people.grid).sum())(push(start)), 1)
    change, values = rng.normal(size=(2, *start.shape))
    pushed, pulled = jh.jit(lambda: (jax.jvp(push, (start,), (change,))[1], motion.pull(values, start)))()
    assert_allclose(np.vdot(pushed, values), np.vdot(change, pulled), rtol=1e-10)


def test_choices_above_the_grid_keep_weights_in_range():
    household = jh.ConsumptionSaving(beta=0.9, gamma=1.0, income=jh.MarkovChain([1.0], [[1.0]]), grid=[0, 1, 2])
    savings = jnp.array([[0.4, 1.0, 2.5]])
    motion = jh.Lottery().motion(household, jh.Decision(savings, savings, {}), PRICES)
    assert_allclose(motion.push(jnp.array([[0.5, 0.2, 0.3]])), [[0.3, 0.4, 0.3]])


@pytest.mark.parametrize("method", METHODS)
def test_without_risk_everyone_runs_down_to_the_limit(method):
    people = jh.stationary(standard(40, states=1, low=-1.0), PRICES, method=method)
    assert_allclose([m.mass_at_limit(people), m.mean(people, "consumption")], [1, 0.88], rtol=1e-9)


@pytest.mark.parametrize(
    "transition", [[[0.0, 1.0], [0.0, 1.0]], [[0.5, 0.5], [0.05, 0.95]]], ids=["never", "sometimes"]
)
def test_zero_income_leaves_values_and_gradients_finite(transition):
    def consumption(w):
        income = jh.MarkovChain([0.0, 1.0], transition)
        household = Taxed(beta=0.95, gamma=2.0, income=income, grid=jh.grids.geometric(0, 40, 60))
        return m.mean(jh.stationary(household, {"r": 0.0, "w": w, "tax": 0.0}, method=jh.Lottery()), "consumption")

    employed = jh.MarkovChain([0.0, 1.0], transition).stationary[1]
    assert_allclose(jh.jit(jax.value_and_grad(consumption))(1.0), [employed, employed], rtol=1e-8)


def test_labor_supply_meets_its_first_order_condition_and_budget():
    base = standard(low=-3.0)
    household = jh.LaborSupply(beta=0.98, gamma=4.0, frisch=2.0, disutility=0.8, income=base.income, grid=base.grid)
    policy = jh.stationary(household, {**PRICES, "transfer": -0.1}).policy
    wage = 0.89 * base.income.states[:, None]
    assert_allclose(0.8 * policy["hours"] ** 0.5, wage * policy["consumption"] ** -4, rtol=1e-12)
    spent = policy["consumption"] + policy["savings"]
    assert_allclose(spent, 1.01 * policy["assets"] + wage * policy["hours"] - 0.1, atol=1e-11)


def test_table_and_euler_errors():
    cubic, linear = (jh.stationary(standard(), PRICES, method=method) for method in METHODS[::-1])
    assert 0 < cubic.diagnostics["mean_euler_error"] < linear.diagnostics["mean_euler_error"] < 1e-3
    finer = jh.stationary(standard(500), PRICES, method=jh.Lottery())
    assert finer.diagnostics["mean_euler_error"] < linear.diagnostics["mean_euler_error"] / 5
    text = str(cubic)
    assert all(word in text for word in ("3.140", "policy residual", "euler error", "mass at top"))
    assert len(text.splitlines()) < 25


@pytest.mark.slow
def test_a_seasonal_cycle_without_risk_has_the_right_derivative_or_none():
    """Rows only pass errors on to each other. The limit binds once a year, which gives mean assets in closed form."""
    income = jh.MarkovChain([2, 1, 0.6, 0.4], np.roll(np.eye(4), 1, 1))

    def assets(beta):
        household = jh.ConsumptionSaving(beta=beta, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 60.0, 80))
        people = jh.stationary(household, {"r": 0.005, "w": 1.0}, method=jh.Lottery())
        return jh.moments.mean(people, "assets"), jnp.where(people.ok, people.derivative_status, people.status)

    def exact(beta):
        growth, discount = np.sqrt(beta * 1.005) ** np.arange(4), 1.005 ** -np.arange(4.0)
        consumption = growth * (discount @ income.states) / (discount @ growth)
        return np.mean(np.cumsum(discount * (income.states - consumption)) / discount)

    both = jh.jit(jax.value_and_grad(assets, has_aux=True))
    (value, status), slope = both(0.95)
    assert status == jh.Status.OK
    np.testing.assert_allclose([value, slope], [exact(0.95), (exact(0.950001) - exact(0.949999)) / 2e-6], rtol=1e-7)
    for beta in (0.98, 0.99, 0.9946):
        (value, status), slope = both(beta)
        assert np.isnan(value) or exact(beta) <= value < 1.01 * exact(beta)  # the lottery's own noise is saved against
        assert status in (jh.Status.GRID_TOO_COARSE, jh.Status.NOT_DIFFERENTIABLE) and np.isnan(slope)
    household = jh.ConsumptionSaving(beta=0.99, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 60.0, 80))
    with pytest.raises(jh.SolveError, match="Income is certain"):
        jh.jacobians(jh.stationary(household, {"r": 0.005, "w": 1.0}, method=jh.Lottery()), horizon=5)
