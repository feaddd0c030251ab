"""The rule by which every solution is differentiated: `d root = -(d residual / d root)^-1 d residual`.

Solvers run without derivatives, as fast as they can, and their answer is given its derivatives here. The rule calls
itself, so it nests to any order, and it transposes for reverse mode. Its memory does not depend on how the root was
found. Optimistix has such a rule, but its linear solve raises inside a batched gradient.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import nan_unless
from jaxhet.numerics.linear.dense import largest_relative_gain
from jaxhet.numerics.linear.krylov import Operator
from jaxhet.runtime.jit import filter_jit, full_precision

Outputs = TypeVar("Outputs")
Residual = Callable[[Array, Any], Array]
LinearSolver = Callable[[Operator, Array], Array]
Solvers = Callable[[Array, Any], tuple[LinearSolver, LinearSolver]]


def implicit(residual: Residual, root: Array, args: Any, solvers: Solvers | None = None) -> Array:
    """`root`, which solves `residual(root, args) = 0`, with its derivatives in `args`.

    Every traced value must come in through `args`, none through a closure. For a large root,
    `solvers(root, args)` returns functions that solve with the Jacobian and with its transpose.
    """
    if solvers is None:
        return at_root(lambda x, args: (residual(x, args), x), root, args, root)
    return _large((jax.lax.stop_gradient(root), args), residual=residual, solvers=solvers)


def at_root(
    function: Callable[[Array, Any], tuple[Array, Outputs]], root: Array, args: Any, outputs: Outputs
) -> Outputs:
    """`outputs`, the second result of `function(root, args)` where a small `root` makes the first zero.

    They move with `args` directly and through the root. Differentiating them together with the residual saves a pass
    through `function`, which may hold large solves of its own. Without derivatives it is not even traced.
    """
    compiled = filter_jit(function)
    known, static = eqx.partition(outputs, eqx.is_array)

    def arrays(x: Array, args: Any) -> Any:
        return eqx.filter(compiled(x, args), eqx.is_array)

    return eqx.combine(_small((without_gradient((root, known)), args), function=arrays)[1], static)


@eqx.filter_custom_jvp
def _large(point: tuple[Array, Any], *, residual: Residual, solvers: Solvers) -> Array:
    return point[0]


@_large.def_jvp
@full_precision
def _large_jvp(primals: Any, tangents: Any, *, residual: Residual, solvers: Solvers) -> tuple[Array, Array | None]:
    ((root, args),), ((_, moved),) = primals, tangents
    root = implicit(residual, root, args, solvers)
    if not jax.tree.leaves(moved):
        return root, None
    _, change = eqx.filter_jvp(lambda args: residual(root, args), (args,), (moved,))
    if change is None:
        return root, None
    return root, _undoing(change, root, args, residual, solvers)


@filter_jit
def _undoing(change: Array, root: Array, args: Any, residual: Residual, solvers: Solvers) -> Array:
    """The move of the root that undoes this `change` in the residual. All derivatives at a root share its trace."""
    jacobian = jax.linearize(lambda x: residual(x, args), root)[1]
    return jax.lax.custom_linear_solve(jacobian, -change, *solvers(*without_gradient((root, args))))


@eqx.filter_custom_jvp
def _small(point: tuple[tuple[Array, Any], Any], *, function: Callable[[Array, Any], Any]) -> tuple[Array, Any]:
    return point[0]


@_small.def_jvp
@full_precision
def _small_jvp(primals: Any, tangents: Any, *, function: Callable[[Array, Any], Any]) -> tuple[Any, Any]:
    (point,), ((_, moved),) = primals, tangents
    # The outputs must be the very ones that `_small` gives: recomputed, they could be batched differently under `vmap`.
    (root, outputs), args = _small(point, function=function), point[1]
    change, direct = eqx.filter_jvp(lambda args: function(root, args), (args,), (moved,))[1]
    if change is None:
        return (root, outputs), (None, direct)

    def along(direction: Array) -> Any:
        return eqx.filter_jvp(lambda x: function(x, args), (root,), (direction.reshape(root.shape),))[1]

    basis = jnp.eye(root.size, dtype=root.dtype)
    slopes, columns = jax.tree.map(lambda x: x[None], along(basis)) if root.size == 1 else jax.vmap(along)(basis)
    inverse = jnp.linalg.inv(slopes := slopes.reshape(basis.shape))
    if root.size > 1:  # the gain is this large only if an equation is redundant
        inverse = nan_unless(largest_relative_gain(slopes, inverse) < 1e9, inverse)
    step = -change.ravel() @ inverse

    def total(own: Array | None, column: Array | None) -> Array | None:
        if column is None:
            return own
        return jnp.tensordot(step, column, 1) if own is None else own + jnp.tensordot(step, column, 1)

    moves = jax.tree.map(total, direct, columns, is_leaf=lambda leaf: leaf is None)
    return (root, outputs), (step.reshape(root.shape), moves)
