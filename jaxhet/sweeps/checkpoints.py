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
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxhet.core.limits import LIMITS
from jaxhet.core.status import SolveError, Status
from jaxhet.files.writing import atomic_write, lock
from jaxhet.sweeps.chunks import Chunk, Job, Table
from jaxhet.sweeps.origins import Origin
from jaxhet.sweeps.result import Sweep

FORMAT = "jaxhet sweep"
VERSION = 2

_FIRST_RELEASE = "0.1.0"
_NOTES = ("names", "messages", "release", "serial")
# Releases may differ by discretisation error: in a value, in a derivative, and near zero.
_VALUE_SLACK = 1e-2
_DERIVATIVE_SLACK = 1e-1
_NEAR_ZERO = 1e-3


class CheckpointError(ValueError):
    """The checkpoint belongs to another sweep, is in use, or cannot be read."""


class Checkpoint:
    """The folder of one sweep. Nothing in it is written until a chunk is."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = pathlib.Path(folder)
        self.manifest = self._read_manifest()  # empty if there is none yet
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

    def claim(self, columns: Table, table: Table, outputs: Table, origin: Origin) -> None:
        """Refuse a folder that another sweep wrote. Of `outputs`, only the names, shapes and types are read."""
        new = {
            "format": FORMAT,
            "version": VERSION,
            "origin": dataclasses.asdict(origin),
            "table": {name: _digest(column) for name, column in table.items()},
            "outputs": {name: _layout(array) for name, array in outputs.items()},
            "unnamed_outputs": self.manifest.get("unnamed_outputs", {}),
        }
        if self.manifest:
            self._compare(self.manifest, new, origin)
        elif origin.unread_in_program:
            warnings.warn(
                f"A callback in the function reads a {origin.unread_in_program[0]} object, in which a change cannot "
                f"be seen. So the checkpoint {self.folder} can be read with read_sweep, but not resumed.",
                stacklevel=3,
            )
        self._unwritten = new, columns

    def _compare(self, old: dict[str, Any], new: dict[str, Any], origin: Origin) -> None:
        earlier: Origin | None = old["origin"]
        may_grow = earlier is None or earlier.release != origin.release
        for part, what in (("table", "a different table of parameters"), ("outputs", "different outputs")):
            names = old[part] if may_grow and part == "outputs" else old[part] | new[part]
            if changed := [name for name in names if old[part].get(name) != new[part].get(name)]:
                raise self._refusal(f"it was written for {what} (see {', '.join(map(repr, changed))})")
        if earlier is not None and (difference := origin.difference(earlier)) is not None:
            raise self._refusal(f"it may have been written by a different function or model ({difference})")

    def save(self, chunk: Chunk, release: str) -> None:
        if self._unwritten is not None:
            manifest, columns = self._unwritten
            self._unwritten = None
            for left in self.folder.glob(".*.partial"):
                left.unlink()
            _write(self.folder / "table.zip", "column", columns, {})
            with atomic_write(self.folder / "manifest.json") as file:
                file.write(json.dumps(manifest, indent=1).encode())
        self._serial += 1
        path = self.folder / f"rows-{chunk.rows[0]:09d}-{chunk.rows[-1]:09d}.npz"
        if path.exists() and path.name not in self.damaged:  # it may hold good rows between two that had failed
            path = path.with_stem(f"{path.stem}-{self._serial}")
        notes = {"messages": chunk.messages, "release": release, "serial": self._serial}
        _write(path, "output", chunk.outputs, notes, rows=chunk.rows, status=chunk.status)

    def resume(self, whole: Chunk, job: Job, solve: Callable[[int], Chunk]) -> None:
        """Fill `whole` with the stored rows, once one from each release has been solved again and found the same.

        That row is the middle one of those that solved, since the first is often a special case, such as no tax.
        """
        stored = self.load(whole.rows.size)
        source = np.zeros(whole.rows.size, int)
        for index, chunk in enumerate(stored):
            whole.fill(chunk)
            source[chunk.rows] = index
        solved = np.flatnonzero(whole.status == Status.OK)
        makers = np.array([chunk.release for chunk in stored], object)[source[solved]]
        for maker in dict.fromkeys(makers):
            rows = solved[makers == maker]
            row = int(rows[rows.size // 2])
            old = {name: whole.outputs[name][row] for name in stored[source[row]].outputs}
            self._verify(old, solve(row), job, same_release=maker == job.origin.release)
            if maker != job.origin.release:
                added = ", ".join(name for name in whole.outputs if name not in old)
                warnings.warn(
                    f"{rows.size} rows in {self.folder} were made by an earlier release of jaxhet ({maker}), and are "
                    f"kept as stored. Row {row}, solved again, agrees to within discretisation error. "
                    + (f"They have NaN for outputs that were added since: {added}. " if added else "")
                    + "Use a new folder to solve every row with this release.",
                    stacklevel=3,
                )

    def _verify(self, old: Table, again: Chunk, job: Job, *, same_release: bool) -> None:
        """Refuse the checkpoint unless a row that was solved `again` agrees with its `old` outputs."""
        if again.status[0] in (Status.OUT_OF_MEMORY, Status.WORKER_KILLED):
            raise SolveError(
                f"Could not solve row {again.rows[0]} again to check the checkpoint {self.folder}, which is unchanged. "
                f"{again.messages[0]}",
                Status(again.status[0]),
            )
        names = list(again.outputs)
        values = len(jax.tree.leaves(job.program.outputs))
        for group, slack in ((names[:values], _VALUE_SLACK), (names[values:], _DERIVATIVE_SLACK)):
            pairs = {name: (old[name], again.outputs[name][0]) for name in group if name in old}
            size = max((_largest(old[name]) for name in pairs), default=0.0)
            for name, (was, now) in pairs.items():
                if not (_same(was, now) if same_release else _near(was, now, slack, size)):
                    raise self._refusal(
                        f"it was written by a different function or model (in row {again.rows[0]}, {name} was {was} "
                        f"and is now {now}){again.messages[0] and ': ' + again.messages[0].rstrip('.')}"
                    )

    def load(self, count: int) -> list[Chunk]:
        """The chunks of a table of `count` rows. Files that cannot be read are listed in `damaged`.

        They come oldest first, since of two that hold a row the newer counts.
        """
        found = []
        for path in sorted(self.folder.glob("rows-*.npz")):
            try:
                found.append(self._read_chunk(path, count))
            except Exception:  # zipfile, zlib and NumPy raise a dozen kinds, depending on the bit that flipped
                self.damaged.append(path.name)
        self._serial = max((serial for serial, _ in found), default=0)
        return [chunk for _, chunk in sorted(found, key=lambda pair: pair[0])]

    def _read_chunk(self, path: pathlib.Path, count: int) -> tuple[int, Chunk]:
        layouts = self.manifest["unnamed_outputs"] | self.manifest["outputs"]
        stored = _read(path)
        if "names" not in stored:  # format 1
            stored |= {"names": list(self.manifest["unnamed_outputs"]), "release": _FIRST_RELEASE, "serial": 0}
        messages = list(map(str, stored["messages"]))
        chunk = Chunk(stored["rows"], _named(stored, "output"), stored["status"], messages, str(stored["release"]))
        if not (
            chunk.outputs
            and chunk.rows.dtype.kind == chunk.status.dtype.kind == "i"
            and chunk.rows.shape == chunk.status.shape == (len(messages),)
            and ((chunk.rows >= 0) & (chunk.rows < count)).all()
            and np.isin(chunk.status, list(Status)).all()
            and all(len(x) == chunk.rows.size and _layout(x) == layouts[name] for name, x in chunk.outputs.items())
        ):
            raise ValueError("The chunk is not of this sweep.")
        return int(stored["serial"]), chunk

    def _read_manifest(self) -> dict[str, Any]:
        """A manifest of either format, with `unnamed_outputs`, and an `origin` that is None or an `Origin`."""
        path = self.folder / "manifest.json"
        if not path.exists():
            if any(self.folder.glob("rows-*.npz")):
                raise self._unreadable("it has chunks but no manifest.json")
            return {}
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT:
                raise ValueError
            if (version := stored["version"]) in (1, VERSION):
                origin = None if version == 1 else Origin(**stored["origin"])
                unnamed = stored["outputs"] if version == 1 else stored.get("unnamed_outputs", {})
                parts = [stored["table"], stored["outputs"], unnamed, origin.settings if origin else {}]
                if not all(isinstance(entry, str) for part in parts for entry in part.values()):
                    raise ValueError
                return stored | {"origin": origin, "unnamed_outputs": unnamed}
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise self._unreadable("its manifest.json is damaged, or is not that of a sweep") from None
        raise self._unreadable(f"its format has version {version!r}, and this jaxhet reads 1 to {VERSION}")

    def _unreadable(self, reason: str) -> CheckpointError:
        return CheckpointError(f"Cannot open the checkpoint {self.folder}: {reason}. Use another folder.")

    def _refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"Cannot resume from the checkpoint {self.folder}: {reason}. Use another folder, or delete this one. "
            "read_sweep gives the rows that it holds."
        )


def read_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """The rows that a checkpoint holds, as they were stored. Nothing is solved, and the sweep may still be running.

    Args:
        folder: A `checkpoint=` of `sweep`, or the `--out` of the command.

    Returns:
        A sweep whose `rows` give each row's place in the table. Its `values` are a flat dict, with dots in the names
        of nested outputs. Format 1 kept no table, so has no `parameters`.

    Raises:
        CheckpointError: If the folder holds no sweep, or no rows that can be read.
    """
    folder = pathlib.Path(folder)
    store = Checkpoint(folder / "checkpoint" if (folder / "checkpoint" / "manifest.json").is_file() else folder)
    if not store.manifest:
        raise CheckpointError(f"{folder} holds no sweep: it has no manifest.json. Give the folder of a checkpoint.")
    table = {}
    if store.manifest["version"] > 1:
        try:
            table = _named(_read(store.folder / "table.zip"), "column")
        except Exception:  # as for a chunk
            store.damaged.append("table.zip")
    found = store.load(min(map(len, table.values()), default=LIMITS["rows x outputs in a sweep"]))
    if not found:
        raise CheckpointError(f"The checkpoint {store.folder} holds no rows that can be read.")
    if store.damaged:
        warnings.warn(f"Damaged files in {store.folder} were left out: {', '.join(store.damaged)}.", stacklevel=2)

    rows = np.unique(np.concatenate([chunk.rows for chunk in found]))
    whole = Chunk.unsolved(rows, {name: x[0] for chunk in found for name, x in chunk.outputs.items()})
    for chunk in found:
        whole.fill(chunk)

    values = {}
    derivatives = {}
    for name, array in whole.outputs.items():
        slope = re.fullmatch(r"d\((.*)\)/d\((.*)\)", name)
        if slope and slope[1] in whole.outputs and slope[2] in store.manifest["table"]:
            derivatives.setdefault(slope[1], {})[slope[2]] = array
        else:
            values[name] = array
    derivatives = {name: derivatives.get(name, {}) for name in values} if derivatives else {}
    parameters = {name: column[rows] for name, column in table.items()}
    return Sweep(parameters, values, derivatives, whole.status, tuple(whole.messages), rows)


def _write(path: pathlib.Path, kind: str, arrays: Table, notes: dict[str, Any], **others: Any) -> None:
    """`arrays` are stored by number, since NumPy cannot take every name. Their names and other `notes` are JSON."""
    numbered: dict[str, Any] = {f"{kind}_{place}": array for place, array in enumerate(arrays.values())}
    notes = notes | {"names": list(arrays)}
    encoded: dict[str, Any] = {key: np.frombuffer(json.dumps(note).encode(), np.uint8) for key, note in notes.items()}
    with atomic_write(path) as file:
        np.savez(file, **others, **encoded, **numbered)


def _read(path: pathlib.Path) -> dict[str, Any]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
        if stored.zip is None or stored.zip.testzip() is not None:
            raise zipfile.BadZipFile(path)
        return {key: json.loads(x.tobytes()) if key in _NOTES else x for key, x in stored.items()}


def _named(stored: dict[str, Any], kind: str) -> dict[str, np.ndarray]:
    return {name: stored[f"{kind}_{place}"] for place, name in enumerate(stored["names"])}


def _layout(array: np.ndarray) -> str:
    return f"{array.dtype}{list(array.shape[1:])}"


def _digest(column: np.ndarray) -> str:
    canonical = np.ascontiguousarray(column, "<f8" if column.dtype.kind == "f" else "<i8")
    return hashlib.sha256(repr(column.shape).encode() + canonical.tobytes()).hexdigest()


def _largest(array: np.ndarray) -> float:
    return float(np.max(np.abs(array + 0.0), initial=0.0, where=np.isfinite(array)))


def _same(old: np.ndarray, new: np.ndarray) -> bool:
    """Another machine rounds differently, and its solvers may stop a step apart."""
    slack = 1e-3 if old.dtype == np.float32 else 1e-8
    return np.allclose(new, old, rtol=slack, atol=slack / 100)


def _near(old: np.ndarray, new: np.ndarray, slack: float, size: float) -> bool:
    """`size` is that of the largest output. A residual, such as a market's, may since have become exactly zero."""
    vanished = _largest(new) <= 1e-8 * size and _largest(old) <= 1e-2 * size and bool(np.isfinite(new).all())
    return vanished or np.allclose(new, old, rtol=0, atol=slack * _largest(old) + _NEAR_ZERO * min(size, 1.0))
