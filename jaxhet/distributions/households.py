"""What a population and the generations of a life cycle have in common, and the table in which both are printed."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.display import table
from jaxhet.core.parameters import Scalar
from jaxhet.core.status import Checked, SolveError, Status, is_concrete, status_of
from jaxhet.distributions.jumps import derivative_checks
from jaxhet.distributions.limit_cells import limit_checks
from jaxhet.distributions.methods.fine_grid import fine_size
from jaxhet.distributions.permanent_income import Variable
from jaxhet.distributions.process import CrossSection, Histogram
from jaxhet.distributions.spread_resolution import spread_checks
from jaxhet.households.base import Inputs
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.space import ASSETS


class Households(CrossSection, Checked):
    """A household's decisions and distribution at one date. If it `has_ages`, each age is a population of its own."""

    household: eqx.AbstractVar[Any]
    inputs: eqx.AbstractVar[Inputs]
    if TYPE_CHECKING:  # fields of some subclasses, and properties of others
        method = decision = coefficients = diagnostics = cast(Any, None)

    @abc.abstractmethod
    def each_age(self, function: Callable[..., Any], *by_age: Any) -> Any:
        """`function(population, *entries)`, stacked over the ages if there are any."""

    @abc.abstractmethod
    def totals(self) -> Mapping[str, Scalar]:
        """The mean of each variable."""

    @abc.abstractmethod
    def _title(self, size: str) -> str:
        """The first line of its table."""

    @property
    def grid(self) -> Float[Array, " nodes"]:
        return self.household.grid

    @property
    def coarse_grid(self) -> Float[Array, " nodes"] | None:
        """The grid, if moments over time are taken on a finer one."""
        return None if self.method.is_markov else self.grid

    @property
    def assets_held(self) -> Array:
        """The assets brought in, in a shape that multiplies `mass`."""
        return self.grid if self.household.axis_of(ASSETS) == -1 else self.decision.variables.get("assets", self.grid)

    def plain(self) -> CrossSection:
        has_two_axes = len(self.household.shape) == 2 and self.decision.savings.ndim == self.coefficients.ndim
        return self if has_two_axes else Histogram(self.mass, self.policy)

    @property
    def has_points(self) -> bool:
        return self.method.is_markov and not self.method.spreads_nodes

    @property
    def assets_are_grid(self) -> bool:
        return "assets" not in self.decision.variables

    @property
    def derivative_status(self) -> Array:
        """`Status.NOT_DIFFERENTIABLE` if derivatives of moments are NaN: all of them where the policy jumps, a user's
        step searches among points or the grid blurs a certain income's atoms; and those in borrowing limits or a
        spread whose cells are too wide. Otherwise it is OK."""
        return status_of((*derivative_checks(self), *limit_checks(self), *spread_checks(self)))

    def is_batch(self, stacked: int = 0) -> bool:
        return self.coefficients.ndim != stacked + self.has_ages + len(self.household.shape)

    def refuse_batch(self, stacked: int = 0) -> None:
        """A sum over the states would run over the members of a batch too. `stacked` axes of dates are allowed."""
        if self.is_batch(stacked):
            raise SolveError("Expected one population, not a batch. Put the whole computation inside jax.vmap.")

    def as_source(self) -> Self:
        self.refuse_batch()
        return self

    def is_on_fine_grid(self, variable: Variable) -> bool:
        if self.method.is_markov or isinstance(variable, str) or callable(variable):
            return False
        return jnp.shape(jnp.asarray(variable))[-1:] == (fine_size(self.grid.size),)

    def __repr__(self) -> str:
        name, shape = "Generations" if self.has_ages else "Population", self.decision.savings.shape
        if not is_concrete(self) or self.is_batch():
            return f"{name}(shape={shape}, method={self.method})"
        if not self.ok:
            return f"{name}: {Status(int(self.status)).name}\n{self.message}"
        own = shape[self.has_ages :]
        size = "{} states x {} nodes".format(*own) if len(own) == 2 else " x ".join(map(str, own)) + " states"
        means = [
            (name, value) for name, value in filter_jit(type(self).totals)(self).items() if name != "marginal_value"
        ]
        parts = {"Inputs": self.inputs.items(), "Means": means, "Diagnostics": self.diagnostic_rows()}
        return table(f"{name}: " + self._title(f"{size}, {type(self.method).__name__}"), parts)

    def diagnostic_rows(self) -> list[tuple[str, str]]:
        """`diagnostics`, as they are printed."""
        found = dict(self.diagnostics)
        exponent = float(found.pop("tail_exponent", math.inf))
        rows = [(name.replace("_", " "), f"{float(value):.1e}") for name, value in found.items()]
        if self.method.top.extrapolates:
            rows.append(("tail exponent", "none: the tail is thin" if math.isinf(exponent) else f"{exponent:.6g}"))
        elif math.isfinite(exponent):
            rows.append(("tail exponent", f'{exponent:.6g}, cut off by the grid: see Lottery(tail="pareto")'))
        return rows
