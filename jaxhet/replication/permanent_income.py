"""Harmenberg (2021), "Aggregating heterogeneous-agent models with permanent income shocks": its tables and figures.

Its numbers need the numerical scheme of its Appendix A. Wealth above the grid is worthless there, so the rich run it
down, and capital comes out 2.5% below the model's. The state is cash on hand per unit of permanent income.
"""

import pathlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize, sparse
from scipy.sparse import linalg

from jaxhet import models
from jaxhet.core.parameters import Named
from jaxhet.core.status import SolveError, Status
from jaxhet.distributions import Lottery, Population
from jaxhet.economies import Aiyagari, equilibrium
from jaxhet.households import Decision
from jaxhet.moments import Estimate, mean, time_average
from jaxhet.replication.report import figure, print_table

CASH = np.linspace(np.sqrt(0.1), 20, 300) ** 2
SAVINGS = np.append(0, np.linspace(np.sqrt(0.1), 20, 299) ** 2)


def _lottery(grid: np.ndarray, points: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """Row `i` spreads `weights` over the nodes around `points[i]`, clipped at the ends."""
    points, weights = (x.reshape(len(points), -1) for x in np.broadcast_arrays(points, weights))
    cell = np.clip(np.searchsorted(grid, points, side="right") - 1, 0, grid.size - 2)
    up = weights * np.clip((points - grid[cell]) / np.diff(grid)[cell], 0, 1)
    rows = np.broadcast_to(np.arange(len(points))[:, None], points.shape)
    entries = np.append(weights - up, up), (np.append(rows, rows), np.append(cell, cell + 1))
    return sparse.csr_array(entries, shape=(len(points), grid.size))


class Policy(NamedTuple):
    """Prices, and consumption on `CASH`. The gross return includes the annuity."""

    gross_return: float
    wage: float
    consumption: np.ndarray

    @property
    def savings(self) -> np.ndarray:
        return CASH - self.consumption


class Scheme:
    """The paper's method, for a `models.perpetual_youth` economy with log utility and no growth."""

    def __init__(self, economy: Aiyagari) -> None:
        household = economy.household
        if household.gamma != 1 or household.growth != 1 or economy.productivity != 1:
            raise SolveError("The paper's scheme is written for gamma, growth and productivity of one.")
        self.alpha, self.delta, self.death = map(float, (economy.alpha, economy.delta, household.death))
        self.discount = float(household.discount_factor())
        self.eps = np.asarray(household.transitory.states)
        self.eps_weights = np.asarray(household.transitory.stationary)
        self.eta = np.asarray(household.permanent.states)
        self.eta_weights = np.asarray(household.permanent.stationary)

    def _moves(
        self, gross_return: float, wage: float, savings: np.ndarray, eta_weights: np.ndarray
    ) -> sparse.csr_array:
        cash = gross_return * savings[:, None, None] / self.eta[:, None] + wage * self.eps
        return _lottery(CASH, cash, eta_weights[:, None] * self.eps_weights)

    def policy(self, capital: float) -> Policy:
        """The endogenous grid method on the slope of the value, in turn with Howard's improvement."""
        gross_return = (self.alpha * capital ** (self.alpha - 1) + 1 - self.delta) / (1 - self.death)
        wage = (1 - self.alpha) * capital**self.alpha
        value = np.log(CASH)
        expect = self._moves(gross_return, wage, SAVINGS, self.eta_weights)
        for _ in range(200):
            secants = np.diff(self.discount * expect @ value) / np.diff(SAVINGS)
            chosen = 1 / np.concatenate([secants[:1], (secants[1:] + secants[:-1]) / 2, secants[-1:]])
            consumption = np.where(chosen[0] > CASH, CASH, np.interp(CASH, SAVINGS + chosen, chosen))
            moves = self._moves(gross_return, wage, CASH - consumption, self.eta_weights).toarray()
            previous = value
            value = np.linalg.solve(np.eye(CASH.size) - self.discount * moves, np.log(consumption))
            if np.abs(value - previous).sum() < 1e-8:
                return Policy(gross_return, wage, consumption)
        raise SolveError(f"The paper's scheme did not converge at K = {capital:g}.", Status.POLICY_NOT_CONVERGED)

    def _newborns(self, policy: Policy) -> np.ndarray:
        return self.death * _lottery(CASH, policy.wage * self.eps[None], self.eps_weights).toarray()[0]

    def distribution(self, policy: Policy, power: float = 1) -> np.ndarray:
        """The masses on `CASH`, weighted by permanent income to `power`."""
        moves = self._moves(policy.gross_return, policy.wage, policy.savings, self.eta_weights * self.eta**power)
        return np.linalg.solve(np.eye(CASH.size) - (1 - self.death) * moves.toarray().T, self._newborns(policy))

    def capital(self) -> float:
        """The equilibrium."""

        def excess(capital: float) -> float:
            policy = self.policy(capital)
            return float(self.distribution(policy) @ policy.savings) - capital

        representative = (self.alpha / ((1 - self.death) / self.discount - 1 + self.delta)) ** (1 / (1 - self.alpha))
        return float(optimize.newton(excess, representative, x1=1.05 * representative, tol=1e-9))

    def joint(self, policy: Policy, points: int) -> tuple[float, float]:
        """Aggregate savings and mean permanent income, from the distribution over both `P` and cash on hand.

        `log P` has an odd number of `points` on [-10, 10]. For each permanent shock, the move factors into one in
        `P` and one in cash on hand.
        """
        income = np.exp(np.linspace(-10, 10, points))
        factors = [
            (_lottery(income, eta * income, np.ones(1)).T, self._moves(*policy[:2], policy.savings, weights))
            for eta, weights in zip(self.eta, np.diag(self.eta_weights), strict=True)
        ]
        moves = sum(sparse.kron(in_income, in_cash.T, format="csr") for in_income, in_cash in factors)
        # Solving for mass times (1 + P) makes the residual small where savings are large.
        scale = sparse.diags_array(np.repeat(1 + income, CASH.size))
        system = sparse.eye_array(points * CASH.size) - (1 - self.death) * scale @ moves @ scale.power(-1)
        system.eliminate_zeros()
        newborns = scale @ np.outer(np.arange(points) == points // 2, self._newborns(policy)).ravel()
        weighted, failed = linalg.lgmres(system, newborns, rtol=1e-10)
        if failed:
            raise SolveError("The joint distribution did not converge.", Status.DISTRIBUTION_NOT_CONVERGED)
        by_cash = income / (1 + income) @ weighted.reshape(points, CASH.size)
        return float(by_cash @ policy.savings), float(by_cash.sum())


def consumption_at(people: Population, cash: np.ndarray) -> np.ndarray:
    """Normalised consumption at normalised cash on hand, which is all that it depends on when shocks are iid."""
    consumption = np.asarray(people.policy["normalized_consumption"]).ravel()
    held = consumption + np.asarray(people.policy["normalized_savings"]).ravel()
    order = np.argsort(held)
    return np.interp(cash, np.append(0, held[order]), np.append(0, consumption[order]))


def monte_carlo(economy: Aiyagari, policy: Policy) -> list[Estimate]:
    """Table 1: savings under the paper's policy, by 100 histories under the objective and the neutral measure.

    The paper counts no savings in the period of death, so its means are `1 - death` times capital. So are these.
    """
    household = economy.household
    survival = 1 - economy.household.death
    inputs = Named("input", {"r": policy.gross_return * survival - 1, "w": jnp.asarray(policy.wage)})
    cash = household.gross_return(inputs) * household.grid + household.earnings(inputs)
    savings = cash - jnp.interp(cash, CASH, policy.consumption)
    decision = Decision(savings, *household.outcomes_at(savings, inputs))
    people = Population(household, inputs, Lottery(tail="truncate"), decision, coefficients=0 * savings)
    estimates = (time_average(people, "savings", key=jax.random.key(0), periods=1_000_000, power=p) for p in (0, 1))
    return [Estimate(survival * value, survival * error) for value, error in estimates]


def run(out: pathlib.Path) -> None:
    economy = models.perpetual_youth()
    scheme = Scheme(economy)
    solved = equilibrium(economy)
    capital = scheme.capital()
    policy = scheme.policy(capital)
    people = solved.population
    print_table(
        "The equilibrium",
        ("", "published", "paper's scheme", "perpetual_youth()"),
        [
            ("K", 53.12, capital, solved.values["K"]),
            ("R, with the annuity", 1.00965, policy.gross_return, (1 + solved.values["r"]) / (1 - scheme.death)),
            ("w", 2.67369, policy.wage, solved.values["w"]),
        ],
        "The paper's grid ends at 400, which lowers K by 2.5%. Its printed prices belong to K = 53.07.",
    )
    joint = [scheme.joint(policy, points) for points in (31, 101)]
    neutral = scheme.distribution(policy)
    print_table(
        "Table 2. Aggregate savings without simulation",
        ("", "published", "computed", "mean permanent income"),
        [
            ("31 points in permanent income", 50.86, *joint[0]),
            ("101 points in permanent income", 53.11, *joint[1]),
            ("Neutral measure", 53.12, neutral @ policy.savings, neutral.sum()),
        ],
    )
    _figures(scheme, policy, people, out)
    youth = _propositions(people)
    buffer = _propositions(equilibrium(models.buffer_stock()).population)
    rows = zip(youth, youth.values(), buffer.values(), strict=True)
    print_table("The propositions and the covariance identity", ("", "perpetual_youth()", "buffer_stock()"), rows)
    objective, weighted = monte_carlo(economy, policy)
    print_table(
        "Table 1. Aggregate savings from 100 histories of 1,000,000 periods",
        ("", "published", "computed"),
        [
            ("Objective measure: mean", 52.94, objective.value),
            ("  standard error", 0.15, objective.standard_error),
            ("Neutral measure: mean", 52.85, weighted.value),
            ("  standard error", 0.06, weighted.standard_error),
            ("Ratio of the standard errors", 2.40, objective.standard_error / weighted.standard_error),
        ],
        f"Both estimate (1 - death) K = {(1 - scheme.death) * capital:.2f}. The draws differ from the paper's.",
    )


def _figures(scheme: Scheme, policy: Policy, people: Population, out: pathlib.Path) -> None:
    shown = CASH < 150
    with figure(out / "figure-1.png", "Figure 1. Cash on hand under the two measures") as [ax]:
        for power, label in ((0, "Households"), (1, "Weighted by permanent income")):
            ax.plot(CASH[shown], (scheme.distribution(policy, power) / np.gradient(CASH))[shown], label=label)
        ax.set(xlabel="Cash on hand / permanent income", ylabel="Density")
    with figure(out / "figure-a3.png", "Figure A.3. Consumption in equilibrium", 1, 2) as axes:
        for ax, shown in zip(axes, (CASH < 30, CASH > 0), strict=True):
            ax.plot(CASH[shown], policy.consumption[shown], label="The paper's scheme")
            ax.plot(CASH[shown], consumption_at(people, CASH[shown]), "--", label="perpetual_youth()")
            ax.set(xlabel="Cash on hand / permanent income", ylabel="Consumption / permanent income")


def _propositions(people: Population) -> dict[str, Array]:
    heads = people.by_head()
    margin = people.household.margin  # pyright: ignore[reportAttributeAccessIssue]
    return {
        "Existence margin, households": margin(people.inputs, power=0),
        "Existence margin, neutral measure": margin(people.inputs, power=1),
        "Tail exponent, households": heads.tail.exponent,
        "Tail exponent, neutral measure": people.tail.exponent,
        "Mean normalised savings": mean(heads, "normalized_savings"),
        "Aggregate savings": mean(people, "savings"),
        "Cov(normalised consumption, P)": mean(people, "consumption") - mean(heads, "normalized_consumption"),
    }
