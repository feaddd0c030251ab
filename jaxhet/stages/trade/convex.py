"""A smooth, convex cost of changing illiquid wealth (Auclert, Bardóczy, Rognlie and Straub 2021)."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.numerics.interpolation import clamp
from jaxhet.numerics.pointwise import last_passing, pick_along, read_at, unit_root
from jaxhet.numerics.powers import raised_or_one
from jaxhet.runtime.devices import materialize
from jaxhet.stages.trade.budget import Budget, Cube, Nodes, place_among
from jaxhet.stages.trade.friction import Friction, Portfolios, folds

_HIGHEST_MULTIPLIER = 300.0
_AT_KINK = 12  # the columns that are added at the kink of a borrowing spread


class Adjustment(Friction):
    """A cost `Psi(a', R a)`, in goods, of choosing illiquid wealth `a'`. A subclass has its parameters and `cost`.

    The budget is `c + b' + a' + Psi = (1 + r) b + R a + income`. The cost must be convex and have a continuous slope;
    jaxhet takes its derivatives. With `W` the discounted expected value, the choices satisfy `u'(c) = (1 + k) W_b` and
    `W_a = (1 + dPsi/da') u'(c)`, where `k > 0` only at the liquid limit. `multipliers` is the grid of `k`, from zero.
    By default it reaches 300, on as many nodes as the liquid grid. Beyond its top the policy is extended linearly.
    """

    multipliers: Float[Array, " multipliers"] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def cost(self, chosen: Array, held: Array) -> Array:
        """The cost of moving from `held`, which includes this period's return, to `chosen`; entry by entry."""

    def _slope(self, chosen: Array, held: Array) -> Array:
        chosen, held = jnp.broadcast_arrays(chosen, held)
        return jax.jvp(lambda x: self.cost(x, held), (chosen,), (jnp.ones_like(chosen),))[1]

    def _multipliers(self, grid: Nodes) -> Float[Array, " multipliers"]:
        if self.multipliers is None:
            spaced = np.linspace(0, 1, max(grid.size, 20)) ** 2.5
            return jnp.asarray(np.expm1(np.log1p(_HIGHEST_MULTIPLIER) * spaced), grid.dtype)
        if self.multipliers.ndim != 1 or self.multipliers.size < 2:
            raise SolveError(f"multipliers must be a grid of at least 2 nodes; got shape {self.multipliers.shape}.")
        return self.multipliers

    def step(self, budget: Budget, liquid: Cube, illiquid: Cube, value: Cube | None) -> Portfolios:
        """For each liquid choice and each `a`, find `a'`; the Euler equation then gives the `b` that leads there."""
        held = budget.held
        nodes, liquid, ratio = _extended_above_top(budget.illiquid, liquid, illiquid / liquid)
        savings, liquid, ratio = self._columns(budget, liquid, ratio)
        cell, share, chosen = self._best(nodes, ratio, held)
        withdrawn = held - chosen - _cost_and_relief((self, chosen, held))[0]
        knots, chosen = materialize((budget.knots(read_at(liquid, cell, share, 0), withdrawn, savings), chosen))
        place = place_among(knots, budget.grid)
        saved = budget.within_limit(read_at(savings[None, None], *place, -1))
        chosen = read_at(chosen, *place, -1)
        chosen = jnp.where(chosen < nodes[0], nodes[0], chosen)
        # A cost that bends most at small trades magnifies any change in an interpolated `a'`, and the policy would have
        # many fixed points. Its slope is then interpolated too. For a quadratic cost that would change nothing.
        trades = held + (1 + held) * jnp.array([0, 0.01, 0.02], held.dtype)
        slopes = self._slope(jnp.concatenate([trades, nodes[jnp.array([0, -1])] + 0 * held], axis=-1), held)
        still, near, far, least, most = jnp.split(slopes, 5, axis=-1)
        sharp = clamp(10 * (2 * near - far - still) / jnp.maximum(far - still, 1e-12) - 1e-3, 0.0, 1.0)

        def correct_slope() -> Cube:
            slope = read_at(clamp(read_at(ratio, cell, share, 0) - 1, least, most), *place, -1)
            return sharp * (clamp(slope, least, jnp.inf) - self._slope(chosen, held))

        correction = jax.lax.cond(jnp.any(sharp > 0), correct_slope, lambda: 0 * chosen)
        cost, relief = _cost_and_relief((self, chosen, held))
        payout = budget.gross_return * (1 + relief + correction)
        return Portfolios(saved, chosen, cost, payout, ambiguous=folds(knots) + self._turns(nodes, ratio, held))

    def _turns(self, nodes: Nodes, ratio: Cube, held: Array) -> Float[Array, ""]:
        """The number of cells in which buying more illiquid wealth comes to pay again, after it has ceased to."""
        nodes, ratio, price = without_gradient((nodes, ratio, 1 + self._slope(nodes, held[..., 0])))
        pays = ratio >= price[..., None, None]
        return jnp.sum(pays[:, 1:] & ~pays[:, :-1], dtype=ratio.dtype)

    def last(self, budget: Budget) -> Portfolios:
        """Withdrawals stop where one more unit would cost as much as it brings."""
        nothing = jnp.zeros_like(budget.brought)
        nodes, _, ratio = _extended_above_top(budget.illiquid, nothing + 1, nothing)
        chosen = jnp.broadcast_to(self._best(nodes, ratio, budget.held)[2], budget.shape)
        cost, relief = _cost_and_relief((self, chosen, budget.held))
        return Portfolios(budget.least, chosen, cost, budget.gross_return * (1 + relief))

    def _columns(self, budget: Budget, liquid: Cube, ratio: Cube) -> tuple[Nodes, Cube, Cube]:
        """Liquid choices in the order of wealth, each with what it makes liquid wealth worth, and the `ratio`.

        The limit comes once for each multiplier, and under a kinked rate zero comes several times too.
        """
        savings = budget.grid
        raised = 1 + self._multipliers(budget.grid)[:0:-1]
        if budget.saver.kinked:
            below = jnp.sum(savings < 0, dtype=jnp.int32) - 1
            place = jnp.arange(savings.size + _AT_KINK, dtype="int32")
            cell = jnp.where(place <= below, place, jnp.maximum(place - _AT_KINK, below))
            share = jnp.where(cell == below, (place - below) / (_AT_KINK + 1), 0).astype(savings.dtype)
            upper = jnp.minimum(cell + 1, savings.size - 1)
            savings, liquid, illiquid = (
                x[..., cell] + share * (x[..., upper] - x[..., cell]) for x in (savings, liquid, liquid * ratio)
            )
            ratio = illiquid / liquid

        def extended(x: Array, factor: Array) -> Array:
            return jnp.concatenate([x[..., :1] @ factor[None], x], axis=-1)

        liquid, ratio = materialize((liquid, ratio))
        return extended(savings, jnp.ones_like(raised)), extended(liquid, raised), extended(ratio, 1 / raised)

    def _best(self, nodes: Nodes, ratio: Cube, held: Array) -> tuple[Int[Array, "..."], Cube, Cube]:
        """Where `ratio`, linear between the `nodes`, falls to `1 + dPsi/da'`: the cell, the share, and `a'`."""
        table, levels = without_gradient((1 + self._slope(nodes, held[..., 0]), ratio))
        shape = (held.shape[0], *ratio.shape[1:])

        def gap(node: Array) -> Cube:
            return pick_along(levels, node, 0) - pick_along(table[:, :, None], node, 1)

        cell = last_passing(lambda node: gap(node) >= 0, shape, nodes.size - 1)
        left = gap(cell)
        right = gap(cell + 1)
        interior = (left >= 0) & (right < 0)
        guess = jnp.where(interior, left / (left - right), jnp.where(left < 0, 0, 1))
        line = table[:, :1] + (table[:, -1:] - table[:, :1]) * (nodes - nodes[0]) / (nodes[-1] - nodes[0])
        rounding = 64 * jnp.finfo(table.dtype).eps * (1 + jnp.abs(table[:, -1:]) + jnp.abs(table[:, :1]))
        quadratic = jnp.all(jnp.abs(table - line) <= rounding)
        ends = [pick_along(x, cell + k, 0) for x in (ratio, nodes[:, None, None]) for k in (0, 1)]
        share = unit_root(_optimality, (self, held, ends), guess, interior, quadratic)
        return cell, share, ends[2] + share * (ends[3] - ends[2])

    def lasting_return(self, budget: Budget) -> Float[Array, " illiquid"]:
        chosen = budget.illiquid
        held = budget.held.ravel()
        price = 1 + self._slope(chosen, held)
        _, relief = _cost_and_relief((self, chosen, held))
        return jnp.where(price > 0, budget.gross_return * (1 + relief) / price, jnp.inf)

    def checks(self, budget: Budget) -> tuple[Check, ...]:
        multipliers = self._multipliers(budget.grid)
        rising = (multipliers[0] == 0) & jnp.all(jnp.diff(multipliers) > 0)
        grid = Check(rising, Status.INVALID_INPUT, "multipliers must start at 0 and increase strictly.")
        return (grid, *self._shape_checks(budget)) if type(self).cost is not ConvexCost.cost else (grid,)

    def _shape_checks(self, budget: Budget) -> tuple[Check, ...]:
        """On the nodes, that the cost is convex; and where nothing is traded, that it has no jump or kink."""
        name = type(self).__name__
        nodes = budget.illiquid
        eps = float(jnp.finfo(budget.grid.dtype).eps)
        chosen, held = jnp.broadcast_arrays(nodes, budget.held[..., 0])
        cost = self.cost(chosen, held)
        slope = self._slope(chosen, held)
        if jnp.shape(cost) != chosen.shape:
            raise SolveError(f"{name}.cost must work entry by entry, and return the shape of its arguments.")
        rises = jnp.diff(slope) > -(eps**0.5) * jnp.abs(slope[:, 1:])
        convex = jnp.all(rises) & jnp.all(slope[:, -1] > slope[:, 0])
        middle = self.cost(*((x[1:] + x[:-1]) / 2 for x in (chosen[:, 1:], held[:, 1:])))
        diagonal = self.cost(*((x[1:, 1:] + x[:-1, :-1]) / 2 for x in (chosen, held)))
        for inner, low, high in ((middle, cost[1:, 1:], cost[:-1, 1:]), (diagonal, cost[1:, 1:], cost[:-1, :-1])):
            convex &= jnp.all(2 * inner <= low + high + eps**0.5 * (1 + jnp.abs(low + high)))

        def jump(centre: Array, held: Array, width: float) -> Array:
            up = centre + width * (1 + jnp.abs(centre))
            down = centre - width * (1 + jnp.abs(centre))
            level = self.cost(up, held) + self.cost(down, held) - 2 * self.cost(centre, held)
            return jnp.abs(self._slope(up, held) - self._slope(down, held)) + jnp.abs(level)

        centres = jnp.concatenate([held[1:, 0], nodes[1:]])
        holdings = jnp.tile(held[1:, 0], 2)
        narrow = jump(centres, holdings, 100 * eps)
        wide = jump(centres, holdings, eps**0.5)
        undefined = (
            f"{name}.cost or its slope is not finite somewhere on the illiquid grid. Look for a division by held."
        )
        kinked = (
            f"{name}.cost has a kink or a jump where nothing is traded, so the first-order condition misses those who "
            "stay put. Smooth it, as with sqrt(x**2 + 1e-4) for abs(x), or use FixedCost."
        )
        concave = (
            f"{name}.cost is not convex in chosen and held together, or is linear, so the first-order condition need "
            "not give the best choice. Use a strictly convex cost, or FixedCost."
        )
        return (
            Check(jnp.isfinite(cost + slope), Status.INVALID_INPUT, undefined),
            Check(~((narrow > 0.5 * wide) & (narrow > eps**0.5)), Status.INVALID_INPUT, kinked),
            Check(convex, Status.NOT_CONCAVE, concave),
        )


