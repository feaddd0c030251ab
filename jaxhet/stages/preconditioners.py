"""Cheap stand-ins for the Jacobian of a period that passes back several values, to precondition its fixed point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhet.numerics.interpolation import clamp, locate, share_of_cell
from jaxhet.numerics.linear.krylov import Operator, PlainSteps, Preconditioner
from jaxhet.stages.consume import Consume
from jaxhet.stages.decision import Decision
from jaxhet.stages.logit import Logit
from jaxhet.stages.markov import Forget, Switch
from jaxhet.stages.period import Period
from jaxhet.stages.trade.stage import Trade
from jaxhet.stages.trade.sweeps import TradeSweeps, trade_sweeps

_SWEEPS = 24
_PLAIN_STEPS = 5


class ChoiceSweeps(NamedTuple):
    """Each option's marginal value and value follow their expectations at its savings, and are mixed by the logit."""

    scale: Float[Array, "2 statuses*states nodes"]
    mixing: Float[Array, "options*states statuses*states"]
    place: Int[Array, "2 statuses options states nodes"]
    share: Float[Array, "statuses options states nodes"]
    weights: Float[Array, "3 statuses options states nodes"]
    """Of the marginal value in its own expectation and in that of the value; and of the value in its own."""

    def jacobian(self, x: Array) -> Array:
        """Any value after the first two, such as a slope from below, is taken not to respond."""
        expected = (self.mixing @ (self.scale * x[:2].reshape(self.scale.shape))).ravel()
        low, high = (
            expected.at[self.place + k].get(mode="promise_in_bounds", wrap_negative_indices=False) for k in (0, 1)
        )
        marginal, value = low + self.share * (high - low)
        options = range(self.weights.shape[2])
        parts = self.weights[0] * marginal + self.weights[1] * value, self.weights[2] * value
        return jnp.stack([*(sum(part[:, option] for option in options) for part in parts), *jnp.zeros_like(x[2:])])

    def preconditioner(self, discount: Array | float = 1.0, transpose: bool = False) -> Preconditioner:
        def inverse(rhs: Array) -> Array:
            step = (lambda x: jax.linear_transpose(self.jacobian, x)(x)[0]) if transpose else self.jacobian
            return jax.lax.fori_loop(0, _SWEEPS, lambda _, x: rhs + discount * step(x), rhs)

        return Preconditioner(inverse)


def choice_sweeps(
    x: Float[Array, "values statuses states nodes"],
    decision: Decision,
    savings: Float[Array, "#statuses options states nodes"],
    grid: Float[Array, " nodes"],
    mixing: Float[Array, "options*states statuses*states"],
    taste_scale: ArrayLike,
    jacobian: Operator,
) -> ChoiceSweeps:
    """At the continuation `x`, which leads to `decision`. The true `jacobian` costs several times as much to apply."""
    probability = decision.choices[0]
    cell = locate(grid, savings.ravel())
    share = clamp(share_of_cell(grid, savings.ravel(), cell), 0.0, 1.0).reshape(savings.shape)
    rise = jnp.diff(savings) / jnp.diff(grid)
    rise = jnp.minimum(*(jnp.pad(rise, [(0, 0)] * 3 + [ends], "edge") for ends in ((1, 0), (0, 1))))
    rise = jnp.where(savings > grid[0], jnp.clip(rise, 0.1, 1), 0)

    rows = jnp.arange(2 * savings[0, :, :, 0].size, dtype=jnp.int32).reshape(2, 1, *savings.shape[1:3], 1)
    index = rows * grid.size + cell.reshape(savings.shape)
    scale = jnp.stack([jnp.exp(x[0]), jnp.cosh(x[1])])
    flat = scale.reshape(2, -1, grid.size)
    expected = (mixing @ flat).ravel()
    expected = (1 - share) * expected[index] + share * expected[index + 1]

    # A uniform change in each of the pair shows how strongly it responds to itself.
    uniform = jnp.eye(2, len(x), dtype=x.dtype).reshape(2, -1, 1, 1, 1) * jnp.ones_like(x)
    response = jnp.sum(uniform * jax.lax.map(jacobian, uniform), axis=0)[:, :, None]

    def matched(weight: Array, field: int) -> Array:
        total = jnp.sum(weight * expected[field], axis=1, keepdims=True)
        return weight * jnp.clip(response[field], 0, 2) / jnp.where(total > 0, total, 1)

    marginal_value = decision.marginal_value
    own = matched(probability * marginal_value / scale[0][:, None] * rise / expected[0], 0)
    value = matched(probability, 1)
    shocks = jnp.where(jnp.asarray(taste_scale) > 0, taste_scale, jnp.inf)
    relative = marginal_value / jnp.sum(probability * marginal_value, axis=1, keepdims=True)
    switching = value * scale[1][:, None] * (relative - 1) / shocks
    return ChoiceSweeps(flat, mixing, index, share, jnp.stack([own, switching, value]))


def preconditioner_for(
    period: object, x: Array, decision: Decision, jacobian: Operator
) -> ChoiceSweeps | TradeSweeps | PlainSteps:
    """At the continuation `x`, which leads to `decision`. Plain iterations serve any period, more slowly."""
    if not isinstance(period, Period) or x.shape != period.continuation_shape:
        return PlainSteps(_PLAIN_STEPS)
    chain = period.draw.chain
    match period.opening, period.saving, period.closing, len(period.space):
        case (Logit(first=False) as logit,), Consume(), (Switch() as switch,) | (Forget(), Switch() as switch), 3:
            savings = decision.savings[:1] if period.pooling else decision.savings
            mixing = jnp.kron(jnp.asarray(switch.probability), chain.transition)
            grid = jnp.asarray(period.space[-1].points)
            return choice_sweeps(x, decision, savings, grid, mixing, logit.scale, jacobian)
        case (), Trade(), (), 3 if len(x) == 2:
            return trade_sweeps(x, list(period.asset_choices(decision).values()), chain, jacobian)
    return PlainSteps(_PLAIN_STEPS)
