"""The backward step, and the standard households."""

from jaxhet.households.base import Decision, Household, Mortality, OneAssetHousehold
from jaxhet.households.consumption_saving import ConsumptionSaving, crra_utility
from jaxhet.households.labor_supply import LaborSupply
from jaxhet.households.life_cycle import LifeCycle
from jaxhet.households.permanent_income import PermanentIncome
from jaxhet.households.types import Types

__all__ = [
    "ConsumptionSaving",
    "Decision",
    "Household",
    "LaborSupply",
    "LifeCycle",
    "Mortality",
    "OneAssetHousehold",
    "PermanentIncome",
    "Types",
    "crra_utility",
]
