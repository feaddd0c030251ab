"""The choice of how much of savings to put in a risky asset."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains import MarkovChain
from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import Check, Status
from jaxhet.numerics.interpolation import locate, share_of_cell
from jaxhet.numerics.pointwise import read_at, unit_root
from jaxhet.numerics.powers import raised
from jaxhet.stages.crossing import Cross, saved_by_crossing
from jaxhet.stages.decision import AssetChoice, Decision, Inputs
from jaxhet.stages.moves import Choose, Merge, Move, Save
from jaxhet.stages.space import ASSETS, LEFT_MARGINAL_VALUE, MARGINAL_VALUE, VALUE, Field, Space, Values, place_of
from jaxhet.stages.stage import Numerics, Risk, Saving, Step, expectation

_LEAST_SAVINGS = 1e-3  # as a share of the first cell: where the share at zero savings is found
_TRIED_SHARES = 9  # at which the first-order condition must change its sign no more than once


class Portfolio(Saving):
    """`saving`, and then the share `s` of savings that earns the return `x`: `V(a) = max E V'(a + s a (x - 1))`.

    The share solves `E[(x - 1) V_a] = 0`, or is at a corner of `[0, 1]`. Debt is safe. This stage holds the one that
    saves, because a lottery between the two would add error. It reports `"risky_share"` and `"risky_savings"`.

    Args:
        saving: `Consume`, or `Trade`, whose liquid savings are then those at risk.
        relative_returns: An iid chain of gross returns over the safe one.
        curvature: About the power at which the marginal value falls with assets. It only makes interpolation better.
        risk: A household with recursive preferences, whose certainty equivalent replaces the mean.
    """

    saving: Saving
    relative_returns: MarkovChain
    curvature: ArrayLike | Callable[[], Array] = 2.0
    risk: Risk | None = None

    @property
    def inner(self) -> Saving:
        return self.saving

    @property
    def keeps_concavity(self) -> bool:
        """At zero, a premium on savings may outweigh a spread on debt."""
        return self.saving.keeps_concavity and LEFT_MARGINAL_VALUE not in self.needs(frozenset())

    def needs(self, wanted: frozenset[str]) -> frozenset[str]:
        return self.saving.needs(wanted)

    def degm_obstacle(self) -> str:
        return "a risky return sends each level of savings to several levels of assets"

    def by_return(self, like: Array) -> tuple[Float[Array, "returns ..."], Float[Array, "returns ..."]]:
        """The chance of each return, and its excess, on an axis in front of those of `like`."""
        shape = (-1, *[1] * like.ndim)
        return self.relative_returns.transition[0].reshape(shape), self.relative_returns.states.reshape(shape) - 1

    def backward(self, later: Values, space: Space, inputs: Inputs, numerics: Numerics = Numerics()) -> Step:  # noqa: B008
        place = place_of(space, ASSETS)
        grid = jnp.asarray(space[place].points)
        rows = {name: jnp.moveaxis(x, place, -1) for name, x in later.items()}
        left = rows.pop(LEFT_MARGINAL_VALUE, None)
        curvature = jnp.asarray(self.curvature() if callable(self.curvature) else self.curvature, grid.dtype)
        marginal_utility = rows[MARGINAL_VALUE] / _per_unit(rows, self.risk)
        straightened = {**rows, MARGINAL_VALUE: raised(marginal_utility, -1 / curvature)}
        outlook = _Outlook(self.relative_returns, curvature, self.risk, straightened, grid, grid)

        near_zero = outlook._replace(savings=jnp.where(grid == 0, _LEAST_SAVINGS * jnp.roll(grid, -1), grid))
        share = jnp.where(grid < 0, 0, _best_share(near_zero))
        expected = outlook.expected(share, 1 + share * outlook.excess)
        if left is not None:
            expected[LEFT_MARGINAL_VALUE] = jnp.where(grid <= 0, left, expected[MARGINAL_VALUE])

        expected = {name: jnp.moveaxis(x, -1, place) for name, x in expected.items()}
        step = self.saving.backward(expected, space, inputs, numerics)
        ambiguous = None if numerics.concave else _ambiguous(without_gradient(near_zero))
        return self._reported(step, jnp.moveaxis(share, -1, place), ambiguous, space)

    def terminal(self, wanted: frozenset[str], space: Space, inputs: Inputs, concave: bool) -> Step:
        step = self.saving.terminal(wanted, space, inputs, concave)
        share = jnp.zeros_like(step.choice.savings)
        return self._reported(step, share, None if concave else jnp.zeros((), share.dtype), space)

    def _reported(self, step: Step, share: Field, ambiguous: Array | None, space: Space) -> Step:
        """`step`, with the `share` read at each household's savings."""
        decision: Decision = step.choice
        assets = list(self.saving.asset_choices(decision, space).values())
        lottery = Save.of([x.chosen for x in assets], [x.grid for x in assets])
        share = jnp.where(assets[0].chosen < 0, 0, lottery.pull(jnp.broadcast_to(share, decision.savings.shape)))
        decision = decision.reporting(risky_share=share, risky_savings=share * assets[0].chosen)
        if ambiguous is not None and decision.ambiguous is not None:
            ambiguous += decision.ambiguous
        return step._replace(choice=dataclasses.replace(decision, cell=None, ambiguous=ambiguous))

    def asset_choices(self, decision: Decision, space: Space) -> Mapping[str, AssetChoice]:
        chances, excess = self.by_return(decision.savings)
        choices = dict(self.saving.asset_choices(decision, space))
        name, safe = next(iter(choices.items()))
        chosen = safe.chosen + excess * decision.variables["risky_savings"]
        return choices | {name: safe._replace(chosen=chosen, weight=chances)}

    def moves(self, choice: Decision, space: Space) -> tuple[Move, ...]:
        crossing = () if choice.crossing is None else (Cross(choice.crossing),)
        if choice.crossing is not None:
            savings = choice.savings - saved_by_crossing(choice.savings, choice.crossing)
            risky = choice.variables["risky_savings"]
            choice = choice.reporting(risky_savings=risky - saved_by_crossing(risky, choice.crossing))
            choice = dataclasses.replace(choice, savings=savings)
        assets = self.asset_choices(choice, space).values()
        lottery = Save.of(jnp.broadcast_arrays(*(x.chosen for x in assets)), [x.grid for x in assets])
        return *crossing, Choose(self.by_return(choice.savings)[0]), lottery, Merge()

    def next_assets(self, decision: Decision) -> Array:
        chances, excess = self.by_return(decision.savings)
        return decision.savings + jnp.sum(chances * excess) * decision.variables["risky_savings"]

    def derivative_checks(self) -> tuple[Check, ...]:
        return self.saving.derivative_checks()

    def checks(self, space: Space, inputs: Inputs) -> tuple[Check, ...]:
        rows = self.relative_returns.transition
        iid = jnp.abs(rows - rows[0]) < 1e3 * jnp.finfo(rows.dtype).eps
        persistent = (
            "relative_returns must be independent over time, with the same probabilities in every row. For a "
            "persistent return on all savings, use ConsumptionSaving(returns=...)."
        )
        lowest = jnp.min(self.relative_returns.states)
        ruinous = (
            "relative_returns are gross returns over 1 + r, and must be positive; the lowest is {lowest:g}. If the "
            "chain is in logs, pass chain.levels()."
        )
        low = jnp.asarray(space[place_of(space, ASSETS)].points)[0]
        has_spread = LEFT_MARGINAL_VALUE in self.needs(frozenset())
        start = (
            "RiskyShare needs a grid that starts at 0; it starts at {low:g}. Debt is safe, so the marginal value jumps "
            "at zero: to allow it, give the household a borrowing_spread, even one of zero."
        )
        return (
            Check(iid, Status.INVALID_INPUT, persistent),
            Check(lowest > 0, Status.INVALID_INPUT, ruinous, lowest=lowest),
            Check((low == 0) | has_spread, Status.INVALID_INPUT, start, low=low),
            *self.saving.checks(space, inputs),
        )


