"""The household with a liquid and an illiquid asset."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import as_float, without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import Household, Inputs
from jaxhet.households.staged import StagedHousehold
from jaxhet.households.types import Types
from jaxhet.runtime.classes import users_own
from jaxhet.stages import Axis, Forget, Period, Remap, Trade
from jaxhet.stages.space import ILLIQUID, STATE
from jaxhet.stages.trade.friction import ADJUSTING, Friction


class TwoAsset(StagedHousehold):
    """`household`, whose own asset `b` is liquid, with an illiquid asset `a` on `illiquid_grid`.

    `a` earns the input `r_illiquid` on what is brought in, and `adjustment` says how it is traded: `ConvexCost`,
    `RandomAdjustment`, `FixedCost`, or your own `Adjustment`. Withdrawals less costs are added to the input
    `"transfer"`, which the household must read.

    Arrays have the shape `(states, nodes, illiquid nodes)`. Under random or fixed adjustment, policies and `mass` have
    an axis of two in front, keepers first. `"liquid"` and `"illiquid"` are brought in, `"liquid_savings"` and
    `"illiquid_savings"` are chosen, and `"assets"` and `"savings"` are their sums. `"adjustment_cost"` and
    `"adjusting"` (0 or 1) join the household's own variables. `"marginal_value"` is that of liquid wealth.

    Newborns have `illiquid_grid[0]`. If the household has annuities, they cover both assets. With permanent income,
    both grids and the parameters of the cost are per unit of it.
    """

    household: Household
    illiquid_grid: Float[Array, " illiquid"]
    adjustment: Friction
    rates_of_return = ("r", "r_illiquid")  # pyright: ignore[reportAssignmentType]

    def __init__(self, household: Household, *, illiquid_grid: ArrayLike, adjustment: Friction) -> None:
        self.household = household
        self.illiquid_grid = as_float(illiquid_grid)
        self.adjustment = adjustment
        if not isinstance(adjustment, Friction):
            raise TypeError(
                "adjustment must be ConvexCost(...), RandomAdjustment(...), FixedCost(...) or an instance of your own "
                f"subclass of Adjustment; got {adjustment!r}."
            )
        if self.illiquid_grid.ndim != 1 or self.illiquid_grid.size < 3:
            raise SolveError(f"illiquid_grid must be a vector of at least 3 nodes; got {self.illiquid_grid.shape}.")

    def __check_init__(self) -> None:
        if not isinstance(self.household, Household) or not (saver := self.household.innermost).has_euler_equation:
            return
        if self.household.named_axes()[-1].name == ILLIQUID:
            raise SolveError("TwoAsset cannot contain another: it chooses between two assets, and not three.")
        if isinstance(saver, Types) and _has_annuities(saver):
            raise SolveError("TwoAsset cannot give each of several Types its own annuity. Use annuities=False.")
        if self.adjustment.carries > 2:
            self.refuse_unless_additive("A FixedCost")
        if self.has_separate_limit and (self.has_kinked_rate or self.adjustment.carries > 2):
            raise SolveError(
                "With a borrowing spread or a FixedCost, TwoAsset cannot take a borrowing limit apart from the grid. "
                "Start the grid at the limit."
            )
        self.period()

    def period(self) -> Period:
        inner = self.household.as_period()
        adjustment = self.adjustment
        deflated = () if self.income_trend() is None else (Remap(ILLIQUID, self._per_unit_of_income),)
        split = adjustment.split(self.risk_over_branches()) if adjustment.branches else ()
        saving = inner.saving.with_innermost(lambda consume: Trade(consume, adjustment, self._gross_return))
        pooled = (Forget(ADJUSTING.name),) if adjustment.branches else ()
        stages = (*deflated, *inner.opening, *split, *inner.pooling, saving, *pooled, *inner.closing, inner.draw)
        return Period((*inner.space, Axis(ILLIQUID, self.illiquid_grid)), stages)

    def _per_unit_of_income(self, points: Mapping[str, Array], _: Inputs) -> Array:
        """Illiquid wealth is saved per unit of last period's permanent income, and traded per unit of today's."""
        before = self.innermost.previous_period
        growth = jnp.ravel(before.income_growth() * before.income_trend())  # pyright: ignore[reportOperatorIssue, reportOptionalOperand]
        return points[ILLIQUID] / growth[points[STATE]]

    def _gross_return(self, inputs: Inputs) -> Float[Array, ""]:
        market = 1 + jnp.asarray(inputs["r_illiquid"])
        if not _has_annuities(self.innermost):
            return market
        return market / (1 - getattr(self.innermost.previous_period, "death"))  # noqa: B009

    @property
    def written_by_user(self) -> bool:
        return super().written_by_user or users_own(self.adjustment)

    @property
    def scaled_variables(self) -> tuple[str, ...]:
        own = ("liquid", "illiquid", "liquid_savings", "illiquid_savings", "adjustment_cost")
        return (*super().scaled_variables, *own)

    def resource_gap(self) -> str:
        return "illiquid wealth has a return of its own, and trading it may use up goods"

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """The household's own for the liquid asset; and that the rich are impatient at the illiquid return too."""
        checks = self.household.stationarity_checks(inputs)
        if self.mortality(inputs) is not None or self.income_trend() is not None or self.period().draw.risk is not None:
            return checks
        household, inputs = without_gradient((self, inputs))
        period = household.period()
        trade = next(stage for stage in period.saving.nested if isinstance(stage, Trade))
        budget = trade.budget(period.saving_space, inputs)
        highest = household.household.highest_rate()
        beta = jnp.min(budget.discounts((1.0,))[..., -1]) if highest is None else 1 / (1 + highest)
        patience = beta * household.adjustment.lasting_return(budget)
        patient = (
            "No stationary distribution exists: beta (1 + r_illiquid) = {product:.6g} is not below 1, so illiquid "
            "wealth grows without bound. Lower beta or r_illiquid."
        )
        costly = (
            "No stationary distribution exists on this grid: above illiquid wealth of about {level:.4g}, withdrawing "
            "the return costs so much that households leave it in, and their wealth grows without bound. Lower the "
            "cost, beta or r_illiquid; or, if nobody gets that rich, end illiquid_grid below it."
        )
        falls = patience < 1
        status = Status.NO_STATIONARY_DISTRIBUTION
        return (
            *checks,
            Check(jnp.any(falls), status, patient, product=beta * budget.gross_return),
            Check(falls[-1], status, costly, level=jnp.max(jnp.where(falls, self.illiquid_grid, 0))),
        )


def _has_annuities(household: Household) -> bool:
    if isinstance(household, Types):
        return any(map(_has_annuities, household.households))
    return getattr(household, "annuities", False) is True and getattr(household, "death", None) is not None
