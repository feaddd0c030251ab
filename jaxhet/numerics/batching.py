"""How iterative solvers run under `vmap`, where a loop waits for the slowest row of the batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool

from jaxhet.runtime.devices import on_cpu

Result = TypeVar("Result")
Flag = Bool[Array, ""]
Attempt = Callable[[list[Array], Any, Any], tuple[list[Array], Flag]]

# The slowest few rows of a large batch would double its time. One in so many may be left behind by each loop.
_STRAGGLERS = 512
# A second attempt takes one in so many rows at a time, and so costs little beside the first.
_GROUPS = 64
_SMALLEST_GROUP = 16


def any_row(condition: Flag, impatient: Flag | bool = False) -> Flag:
    """`condition`. Under `vmap` on an accelerator, whether it holds in any row, as one flag for all of them.

    A loop on such a flag keeps one counter for the batch, and does not copy its state to hold finished rows still. Its
    body must leave those as they are. A few `impatient` rows do not count, and so are left unfinished.
    """
    return condition if on_cpu() else _any_row(condition, jnp.asarray(impatient))


def left_behind(unfinished: Flag, impatient: Flag | bool) -> Flag:
    """Whether this row is one of a last few, for which its batch does not wait."""
    return jnp.asarray(False) if on_cpu() else unfinished & ~any_row(unfinished, impatient)


@custom_vmap
def _any_row(condition: Flag, impatient: Flag) -> Flag:
    return condition


@_any_row.def_vmap
def _any_row_of_batch(rows: int, batched: list[bool], condition: Array, impatient: Array) -> tuple[Flag, bool]:
    condition = jnp.broadcast_to(condition, rows)
    weights = jnp.where(condition, jnp.where(impatient, 1, rows), 0)
    return _any_row(jnp.sum(weights) > rows // _STRAGGLERS, jnp.asarray(False)), False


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


def hasty_then_careful(attempt: Callable[[Any, Any], tuple[Result, Flag]]) -> Result:
    """The result of a solver that tries in haste first, and with care only if that fails.

    `attempt(hasty, persistent)` also says whether its result is final. If it is `persistent`, it goes on from haste to
    care by itself, as it does alone or on a CPU. Under `vmap` on an accelerator all rows first try in haste together.
    Those that fail or are left behind start again in small groups, so that the rest are not computed beside them.
    `attempt` may close over traced values, but none may carry a derivative.
    """
    program, shapes, static = eqx.filter_make_jaxpr(attempt)(np.True_, np.True_)
    leaves, structure = jax.tree.flatten(shapes[0])

    def traced(captured: list[Array], hasty: Any, persistent: Any) -> tuple[list[Array], Flag]:
        *found, final = jax.core.eval_jaxpr(program.jaxpr, captured, hasty, persistent)
        return found, final

    def alone(*captured: Array) -> list[Array]:
        return traced(list(captured), np.True_, np.True_)[0]

    def batch(rows: int, batched: list[bool], *captured: Array) -> tuple[list[Array], list[bool]]:
        at_once = jax.vmap(traced, ([0 if by_row else None for by_row in batched], None, None))
        return _in_groups(at_once, rows, batched, list(captured)), [True] * len(leaves)

    if on_cpu():
        run = sequential_vmap(alone)
    else:
        run = custom_vmap(alone)
        run.def_vmap(batch)
    # What is only passed on stays out of the loop, where it would be copied for each row.
    captured = dict(zip(map(id, program.jaxpr.constvars), program.consts, strict=True))
    found = [captured.get(id(x), new) for x, new in zip(program.jaxpr.outvars, run(*program.consts), strict=False)]
    return eqx.combine(structure.unflatten(found), static[0])


def _in_groups(at_once: Attempt, rows: int, batched: list[bool], captured: list[Array]) -> list[Array]:
    if rows <= _SMALLEST_GROUP:
        return at_once(captured, np.True_, np.True_)[0]
    width = max(rows // _GROUPS, _SMALLEST_GROUP)
    may_be_left_behind = np.bool_(rows >= _STRAGGLERS)  # or else haste has been tried to its end

    def next_group(state: tuple[list[Array], Any]) -> tuple[list[Array], Any]:
        found, final = state
        (group,) = jnp.nonzero(~final, size=width, fill_value=jnp.argmin(final))
        own = [x[group] if by_row else x for x, by_row in zip(captured, batched, strict=True)]
        again, _ = at_once(own, may_be_left_behind, np.True_)
        return [old.at[group].set(new) for old, new in zip(found, again, strict=True)], final.at[group].set(True)

    return jax.lax.while_loop(lambda state: ~jnp.all(state[1]), next_group, at_once(captured, np.True_, np.False_))[0]
