"""A sweep on disk: `manifest.json` says what produced it, `table.zip` holds the table, and each chunk has an `.npz`.

Format 1 recorded no origin and no table, and its chunks do not name their outputs. They are read as they are. Its
manifest becomes one of format 2 when a chunk is first added, and keeps their names as `unnamed_outputs`.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import pathlib
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxhet.core.limits import LIMITS
from jaxhet.core.status import Status
from jaxhet.files.writing import atomic_write, lock
from jaxhet.sweeps.chunks import Chunk, Table
from jaxhet.sweeps.origins import Origin
from jaxhet.sweeps.result import Sweep

FORMAT = "jaxhet sweep"
VERSION = 2
UNSOLVED = -1

_FIRST_RELEASE = "0.1.0"


class CheckpointError(ValueError):
    """The checkpoint belongs to another sweep, is in use, or cannot be read."""


@dataclasses.dataclass(frozen=True)
class Stored:
    """A chunk as it was saved. Of two that hold a row, the one with the higher `serial` counts."""

    chunk: Chunk
    names: list[str]
    release: str
    serial: int


class Checkpoint:
    """The folder of one sweep. Nothing in it is written until a chunk is."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = pathlib.Path(folder)
        self.manifest = self._read_manifest()
        self.damaged: list[str] = []
        self._serial = 0
        self._unwritten: tuple[dict[str, Any], Table] | None = None

    @classmethod
    @contextlib.contextmanager
    def held(cls, folder: str | os.PathLike[str]) -> Iterator["Checkpoint"]:
        """The checkpoint, which no other sweep can take meanwhile."""
        folder = pathlib.Path(folder)
        if folder.exists() and not folder.is_dir():
            raise CheckpointError(f"The checkpoint {folder} is a file. Give a folder, new or from an earlier run.")
        folder.mkdir(parents=True, exist_ok=True)
        with lock(folder / ".lock") if os.access(folder, os.W_OK) else contextlib.nullcontext(True) as taken:
            if not taken:
                raise CheckpointError(
                    f"The checkpoint {folder} is in use by another sweep. Wait for that to end, or use another "
                    f"folder. read_sweep gives its rows so far. If none is running, delete {folder / '.lock'}."
                )
            yield cls(folder)

    def refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"Cannot resume from the checkpoint {self.folder}: {reason}. Use another folder, or delete this one. "
            "read_sweep gives the rows that it holds."
        )

    def claim(self, columns: Table, table: Table, outputs: Mapping[str, np.ndarray], origin: Origin) -> None:
        """Refuse a folder that another sweep wrote. Of `outputs`, only the names, shapes and types are read."""
        new = {
            "format": FORMAT,
            "version": VERSION,
            "origin": dataclasses.asdict(origin),
            "table": {name: _digest(column) for name, column in table.items()},
            "outputs": {name: _layout(array) for name, array in outputs.items()},
        }
        if (old := self.manifest) is not None:
            self._compare(old, new, origin)
            new["unnamed_outputs"] = self._unnamed_outputs()
        elif origin.unread_in_program:
            warnings.warn(
                f"A callback in the function reads a {origin.unread_in_program[0]} object, in which a change cannot "
                f"be seen. So the checkpoint {self.folder} can be read with read_sweep, but not resumed.",
                stacklevel=4,
            )
        self._unwritten = new, columns

    def save(self, chunk: Chunk, names: list[str], release: str) -> None:
        if self._unwritten is not None:
            (manifest, columns), self._unwritten = self._unwritten, None
            for left in self.folder.glob(".*.partial"):
                left.unlink()
            _write(self.folder / "table.zip", {"names": list(columns)}, {}, "column", list(columns.values()))
            with atomic_write(self.folder / "manifest.json") as file:
                file.write(json.dumps(manifest, indent=1).encode())
        self._serial += 1
        path = self.folder / f"rows-{chunk.rows[0]:09d}-{chunk.rows[-1]:09d}.npz"
        if path.exists() and path.name not in self.damaged:  # it may hold good rows between two that had failed
            path = path.with_stem(f"{path.stem}-{self._serial}")
        notes = {"messages": chunk.messages, "names": names, "release": release, "serial": self._serial}
        _write(path, notes, {"rows": chunk.rows, "status": chunk.status}, "output", chunk.outputs)

    def load(self, count: int) -> list[Stored]:
        """The chunks of a table of `count` rows, oldest first. Files that cannot be read are listed in `damaged`."""
        found = []
        for path in sorted(self.folder.glob("rows-*.npz")):
            try:
                found.append(self._stored(_read(path), count))
            except Exception:  # zipfile, zlib and NumPy raise a dozen kinds, depending on the bit that flipped
                self.damaged.append(path.name)
        self._serial = max((stored.serial for stored in found), default=0)
        return sorted(found, key=lambda stored: stored.serial)

    def _stored(self, arrays: dict[str, np.ndarray], count: int) -> Stored:
        layouts = self._unnamed_outputs() | (self.manifest or {})["outputs"]
        if "names" in arrays:
            names, release, serial = (_note(arrays, key) for key in ("names", "release", "serial"))
        else:
            names, release, serial = list(self._unnamed_outputs()), _FIRST_RELEASE, 0
        outputs = [arrays[f"output_{place}"] for place in range(len(names))]
        rows, status, messages = arrays["rows"], arrays["status"], _note(arrays, "messages")
        if not (
            outputs
            and rows.dtype.kind == status.dtype.kind == "i"
            and rows.shape == status.shape == (len(messages),)
            and ((rows >= 0) & (rows < count)).all()
            and np.isin(status, list(Status)).all()
            and all(len(x) == rows.size and _layout(x) == layouts[name] for name, x in zip(names, outputs, strict=True))
        ):
            raise ValueError("The chunk is not of this sweep.")
        return Stored(Chunk(rows, outputs, status, list(map(str, messages))), names, str(release), int(serial))

    def _unnamed_outputs(self) -> dict[str, str]:
        manifest = self.manifest or {}
        return manifest.get("outputs" if manifest.get("version") == 1 else "unnamed_outputs", {})

    def _read_manifest(self) -> dict[str, Any] | None:
        path = self.folder / "manifest.json"
        if not path.exists():
            if any(self.folder.glob("rows-*.npz")):
                raise self._unreadable("it has chunks but no manifest.json")
            return None
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT:
                raise ValueError
            if (version := stored["version"]) in (1, VERSION):
                parts = [stored["table"], stored["outputs"], stored.get("unnamed_outputs", {})]
                parts += [] if version == 1 else [Origin(**stored["origin"]).settings]
                if not all(isinstance(entry, str) for part in parts for entry in part.values()):
                    raise ValueError
                return stored
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise self._unreadable("its manifest.json is damaged, or is not that of a sweep") from None
        raise self._unreadable(f"its format has version {version!r}, and this jaxhet reads 1 to {VERSION}")

    def _unreadable(self, reason: str) -> CheckpointError:
        return CheckpointError(f"Cannot open the checkpoint {self.folder}: {reason}. Use another folder.")

    def _compare(self, old: dict[str, Any], new: dict[str, Any], origin: Origin) -> None:
        earlier = None if old["version"] == 1 else Origin(**old["origin"])
        may_grow = earlier is None or earlier.release != origin.release
        for part, what in (("table", "a different table of parameters"), ("outputs", "different outputs")):
            names = old[part] if may_grow and part == "outputs" else old[part] | new[part]
            changed = [name for name in names if old[part].get(name) != new[part].get(name)]
            if changed:
                raise self.refusal(f"it was written for {what} (see {', '.join(map(repr, changed))})")
        if earlier is not None and (difference := origin.difference(earlier)) is not None:
            raise self.refusal(f"it may have been written by a different function or model ({difference})")


