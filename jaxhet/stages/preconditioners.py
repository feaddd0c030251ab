"""Which stand-in for its Jacobian suits a period that passes back several values."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.numerics.linear.krylov import Operator, PlainSteps
from jaxhet.stages.choice_sweeps import ChoiceSweeps, choice_sweeps
from jaxhet.stages.consume import Consume
from jaxhet.stages.decision import Decision
from jaxhet.stages.logit import Logit
from jaxhet.stages.markov import Forget, Switch
from jaxhet.stages.period import Period
from jaxhet.stages.trade.stage import Trade
from jaxhet.stages.trade.sweeps import TradeSweeps, trade_sweeps

_PLAIN_STEPS = 5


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
            return choice_sweeps(
                x, decision, savings, jnp.asarray(period.space[-1].points), mixing, logit.scale, jacobian
            )
        case (), Trade(), (), 3 if len(x) == 2:
            return trade_sweeps(x, list(period.asset_choices(decision).values()), chain, jacobian)
    return PlainSteps(_PLAIN_STEPS)
