"""Dask workers that differ from their client, and workers that die."""

import contextlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhet as jh
from jaxhet.runtime.devices import on_cpu

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@contextlib.contextmanager
def local_cluster(**options):
    options |= {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def chunk_sizes(folder):
    return [len(np.load(path)["rows"]) for path in sorted(folder.glob("rows-*.npz"))]


@pytest.fixture(scope="module")
def gpu_workers():
    def pretend():
        jax.default_backend = lambda: "gpu"

    with local_cluster(n_workers=2, memory_limit="2GB") as client:
        client.run(pretend)
        yield client


@pytest.fixture(autouse=True)
def _client_on_a_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")


def test_gpu_workers_of_a_cpu_client_solve_large_chunks_together(gpu_workers, tmp_path):
    def probe(p):
        def rows_at_once(x):
            return np.full_like(x, x.size)

        together = jax.pure_callback(rows_at_once, p["x"], p["x"], vmap_method="expand_dims")
        return {"together": together, "on_cpu": on_cpu()}

    result = jh.sweep(probe, {"x": np.arange(2000.0)}, client=gpu_workers, checkpoint=tmp_path)
    assert chunk_sizes(tmp_path) == [1000, 1000]
    assert (result.values["together"] == 1000).all() and not result.values["on_cpu"].any()
    in_turn = jh.sweep(probe, {"x": np.arange(20.0)}, client=gpu_workers, vectorize=False)
    assert (in_turn.values["together"] == 1).all()


def test_a_worker_splits_a_chunk_to_fit_its_own_limit(gpu_workers, tmp_path):
    def hungry(p):  # 8 MB a row, or 1.6 GB for the chunk
        return {"y": jax.lax.fori_loop(0, 2, lambda _, y: y[::-1], p["x"] + jnp.arange(1e6))[0]}

    x = np.arange(200.0)
    result = jh.sweep(hungry, {"x": x}, client=gpu_workers, chunk_size=200, checkpoint=tmp_path)
    np.testing.assert_array_equal(result.values["y"], x)
    assert 1 < max(chunk_sizes(tmp_path)) <= 2e9 / 4 / 8e6


def test_a_difference_that_only_the_trace_shows_is_seen_across_platforms(gpu_workers, monkeypatch):
    def taxed(p):
        return {"y": p["x"] * float(os.environ.get("TAX_RATE", "0.25"))}

    assert jh.sweep(taxed, {"x": [4.0]}, client=gpu_workers).values["y"] == 1
    monkeypatch.setenv("TAX_RATE", "0.5")
    with pytest.raises(jh.SolveError, match="computes something else"):
        jh.sweep(taxed, {"x": [4.0]}, client=gpu_workers)


def test_a_gpu_client_gives_cpu_workers_small_chunks(monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with local_cluster(n_workers=1) as client:
        result = jh.sweep(lambda p: on_cpu(), {"x": np.arange(32.0)}, client=client, checkpoint=tmp_path)
    assert result.values.all() and chunk_sizes(tmp_path) == [16, 16]


@pytest.mark.filterwarnings("ignore:.*has no workers")
@pytest.mark.usage
@pytest.mark.slow
def test_a_chunk_that_kills_its_worker_fails_alone_and_is_solved_on_resuming(tmp_path):
    poison = tmp_path / "poison"
    poison.touch()

    def deadly(x):
        if x == 0 and poison.exists():
            os._exit(1)
        return x

    def function(p):
        x = jax.pure_callback(deadly, jax.ShapeDtypeStruct((), jnp.int32), p["x"].astype(jnp.int32))
        return {"y": 2.0 * x, "x": x}

    # With no queue at the scheduler, every chunk waits on the worker that dies, and Dask blames them all.
    settings = {"distributed.scheduler.allowed-failures": 0, "distributed.scheduler.worker-saturation": "inf"}
    settings["distributed.deploy.lost-worker-timeout"] = "10m"  # or a worker that is slow to restart is closed for good
    table = {"x": np.arange(8.0)}
    with dask.config.set(settings), local_cluster(n_workers=1) as client:
        result = jh.sweep(function, table, client=client, chunk_size=2, checkpoint=tmp_path / "run")
        assert result.status.tolist() == [jh.Status.WORKER_KILLED] * 2 + [0] * 6
        assert (
            np.isnan(result.values["y"][:2]).all() and "more memory or use a smaller chunk_size" in result.messages[0]
        )
        assert jh.read_sweep(tmp_path / "run").status.tolist() == result.status.tolist()
        poison.unlink()
        resumed = jh.sweep(function, table, client=client, checkpoint=tmp_path / "run")
    assert resumed.ok.all() and resumed.values["y"].tolist() == list(range(0, 16, 2))
