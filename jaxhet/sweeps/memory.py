"""How much memory a chunk may take, and how running out of it shows."""

import contextlib
import math
import pathlib
import re
from collections.abc import Iterator

import psutil

from jaxhet.runtime.devices import local_devices

# An accelerator's allocator needs room for fragments. The host also holds the compiler and the results, and kills a
# process that takes too much.
_ACCELERATOR_SHARE = 1 / 2
_HOST_SHARE = 1 / 4

_OWN_CGROUPS = pathlib.Path("/proc/self/cgroup")
_CGROUPS = pathlib.Path("/sys/fs/cgroup")
# For versions 2 and 1, by controller: the file of the limit, and the entry of memory.stat that cannot be reclaimed.
_CGROUP_NAMES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def memory_per_device(process_limit: float = math.inf) -> float:
    """Bytes that a chunk may take on each device. `process_limit` caps this process's memory on the host."""
    devices = local_devices()
    statistics = [device.memory_stats() or {} for device in devices]
    if all("bytes_limit" in each for each in statistics):
        return _ACCELERATOR_SHARE * min(each["bytes_limit"] - each.get("bytes_in_use", 0) for each in statistics)
    free_in_process = process_limit - psutil.Process().memory_info().rss
    free = min(psutil.virtual_memory().available, free_in_process, *_free_in_cgroups())
    return _HOST_SHARE * max(free, 0) / len(devices)


def _free_in_cgroups() -> Iterator[int]:
    """Bytes left under each limit of Linux's on this process, as a container or SLURM sets.

    psutil reads no such limit. Dask reads only that of the root group, and a SLURM job's group lies further down.
    """
    memberships = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controller, path in (line.split(":", 2) for line in memberships):
        if controller not in _CGROUP_NAMES:
            continue
        limit, used = _CGROUP_NAMES[controller]
        group = pathlib.PurePath(path.lstrip("/"))
        for folder in (_CGROUPS / controller / each for each in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # a container hides the group, or its limit is "max"
                usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                yield int((folder / limit).read_text()) - int(usage.get(used, 0))


def is_out_of_memory(error: Exception) -> bool:
    """Whether Python, XLA or a callback ran out of memory. JAX has no class for that, and passes it on as text."""
    if isinstance(error, RuntimeError | ValueError):
        return re.search("RESOURCE_EXHAUSTED|Out of memory|MemoryError", str(error)) is not None
    return isinstance(error, MemoryError)
