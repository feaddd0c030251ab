"""Permanent types of households with several stages: each takes its own step, and its own moves."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxhet.core.parameters import forwards
from jaxhet.core.status import Check, Status
from jaxhet.households.base import AssetChoice, Decision, Future, Household, Inputs
from jaxhet.households.moves import Choose, Masses, Move, Place, drawn, pushed
from jaxhet.households.types import Types, blocks, concatenated, joined_decision
from jaxhet.numerics.interpolation import Interpolation


@forwards("first_type", "state_axis", "lists_moves", "lottery_only")
class StagedTypes(Types):
    """`Types` of households such as `DiscreteChoice` or `TwoAsset`. Each takes its own step and its own moves."""

    may_have_fat_tail = False  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(sum(self.type_sizes) if k == self.state_axis else n for k, n in enumerate(self.first_type.shape))

    @property
    def carried_shape(self) -> tuple[int, ...] | None:
        own = self.first_type.carried_shape
        return own and (*own[:-2], sum(self.type_sizes), own[-1])

    def _decision(self, parts: list[Decision]) -> Decision:
        carried = self.carried_shape and concatenated([part.continuation for part in parts], -2)
        return dataclasses.replace(joined_decision(parts, self.states_from_end), carried=carried)

    def backward_step(
        self, later: Array, inputs: Inputs, interpolation: Interpolation, future: Future | None = None
    ) -> Decision:
        chain, survival, _ = cast(Any, future or Future(self.chain))
        survivals = blocks(self.type_sizes, survival) if jnp.ndim(survival) else [survival] * len(self.households)
        each = zip(
            self.households, blocks(self.type_sizes, later, -2), map(Future, chain.chains, survivals), strict=True
        )
        steps = zip(each, self.type_inputs(inputs), strict=True)
        return self._decision([h.backward_step(rows, own, interpolation, ahead) for (h, rows, ahead), own in steps])

    def last_period(self, inputs: Inputs) -> Decision:
        return self._decision(self.each_type("last_period", inputs=inputs))

    def branching(self, decision: Decision) -> Choose | None:
        parts: list[Any] = [household.branching(own) for household, own in self.type_decisions(decision)]
        return parts[0] and Choose(
            concatenated([part.probability for part in parts], self.states_from_end), parts[0].axis
        )

    def period_moves(self, decision: Decision, inputs: Inputs) -> tuple[Move, ...]:
        moves = self.each_type("period_moves", [own for _, own in self.type_decisions(decision)], inputs=inputs)
        return (_ByType(tuple(moves), self.type_sizes, self.states_from_end),)

    def asset_choices(self, decision: Decision) -> Mapping[str, AssetChoice]:
        parts, joined = [household.asset_choices(own) for household, own in self.type_decisions(decision)], {}
        for name, first in parts[0].items():
            pairs = (jnp.broadcast_arrays(part[name].chosen, part[name].weight) for part in parts)
            chosen, weight = (concatenated(each, self.states_from_end) for each in zip(*pairs, strict=True))
            joined[name] = first._replace(chosen=chosen, weight=weight)
        return joined

    def _each(self, decision: Decision, inputs: Inputs, read: Callable[[Household, Decision, Inputs], Array]) -> Array:
        each = zip(self.type_decisions(decision), self.type_inputs(inputs), strict=True)
        parts = [jnp.broadcast_to(read(household, rows, own), rows.savings.shape) for (household, rows), own in each]
        return concatenated(parts, self.states_from_end)

    def next_assets(self, decision: Decision) -> Array:
        return self._each(decision, {}, lambda household, rows, _: household.next_assets(rows))

    def cash_per_unit(self, decision: Decision, inputs: Inputs, axis: int) -> Array:
        return self._each(decision, inputs, lambda household, rows, own: household.cash_per_unit(rows, own, axis))

    def derivative_checks(self) -> tuple[Check, ...]:
        return tuple(check for household in self.households for check in household.derivative_checks())

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        last = zip(self.households, self.each_type("last_period", inputs=inputs), strict=True)
        grids = [[x.grid for x in household.asset_choices(decision).values()] for household, decision in last]
        same = (concatenated([x[None] for x in each], -2) == each[0] for each in zip(*grids, strict=True))
        message = "All types must use the same grids."
        return *(Check(passed, Status.INVALID_INPUT, message) for passed in same), *super().checks(inputs)


Types.with_stages = StagedTypes


class _ByType(Move):
    """Each type's block of `sizes` states, on `axis` counted from the end, takes its own `moves`."""

    moves: tuple[tuple[Move, ...], ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    def push(self, mass: Masses) -> Masses:
        return jnp.concatenate(list(map(pushed, self.moves, blocks(self.sizes, mass, self.axis))), self.axis)

    def draw(self, key: PRNGKeyArray, place: Place, shape: tuple[int, ...]) -> Place:
        whole, start, found = math.prod(shape[self.axis :]), 0, place
        front, within = jnp.divmod(place, whole)
        for moves, like in zip(self.moves, blocks(self.sizes, jnp.zeros(shape), self.axis), strict=True):
            size = math.prod(like.shape[self.axis :])
            landed = drawn(moves, key, front * size + jnp.clip(within - start, 0, size - 1), like)
            found = jnp.where(within >= start, landed // size * whole + start + landed % size, found)
            start += size
        return found
