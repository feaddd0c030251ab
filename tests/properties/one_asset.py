"""Value function iteration for households with one asset, in NumPy. It uses no Euler equation and no code of jaxhet.

Values have the shape `(statuses, states, nodes)`, and choices `(options, states, nodes)`. A household without a
discrete choice has one status and one option.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from properties.elimination import jointly, locate, lottery
from scipy import sparse

REFINEMENT = 8  # cells of the search's grid in each of jaxhet's
LEAST_CONSUMPTION = 1e-3  # below it utility falls along its tangent, so that an unpayable debt has a finite value


def crra(consumption, gamma, constant=1.0):
    """`(c^(1 - gamma) - constant) / (1 - gamma)`. No draw has a `gamma` of exactly one."""
    valued = np.maximum(consumption, LEAST_CONSUMPTION)
    tangent = LEAST_CONSUMPTION**-gamma * (consumption - valued)
    return (valued ** (1 - gamma) - constant) / (1 - gamma) + tangent


def refined(grid, parts):
    """`grid`, with each cell cut into equal parts."""
    return np.interp(np.arange((len(grid) - 1) * parts + 1) / parts, np.arange(len(grid)), grid)


def search_grid(grid):
    """A finer grid that begins with the nodes of `refined`, and goes on to five times the top."""
    return np.append(refined(grid, REFINEMENT), np.geomspace(grid[-1], 5 * grid[-1], 10 * REFINEMENT + 1)[1:])


def reader(grid, points):
    """A function that interpolates each row of its argument linearly, at that row of `points`."""
    cell, share = locate(grid, points)
    cell = cell + len(grid) * np.arange(np.prod(cell.shape[:-1])).reshape(*cell.shape[:-1], 1)
    return lambda rows: (1 - share) * rows.ravel()[cell] + share * rows.ravel()[cell + 1]


def golden_section(objective, low, high, steps=24):
    ratio = (np.sqrt(5) - 1) / 2
    inner = low + ratio * (high - low)
    best = objective(inner)
    for _ in range(steps):
        trial = low + high - inner
        found = objective(trial)
        worse = np.where(found > best, inner, trial)
        inner = np.where(found > best, trial, inner)
        best = np.maximum(found, best)
        low = np.where(worse < inner, worse, low)
        high = np.where(worse < inner, high, worse)
    return inner


def logit(worth, scale, axis):
    """The value before an extreme-value shock to each option, and the log probabilities of the options."""
    best = worth.max(axis=axis, keepdims=True)
    value = best + scale * np.log(np.exp((worth - best) / scale).sum(axis=axis, keepdims=True))
    return value.squeeze(axis), (worth - value) / scale


def unchanged(x):
    return x


class Plan(NamedTuple):
    value: np.ndarray
    variables: dict
    follow: Callable
    """Today's value of these choices, given another value tomorrow."""


