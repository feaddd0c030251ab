"""Iterative solution of large linear systems.

Written here because JAX's GMRES can report success on a residual of one, and Lineax's raises inside a batched adjoint.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhet.core.parameters import Scalar
from jaxhet.numerics.batching import Flag, any_row, member_by_member
from jaxhet.numerics.linear.dense import total
from jaxhet.runtime.devices import on_cpu

Operator = Callable[[Array], Array]
Count = Int[Array, ""]

UNLIMITED = 1 << 20
"""More steps than any solve takes."""

_MEMORY = 12  # the directions that are kept
_FILLED = (2, 5, _MEMORY)
_RESTART = 150  # the most steps between two true residuals
_MAX_ROUNDS = 30
_SLACK = 100  # a linear solve may miss its tolerance by this factor, if rounding forbids more


class Preconditioner(NamedTuple):
    inverse: Operator
    """An approximation to the operator's inverse."""
    plain_steps: Callable[[Count], Count] | None = None
    """How many iterations `x += rhs - operator(x)` follow it, given the steps that the solve has taken."""
    stand_in: Callable[[Array, Array, Count], Array] | None = None
    """If given, `stand_in(x, rhs, count)` takes those iterations, on a cheaper approximation to the operator."""
    helps: Callable[[Count], Flag] | None = None
    """If given, whether to use `inverse` after so many steps."""

    def direction(
        self, operator: Operator, rhs: Array, step: Count, instead: tuple[Flag, Array] | None = None
    ) -> tuple[Array, Array]:
        """An `x` that roughly solves `operator(x) = rhs`, and `operator(x)`. Or `instead[1]`, if `instead[0]`."""

        def unless_replaced(x: Array) -> Array:
            return x if instead is None else jnp.where(*instead, x)

        x = self.inverse(rhs) if self.helps is None else jax.lax.cond(self.helps(step), self.inverse, lambda x: x, rhs)
        steps = jnp.int32(0) if self.plain_steps is None else self.plain_steps(step)
        if instead is not None:
            steps = jnp.where(any_row(~instead[0]), steps, 0)
        if self.stand_in is not None:
            x = self.stand_in(x, rhs, steps)
        x = unless_replaced(x)
        if self.plain_steps is None or self.stand_in is not None:
            return x, operator(x)

        def iterate(_: Count, last: tuple[Array, Array]) -> tuple[Array, Array]:
            improved = unless_replaced(last[0] + (rhs - last[1]))
            return improved, operator(improved)

        return jax.lax.fori_loop(jnp.int32(0), steps + 1, iterate, (x, rhs))


class PlainSteps(NamedTuple):
    """The preconditioner of a map whose structure is not known: so many plain iterations in each Krylov step."""

    steps: int

    def preconditioner(self, discount: Array | float = 1.0, transpose: bool = False) -> Preconditioner:
        return Preconditioner(lambda x: x, lambda step: jnp.int32(self.steps))


def _sums(*terms: Array) -> tuple[Scalar, ...]:
    """The sum of each array. XLA makes one kernel of several sums taken together, and three of each one alone."""
    zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), range(terms[0].ndim))


def _combined(weights: Float[Array, " few"], vectors: Float[Array, "memory n"]) -> Float[Array, " n"]:
    """A weighted sum of the first few `vectors`. A GPU takes three times as long over it as a product."""
    if on_cpu():
        return weights @ vectors
    return functools.reduce(jnp.add, (weights[k] * vectors[k] for k in range(len(weights))))


def squared_norm(x: Array) -> Scalar:
    return total(x * x)


class _GCR(NamedTuple):
    """The generalised conjugate residual method (Eisenstat, Elman and Schultz 1983), truncated to the last few
    directions. The residual never grows."""

    solution: Array
    residual: Array
    squared: Scalar
    directions: Float[Array, "memory n"]
    images: Float[Array, "memory n"]
    steps: Count

    @classmethod
    def init(cls, rhs: Array, squared: Scalar) -> "_GCR":
        empty = jnp.zeros((_MEMORY, rhs.size), rhs.dtype)
        return cls(jnp.zeros_like(rhs), rhs, squared, empty, empty, jnp.int32(0))

    def _orthogonalised(self, direction: Array, image: Array, usable: Bool[Array, " memory"]) -> tuple[Array, Array]:
        """An accelerator is held up by reading, so it skips most of the slots that are still empty."""

        def against(slots: int) -> tuple[Array, Array]:
            overlaps = jnp.where(usable[:slots], self.images[:slots] @ image, 0)
            return direction - _combined(overlaps, self.directions), image - _combined(overlaps, self.images)

        if on_cpu():
            return against(_MEMORY)
        shortest = sum(any_row(self.steps > slots).astype(jnp.int32) for slots in _FILLED[:-1])
        return jax.lax.switch(shortest, [functools.partial(against, slots) for slots in _FILLED])

    def along(self, direction: Array, image: Array, known: Count, keep: Flag) -> "_GCR":
        """The best point once `direction` is added to the last `known` ones. Unless `keep`, it is left out."""
        slot = jax.lax.rem(self.steps, jnp.int32(_MEMORY))
        age = jax.lax.rem(slot + (_MEMORY - 1) - jnp.arange(_MEMORY, dtype=jnp.int32), jnp.int32(_MEMORY))
        direction, image = self._orthogonalised(direction.ravel(), image.ravel(), age < known)
        length, overlap, squared = _sums(image**2, image * self.residual.ravel(), self.residual.ravel() ** 2)
        useful = (length > 0) & keep
        inverse = jax.lax.rsqrt(length)
        amount = jnp.where(useful, overlap * inverse, 0)
        image = jnp.where(useful, image * inverse, 0)
        direction = jnp.where(useful, direction * inverse, 0)
        return _GCR(
            self.solution + amount * direction.reshape(self.solution.shape),
            self.residual - amount * image.reshape(self.residual.shape),
            squared - amount**2,  # the next step corrects its rounding
            jax.lax.dynamic_update_index_in_dim(self.directions, direction, slot, 0, allow_negative_indices=False),
            jax.lax.dynamic_update_index_in_dim(self.images, image, slot, 0, allow_negative_indices=False),
            self.steps + 1,
        )


