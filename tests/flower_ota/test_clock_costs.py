"""Elapsed time and total energy in the report and in `plot`, on made-up rounds with known sums."""

import math

import numpy as np
import pandas as pd
import pytest

from flower_ota import InputError
from flower_ota.report.page import write_report
from flower_ota.results.ranking import COSTS, cost_of_targets, ranking, trial_costs
from flower_ota.results.reading import read_results
from flower_ota.results.spending import target_costs
from tests.flower_ota.made_up import cells_in, made_up_folder, plotted, report_cells

NAN = math.nan
GROUPS = {"a": {"task": "wine", "devices": 2}, "b": {"task": "wine", "devices": 2}}
# Group a reaches the target in round 2. Group b passes it halfway between rounds 2 and 3.
TARGET = 0.5
ACCURACY = {"a": [0.25, 0.5, 0.75], "b": [0.125, 0.25, 0.75]}
# For each scheme: the air time of groups a and b, what each radiates, the downlink's time, and the wait.
SCHEMES = {
    "error-free": ({"a": NAN, "b": NAN}, NAN, 1, 5),
    "level3": ({"a": 1, "b": 2}, 1, 5, 5),
    "digital": ({"a": 4, "b": 3}, 5, 1, 3),
}
COMPUTE_JOULES = {"a": 10, "b": 20}


def without_clock(job, number, group):
    air, radiated, _, _ = SCHEMES[job.scheme_name]
    cells = {"test_accuracy": ACCURACY[group][number - 1], "air_seconds": air[group]}
    reports = {"a": 7, "b": 9}[group] if job.scheme.has_radio else NAN
    return cells | {"energy_joules": radiated, "feedback_scalars": 3, "side_channel_uses": reports}


def with_clock(job, number, group):
    _, _, downlink, wait = SCHEMES[job.scheme_name]
    return without_clock(job, number, group) | {
        "round_seconds": {"error-free": 6, "level3": 12, "digital": 8}[job.scheme_name],
        "downlink_seconds": downlink,
        "compute_seconds": wait,
        "compute_joules": COMPUTE_JOULES[group],
        "staleness": 0.5,
    }


def folder_of(path, cells_of, **keys):
    usual = {"groups": GROUPS, "schemes": list(SCHEMES), "target_accuracy": TARGET}
    return made_up_folder(path, cells_of, **usual | keys)


@pytest.fixture(scope="module")
def timed(tmp_path_factory):
    folder = folder_of(tmp_path_factory.mktemp("timed"), with_clock)
    write_report([folder], folder)
    return folder


def test_costs_have_the_whole_rounds_time_and_the_groups_own_energy(timed):
    costs = pd.read_csv(timed / "costs.csv").set_index(["scheme", "group"])
    columns = ["round", "air_seconds", "energy_joules", "elapsed_seconds", "total_joules"]
    assert costs.loc[("level3", "a"), columns].tolist() == [2, 4, 2, 24, 22]
    assert costs.loc[("digital", "b"), columns].tolist() == [3, 12, 15, 24, 75]
    np.testing.assert_equal(costs.loc[("error-free", "b"), columns].tolist(), [3, NAN, NAN, 18, 60])


def test_the_ranking_keeps_its_order_and_each_ratio_has_its_own_best_scheme(timed):
    table = pd.read_csv(timed / "ranking.csv")
    assert list(table)[:11] == [
        *("scheme", "trials", "reached", "round", "air_seconds", "energy_joules"),
        *("side_channel_scalars", "downlink_scalars", "ratio", "ratio_low", "ratio_high"),
    ]
    assert table["scheme"].tolist() == ["level3", "digital", "error-free"]
    expected = {
        "air_seconds": [5, 10, NAN],
        "ratio": [1, 2, NAN],
        "elapsed_seconds": [30, 20, 15],
        "elapsed_ratio": [2, 4 / 3, 1],
        "compute_joules": [75, 75, 75],
        "total_joules": [80, 100, 75],
        "energy_ratio": [80 / 75, 100 / 75, 1],
        "feedback_scalars": [15, 15, 15],
    }
    for column, values in expected.items():
        np.testing.assert_allclose(table[column], values, rtol=1e-5, err_msg=column)


def test_the_page_ranks_by_each_cost_and_splits_a_round(timed):
    assert report_cells(timed, "Ranking by air time", "Scheme") == ["level3", "digital"]
    assert report_cells(timed, "Ranking by elapsed time", "Scheme") == ["error-free", "digital", "level3"]
    assert report_cells(timed, "Ranking by total energy", "Total energy (J)") == ["75", "80", "100"]
    expected = {
        "Downlink time (s)": ["1", "5", "1"],
        "Wait for the devices (s)": ["5", "5", "3"],
        "Air time (s)": ["", "2", "4"],
        "Duration of a round (s)": ["6", "12", "8"],
        "Total energy (J)": ["30", "32", "40"],
        "Staleness (rounds)": ["0.5"] * 3,
    }
    for title, cells in expected.items():
        assert report_cells(timed, "A round's duration and total energy", title) == cells
    assert report_cells(timed, "A round's cost", "Side channel (symbols)") == ["", "9", "9"]
    assert report_cells(timed, "A round's cost", "Feedback (real numbers)") == ["6"] * 3
    assert {"elapsed-time", "total-energy"} <= {path.stem for path in timed.glob("figures/*.png")}


