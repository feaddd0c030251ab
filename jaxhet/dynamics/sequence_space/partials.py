"""Jacobians of an economy's equations before markets clear, kept as the few small factors that make them up."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxhet.core.limits import check_size
from jaxhet.core.parameters import Named, flat, unflat
from jaxhet.distributions.life_cycle import People
from jaxhet.dynamics.sequence_space.fake_news import DateAt, fake_news_jacobians
from jaxhet.dynamics.steady_state import Given, Outputs, Setting, SteadyState
from jaxhet.economies import FixedPrices
from jaxhet.economies.economy import Date, Values
from jaxhet.economies.identities import leak_of
from jaxhet.runtime.jaxprs import read_by

_LEAK = "the method's leak"


class Partials(NamedTuple):
    """Equations read what moves directly, at `t - 1`, `t` and `t + 1`, and through the households' totals."""

    direct: Float[Array, "3 equations moving"]
    through_totals: Float[Array, "equations totals"]
    households: Float[Array, "totals drivers t s+1"]
    slopes: Float[Array, "2 drivers moving"]
    """Of the drivers, in what moved a period ago and in what moves now."""
    causes: Float[Array, "means parameters t s"] | None = None
    """If what moves ends with means over the exogenous states, their Jacobians in the parameters before them."""

    def block(self, equations: slice, moving: slice) -> "Partials":
        direct = self.direct[:, equations, moving]
        slopes = self.slopes[:, :, moving]
        return self._replace(direct=direct, through_totals=self.through_totals[equations], slopes=slopes)

    def dense(self) -> Float[Array, "equations moving t s"]:
        horizon = self.households.shape[2]
        lag = np.arange(horizon) - jnp.arange(horizon)[:, None]
        direct = sum(jnp.where(lag == k - 1, self.direct[k, :, :, None, None], 0) for k in range(3))
        # What is set at s and read as of the period before acts at s + 1.
        dated = jnp.stack([self.households[..., 1:], self.households[..., :-1]])
        weights = jnp.einsum("eo,dfm->emdof", self.through_totals, self.slopes)
        return direct + jnp.tensordot(weights, dated, axes=3)

    def times(self, paths: Float[Array, "moving inputs s k"]) -> Float[Array, "equations inputs t k"]:
        """`dense` times `paths`, without forming it."""
        padded = jnp.pad(paths, ((0, 0), (0, 0), (1, 1), (0, 0)))
        around = jnp.stack([padded[:, :, k : k + paths.shape[2]] for k in range(3)])
        drivers = jnp.einsum("dfm,dmpsk->fspk", self.slopes, jnp.stack([padded[:, :, :-1], padded[:, :, 1:]]))
        totals = jnp.einsum("ofts,fspk->optk", self.households, drivers)
        return jnp.einsum("dem,dmptk->eptk", self.direct, around) + jnp.tensordot(self.through_totals, totals, axes=1)

    def of_parameters(self, paths: Float[Array, "parameters s k"] | None) -> Float[Array, "equations parameters t k"]:
        """For a block without the unknowns: the Jacobian in each parameter, means included, times any `paths` of it."""
        if paths is not None:
            moved = jnp.eye(len(paths))[:, :, None, None] * paths
            return self.times(moved if self.causes is None else jnp.concatenate([moved, self.causes @ paths]))
        if self.causes is None:
            return self.dense()
        own, through_means = jnp.split(self.dense(), [self.causes.shape[1]], axis=1)
        return own + jnp.einsum("emtr,mprs->epts", through_means, self.causes)

    def indeterminate(self) -> Bool[Array, ""]:
        """Whether these equations leave many bounded paths of what moves, by the winding number of Onatski (2006).

        Far from date 0 they turn the path `w^t` into `A(w) w^t`. There are many paths if `det A(w)` goes round zero
        anticlockwise as `w` goes round the unit circle. It is false where that is unclear: at a unit root, or if the
        households' Jacobians give another answer at half the horizon.
        """
        horizon = self.households.shape[2]
        size = 1 << (8 * horizon).bit_length()
        w = np.exp(2j * np.pi * np.arange(size // 2 + 1) / size)[:, None, None]
        direct = self.direct[0] / w + self.direct[1] + self.direct[2] * w
        slopes = self.slopes[0] / w + self.slopes[1]

        def by_lag(last: int) -> Float[Array, "totals drivers size"]:
            lags = self.households[:, :, last, last::-1]
            leads = self.households[:, :, :last, last]
            return jnp.concatenate([lags, jnp.zeros((*lags.shape[:2], size - 2 * last - 1)), leads], axis=2)

        households = jnp.fft.rfft(jnp.stack([by_lag(horizon - 1), by_lag(horizon // 2)]))
        symbol = direct + jnp.einsum("eo,hofw,wfm->hwem", self.through_totals, households, slopes)
        phase, log_size = jnp.linalg.slogdet(symbol)
        turns = jnp.angle(phase[:, 1:] / phase[:, :-1])
        unit_root = jnp.any(log_size[:, [0, -1]] < log_size[:, [1, -2]] + np.log(1e-6))
        return jnp.all(jnp.sum(turns, axis=1) > np.pi / 2) & jnp.all(jnp.abs(turns) < 0.75 * np.pi) & ~unit_root


def partial_jacobians(
    steady: SteadyState,
    parameters: tuple[str, ...],
    wanted: tuple[str, ...],
    outputs: Outputs,
    horizon: int,
    audit: bool = False,
) -> Partials:
    """Jacobians of the conditions and of the `wanted` values in what moves: the unknowns, and then `parameters`.

    Households respond, but markets need not clear. Only what the economy reads is differentiated. With `audit`, the
    values end with the identities and the method's leak. Any means that the parameters move come after them.
    """
    check_size("the horizon of a Jacobian", horizon)
    check_size("states x nodes x dates", horizon * (1 if steady.people is None else steady.people.coefficients.size))
    rest = flat(steady.unknowns)
    paths = [steady.path_of(name) for name in parameters]
    steady.refuse_new_composition(paths)
    # Means over the exogenous states move like further parameters, and are then traced back to their causes.
    lags, means = steady.reads(paths)
    calm = steady.means_at_rest(means)
    if audit and steady.people is not None:
        outputs = {**outputs, _LEAK: lambda people: leak_of(people, people.law_of_motion.push(people.coefficients))}

    def totals_of(people: People | None) -> Values:
        totals = {} if people is None else people.totals()
        return Named("variable", {**totals, **steady.outputs_of(outputs, people)})

    def date_at(around: Float[Array, "3 moving"]) -> Date:
        unknowns, shifts, of_means = jnp.split(around, [rest.size, rest.size + len(parameters)], axis=1)
        lagged = {path: x for path, x in steady.shifted(parameters, shifts[0]).items() if path in lags}
        setting = Setting(steady.shifted(parameters, shifts[1]), lagged, unflat(flat(calm) + of_means[1], calm))
        return steady.date(Given(setting, *(unflat(rest + x, steady.unknowns) for x in unknowns)))

    def equations(around: Float[Array, "3 moving"], totals: Values) -> Array:
        date = date_at(around)
        values = {**totals, **date.now, **date.report(totals)}
        parts = [flat(date.conditions(totals)), flat({name: values[name] for name in wanted})]
        if audit:
            parts += [flat(date.identities(totals)), jnp.ravel(totals.get(_LEAK, 0.0))]
        return jnp.concatenate(parts)

    zero = jnp.zeros((3, rest.size + len(parameters) + len(means)))
    totals = totals_of(steady.people)
    read = {name: totals[name] for name in read_by(functools.partial(equations, zero), totals)[0]}
    direct, through_totals = jax.jacfwd(
        lambda around, moved: equations(around, Named("variable", {**totals, **unflat(moved, read)})), argnums=(0, 1)
    )(zero, flat(read))
    households = jnp.zeros((through_totals.shape[1], 0, horizon, horizon + 1))
    slopes = jnp.zeros((2, 0, zero.shape[1]))

    def outcomes(people: People) -> Array:
        found = totals_of(people)
        return flat({name: found[name] for name in read})

    dates, entries = np.nonzero(_is_driver(steady, [path in lags for path in paths] + [False] * len(means)))
    if read and entries.size:
        driven, fewer = _fewest_drivers(lambda shift: date_at(zero.at[dates, entries].set(shift)), entries.size)
        households = fake_news_jacobians(steady, driven, outcomes, len(fewer), horizon + 1)[:, :, :-1]
        slopes = jnp.zeros((2, len(fewer), zero.shape[1])).at[dates, :, entries].set(fewer.T)
    causes = _jacobians_of_means(steady, parameters, means, horizon) if means else None
    return Partials(direct.transpose(1, 0, 2), through_totals, households, slopes, causes)


def _is_driver(steady: SteadyState, is_lagged: Sequence[bool]) -> Bool[np.ndarray, "2 moving"]:
    """What can move households, as it was a period ago and as it is now. `is_lagged` is for all but the unknowns."""
    unknowns = steady.unknowns
    past, now = read_by(lambda past, now: Date(steady.economy, past, now, now).inputs(), unknowns, unknowns)
    owners = [name for name, value in unknowns.items() for _ in range(value.size)]
    before = [name in past for name in owners] + list(is_lagged)
    today = [name in now for name in owners] + [True] * len(is_lagged)
    return np.array([before, today], bool)


def _fewest_drivers(date_at: DateAt, count: int) -> tuple[DateAt, Float[Array, "fewer drivers"]]:
    """Drivers that can move households in all the same ways, and their derivatives in the old ones.

    Many unknowns and shocks may act through two prices. The prices, and any parameters of the household that move,
    then become the drivers, each of which costs a backward pass.
    """
    zero = jnp.zeros(count)

    def faced(shift: Array) -> tuple[Any, Values]:
        date = date_at(shift)
        return date.economy.household, date.inputs()

    at_rest, tangents = eqx.filter_jvp(faced, (zero,), (zero,))
    moves = jax.tree.map(lambda _, tangent: tangent is not None, at_rest, tangents)
    moving, fixed = eqx.partition(at_rest, moves)
    levels, unravel = ravel_pytree(moving)
    if not 0 < levels.size < count:
        return date_at, jnp.eye(count)

    def at_given_prices(shift: Array) -> Date:
        return Date.at_rest(FixedPrices(*eqx.combine(unravel(levels + shift), fixed)), {})

    return at_given_prices, jax.jacfwd(lambda shift: ravel_pytree(eqx.filter(faced(shift), moves))[0])(zero)


def _jacobians_of_means(
    steady: SteadyState, parameters: tuple[str, ...], means: tuple[str, ...], horizon: int
) -> Float[Array, "means parameters t s"]:
    """Nothing here looks forward, so the effect at `t` of a change at `s` depends only on `t - s`."""

    def after_blip(shifts: Float[Array, " parameters"]) -> Float[Array, "means t"]:
        paths = jax.vmap(lambda date: steady.shifted(parameters, (date == 0) * shifts))(jnp.arange(horizon))
        return jnp.stack(list(steady.means_along(means, horizon, paths, steady.households.row_mass()).values()))

    responses = jax.jacfwd(after_blip)(jnp.zeros(len(parameters))).swapaxes(1, 2)
    elapsed = jnp.arange(horizon)[:, None] - jnp.arange(horizon)
    return jnp.where(elapsed >= 0, responses[..., elapsed], 0)
