"""Solves one random case with jaxhet, and finds whether the answer is right, refused or wrong."""

import dataclasses
import warnings
import zlib
from typing import NamedTuple

import numpy as np
from properties import draws, elimination
from properties.kinds import INPUTS, KINDS
from properties.one_asset import REFINEMENT, refined, search_grid
from properties.two_assets import TwoAssetPeriod

import jaxhet as jh

# Errors in a policy are means, half over the population and half over the nodes with assets from 0 to `COMMON_ASSETS`.
# A cell is about 5% of assets wide. So a smooth policy is within about 0.05^2, and the search within 0.05 / 16.
TOLERANCES = {
    "mass": 1e-5,  # the share of households in the wrong place: no grid error, and jaxhet promises 6e-6
    "budget": 1e-6,  # rounding, and the table of hours
    "moments": 1e-2,  # under DEGM, over mean assets plus mean consumption: the manual's worst error is 1.5e-3
    "consumption": 5e-3,  # relative
    "value": 5e-3,  # relative
    "hours": 2e-2,  # they move by gamma times frisch as much as consumption
    "consumption with jumps": 2e-2,  # a jump may lie in the next cell
    "log_probability": 0.1,  # the error of a value, over a taste scale as small as 0.1
    "risky_share": 5e-2,  # weighted by savings, since the value is nearly flat in the share of small ones
    "consumption with two assets": 2e-2,  # a cell is about 20% of assets wide
    "probability with two assets": 5e-2,
}
COMMON_ASSETS = 10.0
DEGM_REFINEMENT = 6
PLACES = 100  # at which a household with two assets is tried, at each date


class Verdict(NamedTuple):
    outcome: str
    """One of "right", "refused" and "wrong"."""
    errors: dict
    """The largest of each kind, over the steady state and the dates of the path."""
    refusal: str = ""


@dataclasses.dataclass(frozen=True)
class Case:
    """Seeds take turns to move all parameters at once and each alone. Shapes do not depend on the seed."""

    name: str
    seed: int
    degm: bool = False

    @property
    def kind(self):
        return KINDS[self.name]

    @property
    def moving(self):
        names = self.kind.moving
        return [names, *([name] for name in names)][self.seed % (len(names) + 1)]

    def drawn(self):
        """The corner, the parameters of the steady state, and those of each date of the path."""
        rng = np.random.default_rng([self.seed, zlib.crc32(self.name.encode())])
        corner = str(rng.choice(list(draws.CORNERS), p=list(draws.CORNERS.values())))
        steady = self.kind.draw(rng, corner)
        return corner, steady, draws.paths(rng, steady, self.moving)

    def __str__(self):
        moving = self.moving[0] if len(self.moving) == 1 else "everything"
        return f"{self.name} {'DEGM' if self.degm else 'Lottery'} seed {self.seed}, {self.drawn()[0]}, {moving} moves"


class Answer(NamedTuple):
    """Lists that hold the steady state and then each date that was solved."""

    policies: list
    masses: list
    refusal: str


def solve(case, grid, method):
    """Raises `SolveError` if the steady state is refused."""
    _, steady, dates = case.drawn()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about derivatives
        inputs = {name: x for name, x in steady.items() if name in INPUTS}
        people = jh.stationary(case.kind.build(steady, grid), inputs, method=method)
        policies = [{name.removeprefix("normalized_"): np.asarray(x) for name, x in people.policy.items()}]
        masses = [np.asarray(people.mass)]
        paths = {name: np.array([date[name] for date in dates]) for name in case.moving}
        try:
            path = jh.transition(people, {path_name(name): x for name, x in paths.items()})
        except jh.SolveError as error:
            return Answer(policies, masses, f"path: {error}")
    along = {name.removeprefix("normalized_"): np.asarray(x) for name, x in path.policy.items()}
    policies += [{name: x[date] for name, x in along.items()} for date in range(len(dates))]
    return Answer(policies, [*masses, *np.asarray(path.mass)], "")


def path_name(name):
    return name if name in INPUTS else f"household.{name}"


def periods_of(kind, steady, dates):
    """The problems of the steady state, of date -1, and of each date from 0 on."""
    line = [steady, steady, *dates, steady]
    return [kind.problem(steady, steady, steady)] + [kind.problem(*line[k : k + 3]) for k in range(len(dates) + 1)]


