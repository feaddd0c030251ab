"""A cheap stand-in for the Jacobian of a period with a convex cost of trading, to precondition its fixed point.

To first order in the cells, a household's two marginal values follow the two expected ones at the portfolio that it
chooses. Two uniform changes reveal by how much. The true Jacobian costs several times as much to apply.
On cells so wide that the marginal value nearly doubles, the stand-in misleads, and is not used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.chains import Chain
from jaxhet.numerics.linear.krylov import Operator, Preconditioner
from jaxhet.stages.decision import AssetChoice
from jaxhet.stages.moves import Save

Carried = Float[Array, "2 states nodes illiquid"]
"""The log of the liquid marginal value, and the ratio of the illiquid one to it."""
Pair = Float[Array, "*columns states 2 illiquid nodes"]
Matrix = Float[Array, "2 states 2 illiquid nodes"]
"""The two columns of a small matrix at each state."""

_AS_PAIR = (1, 0, 3, 2)  # and back again; with the liquid nodes last, a sweep takes a fifth less time
_SWEEPS = 32
_PATIENCE = 24  # the Krylov steps after which plain iterations take over
_PLAIN_STEPS = 5
_STEEPEST = 0.5  # the change in the log of the marginal value across a cell


class TradeSweeps(NamedTuple):
    """`J = response M to_levels`, where `M` takes the expectation of each marginal value at the chosen portfolio."""

    to_levels: Matrix
    response: Matrix
    chain: Chain
    saving: Save
    fine: Bool[Array, ""]

    def preconditioner(self, discount: Array | float = 1.0, transpose: bool = False) -> Preconditioner:
        """`(I - after M before)^-1 = I + after (I - M before after)^-1 M before`, by a truncated Neumann series."""
        before = self.to_levels
        after = discount * self.response
        if transpose:
            before, after = (matrix.swapaxes(0, 2) for matrix in (after, before))
        between = _times(before, after)

        def move(x: Pair) -> Pair:
            return self.chain.push(self.saving.push(x)) if transpose else self.saving.pull(self.chain.expect(x))

        def inverse(rhs: Carried) -> Carried:
            start = _times(before, rhs.transpose(_AS_PAIR))
            end = jax.lax.fori_loop(0, _SWEEPS, lambda _, x: move(start + _times(between, x)), jnp.zeros_like(start))
            return rhs + _times(after, end).transpose(_AS_PAIR)

        def helps(step: Array) -> Bool[Array, ""]:
            return self.fine & (step < _PATIENCE)

        return Preconditioner(inverse, lambda step: jnp.where(helps(step), 0, jnp.int32(_PLAIN_STEPS)), helps=helps)


def _times(matrix: Matrix, pair: Pair) -> Pair:
    return matrix[0] * pair[..., :1, :, :] + matrix[1] * pair[..., 1:, :, :]


def trade_sweeps(x: Carried, assets: Sequence[AssetChoice], chain: Chain, jacobian: Operator) -> TradeSweeps:
    """At the continuation `x`, from which households choose these `assets`."""
    chosen = [jnp.stack([asset.chosen.mT] * 2, axis=1) for asset in assets[::-1]]
    saving = Save.of(chosen, [asset.grid for asset in assets[::-1]])
    liquid = jnp.exp(x[0]).mT
    levels = jnp.stack([liquid, liquid * x[1].mT], axis=1)
    to_levels = jnp.stack([levels, jnp.stack([0 * liquid, liquid], axis=1)])
    expected = saving.pull(chain.expect(levels))
    # The first change scales both marginal values, and the second moves the illiquid one alone.
    uniform = jnp.eye(2, dtype=x.dtype).reshape(2, 2, 1, 1, 1) * jnp.ones_like(x)
    to_both, to_illiquid = (change.transpose(_AS_PAIR) / expected[:, :1] for change in jax.lax.map(jacobian, uniform))
    to_liquid = to_both - to_illiquid * expected[:, 1:] / expected[:, :1]
    fine = jnp.all(jnp.abs(jnp.diff(x[0], axis=1)) < _STEEPEST) & jnp.all(jnp.abs(jnp.diff(x[0])) < _STEEPEST)
    return TradeSweeps(to_levels, jnp.stack([to_liquid, to_illiquid]), chain, saving, fine)
