"""Each rule gives what XLA gives, on seeded arrays with NaN, infinities, no entries, and indices out of range."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose, assert_array_equal

from jaxhet.runtime import interpreter
from jaxhet.runtime.rules import RULES, kernel_of

SPECIAL = {"f": [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 3e9, -1e19, 0.5], "i": [0, 1, -1, 31, 32, 64, -40]}


def draw(rng, dtype, shape, nasty):
    """Ordinary numbers, of which a third are special ones if `nasty`. Integers reach past both ends of a short axis."""
    kind = np.dtype(dtype).kind
    if kind == "b":
        return np.asarray(rng.random(shape) < 0.5)
    values = rng.integers(-3, 9, shape) if kind == "i" else 2 * rng.normal(size=shape)
    if kind == "c":
        return np.asarray(values + 1j * rng.normal(size=shape))
    special = SPECIAL[kind] + ([np.iinfo(dtype).min, np.iinfo(dtype).max] if kind == "i" else [])
    return np.where(nasty & (rng.random(shape) < 1 / 3), rng.choice(special, shape), values).astype(dtype)


def each(names, *arguments):
    return [getattr(lax, name)(*arguments) for name in names.split()]


def floats(x, y):
    unary = (
        "neg abs square exp expm1 log log1p sqrt rsqrt floor ceil sign sin cos sinh cosh tanh asinh logistic is_finite"
    )
    powers = [lax.integer_pow(x, k) for k in (-3, -1, 0, 1, 2, 5)]
    converted = [x.astype(dtype) for dtype in (np.int32, np.int64, np.uint8, bool, np.float32, np.float64)]
    others = [lax.clamp(y, x, y + 1), jnp.where(x > y, x, y), lax.stop_gradient(x), jnp.copy(x), x + 1, 2 / x]
    binary = each("add sub mul div rem pow max min atan2 eq ne lt le gt ge", x, y)
    return each(unary, x), binary, powers, converted, others, jax.jvp(lambda x: x * jnp.sin(x), (x,), (y,))


def integers(i, j):
    binary = "add sub mul div rem max min lt bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic"
    return (
        each(binary, i, j),
        each("neg abs sign bitwise_not", i),
        i**3,
        i.astype(float),
        i.astype(np.int8),
        1.5 ** (i % 9),
    )


def flags(a, b):
    return a & b, a | b, a ^ b, ~a, a == b, a.astype(np.int32), jnp.all(a), jnp.any(a, axis=-1), lax.max(a, b)


def complex_numbers(z, w):
    return z * w + z / w, z.real, z.imag, z.conj(), abs(z), z**2, jnp.sum(z), z @ w.T


def reductions(x):
    axes = [(), (0,), (1, 2), (0, 1, 2)]
    folded = [
        fold(x, axis) for fold in (lax.reduce_sum, lax.reduce_prod, lax.reduce_max, lax.reduce_min) for axis in axes
    ]
    running = [lax.cumsum, lax.cumprod, lax.cummax, lax.cummin]
    running = [fold(x, axis, reverse) for fold in running for axis, reverse in ((0, False), (2, True))]
    zero = jnp.zeros((), x.dtype)
    pair = lax.reduce((x, x + 1), (zero, zero), lambda a, b: (lax.max(a[0], b[0]), a[1] + b[1]), (0, 2))
    ordered = jnp.sort(x, 1), jnp.argsort(x), lax.sort((x > 0, x, x[::-1]), dimension=0, num_keys=2)
    return folded, running, pair, ordered, jnp.argmax(x, 0), jnp.argmin(x, 2)


def shapes(x, value):
    pads = [((1, 2, 0), (0, 0, 0), (0, 1, 2)), ((-1, 1, 0), (2, 0, 1), (1, -2, 1))]
    spread = jnp.broadcast_to(x[:, None], (3, 2, *x.shape[1:])), jnp.full((2, 3), value), value[None], x[..., None]
    cut = x[1:, :, ::2], x[1], x[::-1], jnp.split(x, [1, 1], 2), jnp.unstack(x, axis=2), value[None][0]
    joined = (
        jnp.concatenate([x, x], 1),
        jnp.stack([x, x], 2),
        jnp.tile(x, (2, 1, 3)),
        lax.optimization_barrier((x, value)),
    )
    made = lax.broadcasted_iota(x.dtype, (2, 3, 4), 1), jnp.empty((2, 0)), checkpoint_name(x, "any")
    bits = lax.bitcast_convert_type(jnp.nan_to_num(x), f"int{8 * x.dtype.itemsize}")
    return [lax.pad(x, value, pad) for pad in pads], spread, cut, joined, made, bits, x.transpose(2, 0, 1), x.ravel()


def indexing(x, i):
    first, second = i[0, 0], i[1, 0]
    found = [lax.dynamic_slice(x, (first, second, first), (2, 1, 3)), lax.dynamic_update_slice(x, -x[:2, :1], i[0, :3])]
    for mode in ("clip", "fill", "promise_in_bounds"):
        options = {"mode": mode, "wrap_negative_indices": False}
        places = [i, (slice(None), i), (i, slice(1, 3), i), (first, second)]
        found += [x.at[place].get(**options) for place in places] + [x.ravel().at[i].get(**options)]
        found += [jax.vmap(lambda row, own, options=options: row.at[own].get(**options), (1, 0))(x, i)]
        found += [jax.vmap(lambda start: lax.dynamic_slice(x[0, 0], (start,), (3,)))(i[0])]
        for place in places:
            new = jnp.ones_like(x.at[place].get(mode="clip")) * 2
            found += [getattr(x.at[place], how)(new, **options) for how in ("set", "add", "multiply", "min", "max")]
        found += [jax.vmap(lambda row, own, options=options: row.at[own].add(row[0], **options), (1, 0))(x, i)]
        windows = lax.ScatterDimensionNumbers((1,), (), (0,))
        found += [lax.scatter_add(x[0, 0], i[0, :3, None], x[:, 0, :2], windows, mode=mode)]
    return found


def products(x, y):
    subscripts = ["abc,abc->", "abc,abd->acd", "abc,dbc->bda", "abc,abc->ab", "abc,def->acdf"]
    return [jnp.einsum(subscript, x, y) for subscript in subscripts], x[0, 0] @ y[0, 0], x @ (y[0, 0] > 0)


def solves(a, b):
    a = a + 8 * jnp.eye(4, dtype=a.dtype)[::-1] + 9 * jnp.eye(4, dtype=a.dtype) * jnp.array([1, -1, 1, 1], a.dtype)
    options = ("left_side", "lower", "transpose_a", "unit_diagonal")
    choices = [dict(zip(options, choice, strict=True)) for choice in itertools.product((False, True), repeat=4)]
    triangular = [lax.linalg.triangular_solve(a, b, **choice) for choice in choices]
    bands = a[:, 0].at[:, 0].set(0), 20 + a[:, 1], a[:, 2].at[:, -1].set(0)
    factors = jax.scipy.linalg.lu_factor(a[0])
    solved = jnp.linalg.solve(a, b), jax.scipy.linalg.lu_solve(factors, b[0]), lax.linalg.tridiagonal_solve(*bands, b)
    return triangular, solved, lax.linalg.lu(a[:, :3]), lax.linalg.lu(a)


def control(x, i):
    def halved(x):
        return lax.while_loop(lambda s: (s[0][0] > 0.1) & (s[1] < 9), lambda s: (s[0] / 2 + 0 * x, s[1] + 1), (x, 0))

    def running(reverse, rows):
        return lax.scan(lambda total, row: (total + row * x[0], (total, row)), x[1], rows, reverse=reverse)

    chosen = lax.switch(i, [jnp.sin, jnp.cos, jnp.negative], x), lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x)
    by_platform = lax.platform_dependent(x, cuda=jnp.sin, default=jnp.cos)
    wrapped = jax.checkpoint(jnp.sin)(x), jax.nn.relu(x), jax.jit(lambda x: (x, 1.0))(x)
    return (
        halved(x[0]),
        jax.vmap(halved)(x),
        running(False, x),
        running(True, x),
        running(False, x[:0]),
        chosen,
        by_platform,
        wrapped,
    )


def cases():
    """A function, and the type and shape of each argument."""
    for dtype, shape in itertools.product((np.float64, np.float32), [(), (40,), (0, 2)]):
        yield floats, [(dtype, shape)] * 2
    for dtype, shape in [(np.int32, ()), (np.int32, (60,)), (np.int64, (60,)), (np.int64, (0,))]:
        yield integers, [(dtype, shape)] * 2
    for shape in [(3, 4), (3, 0)]:
        yield flags, [(bool, shape)] * 2
    yield complex_numbers, [(np.complex128, (2, 3))] * 2
    for dtype, shape in [(np.float64, (3, 2, 4)), (np.float64, (3, 0, 4)), (np.int32, (3, 2, 4))]:
        yield reductions, [(dtype, shape)]
        yield shapes, [(dtype, shape), (dtype, ())]
    yield indexing, [(np.float64, (3, 4, 5)), (np.int32, (4, 3))]
    yield products, [(np.float64, (2, 3, 4))] * 2
    yield products, [(np.float32, (2, 3, 0))] * 2
    yield solves, [(np.float64, (2, 4, 4))] * 2
    yield solves, [(np.float32, (1, 4, 4))] * 2
    yield control, [(np.float64, (3, 2)), (np.int32, ())]


CASES = {f"{function.__name__}-{np.dtype(kinds[0][0])}-{kinds[0][1]}": (function, kinds) for function, kinds in cases()}


@functools.cache
def traced(name):
    function, kinds = CASES[name]
    return jax.jit(function).trace(*(jax.ShapeDtypeStruct(shape, dtype) for dtype, shape in kinds))


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


@pytest.mark.parametrize("name", CASES)
def test_rules_match_xla(name):
    function, kinds = CASES[name]
    compiled, program = traced(name).lower().compile(), interpreter.Program(traced(name).jaxpr)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        # Pivots among NaN follow no rule, so there only a whole failure is compared, below.
        arguments = [draw(rng, *kind, nasty=seed % 2 == 1 and function is not solves) for kind in kinds]
        with np.errstate(all="ignore"):
            found = program(*(x.copy()[()] for x in arguments))
        for (place, expected), value in zip(jax.tree.leaves_with_path(compiled(*arguments)), found, strict=True):
            where = f"seed {seed}, result {jax.tree_util.keystr(place)}"
            assert (value.shape, value.dtype) == (expected.shape, expected.dtype), where
            if expected.dtype.kind in "fc":
                error = 3e3 * np.finfo(expected.dtype if kinds[0][0] != np.float32 else np.float32).eps
                assert_allclose(value, expected, rtol=error, atol=error, equal_nan=True, err_msg=where)
            else:
                assert_array_equal(value, expected, err_msg=where)


def test_every_rule_is_among_those_cases():
    used = {e.primitive.name for name in CASES for e in equations(traced(name).jaxpr) if kernel_of(e) is not None}
    absent = {name for name in ("stack", "unstack") if not hasattr(jax.lax, name)}  # in the oldest JAX
    assert set(RULES) - used <= {"empty", "empty2", *absent}  # each version of JAX has one of the first two


@pytest.mark.parametrize("entry", [np.nan, np.inf, 0.0])
def test_a_solve_that_fails_is_not_finite(entry):
    def solve(a):
        return jnp.linalg.solve(a, jnp.ones(3)), lax.linalg.tridiagonal_solve(*a, jnp.ones((3, 1)))

    matrix = np.full((3, 3), entry)
    found = interpreter.Program(jax.make_jaxpr(solve)(matrix))(matrix)
    assert [np.isfinite(x).all() for x in found] == [np.isfinite(x).all() for x in jax.jit(solve)(matrix)]


def test_an_unknown_parameter_or_primitive_goes_to_xla():
    (equation,) = jax.make_jaxpr(jnp.exp)(1.0).eqns
    assert kernel_of(equation) is not None
    assert kernel_of(equation.replace(params={**equation.params, "novelty": None})) is None
    assert kernel_of(equation.replace(params={**equation.params, "accuracy": "exact"})) is None

    def unknown(x, key):
        return lax.lgamma(x), jax.random.normal(key, (3,)), x.astype(jnp.bfloat16).astype(float)

    arguments = np.array([0.3, 4.0]), jax.random.key(1)
    found = interpreter.Program(jax.make_jaxpr(unknown)(*arguments))(*arguments)
    for value, expected in zip(found, unknown(*arguments), strict=True):
        assert_allclose(value, expected, rtol=1e-14)
