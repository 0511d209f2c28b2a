"""The server's handling of nodes, on a Grid in this process that runs the real ClientApp."""

import asyncio
import itertools
import re
import stat

import httpx
import pytest
from flwr.app import Context, Error, Message, RecordDict
from flwr.supercore.task_identity import TaskIdentity

from flower_ota import InputError
from flower_ota.apps import client, node_jobs
from flower_ota.apps.grid_fleet import GridFleet
from flower_ota.apps.node_config import hosted_devices, spell
from flower_ota.apps.nodes import Nodes
from flower_ota.config.jobs import plan_jobs
from flower_ota.deploy.gateway import gateway_app
from flower_ota.errors import RunError
from flower_ota.tasks.image_sets import IMAGE_SETS
from flower_ota.training.server import Server
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState
from tests.helpers import image_files, small, train, write_files
from tests.own_code import APP, write

SETTINGS = ["schemes=level3-plus", "round_timeout_seconds=0.2", "node_timeout_seconds=0.3"]
PATIENT = ["round_timeout_seconds=600", "node_timeout_seconds=600"]


class LoopbackGrid:
    """Nodes by id and config. Those in `silent` stay connected and never answer.

    Those in `slow` answer only queries, those in `errors` answer with that code, and messages for those in
    `refused` are not taken.
    """

    def __init__(self, *devices):
        self.nodes = {node: {"devices": text} for node, text in enumerate(devices, 1)}
        self.silent, self._replies, self._numbers = set(), {}, itertools.count()
        self.slow, self.refused, self.errors = set(), set(), {}

    def get_node_ids(self):
        return list(self.nodes)

    def push_messages(self, messages):
        keys = []
        for message in messages:
            node = message.metadata.dst_node_id
            keys.append(str(next(self._numbers)))
            message.metadata.__dict__["_message_id"] = keys[-1]
            if node in self.refused:
                keys.pop()
            elif node in self.errors:
                self._replies[keys[-1]] = Message(Error(self.errors[node], "its own words"), reply_to=message)
            elif node not in self.silent and not (
                node in self.slow and message.metadata.message_type == "train"
            ):
                self._replies[keys[-1]] = client.app(
                    message, Context(1, node, self.nodes[node], RecordDict(), {})
                )
        return keys

    def pull_messages(self, keys):
        return [self._replies.pop(key) for key in reversed(keys) if key in self._replies]


