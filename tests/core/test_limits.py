"""Absurd sizes are refused before any memory is asked for."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource, jax, jax.numpy as jnp, numpy as np, jaxhet as jh

jh.setup(cache=False)
m, prices = jh.moments, {"r": 0.0, "w": 1.0}
income = jh.rouwenhorst(2, persistence=0.5, sd=0.2).levels()
household = lambda income, nodes: jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=income, grid=np.arange(0.0, nodes))
people = jh.stationary(household(income, 10), prices, method=jh.Lottery())
wide = household(jh.product(*[income] * 7), 10**5)
with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

for attempt in [
    lambda: jh.grids.geometric(0, 1, 10**9),
    lambda: jh.models.aiyagari(nodes=10**9),
    lambda: jh.models.aiyagari(states=2000, nodes=10**5),
    lambda: jh.tauchen(1e5, persistence=0.5, sd=1.0),
    lambda: jh.gauss_hermite(10**5, sd=1.0),
    lambda: jh.product(*[income] * 40),
    lambda: jh.stationary(wide, prices),
    lambda: jh.equilibrium(jh.Huggett(wide)),
    lambda: jh.stationary(jh.LifeCycle(household(income, 10**6), survival=np.r_[np.ones(99), 0]), prices),
    lambda: jh.jacobians(people, horizon=10**6),
    lambda: jh.jacobians(people, horizon=50_000),
    lambda: jh.transition(people, {"r": [0.0]}, horizon=10**6),
    lambda: m.autocorrelation(people, "assets", horizon=10**9),
    lambda: m.transitions(people, "assets", horizon=1, bins=10**6),
    lambda: m.simulate(people, key=0, agents=10**8, horizon=1000),
    lambda: m.time_average(people, "assets", key=0, periods=10**12),
    lambda: jh.sweep(lambda p: p, {"x": [1.0]}, chunk_size=10**9),
    lambda: jh.sweep(lambda p: p["x"] * jnp.ones(10**7), {"x": np.ones(1000)}),
]:
    try:
        attempt()
    except jh.SolveError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_sizes_past_a_limit_are_refused_under_a_cap_on_memory():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=300)
    assert run.stdout.count("and the limit is") == SCRIPT.count("\n    lambda:"), run.stdout + run.stderr
