"""A dynasty as a Markov process whose step is a generation."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxhet.core.parameters import member
from jaxhet.core.status import SolveError, require
from jaxhet.distributions.ageing import Ageing, Heirs
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.life_cycle import Generations
from jaxhet.distributions.process import Histogram, StationaryProcess
from jaxhet.runtime.jit import filter_jit
from jaxhet.stages.moves import Place, draw_column


def family(population: Generations, *, age: ArrayLike) -> StationaryProcess:
    """Those alive at `age`, for moments whose `horizon`, `lead` and `lag` count generations instead of periods.

    A step leads from a household at that age, through the rest of its life and its estate, to its heir at the same
    age. Moments are conditional on the heir living that long. It takes the steady state of a `LifeCycle` with a
    `Dynasty`.
    """
    if not isinstance(population, Generations) or population.household.dynasty is None or not population.is_stationary:
        raise SolveError("family takes the stationary population of a LifeCycle that has dynasty=Dynasty(...).")
    cohort = population.cohort(age)
    kernel = _generation(dataclasses.replace(population, checks=()), cohort.date)
    return StationaryProcess(
        Histogram(require(cohort.mass, *population.checks), cohort.population.typical_policy), kernel
    )


@filter_jit
def _generation(everyone: Generations, age: Int[Array, ""]) -> "GenerationKernel":
    life = everyone.household
    ones = jnp.ones_like(everyone.coefficients[0])
    kernel = GenerationKernel(everyone.law_of_motion, life.survival.reshape(life.ages, -1, 1), age)
    return dataclasses.replace(kernel, survival=jax.linear_transpose(kernel._heirs, ones)(ones)[0])


class GenerationKernel(Kernel):
    """Its `survival` is the chance that the heir lives to `age`."""

    ageing: Ageing
    by_age: Float[Array, "ages #states 1"]
    """The chance of living to the next age."""
    age: Int[Array, ""]

    def _heirs(self, mass: Field) -> Field:
        """The heirs of `mass` who live to `age`."""
        heirs = self.ageing.newborns
        steps = (jnp.arange(len(self.by_age)), self.ageing.motions, self.by_age)
        assert isinstance(heirs, Heirs)

        def parent(alive: Field, step: tuple) -> tuple[Field, Field]:
            age, motion, survival = step
            alive += (age == self.age) * mass
            return motion.survivors().push(survival * alive), (1 - survival) * alive

        def child(alive: Field, step: tuple) -> tuple[Field, None]:
            age, motion, survival = step
            return jnp.where(age < self.age, motion.survivors().push(survival * alive), alive), None

        return jax.lax.scan(child, heirs.born_to(jax.lax.scan(parent, 0 * mass, steps)[1]), steps)[0]

    def push(self, mass: Field) -> Field:
        return self._heirs(mass / self.survival)

    def pull(self, values: Field) -> Field:
        return jax.linear_transpose(self._heirs, values)(values)[0] / self.survival

    def renew(self, mass: Field) -> Field:
        return mass

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        """Families are drawn again until the heir lives long enough."""

        def again(state: tuple[Array, Place, Array]) -> tuple[Array, Place, Array]:
            tries, found, done = state
            trial, alive = self._draw_once(jax.random.fold_in(key, tries), place)
            return tries + 1, jnp.where(done, found, trial), done | alive

        start = (jnp.int32(0), place, jnp.zeros(place.shape, bool))
        return jax.lax.while_loop(lambda state: ~jnp.all(state[2]) & (state[0] < 10_000), again, start)[1]

    def _draw_once(self, key: PRNGKeyArray, place: Place) -> tuple[Place, Bool[Array, " agents"]]:
        heirs = self.ageing.newborns
        first, second, birth = jax.random.split(key, 3)
        assert isinstance(heirs, Heirs)
        nodes = jnp.shape(self.survival)[-1]
        everyone = jnp.ones(place.shape, bool)

        def live(key: PRNGKeyArray, age: Array, place: Place, alive: Array) -> tuple[Place, Array]:
            """The dead stay where their estate puts them."""
            fate, luck = jax.random.split(jax.random.fold_in(key, age))
            survival = jnp.broadcast_to(self.by_age[age], jnp.shape(self.survival)).ravel()[place]
            lives = jax.random.uniform(fate, place.shape, survival.dtype) < survival
            older = member(self.ageing.motions, age).survivors().draw(luck, place)
            estate = member(heirs.estates, age).draw(luck, place)
            return jnp.where(alive, jnp.where(lives, older, estate), place), alive & lives

        left = jax.lax.fori_loop(self.age, len(self.by_age), lambda age, x: live(first, age, *x), (place, everyone))[0]
        state = draw_column(heirs.transition, left // nodes, jax.random.uniform(birth, place.shape, self.by_age.dtype))
        return jax.lax.fori_loop(
            0, self.age, lambda age, x: live(second, age, *x), (state * nodes + left % nodes, everyone)
        )
