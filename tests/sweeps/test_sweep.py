"""`sweep` on cheap functions: rows, failures, devices, checkpoints and clusters."""

import codecs
import csv
import importlib
import json
import os
import subprocess
import sys
import textwrap
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxhet.calibration import CheckpointError, read_parameters, sweep
from jaxhet.core.status import Check, Status, require

BETAS = np.r_[np.linspace(0.5, 0.9, 20), 1.25, np.linspace(0.91, 0.99, 16)]
FAILED = 20


def annuity(p):
    check = Check(p["beta"] < 1, Status.NO_STATIONARY_DISTRIBUTION, "beta = {beta} is not below one.", beta=p["beta"])
    beta = require(p["beta"], check)
    return {"value": 1 / (1 - beta), "path": beta ** jnp.arange(1, 3)}


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.to_pandas(), expected.to_pandas(), check_exact=True)


def python(script, *arguments, **environment):
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=200)


@pytest.mark.parametrize("options", [{}, {"chunk_size": 5}, {"chunk_size": 100}, {"vectorize": True}], ids=str)
def test_a_failed_row_has_a_reason_and_costs_the_others_nothing(options):
    result = sweep(annuity, {"beta": BETAS}, derivatives=["beta"], **options)
    good = np.where(BETAS < 1, BETAS, np.nan)
    np.testing.assert_array_equal(result.ok, BETAS < 1)
    np.testing.assert_allclose(result.values["value"], 1 / (1 - good), rtol=1e-14, equal_nan=True)
    np.testing.assert_allclose(result.derivatives["value"]["beta"], 1 / (1 - good) ** 2, rtol=1e-14, equal_nan=True)
    np.testing.assert_allclose(result.derivatives["path"]["beta"][:, 1], 2 * good, rtol=1e-14, equal_nan=True)
    assert result.status[FAILED] == Status.NO_STATIONARY_DISTRIBUTION
    assert result.messages[FAILED] == "beta = 1.25 is not below one." and result.messages[0] == ""
    assert "36 solved, 1 NO_STATIONARY_DISTRIBUTION" in repr(result)


def test_a_function_may_return_its_own_gradient_in_any_pytree():
    result = sweep(jax.value_and_grad(lambda p: annuity(p)["value"]), {"beta": [0.5, 2.0, np.nan]})
    np.testing.assert_array_equal(result.values[1]["beta"], [4, np.nan, np.nan], equal_nan=True)
    assert result.ok.tolist() == [True, False, False]


def test_nan_and_infinity_fail_a_row():
    result = sweep(lambda p: {"log": jnp.log(p["x"]), "x": p["x"]}, {"x": [1.0, 0.0, -1.0]})
    assert result.status.tolist() == [0, Status.NOT_FINITE, Status.NOT_FINITE] and result.values["log"][1] == -np.inf
    assert "infinity for log." in result.messages[1] and "NaN for log." in result.messages[2]


def test_tables_may_hold_constants_arrays_integers_and_labels(tmp_path):
    def total(p):
        return {"total": p["scale"] * p["types"][p["pick"]], "scale": -p["scale"]}

    table = {"label": ["=1+1", "b\x1b[2J"], "types": [[1.0, 2.0], [3.0, 4.0]], "pick": [1, 0], "scale": 0.1}
    result = sweep(total, table)
    result.to_csv(tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["label", "types[0]", "types[1]", "pick", "scale", "scale_value", "total", "status", "message"],
            ["'=1+1", "1.0", "2.0", "1", "0.1", "-0.1", "0.2", "OK", ""],
            ["b\\x1b[2J", "3.0", "4.0", "0", "0.1", "-0.1", repr(0.1 * 3), "OK", ""],
        ]
    assert "\x1b" not in repr(result)


def test_pandas_goes_in_and_comes_out(tmp_path):
    result = sweep(annuity, pd.DataFrame({"name": ["a", "b"], "beta": [0.5, 2.0]}), derivatives=["beta"])
    frame = result.to_pandas()
    assert frame["d(value)/d(beta)"][0] == 4 and frame["status"].tolist() == ["OK", "NO_STATIONARY_DISTRIBUTION"]
    result.to_csv(tmp_path / "out.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv").iloc[:, :-1], frame.iloc[:, :-1])


def test_no_column_of_a_frame_is_lost_in_silence():
    frame = pd.DataFrame({"name": ["a", None], "beta": [0.5, 0.75]}, index=["low", "high"])
    result = sweep(annuity, frame)
    assert result.parameters["name"].tolist() == ["a", ""] and result.parameters["label"].tolist() == ["low", "high"]
    with pytest.warns(UserWarning, match="'alpha' holds text, such as '1/3'"):
        sweep(annuity, frame.assign(alpha=["1/3", "0.4"]))
    with pytest.warns(UserWarning, match="'alpha' is the DataFrame's index"):
        sweep(annuity, frame.assign(alpha=[0.3, 0.4]).set_index("alpha"))
    with pytest.raises(ValueError, match="'beta' must hold real numbers"):
        sweep(annuity, {"beta": [0.5, "3/4"], "gamma": 1.0})


