"""The spread, the bold results and the marks for failed trials in `flower-ota table`."""

import math

import pytest

from flower_ota.report.latex import latex_table
from flower_ota.results.reading import read_results
from tests.flower_ota.made_up import closing_cells, latex_rows, made_up_folder

SCHEMES = ["error-free", "level3", "level2", "level1"]


def rows_of(folder, **options):
    return latex_rows(latex_table(read_results(folder), **options))


def test_the_spread_is_the_chosen_one(cli, tmp_path):
    folder = made_up_folder(
        tmp_path / "out", lambda job, *_: {"test_loss": [1.0, 2.0, 6.0][job.trial]}, trials=3
    )
    expected = {
        "ci": (r"3.00 $\pm$ 6.6", "95% confidence interval"),
        "std": (r"3.00 $\pm$ 2.6", "one standard deviation"),
        "range": ("3.00 {[}1.00, 6.00]", "[lowest, highest]"),
        "none": ("3.00", "the mean over the trials."),
    }
    for spread, (cell, comment) in expected.items():
        cli("table", folder, "--columns", "test_loss", "--spread", spread, "--out", "a.tex")
        text = (tmp_path / "a.tex").read_text()
        assert latex_rows(text) == [["level3", cell]]
        assert comment in text.splitlines()[0]
    assert "Did you mean 'std'" in cli("table", folder, "--spread", "sd", "--out", "a.tex").stderr


def test_the_best_scheme_with_a_radio_is_bold_in_each_column_and_ties_are_too(cli, tmp_path):
    def cells(job, number, group):
        columns = ("test_accuracy", "test_loss", "gain", "mse_measured", "own_x")
        values = {
            "error-free": (0.99, 0.1, 1.0, 0.0, 1.0),
            "level3": (0.9001, 0.5, 1.2, 0.1, 2.0),
            "level2": (0.9002, 0.4, 0.9, 0.1, 3.0),
            "level1": (0.5, 0.6, 0.5, 0.01, 4.0),
        }
        return dict(zip(columns, values[job.scheme_name], strict=True))

    folder = made_up_folder(tmp_path / "out", cells, schemes=SCHEMES)
    columns = "test_accuracy,test_loss,gain,mse_measured,own_x"
    result = cli("table", folder, "--columns", columns, "--bold-best", "--out", "a.tex")
    assert latex_rows((tmp_path / "a.tex").read_text()) == [
        ["error-free", "99.0", "0.100", "1.000", "", "1"],
        ["level3", r"\textbf{90.0}", "0.500", "1.200", "$-$10.0", "2"],
        ["level2", r"\textbf{90.0}", r"\textbf{0.400}", r"\textbf{0.900}", "$-$10.0", "3"],
        ["level1", "50.0", "0.600", "0.500", r"\textbf{\boldmath$-$20.0}", "4"],
    ]
    assert "nothing is bold in own_x" in result.stderr
    assert "textbf" not in str(rows_of(folder, schemes=["error-free", "level1"], bold_best=True))


def test_each_sweep_point_has_its_own_best(tmp_path):
    def cells(job, number, group):
        return {"test_accuracy": 0.6 if job.scheme_name == "level2" else job.point["seed"] / 10}

    made_up_folder(tmp_path, cells, schemes=["level3", "level2"], sweep={"seed": [5, 7]})
    assert rows_of(tmp_path, across="seed", bold_best=True) == [
        ["level3", "50.0", r"\textbf{70.0}"],
        ["level2", r"\textbf{60.0}", "60.0"],
    ]


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """One of level3's two trials diverges, one of level2's explodes, and both of level1's diverge."""

    def cells(job, number, group):
        losses = {"level3": [1, math.inf], "level2": [1, 50], "level1": [math.inf] * 2}[job.scheme_name]
        accuracy = 0.9 if job.scheme_name == "level3" else 0.5
        return {"test_loss": losses[job.trial] if number == 3 else 1, "test_accuracy": accuracy}

    return made_up_folder(tmp_path_factory.mktemp("troubled"), cells, schemes=SCHEMES[1:], trials=2)


@pytest.mark.parametrize("across", [None, "group"])
@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("test_accuracy", ["90.0 (1 diverged)", "50.0 (1 exploded)", "diverged"]),
        ("gain", ["1.000 (1 diverged)", "1.000 (1 exploded)", "1.000 (2 diverged)"]),
        ("air_seconds", ["0.001 (1 diverged)", "0.001 (1 exploded)", "0.001 (2 diverged)"]),
    ],
)
def test_failed_trials_are_marked_whichever_column_is_shown(troubled, column, cells, across):
    assert [row[1] for row in rows_of(troubled, columns=[column], spread="none", across=across)] == cells


def test_a_scheme_with_a_diverged_trial_is_never_bold(troubled):
    rows = rows_of(troubled, columns=["test_accuracy"], spread="none", bold_best=True)
    assert [row[1] for row in rows] == ["90.0 (1 diverged)", r"\textbf{50.0} (1 exploded)", "diverged"]


def test_a_recorded_column_is_a_mean_over_the_rounds_that_have_it(tmp_path):
    made_up_folder(tmp_path, lambda job, number, group: {"own_queue": number} if number < 3 else {})
    assert rows_of(tmp_path, columns=["own_queue"]) == [["level3", "1.5"]]
    assert closing_cells(tmp_path, "Queue") == ["1.5"]


@pytest.mark.parametrize(
    ("trials", "has_interval", "has_range"), [(1, False, False), (3, False, True), (5, True, False)]
)
def test_the_comment_names_only_the_spread_that_is_shown(tmp_path, trials, has_interval, has_range):
    folder = made_up_folder(tmp_path / "out", lambda job, *_: {"test_loss": 1.0 + job.trial}, trials=trials)
    comment = latex_table(read_results(folder)).splitlines()[0]
    assert ("confidence interval" in comment) == has_interval
    assert ("[lowest, highest]" in comment) == has_range


def test_a_total_of_the_clock_is_refused_with_the_place_where_it_stands(cli, tmp_path):
    folder = made_up_folder(tmp_path / "out", lambda *_: {"round_seconds": 1.0})
    assert (
        "ranking.csv has it" in cli("table", folder, "--columns", "elapsed_seconds", "--out", "a.tex").stderr
    )
