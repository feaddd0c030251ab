"""Laws of motion, and the stationary population."""

from jaxhet.distributions.bounds import grid_top, rate_bounds
from jaxhet.distributions.degm import DEGM
from jaxhet.distributions.life_cycle import Generations
from jaxhet.distributions.lottery import Lottery
from jaxhet.distributions.method import Method
from jaxhet.distributions.pareto import Tail
from jaxhet.distributions.population import Population
from jaxhet.distributions.stationary import stationary

__all__ = ["DEGM", "Generations", "Lottery", "Method", "Population", "Tail", "grid_top", "rate_bounds", "stationary"]
