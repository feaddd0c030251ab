"""A household on other nodes, so that its own equations can be read between and above those of its grid."""

from jaxtyping import Array, Float

from jaxhet.core.parameters import Tree


def on_grid(household: Tree, grid: Float[Array, " nodes"]) -> Tree:
    """The household with every field named `grid` replaced."""
    return household.on_grid(grid)
