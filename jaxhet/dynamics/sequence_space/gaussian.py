"""The Gaussian likelihood of aggregates, which are a stationary series and so have a block Toeplitz covariance."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.core.status import Check, Status, require
from jaxhet.dynamics.sequence_space.jacobians import Jacobians
from jaxhet.dynamics.sequence_space.moving_average import MovingAverage, lagged_products, moving_average
from jaxhet.dynamics.sequence_space.observations import Data, observations
from jaxhet.dynamics.shocks import Shock
from jaxhet.economies import Equilibrium
from jaxhet.runtime.jit import full_precision, jit

Lagged = Float[Array, "dates series series"]
"""`Cov(y_{t+k}, y_t)` at each lag `k`."""
Panel = Float[Array, "dates series"]
Seen = Bool[Array, "dates series"]
Root = Float[Array, "dates*series dates*series"]

# The most of a forecast error's variance that may be due to truncation. Where capital accumulates investment, the exact
# relation gives 0.2 to 60. With measurement error, 0.07 went with log densities 0.2 off, and 0.45 with 1.5 off.
_MAX_TRUNCATION_SHARE = 0.1
_PATHS = 8  # enough to estimate that share within a factor of two or so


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


@jit
def _log_likelihood(process: MovingAverage, data: Panel, noise: Array) -> tuple[Array, tuple[Check, ...]]:
    sample = Sample.of(process, data, noise)
    value, regular = log_density(sample)
    return value, sample.checks(regular, noise, process)


class Sample(NamedTuple):
    """Data with their autocovariances. A missing value becomes an independent standard normal, observed at zero."""

    lagged: Lagged
    values: Panel
    seen: Seen
    truncation: Float[Array, "dates paths series"]
    """Simulated paths of the error that the finite horizon leaves in each series."""

    @classmethod
    def of(cls, process: MovingAverage, data: Panel, noise: Float[Array, " series"]) -> "Sample":
        seen = ~jnp.isnan(data)
        dates, series = data.shape
        lagged = process.autocovariances(dates).at[0].add(jnp.diag(noise**2))
        errors = process.truncation_paths(dates, _PATHS)[:, :, :series]
        return cls(lagged, jnp.where(seen, data, 0), seen, errors * seen[:, None])

    def root(self) -> Root:
        """The Cholesky factor of the covariance `V` of all observations, date by date."""
        dates, series = self.values.shape
        seen = self.seen.ravel()
        # Each row of V is a window on one of these strips, and copying windows is much faster than gathering blocks.
        strips = jnp.concatenate([self.lagged[::-1], self.lagged[1:].mT]).swapaxes(0, 1).reshape(series, -1)
        starts = series * jnp.arange(dates)[::-1]
        rows = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(strips, start, seen.size, axis=1))(starts)
        covariance = jnp.where(jnp.outer(seen, seen), rows.reshape(seen.size, -1), jnp.eye(seen.size))
        return jax.lax.linalg.cholesky(covariance.T, symmetrize_input=False)

    def weights(self, root: Root) -> Panel:
        """`V^-1 y`. The expectation of anything, given the data, is its covariance with them times these."""
        return cho_solve((root, True), self.values.ravel()).reshape(self.values.shape)

    def is_regular(self, root: Root) -> Bool[Array, ""]:
        """Whether every observation is uncertain, given those before it, by more than the solution's own error.

        The squared diagonal of the root holds the variances of those forecast errors. Where a series is an exact
        function of others, such as capital of past investment, all that is left there is rounding or truncation.
        """
        variance = jnp.where(self.seen, jnp.diag(self.lagged[0]), 1).ravel()
        rounding = max(1e-12, 100 * float(jnp.finfo(root.dtype).eps)) * variance
        whitened = solve_triangular(root, self.truncation.mT.reshape(len(root), -1), lower=True)
        return jnp.all((jnp.diag(root) ** 2 > rounding) & (jnp.mean(whitened**2, axis=1) < _MAX_TRUNCATION_SHARE))

    def checks(
        self, regular: Bool[Array, ""], noise: Float[Array, " series"], process: MovingAverage
    ) -> tuple[Check, ...]:
        singular = (
            "The data's covariance is singular: some series are exact functions of the others or of their past, as "
            "far as the horizon can tell. Observe no more series than there are shocks, leave out any that follows "
            "from an identity, or give measurement_sd=. If you gave a tiny one, raise it or horizon=."
        )
        too_many = jnp.sum(jnp.all(self.seen, axis=0) & (noise == 0)) > process.persistence.size
        varies = process.moved[: noise.size] | (noise > 0) | ~jnp.any(self.seen, axis=0)
        constant = "The data's covariance is singular: no shock moves column {k}. Drop it, or give measurement_sd=."
        infinite = "The data hold infinity. Mark a missing value with NaN."
        empty = "Every value of the data is missing. If you aligned or reindexed them, check that the dates match."
        return (
            Check(~jnp.isinf(self.values), Status.INVALID_INPUT, infinite),
            Check(jnp.any(self.seen), Status.INVALID_INPUT, empty),
            Check(noise >= 0, Status.INVALID_INPUT, "measurement_sd must be 0 or more."),
            Check(varies, Status.NOT_FINITE, constant, k=jnp.argmin(varies) + 1),
            Check(regular & ~too_many, Status.NOT_FINITE, singular),
        )


@jax.custom_jvp
def log_density(sample: Sample) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log density of what was seen, and whether its covariance is regular."""
    return _density_from(sample, sample.root())


