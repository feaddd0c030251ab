"""A credit crunch, after Guerrieri and Lorenzoni (2017)."""

import numpy as np

import jaxhet as jh


def results() -> tuple[list, dict]:
    old, new = (jh.equilibrium(jh.models.credit_crunch(limit=x)) for x in (-3.0, -2.0))
    path = jh.transition(old, {"household.limit": np.linspace(-3, -2, 7)[1:]}, final=new, horizon=200)
    rate = 400 * np.array([old.values["r"], *path.values["r"], new.values["r"]])
    output = 100 * (np.array([old.values["Y"], *path.values["Y"], new.values["Y"]]) / float(old.values["Y"]) - 1)
    series = {"Interest rate, percent a year": rate, "Output, percent from before": output}
    table = [["", "Before", "Lowest", "After"]]
    table += [[name, *(f"{y:.2f}" for y in (x[0], x.min(), x[-1]))] for name, x in series.items()]
    return table, {(name, "Quarter"): {name: (np.arange(-1, 30), x[:31])} for name, x in series.items()}
