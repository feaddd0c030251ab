"""Perturbation around the steady state, to third order, and what the solution gives."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhet.core.display import progress_bar, table
from jaxhet.core.limits import check_size
from jaxhet.core.parameters import Named, as_float, as_key, flat, unflat, whole_number
from jaxhet.core.status import Check, SolveError, Status, is_concrete, raise_on_failure, require, unknown_name
from jaxhet.distributions import DEGM, Generations, Lottery, Method, Population
from jaxhet.distributions.methods.quintic_lottery import SmoothLottery
from jaxhet.dynamics.perturbation import pruning
from jaxhet.dynamics.perturbation.expansion import Expansion, expand
from jaxhet.dynamics.perturbation.state_space import StateSpace, state_space
from jaxhet.dynamics.shocks import Shock, check_shocks, normal_inverse_gaussian
from jaxhet.dynamics.timing import steady_state_of
from jaxhet.economies import Equilibrium, equilibrium
from jaxhet.economies.economy import Values, named
from jaxhet.economies.identities import Accounts
from jaxhet.runtime.jit import filter_jit

Draws = Literal["normal", "nig"]

# With more mass than this at the borrowing limit, the CDF has jumps that spoil its higher derivatives.
_NEGLIGIBLE_ATOM = 1e-3
_BURN_IN = 1000
_AUDITED_DATES = 20


class DecisionRule(eqx.Module):
    """The perturbation solution. Its paths and moments are those of the pruned system.

    Every result is a dict with the economy's values, the means of the households' variables, and the `outputs`.
    """

    solved: Equilibrium
    """The steady state that was expanded, which may have been solved again with another interpolant."""
    _system: StateSpace
    _expansion: Expansion
    _means: pruning.Means
    _leading_variance: Float[Array, "2 values"]

    @property
    def order(self) -> int:
        return 1 + (self._expansion.second is not None) + (self._expansion.third is not None)

    @property
    def steady_state(self) -> Values:
        """The levels without shocks and without risk."""
        return self._system.rest.values

    def response(self, shock: str, *, size: ArrayLike | None = None, horizon: int = 300, risk: bool = True) -> Values:
        """Level deviations after an innovation of `size` (by default one s.d.) at date 0.

        With `risk=False` this is the expansion of the perfect-foresight path from the steady state. With `risk=True`
        it is the generalised response: the expected path after that innovation, less the expected path after an
        innovation of zero, both from the ergodic mean of the state. The two differ from third order on.
        """
        column = self._column(shock)
        size = jnp.sqrt(self._expansion.variance[column]) if size is None else as_float(size)
        if size.ndim:
            raise SolveError("size must be one number. Use jax.vmap for several, or simulate for a path.")
        horizon = whole_number("horizon", horizon, least=1)
        innovations = jnp.zeros((horizon, len(self._system.shocks))).at[0, column].set(size)
        if risk:
            return self._named(pruning.generalised_response(self._expansion, innovations, self._means))
        return self._named(pruning.simulate(self._expansion, innovations, None).sum(axis=0))

    def simulate(
        self,
        periods: int | None = None,
        *,
        key: PRNGKeyArray | int | None = None,
        innovations: Draws | Mapping[str, ArrayLike] = "nig",
        risk: bool = True,
    ) -> Values:
        """Levels along one history, starting from the ergodic mean of the state.

        `innovations` is `"nig"` (normal-inverse Gaussian with each shock's third moment; normal if that is zero),
        `"normal"`, or a series for some of the shocks. Draws need `periods` and a `key` or seed. With `risk=False`
        households expect no further shocks, and the history starts from the steady state.
        """
        drawn = self._innovations(periods, key, innovations)
        deviations = pruning.simulate(self._expansion, drawn, self._means if risk else None).sum(axis=0)
        return self._named(flat(self.steady_state) + deviations)

    def ergodic_mean(self) -> Values:
        """Long-run mean levels, in closed form."""
        values = slice(self._system.entries_before("values"), self._system.entries_before("audited"))
        return self._named(flat(self.steady_state) + (self._means.second + self._means.third)[values])

    def ergodic_sd(self, *, periods: int = 20_000, key: PRNGKeyArray | int = 0, innovations: Draws = "nig") -> Values:
        """Long-run standard deviations.

        The terms of the variance that depend on the innovations' first three moments are exact. The small rest
        depends on higher moments, and is estimated from a simulation of `periods`.
        """
        variance, skew = self._leading_variance
        if self.order > 1:
            drawn = self._innovations(whole_number("periods", periods, least=2) + _BURN_IN, key, innovations)
            parts = pruning.simulate(self._expansion, drawn, self._means)[:, _BURN_IN:]
            parts -= parts.mean(axis=1, keepdims=True)
            rest = jnp.mean(parts[1:].sum(axis=0) ** 2 + 2 * parts[0] * parts[2:].sum(axis=0), axis=0)
            variance = jnp.maximum(variance + rest + (skew if innovations == "nig" else 0), 0)
        return self._named(jnp.sqrt(variance))

    def ergodic_distribution(self) -> Population:
        """The population whose distribution is the long-run mean of the distribution, in closed form.

        Its decisions are those at the long-run mean of prices and expectations. Its Gini, say, is that of households
        pooled over time, which is not the mean of the Gini: for that use `outputs` and `ergodic_mean`.
        """
        return _mean_population(self._system, self._means.second + self._means.third)

    def _column(self, shock: str) -> int:
        return Named("shock", {name: k for k, name in enumerate(self._system.shocks)})[shock]

    def _named(self, entries: Float[Array, "*dates values"]) -> Values:
        message = "The path is not finite: an innovation is NaN, or so large that the higher-order terms overflow."
        finite = Check(jnp.isfinite(entries), Status.EXPLOSIVE, message)
        return unflat(require(entries, finite), self.steady_state, "value")

    def _innovations(
        self, periods: int | None, key: PRNGKeyArray | int | None, innovations: Draws | Mapping[str, ArrayLike]
    ) -> Float[Array, "t shocks"]:
        variance = self._expansion.variance
        third_moment = self._expansion.third_moment
        if isinstance(innovations, Mapping):
            given = {self._column(name): series for name, series in named("shock", innovations).items()}
            shapes = {series.shape for series in given.values()} | (set() if periods is None else {(periods,)})
            if len(shapes) != 1 or len(min(shapes)) != 1 or min(shapes) == (0,):
                raise SolveError(f"Given innovations must be series of one length, `periods`; got the shapes {shapes}.")
            return jnp.stack([given.get(k, jnp.zeros(min(shapes))) for k in range(len(variance))], axis=1)
        if not isinstance(innovations, str):
            raise TypeError('Give innovations by the name of their shock, as in innovations={"delta": series}.')
        if innovations not in ("normal", "nig"):
            raise SolveError(unknown_name("kind of innovations", innovations, ("normal", "nig")))
        if key is None or periods is None:
            raise SolveError("To draw innovations give both periods and key, as in simulate(1000, key=0).")
        skew = third_moment if innovations == "nig" else jnp.zeros_like(third_moment)
        return normal_inverse_gaussian(as_key(key), whole_number("periods", periods, least=1), variance, skew)

    def __repr__(self) -> str:
        title = f"Decision rule of order {self.order} for {type(self.solved.economy).__name__}"
        if not is_concrete(self):
            return f"{title} (traced)"
        sections = {
            "Shocks' s.d.": zip(self._system.shocks, np.sqrt(self._expansion.variance), strict=True),
            "Steady state": self.steady_state.items(),
            "Ergodic mean": self.ergodic_mean().items() if self.order > 1 else (),
        }
        return table(title, sections)


@filter_jit
def _mean_population(system: StateSpace, deviations: Float[Array, " n"]) -> Population:
    return system.steady.mean_population(system.population(deviations))


def perturb(
    solved: Equilibrium,
    shocks: Mapping[str, Shock],
    *,
    order: int = 1,
    outputs: Mapping[str, Callable[[Population], ArrayLike]] | None = None,
    method: Method | None = None,
    tolerance: float = 1e-4,
    progress: bool | None = None,
) -> DecisionRule:
    """Expands the economy with aggregate risk around its steady state, to `order` 1, 2 or 3.

    Each of `shocks` adds to the parameter that names it. `outputs` are further functions of the population to
    follow, such as `{"gini": lambda people: moments.gini(people, "assets")}`.

    Order `k` differentiates the interpolant `k` times. So above first order a `DEGM` steady state is solved again
    with quintics, unless `method` says what to use. Lotteries are kept, with a warning. The higher-order terms are
    computed on the directions in which shocks move the distribution by more than a relative `tolerance`.

    Time grows with the cube of the number of household states. `perturb` needs concrete values, because the number
    of directions depends on them, and raises `SolveError` unless there is exactly one stable solution. The rule's
    own methods work under `jit`, `vmap` and derivatives. Progress is shown on a terminal, or as `progress` says.
    """
    if not isinstance(solved, Equilibrium):
        raise TypeError(
            f"Expected the result of equilibrium(); got {type(solved).__name__}. For a household at given prices, use "
            "equilibrium(FixedPrices(household, prices))."
        )
    check_shocks(shocks)
    if not is_concrete((solved, shocks)):
        raise SolveError(
            "perturb cannot run under jit, vmap or a derivative. First-order results can: use jacobians, "
            "transition(linear=True), autocovariances or log_likelihood."
        )
    if isinstance(order, bool) or order not in (1, 2, 3):
        raise SolveError(f"order must be 1, 2 or 3; got {order!r}.")
    if not 0 < tolerance < 1:
        raise SolveError(f"tolerance must lie between 0 and 1; got {tolerance!r}.")
    raise_on_failure(solved.checks)
    if isinstance(solved.population, Generations):
        raise SolveError(
            "perturb cannot take a LifeCycle, which has a distribution for every age. Use jacobians, transition and "
            "the likelihood, which work in sequence space."
        )
    if solved.population is not None:
        check_size("states x nodes in a perturbation", math.prod(solved.population.household.shape))
    steady_state_of(solved).shifted(shocks, jnp.zeros(len(shocks)))  # a bad name should fail before any long work
    if (people := solved.population) is not None and people.decision.carried is not None:
        raise SolveError(
            f"perturb cannot take this {type(people.household).__name__}, which carries more than a marginal value "
            "between periods. Use jacobians, transition and the likelihood, which work in sequence space."
        )

    with progress_bar("Perturbation", None, progress) as report:
        report(0, "steady state")
        solved = _with_method(solved, order, method)
        persistence = Named("shock", {name: shock.persistence for name, shock in shocks.items()})
        system, accounts, checks = state_space(steady_state_of(solved), persistence, Named("output", outputs or {}))
        raise_on_failure(checks)
        expansion = expand(system, shocks.values(), order, tolerance, lambda stage: report(0, stage))
        if accounts is not None:
            audited = pruning.first_rows(expansion, system.entries_before("later_marginal_value"))
            _audit(system, audited, accounts, tolerance)
        report(0, "ergodic moments")
        means = pruning.ergodic_means(expansion)
        expansion = pruning.first_rows(expansion, system.entries_before("audited"))
        variance = pruning.leading_variance(expansion)
    return DecisionRule(solved, system, *jax.device_put((expansion, means, variance)))


def _audit(system: StateSpace, expansion: Expansion, accounts: Accounts, tolerance: float) -> None:
    """Raises if an identity responds to a shock. Terms above first order are only as accurate as their compression."""
    for column, name in enumerate(system.shocks):
        size = np.sqrt(expansion.variance[column])
        innovations = jnp.zeros((_AUDITED_DATES, len(system.shocks))).at[0, column].set(size)
        parts = np.asarray(pruning.simulate(expansion, innovations, None))
        for order, part in enumerate(parts):
            values, audited = np.split(part, [flat(system.rest.values).size], axis=1)
            if order:  # no more than a share of the largest term of this order
                audited = np.where(np.abs(audited) > max(100 * tolerance, 1e-2) * np.max(np.abs(values)), audited, 0)
            raise_on_failure(system.steady.response_checks(accounts, name, jnp.asarray(audited), size))


def _with_method(solved: Equilibrium, order: int, method: Method | None) -> Equilibrium:
    """The steady state under `method`, which by default is one whose derivatives are accurate at this order."""
    people = solved.population
    if people is None:
        return solved
    if method is None and order > 1 and people.method.keeps_cdf:
        smooth = np.sum(np.asarray(people.distribution)[:, 0]) < _NEGLIGIBLE_ATOM
        tail = people.method.tail
        method = DEGM(interpolation="quintic", tail=tail) if smooth else SmoothLottery(tail=tail)
        if people.decision.flats is not None:  # quintics would reach across the limit
            method = Lottery(tail=tail)
    if order > 1 and (method or people.method).is_markov:
        warnings.warn(
            f"Lotteries are linear in the policy, so they miss part of order {order} however fine the grid. Solve the "
            "steady state with method=DEGM(), on a grid that starts at the limit, unless you want that comparison.",
            stacklevel=3,
        )
    if method is None or eqx.tree_equal(method, people.method):
        return solved
    solved = equilibrium(solved.economy, method=method, guess=solved.unknowns, throw=False)
    raise_on_failure(solved.checks)
    return solved
