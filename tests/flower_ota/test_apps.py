"""Whole Flower apps as groups. tests/integration/test_apps.py holds them to their own `flwr run`."""

import json
from pathlib import Path

import numpy as np
import pytest

from flower_ota import InputError, load_config, read_metrics, run_experiment
from flower_ota.results.settings import lasting_folder_name
from tests.helpers import assert_same_metrics
from tests.own_apps import TASK, write_app
from tests.own_code import config

pytestmark = pytest.mark.usefixtures("no_report")

ADAM = "FedAdam(min_train_nodes=3, min_evaluate_nodes=3, min_available_nodes=3)"
REPLY = '"arrays": ArrayRecord(model), '


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def run(*changes, older=False, group=None, out="out", resume=False, **keys):
    write_app("app", *changes, older=older)
    groups = {"app": {"app": "app", "devices": 3, **(group or {})}, **keys.pop("beside", {})}
    experiment = config(**{"rounds": 3, "groups": groups} | keys)
    return read_metrics(run_experiment(experiment, out, workers=1, resume=resume))


def test_the_apps_own_rate_mods_state_and_metrics_give_what_a_plain_loop_does():
    metrics, task = run((ADAM, "FedAvg()"), group={"learning_rate": 0.06}), {}
    exec(TASK, task)
    model = task["first"]()
    for number, row in enumerate(metrics.itertuples(), 1):
        trained = []
        for inputs, targets in map(task["data"], range(3)):
            weight, bias = model
            for _ in range(number):
                error = 0.03 * (inputs @ weight + bias - targets) / len(inputs)
                weight, bias = weight - inputs.T @ error, bias - error.sum(0)
            trained.append((weight, bias))
        model = [np.average(part, axis=0, weights=[10, 15, 20]) for part in zip(*trained, strict=True)]
        own = [task["loss"](each, device) for device, each in enumerate(trained)]
        assert row.train_loss == pytest.approx(np.average(own, weights=[10, 15, 20]), rel=1e-5)
        assert row.test_loss == pytest.approx(task["loss"](model, 9), rel=1e-5)
        clients = np.mean([task["loss"](model, device) for device in range(3)])
        assert (row.test_clients_loss, row.train_epsilon) == pytest.approx((clients, 2), rel=1e-5)
    for file in ("0-app.npz", "0-app/final.npz"):
        stored = np.load(Path("out/models/0-error-free-point0-trial0", file))
        np.testing.assert_allclose(next(iter(stored.values())), model[0], atol=1e-6)
    assert len(metrics) == 3 and not Path("app/final.npz").exists()


def test_a_folder_alone_compares_three_schemes_for_the_apps_own_rounds(cli):
    write_app("app", ("num-server-rounds = 3", "num-server-rounds = 2"))
    assert cli("run", "app", "groups.app.devices=3", "--workers", 1, "--out", "out").exit_code == 0
    metrics = read_metrics("out")
    assert len(metrics) == 6 and set(metrics["group"]) == {"app"}
    assert list(metrics["scheme"].unique()) == ["error-free", "level3", "level3-balanced"]
    assert (metrics["mse_measured"] > 0).tolist() == [False] * 2 + [True] * 4


def test_the_best_scheme_takes_an_app_with_many_nodes():
    write_app("app")
    with Path("app/pyproject.toml").open("a") as file:
        file.write('[tool.flwr.federations]\ndefault = "a"\na.options.num-supernodes = 130\n')
    experiment = load_config("app", ["rounds=1", "network.aps=4"])
    assert experiment.group_sizes == [130]
    assert (read_metrics(run_experiment(experiment, "out", workers=1))["devices"] == 130).all()


def test_sampling_is_the_apps_own_and_is_seeded():
    sampled = (
        (ADAM, "FedAvg(fraction_train=0.4)"),
        ("task.first()),", "[np.random.rand(6, 2), np.zeros(2)]),"),
    )
    first, again = (run(*sampled, group={"devices": 10}, trials=2, out=out) for out in "ab")
    assert_same_metrics(first, again)
    assert (first["devices"] == 4).all() and first["train_loss"].nunique() == 6


