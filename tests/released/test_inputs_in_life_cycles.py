"""An input that a life cycle's household could take whole in 0.1.0 is not read by age, whatever its length."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh

VECTOR, PRICES = np.array([0.3, 0.1, 0.0]), {"r": 0.02, "w": 1.0}


def life(kind, nodes=20):
    income = jh.rouwenhorst(3, persistence=0.5, sd=0.3).levels()
    household = kind(beta=0.95, gamma=2.0, income=income, grid=np.linspace(0, 8, nodes))
    return jh.LifeCycle(household, survival=[1, 1, 0])


def savings(life, **inputs):
    return jh.stationary(life, {**PRICES, **inputs}, method=jh.Lottery()).totals()["savings"]


class ByState(jh.ConsumptionSaving):
    def earnings(self, inputs):
        return super().earnings(inputs) + inputs["benefits"][:, None]


class Scheduled(jh.ConsumptionSaving):
    def earnings(self, inputs):
        return jax.numpy.polyval(inputs["schedule"], super().earnings(inputs))


def test_an_input_over_as_many_states_as_ages():
    assert_allclose(savings(life(ByState), benefits=VECTOR), 0.0292641503733, rtol=1e-9)


@pytest.mark.slow
def test_an_input_of_coefficients_beside_one_by_age():
    assert_allclose(savings(life(Scheduled), schedule=VECTOR + 0.2), 0.0847938936154, rtol=1e-9)
    both = [savings(life(Scheduled), schedule=VECTOR + 0.2, transfer=x) for x in (VECTOR, VECTOR[:, None, None])]
    assert_allclose(*both, rtol=1e-12)


@pytest.mark.slow
def test_an_input_over_as_many_nodes_as_ages():
    with pytest.warns(UserWarning, match="as many ages as nodes"):
        assert_allclose(savings(life(jh.ConsumptionSaving, nodes=3), transfer=VECTOR), 0.0500126923088, rtol=1e-9)


def test_by_age_settles_it():
    few_nodes = life(jh.ConsumptionSaving, nodes=3)
    profiled = jh.LifeCycle(few_nodes.household, survival=[1, 1, 0], input_profiles={"transfer": VECTOR})
    expected = savings(profiled, transfer=1.0)
    assert_allclose(savings(few_nodes, transfer=jh.by_age(VECTOR)), expected, rtol=1e-12)
    assert_allclose(savings(few_nodes, transfer=jh.by_age(np.tile(VECTOR[:, None], 3))), expected, rtol=1e-12)
    with pytest.raises(jh.SolveError, match="by_age takes"):
        jh.by_age(0.3)
