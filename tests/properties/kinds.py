"""Each kind of household three times: how it is drawn, how jaxhet is given it, and its problem as the manual states it.

Parameters are a flat dict, by their names in jaxhet. A problem is built from those of the dates before, now and after.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from cases import Needy
from properties import draws
from properties.draws import iid, log_uniform, two_states
from properties.elimination import gth
from properties.one_asset import Period, crra
from properties.two_assets import TwoAssetPeriod
from richer import MeansTested
from scipy.linalg import block_diag

import jaxhet as jh

INPUTS = ("r", "r_illiquid", "w", "transfer", "skill_transfer", "transition")
AGES = 5


def geometric(top, nodes, pivot=0.25):
    grid = np.geomspace(pivot, top + pivot, nodes) - pivot
    return grid - grid[0]


GRID = geometric(600.0, 160)
WITH_DEBT = np.append(np.linspace(-0.4, 0, 33)[:-1], GRID)
SHORT = geometric(40.0, 160)
FINE = geometric(200.0, 240)
LIQUID = geometric(60.0, 30)
ILLIQUID = geometric(300.0, 40)


@dataclasses.dataclass(frozen=True)
class Kind:
    draw: Callable
    build: Callable
    """From the parameters and a grid to jaxhet's household."""
    problem: Callable
    """From the parameters before, now and after to a `Period`, or to a list with one for each age."""
    grid: np.ndarray = dataclasses.field(default_factory=lambda: GRID)
    takes_degm: bool = True
    concave: bool = True
    compared: tuple[str, ...] = ("consumption",)
    fixed: tuple[str, ...] = ()
    """Parameters for which jaxhet refuses a path."""

    @cached_property
    def moving(self):
        return [name for name in self.draw(np.random.default_rng(0), "ordinary") if name not in self.fixed]


def column(x):
    return np.reshape(x, (-1, 1))


def chain(parameters, name):
    return jh.MarkovChain(parameters[f"{name}.states"], parameters[f"{name}.transition"])


def within(parameters, prefix):
    """The inputs, and the parameters of a household inside another."""
    own = {name.removeprefix(prefix): x for name, x in parameters.items() if name.startswith(prefix)}
    return {name: x for name, x in parameters.items() if name in INPUTS} | own


def group(parameters, name):
    """The parameters whose paths begin with `name`."""
    return without(within(parameters, f"{name}."), *INPUTS)


def inside(parameters, prefix="household."):
    return {name if name in INPUTS else prefix + name: x for name, x in parameters.items()}


def without(parameters, *names):
    return {name: x for name, x in parameters.items() if name not in names}


def adding(extra, draw=draws.saver):
    return lambda rng, corner: draw(rng, corner) | extra(rng)


def build(parameters, grid, kind=jh.ConsumptionSaving, **options):
    """Passes each parameter as the keyword of its name, and each pair of states and matrix as a chain."""
    own = without(parameters, *INPUTS)
    chains = {name.split(".")[0]: chain(own, name.split(".")[0]) for name in own if "." in name}
    return kind(grid=grid, **chains, **{name: x for name, x in own.items() if "." not in name}, **options)


# One asset


def exogenous(now):
    """The joint matrix, and efficiency, the gross return and beta as columns over the joint states."""
    other = next((name for name in ("returns", "beta") if f"{name}.states" in now), None)
    second = np.ones((1, 1)) if other is None else now[f"{other}.transition"]

    def joint(name, default=None):
        if name == other:
            return column(np.tile(now[f"{name}.states"], 3))
        return column(np.repeat(np.broadcast_to(now.get(name, default), 3), len(second)))

    gross = joint("gross_returns") if "gross_returns" in now else 1 + now["r"] * joint("returns", 1.0)
    return np.kron(now["income.transition"], second), joint("income.states"), gross, joint("beta")


def saving(before, now, after, annuities=False):
    transition, efficiency, gross, beta = exogenous(now)
    gross = gross / (1 - before["death"]) if annuities else gross
    income = now["w"] * efficiency + now.get("transfer", 0.0)
    on_debt = now.get("borrowing_spread", 0.0)
    floor = now.get("floor", -np.inf)
    return Period(
        cash=lambda assets: np.maximum(gross * assets + on_debt * np.minimum(assets, 0) + income, floor),
        utility=lambda spending: crra(spending - now.get("needs", 0.0), now["gamma"]),
        beta=beta,
        transition=after.get("transition", transition),
        lowest=column(now.get("limit", WITH_DEBT[0] if on_debt else 0.0)),
        survival=1 - column(now.get("death", 0.0)),
        newborn_states=gth(transition),
        newborn_assets=now.get("newborn_assets", 0.0),
    )


