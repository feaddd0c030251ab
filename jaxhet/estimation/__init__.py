"""Bayesian estimation by gradients, and what a solved economy says about the shocks behind the data."""

from jaxhet.estimation import priors
from jaxhet.estimation.bayes import estimate
from jaxhet.estimation.decompositions import Smoothed, impulse_responses, smooth, variance_decomposition
from jaxhet.estimation.density import LogPosterior
from jaxhet.estimation.result import EstimationWarning, Posterior

__all__ = [
    "EstimationWarning",
    "LogPosterior",
    "Posterior",
    "Smoothed",
    "estimate",
    "impulse_responses",
    "priors",
    "smooth",
    "variance_decomposition",
]