def reduce_residual(
    operator: Operator,
    precondition: Preconditioner,
    rhs: Array,
    norm: Scalar,
    factor: Scalar,
    max_steps: Count | int,
    impatient: Flag | bool = False,
) -> tuple[Array, Count]:
    """An `x` that leaves `|rhs - operator(x)| <= factor norm` if `max_steps` allow, and the steps taken.

    `norm` is that of `rhs`. An `impatient` row stops early if its batch has all but finished.
    """

    def unfinished(search: _GCR, taken: Count) -> Flag:
        return (search.squared > (factor * norm) ** 2) & (taken < max_steps) & (taken == search.steps)

    def step(state: tuple[_GCR, Array]) -> tuple[_GCR, Array]:
        search, taken = state
        going = unfinished(search, taken)
        direction, image = precondition.direction(operator, search.residual, search.steps)
        return search.along(direction, image, search.steps, going), taken + going

    start = (_GCR.init(rhs, norm**2), jnp.int32(0))
    end, taken = jax.lax.while_loop(lambda state: any_row(unfinished(*state), impatient), step, start)
    return end.solution, taken


class _Rounds(NamedTuple):
    search: _GCR
    aim: Scalar
    """The squared residual at which this round ends."""
    verified: Scalar
    """The true squared residual after the last round."""
    began: Count
    rounds: Count
    done: Flag


def refine(
    operator: Operator,
    precondition: Preconditioner,
    rhs: Array,
    target: Callable[[Scalar], Scalar],
    slack: float,
    max_steps: Count | int = UNLIMITED,
    impatient: Flag | bool = False,
) -> tuple[Array, Array, Count]:
    """An `x` whose true residual `rhs - operator(x)` has the norm `target(|x|^2)`, that residual, and the steps taken.

    Rounds of Krylov steps each end with a step that computes the residual anew, so the operator is compiled once.
    If a round gains little, `slack` times the target is enough. The caller must judge whether even that was reached.
    An `impatient` row that its batch leaves behind has an infinite residual.
    """

    def step(last: _Rounds) -> _Rounds:
        old = last.search
        elapsed = old.steps - last.began
        exhausted = old.steps >= max_steps
        ended = ~(old.squared > last.aim) | (elapsed >= _RESTART) | exhausted | last.done
        direction, image = precondition.direction(operator, old.residual, old.steps, (ended, old.solution))
        residual = jnp.where(ended, rhs - image, old.residual)
        new = old._replace(residual=residual).along(direction, image, elapsed, ~ended)
        wanted = target(squared_norm(new.solution)) ** 2
        enough = jnp.where(new.squared > 0.5 * last.verified, slack**2, 1) * wanted
        worth_another_round = (new.squared > enough) & (last.rounds < _MAX_ROUNDS) & ~exhausted
        return _Rounds(
            search=new,
            aim=jnp.where(ended, jnp.minimum(wanted, new.squared), wanted) / 4,
            verified=jnp.where(ended, new.squared, last.verified),
            began=jnp.where(ended & ~last.done, new.steps, last.began),
            rounds=last.rounds + ended,
            done=last.done | (ended & ~worth_another_round),
        )

    squared = squared_norm(rhs)
    no_aim = jnp.zeros_like(squared)
    start = _Rounds(_GCR.init(rhs, squared), no_aim, squared, jnp.int32(0), jnp.int32(0), done=~(squared > 0))
    end = jax.lax.while_loop(lambda rounds: any_row(~rounds.done, impatient), step, start)
    return end.search.solution, jnp.where(end.done, end.search.residual, jnp.inf), end.began


def solve_linear(operator: Operator, preconditioner: Callable[[], Preconditioner], rhs: Array) -> Array:
    """The solution of `operator(x) = rhs` to nearly full precision, judged by the true residual; NaN if not reached."""
    tolerance = max(1e-12, 30 * float(jnp.finfo(rhs.dtype).eps))

    def solve() -> Array:
        largest = jnp.max(jnp.abs(rhs))
        unit = rhs / jnp.where(largest == 0, 1, largest)
        norm = jnp.sqrt(squared_norm(unit))

        def target(squared_solution: Scalar) -> Scalar:
            """Against the right-hand side, allowing for the rounding in a much larger solution."""
            return tolerance * (norm + 1e-2 * jnp.sqrt(squared_solution))

        solution, residual, _ = refine(operator, preconditioner(), unit, target, _SLACK)
        squared_residual, squared_solution = _sums(residual**2, solution**2)
        return jnp.where(squared_residual <= (_SLACK * target(squared_solution)) ** 2, solution * largest, jnp.nan)

    return member_by_member(solve)
