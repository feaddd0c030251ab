"""Ready-made economies. Each is a function of keywords with defaults, which the command line can set."""

from jaxhet.models.fat_tails import buffer_stock, patience_types, perpetual_youth, random_growth, stochastic_beta
from jaxhet.models.hank import one_asset_hank, sticky_wage_hank, two_asset_hank
from jaxhet.models.longitudinal import overlapping_generations, return_risk
from jaxhet.models.production import cyclical_unemployment, participation, pensions
from jaxhet.models.textbook import aiyagari, credit_crunch, huggett, investment_risk, krusell_smith

__all__ = [
    "aiyagari",
    "buffer_stock",
    "credit_crunch",
    "cyclical_unemployment",
    "huggett",
    "investment_risk",
    "krusell_smith",
    "one_asset_hank",
    "overlapping_generations",
    "participation",
    "patience_types",
    "pensions",
    "perpetual_youth",
    "random_growth",
    "return_risk",
    "sticky_wage_hank",
    "stochastic_beta",
    "two_asset_hank",
]
