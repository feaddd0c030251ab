"""The household with a liquid and an illiquid asset."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import as_float, forwards, users_own, without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import AssetChoice, Decision, Future, Inputs
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.moves import Choose, Merge, Move, Save
from jaxhet.households.two_assets.budget import Budget
from jaxhet.households.two_assets.friction import Friction, Trade, expected_slopes, packed
from jaxhet.households.two_assets.solver import ConvexProblem
from jaxhet.households.types import Types
from jaxhet.households.wrapper import Wrapper
from jaxhet.numerics.interpolation import Interpolation


@forwards("adjustment", "derivative_checks")
class TwoAsset(Wrapper):
    """`household`, whose own asset `b` is liquid, with an illiquid asset `a` on `illiquid_grid`.

    `a` earns the input `r_illiquid` on what is brought in, and `adjustment` says how it is traded: `ConvexCost`,
    `RandomAdjustment`, `FixedCost`, or your own `Adjustment`. Withdrawals less costs are added to the input
    `"transfer"`, which the household must read.

    Arrays have the shape `(states, nodes, illiquid nodes)`. Under random or fixed adjustment, policies and `mass` have
    an axis of two in front, keepers first. `"liquid"` and `"illiquid"` are brought in, `"liquid_savings"` and
    `"illiquid_savings"` are chosen, and `"assets"` and `"savings"` are their sums. `"adjustment_cost"` and
    `"adjusting"` (0 or 1) join the household's own variables. `"marginal_value"` is that of liquid wealth.

    Newborns have `illiquid_grid[0]`. If the household has annuities, they cover both assets.
    """

    household: OneAssetHousehold
    illiquid_grid: Float[Array, " illiquid"]
    adjustment: Friction
    rates_of_return = ("r", "r_illiquid")  # pyright: ignore[reportAssignmentType]

    def __init__(self, household: OneAssetHousehold, *, illiquid_grid: ArrayLike, adjustment: Friction) -> None:
        self.household, self.illiquid_grid, self.adjustment = household, as_float(illiquid_grid), adjustment
        if not isinstance(adjustment, Friction):
            raise TypeError(
                "adjustment must be ConvexCost(...), RandomAdjustment(...), FixedCost(...) or an instance of your own "
                f"subclass of Adjustment; got {adjustment!r}."
            )
        if self.illiquid_grid.ndim != 1 or self.illiquid_grid.size < 3:
            raise SolveError(f"illiquid_grid must be a vector of at least 3 nodes; got {self.illiquid_grid.shape}.")

    def __check_init__(self) -> None:
        inner, name = self.household, type(self.household).__name__
        if not isinstance(inner, OneAssetHousehold):
            return
        if not inner.concave:
            raise SolveError(
                f"TwoAsset chooses between the assets by first-order conditions, but {name} is not concave. Take out "
                "the floor or the means test."
            )
        if inner.carries_value:
            raise SolveError(f"TwoAsset needs preferences that add over time, which those of {name} do not.")
        if isinstance(inner, Types) and _has_annuities(inner):
            raise SolveError("TwoAsset cannot give each of several Types its own annuity. Use annuities=False.")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.household.shape, self.illiquid_grid.shape[-1])

    @property
    def carried_shape(self) -> tuple[int, ...]:
        states, nodes, illiquid = self.shape
        return (self.adjustment.carries, illiquid, states, nodes + self.household.has_kinked_rate)

    @property
    def written_by_user(self) -> bool:
        return super().written_by_user or users_own(self.adjustment)

    @property
    def own_solver(self) -> type | None:
        return None if self.adjustment.branches or self.household.has_kinked_rate else ConvexProblem

    def lottery_only(self) -> str:
        return "it moves the CDF of one asset through a rising policy, and no such step is known for two"

    def resource_gap(self) -> str:
        return "illiquid wealth has a return of its own, and trading it may use up goods"

    def _gross_return(self, inputs: Inputs) -> Float[Array, ""]:
        rate = jnp.asarray(inputs["r_illiquid"])
        if rate.ndim:
            raise SolveError(f"r_illiquid must be one number, the same in every state; got shape {rate.shape}.")
        if not _has_annuities(self.household):
            return 1 + rate
        return (1 + rate) / (1 - getattr(self.household.previous_period, "death"))  # noqa: B009

    def _budget(self, inputs: Inputs) -> Budget:
        return Budget(self.household.on_solving_grid(), inputs, self.illiquid_grid, self._gross_return(inputs))

    def backward_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, future: Future | None = None
    ) -> Decision:
        future = future or Future(self.chain)
        return self._decided(self.adjustment.step(self._budget(inputs), later, lambda x: future.expect(x, axis=1)))

    def with_bequest(self, later: Array, survival: Array, glow: Callable[[Array], tuple[Array, Array]]) -> Array:
        """The estate is the sum of the two assets."""
        if len(later) > 2:
            raise SolveError("A WarmGlow cannot be added to the value of a household with a FixedCost. Leave it out.")
        dead = (1 - survival) * glow(self.household.on_solving_grid().grid + self.illiquid_grid[:, None, None])[0]
        return packed(*expected_slopes(later, lambda alive: survival * alive + dead))

    def last_period(self, inputs: Inputs) -> Decision:
        return self._decided(self.adjustment.last(self._budget(inputs)))

    def _decided(self, trade: Trade) -> Decision:
        carried, trade = trade.carried, self.household.from_solving_grid(trade)
        trade = jax.tree.map(lambda x: jnp.moveaxis(x, -3, -1), trade)
        liquid, illiquid = (jnp.broadcast_to(x, trade.liquid.shape) for x in (self.grid[:, None], self.illiquid_grid))
        own = {
            "assets": liquid + illiquid,
            "liquid": liquid,
            "illiquid": illiquid,
            "liquid_savings": trade.liquid,
            "illiquid_savings": trade.illiquid,
            "adjustment_cost": trade.cost,
            "adjusting": trade.adjusting,
        }
        savings, variables = trade.liquid + trade.illiquid, {**trade.variables, **own}
        return Decision(savings, trade.marginal_value, variables, carried=carried, jumps=trade.jumps)

    def branching(self, decision: Decision) -> Choose | None:
        return Choose(decision.variables["probability"]) if self.adjustment.branches else None

    def period_moves(self, decision: Decision, inputs: Inputs) -> tuple[Move, ...]:
        liquid, illiquid = decision.variables["liquid_savings"], decision.variables["illiquid_savings"]
        saving = Save.of([liquid, illiquid], [self.grid, self.illiquid_grid])
        return (saving, Merge()) if self.adjustment.branches else (saving,)

    def asset_choices(self, decision: Decision) -> Mapping[str, AssetChoice]:
        return {
            "liquid grid": AssetChoice(self.grid, decision.variables["liquid_savings"], -2),
            "illiquid grid": AssetChoice(self.illiquid_grid, decision.variables["illiquid_savings"], -1),
        }

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        if axis == -1:
            return self._gross_return(inputs)
        return self.household.from_solving_grid(self._budget(inputs).unit)[..., None]

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        budget, rises = self._budget(inputs), jnp.diff(self.illiquid_grid) > 0
        unsorted = "illiquid_grid must increase strictly, but the node after {node} does not. Sort it and drop repeats."
        start = "illiquid_grid must start at 0; it starts at {low:g}. Debt belongs on the liquid grid."
        ruinous = "r_illiquid must be above -1; got {rate:g}."
        return (
            Check(rises, Status.INVALID_INPUT, unsorted, node=jnp.argmin(rises)),
            Check(self.illiquid_grid[0] == 0, Status.INVALID_INPUT, start, low=self.illiquid_grid[0]),
            Check(budget.gross_return > 0, Status.INVALID_INPUT, ruinous, rate=inputs["r_illiquid"]),
            *self.household.checks(inputs),
            *(budget.checks() if self.household.written_by_user else ()),
            *self.adjustment.checks(budget),
        )

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """The household's own for the liquid asset; and that the rich are impatient at the illiquid return too."""
        checks = self.household.stationarity_checks(inputs)
        if self.mortality(inputs) is not None:
            return checks
        household, budget = without_gradient(self), without_gradient(self)._budget(without_gradient(inputs))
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
        falls, status = patience < 1, Status.NO_STATIONARY_DISTRIBUTION
        return (
            *checks,
            Check(jnp.any(falls), status, patient, product=beta * budget.gross_return),
            Check(falls[-1], status, costly, level=jnp.max(jnp.where(falls, self.illiquid_grid, 0))),
        )


def _has_annuities(household: OneAssetHousehold) -> bool:
    if isinstance(household, Types):
        return any(map(_has_annuities, household.households))
    return getattr(household, "annuities", False) is True and getattr(household, "death", None) is not None
