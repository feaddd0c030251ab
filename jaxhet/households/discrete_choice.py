"""A discrete choice before saving, with extreme-value taste shocks or without."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhet.chains.long_run import reachable
from jaxhet.core.parameters import Numbers, as_float, get_parameter
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.households.base import Household, Inputs
from jaxhet.households.staged import StagedHousehold
from jaxhet.stages import Axis, Consume, Forget, Logit, Period, Switch
from jaxhet.stages.saver import Saver

_SAME_FOR_ALL = ("grid", "transition", "initial", "shares", "death", "newborn_assets")


class DiscreteChoice(StagedHousehold):
    """`household`, which first picks one of several options, such as whether to work.

    A period starts with a status, an exogenous state and assets. Option `d` is worth
    `v_d = max u + beta E V' - costs[status, d]`, plus an extreme-value shock of scale `s = taste_scale`. So
    `V = s log sum exp(v_d / s)`, and `d` is picked with probability `exp((v_d - V) / s)`. With `s = 0` the best is
    picked, and a tie goes to the first. A cost of `inf` forbids an option, and so does a budget that cannot pay for it.

    `next_status[d]` holds the probabilities of the next status after option `d`; by default it is `d` itself.
    `input_profiles` multiplies inputs, and `profiles` replaces parameters of the household by path. Each has an entry
    for each option, or for each `[status, option]`. Newborns have status 0.

    Policies and `mass` have the shape `(statuses, options, states, nodes)`, and `distribution` lacks the options. The
    variables `"status"`, `"option"`, `"probability"`, `"value"` (`V`) and `"effective_labor"` (efficiency times the
    profile of `w`) join the household's. A household of your own needs a field `beta` and the outcome `"utility"`.
    """

    household: Household
    taste_scale: Float[Array, ""]
    costs: Float[Array, "statuses options"]
    """Zero where an option is forbidden."""
    allowed: Bool[Array, "statuses options"]
    next_status: Float[Array, "options statuses"]
    input_profiles: dict[str, Float[Array, "*statuses options"]]
    profiles: dict[str, Float[Array, "..."]]
    by_status: tuple[str, ...] = eqx.field(static=True)
    """The profiles that have an axis of statuses."""

    def __init__(
        self,
        household: Household,
        *,
        taste_scale: ArrayLike,
        costs: Numbers,
        next_status: Numbers | None = None,
        input_profiles: Mapping[str, Numbers] | None = None,
        profiles: Mapping[str, Numbers] | None = None,
    ) -> None:
        self.household = household
        self.taste_scale = as_float(taste_scale)
        costs = jnp.atleast_2d(as_float(costs))
        if self.taste_scale.ndim or costs.ndim != 2 or costs.size == 0:
            raise SolveError("taste_scale must be one number, and costs a table with a row for each status.")
        statuses, options = costs.shape
        self.allowed = ~jnp.isposinf(costs)
        self.costs = jnp.where(self.allowed, costs, 0)
        if next_status is None and statuses not in (1, options):
            raise SolveError(f"With {statuses} statuses and {options} options, give next_status[option, status].")
        default = jnp.ones((options, 1), costs.dtype) if statuses == 1 else jnp.eye(options, dtype=costs.dtype)
        self.next_status = default if next_status is None else as_float(next_status)
        if self.next_status.shape != (options, statuses):
            raise SolveError(
                f"next_status[option, status] needs the shape {(options, statuses)}; got {self.next_status.shape}."
            )
        self.input_profiles, self.profiles = (
            {name: as_float(x) for name, x in (given or {}).items()} for given in (input_profiles, profiles)
        )
        for path in self.profiles:
            if path.split(".")[-1] in _SAME_FOR_ALL:
                raise SolveError(f"{path!r} must be the same for every option. Use next_status for what they change.")
        entries = dict.fromkeys(self.input_profiles, ()) | {p: get_parameter(household, p).shape for p in self.profiles}
        given = self.input_profiles | self.profiles
        self.by_status = tuple(name for name, x in given.items() if _has_statuses(name, x, costs.shape, entries[name]))

    def __check_init__(self) -> None:
        if not isinstance(self.household, Household) or not self.household.innermost.has_euler_equation:
            return
        self.refuse_unless_additive("DiscreteChoice")
        if self.household.state_axis:
            raise SolveError("DiscreteChoice cannot contain another. List each pair of their options as one option.")
        shared = [path for path in self.profiles if not path.startswith(self._path_to_saver)]
        if shared or "r_illiquid" in self.input_profiles.keys() & self.rates_of_return:
            raise SolveError(
                f"{min(shared, default='r_illiquid')!r} must be the same for every option. Profiles change the budget "
                "and the preferences of the one-asset household only."
            )

    @property
    def _path_to_saver(self) -> str:
        path = ""
        household = self.household
        while isinstance(household, StagedHousehold):
            path += "household."
            household = household.household
        return path

    def period(self) -> Period:
        inner = self.household.as_period()
        status, option = (
            Axis(name, size) for name, size in zip(("status", "option"), self.costs.shape[-2:], strict=True)
        )

        def payoff(points: Mapping[str, Array], _: Inputs) -> Array:
            return jnp.where(self.allowed, -self.costs, -jnp.inf)[points["status"], points["option"]]

        def by_option(consume: Consume) -> Consume:
            parameters = {path.removeprefix(self._path_to_saver): x for path, x in self._tables(self.profiles).items()}
            return dataclasses.replace(consume, scales=self._tables(self.input_profiles), parameters=parameters)

        saving = (inner.saving.with_innermost(by_option), *inner.closing)
        saving = (*saving, Forget("status")) if self.by_status else (Forget("status"), *saving)
        choice = Logit(option, payoff, self.taste_scale)
        stages = (choice, *inner.opening, *saving, Switch("option", status, self.next_status), inner.draw)
        return Period((status, *inner.space), stages)

    def _tables(self, profiles: Mapping[str, Array]) -> dict[str, Array]:
        """The profiles, all with an axis of statuses if any has one."""
        return {name: x[None] if self.by_status and name not in self.by_status else x for name, x in profiles.items()}

    def _options(self, inputs: Inputs) -> Saver:
        """The whole inner household under each option."""
        sizes = self.costs.shape[0 if self.by_status else 1 :]
        return Saver.over(
            sizes, self.household, inputs, self._tables(self.input_profiles), {}, self._tables(self.profiles)
        )

    def lottery_only(self) -> str:
        return "a discrete choice makes savings jump, and splits each CDF between the options"

    def stationarity_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """The household's own, under its least patient option; and that the statuses have one long run."""
        checks = self._options(inputs).stacked(lambda household, own: household.stationarity_checks(own))
        reaches = reachable(self.allowed.astype(self.costs.dtype) @ self.next_status)
        mortality = self.mortality(inputs)
        mortal = False if mortality is None else jnp.all(mortality.death > 0)
        message = (
            "Some status can never be left, or never be reached again, so in the long run everyone is absorbed and the "
            "distribution may depend on where they start. Put the household in a LifeCycle, or give it death=."
        )
        return (*map(_of_any, checks), Check(mortal | jnp.all(reaches), Status.NO_STATIONARY_DISTRIBUTION, message))

    def highest_rate(self) -> Float[Array, ""] | None:
        if "r" in self.input_profiles or self.household.highest_rate() is None:
            return None
        return jnp.max(self._options({}).stacked(lambda household, _: household.highest_rate()))


def _of_any(check: Check) -> Check:
    """One check from one for each option, which passes if any does."""
    return Check(jnp.any(check.passed), check.status, check.message, **{k: x[0] for k, x in check.values.items()})


def _has_statuses(name: str, profile: Array, table: tuple[int, ...], entry: tuple[int, ...]) -> bool:
    if profile.shape in (table[1:], (*table[1:], *entry)):
        return False
    if profile.shape in (table, (*table, *entry)):
        return True
    raise SolveError(
        f"The profile of {name!r} has shape {profile.shape}. Give an entry for each of the {table[1]} options, or for "
        f"each [status, option], {table}."
    )
