"""A run notices when an app's own generator keeps its schemes from being paired."""

from pathlib import Path

import pytest

from flower_ota import run_experiment
from flower_ota.results.folder import read_status
from tests.own_code import config
from tests.small_apps import run_app, write_small_app

TWO = {"schemes": ["error-free", "level3"], "rounds": 1}
FEW = {"name": "few", "receiver": "error-free", "participants": 2, "scheduler": "random"}


@pytest.fixture(autouse=True)
def here(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def stepping_by(draw):
    return f"FIRST = [np.ones(30, 'f')]\nstep = lambda arrays, k, number: [arrays[0] + 0.01 * {draw}]"


OWN_GENERATOR = stepping_by("np.random.default_rng().normal(size=30)")


def unpaired():
    return read_status(Path("out")).get("unpaired_groups", [])


def test_the_terminal_and_the_report_say_so_and_do_not_call_the_ratio_paired(caplog):
    run_app(OWN_GENERATOR, "score = lambda arrays, number: {'accuracy': 0.5}", **TWO, trials=2)
    report = Path("out/report.html").read_text()
    assert caplog.text.count("groups.app: the differences between schemes are not paired") == 1
    assert "the differences between schemes are not paired" in report
    assert "Ranking by air time" in report
    assert "paired by trial" not in report


@pytest.mark.usefixtures("no_report")
def test_a_first_model_from_the_servers_own_generator_is_noticed():
    run_app("FIRST = [np.random.default_rng().normal(size=30)]", **TWO)
    assert unpaired() == ["app"]


@pytest.mark.usefixtures("no_report")
def test_a_client_app_alone_is_compared_with_a_job_from_before_a_resume():
    write_small_app(OWN_GENERATOR, "model = lambda: FIRST")
    group = {"client_app": "app/one_file.py:client", "model": "app/one_file.py:model", "devices": 2}
    experiment = config(**TWO, groups={"mine": group}, save_models=False)
    run_experiment(experiment, "out", workers=1)
    Path("out/run.json").unlink()
    for file in Path("out/checkpoints").glob("1-*"):
        file.unlink()
    run_experiment(experiment, "out", workers=1, resume=True)
    assert unpaired() == ["mine"]


@pytest.mark.usefixtures("no_report")
def test_the_global_generators_pair_the_jobs_whoever_takes_part_and_whatever_is_swept(caplog):
    lines = stepping_by("np.random.default_rng(np.random.randint(2**31)).normal(size=30)")
    sweep = {"groups.app.devices": [3, 4]}
    run_app(lines, schemes=["level3", FEW], rounds=2, trials=2, sweep=sweep, group={"dropout": 0.2})
    assert unpaired() == []
    assert "paired" not in caplog.text


@pytest.mark.usefixtures("no_report")
def test_rounding_is_not_taken_for_another_generator():
    run_app(stepping_by("noise(k, 30) * (1 + 1e-6 * np.random.default_rng().normal(size=30))"), **TWO)
    assert unpaired() == []
