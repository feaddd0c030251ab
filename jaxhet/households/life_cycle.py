"""Finite lives: one household's problem, age by age."""

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.chains import Chain
from jaxhet.chains.long_run import closed_class_leaders, long_run_distribution
from jaxhet.core.parameters import Named, Numbers, as_float, forwards, shares_check, with_parameters, with_previous
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households import age_profiles
from jaxhet.households.at_age import AtAge
from jaxhet.households.base import Decision, Household, HouseholdProblem, Inputs, one_for_each_state, one_number
from jaxhet.households.bequests import Dynasty, WarmGlow
from jaxhet.households.epstein_zin import EpsteinZin
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.runtime.classes import users_own

ByAge = Float[Array, " ages"]
RowMass = Float[Array, "ages states"]
"""The share of each age that is in each exogenous state."""


@forwards("household", "as_period", "carried_shape", "stationary_only", "derivative_checks", "resource_gap")
@forwards("household", "has_own_step", "may_change_states", "axis_of", "income_trend")
class LifeCycle(HouseholdProblem):
    """`household` with a finite life. Every profile has one entry for each age, and ages count from 0.

    `survival[h]` is the chance of living from age `h` to `h + 1`, and ends in 0. It multiplies `beta`, and may have a
    column for each state. At the last age there is no future, so the household saves the least that it may, unless it
    has a `bequest` motive. Each cohort is born `1 + population_growth` times as large as the one before, and totals are
    per head of the living. An input with one entry for each age gives each age its own.

    `earnings_profile` multiplies the input `w`, and `input_profiles` any others: `{"transfer": retired}`. `profiles`
    replaces parameters of the household, named by path: `{"beta": betas}`, or `{"income": [a chain for each age]}`.
    The chain of age `h` has that age's states, and the transition *into* that age.

    Newborns have `newborn_assets`, one number or one for each state: by default zero, or `grid[0]` if that is more.
    `newborn_state` is the index of their exogenous state, or a share for each; by default the first age's stationary
    shares. Under `Types` an index counts within each type. With `annuities`, survivors share the savings of the dead:
    their gross return is `(1 + r) / survival`, and `"annuity"` is what that adds to their assets before interest. In a
    `dynasty`, each newborn is the heir of someone who has just died.

    With permanent income, newborns have one unit of it, and a profile of `growth` gives the step into each age. With
    `EpsteinZin`, survival discounts outside the certainty equivalent: see `docs/life-cycle.md`.

    Two variables are added to the household's: `"age"`, and `"net_estates"`, which is the savings that the dead are
    expected to leave, less the assets given to newborns. Its mean is what leaves the households' accounts each period.
    """

    household: Household
    survival: Float[Array, "ages *states"]
    input_profiles: dict[str, ByAge]
    profiles: dict[str, Float[Array, "ages ..."]]
    newborn_assets: Float[Array, "..."] | None
    newborn_shares: Float[Array, " states"] | None
    annuities: bool = eqx.field(static=True)
    population_growth: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    bequest: WarmGlow | None = eqx.field(default=None, kw_only=True)
    dynasty: Dynasty | None = eqx.field(default=None, kw_only=True)
    dies_by_state: bool = eqx.field(default=False, kw_only=True, static=True, repr=False)
    """Whether `survival` has an axis of states, which its shape does not say in a batch."""
    has_ages = True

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
        population_growth: ArrayLike | None = None,
        bequest: WarmGlow | None = None,
        dynasty: Dynasty | None = None,
    ) -> None:
        if not isinstance(household, Household):
            raise TypeError(
                f"LifeCycle takes a household, such as ConsumptionSaving(...); got {type(household).__name__}."
            )
        self.household = household
        self.survival = as_float(survival)
        self.annuities = bool(annuities)
        shape = self.survival.shape
        states = household.chain.size
        if not shape or shape[1:] not in ((), (states,)) or self.survival.size == 0:
            raise SolveError(
                f"survival needs one entry for each age, ending in 0, or the shape (ages, states) with {states} "
                f"states; got shape {shape}."
            )
        ages = shape[0]

        input_profiles = dict(input_profiles or {})
        if earnings_profile is not None and "w" in input_profiles:
            raise SolveError('earnings_profile is the profile of the input "w". Give one or the other.')
        self.input_profiles = {}
        for name, values in input_profiles.items():
            self.input_profiles[name] = age_profiles.over_ages(f"The profile of {name!r}", values, ages, ())
        if earnings_profile is not None:
            self.input_profiles["w"] = age_profiles.over_ages("earnings_profile", earnings_profile, ages, ())
        self.profiles = age_profiles.parameter_profiles(household, profiles or {}, ages)

        if newborn_assets is not None:
            joint = "Those count the states of returns and patience too, and of every type."
            newborn_assets = one_for_each_state("newborn_assets", newborn_assets, states, joint)
        if population_growth is not None:
            population_growth = one_number("population_growth", population_growth, "It is a rate, such as 0.01.")
        self.newborn_assets = newborn_assets
        self.newborn_shares = age_profiles.newborn_shares(newborn_state, household)
        self.population_growth = population_growth
        self.bequest = bequest
        self.dynasty = dynasty
        self.dies_by_state = len(shape) > 1
        self._refuse_unsuited()

    def _refuse_unsuited(self) -> None:
        household = self.household
        bequest = self.bequest
        dynasty = self.dynasty
        if not isinstance(bequest, WarmGlow | None) or not isinstance(dynasty, Dynasty | None):
            raise TypeError("bequest must be a WarmGlow(strength=...), and dynasty a Dynasty(...).")
        if self.annuities and (gap := household.innermost.resource_gap()):
            raise SolveError(f"Annuities need a gross return of 1 + r, but {gap}. Leave annuities=False.")
        if self.annuities and (bequest is not None or dynasty is not None or self.dies_by_state):
            raise SolveError(
                "With annuities the survivors of an age share its estates alike, so there can be no bequest, no "
                "dynasty and no survival by state. Leave annuities=False."
            )
        if household.income_trend() is not None:
            self._refuse_unscaled()
        self._recursive_weights()
        if dynasty is None:
            return
        if household.lists_moves:
            name = type(household).__name__
            raise SolveError(
                f"A Dynasty needs a household with one asset and a concave problem, which this {name} lacks."
            )
        if self.population_growth is not None or self.newborn_assets is not None:
            raise SolveError(
                "In a Dynasty each death has one heir, who starts from the estate. Leave out population_growth and "
                "newborn_assets."
            )
        shape = (household.chain.size,) * 2
        if dynasty.transition is not None and dynasty.transition.shape != shape:
            raise SolveError(f"The Dynasty's transition needs the shape {shape}; got {dynasty.transition.shape}.")

    def _refuse_unscaled(self) -> None:
        """Whatever would make choices per unit of permanent income depend on its level."""
        own_gamma = self.bequest is not None and self.bequest.gamma is not None
        varying = {path.split(".")[-1] for path in self.profiles} & {"gamma", "trend"}
        if own_gamma or varying or self.dynasty is not None or self.dies_by_state:
            raise SolveError(
                "With permanent income, a LifeCycle must scale with it: it takes no dynasty, no survival by state, no "
                "gamma of the bequest's own, and no profile of gamma or trend."
            )

    def _recursive_weights(self) -> dict[str, ByAge]:
        """Under Epstein-Zin preferences survival is part of the weight on the future, which replaces `beta`."""
        leaves = jax.tree_util.tree_leaves_with_path(self.household, is_leaf=lambda x: isinstance(x, EpsteinZin))
        weights = {}
        for place, household in leaves:
            path = jax.tree_util.keystr((*place, jax.tree_util.GetAttrKey("beta")), simple=True, separator=".")
            if isinstance(household, EpsteinZin) and "_previous" not in path:
                weights[path] = household.weights_over_life(self.profiles.get(path), self.survival)
        return weights

    @property
    def ages(self) -> int:
        return self.survival.shape[-1 - self.dies_by_state]

    @property
    def grid(self) -> Float[Array, " nodes"]:
        return self.household.grid

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of exogenous states and of asset nodes, at each age."""
        return self.household.shape

    def lottery_only(self) -> str | None:
        heirs = None if self.dynasty is None else "the estates of all ages are pooled as masses on the nodes"
        return self.household.lottery_only() or heirs

    def stored(self, decision: Decision, by_lottery: bool) -> Decision:
        """Dates times ages fill the memory, so outcomes that follow from savings by the budget are left out.

        Lotteries need no endogenous assets either.
        """
        if self.written_by_user or self.carried_shape is not None:
            return decision
        knots = None if by_lottery else decision.endogenous_assets
        return dataclasses.replace(decision, marginal_value=None, variables={}, endogenous_assets=knots)

    def borrowing_limits(self, inputs: Inputs) -> Float[Array, "..."] | None:
        """Those of all ages: see `Household.borrowing_limits`."""
        if not self.household.has_separate_limit:
            return None
        if not self.household.written_by_user and not any(path.split(".")[-1] == "limit" for path in self.profiles):
            return self.household.borrowing_limits(inputs)

        def at(age: Int[Array, ""]) -> Array:
            return self.household_at(age).least_savings(self.inputs_at(age, inputs))

        return jax.vmap(at)(jnp.arange(self.ages)).ravel()

    def terminal_continuation(self, inputs: Inputs) -> Array:
        """The continuation that the last age is given."""
        last = jnp.int32(self.ages - 1)
        return self.household_at(last).after_life(self.inputs_at(last, inputs))

    @property
    def shares(self) -> ByAge:
        """Each age's share of the population: `shares[h + 1] = shares[h] survival[h] / (1 + population_growth)`."""
        kept = self.mean_survival()[:-1] / self._birth_factor
        alive = jnp.concatenate([jnp.ones(1, kept.dtype), jnp.cumprod(kept)])
        return alive / jnp.sum(alive)

    @property
    def _birth_factor(self) -> Float[Array, ""] | float:
        return 1.0 if self.population_growth is None else 1 + self.population_growth

    def trend_factor(self) -> Float[Array, ""] | float:
        return self._birth_factor * self.household.trend_factor()

    def long_run_permanent_income(self) -> Float[Array, ""] | float:
        return 1.0 if self.income_trend() is None else self.shares @ jnp.sum(self.stationary_row_mass(), axis=1)

    @property
    def survival_by_age(self) -> Float[Array, "ages ..."]:
        """At each age a number, or a column over the states."""
        return self.survival[..., None] if self.dies_by_state else self.survival

    def mean_survival(self) -> ByAge:
        return jnp.sum(self.stationary_row_mass() * self.survival, axis=1) if self.dies_by_state else self.survival

    def survivor_selection(self) -> RowMass | None:
        """The chance of survival in each state over its mean at that age, by which survivors' states are tilted."""
        if not self.dies_by_state:
            return None
        mean = self.mean_survival()[:, None]
        return jnp.where(mean > 0, self.survival / jnp.where(mean > 0, mean, 1), 1)

    def _older(self, shares: Float[Array, " states"], age: Int[Array, ""]) -> Float[Array, " states"]:
        """The shares of the states among those who live to the next age, weighted by any permanent income."""
        if self.dies_by_state:
            alive = shares * jnp.where(age == self.ages - 1, 1, self.survival[age])
            shares = alive / jnp.sum(alive)
        household = self.household_at(age)
        older = household.chain.push(shares)
        growth = household.income_growth()
        return older if growth is None else older * growth[:, 0]

    def stationary_row_mass(self) -> RowMass:
        """In a steady state."""
        return jax.lax.scan(lambda x, age: (self._older(x, age), x), self.birth_cohort()[0], jnp.arange(self.ages))[1]

    def next_row_mass(self, row_mass: RowMass) -> RowMass:
        born = self._first_states()
        if self.dynasty is not None:
            born = jnp.sum(self.deaths_per_birth() * row_mass, axis=0) @ self.heirs_states()
        return jnp.concatenate([born[None], jax.vmap(self._older)(row_mass, jnp.arange(self.ages))[:-1]])

    def deaths_per_birth(self) -> Float[Array, "ages #states"]:
        """The chance that a newborn lives to each age, times that of dying then in each state."""
        shares = self.shares
        return (shares / shares[0])[:, None] * (1 - self.survival.reshape(self.ages, -1))

    def _first_states(self) -> Float[Array, " states"]:
        first = self._household_at(0)
        return (
            first.chain.stationary
            if self.newborn_shares is None
            else age_profiles.over_types(first, self.newborn_shares)
        )

    def heirs_states(self) -> Float[Array, "states states"]:
        """The probabilities of an heir's state, given its parent's last."""
        assert self.dynasty is not None
        first = self._first_states()
        return jnp.tile(first, (first.size, 1)) if self.dynasty.transition is None else self.dynasty.transition

    def birth_cohort(self) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        """The share of newborns in each state, and their assets there unless they are heirs."""
        shares = self._first_states()
        lowest = jnp.where(self.grid[0] >= 0, self.grid[0], 0)
        if self.dynasty is not None and self.dynasty.transition is not None:

            def younger(at_death: Array, age: Int[Array, ""]) -> tuple[Array, None]:
                survival = self.survival_by_age[age]
                chain = self.household_at(age).chain
                return (1 - survival) * jnp.eye(shares.size) + survival * chain.expect(at_death), None

            at_death = jax.lax.scan(younger, 0 * self.dynasty.transition, jnp.arange(self.ages), reverse=True)[0]
            generation = at_death @ self.dynasty.transition
            shares = long_run_distribution(generation, shares, closed_class_leaders(generation))
        assets = jnp.broadcast_to(lowest if self.newborn_assets is None else self.newborn_assets, shares.shape)
        growth = self._growth_into(0)
        return shares, assets if growth is None else assets * growth[:, 0] * self.household.trend_factor()

    def _growth_into(self, age: ArrayLike) -> Float[Array, "states 1"] | None:
        """That of permanent income, over the trend of newborns'."""
        if self.household.income_trend() is None:
            return None
        household = self._household_at(age)
        return jnp.asarray(household.income_growth()) * household.trend_factor() / self.household.trend_factor()

    def _household_at(self, age: ArrayLike) -> Household:
        profiles = self.profiles | self._recursive_weights()
        household = with_parameters(self.household, {name: values[age] for name, values in profiles.items()})
        dated = self.previous_period is not self and profiles
        return with_previous(household, self.previous_period._household_at(age)) if dated else household

    def inputs_at(self, age: ArrayLike, inputs: Inputs) -> Inputs:
        return Named("input", age_profiles.inputs_at_age(inputs, age, self.ages, self.household))

    def household_at(self, age: Int[Array, ""]) -> "AtAge":
        """The household of one age."""
        last = self.ages - 1
        survival = self.survival_by_age[age]
        household = self._household_at(age)
        return AtAge(  # pyright: ignore[reportCallIssue]
            household=household,
            next_growth=self._growth_into(jnp.minimum(age + 1, last)),
            next_chain=self._household_at(jnp.minimum(age + 1, last)).chain,
            age=age.astype(self.grid.dtype),
            survival=survival,
            bequest=self.bequest and self.bequest.for_household(household),
            leaving=jnp.where(age == last, 1, 0 if self.annuities else 1 - survival).astype(self.grid.dtype),
            scales={name: values[age] for name, values in self.input_profiles.items()},
            survived=jnp.where(age == 0, 1, self.survival[jnp.maximum(age - 1, 0)]) if self.annuities else None,
        )

    def read_inputs(self, inputs: Inputs) -> None:
        self.household.read_inputs(age_profiles.inputs_at_age(inputs, 0, self.ages, self.household))

    def last_period(self, inputs: Inputs) -> Decision:
        """The last period of the household without its profiles, from which economies learn what it reports."""
        return self.household.last_period(age_profiles.inputs_at_age(inputs, 0, self.ages, self.household))

    def backward_step(self, later: Array, inputs: Inputs, interpolation: Interpolation) -> Decision:
        """The decisions of all ages at one date, given the `Decision.continuation` of all ages at the next."""

        def one(age: Int[Array, ""], older: Array) -> Decision:
            return self.household_at(age).backward_step(older, self.inputs_at(age, inputs), interpolation)

        older = jnp.concatenate([later[1:], self.terminal_continuation(inputs)[None]])
        return jax.vmap(one)(jnp.arange(self.ages), older)

    @property
    def written_by_user(self) -> bool:
        return users_own(self) or self.household.written_by_user

    def demography_checks(self) -> tuple[Check, ...]:
        return self.checks()

    def checks(self) -> tuple[Check, ...]:
        """Conditions on survival and on newborns."""
        rows = self.survival.reshape(self.ages, -1)
        shares, assets = self.birth_cohort()
        valid = ((rows > 0) & (rows <= 1)).at[-1].set(True)
        possible = jnp.all(valid, axis=1)
        age = jnp.argmin(possible)
        low = self.grid[0]
        high = self.grid[-1]
        shrinks = "population_growth is a rate, such as 0.01, and must be above -1."
        impossible = "survival[{age}] is {value:g}. Before the last age it must be a probability above 0."
        unending = "survival must end in 0, since nobody outlives the last age; it ends in {value:g}."
        off_grid = "newborn_assets must lie on the grid, between {low:g} and {high:g}."
        return (
            Check(possible, Status.INVALID_INPUT, impossible, age=age, value=rows[age, jnp.argmin(valid[age])]),
            Check(self.survival[-1] == 0, Status.INVALID_INPUT, unending, value=jnp.max(rows[-1])),
            Check(self._birth_factor > 0, Status.INVALID_INPUT, shrinks),
            *(() if self.dynasty is None else self.dynasty.checks(self.grid)),
            Check((assets >= low) & (assets <= high), Status.INVALID_INPUT, off_grid, low=low, high=high),
            shares_check("The shares in newborn_state", shares),
        )

    @property
    def longest_memory(self) -> int | None:
        return self.ages if self.dynasty is None else None

    def long_run_efficiency(self) -> Float[Array, ""]:
        """Efficiency times the earnings profile, averaged over the living."""
        return self._efficiency_of(self.stationary_row_mass())

    def _efficiency_of(self, row_mass: RowMass) -> Float[Array, ""]:
        by_state = jax.vmap(lambda age: age_profiles.efficiency_by_state(self._household_at(age)))(
            jnp.arange(self.ages)
        )
        return (self.shares * self.input_profiles.get("w", 1)) @ jnp.sum(row_mass * by_state, axis=1)

    def means_over_states(self, row_mass: RowMass) -> dict[str, Array]:
        """What `mean_efficiency` is, given the share of each age that is in each state."""
        means = {}
        if self.income_trend() is not None:
            means["permanent_income"] = self.shares @ jnp.sum(row_mass, axis=1)
        if self.household.efficiency_by_state() is not None:
            means["efficiency"] = self._efficiency_of(row_mass)
        return means
