import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from flower_ota import run_experiment
from flower_ota.config.schemes import preset, presets
from flower_ota.report.curves import Panel, curve_figure
from flower_ota.report.style import house_style, save, scheme_styles
from flower_ota.report.tables import final_table
from flower_ota.results.reading import read_results
from flower_ota.results.summary import final_summary, interval, interval_db, weighted_sum_mse
from tests.helpers import small

NAME = r"<script>alert(1)</script> $\frac{$ [red]"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    groups = f"groups={{'{NAME}': {{task: wine, weight: 3}}, digits: {{task: digits}}}}"
    experiment = small("trials=3", groups, f"schemes=[error-free, {{name: '_{NAME}'}}]")
    return run_experiment(experiment, tmp_path_factory.mktemp("report") / "finished", workers=1)


def test_the_page_is_self_contained_and_names_stay_text(finished):
    page = (finished / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 6
    figures = "network", "learning-curves", "gain", "mse", "air", "energy"
    names = {f"{name}.{kind}" for name in figures for kind in ("png", "pdf")}
    assert {path.name for path in (finished / "figures").iterdir()} == names
    assert "Partial" not in page
    order = [
        "Learning curves",
        "Final results",
        "Gain and relative",
        "Side channel",
        "The network in trial 0",
    ]
    assert sorted(order, key=page.index) == order


def test_intervals_are_students():
    values = np.random.default_rng(0).normal(size=6)
    row = interval(pd.DataFrame({"key": 0, "value": values}), ["key"], "value").iloc[0]
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert (row["mean"] - row["ci"], row["mean"] + row["ci"]) == pytest.approx(tuple(expected))
    assert (row["low"], row["high"]) == pytest.approx(tuple(expected))


def test_a_few_trials_show_their_range_also_in_decibels():
    frame = pd.DataFrame({"key": 0, "value": [1, 10, 289]})
    assert interval(frame, ["key"], "value")[["low", "mean", "high"]].values.tolist() == [[1, 100, 289]]
    in_db = interval_db(frame, ["key"], "value")[["low", "mean", "high"]]
    np.testing.assert_allclose(in_db, [[0, 20, 24.609]], atol=1e-3)


def test_the_final_table_has_the_paired_gap_the_gain_and_the_relative_error(finished):
    results = read_results(finished)
    table = final_table(results, final_summary(results))
    shown = dict(zip(table.header, table.rows[-1], strict=True))
    exact, noisy = (
        rows for _, rows in results.metrics.query("group == 'digits'").groupby("scheme", sort=False)
    )
    gaps = 100 * (exact["test_accuracy"].values - noisy["test_accuracy"].values)[3::4]
    assert shown["Below error-free (points)"] == f"{gaps.mean():z.1f} [{gaps.min():z.1f}, {gaps.max():z.1f}]"
    assert shown["Gain"] == f"{noisy['gain'].mean():.3f}"
    assert shown["Relative error (dB)"] == f"{10 * np.log10(noisy['relative_error'].mean()):.1f}"


def test_the_summary_is_the_last_rounds_mean_and_the_sum_mse_is_weighted(finished):
    results = read_results(finished)
    rows = results.metrics[results.metrics["scheme"] == f"_{NAME}"]
    summary = final_summary(results).set_index(["scheme", "group"]).loc[f"_{NAME}", "digits"]
    assert summary["test_accuracy"] == pytest.approx(
        rows.query("round == 4 and group == 'digits'")["test_accuracy"].mean()
    )
    sums = weighted_sum_mse(results).set_index(["scheme", "trial", "round"])
    assert sums.loc[(f"_{NAME}", 0, 1), "mse_measured"] == pytest.approx(
        rows["mse_measured"][:2] @ np.array([3, 1])
    )


def test_a_killed_run_is_reported_from_its_checkpoints_beside_another(finished, cli, tmp_path):
    partial = shutil.copytree(finished, tmp_path / "partial")
    for path in [partial / "metrics.csv", *partial.glob("checkpoints/*trial2*")]:
        path.unlink()
    assert cli("report", finished, partial, "--out", "both").exit_code == 0
    page = (tmp_path / "both/report.html").read_text()
    assert "Partial results: 32 of 48 rows" in page and "Side by side" in page


def test_a_run_with_no_rounds_yet_still_gets_a_report(finished, cli, tmp_path):
    shutil.copy(finished / "config.yaml", tmp_path)
    assert cli("report", tmp_path).exit_code == 0
    assert "Partial results: 0 of 48" in (tmp_path / "report.html").read_text()
    assert cli("report", tmp_path / "figures").exit_code == 2


def test_a_sweep_over_words_and_lists_is_drawn(tmp_path):
    sweep = "sweep={group_overrides.partition: [iid, shards], groups.a.samples_per_device: [[5, 6, 7]]}"
    run_experiment(small("groups={a: {task: wine, weight: 2}}", "schemes=level1", sweep), tmp_path, workers=1)
    assert {"sweep-final-0", "sweep-mse-0", "learning-curves-1"} <= {
        path.stem for path in tmp_path.glob("figures/*")
    }
    results = read_results(tmp_path)
    np.testing.assert_allclose(
        weighted_sum_mse(results)["mse_predicted"], 2 * results.metrics["mse_predicted"]
    )


def test_each_scheme_has_one_style_of_its_own():
    every = scheme_styles({name: preset(name) for name in presets()})
    assert len({tuple(style.values()) for style in every.values()}) == len(every)
    assert scheme_styles({"mine": preset("cellular", solver="quasi-newton")})["mine"] == every["cellular"]


@pytest.mark.parametrize(
    "names",
    [
        ["提案手法", "従来手法"],
        ["\ue000", "\ue001"],  # no font has these
        [f"level 3 with fractional power control, exponent {value}" for value in (0.5, 0.9)],
        [f"{'long ' * 9}{value}{' name' * 9}" for value in "ab"],
        ["a b", "a  b"],
    ],
)
def test_different_names_are_drawn_differently(names, tmp_path):
    curves = pd.DataFrame({"scheme": names, "x": names, "mean": 1.0, "low": 0.9, "high": 1.1})
    with house_style(), warnings.catch_warnings():
        warnings.simplefilter("error")  # such as a missing glyph
        styles = scheme_styles(dict.fromkeys(names, preset("level3")))
        figure = curve_figure([Panel(name, "y", curves) for name in names], "x", styles)
        caption = save(figure, tmp_path / "figure", "").caption
    for texts in (
        figure.legends[0].texts,
        [axes.title for axes in figure.axes],
        figure.axes[0].get_xticklabels(),
    ):
        drawn = [text.get_text() for text in texts]
        assert len(set(drawn)) == 2
        assert all(
            f"{text} is {name}." in caption for text, name in zip(drawn, names, strict=True) if text[0] == "["
        )
