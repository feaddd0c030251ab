"""A population at one date: who holds what, and what they choose."""

import dataclasses
from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.distributions.method import Cells, Method, Motion
from jaxhet.households.base import Decision, Household, Inputs, OneAssetHousehold, OverStates
from jaxhet.households.policy import euler_errors
from jaxhet.numerics.parameters import Named, without_gradient
from jaxhet.numerics.status import Check, Checked, SolveError, Status, is_concrete, nan_unless, status_of
from jaxhet.numerics.tables import table

Variable = str | ArrayLike | Callable[[Mapping[str, Array]], ArrayLike]
"""A name in `policy`, an array over `(states, nodes)`, or a function of `policy`."""


class Population(Checked):
    """Households' decisions and their distribution, measured after the period's draw and before they choose.

    Arrays have a row for each exogenous state and a column for each node of the grid. After a failure they are NaN.
    """

    household: Household
    inputs: Inputs
    method: Method
    decision: Decision
    distribution: OverStates
    """In the method's own form: masses under `Lottery`, CDFs under `DEGM`."""
    checks: tuple[Check, ...] = ()
    residuals: dict[str, Float[Array, ""]] = eqx.field(default_factory=dict)
    """The largest residual of each fixed point that was solved."""

    @property
    def grid(self) -> Float[Array, " nodes"]:
        return self.household.grid

    @property
    def policy(self) -> Mapping[str, OverStates]:
        """`"assets"` (brought in), `"savings"` (chosen), `"marginal_value"`, and what else the household reports."""
        decision = self.decision
        own = {"assets": jnp.broadcast_to(self.grid, decision.savings.shape), "savings": decision.savings}
        return Named("variable", {**own, **decision.variables, "marginal_value": decision.marginal_value})

    @property
    def mass(self) -> OverStates:
        """Weights that sum to one, such that the mean of any `x` is `sum(mass * x)`."""
        return _masses(self.method, self.distribution, self.grid)

    @property
    def motion(self) -> Motion:
        """The law of motion from this date to the next."""
        return self.method.motion(self.household, self.decision, self.inputs)

    def values(self, variable: Variable) -> OverStates:
        """`variable` at every state."""
        if isinstance(variable, str):
            return self.policy[variable]
        values, shape = jnp.asarray(variable(self.policy) if callable(variable) else variable), self.distribution.shape
        if values.ndim and (values.ndim != 2 or any(n not in (1, m) for n, m in zip(values.shape, shape, strict=True))):
            raise SolveError(
                f"A variable needs the shape (states, nodes) = {shape}; got {values.shape}. "
                "Write one that depends on the state alone as x[:, None], and on assets alone as x[None, :]."
            )
        return jnp.broadcast_to(values.astype(self.distribution.dtype), shape)

    def expectation(self, values: OverStates) -> Float[Array, ""]:
        """The population mean of `values`."""
        return jnp.sum(self.mass * values)

    def cells(self, values: OverStates) -> Cells:
        """The distribution of `values`, in pieces."""
        return self.method.cells(self.distribution, self.grid, values)

    def totals(self) -> Mapping[str, Float[Array, ""]]:
        """The mean of each variable."""
        return Named("variable", {name: self.expectation(values) for name, values in self.policy.items()})

    def spoiled(self, checks: tuple[Check, ...]) -> "Population":
        """This population with `checks` as its own, and NaN in place of its numbers unless they all pass."""
        decision, distribution = nan_unless(status_of(checks) == Status.OK, (self.decision, self.distribution))
        return dataclasses.replace(self, decision=decision, distribution=distribution, checks=checks)

    def top_of_grid(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The mass that would save above the grid, and an estimate of the share of mean assets that stopping it loses.

        Each period the top takes `E[(savings - top)+]` away. A unit of wealth there would have lasted about
        `1 / (1 - slope)` periods, where `slope` is the policy's, averaged over the exogenous states.
        """
        grid, savings, mass = self.grid, self.decision.savings, self.mass
        excess = savings - grid[-1]
        taken = jnp.sum(jnp.where(excess > 0, mass * excess, 0))
        slope = jnp.sum(mass, axis=1) @ (savings[:, -1] - savings[:, -2]) / (grid[-1] - grid[-2])
        lost = jnp.abs(taken) / jnp.maximum(1 - slope, 1e-3)
        size = jnp.sum(mass * jnp.abs(grid))
        return jnp.abs(jnp.sum(jnp.where(excess > 0, mass, 0))), lost / jnp.where(size > 0, size, 1)

    @property
    def diagnostics(self) -> Mapping[str, Float[Array, ""]]:
        """The solvers' residuals, the effect of the top of the grid, and Euler errors as a share of consumption."""
        return _diagnostics(without_gradient(self))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.distribution.ndim != 2:
            return f"Population(shape={self.distribution.shape}, method={self.method})"
        if not self.ok:
            return f"Population: {Status(int(self.status)).name}\n{self.message}"
        states, nodes = self.distribution.shape
        means = [(name, value) for name, value in _totals(self).items() if name != "marginal_value"]
        sections = {"Inputs": self.inputs.items(), "Means": means, "Diagnostics": self.diagnostic_rows()}
        return table(f"Population: {states} states x {nodes} nodes, {type(self.method).__name__}", sections)

    def diagnostic_rows(self) -> list[tuple[str, str]]:
        return [(name.replace("_", " "), f"{float(value):.1e}") for name, value in self.diagnostics.items()]


@eqx.filter_jit
def _masses(method: Method, distribution: OverStates, grid: Float[Array, " nodes"]) -> OverStates:
    return method.masses(distribution, grid)


@eqx.filter_jit
def _totals(people: Population) -> Mapping[str, Array]:
    return people.totals()


@eqx.filter_jit
def _diagnostics(people: Population) -> Mapping[str, Array]:
    found = {f"{name}_residual": value for name, value in people.residuals.items()}
    found["mass_at_top"], found["assets_lost_at_top"] = people.top_of_grid()
    household, decision = people.household, people.decision
    if people.residuals and isinstance(household, OneAssetHousehold) and "consumption" in decision.variables:
        errors = euler_errors(household, decision, people.inputs, people.method.policy_interpolation)
        found["mean_euler_error"] = jnp.sum(jnp.abs(people.mass) * errors)
        found["max_euler_error"] = jnp.max(jnp.where(people.mass < 1e-8, 0, errors))
    return Named("diagnostic", found)