class ConvexCost(Adjustment):
    """`Psi = chi1 / chi2 |x|^chi2 (R a + chi0)`, where `x = (a' - R a) / (R a + chi0)` is the relative change.

    `chi1` scales the cost, `chi2 > 1` bends it, and `chi0 > 0` keeps it finite for those who hold nothing.
    """

    chi0: float
    chi1: float
    chi2: float = 2.0

    def cost(self, chosen: Array, held: Array) -> Array:
        scale = held + self.chi0
        squared = ((chosen - held) / scale) ** 2
        # Below chi2 = 2 the second derivative is infinite at zero, so the power is taken a hair above it.
        bend = raised_or_one(squared + jnp.finfo(squared.dtype).eps ** 1.5, jnp.asarray(self.chi2) / 2 - 1)
        return self.chi1 / self.chi2 * scale * squared * bend

    def checks(self, budget: Budget) -> tuple[Check, ...]:
        if any(jnp.ndim(x) for x in (self.chi0, self.chi1, self.chi2)):
            raise SolveError("chi0, chi1 and chi2 must each be one number.")
        sensible = (self.chi0 + budget.held[0] > 0) & (self.chi1 > 0) & (self.chi2 > 1)
        message = (
            "ConvexCost needs chi0 > 0, chi1 > 0 and chi2 > 1. For trade without a cost, use "
            "RandomAdjustment(probability=1.0)."
        )
        return (Check(sensible, Status.INVALID_INPUT, message), *super().checks(budget))


