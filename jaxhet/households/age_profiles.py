"""What a life cycle is given by age and by state, put in the shapes that it needs."""

import functools
import numbers
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains.markov import dated_parameters
from jaxhet.core.parameters import Numbers, Watched, as_float, get_parameter
from jaxhet.core.status import SolveError
from jaxhet.households.adapter import fewest_replaced
from jaxhet.households.base import Household, Inputs
from jaxhet.households.types import Types
from jaxhet.stages.decision import LazyInputs


def by_age(values: Numbers) -> Float[Array, "ages #states 1"]:
    """Marks an input of a `LifeCycle` as running over ages, whatever the numbers of states and nodes.

    Args:
        values: One entry for each age, or a row for each age with a column for each exogenous state.

    Returns:
        The same numbers in the shape `(ages, 1, 1)` or `(ages, states, 1)`.

    Raises:
        SolveError: If `values` is neither a vector nor a matrix.
    """
    values = as_float(values)
    if values.ndim not in (1, 2):
        raise SolveError(f"by_age takes the shape (ages,) or (ages, states); got {values.shape}.")
    return values.reshape(len(values), -1, 1)


def inputs_at_age(inputs: Inputs, age: ArrayLike, ages: int, household: Household) -> Inputs:
    """`inputs` at one age. An array that the household can take whole keeps the meaning that it gives it."""
    given = inputs.entries if isinstance(inputs, Watched) else inputs
    nodes = household.grid.shape

    @functools.cache
    def first_ages() -> dict[str, Array]:
        return {name: _entry(x, 0) for name, x in given.items() if jnp.ndim(x) in (1, 3) and len(x) == ages}

    @functools.cache
    def aged() -> Collection[str]:
        if household.written_by_user:
            return fewest_replaced(household, given, first_ages())
        return [name for name in first_ages() if given[name].shape != nodes]

    def read(name: str) -> Array:
        value = inputs[name]
        shape = jnp.shape(value)
        if len(shape) in (1, 3) and name in aged():
            return _entry(value, age)
        if shape == nodes == (ages,) and ages > 1:
            warnings.warn(
                f"There are as many ages as nodes, and the input {name!r} is taken to run over the nodes. For ages, "
                f"pass it through by_age; for nodes without this warning, give it the shape {(1, ages)}.",
                stacklevel=2,
            )
        if len(shape) == 1 and not household.written_by_user and shape not in ((1,), nodes):
            raise SolveError(
                f"The input {name!r} has {shape[0]} entries, but survival has {ages} ages. Give one number, or one for "
                "each age."
            )
        return value

    return LazyInputs(inputs, read)


def _entry(value: Array, age: ArrayLike) -> Array:
    return value[age].reshape(()) if value.size == len(value) else value[age]


def efficiency_by_state(household: Household) -> Float[Array, " states"]:
    if isinstance(household := household.innermost, Types):
        return jnp.concatenate([efficiency_by_state(one) for one in household.households])
    by_state = household.efficiency_by_state()
    if by_state is None:
        raise SolveError(f"The states of {type(household).__name__} are not those of a chain `income`. Pass labor=.")
    return by_state


def over_ages(name: str, values: Any, ages: int, shape: tuple[int, ...]) -> Float[Array, "ages ..."]:
    values = as_float(values)
    if values.shape not in ((ages,), (ages, *shape)):
        each = f" Each entry is a number or has the shape {shape}." if shape else ""
        raise SolveError(
            f"{name} has shape {values.shape}, but survival has {ages} ages. Give one entry for each age.{each}"
        )
    return values


def parameter_profiles(household: Household, profiles: Mapping[str, Any], ages: int) -> dict[str, Array]:
    """Each profile under the path of one array."""
    arrays = dated_parameters(profiles, "profile")
    for path in arrays:
        if path.split(".")[-1] in ("grid", "illiquid_grid"):
            raise SolveError("The grid is the same at every age, so it cannot have a profile.")
    return {
        path: over_ages(f"The profile of {path!r}", values, ages, get_parameter(household, path).shape)
        for path, values in arrays.items()
    }


def _states_of_types(household: Household) -> list[int]:
    if not isinstance(household := household.innermost, Types):
        return [household.chain.size]
    return [size for one in household.households for size in _states_of_types(one)]


def newborn_shares(state: int | ArrayLike | None, household: Household) -> Float[Array, " states"] | None:
    """Shares of all the states, or of those within a type."""
    if state is None:
        return None
    sizes = _states_of_types(household)
    states = min(sizes)
    each = " of each type" if len(sizes) > 1 else ""
    if isinstance(state, numbers.Integral) and not 0 <= int(state) < states:
        raise SolveError(
            f"newborn_state is {state}, but the {states} exogenous states{each} count from 0 to {states - 1}."
        )
    if not isinstance(state, list | tuple) and jnp.ndim(state) == 0 and jnp.result_type(state).kind in "iu":
        return as_float(jnp.arange(states) == state)
    shares = as_float(state)
    if shares.shape != (sum(sizes),) and {shares.shape} != {(size,) for size in sizes}:
        raise SolveError(f"newborn_state must be the index of a state, or a share for each of the {sum(sizes)} states.")
    return shares


def over_types(household: Household, shares: Float[Array, " some"]) -> Float[Array, " states"]:
    """Shares within a type as shares of all the states."""
    if not isinstance(household := household.innermost, Types) or shares.size == household.chain.size:
        return jnp.pad(shares, (0, household.chain.size - shares.size))
    return jnp.concatenate([household.shares[k] * over_types(h, shares) for k, h in enumerate(household.households)])
