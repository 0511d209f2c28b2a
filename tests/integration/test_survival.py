"""Real signals and a really full disk."""

import json
import os
import resource
import shutil
import signal
import subprocess

import pytest

from flower_ota import load_config, read_metrics, run_experiment
from tests.helpers import SMALL, as_in_a_terminal, rounds_done, wait_until

SETTINGS = [
    *SMALL,
    "rounds=150",
    "schemes=[level1,level3-plus]",
    "checkpoint_seconds=0",
    "groups.wine.dropout=0.2",
]
COMMAND = ["flower-ota", "run", "quickstart", *SETTINGS, "--out", "out"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = run_experiment(
        load_config("quickstart", SETTINGS), tmp_path_factory.mktemp("unbroken"), workers=1
    )
    return (folder / "metrics.csv").read_bytes()


def test_a_run_survives_kill_9_and_then_ctrl_c(shell, unbroken):
    out = shell.folder / "out"
    process = shell.start(*COMMAND, "--workers", 2)
    wait_until(lambda: rounds_done(out) > 10, 200, "the run is under way")
    process.kill()
    process.communicate()
    wait_until(lambda: not shell.processes(), 30, "the workers have ended with their parent")
    killed_at = rounds_done(out)
    assert 30 < len(read_metrics(out)) < 900

    process = shell.start(*COMMAND, "--resume", "--workers", 2, preexec_fn=as_in_a_terminal)
    wait_until(lambda: rounds_done(out) > killed_at + 10, 200, "the run has gone on")
    os.killpg(process.pid, signal.SIGINT)
    output = process.communicate()[0]
    assert process.returncode == 1 and "--resume" in output and "Traceback" not in output
    assert json.loads((out / "run.json").read_text())["status"] == "interrupted"

    shell.run("flower-ota", "run", "out", "--resume", "--workers", 1)
    assert (out / "metrics.csv").read_bytes() == unbroken


def test_a_run_survives_a_full_disk(shell, unbroken):
    out = shell.folder / "out"
    out.mkdir()
    mounted = (
        subprocess.run(
            ["mount", "-t", "tmpfs", "-o", "size=200k", "none", out], capture_output=True
        ).returncode
        == 0
    )
    # Where mounting is not allowed, a limit on file size makes the same writes fail half-way.
    limit = None if mounted else lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (80_000, 80_000))
    try:
        output = shell.run(*COMMAND, "--workers", 1, status=1, preexec_fn=limit)
        shutil.copytree(out, shell.folder / "roomy")
    finally:
        if mounted:
            subprocess.run(["umount", out], check=True)
    assert ("No space left" if mounted else "File too large") in output and "Traceback" not in output
    assert 0 < len(read_metrics(shell.folder / "roomy")) < 900
    shell.run("flower-ota", "run", "roomy", "--resume", "--workers", 1)
    assert (shell.folder / "roomy/metrics.csv").read_bytes() == unbroken