def mortality(rng):
    return {"death": log_uniform(rng, 1e-4, 0.2), "newborn_assets": rng.uniform(0, 2)}


def spread(rng):
    return {"borrowing_spread": log_uniform(rng, 0.005, 0.15)}


def draw_returns(rng, corner, draw=draws.saver):
    risk = rng.uniform(0.2, 3)
    matrix = two_states(*[rng.uniform(0.1, 0.6)] * 2)
    return draw(rng, corner) | {"returns.states": np.array([1 - risk, 1 + risk]), "returns.transition": matrix}


def draw_patience(rng, corner):
    drawn = draws.saver(rng, corner)
    patience = drawn["beta"] * np.array([rng.uniform(0.9, 0.99), 1.0])
    matrix = two_states(log_uniform(rng, 1e-5, 0.3), log_uniform(rng, 1e-5, 0.3))
    gross = 1 + drawn["r"] - rng.uniform(0, 0.02, 3)
    return without(drawn, "beta", "r") | {"beta.states": patience, "beta.transition": matrix, "gross_returns": gross}


def draw_income_risk(rng, corner):
    drawn = draws.saver(rng, corner)
    return drawn | {"transition": drawn["income.transition"], "income.transition": iid([0.2, 0.5, 0.3])}


def working(before, now, after):
    """With `k^(1 + gamma frisch)` the earnings at `c = 1`, the budget is `z - z^(-gamma frisch) = spending / k`."""
    wage = now["w"] * column(now["income.states"])
    gamma = now["gamma"]
    frisch = now["frisch"]
    scale = (wage * (wage / now["disutility"]) ** frisch) ** (1 / (1 + gamma * frisch))
    table = np.geomspace(1e-2, 1e5, 100_000)
    budgets = table - table ** (-gamma * frisch)

    def outcomes(spending):
        consumption = scale * np.interp(spending / scale, budgets, table)
        return {"consumption": consumption, "hours": np.maximum(consumption - spending, 0) / wage}

    def utility(spending):
        chosen = outcomes(spending)
        effort = chosen["hours"] ** (1 + 1 / frisch) / (1 + 1 / frisch)
        return crra(chosen["consumption"], gamma) - now["disutility"] * effort

    lump_sum = now["transfer"] + now["skill_transfer"] * column(now["income.states"])
    return dataclasses.replace(
        saving(before, now, after),
        cash=lambda assets: (1 + now["r"]) * assets + lump_sum,
        utility=utility,
        outcomes=outcomes,
    )


def draw_worker(rng, corner):
    own = {"frisch": rng.uniform(0.3, 1.5), "disutility": rng.uniform(0.5, 2), "skill_transfer": rng.uniform(0, 0.2)}
    return draws.saver(rng, corner) | own | {"limit": rng.uniform(-0.3, 0)}


def recursive(before, now, after):
    """`u(V) = (1 - beta) u(c) + beta u(CE)`, where `u` has the curvature `1 / eis`."""
    period = saving(before, now, after)
    rho = 1 / now["eis"]
    gamma = now["gamma"]
    return dataclasses.replace(
        period,
        utility=lambda spending: (1 - period.beta) * crra(spending, rho, constant=0),
        before_expectation=lambda value: value ** (1 - gamma),
        after_expectation=lambda mean: mean ** ((1 - rho) / (1 - gamma)) / (1 - rho),
        as_value=lambda utility: ((1 - rho) * utility) ** (1 / (1 - rho)),
    )


def draw_recursive(rng, corner):
    return draws.saver(rng, corner) | {"gamma": log_uniform(rng, 1.5, 10), "eis": log_uniform(rng, 0.3, 2)}


def draw_recursive_by_state(rng, corner):
    drawn = draw_returns(rng, corner, draw_recursive)
    return drawn | {"beta": drawn["beta"] * rng.uniform(0.97, 1, 3)}


