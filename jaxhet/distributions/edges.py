"""Derivatives of a variable that jumps where a condition changes, as being poor does at the poverty line.

A condition holds or fails at each node, so the exact derivative of the discretised model misses those who cross its
edge. Their flow is the density at the edge times its speed. The edge is where the two sides of the comparison meet,
and the mass below it is smoothed over a window, since a distribution on nodes is lumpy. All of this has a value of
zero, and changes derivatives only. They are NaN where the edge cannot be placed, where it lies near an atom,
where the density depends on the width of the window, or where the grid hides large lumps: see `atoms`.
"""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import without_gradient
from jaxhet.core.status import is_concrete
from jaxhet.distributions.methods.fine_grid import spread_cells
from jaxhet.numerics.interpolation import pad_ends
from jaxhet.runtime.conditions import Condition
from jaxhet.runtime.devices import is_untraced
from jaxhet.stages.crossing import change_in

if TYPE_CHECKING:
    from jaxhet.distributions.process import CrossSection

Section: TypeAlias = "CrossSection | None"
Nodes = Float[Array, "*rows nodes"]
Cells = Float[Array, "*rows cells"]
Flags = Bool[Array, "*rows cells"]
Edges = Float[Array, "*rows edges"]
Column = Float[Array, "*rows 1"]

_MOST_EDGES = 4  # in one row
# Half the window, as shares of the edge's distance from the lowest assets held and of the row's standard deviation.
_OF_DISTANCE = 0.25
_OF_SPREAD = 0.15
_LEAST_CELLS = 2.0
# The densities in windows of these relative widths must agree with it, or the distribution is too lumpy there.
_OTHER_WINDOWS = (0.25, 0.5, 2.0)
_MOST_DISAGREEMENT = 0.05
# Those who leave the atom at a limit form lumps just above it. Within this many cells the grid blurs them into a
# density that only seems smooth to a moving edge: at about eight, a share in debt had a slope of -0.195 for -0.152.
_CELLS_FROM_ATOM = 10
_SAME_EDGE = 0.1  # two conditions whose edges are further apart than this share of a cell cannot share a jump
# The relative changes in the sides of a comparison over which the density at its edge must be about the same.
_CHANGES = (0.02, 0.01, 0.03)
_MOST_LUMPINESS = 0.04  # a little under the error of 5% that a slope may have
# Unseen atoms may give the flow across an edge in assets this relative standard deviation. In random calibrations a
# bound of 0.06 left 1% of slopes over 5% off, and one of 0.14 left 4%.
_MOST_NOISE = 0.06
_NEGLIGIBLE_DENSITY = 1e-4
_NEGLIGIBLE = 1e-9

_MESSAGE = (
    "The derivative of this moment is NaN (Status.NOT_DIFFERENTIABLE): the variable jumps at an edge, and the flow of "
    "households across it is not determined. Write the condition as a function of the policy that compares two "
    "smooth quantities, and use more income states or nodes; or use a smooth weight, or wide differences."
)


class _Given(NamedTuple):
    """A variable, its conditions and the households. As flags: which of these have a derivative."""

    values: Nodes
    conditions: list[Condition]
    mass: Nodes
    assets: Nodes
    savings: Nodes


class _Edges(NamedTuple):
    """In each cell, the `jump` that is followed, and how far through the cell it lies."""

    jump: Cells
    share: Cells
    speed: Cells
    """How far in assets the edge moves if one side of its comparison doubles, at today's rate."""
    moves: Flags


def flow_across_edges(
    values: Nodes, conditions: Sequence[Condition], mass: Nodes, policy: Mapping[str, Array], section: Section
) -> Nodes:
    """Zeros, to add to `values`. Their derivatives give any mean the flow across the edges of the `conditions`.

    Edges that stay at their nodes keep the grid's own derivative unless a `section` is given.
    """
    named = {name.removeprefix("normalized_"): x for name, x in policy.items()}
    held = [x for name, x in named.items() if name in ("assets", "liquid", "illiquid")]
    if is_untraced((values, mass)) or not held or values.shape != mass.shape or values.shape[-1] < 4:
        return jnp.zeros_like(values)
    along = [x for x in conditions if len(held) > 1 or x.outcome.shape[-1] == values.shape[-1]]
    along = [x._replace(outcome=x.outcome.astype(values.dtype)) for x in along]
    given = _Given(values, along, mass, held[0], named.get("savings", held[0]))
    return _flow(given, section, asset_axes=min(len(held), 2))


