"""Counts the loop iterations that a function takes one after another, which is what holds an accelerator up.

The function's trace is run with a counter in every loop. A loop over a batch counts once for all its rows.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call", "closed_call": "call_jaxpr"}


def with_iterations(function):
    """A jitted function that returns the result of `function` and the count."""

    @jax.jit
    def counted(*arguments):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results, count = run(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results), count

    return counted


def run(program, arguments):
    jaxpr = program.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *arguments), strict=True))
    total = jnp.int32(0)

    def read(variables):
        return [x.val if isinstance(x, Literal) else values[x] for x in variables]

    for equation in jaxpr.eqns:
        results, count = run_one(equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
        total += count
    return read(jaxpr.outvars), total


def has_loop(equation):
    inside = (inner for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns)
    return equation.primitive.name in ("while", "scan", "custom_linear_solve") or any(map(has_loop, inside))


def run_one(equation, operands):
    primitive = equation.primitive
    if not has_loop(equation):
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        return results if primitive.multiple_results else [results], 0
    if primitive.name in CALLS:
        return run(equation.params[CALLS[primitive.name]], operands)
    rules = {"while": run_while, "scan": run_scan, "cond": run_cond, "custom_linear_solve": run_linear_solve}
    return rules[primitive.name](operands, **equation.params)


def run_while(operands, *, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    first = cond_nconsts + body_nconsts

    def going(state):
        return run(cond_jaxpr, [*operands[:cond_nconsts], *state])[0][0]

    def advance(carried):
        old, total = carried
        new, count = run(body_jaxpr, [*operands[cond_nconsts:first], *old])
        if (rows := going(old)).ndim:  # under `vmap`, finished rows keep their state
            new = [jnp.where(rows.T, x.T, y.T).T for x, y in zip(new, old, strict=True)]
        return new, total + count + 1

    return jax.lax.while_loop(lambda carried: jnp.any(going(carried[0])), advance, (operands[first:], jnp.int32(0)))


def run_scan(operands, *, jaxpr, length, reverse, num_consts=0, num_carry=0, ft_in=None, **_):
    if ft_in is not None:  # newer versions of JAX
        num_consts, num_carry, _ = map(len, ft_in.unpack())

    def advance(carried, entries):
        results, count = run(jaxpr, [*operands[:num_consts], *carried[0], *entries])
        return (results[:num_carry], carried[1] + count + 1), results[num_carry:]

    start = (operands[num_consts:][:num_carry], jnp.int32(0))
    (state, total), stacked = jax.lax.scan(advance, start, operands[num_consts + num_carry :], length, reverse)
    return [*state, *stacked], total


def run_cond(operands, *, branches, **_):
    return jax.lax.switch(operands[0], [lambda x, branch=branch: run(branch, x) for branch in branches], operands[1:])


def run_linear_solve(operands, *, const_lengths, jaxprs):
    own = operands[const_lengths.matvec + const_lengths.vecmat :][: const_lengths.solve]
    return run(jaxprs.solve, [*own, *operands[sum(const_lengths) :]])
