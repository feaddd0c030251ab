"""`calibrate`: minimum-distance estimation on exact derivatives."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxhet.calibration.levenberg_marquardt import Search, follow_optimizer, levenberg_marquardt, run_together
from jaxhet.calibration.problem import Bounds, Layout, Matrix, Point, Problem, Values, Vector, pose
from jaxhet.calibration.result import CalibrationWarning, Fit, FitError, judge
from jaxhet.core.display import progress_bar
from jaxhet.core.parameters import flat, whole_number
from jaxhet.core.status import Status, unknown_name
from jaxhet.core.tracing import Function, Program, require_concrete, trace
from jaxhet.runtime.devices import on_cpu
from jaxhet.runtime.jit import jit
from jaxhet.sweeps.chunks import map_rows

if TYPE_CHECKING:
    import optax

_BY_DIFFERENCES = (
    "Some moments have no derivative at the fit, so their slopes are differences. The Jacobian, the sensitivities and "
    "the standard errors are then only rough. Use a smooth weight in place of a sharp condition to get exact ones."
)


def calibrate(
    moments_of: Function,
    start: Values | Sequence[Values],
    targets: Values,
    *,
    bounds: Bounds | None = None,
    weights: Values | ArrayLike | None = None,
    covariance: Values | ArrayLike | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Fit:
    """Find the parameters that minimise g' W g, where g = moments_of(parameters) - targets.

    Targets out of reach are a finding, not an error: the best point is returned, with `ok` false and a warning.
    It loops in Python around one compiled solve, so it cannot itself run under `jit`, `vmap` or `grad`.

    Args:
        moments_of: From a dict of parameters to a dict of moments, each a scalar or an array. It must work under
            `jit`. A NaN makes the search step back, and a derivative that is NaN is replaced by a difference.
        start: The parameters to fit, with their starting values. A list of such dicts is searched as one batch.
        targets: The moments to match, by name. Other moments are ignored.
        bounds: `(lower, upper)` by parameter, ends included; None leaves a side open.
        weights: W: its diagonal by target (1 where left out), or a matrix in the order of `targets`.
            The default is the inverse of `covariance` if that is given, and otherwise the identity.
        covariance: The sampling covariance of the targets, for standard errors: variances by target, or a matrix.
        optimizer: Any optax optimiser, in place of Levenberg-Marquardt.
        tolerance: The relative gap within which a target counts as met: 1e-6, or 1e-3 in float32.
        max_steps: The most trial points from each start: 300, or 5000 with an optimiser.
        progress: Whether to show progress. By default, only on a terminal.
        throw: Whether to raise `FitError` if the model fails at every start, or the search does not converge.

    Returns:
        The best point found, with its Jacobian, sensitivities and any standard errors.
    """
    require_concrete((start, targets, bounds, weights, covariance))
    if tolerance is None:
        tolerance = 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-3
    if max_steps is None:
        max_steps = 300 if optimizer is None else 5000
    max_steps = whole_number("max_steps", max_steps)
    problem = pose(start, targets, bounds, weights, covariance, tolerance)

    with progress_bar("Calibrating", None, progress) as report:
        program = trace(moments_of, problem.parameters.split(jnp.asarray(problem.starts[0])), problem.parameters.names)
        _check_moments(program.outputs, problem.moments)
        linearise = _compile(program, problem.parameters, problem.moments, not on_cpu())

        def solve(trials: Matrix, wanted: list[int]) -> list[Point]:
            moments, jacobians = jax.device_get(linearise(trials, np.isin(np.arange(len(trials)), wanted)))
            return [problem.point(trials[i].copy(), moments[i].astype(float), jacobians[i]) for i in wanted]

        def solve_one(parameters: Vector) -> Point:
            return solve(np.tile(parameters, (len(problem.starts), 1)), [0])[0]

        def evaluate(trials: Matrix, wanted: list[int]) -> list[Point]:
            return [problem.with_differences(point, solve_one) for point in solve(trials, wanted)]

        search = levenberg_marquardt if optimizer is None else _optax_search(optimizer, moments_of, problem)
        endings, solves = run_together(problem, search, evaluate, max_steps, report)

    fits = tuple(judge(problem, ending, solves, moments_of) for ending in endings)
    best = min(fits, key=lambda fit: (not (fit.ok and fit.reached), fit.loss))
    best = min((fit for fit in fits if fit.loss <= best.loss * (1 + tolerance)), key=lambda fit: not fit.ok)
    fit = dataclasses.replace(best, starts=fits if len(fits) > 1 else ())
    if throw and fit.status not in (Status.OK, Status.TARGETS_NOT_REACHED):
        raise FitError(fit)
    if throw and not fit.ok:
        warnings.warn(fit.message, CalibrationWarning, stacklevel=2)
    if fit.ok and endings[fits.index(best)].point.by_differences:
        warnings.warn(_BY_DIFFERENCES, CalibrationWarning, stacklevel=2)
    if fit.unidentified and (throw or fit.ok):
        warnings.warn(fit.identification_warning, CalibrationWarning, stacklevel=2)
    return fit


def _check_moments(outputs: Any, targets: Layout) -> None:
    if not isinstance(outputs, Mapping):
        raise TypeError(f"The function must return a dict of moments by name, such as {{{targets.names[0]!r}: ...}}.")
    for name, shape in zip(targets.names, targets.shapes, strict=True):
        if name not in outputs:
            raise ValueError(unknown_name("target", name, outputs))
        found = jax.eval_shape(jnp.asarray, outputs[name]).shape
        if found != shape:
            raise ValueError(f"The target {name!r} has shape {shape}, but the function returns shape {found}.")


@functools.lru_cache(maxsize=16)
def _compile(program: Program, parameters: Layout, moments: Layout, vectorize: bool) -> Callable[..., Any]:
    """Moments and their Jacobian at each wanted row of a matrix of parameters."""

    def linearise(vector: Array) -> tuple[Array, Array]:
        values, derivatives = program.replay(parameters.split(vector))

        def row(name: str, size: int) -> Array:
            return jnp.hstack([derivatives[name][parameter].reshape(size, -1) for parameter in parameters.names])

        targeted = {name: jnp.asarray(values[name], float) for name in moments.names}
        return flat(targeted), jnp.vstack([row(name, x.size) for name, x in targeted.items()])

    return jit(functools.partial(map_rows, linearise, vectorize=vectorize))


def _optax_search(
    optimizer: "optax.GradientTransformation", moments_of: Function, problem: Problem
) -> Callable[[Problem, Point], Search]:
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(1e-2); got {optimizer!r}.")
    transformation = optax.with_extra_args_support(optimizer)

    def loss(vector: Array) -> Array:
        """For optimisers with a line search of their own."""
        inside = jnp.where(vector < problem.lower, problem.lower, vector)
        inside = jnp.where(inside > problem.upper, problem.upper, inside)
        moments = moments_of(problem.parameters.split(inside))
        gaps = flat({name: jnp.asarray(moments[name], float) for name in problem.moments.names}) - problem.targets
        return jnp.sum((problem.root @ gaps) ** 2)

    update = jit(functools.partial(transformation.update, value_fn=loss))
    return functools.partial(follow_optimizer, transformation.init, update)
