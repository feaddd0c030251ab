"""Monte Carlo panels: a check on the recursions, and the way to what they cannot give.

Households are drawn from the distribution itself, so there is no burn-in. Simulations work under `jit` and `vmap`, but
have no derivatives: their draws are discrete, so a pathwise derivative would miss most of the effect.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhet.core.limits import check_size
from jaxhet.core.parameters import Named, Tree, as_key, member, whole_number
from jaxhet.core.status import Check, SolveError, Status, require
from jaxhet.core.tracing import fresh
from jaxhet.distributions.kernels import Field
from jaxhet.distributions.permanent_income import INCOME, NORMALIZED, Variable
from jaxhet.distributions.population import Population
from jaxhet.distributions.process import CrossSection, Process, Source, at_each_date, process_of, read_from
from jaxhet.moments.simulation.panels import ByAgent, Estimate, Panel, over_batches
from jaxhet.moments.statistics.groups import Group, Where, conditional, kernels
from jaxhet.numerics.interpolation import locate, share_of_cell
from jaxhet.runtime.jit import filter_jit, full_precision
from jaxhet.stages.moves import Place, draw_column

Variables = Sequence[str] | Mapping[str, Variable] | None


def simulate(
    population: Source,
    *,
    key: PRNGKeyArray | int,
    agents: int,
    horizon: int = 0,
    variables: Variables = None,
    where: Where = None,
    off_grid: bool | None = None,
    deaths: bool = True,
) -> Panel:
    """`agents` households drawn from `population`, or from its group `where`, and followed for `horizon` periods.

    They move by the histogram's own chain, so the panel differs from the exact moments by sampling error alone. With
    `off_grid`, assets are continuous and policies are interpolated; a Pareto tail is always simulated that way.
    `variables` lists names, or maps new names to any variables, such as a group's weights. With `deaths=False`
    everyone lives to the last age. `key` is a JAX key or a seed. The panel takes `8 (horizon + 1) agents` bytes for
    each variable.
    """
    horizon = whole_number("horizon", horizon)
    agents = whole_number("agents", agents, least=1)
    group = Group(population, where, horizon)
    now = group.everyone
    check_size("agents x dates in a panel", agents * (horizon + 1))
    off_grid = now.extrapolated if off_grid is None else off_grid
    if off_grid and (not isinstance(now, Population) or now.decision.jumps is not None):
        raise SolveError("Only a population or one cohort can be simulated off the grid, since that needs its policy.")
    if now.extrapolated and not off_grid:
        raise SolveError("A Pareto tail lies above the grid, so it can only be simulated with off_grid=True.")
    wanted, levels = _wanted(now, variables, off_grid)

    def read(section: CrossSection) -> Mapping[str, Field]:
        return Named("variable", {name: read_from(section, group.process.own(x)) for name, x in wanted.items()})

    values = at_each_date(group.process, read, horizon + 1)
    mass, inhabited = conditional(group.mass)
    checks = group.checks + (_levels_exist(now, where) if levels else ())
    process, mass, values = _no_derivative((group.process, mass, values))
    design = _Design(agents, horizon, off_grid, deaths, levels)
    records, alive = _simulate(process, as_key(key), mass, values, design)
    return Panel(require(records, *checks, inhabited), alive)


def simulated_moment(
    statistic: Callable[[Panel], Any],
    population: Source,
    *,
    key: PRNGKeyArray | int,
    agents: int,
    batch_size: int = 100_000,
    **options: Any,
) -> Estimate:
    """The mean of `statistic` over independent panels of `agents` in all, with its standard error.

    There are at least 16 panels, none larger than `batch_size`, and one is held at a time. A statistic that is not a
    mean keeps the small-sample bias of one panel. `options` are those of `simulate`.
    """
    agents = whole_number("agents", agents, least=32)
    process = process_of(population)
    count = max(-(-agents // whole_number("batch_size", batch_size, least=2)), 16)

    def of_one_panel(key: PRNGKeyArray) -> Any:
        return statistic(simulate(process, key=key, agents=-(-agents // count), **options))

    return over_batches(of_one_panel, jax.random.split(as_key(key), count))


def _wanted(now: CrossSection, variables: Variables, off_grid: bool) -> tuple[dict[str, Variable], tuple[str, ...]]:
    """What to record under each name, and the names that are then multiplied by permanent income."""
    policy = now.policy
    scaled = {name.removeprefix(NORMALIZED): name for name in policy if name.startswith(NORMALIZED)}
    scaled = {**scaled, INCOME: 1.0} if now.has_permanent_income else {}
    if variables is None:
        levels_exist = bool(scaled) and now.household.mortality(now.inputs) is not None  # pyright: ignore
        variables = [*(name for name in policy if name != "marginal_value"), *(scaled if levels_exist else ())]
    variables = [variables] if isinstance(variables, str) else variables
    if not isinstance(variables, Mapping):
        if not all(isinstance(name, str) for name in variables):
            raise SolveError('Give a name to a variable that has none, as in variables={"poor": weights}.')
        variables = {name: name for name in variables}
    if not variables or {"agent", "date"} & set(variables):
        raise SolveError('Record at least one variable, and call none "agent" or "date".')
    if off_grid and any(map(callable, variables.values())):
        raise SolveError("Off the grid, record variables by name, and apply functions to the panel afterwards.")
    levels = tuple(name for name, x in variables.items() if isinstance(x, str) and x in scaled)
    return {name: scaled[x] if name in levels else x for name, x in variables.items()}, levels  # pyright: ignore


def _levels_exist(now: Any, where: Where) -> tuple[Check, ...]:
    if where is not None:
        raise SolveError("Levels are simulated from birth, for everyone. Record the group as a variable instead.")
    if now.whole_life is not None:
        late = "Levels are simulated from birth. Pass cohort(0), and a horizon that reaches the age you want."
        return (Check(now.whole_life.date == 0, Status.INVALID_INPUT, late),)
    message = (
        "Without death, permanent income has no stationary distribution to draw from. Record the normalised variables."
    )
    return (Check(now.survival() < 1, Status.NO_STATIONARY_DISTRIBUTION, message),)


@eqx.filter_custom_jvp
def _no_derivative(tree: Tree) -> Tree:
    return tree


@_no_derivative.def_jvp
@full_precision
def _refuse_derivative(primals: tuple, tangents: tuple) -> NoReturn:
    raise SolveError(
        "A simulation has no derivatives, because its draws are discrete. Differentiate the exact moment instead, or "
        "pass the population through jax.lax.stop_gradient."
    )


class _Design(NamedTuple):
    agents: int
    horizon: int
    off_grid: bool
    deaths: bool
    levels: tuple[str, ...]


class Agents(NamedTuple):
    """Simulated households, on the nodes or between them."""

    place: Place
    """The state; off the grid, that of the node below."""
    share_up: ByAgent | None
    """Off the grid, how far assets are from that node towards the next."""
    income: Any
    """Permanent income, or any other weight that each carries; None if none is followed."""

    @classmethod
    def between_nodes(cls, grid: Array, state: Place, assets: ByAgent, income: ByAgent | None) -> "Agents":
        cell = locate(grid, assets)
        return cls(state * grid.size + cell, share_of_cell(grid, assets, cell), income)

    def read(self, values: Field) -> ByAgent:
        low = values.ravel()[self.place]
        return low if self.share_up is None else low + self.share_up * (values.ravel()[self.place + 1] - low)


def _draw(key: PRNGKeyArray, mass: Field, now: Any, design: _Design) -> Agents:
    uniform, depth = jax.random.uniform(key, (2, design.agents), mass.dtype)
    place = draw_column(mass.reshape(1, -1), jnp.zeros(design.agents, jnp.int32), uniform)
    income = jnp.ones_like(uniform) if design.levels else None
    if not design.off_grid:
        return Agents(place, None, income)
    state, node = jnp.divmod(place, now.grid.size)
    assets = now.grid[node]
    if now.extrapolated:
        assets *= jnp.where(node == now.grid.size - 1, (1 - depth) ** -now.tail.inverse_exponent, 1)
    return Agents.between_nodes(now.grid, state, assets, income)


def _move(key: PRNGKeyArray, agents: Agents, kernel: Any, now: Any) -> Agents:
    if agents.share_up is None:
        agents = agents._replace(place=kernel.draw(key, agents.place))
    else:
        uniform = jax.random.uniform(key, agents.place.shape, now.grid.dtype)
        state = draw_column(kernel.motion.survivors().chain.transition, agents.place // now.grid.size, uniform)
        savings = now.household.draw_assets(jax.random.fold_in(key, 1), now.decision, agents.read)
        savings = jnp.clip(savings, now.grid[0], now.grid[-1] if now.method.top.truncates else None)
        agents = Agents.between_nodes(now.grid, state, savings, agents.income)
    if agents.income is None:
        return agents
    growth = jnp.broadcast_to(now.household.income_growth(), now.mass.shape)
    return agents._replace(income=agents.income * growth.ravel()[agents.place])


def _from_birth(key: PRNGKeyArray, now: Any, kernel: Any, design: _Design) -> Agents:
    """An exact draw of states and permanent incomes together: each age comes from its geometric law, and is lived."""
    at_birth, lifetime, life = jax.random.split(key, 3)
    death = jnp.broadcast_to(1 - now.survival(), now.mass.shape)
    agents = _draw(at_birth, now.mass if kernel.motion.births is None else kernel.motion.births / death, now, design)
    uniform = jax.random.uniform(lifetime, (design.agents,), death.dtype)
    risk = death.ravel()[agents.place]
    age = jnp.where(risk > 0, jnp.floor(jnp.log1p(-uniform) / jnp.log1p(-risk)), 0).astype(jnp.int32)

    def grow_older(period: Array, agents: Agents) -> Agents:
        older = _move(jax.random.fold_in(life, period), agents, kernel, now)
        return jax.tree.map(lambda new, old: jnp.where(period < age, new, old), older, agents)

    return jax.lax.fori_loop(0, jnp.max(age), grow_older, agents)


@fresh
@filter_jit
def _simulate(
    process: Process, key: PRNGKeyArray, mass: Field, values: Mapping[str, Float[Array, "dates ..."]], design: _Design
) -> tuple[Mapping[str, Array], Array]:
    first, later = jax.random.split(key)
    kernel_at = kernels(process)
    now = process.at(0)
    start = (
        _from_birth(first, now, kernel_at(jnp.int32(0)), design) if design.levels else _draw(first, mass, now, design)
    )

    def advance(state: tuple[Agents, Array], date: Array) -> tuple[tuple[Agents, Array], tuple]:
        agents, alive = state

        def step() -> tuple[Agents, Array]:
            kernel = kernel_at(date)
            fate, luck = jax.random.split(jax.random.fold_in(later, date))
            survival = jnp.broadcast_to(jnp.asarray(kernel.survival, mass.dtype), mass.shape).ravel()[agents.place]
            needed = jax.random.uniform(fate, survival.shape, survival.dtype) if design.deaths else 0
            return _move(luck, agents, kernel, process.at(date)), alive & (survival > needed)

        found = jax.tree.map(lambda x: agents.read(member(x, date)) + 0 * jnp.sum(mass), values)
        found.update({name: found[name] * agents.income for name in design.levels})
        return jax.lax.cond(date < design.horizon, step, lambda: state), (found, alive)

    dates = jnp.arange(design.horizon + 1, dtype=jnp.int32)
    return jax.lax.scan(advance, (start, jnp.ones(design.agents, bool)), dates)[1]
