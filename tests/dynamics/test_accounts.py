"""Nothing is made or lost when a parameter moves, and an economy that breaks its own identities fails."""

import dataclasses
import inspect

import jax
import numpy as np
import pytest
from cases import iid
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.core.parameters import named_parameters, with_parameters

HORIZON = 40
DECAY = np.append(0.6 ** np.arange(HORIZON - 2), [0.0, 0.0])
LOTTERY = jh.Lottery()
TWO = jh.MarkovChain([0.15, 1.0], [[0.5, 0.5], [0.05, 0.95]])
GRID = jh.grids.geometric(0.0, 400.0, 50)
FIRM = {"alpha": 0.36, "delta": 0.08}


def three():
    return jh.rouwenhorst(3, persistence=0.9, sd=0.5).levels()


def saver(beta=0.9, income=TWO, **options):
    return jh.ConsumptionSaving(beta=beta, gamma=2.0, income=income, grid=GRID, **options)


def growing(**options):
    shocks = {"transitory": iid(0.6, 1.4), "permanent": iid(0.95, 1.05), "grid": jh.grids.geometric(0.0, 1e4, 60)}
    return jh.PermanentIncome(beta=0.9, gamma=2.0, growth=1.01, death=0.1, **shocks, **options)


HOUSEHOLDS = {
    "ConsumptionSaving": lambda: saver(death=0.05),
    "ConsumptionSaving with risky returns": lambda: saver(
        iid(0.88, 0.9), returns=iid(0.5, 1.5), death=0.05, annuities=False, newborn_assets=0.3
    ),
    "LaborSupply": lambda: jh.LaborSupply(beta=0.9, gamma=2.0, frisch=0.5, disutility=1.0, income=TWO, grid=GRID),
    "PermanentIncome": growing,
    "PermanentIncome with a trend": lambda: growing(trend=1.005, income=TWO),
    "EpsteinZin": lambda: jh.EpsteinZin(beta=0.9, gamma=4.0, eis=0.7, income=TWO, grid=GRID),
    "DiscreteChoice": lambda: jh.DiscreteChoice(
        saver(), taste_scale=2.0, costs=[[0.1, 1.0], [0.1, 0.5]], input_profiles={"w": [0.6, 1.0]}
    ),
    "Types": lambda: jh.Types([saver(death=0.05), saver(0.85, iid(0.5, 1.2), death=0.1)], shares=[0.6, 0.4]),
    "LifeCycle": lambda: jh.LifeCycle(saver(), survival=[0.9, 0.9, 0.0], earnings_profile=[2.0, 1.0, 0.2]),
}
ECONOMIES = {
    "Aiyagari": lambda h, gap: jh.Aiyagari(h, **FIRM, gap=gap),
    "Huggett": lambda h, gap: jh.Huggett(h, bonds=0.5, gap=gap),
    "FixedPrices": lambda h, gap: jh.FixedPrices(h, {"r": 0.02, "w": 1.0}),
}
SMALL = {"nodes": 60, "states": 3, "return_states": 3, "shock_nodes": 2}
CASES = [f"{economy} of {household}" for economy in ECONOMIES for household in HOUSEHOLDS] + jh.models.__all__
# Their budgets have other terms, and their own files test them.
APART = {"TwoAsset", "RiskyShare", "two_asset_hank"}
CASES = [case for case in CASES if case not in APART]
# Room for a nudge: stable dynamics, and a top that nobody reaches.
ROOMY = {"huggett": {"limit": -1.0}, "investment_risk": {"top": 3000.0}}
FIXED = ("grid", "shares", "initial", "survival", "population_growth")


def build(case):
    if " of " not in case:
        model = getattr(jh.models, case)
        small = {name: x for name, x in SMALL.items() if name in inspect.signature(model).parameters}
        return model(**small, **ROOMY.get(case, {}))
    economy, household = case.split(" of ")
    household = HOUSEHOLDS[household]()
    return ECONOMIES[economy](household, "external" if household.resource_gap() else None)


