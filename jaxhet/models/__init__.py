"""Ready-made economies. Each is a function of keywords with defaults, which the command line can set."""

from jaxhet.models.credit_crunch import credit_crunch
from jaxhet.models.fat_tails import patience_types, random_growth, stochastic_beta
from jaxhet.models.hank import one_asset_hank
from jaxhet.models.investment_risk import investment_risk
from jaxhet.models.krusell_smith import krusell_smith
from jaxhet.models.longitudinal import overlapping_generations, return_risk
from jaxhet.models.participation import participation
from jaxhet.models.pensions import pensions
from jaxhet.models.permanent_income import buffer_stock, perpetual_youth
from jaxhet.models.sticky_wages import sticky_wage_hank
from jaxhet.models.textbook import aiyagari, huggett
from jaxhet.models.two_asset_hank import two_asset_hank
from jaxhet.models.unemployment import cyclical_unemployment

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
