"""The cost of a life cycle in motion. Run: python benchmarks/life_cycle.py

There are 60 ages and 5 x 200 states, under lotteries. Times are warm, in float64, and the best of several alternating
runs. The reform runs in a new process, whose peak memory includes compilation. HARK is the package `econ-ark`.
"""

import gc
import resource
import subprocess
import sys
import time

import numpy as np
from timing import best_times

import jaxhet as jh

AGES, RETIREMENT, STATES, NODES, TOP, HORIZON = 60, 45, 5, 200, 100.0, 300
ANNUAL = {"beta": 0.98, "persistence": 0.95, "population_growth": 0.01, "mortality": 0.0005, "mortality_growth": 0.085}
ANNUAL |= {"earnings_linear": 0.03, "earnings_square": -0.0005, "delta": 0.07, "bequest_strength": 4.0}
PRICES = {"r": 0.03, "w": 1.0}


def reform():
    sizes = {"ages": AGES, "retirement_age": RETIREMENT, "states": STATES, "nodes": NODES, "top": TOP}
    economies = (jh.models.pensions(replacement=x, **sizes, **ANNUAL) for x in (0.6, 0.35))
    old, new = (jh.equilibrium(economy, method=jh.Lottery()) for economy in economies)
    paths = {"replacement": np.interp(np.arange(200), [4, 20], [0.6, 0.35])}
    for _ in range(2):
        gc.collect()
        start = time.perf_counter()
        gap = np.max(np.abs(jh.transition(old, paths, final=new).values["goods_market"]))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"A reform over 200 dates: {seconds:.1f} s, {peak:.2f} GB at the peak, goods market within {gap:.0e}")


def life_cycle():
    """With neither growth nor bequests, which HARK's Jacobians do not take."""
    age = np.arange(AGES)
    income = jh.rouwenhorst(STATES, persistence=0.95, sd=0.4).levels()
    household = jh.ConsumptionSaving(beta=0.98, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, TOP, NODES))
    survival = np.append(1 - 0.0005 * np.exp(0.085 * age[:-1]), 0.0)
    earnings = np.where(age < RETIREMENT, np.exp(0.03 * age - 0.0005 * age**2), 0.5)
    return jh.LifeCycle(household, survival=survival, earnings_profile=earnings)


def hark_jacobian():
    """Seconds for one Jacobian of savings in `r`, in HARK's own life cycle with iid income, on 200 states in all."""
    from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType, init_lifecycle
    from HARK.SSJutils import make_flat_LC_SSJ_matrices

    long = init_lifecycle["T_cycle"]
    parameters = {k: x[: AGES - 1] if isinstance(x, list) and len(x) == long else x for k, x in init_lifecycle.items()}
    agent = IndShockConsumerType(**parameters | {"T_cycle": AGES - 1, "T_age": AGES, "aXtraCount": NODES})
    agent.solve()
    grid = {"min": 0.0, "max": TOP, "N": NODES, "order": 2.5}
    start = time.perf_counter()
    options = {"T_max": HORIZON, "norm": "PermShk", "offset": True, "solved": True, "construct": False}
    make_flat_LC_SSJ_matrices(agent, "Rfree", "aNrm", {"kNrm": grid}, **options)
    return time.perf_counter() - start


def main():
    life = life_cycle()
    everyone = jh.stationary(life, PRICES, method=jh.Lottery())
    runs = {
        "The stationary population": lambda: jh.stationary(life, PRICES, method=jh.Lottery()),
        "One Jacobian": lambda: jh.jacobians(everyone, ["r"], horizon=HORIZON, outputs=["savings"]),
        "Four Jacobians": lambda: jh.jacobians(everyone, horizon=HORIZON, outputs=["savings", "consumption"]),
        "One, by age": lambda: jh.jacobians(everyone, ["r"], horizon=HORIZON, outputs=["savings"], by_age=True),
    }
    times = best_times(*runs.values(), repeats=3)
    for name, seconds in zip(runs, times, strict=True):
        print(f"{name}: {1e3 * seconds:.0f} ms, {seconds / times[0]:.1f} stationary solves", flush=True)


if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    if sys.argv[1:] == ["reform"]:
        reform()
    elif sys.argv[1:] == ["hark"]:
        print(f"One Jacobian in HARK: {min(hark_jacobian() for _ in range(2)):.1f} s")
    else:
        main()
        for part in ("reform", "hark"):
            subprocess.run([sys.executable, __file__, part], check=True)
