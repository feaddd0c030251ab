"""Fast, differentiable heterogeneous-agent macroeconomics in JAX."""

from jaxhet import grids, models, moments
from jaxhet.chains import MarkovChain, equiprobable, gauss_hermite, product, rouwenhorst, tauchen
from jaxhet.distributions import DEGM, Lottery, Population, stationary
from jaxhet.economies import Aiyagari, Economy, Equilibrium, FixedPrices, Huggett, equilibrium
from jaxhet.households import (
    ConsumptionSaving,
    Decision,
    Household,
    LaborSupply,
    OneAssetHousehold,
    Types,
    crra_utility,
)
from jaxhet.numerics.status import SolveError, Status

__all__ = [
    "DEGM",
    "Aiyagari",
    "ConsumptionSaving",
    "Decision",
    "Economy",
    "Equilibrium",
    "FixedPrices",
    "Household",
    "Huggett",
    "LaborSupply",
    "Lottery",
    "MarkovChain",
    "OneAssetHousehold",
    "Population",
    "SolveError",
    "Status",
    "Types",
    "crra_utility",
    "equilibrium",
    "equiprobable",
    "gauss_hermite",
    "grids",
    "models",
    "moments",
    "product",
    "rouwenhorst",
    "stationary",
    "tauchen",
]
