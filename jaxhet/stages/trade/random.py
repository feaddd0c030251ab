"""Illiquid wealth that can be traded only now and then (Bayer, Luetticke, Pham-Dao and Tjaden 2019)."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.core.status import Check, SolveError, Status
from jaxhet.numerics.pointwise import pick_along, read_at
from jaxhet.stages.logit import Branch
from jaxhet.stages.stage import Risk
from jaxhet.stages.trade.budget import Budget, Cube, Curve, place_among
from jaxhet.stages.trade.friction import ADJUSTING, Friction, Portfolios, folds, keeping_or_adjusting


class RandomAdjustment(Friction):
    """With `probability`, drawn before it chooses, a household trades freely: `c + b' + a' = (1 + r) b + R a + income`.

    Otherwise `a' = a` and the return is paid out: `c + b' = (1 + r) b + r_illiquid a + income`.
    """

    probability: float
    branches: ClassVar[bool] = True

    def split(self, risk: Risk | None) -> tuple[Branch]:
        def chances(points: Mapping[str, Array], _: Mapping[str, Array]) -> Array:
            if jnp.ndim(self.probability):
                raise SolveError("The probability of adjusting must be one number.")
            return jnp.where(points[ADJUSTING.name] == 1, self.probability, 1 - self.probability)

        return (Branch(ADJUSTING, chances, risk=risk, first=True),)

    def step(self, budget: Budget, liquid: Cube, illiquid: Cube, value: Cube | None) -> Portfolios:
        knots = budget.knots(liquid, budget.held - budget.brought)
        cell, share = place_among(knots, budget.grid)
        share = jnp.where(share < 0, 0, share)
        kept = budget.within_limit(read_at(budget.grid[None, None], cell, share, -1))
        locked = budget.locked_value(liquid, illiquid, cell, share)
        ratio = illiquid / liquid
        saved, chosen, needed = _adjusters(budget, liquid, ratio)
        portfolios = keeping_or_adjusting(budget, kept, locked, saved, chosen)
        return portfolios._replace(ambiguous=folds(knots, needed, (ratio > 1).astype(ratio.dtype)))

    def last(self, budget: Budget) -> Portfolios:
        return keeping_or_adjusting(budget, budget.least, 0.0, budget.least, budget.illiquid[0])

    def checks(self, budget: Budget) -> tuple[Check, ...]:
        message = "The probability of adjusting must lie in (0, 1]; got {chance:g}."
        valid = (self.probability > 0) & (self.probability <= 1)
        return Check(valid, Status.INVALID_INPUT, message, chance=self.probability), budget.keeper_check()


def _adjusters(budget: Budget, liquid: Cube, ratio: Cube) -> tuple[Cube, Cube, Curve]:
    """Both choices, and the resources that each portfolio needs.

    They depend on total resources alone, so the Euler equation is inverted along one curve.
    """
    saved, chosen, expected = _portfolios(budget, liquid, ratio)
    nodes = jnp.broadcast_to(budget.grid[0], saved.shape[-1:])
    needed = budget.cash(budget.knots(expected, nodes - saved - chosen, nodes))
    cell, share = place_among(needed, budget.resources)
    share = jnp.where(budget.resources <= needed[..., :1], 0, share)
    saved, chosen = (budget.as_cube(read_at(x, cell, share, -1)) for x in (saved, chosen))
    return budget.within_limit(saved), chosen, needed


def _portfolios(budget: Budget, liquid: Cube, ratio: Cube) -> tuple[Curve, Curve, Curve]:
    """The best portfolios from poorest to richest, and the expected marginal value of a unit saved at each.

    First come those with no illiquid wealth, padded to the number of liquid nodes. Then each illiquid node has the
    liquid savings that make the two assets equally valuable; or the limit, if even there the illiquid one is better.
    """
    grid = budget.grid
    cells = budget.grid.size - 1
    enough = ratio[..., 1:] > 1
    cell = jnp.where(jnp.any(enough, axis=-1), jnp.argmax(enough, axis=-1), cells - 1).astype(jnp.int32)[..., None]
    left = pick_along(ratio, cell, -1)
    right = pick_along(ratio, cell + 1, -1)
    # Those who never want the illiquid asset pass the liquid top by a cell, so that it is seen to bind.
    crosses = (left < 1) & (2 * right - left > 1)
    share = jnp.where(crosses, (1 - left) / jnp.where(crosses, right - left, 1), jnp.where(left < 1, 2, 0))
    low = pick_along(liquid, cell, -1)
    high = pick_along(liquid, cell + 1, -1)
    expected = low * (high / low) ** share * jnp.where(left < 1, 1, left)
    saved, expected = (x[..., 0].T[None] for x in (read_at(grid[None, None], cell, share, -1), expected))
    before = jnp.arange(cells + 1) < (cell + jax.lax.stop_gradient(share))[:1]
    first = jnp.broadcast_to(budget.illiquid[0], grid.shape)
    saved = jnp.concatenate([jnp.where(before, grid, saved[..., :1]), saved], axis=-1)
    expected = jnp.concatenate([jnp.where(before, liquid[:1], expected[..., :1]), expected], axis=-1)
    return saved, jnp.broadcast_to(jnp.concatenate([first, budget.illiquid]), saved.shape), expected