def draw_growing(rng, corner):
    transitory = log_uniform(rng, 1e-3, 0.05) if corner == "nearly certain" else rng.uniform(0.1, 0.6)
    return without(draws.saver(rng, corner), "income.states", "income.transition") | {
        "transitory.states": 1 + transitory * np.array([-1, 1]),
        "transitory.transition": iid([0.5, 0.5]),
        "permanent.states": 1 + rng.uniform(0.01, 0.12) * np.array([-1, 0, 1]),
        "permanent.transition": iid([0.25, 0.5, 0.25]),
        "growth": rng.uniform(1.0, 1.02),
        "death": rng.uniform(0.01, 0.06),
    }


def growing(before, now, after):
    """Per unit of permanent income. Assets are per unit of last period's, and households are weighted by it."""
    shocks = column(np.tile(now["permanent.states"], 2))
    gross = (1 + now["r"]) / (1 - before["death"]) / (before["growth"] * column(np.tile(before["permanent.states"], 2)))
    income = now["w"] * column(np.repeat(now["transitory.states"], 3)) + now["transfer"]
    transition = np.kron(now["transitory.transition"], now["permanent.transition"])
    return Period(
        cash=lambda assets: gross * assets + income,
        utility=lambda spending: crra(spending, now["gamma"], constant=0),
        beta=now["beta"],
        transition=transition,
        lowest=0.0,
        before_expectation=lambda value: (now["growth"] * shocks) ** (1 - now["gamma"]) * value,
        survival=1 - now["death"],
        growth=shocks,
        newborn_states=transition[0] * shocks[:, 0],
    )


TYPES = ("households.0.", "households.1.")


def draw_types(rng, corner, draw=draws.saver):
    first = draw(rng, corner)
    second = draw(rng, "ordinary")
    second["beta"] *= (1 + second["r"]) / (1 + first["r"])
    share = log_uniform(rng, 1e-3, 0.9)
    return inside(second, TYPES[1]) | inside(first, TYPES[0]) | {"shares": np.array([share, 1 - share])}


def build_types(parameters, grid, kind=jh.ConsumptionSaving):
    return jh.Types([build(within(parameters, prefix), grid, kind) for prefix in TYPES], shares=parameters["shares"])


def types(before, now, after, problem=saving):
    each = [problem(*(within(x, prefix) for x in (before, now, after))) for prefix in TYPES]

    def by_rows(name):
        def apply(x):
            parts = zip(each, np.split(x, len(each), axis=-2), strict=True)
            return np.concatenate([getattr(one, name)(rows) for one, rows in parts], axis=-2)

        return apply

    return Period(
        cash=lambda assets: np.vstack([one.cash(assets) for one in each]),
        beta=np.vstack([one.beta for one in each]),
        transition=block_diag(*(one.transition for one in each)),
        lowest=0.0,
        **{name: by_rows(name) for name in ("utility", "before_expectation", "after_expectation", "as_value")},
    )


def means_tested(before, now, after):
    period = saving(before, now | {"gamma": 2.0}, after)

    def with_benefit(assets):
        cash = period.cash(assets)
        return cash + np.maximum(0, 0.3 - 0.9 * cash)

    return dataclasses.replace(period, cash=with_benefit)


def draw_poor(rng, corner):
    drawn = without(draws.saver(rng, corner), "transfer")
    return drawn | {"income.states": drawn["income.states"] * [rng.uniform(0.15, 0.5), 1, 1]}


# Wrappers


def draw_participation(rng, corner, draw=draws.saver):
    working_cost = rng.uniform(0.3, 1.2)
    separation = log_uniform(rng, 1e-3, 0.2)
    return inside(draw(rng, corner) | {"gamma": rng.uniform(1.1, 2.5), "transfer": rng.uniform(0.25, 0.5)}) | {
        "taste_scale": log_uniform(rng, 0.1, 1),
        "costs": np.array([[0, working_cost + log_uniform(rng, 0.1, 4)], [0, working_cost]]),
        "next_status": np.array([[1, 0], [separation, 1 - separation]]),
        "input_profiles.w": np.array([0.1, 1.0]),
        "input_profiles.transfer": np.array([1.0, 0.2]),
    }


def draw_sectors(rng, corner):
    """Moving costs reach forty times the taste shocks."""
    drawn = draws.saver(rng, corner) | {"gamma": rng.uniform(1.1, 2.5)}
    scale = log_uniform(rng, 0.1, 0.5)
    return inside(without(drawn, "beta")) | {
        "taste_scale": scale,
        "costs": scale * rng.uniform(1, 40) * np.array([[0, 1], [rng.uniform(0.9, 1.1), 0]]),
        "next_status": np.eye(2),
        "input_profiles.w": np.array([1, 1 + log_uniform(rng, 0.005, 0.1)]),
        "profiles.beta": np.full(2, drawn["beta"]),
    }


