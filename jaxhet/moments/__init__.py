"""Moments of a population, without simulation.

A variable is a name in `population.policy`, an array over `(states, nodes)`, or a function of `policy`.
"""

from jaxhet.moments.cross_section import mass_at_limit, mean, sd, variance
from jaxhet.moments.ranks import cdf, gini, lorenz, quantile, top_share

__all__ = ["cdf", "gini", "lorenz", "mass_at_limit", "mean", "quantile", "sd", "top_share", "variance"]