def judge(case, delay=0):
    """With a `delay`, the reference has the path that many dates late, and should disagree."""
    _, steady, dates = case.drawn()
    try:
        answer = solve(case, case.kind.grid, jh.DEGM() if case.degm else jh.Lottery())
    except jh.SolveError as error:
        return Verdict("refused", {}, f"steady state: {error}")
    dates = ([steady] * delay + dates)[: len(answer.policies) - 1]
    periods = periods_of(case.kind, steady, dates)
    compare = two_asset_errors if isinstance(periods[0], TwoAssetPeriod) else one_asset_errors
    errors = {}
    try:
        for name, error in compare(case, periods, answer):
            errors[name] = float(np.maximum(error, errors.get(name, 0.0)))
    except elimination.NotUniqueError:
        errors["mass"] = 1.0
    if not all(error <= TOLERANCES[name] for name, error in errors.items()):
        return Verdict("wrong", errors, answer.refusal)
    return Verdict("refused" if answer.refusal else "right", errors, answer.refusal)


def misplaced(found, exact):
    return np.abs(np.ravel(found) - np.ravel(exact)).sum() / 2


def weights_of(mass, common):
    return np.abs(mass) / np.abs(mass).sum() / 2 + common / common.sum() / 2


# One asset. Policies have the axes (ages, statuses, options, states, nodes), and an infinite life has one age.


def by_age(answer, periods):
    first = periods[0][0]
    shape = (len(periods[0]), *first.costs.shape, len(first.transition), -1)
    policies = [{"probability": np.ones_like(x["savings"])} | x for x in answer.policies]
    policies = [{name: x.reshape(shape) for name, x in policy.items()} for policy in policies]
    return policies, [mass.reshape(shape) for mass in answer.masses]


def moves_of(ages, grid, policy):
    """For each age, the matrices to its survivors and to its successors."""
    each = [{name: x[age] for name, x in policy.items()} for age in range(len(ages))]
    survivors = [period.survivors(grid, own) for period, own in zip(ages, each, strict=True)]
    return survivors, [period.successors(grid, own) for period, own in zip(ages, each, strict=True)]


def stationary_mass(ages, grid, policy, steady):
    survivors, successors = moves_of(ages, grid, policy)
    if len(ages) == 1:
        matrix = survivors[0] + successors[0]
        types = steady.get("shares", [1.0])
        blocks = np.split(np.arange(matrix.shape[0]), len(types))
        parts = [elimination.stationary(matrix[block][:, block], len(grid)) for block in blocks]
        return np.concatenate([share * part for share, part in zip(types, parts, strict=True)])[None]
    if ages[0].heir_transition is None:
        cohorts = [ages[0].newborns(grid)]
    else:
        generation = successors[-1]
        for alive, dead in zip(survivors[-2::-1], successors[-2::-1], strict=True):
            generation = dead + alive @ generation
        cohorts = [elimination.stationary(generation, len(grid))]
    for alive in survivors[:-1]:
        cohorts.append(cohorts[-1] @ alive / (1 + steady.get("population_growth", 0.0)))
    return np.array(cohorts) / np.sum(cohorts)


def next_mass(ages, grid, policy, mass, steady):
    survivors, successors = moves_of(ages, grid, policy)
    older = [cohort @ alive for cohort, alive in zip(mass, survivors, strict=True)]
    born = sum(cohort @ dead for cohort, dead in zip(mass, successors, strict=True))
    if len(ages) == 1:
        return (older[0] + born)[None]
    return np.vstack(
        [born / born.sum() * mass[0].sum(), np.array(older[:-1]) / (1 + steady.get("population_growth", 0))]
    )


def exact_masses(case, periods, grid, policies):
    """Those that lotteries and `policies` imply, in the steady state and at each date, split between the options."""
    steady = case.drawn()[1]
    masses = [stationary_mass(periods[0], grid, policies[0], steady)]
    for ages, policy in zip(periods[1:], policies[:-1], strict=False):
        masses.append(next_mass(ages, grid, policy, masses[-1], steady))
    chances = [policy["probability"] for policy in policies]
    return [mass.reshape(x[:, :, :1].shape) * x for mass, x in zip(masses, chances, strict=True)]


def best_plans(periods, grid):
    """For the steady state and each date, the plan of each age."""
    ages = periods[0]
    if len(ages) == 1:
        steady = [ages[0].stationary_plan(grid)]
    else:
        nothing = np.zeros((len(ages[0].costs), len(ages[0].transition), len(grid)))
        steady = []
        for period in reversed(ages):
            steady.insert(0, period.best_plan(grid, steady[0].value if steady else nothing))
    plans = [steady]
    for ages in reversed(periods[2:]):
        older = [plans[0][min(age + 1, len(ages) - 1)] for age in range(len(ages))]
        plans.insert(0, [period.best_plan(grid, plan.value) for period, plan in zip(ages, older, strict=True)])
    return [steady, *plans[:-1]]


