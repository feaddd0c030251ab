"""What the top of a grid cuts off: one estimate for every household, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.distributions.demography import Flows
from jaxhet.distributions.methods.top import TOP_BINDS, Top, duration, truncation
from jaxhet.households.base import AssetChoice

GRID, ONE = jnp.linspace(0, 10, 11), jh.MarkovChain([1.0], [[1.0]])
AT_TOP = (GRID == 10)[None] * 1.0


def cut(choice, mass, flows=None):
    return truncation(choice, mass, duration(choice, mass, flows))


@pytest.mark.parametrize(("further", "ok"), [(0.9e-3, True), (1.1e-3, False)])
def test_a_linear_policy_loses_the_distance_to_its_fixed_point_on_any_axis(further, ok):
    """Everyone would settle at `10 + further`, and is held at 10. The threshold is a share of 1e-4."""
    savings = (10 + further + 0.8 * (GRID - 10 - further))[None]
    across = jnp.ones(3)
    cases = (
        cut(AssetChoice(GRID, savings, -1), AT_TOP),
        cut(AssetChoice(GRID, savings[..., None] * across, -2), AT_TOP[..., None] * across / 3),
        cut(AssetChoice(GRID, jnp.stack([savings] * 2), -1, jnp.array([0.3, 0.7])[:, None, None]), AT_TOP),
    )
    for found in cases:
        assert_allclose(found, [10, 1, further / 10], rtol=1e-9)
        assert Top().checks(lambda found=found: {"grid": found}, TOP_BINDS)[0].passed == ok


def test_death_shortens_the_life_of_what_is_cut_off():
    household = jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=ONE, grid=GRID, death=0.1)
    found = cut(AssetChoice(GRID, 0.8 * GRID[None] + 3, -1), AT_TOP, Flows.of(household, {"r": 0.0, "w": 1.0}))
    assert_allclose(found.lost, 0.9 / (1 - 0.9 * 0.8) / 10)


def test_a_policy_from_elsewhere_with_given_masses_is_checked_at_every_date():
    def start(*shifts):
        savings = np.stack([0.5 * GRID[None] + shift for shift in shifts])
        return jh.moments.from_policy(savings, grid=GRID, chain=ONE, mass=AT_TOP, throw=False)

    assert start(5, 5, 1).ok
    assert start(5, 6, 1).status == jh.Status.GRID_TOP_BINDS
