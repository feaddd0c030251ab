"""The backward step, and the standard households."""

from jaxhet.households.age_profiles import by_age
from jaxhet.households.base import Decision, Household, Mortality
from jaxhet.households.bequests import Dynasty, WarmGlow
from jaxhet.households.consumption_saving import ConsumptionSaving, crra_utility
from jaxhet.households.discrete_choice import DiscreteChoice
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.epstein_zin import EpsteinZin
from jaxhet.households.labor_supply import LaborSupply
from jaxhet.households.life_cycle import LifeCycle
from jaxhet.households.permanent_income import PermanentIncome
from jaxhet.households.risky_share import RiskyShare
from jaxhet.households.staged import StagedHousehold
from jaxhet.households.two_asset import TwoAsset
from jaxhet.households.types import Types
from jaxhet.stages.trade.convex import Adjustment, ConvexCost
from jaxhet.stages.trade.fixed import FixedCost
from jaxhet.stages.trade.random import RandomAdjustment

__all__ = [
    "Adjustment",
    "ConsumptionSaving",
    "ConvexCost",
    "Decision",
    "DiscreteChoice",
    "Dynasty",
    "EpsteinZin",
    "FixedCost",
    "Household",
    "LaborSupply",
    "LifeCycle",
    "Mortality",
    "OneAssetHousehold",
    "PermanentIncome",
    "RandomAdjustment",
    "RiskyShare",
    "StagedHousehold",
    "TwoAsset",
    "Types",
    "WarmGlow",
    "by_age",
    "crra_utility",
]
