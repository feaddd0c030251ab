"""`estimate`: the posterior mode, the curvature there, and draws by NUTS."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhet.calibration.problem import Matrix, Values, Vector
from jaxhet.core.display import progress_bar
from jaxhet.core.parameters import as_key, whole_number
from jaxhet.core.status import SolveError, Status, is_concrete
from jaxhet.core.tracing import Function, Program
from jaxhet.estimation.density import LogPosterior, checked_start, entries_at, failure_at, prior_sample, program_of
from jaxhet.estimation.mode import Curvature, Evaluate, Point, climb, curvature
from jaxhet.estimation.nuts import Settings, run_chains
from jaxhet.estimation.priors import Prior
from jaxhet.estimation.result import EstimationWarning, Posterior, diagnose, poor_mixing

_STARTS = 4
_MOST_TRIES = 200
_RIVAL_GAP = 5.0  # another peak matters if its log density is within this of the highest
_ON_BOUND = 0.01  # a mode is on a prior's bound if it is nearer than this share of a typical draw's distance


def estimate(
    log_likelihood_of: Function,
    priors: Mapping[str, Prior],
    *,
    key: PRNGKeyArray | int = 0,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 300,
    start: Values | Sequence[Values] | None = None,
    acceptance: float = 0.8,
    progress: bool | None = None,
) -> Posterior:
    """Find the posterior mode, and draw from the posterior by NUTS, starting from the curvature there.

    Poor mixing, divergences and a doubtful mode each give an `EstimationWarning`. It loops in Python around compiled
    gradients, so it cannot itself run under `jit`, `vmap` or `grad`. It needs NumPyro and ArviZ.

    Args:
        log_likelihood_of: From a dict of parameters to the log likelihood. It must work under `jit` and be
            differentiable. NaN, as from an economy with no solution or no determinacy, counts as zero density.
        priors: A NumPyro distribution for each parameter, such as those of `jaxhet.priors`.
        key: A JAX key or an integer seed.
        draws: How many to keep from each chain. With 0 it stops at the mode.
        chains: They run one after another.
        warmup: The draws that tune each chain, and are dropped.
        start: Where to seek the mode from: a dict of some or all parameters, or a list of such dicts. The default is
            the priors' medians and three draws from the priors.
        acceptance: The acceptance rate that warm-up aims at. A higher one takes shorter steps, and diverges less.
        progress: Whether to show progress. By default, only on a terminal.

    Returns:
        The mode, Laplace's approximation around it, and the draws with their diagnostics.

    Raises:
        SolveError: If the posterior has no density at any start.
    """
    if not is_concrete((key, start)):
        raise TypeError("estimate cannot run under jit, vmap or grad; it compiles the function itself.")
    draws = whole_number("draws", draws)
    chains = whole_number("chains", chains, least=1)
    warmup = whole_number("warmup", warmup)
    if 0 < draws < 8:
        raise SolveError(f"draws must be 0, to stop at the mode, or at least 8, to be diagnosed; got {draws}.")
    if not 0 < acceptance < 1:
        raise SolveError(f"acceptance must lie between 0 and 1; got {acceptance}.")
    density = LogPosterior(log_likelihood_of, priors)
    prior_key, *chain_keys = jax.random.split(as_key(key), 1 + chains)
    sample = prior_sample(density, prior_key)
    low, median, high = np.quantile(sample, [0.16, 0.5, 0.84], axis=0)
    scale = np.diag((high - low) / 2)
    if start is None:
        starts = [median, *sample[:_MOST_TRIES]]
    else:
        given = start if isinstance(start, list | tuple) and start else [start]
        starts = [checked_start(density, one, median) for one in given]  # type: ignore[arg-type]

    with progress_bar("Finding the mode", None, progress) as report:
        program = program_of(density, median)
        compiled, forward = _compile(program, median.size)
        evaluate, natural = (_evaluator(compiled, weight, report) for weight in (0.0, 1.0))
        feasible = (point for point in map(evaluate, starts) if point.value > -np.inf)
        chosen = itertools.islice(feasible, _STARTS if start is None else None)
        peaks = sorted((climb(evaluate, point, scale) for point in chosen), key=lambda peak: -peak[0].value)
        if not peaks:
            raise _no_start(density, starts)
        centre = peaks[0][0]
        bend = curvature(evaluate, *peaks[0], scale)
        mode = climb(natural, natural(centre.position), bend.root)[0]

    doubts = _doubt_of_curvature(density, centre, bend)
    root = np.full_like(bend.root, np.nan) if doubts else bend.root
    slopes = jax.jit(jax.jacfwd(functools.partial(entries_at, density)))
    spread = np.asarray(slopes(centre.position)) @ root
    bounds = _doubt_of_bounds(density, mode, np.asarray(slopes(mode.position)) @ root, spread)
    rivals = _rival(density, evaluate, centre, [point for point, _ in peaks[1:]])
    volume = np.nan if doubts else np.linalg.slogdet(np.sqrt(2 * np.pi) * root)[1]
    posterior = Posterior(
        priors=density.priors,
        mode=density.layout.split(np.asarray(entries_at(density, mode.position))),
        log_density=mode.value,
        standard_errors=density.layout.split(np.linalg.norm(spread, axis=1)),
        covariance=spread @ spread.T,
        log_marginal_likelihood=float(centre.value + volume),
        draws={},
        r_hat={},
        effective_draws={},
        statistics={},
        warnings=(*doubts, *bounds, *rivals),
    )
    if draws:
        settings = Settings(warmup, float(acceptance), forward)
        evaluate = _evaluator(compiled, 0.0, lambda done, note: None)
        with progress_bar("Sampling", chains * (warmup + draws), progress) as report:
            sampled = run_chains(program, evaluate, centre, bend.root, settings, chain_keys, draws, report)
        posterior = _with_draws(posterior, density, evaluate, *sampled)
    for message in posterior.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=2)
    return posterior


@functools.lru_cache(maxsize=8)
def _compile(program: Program, size: int) -> tuple[Callable[..., Any], bool]:
    """The gradient and value of the density less `weight` times its log Jacobian, and whether it is forward mode."""
    density: Any = program.function

    def objective(position: Vector, weight: float) -> Any:
        value = density(position) - weight * density.log_jacobian(position)
        return value, value

    example = np.zeros(size), 0.0
    try:
        return jax.jit(jax.grad(objective, has_aux=True)).lower(*example).compile(), False
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        return jax.jit(jax.jacfwd(objective, has_aux=True)).lower(*example).compile(), True


def _evaluator(compiled: Callable[..., Any], weight: float, report: Callable[[int, str], None]) -> Evaluate:
    best = -np.inf

    def evaluate(position: Vector) -> Point:
        nonlocal best
        gradient, value = jax.device_get(compiled(position, weight))
        value = float(value) if np.isfinite(value) and np.isfinite(gradient).all() else -np.inf
        best = max(best, value)
        report(0, f"log density {best:.2f}")
        return Point(position, value, gradient)

    return evaluate


def _no_start(density: LogPosterior, starts: Sequence[Vector]) -> SolveError:
    place, error = failure_at(density, starts[0])
    others = f", and at {len(starts) - 1} other points" if len(starts) > 1 else ""
    why = error or "The log likelihood or its gradient is not finite."
    message = f"The posterior has no density at the start ({place}){others}. {why} Give a start= where it has."
    return SolveError(message, Status.NOT_FINITE if error is None else error.status)


def _edge(density: LogPosterior, outside: Vector) -> str:
    place, error = failure_at(density, outside)
    why = error or "The log likelihood or its gradient is not finite there."
    return f"points of zero density, such as {place}. {why}"


def _doubt_of_curvature(density: LogPosterior, centre: Point, bend: Curvature) -> list[str]:
    """Why Laplace's approximation does not hold, if it does not."""
    lost = "so there are no standard errors and no marginal likelihood"
    if bend.outside is not None:
        return [f"The mode is on an edge, {lost}. It borders on {_edge(density, bend.outside)}"]
    if not bend.concave or np.linalg.norm(centre.gradient @ bend.root) > 0.5:
        return [
            f"The search ended where the density is flat, rough or still rising, {lost}. Give a start=, a prior that "
            "says more, or a finer grid."
        ]
    return []


