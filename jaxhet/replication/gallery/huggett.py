"""Huggett (1993): the price of a bond."""

import itertools
from collections.abc import Mapping

import jax
import numpy as np

import jaxhet as jh

Values = Mapping[str, jax.Array]
GAMMA = (1.5, 3.0)
LIMITS = (-2.0, -4.0, -6.0, -8.0)
KIRKBY = ((1.0128, 0.9981, 0.9950, 0.9938), (1.0459, 1.0075, 0.9987, 0.9955))


class BondHolder(jh.OneAssetHousehold):
    """The budget is `c + q a' = a + e`, so the grid and its limit are in face value."""

    beta: float
    gamma: float | jax.Array
    income: jh.MarkovChain
    grid: jax.Array

    def endogenous_assets(self, expected_marginal_value: jax.Array, inputs: Values) -> jax.Array:
        consumption = (self.beta * expected_marginal_value / inputs["q"]) ** (-1 / self.gamma)
        return consumption + inputs["q"] * self.grid - self.income.states[:, None]

    def outcomes(self, savings: jax.Array, inputs: Values) -> Values:
        consumption = self.grid + self.income.states[:, None] - inputs["q"] * savings
        return {"consumption": consumption, "marginal_value": consumption**-self.gamma}


class BondMarket(jh.Economy):
    household: BondHolder

    def guess(self) -> dict:
        return {"q": 1.0}

    def inputs(self, past: Values, now: Values) -> Values:
        return now

    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> Values:
        return {"bonds": totals["savings"]}


def bond_price(gamma: jax.Array, limit: jax.Array) -> jax.Array:
    endowment = jh.MarkovChain([0.1, 1.0], [[0.5, 0.5], [0.075, 0.925]])
    household = BondHolder(beta=0.99322, gamma=gamma, income=endowment, grid=limit + jh.grids.geometric(0.0, 60.0, 300))
    return jh.equilibrium(BondMarket(household)).values["q"]


def results() -> tuple[list, dict]:
    cases = np.array(list(itertools.product(GAMMA, LIMITS)))
    prices = np.asarray(jax.jit(jax.vmap(bond_price))(*cases.T)).reshape(2, 4)
    table = [["Limit", *(f"Risk aversion {x:g}: Kirkby, here" for x in GAMMA)]]
    table += [[f"{x:g}", *(f"{KIRKBY[i][j]:.4f}, {prices[i, j]:.4f}" for i in (0, 1))] for j, x in enumerate(LIMITS)]
    lines = {f"Risk aversion {gamma:g}": (LIMITS, row) for gamma, row in zip(GAMMA, prices, strict=True)}
    return table, {("", "Credit limit"): lines}
