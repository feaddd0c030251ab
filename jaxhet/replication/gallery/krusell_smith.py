"""Krusell and Smith (1998), with Den Haan's test."""

import jax
import numpy as np

import jaxhet as jh
from jaxhet.replication.global_solution import krusell_smith_algorithm

# Rows and columns run over: bad and unemployed, bad and employed, good and unemployed, good and employed.
JOINT = np.array(
    [
        [0.525, 0.35, 0.03125, 0.09375],
        [0.35 / 9, 7.525 / 9, 0.01875 / 9, 1.10625 / 9],
        [0.09375, 0.03125, 0.875 / 3, 1.75 / 3],
        [0.00875 / 0.96, 0.11125 / 0.96, 0.07 / 2.88, 2.45 / 2.88],
    ]
)


def inputs(capital: jax.Array, state: jax.Array) -> dict:
    economy = jh.models.cyclical_unemployment(productivity=0.99 + 0.02 * state)  # pyright: ignore[reportArgumentType]
    prices = economy.inputs({"K": capital}, {})
    return {name: prices[name] for name in ("r", "w", "transfer")}


def results() -> tuple[list, dict]:
    history = np.cumsum(np.random.default_rng(0).random(11_000) < 0.125) % 2
    solved = jh.equilibrium(jh.models.cyclical_unemployment(nodes=400), method=jh.Lottery())
    found = krusell_smith_algorithm(solved.population, inputs, JOINT.reshape(2, 2, 2, 2), history, burn_in=1000)
    states = history[1000:-1]
    capital = found.capital
    alone = [capital[0]]  # Den Haan's test: the law of motion runs on its own, and never sees the distribution.
    for state in states[:-1]:
        alone.append(np.exp(np.polyval(found.law[state], np.log(alone[-1]))))
    errors = 100 * np.abs(np.array(alone) / capital - 1)
    one_step = np.log(capital[1:])
    missed = one_step - np.sum(found.law[states[:-1]] * np.vander(np.log(capital[:-1]), 2), axis=1)
    laws = [f"log K' = {law[1]:.4f} + {law[0]:.4f} log K" for law in found.law]
    table = [
        ["Figure", "Here"],
        *([f"Law of motion, {name} state", law] for name, law in zip(("bad", "good"), laws, strict=True)),
        ["R squared, one step ahead", f"{1 - missed.var() / one_step.var():.7f}"],
        ["Den Haan's error in capital: mean, largest", f"{errors.mean():.2f}%, {errors.max():.2f}%"],
        ["Capital: mean, s.d.", f"{capital.mean():.2f}, {capital.std():.2f}"],
    ]
    lines = {"Sum over households": (range(400), capital[:400]), "Law of motion alone": (range(400), alone[:400])}
    return table, {("Capital", "Quarter"): lines}
