"""Whole apps against their own `flwr run`, and under both engines."""

import numpy as np
import pytest

from flower_ota import read_metrics, run_experiment
from tests.flower_ota.test_hooks import all_hooks
from tests.helpers import ROOT, SMALL, assert_same_metrics, local_metrics
from tests.own_apps import write_app
from tests.own_code import config
from tests.small_apps import write_small_app

pytestmark = pytest.mark.usefixtures("no_report")

THREE = """\
rounds: 3
schemes: [error-free, level3]
network: {aps: 9, area_m: 200}
groups:
  newer: {app: newer, devices: 3, dropout: 0.2}
  wine: {task: wine, devices: 2}
  older: {app: older, devices: 4, app_config: {learning-rate: 0.05}}
"""

OWN = f"""\
rounds: 3
schemes: [level3-balanced]
scheme_overrides: {{encoding: {ROOT}/examples/own_encoding/encoding.py:RandomTenth}}
channel: {{model: {ROOT}/examples/own_channel/channel.py:nakagami}}
network: {{aps: 9, area_m: 200}}
radio: {{block_symbols: 20, speed_kmh: 10}}
groups: {{wine: {{task: wine, devices: 2}}, newer: {{app: newer, devices: 3}}}}
"""


@pytest.mark.parametrize("older", [False, True], ids=["messages", "NumPyClient"])
def test_error_free_ends_with_the_model_of_the_apps_own_flwr_run(shell, tmp_path, older):
    final = tmp_path / "final.npz"
    app = write_app(shell.folder / "app", ('"final"', repr(str(final))), older=older)
    federation = "num-supernodes=3 client-resources-num-cpus=1"
    output = shell.run("flwr", "run", ".", "--stream", "--federation-config", federation, cwd=app)
    assert final.exists(), output
    theirs = list(np.load(final).values())

    groups = {"app": {"app": app, "devices": 3}}
    out = run_experiment(config(rounds=3, groups=groups), tmp_path / "out", workers=1)
    ours = np.load(out / "models/0-error-free-point0-trial0/0-app.npz").values()
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own, other, atol=1e-5)
    assert np.abs(theirs[1]).min() > 0.01  # the bias began at 0


def test_own_channels_and_encodings_give_the_same_under_both_engines(shell, tmp_path):
    wider = ("12, dtype", "40, dtype"), ("reshape(6,", "reshape(20,"), ("device, 6)", "device, 20)")
    write_app(shell.folder / "newer", *wider)
    (shell.folder / "own.yaml").write_text(OWN)
    shell.run("flower-ota", "run", "own.yaml", "--engine", "flower", "--workers", 2, "--out", "out")
    metrics = read_metrics(shell.folder / "out")
    assert_same_metrics(metrics, local_metrics(tmp_path / "local", shell.folder / "own.yaml"))
    # A tenth of 1,023 and of 42 entries, in blocks of 3 pilots and 17 symbols.
    assert metrics["channel_uses"].tolist() == [102 + 6 * 3, 4 + 3] * 3


def test_every_hook_gives_the_same_under_both_engines(shell, tmp_path):
    words = [*SMALL, "rounds=3", *all_hooks(shell.folder)]
    shell.run("flower-ota", "run", "quickstart", *words, "--engine", "flower", "--workers", 1, "--out", "out")
    assert_same_metrics(
        read_metrics(shell.folder / "out"), local_metrics(tmp_path / "local", "quickstart", *words)
    )


ONE_PROCESS = """
import torch
from pathlib import Path
torch.set_num_interop_threads(1)
def train(message, context):
    with Path(f"visits-{context.node_config['partition-id']}").open("a") as file:
        file.write("x")
    return answer(message, step(received(message), 0, 0))
score = lambda arrays, number: dict(visits=sum(len(each.read_text()) for each in Path().glob("visits-*")))
"""


def test_under_flower_too_a_job_has_its_own_processes_and_one_folder(shell):
    write_small_app(ONE_PROCESS, folder=shell.folder / "app")
    words = ["rounds=2", "schemes=[error-free,level1]", "groups.app.devices=3", "--workers", 1]
    output = shell.run("flower-ota", "run", "app", *words, "--engine", "flower", "--out", "out")
    assert read_metrics(shell.folder / "out")["test_visits"].tolist() == [3, 6] * 2
    assert (shell.folder / "out/plan.txt").read_text() in output and not list(
        shell.folder.glob("app/visits*")
    )


def test_two_apps_and_a_task_share_the_air_alike_under_both_engines(shell, tmp_path):
    write_app(shell.folder / "newer")
    write_app(shell.folder / "older", older=True)
    (shell.folder / "three.yaml").write_text(THREE)
    shell.run("flower-ota", "run", "three.yaml", "--engine", "flower", "--workers", 2, "--out", "out")
    metrics = read_metrics(shell.folder / "out")
    assert_same_metrics(metrics, local_metrics(tmp_path / "local", shell.folder / "three.yaml"))
    assert (metrics.query("scheme == 'level3'")["mse_measured"] > 0).sum() == 9
