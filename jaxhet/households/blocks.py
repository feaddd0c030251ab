"""Households side by side, each on its own block of the exogenous states, with its own step and its own moves."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhet.chains import Chain
from jaxhet.core.status import Check, SolveError
from jaxhet.households.base import AssetChoice, Decision, Future, Household, Inputs
from jaxhet.stages.decision import LazyInputs
from jaxhet.stages.markov import Survive
from jaxhet.stages.moves import Choose, InTurn, Masses, Move, Place, choices_in, drawn, in_turn, listed, pushed
from jaxhet.stages.space import STATE
from jaxhet.stages.stage import Numerics

UNLIKE = "Types with several stages must all have the same stages, with the same numbers of options, nodes and returns."


def blocks(sizes: Sequence[int], x: Array, axis: int = 0) -> list[Array]:
    """Each type's part of `x`."""
    return jnp.split(x, list(itertools.accumulate(sizes[:-1])), axis)


def _concatenated(parts: Sequence[Array], axis: int) -> Array:
    """Along the states, which are on `axis` counted from the end."""
    if len({(*part.shape[:axis], *part.shape[axis + 1 :]) for part in parts}) > 1:
        raise SolveError(UNLIKE)
    return jnp.concatenate(parts, axis)


class SeparateChains(Chain):
    """Chains that never exchange mass, with fixed shares."""

    chains: tuple[Chain, ...]
    shares: Float[Array, " types"]

    @property
    def size(self) -> int:
        return sum(chain.size for chain in self.chains)

    def _pairs(self, x: Array) -> Iterator[tuple[Chain, Array]]:
        return zip(self.chains, blocks([chain.size for chain in self.chains], x), strict=True)

    def expect(self, values: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return jnp.concatenate([chain.expect(block) for chain, block in self._pairs(values)])

    def push(self, mass: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return jnp.concatenate([chain.push(block) for chain, block in self._pairs(mass)])

    @property
    def transition(self) -> Float[Array, "states states"]:
        return block_diag(*(chain.transition for chain in self.chains))

    @property
    def stationary(self) -> Float[Array, " states"]:
        return jnp.concatenate([self.shares[k] * chain.stationary for k, chain in enumerate(self.chains)])


def joined_decision(decisions: Sequence[Decision], axis: int = -2) -> Decision:
    """The types' decisions as blocks of rows, with what they all report."""

    def stacked(parts: Iterable[Array | None]) -> Any:
        pairs = list(zip(parts, decisions, strict=True))
        if any(part is None for part, _ in pairs):
            return None
        return _concatenated([jnp.broadcast_arrays(part, one.savings)[0] for part, one in pairs], axis)  # pyright: ignore

    shared = [name for name in decisions[0].variables if all(name in one.variables for one in decisions)]
    variables = {name: stacked(one.variables[name] for one in decisions) for name in shared}
    variables["type"] = stacked(jnp.full_like(one.savings, number) for number, one in enumerate(decisions))
    names = ("savings", "marginal_value", "endogenous_assets", "cell", "jumps", "crossing")
    fields = {name: stacked(getattr(one, name) for one in decisions) for name in names}
    counts = [one.ambiguous for one in decisions if one.ambiguous is not None]
    choices = tuple(one.choices for one in decisions) if any(one.choices for one in decisions) else ()
    return Decision(variables=variables, **fields, choices=choices, ambiguous=sum(counts) if counts else None)  # pyright: ignore[reportArgumentType]


class Blocks(eqx.Module):
    """The periods of several households, which answer together as one `Period` does."""

    households: tuple[Household, ...]
    chain: Any
    """The `SeparateChains` from which they draw their next states."""
    survive: Survive | None = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(chain.size for chain in self.chain.chains)

    @property
    def axis(self) -> int:
        return self.households[0].axis_of(STATE)

    @property
    def rows(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(self.sizes, initial=0))]

    def own_inputs(self, inputs: Inputs) -> list[Inputs]:
        """`inputs` for each type. One that is a column over the states of all types is cut to its rows."""

        def read(rows: slice, name: str) -> Array:
            value = inputs[name]
            return value[rows] if jnp.ndim(value) == 2 and len(value) == sum(self.sizes) else value

        return [LazyInputs(inputs, functools.partial(read, rows)) for rows in self.rows]

    def each(self, method: str, *by_type: Iterable[Any], inputs: Inputs) -> list[Any]:
        """`method(*arguments, inputs)` of each type, with its own entry of each argument and its own rows of inputs."""
        each = zip(self.households, *by_type, self.own_inputs(inputs), strict=True)
        return [getattr(household, method)(*arguments) for household, *arguments in each]

    def split(self, decision: Decision) -> list[Decision]:
        """Each type's own rows of `decision`."""

        def own(number: int, rows: slice) -> Decision:
            def cut(x: Array) -> Array:
                return jax.lax.slice_in_dim(x, rows.start, rows.stop, axis=self.axis)

            carried = None if decision.carried is None else cut(decision.carried)
            choices = decision.choices and decision.choices[number]
            return dataclasses.replace(decision.map(cut), carried=carried, choices=choices, flats=None)

        return list(itertools.starmap(own, enumerate(self.rows)))

    def joined(self, decision: Decision, parts: Iterable[ArrayLike]) -> Array:
        """One array over the states of `decision`, from one for each type."""
        each = zip(parts, blocks(self.sizes, decision.savings, self.axis), strict=True)
        return _concatenated([jnp.broadcast_to(part, like.shape) for part, like in each], self.axis)

    @property
    def names(self) -> tuple[str, ...]:
        return self.households[0].values_passed_back

    @property
    def continuation_shape(self) -> tuple[int, ...] | None:
        own = self.households[0].carried_shape
        return own and (*own[: self.axis], sum(self.sizes), *own[self.axis + 1 :])

    def degm_obstacle(self) -> str | None:
        return self.households[0].lottery_only()

    def derivative_checks(self) -> tuple[Check, ...]:
        return tuple(check for household in self.households for check in household.derivative_checks())

    def leading_to(self, chain: Chain, survive: Survive | None = None) -> Self:
        return dataclasses.replace(self, chain=chain, survive=survive)

    def _decision(self, parts: list[Decision]) -> Decision:
        carried = self.continuation_shape and _concatenated([part.continuation for part in parts], self.axis)
        return dataclasses.replace(joined_decision(parts, self.axis), carried=carried)

    def decide(self, later: Array, inputs: Inputs, numerics: Numerics) -> Decision:
        def step(household: Household, later: Array, inputs: Inputs, chain: Chain, rows: slice) -> Decision:
            if self.survive is None:
                return household.backward_step(later, inputs, numerics.interpolation, Future(chain))
            return household.mortal_step(later, inputs, numerics.interpolation, chain, self.survive.of_rows(rows))

        later_by_type = blocks(self.sizes, later, self.axis)
        each = (self.households, later_by_type, self.own_inputs(inputs), self.chain.chains, self.rows)
        return self._decision(list(map(step, *each)))

    def terminal(self, inputs: Inputs) -> Decision:
        return self._decision(self.each("last_period", inputs=inputs))

    def branching(self, decision: Decision) -> Move | None:
        parts = [household.branching(own) for household, own in zip(self.households, self.split(decision), strict=True)]
        choices = list(map(choices_in, parts))
        before = [listed(part)[: len(listed(part)) - len(own)] for part, own in zip(parts, choices, strict=True)]
        first = [_ByType(tuple(before), self.sizes, self.axis)] if any(before) else []
        joined = (
            (_concatenated([x.probability for x in each], self.axis), each[0].axis)
            for each in zip(*choices, strict=True)
        )
        return in_turn([*first, *itertools.starmap(Choose, joined)])

    def moves(self, decision: Decision, inputs: Inputs) -> tuple[Move, ...]:
        moves = self.each("period_moves", self.split(decision), inputs=inputs)
        return (_ByType(tuple(moves), self.sizes, self.axis),)

    def asset_choices(self, decision: Decision) -> Mapping[str, AssetChoice]:
        parts = [one.asset_choices(own) for one, own in zip(self.households, self.split(decision), strict=True)]
        joined = {}
        for name, first in parts[0].items():
            pairs = (jnp.broadcast_arrays(part[name].chosen, part[name].weight) for part in parts)
            chosen, weight = (_concatenated(each, self.axis) for each in zip(*pairs, strict=True))
            joined[name] = first._replace(chosen=chosen, weight=weight)
        return joined

    def next_assets(self, decision: Decision) -> Array:
        each = zip(self.households, self.split(decision), strict=True)
        return self.joined(decision, [household.next_assets(own) for household, own in each])


class _ByType(Move):
    """Each type's block of `sizes` states, on `axis` counted from the end, takes its own `moves`."""

    moves: tuple[tuple[Move, ...], ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    def push(self, mass: Masses) -> Masses:
        return jnp.concatenate(list(map(pushed, self.moves, blocks(self.sizes, mass, self.axis))), self.axis)

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        whole = math.prod(shape[self.axis :])
        front, within = jnp.divmod(place, whole)
        start = 0
        found = place
        for moves, like in zip(self.moves, blocks(self.sizes, jnp.zeros(shape), self.axis), strict=True):
            size = math.prod(like.shape[self.axis :])
            landed = drawn(moves, key, front * size + jnp.clip(within - start, 0, size - 1), like)
            found = jnp.where(within >= start, landed // size * whole + start + landed % size, found)
            start += size
        return found

    def checks(self, mass: Masses) -> tuple[Check, ...]:
        each = zip(self.moves, blocks(self.sizes, mass, self.axis), strict=True)
        return tuple(check for moves, own in each for check in InTurn(moves).checks(own))
