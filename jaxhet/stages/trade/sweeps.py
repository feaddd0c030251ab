"""A cheap stand-in for the Jacobian of a period with a convex cost of trading, to precondition its fixed point.

To first order in the cells, a household's two marginal values follow the two expected ones at the portfolio that it
chooses. Two uniform changes reveal by how much. The true Jacobian costs several times as much to apply.
On cells so wide that the marginal value nearly doubles, the stand-in misleads, and is not used.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhet.chains import Chain
from jaxhet.numerics.linear.krylov import Operator, Preconditioner
from jaxhet.runtime.devices import materialize
from jaxhet.stages.decision import AssetChoice
from jaxhet.stages.moves import Save

Carried = Float[Array, "2 states nodes illiquid"]
Levels = Float[Array, "states illiquid nodes"]
"""With the liquid nodes last, a sweep takes a fifth less time."""
Pair = tuple[Levels, Levels]

_SWEEPS = 32
_PATIENCE = 24
_PLAIN_STEPS = 5
_STEEPEST = 0.5  # the change in the log of the marginal value across a cell


class _WhileItHelps(NamedTuple):
    """A preconditioner that gives way to plain iterations if the grid is not `fine`, or once a solve has run long."""

    inverse: Operator
    fine: Bool[Array, ""]

    def direction(self, operator: Operator, rhs: Array, step: Array, instead: Any = None) -> tuple[Array, Array]:
        helps = self.fine & (step < _PATIENCE)
        first = jax.lax.cond(helps, self.inverse, lambda x: x, rhs)
        steps = jnp.where(helps, 0, jnp.int32(_PLAIN_STEPS))
        return Preconditioner(lambda _: first, lambda _: steps).direction(operator, rhs, step, instead)


class TradeSweeps(NamedTuple):
    """It works on changes in the levels of the two marginal values, where `Carried` has a logarithm and a ratio."""

    liquid: Levels
    ratio: Levels
    chain: Chain
    saving: Save
    response: tuple[Pair, Pair]
    """Of each marginal value, to each of the expected ones."""
    fine: Bool[Array, ""]

    def preconditioner(self, discount: Array | float = 1.0, transpose: bool = False) -> _WhileItHelps:
        (aa, ab), (ba, bb) = jax.tree.map(lambda x: discount * x, self.response)

        def forward(levels: Pair) -> Pair:
            first, second = materialize([self.saving.pull(self.chain.expect(x)) for x in levels])
            return aa * first + ab * second, ba * first + bb * second

        def backward(levels: Pair) -> Pair:
            first = aa * levels[0] + ba * levels[1]
            second = ab * levels[0] + bb * levels[1]
            return self.chain.push(self.saving.push(first)), self.chain.push(self.saving.push(second))

        def to_levels(x: Carried) -> Pair:
            return _in_levels(self.liquid, self.ratio, x)

        def from_levels(levels: Pair) -> Carried:
            return (jnp.stack([levels[0], levels[1] - self.ratio * levels[0]]) / self.liquid).mT

        def inverse(rhs: Carried) -> Carried:
            like = (self.liquid, self.liquid)
            step = backward if transpose else forward
            start = jax.linear_transpose(from_levels, like)(rhs)[0] if transpose else to_levels(rhs)
            end = jax.lax.fori_loop(0, _SWEEPS, lambda _, x: jax.tree.map(jnp.add, start, step(x)), start)
            return jax.linear_transpose(to_levels, rhs)(end)[0] if transpose else from_levels(end)

        return _WhileItHelps(inverse, self.fine)


def _in_levels(liquid: Levels, ratio: Levels, change: Carried) -> Pair:
    first, second = change.mT
    return liquid * first, liquid * (ratio * first + second)


def trade_sweeps(x: Carried, assets: Sequence[AssetChoice], chain: Chain, jacobian: Operator) -> TradeSweeps:
    """At the continuation `x`, from which households choose these `assets`."""
    saving = Save.of([asset.chosen.mT for asset in assets[::-1]], [asset.grid for asset in assets[::-1]])
    liquid = jnp.exp(x[0]).mT
    ratio = x[1].mT
    expected = [saving.pull(chain.expect(level)) for level in (liquid, liquid * ratio)]
    uniform = jnp.eye(2, dtype=x.dtype).reshape(2, 2, 1, 1, 1) * jnp.ones_like(x)
    # The first change scales both marginal values, and the second moves the illiquid one alone.
    both, second = (_in_levels(liquid, ratio, change) for change in jax.lax.map(jacobian, uniform))
    first, other = (
        ((whole - part * expected[1] / expected[0]) / expected[0], part / expected[0])
        for whole, part in zip(both, second, strict=True)
    )
    fine = jnp.all(jnp.abs(jnp.diff(x[0], axis=1)) < _STEEPEST) & jnp.all(jnp.abs(jnp.diff(x[0])) < _STEEPEST)
    return TradeSweeps(liquid, ratio, chain, saving, (first, other), fine)
