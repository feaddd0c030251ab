"""Income risk as an input: `"transition"` is the matrix of the chain `income` that leads into the period."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxhet.chains.long_run import closed_class_leaders
from jaxhet.core.parameters import Tree, Watched, named_parameters, rounding_slack, with_parameters
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import HouseholdProblem, Inputs

TRANSITION = "transition"


def takes_transition(household: Any, inputs: Inputs) -> bool:
    """Whether the input is given. If a user's household reads one of that name itself, it has its own meaning."""
    if TRANSITION not in inputs:
        return False
    if household.written_by_user:
        household.read_inputs(watched := Watched(inputs))
        if TRANSITION in watched.asked:
            return False
    if household.has_ages and any(path.split(".")[-2:] == ["income", TRANSITION] for path in household.profiles):
        raise SolveError('The chain `income` has a profile by age, so it cannot take the input "transition" too.')
    return True


def _replaced(household: Any) -> list[str]:
    paths = [path for path in named_parameters(household) if path.split(".")[-2:] == ["income", TRANSITION]]
    return [path for path in paths if "_previous" not in path]


def with_transition(household: Tree, inputs: Inputs) -> Tree:
    """The household with the input as the matrix of its `income`; under `Types`, of each type's."""
    paths = _replaced(household)
    known = named_parameters(household)
    matrix = inputs[TRANSITION]
    if not paths:
        raise SolveError(
            f'The input "transition" needs a MarkovChain as the field `income` of {type(household).__name__}.'
        )
    for path in paths:
        if known[path].shape != matrix.shape:
            raise SolveError(f'The input "transition" needs the shape {known[path].shape}; got {matrix.shape}.')
    return with_parameters(household, dict.fromkeys(paths, matrix / jnp.sum(matrix, axis=-1, keepdims=True)))


def transition_checks(household: HouseholdProblem, inputs: Inputs, stationary: bool = False) -> tuple[Check, ...]:
    matrix = jax.lax.stop_gradient(inputs[TRANSITION])
    known = named_parameters(with_transition(household, inputs))
    valid = jnp.all(matrix >= 0, axis=1) & (jnp.abs(jnp.sum(matrix, axis=1) - 1) <= rounding_slack(matrix))
    row = jnp.argmin(valid)
    message = 'Row {row} of the input "transition" must be probabilities that sum to one; it is {entries}.'
    checks = (Check(valid, Status.INVALID_INPUT, message, row=row, entries=matrix[row]),)
    if not stationary or all(path.removesuffix(TRANSITION) + "initial" in known for path in _replaced(household)):
        return checks
    message = 'The input "transition" has several closed sets of states. Give the chain `income` its initial= shares.'
    return *checks, Check(jnp.sum(closed_class_leaders(matrix)) == 1, Status.INVALID_INPUT, message)
