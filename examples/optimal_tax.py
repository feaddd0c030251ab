"""Which path of an income tax is best? An annual Aiyagari economy in which the tax insures, but deters work and saving.

A flat tax on earnings and interest is paid back in equal transfers. At date 0 the government commits to a rate for each
of the next 100 years, after which the old rate returns. It maximises the mean lifetime utility of households,
transition included. One gradient gives the effect of all 100 rates.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jaxhet as jh

jax.config.update("jax_enable_x64", True)
DATES, HORIZON = 100, 170


class Worker(jh.OneAssetHousehold):
    """Utility is the log of consumption less the effort of work, so hours depend on the wage after tax alone."""

    beta: float
    frisch: float
    income: jh.MarkovChain
    grid: jax.Array

    def work(self, inputs):
        """Hours, income other than interest, and effort."""
        wage = inputs["net_wage"] * self.income.states[:, None]
        hours = wage**self.frisch
        return hours, wage * hours + inputs["transfer"], wage * hours / (1 + 1 / self.frisch)

    def endogenous_assets(self, expected_marginal_value, inputs):
        _, income, effort = self.work(inputs)
        consumption = effort + 1 / (self.beta * expected_marginal_value)
        return (consumption + self.grid - income) / (1 + inputs["r"])

    def outcomes(self, savings, inputs):
        hours, income, effort = self.work(inputs)
        consumption = (1 + inputs["r"]) * self.grid + income - savings
        return {
            "consumption": consumption,
            "marginal_value": (1 + inputs["r"]) / (consumption - effort),
            "utility": jnp.log(consumption - effort),
            "labor": jnp.broadcast_to(hours * self.income.states[:, None], savings.shape),
        }


class Redistribution(jh.Economy):
    household: jh.Household
    tax: float
    alpha: float = 0.36
    delta: float = 0.08

    def guess(self):
        return {"K": 5.5, "L": 1.1}

    def output(self, past, now):
        return past["K"] ** self.alpha * now["L"] ** (1 - self.alpha)

    def inputs(self, past, now):
        output, kept = self.output(past, now), 1 - self.tax
        return {
            "r": kept * (self.alpha * output / past["K"] - self.delta),
            "net_wage": kept * (1 - self.alpha) * output / now["L"],
            "transfer": self.tax * (output - self.delta * past["K"]),
        }

    def conditions(self, past, now, future, totals):
        return {"capital": totals["savings"] - now["K"], "labor": totals["labor"] - now["L"]}

    def report(self, past, now, future, totals):
        output = self.output(past, now)
        return {"Y": output, "goods_market": output - totals["consumption"] - now["K"] + (1 - self.delta) * past["K"]}


def status_quo():
    income = jh.rouwenhorst(5, persistence=0.9, sd=0.6).levels()
    worker = Worker(beta=0.95, frisch=0.5, income=income, grid=jh.grids.geometric(0.0, 200.0, 80))
    return jh.equilibrium(Redistribution(worker, tax=0.2))


def welfare(taxes, before):
    """The gain from `taxes`, and their path. A gain of 1 is worth 1% more consumption, net of effort, for ever."""
    path, beta = jh.transition(before, {"tax": taxes}, horizon=HORIZON), before.economy.household.beta
    rise = path.values["utility"] - before.population.totals()["utility"]
    return 100 * (1 - beta) * beta ** jnp.arange(HORIZON) @ rise, path.values


def maximise(evaluate, start, directions, tolerance=1e-4):
    """The best taxes of the form `start + directions @ x`, by L-BFGS. `evaluate` gives `welfare` and its gradient."""
    optimizer, x = optax.lbfgs(linesearch=None), jnp.zeros(directions.shape[1])
    state, update = optimizer.init(x), jax.jit(optimizer.update)
    for step in range(100):
        taxes = start + directions @ x
        (gain, _), gradient = evaluate(taxes)
        if not np.isfinite(gain):
            raise RuntimeError("These taxes have no equilibrium path. Call welfare with them to see why.")
        if np.max(np.abs(gradient @ directions)) < tolerance:
            return taxes, gain, step + 1
        change, state = update(-gradient @ directions, state, x)
        x = optax.apply_updates(x, change)
    raise RuntimeError("The search did not converge.")


def draw(rates, gains, flat, best, gain, capital):
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    axes[0].plot(100 * rates, gains, ".-", color="C1", label="One rate, on a grid")
    axes[0].axhline(gain, label="Best path")
    axes[0].set(xlabel="Tax rate, %", ylabel="Welfare gain, %")
    for taxes, path, label in zip((best, flat), capital, ("Best path", "Best single rate"), strict=True):
        axes[1].plot(100 * taxes, label=label)
        axes[2].plot(path)
    axes[1].set(xlabel="Year", ylabel="Tax rate, %")
    axes[2].set(xlabel="Year", ylabel="Capital")
    axes[0].set_ylim(top=1.3 * gain)
    for ax in axes[:2]:
        ax.legend(frameon=False)
    return figure


if __name__ == "__main__":
    before = status_quo()
    evaluate = jax.jit(jax.value_and_grad(lambda taxes: welfare(taxes, before), has_aux=True))

    rates = np.linspace(0.2, 0.44, 13)
    gains = np.array([evaluate(jnp.full(DATES, rate, float))[0][0] for rate in rates])
    flat, flat_gain, flat_steps = maximise(evaluate, jnp.full(DATES, 0.2, float), jnp.full((DATES, 1), 0.1))
    # Year t counts for beta^t. In these units welfare is about equally curved in every year's rate.
    units = 0.3 * before.economy.household.beta ** (-jnp.arange(DATES) / 2)
    best, gain, steps = maximise(evaluate, flat, jnp.diag(units), tolerance=5e-6)

    table = {
        "One rate, best of 13 on a grid": (f"{rates[gains.argmax()]:.1%}", gains.max()),
        "One rate, by gradients": (f"{flat[0]:.1%}", flat_gain),
        "A rate for each year": (f"{best[0]:.1%} at first, {best[50]:.1%} in year 50", gain),
    }
    for name, (rate, value) in table.items():
        print(f"{name:32}{rate:36}gain {value:.2f}%")
    print(f"The two searches took {flat_steps} and {steps} gradients. The figure is in optimal-tax.png.")
    capital = [evaluate(taxes)[0][1]["K"] for taxes in (best, flat)]
    draw(rates, gains, flat, best, gain, capital).savefig("optimal-tax.png", dpi=90)
