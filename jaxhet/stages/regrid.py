"""A household on other nodes, so that its own equations can be read between and above those of its grid."""

import jax
from jaxtyping import Array, Float

from jaxhet.core.parameters import Tree


def on_grid(household: Tree, grid: Float[Array, " nodes"]) -> Tree:
    """The household with every field named `grid` replaced."""
    return jax.tree_util.tree_map_with_path(
        lambda path, leaf: grid if getattr(path[-1], "name", None) == "grid" else leaf, household
    )
