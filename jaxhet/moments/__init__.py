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
from jaxhet.moments.longitudinal import autocorrelation, follow, profile, transitions
from jaxhet.moments.matrices import from_generator, from_matrix
from jaxhet.moments.panels import Estimate, Panel
from jaxhet.moments.path_means import path_mean
from jaxhet.moments.policies import from_policy
from jaxhet.moments.propensities import mpc, mpcs
from jaxhet.moments.ranks import cdf, gini, lorenz, pareto_slope, quantile, top_share
from jaxhet.moments.regressions import regression
from jaxhet.moments.simulation import simulate, simulated_moment
from jaxhet.moments.sums import discounted_sum
from jaxhet.moments.terms import change, growth, lag, lead, log
from jaxhet.moments.time_averages import time_average
from jaxhet.moments.welfare import value, welfare

__all__ = [
    "Estimate",
    "Panel",
    "autocorrelation",
    "cdf",
    "change",
    "correlation",
    "covariance",
    "discounted_sum",
    "follow",
    "from_generator",
    "from_matrix",
    "from_policy",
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
    "mpc",
    "mpcs",
    "pareto_slope",
    "path_mean",
    "profile",
    "quantile",
    "rank_band",
    "regression",
    "sd",
    "share",
    "simulate",
    "simulated_moment",
    "skewness",
    "time_average",
    "top_share",
    "transitions",
    "value",
    "variance",
    "welfare",
]
