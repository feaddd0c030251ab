"""The time from a new process to a first answer. Run: python benchmarks/first_answer.py [--repeats N] [CASE ...]

Each case runs in a process of its own with no compilation cache, in turn with sequence-jacobian's first equilibrium.
Times are by the clock and include the imports, but for `edit`, which times the second solve alone. The best is kept.
"""

import argparse
import os
import subprocess
import sys
import time


def peer():
    import peer_aiyagari

    return peer_aiyagari.equilibrium(peer_aiyagari.PARAMETERS)


def household(beta):
    income = jh.rouwenhorst(7, persistence=0.966, sd=0.5).levels()
    return jh.ConsumptionSaving(beta=beta, gamma=1.0, income=income, grid=jh.grids.geometric(0.0, 200.0, 120))


def solve(beta=0.98):
    return jh.equilibrium(jh.Aiyagari(household(beta), alpha=0.11, delta=0.025, productivity=0.88))


def equilibrium(beta=0.98):
    return jh.moments.gini(solve(beta).population, "assets")


def gradient():
    return jh.jit(jax.value_and_grad(equilibrium))(0.98)


def compiled_gradient():
    return jax.jit(jax.value_and_grad(equilibrium))(0.98)


def transition():
    return jh.transition(solve(), {"productivity": 0.88 + 0.0088 * 0.8 ** np.arange(300)}).values["K"]


def two_assets():
    income = jh.rouwenhorst(3, persistence=0.966, sd=0.92).levels()
    saver = jh.ConsumptionSaving(beta=0.976, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 50.0, 50))
    cost = jh.ConvexCost(0.25, 6.5, 2.0, multipliers=jh.grids.geometric(0.0, 1.0, 50))
    both = jh.TwoAsset(saver, illiquid_grid=jh.grids.geometric(0.0, 4000.0, 70), adjustment=cost)
    return jh.moments.mean(jh.stationary(both, {"r": 0.0075, "r_illiquid": 0.0125, "w": 0.429}), "illiquid_savings")


def calibrate():
    """Recovers beta 0.9, gamma 2, persistence 0.85, sd 0.5 and alpha 0.36."""

    def moments_of(parameters):
        solved = jh.equilibrium(jh.models.aiyagari(**parameters, delta=0.08, top=200.0, states=7, nodes=100))
        people, values, m = solved.population, solved.values, jh.moments
        spreads = {name: m.sd(people, name) / m.mean(people, name) for name in ("consumption", "earnings")}
        return {"r": values["r"], "K/Y": values["K"] / values["Y"], "gini": m.gini(people, "assets"), **spreads}

    start = {"beta": 0.81, "gamma": 2.2, "persistence": 0.765, "sd": 0.55, "alpha": 0.324}
    targets = {
        "r": 0.078500034,
        "K/Y": 2.2712929,
        "gini": 0.51503486,
        "consumption": 0.41217008,
        "earnings": 0.51888039,
    }
    return list(jh.calibrate(moments_of, start, targets).parameters.values())


def edit():
    """An economy's class is run again with another equation, as in a notebook."""
    saver = household(0.98)
    for share in (0.0, 0.5):

        class Bonds(jh.Economy):
            household: jh.Household
            debt: float

            def guess(self):
                return {"r": 0.005}

            def inputs(self, past, now):
                return {"r": past["r"], "w": 1.0 - past["r"] * self.debt}

            def conditions(self, past, now, future, totals, share=share):
                return {"bonds": totals["savings"] - self.debt - share * totals["consumption"]}

        start = time.perf_counter()
        rate = float(jh.equilibrium(Bonds(saver, debt=5.6)).values["r"])
    print(time.perf_counter() - start)
    return rate


def many_calls():
    """A thousand plain calls, which must reach compiled speed by themselves."""
    return [float(equilibrium(beta)) for beta in np.linspace(0.97, 0.98, 1000)][-1]


def many_compiled_calls():
    jh.setup(cache=False, compile="always")
    return many_calls()


USUAL = [equilibrium, gradient, compiled_gradient, transition, two_assets, calibrate, edit]
CASES = {case.__name__: case for case in (peer, *USUAL, many_calls, many_compiled_calls)}


def seconds(name):
    start = time.perf_counter()
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has bytecode
    command = [sys.executable, __file__, "--run", name]
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return float(done.stdout) if done.stdout else time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", default=[case.__name__ for case in USUAL])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--run", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run == "peer":
        peer()
    elif options.run:
        import jax
        import numpy as np

        import jaxhet as jh

        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_enable_compilation_cache", False)
        assert np.all(np.isfinite(CASES[options.run]()))
    else:
        print("| Case | Seconds | The peer's | Multiple |\n|---|---|---|---|")
        for name in options.cases:
            ours, theirs = map(
                min, zip(*[(seconds(name), seconds("peer")) for _ in range(options.repeats)], strict=True)
            )
            print(f"| {name} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} |", flush=True)
