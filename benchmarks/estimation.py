"""Effective draws per second of CPU time: NUTS in jaxhet beside random-walk Metropolis around sequence-jacobian.

Run: python benchmarks/estimation.py [shocks] [households] [--length 1]

Both sides sample one posterior, in the same unbounded coordinates: the HANK with sticky wages on 96 quarters of three
US series. Neither is charged for compilation, the search for the mode, or warm-up. Metropolis proposes from the
covariance of NUTS's draws, scaled to accept about a quarter of the time. It reuses the Jacobians when only shocks
change, and otherwise starts each steady state from the last one. Both sides predict the discount factor.

With household parameters, a chain of Metropolis long enough to diagnose would take an hour. So its mixing is measured
on Jacobians interpolated in those two parameters, and its cost on the chain's first proposals, solved in full.
"""

import argparse
import os
import time
from unittest import mock

# Idle threads spin, which would be charged as CPU time. So both sides get one core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
import sequence_jacobian as sj
from scipy import special
from sequence_jacobian.classes import FactoredJacobianDict
from sequence_jacobian.hetblocks import hh_sim
from statsmodels.datasets import macrodata

import jaxhet as jh
from jaxhet.estimation.result import diagnose

SHOCKS, SERIES, HORIZON = ("spending", "cost_push", "rstar"), ("Y", "pi", "i"), 200
DEFAULTS = {"gamma": 2.0, "sd": 0.5}
# NUTS's warm-up and draws, and the steps of Metropolis.
LENGTHS = {"shocks": (300, 2000, 30_000), "households": (60, 400, 25_000)}
TIMED = 100  # proposals that are solved in full, after 30 that train the prediction of beta
CHECKED = 40  # draws at which two log densities are compared


def us_data():
    raw = macrodata.load_pandas().data.query("1984 <= year <= 2007")
    output, dates = np.log(raw["realgdp"] / raw["pop"]), np.arange(len(raw))
    series = output - np.polyval(np.polyfit(dates, output, 1), dates), raw["infl"] / 400, raw["tbilrate"] / 400
    return {name: np.asarray(x - x.mean()) for name, x in zip(SERIES, series, strict=True)}


def priors_of(case):
    """Under looser ones, the data ask for more persistence and risk aversion than the horizon can hold."""
    priors = {f"sd {name}": jh.priors.inverse_gamma(0.005, 0.02) for name in SHOCKS}
    priors |= {f"rho {name}": jh.priors.beta(0.5, 0.1) for name in SHOCKS}
    households = {"gamma": jh.priors.gamma(2.0, 0.25), "sd": jh.priors.gamma(0.5, 0.05)}
    return priors | households if case == "households" else priors


def steady_state(gamma, sd, guess=None):
    economy = jh.models.sticky_wage_hank(gamma=gamma, sd=sd)
    return jh.equilibrium(economy, method=jh.Lottery(), free=["household.beta"], targets={"pi": 0}, guess=guess)


def quadratic_weights(centre, spread):
    """Six nodes, and from any point to the weights on them that interpolate by a quadratic."""

    def terms(x, y):
        return 1, x, y, x * x, x * y, y * y

    nodes = centre + spread * np.array([(0, 0), (-2, 0), (2, 0), (0, -2), (0, 2), (1.5, 1.5)])
    inverse = np.linalg.inv([terms(*node) for node in nodes])
    return nodes, lambda x, y: sum(term * row for term, row in zip(terms(x, y), inverse, strict=True))


def our_likelihood(data):
    nodes, weights = quadratic_weights(np.log([*DEFAULTS.values()]), 0.1)
    betas = np.array([steady_state(*np.exp(node)).economy.household.beta for node in nodes])
    solved = steady_state(**DEFAULTS)

    def likelihood(p):
        shocks = {name: jh.Shock(sd=p[f"sd {name}"], persistence=p[f"rho {name}"]) for name in SHOCKS}
        economy = solved
        if "gamma" in p:
            beta = weights(jnp.log(p["gamma"]), jnp.log(p["sd"])) @ betas
            economy = steady_state(p["gamma"], p["sd"], {"household.beta": beta})
        return jh.log_likelihood(economy, shocks, data, horizon=HORIZON)

    return likelihood


@sj.simple
def prices(Y, pi, i, B, tax_rate, repayment, bonds):
    r = (1 + i(-1)) / (1 + pi) - 1
    taxes = tax_rate * Y + repayment * (B(-1) - bonds)
    w = Y - taxes
    return r, taxes, w


@sj.simple
def conditions(A, Y, pi, i, B, r, taxes, spending, cost_push, rstar, eis, disutility, frisch, kappa, phi, smoothing):
    asset_market = A - B
    gap = (disutility * Y ** (1 / frisch) * (Y - spending) ** (1 / eis)).apply(np.log)
    phillips_curve = kappa * gap + pi(1) / (1 + r(1)) + cost_push - pi
    taylor_rule = smoothing * i(-1) + (1 - smoothing) * (rstar + phi * pi) - i
    budget = (1 + r) * B(-1) + spending - taxes - B
    return asset_market, phillips_curve, taylor_rule, budget


