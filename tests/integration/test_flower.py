"""Real `flwr run`s."""

import ast
import json
import os
import re
import shutil
import signal
from pathlib import Path

import pytest

from flower_ota import read_metrics
from tests.helpers import (
    ROOT,
    SMALL,
    as_in_a_terminal,
    assert_events_equal_metrics,
    assert_same_metrics,
    copy_checkout,
    local_metrics,
    needs_git,
    rounds_done,
    wait_until,
)
from tests.own_code import APP, REMEMBERING_SOLVER, write

pytestmark = pytest.mark.usefixtures("no_report")

MIXED = f"""\
rounds: 3
schemes: [level3, level3-plus, {{name: mine, solver: "rule.py:rule"}}]
network: {{aps: 9, area_m: 200}}
groups:
  cnn: {{task: "{ROOT}/examples/own_task/tasks.py:cnn", devices: 3, learning_rate: 0.2, batch_size: 32}}
  wine: {{task: wine, devices: 4, dropout: 0.3}}
  app:
    client_app: {ROOT}/examples/flower_app/digits_app/client_app.py:app
    model: {ROOT}/examples/flower_app/digits_app/task.py:Net
    devices: 2
  counter: {{client_app: "app.py:app", model: "app.py:net", devices: 2, dropout: 0.3}}
"""


def test_the_flower_engine_equals_the_local_one_and_leaves_no_process(shell, tmp_path):
    app = APP.format(top="import channel", step="channel.STEP * visits(context)")
    write(
        {"mixed.yaml": MIXED, "app.py": app, "channel.py": "STEP = 2", "rule.py": REMEMBERING_SOLVER},
        shell.folder,
    )
    options = ["--engine", "flower", "--workers", 2, "--tensorboard", "--out", "out"]
    shell.run("flower-ota", "run", "mixed.yaml", *options)
    assert not shell.processes()
    assert_events_equal_metrics(shell.folder / "out")
    assert_same_metrics(
        read_metrics(shell.folder / "out"), local_metrics(tmp_path / "local", shell.folder / "mixed.yaml")
    )


def test_plain_processes_return_the_true_status_and_keep_the_other_job(shell, tmp_path):
    (shell.folder / "rule.py").write_text(
        f"import os\ndef rule(p):\n    assert not os.path.exists('{shell.folder}/out')\n"
        "    return p.max_power ** 0.5\n"
    )
    words = ["trials=1", "rounds=1", "schemes=[level1, {name: broken, solver: 'rule.py:rule'}]"]
    output = shell.run("flower-ota", "deploy", "quickstart", *words, "--nodes", 1, "--out", "out", status=1)
    assert "1 of 2 jobs failed" in output and not shell.processes()
    assert re.search(r"^level1 +digits +\d+\.\d +\d+\.\d", output, re.M)
    expected = local_metrics(tmp_path / "local", "quickstart", *words[:2], "schemes=level1")
    assert_same_metrics(read_metrics(shell.folder / "out"), expected)


@pytest.mark.parametrize(
    "command", [["run", "--engine", "flower", "--workers", 1], ["deploy", "--nodes", 1]], ids=str
)
def test_ctrl_c_keeps_the_rounds_as_under_the_local_engine(shell, tmp_path, command):
    words, out = [*SMALL, "schemes=level1", "checkpoint_seconds=1000"], shell.folder / "out"
    process = shell.start(
        "flower-ota", *command, "quickstart", *words, "rounds=9999", "--out", out, preexec_fn=as_in_a_terminal
    )
    wait_until(lambda: rounds_done(out), 200, "the run is under way")
    os.killpg(process.pid, signal.SIGINT)
    output = process.communicate()[0]
    assert process.returncode == 1 and "--resume" in output and "Traceback" not in output
    assert json.loads((out / "run.json").read_text())["status"] == "interrupted" and not shell.processes()
    assert (out / "metrics.csv").exists() and list(out.glob("checkpoints/*.npz"))
    expected = local_metrics(tmp_path / "local", "quickstart", *words, f"rounds={rounds_done(out)}")
    assert_same_metrics(read_metrics(out)[["round", "mse_measured"]], expected[["round", "mse_measured"]])


def test_a_killed_command_takes_its_superlink_along(shell):
    process = shell.start("flower-ota", "run", "quickstart", "--engine", "flower")
    wait_until(
        lambda: any(each.name().startswith("flower-superl") for each in shell.processes()),
        120,
        "the SuperLink is up",
    )
    process.kill()
    process.communicate()
    wait_until(lambda: not shell.processes(), 60, "every process has ended")


def test_bare_flwr_run_uses_its_own_bundle_and_leaves_the_checkout_clean(shell, tmp_path):
    checkout, decoy = copy_checkout(tmp_path / "checkout"), tmp_path / "decoy"
    (decoy / "flower_ota").mkdir(parents=True)
    (decoy / "flower_ota/__init__.py").write_text("raise ImportError('this is another checkout')")
    shell.environment["PYTHONDONTWRITEBYTECODE"] = "1"  # the flwr command imports the package to check it
    shell.run("flwr", "ls", cwd=decoy)  # starts the SuperLink there
    before = set(checkout.rglob("*"))

    output = shell.run(
        "flwr", "run", ".", "--stream", "--run-config", 'overrides="trials=1 rounds=2"', cwd=checkout
    )
    printed = re.search(r"Results: (.*)", output)
    assert printed, output
    folder = Path(printed[1].strip())
    assert folder.parent == shell.home / "flower-ota-results" and set(checkout.rglob("*")) == before
    assert_same_metrics(
        read_metrics(folder), local_metrics(tmp_path / "local", "quickstart", "trials=1", "rounds=2")
    )


@needs_git
def test_four_changed_lines_put_an_ordinary_app_on_the_air(shell):
    app = shutil.copytree(ROOT / "examples/flower_app", shell.folder / "app")
    assert len(re.findall(r"^\+[^+]", (app / "over_the_air.patch").read_text(), re.M)) == 4
    shell.run("git", "apply", "over_the_air.patch", cwd=app)
    # The app has no seed. After its own three rounds, the accuracy still varies from 0.55 to 0.85.
    settled = "num-server-rounds=12 batch-size=25"
    output = shell.run("flwr", "run", ".", "--stream", "--run-config", settled, cwd=app)
    printed = re.search(r"Last round: (.*)", output)
    assert printed, output
    last = ast.literal_eval(printed[1])
    assert last["devices"] == 2 and 0 < last["mse_measured"] < last["signal_power"] and last["eval_acc"] > 0.6
    assert (
        json.loads(shell.run("flwr", "ls", "--format", "json"))["runs"][0]["status"] == "finished:completed"
    )
