"""A choice of how much of savings to put in a risky asset."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhet.chains import MarkovChain
from jaxhet.core.parameters import forwards, users_own, without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households import valued
from jaxhet.households.base import AssetChoice, Decision, Future, Inputs, OverStates
from jaxhet.households.consumption_saving import ConsumptionSaving, crra_utility
from jaxhet.households.egm import OneAssetHousehold
from jaxhet.households.labor_supply import LaborSupply
from jaxhet.households.moves import Choose, Merge, Move, Save
from jaxhet.households.types import Types
from jaxhet.households.wrapper import Wrapper
from jaxhet.numerics.interpolation import Interpolation, locate, share_of_cell
from jaxhet.numerics.pointwise import read_at, unit_root
from jaxhet.numerics.powers import raised

ByReturn = Float[Array, "returns states nodes"]


@forwards("household", "infinite_horizon_only", "budget_checks")
class RiskyShare(Wrapper):
    """`household`, which also picks the share `s` in `[0, 1]` of its savings that earns `(1 + r) x` and not `1 + r`.

    `x` is a state of `relative_returns`, drawn afresh each period and independently of income. So savings `a'` bring
    in the assets `a' (1 + s (x - 1))`, and the household's own budget is unchanged. The share solves
    `E[(x - 1) V_a] = 0`, or is at a corner. At zero savings it is the limit from above. The grid starts at zero.

    The variables `"risky_share"` and `"risky_savings"` (`s a'`) join the household's.
    """

    household: OneAssetHousehold
    relative_returns: MarkovChain
    draws_returns = True

    def __init__(self, household: OneAssetHousehold, *, relative_returns: MarkovChain) -> None:
        if not isinstance(relative_returns, MarkovChain):
            raise TypeError(
                "relative_returns must be a MarkovChain with equal rows, such as equiprobable(...).levels()."
            )
        self.household, self.relative_returns = household, relative_returns

    def __check_init__(self) -> None:
        inner = self.household
        if not isinstance(inner, OneAssetHousehold):
            return
        if not inner.concave or inner.has_kinked_rate:
            raise SolveError(
                f"RiskyShare needs a concave problem without debt, which {type(inner).__name__} does not have. Take "
                "out the floor, the means test or the borrowing_spread."
            )
        if inner.carries_value and isinstance(inner, Types):
            raise SolveError("RiskyShare cannot take Types with recursive preferences. Solve each type by itself.")

    @property
    def carried_shape(self) -> tuple[int, ...]:
        return (1 + self.household.carries_value, *self.shape)

    @property
    def _chances(self) -> Float[Array, "returns 1 1"]:
        return self.relative_returns.transition[0][:, None, None]

    @property
    def _excess(self) -> Float[Array, "returns 1 1"]:
        return self.relative_returns.states[:, None, None] - 1

    def lottery_only(self) -> str:
        return "a risky return sends each level of savings to several levels of assets"

    def resource_gap(self) -> str:
        return "households earn risky returns, which do not add up to r times their assets"

    def backward_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, future: Future | None = None
    ) -> Decision:
        inner, grid, future = self.household, self.grid, future or Future(self.chain)
        if inner.carries_value:
            marginal_value, value = inner.expectations(*valued.unpacked(later), future.expect)
        else:
            marginal_value, value = future.expect(jnp.exp(later[0])), None
        outlook = _Outlook(self, raised(marginal_value, -1 / _curvature(inner)), value, grid)
        share = _best_share(outlook._replace(savings=grid.at[0].set(1e-3 * grid[1])))
        expected = outlook.expected(share, 1 + share * self._excess)
        if inner.carries_value:
            decision = inner.decision_of_plan(
                valued.concave_plan(inner, expected, inputs, interpolation, future.growth)
            )
        else:
            decision = inner.backward(expected[0], inputs, interpolation)
            if future.growth is not None and (knots := decision.endogenous_assets) is not None:
                past = grid - knots[:, -1:]
                savings = jnp.where(past > 0, grid[-1] + future.growth[:, None] * past, decision.savings)
                decision = Decision(savings, *inner.outcomes_at(savings, inputs), knots)
        cell = locate(grid, decision.savings)
        along = jnp.minimum(share_of_cell(grid, decision.savings, cell), 1)
        return self._decided(decision, read_at(share, cell, along, -1))

    def with_bequest(self, later: Array, survival: Array, glow: Callable[[Array], tuple[Array, Array]]) -> Array:
        """The estate is what the savings have become, after the risky return."""
        if self.household.carries_value:
            return self.household.with_bequest(later, survival, glow)
        return jnp.log(survival * jnp.exp(later) + (1 - survival) * glow(self.grid)[0])

    def last_period(self, inputs: Inputs) -> Decision:
        decision = self.household.last_period(inputs)
        return self._decided(decision, jnp.zeros_like(decision.savings))

    def _decided(self, decision: Decision, share: OverStates) -> Decision:
        carried = jnp.log(decision.marginal_value)[None] if decision.carried is None else decision.carried
        variables = {**decision.variables, "risky_share": share, "risky_savings": share * decision.savings}
        return dataclasses.replace(decision, variables=variables, carried=carried, cell=None)

    def savings_after_returns(self, decision: Decision) -> ByReturn:
        return decision.savings + self._excess * decision.variables["risky_savings"]

    def draw_assets(self, key: PRNGKeyArray, decision: Decision, read: Callable[[Array], Array]) -> Array:
        savings = read(decision.savings)
        excess = jax.random.choice(key, self._excess.ravel(), savings.shape, p=self._chances.ravel())
        return savings + excess * read(decision.variables["risky_savings"])

    def decision_on(
        self, assets: Float[Array, " other"], savings: Array, decision: Decision, inputs: Inputs, read: Callable
    ) -> Decision:
        """Above the grid, further savings take the limiting share."""
        far = self.household.decision_on(assets, savings, decision, inputs, read)
        more = savings - decision.savings[:, -1:]
        risky = decision.variables["risky_savings"][:, -1:] + self.limiting_share * more
        own = {"risky_savings": risky, "risky_share": risky / savings}
        return dataclasses.replace(far, variables={**far.variables, **own})

    def period_moves(self, decision: Decision, inputs: Inputs) -> tuple[Move, ...]:
        return Choose(self._chances), Save.of([self.savings_after_returns(decision)], [self.grid]), Merge()

    def asset_choices(self, decision: Decision) -> Mapping[str, AssetChoice]:
        return {"grid": AssetChoice(self.grid, self.savings_after_returns(decision), -1, self._chances)}

    def next_assets(self, decision: Decision) -> Array:
        return jnp.sum(self._chances * self.savings_after_returns(decision), axis=0)

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        return self.household.budget_slopes(decision.savings, inputs)[0]

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        rows, lowest = self.relative_returns.transition, jnp.min(self.relative_returns.states)
        iid = jnp.abs(rows - rows[0]) < 1e3 * jnp.finfo(rows.dtype).eps
        persistent = (
            "relative_returns must be independent over time, with the same probabilities in every row. For a "
            "persistent return on all savings, use ConsumptionSaving(returns=...)."
        )
        ruinous = (
            "relative_returns are gross returns over 1 + r, and must be positive; the lowest is {lowest:g}. If the "
            "chain is in logs, pass chain.levels()."
        )
        start = "RiskyShare needs a grid that starts at 0, since a share of debt means nothing; it starts at {low:g}."
        return (
            Check(iid, Status.INVALID_INPUT, persistent),
            Check(lowest > 0, Status.INVALID_INPUT, ruinous, lowest=lowest),
            Check(self.grid[0] == 0, Status.INVALID_INPUT, start, low=self.grid[0]),
            *self.household.checks(inputs),
        )

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """The household's own; and, where its limiting growth is known, that log wealth of the rich drifts down."""
        checks, (fixed, inputs) = self.household.stationarity_checks(inputs), without_gradient((self, inputs))
        growth = fixed.limiting_growth(inputs)
        if growth is None or self.mortality(inputs) is not None:
            return checks
        chances, returns = fixed.limiting_portfolio()
        drift = jnp.sum(fixed.chain.stationary * jnp.log(growth).ravel()) + chances @ jnp.log(returns)
        message = (
            "No stationary distribution exists: with its risky returns, the log wealth of a rich household grows by "
            "{drift:.3g} a period on average. Lower beta, r or the mean of relative_returns."
        )
        return (*checks, Check(drift < 0, Status.NO_STATIONARY_DISTRIBUTION, message, drift=drift))

    @property
    def may_have_fat_tail(self) -> bool:
        """The theory of the rich is known for jaxhet's own households, if their safe return is `1 + r`."""
        inner = self.household
        known = isinstance(inner, ConsumptionSaving | LaborSupply) and not users_own(inner)
        return known and getattr(inner, "risk_of_returns", None) is None

    @property
    def limiting_share(self) -> Float[Array, ""]:
        """The share of the very rich (Merton 1969; Samuelson 1969): `E[(x - 1) (1 + s (x - 1))^-gamma] = 0`."""
        gamma = getattr(self.household, "gamma", None)
        if not isinstance(gamma, Array) or gamma.ndim:
            raise SolveError(f"The limiting share needs one number `gamma` in {type(self.household).__name__}.")
        problem = (self._chances, self._excess, gamma)
        ends = (_merton(jnp.full((1, 1), end, gamma.dtype), without_gradient(problem)) for end in (0, 1))
        return unit_root(_merton, problem, *_bracket(*ends))[0, 0]

    def limiting_portfolio(self) -> tuple[Float[Array, " returns"], Float[Array, " returns"]]:
        """The probability of each return, and the assets that a unit of the very rich's savings then becomes."""
        return self._chances.ravel(), 1 + self.limiting_share * self._excess.ravel()

    def limiting_growth(self, inputs: Inputs) -> Float[Array, "..."] | None:
        """The rich save the share of their cash that they would at the certainty equivalent of their portfolio."""
        if not self.may_have_fat_tail:
            return None
        (chances, returns), gamma = self.limiting_portfolio(), getattr(self.household, "gamma")  # noqa: B009
        utility = chances @ crra_utility(returns, gamma)
        bent = (1 - gamma) * utility
        flat = jnp.abs(bent) < 1e-8
        equivalent = jnp.exp(utility * jnp.where(flat, 1 - bent / 2, jnp.log1p(bent) / jnp.where(flat, 1, bent)))
        growth = self.household.limiting_growth({**inputs, "r": (1 + inputs["r"]) * equivalent - 1})
        return None if growth is None else growth / equivalent


