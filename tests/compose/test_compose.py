import shutil
import ssl
import subprocess

import httpx
import pytest

from flower_ota import InputError, read_metrics
from flower_ota.deploy.keys import write_keys
from tests.compose.conftest import IMAGE, WITH_TORCH
from tests.helpers import assert_same_metrics, free_port, wait_until
from tests.own_apps import write_app

pytestmark = [pytest.mark.compose, pytest.mark.usefixtures("no_report")]


def results_folder(clone):
    (folder,) = (path for path in (clone / "results").iterdir() if path.is_dir())
    return folder


def local_metrics(clone, *words):
    """Return the local engine's metrics in the image, whose NumPy rounds otherwise than this machine's."""
    mounted = ["--volume", f"{clone}:/project", "--workdir", "/project", "--network", "none"]
    as_owner = ["--user", "0:0", "--env", "OWNER_OF=/project/configs"]
    command = ["flower-ota", "run", *words, "--workers", "1", "--out", "local"]
    subprocess.run(["docker", "run", "--rm", *mounted, *as_owner, IMAGE, *command], check=True)
    return read_metrics(clone / "local")


def devices_by_round(clone):
    """Return how many devices were heard in each round so far."""
    try:
        return read_metrics(results_folder(clone)).groupby("round")["devices"].sum().tolist()
    except (ValueError, InputError):
        return []


def test_up_gives_the_local_engines_metrics_to_the_user(compose, clone):
    project = compose()
    project.run("up", "--detach")
    for service in ("superlink", "node-1"):
        top = subprocess.check_output(
            ["docker", "top", project.container(service), "-o", "pid,uid,comm"], text=True
        )
        users = {line.split()[1] for line in top.splitlines() if "flower" in line}
        assert users == {str(clone.stat().st_uid)} != {"0"}
        assert project.inspect(service, "{{len .HostConfig.PortBindings}}") == "0"
    assert project.exit_status("submit") == 0

    folder = results_folder(clone)
    assert {path.stat().st_uid for path in [folder, *folder.rglob("*")]} == {clone.stat().st_uid}
    assert (folder / "report.html").is_file()
    expected = local_metrics(clone, "quickstart", "trials=1", "rounds=3")
    assert_same_metrics(read_metrics(folder), expected)


def test_an_app_runs_with_its_extra_package(compose, clone):
    write_app(clone / "configs/app", ("import numpy as np", "import easydict, numpy as np"))
    overrides = ["groups.app.devices=3", "rounds=2", "schemes=level3-balanced"]
    project = compose(FLOWER_OTA_CONFIG=" ".join(["configs/app", *overrides]))
    project.run("up", "--no-color", "--timeout", "1", "--exit-code-from", "submit")
    expected = local_metrics(clone, "configs/app", *overrides)
    assert_same_metrics(read_metrics(results_folder(clone)), expected)


@pytest.mark.skipif(not WITH_TORCH, reason="FLOWER_OTA_TEST_TORCH is not set")
def test_a_pytorch_task_runs(compose, clone):
    shutil.copytree(clone / "examples/own_task", clone / "configs/own")
    overrides = ["rounds=2", "schemes=level3-balanced"]
    project = compose(FLOWER_OTA_CONFIG=" ".join(["configs/own/config.yaml", *overrides]))
    project.run("up", "--no-color", "--timeout", "1", "--exit-code-from", "submit")
    expected = local_metrics(clone, "configs/own/config.yaml", *overrides)
    assert_same_metrics(read_metrics(results_folder(clone)), expected)


def test_the_image_alone_runs_as_an_ordinary_user(image):
    assert (
        subprocess.check_output(["docker", "run", "--rm", "flower-ota-test", "id", "-u"], text=True)
        == "1000\n"
    )


def test_devices_on_two_nodes_fail_the_submission_by_name(compose):
    project = compose(NODE_1="devices='0-9'", NODE_2="devices='8-19'", NODE_3="devices='20-29'")
    done = project.run("up", "--no-color", "--timeout", "1", "--exit-code-from", "submit", check=False)
    assert done.returncode == 2
    assert "the devices 8-9 are on two nodes" in done.stdout


