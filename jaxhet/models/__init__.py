"""Ready-made economies. Each is a function of keywords with defaults, which the command line can set."""

from jaxhet.models.investment_risk import investment_risk
from jaxhet.models.textbook import aiyagari, huggett

__all__ = ["aiyagari", "huggett", "investment_risk"]
