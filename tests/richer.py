"""Households with a discrete choice or a non-concave problem, and a slow obvious solver for them."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxhet as jh

RICHER = json.loads((Path(__file__).parent / "reference" / "richer-households.json").read_text())
WAGES = {"r": 0.02, "w": 1.0, "transfer": 0.3}


def two_incomes(low):
    return jh.MarkovChain([low, 1.0], [[0.5, 0.5], [0.05, 0.95]])


def participation(taste_scale=0.3, nodes=400, **budget):
    income = jh.rouwenhorst(5, persistence=0.9, sd=0.5).levels()
    saver = jh.ConsumptionSaving(
        beta=0.96, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 60.0, nodes), **budget
    )
    return jh.DiscreteChoice(
        saver,
        taste_scale=taste_scale,
        costs=[[0.0, 1.4], [0.0, 0.8]],
        next_status=[[1.0, 0.0], [0.08, 0.92]],
        input_profiles={"w": [0, 1], "transfer": [1, 0]},
    )


class MeansTested(jh.OneAssetHousehold):
    """A benefit of `max(0, 0.3 - 0.9 cash)`."""

    beta: float
    income: jh.MarkovChain
    grid: jnp.ndarray
    concave = False

    def endogenous_assets(self, expected_marginal_value, inputs):
        spent = (self.beta * expected_marginal_value) ** -0.5 + self.grid
        cash = jnp.where(spent < 1 / 3, (spent - 0.3) / 0.1, spent)
        return (cash - inputs["w"] * self.income.states[:, None]) / (1 + inputs["r"])

    def outcomes(self, savings, inputs):
        cash = (1 + inputs["r"]) * self.grid + inputs["w"] * self.income.states[:, None]
        consumption = cash + jnp.maximum(0, 0.3 - 0.9 * cash) - savings
        marginal_value = (1 + inputs["r"]) * jnp.where(cash < 1 / 3, 0.1, 1) * consumption**-2
        return {"consumption": consumption, "utility": -1 / consumption, "marginal_value": marginal_value}


class Entrepreneur(jh.OneAssetHousehold):
    """Works for a wage, or runs a firm on its own assets, whichever pays more."""

    beta: float
    income: jh.MarkovChain
    grid: jnp.ndarray
    concave = False

    def cash(self, assets, inputs):
        worker = (1 + inputs["r"]) * assets + inputs["w"] * self.income.states[:, None]
        owner = (1 + inputs["r"]) * assets + jnp.minimum(0.25 * assets, 1.5)
        return jnp.maximum(worker, owner), (owner > worker) & (assets < 6)

    def endogenous_assets(self, expected_marginal_value, inputs):
        spent, gross = (self.beta * expected_marginal_value) ** -0.5 + self.grid, 1 + inputs["r"]
        worker = (spent - inputs["w"] * self.income.states[:, None]) / gross
        return jnp.minimum(worker, jnp.maximum(spent / (gross + 0.25), (spent - 1.5) / gross))

    def outcomes(self, savings, inputs):
        cash, invests = self.cash(self.grid, inputs)
        consumption = cash - savings
        marginal_value = (1 + inputs["r"] + 0.25 * invests) * consumption**-2
        return {"consumption": consumption, "utility": -1 / consumption, "marginal_value": marginal_value}


def mean_assets_by_search(cash, grid, transition, beta):
    """With `u = -1 / c`: every node is tried as savings, with policy iteration, and the masses are iterated."""
    consumption = np.asarray(cash)[:, :, None] - grid
    utility = np.where(consumption > 0, -1 / np.maximum(consumption, 1e-300), -np.inf)
    value, rows = np.zeros(np.shape(cash)), np.arange(len(transition))[:, None]
    for _ in range(40):
        choice = np.argmax(utility + beta * (transition @ value)[:, None], axis=2)
        now = np.take_along_axis(utility, choice[:, :, None], axis=2)[:, :, 0]
        for _ in range(50):
            value = now + beta * (transition @ value)[rows, choice]
    mass = np.full(value.shape, 1 / value.size)
    for _ in range(5000):
        mass = transition.T @ np.stack([np.bincount(c, x, grid.size) for c, x in zip(choice, mass, strict=True)])
    return np.sum(mass * grid)