def test_a_killed_node_drops_out_and_rejoins(compose, clone):
    config = "quickstart trials=1 rounds=500 schemes=level3 round_timeout_seconds=40 checkpoint_seconds=0"
    project = compose(FLOWER_OTA_CONFIG=config)
    project.run("up", "--detach")
    wait_until(lambda: devices_by_round(clone) == [30], 400, "the first round is done")
    project.run("kill", "node-2")
    wait_until(lambda: devices_by_round(clone)[-1] == 20, 200, "a round goes on without the node")
    project.run("start", "node-2")
    wait_until(lambda: devices_by_round(clone)[-1] == 30, 300, "the node is back")

    metrics = read_metrics(results_folder(clone))
    assert (metrics["status"] == "ok").all()
    # Σ(γν)² goes as 1/devices when the weights are renormalised, and as devices when they are not.
    wine = metrics[metrics["group"] == "wine"]
    without = wine[wine["devices"] < 10].index[0]
    before, after = wine.loc[:without].iloc[-2:].itertuples()
    assert after.signal_power / before.signal_power == pytest.approx(10 / after.devices, rel=0.1)
    log = project.run("logs", "submit").stdout
    assert "drops out" in log and "is back" in log


def test_a_killed_server_resumes_from_its_checkpoint(compose, clone):
    overrides = ["trials=1", "rounds=5", "schemes=level3-plus", "checkpoint_seconds=0"]
    project = compose(FLOWER_OTA_CONFIG=" ".join(["quickstart", *overrides]))
    project.run("up", "--detach")
    wait_until(lambda: len(devices_by_round(clone)) >= 2, 400, "two rounds are done")
    project.run("kill", "superlink")
    assert project.exit_status("submit") == 1
    kept = len(devices_by_round(clone))
    assert kept < 5

    done = project.run("up", "--no-color", "--timeout", "1", "--exit-code-from", "submit")
    assert f"Rounds done: {kept + 1}/5" in done.stdout
    assert_same_metrics(read_metrics(results_folder(clone)), local_metrics(clone, "quickstart", *overrides))


def test_tls_admits_only_registered_nodes_even_after_a_restart(compose, clone):
    write_keys(clone / "keys", [], 4)
    (clone / "keys/server/nodes/node-4.pub").unlink()
    subprocess.run(["chown", "-R", f"--reference={clone}", clone / "keys"], check=True)
    overrides, port = ["trials=1", "rounds=1", "schemes=level3"], free_port()
    server = compose(
        "docker-compose.tls.yml", FLOWER_OTA_PORT=port, FLOWER_OTA_CONFIG=" ".join(["quickstart", *overrides])
    )
    server.run("up", "--detach")
    assert (
        server.inspect("gateway", '{{(index (index .HostConfig.PortBindings "8443/tcp") 0).HostIp}}')
        == "127.0.0.1"
    )

    def start_node(number, devices):
        variables = {"NODE_KEYS": f"./keys/node-{number}", "DEVICES": devices, "NODE_PORT": free_port()}
        node = compose("docker-compose.node.yml", SERVER=f"127.0.0.1:{port}", **variables)
        node.run("up", "--detach")
        return node

    stranger = start_node(4, "0-9")
    wait_until(
        lambda: stranger.inspect("node", "{{.RestartCount}}") != "0", 120, "the unregistered node gives up"
    )
    assert "Failed to activate SuperNode" in stranger.run("logs").stdout
    stranger.run("stop", "--timeout", "1")

    trust = ssl.create_default_context(cafile=clone / "keys/server/ca.crt")
    with httpx.Client(base_url=f"https://127.0.0.1:{port}", verify=trust, trust_env=False) as client:
        assert client.post("/v1/control/register-node").status_code == 404

    for number, devices in enumerate(["0-9", "10-19", "20-29"], 1):
        start_node(number, devices)
    assert server.exit_status("submit") == 0

    # The gateway stays up, and the nodes must get in again for the run to grow by a round.
    server.run("restart", "--timeout", "1", "superlink")
    wait_until(
        lambda: server.inspect("superlink", "{{.State.Health.Status}}") == "healthy", 120, "it is back"
    )
    overrides[1] = "rounds=2"
    server.environment["FLOWER_OTA_CONFIG"] = " ".join(["quickstart", *overrides])
    server.run("up", "--detach", "--no-deps", "submit")
    assert server.exit_status("submit") == 0
    assert_same_metrics(read_metrics(results_folder(clone)), local_metrics(clone, "quickstart", *overrides))