def zeros_reading(like: Array, others: Any) -> Array:
    """Zeros that depend on both arguments. Under `vmap`, a function and its derivative rule must be batched alike."""
    read = sum(jnp.ravel(x)[0] for x in jax.tree.leaves(eqx.filter((like, others), eqx.is_array))) > 0
    return jnp.where(read | ~read, jnp.zeros_like(like), 1)


@eqx.filter_custom_jvp
def _flow(given: _Given, section: Section, *, asset_axes: int) -> Nodes:
    return zeros_reading(given.values, given)


@_flow.def_jvp
def _flow_jvp(primals: tuple[_Given, Section], tangents: tuple, *, asset_axes: int) -> tuple[Nodes, Nodes]:
    given, section = primals
    zeros = _flow(given, section, asset_axes=asset_axes)
    moves = jax.tree.map(lambda x: x is not None, tangents[0], is_leaf=lambda x: x is None)
    if not (
        _may_hide_conditions(moves) or any(x.gap or (moves.mass and section is not None) for x in moves.conditions)
    ):
        return zeros, zeros
    flow = functools.partial(_checked_flow, asset_axes, moves, without_gradient(section))
    change = eqx.filter_jvp(flow, (given,), tangents[:1])[1]
    return zeros, zeros if change is None else zeros + change


def _may_hide_conditions(moves: _Given) -> bool:
    """What has no derivative of its own may hold conditions that were decided before they could be read."""
    return not moves.values and bool(moves.mass or moves.assets)


def _checked_flow(asset_axes: int, moves: _Given, section: Section, given: _Given) -> Nodes:
    """Zeros, whose derivatives carry the flow. They are NaN in whatever moves an edge that cannot be followed."""
    fixed = without_gradient(given)
    jump = _jumps(fixed.values, fixed.assets, fixed.mass)
    moving = [x for x, change in zip(given.conditions, moves.conditions, strict=True) if change.gap]
    edges, is_sound = _moving_edges(fixed, jump, moving, bool(moves.values))
    any_moves = jnp.any(edges.moves)
    one_asset = (asset_axes == 1) & jnp.all(jnp.diff(fixed.assets) > 0)
    is_sound &= one_asset | ~any_moves
    if asset_axes > 1:
        is_sound &= ~(jnp.any(jnp.diff(fixed.values, axis=-2) != 0) & _changes_along(moving, -2))

    flow = jnp.zeros_like(fixed.values)
    hidden = jump != 0
    for condition in fixed.conditions:
        hidden &= ~_changes(condition.outcome, flow.shape)
    if _may_hide_conditions(moves):
        flow += _nan_unless(~jnp.any(hidden), given.assets) if moves.assets else 0
        hidden &= ~_is_shared(hidden, -1 - asset_axes)
        flow += _nan_unless(~jnp.any(hidden), given.mass) if moves.mass else 0

    if section is not None and (asset_axes > 1 or flow.ndim == 1):  # lumps are followed along one grid only
        cuts = _cuts_listed_states(fixed) if flow.ndim == 1 else _cuts_two_assets(fixed, bool(moves.values))
        flow += _nan_unless(~cuts, given.mass) if moves.mass else 0
        section = None
    follows_all = section is not None and bool(moves.mass)
    if follows_all:
        edges = _with_fixed_edges(edges, jnp.where(hidden | ~one_asset, 0, jump), fixed)
    if moving or follows_all:
        crossed, resolved = _carried(edges, fixed, section, given.mass)
        is_sound &= resolved
        flow += jnp.where(is_sound, crossed, 0) + sum(_nan_unless(is_sound, x.gap) for x in moving)
        flow += _nan_unless(resolved, given.mass) if follows_all else 0
    return change_in(flow, any_moves)


