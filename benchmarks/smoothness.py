"""How much the derivative of each moment wobbles as `beta` moves, under DEGM on 100 nodes.

Run: python benchmarks/smoothness.py
"""

import jax
import numpy as np

import jaxhet as jh
from jaxhet import moments as m

jax.config.update("jax_enable_x64", True)


def moments(beta):
    income = jh.rouwenhorst(7, persistence=0.966, sd=0.5).levels()
    household = jh.ConsumptionSaving(beta=beta, gamma=1.0, income=income, grid=jh.grids.geometric(0.0, 200.0, 100))
    people = jh.stationary(household, {"r": 0.01, "w": 0.89})
    return [
        ("Mean assets", m.mean(people, "assets")),
        ("Gini of assets", m.gini(people, "assets")),
        ("Gini of consumption", m.gini(people, "consumption")),
        ("Top 10% share", m.top_share(people, "assets", 0.1)),
        ("Top 1% share", m.top_share(people, "assets", 0.01)),
        ("Mass at the limit", m.mass_at_limit(people)),
        ("90th percentile", m.quantile(people, "assets", 0.9)),
        ("Median", m.quantile(people, "assets", 0.5)),
        ("MPC", m.mpc(people)),
    ]


if __name__ == "__main__":
    slope = jax.jit(jax.jacfwd(lambda beta: [value for _, value in moments(beta)]))
    moves = np.linspace(-2.5e-4, 2.5e-4, 41)
    slopes = np.array([slope(0.98195 + move) for move in moves])
    fit = np.polynomial.polynomial.polyfit(moves, slopes, 2)
    scatter = np.std(slopes - np.polynomial.polynomial.polyval(moves, fit).T, axis=0) / np.abs(fit[0])
    print("| Moment | Scatter |\n|---|---|")
    for (name, _), share in zip(moments(0.98195), scatter, strict=True):
        print(f"| {name} | {100 * share:.2g}% |")
