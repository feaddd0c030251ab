"""Finite Markov chains, and products of independent ones."""

import abc
import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhet.chains.long_run import closed_class_leaders, long_run_distribution
from jaxhet.core.limits import check_size
from jaxhet.core.parameters import Numbers, as_float, named_parameters, rounding_slack, shares_check
from jaxhet.core.status import Check, SolveError, Status, nan_unless, raise_on_failure, status_of
from jaxhet.numerics.linear.dense import stored_transpose
from jaxhet.runtime.jit import jit
from jaxhet.runtime.modules import Module


class Chain(Module):
    """What solvers ask of a household's exogenous states. Arrays over states have them on the first axis."""

    if TYPE_CHECKING:  # a type checker would take an `AbstractVar` for an argument of every subclass

        @property
        def transition(self) -> Float[Array, "states states"]:
            """`transition[i, j] = P(next = j | now = i)`, written out."""
            ...
    else:
        transition: eqx.AbstractVar[Float[Array, "states states"]]

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of states."""

    @abc.abstractmethod
    def expect(self, values: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        """`E[values(next) | now]`, which is `transition @ values`."""

    @abc.abstractmethod
    def push(self, mass: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        """Next period's distribution, which is `transition.T @ mass`."""

    @property
    @abc.abstractmethod
    def stationary(self) -> Float[Array, " states"]:
        """The long-run share of each state."""


