"""The map of the best digital scheme against the best analogue one, on made-up costs."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from flower_ota.report.page import write_report
from flower_ota.report.style import house_style
from flower_ota.report.uplink_choice import uplink_choices
from flower_ota.report.uplink_map import cell_text, uplink_map
from flower_ota.results.ranking import trial_costs
from flower_ota.results.reading import read_results
from tests.flower_ota.made_up import made_up_folder

MISS = None
# Each scheme's air time in three trials, by APs and devices. The target is reached in the only round.
AIR_SECONDS = {
    (1, 2): {"level3": [1, 10, 100], "blind": [0.1, 0.1, MISS], "digital": [2.7, 30, 330]},
    (1, 4): {"level3": [4, 4, 4], "blind": [2, 2, 2], "digital": [1, 1, 1]},
    (1, 6): {"level3": [2, 2, 2], "blind": [9, 9, 9], "digital": [1, 2, 4]},
    (4, 2): {"level3": [5, 5, 5], "blind": [9, 9, 9], "digital": [1, MISS, MISS]},
    (4, 4): {"level3": [MISS] * 3, "blind": [1, 1, MISS], "digital": [7, 7, 7]},
    (4, 6): {"level3": [1, MISS, 1], "blind": [MISS] * 3, "digital": [MISS] * 3},
}
OTHER_SECONDS = {"level3": 1, "blind": 11, "digital": 9}
GRID = {"network.aps": [1, 4], "groups.wine.devices": [2, 4, 6]}


def without_clock(job, number, group):
    if not job.scheme.has_radio:
        return {"air_seconds": math.nan, "energy_joules": math.nan}
    cell = (job.settings.network.aps, sum(job.settings.group_sizes))
    seconds = AIR_SECONDS[cell][job.scheme_name][job.trial]
    return {"test_accuracy": 0.1, "air_seconds": 1} if seconds is MISS else {"air_seconds": seconds}


def with_clock(job, number, group):
    cells = without_clock(job, number, group)
    if not job.scheme.has_radio:
        return cells | {"round_seconds": 0.001, "compute_joules": 0.001}
    seconds = cells["air_seconds"] + OTHER_SECONDS[job.scheme_name]
    return cells | {"round_seconds": seconds, "compute_joules": 1, "energy_joules": 1}


def folder_of(path, cells_of=with_clock, **keys):
    schemes = ["error-free", "level3", "blind", "digital"]
    usual = {"rounds": 1, "trials": 3, "schemes": schemes, "sweep": GRID, "network": {"ap_antennas": 2}}
    return made_up_folder(path, cells_of, **usual | keys)


def choices_of(folder):
    results = read_results(folder)
    return uplink_choices(results, trial_costs(results))


def panels_of(choices):
    """Return each panel's title, with its cells' large texts by row and column."""
    with house_style():
        panels = uplink_map(choices).axes[:-1]
    return {
        axes.get_title(): [" ".join(text.get_text().split()) for text in axes.texts[::2]] for axes in panels
    }


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    folder = folder_of(tmp_path_factory.mktemp("map"))
    write_report([folder], folder)
    return folder


@pytest.fixture(scope="module")
def table(reported):
    return pd.read_csv(reported / "uplink-map.csv").set_index(["cost", "aps", "devices"]).sort_index()


def test_the_ratio_is_paired_and_a_scheme_that_misses_a_trial_cannot_be_the_best(table):
    cell = table.loc["air_seconds", 1, 2]
    logs = np.log([2.7, 3, 3.3])
    interval = np.exp(stats.ttest_1samp(logs, 0).confidence_interval())
    assert cell[["analogue_scheme", "digital_scheme", "trials"]].tolist() == ["level3", "digital", 3]
    numbers = cell[["analogue_cost", "digital_cost", "ratio", "ratio_low", "ratio_high"]].astype(float)
    np.testing.assert_allclose(numbers, [10, 26730 ** (1 / 3), 26.73 ** (1 / 3), *interval], rtol=1e-5)


def test_the_best_scheme_is_chosen_for_each_cost(table):
    columns = ["analogue_scheme", "ratio", "verdict"]
    assert table.loc["air_seconds", 1, 4][columns].tolist() == ["blind", 0.5, "digital"]
    assert table.loc["elapsed_seconds", 1, 4][columns].tolist() == ["level3", 2, "analogue"]
    assert table.loc["total_joules", 1, 4][["ratio", "verdict"]].tolist() == [1, "tie"]


def test_missed_targets_are_counted_and_give_no_ratio(table):
    cells = table.loc["air_seconds", 4]
    assert cells["verdict"].tolist() == ["only-analogue", "only-digital", "neither"]
    assert cells["analogue_reached"].tolist() == [3, 2, 2]
    assert cells["digital_reached"].tolist() == [1, 3, 0]
    np.testing.assert_equal(cells["digital_cost"].tolist(), [math.nan, 7, math.nan])
    assert cells["ratio"].isna().all()
    details = [cell_text(cell).detail.replace("\n", " ") for cell in cells.to_dict("records")]
    assert details == [
        "digital misses 2 of 3 trials",
        "air misses 1 of 3 trials",
        "trials missed: air 1 of 3 digital 3 of 3",
    ]


def test_the_figure_has_a_panel_for_each_cost_and_a_row_for_each_network(reported):
    panels = panels_of(choices_of(reported))
    assert list(panels) == ["Air time", "Elapsed time", "Total energy"]
    assert panels["Air time"] == ["air 3.0×", "digital 2.0×", "tie", "only air", "only digital", "neither"]
    assert (reported / "figures/uplink-map.png").is_file()
    assert "Which uplink reaches the target" in (reported / "report.html").read_text()


@pytest.mark.parametrize(
    ("verdict", "numbers", "expected"),
    [
        ("digital", (0.25, 0.2, 0.5), ("digital\n4.0×", "2.0–5.0")),
        ("analogue", (24.4, 20.2, 29.1), ("air\n24×", "20–29")),
        ("analogue", (1.004, 1.002, 1.006), ("air\n1.004×", "1.002–1.006")),
        ("analogue", (1.5, math.nan, math.nan), ("air\n1.50×", "one trial")),
        ("tie", (0.8, 0.5, 1.25), ("tie", "digital 1.25×\n0.80–2.00")),
    ],
)
def test_a_cell_gives_the_dearer_cost_over_the_cheaper(verdict, numbers, expected):
    choice = dict(zip(("ratio", "ratio_low", "ratio_high"), numbers, strict=True))
    reached = {"trials": 3, "analogue_reached": 3, "digital_reached": 3}
    assert cell_text(choice | reached | {"verdict": verdict}) == expected


def test_without_a_clock_there_is_only_air_time(tmp_path):
    assert list(panels_of(choices_of(folder_of(tmp_path, without_clock, trials=1)))) == ["Air time"]


def test_a_cell_without_a_clock_says_so(tmp_path):
    def cells_of(job, number, group):
        return (with_clock if job.settings.network.aps == 1 else without_clock)(job, number, group)

    panels = panels_of(choices_of(folder_of(tmp_path, cells_of, trials=1)))
    assert panels["Elapsed time"][3:] == ["no clock"] * 3


def test_a_trial_without_rows_counts_as_a_miss(reported):
    results = read_results(reported)
    costs = trial_costs(results).query("not (scheme == 'digital' and trial == 2)")
    cell = uplink_choices(results, costs).iloc[0]
    assert cell[["verdict", "digital_reached", "trials"]].tolist() == ["only-analogue", 2, 3]


def case(aps, devices, **keys):
    return {"network.aps": aps, "groups.wine.devices": devices, **keys}


def test_a_case_without_a_digital_scheme_is_not_compared(tmp_path):
    cases = {"a": case(1, 2, schemes=["error-free", "level3"]), "b": case(1, 4)}
    cases |= {"c": case(4, 2), "d": case(4, 4)}
    cell = choices_of(folder_of(tmp_path, sweep={}, cases=cases, trials=1)).iloc[0]
    assert cell_text(cell.to_dict()) == ("no\nratio", "no digital\nscheme")


@pytest.mark.parametrize(
    "keys",
    [
        {"schemes": ["error-free", "level3", "blind"]},
        {"sweep": GRID | {"network.aps": [1]}},
        {"sweep": GRID | {"groups.wine.devices": [2]}},
        {"sweep": GRID | {"radio.max_power_dbm": [0, 10]}},
        {"sweep": {}, "cases": {"a": case(1, 2), "b": case(1, 4), "c": case(4, 2)}},
    ],
    ids=["no digital", "one network", "one device count", "two points in a cell", "a hole"],
)
def test_other_runs_get_no_map(tmp_path, keys):
    assert choices_of(folder_of(tmp_path, trials=1, **keys)).empty


def test_with_one_miss_in_four_trials_the_other_three_are_compared_and_the_miss_is_named(tmp_path):
    def cells_of(job, number, group):
        if not job.scheme.has_radio:
            return {"air_seconds": math.nan, "energy_joules": math.nan}
        seconds = [3, 6, 12, MISS][job.trial] if job.scheme.access else [1, 2, 4, 1000][job.trial]
        return {"test_accuracy": 0.1, "air_seconds": 1} if seconds is MISS else {"air_seconds": seconds}

    cell = choices_of(folder_of(tmp_path, cells_of, trials=4)).to_dict("records")[0]
    assert (cell["verdict"], cell["compared"]) == ("analogue", 3)
    assert (cell["analogue_cost"], cell["digital_cost"], cell["ratio"]) == pytest.approx((2, 6, 3))
    assert cell_text(cell).detail.endswith("digital misses 1")
