"""The moving-average representation of aggregates under AR(1) shocks, at all dates, from Jacobians of finitely many.

The response to the path `rho^s` is `m_t = sum_s J[t, s] rho^s`. If `rho` is near one, that sum has not converged at
the horizon `T`, and it reads the corner of `J` that the terminal condition distorts. But with the fake-news matrix
`F[t, s] = J[t, s] - J[t - 1, s - 1]`,

    m_t = rho m_{t-1} + sum_s F[t, s] rho^s,

and `F` fades in both `t` and `s` at the economy's own rates, whatever `rho` is. We keep it where `t + s < T`: on that
line, what is dropped and what the terminal condition distorts are equally small. From `T` on, `m_t = rho m_{t-1}`.

The line is drawn as a staircase of ten steps in `s`. Then `J` is needed only times twenty paths, and never in full.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhet.core.parameters import Named, escape, whole_number, without_gradient
from jaxhet.core.status import Check, SolveError, Status, is_concrete, require
from jaxhet.dynamics.sequence_space.jacobians import Jacobians, jacobians_and_checks
from jaxhet.dynamics.shocks import Shock, check_shocks
from jaxhet.economies import Equilibrium
from jaxhet.runtime.jit import filter_jit, jit

# The most of a variable's variance that may depend on the last tenth of the horizon.
_LATE_VARIANCE = 1e-3
_STEPS = 10
# Per unit of a shock. A market that clears by Walras's law responds by about 1e-13.
_SMALLEST_RESPONSE = 1e-10


class MovingAverage(NamedTuple):
    """Responses to innovations of one s.d. After the last of `early`, each decays at its shock's persistence."""

    early: Float[Array, "horizon variables shocks"]
    persistence: Float[Array, " shocks"]
    truncation: Float[Array, "horizon variables shocks"]
    """How `early` would change if the horizon were a tenth shorter: a generous estimate of its error."""
    moved: Bool[Array, " variables"]
    """Whether any shock moves the variable by more than rounding error."""

    def responses(self, periods: int) -> Float[Array, "periods variables shocks"]:
        """The coefficients on an innovation 0 to `periods - 1` periods later."""
        decay = powers(self.persistence, max(periods - len(self.early), 0) + 1)[1:]
        return jnp.concatenate([self.early[:periods], self.early[-1] * decay[:, None]])

    def squares(self) -> Float[Array, "horizon variables shocks"]:
        """The terms of the variance. The last stands for all the later ones too."""
        return (self.early**2).at[-1].divide(1 - self.persistence**2)

    def autocovariances(self, count: int) -> Float[Array, "count variables variables"]:
        """`sum_t m_{t+k} m_t'` for `k < count`: by FFT up to the horizon, and as a geometric series beyond."""
        last = self.early[-1]
        beyond = powers(self.persistence, count) * self.persistence**2 / (1 - self.persistence**2)
        within = lagged_products(self.responses(len(self.early) + count - 1), self.early, count)
        return within + jnp.einsum("ks,is,js->kij", beyond, last, last)

    def truncation_paths(self, dates: int, paths: int) -> Float[Array, "dates paths variables"]:
        """The error that `truncation` leaves in each variable, simulated with the same innovations at every call."""
        periods = len(self.truncation) + dates
        responses = without_gradient(self._replace(early=self.truncation)).responses(periods)
        latest_first = np.random.default_rng(0).normal(size=(periods, paths, self.persistence.size))
        return lagged_products(jnp.asarray(latest_first, responses.dtype), responses, dates)[::-1]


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


_autocovariances = jit(MovingAverage.autocovariances, static_argnums=1)


def lagged_products(
    later: Float[Array, "t i shared"], earlier: Float[Array, "s j shared"], count: int
) -> Float[Array, "count i j"]:
    """`sum_t later[t + k] earlier[t]'` for `k < count`. The padding keeps the circular sum from wrapping round."""
    size = 1 << (max(len(later), len(earlier) + count - 1) - 1).bit_length()
    first, second = (jnp.fft.rfft(x, size, axis=0) for x in (later, earlier))
    return jnp.fft.irfft(jnp.sum(first[:, :, None] * second[:, None].conj(), axis=-1), size, axis=0)[:count]


def moving_average(
    solved: Equilibrium | Jacobians, shocks: Mapping[str, Shock], variables: Sequence[str], horizon: int
) -> tuple[MovingAverage, tuple[Check, ...]]:
    """The representation of `variables`, with the checks of the economy, the shocks and the horizon."""
    check_shocks(shocks)
    if not variables:
        raise SolveError("Name one or more variables.")
    processes = list(shocks.values())
    checks = ()
    question = tuple(shocks), tuple(variables), {}, horizon
    if not isinstance(solved, Mapping) and is_concrete(solved) and not is_concrete(processes):
        # Only the shocks vary, so the Jacobians are found now, and not at each call of the compiled function.
        with jax.core.eval_context():
            solved, checks = jacobians_and_checks(solved, *question)
    if isinstance(solved, Mapping):
        matrices = _chosen(solved, variables, shocks)
        responses = _times(matrices, _segments(processes, len(matrices[0][0])))
    else:
        segments = _segments(processes, whole_number("horizon", horizon, least=1))
        found, checks = jacobians_and_checks(solved, *question, segments)
        responses = _chosen(found, variables, shocks)
    process, own_checks = _moving_average(responses, processes, tuple(variables))
    return process, (*checks, *own_checks)


