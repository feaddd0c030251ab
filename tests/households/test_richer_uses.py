"""Households with several stages in the drivers: batches, sweeps, calibration and the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxhet as jh

pytestmark = pytest.mark.slow


def two_assets(beta):
    income, grid = jh.rouwenhorst(3, persistence=0.85, sd=0.5).levels(), jh.grids.geometric(0.0, 30.0, 20)
    saver = jh.ConsumptionSaving(beta=beta, gamma=2.0, income=income, grid=grid)
    household = jh.TwoAsset(saver, illiquid_grid=4 * grid, adjustment=jh.RandomAdjustment(probability=0.2))
    return jh.stationary(household, {"r": 0.0, "r_illiquid": 0.04, "w": 1.0})


def wealth(parameters):
    return {"illiquid": jh.moments.mean(two_assets(parameters["beta"]), "illiquid")}


def test_two_assets_in_batches_and_calibration():
    betas = np.array([0.92, 0.93, 1.2])
    single = [wealth({"beta": beta})["illiquid"] for beta in betas[:2]]
    batch, swept = jh.jit(jax.vmap(wealth))({"beta": jnp.asarray(betas)})["illiquid"], jh.sweep(wealth, {"beta": betas})
    assert_allclose([batch[:2], swept.values["illiquid"][:2]], [single] * 2, rtol=1e-8)
    assert np.isnan(batch[2]) and swept.status[2] == jh.Status.NO_STATIONARY_DISTRIBUTION
    fit = jh.calibrate(wealth, start={"beta": 0.92}, targets={"illiquid": single[1]})
    assert_allclose(fit.parameters["beta"], 0.93, rtol=1e-6)


def test_the_likelihood_with_two_assets_is_that_of_the_moving_average():
    found, data = (
        jh.jacobians(two_assets(0.93), ["w"], horizon=200, outputs=["consumption"]),
        np.array([3, -1, 2]) / 1e3,
    )
    response = np.asarray(found["consumption"]["w"]) @ (0.01 * 0.5 ** np.arange(200))
    covariance = linalg.toeplitz([response[k:] @ response[: 200 - k] for k in range(3)])
    likelihood = jh.log_likelihood(found, {"w": jh.Shock(sd=0.01, persistence=0.5)}, {"consumption": data})
    assert_allclose(likelihood, stats.multivariate_normal(cov=covariance).logpdf(data), rtol=1e-5)
