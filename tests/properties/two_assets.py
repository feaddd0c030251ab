"""One Bellman maximisation for a household with two assets, against the value of following jaxhet's policy.

Values have the shape `(states, liquid nodes, illiquid nodes)`, and choices have an axis of options in front: one under
a convex cost, and otherwise keeping and adjusting. The value is read between nodes by a bicubic spline.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from properties.elimination import jointly, lottery
from properties.one_asset import crra, logit, refined
from scipy import sparse
from scipy.interpolate import CubicSpline

PIVOT = 0.25  # the value is smoother in the log of assets plus this


def spline(grid):
    """A function from points to the weight of each node in a cubic spline."""
    basis = CubicSpline(np.log(grid + PIVOT), np.eye(len(grid)), bc_type="natural")
    return lambda points: basis(np.log(np.clip(points, grid[0], grid[-1]) + PIVOT))


@dataclasses.dataclass(frozen=True)
class TwoAssetPeriod:
    liquid: np.ndarray
    illiquid: np.ndarray
    beta: float
    gamma: float
    transition: np.ndarray
    earnings: np.ndarray
    r: float
    r_illiquid: float
    trading_cost: Callable
    """In goods, of the illiquid wealth chosen and that held, with its return."""
    probability: float | None = None
    taste_scale: float | None = None

    @property
    def has_keepers(self):
        return self.probability is not None or self.taste_scale is not None

    def consumption(self, place, liquid_savings, illiquid_savings):
        """`place` holds the indices of the option, the state and the two nodes."""
        option, state, liquid, illiquid = place
        held = (1 + self.r_illiquid) * self.illiquid[illiquid]
        cost = self.trading_cost(illiquid_savings, held) * (option == self.has_keepers)
        cash = (1 + self.r) * self.liquid[liquid] + held + self.earnings[state]
        return cash - cost - liquid_savings - illiquid_savings

    def utility(self, policy):
        return crra(policy["consumption"], self.gamma)

    def weights(self, policy):
        """The spline's weights at the savings of each place, with a row for each state."""
        rows = (*policy["consumption"].shape[:2], -1)
        liquid = spline(self.liquid)(policy["liquid_savings"].reshape(rows))
        return liquid, spline(self.illiquid)(policy["illiquid_savings"].reshape(rows))

    def follower(self, policy):
        """A function from tomorrow's value to today's under `policy`, and to the probabilities of the options."""
        liquid, illiquid = self.weights(policy)
        utility = self.utility(policy)

        def follow(later):
            ahead = np.sum(liquid @ np.tensordot(self.transition, later, 1) * illiquid, axis=-1)
            worth = utility + self.beta * ahead.reshape(utility.shape)
            if self.taste_scale is not None:
                value, log_probability = logit(worth, self.taste_scale, 0)
                return value, np.exp(log_probability)
            chances = np.array([1 - self.probability, self.probability] if self.has_keepers else [1.0])
            return np.tensordot(chances, worth, 1), chances[:, None, None, None] + np.zeros_like(worth)

        return follow

    def stationary_value(self, policy):
        follow = self.follower(policy)
        value = np.zeros(policy["consumption"].shape[1:])
        for _ in range(int(14 / (1 - self.beta))):
            value = follow(value)[0]
        return value

    def best_consumption(self, place, later):
        """Tries a lattice of portfolios, and then ever smaller lattices around the best."""
        future = self.beta * np.tensordot(self.transition, later, 1)[place[1]]
        keeps = (place[0] < self.has_keepers)[:, None]
        lattice_place = [index[:, None, None] for index in place]
        grids = (self.liquid, self.illiquid)
        splines = [spline(grid) for grid in grids]
        positions = [refined(np.arange(len(grid)), 2) * np.ones((len(future), 1)) for grid in grids]
        rows = np.arange(len(future))
        for step in 0.25 ** np.arange(1, 6):
            positions[1] = np.where(keeps, place[3][:, None], positions[1])
            liquid, illiquid = (np.interp(x, np.arange(len(g)), g) for x, g in zip(positions, grids, strict=True))
            consumption = self.consumption(lattice_place, liquid[:, :, None], illiquid[:, None])
            worth = crra(consumption, self.gamma) + splines[0](liquid) @ future @ splines[1](illiquid).swapaxes(1, 2)
            best = np.unravel_index(worth.reshape(len(rows), -1).argmax(axis=1), worth.shape[1:])
            around = step / 2 * np.arange(-12, 13)
            positions = [x[rows, index, None] + around for x, index in zip(positions, best, strict=True)]
        return consumption[rows, *best]

    def survivors(self, policy):
        shape = policy["consumption"].shape
        state = np.indices(shape)[1].ravel()
        liquid = lottery(self.liquid, policy["liquid_savings"])
        moves = jointly(jointly(self.transition[state], liquid), lottery(self.illiquid, policy["illiquid_savings"]))
        return sparse.hstack([sparse.diags_array(x.ravel()) for x in policy["probability"]]) @ moves
