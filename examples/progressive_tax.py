"""Who gains from a more progressive tax? An annual Aiyagari economy whose government balances its budget at each date.

Earnings `y` leave `level * y^(1 - progressivity)` after tax, and interest is untaxed. Spending is fixed, and `level`
moves to pay for it. The reform is a surprise at date 0, and permanent.
"""

import dataclasses

import jax
import numpy as np

import jaxhet as jh

jax.config.update("jax_enable_x64", True)
m = jh.moments


class Worker(jh.OneAssetHousehold):
    beta: float
    gamma: float
    income: jh.MarkovChain
    grid: jax.Array

    def earnings(self, inputs):
        return inputs["w"] * self.income.states[:, None]

    def after_tax(self, inputs):
        return inputs["level"] * self.earnings(inputs) ** (1 - inputs["progressivity"])

    def endogenous_assets(self, expected_marginal_value, inputs):
        consumption = (self.beta * expected_marginal_value) ** (-1 / self.gamma)
        return (consumption + self.grid - self.after_tax(inputs)) / (1 + inputs["r"])

    def outcomes(self, savings, inputs):
        consumption = (1 + inputs["r"]) * self.grid + self.after_tax(inputs) - savings
        return {
            "consumption": consumption,
            "marginal_value": (1 + inputs["r"]) * consumption**-self.gamma,
            "utility": consumption ** (1 - self.gamma) / (1 - self.gamma),
            "tax": self.earnings(inputs) - self.after_tax(inputs),
        }


class Fiscal(jh.Economy):
    household: jh.Household
    progressivity: float
    spending: float
    alpha: float = 0.36
    delta: float = 0.08

    def guess(self):
        return {"K": 6.0, "level": 0.8}

    def firm(self, past):
        output = past["K"] ** self.alpha  # labour is one
        return {"Y": output, "r": self.alpha * output / past["K"] - self.delta, "w": (1 - self.alpha) * output}

    def inputs(self, past, now):
        firm = self.firm(past)
        return {"r": firm["r"], "w": firm["w"], "level": now["level"], "progressivity": self.progressivity}

    def conditions(self, past, now, future, totals):
        return {"capital": totals["savings"] - now["K"], "budget": totals["tax"] - self.spending}

    def report(self, past, now, future, totals):
        firm = self.firm(past)
        uses = totals["consumption"] + now["K"] - (1 - self.delta) * past["K"] + self.spending
        ratios = {"K/Y": now["K"] / firm["Y"], "G/Y": self.spending / firm["Y"]}
        return {**firm, **ratios, "goods_market": firm["Y"] - uses}


def calibrated(nodes=120, method=None):
    """The economy before the reform, with wealth of three years' output and spending of 18% of output."""
    income = jh.rouwenhorst(5, persistence=0.9, sd=0.6).levels()
    worker = Worker(beta=0.95, gamma=2.0, income=income, grid=jh.grids.geometric(0.0, 200.0, nodes))
    economy = Fiscal(worker, progressivity=0.1, spending=0.3)
    return jh.equilibrium(economy, method=method, free=["household.beta", "spending"], targets={"K/Y": 3, "G/Y": 0.18})


def reform(before, progressivity):
    """The new steady state, and the path to it."""
    economy = dataclasses.replace(before.economy, progressivity=progressivity)
    after = jh.equilibrium(economy, method=before.population.method)
    return after, jh.transition(before, final=after, horizon=150)


def gains(before, path):
    """At each state, the rise in consumption, for ever and without the reform, that is as good as the reform."""
    worker = before.economy.household
    old = m.discounted_sum(before.population, "utility", discount=worker.beta).expected
    new = m.discounted_sum(path.population(0), "utility", discount=worker.beta).expected
    return (new / old) ** (1 / (1 - worker.gamma)) - 1


def by_group(people, gain):
    """The mean gain and the share in favour, by income and wealth when the reform is announced."""
    state = np.arange(len(gain))[:, None]
    groups = {f"income state {k + 1}": state == k for k in range(len(gain))}
    for low, high in [(0, 0.2), (0.2, 0.5), (0.5, 0.9), (0.9, 1)]:
        groups[f"wealth {low:.0%} to {high:.0%}"] = m.rank_band(people, "assets", low, high)
    groups["everyone"] = None
    return {
        name: (m.mean(people, gain, where=group), m.mean(people, gain > 0, where=group))
        for name, group in groups.items()
    }


if __name__ == "__main__":
    before = calibrated()
    after, path = reform(before, progressivity=0.2)
    gain = gains(before, path)
    table = by_group(before.population, gain)

    print(f"Progressivity rises from 0.1 to 0.2, with beta = {before.economy.household.beta:.4f}\n")
    print(f"{'':20}{'before':>10}{'date 0':>10}{'after':>10}")
    for name in ("K", "r", "w", "level"):
        print(f"{name:20}{before.values[name]:10.4f}{path.values[name][0]:10.4f}{after.values[name]:10.4f}")
    print(f"\n{'':20}{'gain':>10}{'in favour':>10}")
    for name, (mean, share) in table.items():
        print(f"{name:20}{mean:10.2%}{share:10.0%}")
