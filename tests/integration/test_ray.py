import subprocess
import tempfile

import pytest

from flower_ota import run_experiment
from tests.helpers import SMALL, free_port, small, wait_until

WHERE = """
import os, pathlib
def rule(problem):
    pathlib.Path(__file__).with_name(os.environ.get("TEST_NODE", "driver")).touch()
    return problem.max_power ** 0.5
"""


@pytest.mark.usefixtures("no_report")
def test_jobs_run_on_a_ray_worker_and_come_back_to_the_driver(shell, tmp_path):
    (shell.folder / "rule.py").write_text(WHERE)
    words = ["trials=2", f"schemes=[level3, {{name: mine, solver: '{shell.folder}/rule.py:rule'}}]"]
    port, log = free_port(), tmp_path / "ray.log"
    common = [
        "--block",
        "--node-ip-address=127.0.0.1",
        "--object-store-memory=100000000",
        "--min-worker-port=0",
        "--max-worker-port=0",
    ]
    with tempfile.TemporaryDirectory(prefix="ray") as short, log.open("w") as output:  # for socket paths
        head = [
            "--head",
            f"--port={port}",
            "--num-cpus=0",
            "--include-dashboard=false",
            f"--temp-dir={short}",
        ]
        shell.environment["PYTHONUNBUFFERED"] = "1"
        for count, (name, options) in enumerate(
            (("head", head), ("worker", [f"--address=127.0.0.1:{port}", "--num-cpus=2"])), 1
        ):
            shell.environment["TEST_NODE"] = name
            shell.start(
                "ray", "start", *common, *options, cwd=shell.home, stdout=output, stdin=subprocess.DEVNULL
            )
            wait_until(
                lambda count=count: log.read_text().count("Ray runtime started") == count,
                180,
                f"the {name} is up",
            )
        del shell.environment["TEST_NODE"]
        shell.run(
            "flower-ota",
            "run",
            "quickstart",
            *SMALL,
            *words,
            "--ray-address",
            f"127.0.0.1:{port}",
            "--out",
            "out",
        )
        shell.close()
    assert (shell.folder / "worker").exists() and not (shell.folder / "head").exists()
    local = run_experiment(small(*words), tmp_path / "local", workers=1)
    assert (shell.folder / "out/metrics.csv").read_bytes() == (local / "metrics.csv").read_bytes()


def test_an_address_with_no_head_is_bad_input(cli):
    result = cli("run", "quickstart", *SMALL, "--ray-address", f"127.0.0.1:{free_port()}")
    assert result.exit_code == 2 and "no Ray head answers" in result.stderr