def _nan_unless(is_sound: Bool[Array, ""], source: Array) -> Float[Array, ""]:
    """A number whose derivatives are zero if `is_sound`, and otherwise NaN in whatever `source` depends on."""
    if is_concrete(is_sound) and not is_sound:
        warnings.warn(_MESSAGE, RuntimeWarning, stacklevel=1)
    return jnp.sum(jnp.where(jnp.isfinite(source), source, 0) * jnp.where(is_sound, 0, jnp.nan).astype(source.dtype))


def _moving_edges(
    fixed: _Given, jump: Cells, moving: list[Condition], has_own_derivative: bool
) -> tuple[_Edges, Bool[Array, ""]]:
    """The edges of the `moving` conditions, and whether all of them can be followed."""
    shape = fixed.values.shape
    share = speed = jnp.zeros_like(jump)
    placed = doubtful = jnp.zeros(jump.shape, bool)
    lumpy = jnp.asarray(False)
    for condition in moving:
        changes = (jump != 0) & _changes(condition.outcome, shape)
        if not (_fits(condition.outcome.shape, shape) and condition.is_comparison):
            doubtful |= changes
            continue
        gap = jnp.broadcast_to(condition.gap, shape)
        size = jax.lax.stop_gradient(jnp.broadcast_to(condition.size, shape))
        own, own_speed, smooth = _place(gap, fixed.assets)
        apart = placed & (jax.lax.stop_gradient(jnp.abs(own - share)) > _SAME_EDGE)
        doubtful |= changes & jnp.where(smooth, apart, ~placed)
        share = jnp.where(changes & smooth & ~placed, own, share)
        speed = jnp.where(changes & smooth & ~placed, own_speed * size[..., 1:], speed)
        placed |= changes & smooth
        # A variable with a derivative of its own need not jump where its condition changes.
        matters = jnp.any(changes) | (not has_own_derivative)
        overruled = _changes(condition.outcome, shape) & (jnp.diff(fixed.values) == 0)
        concerned = jnp.where(jnp.any(overruled, axis=-1, keepdims=True), 0, fixed.mass)
        lumpy |= matters & _is_lumpy(jax.lax.stop_gradient(gap), size, concerned)
    return _Edges(jnp.where(placed, jump, 0), share, speed, placed), ~jnp.any(doubtful) & ~lumpy


def _with_fixed_edges(edges: _Edges, jump: Cells, fixed: _Given) -> _Edges:
    """`edges`, and any other `jump`. It lies in the middle of its cell, unless a comparison says where."""
    share = jnp.full_like(jump, 0.5)
    for condition in fixed.conditions:
        if _fits(condition.outcome.shape, fixed.values.shape) and condition.is_comparison:
            own, _, smooth = _place(jnp.broadcast_to(condition.gap, fixed.values.shape), fixed.assets)
            share = jnp.where(_changes(condition.outcome, fixed.values.shape) & smooth, own, share)
    added = ~edges.moves & _is_above_limit(fixed.assets, fixed.savings, fixed.mass)
    return edges._replace(jump=jnp.where(added, jump, edges.jump), share=jnp.where(added, share, edges.share))


def _is_above_limit(assets: Nodes, savings: Nodes, mass: Nodes) -> Flags:
    """The cells above the atom at the lowest limit, whose share keeps the grid's own derivative.

    The poorest of a cohort may be an atom too, but one that moves, since no limit holds them.
    """
    everyone = jnp.sum(mass, axis=range(mass.ndim - 1), keepdims=True)
    top = _lowest_atom(assets, everyone)[0]
    is_held = jnp.any((jnp.diff(savings) == 0) & (savings[..., 1:] >= assets[..., :-1]) & (assets[..., 1:] == top))
    return assets[..., :-1] > jnp.where(is_held, top, assets[..., :1])


def _cuts_two_assets(fixed: _Given, has_own_derivative: bool) -> Bool[Array, ""]:
    """Whether the variable jumps along either asset, among households who are above their limit in it."""

    def along(axis: int) -> Bool[Array, ""]:
        arrays = (fixed.values, fixed.assets, fixed.savings, fixed.mass)
        values, assets, savings, mass = (jnp.moveaxis(x, axis, -1) for x in arrays)
        jumps = jnp.any((_jumps(values, assets, mass) != 0) & _is_above_limit(assets, savings, mass))
        return jumps & (_changes_along(fixed.conditions, axis) | (not has_own_derivative))

    return along(-1) | along(-2)