def build_choice(parameters, grid):
    own = {name: parameters[name] for name in ("taste_scale", "costs", "next_status")}
    scales = {name: parameters[key] for name in INPUTS if (key := f"input_profiles.{name}") in parameters}
    inner = build({"beta": 0.9} | within(parameters, "household."), grid)
    return jh.DiscreteChoice(inner, **own, profiles=group(parameters, "profiles"), input_profiles=scales)


def choosing(before, now, after, annuities=False):
    def option(index):
        own = within(now, "household.")
        own |= {name: own[name] * now[key][index] for name in INPUTS if (key := f"input_profiles.{name}") in now}
        own |= {"beta": now["profiles.beta"][index]} if "profiles.beta" in now else {}
        return saving(within(before, "household."), own, own, annuities)

    options = [option(0), option(1)]
    return dataclasses.replace(
        options[0],
        cash=lambda assets: np.stack([one.cash(assets) for one in options]),
        beta=np.stack([one.beta for one in options]),
        costs=now["costs"],
        next_status=now["next_status"],
        taste_scale=now["taste_scale"],
    )


def draw_investor(rng, corner, draw=draws.saver):
    drawn = draw(rng, corner) | {"gamma": rng.uniform(2.5, 8)}
    premium = rng.uniform(0.005, 0.03)
    drawn["beta"] /= 1 + premium
    returns = 1 + premium + rng.uniform(0.15, 0.3) * np.array([-1, 0, 1])
    return inside(drawn) | {"relative_returns.states": returns, "relative_returns.transition": iid([0.25, 0.5, 0.25])}


def build_investor(parameters, grid, kind=jh.ConsumptionSaving):
    inner = build(within(parameters, "household."), grid, kind)
    return jh.RiskyShare(inner, relative_returns=chain(parameters, "relative_returns"))


def investing(before, now, after, problem=saving):
    period = problem(*(within(x, "household.") for x in (before, now, after)))
    returns = now["relative_returns.states"]
    return dataclasses.replace(period, risky_returns=returns, risky_chances=now["relative_returns.transition"][0])


# Life cycles


def draw_life(rng, corner, draw=draws.saver):
    """A period is about a decade."""
    drawn = draw(rng, corner) | {"r": rng.uniform(0, 0.3)}
    return inside(drawn) | {
        "survival": np.append(rng.uniform(0.6, 1, AGES - 1), 0),
        "input_profiles.w": np.append(rng.uniform(0.6, 1.6, AGES - 1), rng.uniform(0.2, 0.6)),
    }


def draw_annuitants(rng, corner):
    drawn = without(draw_life(rng, corner), "household.beta")
    own = {
        "profiles.beta": rng.uniform(0.7, 1.1, AGES),
        "profiles.limit": np.append(rng.uniform(-0.05, 0.1, AGES - 1), 0.1),
    }
    return drawn | own | {"newborn_assets": rng.uniform(0, 1), "population_growth": rng.uniform(-0.1, 0.2)}


def draw_bequests(rng, corner, draw=draws.saver):
    own = {"bequest.strength": log_uniform(rng, 0.3, 5), "bequest.shift": rng.uniform(0.1, 1)}
    return draw_life(rng, corner, draw) | own


def draw_health(rng, corner):
    drawn = draw_bequests(rng, corner) | {"bequest.gamma": rng.uniform(1.2, 3)}
    return drawn | {"survival": column(drawn["survival"]) * rng.uniform(0.7, 1, (AGES, 3))}


def draw_dynasty(rng, corner):
    heirs = {"dynasty.transition": draws.income(rng, corner)["income.transition"]}
    return draw_bequests(rng, corner) | heirs | {"dynasty.inherited": rng.uniform(0.3, 0.75)}


def build_life(parameters, grid, inner=build, annuities=False):
    profiles = group(parameters, "profiles")
    options = {name: parameters[name] for name in ("newborn_assets", "population_growth") if name in parameters}
    if group(parameters, "bequest"):
        options["bequest"] = jh.WarmGlow(**group(parameters, "bequest"))
    if "dynasty.inherited" in parameters:
        heirs = {name: parameters[f"dynasty.{name}"] for name in ("transition", "inherited")}
        options["dynasty"] = jh.Dynasty(**heirs)
    return jh.LifeCycle(
        inner(within(parameters, "household.") | {name: x[0] for name, x in profiles.items()}, grid),
        survival=parameters["survival"],
        earnings_profile=parameters["input_profiles.w"],
        profiles=profiles,
        annuities=annuities,
        **options,
    )


