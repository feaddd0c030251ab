"""Markov kernels, applied as operators and never written out. Each step costs a constant times the number of states."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxhet.chains import Chain
from jaxhet.distributions.demography import by_row
from jaxhet.distributions.methods.base import Motion
from jaxhet.distributions.methods.lottery import LotteryMotion
from jaxhet.distributions.population import Population
from jaxhet.moments.sources.histogram import Field

Place = Int[Array, " agents"]
"""Where each household is, as an index into the flattened states."""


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


class AgingKernel(Kernel):
    """All ages at once, with a first axis of ages: survivors move by their own age's lottery, and grow a year older."""

    motions: LotteryMotion

    def pull(self, values: Field) -> Field:
        older = jnp.concatenate([values[1:], values[-1:]])
        return eqx.filter_vmap(lambda motion, values: motion.pull(values))(self.motions, older)

    def push(self, mass: Field) -> Field:
        moved = eqx.filter_vmap(lambda motion, mass: motion.push(mass))(self.motions, mass)
        return jnp.concatenate([jnp.zeros_like(moved[:1]), moved[:-1]]).at[-1].add(moved[-1])

    def renew(self, mass: Field) -> Field:
        return mass

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        motions = self.motions
        (ages, states, nodes), dtype = motions.cell.shape, motions.share_up.dtype
        lottery, shock = jax.random.uniform(key, (2, place.size), dtype)
        node = motions.cell.ravel()[place] + (lottery < motions.share_up.ravel()[place])
        rows = eqx.filter_vmap(lambda chain: chain.transition)(motions.chain).reshape(ages * states, states)
        age = jnp.minimum(place // (states * nodes) + 1, ages - 1)
        return (age * states + draw_column(rows, place // nodes, shock)) * nodes + node


def survival_of(people: Population) -> Float[Array, "states 1"]:
    """The probability of living to the next period."""
    mortality = people.household.mortality(people.inputs)
    return 1 - by_row(people.household, 0.0 if mortality is None else mortality.death)[:, None]


def draw_state(chain: Chain, state: Place, uniform: Float[Array, " agents"]) -> Place:
    return draw_column(chain.transition, state, uniform)


def draw_column(probabilities: Float[Array, "rows columns"], row: Place, uniform: Float[Array, " agents"]) -> Place:
    """For each household, a column drawn from its own row, by bisection on the running sums."""
    columns = probabilities.shape[1]
    reached = jnp.cumsum(jax.lax.stop_gradient(probabilities), axis=1)
    reached = (reached / reached[:, -1:]).ravel()
    passed = jnp.zeros_like(row)
    for bit in reversed(range((columns - 1).bit_length())):
        trial = jnp.minimum(passed + (1 << bit), columns - 1)
        passed = jnp.where(reached[row * columns + trial - 1] <= uniform, trial, passed)
    return passed
