"""Finite chains that stand for Gaussian processes.

All return a process in logs with mean zero. `.levels()` turns it into a lognormal one with mean exactly one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains.markov import MarkovChain
from jaxhet.core.parameters import as_float, whole_number
from jaxhet.core.status import Check, Status, require
from jaxhet.runtime.jit import filter_jit

Discretized = tuple[Float[Array, " states"], Float[Array, "states states"]]
Scheme = Callable[[int, Array, Array], Discretized]
"""From `(states, persistence, width)`, the chain of a process with a standard deviation of one."""


def rouwenhorst(
    states: int, *, persistence: ArrayLike, sd: ArrayLike | None = None, innovation_sd: ArrayLike | None = None
) -> MarkovChain:
    """Rouwenhorst's chain for `x' = persistence x + e`, which matches its variance and autocorrelation exactly.

    Give the unconditional `sd` of `x` (sequence-jacobian's `sigma`) or the `innovation_sd` of `e` (QuantEcon's).
    States are evenly spaced on `+-sd sqrt(states - 1)`.
    """
    return _autoregression(_rouwenhorst, states, persistence, sd, innovation_sd, 1.0)


def tauchen(
    states: int,
    *,
    persistence: ArrayLike,
    sd: ArrayLike | None = None,
    innovation_sd: ArrayLike | None = None,
    width: ArrayLike = 3.0,
) -> MarkovChain:
    """Tauchen's chain for `x' = persistence x + e`, with states evenly spaced on `+-width sd`.

    Cells end at the midpoints between states, and the outer cells are unbounded. Give `sd` or `innovation_sd`.
    """
    return _autoregression(_tauchen, states, persistence, sd, innovation_sd, width)


def gauss_hermite(states: int, *, sd: ArrayLike) -> MarkovChain:
    """An iid normal shock on Gauss-Hermite nodes, which match its first `2 states - 1` moments."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(whole_number("states", states, least=1))
    return MarkovChain(_spread(sd) * nodes, np.tile(weights / weights.sum(), (states, 1)))


def equiprobable(states: int, *, sd: ArrayLike) -> MarkovChain:
    """An iid lognormal shock in equally likely bins. In `.levels()` each state is the mean of its bin, as in HARK."""
    from jax.scipy.special import ndtr, ndtri  # slow to import, and seldom needed

    sd = _spread(sd)
    cuts = ndtri(jnp.linspace(0, 1, whole_number("states", states, least=1) + 1)[1:-1])
    logs = jnp.log(jnp.diff(ndtr(cuts - sd), prepend=0, append=1))
    return MarkovChain(logs - jnp.mean(logs), np.full((states, states), 1 / states))


def _spread(sd: ArrayLike) -> Float[Array, ""]:
    sd = as_float(sd)
    return require(sd, _not_negative(sd))


def _not_negative(sd: Array) -> Check:
    return Check(sd >= 0, Status.INVALID_INPUT, "A standard deviation must be zero or more; got {sd:g}.", sd=sd)


def _autoregression(
    scheme: Scheme,
    states: int,
    persistence: ArrayLike,
    sd: ArrayLike | None,
    innovation_sd: ArrayLike | None,
    width: ArrayLike,
) -> MarkovChain:
    if (sd is None) == (innovation_sd is None):
        raise TypeError("Give either sd, the unconditional standard deviation, or innovation_sd; not both.")
    spread = as_float(innovation_sd if sd is None else sd)
    states = whole_number("states", states, least=1)
    chain, checks = _discretize(scheme, states, sd is None, as_float(persistence), spread, as_float(width))
    return MarkovChain(*require(chain, *checks))


@filter_jit
def _discretize(
    scheme: Scheme, states: int, of_innovation: bool, persistence: Array, spread: Array, width: Array
) -> tuple[Discretized, list[Check]]:
    message = "persistence must lie strictly between -1 and 1; got {value:g}."
    checks = [
        Check(jnp.abs(persistence) < 1, Status.INVALID_INPUT, message, value=persistence),
        _not_negative(spread),
        Check(width > 0, Status.INVALID_INPUT, "width must be positive; got {width:g}.", width=width),
    ]
    if states == 1:
        return (jnp.zeros(1, spread.dtype), jnp.ones((1, 1), spread.dtype)), checks
    standardized, transition = scheme(states, persistence, width)
    sd = spread / jnp.sqrt(1 - persistence**2) if of_innovation else spread
    return (sd * standardized, transition), checks


def _rouwenhorst(states: int, persistence: Array, _: Array) -> Discretized:
    """The state counts which of `states - 1` switches are up. Row `i` convolves `i` that start up with the rest."""
    keep = (1 + persistence) / 2
    count = jnp.arange(states)

    def add_switch(switch: int, rows: Array) -> Array:
        ends_up = jnp.where(switch < count, keep, 1 - keep)[:, None]
        return (1 - ends_up) * rows + ends_up * jnp.pad(rows[:, :-1], ((0, 0), (1, 0)))

    none_up = jnp.zeros((states, states), keep.dtype).at[:, 0].set(1)
    nodes = np.linspace(-1, 1, states) * np.sqrt(states - 1)
    return jnp.asarray(nodes, keep.dtype), jax.lax.fori_loop(0, states - 1, add_switch, none_up)


def _tauchen(states: int, persistence: Array, width: Array) -> Discretized:
    from jax.scipy.special import ndtr

    nodes = width * jnp.linspace(-1, 1, states)
    cuts = ((nodes[1:] + nodes[:-1]) / 2 - persistence * nodes[:, None]) / jnp.sqrt(1 - persistence**2)
    from_below = jnp.diff(ndtr(cuts), prepend=0, append=1)
    from_above = -jnp.diff(ndtr(-cuts), prepend=1, append=0)
    # Each cell is measured from the nearer tail, so that a tiny probability is not lost in 1 - 1.
    return nodes, jnp.where(jnp.pad(cuts > 0, ((0, 0), (1, 0))), from_above, from_below)
