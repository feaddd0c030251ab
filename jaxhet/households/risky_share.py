"""A choice of how much of savings to put in a risky asset."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhet.chains import MarkovChain
from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import Decision, Household, Inputs
from jaxhet.households.consumption_saving import ConsumptionSaving, crra_utility
from jaxhet.households.labor_supply import LaborSupply
from jaxhet.households.staged import StagedHousehold
from jaxhet.households.types import Types
from jaxhet.numerics.pointwise import unit_root
from jaxhet.runtime.classes import users_own
from jaxhet.stages import Period, Portfolio
from jaxhet.stages.portfolio import bracket

_BUDGET_HOOKS = ("endogenous_assets", "outcomes", "gross_return", "survivors_return", "limiting_growth", "limiting_mpc")


class RiskyShare(StagedHousehold):
    """`household`, which also picks the share `s` in `[0, 1]` of its savings that earns `(1 + r) x` and not `1 + r`.

    `x` is a state of `relative_returns`, drawn afresh each period and independently of income. So savings `a'` bring
    in the assets `a' (1 + s (x - 1))`, and the household's own budget is unchanged. The share solves
    `E[(x - 1) V_a] = 0`, or is at a corner. At zero savings it is the limit from above. Debt is safe, and
    needs a `borrowing_spread`; without one the grid starts at zero. With two assets, the liquid one is at risk.

    The variables `"risky_share"` and `"risky_savings"` (`s a'`) join the household's.
    """

    household: Household
    relative_returns: MarkovChain

    def __init__(self, household: Household, *, relative_returns: MarkovChain) -> None:
        if not isinstance(relative_returns, MarkovChain):
            raise TypeError(
                "relative_returns must be a MarkovChain with equal rows, such as equiprobable(...).levels()."
            )
        self.household = household
        self.relative_returns = relative_returns

    def __check_init__(self) -> None:
        if not isinstance(self.household, Household) or not (saver := self.household.innermost).has_euler_equation:
            return
        if not saver.concave:  # pyright: ignore[reportAttributeAccessIssue]
            raise SolveError(
                f"RiskyShare chooses the share by a first-order condition, but {type(saver).__name__} is not concave. "
                "Take out the floor or the means test."
            )
        if any(isinstance(stage, Portfolio) for stage in self.household.as_period().saving.nested):
            raise SolveError("RiskyShare cannot contain another: it chooses the share of one risky asset.")
        self.risk_over_branches()

    def period(self) -> Period:
        inner = self.household.as_period()
        saving = Portfolio(inner.saving, self.relative_returns, self._curvature, self.risk_over_branches())
        return Period(inner.space, (*inner.opening, *inner.pooling, saving, *inner.closing, inner.draw))

    def _curvature(self) -> Float[Array, ""]:
        return _curvature(self.innermost)

    @property
    def _chances(self) -> Float[Array, "returns 1 1"]:
        return self.relative_returns.transition[0][:, None, None]

    @property
    def _excess(self) -> Float[Array, "returns 1 1"]:
        return self.relative_returns.states[:, None, None] - 1

    def resource_gap(self) -> str:
        return "households earn risky returns, which do not add up to r times their assets"

    @property
    def scaled_variables(self) -> tuple[str, ...]:
        return (*super().scaled_variables, "risky_savings")

    def draw_assets(self, key: PRNGKeyArray, decision: Decision, read: Callable[[Array], Array]) -> Array:
        savings = self.household.draw_assets(key, decision, read)
        excess = jax.random.choice(key, self._excess.ravel(), savings.shape, p=self._chances.ravel())
        return savings + excess * read(decision.variables["risky_savings"])

    def decision_on(
        self, assets: Float[Array, " other"], savings: Array, decision: Decision, read: Callable, inputs: Inputs
    ) -> Decision:
        """Above the grid, further savings take the limiting share."""
        more = savings - decision.savings[:, -1:]
        risky = decision.variables["risky_savings"][:, -1:] + self.limiting_share * more
        far = super().decision_on(assets, savings, decision, read, inputs)
        return far.reporting(risky_savings=risky, risky_share=risky / savings)

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        is_plain = self.household is self.innermost and self.household.carried_shape is None
        return self.household.budget_checks(decision, inputs) if is_plain else super().budget_checks(decision, inputs)

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """The household's own; and, where its limiting growth is known, that log wealth of the rich drifts down."""
        checks = self.household.stationarity_checks(inputs)
        fixed, inputs = without_gradient((self, inputs))
        growth = fixed.limiting_growth(inputs)
        if growth is None or self.mortality(inputs) is not None or self.income_growth() is not None:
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
        """The theory of the rich is known for jaxhet's own budgets, if their safe return is `1 + r`."""
        inner = self.household
        known = isinstance(inner, ConsumptionSaving | LaborSupply)
        known = known and not users_own(inner, *(hook for hook in _BUDGET_HOOKS if hasattr(inner, hook)))
        return known and getattr(inner, "risk_of_returns", None) is None

    @property
    def limiting_share(self) -> Float[Array, ""]:
        """The share of the very rich (Merton 1969; Samuelson 1969): `E[(x - 1) (1 + s (x - 1))^-gamma] = 0`."""
        gamma = getattr(self.innermost, "gamma", None)
        if not isinstance(gamma, Array) or gamma.ndim:
            raise SolveError(f"The limiting share needs one number `gamma` in {type(self.household).__name__}.")
        problem = (self._chances, self._excess, gamma)
        ends = (_merton(jnp.full((1, 1), end, gamma.dtype), without_gradient(problem)) for end in (0, 1))
        return unit_root(_merton, problem, *bracket(*ends))[0, 0]

    def limiting_portfolio(self) -> tuple[Float[Array, " returns"], Float[Array, " returns"]]:
        """The probability of each return, and the assets that a unit of the very rich's savings then becomes."""
        return self._chances.ravel(), 1 + self.limiting_share * self._excess.ravel()

    def limiting_growth(self, inputs: Inputs) -> Float[Array, "..."] | None:
        """The rich save the share of their cash that they would at the certainty equivalent of their portfolio."""
        if not self.may_have_fat_tail:
            return None
        chances, returns = self.limiting_portfolio()
        gamma = getattr(self.household, "gamma")  # noqa: B009
        utility = chances @ crra_utility(returns, gamma)
        bent = (1 - gamma) * utility
        flat = jnp.abs(bent) < 1e-8
        equivalent = jnp.exp(utility * jnp.where(flat, 1 - bent / 2, jnp.log1p(bent) / jnp.where(flat, 1, bent)))
        growth = self.household.limiting_growth({**inputs, "r": (1 + inputs["r"]) * equivalent - 1})
        return None if growth is None else growth / equivalent


def _merton(share: Array, problem: tuple[Array, Array, Array]) -> Array:
    chances, excess, gamma = problem
    return jnp.sum(chances * excess * (1 + share * excess) ** -gamma, axis=0)


def _curvature(household: Household) -> Float[Array, ""]:
    """The power at which marginal value falls with consumption. If it is unknown, any power converges with the grid."""
    if isinstance(household, Types):
        return jnp.max(jnp.stack([_curvature(one) for one in household.households]))
    found = getattr(household, "inverse_eis", getattr(household, "gamma", None))
    return jnp.max(found) if isinstance(found, Array) else jnp.asarray(2, household.grid.dtype)
