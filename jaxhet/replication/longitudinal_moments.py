"""Ocampo and Robinson (2023), "Computing Longitudinal Moments for Heterogeneous Agent Models": tables and figures."""

import functools
import pathlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxhet import moments as m
from jaxhet.economies import equilibrium
from jaxhet.models.longitudinal import overlapping_generations, return_risk
from jaxhet.replication.report import figure, print_table

_GRIDS = (250, 500, 1000)
_FINEST = 5000
_FIRST_AGE = 20

# Table 1 gives a reference value, and each method's distance from it: three samples, and then three grids.
_TABLE_1_SAMPLES = (250_000, 500_000, 1_000_000)
_TABLE_1 = {
    "Top 0.1% share": (6.29, 0.12, 0.14, -0.52, 0.08, -0.04, -0.10),
    "Top 1% share": (19.00, 0.08, 0.02, -0.76, 0.12, -0.06, 0.03),
    "Pareto slope": (1.91, -0.04, -0.01, 0.03, 0.03, 0.01, 0.02),
    "Autocorrelation of c": (82.52, 0.24, 0.00, 0.05, 0.13, 0.01, 0.04),
    "Autocorrelation of a": (49.73, 0.20, 0.97, 0.08, 1.04, 0.07, 0.43),
    "Decile 1 to 1": (50.04, 0.17, -0.06, 0.05, 0.59, 0.12, 0.31),
    "Decile 2 to 1": (34.16, -0.10, 0.24, -0.06, -0.19, 0.02, -0.03),
}
_TABLE_1_NOTES = (
    "Autocorrelations reproduce. They are over two years, for the poorest fifth, with whole nodes at its edge.",
    "Top shares: the published ones are higher, as their policy is flat past its last point, their tail has not yet "
    "drained, and their top groups take in a whole node. The authors' 10 million simulated agents give 5.98 and 18.63.",
    "Pareto slope: the first two of those causes fatten their tail. Neither figure is the tail's exponent, {:.3f}.",
    "Deciles: their spline spreads the 11% at the limit over several nodes, and whole-node deciles then cut through "
    "that; here ties are split. The paper's ten years are 9 steps, and its row for 1 to 2 holds 2 to 1.",
    "Samples differ by sampling error, and are drawn here from the 1000-node histogram. Their Pareto slope weights by "
    "mass, and a grid's by node.",
)

_TABLE_2_SAMPLES = (100_000, 250_000, 500_000)
_TABLE_2 = {
    "Ages 35 to 40": (89.43, 89.44, 89.46, 89.39, 89.59, 89.66),
    "Ages 35 to 50": (62.94, 62.85, 62.69, 63.70, 63.84, 63.96),
}
_TABLE_2_NOTES = (
    "1000 nodes reproduce to 0.02.",
    "Coarser grids: their lottery swaps its two weights, an error that shrinks with the spacing.",
    "Samples: their simulated cohort counts the dead as zero wealth, and swaps its interpolation weights too.",
)


def run(out: pathlib.Path) -> None:
    """Prints Tables 1 and 2, and saves Figures 1 and 2 in `out`."""
    _infinite_horizon(out)
    _life_cycle(out)


def _poorest_autocorrelation(people: Any, name: str) -> Any:
    return m.autocorrelation(people, name, horizon=2, where=m.rank_band(people, "assets", 0.0, 0.2, ties="whole"))


@functools.partial(jax.jit, static_argnames="weights")
def _table_1_column(people: Any, weights: Any) -> list[Any]:
    deciles = 100 * m.transitions(people, "assets", horizon=9, bins=[0.0, 0.1, 0.2])
    return [
        *(100 * m.top_share(people, "assets", np.array([0.001, 0.01]))),
        m.pareto_slope(people, above=1000.0, weights=weights),
        *(100 * _poorest_autocorrelation(people, name) for name in ("consumption", "assets")),
        deciles[0, 0],
        deciles[1, 0],
    ]