class _Outlook(NamedTuple):
    """The values after the return, with assets on their last axis; and the savings that face it."""

    returns: MarkovChain
    curvature: Float[Array, ""]
    risk: Risk | None
    values: Values
    """In place of the marginal value is marginal utility to the power `-1 / curvature`, which is nearly linear."""
    grid: Float[Array, " nodes"]
    savings: Float[Array, " nodes"]

    @property
    def excess(self) -> Float[Array, "returns ..."]:
        return self.returns.states.reshape(-1, *[1] * self.values[MARGINAL_VALUE].ndim) - 1

    def expected(self, share: Field, weight: Array | float) -> Values:
        """The expectations over the returns, with `weight` on the marginal value."""
        assets = self.savings * (1 + share * self.excess)
        cell = locate(self.grid, assets.ravel())
        place = cell.reshape(assets.shape), share_of_cell(self.grid, assets.ravel(), cell).reshape(assets.shape)
        read = {name: read_at(x[None], *place, -1) for name, x in self.values.items()}
        read[MARGINAL_VALUE] = weight * raised(read[MARGINAL_VALUE], -self.curvature) * _per_unit(read, self.risk)
        chances = self.returns.transition[0][:, None]
        rows = {name: x.reshape(len(x), -1) for name, x in read.items()}
        means = expectation(rows, lambda x: jnp.sum(chances * x, axis=0, keepdims=True), self.risk)
        return {name: x.reshape(share.shape) for name, x in means.items()}


def _per_unit(values: Values, risk: Risk | None) -> Array | float:
    """The slope of the value, per unit of marginal utility."""
    if risk is None:
        return 1.0
    value = values[VALUE].reshape(len(values[VALUE]), -1)
    return risk.slope_of_value(jnp.ones_like(value), value).reshape(values[VALUE].shape)


def _premium(share: Field, outlook: _Outlook) -> Field:
    """The mean excess return, weighted by marginal value. It is zero at the best share."""
    risky, safe = (outlook.expected(share, x)[MARGINAL_VALUE] for x in (1 + outlook.excess, 1.0))
    return risky / safe - 1


def _best_share(outlook: _Outlook) -> Field:
    fixed = without_gradient(outlook)
    none = jnp.zeros_like(fixed.values[MARGINAL_VALUE])
    return unit_root(_premium, outlook, *bracket(_premium(none, fixed), _premium(none + 1, fixed)))


def _ambiguous(outlook: _Outlook) -> Float[Array, ""]:
    """The number of states in which more risk comes to pay again, after it has ceased to."""
    none = jnp.zeros_like(outlook.values[MARGINAL_VALUE])
    pays = jax.lax.map(lambda x: _premium(none + x, outlook) > 0, jnp.linspace(0, 1, _TRIED_SHARES, dtype=none.dtype))
    return jnp.sum(jnp.any(pays[1:] & ~pays[:-1], axis=0) & (outlook.grid >= 0), dtype=none.dtype)


def bracket(at_none: Array, at_all: Array) -> tuple[Array, Array]:
    """A first guess at the share, and whether it lies between the corners. Without a premium it is zero."""
    wanted = at_none > 16 * jnp.finfo(at_none.dtype).eps
    interior = wanted & (at_all < 0)
    return jnp.where(interior, at_none / (at_none - at_all), wanted), interior
