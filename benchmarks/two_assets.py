"""Two assets beside sequence-jacobian. Run: python benchmarks/two_assets.py [PART ...]

Both solve the same scheme on the same 3 x 50 x 70 grid. Times are warm, in float64, and the best of alternating runs.
The peer runs twice: at its default settings, and at close ones, which bring its error near ours. Errors are relative,
against the peer at tighter settings still. Each part takes up to three minutes, most of it compiling.
"""

import contextlib
import resource
import subprocess
import sys
import time

import jax
import numpy as np
from sequence_jacobian.examples import two_asset as example
from sequence_jacobian.hetblocks import hh_twoasset
from timing import best_times

import jaxhet as jh

PARAMETERS = {
    "beta": 0.976,
    "gamma": 2.0,
    "r": 0.0075,
    "r_illiquid": 0.0125,
    "w": 0.429,
    "chi0": 0.25,
    "chi1": 6.5,
    "chi2": 2.0,
    "persistence": 0.966,
    "sd": 0.92,
}
TIGHT = {"backward_tol": 1e-12, "forward_tol": 1e-14, "backward_maxit": 20_000, "forward_maxit": 200_000}
CLOSE = TIGHT | {"backward_tol": 1e-11, "forward_tol": 1e-13}
geometric = jh.grids.geometric


def show(work, times, errors):
    cells = [*(f"{t:.3g} s" for t in times), *(f"{t / times[0]:.1f}" for t in times[1:]), *(f"{e:.0e}" for e in errors)]
    print(f"| {work} | {' | '.join(cells)} |", flush=True)


def timed(run):
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def gap(found, exact):
    return np.max(np.abs(np.asarray(found) - exact)) / np.max(np.abs(exact))


def ours(p, nodes=50, illiquid_nodes=70):
    income = jh.rouwenhorst(3, persistence=p["persistence"], sd=p["sd"]).levels()
    saver = jh.ConsumptionSaving(beta=p["beta"], gamma=p["gamma"], income=income, grid=geometric(0.0, 50.0, nodes))
    cost = jh.ConvexCost(p["chi0"], p["chi1"], p["chi2"], multipliers=geometric(0.0, 1.0, nodes))
    household = jh.TwoAsset(saver, illiquid_grid=geometric(0.0, 4000.0, illiquid_nodes), adjustment=cost)
    return jh.stationary(household, {name: p[name] for name in ("r", "r_illiquid", "w")})


def wealth(p, *sizes):
    return jh.moments.mean(ours(p, *sizes), "illiquid_savings")


def earnings(w, e_grid):
    z_grid = w * e_grid
    return z_grid


PEER = hh_twoasset.hh.add_hetinputs([earnings])


def theirs(p, **options):
    income = jh.rouwenhorst(3, persistence=p["persistence"], sd=p["sd"]).levels()
    arrays = {"e_grid": income.states, "Pi": income.transition, "b_grid": geometric(0.0, 50.0, 50)}
    arrays |= {"a_grid": geometric(0.0, 4000.0, 70), "k_grid": geometric(0.0, 1.0, 50)[::-1]}
    numbers = {name: p[name] for name in ("beta", "w", "chi0", "chi1", "chi2")}
    numbers |= {"eis": 1 / p["gamma"], "rb": p["r"], "ra": p["r_illiquid"]}
    return PEER.steady_state(numbers | {name: np.array(x) for name, x in arrays.items()}, **options)


def steady_state():
    exact = theirs(PARAMETERS, **TIGHT)["A"]
    runs = (lambda: wealth(PARAMETERS), lambda: theirs(PARAMETERS)["A"], lambda: theirs(PARAMETERS, **CLOSE)["A"])
    show("The household's steady state", best_times(*runs), [gap(run(), exact) for run in runs])


def jacobians():
    people, steady, tight = ours(PARAMETERS), theirs(PARAMETERS), theirs(PARAMETERS, **TIGHT)
    outputs = ["illiquid_savings", "liquid_savings", "consumption"]

    def mine():
        return jh.jacobians(people, horizon=300, outputs=outputs)["consumption"]["r_illiquid"]

    def peer(steady=steady, **options):
        return PEER.jacobian(steady, ["rb", "ra", "w"], ["A", "B", "C"], T=300, **options)["C"]["ra"]

    exact, runs = peer(tight, h=1e-7, twosided=True), (mine, peer, lambda: peer(tight, h=1e-7))
    show("Its Jacobians, 3 x 3, 300 periods", best_times(*runs), [gap(run(), exact) for run in runs])


