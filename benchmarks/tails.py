"""The cost of a Pareto tail, and the neutral measure beside two dimensions and HARK. Run: python benchmarks/tails.py

Times are warm, in float64, and the best of several alternating runs. HARK is the package `econ-ark`.
"""

import jax
import numpy as np
from timing import best_times

import jaxhet as jh
from jaxhet.replication.permanent_income import Scheme

# The perpetual-youth economy's equilibrium on grids refined until nothing moves. The return includes the annuity.
GROSS_RETURN, WAGE, CAPITAL, SURVIVAL = 1.00917510824, 2.69916968433, 54.4816928045, 1 - 0.00625
PRICES = {"r": GROSS_RETURN * SURVIVAL - 1, "w": WAGE}


def mean_savings(household, prices, method):
    """A function that solves the household and its distribution from a cold start."""
    solve = jax.jit(lambda household: jh.stationary(household, prices, method=method).totals()["savings"])
    return lambda: solve(household)


def mortal(states, nodes):
    income, grid = jh.rouwenhorst(states, persistence=0.9, sd=0.5).levels(), jh.grids.geometric(0.0, 1e4, nodes)
    return jh.ConsumptionSaving(beta=0.96, gamma=2.0, income=income, death=0.02, grid=grid)


def tail_rows():
    """(household, seconds with the tail, seconds with truncation on the same grid)."""
    cases = {
        "random_growth, 4 x 1000": (jh.models.random_growth().household, {}),
        "stochastic_beta, 6 x 500": (jh.models.stochastic_beta(nodes=500).household, {"r": 0.00966, "w": 2.387}),
        "perpetual_youth, 25 x 600": (jh.models.perpetual_youth().household, PRICES),
        "with death, 7 x 500": (mortal(7, 500), {"r": 0.055, "w": 1.0}),
        "with death, 3 x 200": (mortal(3, 200), {"r": 0.055, "w": 1.0}),
    }
    for name, (household, prices) in cases.items():
        runs = [mean_savings(household, prices, jh.Lottery(tail=tail)) for tail in ("pareto", "truncate")]
        assert all(np.isfinite(run()) for run in runs)
        yield name, *best_times(*runs)


def joint_rows():
    """(distribution, seconds, error in savings), for one policy and grid of the paper's, all in SciPy."""
    scheme = Scheme(jh.models.perpetual_youth())
    policy = scheme.policy(53.119620364)
    runs = {
        "neutral measure": lambda: scheme.distribution(policy) @ policy.savings,
        "31 points in permanent income": lambda: scheme.joint(policy, 31)[0],
        "101 points in permanent income": lambda: scheme.joint(policy, 101)[0],
    }
    exact = runs["neutral measure"]()
    for name, run in runs.items():
        yield name, *best_times(run, repeats=1), abs(run() / exact - 1)


def hark_savings(policy_nodes=30, nodes=300, top=2e4, cubic=True):
    """A function that solves the same household and its neutral distribution in HARK, in units of the wage.

    The grids are the cheapest that we found for an error under 1e-3. The policy has HARK's default tolerance.
    Its newborns all draw the mean transitory shock, which is part of its error here.
    """
    from HARK.ConsumptionSaving.ConsNewKeynesianModel import NewKeynesianConsumerType
    from HARK.distributions import DiscreteDistributionLabeled

    household = jh.models.perpetual_youth().household
    eps, eta = np.asarray(household.chain.states)[:, 1:].T
    probabilities = np.asarray(household.chain.stationary)
    objective, neutral = (
        DiscreteDistributionLabeled(weights, np.stack([eta, eps]), var_names=["PermShk", "TranShk"])
        for weights in (probabilities, probabilities * eta)
    )
    preferences = {"CRRA": 1.0, "DiscFac": 0.99 / SURVIVAL, "LivPrb": [SURVIVAL], "Rfree": [GROSS_RETURN]}
    grid = {"aXtraMax": top, "aXtraCount": policy_nodes, "aXtraNestFac": 2, "CubicBool": cubic}
    agent = NewKeynesianConsumerType(cycles=0, neutral_measure=True, quiet=True, **preferences, **grid)
    agent.define_distribution_grid(dist_mGrid=np.geomspace(1.5, top + 1, nodes) - 1)

    def solve():
        agent.IncShkDstn = [objective]
        agent.solve()
        agent.IncShkDstn = [neutral]
        agent.calc_transition_matrix()
        agent.calc_ergodic_dist()
        return WAGE * float(agent.aPol_Grid @ agent.vec_erg_dstn.ravel())

    return solve


def hark_row():
    """(our seconds, HARK's seconds, our error, HARK's error) in mean savings, with the model's defaults."""
    economy = jh.models.perpetual_youth()
    runs = mean_savings(economy.household, PRICES, economy.method), hark_savings()
    return *best_times(*runs, repeats=3), *(abs(float(run()) / CAPITAL - 1) for run in runs)


def main():
    print(f"{'A stationary solve':<32}{'tail, ms':>10}{'cut, ms':>10}{'added':>8}")
    for name, with_tail, cut in tail_rows():
        print(f"{name:<32}{1e3 * with_tail:>10.1f}{1e3 * cut:>10.1f}{with_tail / cut - 1:>8.0%}")
    print(f"\n{'The distribution alone':<32}{'ms':>10}{'error':>10}")
    for name, seconds, error in joint_rows():
        print(f"{name:<32}{1e3 * seconds:>10.1f}{error:>10.1e}")
    try:
        ours, theirs, our_error, their_error = hark_row()
    except ImportError:
        print("\nInstall econ-ark to compare with HARK.")
        return
    print(f"\n{'Policy and neutral distribution':<32}{'ms':>10}{'error':>10}")
    print(f"{'jaxhet':<32}{1e3 * ours:>10.1f}{our_error:>10.1e}")
    print(f"{'HARK':<32}{1e3 * theirs:>10.1f}{their_error:>10.1e}   {theirs / ours:.0f} times as long")


if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    main()
