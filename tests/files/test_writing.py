"""What a user is told when Windows keeps a file from being written."""

import errno
import os
import pathlib
import sys
import types

import pytest

import jaxhet as jh
from jaxhet.files.writing import atomic_write


def test_a_file_that_a_spreadsheet_holds_is_kept_and_the_message_says_to_close_it(tmp_path, monkeypatch):
    def refuse(source, target):
        raise PermissionError(errno.EACCES, "Access is denied")

    path = tmp_path / "results.csv"
    path.write_text("old")
    monkeypatch.setattr(pathlib.Path, "replace", refuse)
    with pytest.raises(PermissionError, match=r"close it.*results\.csv"), atomic_write(path) as file:
        file.write(b"new")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.skipif(sys.platform == "win32", reason="It stands in for Windows.")
def test_a_lock_that_was_left_behind_on_windows_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhet.files.writing.sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(os, "O_TEMPORARY", 0, raising=False)
    (tmp_path / ".lock").touch()
    with pytest.raises(jh.CheckpointError, match=r"If none is running, delete .*\.lock"):
        jh.sweep(lambda p: {"y": p["x"]}, {"x": [1.0]}, checkpoint=tmp_path)
