"""Gouin-Bonenfant and Toda (2023), "Pareto extrapolation": Tables 2 and 3, Figures 3 to 7, and two more economies.

The paper's state is a survivor's financial wealth after interest, `a`, on a grid from minus human wealth. Its tables
hold the interest rate and the policy at their exact values, so that only the distribution is approximated.
"""

import dataclasses
import pathlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.optimize import brentq

from jaxhet import grids, models, moments
from jaxhet.chains import MarkovChain
from jaxhet.distributions import Lottery, Population, rate_bounds, stationary
from jaxhet.economies import Aiyagari, equilibrium
from jaxhet.households import Mortality, OneAssetHousehold
from jaxhet.households.base import Inputs
from jaxhet.moments.statistics.integrals import values_of
from jaxhet.replication.report import figure, in_turn, print_table

TOPS = 10.0 ** np.arange(1, 7)
NODES = (10, 100, 1000)
BILLIONAIRES = 6e-6
_FRACTIONS = np.array([BILLIONAIRES, 1e-4, 1e-3, 1e-2])
_LABELS = {"truncate": "Truncation", "pareto": "Pareto extrapolation"}
_STYLES = {"pareto": "o--", "truncate": "s-"}
_TOP = "Top of the grid / K_RA"
_TABLE_3 = {
    "truncate": [
        [-36.92, -26.85, -26.53],
        [-21.52, -8.69, -7.86],
        [-15.64, -2.95, -2.24],
        [-12.93, -1.08, -0.64],
        [-11.51, -0.42, -0.18],
        [-10.72, -0.18, -0.05],
    ],
    "pareto": [
        [-3.195, -1.882, -2.260],
        [-0.437, 0.062, -0.031],
        [-0.261, 0.036, 0.017],
        [-0.234, 0.011, 0.008],
        [-0.221, 0.003, 0.002],
        [-0.212, 0.001, 0.001],
    ],
}


class AtRate(NamedTuple):
    """The exact solution at one gross interest rate."""

    gross_rate: float
    wage: float
    capital: float
    human_wealth: float
    growth: np.ndarray
    wealth: float


class ClosedForm:
    """`models.patience_types` solved exactly: `a' + H = growth (a + H)`, so wealth by type solves a linear system."""

    def __init__(self, economy: Aiyagari) -> None:
        household = economy.household
        self.alpha, self.delta, self.productivity = map(float, (economy.alpha, economy.delta, economy.productivity))
        self.death = float(household.death)
        self.subsistence = float(household.subsistence)
        self.patience: MarkovChain = household.beta
        beta = np.asarray(self.patience.states)
        self.transition = np.asarray(self.patience.transition)
        self.shares = np.asarray(self.patience.stationary)
        discounting = (1 - self.death) * beta[:, None] * self.transition
        self.mpc = 1 / np.linalg.solve(np.eye(beta.size) - discounting, np.ones(beta.size))
        self.representative_capital = self._capital(1 / (float(self.shares @ beta) * (1 - self.death)))
        self.lowest_rate = max(1 - self.death, 1 - self.delta)
        self.highest_rate = 1 / np.abs(np.linalg.eigvals((1 - self.mpc)[:, None] * self.transition)).max()

    def _capital(self, gross_rate: float) -> float:
        return ((gross_rate - 1 + self.delta) / (self.productivity * self.alpha)) ** (1 / (self.alpha - 1))

    def at(self, gross_rate: float) -> AtRate:
        capital = self._capital(gross_rate)
        annuity = gross_rate / (1 - self.death)
        wage = self.productivity * (1 - self.alpha) * capital**self.alpha
        human = (1 - self.subsistence) * wage * annuity / (annuity - 1)
        growth = annuity * (1 - self.mpc)
        kept = np.eye(growth.size) - (1 - self.death) * self.transition.T * growth
        total = np.linalg.solve(kept, self.death * human * self.shares)
        return AtRate(gross_rate, wage, capital, human, growth, total.sum() - human)

    def equilibrium(self) -> AtRate:
        def excess(gross_rate: float) -> float:
            exact = self.at(gross_rate)
            return exact.wealth - gross_rate * exact.capital

        return self.at(float(brentq(excess, self.lowest_rate + 1e-9, self.highest_rate - 1e-12, xtol=1e-14)))  # pyright: ignore

    def on_grid(self, exact: AtRate, top: float, nodes: int, tail: str) -> Population:
        """The distribution on the paper's affine-exponential grid, which ends at `top` times `K_RA`."""
        scale = self.representative_capital
        grid = grids.affine_exponential(-exact.human_wealth, top * scale, nodes, median=scale)
        needs = self.subsistence * exact.wage
        household = _ExactPolicy(
            income=self.patience, growth=exact.growth, mpc=self.mpc, needs=needs, death=self.death, grid=grid
        )
        return stationary(household, {}, method=Lottery(tail=tail))


