"""An economy's statement, and its stationary equilibrium."""

from jaxhet.economies.economy import Economy
from jaxhet.economies.equilibrium import Equilibrium, equilibrium
from jaxhet.economies.grid_error import grid_error
from jaxhet.economies.standard import Aiyagari, FixedPrices, Huggett

__all__ = ["Aiyagari", "Economy", "Equilibrium", "FixedPrices", "Huggett", "equilibrium", "grid_error"]