def test_a_csv_is_written_through_a_link_and_keeps_its_permissions(tmp_path):
    (tmp_path / "real.csv").touch(0o600)
    (tmp_path / "link.csv").symlink_to("real.csv")
    sweep(annuity, {"beta": [0.5]}).to_csv(tmp_path / "link.csv")
    assert (tmp_path / "link.csv").is_symlink() and (tmp_path / "real.csv").read_text().startswith("beta,")
    assert (tmp_path / "real.csv").stat().st_mode & 0o777 == 0o600


def test_a_wide_sweep_prints_in_blocks_and_counts_what_it_leaves_out():
    result = sweep(lambda p: {"many": p["x"] / jnp.arange(1.0, 31), "zenith": p["x"]}, {"x": [1.0, 2.0]})
    assert (
        "many[20]" in repr(result) and "8 more columns" in repr(result) and "zenith" in result.summary_text(["zenith"])
    )
    assert max(map(len, repr(result).splitlines())) <= 120


def test_a_changed_global_is_seen():
    scale = np.ones(3)

    def scaled(p):
        return {"y": jax.lax.fori_loop(0, 2, lambda _, x: x * scale.copy(), jnp.full(3, p["x"]))}

    assert sweep(scaled, {"x": [1.0]}).values["y"].sum() == 3
    scale[1] = 2
    assert sweep(scaled, {"x": [1.0]}).values["y"].sum() == 6