def read_as(people: Population, tail: str) -> Population:
    """The same masses, with the top node read as a point or as a tail: one of the paper's two corrections alone."""
    return dataclasses.replace(people, method=Lottery(tail=tail))


class _ExactPolicy(OneAssetHousehold):
    income: MarkovChain
    growth: Float[Array, " states"] | np.ndarray
    mpc: Float[Array, " states"] | np.ndarray
    needs: float
    death: float
    grid: Float[Array, " nodes"]

    def endogenous_assets(self, expected_marginal_value: Array, inputs: Inputs) -> Array:
        return self.grid[0] + (self.grid - self.grid[0]) / self.growth[:, None]

    def outcomes(self, savings: Array, inputs: Inputs) -> dict[str, Array]:
        consumption = self.needs + self.mpc[:, None] * (self.grid - self.grid[0])
        return {"consumption": jnp.asarray(consumption), "marginal_value": jnp.ones_like(savings)}

    def limiting_growth(self, inputs: Inputs) -> Array:
        return jnp.asarray(self.growth)

    def mortality(self, inputs: Inputs) -> Mortality:
        return Mortality(jnp.asarray(self.death), jnp.zeros_like(self.death))


def wealth_error(people: Population, exact: AtRate) -> float:
    """Aggregate wealth's error, in percent."""
    return 100 * (float(moments.mean(people, "assets")) / exact.wealth - 1)


def interpolated_shares(people: Population, fractions: np.ndarray, spline: bool = False) -> np.ndarray:
    """Top shares as the authors read them off the nodes: by PCHIP in their software, by a spline under truncation."""
    mass = np.asarray(people.mass).sum(axis=0)[::-1]
    wealth = mass * np.asarray(values_of(people, "assets"))[0, ::-1]
    above, held = (np.append(0, np.cumsum(x)) for x in (mass, wealth / wealth.sum()))
    distinct = np.append(True, np.diff(above) > 1e-14)
    return (CubicSpline if spline else PchipInterpolator)(above[distinct], held[distinct])(fractions)


def _top_shares(people: Population, fractions: np.ndarray) -> np.ndarray:
    if people.extrapolated:
        return np.asarray(moments.top_share(people, "assets", fractions))
    return interpolated_shares(people, fractions, spline=True)


def run(out: pathlib.Path) -> None:
    """Print the tables, and save the figures in `out`. What has no closed form is judged by the paper's finest grid."""
    economy = models.patience_types()
    form = ClosedForm(economy)
    exact = form.equilibrium()
    finest = form.on_grid(exact, 1e6, 2000, "pareto")
    solved = equilibrium(economy)
    fractions = np.array([0.01, 0.1, 0.5, BILLIONAIRES])
    shares = [100 * _top_shares(people, fractions) for people in (finest, solved.population)]
    names = ("Top 1% share (%)", "Top 10% share (%)", "Top 50% share (%)", "Billionaires' share (%)")
    print_table(
        "Table 2, and the equilibrium",
        ("", "published", "paper's grid, exact R", "patience_types()"),
        [
            *zip(names, (32.90, 68.72, 98.11, 2.5), *shares, strict=True),
            ("Pareto exponent", 1.55, finest.tail.exponent, solved.population.tail.exponent),
            ("K_RA", 4.0510, form.representative_capital, None),
            ("r (%)", None, 100 * (exact.gross_rate - 1), 100 * solved.values["r"]),
        ],
    )
    _table_3_and_figure_4(form, exact, finest, out)
    _figure_3(form, finest, out)
    _figures_5_to_7(form, exact, finest, out)
    _krusell_smith()
    _random_growth()


def _table_3_and_figure_4(form: ClosedForm, exact: AtRate, finest: Population, out: pathlib.Path) -> None:
    shares = {}
    for tail, published in _TABLE_3.items():
        solved = [[form.on_grid(exact, top, nodes, tail) for nodes in NODES] for top in TOPS]
        errors = [[f"{wealth_error(people, exact):.3f}" for people in row] for row in solved]
        rows = [[f"{top:.0e}", *in_turn(*pair)] for top, *pair in zip(TOPS, published, errors, strict=True)]
        header = ["top / K_RA", *(name for nodes in NODES for name in (f"N = {nodes}: published", "computed"))]
        print_table(f"Table 3, error in aggregate wealth (%): {_LABELS[tail]}", header, rows)
        shares[tail] = np.array([_top_shares(row[-1], _FRACTIONS) for row in solved])
    with figure(out / "figure-4.png", "Figure 4. Top wealth shares, on 1000 nodes", 2, 2) as axes:
        for k, (ax, true) in enumerate(zip(axes, _top_shares(finest, _FRACTIONS), strict=True)):
            ax.axhline(100 * true, color="black", linewidth=1, label="Finest grid")
            for tail, style in _STYLES.items():
                ax.semilogx(TOPS, 100 * shares[tail][:, k], style, label=_LABELS[tail])
            ax.set(title=f"Top {100 * _FRACTIONS[k]:g}%", xlabel=_TOP, ylabel="Share (%)")


