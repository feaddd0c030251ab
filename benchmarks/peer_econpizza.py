"""The Krusell-Smith transition in econpizza. It sets JAX's options on import, so it runs in a process of its own.

Prints its best time in seconds, and the peak response of capital to a 1% rise in TFP, on 7 x 500 states.
"""

import tempfile
from pathlib import Path

import econpizza
import numpy as np
from timing import best_times

FUNCTIONS = """
import jax.numpy as jnp
from econpizza.utilities.interp import interpolate


def first_guess(grid, skills):
    return 1 / (0.1 * (grid + skills[:, None]))


def backward(expected, grid, skills, r, w, beta):
    cash = (1 + r) * grid + w * skills[:, None]
    savings = jnp.maximum(interpolate(1 / (beta * expected) + grid, cash, grid), 0)
    return (1 + r) / (cash - savings), savings, cash - savings
"""

MODEL = """
name: krusell_smith
functions_file: functions.py
definitions: |
    from jax.numpy import log
variables: [K, Z, r, w]
parameters: [alpha, delta, beta]
shocks: [e_z]
distributions:
  dist:
    skills: {type: exogenous_rouwenhorst, rho: 0.966, sigma: 0.5, n: 7}
    a: {type: endogenous_log, min: 0.0, max: 200, n: 500}
decisions:
  inputs: [WaPrime]
  calls: |
    Wa, a, c = backward(skills_transition @ WaPrime, a_grid, skills_grid, r, w, beta)
  outputs: [a, c]
aux_equations: |
    savings = jnp.sum(dist * a, axis=(0, 1))
equations:
    ~ K = savings
    ~ r = alpha * Z * KLag**(alpha - 1) - delta
    ~ w = (1 - alpha) * Z * KLag**alpha
    ~ Z = ZSS + 0.8 * (ZLag - ZSS) + e_z
steady_state:
    fixed_values: {alpha: 0.11, delta: 0.025, K: 3.14285714286, Z: 0.881646097521, r: 0.01, w: 0.89}
    init_guesses:
        beta: 0.98195
        WaPrime: first_guess(a_grid, skills_grid)
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "functions.py").write_text(FUNCTIONS)
        (Path(folder) / "model.yml").write_text(MODEL)
        model = econpizza.load(str(Path(folder) / "model.yml"), verbose=False)
        model.solve_stst(verbose=False)

        def path():
            return model.find_path(shock=("e_z", 0.00881646097521), horizon=300, verbose=False)[0]

        capital = np.asarray(path())[:, model["variables"].index("K")]
        print(*best_times(path, repeats=2), np.max(capital) - capital[0])
