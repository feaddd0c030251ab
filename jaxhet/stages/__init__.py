"""A household's period as a sequence of stages on named axes."""

from jaxhet.stages.consume import Consume
from jaxhet.stages.logit import Branch, Logit
from jaxhet.stages.markov import Forget, Markov, Survive, Switch
from jaxhet.stages.period import Period
from jaxhet.stages.portfolio import Portfolio
from jaxhet.stages.remap import Remap
from jaxhet.stages.space import Axis
from jaxhet.stages.stage import Stage, Step
from jaxhet.stages.trade.stage import Trade

__all__ = [
    "Axis",
    "Branch",
    "Consume",
    "Forget",
    "Logit",
    "Markov",
    "Period",
    "Portfolio",
    "Remap",
    "Stage",
    "Step",
    "Survive",
    "Switch",
    "Trade",
]