def test_stragglers_that_the_strategy_drops_are_not_on_the_air():
    assert run(older=True, schemes=["level3"])["devices"].tolist() == [2, 2, 2]


def test_a_group_whose_app_has_ended_is_silent():
    fixed = 'context.run_config["num-server-rounds"]', "2"
    metrics = run(fixed, rounds=4, schemes=["level3"], beside={"wine": {"task": "wine", "devices": 2}})
    app, wine = (rows for _, rows in metrics.groupby("group"))
    assert app["status"].tolist() == ["ok", "ok", "ended", "ended"] and app["devices"].tolist() == [
        3,
        3,
        0,
        0,
    ]
    assert (wine["status"] == "ok").all()


def test_a_resume_starts_an_app_again_and_says_so(caplog):
    run(rounds=2, schemes=["level3"])
    assert_same_metrics(run(schemes=["level3"], resume=True), run(schemes=["level3"], out="whole"))
    assert "the job starts again" in caplog.text


def test_a_device_that_raises_misses_the_round(caplog):
    raises = "    visits[", '    assert context.node_config["partition-id"] != 1, "no shard"\n    visits['
    assert run((ADAM, "FedAvg()"), raises)["devices"].tolist() == [2, 2, 2]
    assert "device 1 of app does not train: AssertionError: no shard" in caplog.text


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ((ADAM, "FedMedian()"), {}, "FedMedian needs each upload by itself"),
        ((ADAM, "Krum()"), {}, "Krum needs each upload by itself"),
        ((ADAM, "DifferentialPrivacyServerSideFixedClipping(FedAvg(), 1, 1, 3)"), {}, "needs each upload"),
        (("Punctual(FedAvgM)", "Punctual(FedAvgM, FedMedian)"), {"older": True}, "FedMedian needs each"),
        (('ConfigRecord({"lr"', 'ConfigRecord({"other"'), {}, r"client.py, line \d+\). Mend that code"),
        (("task.first()),", "task.second()),"), {}, r"server.py, line \d+\). Mend that code"),
        (("available_nodes=3", "available_nodes=5"), {}, "waits for 5 nodes, and the group has 3"),
        (("first", "first"), {"group": {"app_config": {"learning_rate": 1}}}, "Did you mean 'learning-rate'"),
        (("learning-rate =", "step ="), {"group": {"learning_rate": 1}}, "has no key in the app's config"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_the_air_cannot_do_is_refused_before_any_result(change, options, message):
    with pytest.raises(InputError, match=message) as caught:
        run(change, **options)
    assert ("Mend that code" in str(caught.value)) == ("Mend" in message) and not Path("out").exists()


def test_secure_aggregation_is_refused():
    workflow = """
from flwr.server import LegacyContext
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
app = ServerApp()
@app.main()
def main(grid, context):
    parts = components(context)
    context = LegacyContext(context, parts.config, parts.strategy)
    DefaultWorkflow(fit_workflow=SecAggPlusWorkflow(3, 2))(grid, context)
"""
    with pytest.raises(InputError, match="needs each upload by itself"):
        run(("app = ServerApp(server_fn=components)", workflow), older=True)


def test_an_array_that_only_one_device_sends_is_never_dropped(cli):
    write_app("app", (ADAM, "FedAvg()"), (REPLY, '"arrays": ArrayRecord(model + model[:device == 2]), '))
    assert cli("run", "app", "schemes=level3", "groups.app.devices=3", "--out", "out").exit_code == 1
    (failure,) = json.loads(Path("out/run.json").read_text())["failed_jobs"].values()
    assert "'2'" in failure and "All uploads must hold the same arrays" in failure


def test_a_deployments_folder_keeps_the_name_that_the_first_release_gave_it():
    as_first_released = load_config("quickstart", "schemes=[error-free, level3, cellular]")
    assert lasting_folder_name("quickstart", as_first_released) == "quickstart-72f04ca0"
