"""Markov kernels, applied as operators and never written out. Each step costs a constant times the number of states."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhet.chains import Chain
from jaxhet.distributions.demography import by_row
from jaxhet.distributions.methods.base import Motion
from jaxhet.distributions.methods.lottery import LotteryMotion
from jaxhet.distributions.methods.staged import StagedMotion
from jaxhet.distributions.population import Population
from jaxhet.distributions.timeline import member
from jaxhet.households.moves import Move, Place, draw_column, drawn, pushed
from jaxhet.moments.sources.histogram import Field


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


class LotteryKernel(Kernel):
    """Savings go to two nodes by lottery, and then the next exogenous state is drawn."""

    motion: Motion

    def pull(self, values: Field) -> Field:
        return self.motion.survivors().pull(values, values)

    def push(self, mass: Field) -> Field:
        return self.motion.survivors().push(mass)

    def renew(self, mass: Field) -> Field:
        return self.motion.push(mass)

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        motion = self.motion.survivors()
        assert isinstance(motion, LotteryMotion)
        nodes, (lottery, shock) = motion.cell.shape[1], jax.random.uniform(key, (2, place.size), motion.share_up.dtype)
        node = motion.cell.ravel()[place] + (lottery < motion.share_up.ravel()[place])
        return draw_state(motion.chain, place // nodes, shock) * nodes + node


class StagedKernel(Kernel):
    """From just after one period's discrete choice, if there is one, to just after the next period's."""

    motion: StagedMotion
    following: tuple[Move, ...]
    """The next period's branching."""
    like: Field

    def _moves(self) -> tuple[Move, ...]:
        return (*self.motion.survivors().after_branching, *self.following)

    def push(self, mass: Field) -> Field:
        return pushed(self._moves(), mass)

    def pull(self, values: Field) -> Field:
        return jax.linear_transpose(self.push, values)(values)[0]

    def renew(self, mass: Field) -> Field:
        moved, births = pushed(self.motion.after_branching, mass), self.motion.births
        return pushed(self.following, moved if births is None else moved + births)

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        return drawn(self._moves(), key, place, self.like)


def kernel_between(people: Population, following: Population, survival: Array | None = None) -> Kernel:
    """The step from one date's cross-section to the next's. `survival` is the household's own unless given."""
    motion, survival = people.law_of_motion, survival_of(people) if survival is None else survival
    if not isinstance(motion, StagedMotion):
        return LotteryKernel(motion, survival=survival)
    branching, further = following.household.branching(following.decision), people.coefficients.ndim - motion.axis - 2
    survival = survival.reshape(*survival.shape, *[1] * further)
    return StagedKernel(motion, () if branching is None else (branching,), people.mass, survival=survival)


class AgingKernel(Kernel):
    """All ages at once, with a first axis of ages: survivors move by their own age's lottery, and grow a year older."""

    kernels: Kernel
    """Stacked, one for each age."""
    states: int = eqx.field(static=True)
    """How many there are at each age."""
    renewed: Field | None = None
    """On a path, the whole population of the next date."""

    def pull(self, values: Field) -> Field:
        older = jnp.concatenate([values[1:], values[-1:]])
        return eqx.filter_vmap(lambda kernel, values: kernel.pull(values))(self.kernels, older)

    def push(self, mass: Field) -> Field:
        moved = eqx.filter_vmap(lambda kernel, mass: kernel.push(mass))(self.kernels, mass)
        return jnp.concatenate([jnp.zeros_like(moved[:1]), moved[:-1]]).at[-1].add(moved[-1])

    def renew(self, mass: Field) -> Field:
        return mass if self.renewed is None else self.renewed

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        if not isinstance(self.kernels, LotteryKernel):
            return self._draw_age_by_age(key, place)
        motions = self.kernels.motion
        assert isinstance(motions, LotteryMotion)
        (ages, states, nodes), dtype = motions.cell.shape, motions.share_up.dtype
        lottery, shock = jax.random.uniform(key, (2, place.size), dtype)
        node = motions.cell.ravel()[place] + (lottery < motions.share_up.ravel()[place])
        rows = eqx.filter_vmap(lambda chain: chain.transition)(motions.chain).reshape(ages * states, states)
        age = jnp.minimum(place // (states * nodes) + 1, ages - 1)
        return (age * states + draw_column(rows, place // nodes, shock)) * nodes + node

    def _draw_age_by_age(self, key: PRNGKeyArray, place: Place) -> Place:
        (age, own), ages = jnp.divmod(place, self.states), len(jnp.asarray(self.survival))

        def move(one: Array, moved: Place) -> Place:
            return jnp.where(age == one, member(self.kernels, one).draw(key, own), moved)

        return jnp.minimum(age + 1, ages - 1) * self.states + jax.lax.fori_loop(0, ages, move, own)


def survival_of(people: Population) -> Float[Array, "states 1"]:
    """The probability of living to the next period."""
    mortality = people.household.mortality(people.inputs)
    return 1 - by_row(people.household, 0.0 if mortality is None else mortality.death)[:, None]


def draw_state(chain: Chain, state: Place, uniform: Float[Array, " agents"]) -> Place:
    return draw_column(chain.transition, state, uniform)
