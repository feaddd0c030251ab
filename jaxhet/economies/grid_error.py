"""The error that the grid leaves in a moment, found by solving again far more accurately."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhet.core.parameters import Named
from jaxhet.core.status import SolveError, Status, raise_on_failure
from jaxhet.distributions import Generations, Lottery, Population, stationary
from jaxhet.distributions.stationary import checked_method
from jaxhet.economies.equilibrium import Equilibrium, equilibrium
from jaxhet.moments import gini, mean, top_share

Solved = TypeVar("Solved", Equilibrium, Population, Generations)

_FINE_CELLS = 1500
_HIGHER_TOP = 16


def grid_error(
    solved: Equilibrium | Population | Generations, moments: Mapping[str, Callable[[Any], ArrayLike]] | None = None
) -> Mapping[str, Array]:
    """The size of each moment's error from the grid, in the moment's own units.

    `moments` are functions of a population, by name. By default they are `"mean_assets"`, `"gini_assets"` and
    `"top10_assets"`, of which the last two are left out if mean assets are not positive.

    The model is solved again by `DEGM()`, with every cell cut into at least four and about 1,500 cells in all, and
    the error is the distance between the two answers. An equilibrium finds its prices again, at the same parameters.
    The top of the grid stays where it is, since the solver checks that by itself. A Pareto tail keeps its lotteries,
    and its top is raised sixteenfold. A household that needs `Lottery()` keeps that too. With two assets, every cell of
    both grids and of the multipliers is cut in four, which makes sixteen times the states.
    """
    if moments is not None and not (isinstance(moments, Mapping) and all(map(callable, moments.values()))):
        raise TypeError('moments must be a dict of functions, such as {"gini": lambda p: moments.gini(p, "assets")}.')
    both = _people_of(solved), _people_of(on_finer_grid(cast(Any, solved)))

    def error(moment: Callable[[Any], ArrayLike]) -> Array:
        return jnp.abs(jnp.subtract(*(moment(people) for people in both)))

    if moments is not None:
        return Named("moment", {name: error(moment) for name, moment in moments.items()})
    assets = "assets" if "assets" in both[0].policy else "normalized_assets"
    errors = {"mean_assets": error(lambda people: mean(people, "assets"))}
    with contextlib.suppress(SolveError):
        errors[f"gini_{assets}"] = error(lambda people: gini(people, assets))
        errors[f"top10_{assets}"] = error(lambda people: top_share(people, assets, 0.1))
    return Named("moment", errors)


def on_finer_grid(solved: Solved) -> Solved:
    """The same model, solved so accurately that its own error is small beside that of `solved`."""
    people = _people_of(solved)
    raise_on_failure(solved.checks)
    pareto = people.method.top.extrapolates
    method = dataclasses.replace(
        Lottery() if pareto else checked_method(None, people.household), tail=people.method.tail
    )
    cells = 0 if "illiquid" in people.policy else _FINE_CELLS
    fine = _subdivided(_extended(people.grid) if pareto else people.grid, cells)
    model = _with_grid(solved.economy if isinstance(solved, Equilibrium) else solved.household, people.grid, fine)
    household = model.household if isinstance(solved, Equilibrium) else model
    remedy = "Keep the grid in a field, and compute from it whatever else runs over the nodes."
    if household.grid.shape != fine.shape:
        raise SolveError(f"{type(household).__name__} builds its own grid, so it cannot be given another. {remedy}")
    single = people.grid.dtype == jnp.float32
    try:
        if isinstance(solved, Equilibrium):
            return equilibrium(model, method=method, guess=solved.unknowns, allow_float32=single)
        finer: Any = stationary(model, people.inputs, method=method, allow_float32=single)
    except SolveError as error:
        raise SolveError(f"On {fine.size} nodes the model fails: {error}", error.status) from error
    except (TypeError, ValueError) as error:
        raise SolveError(f"{type(household).__name__} cannot be solved on {fine.size} nodes. {remedy}") from error
    return finer if people.power is None else finer.weighted(people.power)


def _people_of(solved: object) -> Population | Generations:
    if not isinstance(solved, Equilibrium | Population | Generations):
        raise TypeError(
            f"Expected the result of equilibrium() or stationary(); got {type(solved).__name__}. For one age, pass "
            "the whole life cycle and call .cohort(age) inside the moment."
        )
    people = solved.population if isinstance(solved, Equilibrium) else solved
    if people is None:
        raise SolveError("This economy has no households, and so no grid.")
    if people.grid.ndim != 1:
        raise SolveError("Expected one solution, not a batch. Put the whole computation inside jax.vmap.")
    if not people.is_stationary:
        raise SolveError("Expected a stationary population; this is one date of a path.", Status.INVALID_INPUT)
    return people


def _subdivided(grid: Float[Array, " nodes"], cells: int = 0) -> Float[Array, " fine"]:
    """Every node is kept, since a household may have a kink at one."""
    parts = min(max(cells // (grid.size - 1), 4), 32)
    shares = (np.arange(parts) / parts).astype(grid.dtype)
    return jnp.append((grid[:-1, None] + jnp.diff(grid)[:, None] * shares).ravel(), grid[-1])


def _extended(grid: Float[Array, " nodes"]) -> Float[Array, " longer"]:
    added = grid.size // 2
    factors = (_HIGHER_TOP ** (np.arange(1, added + 1) / added)).astype(grid.dtype)
    return jnp.append(grid, grid[0] + (grid[-1] - grid[0]) * factors)


def _with_grid(model: Any, old: Array, new: Array) -> Any:
    """`model` with `new` in the field that holds `old`, and in any other of its size named `grid`, as types have.

    The further grids of a second asset are cut in four.
    """

    def replaced(path: tuple, leaf: Any) -> Any:
        if getattr(path[-1], "name", None) in ("illiquid_grid", "multipliers") and two_assets:
            return _subdivided(leaf)
        named = getattr(path[-1], "name", None) == "grid" and jnp.shape(leaf) == old.shape
        return new if named or leaf is old else leaf

    parts = jax.tree_util.tree_leaves_with_path(model)
    two_assets = any(getattr(path[-1], "name", None) == "illiquid_grid" for path, _ in parts)
    return jax.tree_util.tree_map_with_path(replaced, model)
