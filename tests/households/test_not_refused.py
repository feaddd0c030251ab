"""Problems that have a solution get it, however they are written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Taxed
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
PRICES = {"r": 0.02, "w": 1.0}
INCOME = jh.MarkovChain([0.3, 1.0], [[0.5, 0.5], [0.05, 0.95]])
GRID = jh.grids.geometric(0.0, 30.0, 40)


def test_a_limit_that_tightens_with_age():
    income = jh.MarkovChain([0.2, 1.0], [[0.05, 0.95]] * 2)
    saver = jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=income, grid=np.linspace(-1, 3, 161), limit=0.0)
    life = jh.LifeCycle(
        saver,
        survival=[1.0] * 7 + [0.0],
        earnings_profile=[0.4, 0.7, 1.0, 1.1, 1.1, 1.1, 1.1, 1.1],
        profiles={"limit": [-1, -0.75, -0.5, -0.25, 0, 0, 0, 0.0]},
    )
    everyone = jh.stationary(life, {"r": 0.03, "w": 1.0}, method=jh.Lottery())
    savings = [m.mean(everyone.cohort(age), "savings") for age in range(4)]
    assert_allclose(savings, [-0.282839, -0.290605, -0.090686, 0.106595], atol=2e-3)


def test_types_take_an_input_that_is_a_column_over_all_their_states():
    members = [jh.ConsumptionSaving(beta=beta, gamma=2.0, income=INCOME, grid=GRID) for beta in (0.9, 0.95)]
    transfers = np.array([[0.2], [0.0], [0.1], [0.05]])
    together = jh.stationary(jh.Types(members), PRICES | {"transfer": transfers})
    for k, member in enumerate(members):
        alone = jh.stationary(member, PRICES | {"transfer": transfers[2 * k : 2 * k + 2]})
        assert_allclose(together.mass[2 * k : 2 * k + 2], alone.mass / 2, atol=1e-9)


class Losing(jh.Household):
    """Passes back the present value of its earnings less a cost, which is negative."""

    income: jh.MarkovChain
    grid: jax.Array

    def backward(self, expected_value, inputs, interpolation):
        earnings = jnp.broadcast_to(self.income.states[:, None], self.shape)
        return jh.Decision((self.grid + earnings) / 2, earnings - 2 + 0.9 * expected_value, {})

    def last_period(self, inputs):
        return self.backward(jnp.zeros(self.shape), inputs, "linear")


def test_a_step_may_pass_back_a_negative_value():
    people = jh.stationary(Losing(INCOME, GRID), {}, method=jh.Lottery())
    exact = np.linalg.solve(np.eye(2) - 0.9 * INCOME.transition, INCOME.states - 2)
    assert_allclose(people.policy["marginal_value"][:, 0], exact, rtol=1e-9)


class Hoarding(jh.ConsumptionSaving):
    """Keeps half of its cash, at no interest."""

    def backward(self, expected_marginal_value, inputs, interpolation):
        return self.last_period(inputs)

    def last_period(self, inputs):
        cash = self.grid + inputs["w"] * self.income.states[:, None]
        return jh.Decision(cash / 2, 2 / cash, {"consumption": cash / 2})


def test_a_subclass_whose_own_step_ignores_the_rate():
    household = Hoarding(beta=0.95, gamma=2.0, income=INCOME, grid=GRID)
    people = jh.stationary(household, PRICES, method=jh.Lottery())
    assert_allclose(people.totals()["assets"], INCOME.stationary @ INCOME.states, rtol=1e-9)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_a_closure_over_what_is_differentiated_is_refused_in_our_words(wrap):
    def assets(tax):
        class Closing(Taxed):
            def net_earnings(self, inputs):
                return (1 - tax) * self.income.states[:, None]

        return jh.stationary(Closing(0.95, 2.0, INCOME, GRID), {"r": 0.02}, method=jh.Lottery()).totals()["assets"]

    with pytest.raises(jh.SolveError, match="Make that value a field"):
        jax.grad(wrap(assets))(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("chi2", [1.2, 1.5, 1.8])
def test_a_cost_that_bends_sharply_has_the_policy_that_plain_iteration_finds(chi2):
    saver = jh.ConsumptionSaving(
        beta=0.92, gamma=2.0, income=jh.rouwenhorst(3, persistence=0.88, sd=0.6).levels(), grid=GRID[::2]
    )
    cost = jh.ConvexCost(chi0=0.25, chi1=1.0, chi2=chi2)
    household = jh.TwoAsset(saver, illiquid_grid=jh.grids.geometric(0.0, 100.0, 24), adjustment=cost)
    prices = {"r": 0.015, "r_illiquid": 0.03, "w": 1.0}

    @jh.jit
    def iterated(r_illiquid, start):
        inputs = jax.tree.map(jnp.asarray, prices | {"r_illiquid": r_illiquid})
        return jax.lax.fori_loop(0, 600, lambda _, x: household.backward_step(x, inputs, "linear").carried, start)

    people = jh.stationary(household, prices)
    cold = jnp.ones(household.carried_shape) / (1 + household.grid[:, None])
    for rate in (0.0, 0.06):
        assert_allclose(iterated(0.03, iterated(rate, cold)), people.decision.carried, atol=1e-6)
