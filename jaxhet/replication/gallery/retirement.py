"""Iskhakov, Jørgensen, Rust and Schjerning (2017): retirement."""

import numpy as np

import jaxhet as jh

AGES = 20
BETA = 0.98
WAGE = 20.0
DISUTILITY = 1.0


def results() -> tuple[list, dict]:
    grid = np.linspace(0, 400, 2001)
    saver = jh.ConsumptionSaving(beta=BETA, gamma=1.0, income=jh.MarkovChain([1.0], [[1.0]]), grid=grid)
    pay = {"w": [[1, 1], [0, 0]]}  # it comes a period after the work
    worker = jh.DiscreteChoice(saver, taste_scale=0.0, costs=[[DISUTILITY, 0.0], [np.inf, 0.0]], input_profiles=pay)
    policy = jh.stationary(jh.LifeCycle(worker, survival=[1.0] * (AGES - 1) + [0.0]), {"r": 0.0, "w": WAGE}).policy
    chosen, consumption = (np.asarray(policy[name][:, 0, :, 0]) for name in ("probability", "consumption"))

    table = [["Age", "Assets at which a worker retires: closed form", "Here"]]
    for age in (0, 10, 15, 18):
        exact = WAGE / np.expm1(DISUTILITY / np.sum(BETA ** np.arange(AGES - age))) - WAGE
        table.append([str(age), f"{exact:.1f}", f"{grid[np.argmax(chosen[age, 1])]:.1f}"])
    lines = {f"Age {age}": (grid[:1001], np.sum(chosen[age] * consumption[age], axis=0)[:1001]) for age in (10, 15)}
    return table, {("A worker's consumption", "Assets"): lines}
