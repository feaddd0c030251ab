"""Aggregate shocks: their processes, and random draws of their innovations."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhet.core.status import Check, SolveError, Status, raise_on_failure

# The share of a skewed innovation's variance that comes from the inverse Gaussian. At 1 its tails are thinnest.
_SKEWED_SHARE = 0.9


class Shock(eqx.Module):
    """An AR(1) that adds to the level of a parameter: u_t = persistence u_{t-1} + e_t.

    `sd` and `third_moment`, E[e^3], are those of the innovation e, which has mean zero. Shocks are independent.
    """

    sd: Float[Array, ""]
    persistence: Float[Array, ""]
    third_moment: Float[Array, ""]

    def __init__(self, *, sd: ArrayLike, persistence: ArrayLike = 0.0, third_moment: ArrayLike = 0.0) -> None:
        self.sd, self.persistence, self.third_moment = (jnp.asarray(x, float) for x in (sd, persistence, third_moment))
        if self.sd.ndim or self.persistence.ndim or self.third_moment.ndim:
            raise SolveError("A Shock's sd, persistence and third_moment are scalars. Use jax.vmap for a batch.")
        raise_on_failure(self.checks)

    @property
    def checks(self) -> tuple[Check, ...]:
        invalid = Status.INVALID_INPUT
        return (
            Check((self.sd >= 0) & (self.sd < jnp.inf), invalid, "A shock's sd is {sd}: use 0 or more.", sd=self.sd),
            Check(
                jnp.abs(self.persistence) < 1,
                invalid,
                "A shock's persistence is {rho}: it must lie between -1 and 1. For a permanent change use transition.",
                rho=self.persistence,
            ),
            Check(
                jnp.isfinite(self.third_moment) & ((self.sd > 0) | (self.third_moment == 0)),
                invalid,
                "A shock's third_moment is {moment}: it must be finite, and 0 if the sd is 0.",
                moment=self.third_moment,
            ),
        )


def check_shocks(shocks: Mapping[str, Shock]) -> None:
    if not isinstance(shocks, Mapping) or not shocks or not all(isinstance(each, Shock) for each in shocks.values()):
        raise TypeError('Give at least one shock, by the name of its parameter: {"delta": Shock(sd=0.005)}.')


def normal_inverse_gaussian(
    key: PRNGKeyArray, periods: int, variance: Float[Array, " shocks"], third_moment: Float[Array, " shocks"]
) -> Float[Array, "t shocks"]:
    """Innovations with mean zero and the given moments. They are normal where the third moment is zero.

    A draw is b (Y - 1) + c sqrt(Y) N, for a standard normal N and an inverse Gaussian Y with mean 1 and variance k.
    With b^2 k + c^2 = 1 its skewness is 3 b k. We take b^2 k = 0.9, so excess kurtosis is 1.70 times squared skewness.
    """
    shape = (periods, len(variance))
    sd = jnp.sqrt(variance)
    skewness = third_moment / jnp.where(sd > 0, sd, 1) ** 3
    skewed = jnp.abs(skewness) > 1e-6
    k = jnp.where(skewed, skewness, 1) ** 2 / (9 * _SKEWED_SHARE)
    mixing = jax.random.wald(jax.random.fold_in(key, 1), k, shape) / k
    normal = jax.random.normal(key, shape)
    draws = skewness / (3 * k) * (mixing - 1) + jnp.sqrt((1 - _SKEWED_SHARE) * mixing) * normal
    return sd * jnp.where(skewed, draws, normal)
