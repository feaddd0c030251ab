"""Second moments of aggregates and the Gaussian likelihood, from first-order responses."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Named, escape, whole_number
from jaxhet.core.status import Check, SolveError, Status, require, unknown_name
from jaxhet.dynamics.sequence_space.jacobians import Jacobians, jacobians
from jaxhet.dynamics.shocks import Shock, check_shocks
from jaxhet.economies import Equilibrium
from jaxhet.economies.economy import named

# The most of a variable's variance that may come from the last tenth of the horizon.
_LATE_VARIANCE = 1e-3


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
    saves computing it again when only the shocks change.
    """
    responses, checks = _responses(solved, shocks, (outputs,) if isinstance(outputs, str) else outputs, horizon)
    return require(_autocovariances(responses, whole_number("lags", lags) + 1), *checks)


def log_likelihood(
    solved: Equilibrium | Jacobians,
    shocks: Mapping[str, Shock],
    data: Mapping[str, ArrayLike],
    *,
    measurement_sd: Mapping[str, ArrayLike] | None = None,
    horizon: int = 300,
) -> Float[Array, ""]:
    """The exact Gaussian log density of `data` under the first-order solution, constant included.

    `data` holds a series for each observed variable, as deviations of its level from the steady state; NaN marks a
    missing value. `measurement_sd` adds independent noise to some series. `solved` is as in `autocovariances`.
    """
    series, noise = named("series", data), named("series", measurement_sd or {})
    shapes = {name: values.shape for name, values in series.items()}
    if len(set(shapes.values())) != 1 or any(len(shape) != 1 or shape == (0,) for shape in shapes.values()):
        raise SolveError(f"data needs one or more series of one length; got the shapes {shapes}. Pad them with NaN.")
    for name in noise:
        if name not in series:
            raise SolveError(unknown_name("series in measurement_sd", name, series))
    responses, checks = _responses(solved, shocks, tuple(series), horizon)
    sd = jnp.stack([jnp.asarray(noise.get(name, 0.0), float) for name in series])
    value, own_checks = _log_likelihood(responses, jnp.stack(list(series.values()), axis=1), sd)
    return require(value, *checks, *own_checks)


def _responses(
    solved: Equilibrium | Jacobians, shocks: Mapping[str, Shock], variables: Sequence[str], horizon: int
) -> tuple[Float[Array, "t variables shocks"], tuple[Check, ...]]:
    check_shocks(shocks)
    if not isinstance(solved, Mapping):
        solved = jacobians(solved, list(shocks), horizon=horizon, outputs=variables)
    blocks = Named("variable", {name: Named("shock", block) for name, block in solved.items()})
    chosen = [[blocks[variable][shock] for shock in shocks] for variable in variables]
    if not chosen or any(matrix.ndim != 2 for row in chosen for matrix in row):
        raise SolveError("Name one or more variables, each of them a single number at each date.")
    return _moving_average(chosen, list(shocks.values()), tuple(variables))


@eqx.filter_jit
def _moving_average(
    matrices: list[list[Array]], shocks: list[Shock], variables: tuple[str, ...]
) -> tuple[Float[Array, "t variables shocks"], tuple[Check, ...]]:
    """The response to an innovation of one s.d., which is the coefficient on that innovation `t` periods later."""
    horizon = len(matrices[0][0])
    paths = [shock.sd * jnp.cumprod(jnp.full(horizon, shock.persistence).at[0].set(1)) for shock in shocks]
    responses = jnp.stack([jnp.stack([m @ path for m, path in zip(row, paths, strict=True)], 1) for row in matrices], 1)
    checks = [check for shock in shocks for check in shock._checks]
    variance, late = (jnp.sum(part**2, axis=(0, 2)) for part in (responses, responses[-max(horizon // 10, 1) :]))
    for k, name in enumerate(variables):
        message = (
            f"The horizon of {horizon} periods is too short: its last tenth still gives {{share:.1%}} of the variance "
            f"of {escape(repr(name))}. Give a longer horizon=."
        )
        faded = ~(late[k] > _LATE_VARIANCE * variance[k] + 1e-12 * jnp.max(variance))
        checks.append(Check(faded, Status.HORIZON_TOO_SHORT, message, share=late[k] / variance[k]))
    return responses, tuple(checks)


@eqx.filter_jit
def _autocovariances(responses: Float[Array, "t variables shocks"], count: int) -> Float[Array, "count v v"]:
    """Sums of lagged products, by FFT. The padding keeps the circular sum from wrapping round."""
    size = len(responses) + count
    spectrum = jnp.fft.rfft(responses, size, axis=0)
    return jnp.fft.irfft(jnp.einsum("fik,fjk->fij", spectrum, spectrum.conj()), size, axis=0)[:count]


@jax.jit
def _log_likelihood(
    responses: Float[Array, "t variables shocks"],
    data: Float[Array, "dates variables"],
    noise: Float[Array, " variables"],
) -> tuple[Float[Array, ""], tuple[Check, ...]]:
    dates = len(data)
    lagged = _autocovariances(responses, dates)
    both_ways = jnp.concatenate([lagged[:0:-1].mT, lagged[:1] + jnp.diag(noise**2), lagged[1:]])
    blocks = both_ways[np.subtract.outer(np.arange(dates), np.arange(dates)) + dates - 1]
    seen = ~jnp.isnan(data).ravel()
    # A missing value becomes an independent standard normal, observed at zero, whose density is then left out.
    covariance = jnp.where(
        jnp.outer(seen, seen), blocks.transpose(0, 2, 1, 3).reshape(data.size, -1), jnp.eye(data.size)
    )
    root = jnp.linalg.cholesky(covariance)
    standardised = solve_triangular(root, jnp.where(seen, data.ravel(), 0), lower=True)
    value = -(standardised @ standardised + jnp.sum(seen) * jnp.log(2 * jnp.pi)) / 2 - jnp.sum(jnp.log(jnp.diag(root)))
    singular = (
        "The data's covariance is singular: some series are exact functions of the others. Observe no more series "
        "than there are shocks, or give measurement_sd=."
    )
    too_many = jnp.sum(jnp.all(~jnp.isnan(data), axis=0) & (noise == 0)) > responses.shape[2]
    return value, (
        Check(~jnp.isinf(data), Status.INVALID_INPUT, "The data hold infinity. Mark a missing value with NaN."),
        Check(noise >= 0, Status.INVALID_INPUT, "measurement_sd must be 0 or more."),
        Check((jnp.diag(root) ** 2 > 1e-12 * jnp.diag(covariance)) & ~too_many, Status.NOT_FINITE, singular),
    )
