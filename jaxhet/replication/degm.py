"""Tables 2 and 3 and Figures 2 to 4 of Bayer, Luetticke, Weiss and Winkelmann (2024)."""

import itertools
import pathlib
import time
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhet import models, moments
from jaxhet.core.status import raise_on_failure
from jaxhet.distributions import DEGM, Lottery, Method, Population
from jaxhet.dynamics import DecisionRule, Shock, perturb, transition
from jaxhet.economies import Equilibrium, equilibrium
from jaxhet.households import Decision
from jaxhet.moments.sources.from_policy import SolvedElsewhere, populate
from jaxhet.numerics.interpolation import interpolate
from jaxhet.replication.global_solution import ergodic_moments
from jaxhet.replication.report import figure, in_turn, print_table
from jaxhet.runtime.jit import filter_jit

_NODES = (50, 100, 250)
_FINEST = 500
_DISASTER = 0.075
_METHODS: dict[str, Method] = {
    "Histogram": Lottery(tail="truncate"),
    "DEGM, PCHIP": DEGM(interpolation="pchip", form="policy", tail="truncate"),
    "DEGM, quintic": DEGM(interpolation="quintic", tail="truncate"),
}
_PERTURBED = ("Histogram", "DEGM, quintic")

# Published: the histogram method on 50, 100 and 250 nodes, and then DEGM.
_TABLE_2 = {
    ("A", "capital"): ((14.33, 4.10, 1.00), (-2.33, -0.59, -0.04)),
    ("A", "Gini"): ((33.74, 13.74, 4.79), (-2.61, -1.29, -0.25)),
    ("B", "capital"): ((0.33, 0.11, 0.03), (-0.09, -0.02, -0.00)),
    ("B", "Gini"): ((27.40, 11.71, 4.29), (-0.86, -0.95, -0.26)),
    ("C", "capital, order 1"): ((5.00, 2.40, 0.91), (1.13, 0.23, 0.01)),
    ("C", "Gini, order 1"): ((17.93, 11.40, 2.76), (0.60, 0.34, 0.21)),
    ("C", "capital, order 2"): ((11.13, 6.98, 4.70), (10.94, 5.44, 1.23)),
    ("C", "Gini, order 2"): ((162.03, 206.74, 229.95), (43.46, 16.64, 0.91)),
    ("C", "seconds, order 2"): ((1.82, 13.24, 201.42), (1.85, 13.59, 232.04)),
}
# Published: the steady state, and the mean (s.d.) at second and third order; the histogram method, and then DEGM.
_TABLE_3 = {
    "Y": (("2.95", "-0.2 (0.7)", "-0.3 (0.7)"), ("2.95", "-0.2 (0.7)", "-0.5 (0.7)")),
    "K": (("30.06", "-0.5 (2.2)", "-1.0 (2.2)"), ("30.02", "-0.6 (2.1)", "-1.6 (2.1)")),
    "gini": (("26.95", "-1.4 (1.3)", "1.8 (1.4)"), ("23.90", "2.1 (0.7)", "12.4 (0.6)")),
}

Results = dict[tuple[str, str], float]


class _Case(NamedTuple):
    """One method on one grid."""

    at_true_policy: Population
    solved: Equilibrium
    rule: DecisionRule | None
    seconds: float


def run(out: pathlib.Path) -> None:
    """Prints the tables, published beside computed, and saves the figures in `out`. It takes several minutes."""
    truth = _case("DEGM, quintic", _FINEST, None)
    cases = {(name, nodes): _case(name, nodes, truth.solved.population) for name in _METHODS for nodes in _NODES}
    _table_2(truth, cases)
    rules = {(name, order): _rule(cases[name, 100].solved, order) for name in _PERTURBED for order in (1, 2, 3)}
    _table_3(rules)
    _figure_2(out, truth, cases)
    _figure_3(out, rules)
    _figure_4(out, rules)


def _gini(people: Population) -> Array:
    return 100 * moments.gini(people, "assets")


