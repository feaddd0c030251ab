"""Recursive preferences (Epstein and Zin 1989; Weil 1989)."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhet.chains import MarkovChain, ProductChain
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import Inputs, OverStates, one_number
from jaxhet.households.consumption_saving import ConsumptionSaving, crra_utility
from jaxhet.numerics.implicit import implicit


class EpsteinZin(ConsumptionSaving):
    """`V^(1 - rho) = (1 - beta) c^(1 - rho) + beta CE^(1 - rho)`, with `CE^(1 - gamma) = E V'^(1 - gamma)`.

    `gamma` is risk aversion, and `eis = 1 / rho` the elasticity of intertemporal substitution; at one, either is its
    logarithmic limit. `gamma = 1 / eis` gives `ConsumptionSaving`, whose budget, inputs and other arguments these are.
    It reports `"value"`, which is in units of consumption. `"marginal_value"` is `R c^-rho`.
    """

    eis: Float[Array, ""]

    def __init__(
        self,
        *,
        beta: ArrayLike | MarkovChain,
        gamma: ArrayLike,
        eis: ArrayLike,
        income: MarkovChain | ProductChain,
        grid: ArrayLike,
        returns: ArrayLike | MarkovChain | None = None,
        gross_returns: ArrayLike | MarkovChain | None = None,
        borrowing_spread: ArrayLike | None = None,
        floor: ArrayLike | None = None,
        limit: ArrayLike | None = None,
    ) -> None:
        budget = {"returns": returns, "gross_returns": gross_returns, "borrowing_spread": borrowing_spread}
        super().__init__(beta=beta, gamma=gamma, income=income, grid=grid, floor=floor, limit=limit, **budget)
        self.eis = one_number("eis", eis)

    @property
    def carries_value(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return True

    @property
    def inverse_eis(self) -> Float[Array, ""]:
        return 1 / self.eis

    def _weight(self) -> Array:
        """That of today's consumption, relative to its mean over the states. It is one unless `beta` varies."""
        beta = self.discount_factor()
        return (1 - beta) / (1 - jnp.mean(beta))

    def endogenous_assets(self, expected_marginal_value: OverStates, inputs: Inputs) -> OverStates:
        return super().endogenous_assets(expected_marginal_value / self._weight(), inputs)

    def outcomes(self, savings: OverStates, inputs: Inputs) -> dict[str, Array]:
        found = super().outcomes(savings, inputs)
        return {**found, "marginal_value": self._weight() * found["marginal_value"]}

    def slope_of_value(self, marginal_value: OverStates, value: OverStates) -> OverStates:
        """`V_a = (1 - beta) (V / c)^rho R`. The period before cannot form it, since its `beta` and `eis` may differ."""
        return marginal_value * self._per_unit(value)

    def _per_unit(self, value: OverStates) -> OverStates:
        logs = _within_range(jnp.log(value), self.inverse_eis)
        return (1 - jnp.mean(self.discount_factor())) * jnp.exp(self.inverse_eis * logs)

    def expectations(
        self, marginal_value: OverStates, value: OverStates, expect: Callable[[Array], Array]
    ) -> tuple[OverStates, OverStates]:
        """From next period's `V_a` and `V`: `E[(V' / CE)^-gamma V_a']` in the units of `"marginal_value"`, and `CE`."""
        expect = _given_survival(expect, value)
        log_value = jnp.log(value)
        center = jax.lax.stop_gradient(jnp.max(log_value, axis=0))
        relative = _within_range(log_value - center, self.gamma + self.inverse_eis)
        log_equivalent = _log_power_mean(relative, expect, 1 - self.gamma)
        slope = expect(jnp.exp(-self.gamma * relative) * marginal_value) * jnp.exp(self.gamma * log_equivalent)
        equivalent = jnp.exp(center + log_equivalent)
        return slope / self._per_unit(equivalent), equivalent

    def aggregate(self, outcomes: Mapping[str, Array], continuation: OverStates, inputs: Inputs) -> OverStates:
        beta = self.discount_factor()
        consumption = outcomes["consumption"]
        # With no future, which is where the solver starts, the value is consumption.
        ratio = jnp.log(jnp.where(continuation > 0, continuation, consumption) / consumption)
        logs = jnp.stack([jnp.zeros_like(ratio), _within_range(ratio, self.inverse_eis)])
        return consumption * jnp.exp(
            _log_power_mean(logs, lambda x: (1 - beta) * x[0] + beta * x[1], 1 - self.inverse_eis)
        )

    def weights_over_life(
        self, profile: Float[Array, " ages"] | None, survival: Float[Array, " ages"]
    ) -> Float[Array, " ages"]:
        """What takes the place of `beta` at each age: `1 - 1 / A`, where `A = 1 + beta survival A'`.

        `A` is the discounted length of the life that remains, so `V` stays in units of constant consumption. `beta` is
        this household's, unless it has a `profile`.
        """
        if isinstance(self.beta, MarkovChain) or self.beta.ndim or survival.ndim > 1:
            raise SolveError(
                "In a LifeCycle, EpsteinZin needs beta and survival to be the same in every state: otherwise the "
                "length of life is a risk of its own, which its certainty equivalent does not rank."
            )
        beta = self.beta if profile is None else profile
        weight = jnp.cumprod(jnp.append(1, (beta * survival)[:-1]).astype(survival.dtype))
        lasting = jax.lax.cumsum(weight, reverse=True)
        return jnp.append(lasting[1:] / lasting[:-1], jnp.finfo(weight.dtype).eps).astype(weight.dtype)

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        return (
            Check(self.eis > 0, Status.INVALID_INPUT, "eis must be positive; got {eis:g}.", eis=self.eis),
            Check(self.discount_factor() < 1, Status.INVALID_INPUT, "With recursive preferences beta must be below 1."),
            *super().checks(inputs),
        )

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """`beta R < 1` is not known to be the condition, so the top of the grid is left to show a failure."""
        return ()

    def limiting_mpc(self, inputs: Inputs) -> Float[Array, "states 1"]:
        """The rich have `V = b x` in cash `x`, and `c / x = (1 - beta)^eis b^(1 - eis)` (Gouin-Bonenfant and Toda
        2023). It is NaN if no such `b` is found."""
        column = jnp.ones((self.chain.size, 1), self.grid.dtype)
        beta = self.discount_factor() * column
        problem = (beta, self.gross_return(inputs) * column, self.chain, self.gamma, self.eis)
        fixed = jax.lax.stop_gradient(problem)

        def improve(_: int, log_slope: Array) -> Array:
            jacobian = jax.jacfwd(_rich_residual)(log_slope, fixed)[:, 0, :, 0]
            return log_slope - jnp.linalg.solve(jacobian, _rich_residual(log_slope, fixed))

        log_slope = jax.lax.fori_loop(0, 30, improve, jnp.log(1 - fixed[0]))
        found = jnp.max(jnp.abs(_rich_residual(log_slope, fixed))) < jnp.finfo(column.dtype).eps ** 0.6
        log_slope = implicit(_rich_residual, jnp.where(found, log_slope, jnp.nan), problem)
        return (1 - beta) ** self.eis * jnp.exp((1 - self.eis) * log_slope)