def _infinite_horizon(out: pathlib.Path) -> None:
    solved = {nodes: equilibrium(return_risk(nodes=nodes)).population for nodes in (*_GRIDS, _FINEST)}
    sample = functools.partial(m.simulate, solved[1000], horizon=9, variables=["assets", "consumption"])
    columns = []
    sampled = []
    for seed, agents in enumerate(_TABLE_1_SAMPLES):
        panel = sample(key=jax.random.key(seed), agents=agents)
        columns.append(_table_1_column(panel, "mass"))
        sampled.append(np.asarray(panel["assets"][0]))
    columns += [_table_1_column(people, "nodes") for people in solved.values()]
    published = {name: [*(row[0] + gap for gap in row[1:]), row[0]] for name, row in _TABLE_1.items()}
    notes = [note.format(float(solved[1000].tail.exponent)) for note in _TABLE_1_NOTES]
    title = "Table 1. Infinitely lived households (percent, but for the slope)"
    _print_comparison(title, _TABLE_1_SAMPLES, list(solved), published, columns, notes)

    def tail(ax: Any, assets: np.ndarray, mass: np.ndarray, label: str, **style: Any) -> None:
        rich = assets >= 10_000
        above = 1 - np.cumsum(mass[rich]) / mass[rich].sum()
        ax.loglog(assets[rich][:-1] / 1000, above[:-1], label=label, **style)
        ax.set(xlabel="Wealth, $ million", ylabel="Share above, of those over $10 million", ylim=(1e-3, 1.2))
        ax.set_xticks([10, 20, 40, 80], ["10", "20", "40", "80"])
        ax.set_xticks([], minor=True)

    def histogram(nodes: int) -> tuple[np.ndarray, np.ndarray, str]:
        return np.asarray(solved[nodes].grid), np.asarray(solved[nodes].mass).sum(axis=0), f"{nodes} nodes"

    with figure(out / "figure-1.png", "Figure 1. The tail of wealth: samples and histograms", 2, 2) as axes:
        for ax, assets in zip(axes, sampled, strict=False):
            tail(ax, *histogram(500), color="C0")
            tail(ax, *np.unique(assets, return_counts=True), f"{assets.size:,} agents", color="C1", ls="", marker=".")
        for nodes, line in zip(_GRIDS, (":", "--", "-"), strict=True):
            tail(axes[3], *histogram(nodes), linestyle=line)


def _life_cycle(out: pathlib.Path) -> None:
    solved = {nodes: equilibrium(overlapping_generations(nodes=nodes)).population for nodes in _GRIDS}
    start = solved[1000].cohort(35 - _FIRST_AGE)
    ages = np.arange(45, 101)
    columns = []
    sampled = []

    def profile(people: Any) -> np.ndarray:
        found = m.profile(people, "assets", quantiles=[0.99, 0.999])
        return np.vstack([found.mean, found.quantiles.T])

    for seed, agents in enumerate(_TABLE_2_SAMPLES):
        cohort, everyone = jax.random.split(jax.random.key(seed))
        panel = m.simulate(start, key=cohort, agents=agents, horizon=15, variables=["assets"], deaths=False)
        columns.append(100 * m.autocorrelation(panel, "assets", horizon=[5, 15]))
        # The paper's profiles are read from one sample of all ages, so few of its agents are at any one of them.
        sample = m.simulate(solved[1000], key=everyone, agents=agents, variables=["age", "assets"])
        age, assets = (np.asarray(sample[name][0]) for name in ("age", "assets"))
        by_age = [assets[age == each - _FIRST_AGE] for each in ages]
        sampled.append(np.array([[x.mean(), *np.quantile(x, [0.99, 0.999])] for x in by_age]).T)
    for everyone in solved.values():
        columns.append(100 * m.autocorrelation(everyone.cohort(35 - _FIRST_AGE), "assets", horizon=[5, 15]))
    title = "Table 2. The autocorrelation of wealth over the life cycle (percent)"
    _print_comparison(title, _TABLE_2_SAMPLES, _GRIDS, _TABLE_2, columns, _TABLE_2_NOTES)

    def draw(ax: Any, rows: np.ndarray, label: str, **style: Any) -> None:
        for line, row in enumerate(rows):
            ax.plot(ages, row, label=None if line else label, **style)
        ax.set(xlabel="Age", ylabel="Wealth, $1000s", ylim=(0, 2000))

    exact = {nodes: profile(everyone.cohort(45 - _FIRST_AGE)) for nodes, everyone in solved.items()}
    with figure(out / "figure-2.png", "Figure 2. Wealth by age: mean, 99th and 99.9th percentiles", 2, 2) as axes:
        for ax, rows, agents in zip(axes, sampled, _TABLE_2_SAMPLES, strict=False):
            draw(ax, exact[500], "500 nodes", color="C0")
            draw(ax, rows, f"{agents:,} agents of all ages", color="C1", linestyle="", marker=".")
        for number, (nodes, line) in enumerate(zip(_GRIDS, (":", "--", "-"), strict=True)):
            draw(axes[3], exact[nodes], f"{nodes} nodes", color=f"C{number}", linestyle=line)
    print("Figure 2 follows the whole cohort, as the paper's does, though its text says those above median income.")


def _print_comparison(
    title: str, samples: Sequence[int], grids: Sequence[int], published: Any, columns: Any, notes: Sequence[str]
) -> None:
    header = ["", "", *(f"{agents // 1000}k agents" for agents in samples), *(f"{nodes} nodes" for nodes in grids)]
    rows = []
    for (name, theirs), ours in zip(published.items(), np.array(columns).T, strict=True):
        rows += [[name, "published", *map("{:.2f}".format, theirs)], ["", "computed", *map("{:.2f}".format, ours)]]
    print_table(title, header, rows, "\n  ".join(notes))
