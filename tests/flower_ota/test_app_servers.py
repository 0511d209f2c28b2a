"""Hosted apps whose servers loop, wait and fail in ways of their own, and models with infinite entries."""

from pathlib import Path

import numpy as np
import pytest

from flower_ota import InputError, JobsFailedError, load_config, read_metrics, run_experiment
from tests.own_code import config, write
from tests.small_apps import WEAK, final_model, run_app, write_small_app

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def here(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def failure(*lines, **keys):
    """Return why an app is refused, in its trial round or in its job."""
    with pytest.raises((InputError, JobsFailedError)) as caught:
        run_app(*lines, **keys)
    return str(caught.value) if caught.type is InputError else Path("out/run.json").read_text()


# Device k adds k + 1 to the weights, so that the average of all four moves by 2.5 in a round.
BY_DEVICE = "step = lambda arrays, k, number: [arrays[0] + k + 1, *arrays[1:]]"
MASKED = 'FIRST = [np.zeros(40, "f"), np.triu(np.full((3, 3), -np.inf, "f"), 1)]'
MASK = np.triu(np.full((3, 3), -np.inf), 1)


@pytest.mark.parametrize("group", [{}, {"buffers": 1}, {"frozen": 1}, {"weights": "equal"}], ids=str)
def test_an_attention_mask_is_no_divergence(group):
    metrics = run_app(MASKED, BY_DEVICE, group=group)
    assert (metrics["status"] == "ok").all()
    assert metrics["test_first"].tolist() == pytest.approx([2.5, 5, 7.5])
    np.testing.assert_allclose(final_model()[1], MASK, atol=1e-5)


def test_a_mask_passes_a_radio_and_a_loop_of_the_apps_own():
    lines = """
    def main(grid, rounds):
        model = [noise(0, 40), FIRST[1]]
        for _ in range(rounds):
            model = average(grid, model)
    """
    metrics = run_app(MASKED, BY_DEVICE, lines, **WEAK)
    assert (metrics["status"] == "ok").all()
    assert (metrics["mse_measured"] > 0).all()
    assert (np.isneginf(final_model()[1]) == np.isneginf(MASK)).all()


def test_a_client_app_alone_keeps_its_mask():
    write_small_app(MASKED, BY_DEVICE, "model = lambda: FIRST")
    group = {"client_app": "app/one_file.py:client", "model": "app/one_file.py:model", "devices": 4}
    metrics = read_metrics(run_experiment(config(rounds=2, groups={"app": group}), "out", workers=1))
    assert (metrics["status"] == "ok").all()
    np.testing.assert_allclose(final_model()[0], 5, rtol=1e-6)
    np.testing.assert_allclose(final_model()[1], MASK, atol=1e-5)


def test_an_infinity_that_the_server_makes_later_is_still_a_divergence(caplog):
    lines = """
    class Strategy(Adding):
        def combine(self, held, mean):
            return [np.where(np.arange(40) == 7, np.float32("inf"), mean[0]), mean[1]]
    """
    metrics = run_app(MASKED, BY_DEVICE, lines, group={"replies": "model"})
    assert metrics["status"].tolist() == ["ok", "diverged", "diverged"]
    assert "the array '0' holds NaN or infinity" in caplog.text


# Each round averages three replies. The fourth stays in the grid, and is then used or thrown away.
FIRST_THREE = """
def main(grid, rounds):
    w, late = FIRST[0], []
    for number in range(1, rounds + 1):
        content = RecordDict({"arrays": ArrayRecord([w]), "config": ConfigRecord({"server-round": number})})
        ids = grid.push_messages([Message(content, node, "train") for node in grid.get_node_ids()])
        old = grid.pull_messages(late)
        replies = grid.pull_messages(ids[:3]) + (old if USES_LATE else [])
        late = ids[3:]
        w = sum(received(reply)[0] for reply in replies) / len(replies)
    np.save("final.npy", w)
"""


@pytest.mark.parametrize("weights", ["auto", "examples", "equal"])
def test_late_replies_are_refused_by_name_and_stated_weights_are_not_advised(weights):
    message = failure(BY_DEVICE, FIRST_THREE, "USES_LATE = True", group={"weights": weights})
    assert "late replies" in message
    assert "set weights" not in message


def test_a_server_may_throw_late_replies_away():
    metrics = run_app(BY_DEVICE, FIRST_THREE, "USES_LATE = False")
    assert metrics["devices"].tolist() == [3, 3, 3]
    np.testing.assert_allclose(final_model()[0], 6, rtol=1e-6)


def test_stated_weights_refuse_a_reply_that_is_left_out_even_of_the_last_round():
    message = failure(BY_DEVICE, FIRST_THREE, "USES_LATE = False", group={"weights": "equal"}, rounds=1)
    assert "pulls only some" in message


def test_with_stated_weights_a_server_may_pull_all_replies_one_by_one():
    lines = """
    def main(grid, rounds):
        w = FIRST[0]
        for _ in range(rounds):
            content = RecordDict({"arrays": ArrayRecord([w])})
            ids = grid.push_messages([Message(content, node, "train") for node in grid.get_node_ids()])
            w = np.stack([received(grid.pull_messages([key])[0])[0] for key in ids]).mean(0)
    """
    run_app(BY_DEVICE, lines, group={"weights": "equal"})
    np.testing.assert_allclose(final_model()[0], 7.5, rtol=1e-6)


OLDER_API = """
from flwr.client import NumPyClient
from flwr.common import ndarrays_to_parameters
from flwr.server import History, LegacyContext, Server, ServerAppComponents, ServerConfig, SimpleClientManager
from flwr.server import strategy as older
from flwr.server.server import fit_clients
from flwr.server.workflow import DefaultWorkflow

class Client(NumPyClient):
    def fit(self, parameters, config):
        return [parameters[0] + 1], 1, {}

def older_strategy(kind=older.FedAvg, **options):
    test = lambda number, arrays, config: (0.0, score(arrays, number))
    first = ndarrays_to_parameters(FIRST)
    return kind(fraction_evaluate=0, initial_parameters=first, evaluate_fn=test, **options)

older_client = ClientApp(lambda context: Client().to_client())
older_server = ServerApp(server_fn=lambda context: components())
components = lambda: ServerAppComponents(strategy=older_strategy(), config=ServerConfig(3))
"""


@pytest.fixture
def run_older(monkeypatch):
    """Return a `run_app` for an app with a NumPyClient, and with the ServerApp of that name."""
    from tests import small_apps

    def run(*lines, server="older_server", **keys):
        project = small_apps.PROJECT.replace(":client", ":older_client").replace(":server", f":{server}")
        monkeypatch.setattr(small_apps, "PROJECT", project)
        return run_app(OLDER_API, *lines, **keys)

    return run


@pytest.mark.parametrize(
    ("call", "warns"),
    [
        ("FedAvg().start(grid, ArrayRecord(FIRST), rounds, timeout=2.5)", True),
        ("FedAvg().start(grid, ArrayRecord(FIRST), rounds)", False),
        (
            "grid.send_and_receive([Message(RecordDict(), 1, 'evaluate', ttl=2.5)]); average(grid, FIRST)",
            True,
        ),
        ("average(grid, FIRST)", False),
    ],
)
def test_a_timeout_of_the_apps_own_gets_one_warning(call, warns, caplog):
    run_app(f"def main(grid, rounds):\n    {call}")
    assert caplog.text.count("timeout of 2.5 s is ignored") == caplog.text.count("timeout of") == warns


@pytest.mark.parametrize("timeout", [2.5, None])
def test_so_does_the_older_apis_round_timeout(timeout, run_older, caplog):
    run_older(
        f"settings = ServerConfig(3, round_timeout={timeout})",
        "components = lambda: ServerAppComponents(strategy=older_strategy(), config=settings)",
    )
    assert ("timeout of" in caplog.text) == bool(timeout)


FEW = {"schemes": [{"name": "few", "receiver": "error-free", "participants": 2}]}
NO_CHECK = "def main(grid, rounds):\n    average(grid, FIRST)"


@pytest.mark.parametrize("keys", [FEW, {"group": {"dropout": 0.99}}], ids=["participants", "dropout"])
def test_a_server_that_reads_an_absent_devices_reply_is_told_why_it_has_no_content(keys):
    message = failure(NO_CHECK, **keys)
    assert "the scheme's participants" in message
    assert "the group's dropout" in message
    assert "has_error()" in message


def test_any_other_failure_beside_absent_devices_gets_the_hint(caplog):
    lines = """
    class Strategy(FedAvg):
        def aggregate_train(self, number, replies):
            assert not any(reply.has_error() for reply in replies)
            return super().aggregate_train(number, replies)
    """
    assert "AssertionError" in failure(lines, **FEW)
    assert "may have failed on the error reply" in caplog.text


def test_a_strategy_that_accepts_no_failures_is_told_why_it_never_averages(run_older, caplog):
    lines = "components = lambda: ServerAppComponents(strategy=older_strategy(accept_failures=False))"
    assert run_older(lines, **FEW)["status"].tolist() == ["no-uploads"]
    assert "takes no sum in round 1" in caplog.text
    assert "participants" in caplog.text


def test_a_start_of_the_apps_own_is_read_from_its_result():
    lines = """
    from flwr.serverapp.strategy import Result
    class Strategy(FedAvg):
        def start(self, grid, arrays, rounds, evaluate_fn):
            result = Result()
            for number in range(1, rounds + 1):
                replies = grid.send_and_receive(self.configure_train(number, arrays, ConfigRecord(), grid))
                mean = self.aggregate_train(number, replies)[0].to_numpy_ndarrays()[0]
                arrays = result.arrays = ArrayRecord([2 * mean])
                result.evaluate_metrics_serverapp[number] = evaluate_fn(number, arrays)
            return result
    """
    assert run_app(lines)["test_first"].tolist() == [2, 6, 14]
    assert (final_model()[0] == 14).all()


def test_a_server_with_a_fit_of_its_own_is_read_from_its_history(run_older):
    lines = """
    class OwnServer(Server):
        def fit(self, num_rounds, timeout):
            history = History()
            self.parameters = self.strategy.initialize_parameters(self.client_manager())
            for number in range(1, num_rounds + 1):
                chosen = self.strategy.configure_fit(number, self.parameters, self.client_manager())
                results, failures = fit_clients(chosen, None, timeout, number)
                self.parameters = self.strategy.aggregate_fit(number, results, failures)[0]
                history.add_metrics_centralized(number, self.strategy.evaluate(number, self.parameters)[1])
            return history, 0.0
    own = OwnServer(client_manager=SimpleClientManager(), strategy=older_strategy())
    components = lambda: ServerAppComponents(server=own, config=ServerConfig(3))
    """
    metrics = run_older(lines)
    assert metrics["test_first"].tolist() == [1, 2, 3]
    assert metrics["devices"].tolist() == [4, 4, 4]
    assert (final_model()[0] == 3).all()


def test_flowers_workflow_numbers_its_rounds_and_takes_an_upload_that_is_passed_on(run_older):
    lines = """
    class TakesOne(older.FedAvg):
        def configure_fit(self, server_round, *rest, **named):
            return [] if server_round == 2 else super().configure_fit(server_round, *rest, **named)
        def aggregate_fit(self, server_round, results, failures):
            return results[0][1].parameters, {}
    def main(grid, rounds):
        context = Context(1, 0, {}, RecordDict(), {})
        DefaultWorkflow()(grid, LegacyContext(context, ServerConfig(rounds), older_strategy(TakesOne)))
    """
    metrics = run_older(lines, server="server")
    assert metrics["test_first"].tolist() == [1, 1, 2]
    assert metrics["devices"].tolist() == [1, 0, 1]


@pytest.mark.parametrize("manager", ["SimpleClientManager", "OwnManager"])
def test_the_older_api_does_not_wait_for_nodes_that_will_never_come(manager, run_older):
    lines = f"""
    class OwnManager(SimpleClientManager):
        def wait_for(self, num_clients, timeout=86400):
            raise AssertionError("It would wait for a day.")
    strategy = older_strategy(min_available_clients=9)
    components = lambda: ServerAppComponents(strategy=strategy, client_manager={manager}())
    """
    with pytest.raises(InputError, match="waits for 9 nodes, and the group has 4"):
        run_older(lines)


@pytest.mark.parametrize(
    ("script", "advice"),
    [
        (
            "own = Server(\n    strategy=chosen)\nstart_simulation(server=own,\n    strategy=ignored)",
            r"line 3, passes server=.* So in \S+main.py, line 2, write strategy=over_the_air\(chosen,",
        ),
        (
            "start_server(strategy=ignored, server=fl.server.Server(strategy=chosen))",
            r"line 1, write strategy=over_the_air\(chosen,",
        ),
        (
            "start_simulation(server=instantiate(settings), strategy=ignored)",
            r"So build that server with strategy=over_the_air\(\.\.\.,",
        ),
        (
            "# start_server(strategy=old)\nstart_simulation(server=None, strategy=chosen)",
            r"line 2, write strategy=over_the_air\(chosen,",
        ),
    ],
)
def test_the_advice_for_a_script_names_the_strategy_that_flower_will_use(script, advice):
    write({"main.py": script}, "baseline")
    with pytest.raises(InputError, match=advice):
        load_config("baseline")
