"""The choice of device. The machine passes for one with a GPU, whose CPU is the real one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jaxhet as jh
from jaxhet.core.tracing import fresh
from jaxhet.runtime import devices


@pytest.fixture(autouse=True)
def _as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def traced_for_cpu(x):
    return jnp.asarray(devices.on_cpu())


@pytest.mark.parametrize("by_name", [True, False])
def test_the_default_device_decides_and_has_traces_of_its_own(by_name):
    cpu = jax.devices("cpu")[0]
    inner = jax.jit(lambda x: traced_for_cpu(x))
    outer = eqx.filter_jit(lambda x: inner(x))
    x = jnp.ones(2)
    assert not inner(x) and not outer(x)
    with jax.default_device("cpu" if by_name else cpu):
        assert inner(x) and outer(x) and devices.local_devices()[0] == cpu
    assert not inner(x) and not outer(x)


def test_a_plain_call_follows_its_committed_arrays():
    call = fresh(jh.jit(lambda given: traced_for_cpu(given)))
    committed = jax.device_put(1.0, jax.devices("cpu")[0])
    assert call({"free": jnp.ones(2), "name": "text", "pinned": committed})
    assert not call({"free": jnp.ones(2)}) and not devices.on_cpu()
    assert not jax.jit(lambda: call(committed))()


def test_arrays_on_the_default_platform_cause_no_new_trace(monkeypatch):
    committed = jax.device_put(1.0, jax.devices("cpu")[0])
    with jax.default_device("cpu"), devices.on_device_of(committed):
        assert jax.default_device.value == "cpu"
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    with devices.on_device_of(committed), devices.preferring_cpu():
        assert jax.default_device.value is None


def test_the_cpu_is_preferred_only_where_there_is_one(monkeypatch):
    with devices.preferring_cpu():
        assert devices.on_cpu()
    monkeypatch.setattr(devices, "backends", lambda: {"cuda": None})
    with devices.preferring_cpu():
        assert not devices.on_cpu()
