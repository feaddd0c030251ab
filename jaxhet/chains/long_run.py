"""The long run of a finite Markov chain, computed exactly."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def reachable(transition: Float[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether state `i` can lead to state `j`, in any number of steps, none included."""
    size = transition.shape[0]

    def double(_: int, reach: Array) -> Array:
        paths = reach.astype(transition.dtype)
        return paths @ paths > 0

    return jax.lax.fori_loop(0, (size - 1).bit_length(), double, (transition > 0) | jnp.eye(size, dtype=bool))


def closed_class_leaders(transition: Float[Array, "n n"]) -> Bool[Array, " n"]:
    """Marks the first state of each set of states that, once entered, is never left."""
    reach = reachable(transition)
    recurrent = jnp.all(~reach | reach.T, axis=1)
    return recurrent & ~jnp.any(jnp.tril(reach, -1), axis=1)


def long_run_distribution(
    transition: Float[Array, "n n"], initial: Float[Array, " n"], leaders: Bool[Array, " n"]
) -> Float[Array, " n"]:
    """The average distribution in the long run, starting from `initial`.

    The state reduction of Grassmann, Taksar and Heyman (1985) removes one state at a time and never subtracts, so it
    is exact for periodic chains and for switching probabilities of 1e-12 alike. Leaders are not removed. Putting the
    states back gives each closed class its own distribution, and the classes are weighted by the mass they absorb.
    """
    size = transition.shape[0]
    states = jnp.arange(size)

    def remove(carry: tuple[Array, Array, Array], state: Array) -> tuple[tuple[Array, Array, Array], Array]:
        matrix, start, present = carry
        stays = leaders[state]
        present &= (states != state) | stays
        exits = jnp.where(present & ~stays, matrix[state], 0)
        leaving = jnp.where(stays, 1, jnp.sum(exits))
        arrivals = jnp.where(present & ~stays, matrix[:, state], 0) / leaving
        return (matrix + jnp.outer(arrivals, exits), start + start[state] * exits / leaving, present), arrivals

    (_, absorbed, _), arrivals = jax.lax.scan(remove, (transition, initial, jnp.ones(size, bool)), states, reverse=True)

    def restore(visits: Array, removed: tuple[Array, Array]) -> tuple[Array, None]:
        state, arriving = removed
        return visits + jnp.outer(visits @ arriving, states == state), None

    visits, _ = jax.lax.scan(restore, jnp.diag(leaders.astype(transition.dtype)), (states, arrivals))
    return jnp.where(leaders, absorbed / jnp.where(leaders, jnp.sum(visits, axis=1), 1), 0) @ visits