class _Outlook(NamedTuple):
    """Next period after its return and before its income, as a function of assets; and the savings that face it."""

    investor: RiskyShare
    straightened: OverStates
    """The expected marginal value to the power `-1 / curvature`, which is nearly linear."""
    value: OverStates | None
    savings: Float[Array, " nodes"]

    def expected(self, share: OverStates, weight: Array) -> tuple[OverStates, OverStates]:
        """The expectation over returns of `weight` times the marginal value, and that of the value if it is carried."""
        inner, grid, chances = self.investor.household, self.investor.grid, self.investor._chances
        assets = self.savings * (1 + share * self.investor._excess)
        cell = locate(grid, assets.ravel())
        place = cell.reshape(assets.shape), share_of_cell(grid, assets.ravel(), cell).reshape(assets.shape)
        weighted = weight * raised(read_at(self.straightened[None], *place, -1), -_curvature(inner))
        if self.value is None:
            return (mean := jnp.sum(chances * weighted, axis=0)), mean
        weighted, value = (x.reshape(len(chances), -1) for x in (weighted, read_at(self.value[None], *place, -1)))
        slope = inner.slope_of_value(weighted, value)  # `expectations` takes other units than it returns
        found = inner.expectations(slope, value, lambda x: jnp.sum(chances[..., 0] * x, axis=0, keepdims=True))
        return found[0].reshape(share.shape), found[1].reshape(share.shape)


