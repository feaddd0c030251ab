"""Iterative solution of large linear systems.

Written here because JAX's GMRES can report success on a residual of one, and Lineax's raises inside a batched adjoint.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.numerics.batching import member_by_member

Operator = Callable[[Array], Array]

_MEMORY = 12


class _Search(NamedTuple):
    solution: Float[Array, " n"]
    residual: Float[Array, " n"]
    size: Float[Array, ""]
    directions: Float[Array, "memory n"]
    images: Float[Array, "memory n"]
    steps: Int[Array, ""]


def reduce_residual(
    operator: Operator, precondition: Operator, rhs: Array, factor: Float[Array, ""] | float, max_steps: int
) -> tuple[Array, Int[Array, ""]]:
    """An `x` that leaves `|rhs - operator(x)| <= factor |rhs|` if `max_steps` allow, and the steps taken.

    The generalised conjugate residual method, truncated to the last few directions. The residual never grows.
    """
    flat = rhs.ravel()
    size = jnp.linalg.norm(flat)

    def advance(search: _Search) -> _Search:
        direction = precondition(search.residual.reshape(rhs.shape))
        image = operator(direction).ravel()
        overlap = search.images @ image
        image, direction = image - overlap @ search.images, direction.ravel() - overlap @ search.directions
        length = jnp.linalg.norm(image)
        inverse = jnp.where(length > 0, 1 / length, 0)
        image, direction = image * inverse, direction * inverse
        amount = image @ search.residual
        residual, slot = search.residual - amount * image, search.steps % _MEMORY
        return _Search(
            search.solution + amount * direction,
            residual,
            jnp.linalg.norm(residual),
            jax.lax.dynamic_update_index_in_dim(search.directions, direction, slot, 0),
            jax.lax.dynamic_update_index_in_dim(search.images, image, slot, 0),
            search.steps + 1,
        )

    empty = jnp.zeros((_MEMORY, flat.size), flat.dtype)
    start = _Search(jnp.zeros_like(flat), flat, size, empty, empty, jnp.int32(0))
    end = jax.lax.while_loop(lambda search: (search.size > factor * size) & (search.steps < max_steps), advance, start)
    return end.solution.reshape(rhs.shape), end.steps


def solve_linear(operator: Operator, preconditioner: Callable[[], Operator], rhs: Array) -> Array:
    """The solution of `operator(x) = rhs` to nearly full precision, judged by the true residual; NaN if not reached."""
    target = max(1e-12, 30 * float(jnp.finfo(rhs.dtype).eps))

    def solve() -> Array:
        precondition = preconditioner()
        largest = jnp.max(jnp.abs(rhs))
        unit = rhs / jnp.where(largest == 0, 1, largest)
        size = jnp.linalg.norm(unit.ravel())

        def error(solution: Array, residual: Array) -> Array:
            """The residual against the right-hand side, allowing for the rounding in a much larger solution."""
            reference = size + 1e-2 * jnp.linalg.norm(solution.ravel())
            return jnp.linalg.norm(residual.ravel()) / jnp.where(reference == 0, 1, reference)

        def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            solution, residual, remaining, rounds = state
            solution += reduce_residual(operator, precondition, residual, 0.5 * target / remaining, 150)[0]
            residual = unit - operator(solution)
            return solution, residual, error(solution, residual), rounds + 1

        start = (jnp.zeros_like(rhs), unit, error(jnp.zeros_like(rhs), unit), jnp.int32(0))
        solution, _, remaining, _ = jax.lax.while_loop(lambda s: (s[2] > target) & (s[3] < 30), refine, start)
        return jnp.where(remaining <= 100 * target, solution * largest, jnp.nan)

    return member_by_member(solve)
