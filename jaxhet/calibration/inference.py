"""What the Jacobian at a fit says about the estimates: identification, sensitivity and sampling error."""

import numpy as np
from jaxtyping import Bool

from jaxhet.calibration.problem import Matrix, Point, Problem

Mask = Bool[np.ndarray, " n"]


def unidentified(problem: Problem, point: Point) -> tuple[Mask, int]:
    """Which parameters can move, alone or together, with no effect on the targets; and the rank of the Jacobian.

    The test is on elasticities, so units do not matter. A singular value below a tenth of the tolerance is zero.
    """
    elasticities, unit = problem.elasticities(point)
    if len(problem.root) < len(unit):  # keep only the combinations of moments that have weight
        elasticities = np.linalg.qr((problem.root * unit).T)[0].T @ elasticities
    _, singular, right = np.linalg.svd(elasticities)
    rank = int((singular > min(problem.tolerance, 1e-4) / 10).sum())
    return np.linalg.norm(right[rank:], axis=0) > 1e-4, rank


def sensitivity(problem: Problem, point: Point, held: Mask) -> Matrix:
    """d estimates / d targets = (J' W J)^-1 J' W, for the parameters that no bound holds; zero for those it does.

    This is the measure of Andrews, Gentzkow and Shapiro (2017). It omits the curvature of the moments, which
    matters only where the gaps are large. Rows of parameters that are not identified are NaN.
    """
    loose, rank = unidentified(problem, point)
    norms = np.linalg.norm(point.slopes, axis=0)
    unit = np.where(loose | (norms == 0), problem.sizes(point.parameters), 1 / np.where(norms > 0, norms, 1.0))
    left, singular, right = np.linalg.svd((point.slopes * unit)[:, ~held], full_matrices=False)
    keep = (np.arange(singular.size) < rank) & (singular > 0)
    result = np.zeros(point.jacobian.T.shape)
    result[~held] = unit[~held, None] * (right[keep].T / singular[keep]) @ left[:, keep].T @ problem.root
    result[loose & ~held] = np.nan
    return result


def covariance(sensitivities: Matrix, of_targets: Matrix, held: Mask) -> Matrix:
    """The sandwich S V S'. It is NaN for a parameter on a bound, whose estimate is not normally distributed."""
    sensitivities = np.where(held[:, None], np.nan, sensitivities)
    return sensitivities @ of_targets @ sensitivities.T
