"""The cores and the memory that this process may use."""

import math
import os
from pathlib import Path

import psutil

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _control_groups(controller: str) -> list[Path]:
    """Return the folders of this process's cgroup and of all above it. Slurm sets its limits part-way up."""
    try:
        lines = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        lines = []
    folders = [_CGROUP]
    for _, controllers, path in lines:  # version 2 names no controller, and version 1 has a tree for each
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            folders += [_CGROUP / controllers / part for part in (own, *own.parents)]
    return folders


def _limit(folder: Path, *names: str) -> list[int]:
    """Return the numbers in some cgroup files, or none where no limit is set."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def usable_cores() -> int:
    """Return the cores that the affinity mask, and the container or batch job, allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [
        _limit(folder, "cpu.max") or _limit(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _control_groups("cpu")
    ]
    return min([cores, *(math.ceil(quota[0] / quota[1]) for quota in quotas if quota)])


def usable_bytes() -> int:
    """Return the memory of the machine, or of the container or batch job."""
    folders, names = _control_groups("memory"), ("memory.max", "memory.limit_in_bytes")
    limits = [limit for folder in folders for name in names for limit in _limit(folder, name)]
    return min([psutil.virtual_memory().total, *limits])


def _process_limits() -> dict[str, int]:
    """Return the bytes that arrays may fill under each `ulimit` that is set.

    These limits count address space, of which libraries and threads reserve much that they never fill. They
    hold for each process by itself, and so do not bound the number of workers.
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
    """Return the tightest limit in words, if one process cannot have `needed` bytes."""
    limits = {"this machine has": usable_bytes()}
    for name, room in _process_limits().items():
        limits[f"`{name}` leaves this process"] = room
    tightest = min(limits, key=lambda name: limits[name])
    return f"{tightest} {limits[tightest] / 1e9:,.1f} GB" if needed > limits[tightest] else None