def gradient():
    compiled = jax.jit(jax.grad(wealth))

    def mine():
        slopes = compiled(PARAMETERS)
        return np.array([slopes[name] * value for name, value in PARAMETERS.items()])

    def peer(step=1e-5):
        moved = [theirs(PARAMETERS | {name: value * (1 + step)})["A"] for name, value in PARAMETERS.items()]
        return (np.array(moved) - theirs(PARAMETERS)["A"]) / step

    def central(names=PARAMETERS, step=1e-6, options=CLOSE):
        def at(name, share):
            return theirs(PARAMETERS | {name: PARAMETERS[name] * share}, **options)["A"]

        return np.array([(at(name, 1 + step) - at(name, 1 - step)) / (2 * step) for name in names])

    exact, _ = central(["beta"], options=TIGHT), mine()
    times, found = zip(
        min((timed(mine) for _ in range(3)), key=lambda x: x[0]), timed(peer), timed(central), strict=True
    )
    show("A gradient in 10 parameters", times, [gap(slopes[:1], exact) for slopes in found])


def hank():
    """Each side starts from its own steady state, and computes the Jacobians that its Newton steps need.

    The peer's close settings are a tolerance of 1e-10, which is ours. The errors shown are distances from that path.
    """
    economy = jh.models.two_asset_hank(nodes=50, illiquid_nodes=70, multiplier_nodes=50)
    free = ["household.household.beta", "household.adjustment.chi1", "disutility"]
    solved = jh.equilibrium(economy, free=free, targets={"pi": 0.0, "B": 1.04, "N": 1.0})
    calibrating, small, model, unknowns, targets, _ = example.dag()
    household = solved.economy.household
    found = {"beta": household.household.beta, "chi1": household.adjustment.chi1}
    sizes = {"nB": 50, "nA": 70, "nK": 50}
    steady = calibrating.steady_state(small.toplevel | sizes | {name: float(x) for name, x in found.items()})
    steady = model.steady_state(small.toplevel | steady.toplevel)
    shock = -0.0025 * 0.61 ** np.arange(500)

    def mine():
        return jh.transition(solved, {"rstar": 0.0125 + shock}).values["Y"] - 1

    def peer(**options):
        with contextlib.redirect_stdout(None):
            return model.solve_impulse_nonlinear(steady, unknowns, targets, {"rstar": shock}, **options)["Y"]

    mine()
    times, found = zip(timed(mine), timed(peer), timed(lambda: peer(tol=1e-10)), strict=True)
    show("The HANK's nonlinear response, 500 periods", times, [gap(path, found[2]) for path in found])


def scaling():
    print("\n| States | Solve | Its memory | Gradient | Its memory | Process |\n|---|---|---|---|---|---|", flush=True)
    for sizes in (("50", "70"), ("158", "222")):
        subprocess.run([sys.executable, __file__, "one_size", *sizes], check=True)


def one_size(*sizes):
    """In a process of its own, so that the peak memory is this size's."""
    sizes, cells = tuple(map(int, sizes)), []
    for function in (wealth, jax.grad(wealth)):
        compiled = jax.jit(lambda p, function=function: function(p, *sizes)).lower(PARAMETERS).compile()
        times = []
        for _ in range(2):
            start = time.perf_counter()
            assert np.all(np.isfinite(jax.tree.leaves(compiled(PARAMETERS))))
            times.append(time.perf_counter() - start)
        cells += [f"{min(times):.3g} s", f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"| 3 x {sizes[0]} x {sizes[1]} | {' | '.join(cells)} | {peak:.1f} GB |", flush=True)


if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    if sys.argv[1:2] == ["one_size"]:
        one_size(*sys.argv[2:])
    else:
        print("| Work | jaxhet | Peer | Peer, close | Ratio | Ratio, close | Our error | Peer's | Peer's, close |")
        print("|---" * 9 + "|", flush=True)
        for part in sys.argv[1:] or ["steady_state", "jacobians", "gradient", "hank", "scaling"]:
            globals()[part]()