def _doubt_of_bounds(density: LogPosterior, mode: Point, spread_at_mode: Matrix, spread: Matrix) -> list[str]:
    """A warning if the mode lies on a bound of a prior, where the map from positions to parameters goes flat."""
    on_bound = np.linalg.norm(spread_at_mode, axis=1) < _ON_BOUND * np.linalg.norm(spread, axis=1)
    entries = zip(density.layout.labels, np.asarray(entries_at(density, mode.position)), on_bound, strict=True)
    places = ", ".join(f"{label} = {value:.4g}" for label, value, is_on in entries if is_on)
    message = (
        f"The mode is on an edge: the bound of the prior, at {places}. The posterior is one-sided there, so the "
        "standard errors and the marginal likelihood are rough. Widen the prior, or describe the posterior by draws."
    )
    return [message] if places else []


def _rival(density: LogPosterior, evaluate: Evaluate, centre: Point, others: Sequence[Point]) -> list[str]:
    """A warning if a search ended nearly as high as the best, beyond a valley that chains would seldom cross."""
    for other in others:
        between = (centre.position + share * (other.position - centre.position) for share in (0.5, 0.25, 0.75))
        if other.value > centre.value - _RIVAL_GAP and any(evaluate(x).value < other.value - 2 for x in between):
            place = density.layout.describe(np.asarray(entries_at(density, other.position)))
            return [
                f"The posterior has another peak, at {place}, whose log density is only "
                f"{centre.value - other.value:.2f} lower. The results may describe the higher peak alone. Choose "
                "between them with the priors, or estimate each with start=."
            ]
    return []


