"""What a life cycle is given by age and by state, put in the shapes that it needs."""

import contextlib
import functools
import itertools
import numbers
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains.markov import dated_parameters
from jaxhet.core.parameters import Named, Watched, as_float, get_parameter
from jaxhet.core.status import SolveError
from jaxhet.households.base import Household, Inputs
from jaxhet.households.types import Types


class InputsAtAge(Mapping[str, Array]):
    """`inputs` at one age. They are read only when asked for, so that one which the household ignores is noticed."""

    def __init__(self, inputs: Inputs, age: ArrayLike, ages: int, household: Household) -> None:
        self.inputs = inputs
        self.age = age
        self.ages = ages
        self.household = household

    def __getitem__(self, name: str) -> Array:
        value = self.inputs[name]
        household = self.household
        shape = jnp.shape(value)
        if self._may_run_over_ages(value):
            if name in self._by_age:
                return _entry(value, self.age)
            if shape == household.grid.shape and self.ages > 1:
                warnings.warn(
                    f"There are as many ages as nodes, and the input {name!r} is taken to run over the nodes. For "
                    f"ages, give it the shape {(self.ages, 1, 1)}; for nodes without this warning, {(1, self.ages)}.",
                    stacklevel=2,
                )
        if len(shape) == 1 and not household.written_by_user and shape[0] not in (1, household.grid.size):
            raise SolveError(
                f"The input {name!r} has {shape[0]} entries, but survival has {self.ages} ages. Give one number, or "
                "one for each age."
            )
        return value

    def _may_run_over_ages(self, value: Array) -> bool:
        return jnp.ndim(value) in (1, 3) and len(value) == self.ages

    @functools.cached_property
    def _by_age(self) -> tuple[str, ...]:
        """The fewest inputs that must be read by age for the household's step to have its shapes.

        An array that the household can take whole keeps the meaning that the household gives it.
        """
        inputs = self.inputs.entries if isinstance(self.inputs, Watched) else self.inputs
        names = tuple(name for name in inputs if self._may_run_over_ages(inputs[name]))
        household = self.household
        if not household.written_by_user:
            return tuple(name for name in names if inputs[name].shape != household.grid.shape)
        for count in range(len(names)):
            for chosen in itertools.combinations(names, count):
                tried = Named("input", {name: _entry(x, 0) if name in chosen else x for name, x in inputs.items()})
                with contextlib.suppress(TypeError, ValueError, IndexError):
                    household.read_inputs(tried)
                    return chosen
        return names

    def __iter__(self) -> Iterator[str]:
        return iter(self.inputs)

    def __len__(self) -> int:
        return len(self.inputs)


def _entry(value: Array, age: ArrayLike) -> Array:
    return value[age].reshape(()) if value.size == len(value) else value[age]


def efficiency_by_state(household: Household) -> Float[Array, " states"]:
    if isinstance(household := household.innermost, Types):
        return jnp.concatenate([efficiency_by_state(one) for one in household.households])
    by_state = household.efficiency_by_state()
    if by_state is None:
        raise SolveError(f"The states of {type(household).__name__} are not those of a chain `income`. Pass labor=.")
    return by_state


def by_age(name: str, values: Any, ages: int, shape: tuple[int, ...]) -> Float[Array, "ages ..."]:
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
        path: by_age(f"The profile of {path!r}", values, ages, get_parameter(household, path).shape)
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
