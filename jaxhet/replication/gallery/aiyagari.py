"""Aiyagari (1994), Table II: the net return to capital, in percent."""

import itertools

import jax
import numpy as np

import jaxhet as jh

SD = (0.2, 0.4)
PERSISTENCE = (0.0, 0.3, 0.6, 0.9)
GAMMA = (1.0, 3.0, 5.0)
PUBLISHED = (
    ((4.1666, 4.1456, 4.0858), (4.1365, 4.0432, 3.9054), (4.0912, 3.8767, 3.5857), (3.9305, 3.2903, 2.5260)),
    ((4.0649, 3.7816, 3.4177), (3.9554, 3.4188, 2.8032), (3.7567, 2.7835, 1.8070), (3.3054, 1.2894, -0.3456)),
)


def interest_rate(sd: jax.Array, persistence: jax.Array, gamma: jax.Array) -> jax.Array:
    income = jh.tauchen(7, persistence=persistence, sd=sd, width=3).levels()
    household = jh.ConsumptionSaving(beta=0.96, gamma=gamma, income=income, grid=jh.grids.geometric(0.0, 500.0, 200))
    return 100 * jh.equilibrium(jh.Aiyagari(household, alpha=0.36, delta=0.08)).values["r"]


def results() -> tuple[list, dict]:
    cases = np.array(list(itertools.product(SD, PERSISTENCE, GAMMA)))
    rates = np.asarray(jax.jit(jax.vmap(interest_rate))(*cases.T)).reshape(2, 4, 3)  # all 24 in one batch
    table = [["s.d.", "Persistence", *(f"Risk aversion {x:g}: published, here" for x in GAMMA)]]
    for (i, sd), (j, persistence) in itertools.product(enumerate(SD), enumerate(PERSISTENCE)):
        pairs = zip(PUBLISHED[i][j], rates[i, j], strict=True)
        table.append([f"{sd:g}", f"{persistence:g}", *(f"{theirs:.2f}, {ours:.2f}" for theirs, ours in pairs)])
    lines = {"Here": (PERSISTENCE, rates[1, :, 1]), "Published": (PERSISTENCE, np.array(PUBLISHED)[1, :, 1])}
    return table, {("Risk aversion 3, s.d. 0.4", "Persistence"): lines}
