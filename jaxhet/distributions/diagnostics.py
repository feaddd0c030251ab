"""How far a population can be trusted: residuals, the effect of the top of the grid, and Euler errors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.core.parameters import Named
from jaxhet.distributions.methods import tail_quadrature
from jaxhet.distributions.methods.top import worst
from jaxhet.runtime.jit import filter_jit

if TYPE_CHECKING:
    from jaxhet.distributions.population import Population


@filter_jit
def diagnostics_of(people: "Population") -> Mapping[str, Array]:
    found = {f"{name}_residual": value for name, value in people.residuals.items()}
    household = cast(Any, people.household)
    decision = people.decision
    consumes = "consumption" in decision.variables
    if people.extrapolated:
        found["mass_in_tail"] = jnp.sum(people.mass[:, -1])
        if consumes:
            found["apc_error"] = tail_quadrature.apc_errors(household, people.inputs, decision, people.tail.growth)[-1]
    else:
        found |= worst(people.grid_tops())
    if people.extrapolated or (people.is_stationary and household.may_have_fat_tail):
        found["tail_exponent"] = people.tail.exponent
    if decision.jumps is not None:
        found["mass_beside_jumps"] = jnp.sum(people.mass * decision.jumps)
    errors = household.euler_errors(decision, people.method.policy_interpolation, people.inputs)
    if people.is_stationary and errors is not None:
        found["mean_euler_error"] = jnp.sum(jnp.abs(people.mass) * errors)
        found["max_euler_error"] = jnp.max(jnp.where(people.mass < 1e-8, 0, errors))
    return Named("diagnostic", found)
