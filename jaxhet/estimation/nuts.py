"""Chains of NumPyro's No-U-Turn sampler, in coordinates that the curvature at the mode makes round."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhet.calibration.problem import Matrix
from jaxhet.core.extras import load
from jaxhet.core.tracing import Program
from jaxhet.estimation.mode import Evaluate, Point

_FIRST_STEP_SIZE = 0.5
_MAX_DEPTH = 8

Kernel = tuple[Callable[..., Any], Callable[..., Any]]


def run_chains(
    kernel: Kernel,
    evaluate: Evaluate,
    centre: Point,
    root: Matrix,
    keys: Sequence[PRNGKeyArray],
    warmup: int,
    draws: int,
    report: Callable[[int, str], None],
) -> tuple[Float[np.ndarray, "chains draws n"], dict[str, Float[np.ndarray, "chains draws"]]]:
    """The positions and statistics of a chain for each key, without the warm-up that tunes its step and scales.

    Each chain moves in `z`, where the position is `centre + root z`. The statistics have ArviZ's names.
    """
    start, advance = kernel
    frame = (jnp.asarray(centre.position), jnp.asarray(root))
    records = []
    for number, (start_key, key) in enumerate(map(jax.random.split, keys), 1):
        z, point = _dispersed(evaluate, centre, root, start_key)
        state = start(z, np.float64(-point.value), -point.gradient @ root, key, frame)
        for done in range(1, warmup + draws + 1):
            state, record = advance(state, frame)
            records.append(jax.device_get(record))
            report(len(records), f"chain {number} of {len(keys)}{', warming up' if done < warmup else ''}")
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *records)
    return jax.tree.map(lambda x: x.reshape(len(keys), -1, *x.shape[1:])[:, warmup:], stacked)


def _dispersed(evaluate: Evaluate, centre: Point, root: Matrix, key: PRNGKeyArray) -> tuple[np.ndarray, Point]:
    """A start about twice as far out as a draw, so that R-hat can tell if chains stay apart."""
    candidates = 2 * np.asarray(jax.random.normal(key, (40, len(root)))) * 0.9 ** np.arange(40)[:, None]
    for z in candidates:
        point = evaluate(centre.position + root @ z)
        if point.value > centre.value - 10 * (1 + len(root)):
            return z, point
    return np.zeros(len(root)), centre


@functools.lru_cache(maxsize=8)
def nuts_kernel(program: Program, warmup: int, acceptance: float, forward: bool) -> Kernel:
    """Functions to start a chain and to make one draw. The first is handed its gradient, so it compiles no model.

    `forward` says that the likelihood has only forward derivatives.
    """

    def potential(centre: Array, root: Array) -> Callable[[Array], Array]:
        return lambda z: -program.function(centre + root @ z)  # pyright: ignore[reportArgumentType]

    initialise, sample = load("numpyro.infer.hmc").hmc(potential_fn_gen=potential, algo="NUTS")

    def start(z: Array, energy: Array, slope: Array, key: PRNGKeyArray, frame: tuple[Array, Array]) -> Any:
        return initialise(
            load("numpyro.infer.util").ParamInfo(z, energy, slope),
            warmup,
            step_size=_FIRST_STEP_SIZE,
            # With fewer draws than this, their variances are a worse guide than the curvature.
            adapt_mass_matrix=warmup >= 200,
            target_accept_prob=acceptance,
            trajectory_length=None,
            max_tree_depth=_MAX_DEPTH,
            forward_mode_differentiation=forward,
            model_args=frame,
            rng_key=key,
        )

    def advance(state: Any, frame: tuple[Array, Array]) -> tuple[Any, Any]:
        state = sample(state, model_args=frame)
        statistics = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, (frame[0] + frame[1] @ state.z, statistics)

    return jax.jit(start), jax.jit(advance)
