"""A cut in pensions from 60% to 35% of the wage."""

import numpy as np

import jaxhet as jh

SEPARATE_SOLVER = {0: 0.967220, 1: 0.981389, 3: 1.008214, 5: 1.030682, 10: 1.062184}


def results() -> tuple[list, dict]:
    old, new = (jh.equilibrium(jh.models.pensions(replacement=x), method=jh.Lottery()) for x in (0.6, 0.35))
    path = jh.transition(old, {"replacement": np.interp(np.arange(100), [1, 5], [0.6, 0.35])}, final=new)
    capital = path.values["K"]
    born, gain = jh.moments.cohort_gains(path, old)
    table = [["Date", "Capital, by a separate solver", "Capital, here"]]
    table += [[str(date), f"{theirs:.6f}", f"{capital[date]:.6f}"] for date, theirs in SEPARATE_SOLVER.items()]
    return table, {
        ("Capital", "Date"): {"Capital": (np.arange(25), capital[:25])},
        ("Gain, in percent of consumption", "Date of birth"): {"Gain": (born[:40], 100 * gain[:40])},
    }