def test_every_shipped_household_and_economy_has_a_case():
    classes = [
        x for x in (getattr(jh, name) for name in jh.__all__) if inspect.isclass(x) and not inspect.isabstract(x)
    ]
    assert {x.__name__ for x in classes if issubclass(x, jh.Household | jh.LifeCycle)} <= set(HOUSEHOLDS) | APART
    assert {x.__name__ for x in classes if issubclass(x, jh.Economy)} == set(ECONOMIES)


def nudge(name, value):
    """A small change that leaves the parameter valid."""
    if name.endswith("transition"):
        return 0.02 * (np.eye(1, len(value)) - value) * (not name.endswith("permanent.transition"))
    if name.endswith("next_status"):
        return 0.02 * (0.5 - value)
    if name.endswith("newborn_shares"):
        return 0.02 * (np.eye(1, len(value))[0] - value)
    if name.endswith("permanent.states"):
        return 0.2 * (value - 1)
    if name.endswith(("beta", "growth", "trend", "beta.states")):
        return -0.002 * value
    return np.where(value == 0, 1e-3, 0.02 * value)


def survivors_savings(people):
    """What the next date's mean assets must be, written out."""
    household, mass = people.household, np.asarray(people.mass)
    if isinstance(household, jh.LifeCycle):
        saved = np.sum(mass * np.minimum(people.decision.savings, people.grid[-1]), axis=(1, 2)) @ household.survival
        born = 0.0 if household.newborn_assets is None else household.shares[0] * household.newborn_assets
        return saved / (1 + (household.population_growth or 0)) + born
    mortality, trend, growth = household.mortality(people.inputs), household.income_trend(), household.income_growth()
    death, newborn = (0.0, 0.0) if mortality is None else mortality
    born = np.sum(household.chain.stationary[:, None] * death * newborn / (1 if trend is None else growth * trend))
    saved = np.minimum(people.decision.savings, people.grid[-1])
    return np.sum(mass * (1 - death) * saved) / (1 if trend is None else trend) + born


def cut_at_top(people):
    """The savings that the top of the grid takes away. Firms count on them, so they are missed a date later."""
    if isinstance(people, jh.Generations):
        return 0.0 * people.grid[0]
    trend = people.household.income_trend()
    return (people.mass * (people.decision.savings - people.grid[-1]).clip(0)).sum() / (1 if trend is None else trend)


def accounts_of(solved, path):
    """The largest gaps in the goods market and between assets and savings, as shares of their levels."""
    before = [solved.population, *(getattr(x, "population", x) for x in map(path.population, range(6)))]
    assets = np.abs(path.values["assets"][:7] - np.array([survivors_savings(people) for people in before]))
    closed = "goods_market" in solved.values and getattr(solved.economy, "gap", None) is None
    goods = 0.0
    if closed:
        cut = np.append(cut_at_top(solved.population), path.each_date(cut_at_top)[:-1])
        steady = solved.values["goods_market"] - (1 + solved.values["r"]) * cut[0]
        goods = np.abs(path.values["goods_market"] - (1 + path.values["r"]) * cut - steady) / solved.values["Y"]
    return np.max(goods), np.max(assets) / np.sum(solved.population.mass * np.abs(solved.population.grid))