def _rule(solved: Equilibrium, order: int) -> DecisionRule:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Lotteries are linear")  # showing that is the point
        shocks = {"delta": Shock(sd=0.004923, third_moment=1.8755e-6)}
        return perturb(solved, shocks, order=order, outputs={"gini": _gini}, method=solved.population.method)


def _case(name: str, nodes: int, truth: Population | None) -> _Case:
    print(f"Solving: {name}, {nodes} nodes", flush=True)
    solved = equilibrium(models.investment_risk(nodes=nodes), method=_METHODS[name])
    people = solved.population
    if truth is not None:
        people = _following(truth, people.grid, _METHODS[name])
    raise_on_failure((*solved.checks, *people.checks))
    start = time.perf_counter()
    rule = _rule(solved, 2) if name in _PERTURBED else None
    return _Case(people, solved, rule, time.perf_counter() - start)


@filter_jit
def _following(truth: Population, grid: Float[Array, " nodes"], method: Method) -> Population:
    """The stationary population on `grid` under the policy of `truth`, so that only the law of motion can err."""
    savings, endogenous = (
        interpolate(truth.grid, x, grid, "quintic")  # pyright: ignore[reportArgumentType]
        for x in (truth.decision.savings, truth.decision.endogenous_assets)
    )
    decision = Decision(jnp.maximum(savings, grid[0]), jnp.ones_like(savings), {}, endogenous)
    return populate(SolvedElsewhere(income=truth.household.chain, grid=grid), decision, None, method)


def _percent(rule: DecisionRule, name: str, size: float = _DISASTER) -> np.ndarray:
    return 100 * np.asarray(rule.response("delta", size=size, risk=False)[name] / rule.steady_state[name])


def _errors(case: _Case, truth: _Case) -> Results:
    errors = {}
    for panel, people in (("A", case.at_true_policy), ("B", case.solved.population)):
        for label, moment in (("capital", lambda people: moments.mean(people, "assets")), ("Gini", _gini)):
            errors[panel, label] = float(100 * (moment(people) / moment(truth.solved.population) - 1))
    if case.rule is None or truth.rule is None:
        return errors
    for label, name in (("capital", "K"), ("Gini", "gini")):
        up, down = (_percent(case.rule, name, x) - _percent(truth.rule, name, x) for x in (_DISASTER, -_DISASTER))
        # The odd part of a second-order response is the first-order response.
        errors["C", f"{label}, order 1"] = np.abs(up - down).sum() / 2
        errors["C", f"{label}, order 2"] = np.abs(up).sum()
    return errors | {("C", "seconds, order 2"): case.seconds}


def _table_2(truth: _Case, cases: dict[tuple[str, int], _Case]) -> None:
    errors = {key: _errors(case, truth) for key, case in cases.items()}
    header = ["", *(f"{source} {nodes}" for nodes in _NODES for source in ("paper", "here"))]
    panels = {
        "A": "stationary distribution under the true policy, percent error",
        "B": "stationary equilibrium, percent error",
        "C": "response to a 7.5-point rise in depreciation, absolute errors summed over 300 periods",
    }
    for panel, title in panels.items():
        rows = []
        for name, (key, published) in itertools.product(_METHODS, _TABLE_2.items()):
            if key[0] == panel and key in errors[name, _NODES[0]]:
                theirs = (f"{error:.2f}" for error in published[name != "Histogram"])
                rows.append([f"{name}: {key[1]}", *in_turn(theirs, (f"{errors[name, n][key]:.3f}" for n in _NODES))])
        print_table(f"Table 2, panel {panel}: {title}", header, rows)
    print("  The truth is the quintic on 500 nodes. The paper's DEGM is PCHIP. Seconds here include compilation.")