def _with_draws(
    posterior: Posterior,
    density: LogPosterior,
    evaluate: Evaluate,
    positions: Float[np.ndarray, "chains draws n"],
    statistics: dict[str, np.ndarray],
) -> Posterior:
    pooled = positions.reshape(-1, positions.shape[2])
    entries = np.asarray(jax.jit(jax.vmap(functools.partial(entries_at, density)))(pooled))
    entries = entries.reshape(*positions.shape[:2], -1)
    r_hat, effective = diagnose(np.moveaxis(entries, -1, 0))
    doubts = poor_mixing(density.layout, r_hat, effective, len(positions))
    if count := int(np.sum(statistics["diverging"])):
        doubts.append(f"{count} of {len(pooled)} draws diverged. {_cause_of_divergence(density, evaluate, pooled)}")
    return dataclasses.replace(
        posterior,
        draws=density.layout.split(entries),
        r_hat=density.layout.split(r_hat),
        effective_draws=density.layout.split(effective),
        statistics=statistics,
        warnings=(*posterior.warnings, *doubts),
    )


def _cause_of_divergence(density: LogPosterior, evaluate: Evaluate, positions: Matrix) -> str:
    """Looks just past the outermost draws for zero density, which a short grid or horizon would also cause."""
    middle = np.median(positions, axis=0)
    outermost = positions[np.r_[np.argmin(positions, axis=0), np.argmax(positions, axis=0)]]
    for stretch, position in itertools.product((1.1, 1.5), outermost):
        if evaluate(beyond := middle + stretch * (position - middle)).value == -np.inf:
            return (
                f"The posterior is cut off by {_edge(density, beyond)} That does no harm if the model rules such "
                "points out, but it does if a grid or a horizon is too short for them."
            )
    return "The posterior bends too sharply for the steps, so its tails may be missed. Raise acceptance= to 0.95."