@pytest.mark.filterwarnings("ignore:.*only a label")
@pytest.mark.parametrize("text", [{"label": ["Zürich"]}, {"β": [1.0]}], ids=["label", "heading"])
def test_a_csv_has_a_byte_order_mark_only_where_excel_needs_one(tmp_path, text):
    path = tmp_path / "out.csv"
    sweep(annuity, {"label": ["Bern"], "beta": [0.5]}).to_csv(path)
    assert path.read_bytes().startswith(b"label,")
    sweep(annuity, text | {"beta": [0.5]}).to_csv(path)
    assert path.read_bytes().startswith(codecs.BOM_UTF8)
    for table in (pd.read_csv(path), read_parameters(path)):
        assert {name: list(table[name]) for name in text} == text


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"beta": [0.5], "gamma": [1, 2]}, {}, "differ in length"),
        ({"beta": []}, {}, "no rows"),
        ({"beta": [0.5, [1]]}, {}, "real numbers"),
        ([0.5], {}, "dict of columns"),
        ({"Beta": [0.5]}, {}, "Did you mean 'Beta'"),
        ({"beta": [0.5]}, {"derivatives": ["bet"]}, "Did you mean 'beta'"),
        ({"beta": [0.5]}, {"chunk_size": 0}, "chunk_size must be a whole number, at least 1"),
        ({"beta": [0.5]}, {"client": 8786}, "scheduler's address"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(annuity, table, **options)


def test_four_devices_share_the_rows_and_give_the_same_numbers():
    run = python(
        """
        import jax, numpy as np
        from unittest import mock
        jax.config.update("jax_enable_x64", True)
        from jaxhet import sweep
        from jaxhet.sweeps import chunks

        def root(p):  # loops for a different number of steps in each row
            return {"y": jax.lax.while_loop(lambda y: abs(y * y - p["x"]) > 1e-13, lambda y: (y + p["x"] / y) / 2, 1.0)}

        x = np.linspace(0.1, 50, 23)
        for vectorize in (False, True):
            one, four = (sweep(root, {"x": x}, derivatives=["x"], chunk_size=n, vectorize=vectorize) for n in (1, 10))
            np.testing.assert_allclose(four.values["y"], np.sqrt(x), rtol=1e-12)
            np.testing.assert_allclose(four.values["y"], one.values["y"], rtol=1e-15)
            np.testing.assert_allclose(four.derivatives["y"]["x"], one.derivatives["y"]["x"], rtol=1e-15)
        columns = (("x", jax.ShapeDtypeStruct((8,), float)),)
        solve, _ = chunks.compile_chunk(chunks.trace(root, {"x": np.ones(())}), False, tuple(jax.devices()), columns)
        print([shard.data.size for shard in solve({"x": x[:8]}, np.ones(8, bool))[0]["y"].addressable_shards])

        small = sweep(root, {"x": x}, vectorize=True, memory=1)
        np.testing.assert_allclose(small.values["y"], np.sqrt(x), rtol=1e-12)
        for default, used in (("cpu", jax.devices()), (jax.devices()[2], jax.devices()[2:3])):
            with jax.default_device(default), mock.patch.object(chunks, "compile_chunk", wraps=chunks.compile_chunk):
                np.testing.assert_allclose(sweep(root, {"x": x}).values["y"], np.sqrt(x), rtol=1e-12)
                assert chunks.compile_chunk.call_args.args[2] == tuple(used)
        """,
        JAX_NUM_CPU_DEVICES="4",
    )
    assert run.returncode == 0 and run.stdout.strip() == "[2, 2, 2, 2]", run.stderr


def test_a_killed_sweep_resumes_and_equals_an_unbroken_one(tmp_path):
    script = """
        import os, sys, jax, numpy as np
        jax.config.update("jax_enable_x64", True)
        from jaxhet.calibration import sweep

        def note(x):
            print(float(x), flush=True)
            if x == float(sys.argv[2]):
                os.kill(os.getpid(), 9)
            return x

        def root(p):
            return {"y": (jax.pure_callback(note, p["x"], p["x"]) - 2.0) ** 0.5}

        result = sweep(root, {"x": np.arange(20.0)}, checkpoint=sys.argv[1], chunk_size=int(sys.argv[3]))
        result.to_csv(sys.argv[1] + ".csv")
        """
    assert python(script, tmp_path / "broken", 13, 4).returncode != 0
    resumed = python(script, tmp_path / "broken", -1, 3)
    # One row as a check, the rest, the two that had failed, and those again for their messages.
    assert [float(x) for x in resumed.stdout.split()] == [7, *range(12, 20), 0, 1, 0, 1], resumed.stderr
    assert python(script, tmp_path / "whole", -1, 4).returncode == 0
    assert (tmp_path / "broken.csv").read_text() == (tmp_path / "whole.csv").read_text()


@pytest.fixture
def finished(tmp_path):
    return sweep(annuity, {"beta": BETAS}, checkpoint=tmp_path, chunk_size=8)


def test_damaged_and_pickled_chunks_are_solved_again(finished, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    first, second, third, fourth, _ = sorted(tmp_path.glob("*.npz"))
    first.write_bytes(first.read_bytes()[:300])
    second.write_bytes(second.read_bytes().replace(finished.values["value"][9].tobytes(), bytes(8)))
    np.savez(third, output_0=np.array([Trap()]))
    fourth.write_bytes(b"")
    assert_same(sweep(annuity, {"beta": BETAS}, checkpoint=tmp_path, chunk_size=8), finished)
    assert not (tmp_path / "unpickled").exists()


def test_a_finished_checkpoint_keeps_statuses_and_messages(finished, tmp_path):
    assert_same(sweep(annuity, {"beta": list(BETAS)}, checkpoint=tmp_path), finished)


@pytest.mark.parametrize(
    ("function", "betas", "message"),
    [
        (annuity, BETAS[::-1], "different table.*'beta'"),
        (annuity, BETAS[:-1], "different table"),
        (lambda p: annuity(p) | {"more": p["beta"]}, BETAS, "different outputs.*'more'"),
        (lambda p: annuity({"beta": p["beta"] - 1e-6}), BETAS, "different function.*has changed"),
    ],
)
def test_a_checkpoint_from_other_inputs_is_refused_and_left_alone(finished, tmp_path, function, betas, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(CheckpointError, match=message):
        sweep(function, {"beta": betas}, checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_checkpoint_of_another_version_or_without_a_manifest_is_refused(finished, tmp_path):
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 3}))
    with pytest.raises(CheckpointError, match="version 3"):
        sweep(annuity, {"beta": BETAS}, checkpoint=tmp_path)
    manifest.unlink()
    with pytest.raises(CheckpointError, match="no manifest"):
        sweep(annuity, {"beta": BETAS}, checkpoint=tmp_path)


@pytest.mark.usage
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_equals_an_unbroken_sweep(tmp_path):
    distributed = pytest.importorskip("distributed")
    fuse, home, offset = tmp_path / "fuse", os.getpid(), jnp.array([1 + 1e-12])  # float32 would round it to one
    fuse.touch()

    def die_once(x):
        if x == 9 and os.getpid() != home and fuse.exists():
            fuse.unlink()
            os._exit(1)
        return x

    def root(p):
        x = jax.pure_callback(die_once, jax.ShapeDtypeStruct((), jnp.int32), p["x"].astype(jnp.int32))
        return {"y": jnp.sqrt(x - offset[0])}

    table = {"x": np.arange(24.0)}
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        result = sweep(root, table, client=client, chunk_size=4, checkpoint=tmp_path / "run")
        by_address = sweep(root, table, client=cluster.scheduler_address, chunk_size=4)
    assert not fuse.exists() and result.ok.sum() == 22
    assert_same(result, sweep(root, table))
    assert_same(by_address, result)


def test_a_cluster_says_when_it_has_no_worker_and_when_a_workers_function_differs(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "users_model.py").write_text("TAX = 0.25\n\ndef net(p):\n    return {'y': (1 - TAX) * p['x']}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("jaxhet.sweeps.cluster._PATIENCE", 0.1)
    module, said = importlib.import_module("users_model"), []
    options = {"n_workers": 0, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: (said.append(str(message)), cluster.scale(1))
            assert sweep(module.net, {"x": [4.0]}, client=client).values["y"] == 3
        assert "has no workers" in said[0]
        module.TAX = 0.5
        with pytest.raises(ValueError, match=r"worker's function differs.*TAX in net was 0.5 and is now 0.25"):
            sweep(module.net, {"x": [4.0]}, client=client)
