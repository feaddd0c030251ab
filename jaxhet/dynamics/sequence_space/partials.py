"""Jacobians of an economy's equations before markets clear, kept as the few small factors that make them up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxhet.economies import Economy, FixedPrices
from jaxhet.economies.economy import Values, named

Setting = Callable[[Float[Array, " drivers"]], tuple[Economy, Values, Values]]
"""From the drivers' deviations to the economy and its past and present unknowns."""


class Partials(NamedTuple):
    """Equations read what moves directly, at `t - 1`, `t` and `t + 1`, and through the households' totals."""

    direct: Float[Array, "3 equations moving"]
    through_totals: Float[Array, "equations totals"]
    households: Float[Array, "totals drivers t s+1"]
    slopes: Float[Array, "2 drivers moving"]
    """Of the drivers, in what moved a period ago and in what moves now."""
    causes: Float[Array, "means parameters t s"] | None = None
    """If what moves ends with means over the exogenous states, their Jacobians in the parameters before them."""

    def block(self, equations: slice, moving: slice) -> "Partials":
        direct = self.direct[:, equations, moving]
        slopes = self.slopes[:, :, moving]
        return self._replace(direct=direct, through_totals=self.through_totals[equations], slopes=slopes)

    def dense(self) -> Float[Array, "equations moving t s"]:
        horizon = self.households.shape[2]
        lag = np.arange(horizon) - jnp.arange(horizon)[:, None]
        direct = sum(jnp.where(lag == k - 1, self.direct[k, :, :, None, None], 0) for k in range(3))
        # What is set at s and read as of the period before acts at s + 1.
        dated = jnp.stack([self.households[..., 1:], self.households[..., :-1]])
        weights = jnp.einsum("eo,dfm->emdof", self.through_totals, self.slopes)
        return direct + jnp.tensordot(weights, dated, axes=3)

    def times(self, paths: Float[Array, "moving inputs s k"]) -> Float[Array, "equations inputs t k"]:
        """`dense` times `paths`, without forming it."""
        padded = jnp.pad(paths, ((0, 0), (0, 0), (1, 1), (0, 0)))
        around = jnp.stack([padded[:, :, k : k + paths.shape[2]] for k in range(3)])
        drivers = jnp.einsum("dfm,dmpsk->fspk", self.slopes, jnp.stack([padded[:, :, :-1], padded[:, :, 1:]]))
        totals = jnp.einsum("ofts,fspk->optk", self.households, drivers)
        return jnp.einsum("dem,dmptk->eptk", self.direct, around) + jnp.tensordot(self.through_totals, totals, axes=1)

    def of_parameters(self, paths: Float[Array, "parameters s k"] | None) -> Float[Array, "equations parameters t k"]:
        """For a block without the unknowns: the Jacobian in each parameter, means included, times any `paths` of it."""
        if paths is not None:
            moved = jnp.eye(len(paths))[:, :, None, None] * paths
            return self.times(moved if self.causes is None else jnp.concatenate([moved, self.causes @ paths]))
        if self.causes is None:
            return self.dense()
        own, through_means = jnp.split(self.dense(), [self.causes.shape[1]], axis=1)
        return own + jnp.einsum("emtr,mprs->epts", through_means, self.causes)

    def indeterminate(self) -> Bool[Array, ""]:
        """Whether these equations leave many bounded paths of what moves, by the winding number of Onatski (2006).

        Far from date 0 they turn the path `w^t` into `A(w) w^t`. There are many paths if `det A(w)` goes round zero
        anticlockwise as `w` goes round the unit circle. It is false where that is unclear: at a unit root, or if the
        households' Jacobians give another answer at half the horizon.
        """
        horizon = self.households.shape[2]
        size = 1 << (8 * horizon).bit_length()
        w = np.exp(2j * np.pi * np.arange(size // 2 + 1) / size)[:, None, None]
        direct = self.direct[0] / w + self.direct[1] + self.direct[2] * w
        slopes = self.slopes[0] / w + self.slopes[1]

        def by_lag(last: int) -> Float[Array, "totals drivers size"]:
            lags = self.households[:, :, last, last::-1]
            leads = self.households[:, :, :last, last]
            return jnp.concatenate([lags, jnp.zeros((*lags.shape[:2], size - 2 * last - 1)), leads], axis=2)

        households = jnp.fft.rfft(jnp.stack([by_lag(horizon - 1), by_lag(horizon // 2)]))
        symbol = direct + jnp.einsum("eo,hofw,wfm->hwem", self.through_totals, households, slopes)
        phase, log_size = jnp.linalg.slogdet(symbol)
        turns = jnp.angle(phase[:, 1:] / phase[:, :-1])
        unit_root = jnp.any(log_size[:, [0, -1]] < log_size[:, [1, -2]] + np.log(1e-6))
        return jnp.all(jnp.sum(turns, axis=1) > np.pi / 2) & jnp.all(jnp.abs(turns) < 0.75 * np.pi) & ~unit_root


def fewest_drivers(setting: Setting, count: int) -> tuple[Setting, Float[Array, "fewer drivers"]]:
    """A setting that can move households in all the same ways, and the derivatives of its drivers in the old ones.

    Many unknowns and shocks may act through two prices. The prices, and any parameters of the household that move,
    then become the drivers, each of which costs a backward pass.
    """
    zero = jnp.zeros(count)

    def faced(shift: Array) -> tuple[Any, Values]:
        economy, past, now = setting(shift)
        return economy.household, named("input", economy.inputs(past, now))

    at_rest, tangents = eqx.filter_jvp(faced, (zero,), (zero,))
    moves = jax.tree.map(lambda _, tangent: tangent is not None, at_rest, tangents)
    moving, fixed = eqx.partition(at_rest, moves)
    levels, unravel = ravel_pytree(moving)
    if not 0 < levels.size < count:
        return setting, jnp.eye(count)

    def at_given_prices(shift: Array) -> tuple[Economy, Values, Values]:
        return FixedPrices(*eqx.combine(unravel(levels + shift), fixed)), *setting(zero)[1:]

    return at_given_prices, jax.jacfwd(lambda shift: ravel_pytree(eqx.filter(faced(shift), moves))[0])(zero)
