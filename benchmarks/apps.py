"""A whole app's round under the local engine, against its own `flwr run` on the same cores.

FLOWER_OTA_BENCH_APP names another app's folder, such as a copy of Flower's quickstart-pytorch.
"""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.flower import seconds_on_all_cores
from benchmarks.setting import Row, speed_up
from flower_ota import load_config
from flower_ota.config.jobs import plan_jobs
from flower_ota.engines.superlink import own_superlink

_APP = Path(os.environ.get("FLOWER_OTA_BENCH_APP") or Path(__file__).parent / "cnn_app").resolve()
_NODES, _ROUNDS = 10, 8


def _flowers_seconds(cores: int) -> float:
    """Return the mean round from the third on, by when all nodes have come and loaded their data."""
    federation = f"num-supernodes={_NODES} client-resources-num-cpus=1 init-args-num-cpus={cores}"
    with own_superlink() as superlink:
        options = "--run-config", f"num-server-rounds={_ROUNDS}", "--federation-config", federation
        run = superlink.call("run", str(_APP), *options)
        lines = [(time.monotonic(), line) for line in superlink.log(str(run["run-id"]))]
    clock = [moment for moment, line in lines if "[ROUND " in line and f"/{_ROUNDS}]" in line]
    if len(clock) != _ROUNDS:
        raise RuntimeError("\n".join(["The app failed:", *(line for _, line in lines)]))
    return (clock[-1] - clock[2]) / (_ROUNDS - 3)


def whole_app() -> Iterator[Row]:
    job = plan_jobs(
        load_config(_APP, ["schemes=level3-balanced", f"groups.app.devices={_NODES}", "rounds=99"])
    )[0]
    process = psutil.Process()
    every = process.cpu_affinity()
    try:
        for cores, what in ((every[:1], "on one core"), (every, "with one job a core")):
            process.cpu_affinity(cores)
            ours, theirs = seconds_on_all_cores(job, repeats=5), _flowers_seconds(len(cores))
            yield speed_up(
                f"A round of {_APP.name} with the radio {what}, against `flwr run`", ours, theirs, 1
            )
    finally:
        process.cpu_affinity(every)
