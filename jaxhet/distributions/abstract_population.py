"""What a population and the generations of a life cycle have in common, and the table in which both are printed."""

import abc
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.display import table
from jaxhet.core.parameters import Named, Scalar, as_float
from jaxhet.core.status import Check, Checked, SolveError, Status, is_concrete, raise_on_failure, require, status_of
from jaxhet.distributions.jumps import derivative_checks
from jaxhet.distributions.limit_cells import limit_checks
from jaxhet.distributions.methods.fine_grid import fine_size
from jaxhet.distributions.permanent_income import NORMALIZED, Variable
from jaxhet.distributions.process import CrossSection, Histogram
from jaxhet.distributions.spread_resolution import spread_checks
from jaxhet.households.base import Inputs
from jaxhet.numerics.linear.dense import total
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.space import ASSETS


class AbstractPopulation(CrossSection, Checked):
    """A household's decisions and distribution at one date. In a life cycle, each age is a population of its own."""

    household: eqx.AbstractVar[Any]
    inputs: eqx.AbstractVar[Inputs]
    if TYPE_CHECKING:  # fields of some subclasses, and properties of others
        method = decision = coefficients = distribution = diagnostics = state_shape = cast(Any, None)
        power = whole_life = is_stationary = cast(Any, None)

    @abc.abstractmethod
    def each_age(self, function: Callable[..., Any], *by_age: Any) -> Any:
        """`function(population, *entries)`, stacked over the ages if there are any."""

    @abc.abstractmethod
    def totals(self) -> Mapping[str, Scalar]:
        """The mean of each variable."""

    @abc.abstractmethod
    def mean_over_ages(self, function: Callable[[Any], Scalar]) -> Scalar:
        """The mean of `function(population)` over the ages, if there are any."""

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
        return self if has_two_axes or self.in_levels else Histogram(self.mass, self.policy, origin=self)

    @property
    def has_points(self) -> bool:
        return self.method.is_markov and not self.method.spreads_nodes

    @property
    def averages_cells(self) -> bool:
        return not self.method.is_markov

    @property
    def assets_are_grid(self) -> bool:
        return "assets" not in self.decision.variables

    @property
    def derivative_status(self) -> Array:
        """`Status.NOT_DIFFERENTIABLE` if derivatives of moments are NaN: all of them where the policy jumps, a user's
        step searches among points or the grid blurs a certain income's atoms; and those in borrowing limits or a
        spread whose cells are too wide. Otherwise it is OK."""
        in_spread = spread_checks(self) if self.is_stationary else ()
        return status_of((*derivative_checks(self), *limit_checks(self), *in_spread))

    @property
    def in_levels(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.power is None and self.has_permanent_income

    def weighted(self, power: ArrayLike) -> Self:
        """The stationary measure that counts a household `P^power` times, so that its mean of `x` is `E[P^power x]`.

        `P` is permanent income. The total mass is `E[P^power]`, and if that is infinite this fails.
        """
        if not self.has_permanent_income:
            raise SolveError(f"{type(self.household).__name__} has no permanent income to weight by.")
        if isinstance(power, int) and power == 1 and self.power is None:
            return self.reweighted(jnp.ones((), self.grid.dtype), again=False)
        if not self.is_stationary and self.whole_life is None:
            raise SolveError(
                "Away from the steady state only means of levels are kept, since other moments need a measure of "
                "their own. Use path_mean, which moves that measure along the path.",
                Status.UNDEFINED_MOMENT,
            )
        people = self.reweighted(as_float(power), again=True)
        if is_concrete(self.checks) and self.ok:
            raise_on_failure(people.checks)
        return people

    @abc.abstractmethod
    def reweighted(self, power: Scalar, again: bool) -> Any:
        """This population under `power`, whose distribution is found `again` unless it is the same."""

    def by_head(self) -> Self:
        """The population in which shares are shares of households: this one, unless it is in levels."""
        if self.power is None:
            return self.weighted(0) if self.in_levels else self
        mass = total(self.mass)
        message = "This weighted measure has mass {total:.6g}, not one, so it has means only. Use weighted(0)."
        is_distribution = Check(~(jnp.abs(mass - 1) > 1e-6), Status.UNDEFINED_MOMENT, message, total=mass)
        return self.with_coefficients(require(self.coefficients, is_distribution))

    @abc.abstractmethod
    def with_coefficients(self, coefficients: Array) -> Any:
        """The same choices, with other households on the states."""

    def near(self, steady: "AbstractPopulation") -> Self:
        """This date, taken to have the lumps of a `steady` state. A life cycle has its own, which begin at birth."""
        return self

    def named_totals(self, totals: Mapping[str, Scalar]) -> Mapping[str, Scalar]:
        """Weighted by permanent income, the mean of a normalised variable is that of its level."""
        if self.in_levels:
            totals = {name.removeprefix(NORMALIZED): x for name, x in totals.items() if name.startswith(NORMALIZED)}
        return Named("variable", totals)

    def mean_by_state(self, values: Array | float) -> Float[Array, "*ages states"]:
        """Each exogenous state's part of the mean of `values`, within each age if there are any."""
        return self.each_age(lambda people: people.household.sum_by_state(people.mass * values))

    def mass_at_lowest_node(self) -> Scalar:
        return self.mean_over_ages(lambda people: jnp.sum(people.distribution[:, 0]))

    def is_batch(self, stacked: int = 0) -> bool:
        return self.coefficients.ndim != stacked + len(self.state_shape)

    def refuse_batch(self, stacked: int = 0) -> None:
        """A sum over the states would run over the members of a batch too. `stacked` axes of dates are allowed."""
        if self.is_batch(stacked):
            raise SolveError("Expected one population, not a batch. Put the whole computation inside jax.vmap.")

    def aliases(self, paths: Iterable[str]) -> dict[str, str]:
        """Short names for the `paths` of parameters, where the household stands alone at given prices."""
        return {path.split(".", 1)[1]: path for path in paths if "." in path}

    def refuse_moving(self, name: str, path: str) -> None:
        """Raises if these households would ignore a change over time in the economy's parameter at `path`."""

    def jacobian_checks(self) -> tuple[Check, ...]:
        """Conditions without which sequence-space Jacobians would be wrong."""
        return self.household.derivative_checks()

    def as_source(self) -> Self:
        self.refuse_batch()
        return self

    def is_on_fine_grid(self, variable: Variable) -> bool:
        if self.method.is_markov or isinstance(variable, str) or callable(variable):
            return False
        return jnp.shape(jnp.asarray(variable))[-1:] == (fine_size(self.grid.size),)

    def __repr__(self) -> str:
        shape = self.decision.savings.shape
        if not is_concrete(self) or self.is_batch():
            return f"{type(self).__name__}(shape={shape}, method={self.method})"
        if not self.ok:
            return f"{type(self).__name__}: {Status(int(self.status)).name}\n{self.message}"
        ages = self.state_shape[: -len(self.household.shape)]
        own = shape[len(ages) :]
        size = "{} states x {} nodes".format(*own) if len(own) == 2 else " x ".join(map(str, own)) + " states"
        size = f"{ages[0]} ages x {size}" if ages else size
        weighted = "" if self.power is None else f", weighted by permanent income^{float(self.power):g}"
        totals = filter_jit(type(self).totals)(self)
        means = [(name, value) for name, value in totals.items() if name != "marginal_value"]
        parts = {"Inputs": self.inputs.items(), "Means": means, "Diagnostics": self.diagnostic_rows()}
        return table(f"{type(self).__name__}: {size}, {type(self.method).__name__}{weighted}", parts)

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
