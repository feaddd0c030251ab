"""A period as a sequence of stages."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhet.chains import Chain
from jaxhet.core.status import Check, SolveError, Status
from jaxhet.runtime.devices import materialize
from jaxhet.stages.decision import AssetChoice, Decision, Inputs
from jaxhet.stages.markov import Forget, Markov, Survive
from jaxhet.stages.moves import Move, in_turn
from jaxhet.stages.space import (
    ASSETS,
    FEASIBLE,
    MARGINAL_VALUE,
    STATE,
    VALUE,
    Axis,
    Space,
    Values,
    discrete_axes,
    extended,
    is_slope,
    over_space,
    place_of,
    points_of,
    restricted,
    shape_of,
)
from jaxhet.stages.stage import Numerics, Saving, Stage, Step


class Period(eqx.Module):
    """The stages that a household goes through between two draws of its exogenous state.

    Variables are measured as saving begins: after any discrete choice, and before any axis is forgotten.

    Args:
        space: The axes as the period begins: any discrete ones, then `"state"`, then `"assets"`, and `"illiquid"` if
            there are two assets.
        stages: In the order of time. Exactly one chooses savings, and the last is `Markov("state", chain)`. They must
            end on the axes on which they began.

    Raises:
        SolveError: If the axes or the stages are not so.
    """

    space: Space
    opening: tuple[Stage, ...]
    pooling: tuple[Stage, ...]
    """The `Forget`s just before saving, which spare it the axes that its problem does not depend on."""
    saving: Saving
    closing: tuple[Stage, ...]
    draw: Markov

    def __init__(self, space: Sequence[Axis], stages: Sequence[Stage]) -> None:
        savers = [place for place, stage in enumerate(stages) if isinstance(stage, Saving)]
        draw = stages[-1] if stages else None
        if len(savers) != 1 or not isinstance(draw, Markov) or draw.axis != STATE:
            raise SolveError(
                'A Period needs exactly one stage that chooses savings, such as Consume, and Markov("state", chain) as '
                "its last stage."
            )
        measured = saved = savers[0]
        while measured and isinstance(stages[measured - 1], Forget):
            measured -= 1
        self.space = tuple(space)
        self.opening = tuple(stages[:measured])
        self.pooling = tuple(stages[measured:saved])
        self.saving = stages[saved]  # pyright: ignore[reportAttributeAccessIssue]
        self.closing = tuple(stages[saved + 1 : -1])
        self.draw = draw

    def __check_init__(self) -> None:
        first, last = ([(axis.name, axis.size) for axis in self.spaces[end]] for end in (0, -1))
        if first != last:
            raise SolveError(f"A Period begins on the axes {first}, but ends on {last}. Add a Forget or a Switch.")
        if any(isinstance(stage, Survive) for stage in self.opening):
            raise SolveError("Survive must come after the stage that saves.")
        if place_of(self.space, ASSETS) != place_of(self.space, STATE) + 1:
            raise SolveError(f'The axis "assets" must come right after "state"; got {first}.')

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (*self.opening, *self.pooling, self.saving, *self.closing, self.draw)

    @property
    def spaces(self) -> list[Space]:
        """The space as each stage begins, and then as the period ends."""
        return list(
            itertools.accumulate(self.stages, lambda space, stage: stage.space_after(space), initial=self.space)
        )

    @property
    def measured_space(self) -> Space:
        return self.spaces[len(self.opening)]

    @property
    def saving_space(self) -> Space:
        return self.spaces[len(self.opening) + len(self.pooling)]

    @property
    def concave(self) -> bool:
        return all(stage.keeps_concavity for stage in self.stages)

    def degm_obstacle(self) -> str | None:
        """Why the distribution does not move by rising savings alone, if it does not."""
        if reason := self.saving.degm_obstacle():
            return reason
        if self.opening or not all(isinstance(stage, Survive) for stage in self.closing):
            return "it has stages besides saving, such as a discrete choice, which split or shift each CDF"
        return None if self.concave else "the problem is not concave, so savings may jump"

    def leading_to(self, chain: Chain, survive: Survive | None = None) -> "Period":
        """This period, with the next state drawn from another `chain`, and perhaps a chance of dying first."""
        mortal = () if survive is None else (dataclasses.replace(survive, risk=self.draw.risk),)
        return Period(self.space, (*self.stages[:-1], *mortal, dataclasses.replace(self.draw, chain=chain)))

    # What is passed back from one period to the one before.

    @property
    def names(self) -> tuple[str, ...]:
        """The values that a period needs of the next. The marginal value comes first."""
        wanted = frozenset([MARGINAL_VALUE] if self.concave else [MARGINAL_VALUE, VALUE])
        while (needed := wanted | _needs(self.stages, wanted)) != wanted:
            wanted = needed
        return (MARGINAL_VALUE, *sorted(wanted - {MARGINAL_VALUE}))

    @property
    def continuation_shape(self) -> tuple[int, ...] | None:
        """The shape of `Decision.carried`, or None if the marginal value is all that is passed back."""
        names = self.names
        return None if len(names) == 1 and not self.degm_obstacle() else (len(names), *shape_of(self.space))

    def encoded(self, values: Values) -> Array:
        """The values as one array, in units in which a gap is a relative error.

        Those are the log of the marginal value, other slopes over that one, and `arcsinh` of the rest.
        """
        if self.continuation_shape is None:
            return values[MARGINAL_VALUE]
        first, *others = self.names
        coded = [values[name] / values[first] if is_slope(name) else jnp.arcsinh(values[name]) for name in others]
        shape = shape_of(self.space)
        return jnp.stack(materialize([jnp.broadcast_to(x, shape) for x in (jnp.log(values[first]), *coded)]))

    def decoded(self, continuation: Array) -> Values:
        """The values in a `Decision.continuation`."""
        if self.continuation_shape is None:
            return {MARGINAL_VALUE: continuation}
        first = jnp.exp(continuation[0])
        others = enumerate(self.names[1:], start=1)
        decoded = {name: first * continuation[k] if is_slope(name) else jnp.sinh(continuation[k]) for k, name in others}
        return {MARGINAL_VALUE: first, **decoded}

    # Backward.

    def decide(self, later: Array, inputs: Inputs, numerics: Numerics) -> Decision:
        """Today's decision, given next period's `Decision.continuation`."""
        numerics = numerics._replace(concave=self.concave)
        values = self.draw.backward(self.decoded(later), self.space, inputs).earlier

        def save(later: Values, space: Space) -> Step:
            return self.saving.backward(later, space, inputs, numerics)

        return self._decision(self._steps(values, inputs, save))

    def terminal(self, inputs: Inputs) -> Decision:
        """The decision with no future."""
        return self._decision(self._terminal_steps(inputs))

    def _terminal_steps(self, inputs: Inputs) -> list[Step]:
        def save(later: Values, space: Space) -> Step:
            return self.saving.terminal(frozenset(later), space, inputs, self.concave)

        # Stages after saving get values of one, so that their choices have their usual form.
        like = jnp.asarray(self.space[place_of(self.space, ASSETS)].points)
        return self._steps(dict.fromkeys(self.names, jnp.ones_like(like, shape=shape_of(self.space))), inputs, save)

    def _steps(self, later: Values, inputs: Inputs, save: Callable[[Values, Space], Step]) -> list[Step]:
        """The step of each stage before the draw."""
        steps = []
        for stage, space in reversed(list(zip(self.stages[:-1], self.spaces, strict=False))):
            steps.append(save(later, space) if stage is self.saving else stage.backward(later, space, inputs))
            later = steps[-1].earlier
        return steps[::-1]

    def _decision(self, steps: list[Step]) -> Decision:
        earlier = steps[0].earlier
        decision: Decision = steps.pop(len(self.opening) + len(self.pooling)).choice
        if self.continuation_shape is None:
            return decision
        measured = self.measured_space
        saving = self.saving_space
        decision = decision.map(lambda x: extended(x, saving, measured))
        jumps = decision.jumps
        for stage, step, space in reversed(list(zip(self.opening, steps, self.spaces[1:], strict=False))):
            if stage.relocates:
                break
            decision = decision.reporting(**{name: extended(x, space, measured) for name, x in step.variables.items()})
            if step.jumps is not None:
                own = extended(step.jumps, space, measured).astype(decision.savings.dtype)
                jumps = own if jumps is None else jnp.maximum(jumps, own)
        points = points_of(measured)
        labels = {axis.name: points[axis.name] + jnp.zeros_like(decision.savings) for axis in discrete_axes(measured)}
        choices = tuple(step.choice for step in steps)
        choices = choices[: max((k + 1 for k, choice in enumerate(choices) if choice is not None), default=0)]
        return dataclasses.replace(
            decision.reporting(**labels), carried=self.encoded(earlier), jumps=jumps, choices=choices
        )

    # Forward.

    def _moves(self, decision: Decision) -> list[tuple[Move, ...]]:
        """The moves of each stage before the draw."""
        others = iter(decision.choices)
        return [
            stage.moves(self.own_decision(decision) if stage is self.saving else next(others, None), space)
            for stage, space in zip(self.stages[:-1], self.spaces, strict=False)
        ]

    def own_decision(self, decision: Decision) -> Decision:
        """`decision` on the space of the saving stage."""
        measured = self.measured_space
        saving = self.saving_space
        return decision.map(lambda x: restricted(x, saving, measured)) if self.pooling else decision

    def branching(self, decision: Decision) -> Move | None:
        """The move from the start of the period to where variables are measured, if there is one."""
        each = zip(self.opening, itertools.chain(decision.choices, itertools.repeat(None)), self.spaces, strict=False)
        return in_turn([move for stage, choice, space in each for move in stage.moves(choice, space)])

    def moves(self, decision: Decision, inputs: Inputs) -> tuple[Move, ...]:
        """The moves from there until the next state is drawn."""
        return tuple(itertools.chain(*self._moves(decision)[len(self.opening) :]))

    def budget_slopes(self, decision: Decision, inputs: Inputs, axis: int) -> tuple[Array, Array | None]:
        """`Saving.budget_slopes`, in shapes that broadcast over the decision."""
        slopes = self.saving.budget_slopes(self.own_decision(decision), self.saving_space, inputs, axis)
        return jax.tree.map(self._as_measured, slopes)

    def least_savings(self, inputs: Inputs) -> Array:
        return self._as_measured(self.saving.least_savings(self.saving_space, inputs))

    def _as_measured(self, x: Array) -> Array:
        saving = self.saving_space
        return extended(over_space("", x, saving), saving, self.measured_space) if self.pooling and x.ndim else x

    def asset_choices(self, decision: Decision) -> Mapping[str, AssetChoice]:
        return self.saving.asset_choices(decision, self.measured_space)

    def next_assets(self, decision: Decision) -> Array:
        return self.saving.next_assets(decision)

    # Checks.

    def checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """The checks of every stage."""
        each = zip(self.stages, self.spaces, strict=False)
        return tuple(check for stage, space in each for check in stage.checks(space, inputs))

    def feasibility_checks(self, inputs: Inputs) -> tuple[Check, ...]:
        """That everyone has some choice that they can afford."""
        feasible = self._terminal_steps(inputs)[0].earlier.get(FEASIBLE) if self.opening else None
        if feasible is None:
            return ()
        able = jnp.all(feasible.reshape(len(feasible), -1) > 1 - 1e-6, axis=1)
        message = (
            f"A household of {self.space[0].name} {{stuck}} at grid[0] = {{limit:g}} has no allowed option that it can "
            "afford. Allow one, raise an income, or start the grid higher."
        )
        limit = jnp.asarray(self.space[place_of(self.space, ASSETS)].points)[0]
        return (Check(able, Status.INVALID_INPUT, message, stuck=jnp.argmin(able), limit=limit),)

    def derivative_checks(self) -> tuple[Check, ...]:
        return tuple(check for stage in self.stages for check in stage.derivative_checks())


def _needs(stages: Iterable[Stage], wanted: frozenset[str]) -> frozenset[str]:
    for stage in stages:
        wanted = stage.needs(wanted)
    return wanted
