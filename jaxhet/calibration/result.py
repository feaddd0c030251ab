"""The result of a calibration: the verdict on it, identification, sensitivity and sampling error."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxhet.calibration.levenberg_marquardt import Ending, Stop
from jaxhet.calibration.problem import Mask, Matrix, Point, Problem
from jaxhet.core.display import format_table
from jaxhet.core.status import SolveError, Status
from jaxhet.core.tracing import Function, entry_names, why_it_fails


class CalibrationWarning(UserWarning):
    """The targets were not reached, or they do not identify every parameter."""


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The best point that `calibrate` found. Values are NumPy scalars and arrays, by name.

    Attributes:
        parameters: The estimates.
        moments: The targeted moments at the estimates.
        targets: What they were to be.
        loss: g' W g. Under the default weights with a `covariance`, this is Hansen's J statistic.
        status: `OK` if the targets are met or, when they outnumber the parameters, at an identified interior minimum.
        message: Why the status is not `OK`; empty if it is.
        reached: Whether every target is met, to the tolerance.
        jacobian: `jacobian[moment][parameter]`, exact.
        sensitivity: `sensitivity[parameter][moment]`: the change in an estimate for a unit change in a target.
        covariance: Of the estimates, in the order of `start`. None unless that of the targets was given.
        standard_errors: Likewise. NaN for a parameter that is on a bound or is not identified.
        unidentified: Parameters that can move, alone or together, with no first-order effect on the targets.
        at_bounds: Parameters that a bound holds back.
        solves: How many times the model was solved, counting a batch of starts once.
        starts: The fit from each start, if there were several.
    """

    parameters: dict[str, Any]
    moments: dict[str, Any]
    targets: dict[str, Any]
    loss: float
    status: Status
    message: str
    reached: bool
    jacobian: dict[str, dict[str, Any]]
    sensitivity: dict[str, dict[str, Any]]
    covariance: Matrix | None
    standard_errors: dict[str, Any] | None
    unidentified: tuple[str, ...]
    at_bounds: tuple[str, ...]
    solves: int
    starts: tuple["Fit", ...] = ()

    @property
    def ok(self) -> bool:
        return self.status == Status.OK

    @property
    def identification_warning(self) -> str:
        """The warning that names the parameters which the targets do not identify; empty if they identify all."""
        if not self.unidentified:
            return ""
        return (
            f"The targets do not identify {', '.join(self.unidentified)}: other values nearby fit as well. "
            "Add a target that responds to them, or hold some of them fixed."
        )

    def __repr__(self) -> str:
        estimates = entries(self.parameters)
        notes = dict.fromkeys(self.unidentified, "not identified") | dict.fromkeys(self.at_bounds, "on a bound")
        columns: dict[str, Iterable[object]] = {"parameter": estimates.keys(), "estimate": estimates.values()}
        columns |= {"std. error": entries(self.standard_errors).values()} if self.standard_errors else {}
        columns[""] = [notes.get(name, "") for name in estimates]
        targets = entries(self.targets)
        moments = [[name, targets[name], x, f"{x - targets[name]:.2g}"] for name, x in entries(self.moments).items()]
        compromise = "best fit; the targets outnumber the parameters and are not all met"
        title = self.status.name if not self.ok else "targets met" if self.reached else compromise
        starts = f" from {len(self.starts)} starts" if self.starts else ""
        parts = [
            f"Calibration: {title} (loss {self.loss:.3g}, {self.solves} solves{starts})",
            format_table(list(columns), list(zip(*columns.values(), strict=True))),
            format_table(["moment", "target", "fitted", "gap"], moments),
            self.message,
            self.identification_warning,
        ]
        return "\n\n".join(filter(None, parts))