class Peer:
    """The same economy in sequence-jacobian, at its default tolerances."""

    UNKNOWNS, TARGETS = ("Y", "pi", "i", "B"), ("asset_market", "phillips_curve", "taylor_rule", "budget")

    def __init__(self, solved):
        economy = solved.economy
        names = "rstar phi smoothing kappa frisch cost_push spending tax_rate bonds repayment"
        self.numbers = {name: float(getattr(economy, name)) for name in names.split()}
        self.numbers |= {name: float(solved.values[name]) for name in (*self.UNKNOWNS, "r", "taxes")}
        self.numbers |= {"w": self.numbers["Y"] - self.numbers["taxes"], "a_grid": np.array(economy.household.grid)}
        self.household = hh_sim.hh.add_hetinputs([hh_sim.income])
        self.model = sj.create_model([prices, self.household, conditions])
        self.last = {}
        self.known, self.slope = [(*DEFAULTS.values(), float(economy.household.beta))], 300.0

    def jacobians(self, gamma, sd):
        steady = self.steady_state(gamma, sd)
        found = self.model.solve_jacobian(steady, [*self.UNKNOWNS], [*self.TARGETS], [*SHOCKS], [*SERIES], HORIZON)
        return np.array([[found[name][shock] for name in SERIES] for shock in SHOCKS])

    def predicted_beta(self, gamma, sd):
        """By a cubic through the steady states that were solved lately."""
        known = np.array(self.known[-200:])
        if len(known) < 20:
            return known[-1, 2]
        x, y = np.log(known[:, :2] / [gamma, sd]).T
        terms = np.stack([x**j * y**k for j in range(4) for k in range(4 - j)], axis=1)
        return np.linalg.lstsq(terms, known[:, 2])[0][0]

    def steady_state(self, gamma, sd):
        """The secant method on beta, until the log of assets is within 1e-5 of that of bonds."""
        states, _, transition = sj.grids.markov_rouwenhorst(0.966, sd, 7)
        given = self.numbers | {"e_grid": states, "Pi": transition, "eis": 1 / gamma}
        beta, before = self.predicted_beta(gamma, sd), None
        for _ in range(50):
            steady = self.household.steady_state(given | self.last | {"beta": beta})
            self.last = {name: steady.internals["hh"][name] for name in ("Va", "Dbeg")}
            if abs(gap := np.log(steady["A"] / given["bonds"])) < 1e-5:
                self.known.append((gamma, sd, beta))
                steady.update(
                    self.numbers | {"disutility": (1 - given["spending"]) ** -gamma, **dict.fromkeys(self.TARGETS, 0.0)}
                )
                return steady
            if before is not None:
                self.slope = (gap - before[1]) / (beta - before[0])
            before, beta = (beta, gap), min(beta - gap / self.slope, (beta + 1 / (1 + given["r"])) / 2)
        raise RuntimeError("The peer's steady state did not converge.")

    def responses(self, paths, gamma, sd):
        """To each shock's path alone, which costs less than the Jacobians of the whole economy."""
        steady, unknowns = self.steady_state(gamma, sd), [*self.UNKNOWNS]
        found = self.model.jacobian(steady, [*unknowns, *SHOCKS], [*self.TARGETS], HORIZON)
        markets = FactoredJacobianDict(found[[*self.TARGETS], unknowns], HORIZON)
        moved = [markets @ (found @ {shock: path}) for shock, path in zip(SHOCKS, paths, strict=True)]
        return np.array([[one[name] for name in SERIES] for one in moved])


def stored_responses(peer, draws):
    """From Jacobians found once: at the defaults, or as a quadratic in the logs of the two household parameters."""
    if draws.shape[1] == 6:
        jacobians = peer.jacobians(**DEFAULTS)
        return lambda paths: (jacobians @ paths[:, None, :, None])[..., 0]
    nodes, weights = quadratic_weights(draws[:, 6:].mean(axis=0), draws[:, 6:].std(axis=0))
    jacobians = np.array([peer.jacobians(*np.exp(node)) for node in nodes])
    return lambda paths, *x: np.tensordot(weights(*np.log(x)), jacobians @ paths[:, None, :, None], 1)[..., 0]


def peer_density(responses, priors, data):
    """The log posterior up to a constant, in logits of the persistences and logs of the rest, without JAX."""
    data = np.stack(list(data.values()), axis=1)
    sd, rho, *households = (priors[name] for name in priors if name in ("sd rstar", "rho rstar", *DEFAULTS))
    shape, scale, a, b = map(float, (sd.square_shape, sd.square_scale, rho.concentration1, rho.concentration0))
    shapes, rates = np.array([[one.concentration, one.rate] for one in households]).reshape(-1, 2).T

    def density(x):
        values = np.r_[np.exp(x[:3]), special.expit(x[3:6]), np.exp(x[6:])]
        prior = np.sum(-2 * shape * x[:3] - scale / values[:3] ** 2) + shapes @ x[6:] - rates @ values[6:]
        prior += np.sum(a * np.log(values[3:6]) + b * np.log1p(-values[3:6]))
        moved = responses(values[3:6, None] ** np.arange(HORIZON), *values[6:])
        return sj.estimation.log_likelihood(data, sj.estimation.all_covariances(moved.T, values[:3])) + prior

    return density


