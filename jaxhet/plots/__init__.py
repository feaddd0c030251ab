"""Figures, with matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes.

Those with several panels return their figure.
"""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install matplotlib") from error

from jaxhet.plots.estimates import (
    historical_decomposition,
    impulse_responses,
    posterior,
    smoothed_shocks,
    variance_decomposition,
)
from jaxhet.plots.solutions import (
    age_profile,
    cdf,
    density,
    fit,
    lorenz,
    overview,
    policies,
    responses,
    tail,
    transition_matrix,
)

__all__ = [
    "age_profile",
    "cdf",
    "density",
    "fit",
    "historical_decomposition",
    "impulse_responses",
    "lorenz",
    "overview",
    "policies",
    "posterior",
    "responses",
    "smoothed_shocks",
    "tail",
    "transition_matrix",
    "variance_decomposition",
]
