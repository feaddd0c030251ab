"""Whatever moments are taken of, as a finite Markov process: a histogram at each date, and kernels between them.

Dates are counted from the one that the user passed. Every moment over time is written once, against this.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Scalar
from jaxhet.core.status import Check, SolveError
from jaxhet.distributions.edges import flow_across_edges
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.methods.base import Cells
from jaxhet.distributions.methods.fine_grid import between_nodes, coarse_nodes, on_coarse_nodes, spread_cells
from jaxhet.distributions.permanent_income import Policy, Variable
from jaxhet.runtime.conditions import Condition, with_conditions
from jaxhet.runtime.devices import is_untraced
from jaxhet.runtime.modules import Module


class Source(Module):
    """What a moment may be taken of: a population, a cohort, a transition, a model solved elsewhere, or a panel."""

    def as_source(self) -> "Source":
        """What answers for it, as a transition's first date does for the transition. A batch is refused."""
        return self

    def as_process(self) -> "Process":
        """Its cross-sections, and the kernels between them."""
        return self.as_source().as_process()

    def as_section(self) -> "CrossSection | None":
        """Its own date in the form that its method keeps, which is more accurate than a process; if it has one."""
        return None

    def population_behind(self, process: "Process") -> "CrossSection":
        """The solved households of its own date, if there are any. `process` is its `as_process()`."""
        return process.population(0)

    def path(self) -> Any:
        """If it is a date of a path of infinitely lived households, the populations of all the dates, stacked."""
        return None

    def afterwards(self) -> "tuple[Source, int, Array] | None":
        """The steady state that follows such a path, the most dates that can come before it, and how many do."""
        return None


def source_of(people: object) -> Source:
    """The user's first argument to a moment."""
    if not isinstance(people, Source):
        hint = " Pass its .population." if hasattr(people, "population") else ""
        raise TypeError(f"Expected a population, such as stationary(...) returns; got {type(people).__name__}.{hint}")
    return people.as_source()


def process_of(people: Source) -> "Process":
    return source_of(people).as_process()


class CrossSection(Source):
    """One date: states, with a `mass` and the variables of a `policy` at each."""

    if TYPE_CHECKING:  # fields of some subclasses, and properties of others
        mass = policy = cast(Any, None)
    has_permanent_income = False
    in_levels = False
    """Whether it weights households by their permanent income."""
    extrapolated = False
    """Whether the top node stands for a Pareto tail."""
    minds_tail = False
    """Whether moments must allow for a fat tail: one that is extrapolated, or one that the grid may cut unasked."""
    assets_are_grid = False
    """Whether `"assets"` is the grid itself, whose bins are the same in every row and already in order."""
    averages_cells = False
    """Whether its masses come from a CDF that is smooth over each cell, and their derivatives with them."""
    has_points = False
    """Whether its `cells` are points, not stretches."""

    @abc.abstractmethod
    def cells(self, values: Field) -> Cells:
        """The distribution of `values`, in bins."""

    def with_mass(self, mass: Field) -> Self:
        """The same states and choices, with other households on them. It must be one that a process gave."""
        return dataclasses.replace(self, mass=mass)

    @abc.abstractmethod
    def mass_at_lowest_node(self) -> Scalar:
        """The share who bring in the least assets."""

    def as_section(self) -> Self:
        return self

    @property
    def typical_policy(self) -> Policy:
        """`policy`, as functions of it are to read it: see `destitution`."""
        return self.policy

    def by_head(self) -> "CrossSection":
        """This one, with each household counted once."""
        return self

    def plain(self) -> "CrossSection":
        """If it has more axes than states and nodes, a bare histogram, which is all that moments need."""
        return self

    def chooses_limit(self) -> Field | None:
        """One where savings are at a borrowing limit apart from the grid, if there is such a limit."""
        return None

    def with_edges(self, values: Field, conditions: Sequence[Condition] | None) -> Field:
        """`values`, whose derivatives allow for those who cross the edges of the `conditions`, or of any if None."""
        if is_untraced(values):
            return values
        section = self if conditions is None or conditions else None
        return values + flow_across_edges(values, conditions or (), self.mass, self.policy, section)

    def squared_atoms(self, mass: Field) -> Field:
        """The sum at each node of the squared atoms in `mass`: see `atoms`. If unknown, the most that it can be."""
        return jnp.abs(mass)

    def is_on_fine_grid(self, variable: Variable) -> bool:
        """Whether `variable` is an array over the fine grid of a DEGM solution, as groups and MPCs are."""
        return False


class Histogram(CrossSection):
    """States, the variables at each, masses that sum to one, and no more."""

    mass: Field
    policy: Policy
    smooth: bool = eqx.field(static=True, default=False)
    """Whether the last axis is a fine grid that stands for a continuous distribution."""
    origin: CrossSection | None = None
    """The population on the same states, if it was read from one."""

    def squared_atoms(self, mass: Field) -> Field:
        return super().squared_atoms(mass) if self.origin is None else self.origin.squared_atoms(mass)

    def as_process(self) -> "Process":
        return SingleDate(self)

    @property
    def has_points(self) -> bool:
        return not self.smooth

    def cells(self, values: Field) -> Cells:
        return spread_cells(values, self.mass) if self.smooth else Cells(values, values, self.mass)

    def mass_at_lowest_node(self) -> Scalar:
        assets = self.policy["liquid" if {"liquid", "illiquid"} <= set(self.policy) else "assets"]
        return jnp.sum(self.mass * (assets == jnp.min(assets)))


