"""What a household is: one step backward in time."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhet.chains import Chain, MarkovChain, ProductChain
from jaxhet.core.parameters import Parameterized, users_own
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.assumptions import one_budget_checks
from jaxhet.numerics.interpolation import Interpolation, interpolate, locate

Inputs = Mapping[str, Array]
OverStates = Float[Array, "states nodes"]

# Savings are lowered by this much, and by the rounding in a debt, before outcomes are computed. That changes no
# ordinary number, but leaves a household with no resources a finite marginal value, which a zero probability can then
# multiply.
_CRUMB = 1e-18

DESTITUTE = (
    "A household at grid[0] = {limit:g} would consume {lowest:g} in its worst state. Raise its income, or check the "
    "inputs for a negative wage or too high a tax. If income is a chain in logs, use its .levels()."
)


class Decision(eqx.Module):
    """One period's choices at each exogenous state (rows) and each node of assets brought in (columns)."""

    savings: OverStates
    marginal_value: OverStates
    """The derivative of the value in the assets brought in. It is positive."""
    variables: dict[str, OverStates]
    """Whatever else moments may be taken of, such as `"consumption"`."""
    endogenous_assets: OverStates | None = None
    """The assets from which each node is the best choice of savings, if known."""
    cell: Int[Array, "states nodes"] | None = None
    """The cell of the grid that holds the savings, if known."""

    def _savings_cell(self, grid: Float[Array, " nodes"]) -> Int[Array, "states nodes"]:
        return locate(grid, self.savings) if self.cell is None else self.cell


class Mortality(NamedTuple):
    """Each period, after saving, a household dies with probability `death` and a newborn takes its place.

    The newborn brings in `newborn_assets` and draws its state from the chain's stationary distribution.
    Each field is a number or a column over the states.
    """

    death: Float[Array, "..."]
    newborn_assets: Float[Array, "..."]


def death_check(death: Float[Array, "..."]) -> Check:
    valid = jnp.ravel((death >= 0) & (death < 1))
    message = "death is a probability per period, and must lie in [0, 1); got {death:g}."
    return Check(valid, Status.INVALID_INPUT, message, death=jnp.ravel(death)[jnp.argmin(valid)])


class Household(Parameterized):
    """A household's problem as a backward step. Most models should subclass `OneAssetHousehold` instead.

    Timing: a period starts with assets on `grid` and with its exogenous state already drawn. The household chooses
    savings of at least `grid[0]`, and then the next state is drawn from `chain`.
    """

    grid: eqx.AbstractVar[Float[Array, " nodes"]]

    @property
    def chain(self) -> Chain:
        """The exogenous states, one for each row of the household's arrays. By default the field `income`."""
        income = getattr(self, "income", None)
        if not isinstance(income, Chain):
            raise SolveError(f"{type(self).__name__} needs a MarkovChain as its field `income`, or a property `chain`.")
        return income

    @property
    def shape(self) -> tuple[int, int]:
        """The number of exogenous states and of asset nodes."""
        return self.chain.size, self.grid.shape[-1]

    @property
    def iid_states(self) -> int:
        """How many consecutive states differ only by iid shocks, the chain's last factors. Solvers gain by it."""
        return 1

    @abc.abstractmethod
    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        """Today's decision, given `E[next period's marginal value | today's state]` at each node of savings."""

    @abc.abstractmethod
    def last_period(self, inputs: Inputs) -> Decision:
        """The decision with no future, which is to save `grid[0]`. The solver starts from it."""

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """Conditions on parameters and inputs without which the problem makes no sense."""
        return ()

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """Conditions that an infinitely lived household needs in order to have a stationary distribution."""
        return ()

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        """That the household's own equations agree with each other, near `decision`."""
        return ()

    @property
    def _users_own(self) -> bool:
        """Whether a user wrote any of it. What jaxhet's own households satisfy by construction is not checked."""
        return users_own(self)

    @property
    def _own_step(self) -> bool:
        """Whether a user wrote `backward` or `last_period`, which whatever wraps this household must then call."""
        return users_own(self, "backward", "last_period")

    def highest_rate(self) -> Float[Array, ""] | None:
        """The `r` at which savings grow without bound, if known. It guides the search for an equilibrium."""
        return None

    def mean_efficiency(self) -> Float[Array, ""]:
        """Mean efficiency units of labour. By default the mean of the field `income`; on a path, at that date."""
        if (dated := self._dated_mean("efficiency")) is not None:
            return dated
        income = getattr(self, "income", None)
        if not isinstance(income, MarkovChain | ProductChain):
            raise SolveError(f"{type(self).__name__} has no chain `income` to give its labour supply. Pass labor=.")
        return income.stationary @ efficiency(income)

    def _efficiency(self) -> Float[Array, " states"] | None:
        """Efficiency units in each state, if known."""
        income = getattr(self, "income", None)
        known = isinstance(income, MarkovChain | ProductChain) and income.size == self.chain.size
        return efficiency(income) if known else None  # pyright: ignore[reportArgumentType]

    def _dated_mean(self, name: str) -> Float[Array, ""] | None:
        """On a path, a mean over that date's exogenous states, whose shares need not be those of the long run."""
        return None if self._means is None else self._means.get(name)

    def resource_gap(self) -> str | None:
        """Why households' budgets would not add up to the economy's resources, if they would not."""
        return None

    def stationary_only(self) -> str | None:
        """Why this statement of the household holds only at constant inputs, if it does."""
        return None

    def mortality(self, inputs: Inputs) -> Mortality | None:
        """Death and newborns, if any. This moves the distribution; discounting by survival is up to `backward`."""
        return None

    def limiting_growth(self, inputs: Inputs) -> Float[Array, "..."] | None:
        """Savings over assets brought in as those grow without bound, in each state. A Pareto tail needs it."""
        return None

    @property
    def may_have_fat_tail(self) -> bool:
        """Whether results on a finite grid should be checked against `limiting_growth`."""
        return type(self).limiting_growth is not Household.limiting_growth

    def income_growth(self) -> Float[Array, "states 1"] | None:
        """The factor by which permanent income, over its trend, grew on entering each state; None if there is none.

        It must be iid. Savings and outcomes are then per unit of today's permanent income, and the grid holds the
        savings of the period before, per unit of the permanent income of then.
        """
        return None

    def income_trend(self) -> Float[Array, ""] | None:
        """The growth factor of newborns' permanent income, by which levels are deflated; None if there is none."""
        return None

    @property
    def scaled_variables(self) -> tuple[str, ...]:
        """The variables whose level is permanent income times their value, if there is permanent income."""
        return ("assets", "savings", "consumption", "earnings")


