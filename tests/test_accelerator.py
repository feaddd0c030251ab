"""The code that a GPU would get, run here. `make test-accelerator` also runs the reference values through it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import gini_of, table
from iterations import with_iterations
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.numerics.batching import hasty_then_careful, left_behind
from jaxhet.numerics.linear.banded import Band, Windows
from jaxhet.numerics.linear.diffusion import _cyclic_reduction

m = jh.moments
METHODS = [jh.DEGM(), jh.Lottery()]


def gini(method, nodes=40):
    def of(beta, persistence=0.6):
        economy = jh.models.aiyagari(beta=beta, persistence=persistence, states=3, nodes=nodes)
        return m.gini(jh.equilibrium(economy, method=method).population, "assets")

    return of


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


@pytest.fixture(scope="module", autouse=True)
def _as_on_a_gpu():
    """The solvers choose their loops by the backend."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.mark.accelerator
@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=["degm", "lottery"])
def test_a_batch_of_gradients_suits_cuda(method):
    """It calls nothing on the host, no loop runs along the nodes, and no product may be rounded to TF32."""
    traced = jax.jit(jax.vmap(jax.value_and_grad(gini(method, nodes=400)))).trace(jax.ShapeDtypeStruct((8,), float))
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in module and not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", module)
    assert not [name for name in re.findall(r"custom_call @(\w+)", module) if re.search("callback|lapack", name)]
    assert max(each.params["length"] for each in equations(traced.jaxpr) if each.primitive.name == "scan") < 20
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and not [product for product in products if "HIGHEST, HIGHEST" not in product]


@pytest.mark.accelerator
@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=["degm", "lottery"])
def test_a_mixed_batch_of_gradients_matches_differences_and_spares_the_rest(method):
    beta, persistence = np.array([0.96, 0.99, -1.0, 0.92]), np.array([0.6, 0.0, 0.6, 0.99])
    batch, step = jax.jit(jax.vmap(jax.value_and_grad(gini(method)))), 1e-7
    value, slope = batch(beta, persistence)
    differences = (batch(beta + step, persistence)[0] - batch(beta - step, persistence)[0]) / (2 * step)
    assert np.isnan(value[2]) and np.isnan(slope[2])
    assert_allclose(np.delete(slope, 2), np.delete(differences, 2), rtol=1e-4, atol=1e-4)
    assert_allclose(batch(jnp.full(4, 0.96), np.full(4, 0.6))[0], value[0], rtol=1e-12)


def test_the_counter_follows_nested_loops_under_vmap():
    def halvings(x):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y, x / 2), x)

    found, count = with_iterations(jax.vmap(halvings))(jnp.array([3.0, 20.0]))
    assert_allclose(found, [0.75, 0.625])
    assert count == 5 * (1 + 3)


def test_only_rows_whose_hasty_attempt_fails_get_a_careful_one():
    def attempted(x):
        def attempt(hasty, persistent):
            return jnp.where(hasty & ((x % 3 > 0) | ~persistent), x, -x), x % 3 > 0

        return hasty_then_careful(attempt)

    rows = np.arange(100.0)
    expected = np.where(rows % 3 > 0, rows, -rows)
    found, groups = with_iterations(jax.vmap(attempted))(rows)
    assert_allclose(found, expected)
    assert groups == 3  # 34 rows, 16 at a time
    assert_allclose(jax.jit(jax.vmap(attempted))(rows[:5]), expected[:5])
    assert_allclose(jax.jit(jax.vmap(jax.vmap(attempted)))(rows.reshape(4, 25)).ravel(), expected)


@pytest.mark.parametrize(("slow", "patient", "expected"), [(2, 0, 2), (3, 0, 0), (2, 1, 0)])
def test_a_batch_leaves_behind_only_a_few_impatient_rows(slow, patient, expected):
    row = np.arange(1024)
    assert jax.vmap(left_behind)(row < slow, row >= patient).sum() == expected


@pytest.mark.slow
def test_rows_that_are_left_behind_get_the_answer_that_they_would_alone(monkeypatch):
    monkeypatch.setattr("jaxhet.numerics.batching._STRAGGLERS", 4)
    rng = np.random.default_rng(3)
    beta, persistence = rng.uniform(0.9, 0.98, 40), rng.uniform(0, 0.98, 40)
    jax.clear_caches()
    together = jax.jit(jax.vmap(gini(jh.DEGM())))(beta, persistence)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    jax.clear_caches()
    assert_allclose(together, list(map(gini(jh.DEGM()), beta, persistence)), rtol=1e-8)
    jax.clear_caches()


@pytest.mark.parametrize("nodes", [1, 2, 7, 12])
def test_cyclic_reduction_solves_a_tridiagonal_system(nodes):
    down, up, rhs = np.random.default_rng(nodes).uniform(-0.5, 0, (3, 1, nodes))
    down[:, 0] = up[:, -1] = 0
    matrix = np.eye(nodes) + np.diag(down[0, 1:], -1) + np.diag(up[0, :-1], 1)
    assert_allclose(matrix @ jh.jit(_cyclic_reduction)(down, up, rhs)[0], rhs[0])


@pytest.mark.parametrize("nodes", [4, 11])
def test_windows_are_the_band_and_its_transpose(nodes):
    rng = np.random.default_rng(nodes)
    columns = rng.integers(-2, nodes - 2, (2, nodes)) + rng.permutation(6)[:, None, None]
    band = Band(jnp.clip(columns, 0, nodes - 1).astype(np.int32), jnp.asarray(rng.normal(size=columns.shape)))
    x, y = rng.normal(size=(2, 2, nodes))
    moved, back, expected = jh.jit(lambda x, y: (Windows.of(band)(x), Windows.of(band).transposed(y), band(x)))(x, y)
    assert_allclose(moved, expected)
    assert_allclose(np.vdot(back, x), np.vdot(y, expected))


@pytest.mark.accelerator
@pytest.mark.slow
@pytest.mark.parametrize(("derivative", "budget"), [(lambda f: f, 1500), (jax.grad, 3000)], ids=["solve", "gradient"])
def test_a_mixed_batch_takes_few_iterations_in_a_row(derivative, budget):
    rows = table("annual, any income process", 64, seed=7)
    rows["beta"] = np.append(rows["beta"][1:], -1.0)
    found, count = with_iterations(jax.vmap(derivative(gini_of(jh.DEGM()))))(rows)
    assert all(np.isfinite(x[:-1]).all() and np.isnan(x[-1]) for x in jax.tree.leaves(found))
    assert count <= budget
