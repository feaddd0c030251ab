"""Data that have no likelihood are refused, and dates and gaps are read however they are written."""

import io

import jax
import numpy as np
import pandas as pd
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

    assert np.isnan(jh.jit(jax.value_and_grad(likelihood))(0.01)).all()


def test_a_series_that_only_rounding_moves_has_no_density_and_no_shares():
    responses = accumulation() | {"excess": {"u": 1e-13 * np.eye(300), "v": np.zeros((300, 300))}}
    data = {"I": INVESTMENT, "excess": CAPITAL}
    with pytest.raises(jh.SolveError, match="no shock moves column 2"):
        jh.log_likelihood(responses, SHOCKS, data)
    with pytest.raises(jh.SolveError, match="No shock moves 'excess'"):
        jh.variance_decomposition(responses, SHOCKS, "excess")
    expected = exact_density({"I": INVESTMENT, "K": np.nan * CAPITAL}) + stats.norm.logpdf(CAPITAL, 0, 0.1).sum()
    assert_allclose(jh.log_likelihood(responses, SHOCKS, data, measurement_sd={"excess": 0.1}), expected, rtol=1e-9)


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


QUARTERS = pd.period_range("1999Q2", periods=12, freq="Q")
STARTS = QUARTERS.to_timestamp()
INDEXES = {
    "periods": QUARTERS,
    "mid-quarter": STARTS + pd.DateOffset(months=1, days=14),
    "exact middles": STARTS + (QUARTERS.to_timestamp(how="end") - STARTS) / 2,
    "mid-month": pd.date_range("2001-01-01", periods=12, freq="MS") + pd.Timedelta(days=14),
    "business days": pd.bdate_range("2001-01-01", periods=12),
    "business days as text": pd.bdate_range("2001-01-01", periods=12).astype(str),
    "date objects": pd.Index(STARTS.date),
    "categories": pd.CategoricalIndex(QUARTERS),
    "year and quarter": pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.quarter]),
    "country and date": pd.MultiIndex.from_product([["US"], STARTS]),
    "counts": pd.Index([f"t{date}" for date in DATE]),
    **{form: STARTS.strftime(form) for form in ("%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d%b%Y", "%b-%y", "%YM%m")},
    **{form: QUARTERS.strftime(form) for form in ("%YQ%q", "%Y Q%q", "Q%q %Y", "%Y:%q", "%Y.%q", "%d.%m.%Y")},
}


def likelihood_of(data):
    return jh.log_likelihood(accumulation(), SHOCKS, data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_dates_in_any_form_are_read_if_even_and_refused_if_not(index):
    data = pd.DataFrame({"I": INVESTMENT}, index)
    assert likelihood_of(data) == likelihood_of({"I": INVESTMENT})
    for rows in (DATE[DATE != 1], DATE[DATE != 3], DATE[::-1], np.r_[DATE, 11], [1, 0]):
        with pytest.raises(jh.SolveError, match="dates do not rise in equal steps"):
            likelihood_of(data.iloc[rows])


def test_data_with_no_value_are_refused():
    with pytest.raises(jh.SolveError, match="Every value of the data is missing"):
        likelihood_of(pd.DataFrame({"I": INVESTMENT}, QUARTERS.astype(str)).reindex(STARTS))
    with pytest.raises(jh.SolveError, match="check sep="):
        likelihood_of(pd.read_csv(io.StringIO("DATE;I\n2000;0.1\n"), index_col=0))


def test_a_refusal_names_the_dates():
    data = pd.DataFrame({"I": INVESTMENT}, QUARTERS.astype(str))
    with pytest.raises(jh.SolveError, match="2000Q2 follows 1999Q4"):
        likelihood_of(data.drop("2000Q1"))
    with pytest.raises(jh.SolveError, match="equal steps"):
        likelihood_of(data.set_axis(STARTS).drop("2000-01-01").to_xarray())
    with pytest.raises(jh.SolveError, match=r"'spring' to 'autumn', cannot be read as dates.*reset_index"):
        likelihood_of(data[:2].set_axis(["spring", "autumn"]))


@pytest.mark.parametrize("mark", [".", "", "..", ":", "ND", " NA"])
def test_a_publishers_mark_for_a_missing_value_is_a_gap(mark):
    text = f"DATE,I\n2000-01-01,0.01\n2000-04-01,{mark}\n2000-07-01,-0.02\n"
    expected = likelihood_of({"I": [0.01, np.nan, -0.02]})
    assert likelihood_of(pd.read_csv(io.StringIO(text), index_col=0)) == expected
    assert likelihood_of({"I": [0.01, None, -0.02]}) == expected
    with pytest.raises(jh.SolveError, match=r"'1,500'.*decimal="):
        likelihood_of({"I": ["1,500", mark]})