def _chosen(found: Jacobians, variables: Sequence[str], shocks: Mapping[str, Shock]) -> list[list[Array]]:
    blocks = Named("variable", {name: Named("shock", block) for name, block in found.items()})
    chosen = [[blocks[variable][shock] for shock in shocks] for variable in variables]
    if any(matrix.ndim != 2 for row in chosen for matrix in row):
        raise SolveError("Name one or more variables, each of them a single number at each date.")
    return chosen


def _step_starts(horizon: int) -> np.ndarray:
    return np.unique(np.arange(_STEPS) * horizon // _STEPS)


@filter_jit
def _segments(shocks: list[Shock], horizon: int) -> Float[Array, "shocks s 2*steps"]:
    """Each shock's path, cut into the steps of the staircase; and then the same segments a period earlier."""
    sd = jnp.stack([shock.sd for shock in shocks])
    persistence = jnp.stack([shock.persistence for shock in shocks])
    starts = _step_starts(horizon)
    dates = np.arange(horizon + 1)[:, None]
    within = (starts <= dates) & (dates < np.append(starts[1:], horizon))
    segments = (sd * powers(persistence, horizon + 1)).T[:, :, None] * within
    return jnp.concatenate([segments[:, :-1], segments[:, 1:]], axis=2)


@jit
def _times(matrices: list[list[Array]], segments: Float[Array, "shocks s k"]) -> list[list[Array]]:
    return [[matrix @ own for matrix, own in zip(row, segments, strict=True)] for row in matrices]


@filter_jit
def _moving_average(
    responses: list[list[Float[Array, "t 2*steps"]]], shocks: list[Shock], variables: tuple[str, ...]
) -> tuple[MovingAverage, tuple[Check, ...]]:
    """From the responses to `_segments`."""
    now, earlier = jnp.split(jnp.moveaxis(jnp.array(responses), 2, 0), 2, axis=-1)
    horizon = len(now)
    persistence = jnp.stack([shock.persistence for shock in shocks])
    news = now - jnp.concatenate([jnp.zeros_like(earlier[:1]), earlier[:-1]])

    # Two shorter horizons serve as checks, since anticipation may oscillate and agree at either by chance.
    cuts = np.array([horizon, *(horizon - max(horizon // share, 1) for share in (10, 20))])
    kept = np.arange(horizon)[:, None, None] + _step_starts(horizon) < cuts[:, None]
    effects = jnp.sum(jnp.where(kept[:, :, None, None], news[:, None], 0), axis=-1)
    early = jax.lax.scan(lambda old, new: (x := persistence * old + new, x), jnp.zeros_like(effects[0]), effects)[1]
    sd = jnp.stack([shock.sd for shock in shocks])
    moved = jnp.any(jnp.abs(early[:, 0]) > _SMALLEST_RESPONSE * sd, axis=(0, 2))
    process = MovingAverage(early[:, 0], persistence, early[:, 1] - early[:, 0], moved)
    squares = without_gradient(jax.vmap(lambda x: process._replace(early=x).squares(), 1)(early))
    late = jnp.max(jnp.sum(jnp.abs(squares[1:] - squares[0]), axis=(1, 3)), axis=0)
    variance = jnp.sum(squares[0], axis=(0, 2))
    checks = [check for shock in shocks for check in shock.checks]
    for k, name in enumerate(variables):
        message = (
            f"The horizon of {horizon} periods is too short: its last tenth still moves the variance of "
            f"{escape(repr(name))} by {{share:.1%}}. Give a longer horizon=."
        )
        faded = ~(late[k] > _LATE_VARIANCE * variance[k] + 1e-12 * jnp.max(variance))
        checks.append(Check(faded, Status.HORIZON_TOO_SHORT, message, share=late[k] / variance[k]))
    return process, tuple(checks)


def powers(base: Float[Array, " shocks"], count: int) -> Float[Array, "count shocks"]:
    """`base^0` to `base^(count - 1)`. It multiplies repeated squares, so that all derivatives are finite at zero."""
    exponents = jnp.arange(count)[:, None]
    result = jnp.ones((count, base.size))
    for bit in range((count - 1).bit_length()):
        result = result * jnp.where(exponents >> bit & 1, base, 1)
        base = base * base
    return result
