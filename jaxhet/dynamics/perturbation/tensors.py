"""Linear algebra for Taylor coefficients: symmetric storage, geometric sums, and the subspace that shocks reach."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhet.core.status import SolveError, Status

_MAX_DOUBLINGS = 40
_ENTRIES_AT_ONCE = 2_000_000


class Monomials(NamedTuple):
    """The distinct entries of a symmetric tensor, which are all that is computed or stored."""

    factors: Int[np.ndarray, "degree entries"]  # the indices of each entry, in increasing order
    position: Int[np.ndarray, "..."]  # packed[..., position] is the whole tensor
    repeats: Int[np.ndarray, " entries"]  # how often each entry occurs in the whole tensor


@functools.lru_cache(maxsize=8)
def monomials(size: int, degree: int) -> Monomials:
    factors = np.array(list(itertools.combinations_with_replacement(range(size), degree))).T
    position = np.empty((size,) * degree, int)
    for order in itertools.permutations(factors):
        position[order] = np.arange(factors.shape[1])
    return Monomials(factors, position, np.bincount(position.ravel()))


def substitute(tensor: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """The multilinear map (a, b, ...) -> tensor(P a, Q b, ...) for matrices (P, Q, ...). Axis 0 is its value."""
    for matrix in matrices:
        tensor = np.tensordot(tensor, matrix, axes=(1, 0))
    return tensor


def substitute_packed(packed: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """`substitute` for a packed symmetric tensor and one repeated matrix. It unpacks a few rows at a time."""
    entries = monomials(len(matrices[0]), len(matrices))
    chunks = np.array_split(packed, math.ceil(len(packed) * entries.position.size / _ENTRIES_AT_ONCE))
    return np.concatenate([substitute(rows[:, entries.position], matrices)[:, *entries.factors] for rows in chunks])


def geometric_sum(
    first: np.ndarray,
    left: np.ndarray,
    right: Sequence[np.ndarray],
    apply: Callable[[np.ndarray, Sequence[np.ndarray]], np.ndarray] = substitute,
) -> np.ndarray:
    """The solution of X = first + left X (right[0] x right[1] x ...), without forming the Kronecker product.

    Each step doubles the number of terms of the series that have been summed.
    """
    total = first
    for _ in range(_MAX_DOUBLINGS):
        rest = np.tensordot(left, apply(total, right), axes=1)
        total = total + rest
        # What is still missing is about the square of this share.
        if np.abs(rest).max(initial=0) <= 1e-10 * np.abs(total).max(initial=0) < np.inf:
            return total
        left = _square(left)
        right = [_square(matrix) for matrix in right]
    raise SolveError(
        "The higher-order terms do not converge: the economy is too close to having no stable solution, or a "
        "condition or output has no finite derivative at the steady state. Try a lower order.",
        Status.NO_STABLE_SOLUTION,
    )


def reached_subspace(
    transition: Float[np.ndarray, "x x"], impulses: Float[np.ndarray, "x k"], whole: int, tolerance: float
) -> Float[np.ndarray, "x rank"]:
    """Orthonormal directions that hold the paths `transition^t impulses`, up to a relative `tolerance`.

    The first `whole` coordinates are kept as they are. The rest are the leading singular vectors of those paths.
    """
    size = len(transition)
    if whole == size:
        return np.eye(size)
    paths = impulses
    for _ in range(_MAX_DOUBLINGS):
        directions, lengths, _ = np.linalg.svd(paths, full_matrices=False)
        paths = (directions * lengths)[:, lengths > 1e-4 * tolerance * lengths[0]]
        later = transition @ paths
        paths = np.hstack([paths, later])
        transition = _square(transition)
        if np.linalg.norm(later) <= 1e-2 * tolerance * lengths[0]:
            break
    directions, lengths, _ = np.linalg.svd(paths[whole:], full_matrices=False)
    directions = directions[:, lengths > tolerance * lengths.max(initial=0)]
    basis = np.zeros((size, whole + directions.shape[1]))
    basis[:whole, :whole] = np.eye(whole)
    basis[whole:, whole:] = directions
    return basis


def _square(matrix: np.ndarray) -> np.ndarray:
    """Entries near underflow are dropped, because a processor multiplies subnormal numbers very slowly."""
    product = matrix @ matrix
    return np.where(np.abs(product) < 1e-100, 0, product)
