"""Peak memory, each case in a new process; and what `--help` imports."""

import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import psutil
from threadpoolctl import threadpool_limits

from benchmarks.crowd import CROWD
from benchmarks.rounds import local_round, rounds_of
from benchmarks.setting import LENGTH, Row, at_most, duration, median_seconds
from flower_ota import load_config
from flower_ota.config.jobs import plan_jobs

if TYPE_CHECKING:
    from flower_ota import Task

_WIDTH = 3317  # a square layer of 11.0 million parameters


def _peak_bytes() -> int:
    """Return the high-water mark of this process alone; getrusage would include its parent's."""
    with Path("/proc/self/status").open() as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def large_task() -> "Task":
    import torch

    from flower_ota import Task

    data = torch.utils.data.TensorDataset(torch.randn(80, _WIDTH), torch.randint(10, (80,)))
    return Task(lambda: torch.nn.Linear(_WIDTH, _WIDTH), data, data)


def _large_network() -> tuple[float, float]:
    with threadpool_limits(1):
        seconds = median_seconds(local_round("group_overrides.devices=100", "network.aps=640"), repeats=3)[0]
    return _peak_bytes(), seconds


def _large_model() -> tuple[float, float]:
    """Run three rounds in this process. An experiment would run them in another, whose peak we cannot see."""
    large_task()
    idle = psutil.Process().memory_info().rss
    groups = 'groups={large: {task: "benchmarks.memory:large_task", devices: 10}}'
    next_round = rounds_of(plan_jobs(load_config("quickstart", ["schemes=level3-plus", groups]))[0])
    for _ in range(3):
        next_round()
    return _peak_bytes() - idle, 10 * 4 * _WIDTH * (_WIDTH + 1)


def _crowd() -> tuple[float, float]:
    idle = psutil.Process().memory_info().rss
    with threadpool_limits(1):
        median_seconds(local_round(CROWD, "schemes=level3-crowd"), repeats=1)
    return _peak_bytes() - idle, 3000 * 4 * LENGTH


def _set_up_and_rounds(devices: int) -> tuple[float, float]:
    """Return the peak above idle, and the seconds for the set-up and ten rounds, of three equal groups."""
    idle = psutil.Process().memory_info().rss
    words = [
        "schemes=level3-crowd",
        "scheme_overrides.keep=1/200",
        "network.propagation.shadowing_method=field",
    ]
    began = time.perf_counter()
    with threadpool_limits(1):
        next_round = local_round(CROWD, f"group_overrides.devices={devices // 3}", *words)
        for _ in range(10):
            next_round()
    return _peak_bytes() - idle, time.perf_counter() - began


def _sixty_thousand() -> tuple[float, float]:
    with threadpool_limits(1):
        next_round = rounds_of(plan_jobs(load_config("studies/sixty-thousand"))[0])
        seconds = median_seconds(next_round, repeats=5)[0]
    return _peak_bytes(), seconds


def _apart(function: Callable[[], tuple[float, float]]) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function).result()


def peaks() -> Iterator[Row]:
    peak, seconds = _apart(_large_network)
    result = f"{duration(seconds)} a round"
    yield Row("300 devices and 640 APs", f"{peak / 1e9:.2f} GB", "", result, "under 4 GB", peak < 4e9)
    peak, uploads = _apart(_large_model)
    what, ratio = "11 million parameters and 10 devices: peak above idle, against the uploads", peak / uploads
    yield Row(what, f"{peak / 1e9:.2f} GB", f"{uploads / 1e9:.2f} GB", f"{ratio:.2f}×", "under 3×", ratio < 3)


def crowd() -> Iterator[Row]:
    peak, uploads = _apart(_crowd)
    what, ratio = "`level3-crowd` with 3,000 devices: peak above idle, against the uploads", peak / uploads
    yield Row(
        what, f"{peak / 1e9:.2f} GB", f"{uploads / 1e9:.2f} GB", f"{ratio:.2f}×", "at most 2×", ratio <= 2
    )


def ten_times_the_devices() -> Iterator[Row]:
    few_bytes, few_seconds = _apart(partial(_set_up_and_rounds, 3000))
    many_bytes, many_seconds = _apart(partial(_set_up_and_rounds, 30_000))
    yield at_most("The set-up and ten rounds of 30,000 devices, against 3,000", many_seconds, few_seconds, 12)
    ratio = many_bytes / few_bytes
    sizes = f"{many_bytes / 1e9:.2f} GB", f"{few_bytes / 1e9:.2f} GB"
    yield Row("Their peak memory above idle", *sizes, f"{ratio:.2f}×", "at most 12×", ratio <= 12)
    peak, seconds = _apart(_sixty_thousand)
    result = f"{duration(seconds)} a round"
    yield Row("Two groups of 30,000 devices", f"{peak / 1e9:.2f} GB", "", result, "under 8 GB", peak < 8e9)


def help_imports() -> Iterator[Row]:
    began = time.perf_counter()
    command = [sys.executable, "-X", "importtime", "-m", "flower_ota", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    heavy = {line.rpartition("|")[2].strip() for line in lines} & {"torch", "flwr"}
    result = f"imports {' and '.join(heavy) or 'neither'}"
    yield Row(
        "`flower-ota --help`",
        duration(time.perf_counter() - began),
        "",
        result,
        "no torch, no flwr",
        not heavy,
    )