class MarkovChain(Chain):
    """States with `transition[i, j] = P(next = j | now = i)`; each row sums to one.

    A chain with several closed sets of states, such as permanent types, has no unique stationary distribution:
    give the shares at the start as `initial`. Invalid values raise an error, or become NaN under `jit` or `vmap`.
    """

    states: Float[Array, " states"]
    transition: Float[Array, "states states"]
    initial: Float[Array, " states"] | None

    def __init__(self, states: Numbers, transition: Numbers, *, initial: Numbers | None = None) -> None:
        states = as_float(states)
        transition = as_float(transition)
        initial = None if initial is None else as_float(initial)
        if states.ndim != 1 or states.size == 0 or transition.shape != 2 * states.shape:
            raise SolveError(
                "A chain needs a vector of n states and an n x n transition matrix; "
                f"got shapes {states.shape} and {transition.shape}."
            )
        if initial is not None and initial.shape != states.shape:
            raise SolveError(f"initial needs one share for each of the {states.size} states; got {initial.shape}.")
        self.transition, self.initial, checks = _validated(states, transition, initial)  # pyright: ignore[reportIncompatibleMethodOverride]
        self.states = states
        raise_on_failure(checks)

    @property
    def size(self) -> int:
        return self.states.shape[-1]

    def expect(self, values: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return jnp.tensordot(self.transition, values, 1, precision="highest")

    def push(self, mass: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return jnp.tensordot(stored_transpose(self.transition), mass, 1, precision="highest")

    @property
    def stationary(self) -> Float[Array, " states"]:
        return _stationary(self.transition, self.initial)

    def levels(self) -> "MarkovChain":
        """The chain of `exp(states)`, scaled to mean one under the stationary distribution."""
        return eqx.tree_at(lambda chain: chain.states, self, _levels(self))


@jit
def _levels(chain: MarkovChain) -> Float[Array, " states"]:
    levels = jnp.exp(chain.states)
    return levels / (chain.stationary @ levels)


@jit
def _stationary(transition: Float[Array, "n n"], initial: Float[Array, " n"] | None) -> Float[Array, " n"]:
    start = jnp.full_like(transition[0], 1 / transition.shape[0]) if initial is None else initial
    shares = long_run_distribution(transition, start, closed_class_leaders(transition))
    return shares + 0 * jnp.sum(transition)  # an invalid matrix is NaN, and so must these be


@jit
def _validated(states: Array, transition: Array, initial: Array | None) -> tuple[Array, Array | None, list[Check]]:
    """The probabilities with their rounding errors scaled away, or NaN if they are invalid; and the checks."""
    slack = rounding_slack(transition)
    sums = jnp.sum(transition, axis=1)
    row = jnp.argmax(~(jnp.abs(sums - 1) <= slack))
    checks = [
        Check(jnp.isfinite(states), Status.INVALID_INPUT, "The chain's states hold NaN or infinity. Give numbers."),
        Check(transition >= 0, Status.INVALID_INPUT, "The transition matrix holds a negative number or NaN."),
        Check(
            jnp.abs(sums - 1) <= slack,
            Status.INVALID_INPUT,
            "Row {row} of the transition matrix sums to {total:.10g}, not 1. Entry [i, j] is the probability of moving "
            "from i to j: correct row {row}, or transpose the matrix if its columns sum to one. If the entries were "
            "only rounded, divide by the row sums: P / P.sum(axis=1, keepdims=True).",
            row=row,
            total=sums[row],
        ),
    ]
    if initial is None:
        classes = jnp.sum(closed_class_leaders(transition))
        message = (
            "The chain's stationary distribution is not unique: it has {classes} closed sets of states. "
            "Give the starting shares as initial=."
        )
        checks.append(Check(classes == 1, Status.INVALID_INPUT, message, classes=classes))
    else:
        checks.append(shares_check("The shares in initial", initial))
        initial = initial / jnp.sum(initial)
    return nan_unless(status_of(checks) == Status.OK, transition / sums[:, None]), initial, checks


class ProductChain(Chain):
    """Independent chains side by side. The last factor's state changes fastest, as in `jnp.kron`."""

    factors: tuple[MarkovChain, ...]

    @property
    def size(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    @property
    def states(self) -> Float[Array, "states factors"]:
        """Each factor's value in each joint state."""
        values = jnp.meshgrid(*(factor.states for factor in self.factors), indexing="ij")
        return jnp.stack([value.ravel() for value in values], axis=1)

    @property
    def transition(self) -> Float[Array, "states states"]:
        return functools.reduce(jnp.kron, [factor.transition for factor in self.factors])

    @property
    def stationary(self) -> Float[Array, " states"]:
        return functools.reduce(jnp.kron, [factor.stationary for factor in self.factors])

    def expect(self, values: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return self._apply([factor.transition for factor in self.factors], values)

    def push(self, mass: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        return self._apply([factor.transition.T for factor in self.factors], mass)

    @staticmethod
    def _apply(matrices: list[Array], x: Float[Array, "states ..."]) -> Float[Array, "states ..."]:
        shape = x.shape
        before = 1
        for matrix in matrices:
            each = jnp.broadcast_to(matrix, (before, *matrix.shape))
            x = jnp.matmul(each, x.reshape(before, matrix.shape[0], -1), precision="highest")
            before *= matrix.shape[0]
        return x.reshape(shape)


def dated_parameters(given: Mapping[str, Any], kind: str) -> dict[str, Any]:
    """Values by date or age, each under the path of one array. A list of chains, or one from `vmap`, gives several."""
    arrays = {}
    for name, values in given.items():
        if isinstance(values, list | tuple) and values and isinstance(values[0], Chain):
            if len({(jax.tree.structure(chain), getattr(chain, "size", 0)) for chain in values}) > 1:
                raise SolveError(f"The chains in the {kind} of {name!r} must be alike, and of one size.")
            values = jax.tree.map(lambda *leaves: jnp.stack(leaves), *values)
        if isinstance(values, Chain):
            arrays |= {f"{name}.{path}": leaf for path, leaf in named_parameters(values).items()}
        else:
            arrays[name] = values
    return arrays


def product(*chains: MarkovChain | ProductChain) -> ProductChain:
    """The joint chain of independent `chains`. It is applied one factor at a time, never as one large matrix."""
    if not chains or not all(isinstance(chain, MarkovChain | ProductChain) for chain in chains):
        raise TypeError("product takes one or more chains, as in product(persistent, transitory).")
    check_size("the number of joint states", math.prod(chain.size for chain in chains))
    return ProductChain(sum((c.factors if isinstance(c, ProductChain) else (c,) for c in chains), ()))
