"""The participation model beside sequence-jacobian's stages. Run: python benchmarks/discrete_choice.py

Both sides use one scheme on one grid. The peer solves each option once, with its envelope compiled by Numba, at its
default tolerances. Its steady state is also timed at close ones, which bring its error near ours. Times are warm, and
the best of several alternating runs.
"""

import jax
import numba
import numpy as np
from sequence_jacobian.blocks.stage_block import StageBlock
from sequence_jacobian.blocks.support.stages import Continuous1D, ExogenousMaker, LogitChoice
from timing import best_times

import jaxhet as jh

PRICES = {"r": 0.02, "w": 1.0, "transfer": 0.3}
CLOSE = {"backward_tol": 1e-12, "forward_tol": 1e-13}
COSTS, NEXT_STATUS = np.array([[0.0, 1.4], [0.0, 0.8]]), np.array([[1.0, 0.0], [0.08, 0.92]])


def worker(taste_scale, nodes=400):
    income = jh.rouwenhorst(5, persistence=0.9, sd=0.5).levels()
    saver = jh.ConsumptionSaving(beta=0.96, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 60.0, nodes))
    profiles = {"w": [0, 1], "transfer": [1, 0]}
    return jh.DiscreteChoice(
        saver, taste_scale=taste_scale, costs=COSTS, next_status=NEXT_STATUS, input_profiles=profiles
    )


@numba.njit
def envelope(knots, later, cash, grid, gamma):
    """One sweep along each row's segments, which visits only the nodes that each covers."""
    savings, value, last = np.zeros_like(cash), np.full_like(cash, -np.inf), len(grid) - 2
    for row in range(len(cash)):
        node = 0
        while node <= last + 1 and cash[row, node] <= knots[row, 0]:
            value[row, node] = (cash[row, node] ** (1 - gamma) - 1) / (1 - gamma) + later[row, 0]
            node += 1
        for j in range(last + 1):
            low, high = knots[row, j], knots[row, j + 1]
            while node > 0 and cash[row, node - 1] >= low:
                node -= 1
            while high > low and node <= last + 1 and (cash[row, node] <= high or j == last):
                share = (cash[row, node] - low) / (high - low)
                saved = grid[j] + share * (grid[j + 1] - grid[j])
                worth = ((cash[row, node] - saved) ** (1 - gamma) - 1) / (1 - gamma)
                worth += later[row, j] + share * (later[row, j + 1] - later[row, j])
                if share >= 0 and worth > value[row, node]:
                    savings[row, node], value[row, node] = saved, worth
                node += 1
    return savings, value


def incomes(w, transfer, efficiency):
    y = np.stack([transfer + 0 * efficiency, w * efficiency])
    return y


def first_guess(y, a_grid, r, gamma, beta):
    spent = y[:, :, None] + 0.1 * a_grid
    V, Va = (spent ** (1 - gamma) - 1) / (1 - gamma) / (1 - beta), (1 + r) * spent**-gamma
    return V, Va


def saving(V, Va, a_grid, y, r, beta, gamma):
    cash = (1 + r) * a_grid + y[:, :, None]
    rows = (x.reshape(-1, len(a_grid)) for x in ((beta * Va) ** (-1 / gamma) + a_grid, beta * V, cash))
    a, V = (x.reshape(cash.shape) for x in envelope(*rows, a_grid, gamma))
    c = cash - a
    Va = (1 + r) * c**-gamma
    return V, Va, a, c


def flow_utility(costs):
    flow = -costs.T[:, :, None, None]
    return flow


def peer_of(household):
    stages = [
        ExogenousMaker("separation", 0, "status"),
        ExogenousMaker("Pi", 1, "income"),
        LogitChoice("V", "Va", 0, "taste_scale", f=flow_utility, name="work"),
        Continuous1D(["V", "Va"], "a", saving, name="saving"),
    ]
    saver = household.household
    arrays = {"a_grid": saver.grid, "efficiency": saver.income.states, "Pi": saver.income.transition}
    numbers = {"beta": 0.96, "gamma": 2.0, "taste_scale": float(household.taste_scale), **PRICES}
    calibration = {name: np.array(x) for name, x in arrays.items()} | numbers
    block = StageBlock(stages, backward_init=first_guess, hetinputs=[incomes], name="household")
    return block, calibration | {"costs": COSTS, "separation": NEXT_STATUS}


def show(work, times, gap):
    print(f"| {work} | {1e3 * times[0]:.0f} ms | {1e3 * times[1]:.0f} ms | {times[1] / times[0]:.1f} | {gap:.0e} |")


def compare(taste_scale):
    household = worker(taste_scale)
    block, calibration = peer_of(household)
    people, steady = jh.stationary(household, PRICES), block.steady_state(calibration)
    runs = (
        lambda: jh.stationary(household, PRICES).totals()["savings"],
        lambda: block.steady_state(calibration)["A"],
        lambda: block.steady_state(calibration, **CLOSE)["A"],
    )
    times, gaps = best_times(*runs), [abs(run() / runs[0]() - 1) for run in runs]
    show(f"Steady state, taste_scale {taste_scale}", times, gaps[1])
    show("The same, with the peer at close tolerances", times[::2], gaps[2])

    def ours():
        return jh.jacobians(people, list(PRICES), horizon=300, outputs=["savings", "consumption"])["savings"]["w"]

    def theirs():
        return block.jacobian(steady, inputs=list(PRICES), outputs=["A", "C"], T=300)["A"]["w"]

    gap = np.max(np.abs(ours() - theirs())) / np.max(np.abs(ours()))
    show(f"Jacobians, taste_scale {taste_scale}", best_times(ours, theirs), gap)


def step_time(nodes):
    household = worker(0.05, nodes)
    later = jh.stationary(household, PRICES).decision.carried
    step = jax.jit(lambda own, later: own.backward_step(later, PRICES, "linear").carried)
    memory = step.lower(household, later).compile().memory_analysis().temp_size_in_bytes
    (seconds,) = best_times(lambda: step(household, later))
    print(f"One step with folds on {nodes} nodes: {1e3 * seconds:.2f} ms, {memory / 1e6:.1f} MB")


if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    print("| Work | jaxhet | sequence-jacobian | Ratio | Gap between them |\n|---|---|---|---|---|")
    for scale in (0.3, 0.05):
        compare(scale)
    for count in (400, 4000):
        step_time(count)
