"""Memories and rows, through segments, checkpoints and a resume."""

import shutil

import numpy as np
import pytest

from flower_ota import InputError, JobsFailedError, load_config, read_metrics, run_experiment
from flower_ota.results.checkpoint import Checkpoint
from flower_ota.training.state import JobState
from tests.helpers import ROOT
from tests.own_code import APP, REMEMBERING_SOLVER, config, write

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(out, rounds, workers=1, **keys):
    return run_experiment(config(rounds=rounds, **keys), out, workers=workers, resume=True)


@pytest.mark.parametrize("workers", [1, 2])
def test_each_device_keeps_its_own_state_through_a_resume(workers):
    write({"app.py": APP.format(top="", step="visits(context)")})
    keys = {"groups": {"g": {"client_app": "app.py:app", "model": "app.py:net", "devices": 3}}, "trials": 2}
    run("out", 2, workers, **keys)
    assert read_metrics(run("out", 4, workers, **keys))["test_loss"].tolist() == [1, 3, 6, 10] * 2


def test_a_designs_memory_and_random_draws_last_through_a_resume():
    write({"rule.py": REMEMBERING_SOLVER})
    keys = {"schemes": [{"name": "mine", "solver": "rule.py:rule"}], "checkpoint_seconds": 0}
    run("parts", 2, **keys)
    parts, whole = run("parts", 5, **keys), run("whole", 5, **keys | {"checkpoint_seconds": 100})
    assert (parts / "metrics.csv").read_bytes() == (whole / "metrics.csv").read_bytes()
    assert np.load(next(parts.glob("checkpoints/*.npz")))["server/design/calls"] == 5


def test_a_failed_round_leaves_the_stored_memory_as_it_was(tmp_path):
    failing = (
        "    assert problem.memory['calls'] < 3 or not __import__('os').path.exists('broken')\n    return"
    )
    write({"rule.py": REMEMBERING_SOLVER.replace("    return", failing), "broken": ""})
    keys = {"schemes": [{"name": "mine", "solver": "rule.py:rule"}], "checkpoint_seconds": 1e-9}
    with pytest.raises(JobsFailedError):
        run("parts", 4, **keys)
    (tmp_path / "broken").unlink()
    assert read_metrics(run("parts", 4, **keys)).equals(read_metrics(run("whole", 4, **keys)))


def test_a_memory_that_no_checkpoint_can_hold_is_refused():
    write({"rule.py": "def rule(p):\n    p.memory['all'] = {}\n    return p.max_power ** 0.5"})
    with pytest.raises(InputError, match=r"keeps dict in problem.memory\['all'\]"):
        run("out", 1, schemes=[{"name": "mine", "solver": "rule.py:rule"}])


def state_at(server_round):
    memory = {"a/b": np.full(2, server_round)}
    return JobState(
        server_round, [{"w": np.ones(3)}], [{"round": server_round}], {"design": memory}, {7: memory}
    )


def test_a_checkpoint_writes_no_more_in_a_late_round_than_in_an_early_one(tmp_path):
    checkpoint, sizes = Checkpoint(tmp_path / "job.npz"), {}
    for server_round in range(1, 301):
        checkpoint.save(state_at(server_round))
        sizes[server_round] = (tmp_path / "job.npz").stat().st_size
        if server_round == 100:
            rows, before = (tmp_path / "job.jsonl").read_bytes(), (tmp_path / "job.jsonl").stat().st_ino
    assert abs(sizes[300] - sizes[100]) < 8
    assert (tmp_path / "job.jsonl").read_bytes().startswith(rows)
    assert (tmp_path / "job.jsonl").stat().st_ino == before
    assert checkpoint.rows() == [{"round": number} for number in range(1, 301)]
    np.testing.assert_equal(vars(checkpoint.load()), vars(state_at(300)) | {"rows": []})


def test_rows_from_a_save_that_was_cut_short_or_repeated_count_once(tmp_path):
    checkpoint, rows = Checkpoint(tmp_path / "job.npz"), tmp_path / "job.jsonl"
    checkpoint.save(state_at(1))
    rows.write_bytes(rows.read_bytes() + b'{"round": 2}\n{"rou')
    assert checkpoint.rows() == [{"round": 1}]
    checkpoint.save(state_at(2))
    checkpoint.save(state_at(2))
    assert checkpoint.rows() == [{"round": 1}, {"round": 2}]
    rows.write_bytes(rows.read_bytes().replace(b"2", b"3"))
    with pytest.raises(InputError, match=r"job\.jsonl: this checkpoint is damaged"):
        checkpoint.rows()


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_folder_of_each_format_reports_resumes_and_extends(tmp_path, version):
    stored = shutil.copytree(ROOT / f"tests/flower_ota/format-{version}", tmp_path / "stored")
    before, table = read_metrics(stored), (stored / "metrics.csv").read_bytes()
    (stored / "metrics.csv").unlink()
    assert (run_experiment(stored, stored, resume=True) / "metrics.csv").read_bytes() == table
    after = read_metrics(
        run_experiment(load_config(stored, ["rounds=4", "trials=2"]), stored, workers=1, resume=True)
    )
    fresh = read_metrics(run_experiment(load_config(stored), tmp_path / "fresh", workers=1))
    assert before["round"].tolist() == [1, 2] and after[before.columns][:2].equals(before)
    np.testing.assert_allclose(after["test_loss"], fresh["test_loss"], rtol=1e-4)
