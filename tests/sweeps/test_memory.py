"""Chunks that suit the device and its memory."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxhet as jh
from jaxhet.core.status import Check, require
from jaxhet.runtime.devices import on_cpu
from jaxhet.sweeps import chunks, memory

GB = 2**30


def square(p):
    return {"y": p["x"] ** 2}


def hungry(p):
    """A row sorts 80 kB."""
    return {"y": jnp.sort(p["x"] - jnp.arange(10_000.0))[-1]}


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture
def device(monkeypatch):
    """Notes the rows of each compilation and each run, and raises its `error` on more rows than it has `room` for."""
    device = types.SimpleNamespace(compiled=[], ran=[], room=np.inf, error=MemoryError())
    compile_chunk = chunks.compile_chunk

    def watched(*arguments):
        compiled, needed = compile_chunk(*arguments)
        size = arguments[-1][0][1].shape[0]
        if size not in device.compiled:
            device.compiled.append(size)

        def run(table, wanted):
            device.ran.append(size)
            if size > device.room:
                raise device.error
            return compiled(table, wanted)

        return run, needed

    monkeypatch.setattr(chunks, "compile_chunk", watched)
    return device


@pytest.mark.parametrize(("rows", "sizes"), [(16_384, [16_384]), (20_000, [10_000, 10_000])])
def test_an_accelerator_takes_few_equal_chunks_and_compiles_once(as_on_a_gpu, device, rows, sizes):
    x = np.arange(float(rows))
    np.testing.assert_array_equal(jh.sweep(square, {"x": x}).values["y"], x**2)
    assert device.ran == sizes and len(device.compiled) == 1


@pytest.mark.parametrize("chunk_size", [None, 200])
def test_a_chunk_beyond_the_budget_is_split_before_it_runs(device, chunk_size):
    x = np.arange(200.0)
    result = jh.sweep(hungry, {"x": x}, vectorize=True, memory=2e6, chunk_size=chunk_size)
    np.testing.assert_array_equal(result.values["y"], x)
    assert 5 <= min(device.ran) == max(device.ran) <= 25 and len(device.compiled) == 2


def test_a_budget_below_one_row_still_solves_each(device):
    assert jh.sweep(hungry, {"x": [1.0, 2.0, 3.0]}, vectorize=True, memory=1).ok.all() and device.ran == [1, 1, 1]


def test_rows_in_turn_share_their_scratch_memory(device):
    assert jh.sweep(hungry, {"x": np.arange(16.0)}, vectorize=False, memory=1000).ok.all() and device.ran == [16]


@pytest.mark.parametrize(
    "error",
    [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: no room"), ValueError("RESOURCE_EXHAUSTED: full")],
    ids=lambda error: type(error).__name__,
)
def test_running_out_halves_the_chunk_for_good(device, tmp_path, error):
    device.room = 5
    device.error = error
    x = np.arange(23.0)
    np.testing.assert_array_equal(jh.sweep(square, {"x": x}, chunk_size=16, checkpoint=tmp_path).values["y"], x**2)
    assert device.ran == [16, 8, *[4] * 6]
    np.testing.assert_array_equal(jh.read_sweep(tmp_path).values["y"], x**2)


def test_other_errors_are_not_taken_for_a_lack_of_memory(device):
    device.room = 0
    device.error = jax.errors.JaxRuntimeError("INTERNAL: a fault")
    with pytest.raises(jax.errors.JaxRuntimeError, match="a fault"):
        jh.sweep(square, {"x": [1.0]})


def test_a_row_that_xla_cannot_allocate_fails_with_a_remedy():
    def vast(p):  # more than any process can address
        return {"y": jnp.sort(jnp.sin(p["x"] * jnp.arange(2.0**55)))[0], "count": 1}

    result = jh.sweep(vast, {"x": [1.0, 2.0]}, chunk_size=2)
    assert (result.status == jh.Status.OUT_OF_MEMORY).all() and np.isnan(result.values["y"]).all()
    assert "fewer nodes" in result.messages[0]


def test_rows_without_room_are_solved_on_resuming_and_never_discredit_a_checkpoint(tmp_path):
    full = tmp_path / "full"

    def limited(x):
        if str(x) in full.read_text().split():
            raise MemoryError
        return x

    def run():
        function = lambda p: {"y": jax.pure_callback(limited, p["x"], p["x"])}  # noqa: E731
        return jh.sweep(function, {"x": [0.0, 1.0, 2.0]}, chunk_size=2, checkpoint=tmp_path / "run")

    full.write_text("1.0")
    assert run().status.tolist() == jh.read_sweep(tmp_path / "run").status.tolist() == [0, jh.Status.OUT_OF_MEMORY, 0]
    full.write_text("0.0 1.0 2.0")
    with pytest.raises(jh.SolveError, match=r"which is unchanged.*does not fit in memory"):
        run()
    full.write_text("")
    assert run().values["y"].tolist() == [0, 1, 2]


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """A machine with 64 GB free, and the folder of its control groups."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=64 * GB))
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/slurm/job/task",
            {
                "slurm/job/task/memory.max": "max",
                "slurm/job/task/memory.stat": "anon 1",
                "slurm/job/memory.max": 9 * GB,
                "slurm/job/memory.stat": f"anon {GB}\nfile {5 * GB}",
            },
        ),
        (
            "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc",
            {"memory/memory.limit_in_bytes": 9 * GB, "memory/memory.stat": f"rss 1\ntotal_rss {GB}"},
        ),
    ],
    ids=["a job under version 2", "a container under version 1"],
)
def test_the_limit_of_a_control_group_counts(cgroups, own, files):
    for name, text in (files | {"own": own}).items():
        (cgroups / name).parent.mkdir(parents=True, exist_ok=True)
        (cgroups / name).write_text(f"{text}\n")
    assert memory.memory_per_device() == 2 * GB


def test_without_control_groups_the_machine_and_the_process_set_the_limit(cgroups):
    assert memory.memory_per_device() == 16 * GB
    used = psutil.Process().memory_info().rss
    assert memory.memory_per_device(used + 8 * GB) == pytest.approx(2 * GB, rel=0.05)
    assert memory.memory_per_device(1) == 0


def test_the_fullest_accelerator_sets_the_limit(monkeypatch):
    def card(used):
        return types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 60 * GB, "bytes_in_use": used})

    monkeypatch.setattr(memory, "local_devices", lambda: (card(0), card(20 * GB)))
    assert memory.memory_per_device(GB) == 20 * GB


@pytest.mark.parametrize("fails_on_cpu", [True, False])
def test_an_accelerator_asks_the_cpu_first_why_a_row_failed(as_on_a_gpu, fails_on_cpu):
    def positive(p):
        passed = (p["x"] > 0) | (on_cpu() and not fails_on_cpu)
        return require(p["x"], Check(passed, jh.Status.NOT_BRACKETED, f"On a CPU: {on_cpu()}."))

    result = jh.sweep(positive, {"x": [1.0, -1.0]})
    assert result.status.tolist() == [0, jh.Status.NOT_BRACKETED] and result.messages[1] == f"On a CPU: {fails_on_cpu}."


def test_a_checkpoint_records_the_platform_in_use_and_resumes_on_another(as_on_a_gpu, tmp_path):
    def by_platform(p):
        return {"y": p["x"] + p["x"] if on_cpu() else 2 * p["x"]}

    jh.sweep(by_platform, {"x": [1.0]}, checkpoint=tmp_path)
    with jax.default_device("cpu"):
        assert jh.sweep(by_platform, {"x": [1.0]}, checkpoint=tmp_path).ok.all()
