"""Searches for the best fit. Each is a generator that yields trial parameters and is sent the model's answer, so that
any number of searches advance together on one batched solve.

Optimistix's Levenberg-Marquardt has no bounds and SciPy's cannot share a batch, hence the one here.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from jaxhet.calibration.problem import Mask, Matrix, Point, Problem, Vector


class Stop(enum.Enum):
    """Why a search ended."""

    MINIMUM = enum.auto()
    STALLED = enum.auto()  # the derivatives promise a gain that no step delivers
    EDGE = enum.auto()  # the model has no solution just beyond
    OUT_OF_STEPS = enum.auto()
    NO_START = enum.auto()


class Ending(NamedTuple):
    """`infeasible` holds, at an edge, nearby parameters at which the model has no solution."""

    stop: Stop
    point: Point
    infeasible: Vector | None = None


Search = Generator[Vector, Point, Ending]


def levenberg_marquardt(problem: Problem, point: Point) -> Search:
    """Approach, then descend. At the edge of the region where the model has a solution, slide along it and retry."""
    point = yield from _approach(problem, point)
    while True:
        ending = yield from _descend(problem, point)
        if ending.infeasible is None:
            return ending
        x = ending.point.parameters
        blocked = np.zeros(point.parameters.size, bool)
        # Ten times the failed step, so that each parameter which leads over the edge crosses it alone.
        probe = np.clip(x + 10 * (ending.infeasible - x), problem.lower, problem.upper)
        for index in range(x.size if x.size > 1 else 0):
            blocked[index] = math.isinf((yield np.where(np.arange(x.size) == index, probe, x)).loss)
        if not blocked.any():
            return ending
        fenced = dataclasses.replace(
            problem,
            lower=np.where(blocked & (probe < x), x, problem.lower),
            upper=np.where(blocked & (probe > x), x, problem.upper),
        )
        point = (yield from _descend(fenced, ending.point)).point
        if point.loss > (1 - 1e-3) * ending.point.loss:
            return ending._replace(point=point)


def _approach(problem: Problem, point: Point) -> Generator[Vector, Point, Point]:
    """Steps of limited relative size, each kept if it shortens the next, even if the loss rises.

    Weakly identified parameters leave the loss a narrow, curved valley, along which a descent must creep. This test
    (Deuflhard's natural monotonicity) does not see the valley, and cuts across it. Returns the best point seen.
    """
    best = point
    radius = 0.25
    for _ in range(40):
        if _at_minimum(problem, point, 0.01 * problem.tolerance):
            break
        x = point.parameters
        scale = 1 / problem.sizes(point.parameters)
        damping = _damping(problem, point, scale, radius)
        aim = _trial(problem, point, scale, damping)
        length = float(np.linalg.norm(scale * (aim - x)))
        if min(length / problem.tolerance, radius / 1e-3) < 1:
            break
        trial = yield aim
        best = min(best, trial, key=lambda point: point.loss)
        radius = length / 2
        if math.isfinite(trial.loss):
            following = _trial(problem, dataclasses.replace(point, residual=trial.residual), scale, damping)
            if trial.loss < point.loss or np.linalg.norm(scale * (following - x)) < length:
                point = trial
                radius = max(2 * length, 0.01)
    return best


def _descend(problem: Problem, point: Point) -> Search:
    """Levenberg-Marquardt as a trust region, with each parameter scaled by its largest slope so far (Moré, 1978)."""
    scale = np.zeros_like(point.parameters)
    radius = math.inf
    while not _at_minimum(problem, point, 0.01 * problem.tolerance):
        scale = np.maximum(scale, np.linalg.norm(point.slopes, axis=0))
        x = point.parameters
        trial = yield _trial(problem, point, scale, _damping(problem, point, scale, radius))
        step = trial.parameters - x
        length = float(np.linalg.norm(scale * step))
        relative = np.abs(step / problem.sizes(x)).max()
        change = point.slopes @ step
        promised = -change @ (2 * point.residual + change)
        gained = point.loss - trial.loss
        if gained < 0.25 * promised or gained <= 0:
            radius = (0.5 if gained > -point.loss else 0.25) * length
        elif gained > 0.75 * promised:
            radius = max(radius, 2 * length)

        if gained > 0:
            point = trial
        elif not problem.missed(point).any():
            break
        elif math.isinf(trial.loss):
            if relative < 100 * problem.tolerance:
                return Ending(Stop.EDGE, point, trial.parameters)
        elif relative < 0.1 * problem.tolerance:
            flat = _steepness(problem, point, scale) < math.sqrt(problem.tolerance)
            return Ending(Stop.MINIMUM if flat else Stop.STALLED, point)
    return Ending(Stop.MINIMUM, point)


def _free(problem: Problem, point: Point) -> Mask:
    """The parameters that a step may move. Scaling would turn a slope that is only rounding error into a long step."""
    matters = point.slopes.any(axis=0) & (np.abs(problem.elasticities(point)[0]).max(axis=0) > 1e-13)
    return matters & ~problem.held(point) & (problem.lower < problem.upper)


def _trial(problem: Problem, point: Point, scale: Vector, damping: float) -> Vector:
    """The minimum, within the bounds, of |residual + slopes step|^2 + damping |scale step|^2, as new parameters."""
    from scipy.optimize import lsq_linear

    x = point.parameters
    norm = math.sqrt(point.loss)
    free = _free(problem, point)
    if not free.any() or norm == 0:
        return x
    # Columns and residual are brought to length one, since the solver's tolerances are absolute.
    columns = np.vstack([point.slopes[:, free], math.sqrt(damping) * np.diag(scale[free])])
    lengths = np.linalg.norm(columns, axis=0)
    unit = norm / lengths
    solution = lsq_linear(
        columns / lengths,
        np.concatenate([-point.residual / norm, np.zeros(free.sum())]),
        ((problem.lower - x)[free] / unit, (problem.upper - x)[free] / unit),
        method="bvls",
    )
    trial = x.copy()
    on_bound = [solution.active_mask < 0, solution.active_mask > 0]
    trial[free] = np.select(on_bound, [problem.lower[free], problem.upper[free]], x[free] + unit * solution.x)
    return np.clip(trial, problem.lower, problem.upper)


def _damping(problem: Problem, point: Point, scale: Vector, radius: float) -> float:
    """The least damping, to within 10%, that keeps |scale step| inside `radius`.

    Its floor keeps rounding errors from moving the parameters in directions that the targets do not see.
    """
    free = _free(problem, point)
    if not free.any():
        return 0.0
    left, singular, _ = np.linalg.svd(point.slopes[:, free] / scale[free], full_matrices=False)
    candidates = singular[0] ** 2 * np.geomspace(1e-20, 1e30, 1200)
    steps = singular * (left.T @ point.residual) / (singular**2 + candidates[:, None])
    return float(candidates[min((np.linalg.norm(steps, axis=1) > radius).sum(), candidates.size - 1)])


def _at_minimum(problem: Problem, point: Point, precision: float) -> bool:
    """Whether an undamped step would gain nothing, or hardly move the parameters once the targets are met."""
    scale = np.linalg.norm(point.slopes, axis=0)
    step = _trial(problem, point, scale, _damping(problem, point, scale, math.inf)) - point.parameters
    if np.linalg.norm(point.slopes @ step) <= precision * math.sqrt(point.loss):
        return True
    return not problem.missed(point).any() and np.abs(step / problem.sizes(point.parameters)).max() <= precision


def _steepness(problem: Problem, point: Point, scale: Vector) -> float:
    """The largest slope of the loss in a free parameter, on a scale from 0 to 1."""
    slope = np.where(problem.held(point), 0.0, point.gradient) / np.where(scale > 0, scale, 1.0)
    return float(np.abs(slope).max() / (2 * math.sqrt(point.loss)))


def follow_optimizer(init: Callable[..., Any], update: Callable[..., Any], problem: Problem, point: Point) -> Search:
    """Take an optimiser's steps, projected on the bounds, and halved for as long as the model has no solution."""
    state = init(point.parameters)
    scale = np.zeros_like(point.parameters)
    while problem.missed(point).any() and point.loss > 0:
        scale = np.maximum(scale, np.linalg.norm(point.slopes, axis=0))
        if _steepness(problem, point, scale) < problem.tolerance:
            break
        x = point.parameters
        gradient = np.where(problem.held(point), 0.0, point.gradient)
        step, state = update(gradient, state, x, value=point.loss, grad=gradient)
        if not np.isfinite(step).all():
            return Ending(Stop.STALLED, point)
        trial = yield np.clip(x + np.asarray(step), problem.lower, problem.upper)
        while math.isinf(trial.loss):
            if np.abs((trial.parameters - x) / problem.sizes(x)).max() < problem.tolerance:
                return Ending(Stop.EDGE, point, trial.parameters)
            trial = yield (x + trial.parameters) / 2
        point = trial
    return Ending(Stop.MINIMUM, point)


def run_together(
    problem: Problem,
    search: Callable[[Problem, Point], Search],
    evaluate: Callable[[Matrix, list[int]], list[Point]],
    max_steps: int,
    report: Callable[[int, str], None],
) -> tuple[list[Ending], int]:
    """Advance one search from each start, in step. Returns how each ended, and the number of batched solves."""
    trials = problem.starts.copy()
    best = evaluate(trials, list(range(len(trials))))
    endings = [Ending(Stop.NO_START, point) for point in best]
    running = {index: search(problem, point) for index, point in enumerate(best) if math.isfinite(point.loss)}
    answers: dict[int, Any] = dict.fromkeys(running)
    steps = 0
    while True:
        for index, answer in answers.items():
            try:
                trials[index] = running[index].send(answer)
                endings[index] = Ending(Stop.OUT_OF_STEPS, best[index])
            except StopIteration as finished:
                endings[index] = finished.value
                del running[index]
        if not running or steps == max_steps:
            return endings, steps + 1
        steps += 1
        answers = dict(zip(running, evaluate(trials, list(running)), strict=True))
        for index, point in answers.items():
            best[index] = min(best[index], point, key=lambda point: point.loss)
        report(steps, f"step {steps}, loss {min(point.loss for point in best):.3e}")
