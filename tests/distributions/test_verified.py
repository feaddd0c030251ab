"""A stationary distribution is that of the household's own moves, or it is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import standard
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.households.moves import Save, Switch

m = jh.moments
PRICES = {"r": 0.02, "w": 1.0}


def by_elimination(transition):
    """The stationary distribution by Grassmann, Taksar and Heyman's method, which never subtracts."""
    rates = np.array(transition)
    for k in range(len(rates) - 1, -1, -1):
        if rates[k, :k].sum() == 0:  # nobody returns to the states before this one
            break
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    mass = np.eye(len(rates))[k]
    for j in range(k + 1, len(rates)):
        mass[j] = mass[:j] @ rates[:j, j]
    return mass / mass.sum()


def lottery(savings, grid):
    return np.stack([np.interp(savings, grid, node) for node in np.eye(len(grid))], axis=-1)


def saving_matrix(savings, grid, transition):
    return np.einsum("eab,ef->eafb", lottery(savings, grid), transition).reshape(savings.size, -1)


def sectors(cost):
    income = jh.rouwenhorst(3, persistence=0.9, sd=0.4).levels()
    saver = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 100.0, 50))
    return jh.DiscreteChoice(saver, taste_scale=0.16, costs=[[0, cost], [cost, 0]], input_profiles={"w": [1, 1.03]})


def test_sectors_that_almost_nobody_leaves_are_refused():
    with pytest.raises(jh.SolveError, match="almost nobody moves between status") as failure:
        jh.stationary(sectors(4.796), PRICES)
    assert failure.value.status == jh.Status.DISTRIBUTION_NOT_CONVERGED


def test_the_share_of_a_sector_is_right_or_refused_at_any_cost_of_moving():
    solved = [jh.stationary(sectors(cost), PRICES, throw=False) for cost in (0.5, 1.5, 2.5, 3.0, 3.5, 4.0)]
    assert solved[0].ok and solved[1].ok
    for people in filter(lambda people: people.ok, solved):
        chance, savings = people.policy["probability"], lottery(people.policy["savings"], people.grid)
        moves = np.einsum("sdea,sdeab,ef->seadfb", chance, savings, people.household.chain.transition)
        exact = by_elimination(moves.reshape(300, 300)).reshape(2, -1)
        assert_allclose(m.mean(people, "status"), exact[1].sum(), atol=1e-5)


class NearlyTrapped(jh.Household):
    """Saves far more above assets of 3.1, a point which only rare incomes take it across."""

    income: jh.MarkovChain
    grid: jax.Array

    def backward(self, expected_marginal_value, inputs, interpolation):
        return self.last_period(inputs)

    def last_period(self, inputs):
        cash = self.grid + 2 * self.income.states[:, None] + 4 * jax.nn.sigmoid((self.grid - 3.1) / 0.3)
        return jh.Decision(cash / 2, 2 / cash, {"consumption": cash / 2})


@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()], ids=["Lottery", "DEGM"])
def test_a_near_trap_is_right_or_refused(method):
    for rare in (0.1, 0.03, 0.01, 0.001):
        chances = [rare, 0.25 - rare, 0.5, 0.25 - rare, rare]
        income = jh.MarkovChain([0.02, 0.4, 0.5, 0.6, 1.2], [chances] * 5)
        household = NearlyTrapped(income, np.linspace(0.05, 9, 200))
        people = jh.stationary(household, {}, method=method, throw=False)
        moves = np.tensordot(chances, lottery(household.last_period({}).savings, household.grid), 1)
        exact = by_elimination(moves) @ household.grid
        if people.ok or rare == 0.1:
            assert_allclose([people.mass.sum(), people.totals()["assets"]], [1, exact], rtol=1e-4)
        else:
            assert people.status == jh.Status.DISTRIBUTION_NOT_CONVERGED


class Firm(jh.Household):
    """Keeps half of its cash. In the lowest four states it exits, and an entrant takes over its assets."""

    income: jh.MarkovChain
    grid: jax.Array
    entrants: jax.Array
    lists_moves = True

    def backward(self, expected_marginal_value, inputs, interpolation):
        return self.last_period(inputs)

    def last_period(self, inputs):
        cash = self.grid + self.income.states[:, None]
        exits = jnp.broadcast_to(1.0 * (np.arange(9) < 4)[:, None], cash.shape)
        return jh.Decision(cash / 2, 2 / cash, {"exits": exits})

    def replacement(self):
        return jnp.where(np.arange(9)[:, None] < 4, self.entrants, jnp.eye(9))

    def period_moves(self, decision, inputs):
        return Save.of([decision.savings], [self.grid]), Switch(self.replacement())


def firm(kind=Firm, tilt=0.0):
    entrants = jax.nn.softmax(tilt * np.arange(9))
    return kind(jh.rouwenhorst(9, persistence=0.8, sd=0.4).levels(), np.linspace(0, 4, 20), entrants)


def exact_firms(household):
    transition = household.replacement() @ household.income.transition
    return by_elimination(saving_matrix(household.last_period({}).savings, household.grid, transition)).reshape(9, -1)


def test_a_switch_among_exogenous_states_changes_their_shares():
    people, exact = jh.stationary(firm(), {}, method=jh.Lottery()), exact_firms(firm())
    assert_allclose(people.mass, exact, atol=1e-10)
    assert_allclose(m.mean(people, "exits"), exact[:4].sum(), rtol=1e-9)
    assert people.totals()["exits"] < firm().income.stationary[:4].sum() - 0.05


