"""Finite lives: one household's problem, age by age."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.chains import Chain
from jaxhet.chains.markov import dated_parameters
from jaxhet.core.parameters import (
    Named,
    Numbers,
    Parameterized,
    as_float,
    get_parameter,
    shares_check,
    users_own,
    with_parameters,
)
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import AssetChoice, Decision, Future, Household, Inputs, OverStates
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.moves import Choose, Move
from jaxhet.households.types import Types
from jaxhet.households.wrapper import Wrapper
from jaxhet.numerics.interpolation import Interpolation

ByAge = Float[Array, " ages"]

_NEGLIGIBLE = 1e-9


class LifeCycle(Parameterized):
    """`household` with a finite life. Every profile has one entry for each age, and ages count from 0.

    `survival[h]` is the chance of living from age `h` to `h + 1`, and ends in 0. It multiplies `beta`. At the last age
    there is no future, so the household saves `grid[0]`, unless its own Euler equation holds a warm glow. Each period
    as many are born as the period before.

    `earnings_profile` multiplies the input `w`, and `input_profiles` any others: `{"transfer": retired}`. `profiles`
    replaces parameters of the household, named by path: `{"beta": betas}`, or `{"income": [a chain for each age]}`.
    The chain of age `h` has that age's states, and the transition *into* that age.

    Newborns have `newborn_assets`, one number or one for each state: by default zero, or `grid[0]` if that is more.
    `newborn_state` is the index of their exogenous state, or a share for each; by default the first age's stationary
    shares. Under `Types` an index counts within each type. With `annuities`, survivors share the savings of the dead:
    their gross return is `(1 + r) / survival`.

    Two variables are added to the household's: `"age"`, and `"net_estates"`, which is the savings that the dead are
    expected to leave, less the assets given to newborns. Its mean is what leaves the households' accounts each period.
    """

    household: Household
    survival: ByAge
    input_profiles: dict[str, ByAge]
    profiles: dict[str, Float[Array, "ages ..."]]
    newborn_assets: Float[Array, "..."] | None
    newborn_shares: Float[Array, " states"] | None
    annuities: bool = eqx.field(static=True)

    def __init__(
        self,
        household: Household,
        *,
        survival: Numbers,
        earnings_profile: Numbers | None = None,
        input_profiles: Mapping[str, ArrayLike] | None = None,
        profiles: Mapping[str, ArrayLike | Sequence[Chain] | Chain] | None = None,
        newborn_assets: ArrayLike | None = None,
        newborn_state: int | ArrayLike | None = None,
        annuities: bool = False,
    ) -> None:
        _refuse_unsuited(household, annuities)
        self.household, self.survival, self.annuities = household, as_float(survival), bool(annuities)
        if self.survival.ndim != 1 or self.survival.size == 0:
            raise SolveError(f"survival needs one entry for each age, ending in 0; got shape {self.survival.shape}.")
        ages, states = self.survival.size, household.chain.size

        input_profiles = dict(input_profiles or {})
        if earnings_profile is not None and "w" in input_profiles:
            raise SolveError('earnings_profile is the profile of the input "w". Give one or the other.')
        self.input_profiles = {
            name: _by_age(f"The profile of {name!r}", values, ages, ()) for name, values in input_profiles.items()
        }
        if earnings_profile is not None:
            self.input_profiles["w"] = _by_age("earnings_profile", earnings_profile, ages, ())
        self.profiles = _parameter_profiles(household, profiles or {}, ages)

        self.newborn_assets = None if newborn_assets is None else as_float(newborn_assets)
        if self.newborn_assets is not None and self.newborn_assets.shape not in ((), (states,)):
            raise SolveError(f"newborn_assets must be one number, or one for each of the {states} states.")
        self.newborn_shares = _newborn_shares(newborn_state, household)

    @property
    def ages(self) -> int:
        return self.survival.shape[-1]

    @property
    def grid(self) -> Float[Array, " nodes"]:
        return self.household.grid

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of exogenous states and of asset nodes, at each age."""
        return self.household.shape

    @property
    def carried_shape(self) -> tuple[int, ...] | None:
        return self.household.carried_shape

    def lottery_only(self) -> str | None:
        return self.household.lottery_only()

    def _after_death(self, inputs: Inputs) -> Array:
        """Any valid continuation for the last age, which gives it no weight."""
        if self.carried_shape is None:
            return jnp.ones(self.shape, self.grid.dtype)
        return jax.lax.stop_gradient(self._at(jnp.int32(self.ages - 1)).last_period(inputs).continuation)

    @property
    def shares(self) -> ByAge:
        """Each age's share of the population."""
        alive = jnp.concatenate([jnp.ones_like(self.survival[:1]), jnp.cumprod(self.survival[:-1])])
        return alive / jnp.sum(alive)

    def _newborns(self) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        """The share of newborns in each state, and their assets there."""
        first = self._household_at(0)
        shares = first.chain.stationary if self.newborn_shares is None else _over_types(first, self.newborn_shares)
        lowest = jnp.where(self.grid[0] >= 0, self.grid[0], 0)
        return shares, jnp.broadcast_to(lowest if self.newborn_assets is None else self.newborn_assets, shares.shape)

    def _household_at(self, age: ArrayLike) -> Household:
        return with_parameters(self.household, {name: values[age] for name, values in self.profiles.items()})

    def _at(self, age: Int[Array, ""]) -> "AtAge":
        """The household of one age."""
        last = self.ages - 1
        return (AtAge if self.carried_shape is None else CarriedAtAge)(  # pyright: ignore[reportCallIssue]
            household=self._household_at(age),
            next_chain=self._household_at(jnp.minimum(age + 1, last)).chain,
            age=age.astype(self.grid.dtype),
            survival=self.survival[age],
            leaving=jnp.where(age == last, 1, 0 if self.annuities else 1 - self.survival[age]).astype(self.grid.dtype),
            scales={name: values[age] for name, values in self.input_profiles.items()},
            survived=jnp.where(age == 0, 1, self.survival[jnp.maximum(age - 1, 0)]) if self.annuities else None,
        )

    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        """The step of the household without its profiles."""
        return self.household.backward(expected_marginal_value, inputs, interpolation)

    def backward_step(self, later: Array, inputs: Inputs, interpolation: Interpolation) -> Decision:
        """The step of the household without its profiles, from which solvers learn what inputs it reads."""
        return self.household.backward_step(later, inputs, interpolation)

    def last_period(self, inputs: Inputs) -> Decision:
        """The last period of the household without its profiles, from which economies learn what it reports."""
        return self.household.last_period(inputs)

    @property
    def _users_own(self) -> bool:
        return users_own(self) or self.household._users_own

    def mortality(self, inputs: Inputs) -> None:
        """Nobody is replaced at random: `survival` says who dies."""
        return None

    def checks(self) -> tuple[Check, ...]:
        """Conditions on survival and on newborns."""
        early, (shares, assets) = self.survival[:-1], self._newborns()
        possible = jnp.append((early > 0) & (early <= 1), True)
        age, low, high = jnp.argmin(possible), self.grid[0], self.grid[-1]
        impossible = "survival[{age}] is {value:g}. Before the last age it must be a probability above 0."
        unending = "survival must end in 0, since nobody outlives the last age; it ends in {value:g}."
        off_grid = "newborn_assets must lie on the grid, between {low:g} and {high:g}."
        return (
            Check(possible, Status.INVALID_INPUT, impossible, age=age, value=self.survival[age]),
            Check(self.survival[-1] == 0, Status.INVALID_INPUT, unending, value=self.survival[-1]),
            Check((assets >= low) & (assets <= high), Status.INVALID_INPUT, off_grid, low=low, high=high),
            shares_check("The shares in newborn_state", shares),
        )

    def highest_rate(self) -> None:
        """Finite lives keep savings finite at any rate."""
        return None

    def mean_efficiency(self) -> Float[Array, ""]:
        """Efficiency times the earnings profile, averaged over the living."""

        def grow_older(shares: Array, age: Array) -> tuple[Array, Array]:
            now = self._at(age)
            return now.chain.push(shares), now.scales.get("w", 1) * shares @ _efficiency(now.household)

        return self.shares @ jax.lax.scan(grow_older, self._newborns()[0], jnp.arange(self.ages))[1]

    def resource_gap(self) -> str | None:
        """Estates leave no gap: they are reported as `"net_estates"`, for the economy to account for."""
        return self.household.resource_gap()


