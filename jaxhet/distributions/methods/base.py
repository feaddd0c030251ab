"""What a method is: a way to store a distribution as coefficients, move those forward and integrate over them."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhet.chains import Chain
from jaxhet.core.status import Check, SolveError, unknown_name
from jaxhet.distributions.demography import ByRow, Flows
from jaxhet.distributions.methods.pareto import Tail
from jaxhet.distributions.methods.top import TOPS, Top
from jaxhet.households.base import Decision, Household, HouseholdProblem, Inputs, OverStates
from jaxhet.numerics.corners import Corners
from jaxhet.numerics.fixed_point import FixedPointProblem
from jaxhet.numerics.interpolation import Interpolation, clamp, locate, share_of_cell
from jaxhet.runtime.modules import Module
from jaxhet.stages.moves import Move, Place

Grid = Float[Array, " nodes"]

DEFAULT_TOLERANCE = 1e-10
_LOOSEST_TOLERANCE = 1e-4


class Motion(FixedPointProblem):
    """One period's law of motion: households save, and then draw their next state.

    As a fixed-point problem it holds each row's mass at `row_mass`. That removes the unit eigenvalue, and with it
    any dependence on how fast the exogenous chain mixes. With death, `chain` carries only the survivors, and `births`
    is added: the step is then affine.
    """

    flows: Flows
    chain: Chain
    row_mass: Float[Array, " states"]
    births: OverStates | None
    """The newborns' distribution, in the method's form."""
    tail: Tail | None = eqx.field(default=None, kw_only=True)
    scaling: Grid | None = eqx.field(default=None, kw_only=True)
    """If given, the factor by which the solver magnifies each node's mass."""

    def arrive(self, saved: OverStates) -> OverStates:
        """Next period's distribution, from that of savings."""
        moved = self.chain.push(saved)
        return moved if self.births is None else moved + self.births

    def survivors(self) -> Self:
        """The law of motion given survival. It conserves mass."""
        if self.flows.retention is None:
            return self
        flows = dataclasses.replace(self.flows, retention=None, death=None, newborn_assets=None)
        return dataclasses.replace(self, flows=flows, chain=flows.chain, row_mass=flows.row_mass, births=None)

    def thinned(self, retention: ByRow) -> Self:
        """The inverse of `survivors`, with no births: each state keeps the share `retention` of its mass."""
        flows = dataclasses.replace(self.flows, retention=retention, selective=True)
        return dataclasses.replace(self, flows=flows, chain=flows.chain)

    @abc.abstractmethod
    def push(self, distribution: OverStates) -> OverStates:
        """Next period's distribution."""

    def push_and_weigh(self, distribution: OverStates, decision: Decision) -> tuple[OverStates, OverStates | None]:
        """`push`, and the method's `masses` for `distribution` if they come cheaply with it."""
        return self.push(distribution), None

    def pull(self, values: OverStates, distribution: OverStates) -> OverStates:
        """The transpose of `push`, linearised at `distribution`. Under lotteries: `E[values next period | state]`."""
        return jax.vjp(self.push, distribution)[1](values)[0]

    def checks(self, distribution: OverStates) -> tuple[Check, ...]:
        """That households could make its moves."""
        return ()

    def between_choices(self, branching: Move | None, shape: tuple[int, ...]) -> Self:
        """The step from masses of `shape`, just after any discrete choice, to just after the next one, `branching`."""
        return self

    def draw(self, key: PRNGKeyArray, place: Place) -> Place:
        """Single households' next states, if it is a true Markov chain.

        A stack of motions takes places in the whole stack, and gives each a place within its own member.
        """
        raise NotImplementedError


def onto_nodes(mass: OverStates, old_grid: Float[Array, " old"], grid: Grid) -> OverStates:
    """Each old node's mass, split between the new nodes around it so as to keep its mean."""
    cell = locate(grid, old_grid)
    up = clamp(share_of_cell(grid, old_grid, cell), 0.0, 1.0)
    blank = jnp.zeros((len(mass), grid.size), mass.dtype)
    return blank.at[:, cell].add((1 - up) * mass).at[:, cell + 1].add(up * mass)


class Cells(NamedTuple):
    """A variable's distribution in bins: each has `mass` spread evenly from `low` to `high`, which may be equal."""

    low: Float[Array, "states bins"]
    high: Float[Array, "states bins"]
    mass: Float[Array, "states bins"]