@dataclasses.dataclass(frozen=True)
class Period:
    """A household's problem at one date and age. What varies by state is a column."""

    cash: Callable
    """Of the assets brought in. What is not saved of it is spending."""
    utility: Callable
    """Of spending."""
    beta: np.ndarray
    transition: np.ndarray
    lowest: np.ndarray
    outcomes: Callable = lambda spending: {"consumption": spending}
    before_expectation: Callable = unchanged
    after_expectation: Callable = unchanged
    as_value: Callable = unchanged
    survival: np.ndarray = 1.0
    bequest: Callable = np.zeros_like
    costs: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((1, 1)))
    next_status: np.ndarray = dataclasses.field(default_factory=lambda: np.ones((1, 1)))
    taste_scale: float = 1.0
    risky_returns: np.ndarray | None = None
    risky_chances: np.ndarray | None = None
    growth: np.ndarray = 1.0
    """The factor by which a household's weight grows on entering each state."""
    newborn_states: np.ndarray | None = None
    newborn_assets: np.ndarray = 0.0
    heir_transition: np.ndarray | None = None
    inherited: float = 0.0

    def expected(self, later, glow):
        """The expectation over death, statuses and states, for each option, at each node of tomorrow's assets."""
        by_option = np.tensordot(self.next_status, self.before_expectation(later), 1)
        return self.survival * (self.transition @ by_option) + (1 - self.survival) * glow

    def after_returns(self, grid, share):
        """A function from `expected` to the continuation value of saving each node, with a risky `share`."""
        if self.risky_returns is None:
            return self.after_expectation
        readers = [reader(grid, grid * (1 + share * (x - 1))) for x in self.risky_returns]
        draws = list(zip(self.risky_chances, readers, strict=True))
        return lambda safe: self.after_expectation(sum(chance * read(safe) for chance, read in draws))

    def best_plan(self, grid, later):
        """Tries every few nodes as savings, and then searches around the best of them."""
        glow = self.bequest(grid)
        safe = self.expected(later, glow)
        share = np.zeros_like(safe)
        if self.risky_returns is not None:
            share = golden_section(lambda trial: self.after_returns(grid, trial)(safe), share, share + 1)
        after_returns = self.after_returns(grid, share)

        def discounted(later):
            return self.beta * after_returns(self.expected(later, glow))

        future = discounted(later)
        cash = np.broadcast_to(self.cash(grid), future.shape)
        trials = np.maximum(grid[::REFINEMENT], self.lowest) + np.zeros((*future.shape[:-1], 1))
        ahead = np.moveaxis(reader(grid, trials)(future), -1, 0)[..., None]
        best = np.argmax(self.utility(cash - np.moveaxis(trials, -1, 0)[..., None]) + ahead, axis=0)
        low = np.maximum(grid[::REFINEMENT][np.maximum(best - 1, 0)], self.lowest)
        above = np.maximum(best + 1, np.searchsorted(grid[::REFINEMENT], low, side="right"))
        high = grid[::REFINEMENT][np.minimum(above, trials.shape[-1] - 1)]
        savings = golden_section(lambda trial: self.utility(cash - trial) + reader(grid, trial)(future), low, high)
        utility = self.utility(cash - savings) - self.costs[:, :, None, None]
        at_savings = reader(grid, savings)

        def follow(later):
            worth = utility + at_savings(discounted(later))
            return self.as_value(worth[:, 0] if worth.shape[1] == 1 else logit(worth, self.taste_scale, 1)[0])

        value = follow(later)
        variables = self.outcomes(cash - savings) | {"value": value[:, None], "risky_share": at_savings(share)}
        variables["log_probability"] = logit(utility + at_savings(future), self.taste_scale, 1)[1]
        return Plan(value, variables, follow)

    def stationary_plan(self, grid):
        """Modified policy iteration: each maximisation is followed for about twice the discounting horizon."""
        value = np.ones((len(self.costs), len(self.transition), 1)) + 0.01 * np.log1p(grid - grid[0])
        steps = int(2 / (1 - np.max(self.beta * self.survival)))
        before = np.inf
        for attempt in range(200):
            plan = self.best_plan(grid, value)
            # Among the very rich, rounding decides the last digits.
            now = np.log(np.maximum(plan.variables["consumption"][..., grid < grid[-1] / 25], LEAST_CONSUMPTION))
            if attempt > 8 and np.mean(np.abs(now - before)) < 1e-5:
                return plan
            before = now
            value = plan.value
            for _ in range(min(steps, 2**attempt)):
                value = plan.follow(value)
        raise AssertionError("Value function iteration did not converge.")

    def _moves(self, grid, policy, chances, transition, kept):
        """The matrix from `(status, state, node)` to the same, when the share `kept` of savings is brought in."""
        shape = policy["savings"].shape
        status, option, state, node = np.indices(shape).reshape(4, -1)
        if self.risky_returns is None:
            assets = lottery(grid, kept * policy["savings"])
        else:
            returns = [1 + policy["risky_share"] * (x - 1) for x in self.risky_returns]
            draws = zip(self.risky_chances, returns, strict=True)
            assets = sum(chance * lottery(grid, kept * policy["savings"] * x) for chance, x in draws)
        moves = jointly(jointly(self.next_status[option], transition[state]), assets)
        origin = np.ravel_multi_index((status, state, node), (shape[0], *shape[2:]))
        choices = sparse.csr_array(((policy["probability"] * chances).ravel(), (origin, np.arange(origin.size))))
        return choices @ moves

    def survivors(self, grid, policy):
        return self._moves(grid, policy, self.survival, self.transition * np.transpose(self.growth), 1)

    def newborns(self, grid):
        """The distribution of those who are not heirs. They have status 0."""
        assets = lottery(grid, self.newborn_assets * np.ones((len(self.transition), 1))).toarray()
        return np.kron(np.eye(len(self.costs))[0], (self.newborn_states[:, None] * assets).ravel())

    def successors(self, grid, policy):
        """The matrix from those who die to the newborns who replace them."""
        if self.heir_transition is not None:
            return self._moves(grid, policy, 1 - self.survival, self.heir_transition, self.inherited)
        deaths = np.sum(policy["probability"] * (1 - self.survival), axis=1).reshape(-1, 1)
        newborns = self.newborns(grid) if deaths.any() else np.zeros(deaths.size)
        return sparse.csr_array(deaths) @ sparse.csr_array(newborns[None])
