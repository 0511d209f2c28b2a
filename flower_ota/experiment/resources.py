"""The cores and memory that this process may use, and the memory that a job needs."""

import math
import os
from pathlib import Path

import psutil

from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job
from flower_ota.files.channels import ChannelFile

_CGROUP, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Copies of the (K, L, N, N) statistics that are alive while they are computed.
_STATISTICS_COPIES = 7
IDLE_PROCESS_BYTES = 300e6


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


def gpu_share(sharers: int) -> float:
    """Return the fraction of a GPU for each of its sharers, rounded down to what Ray can count."""
    return math.floor(1e4 / sharers) / 1e4


def radio_bytes(job: Job, file: ChannelFile | None = None) -> float:
    """Estimate the memory of a job's channel file, statistics and design."""
    network, devices = job.settings.network, sum(job.settings.group_sizes)
    if not job.scheme.has_radio:
        return 0
    cellular = job.scheme.level.is_cellular
    sites, antennas = (
        (len(job.settings.groups), network.bs_antennas) if cellular else (network.aps, network.ap_antennas)
    )
    if file:
        sites, antennas = file.recording.values.shape[1:3]
    stored = 3 * file.recording.values.nbytes if file else 0
    squares = 8 + 3 * sites * (job.scheme.combiner == "lsfd")
    signals = 1000 * (job.settings.radio.transmission == "per-antenna")  # a few blocks of slots
    per_antenna = devices * (_STATISTICS_COPIES * antennas + 8) + signals
    return stored + 16.0 * (sites * antennas * per_antenna + squares * devices**2)


def require_memory(parts: dict[str, float]) -> float:
    """Return the bytes that a job needs in all, or refuse it. `parts` maps advice to its share."""
    needed = sum(parts.values()) + IDLE_PROCESS_BYTES
    if needed > usable_bytes():
        largest = max(parts, key=lambda part: parts[part])
        raise InputError(
            f"{largest}: one job needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{usable_bytes() / 1e9:,.1f} GB. Lower these."
        )
    return needed
