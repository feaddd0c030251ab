"""Every cell of the tables in docs/combinations.md: each works, or refuses for the reason given there."""

import functools
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Needy, iid
from moments import obvious
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
BETA, STEP = 0.92, 1e-6
DECAY = 0.6 ** np.arange(120)
INCOME = jh.MarkovChain([0.4, 1.3], [[0.7, 0.3], [0.15, 0.85]])
GRID = jh.grids.geometric(0.0, 1000.0, 250, pivot=1.0)
COMMON = {"gamma": 2.0, "income": INCOME, "grid": GRID}


def plain(beta, **options):
    return jh.ConsumptionSaving(beta=beta, **COMMON | options)


HOUSEHOLDS = {
    "ConsumptionSaving": plain,
    # Returns that are iid with mean one do add up, so the goods market is still a check.
    "ConsumptionSaving(returns=)": lambda beta: plain(beta, returns=iid(0.0, 2.0)),
    "ConsumptionSaving(death=)": lambda beta: plain(beta, death=0.1),
    "LaborSupply": lambda beta: jh.LaborSupply(beta=beta, frisch=0.5, disutility=1.0, **COMMON),
    "Types": lambda beta: jh.Types([plain(beta), plain(0.85)], shares=[0.6, 0.4]),
    "PermanentIncome": lambda beta: jh.PermanentIncome(
        beta=beta,
        gamma=2.0,
        transitory=iid(0.5, 1.5),
        permanent=iid(0.95, 1.05),
        growth=1.01,
        death=0.1,
        grid=GRID,
    ),
    "LifeCycle": lambda beta: jh.LifeCycle(
        plain(beta), survival=[0.98] * 11 + [0.0], earnings_profile=[1.2] * 8 + [0.5] * 4
    ),
    "OneAssetHousehold": lambda beta: Needy(beta=beta, needs=0.1, **COMMON),
}
METHODS = {"Lottery()": jh.Lottery(), "DEGM()": jh.DEGM(), 'Lottery(tail="pareto")': jh.Lottery(tail="pareto")}


def solve(household, method, beta=BETA):
    gap = "external" if "returns" in household else None
    return jh.equilibrium(
        jh.Aiyagari(HOUSEHOLDS[household](beta), alpha=0.3, delta=0.1, gap=gap), method=METHODS[method]
    )


solved_once = functools.cache(solve)


def consumption(household):
    return "normalized_consumption" if household == "PermanentIncome" else "consumption"


def outcome(household, method, beta):
    solved = solve(household, method, beta)
    return jnp.log(solved.values["K"]) + m.gini(solved.population, consumption(household))


@functools.cache
def batch(household, method):
    with_slope = jax.value_and_grad(functools.partial(outcome, household, method))
    return jh.jit(jax.vmap(with_slope))(jnp.array([BETA, -1.0, BETA - 0.01]))


def check_equilibrium(household, method):
    values = solved_once(household, method).values
    assert abs(values["goods_market"]) < 1e-7
    assert_allclose(values["K"], solved_once(household, "Lottery()").values["K"], rtol=0.01)


def check_moments(household, method):
    people, name = solved_once(household, method).population, consumption(household)
    heads, close = people if household == "LifeCycle" else people.by_head(), 5e-3 if method == "DEGM()" else 1e-7
    x, mass = obvious.flat(heads, name), np.ravel(heads.mass)
    assert_allclose(m.gini(people, name), mass @ np.abs(x - x[:, None]) @ mass / (2 * mass @ x), atol=close)

    start, now, later = (people, heads, heads) if household != "LifeCycle" else map(people.cohort, (4, 4, 5))
    kernel = obvious.kernel(now.decision.savings, now.household.grid, now.household.chain.transition)
    pairs = np.ravel(now.mass)[:, None] * kernel
    expected = obvious.correlation(pairs, obvious.flat(now, name)[:, None], obvious.flat(later, name)[None, :])
    assert_allclose(m.autocorrelation(start, name), expected, atol=close)


def check_transition(household, method):
    solved = solved_once(household, method)
    still, boom = (jh.transition(solved, {"productivity": 1 + size * DECAY}) for size in (0.0, 0.05))
    for name, value in solved.values.items():
        assert_allclose(still.values[name], value, rtol=0, atol=1e-8)
    assert_allclose(boom.values["goods_market"], 0, atol=1e-7)
    assert boom.values["K"][1] > 1.01 * solved.values["K"]


def check_grad(household, method):
    up, down = (outcome(household, method, BETA + step) for step in (STEP, -STEP))
    assert_allclose(batch(household, method)[1][0], (up - down) / (2 * STEP), rtol=1e-4)


def check_vmap(household, method):
    values, slopes = batch(household, method)
    assert_allclose(values[::2], [outcome(household, method, beta) for beta in (BETA, BETA - 0.01)], rtol=1e-8)
    assert np.isnan(values[1]) and np.isnan(slopes[1]) and np.isfinite(slopes[::2]).all()


CHECKS = {
    "Equilibrium": check_equilibrium,
    "Moments": check_moments,
    "Transition": check_transition,
    "grad": check_grad,
    "vmap": check_vmap,
}


