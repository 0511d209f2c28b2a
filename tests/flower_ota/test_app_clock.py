"""The simulated clock and the paid side channel for Flower apps."""

import pytest

from flower_ota import InputError, OtAStrategy, preset
from tests.flower_ota.test_app_servers import BY_DEVICE, failure, run_older  # noqa: F401
from tests.small_apps import run_app

pytestmark = pytest.mark.usefixtures("no_report")

# Each of the four devices reports one example, so device k needs k + 1 seconds.
SLOW = {"compute": {"seconds_per_sample": [1, 2, 3, 4], "watts": 1}}


@pytest.fixture(autouse=True)
def here(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def hurried(seconds, **keys):
    return [{"name": "error-free", "deadline_seconds": seconds, **keys}]


def with_timeout(seconds):
    return f"""
    def main(grid, rounds):
        test = lambda number, arrays: MetricRecord(score(arrays.to_numpy_ndarrays(), number))
        FedAvg().start(grid, ArrayRecord(FIRST), rounds, timeout={seconds}, evaluate_fn=test)
    """


def test_an_app_waits_for_its_slowest_device():
    metrics = run_app(BY_DEVICE, group=SLOW)
    assert metrics["round_seconds"].tolist() == [4] * 3
    assert metrics["compute_joules"].tolist() == [10] * 3


@pytest.mark.parametrize("weights", ["auto", "equal"])
def test_a_deadline_leaves_an_apps_slow_devices_out(weights):
    metrics = run_app(BY_DEVICE, group=SLOW | {"weights": weights}, schemes=hurried(2.5))
    assert metrics["devices"].tolist() == [2] * 3
    assert metrics["round_seconds"].tolist() == [2.5] * 3
    assert metrics["test_first"].tolist() == pytest.approx([1.5, 3, 4.5])


@pytest.mark.parametrize(("timeout", "deadline", "devices"), [(2.5, None, 2), (2.5, 1.5, 1), (2.5, 3.5, 2)])
def test_an_apps_own_timeout_is_a_deadline(timeout, deadline, devices, caplog):
    metrics = run_app(BY_DEVICE, with_timeout(timeout), group=SLOW, schemes=hurried(deadline))
    assert metrics["devices"].tolist() == [devices] * 3
    assert metrics["round_seconds"].tolist() == [devices + 0.5] * 3
    assert "is ignored" not in caplog.text


def test_a_reply_that_misses_the_timeout_is_not_there():
    lines = """
    def main(grid, rounds):
        content = RecordDict({"arrays": ArrayRecord(FIRST)})
        messages = [Message(content, node, "train") for node in grid.get_node_ids()]
        replies = grid.send_and_receive(messages, timeout=3)
        np.asarray(sum(received(reply)[0] for reply in replies) / len(replies))  # An error reply raises.
    """
    assert run_app(BY_DEVICE, lines, group=SLOW, rounds=1)["devices"].tolist() == [3]


def test_so_is_the_older_apis_round_timeout(run_older):  # noqa: F811
    metrics = run_older(
        "settings = ServerConfig(3, round_timeout=3.5)",
        "components = lambda: ServerAppComponents(strategy=older_strategy(), config=settings)",
        group=SLOW,
    )
    assert metrics["devices"].tolist() == [3] * 3
    assert metrics["round_seconds"].tolist() == [3.5] * 3


def test_two_sums_in_a_round_wait_twice_and_a_task_beside_them_waits_too():
    lines = """
    def main(grid, rounds):
        model = FIRST
        for number in range(1, rounds + 1):
            for _ in range(2):
                model = average(grid, model, **{"server-round": number})
    """
    metrics = run_app(lines, group=SLOW, beside={"task": {"task": "wine", "devices": 2}})
    assert metrics["round_seconds"].tolist() == [8] * 6


def test_a_client_app_meets_the_deadline_too():
    group = SLOW | {"app": None, "client_app": "app/one_file.py:client", "model": "app/one_file.py:first"}
    metrics = run_app("def first():\n    return FIRST", group=group, schemes=hurried(2.5))
    assert metrics["devices"].tolist() == [2] * 3


def test_an_apps_metrics_take_air_time_on_a_digital_side_channel():
    def symbols(extra, out):
        lines = f"train = lambda message, context: answer(message, [noise(1, 4)], many=[0.5] * {extra})"
        scheme = {"name": "level3", "side_channel": "digital"}
        return run_app(lines, schemes=[scheme], rounds=1, out=out).iloc[0]

    few = symbols(1, "few")
    many = symbols(201, "many")
    assert many["side_channel_scalars"] - few["side_channel_scalars"] == 4 * 200
    # No rate reaches 40 bits a symbol.
    assert many["side_channel_uses"] - few["side_channel_uses"] > 200 * 16 / 40
    assert many["channel_uses"] - many["side_channel_uses"] == few["channel_uses"] - few["side_channel_uses"]


@pytest.mark.parametrize(
    "keys",
    [
        {"late": "stale", "deadline_seconds": 1},
        {"side_channel": "none", "payload": "update"},
        {"broadcast": "step"},
        {"server_learning_rate": 2},
        {"server_momentum": 0.5},
    ],
    ids=str,
)
def test_what_an_app_cannot_follow_is_refused_by_name(keys):
    message = failure(group=SLOW, schemes=[{"name": "level3", **keys}])
    assert message.startswith(f"schemes.level3.{next(iter(keys))}: ") and "groups.app" in message


def test_a_reply_with_no_examples_cannot_be_timed():
    lines = """
    def train(message, context):
        return Message(RecordDict({"arrays": ArrayRecord(step(received(message), 0, 0))}), reply_to=message)
    def main(grid, rounds):
        average(grid, FIRST)
    """
    assert "groups.app.compute: a training reply of the app gives no number" in failure(lines, group=SLOW)


def test_a_users_own_server_cannot_pay_for_its_reports():
    with pytest.raises(InputError, match="side_channel: in your own ServerApp"):
        OtAStrategy(preset("level3", side_channel="digital"))
