"""The mode of a log density and the curvature there, where some points have zero density.

SciPy's and optax's line searches give up at such a point, or at the tiny jumps that a grid leaves in a likelihood.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxhet.calibration.problem import Matrix, Vector

_MAX_STEPS = 500
_LONGEST_STEP = 2.0  # in units of the scale that the search is given
_SMALLEST_GAIN = 1e-11
_NUDGE = 0.1  # in standard deviations: long enough to span the kinks of a grid


class Point(NamedTuple):
    """`value` is minus infinity where the density or its gradient is not finite."""

    position: Vector
    value: float
    gradient: Vector


Evaluate = Callable[[Vector], Point]


def climb(evaluate: Evaluate, point: Point, root: Matrix) -> tuple[Point, Matrix]:
    """BFGS with backtracking from the inverse curvature `root root'`: the best point, and the last such matrix."""
    inverse = first = root @ root.T
    for _ in range(_MAX_STEPS):
        if point.gradient @ inverse @ point.gradient < _SMALLEST_GAIN:
            break
        better, walled = _backtrack(evaluate, point, inverse @ point.gradient, root)
        if better is None and walled:
            better = next(_along_the_edge(evaluate, point, first, root), None)
        if better is None:
            break
        move = better.position - point.position
        turn = point.gradient - better.gradient
        point = better
        if (bend := move @ turn) > 0:
            projection = np.eye(move.size) - np.outer(move, turn) / bend
            inverse = projection @ inverse @ projection.T + np.outer(move, move) / bend
    return point, inverse


def _backtrack(evaluate: Evaluate, point: Point, step: Vector, root: Matrix) -> tuple[Point | None, bool]:
    """A better point along `step`, if there is one, and whether a trial had zero density."""
    step = step / max(1, np.linalg.norm(np.linalg.solve(root, step)) / _LONGEST_STEP)
    walled = False
    least = 0.0
    while (promise := point.gradient @ step) > least:
        trial = evaluate(point.position + step)
        if trial.value > point.value + 1e-4 * promise:  # Armijo's condition
            return trial, walled
        step = step / 3
        walled |= trial.value == -np.inf
        least = 1e-5  # after the first trial, a gain this small is not worth the search
    return None, walled


def _along_the_edge(evaluate: Evaluate, point: Point, first: Matrix, root: Matrix) -> Iterator[Point]:
    """Better points by steepest ascent, and then in one coordinate at a time, for when a region's edge bars the way."""
    for step in (first @ point.gradient, *np.diag(np.diag(first) * point.gradient)):
        if (better := _backtrack(evaluate, point, step, root)[0]) is not None:
            yield better


class Curvature(NamedTuple):
    """A normal approximation, whose covariance is `root root'`."""

    root: Matrix
    concave: bool
    """Whether the density curves down in every direction. If not, `root` is only fit to start a sampler."""
    outside: Vector | None
    """A point close by with zero density, if one was met."""


def curvature(evaluate: Evaluate, point: Point, inverse: Matrix, widest: Matrix) -> Curvature:
    """Minus the inverse Hessian, by central differences of exact gradients along the axes of the guess `inverse`.

    That needs no second compilation. It is repeated along the new axes until they agree with the old.
    """
    try:
        root = np.linalg.cholesky(inverse)
    except np.linalg.LinAlgError:
        root = widest
    concave = False
    outside = None
    for _ in range(4):
        rows = []
        outside = None
        for axis in _NUDGE * root.T:
            sides = [evaluate(point.position + sign * axis) for sign in (-1, 1)]
            inside = [side.value > -np.inf for side in sides]
            outside = next((side.position for side, ok in zip(sides, inside, strict=True) if not ok), outside)
            low, high = (side.gradient if ok else point.gradient for side, ok in zip(sides, inside, strict=True))
            rows.append((low - high) @ root / (_NUDGE * max(sum(inside), 1)))
        bends, axes = np.linalg.eigh((np.array(rows) + np.array(rows).T) / 2)
        # Where the density is flat, the spread is cut to a few times the priors'.
        least = np.sum(np.linalg.solve(widest, root @ axes) ** 2, axis=0) / 100**2
        concave = bool(np.all(bends > least))
        root = root @ axes / np.sqrt(np.where(bends > least, bends, np.maximum(np.abs(bends), 100**2 * least)))
        if np.all((bends > 1 / 4) & (bends < 4)):
            break
    return Curvature(root, concave, outside)