@pytest.mark.parametrize(
    ("x", "in_a_round", "label"),
    [
        ("elapsed_seconds", 12, "Elapsed time (s)"),
        ("round_seconds", 12, "Elapsed time (s)"),
        ("compute_seconds", 5, "Wait for the devices (s)"),
        ("downlink_seconds", 5, "Downlink time (s)"),
        ("total_joules", 11, "Total energy (J)"),
        ("compute_joules", 10, "Computing energy (J)"),
        ("feedback_scalars", 3, "Feedback (real numbers)"),
        ("side_channel_uses", 9, "Side channel (symbols)"),
    ],
)
def test_a_cost_on_the_x_axis_is_a_running_total(timed, x, in_a_round, label):
    (axes,) = plotted(read_results(timed), "test_accuracy", x, groups=["a"])
    level3 = axes.lines[-2]
    assert list(level3.get_xdata()) == [in_a_round, 2 * in_a_round, 3 * in_a_round]
    assert axes.get_xlabel() == label
    assert len(axes.lines) == (2 if x == "side_channel_uses" else 3)


def test_a_total_can_be_drawn_on_the_y_axis(timed):
    (axes,) = plotted(read_results(timed), "elapsed_seconds", "round", groups=["a"])
    assert [list(line.get_ydata()) for line in axes.lines] == [[6, 12, 18], [12, 24, 36], [8, 16, 24]]


def test_a_run_without_a_clock_shows_nothing_of_it_and_says_how_to_get_one(tmp_path):
    folder = folder_of(tmp_path, without_clock)
    page = write_report([folder], folder).read_text()
    assert not any(words in page for words in ("Elapsed time", "Total energy", "Staleness"))
    assert not {"elapsed-time", "total-energy"} & {path.stem for path in folder.glob("figures/*")}
    for name in ("costs.csv", "ranking.csv"):
        header = (folder / name).read_text().splitlines()[0]
        assert not any(word in header for word in ("elapsed", "total", "compute", "energy_ratio"))
        assert "error-free" not in cells_in(folder / name, "scheme")
    results = read_results(folder)
    with pytest.raises(InputError, match=r"--x: total_joules needs the simulated clock.*NAME\.compute"):
        plotted(results, "test_accuracy", "total_joules")
    with pytest.raises(InputError, match="--y: staleness needs the simulated clock"):
        plotted(results, "staleness")


def test_a_point_without_a_clock_has_empty_totals_and_not_zero(tmp_path):
    def cells_of(job, number, group):
        return (with_clock if job.point["seed"] == 1 else without_clock)(job, number, group)

    results = read_results(folder_of(tmp_path, cells_of, sweep={"seed": [1, 2]}))
    for table in (target_costs(results), ranking(trial_costs(results), ["seed"])):
        totals = table.set_index("seed")[["elapsed_seconds", "total_joules"]]
        assert totals.loc[1].notna().all(axis=None)
        assert totals.loc[2].isna().all(axis=None)


def test_error_free_schemes_alone_are_ranked_by_elapsed_time(tmp_path):
    def cells_of(job, number, group):
        seconds = {"error-free": 6, "few": 2}[job.scheme_name] * (job.trial + 1)
        cells = {"air_seconds": NAN, "energy_joules": NAN, "round_seconds": seconds, "compute_joules": 1}
        return cells | {"test_accuracy": ACCURACY[group][number - 1]}

    schemes = ["error-free", {"name": "few", "base": "error-free", "participants": 1}]
    folder = folder_of(tmp_path, cells_of, schemes=schemes, trials=2)
    page = write_report([folder], folder).read_text()
    assert cells_in(folder / "ranking.csv", "scheme") == ["few", "error-free"]
    assert cells_in(folder / "ranking.csv", "elapsed_ratio") == ["1", "3"]
    assert "Ranking by air time" not in page and "Air time (s)" not in page
    figures = {path.stem for path in folder.glob("figures/*")}
    assert figures & {"air", "energy", "elapsed-time", "total-energy"} == {"elapsed-time", "total-energy"}


def test_a_group_that_has_ended_adds_nothing_while_the_clock_goes_on():
    rows = pd.DataFrame(
        {
            "round": [1, 1, 2, 2],
            "group": ["a", "b", "a", "b"],
            "test_accuracy": [0.5, 0.1, NAN, 0.5],
            "round_seconds": [3, 3, NAN, 4],
            "compute_joules": [1, 2, NAN, 2],
            "energy_joules": [10, 20, NAN, NAN],
        }
    )
    rows = rows.reindex(columns=["round", "group", "test_accuracy", *COSTS])
    costs = cost_of_targets(rows, pd.Series({"a": 0.5, "b": 0.5}))
    assert costs[["elapsed_seconds", "total_joules"]].tolist() == [7, 35]


def test_a_scheme_without_reports_is_ranked_with_zero_of_them(tmp_path):
    folder = folder_of(tmp_path, lambda *place: with_clock(*place) | {"side_channel_scalars": 0})
    assert ranking(trial_costs(read_results(folder)), [])["side_channel_scalars"].tolist() == [0, 0, 0]


def test_an_error_free_scheme_that_broadcasts_steps_still_sets_the_target(tmp_path):
    schemes = [{"name": "error-free", "broadcast": "step"}, "level3"]
    folder = folder_of(tmp_path, with_clock, schemes=schemes, target_accuracy=None, target_share=0.5)
    assert target_costs(read_results(folder))["target"].tolist() == [0.375] * 4