def _with_relief(trade: tuple[Adjustment, Array, Array]) -> tuple[Array, Array]:
    """From `(adjustment, chosen, held)`, the cost, and how much one more unit held lowers it."""
    adjustment, *amounts = trade
    chosen, held = jnp.broadcast_arrays(*amounts)
    return jax.jvp(lambda x: adjustment.cost(chosen, x), (held,), (-jnp.ones_like(held),))


_cost_and_relief = eqx.filter_custom_jvp(_with_relief)


@_cost_and_relief.def_jvp
def _cost_and_relief_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Solvers and Jacobians change `chosen` alone, many times. One product then stands for the whole chain rule."""
    ((adjustment, chosen, held),) = primals
    ((adjustment_change, change, held_change),) = tangents
    if jax.tree.leaves((adjustment_change, held_change)):
        return eqx.filter_jvp(_with_relief, primals, tangents)
    found, slopes = jax.jvp(lambda x: _with_relief((adjustment, x, held)), (chosen,), (jnp.ones_like(chosen),))
    return found, tuple(None if change is None else slope * change for slope in slopes)


def _optimality(share: Cube, parameters: tuple[Adjustment, Array, list[Cube]]) -> Cube:
    adjustment, held, (left, right, low, high) = parameters
    return left + share * (right - left) - 1 - adjustment._slope(low + share * (high - low), held)


def _extended_above_top(nodes: Nodes, liquid: Cube, ratio: Cube) -> tuple[Nodes, Cube, Cube]:
    """One more node, a tenth above the top, so that a top which binds shows itself. No choice exceeds it."""
    reach = 0.1 * (nodes[-1] - nodes[0])
    fall = jnp.maximum(liquid[-2:-1] / liquid[-1:] - 1, 0) * reach / (nodes[-1] - nodes[-2])
    return (
        jnp.append(nodes, nodes[-1] + reach),
        jnp.concatenate([liquid, liquid[-1:] / (1 + fall)]),
        jnp.concatenate([ratio, ratio[-1:]]),
    )
