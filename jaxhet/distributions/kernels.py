"""Markov kernels, applied as operators and never written out. Each step costs a constant times the number of states."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhet.distributions.methods.base import Motion
from jaxhet.stages.moves import Place

Field = Float[Array, "*states"]


class Kernel(eqx.Module):
    """One step of a household that survives it. `push` and `pull` are each other's transpose."""

    survival: Float[Array, "..."] | float = eqx.field(default=1.0, kw_only=True)
    """The chance of surviving the step, for each state or for all."""

    @abc.abstractmethod
    def pull(self, values: Field) -> Field:
        """`E[values next period | state, survival]`."""

    @abc.abstractmethod
    def push(self, mass: Field) -> Field:
        """Where `mass` is next period, if it all survives."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        """Each household's next state, if it survives."""

    def renew(self, mass: Field) -> Field:
        """Next period's whole population, with any newborns, from this period's."""
        return self.push(mass)

    def lifetime(self) -> int | None:
        """The most dates that a life can have, if lives are finite."""
        return None


class MotionKernel(Kernel):
    """A law of motion that is a true Markov chain, from just after one period's choices to just after the next's."""

    motion: Motion

    def pull(self, values: Field) -> Field:
        return self.motion.survivors().pull(values, values)

    def push(self, mass: Field) -> Field:
        return self.motion.survivors().push(mass)

    def renew(self, mass: Field) -> Field:
        return self.motion.push(mass)

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        return self.motion.survivors().draw(key, place)


class AgeingKernel(Kernel):
    """All ages at once, with a first axis of ages: survivors move by their own age's lottery, and grow a year older."""

    kernels: MotionKernel
    """Stacked, one for each age."""
    states: int = eqx.field(static=True)
    """How many there are at each age."""
    renewed: Field | None = None
    """On a path, the whole population of the next date."""

    def lifetime(self) -> int:
        return len(jnp.asarray(self.survival))

    def pull(self, values: Field) -> Field:
        older = jnp.concatenate([values[1:], values[-1:]])
        return eqx.filter_vmap(lambda kernel, values: kernel.pull(values))(self.kernels, older)

    def push(self, mass: Field) -> Field:
        moved = eqx.filter_vmap(lambda kernel, mass: kernel.push(mass))(self.kernels, mass)
        return jnp.concatenate([jnp.zeros_like(moved[:1]), moved[:-1]]).at[-1].add(moved[-1])

    def renew(self, mass: Field) -> Field:
        return mass if self.renewed is None else self.renewed

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        age = jnp.minimum(place // self.states + 1, self.lifetime() - 1)
        return age * self.states + self.kernels.motion.draw(key, place)
