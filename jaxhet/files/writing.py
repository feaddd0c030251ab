"""Writing files whole, and keeping a folder to one writer."""

import contextlib
import os
import pathlib
import shutil
import sys
import uuid
import warnings
from collections.abc import Iterator
from typing import IO


@contextlib.contextmanager
def atomic_write(path: pathlib.Path) -> Iterator[IO[bytes]]:
    """Open a file that appears at `path` whole, or not at all. A link is followed, and permissions are kept."""
    if path.exists() and not path.is_file():  # a pipe or a device
        with path.open("wb") as file:
            yield file
        return
    target = pathlib.Path(os.path.realpath(path))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        # Windows will not replace a file that another program holds open.
        held = isinstance(error, PermissionError) and partial.exists()
        remedy = ". If a spreadsheet has the file open, close it and try again" if held else ""
        raise OSError(error.errno, f"{error.strerror}{remedy}", str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def lock(path: pathlib.Path) -> Iterator[bool]:
    """Try to take the lock at `path`, and yield whether that worked. The system frees it if the process is killed.

    It locks a file, since network file systems lock a folder for one machine only. Libraries for this leave the file
    behind, or fall back on a lock that outlives its process.
    """
    descriptor = _take(path)
    try:
        yield descriptor is not None
    finally:
        if descriptor is not None:
            with contextlib.suppress(OSError):  # Windows removes it on closing
                path.unlink()
            os.close(descriptor)


def _take(path: pathlib.Path) -> int | None:
    if sys.platform == "win32":
        try:
            return os.open(path, os.O_CREAT | os.O_EXCL | os.O_RDWR | os.O_TEMPORARY)
        except FileExistsError:
            return None
    import fcntl

    while True:
        descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            return None
        except OSError:
            warnings.warn(f"{path.parent} is on a disk with no locks. Run one sweep at a time in it.", stacklevel=2)
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)  # its last holder removed it meanwhile
