"""Households with a liquid and an illiquid asset, and the frictions in trading the second."""

from jaxhet.households.two_assets.convex import Adjustment, ConvexCost
from jaxhet.households.two_assets.fixed import FixedCost
from jaxhet.households.two_assets.household import TwoAsset
from jaxhet.households.two_assets.random import RandomAdjustment

__all__ = ["Adjustment", "ConvexCost", "FixedCost", "RandomAdjustment", "TwoAsset"]
