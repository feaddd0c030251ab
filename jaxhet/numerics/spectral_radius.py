"""Where the spectral radius of a non-negative matrix crosses one.

No eigenvalues are computed: `rad(B) < 1` exactly when `(I - B)^-1 1` is positive, which also holds for periodic and
reducible matrices and costs one small linear solve.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.core.parameters import Scalar
from jaxhet.numerics.implicit import LinearSolver, implicit

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]

_POWERS = (1e-3, 1e3)  # the range that is searched


def geometric_sum(matrix: Matrix) -> Vector:
    """`(I - matrix)^-1 1`. It is the sum of `matrix^k 1` if it is positive, and otherwise that sum diverges."""
    ones = jnp.ones_like(matrix[0])
    return jnp.linalg.solve(jnp.diag(ones) - matrix, ones)


def contracts(matrix: Matrix) -> Bool[Array, ""]:
    """Whether the spectral radius is below one."""
    return jnp.all(geometric_sum(matrix) > 0)


def last_true(holds: Callable[[Scalar], Bool[Array, ""]], low: Scalar, high: Scalar, rounds: int = 52) -> Scalar:
    """Bisects for the largest point at which `holds`; `low` if it holds nowhere. It carries no derivative."""

    def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        passed = holds(middle)
        return jnp.where(passed, middle, ends[0]), jnp.where(passed, ends[1], middle)

    return jax.lax.fori_loop(0, rounds, halve, (low, high))[0]


def critical_power(matrix: Matrix, log_factor: Vector) -> tuple[Scalar, Vector]:
    """The `z > 0` at which `diag(factor^z) matrix` has radius one, and its left Perron vector, which sums to one.

    The log of the radius is convex in `z`. If it is below zero up to `z = 1000` the answer is infinity, and if it is
    not even at `z = 0.001` the answer is zero; the vector is then zero, and so are all derivatives.
    """
    fixed_matrix, fixed_log = jax.lax.stop_gradient((matrix, log_factor))

    def transposed(log_power: Scalar) -> Matrix:
        return fixed_matrix.T * jnp.exp(jnp.exp(log_power) * fixed_log)

    low, high = jnp.log(jnp.asarray(_POWERS, matrix.dtype))
    log_power = last_true(lambda log_power: contracts(transposed(log_power)), low, high, rounds=46)
    always = log_power > high - 1e-3
    crosses = ~(log_power <= low) & ~always
    # Just below the root, the geometric sum is all but parallel to the Perron vector. The shrinking keeps it finite
    # where the bisection has landed on the root itself.
    left = geometric_sum(transposed(log_power) * (1 - 16 * jnp.finfo(matrix.dtype).eps))
    root = jnp.append(left / jnp.sum(left), jnp.exp(log_power))

    # Without a root, a problem with a known one stands in, so that no NaN reaches a derivative.
    size = matrix.shape[0]
    root = jnp.where(crosses, root, jnp.append(jnp.full_like(left, 1 / size), 1))
    problem = jnp.where(crosses, matrix, jnp.exp(-1.0) / size), jnp.where(crosses, log_factor, 1)
    root = implicit(_perron_residual, root, problem, _least_squares) + 0 * jnp.sum(log_factor @ matrix)
    return root[-1] * crosses + jnp.where(always, jnp.inf, 0), root[:-1] * crosses


def _perron_residual(root: Vector, problem: tuple[Matrix, Vector]) -> Vector:
    matrix, log_factor = problem
    left = root[:-1]
    return jnp.append((left * jnp.exp(root[-1] * log_factor)) @ matrix - left, jnp.sum(left) - 1)


def _least_squares(root: Vector, problem: tuple[Matrix, Vector]) -> tuple[LinearSolver, LinearSolver]:
    """Separate blocks that tie, such as types that differ only in income, leave the vector free but not the power."""
    inverse = jnp.linalg.pinv(jax.jacfwd(_perron_residual)(root, problem), 1e-11)
    return lambda _, rhs: inverse @ rhs, lambda _, rhs: rhs @ inverse
