"""`setup`, and the folder of compiled programs."""

import os
import zlib

import jax
import jax.numpy as jnp
import pytest

import jaxhet as jh
from jaxhet.runtime import cache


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


@pytest.mark.parametrize("place", ["own", "above", "above, by a group", "given"])
def test_a_folder_that_others_can_write_is_not_used(folder, place):
    folder = folder.with_name("shared") if place == "given" else folder
    folder.mkdir()
    (folder.parent if "above" in place else folder).chmod(0o2775 if "group" in place else 0o777)
    if "group" in place and folder.parent.stat().st_gid == os.geteuid():
        if os.geteuid() != 0:
            pytest.skip("the folder belongs to a private group")
        os.chown(folder.parent, -1, 12345)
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
