"""What is exogenous on a path: the parameters that may move, and the means over states that follow from them."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxhet.core.parameters import (
    get_parameter,
    named_parameters,
    with_dated_means,
    with_fields,
    with_parameters,
    with_previous,
)
from jaxhet.core.status import SolveError, unknown_name
from jaxhet.distributions.demography import ByRow
from jaxhet.distributions.life_cycle import People
from jaxhet.economies import Economy, FixedPrices
from jaxhet.economies.economy import Values
from jaxhet.runtime.jaxprs import read_by
from jaxhet.runtime.modules import Module

# Parameters that say what the states are, or how they were first filled, cannot change from one period to the next.
_STRUCTURAL = ("grid", "illiquid_grid", "shares", "initial")


class Setting(NamedTuple):
    """What is exogenous at one date, where it differs from the steady state."""

    parameters: Values
    """By their paths in the economy."""
    lagged: Values
    """Parameters of the date before."""
    means: Values
    """See `Household.means_over_states`."""


class MovingParameters(Module):
    """An economy at rest, and how its parameters are named and moved. At given prices it is `FixedPrices`."""

    economy: Economy
    unknowns: Values
    people: People | None

    @property
    def households(self) -> People:
        """`people`, where there must be some."""
        if self.people is None:
            raise SolveError("This economy has no households.")
        return self.people

    @property
    def aliases(self) -> dict[str, str]:
        """The paths of parameters that also have short names."""
        alone = isinstance(self.economy, FixedPrices)
        return self.households.aliases(named_parameters(self.economy)) if alone else {}

    def path_of(self, name: str) -> str:
        """The path in the economy of a parameter that may vary over time."""
        known = self.aliases | {path: path for path in named_parameters(self.economy)}
        if name not in known:
            hint = f" {name!r} is one of the unknowns; the economy determines it." if name in self.unknowns else ""
            raise SolveError(unknown_name("parameter", name, known) + hint)
        if name.split(".")[-1] in _STRUCTURAL:
            raise SolveError(
                f"{name!r} cannot vary over time. To change a grid, or the types of newborns, once and for all, solve "
                "the new steady state and use transition(solved, final=new)."
            )
        path = known[name]
        if self.people is None or not path.startswith("household."):
            return path
        if path.endswith(".gamma") and self.people.has_permanent_income:
            raise SolveError(
                f"With permanent income, {name!r} cannot vary over time: saving per unit of permanent income would "
                "then depend on its level. To change it once and for all, use transition(solved, final=new)."
            )
        self.people.refuse_moving(name, path)
        return path

    def refuse_new_composition(self, paths: Iterable[str]) -> None:
        """Births are those of the steady state, so whatever would change the number of deaths must stand still."""
        if self.people is None:
            return

        def shares(parameters: Values) -> Array:
            return self._households_in(with_parameters(self.economy, parameters)).fixed_shares()

        (moving,) = read_by(shares, self.levels(paths))
        if moving:
            raise SolveError(
                f"{min(moving)!r} cannot vary over time: it would change how many die and are born, which a path takes "
                "as fixed here. Compare steady states instead."
            )

    def levels(self, paths: Iterable[str]) -> dict[str, Array]:
        """The parameters at these paths, at rest."""
        known = named_parameters(self.economy)
        return {path: known[path] for path in paths}

    def parameter(self, name: str) -> Array:
        return get_parameter(self.economy, self.path_of(name))

    def economy_at(self, setting: Setting) -> Economy:
        economy = with_parameters(self.economy, setting.parameters)
        if setting.lagged:
            economy = with_previous(economy, with_parameters(self.economy, setting.lagged))
        if setting.means:
            economy = with_fields(economy, household=with_dated_means(economy.household, setting.means))
        return economy

    def shifted(self, names: Iterable[str], shifts: Float[Array, " names"]) -> dict[str, Array]:
        """Parameters by their paths, with a number added to each; to every entry, if it is an array."""
        for name in names:
            if name.split(".")[-1] in ("transition", "next_status"):
                raise SolveError(
                    f"Adding to every entry of {name!r} would not leave probabilities. Give the household a "
                    "parameter from which its property `chain` builds the matrix, and shock that."
                )
            if name.split(".")[-1] == "newborn_shares":
                raise SolveError(f"Adding to every entry of {name!r} would not leave shares. Give transition a path.")
            if name.split(".")[-2:] == ["permanent", "states"]:
                raise SolveError(
                    f"Adding to every entry of {name!r} would not leave its mean at one. Shock growth instead, or give "
                    "transition a chain for each date."
                )
        return {self.path_of(name): self.parameter(name) + shift for name, shift in zip(names, shifts, strict=True)}

    def _households_in(self, economy: Economy) -> People:
        return with_fields(self.households, household=economy.household)

    def means_at(self, row_mass: ByRow, parameters: Values) -> tuple[ByRow, dict[str, Array]]:
        """The next date's mass in each state, and this date's means over the states."""
        economy = with_parameters(self.economy, parameters)
        return self._households_in(economy).next_row_mass(row_mass), economy.household.means_over_states(row_mass)

    def means_at_rest(self) -> dict[str, Array]:
        return self.economy.household.means_over_states(self.households.row_mass())

    def means_along(self, names: Iterable[str], parameters: Values, row_mass: ByRow, dates: int) -> dict[str, Array]:
        """These means over the states at each date of the parameters' paths, starting from `row_mass`."""
        means = jax.lax.scan(lambda *date: self.means_at(*date), row_mass, parameters, length=dates)[1]
        return {name: means[name] for name in names}
