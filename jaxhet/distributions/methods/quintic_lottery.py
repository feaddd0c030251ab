"""A law of motion whose higher derivatives are accurate when many households sit at the borrowing limit.

Those who leave the limit all go to one point, so the CDF has jumps, and derivatives of any interpolant through it
depend on where the nodes happen to fall. The transpose of the quintic has no such trouble: it shares each mass among
six nodes so as to keep its first five moments, whatever the shape of the distribution. Some shares are negative.
"""

from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxhet.distributions.methods.base import Cells, Grid, Method, Motion
from jaxhet.distributions.methods.degm import DEGM
from jaxhet.distributions.methods.lottery import Lottery, LotteryMotion
from jaxhet.households.base import Decision, Household, Inputs, OverStates
from jaxhet.numerics.corners import Corners
from jaxhet.numerics.interpolation import Interpolation, clamp, interpolate
from jaxhet.numerics.linear.krylov import Operator
from jaxhet.numerics.linear.stencil import Stencil


class _SmoothMotion(Motion):
    grid: Grid
    savings: OverStates
    cell: Int[Array, "states nodes"]
    plain: LotteryMotion
    linear: ClassVar[bool] = True

    def _at_savings(self, values: OverStates) -> OverStates:
        return interpolate(self.grid, values, self.savings, "quintic", index=self.cell)

    def push(self, distribution: OverStates) -> OverStates:
        return self.arrive(jax.vjp(self._at_savings, jnp.zeros_like(distribution))[1](distribution)[0])

    def step(self, x: OverStates) -> tuple[OverStates, OverStates]:
        moved = self.push(x)
        return moved.at[:, 0].add(self.row_mass - jnp.sum(moved, axis=1)), x

    def stencil(self, reused: OverStates, jacobian: Operator) -> Stencil:
        return cast(Stencil, self.plain.stencil(reused, jacobian))


class SmoothLottery(Method):
    """Keeps a weight on each node, and uses quintics for the policy and for sharing out the weights."""

    tail: str | None = eqx.field(static=True, default=None, kw_only=True)
    interpolation: ClassVar[Interpolation] = "quintic"  # pyright: ignore[reportIncompatibleVariableOverride]

    def motion(self, household: Household, decision: Decision, inputs: Inputs, power: Array | None = None) -> Motion:
        grid = household.grid
        plain = Lottery().motion(household, decision, inputs, power)
        savings = clamp(decision.savings, grid[0], grid[-1])
        demography = self.demography(household, inputs, power)
        return _SmoothMotion(**demography, grid=grid, savings=savings, cell=decision.savings_cell(grid), plain=plain)

    def cells(self, coefficients: OverStates, grid: Grid, values: OverStates, corners: Corners | None = None) -> Cells:
        return DEGM(interpolation="quintic", form="policy").cells(_cdf(coefficients), grid, values)

    def as_cdf(self, coefficients: OverStates) -> tuple[DEGM, OverStates]:
        return DEGM(form="policy"), _cdf(coefficients)


def _cdf(weights: OverStates) -> OverStates:
    """The CDF at the nodes, by the Euler-Maclaurin formula, so that ranks move smoothly."""
    inner = np.pad(np.ones(weights.shape[1] - 2, bool), 1)
    slope = jnp.pad(weights[:, 3:] - weights[:, 1:-2], ((0, 0), (2, 1))) / 2
    return jnp.cumsum(weights, axis=1) - inner * weights / 2 - slope / 12