@pytest.mark.slow
def test_the_exit_rate_has_its_derivative_and_stays_on_a_path():
    def exits(tilt):
        return jh.stationary(firm(tilt=tilt), {}, method=jh.Lottery()).totals()["exits"]

    up, down = (exact_firms(firm(tilt=tilt))[:4].sum() for tilt in (1e-5, -1e-5))
    assert_allclose(jh.jit(jax.grad(exits))(0.0), (up - down) / 2e-5, rtol=1e-6)
    people = jh.stationary(firm(), {}, method=jh.Lottery())
    path = jh.transition(people, {"entrants": np.tile(firm().entrants, (3, 1))}, horizon=5)
    assert_allclose(path.values["exits"], exits(0.0), rtol=1e-9)


class Worker(Firm):
    """Saves a fifth of its cash. In the lowest four states it draws a new one."""

    def last_period(self, inputs):
        cash = (1 + inputs["r"]) * self.grid + inputs["w"] * self.income.states[:, None]
        return jh.Decision(cash / 5, 1 / cash, {"consumption": 0.8 * cash})


class ReportingWorker(Worker):
    def last_period(self, inputs):
        decision = super().last_period(inputs)
        labor = jnp.broadcast_to(self.income.states[:, None], self.shape)
        return jh.Decision(decision.savings, decision.marginal_value, decision.variables | {"effective_labor": labor})


def test_an_economy_cannot_take_the_chains_mean_for_labour_if_a_switch_changes_it():
    def solved(household, **options):
        economy = jh.Aiyagari(household, alpha=0.36, delta=0.08, **options)
        return jh.equilibrium(economy, method=jh.Lottery(), guess={"K": 0.2}).values

    labor = exact_firms(firm()).sum(axis=1) @ firm().income.states
    with pytest.raises(jh.SolveError, match=f"mean_efficiency.. is 1, .* make it {labor:.6g}"):
        solved(firm(Worker))
    capital = (0.2 / (1 - 0.2 * 0.92)) ** (1 / 0.64) * labor  # from K = (Y + (1 - delta) K) / 5
    for values in (solved(firm(Worker), labor=labor), solved(firm(ReportingWorker))):
        assert_allclose([values["K"], values["L"]], [capital, labor], rtol=1e-8)


class Miscounting(Firm):
    def period_moves(self, decision, inputs):
        right = Save.of([decision.savings], [self.grid])
        return (Save(right.cell % self.grid.size, right.shares),)


def test_a_cell_that_is_a_nodes_index_is_refused():
    with pytest.raises(jh.SolveError, match="counts through all the flattened states"):
        jh.stationary(firm(Miscounting), {}, method=jh.Lottery())


@pytest.mark.parametrize("method", [jh.Lottery(), jh.DEGM()], ids=["Lottery", "DEGM"])
def test_a_grid_too_coarse_for_a_certain_income_is_refused(method):
    seasons = jh.MarkovChain([0.65, 1.47, 1.39, 1.32], np.roll(np.eye(4), 1, axis=1))
    household = jh.ConsumptionSaving(beta=0.9935, gamma=2.0, income=seasons, grid=jh.grids.geometric(0.0, 50.0, 80))
    with pytest.raises(jh.SolveError, match="many more nodes") as failure:
        jh.stationary(household, {"r": 0.005, "w": 1.0}, method=method)
    assert failure.value.status == jh.Status.GRID_TOO_COARSE


@pytest.mark.slow
def test_a_fine_grid_gives_the_exact_cycle_of_a_certain_income():
    incomes, growth = np.array([1.47, 1.39, 1.32, 0.65]), (0.9935 * 1.005) ** 0.5
    discount = 1.005 ** -np.arange(4)
    consumption = growth ** np.arange(4) * (incomes @ discount) / (growth ** np.arange(4) @ discount)
    savings = np.cumsum((incomes - consumption) * discount) / discount
    seasons = jh.MarkovChain(incomes, np.roll(np.eye(4), 1, axis=1))
    household = jh.ConsumptionSaving(beta=0.9935, gamma=2.0, income=seasons, grid=np.linspace(0, 2, 1000))
    people = jh.stationary(household, {"r": 0.005, "w": 1.0}, method=jh.Lottery())
    assert_allclose([m.mass_at_limit(people), m.mean(people, "assets")], [0.25, savings.mean()], rtol=1e-4)


def test_noise_in_the_masses_does_not_move_the_mean_on_a_vast_grid():
    income = jh.rouwenhorst(3, persistence=0.9, sd=0.4).levels()
    household = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 1e16, 600))
    people = jh.stationary(household, PRICES, method=jh.Lottery())
    grid = people.grid[:100]  # nobody saves past it
    exact = by_elimination(saving_matrix(people.policy["savings"][:, :100], grid, income.transition))
    assert_allclose(m.mean(people, "assets"), exact.reshape(3, -1).sum(axis=0) @ grid, rtol=1e-8)
    with pytest.raises(jh.SolveError, match="Mean assets are not determined") as failure:
        jh.stationary(household, PRICES, method=jh.DEGM(tail="truncate"))
    assert failure.value.status == jh.Status.DISTRIBUTION_NOT_CONVERGED


def test_a_looser_tolerance_is_met_and_an_impossible_one_is_refused():
    household = standard(40, states=3, beta=0.95)
    exact = jh.stationary(household, PRICES)
    loose = jh.stationary(household, PRICES, tolerance=1e-5)
    assert_allclose(loose.totals()["assets"], exact.totals()["assets"], rtol=1e-5)
    assert max(loose.residuals.values()) > max(exact.residuals.values())
    for tolerance in (0.0, 1e-3, np.nan):
        with pytest.raises(jh.SolveError, match="tolerance"):
            jh.stationary(household, PRICES, tolerance=tolerance)
