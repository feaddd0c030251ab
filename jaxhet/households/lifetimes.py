"""Who is alive in the long run, if the chance of death depends on the state."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.chains import Chain
from jaxhet.chains.long_run import reachable

ByRow = Float[Array, " states"]


def mortal(chain: Chain, death: ByRow) -> Bool[Array, " states"]:
    """The states from which a household can reach one in which it may die."""
    return jnp.any(reachable(chain.transition) & (death > 0), axis=1)


def living(chain: Chain, death: ByRow) -> tuple[ByRow, ByRow]:
    """The stationary mass in each state, and the births there each period.

    Newborns draw their state from the chain's stationary shares `p`, within their predecessor's closed set of states.
    A life spends `x = p + P' ((1 - death) x)` periods in each state, and the mass is proportional to that.
    """
    shares = chain.stationary
    transition = chain.transition
    dies = mortal(chain, death)
    surviving = jnp.where(dies, 1 - death, 0)[:, None] * transition
    periods = jnp.linalg.solve(jnp.eye(chain.size, dtype=shares.dtype) - surviving.T, shares)
    peers = reachable(transition).astype(shares.dtype)
    rate = (peers @ shares) / (peers @ periods)
    return rate * periods, jnp.where(dies, rate * shares, 0)
