"""What the dying care about, and what their heirs get."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Numbers, Parameterized, as_float, rounding_slack, with_fields, without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import Household, one_number
from jaxhet.households.consumption_saving import crra_utility
from jaxhet.households.types import Types
from jaxhet.numerics.powers import raised


class WarmGlow(Parameterized):
    """A bequest motive: leaving the savings `a'` at death is worth `strength u(a' + shift)`, a period later.

    So `V = u(c) + beta (survival E V' + (1 - survival) strength u(a' + shift))`, and the last age saves too. `u` has
    the marginal utility `x^-gamma`, with the household's own `gamma` unless one is given. A positive `shift` makes
    bequests a luxury (De Nardi 2004).
    """

    strength: Float[Array, ""] = eqx.field(kw_only=True)
    shift: Float[Array, ""] = eqx.field(kw_only=True, default=0.0)
    gamma: Float[Array, ""] | None = eqx.field(kw_only=True, default=None)

    def __init__(self, *, strength: ArrayLike, shift: ArrayLike = 0.0, gamma: ArrayLike | None = None) -> None:
        same = "A WarmGlow is the same for everyone."
        self.strength = one_number("strength", strength, same)
        self.shift = one_number("shift", shift, same)
        self.gamma = None if gamma is None else one_number("gamma", gamma, same)

    def for_household(self, household: Household) -> "WarmGlow":
        """This motive with a `gamma` of its own: one number, or a column over the states if types differ."""
        return self if self.gamma is not None else with_fields(self, gamma=_gamma_of(household))

    def value_of_leaving(self, estate: Array) -> tuple[Array, Array]:
        """The marginal value of leaving an `estate`, and the value. Both stay finite where nothing would be left."""
        if (gamma := self.gamma) is None:
            raise SolveError("Outside a LifeCycle, a WarmGlow needs its own gamma=.")
        estate = estate + self.shift
        least = float(jnp.finfo(estate.dtype).max) ** (-0.2 / jnp.maximum(without_gradient(gamma), 1))
        estate = jnp.where(estate < least, least, estate)
        return self.strength * raised(estate, -gamma), self.strength * crra_utility(estate, gamma)

    def checks(self, least_savings: Array, mortal: Array) -> tuple[Check, ...]:
        valid = (self.strength >= 0) & (jnp.asarray(self.gamma) > 0)
        undefined = (
            "A household may die with savings of {least:g}, where the warm glow u(savings + shift) is not defined. "
            "Raise shift or the borrowing limit."
        )
        defined = ~mortal | (self.strength == 0) | (least_savings + self.shift >= 0)
        return (
            Check(valid, Status.INVALID_INPUT, "A WarmGlow needs a strength of at least 0, and a positive gamma."),
            Check(defined, Status.INVALID_INPUT, undefined, least=jnp.min(least_savings)),
        )


def _gamma_of(household: Household) -> Float[Array, "..."]:
    household = household.innermost
    if isinstance(household, Types):
        return household.stacked_column(map(_gamma_of, household.households))  # pyright: ignore[reportReturnType]
    gamma = getattr(household, "gamma", None)
    if gamma is None or jnp.ndim(gamma):
        raise SolveError(f"{type(household).__name__} has no single `gamma` for bequests. Give WarmGlow(gamma=).")
    return jnp.asarray(gamma)


class Dynasty(Parameterized):
    """Each death is followed, a period later, by the birth of one heir.

    The heir brings in the share `inherited` of the parent's last savings, debts included. It draws its state from the
    row `transition[parent's last state]`; without a `transition`, it draws as any newborn does.
    """

    transition: Float[Array, "states states"] | None
    inherited: Float[Array, ""]

    def __init__(self, *, transition: Numbers | None = None, inherited: ArrayLike = 1.0) -> None:
        self.transition = None if transition is None else as_float(transition)
        self.inherited = one_number("inherited", inherited, "It is the share of an estate that the heir gets.")

    def checks(self, grid: Float[Array, " nodes"]) -> tuple[Check, ...]:
        share = (self.inherited >= 0) & (self.inherited <= 1)
        off_grid = "An heir may get less than grid[0] = {low:g}. Start the grid at zero or below, or set inherited=1."
        checks = (
            Check(share, Status.INVALID_INPUT, "inherited is a share of the estate, and must lie in [0, 1]."),
            Check(self.inherited * grid[0] >= grid[0], Status.INVALID_INPUT, off_grid, low=grid[0]),
        )
        if (rows := self.transition) is None:
            return checks
        valid = (rows >= 0) & (jnp.abs(jnp.sum(rows, axis=1, keepdims=True) - 1) <= rounding_slack(rows))
        message = "Each row of the Dynasty's transition must be probabilities that sum to one."
        return (*checks, Check(valid, Status.INVALID_INPUT, message))
