"""The Aiyagari economy in sequence-jacobian. It imports no JAX, so that it can be timed from a new process."""

import numpy as np
from scipy.optimize import brentq
from sequence_jacobian import grids
from sequence_jacobian.hetblocks.hh_sim import hh

PARAMETERS = {
    "beta": 0.98195,
    "gamma": 1.0,
    "persistence": 0.966,
    "sd": 0.5,
    "alpha": 0.11,
    "delta": 0.025,
    "productivity": 0.88,
    "labor": 1.0,
    "limit": 0.0,
    "redistribution": 0.0,
}
TIGHT = {"backward_tol": 1e-12, "forward_tol": 1e-15, "backward_maxit": 100_000, "forward_maxit": 1_000_000}


def household(*, beta, gamma, efficiency, transition, grid, r, w, **options):
    calibration = {"beta": beta, "eis": 1 / gamma, "y": w * efficiency, "Pi": transition, "a_grid": grid, "r": r}
    return hh.steady_state(calibration, **options)


def equilibrium(p, bracket=(0.005, 0.015), **options):
    """The rate that clears the market, by Brent's method."""
    efficiency, _, transition = grids.markov_rouwenhorst(p["persistence"], p["sd"], 7)
    efficiency = efficiency + p["redistribution"] * (1 - efficiency)
    pivot = abs(p["limit"]) + 0.25
    grid = np.geomspace(p["limit"] + pivot, 200 + pivot, 500) - pivot
    fixed = {"beta": p["beta"], "gamma": p["gamma"], "efficiency": efficiency, "transition": transition, "grid": grid}

    def excess(r):
        intensity = (p["alpha"] * p["productivity"] / (r + p["delta"])) ** (1 / (1 - p["alpha"]))
        w = (1 - p["alpha"]) * p["productivity"] * intensity ** p["alpha"]
        return household(**fixed, r=r, w=w, **options)["A"] - intensity * p["labor"]

    return brentq(excess, *bracket)


def gradient(p, step=1e-5):
    """The rate's gradient by one-sided differences, each solved in a narrow bracket."""
    r = equilibrium(p)
    return np.array([equilibrium(p | {name: p[name] + step}, (r - 1e-4, r + 1e-4)) - r for name in p]) / step
