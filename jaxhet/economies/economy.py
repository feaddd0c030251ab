"""An economy, stated once for the steady state, transitions and perturbation."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from jaxtyping import Array, ArrayLike

from jaxhet.core.parameters import Named, Parameterized, as_float
from jaxhet.core.status import Check, SolveError

Values = Mapping[str, Array]


class Economy(Parameterized):
    """A household, what it takes as given, and the conditions that pin down the aggregate unknowns.

    A subclass has a field `household`, unless it has no households, and any parameters. It may have a field `method`,
    which then replaces `DEGM()` as the default. `past`, `now` and `future` hold the unknowns at `t - 1`, `t` and
    `t + 1`; in the steady state they are equal. `totals` holds the means of the households' variables at `t`. `self`
    has the parameters of `t`, and `self.previous_period` those of `t - 1`, such as the debt that now falls due.
    """

    if TYPE_CHECKING:  # a field of most subclasses
        household = cast(Any, None)

    @abc.abstractmethod
    def guess(self) -> Mapping[str, ArrayLike]:
        """Names the unknowns, and gives each a starting value."""

    def bounds(self) -> Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]:
        """For any of the unknowns, the open interval in which to look. None leaves a side open."""
        return {}

    def inputs(self, past: Values, now: Values) -> Mapping[str, ArrayLike]:
        """What households take as given at `t`."""
        return {}

    @abc.abstractmethod
    def conditions(self, past: Values, now: Values, future: Values, totals: Values) -> Mapping[str, ArrayLike]:
        """One expression for each unknown, zero in equilibrium."""

    def report(self, past: Values, now: Values, future: Values, totals: Values) -> Mapping[str, ArrayLike]:
        """Other aggregates at `t`, to appear in results beside the unknowns."""
        return {}

    def identities(self, past: Values, now: Values, future: Values, totals: Values) -> Mapping[str, ArrayLike]:
        """Expressions that must be zero without being imposed, such as the market left out by Walras's law.

        One that is not, beyond the method's own error, fails a steady state, a path, `jacobians` or `perturb`.
        """
        return {}

    def checks(self) -> tuple[Check, ...]:
        """Conditions on the parameters without which the economy makes no sense."""
        return ()

    def required_bounds(self) -> Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]:
        """The `bounds` outside which a solution is a failure. Any others only guide the search."""
        return self.bounds()

    def conditions_are_independent(self) -> bool:
        """Whether they are known to determine the unknowns, so that no equilibrium need be tested for that."""
        return False

    def identities_are_proven(self) -> bool:
        """Whether they are known to follow from its accounts, so that their derivatives need not be computed."""
        return False

    def identities_are_presumed(self) -> bool:
        """Whether they were stated for other accounts, and so bind on a path only if they hold in the steady state."""
        return False


class ProvenEconomy(Economy):
    """An economy whose conditions and identities have been proven, so that the costly tests of them are skipped.

    The proof is of the class that names this one as a base. A subclass of that class may change the accounts, perhaps
    by a tax, and so may a user's household.
    """

    def required_bounds(self) -> Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]:
        return {} if self._keeps("bounds") else self.bounds()

    def conditions_are_independent(self) -> bool:
        return ProvenEconomy in type(self).__bases__

    def identities_are_proven(self) -> bool:
        return self._keeps("identities") and not self.identities_are_presumed()

    def identities_are_presumed(self) -> bool:
        changed = not self._keeps("inputs", "conditions", "report") or self.household.written_by_user
        return changed and self._keeps("identities")

    def _keeps(self, *methods: str) -> bool:
        proven = next(cls for cls in type(self).__mro__ if ProvenEconomy in cls.__bases__)
        return all(getattr(type(self), name) is getattr(proven, name) for name in methods)


def household_of(economy: Economy) -> Any:
    """The economy's household, or None."""
    return getattr(economy, "household", None)


def named(kind: str, values: Mapping[str, ArrayLike]) -> Values:
    """What one of an economy's methods returned, as arrays under names that catch a misspelling."""
    if not isinstance(values, Mapping):
        raise SolveError(f"An economy must return its {kind}s as a dict by name; got {type(values).__name__}.")
    return Named(kind, {name: as_float(value) for name, value in values.items()})
