"""The backward step, and the standard households."""

from jaxhet.households.base import Decision, Household, Inputs, OneAssetHousehold
from jaxhet.households.consumption_saving import ConsumptionSaving, crra_utility
from jaxhet.households.labor_supply import LaborSupply
from jaxhet.households.types import Types

__all__ = [
    "ConsumptionSaving",
    "Decision",
    "Household",
    "Inputs",
    "LaborSupply",
    "OneAssetHousehold",
    "Types",
    "crra_utility",
]
