"""The estimated error of the grid, against the true one."""

import jax
import numpy as np
import pytest
from cases import PRICES, REFERENCE, Bonds, Taxed, standard

import jaxhet as jh

m = jh.moments


def within_a_factor_of_three(estimate, found, truth):
    return 1 / 3 < estimate / abs(found - truth) < 3


@pytest.mark.parametrize(
    ("nodes", "method"),
    [(80, jh.DEGM()), pytest.param(500, jh.Lottery(), marks=pytest.mark.slow)],
    ids=["degm", "lottery"],
)
def test_the_error_in_mean_assets(nodes, method):
    people = jh.stationary(standard(nodes), PRICES, method=method)
    errors, truth = jh.grid_error(people), REFERENCE["accuracy"]["standard_household"]["mean_assets"]
    assert list(errors) == ["mean_assets", "gini_assets", "top10_assets"]
    assert within_a_factor_of_three(errors["mean_assets"], m.mean(people, "assets"), truth)


@pytest.mark.slow
def test_it_sees_the_spread_that_lotteries_add_where_there_is_little_risk():
    def gini(people):
        return m.gini(people, "assets")

    def solve(nodes):
        household = standard(nodes, beta=0.96, gamma=2.0, persistence=0.6, sd=0.02)
        return jh.stationary(household, {"r": 0.0416, "w": 1.0}, method=jh.Lottery())

    coarse, truth = solve(500), gini(solve(8000))
    assert gini(coarse) > truth + 0.01
    assert within_a_factor_of_three(jh.grid_error(coarse, {"gini": gini})["gini"], gini(coarse), truth)


@pytest.mark.slow
def test_an_equilibrium_with_a_users_household_finds_its_prices_again():
    def solve(nodes):
        base = standard(nodes, states=3)
        household = Taxed(beta=0.97, gamma=2.0, income=base.income, grid=base.grid)
        return jh.equilibrium(Bonds(household, debt=3.0), method=jh.Lottery())

    coarse, moments = solve(40), {"r": lambda people: people.inputs["r"]}
    estimate = jh.grid_error(coarse, moments)["r"]
    assert within_a_factor_of_three(estimate, coarse.values["r"], solve(2000).values["r"])


def test_what_has_no_single_stationary_grid_is_refused():
    people = jh.stationary(standard(80), PRICES)
    with pytest.raises(TypeError, match="dict of functions"):
        jh.grid_error(people, ["gini"])
    with pytest.raises(TypeError, match="equilibrium"):
        jh.grid_error(people.household)
    with pytest.raises(jh.SolveError, match="batch"):
        jh.grid_error(jax.tree.map(lambda x: np.stack([x, x]), people))
