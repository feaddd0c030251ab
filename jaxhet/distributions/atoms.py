"""How lumpy the distribution is that a grid stands for.

Those who save exactly a limit, and the newborn, are atoms. Each draw splits an atom by its probabilities, and the parts
move on as atoms, which a grid blurs into what looks like a density. The sum of their squared masses follows the law of
motion with its probabilities squared, and is about the variance of the mass in a short stretch of assets. The
last draw is not squared, since the parts that it makes hold the same assets, and cross an edge together.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhet.distributions.kernels import Field, Kernel
from jaxhet.numerics.interpolation import pad_ends
from jaxhet.runtime.jit import filter_jit

# An atom whose state persists with a probability of 0.98 keeps under 2% of its square for so many periods.
_PERIODS = 100


@filter_jit
def stationary_squares(kernel: Kernel, savings: Field, group: Field) -> Field:
    """The sum of the squared atoms at each node, in a `group` of a stationary population."""
    mass = jax.lax.fori_loop(0, _PERIODS, lambda _, x: (x + kernel.renew(x)) / 2, group)
    is_pooled = _is_pooled(savings)
    fresh = kernel.renew(is_pooled * mass) ** 2
    splitting = _squared(kernel)
    squares = jax.lax.fori_loop(0, _PERIODS, lambda _, x: fresh + splitting.push(~is_pooled * x), fresh)
    return _part(group, mass) * kernel.push(~is_pooled * squares)


@filter_jit
def squares_by_age(kernels: Kernel, savings: Field, group: Field, mass: Field) -> Field:
    """The same in a life cycle with this `mass`. Each argument has a first axis of ages."""

    def older(squares: Field, age: tuple[Kernel, Field, Field]) -> tuple[Field, Field]:
        kernel, is_pooled, mass = age
        fresh = kernel.push(is_pooled * mass) ** 2
        return fresh + _squared(kernel).push(~is_pooled * squares), kernel.push(~is_pooled * squares)

    squares = jax.lax.scan(older, mass[0] ** 2, (kernels, jax.vmap(_is_pooled)(savings), mass))[1]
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
