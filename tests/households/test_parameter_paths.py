"""A parameter on a path is read at the dates at which the Bellman equation reads it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh

INCOME = np.array([0.3, 1.0]), np.array([[0.5, 0.5], [0.05, 0.95]])
PRICES = {"r": 0.02, "w": 1.0}
RECURSIVE = {"beta": 0.95, "gamma": 5.0, "eis": 0.5}
STANDARD = {"beta": 0.95, "gamma": 2.0}


def solved(kind, parameters, nodes):
    household = kind(**parameters, income=jh.MarkovChain(*INCOME), grid=jh.grids.geometric(0.0, 30.0, nodes))
    return jh.stationary(household, PRICES, method=jh.Lottery())


def test_a_path_of_beta_under_recursive_preferences():
    path = jh.transition(solved(jh.EpsteinZin, RECURSIVE, 300), {"beta": [0.96, 0.95]}, horizon=4)
    assert_allclose(path.values["consumption"][:3], [0.868711, 0.974876, 0.973653], atol=5e-4)
    assert_allclose(path.values["value"][:2], [0.926702, 0.930959], atol=5e-5)


def recursive_value(consumption, later, beta, gamma, eis):
    certain = (INCOME[1] @ later ** (1 - gamma)) ** (1 / (1 - gamma))
    power = 1 - 1 / eis
    return ((1 - beta) * consumption**power + beta * certain[:, None] ** power) ** (1 / power)


def standard_value(consumption, later, beta, gamma):
    return (consumption ** (1 - gamma) - 1) / (1 - gamma) + beta * (INCOME[1] @ later)[:, None]


def savings_by_search(aggregate, dates, rest):
    """Date 0's savings by value function iteration, with the peak of a parabola through the best three nodes."""
    grid = 12 * np.linspace(0, 1, 400) ** 2
    consumption = np.maximum(1.02 * grid[:, None] + INCOME[0][:, None, None] - grid, 1e-6)
    value = np.ones((2, grid.size))
    for parameters in [rest] * 200 + dates[::-1]:
        worth = aggregate(consumption, value, **parameters)
        best = np.clip(np.argmax(worth, axis=2), 1, grid.size - 2)[:, :, None] + np.arange(-1, 2)
        x, y = grid[best], np.take_along_axis(worth, best, axis=2)
        slopes = np.diff(y) / np.diff(x)
        bend = np.diff(slopes)[..., 0] / (x[..., 2] - x[..., 0])
        savings = np.clip((x[..., 0] + x[..., 1] - slopes[..., 0] / bend) / 2, x[..., 0], x[..., 2])
        value = y[..., 0] + (savings - x[..., 0]) * (slopes[..., 0] + bend * (savings - x[..., 1]))
    return grid, savings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (jh.EpsteinZin, "beta", [0.94, 0.96]),
        (jh.EpsteinZin, "gamma", [8.0, 3.0]),
        (jh.EpsteinZin, "eis", [0.8, 0.4]),
        (jh.ConsumptionSaving, "beta", [0.9, 0.97]),
        (jh.ConsumptionSaving, "gamma", [1.5, 3.0]),
    ],
)
def test_each_preference_on_a_path_agrees_with_value_function_iteration(kind, name, values):
    aggregate, rest = (recursive_value, RECURSIVE) if kind is jh.EpsteinZin else (standard_value, STANDARD)
    people = solved(kind, rest, 600)
    path = jh.transition(people, {name: [*values, rest[name]]}, horizon=4)

    def searched(dates):
        grid, savings = savings_by_search(aggregate, dates, rest)
        return np.sum(people.mass * np.stack([np.interp(people.grid, grid, row) for row in savings]))

    expected = searched([rest | {name: x} for x in values]) - searched([])
    assert_allclose(path.values["savings"][0] - people.totals()["savings"], expected, rtol=0.03)
