"""Value function iteration with a direct search, for any mix of options, two assets and a risky share.

It uses no first-order condition. Values have the shape `(statuses, states, liquid, illiquid)`, and are read between
nodes by local cubics. Choices have the shape `(options, branches, states, liquid, illiquid)`, where the branches are
keeping and adjusting, if there are keepers.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import logsumexp

PIVOT = 0.25  # the value is smoother in the log of assets above the first node, plus this


def stencil(grid, points, order):
    """The nodes around each point, and their weights: a lottery's at order 2, and a cubic's at order 4."""
    if len(grid) == 1:
        return np.zeros((1, *points.shape), int), np.ones((1, *points.shape))
    points = np.clip(points, grid[0], grid[-1])
    zero = np.searchsorted(grid, 0.0)  # no cubic spans the kink there
    first = np.searchsorted(grid, points, side="right") - order // 2
    first = np.where(points < 0, np.clip(first, 0, zero + 1 - order), np.clip(first, zero, len(grid) - order))
    index = np.add.outer(np.arange(order), first)
    if order > 2:
        points = np.log(points - grid[0] + PIVOT)
        grid = np.log(grid - grid[0] + PIVOT)
    nodes = grid[index]
    weights = np.ones(index.shape)
    for j, k in zip(*np.nonzero(1 - np.eye(order)), strict=True):
        weights[j] *= (points - nodes[k]) / (nodes[j] - nodes[k])
    return index, weights


def logit(values, scale, axis):
    """The log-sum, and the probabilities. Where nothing is affordable, they are `-inf` and zero."""
    with np.errstate(invalid="ignore", divide="ignore"):
        total = scale * logsumexp(values / scale, axis=axis, keepdims=True)
        return total.squeeze(axis), np.nan_to_num(np.exp((values - total) / scale))


@dataclasses.dataclass(frozen=True)
class Problem:
    liquid: np.ndarray
    transition: np.ndarray
    earnings: ArrayLike
    """By option and state, as is `limit`."""
    beta: float
    gamma: float
    r: float
    limit: ArrayLike | None = None
    spread: float = 0.0
    floor: float = -np.inf
    eis: float | None = None

    costs: ArrayLike = ((0.0,),)
    next_status: ArrayLike = ((1.0,),)
    taste_scale: float = 1.0

    illiquid: ArrayLike = (0.0,)
    r_illiquid: float = 0.0
    trading_cost: Callable = lambda chosen, held: 0.0
    adjusting: float | None = None
    """The chance of adjusting."""
    adjusting_scale: float | None = None
    """That of the taste for adjusting, if it is chosen."""

    returns: ArrayLike = (1.0,)
    """Relative to the safe one, and equally likely."""
    growth: ArrayLike = 1.0
    """Of permanent income, on entering each state. Liquid nodes are per unit of last period's."""
    death: float = 0.0

    @property
    def has_keepers(self):
        return self.adjusting is not None or self.adjusting_scale is not None

    @functools.cached_property
    def place(self):
        sizes = (len(self.next_status), 1 + self.has_keepers, len(self.transition), len(self.liquid))
        return np.indices((*sizes, len(self.illiquid)))

    def _by_option(self, table):
        return np.broadcast_to(table, (len(self.next_status), len(self.transition)))[self.place[0], self.place[2]]

    @functools.cached_property
    def lowest(self):
        return self._by_option(self.liquid[0] if self.limit is None else self.limit)

    @functools.cached_property
    def assets(self):
        return self.liquid[self.place[3]] / self._by_option(self.growth), np.asarray(self.illiquid)[self.place[4]]

    @functools.cached_property
    def _budget(self):
        liquid, illiquid = self.assets
        cash = (1 + self.r + self.spread * (liquid < 0)) / (1 - self.death) * liquid + self._by_option(self.earnings)
        held = (1 + self.r_illiquid) / (1 - self.death) * illiquid
        return np.maximum(cash, self.floor + self.lowest), held, self.place[1] < self.has_keepers

    def _allowed(self, liquid, illiquid, share):
        illiquid = np.where(self._budget[2], self.assets[1], np.clip(illiquid, 0, self.illiquid[-1]))
        return np.stack(np.broadcast_arrays(np.clip(liquid, self.lowest, self.liquid[-1]), illiquid, share.clip(0, 1)))

    def consumption(self, choice):
        cash, held, keeps = self._budget
        return cash + held - choice[0] - choice[1] - np.where(keeps, 0, self.trading_cost(choice[1], held))

    def _landing(self, choice, order):
        """For each return, the flat places in `(options, states, liquid, illiquid)` around the assets, with weights."""
        liquid, illiquid, share = choice
        row = self.place[0] * len(self.transition) + self.place[2]
        after = liquid + np.multiply.outer(np.asarray(self.returns) - 1, share * np.maximum(liquid, 0))
        first, weights = stencil(self.liquid, after, order)
        second, others = stencil(np.asarray(self.illiquid), illiquid[None], order)
        places = (row * len(self.liquid) + first[:, None]) * len(self.illiquid) + second
        return places.reshape(-1, *after.shape), (weights[:, None] * others).reshape(-1, *after.shape)

    def _deflating(self, order):
        """For each state, the matrix that reads illiquid nodes at their amount per unit of the new permanent income."""
        nodes = np.asarray(self.illiquid)
        index, weights = stencil(nodes, nodes / np.broadcast_to(self.growth, len(self.transition))[:, None], order)
        return np.sum(weights[..., None] * (index[..., None] == np.arange(len(nodes))), axis=0)

    def _mean(self, values, mean):
        return mean(values) if self.eis is None else mean(values ** (1 - self.gamma)) ** (1 / (1 - self.gamma))

    def _expected(self, later):
        if np.ndim(self.growth):
            later = later @ self._deflating(4).swapaxes(1, 2) * np.reshape(self.growth, (-1, 1, 1)) ** (1 - self.gamma)
        return self._mean(later, lambda x: np.einsum("dj,ef,jfba->deba", self.next_status, self.transition, x))

    def _aggregate(self, consumption, future):
        beta = self.beta * (1 - self.death)
        eaten = np.maximum(consumption, 1e-12)
        if self.eis is None:
            value = (eaten ** (1 - self.gamma) - (np.ndim(self.growth) == 0)) / (1 - self.gamma) + beta * future
        else:
            power = 1 - 1 / self.eis
            value = ((1 - beta) * eaten**power + beta * future**power) ** (1 / power)
        return np.where(consumption > 0, value, -np.inf)

    def _worth(self, choice, expected, landing=None):
        places, weights = landing or self._landing(choice, 4)
        future = self._mean(np.sum(expected.ravel()[places] * weights, axis=0), lambda x: x.mean(axis=0))
        return self._aggregate(self.consumption(choice), future)

    def _best_nodes(self, expected):
        """The best of all pairs of nodes, with half of savings at risk but valued as if none were."""
        best = np.full(self.place[0].shape, -np.inf)
        choice = self._allowed(self.lowest, self.assets[1], np.full(best.shape, 0.5))
        for column, node in enumerate(self.illiquid):
            rest = self.consumption((0, node))[..., None] - self.liquid
            worth = self._aggregate(rest, expected[:, None, :, None, None, :, column])
            worth[self.liquid < self.lowest[..., None]] = -np.inf
            worth[self._budget[2] & (self.place[4] != column)] = -np.inf
            better = worth.max(axis=-1) > best
            best = np.where(better, worth.max(axis=-1), best)
            choice[0][better] = self.liquid[worth.argmax(axis=-1)][better]
            choice[1][better] = node
        return choice

    def _climbed(self, choice, expected, steps):
        """Tries ever smaller steps in each asset, in a swap between them, and in the share."""
        directions = [(1, 0, 0)] + [(0, 1, 0), (1, -1, 0)] * (len(self.illiquid) > 1)
        directions = np.array(directions + [(0, 0, 4)] * (len(self.returns) > 1))
        worth = self._worth(choice, expected)
        for step in steps:
            for direction in (*directions, *-directions):
                size = step * (1 if direction[2] else 1 + np.abs(choice[0]) + choice[1])
                trial = self._allowed(*(choice + np.multiply.outer(direction, np.broadcast_to(size, worth.shape))))
                tried = self._worth(trial, expected)
                choice = np.where(tried > worth, trial, choice)
                worth = np.maximum(tried, worth)
        return choice, worth

    def best(self, later, start=None):
        """The better of a search from the best nodes and one from `start`."""
        expected = self._expected(later)
        steps = 0.08 * 0.5 ** np.arange(11)
        choice, worth = self._climbed(self._best_nodes(expected), expected, steps[:5])
        if start is not None:
            choice = np.where(self._worth(start, expected) > worth, start, choice)
        return self._climbed(choice, expected, steps)[0]

    def value(self, worth):
        """The value, and the probability of each option and branch given the status."""
        if self.adjusting_scale is None:
            chances = np.array([1 - self.adjusting, self.adjusting] if self.has_keepers else [1.0])
            worth = self._mean(worth, lambda x: np.tensordot(chances, x, (0, 1)))
            chances = chances[:, None, None, None]
        else:
            worth, chances = logit(worth, self.adjusting_scale, 1)
        value, probability = logit(worth - np.asarray(self.costs)[..., None, None, None], self.taste_scale, 1)
        return value, probability[:, :, None] * chances

    def _stepper(self, choice, probability):
        """The map from the masses at the start of a period to those of the survivors, weighted by permanent income."""
        places, weights = self._landing(choice, 2)
        sources = np.broadcast_to(np.arange(choice[0].size).reshape(choice[0].shape), places.shape)
        shape = choice[0][:, 0].shape
        entries = (weights.ravel() / len(self.returns), (places.ravel(), sources.ravel()))
        saving = sparse.csr_array(entries, shape=(np.prod(shape), choice[0].size))
        growth = np.broadcast_to(self.growth, len(self.transition))
        draw = (1 - self.death) * self.transition * growth / (self.transition[0] @ growth)
        deflating = self._deflating(2)

        def step(mass):
            saved = (saving @ np.sum(mass[:, None, None] * probability, axis=0).ravel()).reshape(shape)
            return np.einsum("dj,ef,deba->jfba", self.next_status, draw, saved) @ deflating

        return step

    @property
    def newborns(self):
        mass = np.zeros((len(self.costs), *self.place[0].shape[2:]))
        mass[0, :, np.searchsorted(self.liquid, 0.0), 0] = np.linalg.matrix_power(self.transition, 2048)[0]
        return mass

    def _solution(self, choice, value, probability, mass):
        variables = {
            "assets": sum(self.assets),
            "consumption": self.consumption(choice),
            "liquid_savings": choice[0],
            "illiquid_savings": choice[1],
            "risky_savings": choice[2] * np.maximum(choice[0], 0),
            "option": self.place[0],
            "value": value[:, None, None],
        }
        return Solution(mass[:, None, None] * probability, variables)

    def stationary(self, rounds=8):
        value = np.ones_like(self.newborns)
        choice = None
        for sweeps in [1, 3, 10, *[int(3 / (1 - self.beta))] * (rounds - 3)]:
            choice = self.best(value, choice)
            landing = self._landing(choice, 4)
            for _ in range(sweeps):
                value, probability = self.value(self._worth(choice, self._expected(value), landing))
        step = self._stepper(choice, probability)
        mass = self.newborns
        for _ in range(600):
            mass = step(mass) + self.death * self.newborns
        return self._solution(choice, value, probability, mass)


@dataclasses.dataclass(frozen=True)
class Solution:
    mass: np.ndarray
    """By status, and then by the axes of the choices."""
    variables: dict[str, np.ndarray]

    def mean(self, name):
        return np.sum(self.mass * np.where(self.mass > 0, self.variables[name], 0))


def lived(ages):
    """The solution at each age, for a cohort of mass one. The last problem has a `beta` of zero."""
    value = np.ones_like(ages[-1].newborns)
    plans = []
    for problem in reversed(ages):
        choice = problem.best(value, problem.best(value))
        value, probability = problem.value(problem._worth(choice, problem._expected(value)))
        plans.insert(0, (choice, value, probability))
    mass = ages[0].newborns
    solutions = []
    for problem, (choice, value, probability) in zip(ages, plans, strict=True):
        solutions.append(problem._solution(choice, value, probability, mass))
        mass = problem._stepper(choice, probability)(mass)
    return solutions
