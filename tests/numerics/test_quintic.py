import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhet.numerics.interpolation import interpolate


def quintic(knots, values, queries, index):
    return interpolate(knots, values, queries, "quintic", index=index)


@pytest.mark.parametrize("size", [2, 3, 4, 6, 11])
def test_it_is_the_polynomial_through_a_centred_stencil(size):
    random = np.random.default_rng(size)
    knots, values = np.cumsum(random.uniform(0.5, 2, size)), random.normal(size=size)
    queries = knots[:-1] + random.uniform(size=size - 1) * np.diff(knots)
    expected = []
    for cell, query in enumerate(queries):
        reach = min(cell, size - 2 - cell, 2)
        stencil = slice(cell - reach, cell + reach + 2) if reach else slice(3) if cell == 0 else slice(-3, None)
        expected.append(np.polynomial.Polynomial.fit(knots[stencil], values[stencil], len(knots[stencil]) - 1)(query))
    np.testing.assert_allclose(jax.jit(quintic)(knots, values, queries, np.arange(size - 1)), expected, atol=1e-12)


def test_its_third_derivative_converges():
    knots = jnp.geomspace(1.0, 20.0, 60)
    cells = jnp.arange(2, 57)
    queries = 0.7 * knots[cells] + 0.3 * knots[cells + 1]

    def derivative(function):
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    third = jax.jit(derivative(derivative(derivative(lambda x: quintic(knots, jnp.log(knots), x, cells)))))(queries)
    np.testing.assert_allclose(third, 2 / queries**3, rtol=2e-3)
