"""Variables in levels, under permanent income `P`: which weighted measure gives their mean.

If `x` is `P^power` times a function of the normalised state, its mean is a sum over the measure weighted by
`P^power` (Harmenberg 2021). Nothing else about a level can be read from these measures.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxhet.core.parameters import Named
from jaxhet.core.status import Check, SolveError, Status, require

Policy = Mapping[str, Array]
Variable = str | ArrayLike | Callable[[Policy], ArrayLike]
"""A name in `policy`, an array over `(states, nodes)`, or a function of `policy`."""

NORMALIZED = "normalized_"
INCOME = "permanent_income"


class NormalizedPolicy(Named):
    """Variables per unit of permanent income. Asking it for a level says what to do instead."""

    def __missing__(self, key: str) -> Any:
        if key == INCOME or f"{NORMALIZED}{key}" in self:
            instead = "" if key == INCOME else f'use "{NORMALIZED}{key}", which is per unit of permanent income, or '
            raise SolveError(
                f'"{key}" is a level, and the distribution of permanent income is not kept. Levels have means, '
                "variances and other powers over the whole population, but no policy, ranks, groups or histories: "
                f"{instead}draw households with moments.simulate.",
                Status.UNDEFINED_MOMENT,
            )
        return super().__missing__(key)


jax.tree_util.register_pytree_node(
    NormalizedPolicy,
    lambda policy: (list(policy.values()), tuple(policy)),
    lambda names, values: NormalizedPolicy("variable", dict(zip(names, values, strict=True))),
)


def normalized(policy: Policy, scaled: Sequence[str]) -> NormalizedPolicy:
    return NormalizedPolicy("variable", {NORMALIZED * (name in scaled) + name: x for name, x in policy.items()})


def at_income(policy: Policy, income: ArrayLike) -> Policy:
    """A normalised policy with its levels added, for households whose permanent income is `income`."""
    levels = {name.removeprefix(NORMALIZED): income * x for name, x in policy.items() if name.startswith(NORMALIZED)}
    return Named("variable", {**levels, INCOME: income * jnp.ones_like(policy["marginal_value"]), **policy})


def split_level(variable: Variable, policy: Policy) -> tuple[Array | int, Variable]:
    """The power of permanent income in `variable`, and the variable where permanent income is one."""
    if not isinstance(variable, str) and not callable(variable):
        return 0, variable

    def evaluate(policy: Policy, income: float = 1.0) -> ArrayLike:
        scaled = at_income(policy, income)
        return scaled[variable] if isinstance(variable, str) else variable(scaled)

    base = jnp.asarray(evaluate(policy), policy["marginal_value"].dtype)
    if isinstance(variable, str):
        name = variable if variable in policy else NORMALIZED + variable
        return int(variable not in policy), name if name in policy else evaluate
    counted = jnp.isfinite(base) & (base != 0)
    doubled = jnp.where(counted, evaluate(policy, 2.0), 1) / jnp.where(counted, base, 1)
    power = jnp.sum(jnp.log2(jnp.where(doubled > 0, doubled, 1))) / jnp.maximum(jnp.sum(counted), 1)
    tolerance = jnp.finfo(base.dtype).eps ** 0.5
    scales = jnp.asarray(True)
    for income in (2.0**-12, 2.0, 2.0**12):
        gap = jnp.abs(evaluate(policy, income) / income**power - base)
        scales &= jnp.all(~(gap > tolerance * jnp.abs(base)))
    message = (
        "This function of levels is not a power of permanent income times a function of the normalised variables, so "
        "no weighted measure gives its mean. Split a sum into such terms, use the normalised variables, or draw "
        "households with moments.simulate. For utility and logs, see moments.welfare and docs/permanent-income.md."
    )
    return require(power, Check(scales, Status.UNDEFINED_MOMENT, message)), evaluate
