"""A calibration's inputs, checked and laid out as vectors: minimise g' W g over a box, with g = moments - targets."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxhet.core.parameters import unflat
from jaxhet.core.status import unknown_name
from jaxhet.core.tracing import entry_names

Vector = Float[np.ndarray, " _"]
Matrix = Float[np.ndarray, "_ _"]
Mask = Bool[np.ndarray, " _"]
Values = Mapping[str, ArrayLike | Sequence[float]]
Bounds = Mapping[str, tuple[Any, Any]]

# A relative step, wide enough to span the lumps of a distribution and narrow enough for a discount factor.
_DIFFERENCE = 0.005


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where named scalars and arrays lie in one vector, in the order that the user gave them."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, values: Values, kind: str) -> "Layout":
        if not isinstance(values, Mapping) or not values:
            raise ValueError(f"Give at least one {kind}, as a dict from names to numbers; got {values!r}.")
        return cls(tuple(values), tuple(np.shape(value) for value in values.values()))

    @property
    def labels(self) -> list[str]:
        return [label for pair in zip(self.names, self.shapes, strict=True) for label in entry_names(*pair)]

    def join(self, values: Values, kind: str, default: float | None = None) -> Vector:
        """One vector from a dict. A scalar stands for every entry of its array, and `default` for a missing name."""
        for name in values:
            if name not in self.names:
                raise ValueError(unknown_name(f"name in the {kind}", name, self.names))
        parts = []
        for name, shape in zip(self.names, self.shapes, strict=True):
            value = values.get(name, default)
            if value is None:
                raise ValueError(f"{name!r} is missing from the {kind}.")
            try:
                parts.append(np.broadcast_to(np.asarray(value, float), shape).ravel())
            except (TypeError, ValueError):
                wanted = f"numbers of shape {shape}" if shape else "a number"
                raise ValueError(f"In the {kind}, {name!r} must be {wanted}; got {value!r}.") from None
            if np.isnan(parts[-1]).any():
                raise ValueError(f"In the {kind}, {name!r} is NaN.")
        return np.concatenate(parts)

    def split(self, array: Any) -> dict[str, Any]:
        """A dict from the last axis of a NumPy or JAX array. NumPy's single entries become scalars."""
        like = dict(zip(self.names, map(np.empty, self.shapes), strict=True))
        return {name: part[()] for name, part in unflat(array, like).items()}

    def split_matrix(self, matrix: Matrix, columns: "Layout") -> dict[str, dict[str, Any]]:
        """`blocks[row name][column name]`, each of shape `row shape + column shape`."""
        return {name: columns.split(np.moveaxis(rows, 0, -1)) for name, rows in self.split(matrix.T).items()}


@dataclasses.dataclass(frozen=True)
class Point:
    """The model at one vector of parameters. `residual` and `slopes` are the gaps and the Jacobian, weighted."""

    parameters: Vector
    moments: Vector
    jacobian: Matrix
    residual: Vector
    slopes: Matrix
    by_differences: bool = False
    """Whether some entries of the Jacobian are differences, because their derivatives are NaN."""

    @property
    def loss(self) -> float:
        """g' W g, or infinity where the model has no solution or no derivative."""
        with np.errstate(over="ignore"):
            loss = float(self.residual @ self.residual)
        return loss if math.isfinite(loss) and np.isfinite(self.slopes).all() else math.inf

    @property
    def gradient(self) -> Vector:
        return 2 * self.slopes.T @ self.residual


@dataclasses.dataclass(frozen=True)
class Problem:
    """`root` is a square root of the weighting matrix, W = root' root, with one row for each target that counts."""

    parameters: Layout
    moments: Layout
    starts: Matrix
    targets: Vector
    lower: Vector
    upper: Vector
    root: Matrix
    covariance: Matrix | None
    tolerance: float

    def point(self, parameters: Vector, moments: Vector, jacobian: Matrix) -> Point:
        with np.errstate(invalid="ignore", over="ignore"):
            return Point(parameters, moments, jacobian, self.root @ (moments - self.targets), self.root @ jacobian)

    def with_differences(self, point: Point, solve: Callable[[Vector], Point]) -> Point:
        """`point`, with a difference wherever a moment has a value but its derivative is NaN, as a share's may be."""
        missing = np.isnan(point.jacobian)
        if not missing.any() or not np.isfinite(point.moments).all():
            return point
        jacobian = point.jacobian.copy()
        steps = np.diag(_DIFFERENCE * self.sizes(point.parameters))
        for column in np.flatnonzero(missing.any(axis=0)):
            ends = (solve(np.clip(point.parameters + side * steps[column], self.lower, self.upper)) for side in (1, -1))
            high, low = (end if np.isfinite(end.moments).all() else point for end in ends)
            width = (high.parameters - low.parameters)[column] or np.nan
            rows = missing[:, column]
            jacobian[rows, column] = (high.moments - low.moments)[rows] / width
        return dataclasses.replace(self.point(point.parameters, point.moments, jacobian), by_differences=True)

    def sizes(self, parameters: Vector) -> Vector:
        """A unit for each parameter: its magnitude, kept from vanishing as it nears zero by that of its start."""
        start = np.median(np.abs(self.starts), axis=0)
        return np.maximum(np.abs(parameters), np.where(start > 0, 0.1 * start, 1.0))

    def elasticities(self, point: Point) -> tuple[Matrix, Vector]:
        """The Jacobian free of units, and the unit of each moment: its size, or that of its slopes if larger."""
        slopes = point.jacobian * self.sizes(point.parameters)
        unit = np.maximum(np.abs(point.moments), np.linalg.norm(slopes, axis=1))
        unit = np.where(unit > 0, unit, 1.0)
        return slopes / unit[:, None], unit

    def missed(self, point: Point) -> Mask:
        """Which targets, of those with any weight, are off by more than the tolerance.

        It is relative to the target plus, so that a target may be zero, what the parameters move the moment by.
        """
        reach = np.minimum(np.abs(point.jacobian) @ self.sizes(point.parameters), 1.0)
        close = np.abs(point.moments - self.targets) <= self.tolerance * (np.abs(self.targets) + reach)
        return ~close & self.root.any(axis=0)

    def held(self, point: Point) -> Mask:
        """Which parameters sit on a bound that the loss pushes them against."""
        x = point.parameters
        return ((x <= self.lower) & (point.gradient > 0)) | ((x >= self.upper) & (point.gradient < 0))


