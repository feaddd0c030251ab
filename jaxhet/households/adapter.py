"""The stage that a household's own `backward` and `last_period` make."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.numerics.interpolation import Interpolation
from jaxhet.stages.consume import with_limiting_slope
from jaxhet.stages.decision import Decision, Inputs
from jaxhet.stages.saver import Outcomes
from jaxhet.stages.space import MARGINAL_VALUE, Space, Values
from jaxhet.stages.stage import Numerics, Saving, Step


def users_own(module: object, *methods: str) -> bool:
    """Whether a user wrote any of these methods of `module`; with none named, its class."""
    parts = [getattr(type(module), method) for method in methods] or [type(module)]
    return any(not getattr(part, "__module__", "").startswith("jaxhet.") for part in parts)


class _Stepping(Protocol):
    @property
    def grid(self) -> Array: ...
    def backward(self, expected_marginal_value: Array, inputs: Inputs, interpolation: Interpolation) -> Decision: ...
    def last_period(self, inputs: Inputs) -> Decision: ...


class OwnStep(Saving):
    """Saving as a user's hooks decide it. If there are `outcomes`, those serve above the grid, under a Pareto tail."""

    household: _Stepping
    outcomes: Callable[[Array, Inputs], Outcomes] | None = None

    def backward(self, later: Values, space: Space, inputs: Inputs, numerics: Numerics = Numerics()) -> Step:  # noqa: B008
        decision = self.household.backward(later[MARGINAL_VALUE], inputs, numerics.interpolation)
        knots = decision.endogenous_assets
        grid = self.household.grid
        if numerics.growth is not None and knots is not None and self.outcomes is not None:
            savings = with_limiting_slope(decision.savings, grid, knots, numerics.growth)
            marginal_value, variables = self.outcomes(savings, inputs)
            far = marginal_value, {name: variables.get(name, x) for name, x in decision.variables.items()}
            near = decision.marginal_value, decision.variables
            marginal_value, variables = jax.tree.map(lambda x, y: jnp.where(grid > knots[:, -1:], x, y), far, near)
            decision = dataclasses.replace(
                decision, savings=savings, marginal_value=marginal_value, variables=variables
            )
        return Step({MARGINAL_VALUE: decision.marginal_value}, decision)

    def terminal(self, wanted: frozenset[str], space: Space, inputs: Inputs, concave: bool) -> Step:
        decision = self.household.last_period(inputs)
        return Step({MARGINAL_VALUE: decision.marginal_value}, decision)
