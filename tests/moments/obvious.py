"""Slow, obvious versions of the moments, on dense matrices; and the small model that they are tried on."""

import functools

import numpy as np

import jaxhet as jh

PRICES = {"r": 0.02, "w": 1.0}
# Asymmetric, so that a transpose cannot pass.
TRANSITION = np.array([[0.7, 0.25, 0.05], [0.1, 0.7, 0.2], [0.02, 0.18, 0.8]])
GRID = 12 * np.linspace(0, 1, 14) ** 2


def small_household(beta=0.93, **options):
    income = jh.MarkovChain([0.4, 1.0, 1.7], TRANSITION)
    return jh.ConsumptionSaving(beta=beta, gamma=2.0, income=income, **{"grid": GRID, **options})


@functools.cache
def small():
    return jh.stationary(small_household(), PRICES, method=jh.Lottery(tail="truncate"))


def kernel(savings, grid=GRID, transition=TRANSITION):
    """`K[s, s']`: the lottery on savings, and then the draw."""
    tents = np.stack([np.interp(savings, grid, node) for node in np.eye(len(grid))], axis=-1)
    return np.einsum("eab,ek->eakb", tents, transition).reshape(np.size(savings), -1)


def flat(people, name):
    return np.ravel(people.policy[name])


def band(x, mass, low, high):
    """The split rule, value by value."""
    x, mass, weights = np.ravel(x), np.ravel(mass) / np.sum(mass), np.zeros(np.size(x))
    for value in np.unique(x):
        before, after = mass[x < value].sum(), mass[x <= value].sum()
        if after > before:
            weights[x == value] = max(min(after, high) - max(before, low), 0) / (after - before)
    return weights


def quantile(x, mass, q):
    order = np.argsort(np.ravel(x))
    return np.ravel(x)[order][np.searchsorted(np.cumsum(np.ravel(mass)[order]) / np.sum(mass), np.asarray(q) - 1e-13)]


def central(mass, *variables):
    mass = mass / mass.sum()
    return np.sum(mass * np.prod([np.broadcast_to(x - np.sum(mass * x), mass.shape) for x in variables], axis=0))


def correlation(mass, x, y):
    return central(mass, x, y) / np.sqrt(central(mass, x, x) * central(mass, y, y))


def least_squares(mass, y, *regressors):
    """The coefficients and the R squared."""
    root = np.sqrt(mass / mass.sum()).ravel()
    design = np.stack([np.broadcast_to(x, mass.shape).ravel() for x in (1.0, *regressors)], axis=1) * root[:, None]
    coefficients, (error,), *_ = np.linalg.lstsq(design, np.broadcast_to(y, mass.shape).ravel() * root)
    return coefficients, 1 - error / central(mass, y, y)
