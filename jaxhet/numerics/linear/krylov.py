"""Iterative solution of large linear systems.

Written here because JAX's GMRES can report success on a residual of one, and Lineax's raises inside a batched adjoint.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.numerics.compiling import member_by_member

Operator = Callable[[Array], Array]

_MEMORY = 12


class Preconditioner(NamedTuple):
    inverse: Operator
    """An approximation to the operator's inverse."""
    plain_steps: Callable[[Int[Array, ""]], Int[Array, ""]] | None = None
    """How many iterations `x += rhs - operator(x)` follow it, given the steps that the solve has taken."""

    def direction(self, operator: Operator, rhs: Array, step: Int[Array, ""]) -> tuple[Array, Array]:
        """An `x` that roughly solves `operator(x) = rhs`, and `operator(x)`."""
        x = self.inverse(rhs)
        if self.plain_steps is None:
            return x, operator(x)

        def iterate(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            x = last[0] + (rhs - last[1])
            return x, operator(x)

        return jax.lax.fori_loop(0, self.plain_steps(step) + 1, iterate, (x, rhs))


class PlainSteps(NamedTuple):
    """The preconditioner of a map whose structure is not known: so many plain iterations in each Krylov step."""

    steps: int

    def with_coarse_inverse(self, discount: Array, old: Array, renew: Array) -> tuple["PlainSteps", Array]:
        return self, old

    def preconditioner(self, discount: Array | float = 1.0, transpose: bool = False) -> Preconditioner:
        return Preconditioner(lambda x: x, lambda step: jnp.int32(self.steps))


class _Search(NamedTuple):
    solution: Float[Array, " n"]
    residual: Float[Array, " n"]
    squared: Float[Array, ""]
    aim: Float[Array, ""]
    directions: Float[Array, "memory n"]
    images: Float[Array, "memory n"]
    steps: Int[Array, ""]


def gram(first: Array, second: Array) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """`first . first`, `first . second` and `second . second`.

    XLA makes a product of a matrix and a vector one quick kernel, but a sum three, and a matrix product a slow call.
    """
    pair = jnp.stack([first.ravel(), second.ravel()])
    with_first, with_second = pair @ first.ravel(), pair @ second.ravel()
    return with_first[0], with_first[1], with_second[1]


def reduce_residual(
    operator: Operator, precondition: Preconditioner, rhs: Array, factor: Float[Array, ""] | float, max_steps: int
) -> tuple[Array, Int[Array, ""]]:
    """An `x` that leaves `|rhs - operator(x)| <= factor |rhs|` if `max_steps` allow, and the steps taken.

    The generalised conjugate residual method, truncated to the last few directions. The residual never grows.
    """
    flat = rhs.ravel()

    def advance(search: _Search) -> _Search:
        direction, image = map(
            jnp.ravel, precondition.direction(operator, search.residual.reshape(rhs.shape), search.steps)
        )
        overlap = search.images @ image
        image, direction = image - overlap @ search.images, direction - overlap @ search.directions
        length, along, before = gram(image, search.residual)
        inverse = jnp.where(length > 0, jax.lax.rsqrt(length), 0)
        amount, slot = along * inverse, search.steps % _MEMORY
        image, direction = image * inverse, direction * inverse
        return _Search(
            search.solution + amount * direction,
            search.residual - amount * image,
            before - amount**2,
            jnp.where(search.steps == 0, before * factor**2, search.aim),
            jax.lax.dynamic_update_index_in_dim(search.directions, direction, slot, 0, allow_negative_indices=False),
            jax.lax.dynamic_update_index_in_dim(search.images, image, slot, 0, allow_negative_indices=False),
            search.steps + 1,
        )

    empty, one = jnp.zeros((_MEMORY, flat.size), flat.dtype), jnp.ones((), flat.dtype)
    start = _Search(jnp.zeros_like(flat), flat, one, 0 * one, empty, empty, jnp.int32(0))
    end = jax.lax.while_loop(lambda search: (search.squared > search.aim) & (search.steps < max_steps), advance, start)
    return end.solution.reshape(rhs.shape), end.steps


def solve_linear(operator: Operator, preconditioner: Callable[[], Preconditioner], rhs: Array) -> Array:
    """The solution of `operator(x) = rhs` to nearly full precision, judged by the true residual; NaN if not reached."""
    target = max(1e-12, 30 * float(jnp.finfo(rhs.dtype).eps))

    def solve() -> Array:
        precondition = preconditioner()
        largest = jnp.max(jnp.abs(rhs))
        unit = rhs / jnp.where(largest == 0, 1, largest)

        def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            solution, residual, remaining, rounds = state
            solution += reduce_residual(operator, precondition, residual, 0.5 * target / remaining, 150)[0]
            residual = unit - operator(solution)
            # The residual is set against the right-hand side, allowing for the rounding in a much larger solution.
            left, _, reference = gram(residual, jnp.abs(unit) + 1e-2 * jnp.abs(solution))
            return solution, residual, jnp.sqrt(left / reference), rounds + 1

        start = (jnp.zeros_like(rhs), unit, jnp.sign(largest), jnp.int32(0))
        solution, _, remaining, _ = jax.lax.while_loop(lambda s: (s[2] > target) & (s[3] < 30), refine, start)
        return jnp.where(remaining <= 100 * target, solution * largest, jnp.nan)

    return member_by_member(solve)
