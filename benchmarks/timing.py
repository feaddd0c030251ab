"""How benchmarks time their work."""

import time

import jax
import numpy as np


def best_times(*runs, repeats=7):
    """The shortest time of each run, taken in turn, after a first round that compiles."""
    times = np.empty((repeats + 1, len(runs)))
    for row in times:
        for side, run in enumerate(runs):
            start = time.perf_counter()
            jax.block_until_ready(run())
            row[side] = time.perf_counter() - start
    return times[1:].min(axis=0)
