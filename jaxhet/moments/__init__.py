"""Moments of a population, without simulation.

A variable is a name in `population.policy`, an array over `(states, nodes)`, or a function of `policy`. `where=`
restricts a moment to a group, which is fixed at the population's own date and then followed.
"""

from jaxhet.moments.levels import path_mean, time_average
from jaxhet.moments.longitudinal.discounted_sums import discounted_sum
from jaxhet.moments.longitudinal.mobility import autocorrelation, follow, profile, rank_correlation, transitions
from jaxhet.moments.longitudinal.mpc import mpc, mpcs
from jaxhet.moments.simulation.panels import Estimate, Panel
from jaxhet.moments.simulation.simulate import simulate, simulated_moment
from jaxhet.moments.sources.family import family
from jaxhet.moments.sources.from_matrix import from_generator, from_matrix
from jaxhet.moments.sources.from_policy import from_policy
from jaxhet.moments.sources.leads_lags import change, growth, lag, lead, log
from jaxhet.moments.statistics.groups import group
from jaxhet.moments.statistics.means import (
    correlation,
    covariance,
    group_size,
    kurtosis,
    mass_at_limit,
    mean,
    regression,
    sd,
    share,
    skewness,
    variance,
)
from jaxhet.moments.statistics.ranks import cdf, gini, lorenz, pareto_slope, quantile, rank_band, top_share
from jaxhet.moments.welfare import cohort_gains, value, welfare

__all__ = [
    "Estimate",
    "Panel",
    "autocorrelation",
    "cdf",
    "change",
    "cohort_gains",
    "correlation",
    "covariance",
    "discounted_sum",
    "family",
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
    "rank_correlation",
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