def _given_survival(expect: Callable[[Array], Array], like: OverStates) -> Callable[[Array], Array]:
    """Survival discounts through `weights_over_life`, so it is taken out of the certainty equivalent."""
    survival = expect(jnp.ones_like(like[:, :1]))
    return lambda x: expect(x) / survival


def _rich_residual(log_slope: Array, problem: tuple) -> Array:
    """`b^(eis - 1) = (1 - beta)^eis + beta^eis CE^(eis - 1)`, where `CE` is the certainty equivalent of `R' b'`."""
    beta, gross_return, chain, gamma, eis = problem
    log_equivalent = _log_power_mean(jnp.log(gross_return) + log_slope, chain.expect, 1 - gamma)
    logs = jnp.stack([jnp.log(1 - beta), jnp.log(beta) + log_equivalent])
    return log_slope - _log_power_mean(logs, lambda x: (1 - beta) * x[0] + beta * x[1], eis - 1)


def _within_range(logs: Array, power: Array) -> Array:
    """`logs`, cut where their exponential to that power would overflow, as at zero consumption."""
    most = 0.3 * jnp.log(jnp.finfo(logs.dtype).max) / jax.lax.stop_gradient(1 + power)
    return jnp.where(jnp.abs(logs) > most, jnp.sign(logs) * most, logs)


def _log_power_mean(logs: Array, mean: Callable[[Array], Array], power: Array) -> Array:
    """`log(mean(x^power)) / power` from the logs of `x`, smooth at a power of zero."""
    utility = mean(crra_utility(jnp.exp(logs), 1 - power))
    small = jnp.abs(power * utility) < 1e-3
    series = utility * jnp.polyval(1 / jnp.array([5.0, -4, 3, -2, 1], logs.dtype), jnp.where(small, power * utility, 0))
    return jnp.where(small, series, jnp.log(mean(jnp.exp(power * logs))) / jnp.where(small, 1, power))
