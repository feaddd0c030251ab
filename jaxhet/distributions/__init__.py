"""Laws of motion, and the stationary population."""

from jaxhet.distributions.life_cycle import Generations
from jaxhet.distributions.methods.base import Method
from jaxhet.distributions.methods.degm import DEGM
from jaxhet.distributions.methods.lottery import Lottery
from jaxhet.distributions.methods.pareto import Tail
from jaxhet.distributions.population import Population
from jaxhet.distributions.stationary import stationary
from jaxhet.distributions.tail_bounds import grid_top, rate_bounds

__all__ = ["DEGM", "Generations", "Lottery", "Method", "Population", "Tail", "grid_top", "rate_bounds", "stationary"]
