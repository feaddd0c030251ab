"""Second moments of aggregates and the Gaussian likelihood, from first-order responses."""

from collections.abc import Mapping, Sequence

from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import whole_number
from jaxhet.core.status import Check, require
from jaxhet.dynamics.sequence_space.gaussian import Panel, Sample, log_density
from jaxhet.dynamics.sequence_space.jacobians import Jacobians
from jaxhet.dynamics.sequence_space.moving_average import MovingAverage, moving_average
from jaxhet.dynamics.sequence_space.observations import Data, observations
from jaxhet.dynamics.shocks import Shock
from jaxhet.economies import Equilibrium
from jaxhet.runtime.jit import jit


def autocovariances(
    solved: Equilibrium | Jacobians,
    shocks: Mapping[str, Shock],
    outputs: Sequence[str],
    *,
    lags: int = 0,
    horizon: int = 300,
) -> Float[Array, "lags+1 outputs outputs"]:
    """`result[k, i, j] = Cov(outputs[i] at t + k, outputs[j] at t)`, to first order.

    `solved` may also be the result of `jacobians(solved, inputs=list(shocks))`, which then sets the horizon. That
    saves computing it again when only the shocks change. The horizon must outlast the economy's own dynamics, but
    not the shocks: responses continue beyond it at each shock's persistence.
    """
    process, checks = moving_average(solved, shocks, (outputs,) if isinstance(outputs, str) else outputs, horizon)
    return require(_autocovariances(process, whole_number("lags", lags) + 1), *checks)


def log_likelihood(
    solved: Equilibrium | Jacobians,
    shocks: Mapping[str, Shock],
    data: Data,
    *,
    measurement_sd: Mapping[str, ArrayLike] | None = None,
    horizon: int = 300,
) -> Float[Array, ""]:
    """The exact Gaussian log density of `data` under the first-order solution, constant included.

    `data` is a dict or a DataFrame with a series for each observed variable, as deviations of its level from the
    steady state; NaN marks a missing value. `measurement_sd` adds independent noise to some series. `solved` and
    `horizon` are as in `autocovariances`.
    """
    observed = observations(data, measurement_sd)
    process, checks = moving_average(solved, shocks, observed.names, horizon)
    value, own_checks = _log_likelihood(process, observed.values, observed.noise)
    return require(value, *checks, *own_checks)


_autocovariances = jit(MovingAverage.autocovariances, static_argnums=1)


@jit
def _log_likelihood(
    process: MovingAverage, data: Panel, noise: Float[Array, " series"]
) -> tuple[Float[Array, ""], tuple[Check, ...]]:
    sample = Sample.of(process, data, noise)
    value, regular = log_density(sample)
    return value, sample.checks(regular, noise, process)
