"""Hooks that share state, see costs, send messages to single devices and record columns."""

import numpy as np
import pytest

from flower_ota import AirComp, InputError, load_config, read_devices, read_metrics, run_experiment
from flower_ota.config.jobs import plan_jobs
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState
from tests.flower_ota.test_nodes import PATIENT, LoopbackGrid, runtime, server_on  # noqa: F401
from tests.helpers import ROOT, assert_same_metrics, small, train

pytestmark = pytest.mark.usefixtures("no_report")

NETWORK = {"aps": 9, "ap_antennas": 2, "area_m": 100}
VECTORS = [np.random.default_rng(0).normal(0, 1, (3, 40))]
TASKS = ROOT / "tests/flower_ota/three_classes.py"

HOOKS = """
import numpy as np

def scheduler(context):
    context.shared["schedules"] = context.shared.get("schedules", 0) + 1
    context.record("decodes_seen", context.shared.get("decodes", 0))
    context.record("spent", context.last_energy_joules[1])
    context.record("computed", context.last_compute_joules[1])
    context.record("seconds", context.compute_seconds[1])
    for device in range(3):
        context.to_device[device] = {"local_steps": 1 + device, "round": [context.server_round, 0.5]}
    return [device for device in context.devices if device][: context.participants]

def solver(problem):
    problem.record("schedules_seen", problem.shared["schedules"])
    problem.record("of_each_group", np.arange(len(problem.weight)))
    return np.sqrt(problem.max_power)

class Encoding:
    def encode(self, vector, context):
        assert context.from_server["local_steps"] == 1 + context.device % 3
        context.memory["told_in"] = context.from_server["round"][0]
        return vector

    def decode(self, average, context):
        context.shared["decodes"] = context.shared.get("decodes", 0) + 1
        context.memory["calls"] = context.memory.get("calls", 0) + 1
        context.record("calls", context.memory["calls"])
        return average
"""


def with_hooks(folder, more=""):
    (folder / "hooks.py").write_text(HOOKS)
    code = {"scheduler": "scheduler", "solver": "solver", "encoding": "Encoding"}
    hooks = ", ".join(f"{key}: '{folder}/hooks.py:{name}'" for key, name in code.items())
    return [
        f"schemes=[{{name: x, payload: update, {hooks}{more}}}]",
        "scheme_overrides={}",
        "evaluate_every=1",
        "record_devices=true",
        "group_overrides.compute={seconds_per_sample: 1e-4, spread: 0.3, watts: 2}",
    ]


def test_hooks_share_state_see_costs_and_record_columns_through_a_resume(tmp_path):
    words = with_hooks(tmp_path)
    metrics = read_metrics(run_experiment(small(*words), tmp_path / "whole", workers=1))
    for rounds in (2, 4):
        run_experiment(small(*words, f"rounds={rounds}"), tmp_path / "parts", workers=1, resume=True)
    assert_same_metrics(metrics, read_metrics(tmp_path / "parts"))

    # `decode` is called again to measure the error, and that call changes nothing.
    assert (metrics["own_calls"] == metrics["round"]).all()
    assert (metrics["own_decodes_seen"] == 3 * (metrics["round"] - 1)).all()
    assert (metrics["own_schedules_seen"] == 3 * metrics["round"]).all()
    assert metrics["own_of_each_group"].tolist() == [0, 1, 2] * 4

    second = read_devices(tmp_path / "whole").query("device == 1")
    for recorded, column in (("own_spent", "energy_joules"), ("own_computed", "compute_joules")):
        np.testing.assert_allclose(metrics[recorded], [0, 0, 0, *second[column][:-3]], rtol=1e-6)
    np.testing.assert_allclose(2 * metrics["own_seconds"], second["compute_seconds"])


def test_a_message_is_counted_for_the_chosen_devices_alone():
    def rows(message):
        def scheduler(context):
            for device in range(3):
                context.to_device[device].update(message)
            return [0, 2]

        scheme = {"name": "x", "base": "level3-no-tco", "scheduler": scheduler}
        return train(load_config({"rounds": 1, "schemes": [scheme], "groups": {"w": {"task": "wine"}}})).rows[
            0
        ]

    assert rows({})["feedback_scalars"] == 2
    assert rows({"a": np.ones(3), "b": 1j})["feedback_scalars"] == 2 + 2 * 5


def test_a_stale_device_keeps_its_message_and_flower_s_nodes_get_theirs(tmp_path):
    words = [*with_hooks(tmp_path, ", deadline_seconds: 0.05, late: stale"), "rounds=5", *PATIENT]
    state = train(small(*words))
    assert server_on(LoopbackGrid("4,0-1", "5-8", "2-3"), *words).advance(JobState(), 1e9).rows == state.rows
    last_sent = [
        (row["round"], staleness)
        for row in state.rows
        if row["group"] == state.rows[0]["group"]
        and (staleness := row["device_rows"]["staleness"][2]) is not None
    ][-1]
    assert last_sent[1] > 0 and state.devices[2]["told_in"] == last_sent[0] - last_sent[1]