class Method(Module):
    """A law of motion together with the interpolation of the policy that suits it: `DEGM()` or `Lottery()`.

    Use it to annotate a field. It is not meant to be subclassed outside jaxhet, whose solvers alone call its methods.
    """

    tail: eqx.AbstractVar[str | None]
    interpolation: eqx.AbstractVar[Interpolation]
    tolerance: float = eqx.field(static=True, default=DEFAULT_TOLERANCE, kw_only=True, repr=False)
    """That of the solvers. A result keeps it with its method, so that later checks allow for it."""
    extrapolates: ClassVar[bool] = False
    """Whether it can take `tail="pareto"`."""
    is_markov: ClassVar[bool] = False
    """Whether it moves masses by a true Markov chain. If not, moments over time read it onto a finer grid."""
    keeps_cdf: ClassVar[bool] = False
    spreads_nodes: ClassVar[bool] = False
    """Whether each node stands for a short stretch of a continuous distribution."""
    moves_cell_means = False
    """Whether its coefficients say more than `to_distribution` shows."""

    def __check_init__(self) -> None:
        if self.tail not in tuple(TOPS):
            raise SolveError(unknown_name("tail", self.tail, ["truncate", "pareto"]))
        if not (isinstance(self.tolerance, float) and 0 < self.tolerance <= _LOOSEST_TOLERANCE):
            raise SolveError(
                f"tolerance must be a Python number above 0 and at most {_LOOSEST_TOLERANCE:g}; got {self.tolerance!r}."
            )
        if self.top.extrapolates and not self.extrapolates:
            raise SolveError(
                f"{type(self).__name__} has no Pareto tail. "
                'Use Lottery(tail="pareto"), or a grid long enough to need no tail.'
            )

    def with_tolerance(self, tolerance: float | None) -> Self:
        return self if tolerance is None else dataclasses.replace(self, tolerance=tolerance)

    @property
    def looseness(self) -> float:
        """The factor on each solver's own tolerance."""
        return self.tolerance / DEFAULT_TOLERANCE

    @property
    def top(self) -> Top:
        """The rule for savings above the grid."""
        return TOPS[self.tail]

    @property
    def policy_interpolation(self) -> Interpolation:
        return self.interpolation

    def suited_to(self, household: HouseholdProblem) -> "Method":
        """This method, with whatever it must keep besides for that household."""
        return self

    @abc.abstractmethod
    def motion(self, household: Household, decision: Decision, inputs: Inputs, power: Array | None = None) -> Motion:
        """The law of motion that `decision` implies, for the measure weighted by permanent income to `power` (one)."""

    def atoms(self, assets: Float[Array, " states"], grid: Grid) -> OverStates:
        """The distribution that has, in each row, a unit of mass at that row's `assets`, placed by lottery."""
        passed = jnp.where(assets[:, None] >= grid[1:], 1, clamp((assets[:, None] - grid[:-1]) / jnp.diff(grid), 0, 1))
        return self.from_masses(-jnp.diff(jnp.pad(passed, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))))

    def demography(self, household: Household, inputs: Inputs, power: Array | None) -> dict[str, Any]:
        """The fields that every `Motion` has, which say who survives, which state they draw, and who is born."""
        flows = Flows.of(household, inputs, power)
        births = None
        if flows.births is not None and flows.newborn_assets is not None:
            births = self.newborns(household, flows.births, flows.newborn_assets)
        return {"flows": flows, "chain": flows.chain, "row_mass": flows.row_mass, "births": births}

    def newborns(self, household: Household, mass: ByRow, assets: ByRow) -> OverStates:
        """The coefficients of newborns who have this `mass` and these `assets` in each exogenous state."""
        return household.as_newborns(mass[:, None] * self.atoms(assets, household.grid))

    def from_masses(self, mass: OverStates) -> OverStates:
        """The coefficients of the distribution that has `mass` on the nodes."""
        return mass

    def to_distribution(self, coefficients: OverStates, grid: Grid, corners: Corners | None = None) -> OverStates:
        """What `Population.distribution` shows. `corners` are the inner nodes that may hold an atom."""
        return coefficients

    def adopt(
        self,
        source: "Method | None",
        coefficients: OverStates,
        mass: OverStates,
        old: Grid,
        grid: Grid,
        corners: Corners | None = None,
    ) -> Array:
        """The coefficients on `grid` of `mass` on the `old` one, which `source` holds as `coefficients`, if any does.

        Mean assets are kept.
        """
        return self.from_masses(onto_nodes(mass, old, grid))

    def as_cdf(self, coefficients: OverStates) -> tuple[Any, OverStates]:
        """Unless it `is_markov`: a `DEGM` that can read this distribution between the nodes, and its coefficients."""
        return self, coefficients

    def masses(self, coefficients: OverStates, grid: Grid, decision: Decision | None = None) -> OverStates:
        """Weights on the nodes such that the mean of any `x` is `sum(weights * x)`.

        They allow for the kink in `decision`, if it is given.
        """
        return coefficients

    @abc.abstractmethod
    def cells(self, coefficients: OverStates, grid: Grid, values: OverStates, corners: Corners | None = None) -> Cells:
        """The distribution of `values`, in bins small enough for ranks to keep the method's accuracy."""
