"""The numerical scheme of Harmenberg (2021, Appendix A), and the two-dimensional distribution that it is compared with.

Both exist only to match the paper's numbers. Wealth above the grid is worthless in this scheme, so the rich run it
down, and capital comes out 2.5% below the model's. The state is cash on hand per unit of permanent income.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from jaxhet.core.status import SolveError, Status
from jaxhet.economies import Aiyagari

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
