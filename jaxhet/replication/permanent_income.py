"""Harmenberg (2021), "Aggregating heterogeneous-agent models with permanent income shocks": its tables and figures."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhet import models
from jaxhet.core.parameters import Named
from jaxhet.distributions import Lottery, Population
from jaxhet.economies import Aiyagari, equilibrium
from jaxhet.households import Decision
from jaxhet.moments import Estimate, mean, time_average
from jaxhet.replication.harmenberg_scheme import CASH, Policy, Scheme
from jaxhet.replication.report import figure, print_table


def consumption_at(people: Population, cash: np.ndarray) -> np.ndarray:
    """Normalised consumption at normalised cash on hand, which is all that it depends on when shocks are iid."""
    consumption = np.asarray(people.policy["normalized_consumption"]).ravel()
    held = consumption + np.asarray(people.policy["normalized_savings"]).ravel()
    order = np.argsort(held)
    return np.interp(cash, np.append(0, held[order]), np.append(0, consumption[order]))


def monte_carlo(economy: Aiyagari, policy: Policy) -> list[Estimate]:
    """Table 1: savings under the paper's policy, by 100 histories under the objective and the neutral measure.

    The paper counts no savings in the period of death, so its means are `1 - death` times capital. So are these.
    """
    household = economy.household
    survival = 1 - economy.household.death
    inputs = Named("input", {"r": policy.gross_return * survival - 1, "w": jnp.asarray(policy.wage)})
    cash = household.gross_return(inputs) * household.grid + household.earnings(inputs)
    savings = cash - jnp.interp(cash, CASH, policy.consumption)
    decision = Decision(savings, *household.outcomes_at(savings, inputs))
    people = Population(household, inputs, Lottery(tail="truncate"), decision, coefficients=0 * savings)
    estimates = (time_average(people, "savings", key=jax.random.key(0), periods=1_000_000, power=p) for p in (0, 1))
    return [Estimate(survival * value, survival * error) for value, error in estimates]


def run(out: pathlib.Path) -> None:
    economy = models.perpetual_youth()
    scheme = Scheme(economy)
    solved = equilibrium(economy)
    capital = scheme.capital()
    policy = scheme.policy(capital)
    people = solved.population
    print_table(
        "The equilibrium",
        ("", "published", "paper's scheme", "perpetual_youth()"),
        [
            ("K", 53.12, capital, solved.values["K"]),
            ("R, with the annuity", 1.00965, policy.gross_return, (1 + solved.values["r"]) / (1 - scheme.death)),
            ("w", 2.67369, policy.wage, solved.values["w"]),
        ],
        "The paper's grid ends at 400, which lowers K by 2.5%. Its printed prices belong to K = 53.07.",
    )
    joint = [scheme.joint(policy, points) for points in (31, 101)]
    neutral = scheme.distribution(policy)
    print_table(
        "Table 2. Aggregate savings without simulation",
        ("", "published", "computed", "mean permanent income"),
        [
            ("31 points in permanent income", 50.86, *joint[0]),
            ("101 points in permanent income", 53.11, *joint[1]),
            ("Neutral measure", 53.12, neutral @ policy.savings, neutral.sum()),
        ],
    )
    _figures(scheme, policy, people, out)
    youth = _propositions(people)
    buffer = _propositions(equilibrium(models.buffer_stock()).population)
    rows = zip(youth, youth.values(), buffer.values(), strict=True)
    print_table("The propositions and the covariance identity", ("", "perpetual_youth()", "buffer_stock()"), rows)
    objective, weighted = monte_carlo(economy, policy)
    print_table(
        "Table 1. Aggregate savings from 100 histories of 1,000,000 periods",
        ("", "published", "computed"),
        [
            ("Objective measure: mean", 52.94, objective.value),
            ("  standard error", 0.15, objective.standard_error),
            ("Neutral measure: mean", 52.85, weighted.value),
            ("  standard error", 0.06, weighted.standard_error),
            ("Ratio of the standard errors", 2.40, objective.standard_error / weighted.standard_error),
        ],
        f"Both estimate (1 - death) K = {(1 - scheme.death) * capital:.2f}. The draws differ from the paper's.",
    )


def _figures(scheme: Scheme, policy: Policy, people: Population, out: pathlib.Path) -> None:
    shown = CASH < 150
    with figure(out / "figure-1.png", "Figure 1. Cash on hand under the two measures") as [ax]:
        for power, label in ((0, "Households"), (1, "Weighted by permanent income")):
            ax.plot(CASH[shown], (scheme.distribution(policy, power) / np.gradient(CASH))[shown], label=label)
        ax.set(xlabel="Cash on hand / permanent income", ylabel="Density")
    with figure(out / "figure-a3.png", "Figure A.3. Consumption in equilibrium", 1, 2) as axes:
        for ax, shown in zip(axes, (CASH < 30, CASH > 0), strict=True):
            ax.plot(CASH[shown], policy.consumption[shown], label="The paper's scheme")
            ax.plot(CASH[shown], consumption_at(people, CASH[shown]), "--", label="perpetual_youth()")
            ax.set(xlabel="Cash on hand / permanent income", ylabel="Consumption / permanent income")


def _propositions(people: Population) -> dict[str, Array]:
    heads = people.by_head()
    margin = people.household.margin  # pyright: ignore[reportAttributeAccessIssue]
    return {
        "Existence margin, households": margin(people.inputs, power=0),
        "Existence margin, neutral measure": margin(people.inputs, power=1),
        "Tail exponent, households": heads.tail.exponent,
        "Tail exponent, neutral measure": people.tail.exponent,
        "Mean normalised savings": mean(heads, "normalized_savings"),
        "Aggregate savings": mean(people, "savings"),
        "Cov(normalised consumption, P)": mean(people, "consumption") - mean(heads, "normalized_consumption"),
    }