def _table_3(rules: dict[tuple[str, int], DecisionRule]) -> None:
    rows = []
    for column, method in enumerate(_PERTURBED):
        steady = rules[method, 2].steady_state
        ergodic = [(rules[method, order].ergodic_mean(), rules[method, order].ergodic_sd()) for order in (2, 3)]
        for name, published in _TABLE_3.items():
            level = steady[name]
            ours = [f"{100 * (mean[name] / level - 1):.3f} ({100 * sd[name] / level:.2f})" for mean, sd in ergodic]
            rows.append([f"{method}: {name}", *in_turn(published[column], [f"{level:.2f}", *ours])])
    header = ["", *(f"{what}, {source}" for what in ("steady", "order 2", "order 3") for source in ("paper", "here"))]
    found = ", ".join(f"{name} {mean:.3f} ({sd:.2f})" for name, (mean, sd) in ergodic_moments().items())
    note = f"The published means do not replicate. A global solution by the Krusell-Smith algorithm gives {found}."
    print_table("Table 3: ergodic mean (s.d.), percent from the steady state, 100 nodes", header, rows, note)


def _figure_2(out: pathlib.Path, truth: _Case, cases: dict[tuple[str, int], _Case]) -> None:
    levels = np.linspace(0, 100, 600)
    with figure(out / "figure-2.png", "Figure 2: the stationary CDF under the true policy", columns=2) as axes:
        for ax, name in zip(axes, ("Histogram", "DEGM, PCHIP"), strict=True):
            for nodes in _NODES:
                people = cases[name, nodes].at_true_policy
                ax.plot(levels, moments.cdf(people, "assets", levels), label=f"{nodes} nodes")
            ax.plot(levels, moments.cdf(truth.at_true_policy, "assets", levels), "k:", label="Truth")
            ax.set(title=name, xlabel="Capital holdings", ylabel="CDF")


def _figure_3(out: pathlib.Path, rules: dict[tuple[str, int], DecisionRule]) -> None:
    first = rules["DEGM, quintic", 1]
    depreciation = first.solved.economy.delta + _DISASTER * np.eye(1, 700)[0]
    path = transition(first.solved, {"delta": depreciation})
    raise_on_failure(path.checks)
    exact = {"K": path.values["K"], "gini": path.each_date(_gini)}
    styles = {
        ("DEGM, quintic", 1): "k:",
        ("DEGM, quintic", 2): "b-",
        ("DEGM, quintic", 3): "r--",
        ("Histogram", 3): "g-.",
    }
    with figure(out / "figure-3.png", "Figure 3: responses to a 7.5-point rise in depreciation", columns=2) as axes:
        for ax, name, title in zip(axes, exact, ("Capital", "Wealth Gini"), strict=True):
            percent = 100 * (exact[name][:300] / first.steady_state[name] - 1)
            ax.plot(percent, color="0.85", linewidth=5, label="Nonlinear path")
            for (method, order), style in styles.items():
                ax.plot(_percent(rules[method, order], name), style, linewidth=1, label=f"{method}, order {order}")
            ax.set(title=title, xlabel="Quarter", ylabel="Percent from the steady state")


def _figure_4(out: pathlib.Path, rules: dict[tuple[str, int], DecisionRule]) -> None:
    with figure(out / "figure-4.png", "Figure 4: how aggregate risk shifts the density", columns=2) as axes:
        for ax, order in zip(axes, (2, 3), strict=True):
            for method, style in zip(_PERTURBED, ("k--", "b-"), strict=True):
                rule = rules[method, order]
                grid = np.asarray(rule.solved.population.grid)
                edges = (grid[1:] + grid[:-1]) / 2  # between nodes, where a histogram's CDF is most accurate
                risky = moments.cdf(rule.ergodic_distribution(), "assets", edges)
                safe = moments.cdf(rule.solved.population, "assets", edges)
                ax.plot(grid[1:-1], 100 * np.diff(risky - safe) / np.diff(edges), style, label=method)
            ax.set(title=f"Order {order}", xlabel="Capital holdings", ylabel="Change in density, points", xlim=(0, 100))
