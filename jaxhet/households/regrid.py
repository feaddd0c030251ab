"""A household on other nodes, so that its own equations can be read between and above those of its grid."""

from typing import TypeVar

import jax
from jaxtyping import Array, Float

AnyHousehold = TypeVar("AnyHousehold")


def on_grid(household: AnyHousehold, grid: Float[Array, " nodes"]) -> AnyHousehold:
    """The household with every field named `grid` replaced."""
    return jax.tree_util.tree_map_with_path(
        lambda path, leaf: grid if getattr(path[-1], "name", None) == "grid" else leaf, household
    )
