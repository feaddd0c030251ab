"""Aggregate dynamics: sequence-space Jacobians, transitions, the likelihood, and perturbation to third order."""

from jaxhet.dynamics.likelihood import autocovariances, log_likelihood
from jaxhet.dynamics.perturbation import DecisionRule, perturb
from jaxhet.dynamics.sequence_space import jacobians
from jaxhet.dynamics.shocks import Shock
from jaxhet.dynamics.transitions import Transition, transition

__all__ = [
    "DecisionRule",
    "Shock",
    "Transition",
    "autocovariances",
    "jacobians",
    "log_likelihood",
    "perturb",
    "transition",
]
