"""Interpolation that stays accurate when it is differentiated three times."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# Knots join the stencil of the interval [k, k + 1] in this order, as offsets from k.
_OFFSETS = (0, 1, -1, 2, -2, 3)


def quintic(
    knots: Float[Array, " n"], values: Float[Array, " n"], queries: Float[Array, " m"], index: Int[Array, " m"]
) -> Float[Array, " m"]:
    """The polynomial through the three knots on either side of each query, where `index` is the knot to its left.

    Stencils that lean to one side amplify errors when the interpolation is iterated, so the degree falls towards
    the ends: the second interval takes a cubic, and the first a parabola. There is no limiter. The result is linear
    in `values`, and so may overshoot beside a jump, because a limiter's own derivatives would swamp those of the data.
    """
    size = knots.shape[0]
    differences = [values]
    for degree in range(1, min(len(_OFFSETS), size)):
        differences.append(jnp.diff(differences[-1]) / (knots[degree:] - knots[:-degree]))

    # Newton's form: each term adds one knot to the stencil, so leaving out the last terms lowers the degree.
    room = jnp.minimum(index, size - 2 - index)
    result, product = values[index], jnp.ones_like(queries)
    for degree, table in enumerate(differences[1:], start=1):
        product = product * (queries - knots[jnp.clip(index + _OFFSETS[degree - 1], 0, size - 1)])
        term = product * table[jnp.clip(index - degree // 2, 0, size - 1 - degree)]
        result = result + (term if degree <= 2 else jnp.where(room >= degree // 2, term, 0))
    return result
