"""jaxhet beside sequence-jacobian on seeded calibrations. Run: python benchmarks/portfolio.py [--seed N] [PART ...]

Each row gives the geometric mean of the times and of their ratios, the worst ratio, and each side's largest error.
Times are warm, in float64 and from plain Python. The peer runs at its defaults, and its search for the rate is given
a bracket around the answer. Ours starts from its own guess. Each household is also solved far below its rate of time
preference, where it mixes fast and the peer's plain iteration needs few steps.
"""

import argparse
import functools
import sys

import numpy as np
import peer_aiyagari as peer
from dynamics import HORIZON, peer_economy
from scipy.optimize import brentq
from timing import best_times

import jaxhet as jh

SIZE, TOP, MOST_PEER_NODES = 12, 1000.0, 12_000
timed = functools.partial(best_times, repeats=2, turn=0.15)


def calibrations(seed=0, size=SIZE):
    """Half annual and half quarterly. Persistence, s.d. and gamma each cover their range, in random order."""
    rng = np.random.default_rng(seed)
    persistence, sd, gamma, annual_beta = (
        rng.permutation(values)
        for values in (
            1 - np.geomspace(1, 0.01, size),
            np.linspace(0.2, 0.8, size),
            np.linspace(1, 4, size),
            np.linspace(0.92, 0.97, size),
        )
    )
    years = np.resize([1.0, 0.25], size)
    columns = {
        "beta": annual_beta**years,
        "gamma": gamma,
        "persistence": persistence,
        "sd": sd,
        "alpha": np.where(years == 1, 0.36, 0.25),
        "delta": 0.08 * years,
        "share_of_rate": rng.permutation(np.linspace(0.3, 0.9, size)),
    }
    return [{name: float(column[k]) for name, column in columns.items()} for k in range(size)]


def economy(p, nodes=500, top=TOP):
    """Productivity makes the wage one if there is no risk."""
    income, alpha = jh.rouwenhorst(7, persistence=p["persistence"], sd=p["sd"]).levels(), p["alpha"]
    grid = jh.grids.geometric(0.0, top, nodes)
    household = jh.ConsumptionSaving(beta=p["beta"], gamma=p["gamma"], income=income, grid=grid)
    capital = (alpha / (1 / p["beta"] - 1 + p["delta"])) ** (1 / (1 - alpha))
    productivity = ((1 - alpha) * capital**alpha) ** (alpha - 1)
    return jh.Aiyagari(household, alpha=alpha, delta=p["delta"], productivity=productivity)


def our_assets(household, prices, method):
    return lambda: jh.moments.mean(jh.stationary(household, prices, method=method), "savings")


def their_assets(household, prices, grid=None):
    grid = household.grid if grid is None else grid
    arrays = {"efficiency": household.income.states, "transition": household.income.transition, "grid": grid}
    numbers = {"beta": household.beta, "gamma": household.gamma, **prices}
    arguments = {name: np.array(x) for name, x in arrays.items()} | {name: float(x) for name, x in numbers.items()}
    arguments["forward_maxit"] = 10_000_000  # at its default it gives up on some trial rates
    return lambda **options: peer.household(**arguments | options)["A"]


def prices_of(solved):
    return {name: float(solved.values[name]) for name in ("r", "w")}


def household(p, solved):
    low_rate = {"r": p["share_of_rate"] * (1 / p["beta"] - 1), "w": 1.0}
    short = economy(p, top=200.0).household
    fits = jh.stationary(short, low_rate, method=jh.Lottery(), throw=False).ok
    cases = {
        "Household steady state, 7 x 500": (solved.economy.household, prices_of(solved)),
        "The same where it mixes fast": (short if fits else solved.economy.household, low_rate),
    }
    for work, case in cases.items():
        ours, theirs = our_assets(*case, jh.Lottery()), their_assets(*case)
        exact = theirs(**peer.TIGHT)
        yield work, *timed(ours, theirs), ours() / exact - 1, theirs() / exact - 1


def equilibrium(p, solved):
    assets, productivity = their_assets(solved.economy.household, {}), float(solved.economy.productivity)
    rate, alpha = float(solved.values["r"]), p["alpha"]

    def capital(r):
        return (alpha * productivity / (r + p["delta"])) ** (1 / (1 - alpha))

    def theirs(width=0.6, **options):
        def excess(r):
            return assets(r=r, w=(1 - alpha) * productivity * capital(r) ** alpha, **options) - capital(r)

        reach = width * min(1 / p["beta"] - 1 - rate, rate + p["delta"])
        return capital(brentq(excess, rate - reach, rate + reach))

    def ours():
        return jh.equilibrium(solved.economy, method=jh.Lottery()).values["K"]

    exact = theirs(1e-4, **peer.TIGHT)
    yield "Stationary equilibrium, 7 x 500", *timed(ours, theirs), ours() / exact - 1, theirs() / exact - 1


