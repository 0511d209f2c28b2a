"""Small experiments and comparisons that several test modules use."""

import gzip
import json
import os
import shutil
import signal
import socket
import struct
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flower_ota import load_config, read_metrics, run_experiment
from flower_ota.config.jobs import plan_jobs
from flower_ota.results.reading import read_results
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState

ROOT = Path(__file__).resolve().parents[1]

needs_git = pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")

SMALL = [
    "trials=1",
    "rounds=4",
    "network={aps: 9, ap_antennas: 2, bs_antennas: 8, area_m: 200}",
    "group_overrides.devices=3",
]


def small(*overrides, config="quickstart"):
    """Return the quickstart on a small network."""
    return load_config(config, [*SMALL, *overrides])


def train(experiment):
    """Run an experiment's first job here, and return its final state."""
    return Server(Setup(plan_jobs(experiment)[0])).advance(JobState(), float("inf"))


def learners_of(experiment):
    """Return the learners of an experiment's first job."""
    setup = Setup(plan_jobs(experiment)[0])
    return [setup.learner(place.index) for place in setup.places]


def local_metrics(folder, config, *overrides):
    """Return the metrics that the local engine gives."""
    return read_metrics(run_experiment(load_config(config, overrides), folder, workers=1))


def assert_same_metrics(first, second):
    """Require two tables to agree within rounding."""
    assert len(first) > 0
    pd.testing.assert_frame_equal(first, second, rtol=1e-4, atol=0)


def assert_events_equal_metrics(folder):
    """Require TensorBoard's own reader to find every number of metrics.csv once, and nothing else."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    results, runs = read_results(folder), list((folder / "tensorboard").iterdir())
    keys = ["scheme", *results.swept, "trial"]
    assert len(runs) == len(results.jobs)
    for job, (_, rows) in zip(results.jobs, results.metrics.groupby(keys, sort=False), strict=True):
        (run,) = (each for each in runs if each.name.split(",")[0] == job.name)
        events = EventAccumulator(str(run)).Reload()
        expected = {
            f"{column}/{group}": series.dropna()
            for group, own in rows.set_index("round").groupby("group")
            for column, series in own.drop(columns=[*keys, "group", "status"]).items()
            if series.notna().any()
        }
        assert set(events.Tags()["scalars"]) == set(expected)
        for tag, series in expected.items():
            found = [(each.step, each.value) for each in events.Scalars(tag)]
            np.testing.assert_allclose(found, series.reset_index(), rtol=1e-6, atol=1e-37)


def wait_until(condition, seconds, what):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.1)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


def idx_bytes(array):
    return (
        bytes([0, 0, 8, array.ndim])
        + struct.pack(f">{array.ndim}I", *array.shape)
        + array.astype("u1").tobytes()
    )


def image_files(source, count=60, zipped=True, first_label=0, classes=10):
    """Return made-up files for an image set, by name."""
    rng, files = np.random.default_rng(0), {}
    for is_train in (True, False):
        arrays = rng.integers(0, 256, (count, 28, 28)), first_label + np.arange(count) % classes
        for name, array in zip(source.files(is_train), arrays, strict=True):
            files[name + ".gz" * zipped] = gzip.compress(idx_bytes(array)) if zipped else idx_bytes(array)
    return files


def write_files(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)


def copy_checkout(target):
    """Copy what a fresh clone would have, with changes that are not committed yet."""
    local = (".venv", ".git", ".env", "keys", "dist", "site", "data", "results")

    def skipped(folder, names):
        caches = [name for name in names if name.endswith(("_cache", "__pycache__", ".hypothesis"))]
        return [*caches, *(local if Path(folder) == ROOT else ())]

    shutil.copytree(ROOT, target, symlinks=True, ignore=skipped, dirs_exist_ok=True)
    for name in ("data", "results"):
        (target / name).mkdir()
    return target


def rounds_done(folder):
    return (
        json.loads((folder / "run.json").read_text())["rounds_done"] if (folder / "run.json").exists() else 0
    )


def as_in_a_terminal():
    """Lead a process group, and heed Ctrl-C even where the tests run as a background job that ignores it."""
    os.setsid()
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def train_one(learner, device, arrays, server_round):
    """Train a batch of one device, and return its model and its number of examples."""
    models, examples = learner.train(np.array([device]), arrays, server_round)
    return {name: array[0] for name, array in models.items()}, examples[0]
