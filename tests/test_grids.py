import jax
import numpy as np
import pytest
from cases import REFERENCE, central_difference
from numpy.testing import assert_allclose

from jaxhet import SolveError, grids, jit

BUILDERS = [
    lambda low, high: grids.geometric(low, high, 10),
    lambda low, high: grids.geometric(low, high, 10, pivot=5.0),
    lambda low, high: grids.power(low, high, 10, curvature=3.5),
    lambda low, high: grids.exponential(low, high, 10, median=3.0),
    lambda low, high: grids.affine_exponential(low, high, 10, median=3.0),
]


@pytest.mark.parametrize("build", BUILDERS)
def test_ends_are_exact_and_nodes_are_differentiable(build):
    grid = build(-1.3, 47.1)
    assert (grid[0], grid[-1]) == (-1.3, 47.1)
    assert np.all(np.diff(grid) > 0)

    def moved(x):
        return build(x, 40 - x)

    assert_allclose(jit(jax.jacrev(moved))(-1.3), central_difference(moved, -1.3, 1e-4), rtol=1e-6, atol=1e-8)
    with pytest.raises(SolveError, match="low < high"):
        build(50.0, 10.0)


def test_formulas():
    checks = REFERENCE["one_asset_household"]["grid_checks"]
    assert_allclose(
        grids.geometric(0, 200, 500)[np.array([1, 250])], [checks["a_node_1"], checks["a_node_250"]], rtol=1e-9
    )
    assert_allclose(grids.geometric(-2, 20, 5), np.geomspace(0.25, 22.25, 5) - 2.25)
    assert_allclose(grids.power(0, 201, 100), 201 * np.linspace(0, 1, 100) ** 2)
    assert_allclose(grids.exponential(-1, 100, 9, median=4)[4], 4)
    published = [
        -3.76938946943,
        -1.81428496341,
        0.140819542604,
        2.09592404862,
        4.05102855464,
        7.64067671846,
        12.5245844763,
    ]
    assert_allclose(grids.affine_exponential(published[0], 40.5102855464, 10, median=published[4])[:7], published)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: grids.geometric(0, 10, 1), "at least 2"),
        (lambda: grids.geometric(0, 10, 20.5), "whole number"),
        (lambda: grids.geometric(-2, 10, 20, pivot=1), "pivot"),
        (lambda: grids.power(0, 10, 20, curvature=0), "curvature"),
        (lambda: grids.exponential(0, 10, 20, median=6), "median"),
        (lambda: grids.affine_exponential(0, 10, 21, median=2), "even"),
    ],
)
def test_bad_grids(build, message):
    with pytest.raises(SolveError, match=message):
        build()
