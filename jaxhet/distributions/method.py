"""What a method is: a way to store a distribution, move it forward and integrate over it."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxhet.chains import Chain
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.numerics.fixed_point import FixedPointProblem
from jaxhet.numerics.interpolation import Interpolation
from jaxhet.numerics.status import SolveError, unknown_name

Grid = Float[Array, " nodes"]


class Motion(FixedPointProblem):
    """One period's law of motion: households save, and then draw their next state.

    As a fixed-point problem it holds each row's mass at `row_mass`. That removes the unit eigenvalue, and with it
    any dependence on how fast the exogenous chain mixes.
    """

    chain: eqx.AbstractVar[Chain]
    row_mass: eqx.AbstractVar[Float[Array, " states"]]

    @abc.abstractmethod
    def push(self, distribution: OverStates) -> OverStates:
        """Next period's distribution."""

    @abc.abstractmethod
    def pull(self, values: OverStates, distribution: OverStates) -> OverStates:
        """The transpose of `push`, linearised at `distribution`. Under lotteries: `E[values next period | state]`."""


class Cells(NamedTuple):
    """A variable's distribution in pieces: each has `mass` spread evenly from `low` to `high`, which may be equal."""

    low: Float[Array, "states pieces"]
    high: Float[Array, "states pieces"]
    mass: Float[Array, "states pieces"]


class Method(eqx.Module):
    """A law of motion together with the interpolation of the policy that suits it."""

    tail: eqx.AbstractVar[str | None]
    interpolation: eqx.AbstractVar[Interpolation]

    def __check_init__(self) -> None:
        if self.tail not in (None, "truncate"):
            raise SolveError(unknown_name("tail", self.tail, ["truncate"]))

    @property
    def policy_interpolation(self) -> Interpolation:
        return self.interpolation

    @abc.abstractmethod
    def motion(self, household: Household, decision: Decision, inputs: Inputs) -> Motion:
        """The law of motion that `decision` implies."""

    @abc.abstractmethod
    def from_masses(self, mass: OverStates) -> OverStates:
        """The distribution, in this method's form, that has `mass` on the nodes."""

    @abc.abstractmethod
    def masses(self, distribution: OverStates, grid: Grid) -> OverStates:
        """Weights on the nodes such that the mean of any `x` is `sum(weights * x)`."""

    @abc.abstractmethod
    def cells(self, distribution: OverStates, grid: Grid, values: OverStates) -> Cells:
        """The distribution of `values`, in pieces small enough for ranks to keep the method's accuracy."""