def _cuts_listed_states(fixed: _Given) -> Bool[Array, ""]:
    """For states in any order: whether the variable or a condition splits them at a level of assets above the least."""
    order = jnp.argsort(fixed.assets)
    assets = fixed.assets[order]
    outcomes = jnp.stack([fixed.values, *(x.outcome for x in fixed.conditions if x.outcome.shape == order.shape)])
    steps = jnp.abs(jnp.diff(outcomes[:, order]))
    is_edge = (steps > 0) & (steps == jnp.ptp(outcomes, axis=1, keepdims=True)) & (jnp.diff(assets) > 0)
    in_assets = jnp.all(is_edge | (steps == 0), axis=1)
    return jnp.any(in_assets & jnp.any(is_edge & (assets[:-1] > assets[0]), axis=1))


def _is_lumpy(gap: Nodes, size: Array, mass: Nodes) -> Bool[Array, ""]:
    """Whether the density at an edge depends on how far its two sides move, as it does if an atom lies near it.

    A gap that is flat, as that of savings and a limit is where the limit binds, is taken to stay as it is.
    """
    low, high, _ = spread_cells(gap, mass)
    flat = jnp.diff(gap) == 0
    counted = jnp.isfinite(high - low) & ~(pad_ends(flat, 1, 0) | pad_ends(flat, 0, 1))

    def below(level: Array) -> Nodes:
        within = (level - low) / jnp.where(high > low, high - low, 1)
        return jnp.where(high > low, jnp.clip(within, 0, 1), level > low)

    def density(change: float) -> Float[Array, "*rows"]:
        passed = jnp.where(counted, mass * (below(change * size) - below(-change * size)), 0)
        return jnp.sum(passed, axis=-1) / change

    usual, *others = map(density, _CHANGES)
    # Rows move at speeds of their own, so their disagreements cancel only in part.
    apart = jnp.stack([jnp.ravel(other - usual) for other in others])
    disagreements = jnp.maximum(jnp.abs(jnp.sum(apart, axis=1)), jnp.linalg.norm(apart, axis=1))
    return jnp.any(disagreements > _MOST_LUMPINESS * jnp.sum(usual) + _NEGLIGIBLE_DENSITY)


def _fits(shape: tuple[int, ...], states: tuple[int, ...]) -> bool:
    aligned = zip(shape[::-1], states[::-1], strict=False)
    return len(shape) <= len(states) and shape[-1] == states[-1] and all(n in (1, m) for n, m in aligned)


def _changes(outcome: Array, shape: tuple[int, ...]) -> Flags:
    """The cells in which `outcome` changes. If its rows are not the states', those in which any row does."""
    if outcome.shape[-1] != shape[-1]:
        return jnp.zeros(shape[-1] - 1, bool)
    changes = jnp.diff(outcome) != 0
    return changes if _fits(outcome.shape, shape) else jnp.any(changes.reshape(-1, shape[-1] - 1), axis=0)


def _changes_along(conditions: list[Condition], axis: int) -> Bool[Array, ""]:
    changes = [jnp.any(jnp.diff(x.outcome, axis=axis) != 0) for x in conditions if x.outcome.ndim >= -axis]
    return jnp.any(jnp.array(changes, bool))


def _is_shared(edges: Flags, axis: int) -> Flags:
    """An edge that the exogenous states on `axis` share is taken to be one in assets, which stays where it is.

    Statuses do not count, since they may have the same policy.
    """
    if edges.ndim >= -axis and edges.shape[axis] > 1:
        return jnp.sum(edges, axis=axis, keepdims=True) > 1
    rows = edges.reshape(-1, edges.shape[-1])
    return jnp.sum(rows, axis=0) >= min(len(rows), 2)


def _beside(x: Cells) -> tuple[Cells, Cells]:
    """The entries of the cell before and of the cell after. The first and last cells have one neighbour for both."""
    return jnp.concatenate([x[..., 1:2], x[..., :-1]], axis=-1), jnp.concatenate([x[..., 1:], x[..., -2:-1]], axis=-1)


