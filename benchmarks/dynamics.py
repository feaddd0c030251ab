"""Aggregate dynamics beside sequence-jacobian, and the cost of perturbation. Run: python benchmarks/dynamics.py

Both sides solve the Krusell-Smith economy on 7 x 500 states over 300 periods, warm and in float64, and the best of
several alternating runs is kept. The peer runs at its defaults, which are looser than ours. Each perturbation runs in
a new process without a compilation cache, and is timed from a solved steady state.
"""

import os
import resource
import subprocess
import sys
import time

import jax
import numpy as np
from timing import best_times

import jaxhet as jh

HORIZON = 300


def peer_economy(solved):
    """The same economy in sequence-jacobian. Grids are values, so that it does not rebuild them each period."""
    from sequence_jacobian import create_model
    from sequence_jacobian.examples import krusell_smith as example

    household = example.hh.add_hetinputs([example.income])
    model = create_model([household, example.firm, example.mkt_clearing])
    economy, income = solved.economy, solved.economy.household.income
    numbers = {"alpha": economy.alpha, "delta": economy.delta, "Z": economy.productivity, "K": solved.values["K"]}
    numbers |= {"beta": economy.household.beta, "eis": 1 / economy.household.gamma, "L": 1.0}
    arrays = {"a_grid": economy.household.grid, "e_grid": income.states, "Pi": income.transition}
    calibration = {name: float(x) for name, x in numbers.items()} | {name: np.array(x) for name, x in arrays.items()}
    return household, model, model.steady_state(calibration)


def sequence_space_rows():
    """(work, our seconds, the peer's seconds, the largest gap between the two results)."""
    solved = jh.equilibrium(jh.models.krusell_smith(nodes=500), method=jh.Lottery())
    household, model, steady = peer_economy(solved)

    def our_jacobians():
        return jh.jacobians(solved.population, ["r", "w"], horizon=HORIZON, outputs=["savings", "consumption"])

    def their_jacobians():
        return household.jacobian(steady, inputs=["r", "w"], T=HORIZON)

    gap = np.max(np.abs(our_jacobians()["savings"]["r"] - their_jacobians()["A"]["r"]))
    yield "Household Jacobians, 2 inputs x 2 outputs", *best_times(our_jacobians, their_jacobians), gap

    for size in (0.01, 0.1):
        shock = size * float(solved.economy.productivity) * 0.8 ** np.arange(HORIZON)

        def our_path(shock=shock):
            return jh.transition(solved, {"productivity": solved.economy.productivity + shock})

        def their_path(shock=shock):
            return model.solve_impulse_nonlinear(steady, ["K"], ["asset_mkt"], {"Z": shock}, verbose=False)

        gap = np.max(np.abs(our_path().values["K"] - solved.values["K"] - their_path()["K"]))
        yield f"Nonlinear transition, TFP +{size:.0%}", *best_times(our_path, their_path), gap


def perturbation_row(order, nodes):
    solved = jax.block_until_ready(jh.equilibrium(jh.models.investment_risk(nodes=nodes)))
    shocks = {"delta": jh.Shock(sd=0.004923, third_moment=1.8755e-6)}
    outputs = {"gini": lambda people: jh.moments.gini(people, "assets")}
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        jax.block_until_ready(jh.perturb(solved, shocks, order=order, outputs=outputs, progress=False))
        seconds.append(time.perf_counter() - start)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    print(f"| Order {order}, 2 x {nodes} states | {seconds[0]:.1f} | {seconds[1]:.1f} | {gigabytes:.2f} |")


def main():
    print("| Work | jaxhet (ms) | sequence-jacobian (ms) | Ratio | Largest gap |\n|---|---|---|---|---|")
    for work, ours, theirs, gap in sequence_space_rows():
        print(f"| {work} | {1000 * ours:.0f} | {1000 * theirs:.0f} | {theirs / ours:.1f} | {gap:.0e} |", flush=True)
    print("\n| Perturbation | First call (s) | Again (s) | Peak memory (GB) |\n|---|---|---|---|", flush=True)
    uncached = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    for order, nodes in ((3, 100), (2, 250)):
        subprocess.run([sys.executable, __file__, str(order), str(nodes)], check=True, env=uncached)


if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    if len(sys.argv) == 3:
        perturbation_row(int(sys.argv[1]), int(sys.argv[2]))
    else:
        main()
