"""Draws the README's figure, beside this file. Run: python docs/images/readme.py"""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxhet as jh
from jaxhet import plots


def solve(beta: float) -> jh.Equilibrium:
    return jh.equilibrium(jh.models.krusell_smith(beta=beta, productivity=0.88))


def wealth_gini(beta: float) -> jax.Array:
    return jh.moments.gini(solve(beta).population, "assets")


def main() -> None:
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3)

    betas, tangent = np.linspace(0.9, 0.99, 46), np.array([-0.009, 0.009])
    ginis, slopes = jax.jit(jax.vmap(jax.value_and_grad(wealth_gini)))(betas)
    left.plot(betas, ginis, label="46 equilibria, by vmap")
    for k in (5, 17, 29, 40):
        left.plot(betas[k] + tangent, ginis[k] + slopes[k] * tangent, "C1", label="Slopes, by grad" if k == 5 else None)
        left.plot(betas[k], ginis[k], "C1o")
    left.set(xlabel="Discount factor", ylabel="Wealth Gini", title="Exact derivatives")
    left.legend(frameon=False)

    solved = solve(0.98)
    plots.transition_matrix(solved.population, "consumption", horizon=20, ax=middle)
    middle.set(title="Mobility without simulation, %", xlabel="Percentile 20 quarters later")

    path = jh.transition(solved, {"productivity": 0.88 * (1 + 0.01 * 0.8 ** np.arange(300))})
    plots.responses(path, solved, ["Y", "C", "K"], periods=41, ax=right)
    right.set(title="A 1% rise in productivity", xlabel="Quarters after the shock")
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