def moments_of(grid, policy, mass):
    """The means of assets and of consumption, and the s.d. of assets."""
    mean = np.sum(mass * grid)
    sd = np.sqrt(np.maximum(np.sum(mass * (grid - mean) ** 2), 0))
    return np.array([mean, np.sum(mass * policy["consumption"]), sd])


def finer_moments(case, periods, parts):
    grid = refined(case.kind.grid, parts)
    policies, _ = by_age(solve(case, grid, jh.Lottery(tail="truncate")), periods)
    policies = policies[: len(periods) - 1]
    masses = exact_masses(case, periods, grid, policies)
    return np.array([moments_of(grid, policy, mass) for policy, mass in zip(policies, masses, strict=True)])


def degm_errors(case, periods, policies, masses):
    """Against lotteries on two finer grids, whose error of order `1 / nodes^2` is extrapolated away."""
    coarse = finer_moments(case, periods, DEGM_REFINEMENT // 2)
    fine = finer_moments(case, periods, DEGM_REFINEMENT)
    for policy, mass, expected in zip(policies, masses, fine + (fine - coarse) / 3, strict=True):
        scale = np.abs(expected[0]) + expected[1]
        yield "moments", np.max(np.abs(moments_of(case.kind.grid, policy, mass) - expected)) / scale


def policy_error(name, policy, best, weights):
    if name == "log_probability":
        by_status = weights.sum(axis=2, keepdims=True) / weights.shape[2]
        return np.sum(by_status * np.abs(np.log(policy["probability"]) - best))
    if name == "risky_share":
        return np.average(np.abs(policy[name] - best), weights=weights * policy["savings"])
    if name == "hours":
        return np.sum(weights * np.abs(policy[name] - best)) / np.sum(weights * best)
    return np.sum(weights * np.abs(policy[name] / best - 1), where=weights > 0)


def one_asset_errors(case, periods, answer):
    periods = [ages if isinstance(ages, list) else [ages] for ages in periods]
    grid = case.kind.grid
    policies, masses = by_age(answer, periods)
    if case.degm:
        yield from degm_errors(case, periods, policies, masses)
    else:
        for found, exact in zip(masses, exact_masses(case, periods, grid, policies), strict=True):
            yield "mass", misplaced(found, exact)
    nodes = REFINEMENT * np.arange(len(grid))
    dated = zip([periods[0], *periods[2:]], best_plans(periods, search_grid(grid)), policies, masses, strict=True)
    for ages, plans, policy, mass in dated:
        weights = weights_of(mass, policy["probability"] * ((grid >= 0) & (grid <= COMMON_ASSETS)))
        left = [
            x.outcomes(x.cash(grid) - saved)["consumption"] for x, saved in zip(ages, policy["savings"], strict=True)
        ]
        yield "budget", policy_error("consumption", policy, np.array(left), weights)
        for name in case.kind.compared:
            best = np.array([np.broadcast_to(plan.variables[name][..., nodes], mass.shape[1:]) for plan in plans])
            jumps = " with jumps" if name == "consumption" and not case.kind.concave else ""
            yield name + jumps, policy_error(name, policy, best, weights)


# Two assets


def two_asset_errors(case, periods, answer):
    first = periods[0]
    shape = (-1, len(first.transition), len(first.liquid), len(first.illiquid))
    policies = [{"probability": np.ones_like(x["savings"])} | x for x in answer.policies]
    policies = [{name: x.reshape(shape) for name, x in policy.items()} for policy in policies]
    dated = list(zip([first, *periods[2:]], policies, (mass.reshape(shape) for mass in answer.masses), strict=True))

    exact = elimination.stationary(first.survivors(policies[0]), len(first.illiquid))
    for period, policy, mass in dated:
        yield "mass", misplaced(mass, exact.reshape(shape) * policy["probability"])
        exact = exact @ period.survivors(policy)

    rng = np.random.default_rng(case.seed)
    common = (first.liquid[:, None] <= COMMON_ASSETS) & (first.illiquid <= COMMON_ASSETS)
    later = first.stationary_value(policies[0])
    for period, policy, mass in [dated[0], *dated[:0:-1]]:
        weights = weights_of(mass, policy["probability"] * common)
        place = np.unravel_index(rng.choice(weights.size, PLACES, p=weights.ravel()), weights.shape)
        consumption = policy["consumption"][place]
        left = period.consumption(place, policy["liquid_savings"][place], policy["illiquid_savings"][place])
        yield "budget", np.mean(np.abs(consumption / left - 1))
        yield "consumption with two assets", np.mean(np.abs(consumption / period.best_consumption(place, later) - 1))
        later, probability = period.follower(policy)(later)
        yield "probability with two assets", np.sum(weights * np.abs(policy["probability"] - probability))
