"""Global solutions with aggregate risk by the algorithm of Krusell and Smith (1998), as a check on perturbation.

Households forecast log capital by a polynomial in its present log, with one for each aggregate state. The distribution
is simulated by lotteries, the polynomials are fitted to the result, and that is repeated until they settle.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhet import models, moments
from jaxhet.core.status import SolveError, Status
from jaxhet.distributions import Lottery, Population
from jaxhet.distributions.passes import forward_pass
from jaxhet.economies import equilibrium
from jaxhet.stages.moves import Save

_CAPITAL_NODES = 7
_MOST_ROUNDS = 80


class GlobalSolution(NamedTuple):
    law: Float[np.ndarray, "aggregate_states degree+1"]
    """Of next period's log capital, highest power first."""
    capital: Float[np.ndarray, " t"]
    gini: Float[np.ndarray, " t"]


def krusell_smith_algorithm(
    people: Population,
    inputs: Callable[[Array, Array], dict[str, Array]],
    joint: Float[np.ndarray, "z e next_z next_e"],
    history: Int[np.ndarray, " t"],
    *,
    burn_in: int,
    degree: int = 1,
    spread: tuple[float, float] = (0.9, 1.1),
) -> GlobalSolution:
    """Starts from the stationary `people`. `inputs(capital, z)` gives their prices in the aggregate state `z`.

    Policies are polynomials in capital, over `spread` times its stationary level.
    """
    grid = people.grid
    level = float(moments.mean(people, "assets"))
    nodes = level * np.interp(np.cos(np.pi * np.arange(_CAPITAL_NODES) / (_CAPITAL_NODES - 1)), (-1, 1), spread)
    states = jnp.arange(len(joint))
    to_weights = np.linalg.inv(np.vander(10 * (nodes / level - 1)))

    def weights(capital: Array) -> Array:
        return (10 * (capital[..., None] / level - 1)) ** np.arange(_CAPITAL_NODES)[::-1] @ to_weights

    @functools.partial(jax.vmap, in_axes=(0, None, 0))
    @functools.partial(jax.vmap, in_axes=(0, 0, None))
    def decide(expected: Array, capital: Array, state: Array) -> tuple[Array, Array]:
        decision = people.household.backward(expected, inputs(capital, state), "linear")
        return decision.marginal_value, decision.savings

    @jax.jit
    def simulated(law: Array, marginal_value: Array) -> tuple[Array, Array, Array]:
        forecast = weights(jnp.exp(jax.vmap(jnp.polyval, (0, None))(law, np.log(nodes))))

        def earlier(_: int, later: tuple[Array, Array]) -> tuple[Array, Array]:
            return decide(jnp.einsum("zeyf,zkj,yjfa->zkea", joint, forecast, later[0]), jnp.asarray(nodes), states)

        marginal_value, savings = jax.lax.fori_loop(0, 500, earlier, (marginal_value, marginal_value))

        def advance(mass: Array, pair: Array) -> tuple[Array, tuple[Array, Array]]:
            held = jnp.sum(mass, axis=0)
            capital = held @ grid
            saved = Save.of([jnp.tensordot(weights(capital), savings[pair[0]], 1)], [grid]).push(mass)
            matrix = jnp.asarray(joint)[pair[0], :, pair[1]]
            gini = (held * grid) @ (2 * jnp.cumsum(held) - held - 1) / capital
            return (matrix / jnp.sum(matrix, axis=1, keepdims=True)).T @ saved, (capital, gini)

        return marginal_value, *forward_pass(advance, people.mass, jnp.stack([history[:-1], history[1:]], axis=1))[1]

    law = np.tile(np.pad([0.96, 0.04 * np.log(level)], (degree - 1, 0)), (len(joint), 1))
    marginal_value = jnp.broadcast_to(people.policy["marginal_value"], (len(joint), nodes.size, *people.mass.shape))
    for _ in range(_MOST_ROUNDS):
        marginal_value, *series = simulated(law, marginal_value)
        capital, gini = (np.asarray(x[burn_in:]) for x in series)
        now = history[burn_in:-2]
        logs = np.log(capital)
        fitted = np.stack([np.polyfit(logs[:-1][now == z], logs[1:][now == z], degree) for z in range(len(joint))])
        if max(np.max(np.abs(np.polyval(gap, logs))) for gap in fitted - law) < 1e-7:
            return GlobalSolution(fitted, capital, gini)
        law += 0.35 * (fitted - law)
    raise SolveError("The law of motion of capital did not settle.", Status.EQUILIBRIUM_NOT_CONVERGED)


def ergodic_moments() -> dict[str, tuple[float, float]]:
    """The mean and s.d. of capital and the Gini in `investment_risk`, in percent of their levels without risk.

    Depreciation has a mean-zero shock: a disaster of 0.078, in 0.4% of periods. The history has exactly that share and
    starts with its own end, so that the first-order effect of the draws on a mean is zero.
    """
    solved = equilibrium(models.investment_risk(nodes=500), method=Lottery())
    people = solved.population
    chance = 0.004

    def inputs(capital: Array, disaster: Array) -> dict[str, Array]:
        prices = solved.economy.inputs({"K": capital}, {})
        return prices | {"r": prices["r"] - 0.078 * (disaster - chance)}

    history = np.random.default_rng(0).permutation(np.arange(50_000) < chance * 50_000).astype(int)
    joint = np.einsum("z,y,ef->zeyf", np.ones(2), [1 - chance, chance], solved.economy.household.income.transition)
    history = np.concatenate([history[-3000:], history, history[:1]])
    found = krusell_smith_algorithm(people, inputs, joint, history, burn_in=3000, degree=2, spread=(0.75, 1.05))
    ratios = {"K": found.capital / solved.values["K"], "gini": found.gini / moments.gini(people, "assets")}
    return {name: (100 * float(x.mean() - 1), 100 * float(x.std())) for name, x in ratios.items()}
