"""A user's household is solved as it is written, or refused because the method's assumptions fail."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.core.status import status_of
from jaxhet.households.assumptions import consumption_checks

m = jh.moments
TWO = jh.MarkovChain([0.1, 1.0], [[0.5, 0.5], [0.05, 0.95]])
GRID = jh.grids.geometric(0.0, 60.0, 200)
PRICES = {"r": 0.02, "w": 1.0}
LOTTERY = jh.Lottery()


class MeansTested(jh.OneAssetHousehold):
    """Gets `max(0, floor - 0.9 resources)`, the floor being an input."""

    income: jh.MarkovChain
    grid: jax.Array

    def endogenous_assets(self, expected_marginal_value, inputs):
        cash, floor = (0.96 * expected_marginal_value) ** -0.5 + self.grid, inputs["floor"]
        resources = jnp.where(cash < floor / 0.9, (cash - floor) / 0.1, cash)
        return (resources - self.income.states[:, None]) / 1.02

    def outcomes(self, savings, inputs):
        resources = 1.02 * self.grid + self.income.states[:, None]
        benefit = jnp.maximum(0, inputs["floor"] - 0.9 * resources)
        consumption = resources + benefit - savings
        return {"consumption": consumption, "marginal_value": 1.02 * jnp.where(benefit > 0, 0.1, 1) * consumption**-2}


@pytest.mark.parametrize("method", [LOTTERY, pytest.param(jh.DEGM(), marks=pytest.mark.slow)], ids=["lottery", "degm"])
def test_a_means_test_is_not_concave(method):
    household = MeansTested(TWO, GRID)
    with pytest.raises(jh.SolveError, match="not concave") as failure:
        jh.stationary(household, {"floor": 0.3}, method=method)
    assert failure.value.status == jh.Status.NOT_CONCAVE
    people = jh.stationary(household, {"floor": 0.0}, method=method)
    with pytest.raises(jh.SolveError, match=r"At date 4: .*not concave"):
        jh.transition(people, {"floor": 0.3 * (np.arange(10) == 5)})


@pytest.mark.slow
def test_a_means_test_is_not_concave_in_a_life_cycle():
    with pytest.raises(jh.SolveError, match=r"At age \d: .*not concave"):
        jh.stationary(jh.LifeCycle(MeansTested(TWO, GRID), survival=[1, 1, 1, 0]), {"floor": 0.3}, method=LOTTERY)


class Splurges(jh.Household):
    income: jh.MarkovChain
    grid: jax.Array

    def last_period(self, inputs):
        savings = 0.9 * self.grid + self.income.states[:, None] - 3 * jax.nn.sigmoid(4 * (self.grid - 9))
        return jh.Decision(savings, jnp.ones_like(savings), {})

    def backward(self, expected_marginal_value, inputs, interpolation):
        return self.last_period(inputs)


def test_savings_that_fall_need_the_lottery():
    household = Splurges(jh.rouwenhorst(3, persistence=0.9, sd=0.4).levels(), np.linspace(0, 30, 300))
    assert_allclose(m.mean(jh.stationary(household, {}, method=LOTTERY), "assets"), 7.724, rtol=2e-3)
    with pytest.raises(jh.SolveError, match=r"not concave.*Lottery"):
        jh.stationary(household, {})


class Rich(jh.OneAssetHousehold):
    """Has every feature that could be mistaken for a second budget. The slips are in `outcomes` alone."""

    income: jh.MarkovChain
    grid: jax.Array
    gamma: float = 2.0
    needs: float = 0.0
    glow: float = 0.0
    status: float = 0.0
    levy: float = 0.0
    rounding: float = 0.0
    income_slip: float = 0.0
    return_slip: float = 0.0

    def endogenous_assets(self, expected_marginal_value, inputs):
        consumption = self.needs + (0.94 * expected_marginal_value + self.glow / (1 + self.grid)) ** (-1 / self.gamma)
        consumption *= 1 + self.rounding * jnp.sin(50 * jnp.log(consumption))
        wealth = consumption + self.grid - inputs["w"] * self.income.states[:, None]
        return jnp.where(wealth > 1.02, 1 + (wealth - 1.02) / (1.02 - self.levy), wealth / 1.02)

    def outcomes(self, savings, inputs):
        earnings = (inputs["w"] * (1 - self.income_slip) - inputs.get("tax", 0.0)) * self.income.states[:, None]
        wealth = (1.02 + self.return_slip) * self.grid - self.levy * jnp.maximum(self.grid - 1, 0)
        consumption, gross_return = wealth + earnings - savings, 1.02 - self.levy * (self.grid > 1)
        marginal_value = gross_return * (consumption - self.needs) ** -self.gamma + self.status / (3 + self.grid)
        return {"consumption": consumption, "marginal_value": marginal_value}


@pytest.mark.parametrize("gamma", [0.5, 2.0, 6.0])
def test_one_budget_passes_whatever_the_preferences_and_two_do_not(gamma):
    def solve(**options):
        return jh.stationary(Rich(TWO, GRID, gamma, **options), {"w": 1.0, "tax": 0.0}, method=LOTTERY, throw=False)

    features = {"needs": 0.05, "glow": 0.01, "status": 0.01, "levy": 0.01}
    for options in ({}, *({name: x} for name, x in features.items()), features, {"rounding": 1e-4}):
        assert solve(**options).ok, (options, solve(**options).message)
    for slip in ({"income_slip": 0.01}, {"income_slip": -0.3}, {"return_slip": 0.005}):
        for options in ({}, features):
            assert "different budgets" in solve(**slip, **options).message, (slip, options)
    assert solve(income_slip=1e-4).ok


@pytest.mark.slow
def test_two_budgets_are_found_wherever_the_household_is():
    slipping = Rich(TWO, GRID, income_slip=0.02)
    for household in (jh.Types([Rich(TWO, GRID), slipping]), jh.LifeCycle(slipping, survival=[1, 1, 0])):
        with pytest.raises(jh.SolveError, match="different budgets"):
            jh.stationary(household, {"w": 1.0}, method=LOTTERY)
    people = jh.stationary(Rich(TWO, GRID), {"w": 1.0, "tax": 0.0}, method=LOTTERY)
    with pytest.raises(jh.SolveError, match=r"At date 7: .*different budgets"):
        jh.transition(people, {"tax": 0.02 * (np.arange(12) == 7)})


class OwnHours(jh.LaborSupply):
    pass


@pytest.mark.slow
def test_a_choice_of_hours_is_one_budget():
    household = OwnHours(beta=0.95, gamma=2.0, frisch=1.0, disutility=1.0, income=TWO, grid=GRID)
    assert jh.stationary(household, PRICES, method=LOTTERY).ok


class Impatient(jh.ConsumptionSaving):
    """Discounts by a further 0.9 in a step of its own, and reports one more variable."""

    def backward(self, expected_marginal_value, inputs, interpolation):
        decision = super().backward(0.9 * expected_marginal_value, inputs, interpolation)
        return dataclasses.replace(decision, variables={**decision.variables, "doubled": 2 * decision.savings})


@pytest.mark.parametrize("method", [LOTTERY, pytest.param(jh.DEGM(), marks=pytest.mark.slow)], ids=["lottery", "degm"])
@pytest.mark.parametrize(
    "wrap",
    [
        pytest.param(lambda h: jh.Types([h, h]), marks=pytest.mark.slow),
        pytest.param(lambda h: jh.LifeCycle(h, survival=[0.9, 0.9, 0]), marks=pytest.mark.slow),
        lambda h: jh.LifeCycle(jh.Types([h, h]), survival=[0.9, 0.9, 0]),
    ],
)
def test_a_step_of_ones_own_is_kept_inside_types_and_life_cycles(wrap, method):
    own, same = (
        kind(beta=beta, gamma=2.0, income=TWO, grid=GRID)
        for kind, beta in ((Impatient, 0.95), (jh.ConsumptionSaving, 0.9 * 0.95))
    )
    found, expected = (jh.stationary(wrap(h), PRICES, method=method) for h in (own, same))
    assert_allclose(m.mean(found, "doubled"), 2 * m.mean(expected, "savings"), rtol=1e-8)
    assert_allclose(found.policy["consumption"], expected.policy["consumption"], rtol=1e-8)


class Glowing(jh.OneAssetHousehold):
    glow: float
    income: jh.MarkovChain
    grid: jax.Array

    def endogenous_assets(self, expected_marginal_value, inputs):
        return 1 / (expected_marginal_value + self.glow / (self.grid + 0.1)) + self.grid - 1

    def outcomes(self, savings, inputs):
        return {"consumption": self.grid + 1 - savings, "marginal_value": 1 / (self.grid + 1 - savings)}


def test_a_warm_glow_leaves_a_bequest():
    """`log c0 + log c1 + glow log(b + 0.1)` with incomes of one gives `b = 2.1 glow / (2 + glow) - 0.1`."""

    def bequest(glow):
        household = Glowing(0.0, jh.MarkovChain([1.0], [[1.0]]), np.linspace(0, 5, 51))
        life = jh.LifeCycle(household, survival=[1.0, 0.0], profiles={"glow": jnp.array([0, glow])})
        return m.mean(jh.stationary(life, {}, method=LOTTERY).cohort(1), "savings")

    found = jh.jit(jax.vmap(jax.value_and_grad(bequest)))(jnp.array([1.0, 0.0]))
    assert_allclose(found, [[0.6, 0], [4.2 / 9, 0]], atol=1e-7)


class Hoards(jh.ConsumptionSaving):
    def last_period(self, inputs):
        savings = jnp.broadcast_to(self.grid / 2, self.shape)
        outcomes = self.outcomes(savings, inputs)
        return jh.Decision(savings, outcomes.pop("marginal_value"), {"consumption": outcomes["consumption"]})


@pytest.mark.slow
def test_a_last_period_of_ones_own_ends_a_life():
    life = jh.LifeCycle(Hoards(beta=0.9, gamma=2.0, income=TWO, grid=GRID), survival=[1, 1, 0])
    old = jh.stationary(life, PRICES).cohort(2)
    assert_allclose(m.mean(old, "savings"), m.mean(old, "assets") / 2, rtol=1e-10)


def test_newborns_keep_the_shares_of_types():
    one = jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=TWO, grid=GRID)
    life = jh.LifeCycle(jh.Types([one, one], shares=[0.3, 0.7]), survival=[1, 0], newborn_state=1)
    for shares in ([0.3, 0.7], [0.6, 0.4]):
        changed = eqx.tree_at(lambda life: life.household.shares, life, jnp.array(shares))
        born = jh.stationary(changed, PRICES, method=LOTTERY).cohort(0).mass.sum(axis=1)
        assert_allclose(born, [0, shares[0], 0, shares[1]], atol=1e-15)
    with pytest.raises(jh.SolveError, match="states of each type count from 0 to 1"):
        jh.LifeCycle(life.household, survival=[1, 0], newborn_state=3)


class Hump(jh.Household):
    """Earns an extra return of up to `premium` on middling wealth, and interpolates for itself."""

    beta: float
    premium: float
    income: jh.MarkovChain
    grid: jax.Array

    def cash(self, inputs):
        extra = 30 * self.premium * (jnp.tanh(self.grid / 30 - 2) + jnp.tanh(2.0))
        return (1 + inputs["r"]) * self.grid + extra + self.income.states[:, None]

    def decide(self, savings, inputs):
        consumption, gross = (
            self.cash(inputs) - savings,
            1 + inputs["r"] + self.premium / jnp.cosh(self.grid / 30 - 2) ** 2,
        )
        return jh.Decision(savings, gross * consumption**-2, {"consumption": consumption})

    def backward(self, expected_marginal_value, inputs, interpolation):
        knots = (self.beta * expected_marginal_value) ** -0.5 + self.grid
        read = jax.vmap(lambda cash, knots: jnp.interp(cash, knots, self.grid, right="extrapolate"))
        return self.decide(read(self.cash(inputs), knots), inputs)

    def last_period(self, inputs):
        return self.decide(0 * self.cash(inputs), inputs)


def test_a_poverty_trap_and_consumption_put_off_for_ever_are_refused():
    income, grid = jh.rouwenhorst(3, persistence=0.9, sd=0.2).levels(), 200 * np.linspace(0, 1, 100) ** 2

    def solved(beta, premium, r):
        return jh.stationary(Hump(beta, premium, income, grid), {"r": r}, method=LOTTERY, throw=False)

    assert solved(0.95, 0.02, 0.02).ok
    trapped = solved(0.95, 0.05, 0.02)
    assert trapped.status == jh.Status.NO_STATIONARY_DISTRIBUTION and "not unique" in trapped.message
    statuses = {int(solved(beta, 0.0, -0.05).status) for beta in np.linspace(1.06, 2, 10)}
    assert statuses <= {jh.Status.POLICY_NOT_CONVERGED, jh.Status.NO_OPTIMAL_POLICY}
    # Whether the solver comes to rest where only rounding is consumed is a matter of chance, so that is set up here.
    miser = Hump(1.1, 0.0, income, grid)
    starving = miser.decide(miser.cash({"r": -0.05}) * (1 - 1e-14), {"r": -0.05})
    assert status_of(consumption_checks(starving)) == jh.Status.NO_OPTIMAL_POLICY
