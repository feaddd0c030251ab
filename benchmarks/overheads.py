"""What jaxhet adds to importing JAX, and what the check for changed code adds to a warm call. In CPU time.

python benchmarks/overheads.py [imports] [check]
"""

import statistics
import subprocess
import sys
import time

import jax

import jaxhet as jh
from jaxhet.runtime.fingerprints import no_stale_traces

TAX = 0.1


def imports():
    steps = ["import jaxhet as jh", "jh.setup(cache=False)", "jh.equilibrium", "from jaxhet import *"]
    timed = "".join(f"{step}; print(time.process_time() - start)\n" for step in steps)
    command = [sys.executable, "-c", "import time, jax; start = time.process_time()\n" + timed]
    runs = [map(float, subprocess.check_output(command).split()) for _ in range(5)]
    for step, seconds in zip(steps, zip(*runs, strict=True), strict=True):
        print(f"after {step:<24}{statistics.median(seconds):.3f} s more than import jax")


class Taxed(jh.OneAssetHousehold):
    beta: float
    income: jh.MarkovChain
    grid: jax.Array

    def net_earnings(self, inputs):
        return (1 - TAX) * inputs["w"] * self.income.states[:, None]

    def endogenous_assets(self, expected_marginal_value, inputs):
        consumption = 1 / (self.beta * expected_marginal_value)
        return (consumption + self.grid - self.net_earnings(inputs)) / (1 + inputs["r"])

    def outcomes(self, savings, inputs):
        consumption = (1 + inputs["r"]) * self.grid + self.net_earnings(inputs) - savings
        return {"consumption": consumption, "marginal_value": (1 + inputs["r"]) / consumption}


def check():
    """The check is timed where it runs, between solves, so that it finds the processor's caches as a user's would."""
    jh.setup(compile="always")
    income, grid = jh.rouwenhorst(7, persistence=0.966, sd=0.5).levels(), jh.grids.geometric(0.0, 200.0, 120)
    prices = {"r": 0.01, "w": 0.89}
    for household in (jh.ConsumptionSaving(beta=0.98, gamma=1.0, income=income, grid=grid), Taxed(0.98, income, grid)):
        checks, calls = [], []
        for _ in range(101):
            start = time.thread_time()
            with no_stale_traces((household, prices, jh.DEGM())):
                checks.append(time.thread_time() - start)
            start = time.process_time()
            jax.block_until_ready(jh.stationary(household, prices))
            calls.append(time.process_time() - start)
        added, whole = statistics.median(checks), statistics.median(calls)
        print(f"{type(household).__name__}: {added * 1e3:.3f} ms of {whole * 1e3:.2f}, {added / (whole - added):.1%}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["imports", "check"]:
        {"imports": imports, "check": check}[name]()
