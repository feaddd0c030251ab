"""jaxhet beside its peers, in turn in one run. Run: make benchmark, or python benchmarks/peers.py [PART ...]

Times are warm, in float64, from plain Python, and the best of several alternating runs. No solution is reused
between timed calls. The peer runs at its defaults. Errors are relative, against the peer solved to tight
tolerances on the same grid, unless a row says otherwise.
"""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import peer_aiyagari as peer
from dynamics import sequence_space_rows
from portfolio import our_assets, their_assets
from tails import hark_row
from timing import best_times

import jaxhet as jh

HERE = Path(__file__).parent
PRICES = {"r": 0.01, "w": 0.89}
AIYAGARI_PRICES, AIYAGARI_ASSETS = {"r": 0.035, "w": 1.2}, 9.17296


def show(work, target, times, errors=(None, None)):
    cells = [f"{1e3 * t:.3g} ms" if t < 1 else f"{t:.3g} s" for t in times]
    cells += [f"{times[1] / times[0]:.1f}", str(target), *("" if e is None else f"{abs(e):.0e}" for e in errors)]
    print(f"| {work} | {' | '.join(cells)} |", flush=True)


def standard(nodes, states=7, beta=0.98195, gamma=1.0, persistence=0.966, sd=0.5):
    income = jh.rouwenhorst(states, persistence=persistence, sd=sd).levels()
    return jh.ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=jh.grids.geometric(0.0, 200.0, nodes))


aiyagari_household = functools.partial(standard, beta=0.96, gamma=3.0, persistence=0.6, sd=0.4)


def households():
    slow = jh.models.investment_risk(nodes=500).household, {"r": 0.009747, "w": 2.01192}
    for work, target, case in [
        ("Household steady state, 11 x 2000", 2, (standard(2000, 11), PRICES)),
        ("The same with slow mixing, 2 x 500", 5, slow),
    ]:
        ours, theirs = our_assets(*case, jh.Lottery()), their_assets(*case)
        exact = theirs(**peer.TIGHT)
        show(work, target, best_times(ours, theirs), (ours() / exact - 1, theirs() / exact - 1))


def economy(p):
    income = jh.rouwenhorst(7, persistence=p["persistence"], sd=p["sd"]).levels()
    income = jh.MarkovChain(income.states + p["redistribution"] * (1 - income.states), income.transition)
    grid = jh.grids.geometric(p["limit"], 200.0, 500, pivot=0.25 + p["limit"])
    household = jh.ConsumptionSaving(beta=p["beta"], gamma=p["gamma"], income=income, grid=grid)
    return jh.Aiyagari(household, alpha=p["alpha"], delta=p["delta"], productivity=p["productivity"], labor=p["labor"])


def rate(p):
    return jh.equilibrium(economy(p), method=jh.Lottery()).values["r"]


def equilibria():
    p, built = peer.PARAMETERS, economy(peer.PARAMETERS)
    compiled, with_gradient = jax.jit(rate), jax.jit(jax.value_and_grad(rate))

    def plain():
        household = jh.ConsumptionSaving(
            beta=p["beta"], gamma=1.0, income=built.household.income, grid=built.household.grid
        )
        anew = jh.Aiyagari(household, alpha=0.11, delta=0.025, productivity=0.88, labor=1.0)
        return jh.equilibrium(anew, method=jh.Lottery()).values["r"]

    exact = peer.equilibrium(p, **peer.TIGHT)

    def ours():
        slopes = with_gradient(p)[1]
        return np.array([slopes[name] for name in p])

    def central(name, step=1e-6):
        up, down = (
            peer.equilibrium(p | {name: p[name] + h}, (exact - 1e-4, exact + 1e-4), **peer.TIGHT) for h in (step, -step)
        )
        return (up - down) / (2 * step)

    slopes = np.array([central(name) for name in ("beta", "gamma")])
    errors = [np.max(np.abs(found[:2] / slopes - 1)) for found in (ours(), peer.gradient(p))]
    show(
        "Gradient of the equilibrium rate in 10 parameters",
        30,
        best_times(ours, lambda: peer.gradient(p), repeats=3),
        errors,
    )

    def gini(p):
        return jh.moments.gini(jh.equilibrium(economy(p), method=jh.Lottery()).population, "assets")

    value, both = jax.jit(gini), jax.jit(jax.value_and_grad(gini))
    times = best_times(lambda: value(p), lambda: both(p), lambda: compiled(p), plain)
    NOTES.append(f"The equilibrium Gini with its gradient costs {times[1] / times[0]:.2f} solves (target 1.5).")
    NOTES.append(
        f"`equilibrium` from plain Python takes {times[3] / times[2]:.2f} times as long as under `jit` (target 1)."
    )


def dynamics():
    path = list(sequence_space_rows())[1]
    printed = subprocess.run([sys.executable, HERE / "peer_econpizza.py"], check=True, capture_output=True).stdout
    show("Nonlinear transition, Krusell-Smith (econpizza)", 2, (path[1], float(printed.split()[-2])))


def permanent_income():
    row = hark_row()
    show("Perpetual-youth household and its neutral distribution (HARK)", 5, row[:2], row[2:])


def scaling():
    for method in (jh.Lottery(), jh.DEGM()):
        solve = jax.jit(lambda household, method=method: our_assets(household, PRICES, method)())
        cases = [standard(nodes) for nodes in (500, 5000)]
        programs = [solve.lower(case).compile() for case in cases]
        times = best_times(*(functools.partial(program, case) for program, case in zip(programs, cases, strict=True)))
        memory = [program.memory_analysis().temp_size_in_bytes for program in programs]
        NOTES.append(
            f"`{type(method).__name__}()` on 5000 nodes takes {times[1] / times[0]:.1f} times the time of 500 (target "
            f"15) and {memory[1] / memory[0]:.1f} times the working memory (target 10)."
        )


def frontier():
    """Draws docs/images/error-against-time.png."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    for label, solver, sizes in [
        ("jaxhet, DEGM", functools.partial(our_assets, method=jh.DEGM()), (40, 60, 120, 200)),
        ("jaxhet, lotteries", functools.partial(our_assets, method=jh.Lottery()), (250, 500, 1000, 2000, 4000)),
        ("sequence-jacobian", their_assets, (250, 500, 1000, 2000, 4000)),
    ]:
        runs = [solver(aiyagari_household(nodes), AIYAGARI_PRICES) for nodes in sizes]
        points = 1e3 * best_times(*runs, repeats=3), [abs(run() / AIYAGARI_ASSETS - 1) for run in runs]
        ax.loglog(*points, "o-", label=label)
        for nodes, *point in zip(sizes, *points, strict=True):
            ax.annotate(nodes, point, xytext=(5, 3), textcoords="offset points", fontsize=8)
    ax.set(xlabel="Time for one steady state (ms)", ylabel="Relative error in mean assets")
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(title="Labels are numbers of nodes")
    figure.savefig(HERE.parent / "docs" / "images" / "error-against-time.png", dpi=120)


NOTES = []
PARTS = {part.__name__: part for part in (households, equilibria, dynamics, permanent_income, scaling, frontier)}

if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    print("| Work | jaxhet | Peer | Ratio | Target | Our error | Peer's error |\n|---|---|---|---|---|---|---|")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
    print("", *(f"- {note}" for note in NOTES), sep="\n")
