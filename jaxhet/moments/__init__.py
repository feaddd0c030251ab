"""Moments of a population, without simulation.

A variable is a name in `population.policy`, an array over `(states, nodes)`, or a function of `policy`. `where=`
restricts a moment to a group, which is fixed at the population's own date and then followed.
"""

from jaxhet.moments.cross_section import (
    correlation,
    covariance,
    group_size,
    kurtosis,
    mass_at_limit,
    mean,
    sd,
    share,
    skewness,
    variance,
)
from jaxhet.moments.groups import group, rank_band
from jaxhet.moments.levels import path_mean, time_average
from jaxhet.moments.longitudinal import autocorrelation, follow, profile, transitions
from jaxhet.moments.ranks import cdf, gini, lorenz, pareto_slope, quantile, top_share
from jaxhet.moments.regressions import regression
from jaxhet.moments.sums import discounted_sum
from jaxhet.moments.terms import change, growth, lag, lead, log
from jaxhet.moments.welfare import value, welfare

__all__ = [
    "autocorrelation",
    "cdf",
    "change",
    "correlation",
    "covariance",
    "discounted_sum",
    "follow",
    "gini",
    "group",
    "group_size",
    "growth",
    "kurtosis",
    "lag",
    "lead",
    "log",
    "lorenz",
    "mass_at_limit",
    "mean",
    "pareto_slope",
    "path_mean",
    "profile",
    "quantile",
    "rank_band",
    "regression",
    "sd",
    "share",
    "skewness",
    "time_average",
    "top_share",
    "transitions",
    "value",
    "variance",
    "welfare",
]
