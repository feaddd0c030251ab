"""The closed form of `models.patience_types`, and that economy on the grids of Gouin-Bonenfant and Toda (2023).

The paper's state is a survivor's financial wealth after interest, `a`, on a grid from minus human wealth. Its tables
hold the interest rate and the policy at their exact values, so that only the distribution is approximated.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import brentq

from jaxhet import grids
from jaxhet.chains import MarkovChain
from jaxhet.distributions import Lottery, Population, stationary
from jaxhet.economies import Aiyagari
from jaxhet.households import Mortality, OneAssetHousehold
from jaxhet.households.base import Inputs


class AtRate(NamedTuple):
    """The exact solution at one gross interest rate."""

    gross_rate: float
    wage: float
    capital: float
    human_wealth: float
    growth: np.ndarray
    wealth: float


class ClosedForm:
    """`a' + H = growth (a + H)`, so total wealth by type solves a linear system. It uses NumPy and SciPy alone."""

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
        self.highest_rate = 1 / self._radius(1 - self.mpc)

    def _capital(self, gross_rate: float) -> float:
        return ((gross_rate - 1 + self.delta) / (self.productivity * self.alpha)) ** (1 / (self.alpha - 1))

    def _radius(self, factors: np.ndarray) -> float:
        return np.abs(np.linalg.eigvals(factors[:, None] * self.transition)).max()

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

        return self.at(root(excess, self.lowest_rate + 1e-9, self.highest_rate - 1e-12))

    def exponent(self, exact: AtRate) -> float:
        return root(lambda power: (1 - self.death) * self._radius(exact.growth**power) - 1, 1, 500)

    def on_grid(self, exact: AtRate, top: float, nodes: int, tail: str) -> Population:
        """The distribution on the paper's affine-exponential grid, which ends at `top` times `K_RA`."""
        scale = self.representative_capital
        grid = grids.affine_exponential(-exact.human_wealth, top * scale, nodes, median=scale)
        needs = self.subsistence * exact.wage
        household = _ExactPolicy(
            income=self.patience, growth=exact.growth, mpc=self.mpc, needs=needs, death=self.death, grid=grid
        )
        return stationary(household, {}, method=Lottery(tail=tail))


def root(function: Callable[[float], float], low: float, high: float) -> float:
    return float(brentq(function, low, high, xtol=1e-14))  # pyright: ignore[reportArgumentType]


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