def efficiency(income: MarkovChain | ProductChain) -> Float[Array, " states"]:
    """Efficiency units in each state. The factors of a product, such as persistent and transitory, multiply."""
    return income.states if isinstance(income, MarkovChain) else jnp.prod(income.states, axis=1)


class OneAssetHousehold(Household):
    """A household with one asset, solved by the endogenous grid method (Carroll 2006).

    A subclass has the fields `income` and `grid`, and writes `endogenous_assets` and `outcomes`. The library
    interpolates between the two, imposes the borrowing limit `grid[0]` and finds the fixed point.
    """

    @abc.abstractmethod
    def endogenous_assets(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        """The assets from which each node of the grid is the best choice of savings: the Euler equation, inverted.

        `expected_marginal_value[e, j]` is the expectation in state `e` after saving `grid[j]`, not yet discounted.
        """

    @abc.abstractmethod
    def outcomes(self, savings: OverStates, inputs: Inputs) -> Mapping[str, Array]:
        """What follows from bringing in `grid` and choosing `savings`. It must include `"marginal_value"`."""

    def backward(self, expected_marginal_value: OverStates, inputs: Inputs, interpolation: Interpolation) -> Decision:
        endogenous = self._over_states("endogenous_assets", self.endogenous_assets(expected_marginal_value, inputs))
        cell = locate(endogenous, self.grid)
        unconstrained = interpolate(endogenous, self.grid, self.grid, interpolation, index=cell)
        savings = jnp.where(self.grid < endogenous[:, :1], self.grid[0], unconstrained)
        return Decision(savings, *self._choose(savings, inputs), endogenous, cell)

    def last_period(self, inputs: Inputs) -> Decision:
        savings = jnp.broadcast_to(self.grid[0], self.shape)
        return Decision(savings, *self._choose(savings, inputs))

    def _choose(self, savings: OverStates, inputs: Inputs) -> tuple[OverStates, dict[str, OverStates]]:
        """The marginal value and the other outcomes of `savings`, each over all states."""
        outcomes = dict(self.outcomes(savings - self._crumb(), inputs))
        if "marginal_value" not in outcomes:
            raise SolveError(f'{type(self).__name__}.outcomes must return "marginal_value"; it has {list(outcomes)}.')
        outcomes = {name: self._over_states(name, value) for name, value in outcomes.items()}
        marginal_value, most = outcomes.pop("marginal_value"), float(jnp.finfo(self.grid.dtype).max) ** 0.9
        return jnp.where(marginal_value > most, most, marginal_value) if users_own(self) else marginal_value, outcomes

    def _crumb(self) -> Float[Array, ""]:
        return _CRUMB + 4 * jnp.finfo(self.grid.dtype).eps * jnp.maximum(-jax.lax.stop_gradient(self.grid[0]), 0)

    def budget_checks(self, decision: Decision, inputs: Inputs) -> tuple[Check, ...]:
        """That `endogenous_assets` and `outcomes` hold the same budget, to about 0.1% of consumption."""
        return one_budget_checks(self, decision, inputs) if users_own(self) else ()

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """A household at the limit must be able to stay there. Consumption from standing still is zero at the
        natural limit, which is found by extending it from the two lowest nodes."""
        consumption = self._choose(jnp.broadcast_to(self.grid, self.shape), inputs)[1].get("consumption")
        if consumption is None:
            return ()
        lowest = consumption[:, 0]
        slope = (consumption[:, 1] - lowest) / (self.grid[1] - self.grid[0])
        repayable = (lowest >= 0) | ~(slope > 0) | (self.grid[0] >= 0)
        natural = jnp.max(jnp.where(slope > 0, self.grid[0] - lowest / slope, -jnp.inf))
        too_low = (
            "The borrowing limit grid[0] = {limit:g} is below the natural limit, {natural:.5g}: in its worst state a "
            "household could not pay the interest. Start the grid above the natural limit."
        )
        return (
            Check(repayable, Status.BELOW_NATURAL_LIMIT, too_low, limit=self.grid[0], natural=natural),
            Check(lowest >= 0, Status.INVALID_INPUT, DESTITUTE, limit=self.grid[0], lowest=jnp.min(lowest)),
        )

    def _over_states(self, name: str, value: Array) -> OverStates:
        value = jnp.asarray(value, self.grid.dtype)
        fits = value.ndim <= 2 and all(n in (1, m) for n, m in zip(value.shape[::-1], self.shape[::-1], strict=False))
        if not fits:
            raise SolveError(
                f"{type(self).__name__} returned {name!r} with shape {value.shape}; it must broadcast to (states, "
                f"nodes) = {self.shape}. Write a value for each state as a column: income.states[:, None]."
            )
        return jnp.broadcast_to(value, self.shape)
