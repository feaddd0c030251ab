"""How lumpy the distribution is that a grid stands for.

Those who save exactly a limit, and the newborn, are atoms. Each draw splits an atom by its probabilities, and the parts
move on as atoms, which a grid blurs into what looks like a density. The sum of their squared masses follows the law of
motion with its probabilities squared, and is about the variance of the mass in a short stretch of assets. The
last draw is not squared, since the parts that it makes hold the same assets, and cross an edge together.
"""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import member
from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.distributions.passes import forward_pass
from jaxhet.numerics.interpolation import pad_ends
from jaxhet.runtime.jit import filter_jit

if TYPE_CHECKING:
    from jaxhet.distributions.population import Population

# An atom whose state persists with a probability of 0.98 keeps under 2% of its square for so many periods.
_PERIODS = 100


@filter_jit
def stationary_squares(steady: "Population", group: Field) -> Field:
    """The sum of the squared atoms at each node, in a `group` of a stationary population."""
    steady = steady.as_lotteries(group)
    kernel = steady.kernel()
    mass = jax.lax.fori_loop(0, _PERIODS, lambda _, x: (x + kernel.renew(x)) / 2, group)
    is_pooled = _is_pooled(steady.decision.savings)
    fresh = kernel.renew(is_pooled * mass) ** 2
    splitting = _squared(kernel)
    squares = jax.lax.fori_loop(0, _PERIODS, lambda _, x: fresh + splitting.push(~is_pooled * x), fresh)
    return _part(group, mass) * kernel.push(~is_pooled * squares)


@filter_jit
def squares_by_age(timeline: "Population", group: Field, shares: Float[Array, " ages"] | None = None) -> Field:
    """The same at each age of a life. An age has a mass of one, unless its share of the population is given."""

    def at_age(age: Int[Array, ""]) -> tuple[Kernel, Field, Field]:
        people = member(timeline, age).with_outcomes().as_lotteries(group)
        mass = people.mass if shares is None else shares[age] * people.mass
        return people.kernel(member(timeline, age + 1)), _is_pooled(people.decision.savings), mass

    def older(squares: Field, age: tuple[Kernel, Field, Field]) -> tuple[Field, Field]:
        kernel, is_pooled, mass = age
        fresh = kernel.push(is_pooled * mass) ** 2
        return fresh + _squared(kernel).push(~is_pooled * squares), kernel.push(~is_pooled * squares)

    kernels, is_pooled, mass = eqx.filter_vmap(at_age)(jnp.arange(len(timeline.coefficients)))
    squares = forward_pass(older, mass[0] ** 2, (kernels, is_pooled, mass))[1]
    return _part(group, mass) * jnp.roll(squares, 1, axis=0).at[0].set(0)


def _is_pooled(savings: Field) -> Bool[Array, "*states"]:
    """The nodes whose households save what their neighbours do, and so become one atom."""
    flat = jnp.diff(savings) == 0
    return pad_ends(flat, 1, 0) | pad_ends(flat, 0, 1) | (savings == jnp.min(savings))


def _squared(kernel: Kernel) -> Kernel:
    """The kernel with the probabilities of its draws squared. Lotteries between nodes split no true atom."""

    def squared(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
        return leaf**2 if getattr(path[-1], "name", None) in ("transition", "probability") else leaf

    return jax.tree_util.tree_map_with_path(squared, kernel)


def _part(group: Field, mass: Field) -> Field:
    return (group / jnp.maximum(jnp.abs(mass), jnp.finfo(mass.dtype).eps)) ** 2
