"""The cores and the memory that this process was given, which on a shared machine are not all that it has."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
#: The environment variable that overrides the memory limit.
MEMORY = "ISA_PLUGINS_MEMORY"


def cores() -> int:
    """The cores that the process may run on, within any CPU quota."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                counts += [math.ceil(quota / period)] * (quota > 0)
    return min(counts)


def default_threads() -> int:
    """The `cores`, or fewer if the environment says so."""
    wishes = (os.environ.get(name, "").partition(",")[0].strip() for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return min([cores(), *(int(wish) for wish in wishes if wish.isdecimal() and int(wish))])


def free_memory() -> float:
    """Bytes that this process can still take, within the limits of all its cgroups and of ``ulimit -v``."""
    process = psutil.Process()
    used = process.memory_info()
    if given := os.environ.get(MEMORY, "").strip():
        return _size(given) - used.rss
    limits = [psutil.virtual_memory().available]
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()) - (_held(folder) or used.rss))
    with suppress(AttributeError):
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(limit - used.vms)
    return min(limits)


def _size(text: str) -> float:
    if text.lower() == "off":
        return math.inf
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT])i?B?", text, re.I)):
        raise ValueError(f"{MEMORY} must be a size with a unit, such as 64G or 500M, or 'off'; got {text!r}.")
    return float(match[1]) * 1024 ** ("KMGT".index(match[2].upper()) + 1)


def _held(folder: Path) -> int:
    """What all processes of a cgroup hold, without the file cache, which gives way. 0 if that is unknown."""
    with suppress(OSError):
        if match := re.search(r"^(?:anon|total_rss) (\d+)", (folder / "memory.stat").read_text(), re.M):
            return int(match[1])
    return 0


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, in either version. Any of them may set the limit."""
    lines = ["::/", f":{controller}:/"]
    with suppress(OSError):
        lines += MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (CGROUPS / controllers / part for part in (own, *own.parents))
