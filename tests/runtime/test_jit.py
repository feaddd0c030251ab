"""`jh.jit`, and when it turns to the compiler."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import compilations
from numpy.testing import assert_allclose, assert_array_equal

import jaxhet as jh


def heron(x, steps=4):
    return jax.lax.fori_loop(0, steps, lambda _, root: (root + x / root) / 2, x)


@pytest.mark.quick_start
def test_a_first_call_compiles_nothing_and_a_loop_of_calls_compiles_once_at_a_fixed_call():
    def call_that_compiles():
        root = jh.jit(lambda x: heron(x))
        counts = []
        for x in np.linspace(1, 2, 300):
            with compilations() as made:
                assert_allclose(np.asarray(root(x)), np.sqrt(x), rtol=1e-11)
            counts.append(len(made))
        assert sum(counts) == 1
        return counts.index(1)

    assert call_that_compiles() == call_that_compiles() > 5


@pytest.mark.parametrize("traced", [False, True], ids=["scan", "while"])
@pytest.mark.quick_start
def test_a_hot_loop_is_compiled_alone(traced):
    total = jh.jit(lambda one: jax.lax.fori_loop(0, 10**6 * (one if traced else 1), jnp.add, 0) + one)
    with compilations() as made:
        assert int(total(1)) == 10**6 * (10**6 - 1) // 2 + 1
    assert len(made) == 1 and "lambda" in made[0]


def test_the_switch_compiles_at_once():
    jh.setup(cache=False, compile="always")
    try:
        with compilations() as made:
            jh.jit(functools.partial(heron, steps=5))(2.0)
    finally:
        jh.setup(cache=False)
    assert made == ["jit(partial)"]
    with pytest.raises(ValueError, match='compile must be "auto" or "always"'):
        jh.setup(compile=True)


def test_an_array_that_xla_would_never_store_is_not_made():
    pairs = jh.jit(lambda x: jnp.sum(x[:, None] < x))
    with compilations() as made:
        assert int(pairs(np.arange(10_000))) == 10_000 * 9_999 // 2
    assert len(made) == 1


def test_it_composes_with_every_transformation():
    root = jh.jit(heron, static_argnames="steps")
    assert_allclose(jax.grad(root)(4.0, steps=9), 0.25)
    assert_allclose(jax.vmap(jax.jacfwd(lambda x: root(x, 9)))(np.array([4.0, 16.0])), [0.25, 0.125])
    assert_allclose(jax.jit(lambda y: y * root(4.0, 9))(3.0), 6)
    assert_allclose(jh.jit(jax.vmap(jax.grad(jax.grad(lambda x: root(x, 9)))))(np.array([4.0])), -1 / 32)
    assert_allclose(jax.grad(lambda y: jh.jit(lambda x: x * y)(2.0))(3.0), 2)


def test_numbers_are_traced_and_the_rest_is_compiled_in():
    traces = []

    def scaled(x, size, name="sum"):
        traces.append(name)
        return {"name": name, "value": getattr(jnp, name)(jnp.full(size, x))}

    quick = jh.jit(scaled, static_argnums=1)
    found = [quick(2.0, 3), quick(4.0, size=3), quick(2.0, 4), quick(2.0, 3, "prod")]
    assert [float(x["value"]) for x in found] == [6, 12, 8, 8] and found[3]["name"] == "prod"
    assert traces == ["sum", "sum", "prod"]
    with pytest.raises(ValueError, match="static_argnames has 'sise'"):
        jh.jit(scaled, static_argnames="sise")


def test_a_static_float_does_not_get_the_trace_of_an_equal_integer():
    cast = jh.jit(lambda x, like: x.astype(type(like)), static_argnames="like")
    assert [float(cast(1.5, like)) for like in (2, 2.0)] == [1, 1.5]


def test_wrapping_a_function_again_finds_its_trace_and_does_not_keep_it_alive():
    traces = []

    def double(x):
        traces.append(1)
        return 2 * x

    assert [float(jh.jit(double)(x)) for x in (1.0, 2.0)] == [2, 4] and len(traces) == 1
    reference = weakref.ref(double)
    del double
    gc.collect()
    assert reference() is None


def test_a_result_does_not_change_with_its_argument():
    given = np.zeros(64)
    found = jh.jit(lambda x: x)(given)
    given += 1
    assert isinstance(found, jax.Array)
    assert_array_equal(found, 0)


def test_keys_effects_and_a_change_of_precision_work():
    seen = []

    def noisy(key, x):
        jax.debug.callback(seen.append, x)
        return jax.random.split(key)[0], x + jax.random.normal(key)

    key = jax.random.key(3)
    assert_allclose(jh.jit(lambda *given: noisy(*given)[1])(key, 1.0), 1 + jax.random.normal(key))
    assert jh.jit(noisy)(key, 2.0)[0] == jax.random.split(key)[0]
    jax.effects_barrier()
    assert seen == [1, 2]
    root = jh.jit(heron, static_argnums=1)
    with jax.enable_x64(False):
        assert root(np.float64(2), 4).dtype == np.float32
    assert root(np.float64(2), 4).dtype == np.float64
