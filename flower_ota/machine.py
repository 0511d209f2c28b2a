"""Finding out how many cores and how much memory this process may use.

A container or a batch job often gets less than the machine has. Linux enforces that through control groups
(cgroups), whose limits are read from /sys/fs/cgroup.
"""

import math
import os
from pathlib import Path

import psutil

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _control_groups(controller: str) -> list[Path]:
    """Return the folders of this process's cgroup and of all its ancestors, for `cpu` or `memory`.

    The ancestors matter because Slurm sets its limits on one of them.
    """
    try:
        lines = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        lines = []
    folders = [_CGROUP]
    # Version 2 of cgroups names no controller, and version 1 has a separate tree for each controller.
    for _, controllers, path in lines:
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            folders += [_CGROUP / controllers / part for part in (own, *own.parents)]
    return folders


def _limit(folder: Path, *names: str) -> list[int]:
    """Return the numbers in the named files of a cgroup, or an empty list if they set no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def usable_cores() -> int:
    """Return the number of cores that the affinity mask, and any container or batch job, allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [
        _limit(folder, "cpu.max") or _limit(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _control_groups("cpu")
    ]
    return min([cores, *(math.ceil(quota[0] / quota[1]) for quota in quotas if quota)])


def usable_bytes() -> int:
    """Return the bytes of memory that the machine has, or the limit of a container or batch job if lower."""
    folders, names = _control_groups("memory"), ("memory.max", "memory.limit_in_bytes")
    limits = [limit for folder in folders for name in names for limit in _limit(folder, name)]
    return min([psutil.virtual_memory().total, *limits])


def _process_limits() -> dict[str, int]:
    """Return the bytes that arrays may fill under each `ulimit` that is set.

    These limits count address space. Libraries and threads reserve much of it without filling it, and that
    part is subtracted. The limits hold for each process separately, so they do not bound the number of
    workers.
    """
    if not psutil.LINUX:
        return {}
    process = psutil.Process()
    memory = process.memory_info()
    reserved = {
        "ulimit -v": (psutil.RLIMIT_AS, memory.vms - memory.rss),
        "ulimit -d": (psutil.RLIMIT_DATA, memory.data - (memory.rss - memory.shared)),
    }
    limits = {}
    for name, (kind, unfilled) in reserved.items():
        limit = process.rlimit(kind)[0]
        if limit != psutil.RLIM_INFINITY:
            limits[name] = max(0, limit - max(0, unfilled))
    return limits


def memory_limit_below(needed: float) -> str | None:
    """Return None if one process may use `needed` bytes, and otherwise the tightest limit in words.

    The words are a clause for an error message, such as "this machine has 8.0 GB".
    """
    limits = {"this machine has": usable_bytes()}
    for name, room in _process_limits().items():
        limits[f"`{name}` leaves this process"] = room
    tightest = min(limits, key=lambda name: limits[name])
    return f"{tightest} {limits[tightest] / 1e9:,.1f} GB" if needed > limits[tightest] else None
