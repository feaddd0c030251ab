"""Batches of equilibria through the code that an accelerator gets. Run: python benchmarks/accelerator.py [PART ...]

The first two parts need no GPU: they trace that code, and run it on whatever device JAX finds.

    iterations  the loop iterations that a mixed batch of 64 takes in a row, and its gradient
    cost        on a CPU, the time of that code beside the CPU's own
    batches     rows a second and memory by the size of a batch, with and without a gradient
    sweep       a whole sweep of 16,384 rows, or fewer on a CPU, with and without derivatives
    float32     its speed, and its errors against float64 on the same grid
    two_assets  one household on 11 x 100 x 140 states
    peer        sequence-jacobian's equilibria a second, on one core

`make benchmark-gpu` runs the last five on the GPU, and then on the same machine's CPU.
"""

import argparse
import contextlib
import functools
import time
from unittest import mock

import jax
import numpy as np
from iterations import with_iterations
from timing import best_times

import jaxhet as jh

METHODS = {"degm": jh.DEGM(), "lottery": jh.Lottery()}
TABLES = ("annual", "annual, any income process", "quarterly")


def table(kind, rows, seed=0):
    """Annual rows differ in `beta` and `gamma`, and the other kinds in their income process too."""
    rng = np.random.default_rng(seed)
    columns = {"beta": rng.uniform(0.92, 0.97, rows), "gamma": rng.uniform(1, 4, rows)}
    columns |= {"persistence": 0.9, "sd": 0.4, "alpha": 0.36, "delta": 0.08}
    if kind != "annual":
        columns |= {"persistence": rng.uniform(0, 0.97, rows), "sd": rng.uniform(0.2, 0.7, rows)}
    if kind == "quarterly":
        columns |= {"beta": columns["beta"] ** 0.25, "persistence": rng.uniform(0.93, 0.99, rows)}
        columns |= {"alpha": 0.25, "delta": 0.02}
    return {name: np.broadcast_to(column, rows) for name, column in columns.items()}


def outputs_of(method, allow_float32=False):
    def outputs(parameters):
        economy = jh.models.aiyagari(**parameters, nodes=120)
        solved = jh.equilibrium(economy, method=method, allow_float32=allow_float32)
        return {"K": solved.values["K"], "r": solved.values["r"], "gini": jh.moments.gini(solved.population, "assets")}

    return outputs


def gini_of(method):
    return lambda parameters: outputs_of(method)(parameters)["gini"]


@contextlib.contextmanager
def as_on_a_gpu():
    jax.clear_caches()
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        yield
    jax.clear_caches()


def iterations(options):
    gini = gini_of(METHODS[options.method])
    with as_on_a_gpu():
        solves, gradients = (with_iterations(jax.vmap(function)) for function in (gini, jax.grad(gini)))
        for kind in TABLES:
            rows = table(kind, 64, options.seed)
            print(f"Iterations in a row, {kind}: {solves(rows)[1]}, and {gradients(rows)[1]} with the gradient")
        rows = table("annual", 64, options.seed)
        for fault, beta in {"an invalid row": -1.0, "a row with no equilibrium": 1.06}.items():
            print(f"Annual, with {fault}: {solves(rows | {'beta': np.append(rows['beta'][1:], beta)})[1]}")


def cost(options):
    def compiled():
        return jax.jit(jax.vmap(gini_of(METHODS[options.method]))).lower(table("annual", 64)).compile()

    own = compiled()
    with as_on_a_gpu():
        batched = compiled()
    for kind in TABLES:
        rows = table(kind, 64, options.seed)
        seconds = best_times(lambda rows=rows: batched(rows), lambda rows=rows: own(rows), repeats=2)
        print(f"64 rows, {kind}: {seconds[0]:.2f} s against {seconds[1]:.2f} s, {seconds[0] / seconds[1]:.1f} times")


def timed_sweep(outputs, rows, **keywords):
    """The result, the rows a second of a second run, and the seconds of the first."""
    seconds = []
    for _ in ("compiling", "warm"):
        start = time.perf_counter()
        result = jh.sweep(outputs, rows, progress=False, **keywords)
        seconds.append(time.perf_counter() - start)
    return result, len(result.ok) / seconds[1], seconds[0]