def marks_of(case):
    """The cases share nothing, so each is a group of its own."""
    return (
        pytest.mark.usage if case == "Aiyagari of PermanentIncome" else pytest.mark.xdist_group(case.replace(" ", ""))
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", [pytest.param(case, marks=marks_of(case)) for case in CASES])
def test_every_parameter_keeps_the_accounts_or_is_refused_by_name(case):
    economy, method = build(case), jh.Lottery(tail="truncate")
    if economy.household.stationary_only():
        with pytest.raises(jh.SolveError, match="steady state only"):
            jax.eval_shape(lambda: jh.transition(jh.equilibrium(economy, method=method)))
        return
    solved = jh.equilibrium(economy, method=method)
    levels = {name: np.asarray(x) for name, x in named_parameters(economy).items()}
    is_normalized = solved.population.has_permanent_income
    fixed = (*FIXED, "gamma") if is_normalized else FIXED
    for name in [name for name in levels if name.split(".")[-1] in fixed]:
        with pytest.raises(jh.SolveError, match=f"'{name}' cannot vary"):
            jh.transition(solved, {name: np.stack([levels.pop(name)] * HORIZON)})
    if case == "cyclical_unemployment":
        with pytest.raises(jh.SolveError, match="cannot vary"):
            jh.transition(solved, {"household.income.transition": [levels.pop("household.income.transition")]})
        del levels["household.income.states"]  # they only mark who has a job
    if case == "stochastic_beta":  # an efficiency of exactly zero marks those who produce at home
        del levels["household.income.states"]
    # One compiled program serves every parameter: each has a path, and all but one stand still.
    still = {name: np.stack([x] * HORIZON) for name, x in levels.items()}
    options = {"horizon": HORIZON, "horizon_tolerance": np.inf}
    for name, value in levels.items():
        change = nudge(name, value)
        passing = jh.transition(solved, still | {name: value + np.multiply.outer(DECAY, change)}, **options)
        final = jh.equilibrium(with_parameters(economy, {name: value + change}), method=method)
        for path in (passing, jh.transition(solved, final=final, **options)):
            assert_allclose(accounts_of(solved, path), 0, atol=2e-7, err_msg=name)

    for name in [name for name in levels if name.endswith(("transition", "next_status", "permanent.states"))]:
        with pytest.raises(jh.SolveError, match=f"every entry of '{name}'"):
            jh.jacobians(solved, [name], horizon=HORIZON)
        del levels[name]
    levels.pop("household.newborn_shares", None)
    found = jh.jacobians(solved, list(levels), horizon=HORIZON)
    for name, value in levels.items():
        step = 1e-7
        moved = value + np.multiply.outer(step * DECAY, np.ones_like(value))
        paths = (jh.transition(solved, still | {name: x}, **options) for x in (moved, still[name]))
        after, before = (path.values for path in paths)
        for outcome in {"assets", "savings", "goods_market"} & set(found):
            slope = (after[outcome] - before[outcome]) / step
            scale = max(np.max(np.abs(after["savings"] - before["savings"])) / step, abs(1 + solved.population.grid[1]))
            assert_allclose(
                found[outcome][name] @ DECAY, slope, rtol=0, atol=5e-3 * scale, err_msg=f"{outcome}, {name}"
            )
        # What the grid's top cuts off is lost to the goods market, and moves with the parameters.
        if "goods_market" in found and getattr(economy, "gap", None) is None and cut_at_top(solved.population) < 1e-9:
            assert np.max(np.abs(found["goods_market"][name])) < 1e-5 * max(np.max(np.abs(found["C"][name])), 1), name


@pytest.fixture(scope="module")
def indebted():
    household = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=three(), grid=jh.grids.geometric(0.0, 100.0, 60))
    return jh.equilibrium(jh.Huggett(household, bonds=1.0), method=LOTTERY)


ISSUE = 0.1 * 0.8 ** np.arange(100)


def test_the_proceeds_of_new_debt_reach_households(indebted):
    path = jh.transition(indebted, {"bonds": 1 + ISSUE})
    assert_allclose(path.values["C"], 1, rtol=1e-8)
    assert_allclose(path.values["r"][0] - indebted.values["r"], 0.013331, rtol=0.02)  # that of a fine grid

    linear = jh.transition(indebted, {"bonds": 1 + ISSUE}, linear=True).values["r"] - indebted.values["r"]
    rule = jh.perturb(indebted, {"bonds": jh.Shock(sd=0.1, persistence=0.8)})
    assert_allclose(rule.response("bonds")["r"][:40], linear[:40], atol=1e-8)


@pytest.mark.slow
def test_a_path_restarts_with_the_debt_that_households_hold(indebted):
    path = jh.transition(indebted, {"bonds": 1 + ISSUE})
    rest = jh.transition(indebted, {"bonds": 1 + 0.8**3 * ISSUE}, initial=path.population(3))
    assert_allclose(rest.values["C"], 1, rtol=1e-8)
    given = {"r": path.values["r"][2], "bonds": 1 + ISSUE[2]}
    rest = jh.transition(indebted, {"bonds": 1 + 0.8**3 * ISSUE}, initial=path.population(3), past=given)
    assert_allclose(rest.values["r"][:40], path.values["r"][3:43], atol=1e-8)


