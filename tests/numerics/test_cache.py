"""`setup`, the folder of compiled programs and of traces, and the options of the compiler."""

import os
import subprocess
import sys
import zlib

import jax
import jax.numpy as jnp
import pytest
from cases import standard

import jaxhet as jh
from jaxhet.core import trace_cache
from jaxhet.numerics import cache, compiling


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jh.setup(cache=False)
    jax.config.update("jax_enable_compilation_cache", True)
    yield tmp_path / "jaxhet"
    jax.config.update("jax_enable_compilation_cache", False)
    jh.setup(cache=False)


def run():
    """As a new process would."""

    def program(x):
        return jnp.sin(x) * 3

    jh.setup()
    return jax.jit(program)(0.0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", [lambda entry: entry[:100], lambda entry: b"", lambda entry: entry[::-1]])
def test_programs_are_kept_privately_and_a_damaged_one_is_replaced(folder, damage):
    assert run().dtype == jnp.float64 and folder.stat().st_mode & 0o777 == 0o700
    (entry,) = folder.glob("jit_program*")
    written = entry.stat().st_mtime_ns
    assert run() == 0 and entry.stat().st_mtime_ns == written
    entry.write_bytes(damage(entry.read_bytes()))
    assert run() == 0 and cache._unpacks(entry.read_bytes())


@pytest.mark.parametrize("place", ["own", "above", "given"])
def test_a_folder_that_others_can_write_is_not_used(folder, place):
    folder = folder.with_name("shared") if place == "given" else folder
    folder.mkdir()
    (folder.parent if place == "above" else folder).chmod(0o777)
    jax.config.update("jax_compilation_cache_dir", str(folder) if place == "given" else None)
    with pytest.warns(UserWarning, match="other users can write"):
        run()
    assert not list(folder.iterdir())


def test_the_least_recently_used_entries_go_first(folder, monkeypatch):
    folder.mkdir(0o700)
    (folder / "notes.txt").write_text("not an entry")
    for age in range(4):
        (folder / f"{age}-cache").write_bytes(entry := zlib.compress(b"program"))
    jh.setup()
    for age in range(4):
        os.utime(folder / f"{age}-cache", (1e9 - age, 1e9 - age))
    monkeypatch.setattr(cache, "MAX_BYTES", 2 * len(entry))
    monkeypatch.setattr(cache, "_remove_damaged", lambda folder: None)  # reading them would count as a use
    jh.setup()
    assert sorted(path.name for path in folder.glob("[!.]*")) == ["0-cache", "1-cache", "notes.txt"]


def test_without_a_place_to_write_it_only_turns_on_float64(folder):
    folder.touch()
    assert run() == 0 and jax.config.values["jax_compilation_cache_dir"] is None


PRICES = {"r": 0.01, "w": 1.0}


def mean_assets(household=None):
    """As a new process would, but for what JAX itself remembers."""
    jh.setup(cache=False)
    jh.setup()
    people = jh.stationary(household or standard(20, states=2), PRICES, method=jh.Lottery(tail="truncate"))
    return float(jh.moments.mean(people, "assets"))


def test_a_later_run_with_other_values_reads_the_trace_of_the_first(folder):
    script = (
        "import jaxhet as jh; from jaxhet.core import trace_cache; from test_cache import standard, mean_assets; "
        "jh.setup(); trace_cache._traced = None; print(mean_assets(standard(20, states=2, beta=0.97)))"
    )
    first, household = mean_assets(), standard(20, states=2, beta=0.97)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([*sys.path, os.path.dirname(__file__)])}
    environment["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = (
        "0"  # as in conftest.py, since settings are part of a trace's name
    )
    later = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert later.returncode == 0, later.stderr
    jh.setup(cache=False)
    plain = jh.moments.mean(jh.stationary(household, PRICES, method=jh.Lottery(tail="truncate")), "assets")
    assert float(later.stdout) == pytest.approx(float(plain), rel=1e-12) and plain < 0.9 * first


def test_a_trace_is_renewed_when_it_is_damaged_or_the_source_changes(folder, monkeypatch):
    first, (entry,) = mean_assets(), folder.glob("trace-*")
    entry.write_bytes(zlib.compress(b"no trace"))
    assert mean_assets() == first and entry.stat().st_size > 1000
    monkeypatch.setattr(trace_cache, "_IMPORTED", b"another release")
    assert mean_assets() == first and list(folder.glob("trace-*")) == [entry]  # the files have changed since the import
    monkeypatch.setattr(trace_cache, "_source", lambda: b"another release")
    assert mean_assets() == first and len(list(folder.glob("trace-*"))) == 2


def test_no_trace_is_kept_of_users_code_or_read_for_a_patched_class(folder, monkeypatch):
    class Own(jh.ConsumptionSaving):
        pass

    like = standard(20, states=2)
    mean_assets(Own(beta=like.beta, gamma=like.gamma, income=like.income, grid=like.grid))
    assert not list(folder.glob("trace-*"))
    first, earnings = mean_assets(), jh.ConsumptionSaving.earnings
    monkeypatch.setattr(jh.ConsumptionSaving, "earnings", lambda *given: 2 * earnings(*given))
    jax.clear_caches()
    assert mean_assets() > 1.5 * first and len(list(folder.glob("trace-*"))) == 1
    jax.clear_caches()


def test_no_trace_is_kept_that_would_lose_a_warning(folder):
    life = jh.LifeCycle(standard(6, states=2), survival=jnp.ones(6).at[-1].set(0))
    jh.setup()
    with pytest.warns(UserWarning, match="as many ages as nodes"):
        jh.stationary(life, {"r": 0.01, "w": jnp.ones(6)}, method=jh.Lottery(tail="truncate"))
    assert not list(folder.glob("trace-*"))


def test_an_option_that_xla_has_dropped_does_not_take_the_others_with_it(monkeypatch):
    passed = []
    monkeypatch.setitem(compiling._UNOPTIMISED, "xla_no_such_option", False)
    monkeypatch.setattr(compiling.eqx, "filter_jit", lambda _, compiler_options: passed.append(compiler_options) or abs)
    compiling.unoptimised(lambda x: x)
    assert passed[0]["xla_backend_optimization_level"] == 0 and "xla_no_such_option" not in passed[0]
