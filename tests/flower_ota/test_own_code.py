import numpy as np
import pytest

from flower_ota import InputError, load_config, read_metrics, run_experiment
from tests.helpers import ROOT, SMALL, learners_of, local_metrics, train

pytestmark = pytest.mark.usefixtures("no_report")

TASK = """
import torch
from torch import nn
from flower_ota import Task

inputs = torch.linspace(-1, 1, 120).reshape(40, 3)
data = [(row, row.sum(0, keepdim=True)) for row in inputs]

def task():
    return Task(lambda: nn.Linear(3, 1), data, data, loss=nn.functional.mse_loss)
"""


def finals(metrics, column):
    return metrics[metrics["round"] == metrics["round"].max()].set_index(["scheme", "group"])[column]


def test_a_cnn_and_a_regression_learn_beside_a_built_in_task(tmp_path):
    config = ROOT / "examples/own_task/config.yaml"
    metrics = local_metrics(tmp_path, config, "schemes=level3-plus")
    assert finals(metrics, "test_accuracy")["level3-plus", "cnn"] > 0.85
    assert finals(metrics, "test_mae")["level3-plus", "diabetes"] < 0.7
    assert metrics.query("group == 'diabetes'")["test_accuracy"].isna().all()

    learners = learners_of(load_config(config))
    assert [learner.layout.length for learner in learners] == [3490, 11, 1023]
    final = np.load(tmp_path / "models/0-level3-plus-point0-trial0/0-cnn.npz")
    np.testing.assert_array_equal(final["0.weight"], learners[0].initial["0.weight"])
    assert final["3.num_batches_tracked"] == 30
    # Each of 5 devices reports 3 numbers, 17 of BatchNorm, and a sketch of each of 3 stretches.
    assert finals(metrics, "side_channel_scalars")["level3-plus", "cnn"] == 5 * (3 + 17 + 3 * 128)


def test_dropout_layers_give_the_same_result_twice():
    experiment = load_config(ROOT / "examples/own_task/config.yaml", ["rounds=2"])
    assert train(experiment).rows == train(experiment).rows


def test_an_unchanged_client_app_is_a_group(tmp_path):
    metrics = local_metrics(
        tmp_path, ROOT / "examples/flower_app/as_a_group.yaml", "rounds=8", "schemes=level3-plus"
    )
    assert finals(metrics, "test_accuracy")["level3-plus", "app"] > 0.75
    assert (metrics["devices"] == 4).all() and (metrics["mse_measured"] > 0).all()


def test_the_example_designs_learn_but_do_not_beat_the_optimum(tmp_path):
    metrics = local_metrics(tmp_path, ROOT / "examples/own_design/config.yaml", "trials=1", "rounds=10")
    first = metrics.query("round == 1").groupby("scheme")["mse_predicted"].sum()
    assert first.idxmin() == "level3" and first.nunique() == 3
    assert (finals(metrics, "test_accuracy") > 0.7).all()


def test_new_task_writes_files_that_run_and_never_overwrites(cli, tmp_path):
    assert cli("new-task", "sub dir/my_task").exit_code == 0
    assert (
        cli(
            "run", "sub dir/my_task.yaml", "trials=1", "rounds=20", "schemes=level3-plus", "--out", "out"
        ).exit_code
        == 0
    )
    assert finals(read_metrics("out"), "test_accuracy")["level3-plus", "my_task"] > 0.8
    assert cli("new-task", "sub dir/my_task").exit_code == 2


def test_list_shows_tasks_schemes_and_configs(cli):
    assert {"emnist-letters", "level3-plus", "paper/mse-g3-mode2"} <= set(cli("list").stdout.split())


def test_a_diverged_model_is_reported_and_the_other_group_goes_on(cli, tmp_path):
    (tmp_path / "t.py").write_text(TASK)
    groups = "groups={wild: {task: 't.py:task', learning_rate: 1e6}, wine: {task: wine, learning_rate: 0.1}}"
    result = cli("run", "quickstart", *SMALL, groups, "rounds=20", "schemes=level3", "--out", "out")
    metrics = read_metrics("out")
    assert finals(metrics, "status").tolist() == ["diverged", "ok"]
    assert finals(metrics, "test_accuracy")["level3", "wine"] > 0.8
    assert result.exit_code == 0 and "diverged" in result.stdout and "not finite" in result.stderr


@pytest.mark.parametrize(
    ("code", "words", "message"),
    [
        (None, [], "t.py does not exist"),
        ("import no_such_module", [], "does not import (ModuleNotFoundError"),
        ("def task(:", [], "does not import (SyntaxError"),
        ("def tusk(): pass", [], "Did you mean 'tusk'"),
        ("def task(): return 3", [], "Return a flower_ota.Task"),
        (TASK.replace("lambda: nn", "nn"), [], "already built"),
        (TASK.replace("Linear(3", "Linear(4"), [], "a trial step fails"),
        (TASK, ["groups.a.samples_per_device=50"], "groups.a.samples_per_device: 3 devices need 150 samples"),
        (TASK, ["groups.a.partition=shards"], "needs one class label"),
        (TASK, ["network.aps=1000000", "network.ap_antennas=1000"], "GB of memory"),
        (TASK + "def b(p): return p.max_power", ["schemes=[{name: x, solver: 't.py:b'}]"], "above its limit"),
        (
            TASK + "def b(p): return p.h",
            ["schemes=[{name: x, solver: 't.py:b'}]"],
            "solver: b fails (AttributeError",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_bad_code_or_sizes_get_one_message_before_any_training(cli, tmp_path, code, words, message):
    if code:
        (tmp_path / "t.py").write_text(code)
    result = cli("run", "quickstart", *SMALL, "groups={a: {task: 't.py:task'}}", *words, "--out", "out")
    assert result.exit_code == 2 and message in result.stderr and result.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_an_error_in_a_function_that_is_copied_names_its_file_and_line(tmp_path):
    script = tmp_path / "script.py"
    source = "def solver(problem):\n    def inner():\n        return 1 / 0\n    return inner()\n"
    names = {"__name__": "__main__"}
    exec(compile(source, str(script), "exec"), names)
    config = {"schemes": [{"name": "mine", "solver": names["solver"]}], "groups": {"a": {"task": "gaussian"}}}
    with pytest.raises(InputError, match=r"ZeroDivisionError.*script\.py, line 3"):
        run_experiment(config, tmp_path / "out")
