"""Data that have no likelihood are refused, and dates and gaps are read however they are written."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxhet as jh

DATE = np.arange(12)
INVESTMENT = 0.02 * np.sin(DATE / 2 + 1)
CAPITAL = 0.03 * np.sin(DATE / 3 + 0.5)
SHOCKS = {"u": jh.Shock(sd=0.01, persistence=0.8), "v": jh.Shock(sd=0.005, persistence=0.3)}


def accumulation(retained=0.98, horizon=300):
    """`I = u + v` and `K_t = retained K_{t-1} + I_t`, an identity that the horizon blurs."""
    capital = np.tril(linalg.toeplitz(retained ** np.arange(horizon)))
    return {"I": dict.fromkeys("uv", np.eye(horizon)), "K": dict.fromkeys("uv", capital)}


def exact_density(data, noise=0.0):
    """From moving averages of 5,000 terms."""
    lags = np.arange(5000)
    covariance = np.diag(np.repeat([0, noise**2], 12))
    for shock in SHOCKS.values():
        investment = float(shock.sd) * float(shock.persistence) ** lags
        capital = np.convolve(investment, 0.98**lags)[:5000]
        loadings = np.array([np.r_[np.zeros(11 - t), m[: 4989 + t]] for m in (investment, capital) for t in DATE])
        covariance += loadings @ loadings.T
    values = np.r_[data["I"], data["K"]]
    seen = ~np.isnan(values)
    return stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(values[seen])


@pytest.mark.parametrize("retained", [0.5, 0.96, 0.98])
@pytest.mark.parametrize("seen", [DATE >= 0, DATE < 11, DATE % 4 == 0, np.isin(DATE, [5, 6])], ids=range(4))
def test_series_that_an_identity_ties_have_no_density(retained, seen):
    data = {"I": INVESTMENT, "K": np.where(seen, CAPITAL, np.nan)}
    for function in (jh.log_likelihood, jh.smooth):
        with pytest.raises(jh.SolveError, match="singular"):
            function(accumulation(retained), SHOCKS, data)


def test_data_that_obey_the_identity_have_no_density_or_gradient_either():
    data = {"I": CAPITAL - 0.98 * np.roll(CAPITAL, 1), "K": np.where(DATE < 11, CAPITAL, np.nan)}

    def likelihood(sd):
        return jh.log_likelihood(accumulation(), {"u": jh.Shock(sd=sd, persistence=0.8)}, data)

    assert np.isnan(jax.jit(jax.value_and_grad(likelihood))(0.01)).all()


@pytest.mark.parametrize("overlap", [0, 1])
def test_a_series_may_take_over_from_another(overlap):
    data = {"I": np.where(DATE - overlap < 6, INVESTMENT, np.nan), "K": np.where(DATE >= 6, CAPITAL, np.nan)}
    assert_allclose(jh.log_likelihood(accumulation(), SHOCKS, data), exact_density(data), atol=1e-3)


def test_measurement_error_must_exceed_the_error_of_the_horizon():
    data = {"I": INVESTMENT, "K": CAPITAL}
    with pytest.raises(jh.SolveError, match="raise it or horizon="):
        jh.log_likelihood(accumulation(), SHOCKS, data, measurement_sd={"K": 1e-5})
    found = jh.log_likelihood(accumulation(), SHOCKS, data, measurement_sd={"K": 0.05})
    assert_allclose(found, exact_density(data, 0.05), atol=1e-3)