def pose(
    start: Values | Sequence[Values],
    targets: Values,
    bounds: Bounds | None,
    weights: Values | ArrayLike | None,
    covariance: Values | ArrayLike | None,
    tolerance: float,
) -> Problem:
    """Check the arguments of `calibrate`."""
    starts: list[Any] = list(start) if isinstance(start, list | tuple) and start else [start]
    parameters = Layout.of(starts[0], "parameter")
    moments = Layout.of(targets, "target")
    points = np.stack([parameters.join(one, "start") for one in starts])
    goal = moments.join(targets, "targets")
    if not (np.isfinite(points).all() and np.isfinite(goal).all()):
        raise ValueError("Starting values and targets must be finite.")
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1; got {tolerance}.")
    lower, upper = _box(parameters, bounds or {}, points)

    spread = None if covariance is None else _matrix(covariance, moments, "covariance", None)
    root = np.eye(goal.size) if weights is None else _square_root(_matrix(weights, moments, "weights", 1.0), "weights")
    if not root.size:
        raise ValueError("Every weight is zero, so there is nothing to fit.")
    if spread is not None:
        factor = _square_root(spread, "covariance")
        if weights is None and len(factor) < goal.size:
            raise ValueError("The covariance is singular, so its inverse cannot weight the targets. Pass weights=.")
        root = np.linalg.inv(factor).T if weights is None else root
    return Problem(parameters, moments, points, goal, lower, upper, root, spread, tolerance)


def _box(parameters: Layout, bounds: Bounds, starts: Matrix) -> tuple[Vector, Vector]:
    lows = {}
    highs = {}
    for name, pair in bounds.items():
        try:
            low, high = pair
        except (TypeError, ValueError):
            raise ValueError(f"The bounds of {name!r} must be a pair (lower, upper); got {pair!r}.") from None
        lows[name] = -np.inf if low is None else low
        highs[name] = np.inf if high is None else high
    lower = parameters.join(lows, "bounds", -np.inf)
    upper = parameters.join(highs, "bounds", np.inf)
    for label, low, high, values in zip(parameters.labels, lower, upper, starts.T, strict=True):
        if not low < high:
            raise ValueError(f"The lower bound of {label}, {low:g}, must be below its upper bound, {high:g}.")
        for value in values[(values < low) | (values > high)]:
            raise ValueError(f"{label} starts at {value:g}, outside its bounds ({low:g}, {high:g}). Move the start.")
    return lower, upper


def _matrix(given: Values | ArrayLike, moments: Layout, kind: str, default: float | None) -> Matrix:
    """A matrix over the targets, from itself or from its diagonal by name."""
    if isinstance(given, Mapping):
        return np.diag(moments.join(given, kind, default))
    matrix = np.asarray(given, float)
    size = len(moments.labels)
    if matrix.shape != (size, size):
        raise ValueError(
            f"The {kind} must be a dict by target, or a {size} x {size} matrix in the order "
            f"{', '.join(moments.labels)}; got shape {matrix.shape}."
        )
    return matrix


def _square_root(matrix: Matrix, kind: str) -> Matrix:
    """R of full row rank with R' R = matrix. It works on correlations, so that the targets' units do not matter."""
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        raise ValueError(f"The {kind} must be finite, with no negative entry on the diagonal.")
    scale = np.sqrt(np.diag(matrix))
    unit = np.where(scale > 0, scale, 1.0)
    correlation = matrix / np.outer(unit, unit)
    values, vectors = np.linalg.eigh(correlation)
    if np.abs(correlation - correlation.T).max() > 1e-6 or values[0] < -1e-8:
        raise ValueError(f"The matrix of the {kind} must be symmetric and positive semi-definite.")
    keep = values > 1e-13 * values[-1]
    return (vectors[:, keep] * np.sqrt(values[keep])).T * scale
