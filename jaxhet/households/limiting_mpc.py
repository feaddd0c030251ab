"""How the very rich consume: for them income is nothing, and consumption is proportional to wealth."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.chains.long_run import reachable
from jaxhet.core.parameters import Scalar
from jaxhet.numerics.implicit import implicit
from jaxhet.numerics.spectral_radius import Matrix, Vector, geometric_sum
from jaxhet.runtime.jit import jit


@jit
def limiting_mpc(discounting: Matrix, gamma: Scalar) -> Float[Array, " states"]:
    """`1 / b`, where `b = 1 + (A b^gamma)^(1 / gamma)` and `A[s, s'] = beta[s] P[s, s'] R[s']^(1 - gamma)`.

    It is zero in states that lead to a block of `A` with spectral radius one or more (Gouin-Bonenfant and Toda 2023,
    equations 3.3 and 3.4). The map is homogeneous, so Newton's method is policy iteration, and converges from a
    start at which the Jacobian contracts. `A x = x - 1` gives one.
    """
    fixed, fixed_gamma = jax.lax.stop_gradient((discounting, gamma))
    # The shrinking keeps a radius of exactly one from making the system singular.
    diverges = ~(geometric_sum(fixed * (1 + 1e-13)) > 0)
    zero = jnp.any(reachable(fixed) & diverges, axis=1)
    discounting = jnp.where(zero[:, None], jnp.eye(zero.size, dtype=fixed.dtype) / 2, discounting)
    fixed = jax.lax.stop_gradient(discounting)

    def improve(state: tuple[Vector, Bool[Array, ""], Array]) -> tuple[Vector, Bool[Array, ""], Array]:
        b, _, steps = state
        weight = b**fixed_gamma
        better = geometric_sum((fixed @ weight)[:, None] ** (1 / fixed_gamma - 1) * fixed * (weight / b))
        return better, jnp.max(jnp.abs(better / b - 1)) > jnp.finfo(b.dtype).eps ** 0.55, steps + 1

    start = (geometric_sum(fixed) ** (1 / fixed_gamma), jnp.asarray(True), jnp.int32(0))
    b, unsettled, _ = jax.lax.while_loop(lambda state: state[1] & (state[2] < 60), improve, start)
    b = implicit(_residual, jnp.where(unsettled, jnp.nan, b), (discounting, gamma))
    return jnp.where(zero, 0 * jnp.sum(discounting), 1 / b)


def _residual(b: Vector, problem: tuple[Matrix, Scalar]) -> Vector:
    discounting, gamma = problem
    return 1 + (discounting @ b**gamma) ** (1 / gamma) - b
