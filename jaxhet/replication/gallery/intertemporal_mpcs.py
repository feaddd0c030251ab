"""Auclert, Rognlie and Straub (2024): intertemporal MPCs with one asset."""

import numpy as np

import jaxhet as jh

NORWAY = (0.51117, 0.18007, 0.10259, 0.05277, 0.02741, 0.03342)


def spending(grid: np.ndarray, method: jh.Method) -> np.ndarray:
    """The rise in consumption in each year, for a unit rise in everyone's income, in proportion, in year 0."""
    income = jh.rouwenhorst(11, persistence=0.91, sd=0.819 * 0.92).levels()
    household = jh.ConsumptionSaving(beta=0.8654697059, gamma=1.0, income=income, grid=grid)
    people = jh.stationary(household, {"r": 0.05, "w": 0.6126632157}, method=method)
    return np.asarray(jh.jacobians(people, ["w"], horizon=6, outputs=["consumption"])["consumption"]["w"][:, 0])


def results() -> tuple[list, dict]:
    theirs = np.expm1(np.expm1(np.linspace(0, np.log1p(np.log1p(1000)), 200)))
    columns = {
        "Norwegian data": np.array(NORWAY),
        "Lottery, the authors' grid": spending(theirs, jh.Lottery()),
        "Lottery, 5000 nodes": spending(np.asarray(jh.grids.geometric(0.0, 200.0, 5000)), jh.Lottery()),
        "DEGM, 200 nodes": spending(np.asarray(jh.grids.geometric(0.0, 200.0, 200)), jh.DEGM()),
    }
    table = [["Year", *columns], *([str(year), *(f"{x[year]:.5f}" for x in columns.values())] for year in range(6))]
    lines = {name: (np.arange(6), columns[name]) for name in ("DEGM, 200 nodes", "Norwegian data")}
    return table, {("Share of the income that is spent", "Year"): lines}
