"""Longitudinal moments and the solve behind them. Run: python benchmarks/longitudinal.py

The economies are those of Ocampo and Robinson (2023). Times are the best of several warm runs in float64.

Plain iteration is the paper's scheme under `jit`: EGM to a relative change of 1e-10 in consumption, and then the
lottery to an L1 change of 1e-11. The simulation has as many agents as a standard error of
0.1 point needs, which a pilot run measures. Memory is the peak of a new process, compilation included.
"""

import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times

import jaxhet as jh

m = jh.moments
AGE, HORIZON = 15, 15


def iterate(step, first, distance, tolerance):
    def advance(state):
        following = step(state[0])
        return following, distance(following, state[0])

    return jax.lax.while_loop(lambda state: state[1] > tolerance, advance, (first, jnp.inf))[0]


@jax.jit
def plain_iteration(household, prices):
    """Mean assets, by the textbook loops. The chains are applied one at a time, and the lottery is built once."""
    grid, chain = household.grid, household.chain
    gross_return, earnings = household.gross_return(prices), household.earnings(prices)
    cash = gross_return * grid + earnings

    def cell_and_share(knots, points):
        cell = jnp.clip(jnp.searchsorted(knots, points, side="right") - 1, 0, knots.size - 2)
        return cell, (points - knots[cell]) / (knots[cell + 1] - knots[cell])

    def egm(consumption):
        expected = chain.expect(gross_return * jnp.exp(-household.gamma * jnp.log(consumption)))
        chosen = jnp.exp(-jnp.log(household.beta * expected) / household.gamma)
        cell, share = jax.vmap(cell_and_share, (0, None))((chosen + grid - earnings) / gross_return, grid)
        return cash - jnp.maximum(grid[cell] + share * (grid[cell + 1] - grid[cell]), grid[0])

    consumption = iterate(egm, cash - grid[0], lambda new, old: jnp.max(jnp.abs(new / old - 1)), 1e-10)
    cell, share = cell_and_share(grid, jnp.clip(cash - consumption, grid[0], grid[-1]))
    rows = jnp.arange(chain.size)[:, None]

    def lottery(mass):
        return chain.push(
            jnp.zeros_like(mass).at[rows, cell].add((1 - share) * mass).at[rows, cell + 1].add(share * mass)
        )

    poor = jnp.zeros_like(cash).at[:, 0].set(chain.stationary)
    return jnp.sum(grid * iterate(lottery, poor, lambda new, old: jnp.sum(jnp.abs(new - old)), 1e-11))


def compare_solves():
    economy = jh.models.return_risk()
    runs = (
        lambda: m.mean(jh.equilibrium(economy).population, "assets"),
        lambda: plain_iteration(economy.household, economy.prices),
    )
    ours, plain = best_times(*runs, repeats=2)
    print("Infinite horizon, 77 x 1000 states")
    print(f"  jaxhet           {ours:8.3f} s   mean assets {runs[0]():.6f}")
    print(f"  plain iteration  {plain:8.3f} s   mean assets {runs[1]():.6f}   {plain / ours:.1f} times as long")


def persistence(people, horizon=HORIZON):
    return m.autocorrelation(people, "assets", horizon=horizon)


def cohort(nodes):
    return jh.equilibrium(jh.models.overlapping_generations(nodes=nodes)).population.cohort(AGE)


def compare_with_simulation():
    people, economy = cohort(1000), jh.models.overlapping_generations()
    options = {"horizon": HORIZON, "variables": ["assets"], "deaths": False}

    @jax.jit
    def sample(people, key):
        """One batch, with the correlation taken directly from its two dates."""
        assets = m.simulate(people, key=key, agents=50_000, **options).records["assets"]
        return jnp.corrcoef(assets[0], assets[-1])[0, 1]

    def simulated(batches):
        return jnp.array([sample(people, key) for key in jax.random.split(jax.random.key(batches), batches)])

    batches = int(np.ceil((np.std(simulated(100), ddof=1) / 0.001) ** 2))
    slow, solve = best_times(lambda: simulated(batches), lambda: jh.equilibrium(economy).values, repeats=2)
    print(f"Life cycle, 11 x 1000 states, solved in {solve:.3f} s. The autocorrelation of wealth from 35 to 50")
    print(f"  {50_000 * batches:,} agents  {slow:8.4f} s   {100 * simulated(batches).mean():.2f} +- 0.1")
    for name, run in (("exact, under jit", jax.jit(persistence)), ("exact, as called", persistence)):
        (fast,) = best_times(lambda run=run: run(people))
        print(f"  {name}  {fast:8.4f} s   {100 * run(people):.2f}   {slow / fast:.0f} times faster")


def show_scaling():
    print("Its cost under jit\n  nodes  horizon        ms   ns per state and period")
    compiled = jax.jit(persistence, static_argnums=1)
    for nodes, horizons in ((1000, (15, 30, 60)), (2000, (15,)), (4000, (15,))):
        people = cohort(nodes)
        for horizon in horizons:
            (seconds,) = best_times(lambda people=people, horizon=horizon: compiled(people, horizon))
            print(f"  {nodes:5}  {horizon:7}  {1e3 * seconds:8.2f}  {1e9 * seconds / (11 * nodes * horizon):8.1f}")


def show_memory():
    """Both economies on 5000 nodes, with the moments of the paper's two tables."""
    start = time.perf_counter()
    people = jh.equilibrium(jh.models.return_risk(nodes=5000)).population
    poorest = m.rank_band(people, "assets", 0.0, 0.2)
    results = (
        m.autocorrelation(people, "consumption", horizon=2, where=poorest),
        m.transitions(people, "assets", horizon=9, bins=10),
        persistence(cohort(5000)),
    )
    jax.block_until_ready(results)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(f"Both economies on 5000 nodes: {peak:.2f} GB at most, {time.perf_counter() - start:.0f} s with compilation")


if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    if sys.argv[1:] == ["memory"]:
        show_memory()
    else:
        # First, since a child's peak memory starts from its parent's.
        subprocess.run([sys.executable, __file__, "memory"], check=True)
        compare_solves()
        compare_with_simulation()
        show_scaling()