def batches(options):
    gini = gini_of(METHODS[options.method])
    print("| Rows | Work | Rows a second | Memory |\n|---|---|---|---|")
    for size in options.sizes:
        rows = jax.device_put(table("annual", size, options.seed))
        for work, function in {"solve": gini, "gradient in six parameters": jax.grad(gini)}.items():
            batch = jax.jit(jax.vmap(function)).lower(rows).compile({"xla_gpu_autotune_level": 0})
            (seconds,) = best_times(functools.partial(batch, rows), repeats=2)
            memory = batch.memory_analysis().temp_size_in_bytes
            print(f"| {size} | {work} | {size / seconds:.0f} | {memory / 1e6:,.0f} MB |", flush=True)


def sweep(options):
    outputs = outputs_of(METHODS[options.method])
    for derivatives in ([], ["beta"]):
        result, rate, first = timed_sweep(outputs, table("annual", options.rows, options.seed), derivatives=derivatives)
        print(
            f"A sweep with derivatives in {derivatives}: {result.ok.sum()} of {options.rows} rows solved, "
            f"{rate:.0f} a second; the first run, with compilation, took {first:.0f} s"
        )


def float32(options):
    rows = table("annual", min(options.rows, 4096), options.seed)
    results = []
    for double in (True, False):
        with jax.enable_x64(double):
            outputs = outputs_of(METHODS[options.method], allow_float32=not double)
            result, rate, _ = timed_sweep(outputs, rows, derivatives=["beta"])
        print(f"float{64 if double else 32}: {rate:.0f} rows a second with a derivative, {result.ok.sum()} solved")
        results.append(result)
    exact, rough = results
    both = exact.ok & rough.ok
    pairs = {name: (rough.values[name], exact.values[name]) for name in exact.values}
    pairs |= {
        f"d {name} / d beta": (rough.derivatives[name]["beta"], exact.derivatives[name]["beta"]) for name in pairs
    }
    print("Relative error of float32   median   largest")
    for name, (found, expected) in pairs.items():
        errors = np.abs(found[both] / expected[both] - 1)
        print(f"{name:<25} {np.median(errors):8.1e}  {errors.max():8.1e}")


def two_assets(options):
    income = jh.rouwenhorst(11, persistence=0.966, sd=0.92).levels()
    saver = jh.ConsumptionSaving(beta=0.976, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 200.0, 100))
    adjustment = jh.ConvexCost(0.25, 6.5, 2.0, multipliers=jh.grids.geometric(0.0, 1.0, 50))
    household = jh.TwoAsset(saver, illiquid_grid=jh.grids.geometric(0.0, 4000.0, 140), adjustment=adjustment)
    solve = jax.jit(lambda household: jh.stationary(household, {"r": 0.0075, "r_illiquid": 0.0125, "w": 0.429}).status)
    (seconds,) = best_times(lambda: solve(household), repeats=1)
    print(f"Two assets on 11 x 100 x 140 states: {seconds:.2f} s, {jh.Status(int(solve(household))).name}")


def peer(options):
    import peer_aiyagari

    (seconds,) = best_times(lambda: peer_aiyagari.equilibrium(peer_aiyagari.PARAMETERS))
    print(f"sequence-jacobian on 7 x 500 states: {1 / seconds:.1f} equilibria a second on one core")


PARTS = {part.__name__: part for part in (iterations, cost, batches, sweep, float32, two_assets, peer)}


def main():
    on_cpu = jax.default_backend() == "cpu"
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", default=["iterations", "cost" if on_cpu else "batches"])
    parser.add_argument("--method", choices=METHODS, default="degm")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rows", type=int, default=1024 * jax.local_device_count() if on_cpu else 16384)
    parser.add_argument("--sizes", type=int, nargs="*", default=[64] if on_cpu else [1, 16, 256, 4096, 16384])
    options = parser.parse_args()
    print(f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}, JAX {jax.__version__}, {options.method}")
    for name in options.parts:
        PARTS[name](options)


if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    main()