def _jumps(values: Nodes, assets: Nodes, mass: Nodes) -> Cells:
    """The part of each cell's rise that the slopes beside it do not explain, where that is most of it."""
    width = jnp.diff(assets)
    rise = jnp.diff(values)
    before, after = (slope * width for slope in _beside(rise / width))
    jump = rise - (before + after) / 2
    beyond_kink = jnp.abs(jump) > 0.5 * jnp.abs(before - after) + 0.25 * (jnp.abs(before) + jnp.abs(after))
    # Beside another jump, as in a narrow band, only one neighbour has a slope.
    isolated = (rise != 0) & ((before == 0) | (after == 0)) & (jnp.abs(rise) >= jnp.abs(before + after))
    flat_beside = isolated & (jnp.abs(rise) == jnp.abs(before + after))
    jump = jnp.where(flat_beside, rise, jnp.where(beyond_kink & (rise != 0), jump, 0))
    below = jnp.cumsum(jnp.abs(mass), axis=-1)
    inhabited = (below[..., :-1] > _NEGLIGIBLE) | (jnp.abs(mass[..., 1:]) > _NEGLIGIBLE)
    inhabited &= below[..., -1:] - pad_ends(below[..., :-2], 1, 0) > _NEGLIGIBLE
    return jnp.where(inhabited & jnp.isfinite(jump), jump, 0)


def _place(gap: Nodes, assets: Nodes) -> tuple[Cells, Cells, Flags]:
    """How far through each cell `gap` passes zero, how fast that point moves with it, and whether it is smooth there.

    If it is flat on one side, as savings are where a limit binds, the line through the other side is continued.
    """
    gap = jnp.where(jnp.isfinite(gap), gap, 0)
    width = jnp.diff(assets)
    low = gap[..., :-1]
    high = gap[..., 1:]
    slope = jnp.diff(gap) / width
    before, after = _beside(slope)
    near_zero = 1e-3 * jnp.abs(high - low)
    from_right = (before == 0) | (jnp.abs(low) <= near_zero)
    from_left = ~from_right & ((after == 0) | (jnp.abs(high) <= near_zero))
    used = jnp.where(from_right, after, jnp.where(from_left, before, slope))
    rise = jnp.where(used == 0, 1, used) * width
    share = jnp.where(from_right, 1 - high / rise, -low / rise)

    def alike(other: Cells) -> Flags:
        return (used * other > 0) & (jnp.abs(used) < 2 * jnp.abs(other))

    smooth = jnp.where(from_right | from_left, used * slope > 0, alike(before) | alike(after))
    speed = jax.lax.stop_gradient(jnp.abs(width / rise))
    return share, speed, smooth & (share > -1) & (share < 2)


