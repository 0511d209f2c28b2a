"""The field's usual settings in a config: textbook channels, tasks, the downlink, attackers and budgets."""

import pickle

import numpy as np
import pytest
import torch
from PIL import Image

from flower_ota import AirComp, InputError, Task, load_config, read_metrics, run_experiment
from flower_ota.config.jobs import plan_jobs
from flower_ota.tasks.cifar import load_cifar
from tests.helpers import ROOT, assert_same_metrics, learners_of, train

pytestmark = pytest.mark.usefixtures("no_report")


def textbook(*words):
    return load_config("textbook", ["rounds=1", "schemes=error-free", *words])


def step_of(experiment):
    [learner], [model] = learners_of(experiment), train(experiment).models
    return learner.layout.flatten(model) - learner.layout.flatten(learner.initial)


def test_the_tutorial_shows_the_shipped_textbook_config():
    lines = (ROOT / "configs/textbook.yaml").read_text().splitlines()
    assert len(lines) <= 6 and "\n".join(lines[1:]) in (ROOT / "docs/tutorial.md").read_text()


def test_a_textbook_channel_has_one_antenna_unless_more_are_given():
    def sizes(*words, config="textbook"):
        jobs = plan_jobs(load_config(config, ["schemes=level3", "trials=1", *words]))
        return [(job.settings.network.aps, job.settings.network.ap_antennas) for job in jobs]

    assert sizes() == [(1, 1)] and sizes("network.ap_antennas=8") == [(1, 8)]
    assert sizes("sweep.channel.model=[awgn, iid]") == [(1, 1)] * 2
    assert sizes("channel.model=rayleigh", "cases={a: {}, b: {channel.model: iid}}") == [(64, 4), (1, 1)]
    assert AirComp("level3", [2], channel="iid").average([np.eye(2, 9)]).v.shape == (1, 1, 1)


def test_the_average_of_models_has_a_kth_of_the_downlinks_noise():
    words = [
        "schemes=level3",
        "radio={snr_db: 150, downlink_snr_db: 10}",
        "groups.digits.learning_rate=1e-12",
    ]
    [learner] = learners_of(textbook(*words))
    variance = learner.layout.flatten(learner.initial).var()
    assert np.mean(step_of(textbook(*words)) ** 2) == pytest.approx(variance / 10 / 10, rel=0.07)
    assert not step_of(textbook(*words, "scheme_overrides.payload=update")).any()
    with pytest.raises(InputError, match="only the uplink"):
        AirComp(radio={"downlink_snr_db": 10})


def test_attackers_send_the_opposite_noise_or_what_a_function_returns(tmp_path):
    (tmp_path / "mine.py").write_text("def triple(update, rng):\n    return 3 * update\n")
    honest = step_of(textbook("groups.digits.devices=1"))
    flipped, noisy, own = (
        step_of(textbook(f"groups.digits={{devices: 1, attackers: 1, attack: '{attack}'}}"))
        for attack in ("sign-flip", "noise", f"{tmp_path}/mine.py:triple")
    )
    np.testing.assert_allclose([flipped, own], [-honest, 3 * honest], atol=1e-6)
    assert np.linalg.norm(noisy) == pytest.approx(10 * np.linalg.norm(honest), rel=1e-4)
    assert abs(np.corrcoef(noisy, honest)[0, 1]) < 0.1


def test_server_momentum_is_that_of_sgd():
    experiment = textbook("rounds=4", "groups.digits={devices: 1, server_momentum: 0.9}")
    local = textbook("groups.digits={devices: 1, momentum: 0.9, local_steps: 4}")
    np.testing.assert_allclose(step_of(experiment), step_of(local), atol=1e-5)


def test_everything_with_a_memory_lasts_through_a_resume(tmp_path):
    words = [
        "schemes=[{name: all, base: truncated-inversion, power_limit: average, clip: 1, subgroups: 2}]",
        "channel={model: iid, round_correlation: 0.9}",
        "radio={downlink_snr_db: 30, jammer_dbm: 0, frequency_error_hz: 100, amplifier_backoff_db: 9}",
        "groups.digits={server_momentum: 0.5, attackers: 2, attack: noise}",
        "evaluate_every=1",
    ]
    whole = read_metrics(run_experiment(textbook(*words, "rounds=5"), tmp_path / "whole"))
    for rounds in (2, 5):
        run_experiment(textbook(*words, f"rounds={rounds}"), tmp_path / "parts", resume=True)
    assert_same_metrics(whole, read_metrics(tmp_path / "parts"))
    assert whole["epsilon"].is_monotonic_increasing and whole["epsilon"].nunique() > 1


