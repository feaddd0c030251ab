"""Subclasses that override the documented hooks of a shipped household, and call `super()`."""

import dataclasses

import pytest
from numpy.testing import assert_allclose

import jaxhet as jh

INCOME = jh.MarkovChain([0.5, 1.2], [[0.7, 0.3], [0.2, 0.8]])
SAVER = {"beta": 0.93, "gamma": 2.0, "income": INCOME, "grid": jh.grids.geometric(0.0, 40.0, 30)}
PRICES = {"r": 0.01, "w": 1.0}


class Seasonal(jh.ConsumptionSaving):
    period = 4


class Reporting(jh.TwoAsset):
    def backward_step(self, later, inputs, interpolation, future=None):
        return self.doubled(super().backward_step(later, inputs, interpolation, future))

    def last_period(self, inputs):
        return self.doubled(super().last_period(inputs))

    def doubled(self, decision):
        return dataclasses.replace(decision, variables={**decision.variables, "twice": 2 * decision.savings})


def test_a_subclass_may_use_the_name_period():
    own, plain = (jh.stationary(kind(**SAVER), PRICES).totals() for kind in (Seasonal, jh.ConsumptionSaving))
    assert_allclose(own["assets"], plain["assets"], rtol=1e-9)


@pytest.mark.parametrize("bequest", [None, jh.WarmGlow(strength=2.0, shift=0.5)])
def test_an_own_backward_step_is_called_at_every_age_and_keeps_the_bequest(bequest):
    def totals(kind):
        saver = jh.ConsumptionSaving(**SAVER)
        household = kind(saver, illiquid_grid=SAVER["grid"][::2], adjustment=jh.RandomAdjustment(0.5))
        life = jh.LifeCycle(household, survival=[0.9, 0.8, 0.0], bequest=bequest)
        return jh.stationary(life, PRICES | {"r_illiquid": 0.04}).totals()

    assert_allclose(totals(Reporting)["twice"], 2 * totals(jh.TwoAsset)["savings"], rtol=1e-9)
