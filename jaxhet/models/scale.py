"""The scale of wealth in a production economy, known before it is solved."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def representative_capital(
    discount: Array, alpha: ArrayLike, delta: ArrayLike, productivity: ArrayLike
) -> Float[Array, ""]:
    """Capital per unit of labour where `discount (1 + r) = 1`. Grids are laid out in units of it."""
    rental = jnp.maximum(1 / discount - 1 + delta, 1e-3)
    return jnp.power(alpha * jnp.asarray(productivity) / rental, 1 / (1 - jnp.asarray(alpha)))
