"""Fast, differentiable heterogeneous-agent macroeconomics in JAX."""

import importlib
import importlib.util
import typing

# Each part is imported when one of its names is first used, by `__getattr__` below.
if typing.TYPE_CHECKING:
    from jaxhet import grids, models, moments, stages
    from jaxhet.calibration import (
        CalibrationWarning,
        CheckpointError,
        FileError,
        Fit,
        FitError,
        Sweep,
        calibrate,
        read_life_table,
        read_parameters,
        read_sweep,
        read_targets,
        sweep,
    )
    from jaxhet.chains import (
        Chain,
        MarkovChain,
        ProductChain,
        equiprobable,
        gauss_hermite,
        product,
        rouwenhorst,
        tauchen,
    )
    from jaxhet.core.status import Check, SolveError, Status
    from jaxhet.distributions import (
        DEGM,
        Generations,
        Lottery,
        Method,
        Population,
        Tail,
        grid_top,
        rate_bounds,
        stationary,
    )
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
    from jaxhet.economies import Aiyagari, Economy, Equilibrium, FixedPrices, Huggett, equilibrium, grid_error
    from jaxhet.estimation import (
        EstimationWarning,
        LogPosterior,
        Posterior,
        Smoothed,
        estimate,
        impulse_responses,
        priors,
        smooth,
        variance_decomposition,
    )
    from jaxhet.households import (
        Adjustment,
        ConsumptionSaving,
        ConvexCost,
        Decision,
        DiscreteChoice,
        Dynasty,
        EpsteinZin,
        FixedCost,
        Household,
        LaborSupply,
        LifeCycle,
        Mortality,
        OneAssetHousehold,
        PermanentIncome,
        RandomAdjustment,
        RiskyShare,
        StagedHousehold,
        TwoAsset,
        Types,
        WarmGlow,
        crra_utility,
    )
    from jaxhet.runtime.cache import setup
    from jaxhet.runtime.jit import jit

__all__ = [
    "DEGM",
    "Adjustment",
    "Aiyagari",
    "CalibrationWarning",
    "Chain",
    "Check",
    "CheckpointError",
    "ConsumptionSaving",
    "ConvexCost",
    "Decision",
    "DecisionRule",
    "DiscreteChoice",
    "Dynasty",
    "Economy",
    "EpsteinZin",
    "Equilibrium",
    "EstimationWarning",
    "FileError",
    "Fit",
    "FitError",
    "FixedCost",
    "FixedPrices",
    "Generations",
    "Household",
    "Huggett",
    "LaborSupply",
    "LifeCycle",
    "LogPosterior",
    "Lottery",
    "MarkovChain",
    "Method",
    "Mortality",
    "OneAssetHousehold",
    "PermanentIncome",
    "Population",
    "Posterior",
    "ProductChain",
    "RandomAdjustment",
    "RiskyShare",
    "Shock",
    "Smoothed",
    "SolveError",
    "StagedHousehold",
    "Status",
    "Sweep",
    "Tail",
    "Transition",
    "TwoAsset",
    "Types",
    "WarmGlow",
    "autocovariances",
    "calibrate",
    "crra_utility",
    "equilibrium",
    "equiprobable",
    "estimate",
    "gauss_hermite",
    "grid_error",
    "grid_top",
    "grids",
    "impulse_responses",
    "jacobians",
    "jit",
    "log_likelihood",
    "models",
    "moments",
    "perturb",
    "priors",
    "product",
    "rate_bounds",
    "read_life_table",
    "read_parameters",
    "read_sweep",
    "read_targets",
    "rouwenhorst",
    "setup",
    "smooth",
    "stages",
    "stationary",
    "sweep",
    "tauchen",
    "transition",
    "variance_decomposition",
]

# From the lowest layer up, so that a name brings in few layers above its own.
_HOMES = (
    "runtime.jit",
    "runtime.cache",
    "core.status",
    "chains",
    "households",
    "distributions",
    "economies",
    "dynamics",
    "calibration",
    "estimation",
)


def __getattr__(name: str) -> typing.Any:
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"jaxhet.{name}") is not None:
        return importlib.import_module(f"jaxhet.{name}")
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"jaxhet.{home}"), name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module 'jaxhet' has no attribute {name!r}", name=name, obj=importlib.import_module("jaxhet"))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
