"""How a period moves households between states, as data: discrete choices, lotteries over assets, and switches.

Each stage gives its moves in order. Each takes an array of masses to another, perhaps of another shape, and keeps
their sum. Laws of motion, their transposes and simulations are all built from that list.
"""

import abc
import itertools
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxhet.chains import Chain
from jaxhet.core.status import Check, Status
from jaxhet.numerics.interpolation import clamp, flat_places, locate, pad_ends, pick, share_of_cell

Masses = Float[Array, "*states"]
Place = Int[Array, " agents"]
"""Where each household is, as an index into the flattened states."""

_MOST_LOST = 1e-6  # as a share of an asset, each period; it adds up over the hundred or so periods that wealth lasts


class Move(eqx.Module):
    """One stage of a period."""

    @abc.abstractmethod
    def push(self, mass: Masses) -> Masses:
        """The masses after this stage. It is linear."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        """Where single households go from their places in an array of `shape`."""

    def checks(self, mass: Masses) -> tuple[Check, ...]:
        """That this is a move which households could make, from these masses."""
        return ()


class Choose(Move):
    """Each state's mass is split between branches, which form a new `axis`. `probability` sums to one along it."""

    probability: Float[Array, "*branched"]
    axis: int = eqx.field(static=True, default=0)

    def push(self, mass: Masses) -> Masses:
        # The transpose of a broadcast would be a sum over a short axis, which is slow on a CPU.
        return self.probability * jnp.stack([mass] * self.probability.shape[self.axis], self.axis)

    def pull(self, values: Masses) -> Masses:
        """The transpose of `push`: the mean of `values` over the branches."""
        return jnp.sum(self.probability * values, axis=self.axis)

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        count = self.probability.shape[self.axis]
        inner = math.prod(shape[self.axis :])
        whole = jnp.broadcast_to(self.probability, (*shape[: self.axis], count, *shape[self.axis :]))
        rows = jnp.moveaxis(whole, self.axis, -1).reshape(-1, count)
        branch = draw_column(rows, place, jax.random.uniform(key, place.shape, rows.dtype))
        return (place // inner * count + branch) * inner + place % inner


class Save(Move):
    """Lotteries over the last axes, one for each asset: a choice goes to the corners of its cell, keeping its means.

    A choice above a grid goes to its top node.
    """

    cell: Int[Array, "*states"]
    """The lowest corner, as an index into the flattened states."""
    shares: tuple[Masses, ...]
    """For each asset, the share that goes to the upper node."""

    @classmethod
    def of(cls, choices: Sequence[Masses], grids: Sequence[Float[Array, " nodes"]]) -> "Save":
        """`choices` have the shape of the masses, whose last axes run over `grids`."""
        shape = choices[0].shape
        nodes = math.prod(grid.size for grid in grids)
        cell = jnp.arange(math.prod(shape), dtype=jnp.int32) // nodes * nodes
        stride = nodes
        shares = []
        for chosen, grid in zip(choices, grids, strict=True):
            own = locate(grid, chosen.ravel())
            stride = stride // grid.size
            shares.append(clamp(share_of_cell(grid, chosen.ravel(), own), 0.0, 1.0).reshape(shape))
            cell += stride * own
        return cls(cell.reshape(shape), tuple(shares))

    @classmethod
    def within(cls, cell: Int[Array, "states nodes"], savings: Masses, grid: Float[Array, " nodes"]) -> "Save":
        """`of` for one asset, if the `cell` of the grid that holds the savings is known."""
        return cls(flat_places(cell, *cell.shape), (clamp(share_of_cell(grid, savings, cell), 0.0, 1.0),))

    def checks(self, mass: Masses) -> tuple[Check, ...]:
        nodes = math.prod(self.cell.shape[-len(self.shares) :])
        first = jnp.arange(self.cell.size, dtype=self.cell.dtype).reshape(self.cell.shape) // nodes * nodes
        inside = (self.cell >= first) & (self.cell + sum(self._strides()) < first + nodes)
        shares = jnp.stack(self.shares)
        message = (
            "A Save moves households to another state or off the grid. Its cell counts through all the flattened "
            "states, and its shares lie between 0 and 1. Build it with Save.of(choices, grids)."
        )
        return (Check(inside & ~((shares < 0) | (shares > 1)), Status.INVALID_INPUT, message),)

    def _strides(self) -> list[int]:
        shape = self.cell.shape
        return [math.prod(shape[axis + 1 :]) for axis in range(len(shape) - len(self.shares), len(shape))]

    def push(self, mass: Masses) -> Masses:
        parts = [(0, mass)]
        for share, stride in zip(self.shares, self._strides(), strict=True):
            parts = [part for at, x in parts for part in ((at, x - share * x), (at + stride, share * x))]
        # This is a stack of the parts, which XLA would compute without vector instructions.
        stacked = sum(pad_ends(x.reshape(-1, 1), k, len(parts) - 1 - k) for k, (_, x) in enumerate(parts))
        target = jnp.zeros_like(stacked).at[self.cell.ravel()]
        landed = target.add(stacked, mode="promise_in_bounds", wrap_negative_indices=False)
        corners = [pad_ends(landed[: mass.size - offset, k], offset, 0) for k, (offset, _) in enumerate(parts)]
        return sum(corners[1:], start=corners[0]).reshape(mass.shape)

    def pull(self, values: Masses) -> Masses:
        """The transpose of `push`: `values`, read linearly at each state's choices."""
        cells = values.size - sum(self._strides())

        def read(offset: int, assets: Sequence[tuple[Masses, int]]) -> Masses:
            if not assets:
                return pick(values.ravel()[offset : offset + cells], self.cell)
            (share, stride), *others = assets
            return (1 - share) * read(offset, others) + share * read(offset + stride, others)

        return read(0, list(zip(self.shares, self._strides(), strict=True)))

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        luck = jax.random.uniform(key, (len(self.shares), place.size), self.shares[0].dtype)
        moved = self.cell.ravel()[place]
        for share, uniform, stride in zip(self.shares, luck, self._strides(), strict=True):
            moved += stride * (uniform < share.ravel()[place])
        return moved


class Shift(Save):
    """The lottery that takes one asset to a `target`, which nobody chose and which may lie off its `grid`."""

    target: Masses
    grid: Float[Array, " nodes"]
    name: str = eqx.field(static=True)

    def checks(self, mass: Masses) -> tuple[Check, ...]:
        allowed = _MOST_LOST * jnp.sum(mass * jnp.abs(self.target)) + jnp.finfo(mass.dtype).eps ** 0.75

        def check(end: Array, excess: Masses, status: Status) -> Check:
            lost = jnp.sum(mass * jnp.maximum(excess, 0))
            message = (
                f"Households are sent off the grid of {self.name!r}, past its end at {{end:g}}, which moves its mean "
                "by {lost:.1e} each period. Extend that grid."
            )
            return Check(~(lost > allowed), status, message, end=end, lost=lost)

        return (
            check(self.grid[0], self.grid[0] - self.target, Status.INVALID_INPUT),
            check(self.grid[-1], self.target - self.grid[-1], Status.GRID_TOP_BINDS),
        )


class Merge(Move):
    """The branches on `axis` are pooled, since nothing that follows remembers them."""

    axis: int = eqx.field(static=True, default=0)

    def push(self, mass: Masses) -> Masses:
        branches = jnp.moveaxis(mass, self.axis, 0)
        return sum(branches[1:], start=branches[0])

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        inner = math.prod(shape[self.axis + 1 :])
        return place // (inner * shape[self.axis]) * inner + place % inner


class Switch(Move):
    """The index on `axis` is drawn anew, from its row of `transition`, which need not be square."""

    transition: Float[Array, "before after"]
    axis: int = eqx.field(static=True, default=0)

    def push(self, mass: Masses) -> Masses:
        return along(lambda x: self.transition.T @ x, mass, self.axis)

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        before, after = self.transition.shape
        row, within = jnp.divmod(place, inner := math.prod(shape[self.axis + 1 :]))
        uniform = jax.random.uniform(key, place.shape, jnp.result_type(self.transition, 0.0))
        return (row // before * after + draw_column(self.transition, row % before, uniform)) * inner + within


class Draw(Move):
    """The next exogenous state, on `axis`, is drawn from `chain`."""

    chain: Chain
    axis: int = eqx.field(static=True, default=0)

    def push(self, mass: Masses) -> Masses:
        return along(self.chain.push, mass, self.axis)

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        return Switch(self.chain.transition, self.axis).draw(key, place, shape)


class InTurn(Move):
    """Several moves, one after another."""

    moves: tuple[Move, ...]

    def push(self, mass: Masses) -> Masses:
        return pushed(self.moves, mass)

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        return drawn(self.moves, key, place, jnp.zeros(shape))

    def checks(self, mass: Masses) -> tuple[Check, ...]:
        checks = ()
        for move in self.moves:
            checks += move.checks(mass)
            mass = move.push(mass)
        return checks


def in_turn(moves: Sequence[Move]) -> Move | None:
    return InTurn(tuple(moves)) if len(moves) > 1 else next(iter(moves), None)


def listed(move: Move | None) -> tuple[Move, ...]:
    """The inverse of `in_turn`."""
    return move.moves if isinstance(move, InTurn) else () if move is None else (move,)


def choices_in(branching: Move | None) -> list[Choose]:
    """The splits into branches with which a move ends."""
    return list(itertools.takewhile(lambda move: isinstance(move, Choose), listed(branching)[::-1]))[::-1]  # pyright: ignore[reportReturnType]


def mean_over_branches(branching: Move | None, values: Masses) -> Masses:
    for choice in reversed(choices_in(branching)):
        values = choice.pull(values)
    return values


def along(operator: Callable[[Array], Array], values: Masses, axis: int) -> Masses:
    """A matrix, such as a chain's `push` or `expect`, applied along any axis."""
    moved = jnp.moveaxis(values, axis, 0)
    return jnp.moveaxis(operator(moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)


def pushed(moves: Sequence[Move], mass: Masses) -> Masses:
    for move in moves:
        mass = move.push(mass)
    return mass


def drawn(moves: Sequence[Move], key: PRNGKeyArray, place: Place, like: Masses) -> Place:
    """Where single households go through all the `moves`, from their places in an array `like` this."""
    shaped = jax.ShapeDtypeStruct(like.shape, like.dtype)
    for move, own in zip(moves, jax.random.split(key, len(moves)), strict=True):
        place = move.draw(own, place, shaped.shape)
        shaped = jax.eval_shape(lambda x, move=move: move.push(x), shaped)
    return place


def draw_column(probabilities: Float[Array, "rows columns"], row: Place, uniform: Float[Array, " agents"]) -> Place:
    """For each household, a column drawn from its own row, by bisection on the running sums."""
    columns = probabilities.shape[1]
    reached = jnp.cumsum(jax.lax.stop_gradient(probabilities), axis=1)
    reached = (reached / reached[:, -1:]).ravel()
    passed = jnp.zeros_like(row)
    for bit in reversed(range((columns - 1).bit_length())):
        trial = jnp.minimum(passed + (1 << bit), columns - 1)
        passed = jnp.where(reached[row * columns + trial - 1] <= uniform, trial, passed)
    return passed
