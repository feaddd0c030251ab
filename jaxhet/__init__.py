"""Fast, differentiable heterogeneous-agent macroeconomics in JAX."""

from jaxhet import grids, models, moments
from jaxhet.calibration import Fit, Sweep, calibrate, read_life_table, read_parameters, read_targets, sweep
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
from jaxhet.households.life_cycle import LifeCycle
from jaxhet.numerics.status import SolveError, Status

__all__ = [
    "DEGM",
    "Aiyagari",
    "ConsumptionSaving",
    "Decision",
    "Economy",
    "Equilibrium",
    "Fit",
    "FixedPrices",
    "Household",
    "Huggett",
    "LaborSupply",
    "LifeCycle",
    "Lottery",
    "MarkovChain",
    "OneAssetHousehold",
    "Population",
    "SolveError",
    "Status",
    "Sweep",
    "Types",
    "calibrate",
    "crra_utility",
    "equilibrium",
    "equiprobable",
    "gauss_hermite",
    "grids",
    "models",
    "moments",
    "product",
    "read_life_table",
    "read_parameters",
    "read_targets",
    "rouwenhorst",
    "stationary",
    "sweep",
    "tauchen",
]