def _density_from(sample: Sample, root: Root) -> tuple[Array, Array]:
    standardised = solve_triangular(root, sample.values.ravel(), lower=True)
    constant = jnp.sum(sample.seen) * jnp.log(2 * jnp.pi)
    return -(standardised @ standardised + constant) / 2 - jnp.sum(jnp.log(jnp.diag(root))), sample.is_regular(root)


@log_density.defjvp
@full_precision
def _log_density_jvp(primals: tuple[Sample], tangents: tuple[Sample]) -> tuple[tuple[Array, Array], tuple[Array, Any]]:
    """With `w = V^-1 y` the change is `tr((w w' - V^-1) dV) / 2 - w' dy`. That avoids Cholesky's slow rule."""
    (sample,) = primals
    (change,) = tangents
    root = sample.root()
    value, regular = _density_from(sample, root)
    weights = sample.weights(root)[:, :, None]
    inverse = jax.lax.cond(jnp.all(sample.seen), _inverse_by_lag, _inverse_by_lag_with_gaps, root, sample.seen)
    slopes = (lagged_products(weights, weights, len(weights)) - inverse).at[0].divide(2)
    moved = jnp.sum(slopes * change.lagged) - jnp.sum(weights[:, :, 0] * change.values)
    return (value, regular), (moved, np.zeros((), jax.dtypes.float0))


def _inverse_by_lag(root: Root, seen: Seen) -> Lagged:
    """The sums of the blocks of `W = V^-1` along each diagonal, from its first and last block columns `X` and `Y`.

    This is the formula of Gohberg and Semencul: `W[i, j] - W[i-1, j-1] = X_i X_0^-1 X_j' - Y_{i-1} Y_last^-1 Y_{j-1}'`.
    """
    dates, series = seen.shape
    ends = jnp.concatenate([jnp.eye(seen.size, series), jnp.eye(seen.size, series, series - seen.size)], axis=1)
    first, last = jnp.split(cho_solve((root, True), ends).reshape(dates, series, -1), 2, axis=2)
    shifted = jnp.pad(last[:-1], ((1, 0), (0, 0), (0, 0)))
    scaled = jnp.concatenate([first @ jnp.linalg.inv(first[0]), -shifted @ jnp.linalg.inv(last[-1])], axis=2)
    remaining = jnp.arange(dates, 0, -1)[:, None, None]  # how many blocks of a diagonal each difference enters
    return lagged_products(remaining * scaled, jnp.concatenate([first, shifted], axis=2), dates)


def _inverse_by_lag_with_gaps(root: Root, seen: Seen) -> Lagged:
    """The same sums over what was seen. Gaps break the Toeplitz structure, so this needs the whole inverse."""
    dates, series = seen.shape
    half = solve_triangular(root, jnp.diag(seen.ravel().astype(root.dtype)), lower=True)
    blocks = (half.T @ half).reshape(dates, series, dates, series)
    lag, date = jnp.ogrid[:dates, :dates]
    return jnp.sum(blocks.at[date + lag, :, date].get(mode="fill", fill_value=0), axis=1)
