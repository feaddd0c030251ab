"""Households and checks that several test files share."""

import contextlib
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxhet as jh

REFERENCE = json.loads((Path(__file__).parent / "reference" / "stationary.json").read_text())
PRICES = {"r": 0.01, "w": 0.89}


def standard(nodes=120, *, beta=0.98195, gamma=1.0, persistence=0.966, sd=0.5, low=0.0, top=200.0, states=7):
    income = jh.rouwenhorst(states, persistence=persistence, sd=sd).levels()
    return jh.ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=jh.grids.geometric(low, top, nodes))


def iid(low, high):
    return jh.MarkovChain([low, high], [[0.5, 0.5]] * 2)


def quick_only(cases, *quick):
    """Cases for `parametrize`, of which all but `quick` are slow."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (case not in quick)) for case in cases]


def central_difference(function, x, step):
    return (function(x + step) - function(x - step)) / (2 * step)


class Taxed(jh.OneAssetHousehold):
    beta: float
    gamma: float
    income: jh.MarkovChain
    grid: jax.Array

    def net_earnings(self, inputs):
        return (1 - inputs["tax"]) * inputs["w"] * self.income.states[:, None]

    def endogenous_assets(self, expected_marginal_value, inputs):
        consumption = (self.beta * expected_marginal_value) ** (-1 / self.gamma)
        return (consumption + self.grid - self.net_earnings(inputs)) / (1 + inputs["r"])

    def outcomes(self, savings, inputs):
        consumption = (1 + inputs["r"]) * self.grid + self.net_earnings(inputs) - savings
        return {"consumption": consumption, "marginal_value": (1 + inputs["r"]) * consumption**-self.gamma}


class Needy(jh.OneAssetHousehold):
    """Values only what it consumes above `needs`."""

    beta: float
    gamma: float
    needs: float
    income: jh.MarkovChain
    grid: jax.Array

    def endogenous_assets(self, expected_marginal_value, inputs):
        consumption = self.needs + (self.beta * expected_marginal_value) ** (-1 / self.gamma)
        return (consumption + self.grid - inputs["w"] * self.income.states[:, None]) / (1 + inputs["r"])

    def outcomes(self, savings, inputs):
        consumption = (1 + inputs["r"]) * self.grid + inputs["w"] * self.income.states[:, None] - savings
        marginal_value = (1 + inputs["r"]) * (consumption - self.needs) ** -self.gamma
        return {"consumption": consumption, "marginal_value": marginal_value}


class Stepping(jh.Household):
    """States no Euler equation: only its step."""

    beta: float
    income: jh.MarkovChain
    grid: jax.Array

    def saving(self, savings, inputs):
        consumption = (1 + inputs["r"]) * self.grid + inputs["w"] * self.income.states[:, None] - savings
        return jh.Decision(savings, (1 + inputs["r"]) * consumption**-2, {"consumption": consumption})

    def last_period(self, inputs):
        return self.saving(jnp.zeros(self.shape), inputs)

    def backward(self, expected_marginal_value, inputs, interpolation):
        spent = (self.beta * expected_marginal_value) ** -0.5 + self.grid
        knots = (spent - inputs["w"] * self.income.states[:, None]) / (1 + inputs["r"])
        return self.saving(jax.vmap(lambda row: jnp.interp(self.grid, row, self.grid))(knots), inputs)


class Bonds(jh.Economy):
    household: jh.Household
    debt: float

    def guess(self):
        return {"r": 0.005}

    def inputs(self, past, now):
        return {"r": past["r"], "w": 1.0, "tax": past["r"] * self.debt}

    def conditions(self, past, now, future, totals):
        return {"bonds": totals["savings"] - self.debt}


@contextlib.contextmanager
def compilations():
    """Yields a list, to which the name of each program that XLA compiles is added."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
