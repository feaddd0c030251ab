"""The rule by which every solution is differentiated: `d root = -(d residual / d root)^-1 d residual`.

Solvers run without derivatives, as fast as they can, and their answer is given its derivatives here. The rule calls
itself, so it nests to any order, and it transposes for reverse mode. Its memory does not depend on how the root was
found. Optimistix has such a rule, but its linear solve raises inside a batched gradient.

Every traced value must come in through `args`, and none through a closure.
"""

import functools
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
Response = Callable[[Array, Array, Any], tuple[Array, Any]]
"""From `(change, root, args)`, the move of the root that undoes a change in the residual, and that of any outputs."""

_REDUNDANT_GAIN = 1e9  # a relative gain this large means that one equation repeats the others


def implicit(residual: Residual, root: Array, args: Any, solvers: Solvers | None = None) -> Array:
    """`root`, which solves `residual(root, args) = 0`, with its derivatives in `args`.

    For a large root, `solvers(root, args)` returns functions that solve with the Jacobian and with its transpose.
    """
    if solvers is None:
        return at_root(lambda x, args: (residual(x, args), x), root, args, root)
    return with_response(residual, root, args, functools.partial(_iterative_response, residual, solvers))


def with_response(residual: Residual, root: Array, args: Any, response: Response) -> Array:
    """`implicit`, where `response` solves the linear system."""
    solution = (jax.lax.stop_gradient(root), None)
    return _solved((solution, args), function=lambda x, args: (residual(x, args), None), response=response)[0]


def at_root(
    function: Callable[[Array, Any], tuple[Array, Outputs]], root: Array, args: Any, outputs: Outputs
) -> Outputs:
    """`outputs`, the second result of `function(root, args)` where a small `root` makes the first zero.

    They move with `args` directly and through the root. Differentiating them together with the residual saves a pass
    through `function`, which may hold large solves of its own. Without derivatives it is not even traced.
    """
    compiled = filter_jit(function)
    known, static = eqx.partition(outputs, eqx.is_array)

    def arrays(x: Array, args: Any) -> tuple[Array, Outputs]:
        return eqx.filter(compiled(x, args), eqx.is_array)

    solution = without_gradient((root, known))
    _, known = _solved((solution, args), function=arrays, response=functools.partial(_dense_response, arrays))
    return eqx.combine(known, static)


@eqx.filter_custom_jvp
def _solved(
    point: tuple[tuple[Array, Outputs], Any], *, function: Callable, response: Response
) -> tuple[Array, Outputs]:
    return point[0]


@_solved.def_jvp
@full_precision
def _solved_jvp(primals: tuple, tangents: tuple, *, function: Callable, response: Response) -> tuple[tuple, tuple]:
    # The outputs must be the very ones that were given: recomputed, they could be batched differently under `vmap`.
    root, outputs = _solved(*primals, function=function, response=response)
    ((_, args),) = primals
    ((_, moved),) = tangents
    if not jax.tree.leaves(moved):
        return (root, outputs), (None, jax.tree.map(lambda _: None, outputs))
    _, (change, direct) = eqx.filter_jvp(lambda args: function(root, args), (args,), (moved,))
    if change is None:
        return (root, outputs), (None, direct)
    step, indirect = response(change, root, args)
    return (root, outputs), (step, jax.tree.map(_sum, direct, indirect, is_leaf=lambda leaf: leaf is None))


def _sum(first: Array | None, second: Array | None) -> Array | None:
    """None stands for zero."""
    if first is None:
        return second
    return first if second is None else first + second


@filter_jit
def _iterative_response(residual: Residual, solvers: Solvers, change: Array, root: Array, args: Any) -> tuple:
    """Jitted, so that all derivatives at a root share its trace."""
    _, jacobian = jax.linearize(lambda x: residual(x, args), root)
    return jax.lax.custom_linear_solve(jacobian, -change, *solvers(*without_gradient((root, args)))), None


def _dense_response(function: Callable, change: Array, root: Array, args: Any) -> tuple:
    def along(direction: Array) -> tuple:
        return eqx.filter_jvp(lambda x: function(x, args), (root,), (direction.reshape(root.shape),))[1]

    basis = jnp.eye(root.size, dtype=root.dtype)
    slopes, columns = jax.tree.map(lambda x: x[None], along(basis)) if root.size == 1 else jax.vmap(along)(basis)
    slopes = slopes.reshape(basis.shape)
    inverse = jnp.linalg.inv(slopes)
    if root.size > 1:
        inverse = nan_unless(largest_relative_gain(slopes, inverse) < _REDUNDANT_GAIN, inverse)
    step = -change.ravel() @ inverse
    return step.reshape(root.shape), jax.tree.map(lambda column: jnp.tensordot(step, column, 1), columns)
