"""The cores and the memory that this process may use. On a shared machine that is less than the machine has.

Containers and schedulers such as Slurm set their limits through Linux control groups (cgroups). These are nested
folders of small text files, whose names differ between version 1 and version 2. A file that is missing, or that holds
a word such as ``max``, sets no limit.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

#: The folder that holds all cgroups.
CGROUPS = Path("/sys/fs/cgroup")
#: The file that lists the cgroups of this process, in lines of ``number:controllers:path``.
MEMBERSHIP = Path("/proc/self/cgroup")
#: The environment variable that overrides the memory limit.
MEMORY = "ISA_PLUGINS_MEMORY"

_BYTES_PER_UNIT = {"K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}


def cores() -> int:
    """The number of cores that the process may run on, within any CPU quota."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        quota = _cpu_quota(folder)
        if quota is not None:
            counts.append(quota)
    return min(counts)


def default_threads() -> int:
    """The number of `cores`, or fewer if an environment variable asks for fewer threads."""
    counts = [cores()]
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        # OpenMP allows a list, with a count for each level of nesting. The first is the outermost.
        requested = os.environ.get(name, "").partition(",")[0].strip()
        if requested.isdecimal() and int(requested) > 0:
            counts.append(int(requested))
    return min(counts)


def free_memory() -> float:
    """The bytes that this process can still take, within the limits of all its cgroups and of ``ulimit -v``."""
    process = psutil.Process()
    usage = process.memory_info()
    override = os.environ.get(MEMORY, "").strip()
    if override:
        return _parse_size(override) - usage.rss

    free = [psutil.virtual_memory().available]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):  # versions 2 and 1
            with suppress(OSError, ValueError):
                limit = int((folder / name).read_text())
                used = _cgroup_usage(folder) or usage.rss
                free.append(limit - used)
    with suppress(AttributeError):  # psutil has no rlimit on macOS and Windows
        address_limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_limit != psutil.RLIM_INFINITY:
            free.append(address_limit - usage.vms)
    return min(free)


def _parse_size(text: str) -> float:
    """The bytes in a size such as ``64G``, or infinity for ``off``."""
    if text.lower() == "off":
        return math.inf
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT])i?B?", text, re.IGNORECASE)
    if not match:
        raise ValueError(f"{MEMORY} must be a size with a unit, such as 64G or 500M, or 'off'; got {text!r}.")
    number, unit = match.groups()
    return float(number) * _BYTES_PER_UNIT[unit.upper()]


def _cpu_quota(folder: Path) -> int | None:
    """The number of cores that a cgroup's quota of CPU time amounts to, rounded up. None if it has no quota."""
    try:
        if (folder / "cpu.max").exists():  # version 2
            quota, period = map(int, (folder / "cpu.max").read_text().split())
        else:
            quota = int((folder / "cpu.cfs_quota_us").read_text())
            period = int((folder / "cpu.cfs_period_us").read_text())
    except (OSError, ValueError):
        return None
    return math.ceil(quota / period) if quota > 0 else None


def _cgroup_usage(folder: Path) -> int:
    """The bytes that all processes of a cgroup hold, or 0 if that is unknown.

    The file cache is not counted, as the system frees it on demand.
    """
    try:
        statistics = (folder / "memory.stat").read_text()
    except OSError:
        return 0
    match = re.search(r"^(?:anon|total_rss) (\d+)", statistics, re.MULTILINE)
    return int(match[1]) if match else 0


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, in both versions. Any of them may set the limit."""
    lines = ["::/", f":{controller}:/"]  # the roots, which count even if the membership cannot be read
    with suppress(OSError):
        lines += MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        is_version_2 = not controllers
        if is_version_2 or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                yield CGROUPS / controllers / level