def _carried(edges: _Edges, fixed: _Given, section: Section, mass: Nodes) -> tuple[Nodes, Bool[Array, ""]]:
    """The flow at each edge, given to the two nodes beside it; and whether the density at the edges is determined."""
    assets = fixed.assets
    cell = jax.lax.top_k(jnp.abs(edges.jump), min(_MOST_EDGES, edges.jump.shape[-1]))[1]

    def at_edges(x: Array, offset: int = 0) -> Edges:
        return jnp.take_along_axis(x, cell + offset, axis=-1)

    size, share, speed, moves = map(at_edges, edges)
    width = at_edges(jnp.diff(assets))
    edge = at_edges(assets) + share * width
    still = jax.lax.stop_gradient(edge)
    lowest, atom = _lowest_atom(assets, fixed.mass)
    reach = _reach(still, width, lowest, assets, fixed.mass)
    on_the_left = jnp.arange(mass.shape[-1]) <= cell[..., None]
    # A spread on debt leaves an atom at zero. An edge beside it is not smoothed, and is judged on its own side.
    at_zero = (assets == 0) & jnp.any(fixed.savings == 0)
    side = jnp.where(moves, 0, 1 * at_edges(at_zero) - 1 * at_edges(at_zero, 1))
    judged = still + side * (max(_OTHER_WINDOWS) * reach + 2 * width)

    def mass_below(edge: Edges, reach: Edges, mass: Nodes) -> Edges:
        smoothed = _smooth_step((edge[..., None] - assets[..., None, :]) / reach[..., None])
        return jnp.sum(jnp.where(assets > lowest, mass, 0)[..., None, :] * (smoothed - on_the_left), axis=-1)

    def passing(reach: Edges, mass: Nodes) -> Edges:
        """What passes each edge in a change of the size by which derivatives are judged."""
        moved = 2 * _CHANGES[0] * jnp.maximum(speed, still - lowest)
        return jnp.abs(size) * jax.jvp(lambda edge: mass_below(edge, reach, mass), (judged,), (moved,))[1]

    others = jnp.maximum(jnp.multiply.outer(jnp.array(_OTHER_WINDOWS, reach.dtype), reach), _LEAST_CELLS * width)
    flows = jax.vmap(passing, (0, None))(jnp.concatenate([reach[None], others]), fixed.mass)
    totals = jnp.sum(flows.reshape(len(flows), -1), axis=1)
    near_atom = moves & (still - lowest < _CELLS_FROM_ATOM * width) & (atom > _NEGLIGIBLE)
    in_doubt = jnp.sum(jnp.where(near_atom, flows[0], 0))
    resolved = jnp.all(jnp.abs(totals - totals[0]) + in_doubt <= _MOST_DISAGREEMENT * totals[0] + _NEGLIGIBLE)
    resolved &= jnp.all(jnp.sum(edges.jump != 0, axis=-1) <= _MOST_EDGES)
    if section is not None:
        in_assets = (size != 0) & (~moves | at_edges(_is_shared(edges.jump != 0, -2) & edges.moves))
        squares = jax.lax.cond(jnp.any(in_assets), lambda: section.squared_atoms(fixed.mass), lambda: 0 * fixed.mass)
        variance = jnp.sum(in_assets * jnp.abs(size) * passing(reach, squares))
        resolved &= variance <= (_MOST_NOISE * totals[0] + _NEGLIGIBLE) ** 2
    is_smoothed = moves | ((side == 0) & (section is not None and not section.averages_cells))
    flow = -jnp.where(is_smoothed, size, 0) * mass_below(edge, reach, mass)
    return _to_nodes(flow - jax.lax.stop_gradient(flow), cell, mass), resolved


def _lowest_atom(assets: Nodes, mass: Nodes) -> tuple[Column, Column]:
    """The top and the mass of each row's atom at a borrowing limit. Inside the grid it lies on two nodes."""
    below = jnp.cumsum(jnp.abs(mass), axis=-1)
    first = jnp.argmax(below > _NEGLIGIBLE, axis=-1, keepdims=True)
    last = jnp.minimum(first + (first > 0), mass.shape[-1] - 1)
    return jnp.take_along_axis(assets, last, axis=-1), jnp.take_along_axis(below, last, axis=-1)


def _reach(edge: Edges, width: Edges, lowest: Column, assets: Nodes, mass: Nodes) -> Edges:
    """Half the width of the window around each edge."""
    weights = jnp.abs(mass) / jnp.maximum(jnp.sum(jnp.abs(mass), axis=-1, keepdims=True), _NEGLIGIBLE)
    mean = jnp.sum(weights * assets, axis=-1, keepdims=True)
    spread = jnp.sqrt(jnp.sum(weights * (assets - mean) ** 2, axis=-1, keepdims=True))
    return jnp.maximum(jnp.minimum(_OF_DISTANCE * (edge - lowest), _OF_SPREAD * spread), _LEAST_CELLS * width)


def _smooth_step(x: Array) -> Array:
    """From 0 at -1 to 1 at 1."""
    x = jnp.clip(x, -1, 1)
    return 0.5 + x * (15 - 10 * x**2 + 3 * x**4) / 16


def _to_nodes(flow: Edges, cell: Int[Array, "*rows edges"], mass: Nodes) -> Nodes:
    """Values whose sum under `mass` is `flow`. Half is on either side of an edge, which makes variances right too."""
    distance = jnp.arange(mass.shape[-1]) - (cell[..., None] + 0.5)
    beside = (jnp.abs(distance) < 1) & (jnp.abs(mass[..., None, :]) > 0)
    count = jnp.sum(beside, axis=-1, keepdims=True)
    parts = jnp.where(beside, 1 / jnp.where(beside, count * mass[..., None, :], 1), 0)
    return jnp.sum(flow[..., None] * parts, axis=-2)
