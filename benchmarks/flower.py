"""Rounds under Flower, against stock FedAvg on the same SuperLink."""

import json
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from threading import Barrier

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.rounds import local_round, rounds_of
from benchmarks.setting import CONFIG, LEVEL3, Row, duration, median_seconds, paper_job, speed_up
from flower_ota import load_config
from flower_ota.config.jobs import Job
from flower_ota.engines.control import SuperLink
from flower_ota.engines.submission import submit_experiment
from flower_ota.engines.superlink import own_superlink
from flower_ota.machine import usable_cores

_ROOT = Path(__file__).resolve().parents[1]
_PATIENCE_SECONDS = 900


def _stock_seconds(superlink: SuperLink, run_config: str, *options: str) -> float:
    """Return the median round after the first, which starts the clients."""
    run = superlink.call("run", str(_ROOT / "benchmarks" / "stock_app"), "--run-config", run_config, *options)
    lines = list(superlink.log(str(run["run-id"])))
    clock = [float(line.split()[-1]) for line in lines if line.startswith("Clock: ")]
    if len(clock) < 3:
        raise RuntimeError("\n".join(["The stock app failed:", *lines]))
    return float(np.median(np.diff(clock[1:])))


def _our_seconds(superlink: SuperLink, rounds: int) -> float:
    """Run `flwr run .`, and return the mean round from the first progress on, with its checkpoints."""
    with tempfile.TemporaryDirectory() as out:
        overrides = " ".join([*LEVEL3, f"rounds={rounds}"])
        run = superlink.call(
            "run", str(_ROOT), "--run-config", f'config="{CONFIG}" overrides="{overrides}" out="{out}"'
        )
        first, now, deadline = None, {"status": "running"}, time.monotonic() + _PATIENCE_SECONDS
        while now["status"] == "running" and time.monotonic() < deadline:
            time.sleep(0.2)
            if (Path(out) / "run.json").exists():
                now = json.loads((Path(out) / "run.json").read_text())
                first = first or (now if now["rounds_done"] else None)
        lines = list(superlink.log(str(run["run-id"])))
    if first is None or now["status"] != "complete":
        raise RuntimeError("\n".join(["The run failed:", *lines]))
    return (now["seconds"] - first["seconds"]) / (now["rounds_done"] - first["rounds_done"])


def _one_of_several(job: Job, repeats: int, start: Barrier) -> float:
    run = rounds_of(job)
    with threadpool_limits(1):
        run()
        start.wait(_PATIENCE_SECONDS)
        return median_seconds(run, repeats=repeats)[0]


def seconds_on_all_cores(job: Job, repeats: int) -> float:
    """Run the job on each core at once, and return the time from one round's end to the next."""
    context, cores = multiprocessing.get_context("spawn"), usable_cores()
    with context.Manager() as manager, context.Pool(cores) as pool:
        seconds = pool.map(partial(_one_of_several, job, repeats), [manager.Barrier(cores)] * cores, 1)
    return 1 / sum(1 / each for each in seconds)


def simulation() -> Iterator[Row]:
    with own_superlink() as superlink:
        ours = _our_seconds(superlink, rounds=60)
        federation = "num-supernodes=30 client-resources-num-cpus=1"
        stock = _stock_seconds(superlink, "rounds=15", "--federation-config", federation)
    local = median_seconds(local_round(), repeats=40)[0]
    yield speed_up("A local round on one core, against stock FedAvg with 30 nodes on all", local, stock, 10)
    together = seconds_on_all_cores(paper_job(), repeats=40)
    yield speed_up("Local rounds with one job a core, against the same", together, stock, 10)
    yield speed_up("A round under `flwr run .`, against the same", ours, stock, 2)


def deployment() -> Iterator[Row]:
    with own_superlink([f"partition-id={index} num-partitions=3" for index in range(3)]) as superlink:
        ours = _our_seconds(superlink, rounds=5)
        stock = _stock_seconds(superlink, "rounds=5 nodes=3 devices-per-node=10")
    yield speed_up("A round on three SuperNodes, against stock FedAvg on them", ours, stock, 1)


def _quickstart_seconds(superlink: SuperLink, *overrides: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        submit_experiment(load_config("quickstart", ["rounds=4", *overrides]), superlink, {"out": out})
        return float(json.loads((Path(out) / "run.json").read_text())["seconds"])


def shared_rounds() -> Iterator[Row]:
    with own_superlink([f"partition-id={index} num-partitions=3" for index in range(3)]) as superlink:
        one = _quickstart_seconds(superlink, "trials=1", "schemes=level3")
        nine = _quickstart_seconds(superlink, "schemes=[error-free, level3, cellular]")
    what, ratio = "Nine quickstart jobs on three SuperNodes, against one", nine / one
    yield Row(what, duration(nine), duration(one), f"{ratio:.2f}× its time", "at most 2×", ratio <= 2)
