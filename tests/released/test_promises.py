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

from jaxhet.cli import main
from jaxhet.cli.model import read_model_file

RELEASE = pathlib.Path(__file__).parent / "0.1.0"
PROMISED = json.loads((RELEASE / "interface.json").read_text())
SWEEP = "sweep model.toml --parameters parameters.csv --moments gini_assets --chunk-size 2 --no-cache --out"


def test_every_released_name_keeps_its_arguments_fields_and_hooks():
    now = interface.names()
    assert not PROMISED["names"].keys() - now.keys()
    described = {name: (old, interface.describe(now[name])) for name, old in PROMISED["names"].items()}
    assert not [f"{name} {how}" for name, pair in described.items() for how in interface.broken(*pair)]


def test_every_released_command_keeps_its_flags():
    now = interface.flags()
    pairs = {name: (old, now.get(name, {})) for name, old in PROMISED["flags"].items()}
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
    monkeypatch.setattr("jaxhet.cli._set_up_cache", lambda disabled: None)  # it would outlive the test
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "stored"))


def chunks(folder):
    """A chunk that cannot be read is solved again, so right values do not show that it was: its file must survive."""
    return {path: (path.stat().st_ino, path.read_bytes()) for path in pathlib.Path(folder).rglob("*.npz")}


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("folder", "finished"), [("cli-finished", 6), ("cli-half", 4)])
def test_the_commands_checkpoints_resume_with_their_rows_as_stored(stored, folder, finished):
    before, expected = chunks(folder), rows("cli-finished/results.csv")
    assert main([*SWEEP.split(), folder]) == 0
    assert before and before.items() <= chunks(folder).items()
    for place, (old, new) in enumerate(zip(expected, rows(f"{folder}/results.csv"), strict=True)):
        assert (new["label"], new["status"]) == (old["label"], old["status"])
        if old["status"] == "OK" and place < finished:
            assert old.items() <= new.items()
        elif old["status"] == "OK":
            numbers = [name for name in old if name not in ("label", "status", "message")]
            assert_allclose(*([float(row[name]) for name in numbers] for row in (new, old)), atol=1e-8)


def test_the_librarys_checkpoint_resumes(stored, monkeypatch, capsys):
    before = chunks("library-finished")
    monkeypatch.setattr(sys, "argv", ["library.py", "library-finished"])
    monkeypatch.setattr(np.testing, "assert_allclose", assert_allclose.__wrapped__)  # it expects NaN in one row
    runpy.run_path("library.py")
    assert capsys.readouterr().out == "ok\n" and before.items() <= chunks("library-finished").items()


def test_model_files_and_targets_give_the_fit_that_they_gave(stored):
    assert main(["calibrate", "model.toml", "--targets", "targets.csv", "--out", "again.toml"]) == 0
    fitted, again = (read_model_file(pathlib.Path(name)) for name in ("fitted.toml", "again.toml"))
    assert (fitted.name, fitted.method) == (again.name, again.method) == ("aiyagari", "lottery")
    assert fitted.settings["beta"] == 0.9472033083172653
    assert again.keywords == pytest.approx(fitted.keywords, rel=1e-7)
