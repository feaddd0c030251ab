"""How closely a household's rank later follows its rank now."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.core.parameters import Scalar, whole_number
from jaxhet.core.status import Check, Status, require
from jaxhet.distributions.kernels import Field
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.process import Process, Source, process_of
from jaxhet.moments.statistics.groups import Where, conditional
from jaxhet.moments.statistics.joint import across, expect_alive, followed, push_alive
from jaxhet.runtime.jit import filter_jit


def rank_correlation(population: Source, variable: Variable, *, horizon: int = 1, where: Where = None) -> Scalar:
    """Spearman's correlation between a household's `variable` now and its own `horizon` periods later.

    Ranks are among those who are followed and survive, and ties get their mean rank.
    """
    process = process_of(population)
    horizon = whole_number("horizon", horizon)
    exist = process.spans(0, horizon)
    now, mass, read = followed(process, where, horizon, 1)
    found, checks = _spearman(process, mass, read(now, variable), read(process.at(horizon), variable), horizon)
    return require(found, *exist, *checks)


def _centred_ranks(values: Field, mass: Field) -> Field:
    order = jnp.argsort(values.ravel())
    rising = values.ravel()[order]
    below = jnp.pad(jnp.cumsum(mass.ravel()[order]), (1, 0))
    return (below[jnp.searchsorted(rising, values, "left")] + below[jnp.searchsorted(rising, values, "right")] - 1) / 2


@filter_jit
def _spearman(process: Process, mass: Field, now: Field, later: Field, horizon: int) -> tuple[Array, tuple[Check, ...]]:
    now = jnp.broadcast_to(now, mass.shape)
    later = jnp.broadcast_to(later, mass.shape)
    alive = across(process, expect_alive, jnp.ones_like(mass), horizon, 0)
    first, inhabited = conditional(mass * alive)
    mass = mass / jnp.sum(mass * alive)
    last = across(process, push_alive, mass, 0, horizon)
    before = _centred_ranks(now, first)
    after = _centred_ranks(later, last)
    spreads = jnp.stack([jnp.sum(first * before**2), jnp.sum(last * after**2)])
    together = jnp.sum(mass * before * across(process, expect_alive, after, horizon, 0))
    defined = ~((first > 0) & jnp.isnan(now)) & ~((last > 0) & jnp.isnan(later))
    return together / jnp.sqrt(jnp.prod(spreads)), (
        inhabited,
        Check(defined, Status.UNDEFINED_MOMENT, "The variable is NaN for some households, so they have no rank."),
        Check(spreads > 1e-12, Status.UNDEFINED_MOMENT, "The rank correlation is undefined: everyone has one value."),
    )
