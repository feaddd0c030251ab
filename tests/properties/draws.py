"""Random parameters, with hard corners among them, and random paths of those parameters."""

import numpy as np

CORNERS = {"ordinary": 0.4, "persistent": 0.2, "nearly certain": 0.2, "patient": 0.2}
DATES = 4  # the last is back at the steady state

# How far a path moves a parameter each way. The moves are large, so that one read at the wrong date shows.
ADDED = {"r": 0.08, "r_illiquid": 0.08, "limit": 0.08, "chi2": 0.3, "growth": 0.08}
MULTIPLIED = 0.3


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def two_states(up, down):
    return np.array([[1 - up, up], [down, 1 - down]])


def iid(chances):
    return np.tile(chances, (len(chances), 1))


def income(rng, corner):
    """Three states, with the matrix of Rouwenhorst (1995) unless the outer two are rare."""
    switching = log_uniform(rng, 1e-6, 5e-3) if corner == "persistent" else rng.uniform(0.015, 0.4)
    staying = 1 - switching
    outer = [staying**2, 2 * staying * switching, switching**2]
    transition = np.array([outer, [staying * switching, staying**2 + switching**2, staying * switching], outer[::-1]])
    sd = rng.uniform(0.2, 0.7)
    if corner == "nearly certain" and rng.random() < 0.5:
        sd = log_uniform(rng, 1e-3, 5e-2)
    elif corner == "nearly certain":
        rare = log_uniform(rng, 1e-8, 1e-2)
        transition[1] = [rare, 1 - 2 * rare, rare]
    states = np.exp(np.sqrt(2) * sd * np.array([-1, 0, 1]))
    return {"income.states": states / (states @ [0.25, 0.5, 0.25]), "income.transition": transition}


def saver(rng, corner):
    r = rng.uniform(0.01, 0.05)
    impatience = log_uniform(rng, 3e-4, 5e-3) if corner == "patient" else rng.uniform(0.008, 0.07)
    prices = {"r": r, "w": rng.uniform(0.7, 1.4), "transfer": rng.uniform(0.02, 0.15)}
    return prices | {"beta": (1 - impatience) / (1 + r), "gamma": log_uniform(rng, 0.7, 5)} | income(rng, corner)


def moved(rng, name, value):
    """A parameter at one date of a path."""
    last = name.split(".")[-1]
    shape = np.shape(value)
    noise = rng.choice([-1, 1], shape) * rng.uniform(0.4, 1, shape)
    if name == "permanent.states":
        return 1 + (value - 1) * rng.uniform(0.3, 3)
    if name == "permanent.transition":
        outer = rng.uniform(0.05, 0.45)
        return iid([outer, 1 - 2 * outer, outer])
    if last in ("transition", "next_status"):
        rows = 1 if np.all(value == value[0]) else len(value)
        return 0.6 * value + 0.4 * rng.dirichlet(np.ones(shape[1]), rows)
    if "beta" in name:
        return value * (1 - rng.uniform(0, 0.2, shape))
    if name in ("gross_returns", "relative_returns.states"):
        return value + ADDED["r"] * noise
    if last in ADDED:
        return value + ADDED[last] * noise
    return value * (1 + MULTIPLIED * noise)


def paths(rng, parameters, names):
    """The parameters of each date."""
    return [parameters | {name: moved(rng, name, parameters[name]) for name in names} for _ in range(DATES - 1)] + [
        parameters
    ]