class AtAge(OneAssetHousehold):
    """One age of a `LifeCycle`, as a household whose chain leads to the next age."""

    household: OneAssetHousehold
    next_chain: Chain
    age: Float[Array, ""]
    survival: Float[Array, ""]
    leaving: Float[Array, ""]
    """The share of savings that is expected to become an estate."""
    scales: dict[str, Float[Array, ""]]
    survived: Float[Array, ""] | None
    """With annuities, the chance of having lived from the age before."""

    @property
    def grid(self) -> Float[Array, " nodes"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.household.grid

    @property
    def chain(self) -> Chain:
        return self.next_chain

    def _own(self, inputs: Inputs) -> Inputs:
        own = Named("input", inputs)
        own.update({name: scale * own[name] for name, scale in self.scales.items()})
        if self.survived is not None:
            own["r"] = (1 + own["r"]) / self.survived - 1
        return own

    @property
    def _users_own(self) -> bool:
        return self.household._users_own

    @property
    def _own_step(self) -> bool:
        return self.household._own_step

    def _discounted(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        """After the last age savings are worth nothing. Zero would make the Euler equation's inverse infinite, so a
        user's household gets a value that is negligible beside that of consuming, and falls with savings."""
        nothing = 1.0
        if self._users_own:
            consuming = jax.lax.stop_gradient(self.household.last_period(self._own(inputs)).marginal_value[:, -1:])
            nothing = _NEGLIGIBLE * consuming * jnp.linspace(2, 1, self.grid.size, dtype=self.grid.dtype)
        return jnp.where(self.survival == 0, nothing, self.survival * expected_marginal_value)

    def _beyond_reach(self, endogenous: OverStates) -> OverStates:
        """At the last age no assets on the grid are enough to make saving worthwhile, save for a warm glow."""
        glows = self._users_own and endogenous[:, :1] < self.grid[-1]
        out_of_reach = self.grid + 2 * (self.grid[-1] - self.grid[0])
        return jnp.where((self.survival != 0) | glows, endogenous, out_of_reach)

    def endogenous_assets(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        found = self.household.endogenous_assets(self._discounted(expected_marginal_value, inputs), self._own(inputs))
        return self._beyond_reach(self._over_states("endogenous_assets", found))

    def _with_age(self, variables: Mapping[str, Array], savings: OverStates) -> dict[str, Array]:
        variables = dict(variables)
        if "effective_labor" in variables:
            variables["effective_labor"] = self.scales.get("w", 1) * variables["effective_labor"]
        net_estates = self.leaving * savings - jnp.where(self.age == 0, variables.get("assets", self.grid), 0)
        return {**variables, "age": jnp.broadcast_to(self.age, savings.shape), "net_estates": net_estates}

    def outcomes(self, savings: OverStates, inputs: Inputs) -> dict[str, Array]:
        if not self._users_own:
            return self._with_age(self.household.outcomes(savings, self._own(inputs)), savings)
        marginal_value, variables = self.household._choose(savings, self._own(inputs))
        return self._with_age({**variables, "marginal_value": marginal_value}, savings)

    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        """The household's own step, if it has one."""
        if not self._own_step:
            return super().backward(expected_marginal_value, inputs, interpolation)
        own = self._own(inputs)
        decision = self.household.backward(self._discounted(expected_marginal_value, inputs), own, interpolation)
        if _has_own_ending(self.household):
            decision = _where(self.survival == 0, self.household.last_period(own), decision)
        elif decision.endogenous_assets is not None:
            decision = dataclasses.replace(decision, endogenous_assets=self._beyond_reach(decision.endogenous_assets))
        return dataclasses.replace(decision, variables=self._with_age(decision.variables, decision.savings))

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        return self.household.budget_checks(decision, self._own(inputs))

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        return self.household.checks(self._own(inputs))


class CarriedAtAge(AtAge):
    """One age of a household that carries more than its marginal value, or whose period has several stages."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.household.shape

    @property
    def state_axis(self) -> int:
        return self.household.state_axis

    @property
    def carried_shape(self) -> tuple[int, ...] | None:
        return self.household.carried_shape

    @property
    def lists_moves(self) -> bool:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.household.lists_moves

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        return self.household.cash_per_unit(decision, self._own(inputs), axis)

    def derivative_checks(self) -> tuple[Check, ...]:
        return self.household.derivative_checks()

    def _aged(self, decision: Decision) -> Decision:
        return dataclasses.replace(decision, variables=self._with_age(decision.variables, decision.savings))

    def last_period(self, inputs: Inputs) -> Decision:
        return self._aged(self.household.last_period(self._own(inputs)))

    def backward_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, future: Future | None = None
    ) -> Decision:
        last = jnp.all(self.survival == 0)
        future = Future(self.next_chain, jnp.where(last, 1, self.survival))
        decision = self._aged(self.household.backward_step(later, self._own(inputs), interpolation, future))
        decision = dataclasses.replace(decision, endogenous_assets=None, cell=None)
        return jax.tree.map(lambda ending, x: jnp.where(last, ending, x), self.last_period(inputs), decision)

    def branching(self, decision: Decision) -> Choose | None:
        return self.household.branching(decision)

    def period_moves(self, decision: Decision, inputs: Inputs) -> tuple[Move, ...]:
        return self.household.period_moves(decision, self._own(inputs))

    def asset_choices(self, decision: Decision) -> Mapping[str, AssetChoice]:
        return self.household.asset_choices(decision)

    def next_assets(self, decision: Decision) -> Array:
        return self.household.next_assets(decision)

    def lottery_only(self) -> str | None:
        return self.household.lottery_only()


def _has_own_ending(household: OneAssetHousehold) -> bool:
    members = household.households if isinstance(household, Types) else ()
    return users_own(household, "last_period") or any(map(_has_own_ending, members))


def _where(last: Array, ending: Decision, decision: Decision) -> Decision:
    """`ending` if it is the `last` age. Its savings need not follow from endogenous assets, so those are dropped."""
    variables = {name: jnp.where(last, ending.variables.get(name, x), x) for name, x in decision.variables.items()}
    savings = jnp.where(last, ending.savings, decision.savings)
    return Decision(savings, jnp.where(last, ending.marginal_value, decision.marginal_value), variables)


def _refuse_unsuited(household: Any, annuities: bool) -> None:
    if not isinstance(household, OneAssetHousehold) and getattr(household, "carried_shape", None) is None:
        raise TypeError(f"LifeCycle takes a one-asset household, or a wrapper of one; got {type(household).__name__}.")
    if reason := household._no_life_cycle():
        raise SolveError(f"LifeCycle cannot take {type(household).__name__}: {reason}.")
    if household.income_growth() is not None:
        raise SolveError("LifeCycle cannot take permanent shocks. Put a persistent chain in income instead.")
    if annuities and (gap := household.resource_gap()):
        raise SolveError(f"Annuities need a gross return of 1 + r, but {gap}. Leave annuities=False.")


def _efficiency(household: Household) -> Float[Array, " states"]:
    if isinstance(household, Wrapper):
        return _efficiency(household.household)
    if isinstance(household, Types):
        return jnp.concatenate([_efficiency(one) for one in household.households])
    by_state = household._efficiency()
    if by_state is None:
        raise SolveError(f"The states of {type(household).__name__} are not those of a chain `income`. Pass labor=.")
    return by_state


def _by_age(name: str, values: Any, ages: int, shape: tuple[int, ...]) -> Float[Array, "ages ..."]:
    values = as_float(values)
    if values.shape not in ((ages,), (ages, *shape)):
        each = f" Each entry is a number or has the shape {shape}." if shape else ""
        raise SolveError(
            f"{name} has shape {values.shape}, but survival has {ages} ages. Give one entry for each age.{each}"
        )
    return values


def _parameter_profiles(household: Household, profiles: Mapping[str, Any], ages: int) -> dict[str, Array]:
    """Each profile under the path of one array."""
    arrays = dated_parameters(profiles, "profile")
    for path in arrays:
        if path.split(".")[-1] == "grid":
            raise SolveError("The grid is the same at every age, so it cannot have a profile.")
    return {
        path: _by_age(f"The profile of {path!r}", values, ages, get_parameter(household, path).shape)
        for path, values in arrays.items()
    }


def _states_of_types(household: Household) -> list[int]:
    if isinstance(household, Wrapper):
        return _states_of_types(household.household)
    if not isinstance(household, Types):
        return [household.chain.size]
    return [size for one in household.households for size in _states_of_types(one)]


def _newborn_shares(state: int | ArrayLike | None, household: Household) -> Float[Array, " states"] | None:
    """Shares of all the states, or of those within a type."""
    if state is None:
        return None
    sizes = _states_of_types(household)
    states, each = min(sizes), " of each type" if len(sizes) > 1 else ""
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


def _over_types(household: Household, shares: Float[Array, " some"]) -> Float[Array, " states"]:
    """Shares within a type as shares of all the states."""
    if isinstance(household, Wrapper):
        return _over_types(household.household, shares)
    if not isinstance(household, Types) or shares.size == household.chain.size:
        return jnp.pad(shares, (0, household.chain.size - shares.size))
    return jnp.concatenate([household.shares[k] * _over_types(h, shares) for k, h in enumerate(household.households)])
