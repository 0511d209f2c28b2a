"""A running total, such as the privacy loss, is never averaged over rounds or trials."""

from dataclasses import replace

import numpy as np
import pytest

from flower_ota import read_metrics, run_experiment
from flower_ota.report.latex import latex_table
from flower_ota.results.reading import read_results
from flower_ota.results.summary import final_summary
from flower_ota.strategies.columns import COLUMNS
from tests.flower_ota.made_up import (
    cells_in,
    closing_cells,
    latex_rows,
    made_up_folder,
    plotted,
    report_cells,
)

POWER = "radio.max_power_dbm"
TITLE = "Privacy loss ε at the end"


def growing(job, number, group):
    """The middle trial loses most: 4 a round at 0 dBm, and 8 a round at 1 dBm."""
    total = float(number * (1, 4, 2)[job.trial] * (1 + job.point[POWER]))
    return {"epsilon": total, "gain": total}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = made_up_folder(tmp_path_factory.mktemp("totals"), growing, trials=3, sweep={POWER: [0, 1]})
    return read_results(folder)


def test_a_run_that_spends_its_budget_shows_the_budget_everywhere(cli, tmp_path):
    scheme = "schemes=[{name: uniform-forcing, clip: 0.2, epsilon: 6}]"
    (tmp_path / "private.yaml").write_text("channel: {model: awgn}\ngroups: {a: {task: wine, devices: 4}}")
    shown = cli("run", "private.yaml", scheme, "rounds=8", "trials=2", "--workers", 1, "--out", "out").stdout
    out = tmp_path / "out"
    assert read_metrics(out)["epsilon"].mean() < 5
    assert float(*cells_in(out / "summary.csv", "epsilon")) == pytest.approx(6, rel=1e-4)
    assert " 6.00" in shown
    assert report_cells(out, "Final results", TITLE) == ["6.00"]
    cli("table", out, "--out", "table.tex")
    assert "6.00" in latex_rows((tmp_path / "table.tex").read_text())[0]


def test_tables_have_the_last_value_of_the_worst_trial(results):
    summary = final_summary(results)
    assert summary["epsilon"].tolist() == [12, 24]
    assert summary["gain"].tolist() == pytest.approx([14 / 3, 28 / 3])
    assert closing_cells(results.path, TITLE) == ["12.0", "24.0"]
    assert latex_rows(latex_table(results, columns=["epsilon"], across=POWER)) == [["level3", "12.0", "24.0"]]


@pytest.mark.parametrize(
    ("y", "x", "points"),
    [
        ("epsilon", POWER, [[0, 12], [1, 24]]),
        ("epsilon", "round", [[1, 4], [2, 8], [3, 12]]),
        ("epsilon", "trial", [[0, 3], [1, 12], [2, 6]]),
        ("epsilon", "air_seconds", [[0.001, 4], [0.002, 8], [0.003, 12]]),
        ("test_loss", "epsilon", [[4, 1], [8, 1], [12, 1]]),
        ("gain", POWER, [[0, 14 / 3], [1, 28 / 3]]),
    ],
)
def test_a_plot_has_the_worst_trial_on_either_axis(results, y, x, points):
    np.testing.assert_allclose(plotted(results, y, x)[0].lines[0].get_xydata(), points)


def test_the_declaration_decides_and_not_the_name(results, monkeypatch):
    monkeypatch.setitem(COLUMNS, "energy_joules", COLUMNS["epsilon"])
    monkeypatch.setitem(COLUMNS, "epsilon", COLUMNS["gain"])
    swapped = replace(results, metrics=results.metrics.assign(energy_joules=results.metrics["epsilon"]))
    summary = final_summary(swapped)
    drawn = plotted(swapped, "energy_joules", POWER)[0].lines[0].get_ydata()
    assert summary["energy_joules"].tolist() == list(drawn) == [12, 24]
    assert summary["epsilon"].tolist() == pytest.approx([14 / 3, 28 / 3])


def test_a_last_round_without_the_total_keeps_the_one_before(tmp_path):
    def cells(job, number, group):
        return {"epsilon": 2.5 * number} if number < 3 else {"status": "no-uploads"}

    results = read_results(made_up_folder(tmp_path, cells))
    assert closing_cells(tmp_path, TITLE) == ["5.00"]
    assert plotted(results, "epsilon", "trial")[0].lines[0].get_ydata().tolist() == [5]


def test_an_infinite_total_is_shown_in_a_table_and_named_by_a_plot(tmp_path, caplog):
    def cells(job, number, group):
        return {"epsilon": np.inf if (number, job.trial) == (3, 1) else float(number)}

    results = read_results(made_up_folder(tmp_path, cells, trials=2))
    assert closing_cells(tmp_path, TITLE) == ["inf"]
    (axes,) = plotted(results, "epsilon")
    assert axes.get_yscale() == "linear"
    assert axes.lines[0].get_ydata().tolist() == [1, 2]
    assert "1 of the points of epsilon against round are infinite" in caplog.text


def test_a_run_without_privacy_gets_no_such_column(tmp_path, no_report):
    config = {"rounds": 1, "schemes": ["error-free"], "groups": {"a": {"task": "wine"}}}
    assert "varepsilon" not in latex_table(read_results(run_experiment(config, tmp_path, workers=1)))