@pytest.mark.slow
def test_labour_follows_employment_along_a_list_of_chains():
    solved = jh.equilibrium(jh.Aiyagari(saver(), **FIRM), method=LOTTERY)
    chains = [jh.MarkovChain(TWO.states, [[0.5, 0.5], [p, 1 - p]]) for p in 0.05 + 0.05 * 0.7 ** np.arange(80)]
    path = jh.transition(solved, {"household.income": chains})
    assert_allclose(path.values["L"][:2], [0.922727, 0.884091], atol=1e-6)
    assert_allclose(path.values["goods_market"], 0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["household.death", "household.growth", "household.trend", "household.income.states"])
def test_three_routes_to_first_order_agree(name):
    solved = jh.equilibrium(jh.Aiyagari(growing(trend=1.005, income=TWO), **FIRM), method=LOTTERY)
    level, shock = named_parameters(solved.economy)[name], 1e-3 * 0.6 ** np.arange(200)
    path = jh.transition(solved, {name: level + np.multiply.outer(shock, np.ones(level.shape))}, linear=True)
    response = jh.perturb(solved, {name: jh.Shock(sd=1e-3, persistence=0.6)}).response(name)
    matrices = jh.jacobians(solved, [name], horizon=200)
    moving = jh.impulse_responses(solved, {name: jh.Shock(sd=1e-3, persistence=0.6)}, ["K", "L", "C"], horizon=200)
    assert_allclose(path.values["goods_market"], 0, atol=1e-8)
    for value in ("K", "L", "C"):
        assert_allclose(response[value][:40], path.values[value][:40] - solved.values[value], atol=1e-8)
        assert_allclose(response[value][:40], (matrices[value][name] @ shock)[:40], atol=1e-8)
        assert_allclose(response[value][:40], moving[value][name], atol=1e-8)


@pytest.mark.slow
def test_a_path_with_deaths_restarts_from_one_of_its_dates():
    solved = jh.equilibrium(jh.Aiyagari(saver(death=0.02), **FIRM), method=LOTTERY)
    deaths = 0.02 + 0.02 * 0.6 ** np.arange(103)
    path = jh.transition(solved, {"household.death": deaths[:100]})
    rest = jh.transition(solved, {"household.death": deaths[3:]}, initial=path.population(3))
    assert_allclose(rest.values["K"][:40], path.values["K"][3:43], rtol=1e-8)
    with pytest.raises(jh.SolveError, match="At date 3: death is a probability"):
        jh.transition(solved, {"household.death": np.where(np.arange(100) == 3, 1.5, 0.02)})


@pytest.mark.slow
def test_the_shares_of_immortal_types_cannot_change():
    def solve(share):
        return jh.equilibrium(jh.Aiyagari(jh.Types([saver(), saver(0.85)], shares=[share, 1 - share]), **FIRM))

    with pytest.raises(jh.SolveError, match=r"'household\.shares' cannot vary"):
        jh.transition(solve(0.5), final=solve(0.51), horizon=HORIZON)


class Treasury(jh.Economy):
    """`carried` is the share of a change in debt that the budget remembers, and `waste` is taxed for nothing."""

    household: jh.Household
    debt: float = 1.0
    carried: float = 1.0
    waste: float = 0.0

    def guess(self):
        return {"r": 0.0}

    def inputs(self, past, now):
        owed = self.debt + self.carried * (self.previous_period.debt - self.debt)
        return {"r": past["r"], "w": 1.0, "transfer": self.debt - (1 + past["r"]) * owed - self.waste}

    def conditions(self, past, now, future, totals):
        return {"bonds": totals["savings"] - self.debt}

    def identities(self, past, now, future, totals):
        return {"goods": totals["earnings"] - totals["consumption"]}


