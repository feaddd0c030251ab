"""How the hooks that a user writes are read: as a stage, with a check of its derivatives, and for their inputs."""

import contextlib
import dataclasses
import itertools
import operator
from collections.abc import Callable, Collection
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.core.parameters import Named
from jaxhet.core.status import Check, Status, Tree
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.runtime.classes import storing
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.consume import with_limiting_slope
from jaxhet.stages.decision import Decision, Inputs
from jaxhet.stages.saver import Outcomes
from jaxhet.stages.space import MARGINAL_VALUE, Space, Values
from jaxhet.stages.stage import Numerics, Saving, Step

# A step whose slopes give under half of its response to a small change is taken to search among points. States that
# hardly respond are not judged, since a single node that leaves the borrowing limit may be all of their response.
_PROBE = 0.02
_LEAST_EXPLAINED = 0.5
_SMALL_RESPONSE = 0.1


class _Stepping(Protocol):
    @property
    def grid(self) -> Array: ...
    def backward(self, expected_marginal_value: Array, inputs: Inputs, interpolation: Interpolation) -> Decision: ...
    def last_period(self, inputs: Inputs) -> Decision: ...
    def backward_step(self, later: Array, inputs: Inputs, interpolation: Interpolation) -> Decision: ...
    def read_inputs(self, inputs: Inputs) -> None: ...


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


@filter_jit
def step_check(household: _Stepping, decision: Decision, inputs: Inputs, interpolation: Interpolation) -> Check:
    """What the step carries and its inputs are scaled in turn, and its slopes are compared with differences."""
    grid = household.grid

    def savings(factors: Float[Array, "2"]) -> Array:
        scaled = Named("input", {name: factors[1] * x for name, x in inputs.items()})
        return household.backward_step(factors[0] * decision.continuation, scaled, interpolation).savings

    def responses(change: Float[Array, "2"]) -> tuple[Array, Array]:
        ends = 1 + jnp.stack([change, -change])
        (up, down), slopes = jax.vmap(lambda x: jax.jvp(savings, (x,), (change,)))(ends)
        return jnp.sum(jnp.abs(up - down), axis=-1), jnp.sum(jnp.abs(slopes), axis=(0, -1))

    actual, predicted = jax.vmap(responses)(_PROBE * jnp.eye(2, dtype=grid.dtype))
    largest = jnp.max(actual, axis=tuple(range(1, actual.ndim)), keepdims=True)
    rounding = jnp.finfo(grid.dtype).eps ** 0.6 * jnp.sum(jnp.abs(grid))
    missed = (actual > _SMALL_RESPONSE * largest + rounding) & (predicted < _LEAST_EXPLAINED * actual)
    message = (
        "The household's step changes its savings in a way that its derivatives miss, as a choice by argmax on a grid "
        "or by bisection does. Interpolate between the points, end the search with a Newton step or put it in "
        "jax.lax.custom_root, or use differences over a few percent of the parameter."
    )
    return Check(~missed, Status.NOT_DIFFERENTIABLE, message)


def with_grid(household: Tree, grid: Float[Array, " nodes"]) -> Tree:
    """A copy of `household` whose own `grid` is this one, whether that is a field, names one, or is computed."""
    with contextlib.suppress(TypeError, ValueError, AttributeError):
        return eqx.tree_at(operator.attrgetter("grid"), household, grid)
    copy = object.__new__(storing(type(household), "grid"))
    vars(copy).update(vars(household), grid=grid)
    return copy


def fewest_replaced(household: _Stepping, inputs: Inputs, replacements: Inputs) -> Collection[str]:
    """The names of the fewest `replacements` among the `inputs` with which the household's step has its shapes.

    A user's hooks do not declare the shapes that they take, so they are tried.
    """
    for count in range(len(replacements)):
        for chosen in itertools.combinations(replacements, count):
            with contextlib.suppress(TypeError, ValueError, IndexError):
                household.read_inputs(Named("input", {**inputs, **{name: replacements[name] for name in chosen}}))
                return chosen
    return replacements.keys()
