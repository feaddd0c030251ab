"""Aggregate dynamics: sequence-space Jacobians, transitions, the likelihood, and perturbation to third order."""

from jaxhet.dynamics.perturbation.decision_rule import DecisionRule, perturb
from jaxhet.dynamics.sequence_space.gaussian import log_likelihood
from jaxhet.dynamics.sequence_space.jacobians import jacobians
from jaxhet.dynamics.sequence_space.moving_average import autocovariances
from jaxhet.dynamics.sequence_space.transitions import Transition, transition
from jaxhet.dynamics.shocks import Shock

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
