"""Scores as apps report them: NaN, infinite, or in percent."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flower_ota import read_metrics
from flower_ota.report.latex import latex_table
from flower_ota.report.page import write_report
from flower_ota.report.selection import at_points
from flower_ota.results.reading import read_results
from tests.flower_ota.made_up import (
    USUAL_CELLS,
    cells_in,
    closing_cells,
    latex_rows,
    made_up_folder,
    plotted,
    report_cells,
)
from tests.small_apps import run_app

BOTH = ["error-free", "level3"]
ACCURACY = "Test accuracy (%)"


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def test_an_app_with_a_nan_and_a_percentage_gets_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    metrics = run_app("def score(arrays, number): return {'accuracy': 62.5, 'recall': float('nan')}")
    assert metrics["test_accuracy"].tolist() == [62.5] * 3
    assert cells_in(Path("out/metrics.csv"), "test_recall") == [""] * 3
    assert cells_in(Path("out/summary.csv"), "test_recall") == [""]
    assert report_cells(Path("out"), "Final results", "Test recall") == [""]
    assert report_cells(Path("out"), "Final results", ACCURACY) == ["62.5"]


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("trials", [{0}, {0, 1}], ids=["one trial", "all trials"])
def test_no_number_that_is_not_finite_stops_the_report(tmp_path, value, trials):
    def cells(job, number, group):
        columns = {"test_accuracy", "test_own", "train_own", "epsilon", *USUAL_CELLS}
        columns -= {"status", "test_loss"}
        is_spoiled = job.trial in trials and job.scheme_name == "level3"
        return dict.fromkeys(columns, value if is_spoiled else 0.5)

    write_report([made_up_folder(tmp_path, cells, trials=2, schemes=BOTH)], tmp_path)
    shown = report_cells(tmp_path, "Final results", "Test own")[1]
    if math.isnan(value):
        assert shown == ("0.500 (1 of 2 trials)" if trials == {0} else "")
    else:
        assert shown == str(value)
    assert report_cells(tmp_path, "Final results", ACCURACY)[0] == "50.0 [50.0, 50.0]"


def test_a_mean_over_fewer_trials_says_so_and_has_their_range(tmp_path, no_pictures):
    def cells(job, number, group):
        return {"test_own": [1.0, math.nan, 3.0, math.nan, 5.0][job.trial]}

    write_report([made_up_folder(tmp_path, cells, trials=5)], tmp_path)
    assert closing_cells(tmp_path, "Test own") == ["3.00 [1.00, 5.00] (3 of 5 trials)"]
    assert cells_in(tmp_path / "summary.csv", "trials_with_test_own") == ["3"]
    assert "trials_with_test_loss" not in pd.read_csv(tmp_path / "summary.csv")


def test_a_stored_table_that_spells_out_nan_is_read(tmp_path):
    table = made_up_folder(tmp_path, lambda job, number, group: {"test_own": 100.25 * number}) / "metrics.csv"
    table.write_text(table.read_text().replace("200.5", "nan"))
    np.testing.assert_array_equal(read_metrics(tmp_path)["test_own"], [100.25, np.nan, 300.75])


def learning(scale_of):
    """Return cells in which level3 starts under 1%, and reaches 80.1% a round after error-free."""

    def cells(job, number, group):
        percent = {"error-free": [40, 85, 90], "level3": [0.5, 60, 80.1]}[job.scheme_name][number - 1]
        value = percent if scale_of(job, group) == 100 else round(percent / 100, 4)
        return {"test_accuracy": value, "test_clients_accuracy": value, "train_accuracy": 0.25}

    return cells


@pytest.mark.parametrize("target", [{"target_accuracy": 0.801}, {"target_share": 0.6}], ids=str)
def test_an_accuracy_in_percent_is_shown_and_compared_as_its_fraction_is(tmp_path, no_pictures, target):
    keys = {"schemes": BOTH, "groups": {"a": {"task": "wine"}, "b": {"task": "wine"}}} | target
    plain = made_up_folder(tmp_path / "plain", learning(lambda job, group: 1), **keys)
    mixed = made_up_folder(
        tmp_path / "mixed", learning(lambda job, group: 100 if group == "a" else 1), **keys
    )
    for folder in (plain, mixed):
        write_report([folder], folder)
    for name in ("summary.csv", "costs.csv", "ranking.csv"):
        assert (mixed / name).read_text() == (plain / name).read_text()
    assert cells_in(mixed / "costs.csv", "round")[-1] == ("3" if "target_accuracy" in target else "2")
    assert closing_cells(mixed, ACCURACY) == ["90.0", "90.0", "80.1", "80.1"]
    assert closing_cells(mixed, "Below error-free (points)") == ["", "", "9.9", "9.9"]
    assert report_cells(mixed, "The apps' training metrics", "Train accuracy (%)") == ["25.0"] * 4
    results = read_results(mixed)
    assert latex_table(results) == latex_table(read_results(plain))
    drawn = plotted(results, "test_accuracy", groups=["a"])[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, [0.5, 60, 80.1])
    assert read_metrics(mixed).query("group == 'a'")["test_accuracy"].tolist() == [40, 85, 90, 0.5, 60, 80.1]


def test_the_unit_belongs_to_the_code_and_holds_for_a_point_that_learns_nothing(tmp_path):
    def cells(job, number, group):
        return {"test_accuracy": {"good": 75.0, "bad": 0.75, "other": 0.75}[job.point["case"]]}

    cases = {"good": {}, "bad": {"seed": 1}, "other": {"groups": {"wine": {"task": "digits"}}}}
    results = read_results(made_up_folder(tmp_path, cells, cases=cases))
    assert results.metrics.query("round == 3")["test_accuracy"].tolist() == [0.75, 0.0075, 0.75]
    assert latex_rows(latex_table(at_points(results, ["case=bad"]), columns=["test_accuracy"]))[0][1] == "0.8"


def test_a_perfect_score_that_was_rounded_up_is_still_a_fraction(tmp_path):
    made_up_folder(tmp_path, lambda *_: {"test_accuracy": 1.0000001})
    assert closing_cells(tmp_path, ACCURACY) == ["100.0"]
