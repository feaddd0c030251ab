"""Groups of households, as a weight between 0 and 1 on each state."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import as_float
from jaxhet.core.status import Check, SolveError, Status, require, unknown_name
from jaxhet.distributions.kernels import Field
from jaxhet.distributions.methods.base import Cells
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.process import (
    CrossSection,
    Histogram,
    Process,
    Source,
    evaluate,
    process_of,
    read_from,
    source_of,
)
from jaxhet.moments.sources.leads_lags import Quantity, spans_dates
from jaxhet.moments.sources.panel_process import Recorded
from jaxhet.moments.statistics.integrals import cells_of, is_finite
from jaxhet.moments.statistics.order_statistics import lowest_fraction
from jaxhet.runtime.jit import filter_jit, jit

Where = Variable | None
"""A group: weights from `rank_band` or `group`, any array of shares or flags, or a function of `policy`."""


def group(population: Source, condition: Variable) -> Field:
    """The weights of those who meet `condition`, such as `lambda policy: policy["assets"] > 10`.

    `where=` takes a condition as it is. This is for combining groups: multiply weights for "and", and take them from
    one for "not". Under DEGM they are on the fine grid that groups are followed on.
    """
    process = process_of(population)
    return weights_of(process, process.at(0), condition)


def rank_band(
    population: Source,
    variable: Variable,
    low: ArrayLike,
    high: ArrayLike,
    *,
    where: Where = None,
    ties: Literal["split", "whole"] = "split",
) -> Field:
    """The weights of those whose rank by `variable` lies in `(low, high]`: `(0, 0.2)` is the bottom fifth.

    Households with the same value share its ranks at random, so the band's mass is exactly `high - low`. With
    `ties="whole"` a band instead takes in all of the value at which it ends. `where` ranks within another group.
    """
    if ties not in ("split", "whole"):
        raise SolveError(unknown_name("rule for ties", ties, ["split", "whole"]))
    process = process_of(population)
    edges = jnp.stack([as_float(low), as_float(high)])
    section = process.at(0)
    weights = 1
    if where is not None:
        weights = weights_of(process, section, where)
        section = members(section, weights)
    return weights * bands(section, process.own(variable), edges, split=ties == "split")[0]


def bands(section: CrossSection, variable: Variable, edges: Float[Array, " edges"], split: bool = True) -> Array:
    """The weights of each band of ranks between `edges`, along a first axis."""
    cells = finite_cells(section, variable)
    nodes = section.mass.shape[-1]
    below = lowest_fraction(cells, pooled(section, variable, cells), edges, split)
    weights, checks = _between(below, cells.mass, edges, nodes)
    return require(weights, *checks)


@filter_jit
def _between(below: Array, mass: Array, edges: Array, nodes: int) -> tuple[Array, tuple[Check, ...]]:
    rising = (edges[0] >= 0) & (edges[-1] <= 1) & (jnp.diff(edges) > 0)
    message = "Ranks must rise, from at least 0 to at most 1; got {edges}. Write the top 1% as (0.99, 1)."
    checks = (Check(rising, Status.INVALID_INPUT, message, edges=edges),)
    if below.shape[-1] > nodes:
        # The bins of a Pareto tail all belong to the top node, so they must all be on one side of each edge.
        tail = mass[..., nodes:]
        inside = below[..., nodes:]
        total = jnp.sum(tail, axis=-1)
        share = jnp.where(total > 0, jnp.sum(tail * inside, axis=-1) / jnp.where(total > 0, total, 1), inside[..., 0])
        uneven = jnp.sum(tail * jnp.abs(inside - share[..., None]), axis=(1, 2))
        message = "This band ends inside the Pareto tail, which the grid holds as one node. Raise the top of the grid."
        checks += (Check(~(uneven > 1e-3 * jnp.min(jnp.diff(edges))), Status.UNDEFINED_MOMENT, message),)
        below = below[..., :nodes].at[..., -1].set(share)
    return jnp.diff(below, axis=0), checks


def weights_of(process: Process, section: CrossSection, where: Variable) -> Field:
    """The group `where`, on the states of `section`."""
    if spans_dates(where):
        raise SolveError("A group is fixed at the population's own date, so it cannot be a lead or a lag.")
    weights = evaluate(process.own(where), section.policy, section)
    return require(weights, _are_shares(weights))


@jit
def _are_shares(weights: Field) -> Check:
    slack = 1000 * jnp.finfo(weights.dtype).eps
    message = "A group is a condition, or weights between 0 and 1; these run from {low:g} to {high:g}."
    low = jnp.min(weights)
    high = jnp.max(weights)
    return Check(~((low < -slack) | (high > 1 + slack)), Status.INVALID_INPUT, message, low=low, high=high)


def not_empty(size: ArrayLike) -> Check:
    """A group needs more mass than the rounding noise of a solved distribution. One that is NaN has already failed."""
    size = jnp.asarray(size)
    message = (
        "The group is empty: its mass is {size:.1e}. Widen the condition or the band, or shorten the horizon if none "
        "of its members live that long."
    )
    return Check(~(size <= 50 * jnp.finfo(size.dtype).eps), Status.UNDEFINED_MOMENT, message, size=jnp.min(size))


def members(section: CrossSection, weights: Field) -> CrossSection:
    """The cross-section of a group alone."""
    return section.with_mass(require(*conditional(section.mass * weights)))


@jit
def conditional(mass: Field) -> tuple[Field, Check]:
    size = jnp.sum(mass)
    return mass / size, not_empty(size)


def cross_section(people: Source, where: Where, *variables: Quantity) -> tuple[CrossSection, list[Variable]]:
    """The households that a moment of one date is taken over, and the variables on their states.

    A whole population is left in its method's own form, which keeps that method's accuracy.
    """
    people = source_of(people)
    if spans_dates(*variables):
        return _along_paths(people, where, variables)
    own: list = list(variables)
    whole = people.as_section() if where is None else None
    if whole is not None and not any(map(whole.is_on_fine_grid, own)):
        return whole.plain(), own
    process = people.as_process()
    section = process.at(0)
    own = [process.own(variable) for variable in own]
    if where is None:
        return section, own
    section = members(section, weights_of(process, section, where))
    if section.extrapolated:
        return section, own
    return section, [x if isinstance(x, str) else _where_inhabited(read_from(section, x), section.mass) for x in own]


def _along_paths(people: Source, where: Where, variables: tuple[Quantity, ...]) -> tuple[Histogram, list[Variable]]:
    """Only a panel knows each household's whole history."""
    if not isinstance(people, Recorded):
        raise SolveError(
            "Quantiles and shares of a variable that spans dates need the joint distribution, which the recursion "
            "does not keep. Draw a panel with moments.simulate, and pass that instead.",
            Status.UNDEFINED_MOMENT,
        )
    values, present = people.histories(*variables)
    section = people.at(0)
    weights = present if where is None else present * weights_of(people, section, where)
    section = members(section, weights)
    return section, [_where_inhabited(x, section.mass) for x in values]  # pyright: ignore[reportReturnType]


