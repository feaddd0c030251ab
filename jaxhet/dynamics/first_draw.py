"""The period of a household whose income risk is an input, and so is known only at the date that it leads into.

The state is then the distribution of savings, before the draw. What is passed back is the marginal value expected
before the draw, so that aggregate risk in the matrix and in the marginal value is averaged together.
"""

import dataclasses

import equinox as eqx

from jaxhet.chains import Chain
from jaxhet.core.status import SolveError
from jaxhet.distributions import Population
from jaxhet.distributions.ageing import Stay
from jaxhet.distributions.demography import Flows
from jaxhet.distributions.methods.base import Motion
from jaxhet.households.base import Decision, Household, OverStates


class FirstDraw(eqx.Module):
    """A law of motion in which households draw their state, and then save."""

    chain: Chain
    saving: Motion

    @classmethod
    def of(cls, people: Population) -> "FirstDraw":
        chain = people.household.chain
        return cls(chain, dataclasses.replace(people.law_of_motion, chain=Stay(chain.size)))

    def push(self, distribution: OverStates) -> OverStates:
        return self.saving.push(self.chain.push(distribution))


def before_draw(decision: Decision, household: Household) -> Decision:
    """`decision`, with the continuation that the period before needs."""
    return dataclasses.replace(decision, carried=household.chain.expect(decision.marginal_value))


def refuse_unsuited(people: Population) -> None:
    household, cause = people.household, None
    if household.has_ages:
        cause = "has a distribution for every age"
    elif people.decision.carried is not None or household.lottery_only():
        cause = "carries more than a marginal value between periods"
    elif Flows.of(household, people.inputs).retention is not None:
        cause = "has death or permanent income"
    if cause is not None:
        raise SolveError(
            f'This {type(household).__name__} {cause}, so it takes the input "transition" in a steady state only. '
            "Give the matrix of its chain a path instead, which acts a period later."
        )