def fill(whole: Chunk, names: list[str], chunk: Chunk, own_names: list[str], places: np.ndarray) -> None:
    """Put a chunk's rows at `places` in `whole`, with NaN for the outputs that it lacks."""
    parts = dict(zip(own_names, chunk.outputs, strict=True))
    for index, name in enumerate(names):
        if name not in parts and not np.issubdtype(whole.outputs[index].dtype, np.inexact):
            whole.outputs[index] = whole.outputs[index].astype(float)
        whole.outputs[index][places] = parts.get(name, np.nan)
    whole.status[places] = chunk.status
    for place, message in zip(places.tolist(), chunk.messages, strict=True):
        whole.messages[place] = message


def read_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """The rows that a checkpoint holds, as they were stored. Nothing is solved, and the sweep may still be running.

    `folder` is a `checkpoint=` of `sweep`, or the `--out` of the command. `rows` gives each row's place in the table.
    `values` is a flat dict, with dots in the names of nested outputs. Format 1 kept no table, so has no `parameters`.
    """
    folder = pathlib.Path(folder)
    store = Checkpoint(folder / "checkpoint" if (folder / "checkpoint" / "manifest.json").is_file() else folder)
    if store.manifest is None:
        raise CheckpointError(f"{folder} holds no sweep: it has no manifest.json. Give the folder of a checkpoint.")
    table = {}
    if store.manifest["version"] > 1:
        try:
            arrays = _read(store.folder / "table.zip")
            table = {name: arrays[f"column_{place}"] for place, name in enumerate(_note(arrays, "names"))}
        except Exception:  # as for a chunk
            store.damaged.append("table.zip")
    found = store.load(min(map(len, table.values()), default=LIMITS["rows x outputs in a sweep"]))
    if not found:
        raise CheckpointError(f"The checkpoint {store.folder} holds no rows that can be read.")
    if store.damaged:
        warnings.warn(f"Damaged files in {store.folder} were left out: {', '.join(store.damaged)}.", stacklevel=2)

    rows = np.unique(np.concatenate([stored.chunk.rows for stored in found]))
    kinds = {name: x for stored in found for name, x in zip(stored.names, stored.chunk.outputs, strict=True)}
    outputs = [np.zeros((rows.size, *x.shape[1:]), x.dtype) for x in kinds.values()]
    whole = Chunk(rows, outputs, np.full(rows.size, UNSOLVED, np.int32), [""] * rows.size)
    for stored in found:
        fill(whole, list(kinds), stored.chunk, stored.names, np.searchsorted(rows, stored.chunk.rows))

    values, derivatives = {}, {}
    for name, array in zip(kinds, whole.outputs, strict=True):
        slope = re.fullmatch(r"d\((.*)\)/d\((.*)\)", name)
        if slope and slope[1] in kinds and slope[2] in store.manifest["table"]:
            derivatives.setdefault(slope[1], {})[slope[2]] = array
        else:
            values[name] = array
    derivatives = {name: derivatives.get(name, {}) for name in values} if derivatives else {}
    parameters = {name: column[rows] for name, column in table.items()}
    return Sweep(parameters, values, derivatives, whole.status, tuple(whole.messages), rows)


def _write(path: pathlib.Path, notes: dict[str, Any], named: dict[str, Any], kind: str, arrays: list[Any]) -> None:
    named = named | {key: np.frombuffer(json.dumps(note).encode(), np.uint8) for key, note in notes.items()}
    with atomic_write(path) as file:
        np.savez(file, **named, **{f"{kind}_{place}": array for place, array in enumerate(arrays)})


def _read(path: pathlib.Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
        if stored.zip is None or stored.zip.testzip() is not None:
            raise zipfile.BadZipFile(path)
        return {key: stored[key] for key in stored.files}


def _note(arrays: dict[str, np.ndarray], key: str) -> Any:
    return json.loads(arrays[key].tobytes())


def _layout(array: np.ndarray) -> str:
    return f"{array.dtype}{list(array.shape[1:])}"


def _digest(column: np.ndarray) -> str:
    canonical = np.ascontiguousarray(column, "<f8" if column.dtype.kind == "f" else "<i8")
    return hashlib.sha256(repr(column.shape).encode() + canonical.tobytes()).hexdigest()
