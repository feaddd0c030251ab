"""A model that is built from the public stages alone, against a search over the nodes."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.stages import Axis, Branch, Consume, Forget, Logit, Markov, Period, Stage, Step, Switch

EARNINGS = np.array([0.7, 1.3])
TRANSITION = np.array([[0.8, 0.2], [0.1, 0.9]])
FALLING_ILL = np.array([[0.9, 0.1], [0.4, 0.6]])
OUTLAY = np.array([[0.0, 0.5], [0.1, 0.2]])  # by [insured, sick]
GRID = np.asarray(jh.grids.geometric(0.0, 12.0, 300))
SCALE = 0.02


class Bills(Stage):
    """Carries the present value of outlays round the period."""

    def needs(self, wanted):
        return wanted | {"bills"}

    def backward(self, later, space, inputs):
        bills = OUTLAY[:, :, None, None] + 0.8 * later["bills"]
        return Step({**later, "bills": bills}, variables={"bills": bills})


class Insurance(jh.StagedHousehold):
    """Picks whether to insure, and then learns whether it is sick."""

    household: jh.ConsumptionSaving

    def period(self):
        health = Axis("health", 2)
        stages = [
            Logit(Axis("insured", 2), 0.0, SCALE),
            Branch(Axis("sick", 2), FALLING_ILL[:, None, :, None, None]),
            Bills(),
            Forget("health"),
            Consume(self.household, additions={"transfer": -OUTLAY}),
            Forget("insured"),
            Switch("sick", health, jnp.eye(2)),
            Markov("state", self.chain),
        ]
        return Period([health, Axis("state", 2), Axis("assets", self.grid)], stages)


def means_by_search():
    """Axes are health `h`, insured `i`, sick `s`, state `e` and assets `a`."""
    outlay = OUTLAY[:, :, None, None]
    consumption = (1.02 * GRID + EARNINGS[:, None] - outlay)[..., None] - GRID
    utility = 1 - 1 / np.maximum(consumption, 1e-9)
    value = bills = np.zeros((2, 2, GRID.size))
    for step in range(150):
        future = 0.9 * (TRANSITION @ value)[None]
        if step % 10 == 0:
            saved = np.argmax(utility + future[..., None, :], axis=-1)
        worth = np.take_along_axis(utility, saved[..., None], -1)[..., 0] + np.take_along_axis(future, saved, -1)
        worth = np.einsum("hs,isea->hiea", FALLING_ILL, worth)
        value = SCALE * np.logaddexp.reduce(worth / SCALE, axis=1)
        split = np.einsum("hiea,hs->hisea", np.exp((worth - value[:, None]) / SCALE), FALLING_ILL)
        due = outlay + 0.8 * np.take_along_axis((TRANSITION @ bills)[None], saved, -1)
        bills = np.einsum("hisea,isea->hea", split, due)
    start = np.full(value.shape, 1 / value.size)
    insured, sick, state, _ = np.indices(saved.shape)
    for _ in range(300):
        mass = np.einsum("hea,hisea->isea", start, split)
        start = np.zeros_like(start)
        np.add.at(start, (sick, state, saved), mass)
        start = TRANSITION.T @ start
    means = {"assets": GRID, "insured": insured, "bills": due}
    return {name: np.sum(mass * x) for name, x in means.items()} | {"value": np.sum(start * value)}


def test_insurance_with_a_stage_of_its_own_is_that_of_a_search():
    saver = jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=jh.MarkovChain(EARNINGS, TRANSITION), grid=GRID)
    totals = jh.stationary(Insurance(saver), {"r": 0.02, "w": 1.0}).totals()
    for name, expected in means_by_search().items():
        assert_allclose(totals[name], expected, rtol=5e-4, err_msg=name)
