"""Ready-made economies. Each is a function of keywords with defaults, which the command line can set."""

from jaxhet.models.fat_tails import patience_types, random_growth, stochastic_beta
from jaxhet.models.investment_risk import investment_risk
from jaxhet.models.permanent_income import buffer_stock, perpetual_youth
from jaxhet.models.textbook import aiyagari, huggett

__all__ = [
    "aiyagari",
    "buffer_stock",
    "huggett",
    "investment_risk",
    "patience_types",
    "perpetual_youth",
    "random_growth",
    "stochastic_beta",
]
