"""Households inside one another, against a direct search and against the simpler households that they reduce to."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import iid
from households.brute_force import Problem, lived
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments
slow = pytest.mark.slow
LOTTERY = jh.Lottery(tail="truncate")
EARNINGS = np.array([0.5, 1.3])
TRANSITION = np.array([[0.8, 0.2], [0.1, 0.9]])
INCOME = jh.MarkovChain(EARNINGS, TRANSITION)
SURVIVAL = np.array([0.99, 0.97, 0.95, 0.9, 0.8, 0.0])
WAGES = np.array([0.8, 1.2, 1.4, 1.2, 0.5, 0.5])


class Case(NamedTuple):
    """One problem, as jaxhet and the search are given it."""

    household: jh.Household
    inputs: dict
    problem: Problem

    def inside(self, household, inputs=None, **changes):
        return Case(household, self.inputs | (inputs or {}), dataclasses.replace(self.problem, **changes))

    def solved(self):
        return jh.stationary(self.household, self.inputs, method=LOTTERY)


def nodes(count, top, debt=0.0):
    grid = np.append(0.0, np.geomspace(0.25, top + 0.25, count)[1:] - 0.25)
    return np.append(np.linspace(-debt, 0, count // 2)[:-1], grid) if debt else grid


def saver(grid, beta=0.9, gamma=2.0, r=0.01, **options):
    kind = jh.EpsteinZin if "eis" in options else jh.ConsumptionSaving
    household = kind(beta=beta, gamma=gamma, income=INCOME, grid=grid, **options)
    options = {name.removeprefix("borrowing_"): x for name, x in options.items()}
    return Case(household, {"r": r, "w": 1.0}, Problem(grid, TRANSITION, EARNINGS, beta, gamma, r, **options))


def buffer_stock(grid, beta=0.9, gamma=2.0):
    shocks = {"transitory": iid(0.6, 1.4), "permanent": iid(0.9, 1.1)}
    household = jh.PermanentIncome(beta=beta, gamma=gamma, growth=1.01, death=0.05, grid=grid, **shocks)
    problem = Problem(grid, np.full((4, 4), 0.25), np.repeat([0.6, 1.4], 2), beta, gamma, 0.01)
    return Case(
        household, {"r": 0.01, "w": 1.0}, dataclasses.replace(problem, growth=np.tile([0.909, 1.111], 2), death=0.05)
    )


def growing(grid, growth):
    """Permanent income that has no shocks."""
    certain = dict.fromkeys(("transitory", "permanent"), jh.MarkovChain([1.0], [[1.0]]))
    household = jh.PermanentIncome(beta=0.9, gamma=2.0, income=INCOME, growth=growth, grid=grid, **certain)
    return saver(grid).inside(household)


FRICTIONS = {
    "convex": (
        jh.ConvexCost(chi0=0.25, chi1=1.0),
        {"trading_cost": lambda a, held: (a - held) ** 2 / (2 * held + 0.5)},
    ),
    "random": (jh.RandomAdjustment(0.25), {"adjusting": 0.25}),
    "fixed": (jh.FixedCost(0.05, 0.03), {"adjusting_scale": 0.03, "trading_cost": lambda a, held: 0.05}),
}


def two_assets(case, friction, count=30, top=15.0, rate=0.06):
    adjustment, changes = FRICTIONS[friction]
    grid = nodes(count, top)
    household = jh.TwoAsset(case.household, illiquid_grid=grid, adjustment=adjustment)
    return case.inside(household, {"r_illiquid": rate}, illiquid=grid, r_illiquid=rate, **changes)


def risky(case, returns=(0.8, 1.3)):
    return case.inside(jh.RiskyShare(case.household, relative_returns=iid(*returns)), returns=returns)


def choosing(case, taste_scale=0.3, limits=None, path="limit"):
    """Whether to work, which may also change the borrowing limit."""
    given = {"taste_scale": taste_scale, "costs": [[0.0, 0.9], [0.0, 0.6]], "next_status": [[1.0, 0.0], [0.08, 0.92]]}
    profiles = {} if limits is None else {path: limits}
    household = jh.DiscreteChoice(case.household, **given, input_profiles={"w": [0.6, 1.0]}, profiles=profiles)
    limit = case.problem.limit if limits is None else [[x] for x in limits]
    return case.inside(household, **given, earnings=np.outer([0.6, 1.0], EARNINGS), limit=limit)


def alike(case, options):
    """A choice between options that do not differ."""
    return case.inside(jh.DiscreteChoice(case.household, taste_scale=0.3, costs=[[0.0] * options]))


def finite(case):
    return case.inside(jh.LifeCycle(case.household, survival=SURVIVAL, earnings_profile=WAGES))


ONE, DEBT = nodes(120, 20.0), nodes(100, 20.0, debt=0.5)
LIQUID, OVERDRAFT = nodes(30, 10.0), nodes(30, 10.0, debt=0.5)
CAUTIOUS = {"beta": 0.8, "gamma": 4.0}
RECURSIVE = {"beta": 0.88, "gamma": 5.0, "eis": 0.7}


def cases(table, quick):
    return [pytest.param(name, marks=[] if name in quick else [slow]) for name in table]


# Against the search. Each has the most by which a policy may be off on average, and a mean; both fall with the cells.

SEARCHED = {
    "limit by option": (lambda: choosing(saver(DEBT, limit=0.0), limits=[0.0, -0.35]), 1e-3, 2e-3),
    "limit by option, sharp": (lambda: choosing(saver(DEBT, limit=0.0), 0.03, limits=[0.0, -0.35]), 2e-3, 3e-3),
    "limit by option, spread": (
        lambda: choosing(saver(DEBT, limit=0.0, borrowing_spread=0.05), limits=[0.0, -0.35]),
        1e-3,
        2e-3,
    ),
    "floor and limit": (lambda: saver(DEBT, floor=0.6, limit=-0.25), 1e-3, 2e-3),
    "choice of risky": (lambda: choosing(risky(saver(ONE, **CAUTIOUS))), 1e-3, 2e-3),
    "choice of risky, sharp": (lambda: choosing(risky(saver(ONE)), 0.03), 2e-3, 3e-3),
    "risky, limit": (lambda: risky(saver(ONE, limit=0.3, **CAUTIOUS)), 1e-3, 3e-3),
    "risky, spread": (lambda: risky(saver(DEBT, borrowing_spread=0.08, **CAUTIOUS)), 1e-3, 2e-3),
    "risky, permanent": (lambda: risky(buffer_stock(nodes(120, 40.0), beta=0.85, gamma=4.0)), 1e-3, 2e-3),
    "choice of convex": (lambda: choosing(two_assets(saver(LIQUID), "convex")), 3e-3, 0.03),
    "choice of random": (lambda: choosing(two_assets(saver(LIQUID), "random")), 2e-3, 3e-3),
    "choice of fixed": (lambda: choosing(two_assets(saver(nodes(40, 6.0)), "fixed", 40)), 0.01, 0.03),
    "limit by option, convex": (
        lambda: choosing(
            two_assets(saver(OVERDRAFT, limit=0.0), "convex"), limits=[0.0, -0.35], path="household.limit"
        ),
        3e-3,
        0.03,
    ),
    "convex, limit": (lambda: two_assets(saver(OVERDRAFT, limit=-0.22), "convex"), 4e-3, 0.05),
    "random, limit": (lambda: two_assets(saver(OVERDRAFT, limit=-0.22), "random"), 2e-3, 0.02),
    "convex, recursive": (lambda: two_assets(saver(LIQUID, **RECURSIVE), "convex"), 3e-3, 0.04),
    "random, recursive": (lambda: two_assets(saver(LIQUID, **RECURSIVE), "random"), 2e-3, 0.01),
    "convex, permanent": (lambda: two_assets(buffer_stock(LIQUID), "convex", 70, 400.0), 3e-3, 0.02),
    "random, permanent": (lambda: two_assets(buffer_stock(LIQUID), "random", 50, 300.0), 3e-3, 0.02),
    "convex, risky": (lambda: two_assets(risky(saver(LIQUID, **CAUTIOUS)), "convex", rate=0.05), 4e-3, 0.04),
    "random, risky": (lambda: two_assets(risky(saver(nodes(60, 10.0), **CAUTIOUS)), "random", rate=0.05), 2e-3, 0.01),
    "fixed, risky": (lambda: two_assets(risky(saver(LIQUID, **CAUTIOUS)), "fixed", rate=0.05), 0.02, 0.04),
}


def assert_agrees(mass, policy, found, policy_error, mean_error):
    """jaxhet has keepers and adjusters on its first axis, and the search after the options."""

    def arranged(x):
        return (np.moveaxis(x, 0, 2) if x.ndim == 6 else np.asarray(x)).reshape(found.mass.shape)

    policy = {name.removeprefix("normalized_"): x for name, x in policy.items()}
    policy.setdefault("liquid_savings", policy["savings"])
    for name in sorted(policy.keys() & found.variables.keys() - {"value"}):
        own = arranged(policy[name])
        assert_allclose(np.sum(arranged(mass) * own), found.mean(name), atol=mean_error, err_msg=name)
        assert np.sum(found.mass * np.abs(own - found.variables[name])) < policy_error, name


@pytest.mark.parametrize(
    "name",
    cases(SEARCHED, ["limit by option", "floor and limit", "risky, spread", "limit by option, convex"]),
)
def test_policies_and_means_are_those_of_a_search(name):
    build, *errors = SEARCHED[name]
    case = build()
    people = case.solved()
    assert_agrees(people.mass, people.policy, case.problem.stationary(), *errors)


@pytest.mark.parametrize(
    ("share", "eis"), [(True, 0.6), pytest.param(True, 1.5, marks=slow), pytest.param(False, 0.6, marks=slow)]
)
def test_a_recursive_life_cycle_is_that_of_a_search(share, eis):
    case = saver(ONE, beta=0.96, gamma=8.0, eis=eis)
    case = finite(risky(case) if share else case)
    remaining = np.ones(len(SURVIVAL))
    for age in reversed(range(len(SURVIVAL) - 1)):
        remaining[age] += 0.96 * SURVIVAL[age] * remaining[age + 1]
    ages = [
        dataclasses.replace(case.problem, beta=1 - 1 / left, earnings=wage * EARNINGS)
        for left, wage in zip(remaining, WAGES, strict=True)
    ]
    everyone = case.solved()
    for age, found in enumerate(lived(ages)):
        mass = everyone.mass[age] / everyone.mass[age].sum()
        policy = {name: x[age] for name, x in everyone.policy.items()}
        assert_agrees(mass, policy, found, 5e-4, 5e-4)
        assert_allclose(np.sum(mass * policy["value"]), found.mean("value"), rtol=2e-4)


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: choosing(two_assets(saver(LIQUID), "convex"), 0.01), id="convex", marks=slow),
        pytest.param(lambda: choosing(two_assets(saver(LIQUID), "random"), 0.02), id="random", marks=slow),
        pytest.param(lambda: finite(choosing(risky(saver(ONE, gamma=3.0)), 0.005)), id="risky", marks=slow),
    ],
)
def test_first_order_conditions_with_several_solutions_are_refused(build):
    with pytest.raises(jh.SolveError, match="several solutions") as refusal:
        build().solved()
    assert refusal.value.status == jh.Status.NOT_CONCAVE


@slow
def test_two_assets_with_permanent_income_have_means_of_levels_and_means_over_heads():
    people = two_assets(buffer_stock(LIQUID), "random", 50, 300.0).solved()
    heads = people.by_head()
    assert_allclose(m.mean(people, "assets"), people.totals()["assets"], rtol=1e-10)
    assert_allclose(m.mean(people, "normalized_assets"), np.sum(heads.mass * heads.policy["normalized_assets"]))
    assert m.mean(people, "normalized_assets") > 1.02 * m.mean(people, "assets")
    for moment in (m.gini, m.sd, lambda *x, **group: m.quantile(*x, 0.9, **group)):
        assert_allclose(moment(people, "normalized_assets"), moment(people, "normalized_assets", where=1.0))


# Against simpler households. Each has the relative error that the two grids' different interpolation may leave.

SMALL = nodes(20, 10.0)
EVEN = np.linspace(-0.5, 9.5, 41)
RESCALED = {"beta": 0.9 / 1.02, "r": 1.01 / 1.02 - 1}
REDUCED = {
    "gamma is 1 / eis, life cycle": (lambda: finite(saver(ONE, eis=0.5)), lambda: finite(saver(ONE)), 1e-9),
    "gamma is 1 / eis, risky life cycle": (
        lambda: finite(risky(saver(ONE, eis=0.5))),
        lambda: finite(risky(saver(ONE))),
        1e-9,
    ),
    "gamma is 1 / eis, two assets": (
        lambda: two_assets(saver(SMALL, eis=0.5), "random", 20),
        lambda: two_assets(saver(SMALL), "random", 20),
        1e-7,
    ),
    "one option, two assets": (
        lambda: alike(two_assets(saver(SMALL), "convex", 20), 1),
        lambda: two_assets(saver(SMALL), "convex", 20),
        1e-7,
    ),
    "equal options, risky": (lambda: alike(risky(saver(ONE)), 2), lambda: risky(saver(ONE)), 1e-7),
    "equal options, limit": (lambda: alike(saver(DEBT, limit=-0.22), 2), lambda: saver(DEBT, limit=-0.22), 1e-7),
    "no risk, two assets": (
        lambda: risky(two_assets(saver(SMALL), "random", 20), (1.0, 1.0)),
        lambda: two_assets(saver(SMALL), "random", 20),
        1e-7,
    ),
    "no risk, spread": (
        lambda: risky(saver(DEBT, borrowing_spread=0.05), (1.0, 1.0)),
        lambda: saver(DEBT, borrowing_spread=0.05),
        1e-7,
    ),
    "no permanent shock, two assets": (
        lambda: two_assets(growing(SMALL, 1.0), "convex", 20),
        lambda: two_assets(saver(SMALL), "convex", 20),
        1e-7,
    ),
    "steady growth, risky": (lambda: risky(growing(ONE, 1.02)), lambda: risky(saver(ONE, **RESCALED)), 1e-7),
    "steady growth, two assets": (
        lambda: two_assets(growing(LIQUID, 1.02), "convex", 120, rate=0.08),
        lambda: two_assets(saver(LIQUID, **RESCALED), "convex", 120, rate=1.08 / 1.02 - 1),
        5e-3,
    ),
    "limit at the first node, two assets": (
        lambda: two_assets(saver(SMALL, limit=0.0), "convex", 20),
        lambda: two_assets(saver(SMALL), "convex", 20),
        1e-7,
    ),
    "limit at a node, two assets": (
        lambda: two_assets(saver(EVEN, limit=-0.25), "random", 20),
        lambda: two_assets(saver(EVEN[1:]), "random", 20),
        1e-7,
    ),
    "limit at a node, choice": (
        lambda: choosing(saver(DEBT, limit=DEBT[30])),
        lambda: choosing(saver(DEBT[30:])),
        1e-7,
    ),
    "two assets around a choice": (
        lambda: two_assets(choosing(saver(SMALL)), "random", 20),
        lambda: choosing(two_assets(saver(SMALL), "random", 20)),
        1e-9,
    ),
    "risky around a choice": (lambda: risky(choosing(saver(ONE))), lambda: choosing(risky(saver(ONE))), 1e-9),
    "risky around two assets": (
        lambda: risky(two_assets(saver(SMALL), "convex", 20, rate=0.08)),
        lambda: two_assets(risky(saver(SMALL)), "convex", 20, rate=0.08),
        1e-9,
    ),
}


@pytest.mark.parametrize("name", cases(REDUCED, ["gamma is 1 / eis, life cycle", "steady growth, risky"]))
def test_a_special_case_is_the_simpler_household(name):
    *builds, error = REDUCED[name]
    nested, simple = (build().solved().totals() for build in builds)
    for variable in {"consumption", "savings", "illiquid_savings", "risky_savings", "option"} & set(simple):
        assert_allclose(nested[variable], simple[variable], rtol=error, err_msg=variable)


# The uses of a steady state. Each has the error of a Jacobian, which counts those who cross a jump, and of an MPC.

USED = {
    "limit by option": (lambda beta: choosing(saver(DEBT, beta, limit=0.0), limits=[0.0, -0.33]), 0.05, 0.05),
    "choice of convex": (lambda beta: choosing(two_assets(saver(nodes(50, 6.0), beta), "convex", 25)), 1e-3, 0.02),
    "risky recursive life": (lambda beta: finite(risky(saver(ONE, beta, gamma=8.0, eis=0.6))), 1e-3, 1e-3),
}
each_use = pytest.mark.parametrize("name", cases(USED, []))


@functools.cache
def at_rest(name):
    case = USED[name][0](0.9)
    return case.inside(case.household, {"transfer": 0.0}).solved()


def savings(name, beta):
    return m.mean(USED[name][0](beta).solved(), "savings")


@each_use
def test_a_gradient_is_a_wide_difference_in_a_batch_too(name):
    betas = [0.897, 0.9, 0.903]
    levels, slopes = jh.jit(jax.vmap(jax.value_and_grad(functools.partial(savings, name))))(jnp.array(betas))
    assert_allclose(levels, [savings(name, beta) for beta in betas], rtol=1e-7)
    assert_allclose(slopes[1], (levels[2] - levels[0]) / 0.006, rtol=0.05)


@each_use
def test_paths_stay_at_rest_and_follow_the_jacobian_and_the_mpc(name):
    people = at_rest(name)
    totals = people.totals()
    shock = 1e-4 * 0.6 ** np.arange(30)

    def response(transfers):
        return jh.transition(people, {"transfer": transfers}).values["consumption"] - totals["consumption"]

    assert_allclose(response(0 * shock), 0, atol=1e-9)
    jacobian = jh.jacobians(people, ["transfer"], horizon=30, outputs=["consumption"])["consumption"]["transfer"]
    path = response(shock)
    assert_allclose(jacobian @ shock, path, atol=USED[name][1] * np.max(path))
    assert_allclose(m.mpc(people), jacobian[0, 0], rtol=USED[name][2])


@each_use
def test_a_simulation_stays_at_the_means(name):
    people = at_rest(name)
    panel = m.simulate(people, key=0, agents=50_000, horizon=2, variables=["savings"])
    following = m.lead("savings", 2)
    assert_allclose(m.mean(panel, following), m.mean(people, following), atol=0.02)


@each_use
def test_types_are_the_mean_of_their_members(name):
    members = [USED[name][0](beta) for beta in (0.9, 0.85)]
    is_finite = isinstance(members[0].household, jh.LifeCycle)
    households = [case.household.household if is_finite else case.household for case in members]
    both = members[0].inside(jh.Types(households, shares=[0.3, 0.7]))
    people = (finite(both) if is_finite else both).solved()
    assert_allclose(m.mean(people, "savings"), 0.3 * savings(name, 0.9) + 0.7 * savings(name, 0.85), rtol=1e-7)
