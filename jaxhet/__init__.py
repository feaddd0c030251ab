"""Fast, differentiable heterogeneous-agent macroeconomics in JAX."""

from jaxhet import grids, models, moments
from jaxhet.calibration import Fit, Sweep, calibrate, read_life_table, read_parameters, read_targets, sweep
from jaxhet.chains import MarkovChain, equiprobable, gauss_hermite, product, rouwenhorst, tauchen
from jaxhet.distributions import DEGM, Lottery, Population, grid_top, rate_bounds, stationary
from jaxhet.dynamics import (
    DecisionRule,
    Shock,
    Transition,
    autocovariances,
    jacobians,
    log_likelihood,
    perturb,
    transition,
)
from jaxhet.economies import Aiyagari, Economy, Equilibrium, FixedPrices, Huggett, equilibrium
from jaxhet.households import (
    ConsumptionSaving,
    Decision,
    Household,
    LaborSupply,
    Mortality,
    OneAssetHousehold,
    PermanentIncome,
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
    "DecisionRule",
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
    "Mortality",
    "OneAssetHousehold",
    "PermanentIncome",
    "Population",
    "Shock",
    "SolveError",
    "Status",
    "Sweep",
    "Transition",
    "Types",
    "autocovariances",
    "calibrate",
    "crra_utility",
    "equilibrium",
    "equiprobable",
    "gauss_hermite",
    "grid_top",
    "grids",
    "jacobians",
    "log_likelihood",
    "models",
    "moments",
    "perturb",
    "product",
    "rate_bounds",
    "read_life_table",
    "read_parameters",
    "read_targets",
    "rouwenhorst",
    "stationary",
    "sweep",
    "tauchen",
    "transition",
]
