"""What each shock does, to first order: responses, shares of variance, and its part in the history of the data.

`solved`, `shocks` and `horizon` are as in `log_likelihood`. Results are deviations of levels from the steady state.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Named, as_names, escape, whole_number
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.dynamics.sequence_space.gaussian import Panel, Sample
from jaxhet.dynamics.sequence_space.jacobians import Jacobians
from jaxhet.dynamics.sequence_space.moving_average import MovingAverage, lagged_products, moving_average, powers
from jaxhet.dynamics.sequence_space.observations import Data, observations
from jaxhet.dynamics.shocks import Shock
from jaxhet.economies import Equilibrium
from jaxhet.runtime.jit import jit

Series = Mapping[str, Float[Array, " dates"]]
ByShock = Mapping[str, Mapping[str, Float[Array, "..."]]]
"""`result[variable][shock]`."""


def impulse_responses(
    solved: Equilibrium | Jacobians,
    shocks: Mapping[str, Shock],
    outputs: Sequence[str],
    *,
    periods: int = 40,
    horizon: int = 300,
) -> ByShock:
    """`result[variable][shock][t]`: the deviation from the steady state `t` periods after an innovation of one s.d.

    `solved` and `horizon` are as in `autocovariances`.
    """
    names = as_names(outputs)
    process, checks = moving_average(solved, shocks, names, horizon)
    return require(_by_shock(process.responses(whole_number("periods", periods, least=1)), names, shocks), *checks)


def variance_decomposition(
    solved: Equilibrium | Jacobians,
    shocks: Mapping[str, Shock],
    outputs: Sequence[str],
    *,
    ahead: int | Sequence[int] | None = None,
    horizon: int = 300,
) -> ByShock:
    """`result[variable][shock]`: the shock's share of the variable's variance, without measurement error.

    With `ahead` it is the share in the error of a forecast so many periods ahead, where 1 is the impact of an
    innovation; a list gives an array. `solved` and `horizon` are as in `autocovariances`.
    """
    names = as_names(outputs)
    process, checks = moving_average(solved, shocks, names, horizon)
    if ahead is None:
        parts = jnp.sum(process.squares(), axis=0)
    else:
        steps = [whole_number("ahead", step, least=1) for step in np.ravel(np.array(ahead, object))]
        if not steps:
            raise SolveError("ahead is empty. Give the periods ahead, or None for the unconditional variance.")
        parts = jnp.cumsum(process.responses(max(steps)) ** 2, axis=0)[np.reshape(steps, np.shape(ahead)) - 1]
    total = jnp.sum(parts, axis=-1, keepdims=True)
    # What moves only by rounding error has no shares. Its size is judged against its own variance and the largest.
    overall = jnp.sum(process.squares(), axis=(0, 2))
    moves = process.moved & (total[..., 0] > jnp.maximum(1e-20 * overall, 1e-28 * jnp.max(overall)))
    still = "No shock moves {}, or none does so soon, so its variance has no shares. Leave it out, or raise ahead=."
    checks += tuple(
        Check(moves[..., k], Status.UNDEFINED_MOMENT, still.format(escape(repr(name)))) for k, name in enumerate(names)
    )
    return require(_by_shock(parts / total, names, shocks), *checks)


class Smoothed(NamedTuple):
    """Expectations given all the data, with one entry for each of its dates."""

    innovations: Series
    """Of each shock, in the units of its parameter."""
    shocks: Series
    """The level of each shock."""
    values: Series
    """Each observed series, without measurement error and with its gaps filled, and each further output."""
    contributions: ByShock
    """The historical decomposition: the part of each value that is due to each shock's innovations since date 0."""
    initial: Series
    """The rest of each value, which is due to innovations before date 0."""


def smooth(
    solved: Equilibrium | Jacobians,
    shocks: Mapping[str, Shock],
    data: Data,
    *,
    measurement_sd: Mapping[str, ArrayLike] | None = None,
    outputs: Sequence[str] = (),
    horizon: int = 300,
) -> Smoothed:
    """The shocks that most likely lay behind `data`, and what each contributed, as a Kalman smoother gives them.

    The expectation of any `x` is `Cov(x, y) Var(y)^-1 y`, where `y` holds every observation. `outputs` names variables
    that were not observed. The other arguments are those of `log_likelihood`.
    """
    observed = observations(data, measurement_sd)
    names = as_names((*observed.names, *as_names(outputs)))
    process, checks = moving_average(solved, shocks, names, horizon)
    sd = jnp.stack([shock.sd for shock in shocks.values()])
    (innovations, levels, values, parts), own_checks = _smooth(process, sd, observed.values, observed.noise)
    result = Smoothed(
        innovations=_columns("shock", innovations, shocks),
        shocks=_columns("shock", levels, shocks),
        values=_columns("variable", values, names),
        contributions=_by_shock(parts, names, shocks),
        initial=_columns("variable", values - jnp.sum(parts, axis=2), names),
    )
    return require(result, *checks, *own_checks)


@jit
def _smooth(
    process: MovingAverage, sd: Float[Array, " shocks"], data: Panel, noise: Float[Array, " series"]
) -> tuple[tuple[Array, ...], tuple[Check, ...]]:
    """The observed series are the first variables of `process`."""
    dates, series = data.shape
    count = process.early.shape[1]
    sample = Sample.of(process._replace(early=process.early[:, :series]), data, noise)
    root = sample.root()
    weights = sample.weights(root)
    responses = process.responses(dates)
    standard = lagged_products(weights[:, None], responses[:, :series].mT, dates)[:, 0]
    parts = jax.vmap(lambda m, e: _convolved(m[:, :, None], e[:, None]), (2, 1), 2)(responses, standard)

    own = powers(process.persistence, len(process.early))[:, None] * jnp.diag(sd)
    lagged = process._replace(early=jnp.concatenate([process.early, own], axis=1)).autocovariances(dates)
    from_later_data = lagged_products(weights[:, None], lagged.at[0].set(0)[:, :series].mT, dates)[:, 0]
    means = _convolved(lagged[:, :, :series], weights) + from_later_data
    checks = sample.checks(sample.is_regular(root), noise, process)
    return (sd * standard, means[:, count:], means[:, :count], parts), checks


def _convolved(coefficients: Float[Array, "t i j"], inputs: Float[Array, "t j"]) -> Float[Array, "t i"]:
    """`sum_{s <= t} coefficients[t - s] inputs[s]`."""
    return lagged_products(inputs[::-1, None], coefficients, len(inputs))[::-1, 0]


def _columns(kind: str, array: Array, names: Sequence[str] | Mapping[str, Shock]) -> Named:
    return Named(kind, {name: array[..., k] for k, name in enumerate(names)})


def _by_shock(
    array: Float[Array, "... variables shocks"], names: Sequence[str], shocks: Mapping[str, Shock]
) -> ByShock:
    return Named("variable", {name: _columns("shock", array[..., k, :], shocks) for k, name in enumerate(names)})