def table(first_heading):
    page = (pathlib.Path(__file__).parents[1] / "docs" / "combinations.md").read_text()
    lines = page[page.index(f"| {first_heading} |") :].partition("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip(" `") for cell in line.strip("|").split("|")] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


CELLS = [(row["Household"], row["Method"], use, row[use]) for row in table("Household") for use in CHECKS]
REASONS = {f"no ({row['Refusal']})": row["The message says"] for row in table("Refusal")}


def marks_of(name, method):
    together = pytest.mark.xdist_group(re.sub(r"\W", "", name + method))
    return [] if (name, method) == ("OneAssetHousehold", "Lottery()") else [pytest.mark.slow, together]


def test_the_table_has_every_household_with_every_method():
    assert [cell[:3] for cell in CELLS] == [
        (h, method, use) for h in HOUSEHOLDS for method in METHODS for use in CHECKS
    ]
    assert {cell[3] for cell in CELLS} == {"yes", *REASONS}


@pytest.mark.parametrize(("name", "method", "use", "verdict"), [cell for cell in CELLS if cell[3] != "yes"])
def test_refused(name, method, use, verdict):
    """A refusal does not depend on the numbers, so tracing finds it."""
    attempts = {
        "Equilibrium": lambda beta: solve(name, method, beta),
        "Moments": lambda beta: outcome(name, method, beta),
        "Transition": lambda beta: jh.transition(solve(name, method, beta), {"productivity": 1 + 0.05 * DECAY}),
        "grad": jax.grad(lambda beta: outcome(name, method, beta)),
        "vmap": lambda beta: jax.vmap(lambda beta: outcome(name, method, beta))(beta[None]),
    }
    with pytest.raises(jh.SolveError, match=re.escape(REASONS[verdict])):
        jax.eval_shape(attempts[use], BETA)


@pytest.mark.parametrize(
    ("name", "method", "use"),
    [pytest.param(*cell[:3], marks=marks_of(*cell[:2])) for cell in CELLS if cell[3] == "yes"],
)
def test_works(name, method, use):
    CHECKS[use](name, method)


SHORT = jh.grids.geometric(0.0, 30.0, 20)
INNER = {
    "limit=": lambda: plain(0.85, grid=SHORT, limit=0.1),
    "floor=": lambda: plain(0.85, grid=SHORT, floor=0.45),
    "borrowing_spread=": lambda: plain(0.85, grid=np.append([-0.2, -0.1], SHORT), borrowing_spread=0.05),
    "EpsteinZin": lambda: jh.EpsteinZin(beta=0.85, gamma=4.0, eis=0.7, income=INCOME, grid=SHORT),
    "PermanentIncome": lambda: jh.PermanentIncome(
        beta=0.85, gamma=2.0, transitory=iid(0.5, 1.5), permanent=iid(0.98, 1.02), growth=1.03, grid=SHORT
    ),
}
OUTER = {
    "DiscreteChoice": lambda inner: jh.DiscreteChoice(
        inner, taste_scale=0.5, costs=[[0.0, 0.4]], input_profiles={"w": [0.8, 1.0]}
    ),
    "TwoAsset": lambda inner: jh.TwoAsset(inner, illiquid_grid=SHORT, adjustment=jh.RandomAdjustment(0.3)),
    "RiskyShare": lambda inner: jh.RiskyShare(inner, relative_returns=iid(0.85, 1.17)),
    "LifeCycle": lambda inner: jh.LifeCycle(inner, survival=[1.0, 0.9, 0.0], earnings_profile=[1.2, 1.2, 0.6]),
}
PAIRS = [(row["Inner"], outer, row[outer]) for row in table("Inner") for outer in OUTER if row["Inner"] != outer]
OBSTACLES = {f"no ({row['Obstacle']})": row["The message says"] for row in table("Obstacle")}


def nested(inner, outer):
    return OUTER[outer](INNER[inner]() if inner in INNER else OUTER[inner](plain(0.85, grid=SHORT)))


def test_the_table_of_nestings_has_every_pair():
    rows = [*INNER, "DiscreteChoice", "TwoAsset", "RiskyShare"]
    assert [pair[:2] for pair in PAIRS] == [(inner, outer) for inner in rows for outer in OUTER if inner != outer]
    assert {pair[2] for pair in PAIRS} == {"yes", *OBSTACLES}


@pytest.mark.parametrize(("inner", "outer", "verdict"), [pair for pair in PAIRS if pair[2] != "yes"])
def test_nesting_is_refused(inner, outer, verdict):
    with pytest.raises(jh.SolveError, match=re.escape(OBSTACLES[verdict])):
        nested(inner, outer)


@pytest.mark.parametrize("name", ["DiscreteChoice", "TwoAsset", "RiskyShare"])
def test_nothing_goes_inside_itself(name):
    with pytest.raises(jh.SolveError, match="cannot contain another"):
        nested(name, name)


@pytest.mark.slow
@pytest.mark.parametrize(("inner", "outer"), [pair[:2] for pair in PAIRS if pair[2] == "yes"])
def test_nesting_solves_and_its_budget_adds_up(inner, outer):
    """The numbers themselves are compared with a search in households/test_nesting.py."""
    inputs = {"r": 0.02, "w": 1.0} | ({"r_illiquid": 0.05} if "TwoAsset" in (inner, outer) else {})
    totals = jh.stationary(nested(inner, outer), inputs, method=jh.Lottery()).totals()
    premium = 0.03 * totals.get("illiquid", 0) - totals.get("intermediation", 0)
    cash = 1.02 * totals["assets"] + premium + totals["earnings"] + totals.get("support", 0)
    assert_allclose(totals["consumption"] + totals["savings"], cash, rtol=1e-9)
