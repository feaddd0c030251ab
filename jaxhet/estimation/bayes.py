"""`estimate`: the posterior mode, the curvature there, and draws by NUTS."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhet.calibration.problem import Matrix, Values, Vector
from jaxhet.calibration.result import describe, entries
from jaxhet.core.display import progress_bar
from jaxhet.core.parameters import as_key, whole_number
from jaxhet.core.status import SolveError, Status, is_concrete
from jaxhet.core.tracing import Function, Program, why_it_fails
from jaxhet.estimation.density import LogPosterior, checked_start, entries_at, prior_sample, program_of
from jaxhet.estimation.mode import Curvature, Evaluate, Point, climb, curvature
from jaxhet.estimation.nuts import nuts_kernel, run_chains
from jaxhet.estimation.priors import Prior
from jaxhet.estimation.result import EstimationWarning, Posterior, diagnose

_STARTS = 4
_MOST_TRIES = 200
_RIVAL_GAP = 5.0  # another peak matters if its log density is within this of the highest
_MOST_R_HAT = 1.02
_FEWEST_EFFECTIVE = 50  # draws for each chain, and a single chain counts as two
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
        evaluate = functools.partial(_evaluate, compiled, report, jacobian_weight=1.0)
        feasible = (point for point in map(evaluate, starts) if point.value > -np.inf)
        chosen = itertools.islice(feasible, _STARTS if start is None else None)
        peaks = sorted((climb(evaluate, point, scale) for point in chosen), key=lambda peak: -peak[0].value)
        if not peaks:
            place, status, why = _failure(density, starts[0])
            others = f", and at {len(starts) - 1} other points" if len(starts) > 1 else ""
            message = f"The posterior has no density at the start ({place}){others}. {why} Give a start= where it has."
            raise SolveError(message, status)
        centre = peaks[0][0]
        bend = curvature(evaluate, *peaks[0], scale)
        natural = functools.partial(evaluate, jacobian_weight=0.0)  # the density of the parameters themselves
        mode = climb(natural, natural(centre.position), bend.root)[0]

    doubts = list(_doubt_of_curvature(density, centre, bend))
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
        warnings=(*doubts, *bounds, *rivals),
    )
    if draws:
        kernel = nuts_kernel(program, warmup, float(acceptance), forward)
        with progress_bar("Sampling", chains * (warmup + draws), progress) as report:
            sampled = run_chains(kernel, evaluate, centre, bend.root, chain_keys, warmup, draws, report)
        posterior = _with_draws(posterior, density, evaluate, *sampled)
    for message in posterior.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=2)
    return posterior


@functools.lru_cache(maxsize=8)
def _compile(program: Program, size: int) -> tuple[Callable[..., Any], bool]:
    """The gradient and value of the density, with a weight on its log Jacobian, and whether it is forward mode."""
    density: Any = program.function

    def objective(position: Vector, jacobian_weight: float) -> Any:
        value = density(position) - (1 - jacobian_weight) * density.log_jacobian(position)
        return value, value

    example = np.zeros(size), 0.0
    try:
        return jax.jit(jax.grad(objective, has_aux=True)).lower(*example).compile(), False
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        return jax.jit(jax.jacfwd(objective, has_aux=True)).lower(*example).compile(), True


def _evaluate(
    compiled: Callable[..., Any], report: Callable[..., None], position: Vector, jacobian_weight: float
) -> Point:
    gradient, value = jax.device_get(compiled(position, jacobian_weight))
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return Point(position, -np.inf, gradient)
    report(0, f"log density {value:.2f}")
    return Point(position, float(value), gradient)


def _failure(density: LogPosterior, position: Vector) -> tuple[str, Status, str]:
    """A point of zero density in words, with the status and message that the likelihood fails with there."""
    parameters = density.parameters(position)
    unexplained = Status.NOT_FINITE, "The log likelihood or its gradient is not finite there."
    status, why = why_it_fails(density.log_likelihood_of, parameters) or unexplained
    return describe(parameters), status, why


def _doubt_of_curvature(density: LogPosterior, centre: Point, bend: Curvature) -> Iterator[str]:
    """Why Laplace's approximation does not hold, if it does not."""
    lost = "so there are no standard errors and no marginal likelihood"
    if bend.outside is not None:
        place, _, why = _failure(density, bend.outside)
        yield f"The mode is on an edge, {lost}. It borders on points of zero density, such as {place}. {why}"
    elif not bend.concave or np.linalg.norm(centre.gradient @ bend.root) > 0.5:
        remedy = "Give a start=, a prior that says more, or a finer grid."
        yield f"The search ended where the density is flat, rough or still rising, {lost}. {remedy}"


def _doubt_of_bounds(density: LogPosterior, mode: Point, spread_at_mode: Matrix, spread: Matrix) -> Iterator[str]:
    """A warning if the mode lies on a bound of a prior, where the map from positions to parameters goes flat."""
    on_bound = np.linalg.norm(spread_at_mode, axis=1) < _ON_BOUND * np.linalg.norm(spread, axis=1)
    bounded = itertools.compress(entries(density.parameters(mode.position)).items(), on_bound)
    if places := ", ".join(f"{label} = {value:.4g}" for label, value in bounded):
        yield (
            f"The mode is on an edge: the bound of the prior, at {places}. The posterior is one-sided there, so the "
            "standard errors and the marginal likelihood are rough. Widen the prior, or use the posterior's draws."
        )


def _rival(density: LogPosterior, evaluate: Evaluate, centre: Point, others: Sequence[Point]) -> list[str]:
    """A warning if a search ended nearly as high as the best, beyond a valley that chains would seldom cross."""
    for other in others:
        between = (centre.position + share * (other.position - centre.position) for share in (0.5, 0.25, 0.75))
        if other.value > centre.value - _RIVAL_GAP and any(evaluate(x).value < other.value - 2 for x in between):
            return [
                f"The posterior has another peak, at {describe(density.parameters(other.position))}, whose log density "
                f"is only {centre.value - other.value:.2f} lower. The results may describe the higher peak alone. "
                "Choose between them with the priors, or estimate each with start=."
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
    draws = np.asarray(jax.jit(jax.vmap(jax.vmap(functools.partial(entries_at, density))))(positions))
    r_hat, effective = diagnose(np.moveaxis(draws, -1, 0))
    doubts = []
    mixed = (r_hat < _MOST_R_HAT) & (effective >= _FEWEST_EFFECTIVE * max(len(positions), 2))
    labels = density.layout.labels
    if poor := [f"{labels[k]} (R-hat {r_hat[k]:.3f}, {effective[k]:.0f} effective draws)" for k in np.where(~mixed)[0]]:
        remedy = "Raise draws= and warmup=. If that does not help, the data may not identify it: tighten its prior."
        doubts.append(f"The chains mix poorly in {', '.join(poor)}. {remedy}")
    if count := int(np.sum(statistics["diverging"])):
        doubts.append(f"{count} of {len(pooled)} draws diverged. {_cause_of_divergence(density, evaluate, pooled)}")
    return dataclasses.replace(
        posterior,
        draws=density.layout.split(draws),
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
            place, _, why = _failure(density, beyond)
            return (
                f"The posterior is cut off by points of zero density, such as {place}. {why} That does no harm if the "
                "model rules such points out, but it does if a grid or a horizon is too short for them."
            )
    return "The posterior bends too sharply for the steps, so its tails may be missed. Raise acceptance= to 0.95."
