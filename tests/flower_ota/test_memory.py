"""The estimate of a job's memory against measured peaks, and the limits that it must fit under."""

import gc
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from flower_ota import InputError, load_config
from flower_ota.config.jobs import plan_jobs
from flower_ota.experiment.preflight import preflight
from flower_ota.experiment.resources import IDLE_PROCESS_BYTES
from flower_ota.training.workspace import Workspace
from tests.channel.problems import gaussian
from tests.helpers import ROOT, train


def experiment(model, scheme, devices, aps=1, antennas=1, entries=20, radio=None, shadowing="exact", **keys):
    return load_config(
        {
            "rounds": 2,
            "channel": model if isinstance(model, dict) else {"model": model},
            "network": {
                "aps": aps,
                "ap_antennas": antennas,
                "bs_antennas": antennas,
                "propagation": {"shadowing_method": shadowing},
            },
            "radio": radio or {},
            "schemes": [{"name": scheme, **keys}],
            "groups": {"a": {"task": "gaussian", "devices": devices, "entries": entries}},
        }
    )


def estimate(loaded):
    return preflight(plan_jobs(loaded), Workspace()).job_bytes - IDLE_PROCESS_BYTES


def assert_estimate_fits_peak(loaded):
    """The estimate may be the larger, since tracemalloc sees NumPy's arrays but not LAPACK's workspace."""
    estimated = estimate(loaded)
    gc.collect()
    tracemalloc.start()
    try:
        train(loaded)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.9 * peak < estimated < 3 * peak


@pytest.fixture(scope="module", autouse=True)
def _imports_are_done():
    train(experiment("rayleigh", "level3", 2))


@pytest.mark.parametrize(
    ("model", "scheme", "devices", "keys"),
    [
        ("iid", "level3-crowd", 1000, {}),
        ("iid", "level3-crowd", 2000, {"aps": 16, "antennas": 4}),
        ("rayleigh", "level3-crowd", 2000, {"aps": 16, "antennas": 4, "shadowing": "field"}),
        ("rician", "level3-crowd", 2000, {"aps": 16, "antennas": 4, "shadowing": "field"}),
        ("iid", "level3-no-tco", 1000, {"aps": 16, "antennas": 4}),
        ("rayleigh", "level3-no-tco", 500, {}),
        ("rician", "level1", 500, {}),
        ("rayleigh", "level3", 20, {"aps": 16, "antennas": 16, "max_iterations": 2}),
        ("rician", "level3-crowd", 20, {"aps": 16, "antennas": 16}),
        ("awgn", "level3-no-tco", 20, {"aps": 16, "antennas": 16}),
        ("iid", "level1", 20, {"aps": 16, "antennas": 16, "scheduler": "random", "participants": 18}),
        ("rayleigh", "cellular-no-tco", 20, {"antennas": 64}),
        ("iid", "level3-no-tco", 300, {"aps": 100}),
        ("iid", "level3-plus", 300, {"aps": 4, "sketch_size": 320, "max_iterations": 1}),
        ("iid", "level1-lsfd", 100, {"aps": 9}),
        ("iid", "uniform-forcing", 400, {"aps": 4}),
        ("iid", "digital", 100, {"aps": 100, "antennas": 2, "at_once": 10}),
        ("iid", "level3-crowd", 200, {"aps": 64, "antennas": 2, "radio": {"block_symbols": 2}}),
        ("iid", "error-free", 10, {"entries": 200_000}),
        ("iid", "level3-crowd", 10, {"entries": 200_000}),
        ("iid", "one-bit", 10, {"entries": 200_000}),
        ("iid", "level3-no-tco", 10, {"entries": 200_000, "radio": {"amplifier_backoff_db": 3}}),
    ],
)
def test_the_estimate_is_near_the_measured_peak(model, scheme, devices, keys):
    assert_estimate_fits_peak(experiment(model, scheme, devices, **keys))


def test_a_channel_file_gives_the_estimate_its_sizes(tmp_path):
    np.save(tmp_path / "h.npy", 1e-5 * gaussian(np.random.default_rng(0), 20, 12, 16, 8))
    file = {"model": "file", "path": tmp_path / "h.npy", "axes": ["device", "ap", "antenna", "snapshot"]}
    assert_estimate_fits_peak(experiment(file, "level3-no-tco", 20))


def test_a_crowd_needs_a_matrix_of_all_pairs_only_for_shadowing():
    assert estimate(experiment("iid", "level3-crowd", 30_000)) < 0.2e9
    assert estimate(experiment("rayleigh", "level3-crowd", 2000)) > 0.2e9
    assert estimate(experiment("rayleigh", "level3-crowd", 30_000, shadowing="field")) < 0.2e9


def test_exact_shadowing_that_does_not_fit_is_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"shadowing_method: .* 100,000 devices .* Set it to field"):
        estimate(experiment("rayleigh", "level3-crowd", 100_000))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("flag", "entries"), [("-v", 10**8), ("-v", 10**9), ("-d", 10**8)])
def test_a_job_that_does_not_fit_under_a_ulimit_is_refused(tmp_path, flag, entries):
    config = tmp_path / "config.yaml"
    config.write_text(f"groups: {{a: {{task: gaussian, devices: 2, entries: {entries}}}}}")
    command = [sys.executable, "-m", "flower_ota", "run", config, "--out", tmp_path / "out"]
    limited = ["sh", "-c", f'ulimit {flag} 3000000 && OPENBLAS_NUM_THREADS=1 exec "$@"', "sh", *command]
    done = subprocess.run(limited, capture_output=True, text=True, cwd=ROOT, check=False)
    assert done.returncode == 2
    assert f"`ulimit {flag}` leaves this process" in " ".join(done.stderr.split())