def living(before, now, after, problem=saving, annuities=False):
    def at_age(age):
        own = within(now, "household.") | {"w": now["w"] * now["input_profiles.w"][age]}
        own |= {name: x[age] for name, x in group(now, "profiles").items()}
        if annuities and age > 0:
            own["r"] = (1 + now["r"]) / now["survival"][age - 1] - 1
        period = dataclasses.replace(
            problem(own, own, own),
            survival=column(now["survival"][age]),
            newborn_assets=now.get("newborn_assets", 0.0),
            heir_transition=now.get("dynasty.transition"),
            inherited=now.get("dynasty.inherited", 0.0),
        )
        if "bequest.strength" not in now:
            return period
        gamma = now.get("bequest.gamma", own.get("gamma", own.get("household.gamma")))
        return dataclasses.replace(
            period, bequest=lambda savings: now["bequest.strength"] * crra(savings + now["bequest.shift"], gamma)
        )

    return [at_age(age) for age in range(AGES)]


# Two assets


def draw_portfolio(rng, corner):
    drawn = without(draws.saver(rng, corner), "transfer") | {"gamma": rng.uniform(1.1, 3)}
    return inside(drawn) | {"r_illiquid": drawn["r"], "r": drawn["r"] - rng.uniform(0.005, 0.03)}


def convex(rng):
    return {"chi0": rng.uniform(0.2, 1), "chi1": log_uniform(rng, 0.2, 10), "chi2": rng.uniform(1.7, 2.5)}


def two_assets(friction, extra):
    def build_both(parameters, grid):
        adjustment = friction(**group(parameters, "adjustment"))
        inner = build(within(parameters, "household."), grid)
        return jh.TwoAsset(inner, illiquid_grid=ILLIQUID, adjustment=adjustment)

    def problem(before, now, after):
        own = within(now, "adjustment.")

        def trading_cost(chosen, held):
            if friction is not jh.ConvexCost:
                return own.get("cost", 0.0)
            base = held + own["chi0"]
            return own["chi1"] / own["chi2"] * np.abs((chosen - held) / base) ** own["chi2"] * base

        return TwoAssetPeriod(
            liquid=LIQUID,
            illiquid=ILLIQUID,
            beta=now["household.beta"],
            gamma=now["household.gamma"],
            transition=now["household.income.transition"],
            earnings=now["w"] * now["household.income.states"],
            r=now["r"],
            r_illiquid=now["r_illiquid"],
            trading_cost=trading_cost,
            probability=own.get("probability"),
            taste_scale=own.get("taste_scale"),
        )

    draw = adding(lambda rng: inside(extra(rng), "adjustment."), draw_portfolio)
    return Kind(draw, build_both, problem, LIQUID, takes_degm=False)


with_annuities = partial(saving, annuities=True)
build_recursive = partial(build, kind=jh.EpsteinZin)
CHOICE = {"takes_degm": False, "concave": False, "compared": ("consumption", "log_probability")}
INVESTOR = {"takes_degm": False, "compared": ("consumption", "risky_share")}
DEMOGRAPHY = ("survival", "population_growth")

