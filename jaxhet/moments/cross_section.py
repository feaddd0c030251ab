"""Moments that are means of something, at one date."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.distributions.population import Population, Variable


def mean(population: Population, variable: Variable) -> Float[Array, ""]:
    """`E[x]`."""
    return population.expectation(population.values(variable))


def variance(population: Population, variable: Variable) -> Float[Array, ""]:
    """`E[(x - E[x])^2]`."""
    values = population.values(variable)
    return jnp.abs(population.expectation((values - population.expectation(values)) ** 2))


def sd(population: Population, variable: Variable) -> Float[Array, ""]:
    """The square root of `variance`."""
    return jnp.sqrt(variance(population, variable))


def mass_at_limit(population: Population) -> Float[Array, ""]:
    """The share who bring in `grid[0]`. Under lotteries that includes part of those in the first cell."""
    return jnp.sum(population.distribution[:, 0])