class _Coarsened(Histogram):
    """Its `origin`, which is on the fine grid of a DEGM solution, on that solution's own nodes."""

    averages_cells = True

    @classmethod
    def of(cls, fine: CrossSection, grid: Float[Array, " nodes"]) -> Self:
        nodes = coarse_nodes(grid.size)
        policy = {name: x[..., nodes] for name, x in fine.policy.items()}
        return cls(on_coarse_nodes(fine.mass, grid.size), policy, origin=fine)

    def squared_atoms(self, mass: Field) -> Field:
        assert self.origin is not None
        return on_coarse_nodes(self.origin.squared_atoms(self.origin.mass), mass.shape[-1])


class Process(Source):
    """Cross-sections, and the kernels that lead from each to the next. Users read only `mass` and `policy`."""

    coarse_grid: Float[Array, " nodes"] | None = eqx.field(default=None, kw_only=True)
    """The grid of a DEGM solution, if the states are on a finer one."""
    steady: ClassVar[bool] = False
    """Whether the kernel and the variables are the same at every date."""

    @abc.abstractmethod
    def at(self, date: ArrayLike) -> CrossSection:
        """The cross-section of everyone."""

    @abc.abstractmethod
    def kernel(self, date: ArrayLike) -> Kernel:
        """The step from `date` to the next."""

    @abc.abstractmethod
    def spans(self, first: int, last: int) -> tuple[Check, ...]:
        """That these dates exist. What is known before any number is computed raises at once."""

    def population(self, date: ArrayLike) -> CrossSection:
        """`at`, as a population wherever there is one behind it."""
        return self.at(date)

    def as_process(self) -> "Process":
        return self

    def lifetime(self) -> int | None:
        """The most dates that a life can have left, if lives are finite."""
        return None

    def remaining(self) -> int | None:
        """The most periods that can follow, if there is an end."""
        return None

    @property
    def mass(self) -> Field:
        return self.at(0).mass

    @property
    def policy(self) -> Policy:
        return self.at(0).policy

    def own(self, variable: Variable) -> Variable:
        """`variable`, moved to the fine grid if it is an array over the nodes of the coarse one."""
        if self.coarse_grid is None or isinstance(variable, str) or callable(variable):
            return variable
        values = jnp.asarray(variable, self.coarse_grid.dtype)
        if values.ndim < 2 or values.shape[-1] != self.coarse_grid.size:
            return values
        if not is_untraced(values):
            values = read_from(_Coarsened.of(self.at(0), self.coarse_grid), values)
        return between_nodes(values, self.coarse_grid)


class StationaryProcess(Process):
    """One kernel for ever."""

    section: Any
    step: Kernel | None = None
    """None for the kernel of `section`, which is then a population."""
    stationary: bool = eqx.field(static=True, default=True)
    steady: ClassVar[bool] = True

    def at(self, date: ArrayLike) -> CrossSection:
        return self.section.plain()

    def population(self, date: ArrayLike) -> CrossSection:
        return self.section

    def kernel(self, date: ArrayLike) -> Kernel:
        return self.section.kernel() if self.step is None else self.step

    def lifetime(self) -> int | None:
        return None if self.step is None else self.step.lifetime()

    def spans(self, first: int, last: int) -> tuple[Check, ...]:
        if first < 0 and not self.stationary:
            raise SolveError("This distribution was given as a start, so it has no past. Use leads instead of lags.")
        return ()


class SingleDate(StationaryProcess):
    """One date, with nothing known of any other."""

    def spans(self, first: int, last: int) -> tuple[Check, ...]:
        if first or last:
            raise SolveError(
                "This is one date alone, so its households cannot be followed. Pass a stationary population, a cohort "
                "or a transition's population(t), and name a group with where=."
            )
        return ()

    def remaining(self) -> int:
        return 0

    def lifetime(self) -> None:
        return None


def over_dates(process: Process, function: Callable[..., Any], count: int, *stacked: Array) -> Any:
    """`function(section, *entries)` at the first `count` dates, stacked. A new function compiles nothing."""
    return jax.vmap(lambda date, *entries: function(process.at(date), *entries))(jnp.arange(count), *stacked)


def at_each_date(process: Process, function: Callable[[CrossSection], Any], count: int) -> Any:
    """`over_dates`, but with one entry for all dates if the process is steady. `member` reads either."""
    if process.steady:
        return jax.tree.map(lambda x: x[None], function(process.at(0)))
    return over_dates(process, function, count)


def read_from(section: CrossSection, variable: Variable) -> Field:
    """`variable` at every state of a cross-section."""
    return evaluate(variable, section.typical_policy if callable(variable) else section.policy, section)


def evaluate(variable: Variable, policy: Policy, section: CrossSection | None = None) -> Field:
    """`variable` at every state of `policy`. A vector is never taken to run along one of several axes."""
    if isinstance(variable, str):
        return policy[variable]
    like = next(iter(policy.values()))
    if section is not None and callable(variable) and not is_untraced(like):
        values, conditions = with_conditions(lambda: {"": variable(policy)})[""]
    else:
        values = jnp.asarray(variable(policy) if callable(variable) else variable)
        conditions = None
    fits = all(n in (1, m) for n, m in zip(values.shape[::-1], like.shape[::-1], strict=False))
    if values.ndim and not (fits and min(like.ndim, 2) <= values.ndim <= like.ndim):
        raise SolveError(
            f"A variable needs the shape of the states, {like.shape}; got {values.shape}. Give it an axis of length "
            "one for what it does not depend on, as in x[:, None], or write it as a function of the policy."
        )
    everywhere = jnp.broadcast_to(values.astype(like.dtype), like.shape)
    is_level = math.prod(values.shape[-2:]) == 1 or (values.shape[-1] == 1 and not conditions)
    return everywhere if section is None or is_level else section.with_edges(everywhere, conditions)
