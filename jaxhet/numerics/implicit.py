"""The one rule by which every solution is differentiated.

Solvers run without derivatives, as fast as they can. `implicit` then gives their answer the derivatives that the
implicit function theorem implies. Optimistix has such a rule, but its linear solve raises inside a batched gradient.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.numerics.krylov import Operator
from jaxhet.numerics.parameters import without_gradient

Residual = Callable[[Array, Any], Array]
LinearSolver = Callable[[Operator, Array], Array]
Solvers = Callable[[Operator, Array, Any], tuple[LinearSolver, LinearSolver]]


def dense_solvers(jacobian: Operator, root: Array, _: Any) -> tuple[LinearSolver, LinearSolver]:
    """Solvers that form the Jacobian, for a few unknowns."""
    basis = jnp.eye(root.size, dtype=root.dtype).reshape(root.size, *root.shape)
    columns = jacobian(basis[0])[None] if root.size == 1 else jax.vmap(jacobian)(basis)
    matrix = jax.lax.stop_gradient(columns).reshape(root.size, root.size).T
    return (
        lambda _, rhs: jnp.linalg.solve(matrix, rhs.ravel()).reshape(root.shape),
        lambda _, rhs: jnp.linalg.solve(matrix.T, rhs.ravel()).reshape(root.shape),
    )


def implicit(residual: Residual, root: Array, args: Any, solvers: Solvers = dense_solvers) -> Array:
    """`root`, which solves `residual(root, args) = 0`, with `d root = -(d residual / d root)^-1 d residual`.

    The rule calls itself, so it nests to any order, and it transposes for reverse mode. Its memory does not depend
    on how the root was found. Every traced value must come in through `args`, none through a closure.
    `solvers(jacobian, root, args)` returns functions that solve with the Jacobian and with its transpose.
    """
    return _implicit((jax.lax.stop_gradient(root), args), residual=residual, solvers=solvers)


@eqx.filter_custom_jvp
def _implicit(point: tuple[Array, Any], *, residual: Residual, solvers: Solvers) -> Array:
    return point[0]


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any, *, residual: Residual, solvers: Solvers) -> tuple[Array, Array]:
    ((root, args),), ((_, moved),) = primals, tangents
    root = implicit(residual, root, args, solvers)
    _, change = eqx.filter_jvp(lambda args: residual(root, args), (args,), (moved,))
    if change is None:
        return root, jnp.zeros_like(root)

    def jacobian_at(root: Array, args: Any) -> Operator:
        return lambda direction: jax.jvp(lambda x: residual(x, args), (root,), (direction,))[1]

    frozen = without_gradient((root, args))
    solve, solve_transposed = solvers(jacobian_at(*frozen), *frozen)
    jacobian = jax.linearize(lambda x: residual(x, args), root)[1]
    return root, jax.lax.custom_linear_solve(jacobian, -change, solve, solve_transposed)