def test_a_budget_is_spent_at_the_configs_delta_and_cannot_be_stretched(tmp_path):
    words = ["schemes=[{name: private, base: uniform-forcing, clip: 1, epsilon: 2}]", "rounds=3"]
    strict, loose = (
        read_metrics(run_experiment(textbook(*words, f"privacy_delta={delta}"), tmp_path / str(delta)))
        for delta in (1e-5, 1e-2)
    )
    assert [each["epsilon"].iloc[-1] for each in (strict, loose)] == pytest.approx([2, 2])
    assert loose["mse_measured"].mean() < strict["mse_measured"].mean() / 2
    with pytest.raises(InputError, match="spread its epsilon over 3 rounds"):
        run_experiment(textbook(*words, "rounds=4"), tmp_path / "1e-05", resume=True)


@pytest.mark.parametrize("word", ["radio.downlink_snr_db=9", "schemes=[{name: x, payload: update, clip: 1}]"])
def test_an_app_cannot_have_a_noisy_downlink_or_an_epsilon(word):
    with pytest.raises(InputError, match="Write it as a task"):
        plan_jobs(load_config(ROOT / "examples/flower_app", [word]))


ROWS, LABELS = np.random.default_rng(0).integers(0, 256, (20, 3072), "u1"), np.repeat(np.arange(10), 2)


def write_cifar(folder, form):
    if form == "pictures":
        for number, (row, label) in enumerate(zip(ROWS, LABELS, strict=True)):
            for part in ("train", "test"):
                (file := folder / f"cifar10/{part}/class{label}/{number:02}.png").parent.mkdir(
                    parents=True, exist_ok=True
                )
                Image.fromarray(row.reshape(3, 32, 32).transpose(1, 2, 0)).save(file)
        return
    (batches := folder / f"cifar-10-batches-{form}").mkdir()
    parts = {f"data_batch_{n + 1}": slice(4 * n, 4 * n + 4) for n in range(5)} | {"test_batch": slice(None)}
    for name, rows in parts.items():
        if form == "bin":
            np.c_[LABELS[rows], ROWS[rows]].astype("u1").tofile(batches / f"{name}.bin")
        else:
            (batches / name).write_bytes(
                pickle.dumps({"data": ROWS[rows], "labels": LABELS[rows].tolist()}, 4)
            )


@pytest.mark.parametrize("form", ["py", "bin", "pictures"])
def test_cifar_is_read_alike_from_each_form(tmp_path, form):
    write_cifar(tmp_path, form)
    for is_train in (True, False):
        np.testing.assert_equal(load_cifar(tmp_path, is_train), (ROWS, LABELS))


def test_a_cifar_batch_that_would_run_code_is_refused(tmp_path):
    write_cifar(tmp_path, "py")
    (tmp_path / "cifar-10-batches-py/test_batch").write_bytes(pickle.dumps(print))
    with pytest.raises(InputError, match=r"test_batch: .*builtins.print"):
        load_cifar(tmp_path, False)


@pytest.mark.parametrize(
    ("architecture", "entries"), [("linear", 30_730), ("mlp", 184_990), ("cnn", 136_874)]
)
def test_each_architecture_learns_cifar_samples_by_heart(tmp_path, architecture, entries):
    write_cifar(tmp_path, "bin")
    sizes = "devices: 2, samples_per_device: 10, learning_rate: 0.1"
    group = f"{{task: cifar10, architecture: {architecture}, {sizes}}}"
    last = train(textbook(f"groups={{c: {group}}}", f"data_dir={tmp_path}", "rounds=80")).rows[-1]
    assert (last["downlink_scalars"], last["test_accuracy"]) == (entries, 1)


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
def test_data_in_float64_trains(tmp_path, precision):
    def task():
        inputs = np.random.default_rng(0).normal(size=(60, 4))
        samples = list(zip(inputs, inputs.sum(axis=1, keepdims=True), strict=True))
        return Task(
            lambda: torch.nn.Linear(4, 1).to(precision), samples, samples, torch.nn.functional.mse_loss
        )

    config = {"rounds": 30, "schemes": ["error-free"], "groups": {"g": {"task": task, "learning_rate": 0.2}}}
    assert read_metrics(run_experiment(config, tmp_path))["test_loss"].iloc[-1] < 1e-4
