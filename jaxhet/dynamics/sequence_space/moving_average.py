"""The moving-average representation of aggregates under AR(1) shocks, at all dates, from Jacobians of finitely many.

The response to the path `rho^s` is `m_t = sum_s J[t, s] rho^s`. If `rho` is near one, that sum has not converged at
the horizon `T`, and it reads the corner of `J` that the terminal condition distorts. But with the fake-news matrix
`F[t, s] = J[t, s] - J[t - 1, s - 1]`,

    m_t = rho m_{t-1} + sum_s F[t, s] rho^s,

and `F` fades in both `t` and `s` at the economy's own rates, whatever `rho` is. We keep it where `t + s < T`: on that
line, what is dropped and what the terminal condition distorts are equally small. From `T` on, `m_t = rho m_{t-1}`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import Named, escape, without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.dynamics.sequence_space.jacobians import Jacobians, jacobians
from jaxhet.dynamics.shocks import Shock, check_shocks
from jaxhet.economies import Equilibrium

# The most of a variable's variance that may depend on the last tenth of the horizon.
_LATE_VARIANCE = 1e-3


class MovingAverage(NamedTuple):
    """Responses to innovations of one s.d. After the last of `early`, each decays at its shock's persistence."""

    early: Float[Array, "horizon variables shocks"]
    persistence: Float[Array, " shocks"]

    def responses(self, periods: int) -> Float[Array, "periods variables shocks"]:
        """The coefficients on an innovation 0 to `periods - 1` periods later."""
        decay = _powers(self.persistence, max(periods - len(self.early), 0) + 1)[1:]
        return jnp.concatenate([self.early[:periods], self.early[-1] * decay[:, None]])

    def squares(self) -> Float[Array, "horizon variables shocks"]:
        """The terms of the variance. The last stands for all the later ones too."""
        return (self.early**2).at[-1].divide(1 - self.persistence**2)

    def autocovariances(self, count: int) -> Float[Array, "count variables variables"]:
        """`sum_t m_{t+k} m_t'` for `k < count`: by FFT up to the horizon, and as a geometric series beyond."""
        last = self.early[-1]
        beyond = _powers(self.persistence, count) * self.persistence**2 / (1 - self.persistence**2)
        within = lagged_products(self.responses(len(self.early) + count - 1), self.early, count)
        return within + jnp.einsum("ks,is,js->kij", beyond, last, last)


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
    """The representation of `variables`, with the checks of the shocks and of the horizon."""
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
) -> tuple[MovingAverage, tuple[Check, ...]]:
    horizon = len(matrices[0][0])
    sd, persistence = jnp.stack([shock.sd for shock in shocks]), jnp.stack([shock.persistence for shock in shocks])
    paths = sd * _powers(persistence, horizon)
    process = _from_news(matrices, paths, persistence, horizon)

    # Two shorter horizons, since anticipation may oscillate and agree with the full one at either by chance.
    squares, fixed = without_gradient(process).squares(), without_gradient((matrices, paths, persistence))
    shorter = [_from_news(*fixed, horizon - max(horizon // share, 1)).squares() for share in (10, 20)]
    late = jnp.max(jnp.sum(jnp.abs(jnp.stack(shorter) - squares), axis=(1, 3)), axis=0)
    variance = jnp.sum(squares, axis=(0, 2))
    checks = [check for shock in shocks for check in shock._checks]
    for k, name in enumerate(variables):
        message = (
            f"The horizon of {horizon} periods is too short: its last tenth still moves the variance of "
            f"{escape(repr(name))} by {{share:.1%}}. Give a longer horizon=."
        )
        faded = ~(late[k] > _LATE_VARIANCE * variance[k] + 1e-12 * jnp.max(variance))
        checks.append(Check(faded, Status.HORIZON_TOO_SHORT, message, share=late[k] / variance[k]))
    return process, tuple(checks)


def _from_news(
    matrices: list[list[Array]], paths: Float[Array, "horizon shocks"], persistence: Float[Array, " shocks"], cut: int
) -> MovingAverage:
    """The recursion above, with `F` kept where `t + s < cut`."""
    dates = jnp.arange(len(paths))
    kept = dates[:, None] + dates < cut

    def news(matrix: Float[Array, "t s"], path: Float[Array, " s"]) -> Float[Array, " t"]:
        return jnp.where(kept, matrix - jnp.pad(matrix[:-1, :-1], ((1, 0), (1, 0))), 0) @ path

    def next_date(before: Array, new: Array) -> tuple[Array, Array]:
        return (persistence * before + new,) * 2

    effects = jnp.array([[news(matrix, path) for matrix, path in zip(row, paths.T, strict=True)] for row in matrices])
    early = jax.lax.scan(next_date, jnp.zeros_like(effects[..., 0]), jnp.moveaxis(effects, -1, 0))[1]
    return MovingAverage(early, persistence)


def _powers(base: Float[Array, " shocks"], count: int) -> Float[Array, "count shocks"]:
    """`base^0` to `base^(count - 1)`, with finite derivatives at zero."""
    return jnp.cumprod(jnp.broadcast_to(base, (count, base.size)).at[0].set(1), axis=0)
