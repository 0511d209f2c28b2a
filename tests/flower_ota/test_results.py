import csv
import json

import numpy as np
import pytest

import flower_ota
from flower_ota import InputError, JobsFailedError, load_config, read_metrics, run_experiment
from flower_ota.results.folder import ResultsFolder, new_folder_name
from tests.helpers import ROOT, SMALL, small

pytestmark = pytest.mark.usefixtures("no_report")


def run(folder, *overrides, **options):
    """Return the bytes of metrics.csv."""
    return (
        run_experiment(small(*overrides), folder, **{"workers": 1} | options) / "metrics.csv"
    ).read_bytes()


def test_a_seed_gives_the_same_metrics_twice_and_the_resolved_config_reruns_it(tmp_path):
    first = run(tmp_path / "a")
    again = run_experiment(load_config(tmp_path / "a/config.yaml"), tmp_path / "b", workers=1)
    assert (again / "metrics.csv").read_bytes() == first != run(tmp_path / "c", "seed=1")


def test_trials_differ_in_their_data_models_and_channels(tmp_path):
    run(tmp_path, "trials=3", "rounds=1", "schemes=level3")
    first = read_metrics(tmp_path).groupby("group")[["signal_power", "mse_predicted", "test_loss"]]
    assert (first.nunique() == 3).all(axis=None)


def test_the_worker_count_changes_nothing(tmp_path):
    assert run(tmp_path / "one", "trials=2") == run(tmp_path / "two", "trials=2", workers=2)


def test_the_folder_holds_what_the_format_promises(tmp_path):
    run(tmp_path, "rounds=3", "sweep.radio.max_power_dbm=[0,10]")
    metrics, status = read_metrics(tmp_path), json.loads((tmp_path / "run.json").read_text())
    assert len(metrics) == 4 * 2 * 3 * 3
    assert not metrics.duplicated(["scheme", "radio.max_power_dbm", "trial", "round", "group"]).any()
    assert set(metrics.dropna(subset="test_accuracy")["round"]) == {2, 3}
    assert metrics[["mse_predicted", "mse_measured", "signal_power"]].notna().all(axis=None)
    assert (status["format_version"], status["status"], status["rounds_done"]) == (2, "complete", 7 * 3)
    assert len(list(tmp_path.glob("models/*/*.npz"))) == 4 * 2 * 3
    for path in tmp_path.rglob("*.npz"):
        assert all(array.size for array in np.load(path, allow_pickle=False).values())


@pytest.mark.parametrize("save_models", ["true", "false"])
def test_resume_extends_rounds_and_trials(tmp_path, save_models):
    setting = f"save_models={save_models}"
    run(tmp_path / "a", "rounds=3", setting)
    longer = ["rounds=6", "trials=2", setting]
    assert run(tmp_path / "a", *longer, resume=True) == run(tmp_path / "b", *longer)


@pytest.mark.parametrize(
    "change", ["radio.noise_dbm=-90", "rounds=2", "groups.wine.weight=2", "schemes=[level3]"]
)
def test_resume_refuses_another_change_by_name(tmp_path, change):
    before = run(tmp_path)
    with pytest.raises(InputError, match=f"^{change.partition('=')[0]}: "):
        run(tmp_path, change, resume=True)
    assert (tmp_path / "metrics.csv").read_bytes() == before


@pytest.mark.parametrize("resume", [False, True])
def test_a_folder_with_other_files_is_left_alone(tmp_path, resume):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"not empty|no config\.yaml"):
        run(tmp_path, resume=resume)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_two_runs_cannot_write_one_folder(tmp_path):
    with (
        ResultsFolder(tmp_path, small()).writing(resume=False),
        pytest.raises(InputError, match="another run"),
    ):
        run(tmp_path, resume=True)


def test_reuse_copies_equal_jobs_and_gives_the_same_results(tmp_path):
    run(tmp_path / "a")
    progress, other = [], "network.distribution_mode=1"
    reused = run(
        tmp_path / "b", other, reuse=[tmp_path / "a"], on_progress=lambda done, total: progress.append(done)
    )
    assert reused == run(tmp_path / "c", other)
    assert progress[0] > 4


FLAKY = """
import os, pathlib
def rule(problem):
    problem.memory["calls"] = problem.memory.get("calls", 0) + 1  # the trial round makes the first call alone
    if pathlib.Path(__file__).with_name("broken").exists() and problem.memory["calls"] > 1:
        {failure}
    return problem.max_power ** 0.5
"""


@pytest.mark.parametrize(
    ("failure", "workers", "cause"), [("1 / 0", 1, "ZeroDivisionError"), ("os._exit(9)", 2, "worker died")]
)
def test_a_failed_job_loses_no_other_and_resume_tries_it_again(cli, tmp_path, failure, workers, cause):
    (tmp_path / "rule.py").write_text(FLAKY.format(failure=failure))
    (tmp_path / "broken").touch()
    schemes = f"schemes=[{{name: flaky, solver: '{tmp_path}/rule.py:rule'}}, level1, level3]"
    result = cli("run", "quickstart", *SMALL, schemes, "--out", "out", "--workers", workers)
    assert result.exit_code == 1 and cause in result.stderr and "1 of 3 jobs failed" in result.stderr
    assert read_metrics("out").groupby("scheme").size().to_dict() == {"level1": 12, "level3": 12}
    assert json.loads((tmp_path / "out/run.json").read_text())["status"] == "failed"
    if workers == 1:
        with pytest.raises(JobsFailedError):
            run("out", schemes, resume=True)
    (tmp_path / "broken").unlink()
    assert run("out", schemes, resume=True) == run("whole", schemes)


def test_damaged_or_newer_files_are_named(tmp_path):
    run(tmp_path)
    checkpoint = next(tmp_path.glob("checkpoints/*.npz"))
    checkpoint.write_bytes(checkpoint.read_bytes()[:100])
    with pytest.raises(InputError, match=f"{checkpoint.name}: this checkpoint is damaged"):
        run(tmp_path, resume=True)
    (tmp_path / "run.json").write_text('{"format_version": 3}')
    with pytest.raises(InputError, match="Upgrade flower-ota"):
        read_metrics(tmp_path)


def test_names_stay_text_in_a_spreadsheet_and_in_file_names(tmp_path):
    names = ["=1+1", "../../up", "NA", "'quoted", "-3"]
    groups = "groups={" + ", ".join(f'"{name}": {{task: wine}}' for name in names) + "}"
    run(tmp_path / "out", groups, "rounds=1", 'schemes=[{name: "@SUM(A1)/..", base: level1}]')
    with (tmp_path / "out/metrics.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            texts = [row.pop(column) for column in ("scheme", "group", "status")]
            assert not [text for text in texts if text.startswith(("=", "@", "+", "-"))]
            # The other cells are numbers, which may be negative.
            assert np.isfinite([float(cell) for cell in row.values() if cell]).all()
    assert read_metrics(tmp_path / "out")["group"].tolist() == names
    assert len(list(tmp_path.glob("out/models/*/*.npz"))) == 5 and len(list(tmp_path.iterdir())) == 1


def test_the_public_api_is_what_the_docs_promise():
    page = (ROOT / "docs/api.md").read_text()
    for name in flower_ota.__all__:
        assert callable(getattr(flower_ota, name)) and f"`{name}" in page


@pytest.mark.parametrize("config", ["apps/mine", "apps/mine/pyproject.toml", "mine.yaml"])
def test_a_new_folder_is_named_for_its_config_or_app(config, tmp_path):
    assert new_folder_name(config, tmp_path).name.startswith("mine-")
