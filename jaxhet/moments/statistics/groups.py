"""Groups of households, as a weight between 0 and 1 on each state, and the steps that follow their members in time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxhet.core.parameters import Tree, without_gradient
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.permanent_income import Policy, Variable
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import CrossSection, Process, Source, evaluate, process_of, read_from, source_of
from jaxhet.moments.simulation.panels import Panel
from jaxhet.moments.sources.leads_lags import Quantity, spans_dates
from jaxhet.moments.statistics.integrals import require_light_tail, values_of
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


@jit
def conditional(mass: Field) -> tuple[Field, Check]:
    size = jnp.sum(mass)
    return mass / size, not_empty(size)


class Group:
    """The members of `where` at date 0, who are to be followed from the date `first` to `last`, or for ever."""

    def __init__(self, population: Source, where: Where, last: int | None = 0, first: int = 0) -> None:
        self.process = process_of(population)
        self.first = first
        self.last = last
        self.checks = self.process.spans(first, last or 0)
        self.everyone = self.process.at(0)
        self.weights = None if where is None else weights_of(self.process, self.everyone, where)

    @functools.cached_property
    def mass(self) -> Field:
        """Its part of everyone's mass at date 0."""
        return self.everyone.mass if self.weights is None else self.everyone.mass * self.weights

    def members(self) -> CrossSection:
        """Its own cross-section at date 0, with a mass of one."""
        return self.everyone if self.weights is None else self.everyone.with_mass(require(*conditional(self.mass)))

    @functools.cached_property
    def _may_reach_tail(self) -> Bool[Array, ""] | bool:
        if self.weights is None or self.first or self.last is None:
            return True
        return _reaches_top(*without_gradient((self.process, self.mass)), self.last)

    def read(self, section: CrossSection, variable: Variable, order: int = 2) -> Field:
        """`variable` at some date. It is refused if its moment of `order` lies in a fat tail that members can reach."""
        variable = self.process.own(variable)
        if not self.everyone.minds_tail:
            return read_from(section, variable)
        assert isinstance(section, Population)

        def in_reach(policy: Policy) -> Array:
            values = evaluate(variable, policy)  # where it is undefined, the caller judges whether that matters
            return jnp.where(self._may_reach_tail & jnp.isfinite(values), values, 0)

        values = values_of(section, variable, where=self._may_reach_tail)
        if order > 2:
            values += 0 * jax.lax.stop_gradient(values_of(section, in_reach, combine=lambda x: x**order))
        return values + (require_light_tail(section, in_reach) if order > 1 else 0)


def cross_section(people: Source, where: Where, *variables: Quantity) -> tuple[CrossSection, list[Variable]]:
    """The households that a moment of one date is taken over, and the variables on their states.

    A whole population is left in its method's own form, which keeps that method's accuracy.
    """
    people = source_of(people)
    own: list = list(variables)
    if spans_dates(*variables):
        if not isinstance(people, Panel):
            raise SolveError(
                "Quantiles and shares of a variable that spans dates need the joint distribution, which the recursion "
                "does not keep. Draw a panel with moments.simulate, and pass that instead.",
                Status.UNDEFINED_MOMENT,
            )
        own, present = people.histories(*variables)
        section = people.at(0).with_mass(require(*conditional(Group(people, where).mass * present)))
        return section, [_where_inhabited(x, section.mass) for x in own]
    whole = people.as_section() if where is None else None
    if whole is not None and not any(map(whole.is_on_fine_grid, own)):
        return whole.plain(), own
    chosen = Group(people, where)
    section = chosen.members()
    own = [chosen.process.own(variable) for variable in own]
    if where is None or section.extrapolated:
        return section, own
    return section, [x if isinstance(x, str) else _where_inhabited(read_from(section, x), section.mass) for x in own]


@jit
def _where_inhabited(values: Field, mass: Field) -> Field:
    """A variable need not exist, as the log of zero does not, where there is nobody."""
    return jnp.where(jnp.isfinite(values) | (mass != 0), values, 0)


def across(process: Process, step: Callable[[Kernel, Tree], Tree], state: Tree, start: int, end: int) -> Tree:
    """`step(kernel, state)` for each period between two dates: forward in time, or backward if `end < start`."""
    if start == end:
        return state
    kernel_at = kernels(process)
    dates = jnp.arange(min(start, end), max(start, end), dtype=jnp.int32)
    return jax.lax.scan(lambda state, date: (step(kernel_at(date), state), None), state, dates, reverse=end < start)[0]


def kernels(process: Process) -> Callable[[Array], Kernel]:
    """Each date's kernel. One that never changes is built once, outside the loop."""
    if not process.steady:
        return process.kernel
    kernel = process.kernel(0)
    return lambda _: kernel


def push_alive(kernel: Kernel, mass: Tree) -> Tree:
    """Where the survivors of `mass` are next period, for each array in a tree."""
    return jax.tree.map(lambda x: kernel.push(kernel.survival * x), mass)


def expect_alive(kernel: Kernel, values: Tree) -> Tree:
    """`E[values next period, counting the dead as zero | state]`, for each array in a tree."""
    return jax.tree.map(lambda x: kernel.survival * kernel.pull(x), values)


@filter_jit
def _reaches_top(process: Process, mass: Field, horizon: int) -> Bool[Array, ""]:
    def step(kernel: Kernel, state: tuple[Field, Array]) -> tuple[Field, Array]:
        mass, reached = state
        moved = kernel.push(mass)
        return moved, reached | jnp.any(moved[:, -1] > 0)

    return across(process, step, (mass, jnp.any(mass[:, -1] > 0)), 0, horizon)[1]
