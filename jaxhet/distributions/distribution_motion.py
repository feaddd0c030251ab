"""The law of motion of a distribution as users see it, under a method that moves other coefficients."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax

from jaxhet.households.base import OverStates

if TYPE_CHECKING:
    from jaxhet.distributions.population import Population


class DistributionMotion(eqx.Module):
    """A law of motion for `Population.distribution`, where that says less than the coefficients do.

    A distribution is taken as a change from the population's own, so that one leads exactly to the next date's.
    """

    people: "Population"

    def push(self, distribution: OverStates) -> OverStates:
        """Next period's distribution."""
        people = self.people
        method = self.people.method
        grid = self.people.grid
        change = method.from_distribution(distribution, grid) - method.from_distribution(people.distribution, grid)
        return method.to_distribution(
            people.law_of_motion.push(people.coefficients + change), grid, people.decision.corners(grid)
        )

    def pull(self, values: OverStates, distribution: OverStates) -> OverStates:
        """The transpose of `push`, linearised at `distribution`."""
        return jax.vjp(self.push, distribution)[1](values)[0]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "people":
            raise AttributeError(name)
        return getattr(self.people.law_of_motion, name)