def _figure_3(form: ClosedForm, people: Population, out: pathlib.Path) -> None:
    wealth = np.asarray(people.mass * values_of(people, "assets")).sum(axis=0)
    above = np.cumsum(wealth[::-1])[::-1]
    scaled = np.asarray(people.grid) / form.representative_capital
    with figure(out / "figure-3.png", "Figure 3. Share of wealth above the top of the grid") as [ax]:
        ax.loglog(scaled[scaled >= 10], above[scaled >= 10] / above[0], label="Computed")
        ax.plot(10, 0.4, "k*", markersize=10, label="Published: about 40%")
        ax.set(xlabel=_TOP, ylabel="Share of wealth")


def _figures_5_to_7(form: ClosedForm, exact: AtRate, finest: Population, out: pathlib.Path) -> None:
    solved = {tail: [form.on_grid(exact, top, round(300 * np.log10(top)), tail) for top in TOPS] for tail in _LABELS}

    def billionaires(people: Population) -> float:
        return _top_shares(people, _FRACTIONS)[0] * float(moments.mean(people, "assets"))

    total = {tail: np.array([wealth_error(people, exact) for people in solved[tail]]) for tail in solved}
    richest = {tail: 100 * (np.array([*map(billionaires, solved[tail])]) / billionaires(finest) - 1) for tail in solved}
    panels = {"Aggregate wealth": total, "Billionaires' wealth": richest}
    with figure(out / "figure-5.png", "Figure 5. Errors with 300 nodes for each power of ten", 1, 2) as axes:
        for ax, (title, errors) in zip(axes, panels.items(), strict=True):
            for tail, style in _STYLES.items():
                ax.semilogx(TOPS, errors[tail], style, label=_LABELS[tail])
            ax.set(title=title, xlabel=_TOP, ylabel="Error (%)")
        axes[1].plot(1e4, -26, "k*", markersize=10, label="Published: -26%")
    with figure(out / "figure-6.png", "Figure 6. Errors of the extrapolation, beside the APC error") as [ax]:
        ax.loglog(TOPS, [people.diagnostics["apc_error"] for people in solved["pareto"]], "k-", label="APC error")
        for title, errors in panels.items():
            ax.loglog(TOPS, np.abs(errors["pareto"]) / 100, "o--", label=title)
        ax.set(xlabel=_TOP, ylabel="Size of the relative error")
    corrections = {
        "Neither correction": total["truncate"],
        "Transition only": [wealth_error(read_as(people, "truncate"), exact) for people in solved["pareto"]],
        "Aggregation only": [wealth_error(read_as(people, "pareto"), exact) for people in solved["truncate"]],
        "Both": total["pareto"],
    }
    with figure(out / "figure-7.png", "Figure 7. Which correction matters") as [ax]:
        for (label, errors), style in zip(corrections.items(), ("s-", "x:", "^-.", "o--"), strict=True):
            ax.loglog(TOPS, np.abs(errors), style, label=label)
        ax.set(xlabel=_TOP, ylabel="Size of the error in aggregate wealth (%)")


def _krusell_smith() -> None:
    economy = models.stochastic_beta()
    solved = equilibrium(economy)
    bounds = rate_bounds(economy.household)
    percents = np.array([0.1, 1, 10])
    shares = 100 * moments.top_share(solved.population, lambda p: p["savings"] + p["consumption"], percents / 100)
    print_table(
        "Krusell-Smith with random patience",
        ("", "published", "computed"),
        [
            ("Pareto exponent", 3.23, solved.population.tail.exponent),
            ("r (%)", None, 100 * solved.values["r"]),
            ("r above which the tail is fat (%)", None, 100 * bounds.fat_tail),
            ("r at which savings diverge (%)", None, 100 * bounds.infinite_mean),
            *((f"Top {q:g}% share of cash on hand (%)", None, x) for q, x in zip(percents, shares, strict=True)),
        ],
        "The exponent does not replicate: the paper gives no calibration, and it moves by 0.3 a basis point of r.",
    )


def _random_growth() -> None:
    people = equilibrium(models.random_growth(nodes=100)).population
    fractions = np.array([0.001, 0.01, 0.1])
    names = (f"Top {100 * fraction:g}% share" for fraction in fractions)
    shares = ((0.073619, 0.177085, 0.426102), interpolated_shares(people, fractions), _top_shares(people, fractions))
    print_table(
        "Random growth, from the authors' software manual, on 100 nodes",
        ("", "published", "computed, by PCHIP", "top_share"),
        [("Pareto exponent", "1.721899", f"{people.tail.exponent:.6f}", None), *zip(names, *shares, strict=True)],
    )
