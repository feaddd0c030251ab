"""Households and checks that several test files share."""

import contextlib
import json
from pathlib import Path

import jax

import jaxhet as jh

REFERENCE = json.loads((Path(__file__).parent / "reference" / "stationary.json").read_text())
PRICES = {"r": 0.01, "w": 0.89}


def standard(nodes=120, *, beta=0.98195, gamma=1.0, persistence=0.966, sd=0.5, low=0.0, top=200.0, states=7):
    income = jh.rouwenhorst(states, persistence=persistence, sd=sd).levels()
    return jh.ConsumptionSaving(beta=beta, gamma=gamma, income=income, grid=jh.grids.geometric(low, top, nodes))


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
