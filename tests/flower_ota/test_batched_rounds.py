"""Whole rounds, in which the size of a batch must change nothing beyond rounding."""

import numpy as np
import pandas as pd
import pytest

from flower_ota import InputError, load_config, read_metrics, run_experiment
from flower_ota.config.jobs import plan_jobs
from flower_ota.experiment.preflight import preflight
from flower_ota.tasks.image_sets import IMAGE_SETS
from flower_ota.tasks.mlp import MlpLearner
from flower_ota.training.workspace import Workspace
from tests.helpers import image_files, learners_of, small, train, write_files
from tests.own_code import config, write

OWN = """
import torch
from flower_ota import Task

def task():
    inputs = torch.randn(600, 12)
    data = torch.utils.data.TensorDataset(inputs, (inputs[:, 0] > 0).long())
    return Task(lambda: torch.nn.Linear(12, 2), train=data, test=data)

def spoilt():
    parts = [torch.utils.data.TensorDataset(*(each[k::6] for each in task().train.tensors)) for k in range(6)]
    parts[4].tensors[0][0, 0] = torch.nan
    return Task(lambda: torch.nn.Linear(12, 2), train=parts, test=parts[0])
"""
SHARES = {"devices": 8, "samples_per_device": [3, 5, 3, 3, 9, 5, 3, 3]}
SCHEME = "schemes=[{name: s, base: level3-balanced, solver: full-power}]"


@pytest.fixture
def images(tmp_path):
    """Return a function that gives an experiment on made-up images."""
    write_files(tmp_path / "MNIST" / "raw", image_files(IMAGE_SETS["mnist"], count=1300, zipped=False))

    def experiment(architecture, *words):
        group = {"task": "mnist", "architecture": architecture, "learning_rate": 0.01} | SHARES
        keys = config(groups={"g": group}, rounds=3, data_dir=str(tmp_path))
        return load_config(keys, [SCHEME, *words])

    return experiment


def assert_same_run(first, second):
    for one, other in zip(first.models, second.models, strict=True):
        for name in one:
            np.testing.assert_allclose(one[name], other[name], rtol=1e-3, atol=1e-5)
    tables = [pd.DataFrame(state.rows) for state in (first, second)]
    for table in tables:  # Decibels of about zero have no relative precision.
        decibels = table.filter(like="_db").columns
        table[decibels] = 10 ** (table[decibels].astype(float) / 10)
    pd.testing.assert_frame_equal(*tables, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("architecture", ["mlp", "linear"])
@pytest.mark.parametrize(
    "words",
    [
        ["schemes=error-free"],
        ["scheme_overrides={keep: 1/10, participants: 5, scheduler: round-robin}"],
        ["scheme_overrides={clip: 0.1, unbiased: false}", "group_overrides.attackers=2"],
        ["scheme_overrides={symbols: correlated, subgroups: 2}", "group_overrides.dropout=0.3"],
        ["radio.downlink_snr_db=20", "group_overrides={local_steps: 2, batch_size: 4, momentum: 0.5}"],
    ],
)
def test_the_size_of_a_batch_changes_no_result(architecture, words, images):
    alone, together = (
        train(images(architecture, *words, f"group_overrides.batch_devices={size}")) for size in (1, 4)
    )
    assert_same_run(alone, together)


@pytest.mark.parametrize("keys", ["{}", "{weight_decay: 0.1, momentum: 0.5, batch_size: 2}"])
def test_computing_only_the_kept_entries_equals_picking_them_from_all(keys, images, monkeypatch):
    experiment = images("mlp", "scheme_overrides.keep=1/10", f"group_overrides={keys}", "rounds=11")
    with monkeypatch.context() as patch:
        patch.delattr(MlpLearner, "train")
        only_kept = train(experiment)
    monkeypatch.setattr(MlpLearner, "is_faster_at", lambda *_: False)
    assert_same_run(only_kept, train(experiment))


@pytest.mark.parametrize("architecture", ["mlp", "linear", "cnn"])
def test_a_built_in_crowd_is_batched_by_default_and_equals_the_loop(architecture, images):
    words = ["schemes=error-free", "rounds=1", "group_overrides={devices: 420, samples_per_device: 3}"]
    default = images(architecture, *words)
    [learner] = learners_of(default)
    assert len(learner.batches(np.arange(420))[0]) >= 8
    assert_same_run(train(default), train(images(architecture, *words, "group_overrides.batch_devices=1")))


def test_a_device_that_diverges_takes_no_other_of_its_batch_along(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write({"own.py": OWN})
    group = {"task": "own.py:spoilt", "devices": 6}
    alone, together = (
        train(load_config(config(groups={"g": group | {"batch_devices": size}}))) for size in (1, 6)
    )
    assert together.rows[-1]["devices"] == 5
    assert_same_run(alone, together)


@pytest.mark.parametrize(("keys", "hints"), [({}, 1), ({"batch_devices": 1}, 0), ({"batch_devices": 50}, 0)])
def test_a_run_that_would_gain_from_batches_says_so_once(keys, hints, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    write({"own.py": OWN})
    groups = {"g": {"task": "own.py:task", "devices": 120} | keys}
    experiment = load_config(config(groups=groups, sweep={"groups.g.learning_rate": [0.1, 0.2]}))
    assert len(read_metrics(run_experiment(experiment, tmp_path / "out", workers=1))) == 2
    assert caplog.text.count("groups.g: its 120 devices train one by one") == hints


def test_the_memory_that_is_asked_for_follows_keep():
    def needed(scheme):
        groups = {"g": {"task": "gaussian", "devices": 2000, "entries": 50_000}}
        schemes = [
            {
                "name": "s",
                "base": "error-free",
            }
            | scheme
        ]
        jobs = plan_jobs(load_config(config(groups=groups, schemes=schemes)))
        return preflight(jobs, Workspace()).job_bytes

    assert needed({}) - needed({"keep": 1 / 200, "payload": "update"}) == pytest.approx(
        4 * 2000 * 50_000 * 199 / 200
    )


def test_a_batch_of_no_devices_is_refused():
    with pytest.raises(InputError, match="batch_devices"):
        small("group_overrides.batch_devices=0")


@pytest.mark.parametrize(("size", "warnings"), [(None, 0), (50, 1)])
def test_a_noisy_downlink_leaves_no_room_for_batches(size, warnings, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    write({"own.py": OWN})
    groups = {"g": {"task": "own.py:task", "devices": 120, "batch_devices": size}}
    experiment = load_config(config(groups=groups, schemes=["level3-no-tco"], radio={"downlink_snr_db": 20}))
    preflight(plan_jobs(experiment), Workspace())
    assert caplog.text.count("batch_devices") == caplog.text.count("has no effect with a noisy") == warnings
