"""Runs the benchmarks and prints their table."""

import os
import platform
import sys
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import (
    apps,
    batches,
    blocks,
    crowd,
    digital,
    flower,
    memory,
    monte_carlo,
    rounds,
    solvers,
    tasks,
)
from benchmarks.setting import write_images
from flower_ota.machine import usable_cores

BENCHMARKS = {
    "iterations": solvers.iterations,
    "quasi-newton": solvers.quasi_newton,
    "transmission": rounds.transmission,
    "round": rounds.whole_round,
    "task": tasks.own_task,
    "blocks": blocks.blocks,
    "grid": blocks.grid,
    "crowd": crowd.crowd,
    "crowd-pfl": tasks.crowd,
    "crowd-memory": memory.crowd,
    "batches": batches.built_in,
    "batch-devices": batches.own_tasks,
    "ten-times": memory.ten_times_the_devices,
    "digital": digital.digital,
    "monte-carlo": monte_carlo.monte_carlo,
    "growth": rounds.growth,
    "memory": memory.peaks,
    "help": memory.help_imports,
    "simulation": flower.simulation,
    "app": apps.whole_app,
    "deployment": flower.deployment,
    "shared-rounds": flower.shared_rounds,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    print(f"{platform.machine()}, {usable_cores()} cores, Python {platform.python_version()}, 1 thread\n")
    print("| What | flower-ota | Baseline | Result | Target | Met |\n| --- | --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as data, threadpool_limits(1):
        os.environ["FLOWER_OTA_DATA"] = data
        write_images(Path(data))
        for name in names or BENCHMARKS:
            for row in BENCHMARKS[name]():
                print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
