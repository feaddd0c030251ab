"""`setup`: float64, and a folder that keeps compiled programs between runs.

The folder is JAX's persistent cache, and is looked after here. JAX never replaces a damaged entry, and its own bound
on the size reads the whole folder at every write.
"""

import atexit
import contextlib
import importlib
import os
import pathlib
import stat
import warnings
import zlib
from typing import Literal

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxhet.runtime.jit import settings

__all__ = ["setup"]

MAX_BYTES = 1 << 30
MAX_ENTRIES = 10_000


def setup(*, cache: bool = True, compile: Literal["auto", "always"] = "auto") -> None:
    """Turn on float64 and the compilation cache. Call it at the top of a script, before any array is made.

    Args:
        cache: Whether to keep compiled programs between runs, in `jaxhet` under `$XDG_CACHE_HOME`, `%LOCALAPPDATA%`
            or `~/.cache`. The least recently used are dropped past 1 GiB, and damaged ones are removed. A folder that
            JAX has been given already is used instead, and is not bounded. JAX runs what it finds there, so a folder
            that other users can write is not used.
        compile: With `"auto"`, a plain call on a CPU runs in NumPy until it has been made often enough to be worth
            compiling. With `"always"` it is compiled at once, which is what a benchmark needs.

    Example:
        >>> jh.setup()
    """
    if compile not in ("auto", "always"):
        raise ValueError(f'compile must be "auto" or "always"; got {compile!r}.')
    settings.compile_always = compile == "always"
    jax.config.update("jax_enable_x64", True)
    given = jax.config.values["jax_compilation_cache_dir"]
    folder = None
    if cache and jax.config.values["jax_enable_compilation_cache"]:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        with contextlib.suppress(OSError, RuntimeError):  # with no home to write in, every run compiles
            folder = given if given and "://" in given else _prepared(given)
    if folder != given:
        jax.config.update("jax_compilation_cache_dir", folder)
        compilation_cache.reset_cache()


def _prepared(given: str | None) -> str | None:
    """The folder, if it is fit for use."""
    bases = filter(os.path.isabs, (os.environ.get(name, "") for name in ("XDG_CACHE_HOME", "LOCALAPPDATA")))
    own = pathlib.Path(next(bases, None) or os.path.expanduser("~/.cache"), "jaxhet").resolve()
    folder = pathlib.Path(given).resolve() if given else own
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if (exposed := _open_to_others(folder)) is not None:
        warnings.warn(
            f"The compilation cache {folder} is not used, because other users can write in {exposed}. Delete it, or "
            f"point {'XDG_CACHE_HOME' if folder == own else 'JAX_COMPILATION_CACHE_DIR'} at a private folder.",
            stacklevel=3,
        )
        return None
    if not os.access(folder, os.W_OK):
        return given or None
    _remove_damaged(folder)
    if folder == own:
        folder.chmod(0o700)
        _trim(folder)
        atexit.unregister(_trim)
        atexit.register(_trim, folder)
    return str(folder)


def _open_to_others(folder: pathlib.Path) -> pathlib.Path | None:
    """The folder, or one above it, through which another user could put a program in the cache."""
    if not hasattr(os, "geteuid"):  # Windows keeps a user's folders private by other means
        return None
    status = folder.stat()
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return folder
    for parent in folder.parents:
        status = parent.stat()
        own_group = status.st_gid == os.geteuid()  # by convention, it has no other member
        writers = stat.S_IWOTH if own_group else stat.S_IWOTH | stat.S_IWGRP
        if status.st_mode & writers and not status.st_mode & stat.S_ISVTX:
            return parent
    return None


def _entries(folder: pathlib.Path) -> dict[pathlib.Path, os.stat_result]:
    found = {}
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process has just removed it
            found[path] = path.stat()
    return {path: status for path, status in found.items() if stat.S_ISREG(status.st_mode)}


def _remove_damaged(folder: pathlib.Path) -> None:
    """Unpack each entry that has been written since the last time, and remove those that fail."""
    stamp = folder / ".checked"
    started = folder / f".checking-{os.getpid()}"
    started.touch()  # the times are the file system's own, which on a cluster has another clock
    try:
        since = stamp.stat().st_mtime_ns if stamp.exists() else 0
        for path, status in _entries(folder).items():
            with contextlib.suppress(OSError):
                if max(status.st_ctime_ns, status.st_mtime_ns) >= since and not _unpacks(path.read_bytes()):
                    path.unlink()
        started.replace(stamp)
    finally:
        started.unlink(missing_ok=True)


def _unpacks(entry: bytes) -> bool:
    """JAX packs with Zstandard where that is installed, and otherwise with zlib."""
    unpack = zlib.decompress
    if entry.startswith(b"\x28\xb5\x2f\xfd"):
        unpack = bytes  # another environment's entry, unless this one can read it
        for name in ("zstandard", "compression.zstd"):
            with contextlib.suppress(ImportError):
                unpack = importlib.import_module(name).decompress
    try:
        return bool(unpack(entry))
    except Exception:  # each has errors of its own
        return False


def _trim(folder: pathlib.Path) -> None:
    by_use = sorted(_entries(folder).items(), key=lambda item: -max(item[1].st_atime, item[1].st_mtime))
    total = 0
    for count, (path, status) in enumerate(by_use):
        total += status.st_size
        if total > MAX_BYTES or count >= MAX_ENTRIES:
            with contextlib.suppress(OSError):
                path.unlink()