@pytest.mark.parametrize(
    "group",
    [
        {"task": "digits", "batch_size": 16},
        {"task": "digits", "local_epochs": 2},
        {"task": f"{TASKS}:task"},
        {"task": f"{TASKS}:task", "batch_devices": 4, "batch_size": 5},
    ],
)
def test_a_task_takes_the_local_steps_that_it_is_told(group):
    def told(context):
        for device in context.devices:
            context.to_device[device]["local_steps"] = 3
        return context.devices

    def model(scheme, **keys):
        settings = group | {"learning_rate": 0.1, "devices": 4} | keys
        scheme = {"name": "x", "base": "error-free", "payload": "update", "keep": 0.5} | scheme
        config = {"rounds": 2, "schemes": [scheme], "groups": {"g": settings}}
        return np.concatenate([each.ravel() for each in train(load_config(config)).models[0].values()])

    expected = model({}, local_steps=3, local_epochs=None)
    np.testing.assert_allclose(model({"scheduler": told}), expected, atol=1e-6)
    assert np.abs(model({}) - expected).max() > 1e-3


def trained(**group):
    config = {"groups": {"g": {"devices": 4, "learning_rate": 0.1} | group}}
    learner = Setup(plan_jobs(load_config(config))[0]).learner(0)
    learner.check_training()
    return learner, learner.train(np.arange(4), learner.initial, 1)[0]


@pytest.mark.parametrize("batch_devices", [None, 4])
def test_label_flippers_train_on_labels_that_are_shifted_by_one_class(batch_devices):
    _, attacked = trained(task=f"{TASKS}:task", attackers=2, attack="label-flip", batch_devices=batch_devices)
    _, honest = trained(task=f"{TASKS}:task")
    _, shifted = trained(task=f"{TASKS}:shifted")
    np.testing.assert_allclose(attacked["weight"][:2], shifted["weight"][:2], atol=1e-6)
    np.testing.assert_allclose(attacked["weight"][2:], honest["weight"][2:], atol=1e-6)


def test_label_flippers_of_a_built_in_task_and_tasks_with_no_labels():
    attacked, _ = trained(task="wine", attackers=1, attack="label-flip")
    honest, _ = trained(task="wine")
    difference = (attacked.local_data(np.arange(4))[1] - honest.local_data(np.arange(4))[1]) % 3
    assert (difference[0] == 1).all() and not difference[1:].any()
    with pytest.raises(InputError, match="attack: label-flip needs one class label"):
        trained(task=f"{TASKS}:regression", attackers=1, attack="label-flip")
    with pytest.raises(InputError, match="attack: the task gaussian has no labels"):
        trained(task="gaussian", attackers=1, attack="label-flip")


def doing(action):
    def scheduler(context):
        action(context)
        return context.devices

    return {"scheduler": scheduler}


class PeeksAtTheServer:
    def encode(self, vector, context):
        return vector * context.shared.get("scale", 1)

    def decode(self, average, context):
        return average


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (doing(lambda context: context.shared.update(a=object())), r"keeps object in context.shared\['a'\]"),
        (doing(lambda context: context.record("a b", 1)), "record takes a name of letters"),
        (doing(lambda context: context.record("a", [1, 2, 3])), "record takes one real number for 'a'"),
        (doing(lambda context: context.to_device.update({7: {}})), "for a device from 0 to 2"),
        (
            doing(lambda context: context.to_device[0].update(a="text")),
            r"keeps str in context.to_device\[0\]",
        ),
        (doing(lambda context: context.to_device[0].update(local_steps=0)), "to take 0 local steps"),
        (doing(lambda context: None) | {"payload": "update", "clip": 1}, "its ε would not hold"),
        ({"encoding": PeeksAtTheServer}, "its encode uses context.shared, which is on the server"),
    ],
)
def test_a_misuse_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        AirComp(keys, [3], NETWORK).average(VECTORS)


def test_an_app_cannot_be_told_its_local_steps(tmp_path):
    (tmp_path / "hooks.py").write_text(HOOKS)
    words = ["rounds=1", f"schemes=[{{name: x, scheduler: '{tmp_path}/hooks.py:scheduler'}}]"]
    with pytest.raises(InputError, match="a Flower app chooses those by itself"):
        train(load_config(ROOT / "examples/flower_app", words))


def test_the_check_before_training_gives_a_scheduler_the_real_computing_times(tmp_path, no_report):
    (tmp_path / "hooks.py").write_text(
        "def scheduler(context):\n    assert context.compute_seconds.tolist() == [10, 20]\n    return [0]\n"
    )
    group = {
        "task": "wine",
        "devices": 2,
        "samples_per_device": 10,
        "compute": {"seconds_per_sample": [1, 2]},
    }
    scheme = {"name": "x", "base": "error-free", "scheduler": f"{tmp_path}/hooks.py:scheduler"}
    out = run_experiment({"rounds": 1, "schemes": [scheme], "groups": {"w": group}}, tmp_path / "out")
    assert read_metrics(out)["compute_seconds"].tolist() == [10]
