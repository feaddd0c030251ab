"""Calibration against SciPy's `least_squares` around sequence-jacobian, and the cost of a sweep.

    python benchmarks/calibration.py recovery [--method degm|lottery] [--starts 2]    # needs pip install ".[peers]"
    python benchmarks/calibration.py sweep

Times are warm, in float64; jaxhet's first call, which compiles, is shown apart.
"""

import argparse
import functools
import resource
import sys
import time

import jax
import numpy as np
from scipy import optimize

import jaxhet as jh
from jaxhet import moments as m

jh.setup(cache=False, compile="always")

TRUTH = {"beta": 0.9, "gamma": 2.0, "persistence": 0.85, "sd": 0.5, "alpha": 0.36}
SIGNS = [(-1, 1, -1, 1, -1), (1, -1, 1, -1, 1)]
NAMES = ("r", "K/Y", "gini_assets", "cv_consumption", "cv_earnings")
DELTA, TOP, STATES, PEER_NODES = 0.08, 200.0, 7, 500


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def our_moments(method, nodes):
    def moments_of(parameters):
        economy = jh.models.aiyagari(**parameters, delta=DELTA, top=TOP, states=STATES, nodes=nodes)
        solved = jh.equilibrium(economy, method=method)
        people, values = solved.population, solved.values
        spreads = (m.sd(people, name) / m.mean(people, name) for name in ("consumption", "earnings"))
        return dict(
            zip(NAMES, (values["r"], values["K"] / values["Y"], m.gini(people, "assets"), *spreads), strict=True)
        )

    return moments_of


def peer_moments(vector, nodes=PEER_NODES):
    """The same five moments from sequence-jacobian's household, with Brent's method on the interest rate."""
    import sequence_jacobian as sj

    beta, gamma, persistence, sd, alpha = vector
    efficiency, _, transition = sj.grids.markov_rouwenhorst(rho=persistence, sigma=sd, N=STATES)
    grid, household, last = sj.grids.asset_grid(0.0, TOP, nodes), sj.hetblocks.hh_sim.hh, {}

    @functools.cache
    def excess_supply(r):
        capital = (alpha / (r + DELTA)) ** (1 / (1 - alpha))
        earnings = (1 - alpha) * capital**alpha * efficiency
        inputs = {"Pi": transition, "a_grid": grid, "y": earnings, "r": r, "beta": beta, "eis": 1 / gamma}
        last.update(household.steady_state(inputs).internals["hh"], capital=capital, earnings=earnings)
        return np.vdot(last["D"], last["a"]) / capital - 1

    rental = 1 / beta - 1 + DELTA
    low, high = 0.5, 0.95  # shares of the rental rate at which saving has no bound
    while excess_supply(high * rental - DELTA) < 0:
        low, high = high, (4 + high) / 5
    while excess_supply(low * rental - DELTA) > 0:
        low, high = low / 2, low
    r = optimize.brentq(excess_supply, low * rental - DELTA, high * rental - DELTA, xtol=1e-10)
    mass = last["D"]
    held = mass.sum(axis=0)
    gini = (held * grid) @ (2 * np.cumsum(held) - held - 1) / (held @ grid)
    spreads = [np.sqrt(np.sum(mass * (x / np.sum(mass * x) - 1) ** 2)) for x in (last["c"], last["earnings"][:, None])]
    return np.array([r, last["capital"] ** (1 - alpha), gini, *spreads])


def recovery(method, starts):
    """Each side recovers the five parameters from the moments that it generates itself, from the same starts."""
    truth = np.array(list(TRUTH.values()))
    moments_of = our_moments(jh.DEGM(), 100) if method == "degm" else our_moments(jh.Lottery(), PEER_NODES)
    placeholders = dict.fromkeys(NAMES, 0.0)
    first, at_truth = timed(lambda: jh.calibrate(moments_of, TRUTH, placeholders, max_steps=0, throw=False))
    ours, theirs, exact = at_truth.moments, peer_moments(truth), peer_moments(truth, nodes=4000)
    errors = [np.abs(np.array(found) / exact - 1).max() for found in (list(ours.values()), theirs)]
    print(f"Five parameters in equilibrium. jaxhet: {method}; first call {first:.1f} s.")
    print(f"Largest error of a moment, against 4000 nodes: jaxhet {errors[0]:.1e}, peer {errors[1]:.1e}.\n")
    print("start   jaxhet s  solves    error    peer s  solves    error   ratio")
    for signs in SIGNS[:starts]:
        start, calls = truth * (1 + 0.1 * np.array(signs)), []

        def gaps(vector, calls=calls):
            calls.append(vector)
            try:
                return peer_moments(vector) / theirs - 1
            except ValueError:  # no equilibrium: least_squares steps back from NaN
                return np.full(len(NAMES), np.nan)

        our_time, fit = timed(lambda start=start: jh.calibrate(moments_of, dict(zip(TRUTH, start, strict=True)), ours))
        options = {"diff_step": 1e-5, "x_scale": "jac", "xtol": 1e-7}  # the step must clear the peer's solver noise
        peer_time, peer = timed(
            lambda start=start, gaps=gaps, options=options: optimize.least_squares(gaps, start, **options)
        )
        our_error, peer_error = (np.abs(np.array(x) / truth - 1).max() for x in (list(fit.parameters.values()), peer.x))
        print(
            f"{''.join('+' if sign > 0 else '-' for sign in signs)}  {our_time:9.2f} {fit.solves:7} {our_error:8.0e}"
            f" {peer_time:9.2f} {len(calls):7} {peer_error:8.0e} {peer_time / our_time:7.1f}"
        )


def sweep():
    """A sweep of 1,000 equilibria beside the same rows solved one by one, and its memory beside that of 100."""

    def outputs(parameters):
        solved = jh.equilibrium(jh.models.aiyagari(**parameters, states=3, nodes=50, top=TOP))
        return {"K": solved.values["K"], "gini": m.gini(solved.population, "assets")}

    def peak_megabytes():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

    rng = np.random.default_rng(0)
    table = {"beta": rng.uniform(0.92, 0.96, 1000), "gamma": rng.uniform(1, 4, 1000)}
    jh.sweep(outputs, {name: column[:100] for name, column in table.items()}, progress=False)
    small = peak_megabytes()
    swept, result = timed(lambda: jh.sweep(outputs, table, progress=False))
    print(f"Peak memory: {small:.0f} MB after 100 rows, {peak_megabytes():.0f} MB after 1,000 more.")
    print(f"sweep on {jax.local_device_count()} device(s): {swept:.2f} ms a row; {result.ok.sum()} rows solved")

    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    for name, solve in (("plain calls", outputs), ("calls under jit", jax.jit(outputs))):
        jax.block_until_ready(solve(rows[0]))
        alone, _ = timed(lambda solve=solve: [jax.device_get(solve(row)) for row in rows])
        print(f"{name}: {alone:.2f} ms a row, {alone / swept:.2f} times the sweep's")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["recovery", "sweep"])
    parser.add_argument("--method", choices=["degm", "lottery"], default="degm")
    parser.add_argument("--starts", type=int, choices=[1, 2], default=1, help="the peer takes minutes from the second")
    options = parser.parse_args()
    if options.part == "recovery":
        recovery(options.method, options.starts)
    else:
        sweep()
