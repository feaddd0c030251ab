"""A checkpoint gives back only the rows that this very function would give."""

import concurrent.futures
import json
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhet as jh
from jaxhet.sweeps.checkpoints import Checkpoint

TABLE = {"label": list("abcde"), "x": [0.0, 1.0, 2.0, 3.0, 4.0]}
CAP = 10.0


def capped(p):
    return {"y": jnp.minimum(p["x"], CAP), "nested": {"square": p["x"] ** 2}}


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def through_callback(compute):
    return lambda p: {"y": jax.pure_callback(compute, p["x"], p["x"])}


def test_a_change_that_spares_most_rows_is_refused_by_name(tmp_path, monkeypatch):
    jh.sweep(capped, TABLE, checkpoint=tmp_path)
    before = files(tmp_path)
    monkeypatch.setattr(sys.modules[__name__], "CAP", 3.5)
    with pytest.raises(jh.CheckpointError, match=r"CAP in capped was 10.0 and is now 3.5"):
        jh.sweep(capped, TABLE, checkpoint=tmp_path)
    assert files(tmp_path) == before


def test_other_code_for_the_same_computation_resumes(tmp_path):
    jh.sweep(capped, TABLE, checkpoint=tmp_path)
    before = files(tmp_path)
    assert jh.sweep(lambda row: capped(row), TABLE, checkpoint=tmp_path).ok.all() and files(tmp_path) == before


def test_a_value_from_a_file_is_seen(tmp_path):
    def read(p):
        return {"y": jnp.minimum(p["x"], float((tmp_path / "cap").read_text()))}

    (tmp_path / "cap").write_text("10")
    jh.sweep(read, TABLE, checkpoint=tmp_path / "run")
    (tmp_path / "cap").write_text("3.5")
    with pytest.raises(jh.CheckpointError, match="computes something else"):
        jh.sweep(read, TABLE, checkpoint=tmp_path / "run")


def by_callback(scale):
    return lambda x: jax.pure_callback(lambda x: scale * x * (x > 3), x, x)


def by_rule(scale):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda tangent, _, x: scale * tangent * (x > 3))
    return function


def by_reverse_rule(scale):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, x), lambda x, cotangent: (scale * cotangent * (x > 3),))
    return function


def by_root(scale):
    return lambda x: jax.lax.custom_root(lambda y: y - x, x, lambda _, y: y, lambda g, y: scale * y * (x > 3))


@pytest.mark.parametrize("make", [by_callback, by_rule, by_reverse_rule, by_root])
def test_a_constant_inside_a_callback_or_a_rule_is_never_stale(tmp_path, make):
    def function(p):
        return {"y": make(float((tmp_path / "scale").read_text()))(p["x"])}

    def last(**options):
        result = jh.sweep(function, TABLE, derivatives=[] if make is by_callback else ["x"], **options)
        return result.values["y"][-1] / 4 if make is by_callback else result.derivatives["y"]["x"][-1]

    (tmp_path / "scale").write_text("2")
    assert last(checkpoint=tmp_path / "run") == last(checkpoint=tmp_path / "run") == 2
    (tmp_path / "scale").write_text("3")
    assert last() == 3
    with pytest.raises(jh.CheckpointError, match="different function"):
        last(checkpoint=tmp_path / "run")


def test_a_callback_that_cannot_be_fingerprinted_is_never_taken_as_unchanged(tmp_path):
    hidden = threading.Lock()
    function = through_callback(lambda x: x + hidden.locked())
    with pytest.warns(UserWarning, match="not resumed"):
        jh.sweep(function, TABLE, checkpoint=tmp_path)
    with pytest.raises(jh.CheckpointError, match="a change cannot be seen"):
        jh.sweep(function, TABLE, checkpoint=tmp_path)
    assert jh.read_sweep(tmp_path).values["y"].tolist() == TABLE["x"]


def test_failed_rows_are_solved_again_and_the_rows_between_them_are_kept(tmp_path):
    outage, solved = tmp_path / "outage", []

    def flaky(x):
        solved.append(float(x))
        return x * np.nan if outage.exists() and x in (0, 4) else x

    outage.touch()
    assert jh.sweep(through_callback(flaky), TABLE, checkpoint=tmp_path / "run").ok.sum() == 3
    outage.unlink()
    solved.clear()
    assert jh.sweep(through_callback(flaky), TABLE, checkpoint=tmp_path / "run").ok.all() and solved == [2, 0, 4]
    stored = jh.read_sweep(tmp_path / "run")
    assert stored.values["y"].tolist() == TABLE["x"] and stored.messages == ("",) * 5


def test_a_folder_in_use_is_refused_but_can_be_read(tmp_path):
    jh.sweep(capped, TABLE, checkpoint=tmp_path)
    with Checkpoint.held(tmp_path), concurrent.futures.ThreadPoolExecutor() as pool:
        with pytest.raises(jh.CheckpointError, match="in use by another sweep"):
            pool.submit(jh.sweep, capped, TABLE, checkpoint=tmp_path).result()
        assert len(jh.read_sweep(tmp_path)) == 5
    assert jh.sweep(capped, TABLE, checkpoint=tmp_path).ok.all() and ".lock" not in files(tmp_path)


def test_read_sweep_gives_the_stored_rows_with_their_places(tmp_path):
    whole = jh.sweep(capped, TABLE, derivatives=["x"], checkpoint=tmp_path, chunk_size=2)
    assert jh.read_sweep(tmp_path).to_pandas().equals(whole.to_pandas())
    (tmp_path / "rows-000000002-000000003.npz").write_bytes(b"PK")
    with pytest.warns(UserWarning, match="Damaged files"):
        part = jh.read_sweep(tmp_path)
    assert part.to_pandas()["row"].tolist() == [0, 1, 4] and part.parameters["label"].tolist() == ["a", "b", "e"]
    assert part.derivatives["nested.square"]["x"].tolist() == [0, 2, 8]
    with pytest.raises(jh.CheckpointError, match="holds no sweep"):
        jh.read_sweep(tmp_path / "absent")


def test_no_flipped_bit_gives_an_error_or_a_wrong_number(tmp_path):
    jh.sweep(lambda p: {"y": p["x"]}, TABLE, checkpoint=tmp_path)
    (path,) = tmp_path.glob("*.npz")
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << int(rng.integers(8))]) + whole[place + 1 :])
        for chunk in Checkpoint(tmp_path).load(5):
            assert chunk.outputs["y"].tolist() == chunk.rows.tolist() == TABLE["x"]
            assert list(chunk.outputs) == ["y"] and not chunk.status.any()


def test_another_release_resumes_the_same_code_with_a_warning_and_refuses_other_code(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("jaxhet.sweeps.origins.release", lambda: "0.0.9")
        jh.sweep(capped, TABLE, checkpoint=tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["origin"]["program"] = "traced by other solvers"
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.warns(UserWarning, match=r"earlier release of jaxhet \(0.0.9\)"):
        assert jh.sweep(capped, TABLE, checkpoint=tmp_path).ok.all()
    monkeypatch.setattr(sys.modules[__name__], "CAP", 3.5)
    with pytest.raises(jh.CheckpointError, match="CAP in capped"):
        jh.sweep(capped, TABLE, checkpoint=tmp_path)