def metropolis(density, start, root, steps):
    """The chain, its proposals and the CPU seconds of a step."""
    generator, chain, proposals, value = np.random.default_rng(0), [start], [], density(start)
    began = time.process_time()
    for _ in range(steps):
        proposals.append(chain[-1] + root @ generator.normal(size=start.size))
        trial = density(proposals[-1])
        move = np.log(generator.uniform()) < trial - value
        value = trial if move else value
        chain.append(proposals[-1] if move else chain[-1])
    return np.array(chain[1:]), np.array(proposals), (time.process_time() - began) / steps


def nuts(likelihood, priors, warmup, draws):
    """The posterior, and the CPU seconds of its kept draws: the clock is read as each draw is reported."""
    clock, run_chains = [], jh.estimation.bayes.run_chains

    def timed(*arguments):
        return run_chains(*arguments[:-1], lambda done, note: clock.append(time.process_time()))

    with mock.patch.object(jh.estimation.bayes, "run_chains", timed):
        posterior = jh.estimate(likelihood, priors, draws=draws, chains=1, warmup=warmup, start={})
    return posterior, clock[-1] - clock[-1 - draws]


def sample(case, length):
    """NUTS's draws in the unbounded coordinates, their statistics, and their CPU seconds."""
    priors = priors_of(case)
    likelihood = our_likelihood(us_data())
    posterior, seconds = nuts(likelihood, priors, LENGTHS[case][0], round(length * LENGTHS[case][1]))
    position = jh.LogPosterior(likelihood, priors).position
    draws = np.asarray(jax.vmap(position)({name: x[0] for name, x in posterior.draws.items()}))
    return draws, {name: x[0] for name, x in posterior.statistics.items()}, seconds


def compare(case, length, ours, statistics, our_seconds):
    steps, priors, data = round(length * LENGTHS[case][2]), priors_of(case), us_data()
    our_rates = rates("NUTS", ours, our_seconds, statistics["n_steps"].sum())

    peer = Peer(steady_state(**DEFAULTS))
    theirs = peer_density(stored_responses(peer, ours), priors, data)
    root = 2.38 / np.sqrt(len(priors)) * np.linalg.cholesky(np.cov(ours.T))
    chain, proposals, step_seconds = metropolis(theirs, ours[-1], root, steps)
    if case == "households":
        interpolated, theirs = theirs, peer_density(peer.responses, priors, data)
        for x in proposals[:30]:
            theirs(x)
        began, timed = time.process_time(), proposals[30 : 30 + TIMED]
        for x in timed:
            theirs(x)
        step_seconds = (time.process_time() - began) / len(timed)
        errors = [interpolated(x) - theirs(x) for x in chain[:: -(-steps // CHECKED)]]
        print(f"Along the chain, interpolation moves the log density by {np.std(errors):.1g} (s.d.).")
    ratios = our_rates / rates("Metropolis", chain, steps * step_seconds, steps)

    gaps = np.array([theirs(x) for x in ours[-CHECKED:]]) - statistics["lp"][-CHECKED:]
    apart = np.max(np.abs(chain.mean(axis=0) - ours.mean(axis=0)) / ours.std(axis=0))
    print("Ratios: {:.1f} for the median parameter, {:.1f} for the worst, {:.1f} for variances.".format(*ratios))
    accepted, diverged = np.mean(chain == proposals), statistics["diverging"].sum()
    print(f"Metropolis accepted {accepted:.0%}; NUTS diverged {diverged} times.")
    print(f"The log densities differ by {gaps.std():.1g} (s.d.), and the means by at most {apart:.2f} s.d.", flush=True)


def rates(name, sample, seconds, evaluations):
    """Prints and returns the effective draws a second of the median parameter, the worst, and the median variance.

    NUTS's draws tend to alternate about the mean, which helps in estimating that and not in estimating a variance.
    """
    of_means, of_variances = (diagnose(x.T[:, None])[1] for x in (sample, (sample - sample.mean(axis=0)) ** 2))
    effective = np.array([np.median(of_means), np.min(of_means), np.median(of_variances)])
    print(
        f"{name}, {sample.shape[1]} parameters: {len(sample)} draws, {evaluations} evaluations of "
        f"{1000 * seconds / evaluations:.1f} ms. Effective draws of the median parameter, the worst and the median "
        f"variance: {', '.join(f'{x:.0f}' for x in effective)}, or "
        f"{', '.join(f'{x / seconds:.3g}' for x in effective)} a second.",
        flush=True,
    )
    return effective / seconds


if __name__ == "__main__":
    jh.setup(cache=False, compile="always")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(LENGTHS), help=" or ".join(LENGTHS))
    parser.add_argument("--length", type=float, default=1.0, help="multiplies the length of every chain")
    options = parser.parse_args()
    for case in options.cases:
        compare(case, options.length, *sample(case, options.length))
