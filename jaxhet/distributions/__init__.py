"""Laws of motion, and the stationary population."""

from jaxhet.distributions.bounds import grid_top, rate_bounds
from jaxhet.distributions.degm import DEGM
from jaxhet.distributions.lottery import Lottery
from jaxhet.distributions.method import Method, Motion
from jaxhet.distributions.population import Population
from jaxhet.distributions.stationary import stationary

__all__ = ["DEGM", "Lottery", "Method", "Motion", "Population", "grid_top", "rate_bounds", "stationary"]