class FitError(SolveError):
    """A calibration that could not start or did not converge. `fit` holds the best point found."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.message, fit.status)
        self.fit = fit

    def __reduce__(self) -> tuple[Any, ...]:
        return FitError, (self.fit,)


def entries(values: Mapping[str, Any]) -> dict[str, float]:
    """Scalars by label: `{"beta": [0.9, 1]}` gives `{"beta[0]": 0.9, "beta[1]": 1}`."""
    labels = (label for name, value in values.items() for label in entry_names(name, np.shape(value)))
    return dict(zip(labels, (float(x) for value in values.values() for x in np.ravel(value)), strict=True))


def describe(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{label} = {value:.8g}" for label, value in entries(parameters).items())


def judge(problem: Problem, ending: Ending, solves: int, moments_of: Function) -> Fit:
    """Turn the end of a search into a result."""
    point = ending.point
    labels = np.array(problem.parameters.labels)
    reached = math.isfinite(point.loss) and not problem.missed(point).any()
    if math.isfinite(point.loss):
        held = problem.held(point) & (not reached)
        loose, rank = _unidentified(problem, point)
        sensitivity = _sensitivity(problem, point, held, loose, rank)
    else:
        held = loose = np.zeros(labels.size, bool)
        sensitivity = np.full(point.jacobian.T.shape, np.nan)
    bread = np.where(held[:, None], np.nan, sensitivity)  # an estimate on a bound is not normally distributed
    covariance = None if problem.covariance is None else bread @ problem.covariance @ bread.T
    compromise = len(problem.root) > labels.size and not (held | loose).any()
    ok = reached or (compromise and ending.stop is Stop.MINIMUM)
    at_bounds = tuple(labels[held].tolist())
    status, message = (Status.OK, "") if ok else _failure(problem, ending, at_bounds, compromise, moments_of)
    return Fit(
        parameters=problem.parameters.split(point.parameters),
        moments=problem.moments.split(point.moments),
        targets=problem.moments.split(problem.targets),
        loss=point.loss,
        status=status,
        message=message,
        reached=reached,
        jacobian=problem.moments.split_matrix(point.jacobian, problem.parameters),
        sensitivity=problem.parameters.split_matrix(sensitivity, problem.moments),
        covariance=covariance,
        standard_errors=None if covariance is None else problem.parameters.split(np.sqrt(np.diag(covariance))),
        unidentified=tuple(labels[loose].tolist()),
        at_bounds=at_bounds,
        solves=solves,
    )


def _unidentified(problem: Problem, point: Point) -> tuple[Mask, int]:
    """Which parameters can move, alone or together, with no effect on the targets; and the rank of the Jacobian.

    The test is on elasticities, so units do not matter. A singular value below a tenth of the tolerance is zero.
    """
    elasticities, unit = problem.elasticities(point)
    if len(problem.root) < len(unit):  # keep only the combinations of moments that have weight
        elasticities = np.linalg.qr((problem.root * unit).T)[0].T @ elasticities
    _, singular, right = np.linalg.svd(elasticities)
    rank = int((singular > min(problem.tolerance, 1e-4) / 10).sum())
    return np.linalg.norm(right[rank:], axis=0) > 1e-4, rank


def _sensitivity(problem: Problem, point: Point, held: Mask, loose: Mask, rank: int) -> Matrix:
    """d estimates / d targets = (J' W J)^-1 J' W, for the parameters that no bound holds; zero for those it does.

    This is the measure of Andrews, Gentzkow and Shapiro (2017). It omits the curvature of the moments, which
    matters only where the gaps are large. Rows of the `loose` parameters, which are not identified, are NaN.
    """
    norms = np.linalg.norm(point.slopes, axis=0)
    unit = np.where(loose | (norms == 0), problem.sizes(point.parameters), 1 / np.where(norms > 0, norms, 1.0))
    left, singular, right = np.linalg.svd((point.slopes * unit)[:, ~held], full_matrices=False)
    keep = (np.arange(singular.size) < rank) & (singular > 0)
    result = np.zeros(point.jacobian.T.shape)
    result[~held] = unit[~held, None] * (right[keep].T / singular[keep]) @ left[:, keep].T @ problem.root
    result[loose & ~held] = np.nan
    return result


def _failure(
    problem: Problem, ending: Ending, held: tuple[str, ...], compromise: bool, moments_of: Function
) -> tuple[Status, str]:
    point = ending.point
    labels = np.array(problem.moments.labels)
    parameters = problem.parameters.split(point.parameters)
    where = describe(parameters)
    if ending.stop is Stop.NO_START:
        what = "derivative" if np.isfinite(point.moments).all() else "value"
        finite = np.isfinite(point.moments) if what == "value" else np.isfinite(point.jacobian).all(axis=1)
        names = ", ".join(labels[~finite]) or "the loss"
        jumps = " If savings jump, see the population's derivative_status." if what == "derivative" else ""
        unexplained = Status.NOT_FINITE, f"The {what} of {names} is not finite.{jumps}"
        status, why = why_it_fails(moments_of, parameters) or unexplained
        remedy = "Start elsewhere, or from several points."
        return status, f"The model has no solution at the start ({where}). {why} {remedy}"

    missed = np.flatnonzero(problem.missed(point))
    gaps = "; ".join(f"{labels[i]} is {point.moments[i]:.7g} against {problem.targets[i]:.7g}" for i in missed[:5])
    best = f"At the best point found ({where}), {gaps}{'; ...' if missed.size > 5 else ''}."
    if ending.stop is Stop.OUT_OF_STEPS:
        return Status.FIT_NOT_CONVERGED, f"The search ran out of steps. {best} Raise max_steps, or restart from there."
    if ending.stop is Stop.STALLED and compromise:
        return Status.FIT_NOT_CONVERGED, (
            f"The search stalled where the derivatives still promise a better fit. {best} "
            "A moment has a kink or a jump here: use a finer grid or a smoother moment."
        )
    if ending.infeasible is not None:
        reason = why_it_fails(moments_of, problem.parameters.split(ending.infeasible))
        why = f"The model has no solution just beyond it{': ' + reason[1] if reason else '.'}"
    elif held:
        why = f"The bounds hold back {', '.join(held)}: widen them, or free another parameter."
    else:
        why = "No point nearby fits better: try other starts, or free another parameter."
    return Status.TARGETS_NOT_REACHED, f"The targets cannot be reached. {best} {why}"
