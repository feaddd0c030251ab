"""A program written against a release keeps working, and the files that it stored keep opening."""

import csv
import json
import pathlib
import runpy
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import interface

import jaxhet as jh
from jaxhet.cli import main
from jaxhet.cli.model import read_model_file

HERE = pathlib.Path(__file__).parent
PROMISED = {file.parent.name: json.loads(file.read_text()) for file in sorted(HERE.glob("*/interface.json"))}
SWEEP = "sweep model.toml --parameters parameters.csv --moments gini_assets --chunk-size 2 --no-cache --out"


@pytest.mark.parametrize("release", PROMISED)
def test_every_released_name_keeps_its_arguments_fields_and_hooks(release):
    now = {name: interface.find(name) for name in PROMISED[release]["names"]}
    assert not [name for name, thing in now.items() if thing is None]
    described = {name: (old, interface.describe(now[name])) for name, old in PROMISED[release]["names"].items()}
    assert not [f"{name} {how}" for name, pair in described.items() for how in interface.broken(*pair)]


@pytest.mark.parametrize("release", PROMISED)
def test_every_released_command_keeps_its_flags(release):
    now = interface.flags()
    pairs = {name: (old, now.get(name, {})) for name, old in PROMISED[release]["flags"].items()}
    assert not [f"{name} {how}" for name, pair in pairs.items() for how in interface.broken_flags(*pair)]


@pytest.mark.parametrize(
    ("function", "breaks"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: 0, []),
        (lambda a, b=1: 0, ["lost the argument c"]),
        (lambda a, *, b=1, c=2: 0, ["moved the argument b"]),
        (lambda a, b=1, *, c=3: 0, ["changed the default of c from 2"]),
        (lambda a, b=1, *, c=2, d: 0, ["requires the new argument d"]),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(function, breaks):
    assert list(interface.broken(interface.describe(lambda a, b=1, *, c=2: 0), interface.describe(function))) == breaks


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "0.1.0", tmp_path / "stored"))


def chunks(folder):
    """A chunk that cannot be read is solved again, so right values do not show that it was: its file must survive."""
    return {path: (path.stat().st_ino, path.read_bytes()) for path in pathlib.Path(folder).rglob("*.npz")}


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("folder", "finished"),
    [pytest.param("cli-finished", 6, marks=[pytest.mark.usage, pytest.mark.slow]), ("cli-half", 4)],
)
def test_the_commands_checkpoints_resume_with_their_rows_as_stored(stored, capsys, folder, finished):
    before, expected = chunks(folder), rows("cli-finished/results.csv")
    assert main([*SWEEP.split(), folder]) == 0
    assert "earlier release" in capsys.readouterr().err
    assert before and before.items() <= chunks(folder).items()
    for place, (old, new) in enumerate(zip(expected, rows(f"{folder}/results.csv"), strict=True)):
        assert (new["label"], new["status"]) == (old["label"], old["status"])
        if old["status"] == "OK" and place < finished:
            assert old.items() <= new.items()
        elif old["status"] == "OK":
            numbers = [name for name in old if name not in ("label", "status", "message")]
            assert_allclose(*([float(row[name]) for name in numbers] for row in (new, old)), atol=1e-8)


def test_a_checkpoint_of_format_two_is_read_and_resumes(tmp_path, monkeypatch):
    """Its settings record a private field of the method, which may since have been renamed or removed."""
    monkeypatch.chdir(shutil.copytree(HERE / "e7f2d19", tmp_path / "stored"))
    before, expected = chunks("run"), rows("expected/results.csv")
    half = jh.read_sweep("run")
    assert half.rows.tolist() == [0, 1] and half.values["K"].tolist() == [float(row["K"]) for row in expected[:2]]
    assert main(["sweep", "model.toml", "--parameters", "p.csv", "--chunk-size", "2", "--out", "run"]) == 0
    assert before and before.items() <= chunks("run").items()
    found, numbers = rows("run/results.csv"), expected[0].keys() - {"status", "message"}
    assert all(old.items() <= new.items() for old, new in zip(expected[:2], found[:2], strict=True))
    assert [row["status"] for row in found] == ["OK"] * 4
    assert_allclose(*([[float(row[name]) for name in numbers] for row in x] for x in (found, expected)), atol=1e-8)


def test_the_librarys_checkpoint_resumes(stored, monkeypatch, capsys):
    before = chunks("library-finished")
    monkeypatch.setattr(sys, "argv", ["library.py", "library-finished"])
    monkeypatch.setattr(np.testing, "assert_allclose", assert_allclose.__wrapped__)  # it expects NaN in one row
    with pytest.warns(UserWarning, match="earlier release"):
        runpy.run_path("library.py")
    assert capsys.readouterr().out == "ok\n" and before.items() <= chunks("library-finished").items()


def test_checkpoints_are_read_without_solving(stored):
    half, whole = jh.read_sweep("cli-half/checkpoint"), jh.read_sweep("cli-finished")
    expected = rows("cli-finished/results.csv")
    assert half.rows.tolist() == [0, 1, 2, 3] and half.values["K"].tolist() == [float(row["K"]) for row in expected[:4]]
    assert [jh.Status(status).name for status in whole.status] == [row["status"] for row in expected]
    assert list(whole.messages) == [row["message"] for row in expected]
    library = jh.read_sweep("library-finished")
    assert_allclose(library.derivatives["root"]["x"], [0.5, 0.25, np.nan, 0.125], equal_nan=True)
    assert library.values["multiples"][3].tolist() == [64, 128] and "NOT_FINITE" in repr(library)


def test_a_stored_sweep_outlives_discretisation_error_and_new_outputs(stored):
    def resume(error):
        def outputs(p):
            multiples = p["x"] * p["n"] * np.array([1.0, 2.0])
            return {"added": p["n"], "multiples": multiples, "root": (1 + error) * p["x"] ** 0.5}

        table = {"x": [1.0, 4.0, -1.0, 16.0], "n": [1, 2, 3, 4]}
        return jh.sweep(outputs, table, derivatives=["x"], checkpoint="library-finished")

    with pytest.raises(jh.CheckpointError, match=r"in row 1, root was 2.0 and is now 2.1"):
        resume(0.05)
    with pytest.warns(UserWarning, match=r"earlier release.*added since: added"):
        result = resume(1e-3)
    assert result.values["root"][result.ok].tolist() == [1, 2, 4] and np.isnan(result.values["added"][result.ok]).all()


@pytest.mark.usage
@pytest.mark.slow
def test_a_stored_sweep_of_the_command_takes_a_new_moment_and_then_records_its_model(stored, capsys):
    arguments = [*SWEEP.split(), "cli-half", "--moments", "sd_assets"]
    assert main(arguments) == 0
    assert np.isfinite(jh.read_sweep("cli-half").values["sd_assets"]).tolist() == [False] * 5 + [True]
    assert main([*arguments, "--tail", "truncate"]) == 2 and "the tail was None" in capsys.readouterr().err


def test_model_files_and_targets_give_the_fit_that_they_gave(stored):
    assert main(["calibrate", "model.toml", "--targets", "targets.csv", "--out", "again.toml"]) == 0
    fitted, again = (read_model_file(pathlib.Path(name)) for name in ("fitted.toml", "again.toml"))
    assert (fitted.name, fitted.method) == (again.name, again.method) == ("aiyagari", "lottery")
    assert fitted.settings["beta"] == 0.9472033083172653
    assert again.keywords == pytest.approx(fitted.keywords, rel=1e-7)