def accuracy(p, solved):
    """Each side takes its smallest grid that is accurate enough. The peer may also tighten its tolerances."""
    prices = prices_of(solved)
    exact = our_assets(economy(p, 1000).household, prices, jh.DEGM())()
    ours = [our_assets(economy(p, nodes).household, prices, jh.DEGM()) for nodes in (40, 60, 90, 130, 200, 300, 450)]
    errors = [abs(run() / exact - 1) for run in ours]
    ours = next(run for k, run in enumerate(ours) if max(errors[k:]) < 1e-4)

    def cheapest(finer):
        """The peer at `finer` times its default tolerances, unless those stop its error from falling."""
        nodes, before = 250, np.inf
        while True:
            solve = their_assets(solved.economy.household, prices, np.geomspace(0.25, TOP + 0.25, nodes) - 0.25)
            run = functools.partial(solve, backward_tol=1e-8 * finer, forward_tol=1e-10 * finer, backward_maxit=100_000)
            if (error := abs(run() / exact - 1)) < 1e-4:
                return [run]
            if error > 0.95 * before or nodes > MOST_PEER_NODES:
                return []
            nodes, before = int(nodes * max((error / 1e-4) ** 0.45, 1.05)), error  # it falls with their square

    candidates = cheapest(1) + cheapest(0.01)
    if not candidates:
        print(f"Left out, since the peer does not reach 1e-4 on {MOST_PEER_NODES} nodes: {p}", file=sys.stderr)
        return
    theirs = min(candidates, key=lambda run: best_times(run, repeats=1, turn=0.01)[0])
    work = "Mean assets to 1e-4, by DEGM and by the peer's lotteries"
    yield work, *timed(ours, theirs), ours() / exact - 1, theirs() / exact - 1


def dynamics(p, solved):
    block, model, steady = peer_economy(solved)
    productivity = float(solved.economy.productivity)
    shock = 0.01 * productivity * 0.8 ** np.arange(HORIZON)

    def our_jacobians():
        return jh.jacobians(solved.population, ["r", "w"], horizon=HORIZON, outputs=["savings", "consumption"])

    def their_jacobians():
        return block.jacobian(steady, inputs=["r", "w"], T=HORIZON)

    def our_path():
        return jh.transition(solved, {"productivity": productivity + shock}).values["K"]

    def their_path():
        return model.solve_impulse_nonlinear(steady, ["K"], ["asset_mkt"], {"Z": shock}, verbose=False)["K"]

    exact = our_jacobians()["savings"]["r"]
    gap = np.max(np.abs(their_jacobians()["A"]["r"] - exact)) / np.max(np.abs(exact))
    yield "Household Jacobians, 300 periods, 2 inputs", *timed(our_jacobians, their_jacobians), np.nan, gap
    gap = np.max(np.abs((their_path() + solved.values["K"]) / our_path() - 1))
    yield "Nonlinear transition after 1% of productivity", *timed(our_path, their_path), np.nan, gap


PARTS = {part.__name__: part for part in (household, equilibrium, accuracy, dynamics)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    cases = [(p, jh.equilibrium(economy(p), method=jh.Lottery())) for p in calibrations(options.seed)]
    print("| Work | jaxhet | Peer | Ratio | Worst | Our error | Peer's error |\n|---|---|---|---|---|---|---|")
    for name in options.parts or PARTS:
        rows = {}
        for case in cases:
            for work, *figures in PARTS[name](*case):
                rows.setdefault(work, []).append(figures)
        for work, figures in rows.items():
            ours, theirs, *errors = np.array(figures).T
            cells = [f"{1e3 * np.exp(np.mean(np.log(x))):.3g} ms" for x in (ours, theirs)]
            cells += [f"{np.exp(np.mean(np.log(theirs / ours))):.1f}", f"{np.min(theirs / ours):.1f}"]
            cells += ["" if np.isnan(x[0]) else f"{np.max(np.abs(x)):.0e}" for x in errors]
            print(f"| {work} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    main()
