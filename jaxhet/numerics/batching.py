"""How iterative solvers run under `vmap`, where a loop waits for the slowest row of the batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool

from jaxhet.runtime.devices import on_cpu

Result = TypeVar("Result")
Flag = Bool[Array, ""]
Attempt = Callable[[list[Array], Flag], tuple[list[Array], Flag]]

# A second attempt takes this share of a batch at a time, and so costs little beside the first if few rows need it.
_GROUPS = 64
_SMALLEST_GROUP = 16


def any_row(condition: Flag) -> Flag:
    """`condition`. Under `vmap` on an accelerator, whether it holds in any row, as one flag for all of them.

    A loop on such a flag keeps one counter for the batch, and does not copy its state to hold finished rows still. Its
    body must leave those as they are.
    """
    return condition if on_cpu() else _any_row(condition)


@custom_vmap
def _any_row(condition: Flag) -> Flag:
    return condition


_any_row.def_vmap(lambda rows, batched, condition: (_any_row(jnp.any(condition)), False))


def member_by_member(compute: Callable[[], Result]) -> Result:
    """`compute()`, which on a CPU runs under `vmap` as a loop over the members of the batch.

    A vectorised `while_loop` copies its whole state at each step, and a CPU gains nothing in return. `compute` may
    close over traced values, but none may carry a derivative.
    """
    if not on_cpu():
        return compute()
    program, shapes, static = eqx.filter_make_jaxpr(compute)()
    found = sequential_vmap(lambda *captured: jax.core.eval_jaxpr(program.jaxpr, captured))(*program.consts)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), found), static)


def hasty_then_careful(attempt: Callable[[Flag], tuple[Result, Flag]]) -> Result:
    """The result of `attempt(hasty=True)` if that says that it is final, and otherwise that of `attempt(False)`.

    Under `vmap` on an accelerator all rows make the first attempt together. Those that need a second are then gathered
    into small groups, so that the rest are not computed beside them. On a CPU the rows take turns. `attempt` may close
    over traced values, but none may carry a derivative.
    """
    program, shapes, static = eqx.filter_make_jaxpr(attempt)(jnp.asarray(True))
    leaves, structure = jax.tree.flatten(shapes[0])

    def traced(captured: list[Array], hasty: Flag) -> tuple[list[Array], Flag]:
        *found, final = jax.core.eval_jaxpr(program.jaxpr, captured, hasty)
        return found, final

    def in_turn(*captured: Array) -> list[Array]:
        def again(state: tuple[list[Array], Flag, Flag]) -> tuple[list[Array], Flag, Flag]:
            hasty = state[1]
            found, final = traced(list(captured), hasty)
            return found, jnp.asarray(False), final | ~hasty

        blank = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        return jax.lax.while_loop(lambda state: ~state[2], again, (blank, jnp.asarray(True), jnp.asarray(False)))[0]

    def batch(rows: int, batched: list[bool], *captured: Array) -> tuple[list[Array], list[bool]]:
        axes = [0 if by_row else None for by_row in batched]
        if rows <= _SMALLEST_GROUP:
            return jax.vmap(in_turn, tuple(axes))(*captured), [True] * len(leaves)
        return _with_groups(jax.vmap(traced, (axes, None)), rows, batched, list(captured)), [True] * len(leaves)

    if on_cpu():
        run = sequential_vmap(in_turn)
    else:
        run = custom_vmap(in_turn)
        run.def_vmap(batch)
    # What is only passed on stays out of the loop, where it would be copied for each row.
    captured = dict(zip(map(id, program.jaxpr.constvars), program.consts, strict=True))
    found = [captured.get(id(x), new) for x, new in zip(program.jaxpr.outvars, run(*program.consts), strict=False)]
    return eqx.combine(structure.unflatten(found), static[0])


def _with_groups(at_once: Attempt, rows: int, batched: list[bool], captured: list[Array]) -> list[Array]:
    width = max(rows // _GROUPS, _SMALLEST_GROUP)

    def next_group(state: tuple[list[Array], Any]) -> tuple[list[Array], Any]:
        found, final = state
        (group,) = jnp.nonzero(~final, size=width, fill_value=jnp.argmin(final))
        own = [x[group] if by_row else x for x, by_row in zip(captured, batched, strict=True)]
        careful, _ = at_once(own, jnp.asarray(False))
        return [old.at[group].set(new) for old, new in zip(found, careful, strict=True)], final.at[group].set(True)

    return jax.lax.while_loop(lambda state: ~jnp.all(state[1]), next_group, at_once(captured, jnp.asarray(True)))[0]
