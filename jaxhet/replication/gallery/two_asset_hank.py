"""Auclert, Bardóczy, Rognlie and Straub (2021): a cut in rates with two assets."""

import numpy as np

import jaxhet as jh

SEQUENCE_JACOBIAN = {"Y": (0.00474832, 0.00494536), "C": (0.00165971, 0.00164369), "I": (0.00328729, 0.00326278)}
NAMES = {"Y": "Output", "C": "Consumption", "I": "Investment"}


def results() -> tuple[list, dict]:
    solved = jh.equilibrium(jh.models.two_asset_hank())
    rates = {"rstar": 0.0125 - 0.0025 * 0.61 ** np.arange(500)}
    paths = {"Linear": jh.transition(solved, rates, linear=True), "Nonlinear": jh.transition(solved, rates)}
    table = [["On impact, in percent of output", *(f"{kind}: sequence-jacobian, here" for kind in paths)]]
    panels = {}
    for name, title in NAMES.items():
        ours = {kind: 100 * (path.values[name] - solved.values[name]) for kind, path in paths.items()}
        pairs = zip(SEQUENCE_JACOBIAN[name], ours.values(), strict=True)
        table.append([title, *(f"{100 * theirs:.4f}, {x[0]:.4f}" for theirs, x in pairs)])
        panels[f"{title}, percent of output", "Quarter"] = {kind: (np.arange(15), x[:15]) for kind, x in ours.items()}
    return table, panels
