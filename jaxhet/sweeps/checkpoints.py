"""A sweep's finished chunks on disk: `manifest.json`, which says whose they are, and one `.npz` file for each."""

import contextlib
import hashlib
import json
import os
import pathlib
import uuid
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jaxhet.sweeps.chunks import Chunk, Table

FORMAT = "jaxhet sweep"
VERSION = 1


class CheckpointError(ValueError):
    """The checkpoint belongs to another sweep, or cannot be read."""


@contextlib.contextmanager
def atomic_write(path: pathlib.Path) -> Iterator[IO[bytes]]:
    """Open a file that appears at `path` whole, or not at all."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


class Checkpoint:
    """The folder of one sweep. Opening it refuses a folder written for another table or other outputs."""

    def __init__(self, folder: str | os.PathLike[str], table: Table, outputs: dict[str, np.ndarray]) -> None:
        """`outputs` are the sweep's arrays by name, of which only the shapes and types are read."""
        self.folder = pathlib.Path(folder)
        self._outputs = list(outputs.values())
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "table": {name: _digest(column) for name, column in table.items()},
            "outputs": {name: f"{array.dtype}{list(array.shape[1:])}" for name, array in outputs.items()},
        }
        if self.folder.exists() and not self.folder.is_dir():
            raise CheckpointError(f"The checkpoint {self.folder} is a file. Give a folder, new or from an earlier run.")
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / "manifest.json"
        if path.exists():
            self._compare(path, manifest)
        elif self._chunk_files():
            raise self.refusal("it has chunks but no manifest.json")
        else:
            with atomic_write(path) as file:
                file.write(json.dumps(manifest, indent=1).encode())

    def refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"Cannot resume from the checkpoint {self.folder}: {reason}. Use another folder, or delete this one."
        )

    def save(self, chunk: Chunk) -> None:
        outputs: dict[str, Any] = {f"output_{place}": array for place, array in enumerate(chunk.outputs)}
        messages = np.frombuffer(json.dumps(chunk.messages).encode(), np.uint8)
        with atomic_write(self.folder / f"rows-{chunk.rows[0]:09d}-{chunk.rows[-1]:09d}.npz") as file:
            np.savez(file, rows=chunk.rows, status=chunk.status, messages=messages, **outputs)

    def load(self) -> Iterator[Chunk]:
        """The stored chunks. A damaged file is passed over, so that its rows are solved again."""
        for path in self._chunk_files():
            try:
                with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                    outputs = [stored[f"output_{place}"] for place in range(len(self._outputs))]
                    chunk = Chunk(stored["rows"], outputs, stored["status"], json.loads(stored["messages"].tobytes()))
            except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
                continue
            if self._fits(chunk):
                yield chunk

    def _fits(self, chunk: Chunk) -> bool:
        rows = chunk.rows
        return (
            rows.dtype.kind == "i"
            and rows.shape == chunk.status.shape == np.shape(chunk.messages)
            and bool(((rows >= 0) & (rows < len(self._outputs[0]))).all())
            and all(
                stored.shape == rows.shape + whole.shape[1:] and stored.dtype == whole.dtype
                for stored, whole in zip(chunk.outputs, self._outputs, strict=True)
            )
        )

    def _chunk_files(self) -> list[pathlib.Path]:
        return sorted(self.folder.glob("rows-*.npz"))

    def _compare(self, path: pathlib.Path, manifest: dict[str, Any]) -> None:
        try:
            stored = json.loads(path.read_bytes())
        except ValueError:
            stored = None
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise self.refusal("its manifest.json is not that of a sweep")
        if stored.get("version") != VERSION:
            raise self.refusal(f"its format has version {stored.get('version')!r}, and this jaxhet reads {VERSION}")
        for part, what in (("table", "a different table of parameters"), ("outputs", "different outputs")):
            old, new = stored[part] if isinstance(stored.get(part), dict) else {}, manifest[part]
            changed = [name for name in {**old, **new} if old.get(name) != new.get(name)]
            if changed:
                raise self.refusal(f"it was written for {what} (see {', '.join(map(repr, changed))})")


def _digest(column: np.ndarray) -> str:
    canonical = np.ascontiguousarray(column, "<f8" if column.dtype.kind == "f" else "<i8")
    return hashlib.sha256(repr(column.shape).encode() + canonical.tobytes()).hexdigest()
