"""A finished run is never lost to its report."""

import json
from pathlib import Path

import pytest

from flower_ota import preset, run_experiment
from flower_ota.report.style import scheme_styles
from tests.flower_ota.made_up import CONFIG, cells_in, made_up_folder


@pytest.fixture
def run(cli, caplog):
    def run(*words):
        Path("config.yaml").write_text(json.dumps(CONFIG))
        result = cli("run", "config.yaml", *words, "--workers", 1, "--out", "out")
        caplog.clear()
        return result

    return run


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_a_scheme_with_a_list_among_its_keys_gets_its_report(tmp_path):
    groups = {"a": {"task": "wine", "devices": 3}, "b": {"task": "wine", "devices": 3}}
    schemes = [{"name": "some", "base": "level3", "participants": [1, 2]}]
    run_experiment(CONFIG | {"groups": groups, "schemes": schemes}, tmp_path, workers=1)
    assert cells_in(tmp_path / "summary.csv", "devices") == ["1", "2"]
    assert "Learning curves" in (tmp_path / "report.html").read_text()


def test_only_the_first_scheme_that_is_a_preset_gets_its_look():
    styles = scheme_styles({"first": preset("cellular"), "second": preset("cellular")})
    assert styles["first"] == scheme_styles({"cellular": preset("cellular")})["cellular"] != styles["second"]


@pytest.mark.parametrize(
    "error", [ZeroDivisionError("no ink"), MemoryError("no ink"), OSError(28, "no ink")], ids=repr
)
def test_a_report_that_fails_leaves_the_tables_and_one_message(run, monkeypatch, error):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", raising(error))
    result = run()
    assert result.exit_code == 0
    assert "level3" in result.stdout
    assert "report.html" not in result.stdout
    assert "Traceback" not in result.output
    for words in ("The report could not be made", "no ink", "flower-ota report '"):
        assert words in result.stderr
    assert cells_in(Path("out/summary.csv"), "round") == ["3"]
    assert json.loads(Path("out/run.json").read_text())["status"] == "complete"


def test_an_earlier_report_does_not_outlive_a_resume_and_neither_does_a_traceback(run, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    assert "report.html" in run().stdout
    with monkeypatch.context() as patch:
        patch.setattr("flower_ota.report.page.write_report", raising(KeyError("lost")))
        assert "one trial of 4 rounds" in run("rounds=4", "--resume").stdout
    assert "KeyError: 'lost'" in Path("out/report-error.txt").read_text()
    assert not Path("out/report.html").exists()
    assert not Path("out/summary.csv").exists()
    assert "report.html" in run("rounds=4", "--resume").stdout
    assert not Path("out/report-error.txt").exists()


def test_the_report_command_fails_with_one_message(cli, tmp_path, monkeypatch):
    folder = made_up_folder(tmp_path / "out", lambda *_: {})
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", raising(TypeError("no ink")))
    result = cli("report", folder)
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: The report could not be made (TypeError: no ink).")


def test_a_closing_table_that_fails_says_where_the_results_are(run, no_report, monkeypatch):
    monkeypatch.setattr("flower_ota.report.console.closing_lines", raising(TypeError("no ink")))
    result = run()
    assert result.exit_code == 1
    assert f"finished results in {Path('out').resolve()} could not be made" in result.stderr
