"""What the jobs of a trial share of their set-up, and what a user is told about the shadowing."""

from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest

from flower_ota import AirComp, load_config, run_experiment
from flower_ota.channel.models import shadowing
from flower_ota.config.jobs import plan_jobs
from flower_ota.experiment import radio_checks
from flower_ota.experiment.driver import Driver
from flower_ota.experiment.runners import InlineRunner, ParallelRunner
from flower_ota.experiment.worker import Segment
from flower_ota.results.folder import ResultsFolder
from flower_ota.training.setup import Setup
from flower_ota.training.state import JobState
from flower_ota.training.workspace import Workspace


def experiment(*overrides, devices=6, **keys):
    config = {
        "rounds": 1,
        "network": {"aps": 4, "ap_antennas": 1, "bs_antennas": 2},
        "schemes": ["level3-no-tco", "cellular-no-tco"],
        "groups": {"a": {"task": "gaussian", "devices": devices, "entries": 8}},
    }
    return load_config(config | keys, list(overrides))


def test_a_trial_takes_one_root_for_its_check_its_schemes_and_its_sweep(tmp_path, monkeypatch, caplog):
    roots = []
    psd_root = shadowing.psd_root
    monkeypatch.setattr(shadowing, "psd_root", lambda matrix: roots.append(caplog.text) or psd_root(matrix))
    monkeypatch.setattr(radio_checks, "_MANY_SHADOWED_DEVICES", 6)
    run_experiment(experiment(trials=2, sweep={"network.aps": [4, 9]}), tmp_path, workers=1)
    assert len(roots) == 2
    assert roots[0].count("Set it to field") == caplog.text.count("Set it to field") == 1


def test_a_workers_process_starts_with_the_root_of_the_check():
    job = plan_jobs(experiment())[0]
    workspace = Workspace()
    assert Setup(job, workspace).scenario.fading
    # With a root of zeros, a job that uses it has no shadowing.
    cache = workspace.channels.shadowing
    cache.root = replace(cache.root, matrix=np.zeros((6, 6)))
    runner = ParallelRunner(workspace)
    try:
        [row] = runner.submit(job, JobState(), 10).result().state.rows
    finally:
        runner.close()
    unshadowed = plan_jobs(experiment("network.propagation.shadowing_db=0"))[0]
    [expected] = InlineRunner(Workspace()).advance(unshadowed, JobState(), 10).state.rows
    assert row["mse_predicted"] == expected["mse_predicted"]


def test_a_job_with_own_code_hands_its_root_back(tmp_path):
    file = tmp_path / "own.py"
    file.write_text("def power(problem):\n    return problem.max_power**0.5\n")
    job = plan_jobs(experiment(schemes=[{"name": "level3", "solver": f"{file}:power"}]))[0]
    workspace = Workspace()
    runner = InlineRunner(workspace)
    try:
        assert runner.advance(job, JobState(), 10).state
    finally:
        runner.close()
    assert workspace.channels.shadowing.root.matrix.shape == (6, 6)


class _Recorder:
    def __init__(self):
        self.trials = []

    def submit(self, job, state, seconds):
        self.trials.append(job.trial)
        future = Future()
        future.set_result(Segment(replace(state, rounds_done=1)))
        return future

    def close(self):
        pass


def test_each_worker_keeps_to_its_own_trial_of_a_crowd(tmp_path):
    folder = ResultsFolder(tmp_path, experiment(devices=500, trials=2))
    runners = [_Recorder(), _Recorder()]
    with folder.writing(False):
        Driver(folder, "local").run(runners)
    assert [runner.trials for runner in runners] == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    ("channel", "propagation", "told"),
    [
        ("rayleigh", {}, "Set it to field"),
        ("rician", {"shadowing_db": 0}, "Set it to field"),
        ("rayleigh", {"shadowing_method": "field"}, None),
        ("rayleigh", {"shadowing_db": 0}, None),
        ("rayleigh", {"decorrelation_m": 200}, None),
        ("iid", {}, None),
        ("iid", {"shadowing_method": "field"}, "no effect"),
        ("rayleigh", {"shadowing_method": "field", "shadowing_db": 0}, "no effect"),
    ],
)
def test_a_script_is_told_about_the_shadowing_method(channel, propagation, told, monkeypatch, caplog):
    monkeypatch.setattr(radio_checks, "_MANY_SHADOWED_DEVICES", 6)
    AirComp("level3-crowd", [6], {"propagation": propagation}, channel=channel)
    lines = [line for line in caplog.messages if line.startswith("network.propagation.shadowing_method")]
    assert [told in line for line in lines] == ([True] if told else [])
