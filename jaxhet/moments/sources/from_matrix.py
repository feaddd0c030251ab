"""A model solved elsewhere, given as a sparse transition matrix or a continuous-time generator."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxhet.core.parameters import Named, Scalar, as_float, at_working_precision, rounding_slack
from jaxhet.core.status import Check, SolveError, Status, is_concrete, require
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.process import Histogram, StationaryProcess
from jaxhet.moments.sources.from_policy import as_shares
from jaxhet.runtime.jit import filter_jit, jit
from jaxhet.stages.moves import Place, draw_column

_MOST_JUMPS = 2**20
_SMALL_ROW = 2.0**-60


class SparseKernel(Kernel):
    """A matrix as a list of entries in order of their rows. States are numbered as `ravel` does."""

    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    weights: Float[Array, " entries"]
    size: int = eqx.field(static=True)

    def pull(self, values: Field) -> Field:
        terms = self.weights * values.ravel()[self.columns]
        return jax.ops.segment_sum(terms, self.rows, self.size, indices_are_sorted=True).reshape(values.shape)

    def push(self, mass: Field) -> Field:
        return jax.ops.segment_sum(self.weights * mass.ravel()[self.rows], self.columns, self.size).reshape(mass.shape)

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        """Rows sum to one, so row `i` is the stretch from `i` to `i + 1` of the running sum of all the entries."""
        aim = place + jax.random.uniform(key, place.shape, self.weights.dtype)
        first, after = (jnp.searchsorted(self.rows, jnp.arange(self.size), side=side) for side in ("left", "right"))
        entry = jnp.searchsorted(jnp.cumsum(self.weights), aim, side="right")
        return self.columns[jnp.clip(entry, first[place], after[place] - 1)]


class PoissonKernel(Kernel):
    """`exp(step A)`, as a Poisson number of jumps of the chain `I + A / rate` (uniformisation).

    No term is negative, so it is a true Markov kernel at any step, and it has no error of time discretisation.
    """

    jump: SparseKernel
    chances: Float[Array, " jumps"]

    def _mixture(self, apply: Callable[[Field], Field], first: Field) -> Field:
        def add(state: tuple[Field, Field], chance: Scalar) -> tuple[tuple[Field, Field], None]:
            return (state[0] + chance * state[1], apply(state[1])), None

        return jax.checkpoint(lambda x: jax.lax.scan(add, (jnp.zeros_like(x), x), self.chances)[0][0])(first)

    def pull(self, values: Field) -> Field:
        return self._mixture(self.jump.pull, values)

    def push(self, mass: Field) -> Field:
        return self._mixture(self.jump.push, mass)

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        clock, path = jax.random.split(key)
        uniform = jax.random.uniform(clock, place.shape, self.chances.dtype)
        jumps = draw_column(self.chances[None], jnp.zeros_like(place), uniform)

        def jump(count: Array, place: Place) -> Place:
            return jnp.where(count < jumps, self.jump.draw(jax.random.fold_in(path, count), place), place)

        return jax.lax.fori_loop(0, jnp.max(jumps), jump, place)


def from_matrix(
    transition: Any, variables: Mapping[str, ArrayLike], *, mass: ArrayLike | None = None, allow_float32: bool = False
) -> StationaryProcess:
    """The population that moves by `transition[i, j] = P(next = j | now = i)`, whose rows sum to one.

    The matrix is SciPy's sparse, JAX's `BCOO`, or dense. `variables` are arrays of one shape, with the states in the
    order of `ravel`. The distribution is the stationary one, unless `mass` gives one to start from.
    """
    matrix, policy, mass = at_working_precision(_read(transition, variables, mass), allow_float32)
    return _process(*_stochastic(matrix), policy, mass)


def from_generator(
    generator: Any,
    variables: Mapping[str, ArrayLike],
    *,
    step: float,
    mass: ArrayLike | None = None,
    max_rate: float | None = None,
    allow_float32: bool = False,
) -> StationaryProcess:
    """The population of a continuous-time model, seen every `step` units of time. Otherwise as `from_matrix`.

    `generator[i, j]` is the rate of moving from `i` to `j`, and rows sum to zero. A period costs about `step` times the
    largest exit rate in sparse products. Under `jit` or `vmap` give a bound on that rate as `max_rate`.
    """
    matrix, policy, mass = at_working_precision(_read(generator, variables, mass), allow_float32)
    rates, fastest, checks = _generator(matrix)
    if not is_concrete((step, max_rate)) or (max_rate is None and not is_concrete(jax.lax.stop_gradient(fastest))):
        raise SolveError("Under jit or vmap, step and max_rate must be plain numbers: they set the length of a loop.")
    if not 0 < step < math.inf:
        raise SolveError(f"step must be a positive length of time; got {step!r}.")
    bound = float(np.nan_to_num(jax.lax.stop_gradient(fastest))) if max_rate is None else float(max_rate)
    if not bound * step <= _MOST_JUMPS:
        raise SolveError(f"One period would take {bound * step:.3g} jumps of the fastest state. Use a shorter step.")
    # A power of two, so that nearby generators share one compiled program.
    jumps = 2.0 ** math.ceil(math.log2(max(bound * step, 1e-3)))
    message = "The largest exit rate, {fastest:g}, is above max_rate. Raise max_rate."
    checks += (Check(fastest <= bound, Status.INVALID_INPUT, message, fastest=fastest),)
    counts = np.arange(math.ceil(jumps + 9 * math.sqrt(jumps) + 12))
    chances = np.exp(counts * math.log(jumps) - jumps - np.array([math.lgamma(count + 1) for count in counts]))
    kernel = PoissonKernel(_jump_chain(rates, as_float(step / jumps)), as_float(chances / chances.sum()))
    return _process(kernel, rates, checks, policy, mass)


def _read(matrix: Any, variables: Mapping[str, ArrayLike], mass: ArrayLike | None) -> tuple[SparseKernel, Any, Any]:
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocsr().tocoo()
        rows, columns = matrix.coords
        weights = matrix.data
    elif hasattr(matrix, "nse"):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        rows, columns = matrix.indices.T
        weights = matrix.data
    else:
        matrix = as_float(matrix)
        kept = np.asarray(matrix) != 0 if is_concrete(matrix) else np.ones(matrix.shape, bool)
        rows, columns = np.nonzero(kept) if matrix.ndim == 2 else (0, 0)
        weights = matrix[kept]
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise SolveError(f"The matrix must be square; got shape {matrix.shape}.")
    size = matrix.shape[0]
    policy = Named("variable", {name: as_float(x) for name, x in variables.items()})
    mass = None if mass is None else as_float(mass)
    shapes = {x.shape for x in (*policy.values(), *(() if mass is None else (mass,)))}
    if not policy or len(shapes) > 1 or math.prod(next(iter(shapes))) != size:
        raise SolveError(
            f"Give one or more variables, which with any mass have one shape and a value for each of the {size} "
            f"states; got shapes {sorted(shapes)}."
        )
    rows, columns = (jnp.minimum(jnp.asarray(x, jnp.int32), size - 1) for x in (rows, columns))
    return SparseKernel(rows, columns, as_float(weights), size), policy, mass


def _with_diagonal(matrix: SparseKernel, diagonal: Float[Array, " states"]) -> SparseKernel:
    """`matrix` plus a diagonal, in order of rows."""
    states = jnp.arange(matrix.size, dtype=jnp.int32)
    rows = jnp.append(matrix.rows, states)
    columns = jnp.append(matrix.columns, states)
    order = jnp.argsort(rows)
    return SparseKernel(rows[order], columns[order], jnp.append(matrix.weights, diagonal)[order], matrix.size)


def _row_sums(matrix: SparseKernel) -> Float[Array, " states"]:
    return jax.ops.segment_sum(matrix.weights, matrix.rows, matrix.size)


def _off_diagonal(matrix: SparseKernel) -> SparseKernel:
    return eqx.tree_at(lambda m: m.weights, matrix, jnp.where(matrix.rows == matrix.columns, 0, matrix.weights))


def _rows_check(sums: Array, target: int, scale: Array | float) -> Check:
    close = jnp.abs(sums - target) <= scale * rounding_slack(sums)
    message = (
        f"Row {{row}} of the matrix sums to {{total:.10g}}, not {target}. Entry [i, j] is for moving from i to j: "
        f"correct the row, or transpose the matrix if its columns sum to {target}."
    )
    return Check(close, Status.INVALID_INPUT, message, row=jnp.argmin(close), total=sums[jnp.argmin(close)])


@filter_jit
def _stochastic(matrix: SparseKernel) -> tuple[SparseKernel, SparseKernel, tuple[Check, ...]]:
    sums = _row_sums(matrix)
    negative = Check(matrix.weights >= 0, Status.INVALID_INPUT, "The matrix holds a negative number or NaN.")
    matrix = eqx.tree_at(lambda m: m.weights, matrix, matrix.weights / sums[matrix.rows])
    return _with_diagonal(matrix, jnp.zeros_like(sums)), _off_diagonal(matrix), (negative, _rows_check(sums, 1, 1.0))


@jit
def _generator(matrix: SparseKernel) -> tuple[SparseKernel, Scalar, tuple[Check, ...]]:
    rates = _off_diagonal(matrix)
    exits = _row_sums(rates)
    negative = Check(rates.weights >= 0, Status.INVALID_INPUT, "A rate off the diagonal is negative or NaN.")
    return rates, jnp.max(exits), (negative, _rows_check(_row_sums(matrix), 0, exits))


@filter_jit
def _jump_chain(rates: SparseKernel, time: Scalar) -> SparseKernel:
    moves = eqx.tree_at(lambda m: m.weights, rates, rates.weights * time)
    return _with_diagonal(moves, 1 - _row_sums(moves))


def _process(
    kernel: Kernel, rates: SparseKernel, checks: tuple[Check, ...], policy: Named, mass: Any
) -> StationaryProcess:
    stationary = mass is None
    kernel, rates = require((kernel, rates), *checks)
    mass, *found = _stationary(rates) if stationary else as_shares(mass)
    mass, policy = require((mass.reshape(next(iter(policy.values())).shape), policy), *checks, *found)
    return StationaryProcess(Histogram(mass, policy), kernel, stationary)


@jit
def _stationary(rates: SparseKernel) -> tuple[Array, Check, Check]:
    """Balances the flows in and out of every state but the first, whose equation is that the masses sum to one.

    JAX has no sparse factorisation that batches, so SciPy's runs on the host. The sum's row is scaled down, so that it
    is the last to be chosen as a pivot and does not fill the factors.
    """
    exits = _row_sums(rates)
    fixed = jax.lax.stop_gradient((rates.rows, rates.columns, rates.weights))

    def balance(mass: Array) -> Array:
        return (rates.push(mass) - exits * mass).at[0].set(_SMALL_ROW * jnp.sum(mass))

    def solver(transpose: bool) -> Callable[[Any, Array], Array]:
        solve = functools.partial(_solve_on_host, transpose=transpose)
        return lambda _, rhs: jax.pure_callback(solve, rhs, *fixed, rhs, vmap_method="sequential")

    sums_to_one = jnp.zeros_like(exits).at[0].set(_SMALL_ROW)
    mass = jax.lax.custom_linear_solve(balance, sums_to_one, solver(False), solver(True))
    count = functools.partial(_closed_sets, size=rates.size)
    classes = jax.pure_callback(count, jax.ShapeDtypeStruct((), jnp.int32), *fixed, vmap_method="sequential")
    mass = jnp.where(mass < 0, mass - jax.lax.stop_gradient(mass), mass)
    residual = jnp.sum(jnp.abs(rates.push(mass) - exits * mass)) / jnp.maximum(exits @ mass, jnp.finfo(mass.dtype).tiny)
    balanced = (residual < jnp.finfo(mass.dtype).eps ** 0.5) | (jnp.max(mass) > 1 - 1e-12)
    several = "The stationary distribution is not unique: there are {classes} closed sets of states. Give mass=."
    unbalanced = "The stationary distribution was not found: its residual is {residual:.1e}. Give it as mass=."
    unique = Check(classes == 1, Status.NO_STATIONARY_DISTRIBUTION, several, classes=classes)
    return mass, unique, Check(balanced, Status.DISTRIBUTION_NOT_CONVERGED, unbalanced, residual=residual)


def _on_host(rows: Any, columns: Any, weights: Any, size: int) -> Any:
    import scipy.sparse

    matrix = scipy.sparse.csr_array((np.array(weights), (np.array(rows), np.array(columns))), shape=(size, size))
    matrix.eliminate_zeros()
    return matrix


def _solve_on_host(rows: Any, columns: Any, weights: Any, rhs: Any, *, transpose: bool) -> np.ndarray:
    import scipy.sparse
    from scipy.sparse.linalg import splu

    rates = _on_host(rows, columns, weights, rhs.size)
    rhs = np.array(rhs)
    flows = (rates.T - scipy.sparse.diags_array(rates.sum(axis=1))).tocsr()
    total = scipy.sparse.csr_array(np.full((1, rhs.size), _SMALL_ROW, rhs.dtype))
    try:
        factors = splu(scipy.sparse.vstack([total, flows[1:]], format="csc"), options={"Equil": False})
    except RuntimeError:  # it is singular or holds NaN, which the checks report
        return np.full_like(rhs, np.nan)
    return factors.solve(rhs, "T" if transpose else "N").astype(rhs.dtype)


def _closed_sets(rows: Any, columns: Any, weights: Any, *, size: int) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    moves = _on_host(rows, columns, weights, size).tocoo()
    count, label = connected_components(moves, connection="strong")
    leaking = label[moves.row][label[moves.row] != label[moves.col]]
    return np.asarray(count - np.unique(leaking).size, np.int32)
