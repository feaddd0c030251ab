"""The record of one period's choices."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from jaxhet.numerics.interpolation import locate
from jaxhet.stages.flats import Flats

Inputs = Mapping[str, Array]
OverStates = Float[Array, "states nodes"]


@dataclasses.dataclass(eq=False)
class LazyInputs(Mapping[str, Array]):
    """Inputs that are made from others only when asked for, so that one which a household ignores is still noticed."""

    names: Collection[str]
    read: Callable[[str], Array]

    def __getitem__(self, name: str) -> Array:
        return self.read(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


class Decision(eqx.Module):
    """One period's choices at each exogenous state (rows) and each node of assets brought in (columns)."""

    savings: OverStates
    marginal_value: OverStates
    """The derivative of the value in the assets brought in. It is positive."""
    variables: dict[str, OverStates]
    """Whatever else moments may be taken of, such as `"consumption"`."""
    endogenous_assets: OverStates | None = None
    """The assets from which each node is the best choice of savings, if known."""
    cell: Int[Array, "states nodes"] | None = None
    """The cell of the grid that holds the savings, if known."""
    carried: Array | None = eqx.field(default=None, kw_only=True)
    """What the period before needs, if that is more than the marginal value. Solvers take its gaps as relative
    errors, so it holds logs of marginal values and `arcsinh` of values."""
    jumps: Array | None = eqx.field(default=None, kw_only=True)
    """One at the nodes beside which the policy jumps, and zero elsewhere, if it can jump."""
    crossing: Array | None = eqx.field(default=None, kw_only=True)
    """Zero, with the derivatives of the flows across jumps: see `stages.crossing`."""
    flats: Flats | None = eqx.field(default=None, kw_only=True)
    """Where savings stand still inside the grid, if they can."""
    choices: tuple[Any, ...] = eqx.field(default=(), kw_only=True)
    """The `Step.choice` of each of the other stages, in order, if there are any."""
    ambiguous: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    """The number of states at which a first-order condition has several solutions, if it may."""

    @property
    def continuation(self) -> Array:
        """What `Household.backward_step` of the period before takes."""
        return self.marginal_value if self.carried is None else self.carried

    def corners(self, grid: Float[Array, " nodes"]) -> Bool[Array, " nodes"] | None:
        """The inner nodes at which the distribution may have an atom, if there can be any."""
        return None if self.flats is None else self.flats.corners(grid)

    def savings_cell(self, grid: Float[Array, " nodes"]) -> Int[Array, "states nodes"]:
        return locate(grid, self.savings) if self.cell is None else self.cell

    def map(self, function: Callable[[Array], Array]) -> "Decision":
        """This decision, with `function` applied to each array that runs over the states."""
        names = ("savings", "marginal_value", "variables", "endogenous_assets", "cell", "jumps", "crossing")
        return dataclasses.replace(self, **{name: jax.tree.map(function, getattr(self, name)) for name in names})

    def reporting(self, **variables: Array) -> "Decision":
        return dataclasses.replace(self, variables={**self.variables, **variables})


class AssetChoice(NamedTuple):
    """The amount of one asset that is carried into the next period, and the grid that must hold it."""

    grid: Float[Array, " nodes"]
    chosen: Array
    axis: int
    """That of the grid, counted from the end."""
    weight: Array | float = 1.0
    """The probabilities of any further branches that `chosen` has, in front of the decision's axes."""