@pytest.fixture(autouse=True)
def runtime(monkeypatch):
    for name in ("_run_id", "_node_id", "_task_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)


def server_on(grid, *overrides):
    job = plan_jobs(small(*SETTINGS, *overrides))[0]
    setup = Setup(job)
    setup.group_server(0).check(None)  # imports must not eat the timeouts
    setup.workspace.sources.seal()
    nodes = Nodes(grid, job, setup.workspace.sources.to_bytes())
    nodes.wait_for_all()
    return Server(setup, GridFleet(nodes, job))


def test_how_devices_are_spread_changes_nothing():
    assert (
        server_on(LoopbackGrid("4,0-1", "5-8", "2-3")).advance(JobState(), 1e9).rows
        == train(small(*SETTINGS)).rows
    )


@pytest.mark.parametrize(
    ("devices", "kind", "message"),
    [
        (["0-3", "6-7"], RunError, "No node came for the devices 4-5,8 within"),
        ([], RunError, "devices 0-8 within node_timeout_seconds, 0.3 s"),
        (["0-5", "4-8"], InputError, "devices 4-5 are on two nodes"),
        (["0-11"], InputError, "devices 9-11 are out of range"),
        (["0-8,3"], InputError, "names 3 twice"),
        (["8-0"], InputError, "cannot be read"),
    ],
)
def test_wrong_node_configs_are_named(devices, kind, message):
    with pytest.raises(kind, match=message):
        server_on(LoopbackGrid(*devices))


def test_a_node_drops_out_and_rejoins_under_a_new_id(caplog):
    grid = LoopbackGrid("0-3", "4-8")
    server = server_on(grid)
    state = server.first_state()

    def heard():
        return [row["devices"] for row in server.run_round(state)]

    assert heard() == [3, 3, 3]
    grid.silent.add(2)
    assert heard() == heard() == [3, 1, 0]
    grid.nodes[3] = grid.nodes[2]
    heard()
    assert heard() == [3, 3, 3]
    assert "devices 4-8 drops out" in caplog.text and "devices 4-8 is back" in caplog.text
    grid.nodes.clear()
    with pytest.raises(RunError, match="Every node is gone"):
        heard()


@pytest.mark.parametrize("code", [0, 1, 2, 8])
def test_a_node_whose_app_fails_is_reported_with_its_error(code):
    grid = LoopbackGrid("0-3", "4-8")
    grid.errors[2] = code
    with pytest.raises(RunError, match=r"Node 2 is there, but its ClientApp .*its own words"):
        server_on(grid)


@pytest.mark.parametrize(
    ("fault", "cause"), [("errors", "crashed .*its own words"), ("refused", "did not take")]
)
def test_a_node_that_fails_in_a_round_drops_out_with_its_cause(fault, cause, caplog):
    grid = LoopbackGrid("0,3,6", "1-2,4-5,7-8")
    server = server_on(grid)
    getattr(grid, fault).update({1: 8})
    assert [row["devices"] for row in server.run_round(server.first_state())] == [2, 2, 2]
    assert re.search(f"devices 0,3,6 drops out: .*{cause}", caplog.text)


@pytest.mark.parametrize(("slow", "groups"), [({1, 2}, "digits, wine, cancer"), ({2}, "cancer")])
def test_a_job_fails_if_a_group_is_never_in_time(slow, groups):
    grid = LoopbackGrid("0-3", "4-8")
    grid.slow = slow
    with pytest.raises(
        RuntimeError, match=f"round 1 has no upload of {groups}\\. .*round_timeout_seconds, 0.2 s"
    ):
        server_on(grid).advance(JobState(), 1e9)


def test_a_devices_memory_follows_it_to_another_node(tmp_path, monkeypatch):
    write({"app.py": APP.format(top="", step="visits(context)")}, tmp_path)
    grid, app = LoopbackGrid("0-2"), tmp_path / "app.py"
    groups = f"groups={{g: {{client_app: '{app}:app', model: '{app}:net'}}}}"
    server = server_on(grid, groups, "schemes=error-free", "evaluate_every=1", *PATIENT)
    first = server.advance(JobState(), 0)
    grid.nodes = {2: {"devices": "0-2"}}
    app.write_text("edited(")
    node_jobs._workspace.cache_clear()
    monkeypatch.setattr(node_jobs, "_current", {})
    assert [row["test_loss"] for row in server.advance(first, 1e9).rows] == [3, 6, 10]


def test_a_node_trains_on_its_own_data_folder(tmp_path):
    files = image_files(IMAGE_SETS["mnist"])
    for place, prefix in (("server", "t10k"), ("node", "train")):
        write_files(
            tmp_path / place / "MNIST/raw",
            {name: raw for name, raw in files.items() if name.startswith(prefix)},
        )
    grid = LoopbackGrid("0-2")
    grid.nodes[1]["data-dir"] = str(tmp_path / "node")
    server = server_on(
        grid, f"data_dir={tmp_path}/server", "groups={a: {task: mnist, samples_per_device: 20}}"
    )
    last = server.advance(JobState(), 1e9).rows[-1]
    assert last["devices"] == 3 and last["test_loss"] > 0


def test_partitions_take_every_nth_device():
    assert spell(hosted_devices({"partition-id": 1, "num-partitions": 4}, 10)) == "1,5,9"


def test_keys_are_private_and_never_overwritten(cli, tmp_path):
    assert cli("keys", "--host", "192.0.2.1", "--nodes", 2).exit_code == 0
    private = {path: path.read_bytes() for path in tmp_path.rglob("*.key")}
    assert [stat.S_IMODE(path.stat().st_mode) for path in private] == [0o600] * 3
    assert cli("keys").exit_code == 2
    assert private == {path: path.read_bytes() for path in private}


def test_the_gateway_passes_on_only_a_nodes_calls():
    passed = []

    def superlink(request):
        passed.append((request.url.path, request.headers["signature"], request.content))
        return httpx.Response(200, content=b"answer")

    async def call(path):
        app = gateway_app(
            httpx.AsyncClient(transport=httpx.MockTransport(superlink), base_url="https://superlink")
        )
        async with httpx.AsyncClient(
            transport=httpx.ASGITransport(app), base_url="https://gateway"
        ) as outside:
            return await outside.post(path, content=b"call", headers={"signature": "s"})

    assert asyncio.run(call("/v1/fleet/get-run")).content == b"answer"
    for path in ("/v1/control/start-run", "/v1/fleet/register-node", "/v1/fleet/%2e%2e/control/start-run"):
        assert asyncio.run(call(path)).status_code == 404
    assert passed == [("/v1/fleet/get-run", "s", b"call")]


def test_stale_updates_and_their_residuals_are_the_same_on_nodes():
    slow = [
        "group_overrides.compute={seconds_per_sample: 1e-3, spread: 1}",
        "schemes=[{name: level3-crowd, deadline_seconds: 0.1, late: stale, keep: 1/2, error_feedback: true}]",
        "rounds=8",
        *PATIENT,
    ]
    rows = server_on(LoopbackGrid("4,0-1", "5-8", "2-3"), *slow).advance(JobState(), 1e9).rows
    assert rows == train(small(*SETTINGS, *slow)).rows
    assert any(row.get("staleness") for row in rows)