def test_a_broken_identity_fails_the_steady_state_and_every_kind_of_dynamics(indebted):
    sound = Treasury(indebted.economy.household)
    with pytest.raises(jh.SolveError, match=r"'goods' of Treasury is broken in the steady state: it is 0\.001,"):
        jh.equilibrium(dataclasses.replace(sound, waste=1e-3), method=LOTTERY)
    right, wrong = (jh.equilibrium(dataclasses.replace(sound, carried=x), method=LOTTERY) for x in (1.0, 0.0))
    for use in (
        lambda solved: jh.transition(solved, {"debt": 1 + 0.1 * DECAY}, horizon_tolerance=1.0),
        lambda solved: jh.jacobians(solved, ["debt"], horizon=HORIZON, outputs=["r"]),
        lambda solved: jh.autocovariances(solved, {"debt": jh.Shock(sd=1e-3, persistence=0.5)}, "r", horizon=HORIZON),
        lambda solved: jh.perturb(solved, {"debt": jh.Shock(sd=1e-3, persistence=0.5)}),
    ):
        use(right)
        with pytest.raises(jh.SolveError, match="'goods' of Treasury is broken at date 0") as failure:
            use(wrong)
        assert failure.value.status == jh.Status.IDENTITY_BROKEN


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.DEGM(), jh.DEGM(form="policy"), jh.Lottery(tail="truncate")], ids=str)
def test_the_methods_own_error_breaks_no_identity(method):
    top = 8.0 if method.tail else 60.0
    household = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=three(), grid=jh.grids.geometric(0.0, top, 25))
    solved = jh.equilibrium(Treasury(household), method=method)
    for linear in (False, True):
        assert jh.transition(solved, {"debt": 1 + ISSUE}, linear=linear).ok
    assert np.isfinite(jh.jacobians(solved, ["debt", "household.beta"], horizon=HORIZON)["r"]["debt"]).all()
    assert jh.perturb(solved, {"debt": jh.Shock(sd=0.02, persistence=0.5)}, order=2 if method == jh.DEGM() else 1).order


class Wasteful(jh.ConsumptionSaving):
    """Pays a tax that the economy knows nothing of."""

    def earnings(self, inputs):
        return 0.9 * super().earnings(inputs)


@pytest.mark.slow
def test_a_users_household_may_leave_a_gap_in_a_shipped_economy():
    household = Wasteful(beta=0.9, gamma=2.0, income=TWO, grid=GRID)
    solved = jh.equilibrium(jh.Aiyagari(household, **FIRM), method=LOTTERY)
    assert_allclose(solved.values["goods_market"], 0.1 * 0.64 * solved.values["Y"], rtol=1e-6)
    assert jh.transition(solved, {"productivity": 1 + 0.01 * DECAY}, horizon_tolerance=1.0).ok


@pytest.mark.slow
def test_capital_that_households_do_not_hold_is_refused():
    solved = jh.equilibrium(jh.Aiyagari(saver(), **FIRM), method=LOTTERY)
    with pytest.raises(jh.SolveError, match="'goods_market' of Aiyagari is broken at date 0"):
        jh.transition(solved, past={"K": 0.9 * solved.values["K"]}, horizon=100)


class LateInterest(jh.Economy):
    """Its government pays this period's rate on 2% of its old debt, and its households receive the last one's."""

    household: jh.Household
    debt: float

    def guess(self):
        return {"r": 0.0}

    def inputs(self, past, now):
        owed = (1 + 0.98 * past["r"] + 0.02 * now["r"]) * self.previous_period.debt
        return {"r": past["r"], "w": 1.0, "transfer": self.debt - owed}

    def conditions(self, past, now, future, totals):
        return {"bonds": totals["savings"] - self.debt}

    def identities(self, past, now, future, totals):
        return {"goods": totals["earnings"] - totals["consumption"]}


@pytest.mark.slow
@pytest.mark.parametrize("linear", [False, True])
def test_a_slip_of_timing_is_refused_after_a_small_shock(linear):
    income = jh.rouwenhorst(3, persistence=0.9, sd=0.5).levels()
    household = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 80.0, 60))
    solved = jh.equilibrium(LateInterest(household, debt=1.0))
    with pytest.raises(jh.SolveError, match="identity 'goods'"):
        jh.transition(solved, {"debt": 1 + 1e-3 * 0.8 ** np.arange(100)}, linear=linear)