def _premium(share: OverStates, outlook: _Outlook) -> OverStates:
    """The mean excess return, weighted by marginal value. It is zero at the best share."""
    excess = outlook.investor._excess
    return outlook.expected(share, 1 + excess)[0] / outlook.expected(share, jnp.ones_like(excess))[0] - 1


def _best_share(outlook: _Outlook) -> OverStates:
    fixed, none = without_gradient(outlook), jnp.zeros(outlook.straightened.shape, outlook.savings.dtype)
    guess, interior = _bracket(_premium(none, fixed), _premium(none + 1, fixed))
    return unit_root(_premium, outlook, guess, interior)


def _bracket(at_none: Array, at_all: Array) -> tuple[Array, Array]:
    """A first guess at the share, and whether it lies between the corners. Without a premium it is zero."""
    wanted = at_none > 16 * jnp.finfo(at_none.dtype).eps
    interior = wanted & (at_all < 0)
    return jnp.where(interior, at_none / (at_none - at_all), wanted), interior


def _merton(share: Array, problem: tuple[Array, Array, Array]) -> Array:
    chances, excess, gamma = problem
    return jnp.sum(chances * excess * (1 + share * excess) ** -gamma, axis=0)


def _curvature(household: OneAssetHousehold) -> Float[Array, ""]:
    """The power at which marginal value falls with consumption. If it is unknown, any power converges with the grid."""
    if isinstance(household, Types):
        return jnp.max(jnp.stack([_curvature(one) for one in household.households]))
    found = getattr(household, "inverse_eis", getattr(household, "gamma", None))
    return jnp.max(found) if isinstance(found, Array) else jnp.asarray(2, household.grid.dtype)
