"""A ClientApp without its server, as `client_app` with `model`."""

import pytest

from flower_ota import InputError, read_metrics, run_experiment
from tests.own_apps import write_app
from tests.own_code import APP, config, write

pytestmark = pytest.mark.usefixtures("no_report")

PROJECT = "[tool.flwr.app.config]\nlearning-rate = 0.25\nlocal-epochs = 1\noptim.step = 0.5\n"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def run(step="1", change=("", ""), **group):
    write({"app.py": APP.format(top="import numpy", step=step).replace(*change), "pyproject.toml": PROJECT})
    groups = {"g": {"client_app": "app.py:app", "model": "app.py:net", "devices": 2, **group}}
    return read_metrics(run_experiment(config(rounds=3, groups=groups), "out", workers=1))


@pytest.mark.parametrize(
    ("step", "group", "expected"),
    [
        ('message.content["config"]["lr"]', {}, 0.25),
        ('message.content["config"]["lr"]', {"learning_rate": 2}, 2),
        ('context.run_config["learning-rate"]', {"learning_rate": 2}, 2),
        ('context.run_config["optim.step"]', {}, 0.5),
        ('context.run_config["optim.step"]', {"app_config": {"optim": {"step": 3}}}, 3),
    ],
)
def test_the_app_sees_its_own_config_with_the_groups_changes(step, group, expected):
    assert run(step, **group)["test_loss"].tolist() == [expected, 2 * expected, 3 * expected]


def test_a_slip_in_app_config_is_refused():
    with pytest.raises(InputError, match="Did you mean 'local-epochs'"):
        run(app_config={"local_epochs": 2})


def test_an_evaluation_knows_its_round():
    change = '{"loss": float(', '{"round": message.content["config"]["server-round"], "loss": float('
    assert run(change=change)["test_round"].tolist() == [1, 2, 3]


def test_training_metrics_are_kept():
    change = 'n=MetricRecord({"num', 'n=MetricRecord({"train_loss": 0.5, "epsilon": 2, "num'
    assert run(change=change)[["train_loss", "train_epsilon"]].values.tolist() == [[0.5, 2]] * 3


def test_an_evaluation_on_no_examples_leaves_the_test_columns_empty():
    metrics = run(change=('.mean()), "num-examples": 2', '.mean()), "num-examples": 0'))
    assert metrics["test_loss"].isna().all() and (metrics["status"] == "ok").all()


def test_a_model_may_be_a_mapping_of_arrays():
    change = "torch.nn.ParameterDict(dict(w=torch.nn.Parameter(torch.zeros(4))))", "dict(w=numpy.ones(4))"
    assert run(change=change)["test_loss"].tolist() == [2, 3, 4]


def test_a_numpy_client_trains_a_list_of_arrays():
    write_app(".", ('config["round"]', 'config["server-round"]'), older=True)
    groups = {"g": {"client_app": "small/client.py:app", "model": "small/task.py:first", "devices": 3}}
    losses = read_metrics(run_experiment(config(rounds=3, groups=groups), "out", workers=1))["test_loss"]
    assert losses.is_monotonic_decreasing and losses[2] < 0.7 * losses[0]


AS_CHANGE = 'message.content["arrays"].to_torch_state_dict()["w"] + 1', "torch.full([4], 1.0)"


def test_a_reply_that_is_a_change_is_added_once_the_key_says_so():
    write({"first.py": "import numpy\ndef net(): return dict(w=numpy.full(4, 50, 'f'))"})
    with pytest.raises(InputError, match="Set replies to change"):
        run(change=AS_CHANGE, model="first.py:net")
    assert run(change=AS_CHANGE, model="first.py:net", replies="change")["test_loss"].tolist() == [51, 52, 53]


def test_equal_weights_need_no_examples_and_frozen_arrays_stay():
    write({"first.py": "import numpy\ndef net(): return dict(w=numpy.zeros(4), fixed=numpy.ones(90))"})
    change = 'n=MetricRecord({"num-examples": 2})', 'n=MetricRecord({"a": 1, "b": [1, 2]})'
    keys = {"model": "first.py:net", "weights": "equal", "frozen": "fix*"}
    metrics = run('context.node_config["partition-id"]', change, **keys)
    assert metrics["test_loss"].tolist() == [0.5, 1, 1.5] and (metrics["side_channel_scalars"] == 12).all()