@jit
def _where_inhabited(values: Field, mass: Field) -> Field:
    """A variable need not exist, as the log of zero does not, where there is nobody."""
    return jnp.where(jnp.isfinite(values) | (mass != 0), values, 0)


def finite_cells(section: CrossSection, variable: Variable) -> Cells:
    """The bins of `variable`."""
    cells, finite = _finite(cells_of(section, variable))
    return require(cells, finite)


@jit
def _finite(cells: Cells) -> tuple[Cells, Check]:
    exists = jnp.isfinite(cells.low + cells.high)
    low, high = (jnp.where(exists | (cells.mass != 0), end, 0) for end in (cells.low, cells.high))
    return Cells(low, high, cells.mass), is_finite(exists | ~(cells.mass > 0))


def is_grid(section: CrossSection, variable: Variable) -> bool:
    return isinstance(variable, str) and variable == "assets" and section.assets_are_grid


def pooled(section: CrossSection, variable: Variable, cells: Cells) -> Cells:
    """`cells`, in as few bins as is easy."""
    return _one_row(cells) if is_grid(section, variable) else cells


@jit
def _one_row(cells: Cells) -> Cells:
    low, high, mass = (x.reshape(-1, x.shape[-1]) for x in cells)
    return Cells(low[0], high[0], jnp.sum(mass, axis=0))
