"""The stable solution of a linear rational-expectations model, or the reason that there is not exactly one."""

import numpy as np
from jaxtyping import Float

from jaxhet.core.status import SolveError, Status

# Newton's iteration doubles a root's distance from the unit circle at each step, so this resolves about 1e-9.
_MAX_STEPS = 28
# Scalings that gather eigenvalues between 1 and 1000, those of roots between 0 and 0.998, in three steps.
_SCALES = (1 / 32, 1 / 4, 0.7)


def saddle_path(
    lead: Float[np.ndarray, "n n"], current: Float[np.ndarray, "n n"], states: int
) -> Float[np.ndarray, "n-states states"]:
    """The matrix g such that y = g x is the only bounded solution of `lead (x', y') + current (x, y) = 0`.

    The first `states` variables, x, are predetermined. The map from a root z to (z + 1) / (z - 1) sends stable roots
    to the left half-plane, so the matrix sign function counts them (its trace) and spans them (the kernel of sign + I).
    It takes about ten inversions, which is many times faster than a QZ decomposition of the same size.
    """
    from scipy.linalg import qr_multiply, solve_triangular

    sign = _matrix_sign(lead, current)
    size = len(sign)
    stable = round((size - np.trace(sign)) / 2)
    if stable > states:
        raise SolveError(
            f"The economy has many stable solutions: {stable - states} more stable root(s) than predetermined "
            "variables. Something must pin down expectations, such as a policy rule that is neither too weak nor too "
            "strong.",
            Status.MANY_STABLE_SOLUTIONS,
        )
    if stable < states:
        raise SolveError(
            f"The economy has no stable solution: {states - stable} fewer stable root(s) than predetermined variables. "
            "Look for a stock that nothing brings back, such as debt to which taxes respond too little.",
            Status.NO_STABLE_SOLUTION,
        )
    sign[np.diag_indices(size)] += 1
    projected, triangle = qr_multiply(sign[:, states:], -sign[:, :states].T, mode="right")  # pyright: ignore
    pivots = np.abs(np.diag(triangle))
    if pivots.min() < 1e-10 * max(pivots.max(), 1):
        raise SolveError(
            "The economy has no stable solution: the number of unstable roots is right, but one of them belongs to "
            "a predetermined variable that no forward-looking variable can offset. Check the timing of the conditions.",
            Status.NO_STABLE_SOLUTION,
        )
    return solve_triangular(triangle, projected.T)


def _matrix_sign(lead: Float[np.ndarray, "n n"], current: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Newton's iteration Z -> (Z + inv(Z)) / 2 (Roberts 1980), from the Cayley transform of the pencil."""
    try:
        sign = np.linalg.solve(current + lead, current - lead)
        for step in range(_MAX_STEPS):
            sign *= _SCALES[step] if step < len(_SCALES) else 1
            change = (np.linalg.inv(sign) - sign) / 2
            sign += change
            # Convergence is quadratic: the error that is left is the square of this change.
            if step >= len(_SCALES) and np.abs(change).max() < 1e-7 * np.abs(sign).max():
                return sign
    except np.linalg.LinAlgError:
        pass
    raise SolveError(
        "The economy has no stable solution that can be told apart from its neighbours: it has a root on the unit "
        "circle, or a condition that the others imply. Remove the random walk or the redundant condition.",
        Status.NO_STABLE_SOLUTION,
    )
