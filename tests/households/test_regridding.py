"""A user's household is read between its nodes however it holds its grid, and other grids in it are left alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh

INCOME = jh.rouwenhorst(3, persistence=0.8, sd=0.4).levels()
GRID = 30 * np.linspace(0, 1, 40) ** 3 - 0.5
PRICES = {"r": 0.02, "w": 1.0}


class Saver(jh.OneAssetHousehold):
    income: jh.MarkovChain

    def earnings(self, inputs):
        return inputs["w"] * self.income.states[:, None]

    def endogenous_assets(self, expected_marginal_value, inputs):
        return ((0.95 * expected_marginal_value) ** -0.5 + self.grid - self.earnings(inputs)) / (1 + inputs["r"])

    def outcomes(self, savings, inputs):
        consumption = (1 + inputs["r"]) * self.grid + self.earnings(inputs) - savings
        return {"consumption": consumption, "marginal_value": (1 + inputs["r"]) * consumption**-2}

    def lowest_savings(self, inputs):
        return -0.2


class Stored(Saver):
    grid: jax.Array


class Renamed(Saver):
    nodes: jax.Array

    @property
    def grid(self):
        return self.nodes


class Computed(Saver):
    top: float

    @property
    def grid(self):
        return self.top * jnp.linspace(0, 1, 40) ** 3 - 0.5


class Schedule(eqx.Module):
    grid: jax.Array
    kept: jax.Array


class Taxed(Stored):
    schedule: Schedule

    def earnings(self, inputs):
        return jnp.interp(super().earnings(inputs), self.schedule.grid, self.schedule.kept)


def results(household):
    people = jh.stationary(household, PRICES)
    return jh.moments.mean(people, "assets"), jh.moments.mean(people, jh.moments.mpc(people))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Renamed(INCOME, GRID),
        lambda: Computed(INCOME, 30.0),
        lambda: Taxed(INCOME, GRID, Schedule(jnp.linspace(0, 5, 40), jnp.linspace(0, 5, 40))),
    ],
    ids=["renamed", "computed", "with a schedule that takes no tax"],
)
def test_it_agrees_with_a_plain_field(make):
    assert_allclose(results(make()), results(Stored(INCOME, GRID)), rtol=1e-8)


def test_the_illiquid_grid_stays_even_if_it_is_the_same_array():
    grid = jnp.linspace(0.0, 10.0, 5)
    saver = jh.ConsumptionSaving(beta=0.95, gamma=2.0, income=INCOME, grid=grid)
    both = jh.TwoAsset(saver, illiquid_grid=grid, adjustment=jh.RandomAdjustment(0.5))
    moved = jh.Types([both, both]).on_grid(2 * grid)
    assert_allclose([one.grid for one in moved.households], [2 * grid] * 2)
    assert_allclose([one.illiquid_grid for one in moved.households], [grid] * 2)
