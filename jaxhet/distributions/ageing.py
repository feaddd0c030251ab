"""The law of motion of all ages at once: survivors grow a period older, and newborns arrive."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.chains import Chain
from jaxhet.distributions.methods.base import Motion
from jaxhet.distributions.passes import forward_pass
from jaxhet.distributions.population import Population
from jaxhet.households.base import OverStates
from jaxhet.households.life_cycle import LifeCycle
from jaxhet.numerics.fixed_point import FixedPointProblem
from jaxhet.numerics.linear.krylov import Operator, PlainSteps

OverAges = Float[Array, "ages states nodes"]


class Stay(Chain):
    """The chain that moves nobody, for a step whose draw is made elsewhere."""

    states: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.states

    def expect(self, values: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return values

    def push(self, mass: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return mass

    @property
    def transition(self) -> Float[Array, "states states"]:
        return jnp.eye(self.states)

    @property
    def stationary(self) -> Float[Array, " states"]:
        return jnp.full(self.states, 1 / self.states)


class Heirs(eqx.Module):
    """The newborns whom one date's deaths lead to."""

    estates: Motion
    """For each age, the lottery from a state to the inheritance that it leaves."""
    deaths: Float[Array, "ages #states"]
    transition: Float[Array, "states states"]

    @classmethod
    def of(cls, life: LifeCycle, timeline: Population) -> "Heirs":
        assert life.dynasty is not None
        share = life.dynasty.inherited

        def estate(people: Population) -> Motion:
            decision = dataclasses.replace(people.decision, savings=share * people.decision.savings, cell=None)
            motion = dataclasses.replace(people, decision=decision).law_of_motion
            return dataclasses.replace(motion, chain=Stay(motion.chain.size))

        return cls(eqx.filter_vmap(estate)(timeline), life.deaths_per_birth(), life.heirs_states())

    def born_to(self, dying: OverAges) -> OverStates:
        return self.transition.T @ jnp.sum(_each_pushed(self.estates, dying), axis=0)

    def push(self, coefficients: OverAges) -> OverStates:
        return self.born_to(self.deaths[..., None] * coefficients)


class Ageing(eqx.Module):
    """It moves the coefficients of every age, each with a mass of one, from one date to the next."""

    motions: Motion
    """Stacked, one for each age. If death depends on the state, they tilt the survivors towards the safer states."""
    newborns: OverStates | Heirs

    @classmethod
    def of(cls, life: LifeCycle, timeline: Population) -> "Ageing":
        motions = eqx.filter_vmap(lambda people: people.law_of_motion)(timeline)
        if (selection := life.survivor_selection()) is not None:
            motions = eqx.filter_vmap(Motion.thinned)(motions, selection)
        if life.dynasty is None:
            return cls(motions, timeline.method.newborns(life.household, *life.birth_cohort()))
        return cls(motions, Heirs.of(life, timeline))

    def push(self, coefficients: OverAges) -> OverAges:
        """The next date's."""
        born = self.newborns.push(coefficients) if isinstance(self.newborns, Heirs) else self.newborns
        return jnp.concatenate([born[None], _each_pushed(self.motions, coefficients)[:-1]])

    def lived(self, born: OverStates, known: tuple[Bool[Array, " ages"], OverAges] | None = None) -> OverAges:
        """One cohort at each age, if this law holds all its life. `known` gives outright what some ages lead to."""

        def grow_older(now: OverStates, age: tuple[Motion, tuple | None]) -> tuple[OverStates, None]:
            motion, given = age
            older = motion.push(now)
            return older if given is None else jnp.where(given[0], given[1], older), None

        return forward_pass(grow_older, born, (self.motions, known))[0]


class Succession(FixedPointProblem):
    """From one generation's newborns to the next's. The mass in each state is held at `row_mass`."""

    ageing: Ageing
    row_mass: Float[Array, " states"]
    tolerance: ClassVar[float] = 1e-15
    linear: ClassVar[bool] = True

    def step(self, x: OverStates) -> tuple[OverStates, None]:
        assert isinstance(self.ageing.newborns, Heirs)
        born = self.ageing.newborns.push(self.ageing.lived(x))
        return born.at[:, 0].add(self.row_mass - jnp.sum(born, axis=1)), None

    def stencil(self, reused: None, jacobian: Operator) -> PlainSteps:  # pyright: ignore[reportIncompatibleMethodOverride]
        return PlainSteps(2)

    def clean(self, x: OverStates) -> OverStates:
        return jnp.where(x < 0, 0, x)


def _each_pushed(motions: Motion, coefficients: OverAges) -> OverAges:
    return eqx.filter_vmap(lambda motion, x: motion.push(x))(motions, coefficients)
