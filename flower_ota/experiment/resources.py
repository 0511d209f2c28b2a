"""The cores and memory that this process may use, and the memory that a job needs."""

import math
import os
from pathlib import Path

import psutil

from flower_ota.channel.checks import InputError
from flower_ota.config.jobs import Job

_CGROUP = Path("/sys/fs/cgroup")
# Copies of the (K, L, N, N) statistics that are alive while they are computed.
_STATISTICS_COPIES = 7
_IDLE_PROCESS_BYTES = 300e6


def _container_limit(name: str) -> list[int]:
    """Return the numbers in a cgroup file, or none where no limit is set."""
    try:
        return [int(word) for word in (_CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        return []


def usable_cores() -> int:
    """Return the cores that the affinity mask and the container allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _container_limit("cpu.max")
    return min(cores, math.ceil(quota[0] / quota[1])) if quota else cores


def usable_bytes() -> int:
    """Return the memory of the machine, or of the container."""
    return min([psutil.virtual_memory().total, *_container_limit("memory.max")])


def radio_bytes(job: Job) -> float:
    """Estimate the memory of a job's channel statistics and design."""
    network, devices = job.settings.network, sum(job.settings.group_sizes)
    if job.scheme.receiver == "error-free":
        return 0
    cellular = job.scheme.receiver == "cellular"
    sites, antennas = (
        (len(job.settings.groups), network.bs_antennas) if cellular else (network.aps, network.ap_antennas)
    )
    squares = 8 + 3 * sites * (job.scheme.combiner == "lsfd")
    signals = 1000 * (job.settings.radio.transmission == "per-antenna")  # a few blocks of slots
    per_antenna = devices * (_STATISTICS_COPIES * antennas + 8) + signals
    return 16.0 * (sites * antennas * per_antenna + squares * devices**2)


def require_memory(parts: dict[str, float]) -> float:
    """Return the bytes that a job needs in all, or refuse it. `parts` maps advice to its share."""
    needed = sum(parts.values()) + _IDLE_PROCESS_BYTES
    if needed > usable_bytes():
        largest = max(parts, key=lambda part: parts[part])
        raise InputError(
            f"{largest}: one job needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{usable_bytes() / 1e9:,.1f} GB. Lower these."
        )
    return needed
