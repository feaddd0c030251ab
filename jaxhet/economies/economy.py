"""An economy, stated once for the steady state, transitions and perturbation."""

import abc
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from jaxtyping import Array, ArrayLike

from jaxhet.core.parameters import Named, Parameterized, as_float
from jaxhet.core.status import Check, SolveError

Values = Mapping[str, Array]


class Known(NamedTuple):
    """What is known of an economy beforehand, and so need not be tested. By default that is nothing."""

    independent: bool = False
    """Its conditions determine the unknowns."""
    proven: bool = False
    """Its identities follow from its accounts, so their derivatives need not be computed."""
    presumed: bool = False
    """Its identities were stated for other accounts, so they bind on a path only if they hold in the steady state."""
    bounds_only_guide: bool = False
    """A solution outside its bounds is no failure."""


class Economy(Parameterized):
    """A household, what it takes as given, and the conditions that pin down the aggregate unknowns.

    A subclass has a field `household`, unless it has no households, and any parameters. It may have a field `method`,
    which then replaces `DEGM()` as the default. `past`, `now` and `future` hold the unknowns at `t - 1`, `t` and
    `t + 1`; in the steady state they are equal. `totals` holds the means of the households' variables at `t`. `self`
    has the parameters of `t`, and `self.previous_period` those of `t - 1`, such as the debt that now falls due.
    """

    if TYPE_CHECKING:  # a field of most subclasses
        household = cast(Any, None)
    _proven_class = None

    def __init_subclass__(cls, proven: bool = False, **options: Any) -> None:
        """A class that is `proven` skips the costly tests of its conditions and identities: see `Known`."""
        super().__init_subclass__(**options)
        if proven:
            cls._proven_class = cls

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

    def known_beforehand(self) -> Known:
        """A subclass of a proven class may change the accounts, perhaps by a tax, and so may a user's household."""
        if (proven := self._proven_class) is None:
            return Known()

        def keeps(*methods: str) -> bool:
            return all(getattr(type(self), name) is getattr(proven, name) for name in methods)

        same_accounts = keeps("inputs", "conditions", "report") and not self.household.written_by_user
        return Known(
            independent=type(self) is proven,
            proven=keeps("identities") and same_accounts,
            presumed=keeps("identities") and not same_accounts,
            bounds_only_guide=keeps("bounds"),
        )


class Date(NamedTuple):
    """An economy with the parameters of one date, and the unknowns around that date. Solvers read it through this."""

    economy: Economy
    past: Values
    now: Values
    future: Values

    @classmethod
    def at_rest(cls, economy: Economy, unknowns: Values) -> "Date":
        return cls(economy, unknowns, unknowns, unknowns)

    def inputs(self) -> Values:
        return named("input", self.economy.inputs(self.past, self.now))

    def conditions(self, totals: Values) -> Values:
        return named("condition", self.economy.conditions(self.past, self.now, self.future, totals))

    def report(self, totals: Values) -> Values:
        given = self.economy.report(self.past, self.now, self.future, totals)
        values = named("value", given)
        if hidden := [name for name in values if name in self.now and given[name] is not self.now[name]]:
            warnings.warn(
                f"report gives {hidden[0]!r}, which is also an unknown. A steady state shows the unknown under that "
                "name, but paths and Jacobians show the report. Give the report another name.",
                stacklevel=1,
            )
        return values

    def identities(self, totals: Values) -> Values:
        return named("identity", self.economy.identities(self.past, self.now, self.future, totals))

    def aggregates(self, totals: Values) -> Values:
        """The unknowns, the economy's report, and the means of the households' variables."""
        values = {**self.now, **self.report(totals)}
        means = {name: totals[name] for name in totals if name not in values and name != "marginal_value"}
        return Named("value", values | means)


def household_of(economy: Economy) -> Any:
    """The economy's household, or None."""
    return getattr(economy, "household", None)


def named(kind: str, values: Mapping[str, ArrayLike]) -> Values:
    """What one of an economy's methods returned, as arrays under names that catch a misspelling."""
    if not isinstance(values, Mapping):
        raise SolveError(f"An economy must return its {kind}s as a dict by name; got {type(values).__name__}.")
    return Named(kind, {name: as_float(value) for name, value in values.items()})