KINDS = {
    "ConsumptionSaving": Kind(draws.saver, build, saving),
    "returns": Kind(draw_returns, build, saving),
    "patience": Kind(draw_patience, build, saving),
    "income-risk": Kind(draw_income_risk, build, saving, fixed=("income.transition",)),
    "death": Kind(adding(mortality), build, with_annuities),
    "death-by-state": Kind(
        adding(lambda rng: {"death": log_uniform(rng, 1e-4, 0.1) * rng.uniform(0.2, 1, 3)}),
        partial(build, annuities=False),
        saving,
        fixed=("death", "income.transition"),
    ),
    "limit": Kind(adding(lambda rng: {"limit": rng.uniform(-0.3, 0.1)}), build, saving, WITH_DEBT),
    "limit-by-state": Kind(adding(lambda rng: {"limit": rng.uniform(-0.2, -0.1, 3)}), build, saving, WITH_DEBT),
    "spread": Kind(adding(spread), build, saving, WITH_DEBT),
    "floor": Kind(
        adding(lambda rng: {"floor": rng.uniform(0.1, 0.4)}, draw_poor),
        build,
        saving,
        FINE,
        takes_degm=False,
        concave=False,
    ),
    "LaborSupply": Kind(
        draw_worker, partial(build, kind=jh.LaborSupply), working, WITH_DEBT, compared=("consumption", "hours")
    ),
    "EpsteinZin": Kind(draw_recursive, build_recursive, recursive, compared=("consumption", "value")),
    "EpsteinZin-by-state": Kind(draw_recursive_by_state, build_recursive, recursive, compared=("consumption", "value")),
    "EpsteinZin-spread": Kind(
        adding(spread, draw_recursive), build_recursive, recursive, WITH_DEBT, compared=("consumption", "value")
    ),
    "PermanentIncome": Kind(draw_growing, partial(build, kind=jh.PermanentIncome), growing, fixed=("gamma",)),
    "Types": Kind(draw_types, build_types, types, fixed=("shares",)),
    "Types-EpsteinZin": Kind(
        partial(draw_types, draw=draw_recursive),
        partial(build_types, kind=jh.EpsteinZin),
        partial(types, problem=recursive),
        compared=("consumption", "value"),
        fixed=("shares",),
    ),
    "own-concave": Kind(
        lambda rng, corner: without(draws.saver(rng, corner), "transfer") | {"needs": rng.uniform(0.01, 0.07)},
        partial(build, kind=Needy),
        saving,
    ),
    "own-means-tested": Kind(
        lambda rng, corner: without(draw_poor(rng, corner), "gamma"),
        partial(build, kind=MeansTested),
        means_tested,
        FINE,
        takes_degm=False,
        concave=False,
    ),
    "DiscreteChoice-work": Kind(draw_participation, build_choice, choosing, FINE, **CHOICE),
    "DiscreteChoice-sectors": Kind(draw_sectors, build_choice, choosing, FINE, **CHOICE),
    "DiscreteChoice-death": Kind(
        partial(draw_participation, draw=adding(mortality)),
        build_choice,
        partial(choosing, annuities=True),
        FINE,
        **CHOICE,
    ),
    "RiskyShare": Kind(draw_investor, build_investor, investing, **INVESTOR),
    "RiskyShare-death": Kind(
        partial(draw_investor, draw=adding(mortality)),
        build_investor,
        partial(investing, problem=with_annuities),
        **INVESTOR,
    ),
    "RiskyShare-EpsteinZin": Kind(
        partial(draw_investor, draw=draw_recursive),
        partial(build_investor, kind=jh.EpsteinZin),
        partial(investing, problem=recursive),
        **INVESTOR,
    ),
    "LifeCycle-annuities": Kind(
        draw_annuitants,
        partial(build_life, annuities=True),
        partial(living, annuities=True),
        np.append(WITH_DEBT[20:32], SHORT),
        fixed=DEMOGRAPHY,
    ),
    "LifeCycle-bequests": Kind(draw_bequests, build_life, living, SHORT, fixed=DEMOGRAPHY),
    "LifeCycle-health": Kind(
        draw_health, build_life, living, SHORT, fixed=(*DEMOGRAPHY, "household.income.transition", "input_profiles.w")
    ),
    "LifeCycle-dynasty": Kind(draw_dynasty, build_life, living, FINE, takes_degm=False, fixed=DEMOGRAPHY),
    "LifeCycle-work": Kind(
        partial(draw_life, draw=draw_participation),
        partial(build_life, inner=build_choice),
        partial(living, problem=choosing),
        SHORT,
        fixed=DEMOGRAPHY,
        **CHOICE,
    ),
    "LifeCycle-RiskyShare": Kind(
        partial(draw_bequests, draw=draw_investor),
        partial(build_life, inner=build_investor),
        partial(living, problem=investing),
        FINE,
        fixed=DEMOGRAPHY,
        **INVESTOR,
    ),
    "TwoAsset-convex": two_assets(jh.ConvexCost, convex),
    "TwoAsset-random": two_assets(jh.RandomAdjustment, lambda rng: {"probability": log_uniform(rng, 0.01, 0.7)}),
    "TwoAsset-fixed": two_assets(
        jh.FixedCost, lambda rng: {"cost": log_uniform(rng, 0.01, 0.15), "taste_scale": log_uniform(rng, 0.02, 0.2)}
    ),
}
